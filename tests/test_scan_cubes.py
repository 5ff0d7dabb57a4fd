"""Cubes of scans, as astropy reads them, and scans that follow a wide band through the aligner."""

import pickle
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData, StdDevUncertainty
from astropy.wcs import WCS
from ndcube import NDCube
from scipy import ndimage

from solarrestore import Demodulator, SeriesAligner, io
from solarrestore._containers.scan_cubes import with_sky_of
from solarrestore.exceptions import SolarRestoreWarning

from .test_demodulator import BALANCED, SKY, WAVELENGTHS, states_of, sun, without

SAMPLE = Path(__file__).parent / "data" / "scans_v1.fits"
EIGHT = 8 * 3600  # the seconds from midnight to the first state


def scan_of(stokes, *absent, **options):
    return Demodulator(BALANCED).transform(without(states_of(stokes, **options), *absent))["nb"]


def sample_scans():
    """Return the scans in the stored sample, of which the second lacks a tuning."""
    stokes = sun((4, 5))
    return [scan_of(stokes, sigma=2.0), scan_of(2 * stokes, "t01", start=60)]


def world_at(path, *pixel):
    with fits.open(path, checksum=True) as hdus:
        hdus.verify("exception")
        wcs = WCS(hdus[0].header, hdus)
        assert NDCube(hdus[0].data, wcs).data.ndim == 5
        return [float(value) for value in wcs.pixel_to_world_values(*pixel)]


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("stored", [False, True])
def test_scans_come_back(stored, lazy, tmp_path):
    path = SAMPLE if stored else tmp_path / "nb.fits"
    if not stored:
        io.write(sample_scans(), path)
    first, second = pickle.loads(pickle.dumps(io.read(path, lazy=lazy)))
    assert isinstance(first.data, np.ndarray) != lazy
    expected = np.array([sun((4, 5)), 2 * sun((4, 5))])
    expected[1, :, 1] = np.nan
    np.testing.assert_allclose([first.data, second.data], expected, atol=1e-9)
    np.testing.assert_allclose(fits.getdata(path), expected, atol=1e-9)
    np.testing.assert_array_equal(second.mask, np.isnan(expected[1]))
    np.testing.assert_allclose(np.asarray(first.uncertainty.array)[:, 0, 0, 0], [1, 2, 2, 2])
    assert (second.uncertainty, second.unit) == (None, u.ct)
    assert second.meta["DATE-BEG"] == "2024-05-10T08:01:00.000"
    sky, wavelength, _, time = second.wcs.pixel_to_world(4, 6, 2, 0)
    assert (sky.Tx.arcsec, wavelength.to_value(u.nm)) == pytest.approx((100, 630.15))
    assert time.isot == "2024-05-10T08:01:21.500"
    assert world_at(path, 4, 6, 1, 3, 1)[2:] == pytest.approx([630.11, 4, EIGHT + 71.5])


@pytest.mark.parametrize("cards", [SKY, {}])
@pytest.mark.parametrize(("n_scans", "n_tunings"), [(1, 1), (1, 3), (2, 1)])
def test_axes_of_one_plane(cards, n_scans, n_tunings, tmp_path):
    stokes = sun()[:, :n_tunings]
    night = [states_of(stokes, [np.eye(1, 4)], start=60 * n, cards=cards) for n in range(n_scans)]
    scans = [images["nb"] for images in Demodulator().transform(night)]
    for scan in scans:
        scan.meta["SR_JOB"] = "abc"
    io.write(scans if n_scans > 1 else scans[0], path := tmp_path / "nb.fits")
    header = fits.getheader(path)
    assert [header[f"CTYPE{axis}"] for axis in (3, 4, 5)] == ["WAVE-TAB", "STOKES", "UTC--TAB"]
    assert (header["SR_JOB"], header["CTYPE1"]) == ("abc", cards.get("CTYPE1", "COLUMN"))
    assert header.get("CDELT1") == pytest.approx(cards.get("CDELT1"))
    scan, tuning = n_scans - 1, n_tunings - 1
    expected = [WAVELENGTHS[tuning], 1, EIGHT + 60 * scan + 10 * tuning]
    assert world_at(path, 0, 0, tuning, 0, scan)[2:] == pytest.approx(expected, abs=1e-6)
    np.testing.assert_array_equal(io.read(path)[scan].data, stokes[:1])


def test_unknown_wavelengths_and_times_are_numbered(tmp_path):
    scans = [scan_of(sun(), absent, nm=False, start=None) for absent in ("t00", "t01")]
    io.write(scans, path := tmp_path / "nb.fits.gz")
    assert world_at(path, 0, 0, 2, 1, 1)[2:] == [2, 2, 1]
    assert io.read(path)[1].mask.all(axis=(0, 2, 3)).tolist() == [False, True, False]


def test_a_cut_scan_keeps_its_coordinates(tmp_path):
    io.write(scan_of(sun())[3:, 1:, 2:, 3:], path := tmp_path / "v.fits")
    expected = [100 / 3600, -50 / 3600, 630.11, 4, EIGHT + 11.5]
    assert world_at(path, 1, 4, 0, 0, 0) == pytest.approx(expected)
    assert io.read(path)[0].axis_world_coords("stokes")[0] == "V"


