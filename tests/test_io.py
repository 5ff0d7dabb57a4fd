import gzip
import pickle
import warnings
from unittest.mock import patch

import astropy.units as u
import numpy as np
import psutil
import pytest
import sunpy.data.test
import sunpy.map
from astropy.io import fits
from astropy.nddata import CCDData, NDData, VarianceUncertainty
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from solarrestore import io
from solarrestore._containers import cache
from solarrestore.exceptions import SolarRestoreWarning
from solarrestore.io import _read
from solarrestore.io._pictures import PictureSource

from .containers import CONTAINERS, items, sky, sky_wcs

RAMP = np.arange(48, dtype=np.uint8).reshape(6, 8)


@pytest.mark.parametrize("picture", [RAMP, RAMP * np.uint16(1000), np.dstack([RAMP] * 3)])
def test_pictures_are_flipped_and_keep_their_depth(tmp_path, picture):
    Image.fromarray(picture).save(tmp_path / "a.png")
    assert_array_equal(io.read(tmp_path / "a.png").data, np.atleast_3d(picture)[::-1, :, 0])


def test_colour_and_transparency(tmp_path):
    Image.fromarray(np.dstack([RAMP, 0 * RAMP, 2 * RAMP, RAMP])).save(tmp_path / "a.png")
    assert_array_equal(io.read(tmp_path / "a.png", channel="blue").data, 2 * RAMP[::-1])
    image = io.read(tmp_path / "a.png")
    assert_allclose(image.data, 0.527 * RAMP[::-1], rtol=1e-5)
    assert_array_equal(image.mask, RAMP[::-1] == 0)


def test_fits_variants(tmp_path):
    scaled = fits.PrimaryHDU(RAMP[None, None].astype("i2"))
    scaled.header.update(BSCALE=2, BZERO=5, BLANK=3)
    scaled.writeto(tmp_path / "no suffix")
    (tmp_path / "a.gz").write_bytes(gzip.compress((tmp_path / "no suffix").read_bytes()))
    expected = np.where(RAMP == 3, np.nan, 2.0 * RAMP + 5)
    for name in "no suffix", "a.gz":
        io.write(io.read(tmp_path / name), tmp_path / "out.fits", overwrite=True)
        assert_array_equal(fits.getdata(tmp_path / "out.fits"), expected)
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(RAMP)]).writeto(tmp_path / "b.FIT")
    assert_array_equal(io.read(tmp_path / "b.FIT").data, RAMP)


@pytest.mark.parametrize("name", ["aia_171_level1.fits", "resampled_hmi.fits"])
def test_instrument_files_stay_maps(tmp_path, name):
    original = io.read(sunpy.data.test.get_test_filepath(name))
    io.write(original, tmp_path / "a.fits")
    again = io.read(tmp_path / "a.fits")
    assert (type(again), again.unit) == (type(original), original.unit)
    assert_array_equal(again.data, original.data)
    assert_allclose(sky(again, 5, 9), sky(original, 5, 9))


def test_coordinates_unit_and_mask_are_written(tmp_path):
    image = NDData(
        RAMP, wcs=sky_wcs(2), unit=u.ct / u.s, mask=RAMP == 4, meta={"note": "é", "x": [1]}
    )
    io.write(image, tmp_path / "a.fits")
    data, header = fits.getdata(tmp_path / "a.fits", header=True)
    assert_array_equal(data, np.where(RAMP == 4, np.nan, RAMP))
    assert_allclose(sky(NDData(data, wcs=WCS(header, fix=False)), 2, 3), sky(image, 2, 3))
    assert u.Unit(header["BUNIT"]) == image.unit


def test_a_folder_is_read_in_natural_order(tmp_path):
    for number in 10, 2, 1:
        fits.writeto(tmp_path / f"främe [a] {number}.fits", RAMP + number)
    (tmp_path / "notes.txt").write_text("clouds")
    with pytest.warns(SolarRestoreWarning, match="notes.txt"):
        assert [frame.data[0, 0] for frame in io.read(tmp_path)] == [1, 2, 10]


