"""Mosaics, colour planes and turned pictures on the way in, and colour images on the way out."""

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from solarrestore import CausalARRestorer, LuckyStacker, io
from solarrestore.exceptions import SolarRestoreWarning

from .containers import sky, sky_wcs
from .helpers import deconvolver, moved, offset, run
from .subjects import DATA, TRUTH
from .videos import mosaic, ser

# Bilinear interpolation is exact on planes.
PLANES = np.uint16((np.add.outer(4 * np.arange(7), 8 * np.arange(10)) + 400)[..., None] * [9, 3, 1])
NOISE = np.random.default_rng(0).integers(1, 255, (6, 9, 4), np.uint8)
INNER = np.s_[1:-1, 1:-1]


@pytest.mark.parametrize("pattern", ["RGGB", "GBRG"])
@pytest.mark.parametrize("rows", [6, 7])
@pytest.mark.parametrize("order", [None, "TOP-DOWN", "BOTTOM-UP"])
@pytest.mark.parametrize(("down", "across"), [(0, 0), (1, 0), (0, 3)])
def test_a_mosaic_in_fits(tmp_path, pattern, rows, order, down, across):
    flip = np.s_[:: -1 if order == "BOTTOM-UP" else 1]
    raw, truth = (x[down:rows, across:][flip] for x in (mosaic(PLANES, pattern), PLANES))
    cards = {"BAYERPAT": pattern, "XBAYROFF": across, "YBAYROFF": down}
    fits.writeto(
        path := tmp_path / "a.fits",
        raw,
        fits.Header(cards | ({"ROWORDER": order} if order else {})),
    )
    assert_allclose(io.read(path, channel="rgb").data[INNER], truth[INNER])
    red = io.read(path, channel="red", lazy=True)
    assert_allclose(red.data[2:4, 1:4], truth[2:4, 1:4, 0])
    assert "BAYERPAT" not in red.meta
    assert_array_equal(io.read(path, channel="mosaic").data, raw)


@pytest.mark.parametrize("orientation", [1, 3, 6])
def test_a_mosaic_in_tiff(tmp_path, orientation):
    tags = [
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, bytes([1, 0, 2, 1])),
        (274, "H", 1, orientation),
    ]
    tifffile.imwrite(tmp_path / "a.tif", mosaic(PLANES, "GRBG"), photometric="cfa", extratags=tags)
    shown = np.rot90(PLANES, {1: 0, 3: 2, 6: -1}[orientation])[::-1]
    assert_allclose(io.read(tmp_path / "a.tif", channel="rgb").data[INNER], shown[INNER])


@pytest.mark.parametrize("name", ["a.fits", "a.png", "a.tif", "a.ser"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channel": "red"}, "is grey"),
        ({"channel": "rgb"}, "is grey"),
        ({"channel": "mosaic"}, "is grey"),
        ({"plane": {"WAVE": 0}}, "Leave plane out"),
    ],
)
def test_an_option_that_cannot_apply_is_an_error(tmp_path, name, options, message):
    io.write(NOISE[..., 0], tmp_path / name)
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        io.read(tmp_path / name, **options)


@pytest.mark.parametrize("kind", ["plain", "gzipped", "tiled"])
@pytest.mark.parametrize("cards", [{"CTYPE3": "RGB"}, {"COLORSPC": "RGB"}])
def test_colour_planes_in_fits(tmp_path, cards, kind):
    path, planes = (
        tmp_path / ("a.fits.gz" if kind == "gzipped" else "a.fits"),
        np.moveaxis(PLANES, 2, 0),
    )
    hdu = (fits.CompImageHDU if kind == "tiled" else fits.ImageHDU)(planes, fits.Header(cards))
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(path)
    assert_array_equal(io.read(path, channel="rgb", lazy=True).data[2:5], PLANES[2:5])
    assert_allclose(io.read(path).data, PLANES @ [0.299, 0.587, 0.114], rtol=1e-6)
    with pytest.raises(ValueError, match="needs a burst"):
        LuckyStacker().transform(io.read(path))


def test_three_unnamed_planes(tmp_path):
    planes = np.moveaxis(PLANES, 2, 0)
    fits.writeto(tmp_path / "a.fits", planes)
    assert_array_equal(io.read(tmp_path / "a.fits").data, planes)
    assert_array_equal(io.read(tmp_path / "a.fits", channel="blue").data, planes[2])
    fits.writeto(tmp_path / "b.fits", planes, fits.Header({"ROWORDER": "BOTTOM-UP"}))
    with pytest.warns(SolarRestoreWarning, match="taken for red, green and blue"):
        assert io.read(tmp_path / "b.fits").data.shape == planes.shape[1:]


