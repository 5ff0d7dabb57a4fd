import gzip

import astropy.units as u
import numpy as np
import pytest
import sunpy.data.test
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from solarrestore import io
from solarrestore.exceptions import SolarRestoreWarning

from .containers import sky, sky_wcs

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
    monkeypatch.setattr(fits.PrimaryHDU, "writeto", fail)
    with pytest.raises(OSError, match="No space"):
        io.write(RAMP + 1, path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    assert_array_equal(fits.getdata(path), RAMP)


def test_degenerate_axes_and_further_images(tmp_path):
    fits.writeto(tmp_path / "a.fits", np.array([[RAMP]] * 4))
    assert io.read(tmp_path / "a.fits").data.shape == (4, 6, 8)
    fits.HDUList([fits.PrimaryHDU(), *map(fits.ImageHDU, [RAMP] * 3)]).writeto(tmp_path / "b.fits")
    with pytest.warns(SolarRestoreWarning, match="first of 3 images"):
        io.read(tmp_path / "b.fits")