def test_the_first_extension_has_the_corners_as_sstred_lays_them_out(tmp_path):
    io.write(sample_scans(), tmp_path / "nb.fits")
    corners = fits.getdata(tmp_path / "nb.fits", 1)[0][0]
    assert corners.shape == (2, 3, 2, 2, 4)
    assert corners[1, 2, 0, 0] == pytest.approx([100 - 4 * 0.06, -50.36, 630.15, EIGHT + 81.5])
    assert corners[0, 0, 1, 1] == pytest.approx([100, -50.18, 630.1, EIGHT + 1.5])


def test_a_plane_is_read_as_from_any_cube():
    image = io.read(SAMPLE, plane={"WAVE": 2, "STOKES": 3, "UTC": 0})
    np.testing.assert_allclose(image.data, sun((4, 5))[3, 2])
    np.testing.assert_allclose(image.uncertainty.array, np.full((4, 5), 2))


def test_what_cannot_be_one_cube_is_refused(tmp_path):
    scan = scan_of(sun())
    with pytest.raises(ValueError, match="other Stokes"):
        io.write([scan, scan[:1]], tmp_path / "nb.fits")
    with pytest.raises(ValueError, match="Only FITS"):
        io.write([scan], tmp_path / "nb.mp4")
    with fits.open(SAMPLE) as hdus:
        hdus[0].data = hdus[0].data[:, :, :, 1:]
        hdus.writeto(tmp_path / "cut.fits")
    with pytest.warns(SolarRestoreWarning, match="cut or reshaped|values of WAVE") as caught:
        assert isinstance(io.read(tmp_path / "cut.fits"), NDData)
    assert "cut or reshaped" in str(caught[0].message)


@pytest.mark.parametrize("lazy", [False, True])
def test_scans_follow_the_wide_band_as_images_do(lazy, tmp_path):
    rng = np.random.default_rng(0)
    scene = 1000 + 2000 * ndimage.gaussian_filter(rng.normal(size=(80, 80)), 2)
    wide, scans = [], []
    for index, (row, column, gain) in enumerate([(5, 5, 1), (8, 3, 0.9), (4, 9, 1.1)]):
        pixels = gain * scene[row : row + 64, column : column + 64]
        cards = SKY | {"CRVAL1": 100 + 0.1 * index}
        wide.append(NDData(pixels, wcs=WCS(cards), meta=cards))
        stokes = rng.uniform(-1, 1, (4, 3, 1, 1)) * pixels
        scans.append(scan_of(stokes, start=60 * index, sigma=2.0, cards=cards))
    if lazy:
        with pytest.warns(SolarRestoreWarning, match="other coordinates"):
            io.write(scans, tmp_path / "raw.fits")
    given = io.read(tmp_path / "raw.fits", lazy=True) if lazy else scans
    night = [
        {
            "wide": w,
            "nb": g,
            "v": NDData(s.data[3, 1], StdDevUncertainty(s.uncertainty.array[3, 1])),
        }
        for w, g, s in zip(wide, given, scans, strict=True)
    ]
    steady = SeriesAligner().fit_transform(night)
    assert isinstance(steady[0]["nb"].data, np.ndarray) != lazy
    io.write([images["nb"] for images in steady], tmp_path / "nb.fits")
    for images, scan in zip(steady, io.read(tmp_path / "nb.fits"), strict=True):
        np.testing.assert_array_equal(scan.data[3, 1], images["v"].data)
        np.testing.assert_allclose(scan.uncertainty.array[3, 1], images["v"].uncertainty.array)
        assert scan.meta["SR_DX"] == pytest.approx(images["wide"].meta["SR_DX"])
        place = np.array(images["wide"].wcs.pixel_to_world_values(3, 4))
        assert world_at(tmp_path / "nb.fits", 3, 4, 0, 0, 0)[:2] == pytest.approx(place, abs=1e-9)


@pytest.mark.parametrize("kind", ["map", "wcs", "cards"])
def test_a_scan_takes_an_image_s_sky(kind, tmp_path):
    import sunpy.map

    scan, cards = scan_of(sun()), SKY | {"CRVAL1": 300.0, "CROTA2": 20.0}
    image = {
        "map": lambda: sunpy.map.Map(sun()[0, 0], cards),
        "wcs": lambda: NDData(sun()[0, 0], wcs=WCS(cards)),
        "cards": lambda: NDData(sun()[0, 0], meta=cards),
    }[kind]()
    moved, place = with_sky_of(scan, image), np.array(WCS(cards).pixel_to_world_values(0, 15))
    assert moved.wcs.low_level_wcs.pixel_to_world_values(0, 15, 0, 0)[:2] == pytest.approx(place)
    io.write(moved, tmp_path / "nb.fits")
    assert world_at(tmp_path / "nb.fits", 0, 15, 0, 0, 0)[:2] == pytest.approx(place)
    assert scan.meta["CRVAL1"] == 100


def test_a_cropped_plane_is_not_written_with_the_whole_cubes_coordinates(tmp_path):
    scan = io.read(Path(__file__).parent / "data/scans_v1.fits")[0]
    assert "CRPIX1" in scan.meta
    with pytest.warns(UserWarning, match="are not written"):
        io.write(scan[0, 0, 2:, 2:], tmp_path / "a.fits")
    assert "CRPIX1" not in fits.getheader(tmp_path / "a.fits")
