"""Images on pixels finer than the camera's, and the colours of a mosaic from their own pixels."""

import astropy.units as u
import dask.array as da
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS, Sip
from astropy.wcs.wcsapi import SlicedLowLevelWCS
from ndcube import NDCube, NDMeta
from numpy.testing import assert_allclose
from scipy import fft, ndimage

from solarrestore import Channel, Channels, LuckyStacker, io, simulate
from solarrestore._registration.drizzle import Drops
from solarrestore._registration.mosaics import own_filters
from solarrestore.exceptions import QualityWarning, SolarRestoreWarning
from solarrestore.io._mosaics import demosaiced

from .containers import WITH_HEADER, pixels, sky, sky_wcs
from .helpers import deconvolver, error, offset, optics_for, run
from .subjects import DATA, MASK
from .videos import mosaic, ser

_MODES = fft.dctn(simulate.scene(160, granule_size=11, random_state=1))
SUN = fft.idctn(_MODES * (np.hypot(*np.indices(_MODES.shape)) / 320 < 1 / 2.1))  # what optics pass
SEEING = {"d_over_r0": 3, "sampling": 2.1, "noise": 0.005, "random_state": 1}
COARSE = {**optics_for(1.05), "corrected_modes": 0}
FRAMES = simulate.burst(SUN, 24, binning=2, **SEEING)
needless = pytest.mark.filterwarnings("ignore:Nothing is gained")