@pytest.mark.parametrize("name", ["a.fits", "a.png"])
@pytest.mark.parametrize("share", [0, 0.01, 0.6])
def test_damaged_files_are_named(tmp_path, name, share):
    noise = np.random.default_rng(0).integers(0, 255, (99, 99), np.uint8)
    path = tmp_path / name
    fits.writeto(path, noise) if name.endswith("fits") else Image.fromarray(noise).save(path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=name):
        io.read(tmp_path)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(self, path, **options):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    path = tmp_path / "a.fits"
    io.write(RAMP, path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        io.write(RAMP + 1, path)
    monkeypatch.setattr(fits.HDUList, "writeto", fail)
    with pytest.raises(OSError, match="No space"):
        io.write(RAMP + 1, path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    assert_array_equal(fits.getdata(path), RAMP)


def test_degenerate_axes_and_further_images(tmp_path):
    fits.writeto(tmp_path / "a.fits", np.array([[RAMP]] * 4))
    assert io.read(tmp_path / "a.fits").data.shape == (4, 6, 8)
    fits.HDUList([fits.PrimaryHDU(), *map(fits.ImageHDU, [RAMP] * 3)]).writeto(tmp_path / "b.fits")
    assert io.read(tmp_path / "b.fits").data.shape == (3, 6, 8)


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i8", "f4", "f8"])
@pytest.mark.parametrize("cards", [{}, {"BLANK": 3}, {"BSCALE": 0.5}, {"BSCALE": 2, "BZERO": 1}])
@pytest.mark.parametrize("kind", ["plain", "gzipped", "tiled"])
def test_fits_pixels_are_astropys_and_are_not_scaled_twice(tmp_path, dtype, cards, kind):
    cards = {} if dtype == "i1" and "BLANK" in cards else cards  # astropy cannot read that
    path, cube = tmp_path / ("a.gz" if kind == "gzipped" else "a.fts"), np.array([RAMP, 2 * RAMP])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of BLANK among floats
        options = {"compression_type": "GZIP_2", "quantize_level": 0} if kind == "tiled" else {}
        hdu = (fits.CompImageHDU if options else fits.ImageHDU)(cube.astype(dtype), **options)
        hdu.header.update(cards)
        fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(path, output_verify="ignore")
        expected = fits.getdata(path)
    for lazy in False, True:
        image = io.read(path, lazy=lazy)
        assert image.data.dtype.char == expected.dtype.char
        assert_array_equal(image.data, expected)
        io.write(image, tmp_path / "out.fits", overwrite=True)
        assert_array_equal(fits.getdata(tmp_path / "out.fits"), expected)


def test_invalid_cards_and_foreign_text(tmp_path):
    fits.writeto(tmp_path / "a.fits", RAMP, fits.Header({"OBSERVER": "Xavier", "GAIN": 12345}))
    content = (tmp_path / "a.fits").read_bytes()
    (tmp_path / "a.fits").write_bytes(content.replace(b"Xa", b"\xc9\t").replace(b"12345", b"1.2.3"))
    io.write(io.read(tmp_path / "a.fits"), tmp_path / "b.fits")
    assert_array_equal(fits.getdata(tmp_path / "b.fits"), RAMP)


@pytest.mark.parametrize("kind", ["AIA maps", "NDData list", "CCDData cube"])
@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_mask_and_uncertainty_come_back(tmp_path, kind, dtype):
    data = np.array([RAMP, RAMP], dtype)
    image = items(CONTAINERS[kind](data, data % 5 == 0, uncertain=True))[0]
    image.uncertainty = VarianceUncertainty(image.uncertainty.array + RAMP, unit=u.ct**2)
    io.write(image, tmp_path / "a.fits")
    again = io.read(tmp_path / "a.fits", lazy=True)
    assert_array_equal(again.data, image.data)
    assert again.data.dtype.char == image.data.dtype.char
    assert_array_equal(again.mask, image.mask)
    assert (type(again.uncertainty), again.uncertainty.unit) == (VarianceUncertainty, u.ct**2)
    assert_array_equal(again.uncertainty.array, image.uncertainty.array)
    if kind == "AIA maps":
        assert type(sunpy.map.Map(tmp_path / "a.fits", memmap=False)) is type(image)


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz", "a.png", "a.tif"])
def test_no_file_stays_open(tmp_path, name):
    io.write(RAMP, tmp_path / name)
    process = psutil.Process()
    before = len(process.open_files())
    frames = io.read([tmp_path / name] * 20, lazy=True)
    assert_array_equal([frame.data[2:4] for frame in frames], [RAMP[2:4]] * 20)
    assert len(process.open_files()) == before


def test_stored_pixels_act_as_an_array(tmp_path):
    cube = np.arange(5 * 6 * 8, dtype="u2").reshape(5, 6, 8)
    io.write(cube, tmp_path / "a.ser")
    data = io.read(tmp_path / "a.ser", lazy=True).data
    for key in np.s_[-1, 1:4, (2, 3), (2, -1, 4), ::2, (..., 1), [0, 3], 3:3, (0, slice(4, 1, -1))]:
        assert_array_equal(data[key], cube[key])
    assert_array_equal(
        pickle.loads(pickle.dumps(data)) * 2.0 - data.mean(), 2.0 * cube - cube.mean()
    )
    unchanged = data.subset()
    data[0] = 7
    data += 1
    assert (data[0, 0, 0], data[1, 0, 0], unchanged[1, 0, 0]) == (8, 49, 48)
    io.write(cube[:2], tmp_path / "a.ser", overwrite=True)
    with pytest.raises(ValueError, match="has changed or gone"):
        unchanged[0]


def test_a_compressed_frame_is_decoded_at_most_twice(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_RECENT_FRAMES", 2)
    decode, calls = PictureSource.decode, []
    monkeypatch.setattr(PictureSource, "decode", lambda *a: calls.append(0) or decode(*a))
    for index in range(6):
        io.write(RAMP + index, tmp_path / f"{index}.png")
    frames = io.read(tmp_path, lazy=True)
    for row in range(5):
        for index, frame in enumerate(frames):
            assert_array_equal(frame.data[row : row + 2], RAMP[row : row + 2] + index)
    assert len(calls) == 12


def test_a_mask_that_no_longer_fits_is_left_out(tmp_path):
    io.write(NDData(RAMP, mask=RAMP < 3), tmp_path / "a.fits")
    with fits.open(tmp_path / "a.fits", "update", memmap=False) as hdus:
        hdus[0].data = hdus[0].data[::-1]
    with pytest.warns(SolarRestoreWarning, match="was edited"):
        assert_array_equal(
            io.read(tmp_path / "a.fits").data, np.where(RAMP < 3, np.nan, RAMP)[::-1]
        )


def test_astropys_own_mask_and_uncertainty_are_read(tmp_path):
    parts = {"mask": RAMP < 3, "uncertainty": VarianceUncertainty(RAMP + 1.0)}
    CCDData(RAMP, unit="adu", **parts).write(tmp_path / "a.fits")
    image = io.read(tmp_path / "a.fits")
    assert_array_equal(image.mask, RAMP < 3)
    assert_array_equal(image.uncertainty.array, RAMP + 1)
    assert type(image.uncertainty) is VarianceUncertainty


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("shape", [(6, 8, 1), (1, 6, 1, 8)])
def test_an_extension_inherits_cards_and_loses_any_axis_of_one(tmp_path, kind, shape):
    primary = fits.PrimaryHDU(header=fits.Header({"TELESCOP": "SST", "OBJECT": "night"}))
    image = kind(RAMP.reshape(shape), fits.Header({"INHERIT": True, "OBJECT": "spot"}))
    fits.HDUList([primary, image]).writeto(tmp_path / "a.fits")
    read = io.read(tmp_path / "a.fits")
    assert_array_equal(read.data, RAMP, strict=True)
    assert (read.meta["TELESCOP"], read.meta["OBJECT"]) == ("SST", "spot")


def test_an_unknown_unit_is_looked_up_once_for_a_burst(tmp_path):
    for index, cards in enumerate([{}, {"BUNIT": "ADU"}, {"BUNIT": "ADU"}]):
        fits.writeto(tmp_path / f"{index}.fits", np.ones((4, 4)), fits.Header(cards))
    with patch.object(_read, "_known_unit", wraps=_read._known_unit) as lookup:
        assert [frame.unit for frame in io.read(tmp_path)] == [None] * 3
    lookup.assert_called_once_with("ADU")