@pytest.mark.parametrize("axis", [0, 2])
def test_a_colour_image_keeps_its_coordinates_in_fits(tmp_path, axis):
    image = NDData(np.moveaxis(PLANES, 2, axis), wcs=sky_wcs(2))
    io.write(image, tmp_path / "a.fits", channel_axis=axis)
    again = io.read(tmp_path / "a.fits", channel="rgb")
    assert_array_equal(again.data, PLANES)
    assert_allclose(sky(again, 2, 5), sky(image, 2, 5))


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_picture_is_read_as_a_viewer_shows_it(tmp_path, name, orientation):
    picture = Image.fromarray(NOISE[..., :3])
    (exif := picture.getexif())[274] = orientation
    picture.save(
        tmp_path / name, exif=exif, quality=100, subsampling=0
    ) if "jpg" in name else picture.save(tmp_path / name, exif=exif)
    shown = np.asarray(ImageOps.exif_transpose(picture), float)
    for lazy in False, True:
        assert_allclose(
            io.read(tmp_path / name, channel="rgb", lazy=lazy).data[::-1], shown, atol=4
        )


@pytest.mark.parametrize("planes", ["contig", "separate"])
@pytest.mark.parametrize(("colors", "extras"), [(3, [0]), (1, [0]), (1, [0, 0]), (3, [0, 2])])
def test_only_alpha_masks_a_tiff(tmp_path, colors, extras, planes):
    samples = np.dstack(
        [NOISE[..., :colors], *(np.eye(6, 9, dtype="u1") * kind for kind in extras)]
    )
    tifffile.imwrite(
        tmp_path / "a.tif",
        samples if planes == "contig" else np.moveaxis(samples, 2, 0),
        photometric="rgb" if colors == 3 else "minisblack",
        extrasamples=extras,
        planarconfig=planes,
    )
    image = io.read(tmp_path / "a.tif", channel="red" if colors == 3 else "luminance")
    assert_array_equal(image.data, NOISE[::-1, :, 0])
    assert_array_equal(image.mask, np.eye(6, 9)[::-1] == 0 if 2 in extras else None)


def test_associated_alpha_does_not_darken_a_tiff(tmp_path):
    stored = np.array([[[200, 255], [40, 51]], [[80, 102], [0, 0]]], "u1")
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="minisblack", extrasamples=[1])
    image = io.read(tmp_path / "a.tif")
    assert (image.data[~image.mask].tolist(), image.mask.sum()) == ([200] * 3, 1)


DISPERSION = np.array([(0, 0), (1.4, -0.6), (3.1, -1.3)])
LEVELS = np.array([3, 2, 1], np.float32)
BURST = np.stack([[moved(f, by) for f in DATA] for by in DISPERSION], -1) * LEVELS


@pytest.mark.parametrize(
    "restorer",
    [
        LuckyStacker(),
        CausalARRestorer(0),
        deconvolver(wavelength=["900 nm", "854 nm", "800 nm"], corrected_modes=0),
    ],
    ids=lambda restorer: type(restorer).__name__,
)
def test_the_colours_of_a_restored_image_are_aligned(restorer):
    image = restorer.set_params(channel_axis=-1).fit_transform(NDData(BURST, unit="ct"))
    assert (image.data.shape, image.unit) == ((*TRUTH.shape, 3), "ct")
    planes = np.moveaxis(image.data / LEVELS, 2, 0)
    assert_allclose(np.nanmean(planes, axis=(1, 2)), DATA.mean(), rtol=0.01)
    assert np.ptp([offset(plane, TRUTH) for plane in planes], axis=0).max() < 0.15
    with pytest.raises(ValueError, match="use transform"):
        restorer.restore(BURST)


@pytest.mark.parametrize("name", ["a.fits", "a.tif"])
@pytest.mark.filterwarnings("ignore:.*frames' times")
def test_the_command_line_makes_a_colour_image_of_a_mosaic(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.ser").write_bytes(ser(mosaic(BURST[:, ::-1], "RGGB").astype("u2"), color=8))
    outcome = run(
        f"restore a.ser -o {name} --method lucky --channel rgb --preview --set metric=mfgs"
    )
    assert outcome.exit_code == 0, outcome.stderr
    planes = np.moveaxis(io.read(name, channel="rgb").data / LEVELS, 2, 0)
    assert np.ptp([offset(plane, TRUTH) for plane in planes], axis=0).max() < 0.2
    if name == "a.fits":
        assert fits.getdata(name).shape == (3, *TRUTH.shape)
        assert WCS(fits.getheader(name)).wcs.ctype[2] == "RGB"