def binned(image, n=2):
    return image.reshape(len(image) // n, n, -1, n).mean(axis=(1, 3))


def interpolated(image, n=2):
    return fft.idctn(fft.dctn(image), s=np.multiply(image.shape, n)) * n**2


@pytest.fixture(scope="module")
def fine():
    return deconvolver(**COARSE, upsample=2, uncertainty=True).restore(NDData(FRAMES, unit="ct"))


@pytest.mark.parametrize("upsample", [1, 2, 3])
def test_drops_sample_a_wave_at_their_places_and_drizzling_is_the_adjoint(upsample):
    rng = np.random.default_rng(upsample)
    offsets = rng.uniform(-0.7, 0.7, (2, 14, 17)).astype("f4")
    drops = Drops(np.zeros((14, 17)), upsample * offsets, upsample)

    def wave(rows, columns):
        return np.cos(2 * np.pi * upsample * (0.21 * rows - 0.13 * columns) + 1)

    image = wave(*((np.indices((14 * upsample, 17 * upsample)) + 0.5) / upsample - 0.5))
    expected = wave(*(np.indices((14, 17)) + offsets))
    assert_allclose(drops.sampled(image)[5:-5, 5:-5], expected[5:-5, 5:-5], atol=0.01)
    values = rng.normal(size=(14, 17))
    assert np.vdot(drops.drizzled(values), image) == pytest.approx(
        np.vdot(values, drops.sampled(image)), abs=1e-3
    )


def test_finer_pixels_are_truer_than_a_perfect_image_on_the_cameras(fine):
    image = fine.image.data
    assert error(image, SUN) < 0.8 * error(interpolated(binned(SUN)), SUN)
    assert np.abs(offset(image, SUN)).max() < 0.1
    assert image.mean() == pytest.approx(FRAMES.mean(), rel=0.002)
    assert fine.calibrated
    assert fine.stack_weight.shape == SUN.shape
    assert np.median(fine.resolution.value) < 2 * float(COARSE["pixel_scale"].split()[0])


def test_distorted_frames_gain_too():
    frames = simulate.burst(SUN, 24, binning=2, distortion=1, **SEEING)
    plain, image = (deconvolver(**COARSE, upsample=n).transform(frames) for n in (1, 2))
    assert error(image, SUN) < 0.85 * error(interpolated(plain), SUN)


def test_the_uncertainty_is_that_of_the_finer_pixels(fine):
    inner = np.s_[16:-16, 16:-16]
    ratios = (fine.image.data - SUN)[inner] / fine.image.uncertainty.array[inner]
    assert 0.6 < np.sqrt(np.mean(ratios**2)) < 1.4
    assert fine.samples(1, random_state=0)[0].data.shape == SUN.shape


def test_the_stacker_drizzles():
    plain, drizzled = (LuckyStacker(keep=12, upsample=n).restore(FRAMES) for n in (1, 2))
    assert error(drizzled.image, SUN) < 0.96 * error(interpolated(plain.image), SUN)
    assert drizzled.image.mean() == pytest.approx(plain.image.mean(), rel=1e-3)
    assert 1 < drizzled.uncertainty.mean() / plain.uncertainty.mean() < 2


def test_a_saved_result_restores_another_channel_on_its_pixels(fine, tmp_path):
    io.write(fine, tmp_path / "a.fits")
    saved, other = io.read_result(tmp_path / "a.fits"), SUN[::-1]
    frames = simulate.burst(other, 24, binning=2, **SEEING)
    assert error(saved.apply(frames), other) < 0.8 * error(interpolated(binned(other)), other)
    first, second, both = (
        saved.apply(burst, noise_filter="shared") for burst in (FRAMES, frames, FRAMES + 2 * frames)
    )
    assert_allclose(both, first + 2 * second, atol=0.003 * SUN.std())
    assert_allclose(saved.resolution, fine.resolution)


def test_another_camera_is_restored_from_its_own_pixels():
    other = 0.5 + 2 * SUN
    # This camera is mirrored, and lies half a pixel from the first.
    shifted = np.roll(simulate.burst(other, 24, **SEEING), 1, axis=1)
    frames = np.array([binned(frame) for frame in shifted])[:, :, ::-1]
    channels = Channels(wide=FRAMES, narrow=Channel(frames))
    image = deconvolver(**COARSE, upsample=2).transform(channels)["narrow"]
    image = np.where(np.isnan(image), other, image)
    assert error(image, other) < 0.8 * error(interpolated(binned(other)), other)
    assert np.abs(offset(image, other)).max() < 0.15


@needless
@pytest.mark.parametrize("kind", WITH_HEADER)
def test_the_coordinates_and_the_mask_follow(kind):
    burst = WITH_HEADER[kind](DATA, MASK)
    plain, finer = (LuckyStacker(upsample=n, n_jobs=1).transform(burst) for n in (1, 3))
    for row, column in (0, 0), (40, 71):
        assert_allclose(sky(finer, 3 * row + 1, 3 * column + 1), sky(plain, row, column), atol=1e-6)
    assert np.array_equal(finer.mask, np.kron(plain.mask, np.ones((3, 3), bool)))
    assert finer.uncertainty.array.shape == pixels(finer).shape
    assert (finer.meta["SR_UPSAM"], "SR_UPSAM" in plain.meta) == (3, False)


@needless
def test_an_ndcubes_tables_and_metadata_follow():
    _, rows, columns = DATA.shape
    meta = NDMeta({"gain": np.arange(columns)}, axes={"gain": 2}, data_shape=DATA.shape)
    cube = NDCube(DATA, sky_wcs(3), meta=meta)
    cube.extra_coords.add("slit", 1, np.arange(rows) * u.mm)
    finer = LuckyStacker(upsample=2, n_jobs=1).transform(cube)
    assert finer[:, 6:10].meta["gain"].tolist() == [3, 3, 4, 4]
    (slit,) = finer.axis_world_coords(wcs=finer.extra_coords)
    assert_allclose(slit.to_value(u.mm), np.arange(2 * rows) / 2 - 0.25)


@needless
def test_an_ndcubes_table_of_sky_coordinates_is_left_out():
    (_, rows, columns), cube = DATA.shape, NDCube(DATA, sky_wcs(3))
    cube.extra_coords.add("slit", 2, np.arange(columns) * u.mm)
    cube.extra_coords.add(("ra", "dec"), 1, SkyCoord(*2 * [np.linspace(0, 1, rows) * u.deg]))
    try:
        cube.axis_world_coords(wcs=cube.extra_coords)
    except u.UnitsError:
        pytest.skip("ndcube 2.4 cannot read such a table with gwcs 1.0.4")
    with pytest.warns(SolarRestoreWarning, match="leaves out the extra coordinate"):
        finer = LuckyStacker(upsample=2, n_jobs=1).transform(cube)
    assert set(finer.extra_coords.keys()) == {"slit"}


def _with_polynomial():
    wcs, terms = sky_wcs(2), np.zeros((3, 3))
    terms[2, 0], terms[1, 1] = 1e-3, -2e-3
    wcs.sip = Sip(terms, terms.T, None, None, wcs.wcs.crpix)
    return wcs


@needless
@pytest.mark.parametrize("wcs", [_with_polynomial(), SlicedLowLevelWCS(sky_wcs(3), 0)])
def test_any_wcs_follows(wcs):
    burst = [NDData(frame, wcs=wcs) for frame in DATA]
    plain, finer = (LuckyStacker(upsample=n, n_jobs=1).transform(burst) for n in (1, 2))
    there = plain.wcs.low_level_wcs.pixel_to_world_values(60, 10)
    assert_allclose(finer.wcs.low_level_wcs.pixel_to_world_values(120.5, 20.5), there, atol=1e-10)
    assert_allclose(finer.wcs.low_level_wcs.world_to_pixel_values(*there), (120.5, 20.5), atol=1e-3)


@needless
def test_a_lazy_colour_image_knows_its_shape():
    colours = da.from_array(np.stack([DATA] * 3, axis=1))
    image = LuckyStacker(upsample=2, channel_axis=1).transform(colours)
    assert image.shape == image.compute().shape == (3, 128, 144)


def test_the_command_gives_the_finer_scale(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("a.fits", FRAMES)
    outcome = run("restore a.fits -o b.fits --method lucky --upsample 2 --pixel-scale 0.7arcsec")
    assert outcome.exit_code == 0, outcome.stderr
    assert fits.getdata("b.fits").shape == SUN.shape
    assert WCS(fits.getheader("b.fits")).proj_plane_pixel_scales()[0].value * 3600 == pytest.approx(
        0.35
    )
    assert "upsample" in run("restore a.fits -o c.fits --method speckle --upsample 2").stderr


@needless
def test_a_score_without_a_truth_takes_finer_pixels():
    plain, finer = (LuckyStacker(upsample=n).score(FRAMES[:8]) for n in (1, 2))
    assert finer == pytest.approx(plain, rel=0.3)


@pytest.mark.parametrize("restorer", [LuckyStacker(), deconvolver(corrected_modes=0, effort=0.25)])
def test_it_says_when_the_frames_are_sampled_well(restorer):
    with pytest.warns(SolarRestoreWarning, match="Nothing is gained.*sampled well already"):
        restorer.set_params(upsample=2).transform(DATA)


def test_it_says_when_the_frames_did_not_move():
    still = FRAMES[0] + np.random.default_rng(0).normal(0, 0.005, (12, 80, 80))
    with pytest.warns(SolarRestoreWarning, match="Nothing is gained.*did not move"):
        image = LuckyStacker(keep=12, upsample=2).transform(still)
    assert np.std(binned(image) - FRAMES[0]) < 0.1 * FRAMES[0].std()


@pytest.mark.parametrize("value", [0, 5, 1.5, True, "2"])
def test_a_bad_factor_is_refused(value):
    for restorer in LuckyStacker(upsample=value), deconvolver(upsample=value):
        with pytest.raises((TypeError, ValueError), match="upsample"):
            restorer.fit(DATA)


@pytest.mark.parametrize("pattern", ["RGGB", "GRBG", "GBRG", "BGGR"])
def test_interpolated_pixels_tell_where_their_filters_lay(pattern):
    raw = np.random.default_rng(0).poisson(100, (23, 26)).astype("f4")
    for colour in "red", "green", "blue":
        frame = demosaiced(raw, pattern, colour)
        expected = np.reshape(list(pattern), (2, 2)) == colour[0].upper()
        assert np.array_equal(own_filters(frame), expected)
        assert np.array_equal(own_filters(frame[1:]), expected[::-1])
        assert own_filters(ndimage.shift(frame, 0.4, mode="reflect")) is None
    assert own_filters(demosaiced(raw, pattern, "luminance")) is None


@pytest.fixture(scope="module")
def video(tmp_path_factory):
    """A colour camera's view of a grey Sun."""
    frames, path = (
        simulate.burst(SUN[:96, :96], 16, **SEEING),
        tmp_path_factory.mktemp("a") / "a.ser",
    )
    colours = np.stack([20000 * frames[:, ::-1]] * 3, axis=-1)
    path.write_bytes(ser(mosaic(colours, "RGGB").astype("u2"), color=8))
    return path


@pytest.mark.parametrize(
    ("restorer", "colour", "share"),
    [
        (deconvolver(**optics_for(2.1), corrected_modes=0), "red", 0.5),
        (deconvolver(**optics_for(2.1), corrected_modes=0), "green", 0.9),
        (LuckyStacker(keep=12), "blue", 0.97),
    ],
)
@pytest.mark.filterwarnings("ignore::solarrestore.exceptions.SolarRestoreWarning")
def test_a_colour_is_restored_from_its_own_pixels(video, restorer, colour, share):
    burst, truth = io.read(video, channel=colour), 20000 * SUN[:96, :96]
    own, mixed = restorer.transform(burst).data, restorer.transform(np.array(burst.data))
    assert error(own, truth) < share * error(mixed, truth)


def test_the_luminance_of_a_sharp_mosaic_is_warned_of(video):
    with pytest.warns(SolarRestoreWarning) as caught:
        deconvolver(**optics_for(2.1), corrected_modes=0, effort=0.25).transform(io.read(video))
    assert any(w.category is QualityWarning and "own pixels" in str(w.message) for w in caught)
