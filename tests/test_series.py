"""Time series, against motions that were put in."""

import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import NDData, UnknownUncertainty, VarianceUncertainty
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from solarrestore import FrameAligner, SeriesAligner, io, plotting, simulate
from solarrestore._series.trend import trend
from solarrestore.exceptions import QualityWarning, SolarRestoreWarning, SpoiltFrameWarning

from .containers import as_map, sky
from .helpers import offset, source

SIDE = 112
GRID = np.indices((SIDE, SIDE)) - (SIDE - 1) / 2
INNER = np.s_[..., 20:-20, 20:-20]
SCENES = [
    ndimage.spline_filter(
        simulate.scene(256, sunspot=False, granule_size=12, random_state=seed) - 1
    )
    for seed in range(4)
]
START = np.datetime64("2024-05-10T08:00:00")


def turned(degrees, places=GRID):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.tensordot([[cos, -sin], [sin, cos]], places, 1)


def sun(step, places=GRID, life=8):
    """Granules that give way to new ones in some steps."""
    birth, phase = int(step // life), np.pi / 2 * (step % life) / life
    old, new = (
        ndimage.map_coordinates(SCENES[n % 4], places + 128, prefilter=False, mode="mirror")
        for n in (birth, birth + 1)
    )
    return 1 + np.cos(phase) * old + np.sin(phase) * new


def jitter(count, seed=0):
    shifts = np.random.default_rng(seed).normal(0, 2, (count, 2))
    return shifts - shifts.mean(axis=0)


def jittered(shifts, steps=None):
    steps = range(len(shifts)) if steps is None else steps
    return np.array([sun(n, GRID - s[:, None, None]) for n, s in zip(steps, shifts, strict=True)])


def dated(images, seconds):
    times = (START + np.timedelta64(int(second), "s") for second in seconds)
    return [NDData(x, meta={"DATE-OBS": str(t)}) for x, t in zip(images, times, strict=True)]


def misfit(images, truths):
    return np.sqrt(np.mean((np.array(images) - truths)[INNER] ** 2)) / np.std(truths)


@settings(max_examples=20)
@given(st.lists(st.floats(0.1, 9), min_size=2, max_size=20), st.floats(0.5, 100))
def test_the_trend_of_a_straight_line_is_that_line(steps, period):
    times = np.cumsum([0, *steps])
    assert_allclose(trend(3 - 2 * times, times, period), 3 - 2 * times, atol=1e-3)


@pytest.mark.parametrize(("period", "kept"), [(10, 1 / 17), (20, 0.5), (40, 16 / 17)])
def test_the_window_is_the_period_of_which_half_is_kept(period, kept):
    wave = np.sin(2 * np.pi * np.arange(400) / period)
    assert_allclose(trend(wave, np.arange(400), 20)[100:300], kept * wave[100:300], atol=0.01)


class TestANight:
    """It drifts, jitters, turns, stretches and dims, and its Sun is renewed twice."""

    @pytest.fixture(scope="class")
    @staticmethod
    def night():
        rng, steps = np.random.default_rng(0), np.arange(20)
        shifts = jitter(20) + np.outer(steps - 9.5, (0.4, -0.3))
        angles, gains = 0.3 * (steps - 9.5), rng.uniform(0.9, 1.1, 20)

        def seen(step, places):
            flow = 0.2 * np.cos(4 * np.pi * places[::-1] / SIDE)
            return sun(step, places - (step - 9.5) * flow)

        stretch = ndimage.gaussian_filter(rng.normal(size=(20, *GRID.shape)), (0, 0, 18, 18))
        stretch *= 0.5 / stretch.std()
        images = [
            gains[n] * seen(n, turned(angles[n], GRID - shifts[n, :, None, None]) + stretch[n])
            for n in steps
        ]
        truths = np.array([seen(step, GRID) for step in steps])
        return np.array(images), truths, SeriesAligner().align(images), shifts, angles, gains

    def test_the_images_are_the_suns_with_its_flows(self, night):
        images, truths, result, *_ = night
        assert misfit(result.images, truths) < 0.17
        with pytest.warns(QualityWarning, match="erases its flows.*SeriesAligner"):
            assert misfit(np.nan_to_num(FrameAligner().transform(images), nan=1), truths) > 0.3

    def test_the_motions_can_be_read(self, night):
        _, _, result, shifts, angles, gains = night
        assert_allclose(result.shifts, shifts, atol=0.6)
        assert_allclose(result.angles.to_value(u.deg), angles, atol=0.5)
        assert_allclose(result.gains, gains / gains.mean(), rtol=0.01)
        assert (result.tracked.all(), result.breaks, result.holds_limb) == (True, [], False)
        length = np.sqrt(np.mean(np.sum(result.distortion(7) ** 2, axis=0)))
        assert length == pytest.approx(result.distortion_rms[7], rel=0.1)

    def test_other_series_follow(self, night):
        images, _, result, *_ = night
        assert_allclose(pickle.loads(pickle.dumps(result)).apply(-images), -np.array(result.images))
        with pytest.raises(ValueError, match=r"\(20, 112, 112\), but this series has \(19,"):
            result.apply(images[1:])

    def test_it_is_plotted(self, night):
        result = night[2]
        panels = {a.get_ylabel(): a for a in plotting.night(result, figure=Figure()).axes}
        assert_array_equal(panels["Shift (px)"].lines[1].get_ydata(), result.shifts[:, 1])


def test_dicts_are_aligned_by_their_first_channel():
    images, dot = jittered(jitter(4)), source((SIDE, SIDE), (50, 60), 6)
    steady = SeriesAligner().fit_transform([{"wide": x, "dot": dot} for x in images])
    assert_array_equal([one["wide"] for one in steady], SeriesAligner().transform(images))
    places = [ndimage.center_of_mass(np.nan_to_num(one["dot"])) for one in steady]
    assert_allclose(places, (50, 60) - jitter(4), atol=0.2)
    with pytest.raises(ValueError, match="Item 1 has the channels"):
        SeriesAligner().transform([{"a": dot}, {"b": dot}])


@pytest.mark.parametrize("bad", [0.0, np.nan, "noise"])
@pytest.mark.parametrize("place", [0, 3, 6])
def test_a_bad_image_is_named_and_bridged(bad, place):
    images, good = jittered(shifts := jitter(7)), np.arange(7) != place
    images[place] = (
        np.random.default_rng(0).normal(1, 0.1, GRID[0].shape) if bad == "noise" else bad
    )
    with pytest.warns(SpoiltFrameWarning, match=f"neighbours: frame {place}. They stay"):
        result = SeriesAligner().align(images)
    assert_array_equal(result.tracked, good)
    assert np.ptp((result.shifts - shifts)[good], axis=0).max() < 0.3
    assert_allclose(result.gains[good], 1, atol=0.01)


def test_particle_hits_move_nothing():
    images, rng = jittered(shifts := jitter(6)), np.random.default_rng(0)
    images[rng.random(images.shape) < 0.002] += 100
    assert_allclose(SeriesAligner().align(images).shifts, shifts, atol=0.2)


def test_a_jump_in_pointing_and_a_meridian_flip_are_followed():
    shifts = jitter(6) + np.outer([-1, -1, -1, 1, 1, 1], (5, 21))
    images = jittered(shifts)
    images[4:] = images[4:, ::-1, ::-1]
    steady = np.nan_to_num(SeriesAligner(normalize=False).transform(images), nan=1)
    assert misfit(steady[..., 10:-10], np.array([sun(n) for n in range(6)])[..., 10:-10]) < 0.1


def test_it_goes_on_after_a_gap_in_which_the_sun_was_lost():
    steps = [0, 1, 2, 3, 24, 25, 26, 27]
    images = [sun(n, turned(0.3 * n)) if n < 9 else sun(n - 8, turned(0.3 * n)) for n in steps]
    with pytest.warns(QualityWarning, match="lost before frame 4"):
        result = SeriesAligner().align(dated(images, 20 * np.array(steps)))
    assert (result.breaks, result.tracked.all()) == ([4], True)
    assert_allclose(result.angles.value, 0.3 * (steps - np.mean(steps)), atol=0.5)


def test_images_with_nothing_in_common_are_left_alone():
    images = np.random.default_rng(0).normal(1, 0.1, (3, 64, 64))
    with pytest.warns(QualityWarning, match="No image of the series resembles"):
        assert_allclose(SeriesAligner(normalize=False).transform(images), images, atol=1e-5)


def test_a_whole_disc_is_held_by_its_limb_while_its_spots_move():
    def disc(step, shift):
        y, x = GRID - shift[:, None, None]
        depth = np.sqrt(np.clip(1 - (y**2 + x**2) / 44**2, 0, 1))
        spots = [(-12, -20), (15, -8), (22, 10)]
        dark = sum(np.exp(-((y - a) ** 2 + (x - b - step) ** 2) / 8) for a, b in spots)
        return np.clip(44.5 - np.hypot(y, x), 0, 1) * (0.4 + 0.6 * depth) * (1 - 0.7 * dark) + 0.01

    shifts, noise = jitter(10), np.random.default_rng(0).normal(0, 0.003, (10, SIDE, SIDE))
    images = [ndimage.gaussian_filter(disc(*each), 1) for each in enumerate(shifts)] + noise
    result = SeriesAligner().align(images)
    assert result.holds_limb
    assert_allclose(result.shifts, shifts, atol=0.3)
    assert_allclose(result.angles.value, 0, atol=0.3)
    truths = np.array([ndimage.gaussian_filter(disc(n, np.zeros(2)), 1) for n in range(10)])
    assert np.nanmax(np.abs(result.images - truths)) < 0.05


def test_maps_that_know_their_rotation_get_one_wcs_and_keep_their_times():
    maps = [as_map(sun(0, turned(-4 * (n - 2))), n) for n in range(5)]
    for index, image in enumerate(maps):
        image.meta.update({"crota2": 4 * (index - 2), "crpix1": 56.5, "crpix2": 56.5})
    steady = SeriesAligner().transform(maps)
    for image, given_map in zip(steady, maps, strict=True):
        assert image.date == given_map.date
        assert_array_equal(sky(image, 5, 100), sky(steady[0], 5, 100))
        assert_allclose(sky(image, 5, 100), sky(maps[2], 5, 100), atol=0.005)
        assert np.abs(offset(image.data, sun(0), border=20)).max() < 0.05


def test_images_come_back_in_the_order_given():
    images, order = dated(jittered(jitter(6)), 20 * np.arange(6)), [3, 0, 5, 1, 4, 2]
    expected = SeriesAligner().transform(images)
    shuffled = SeriesAligner().transform([images[index] for index in order])
    assert_allclose([x.data for x in shuffled], [expected[index].data for index in order])


def test_a_window_may_be_a_duration():
    images = jittered(jitter(6))
    by_time = SeriesAligner(window="2 min").transform(dated(images, 20 * np.arange(6)))
    assert_array_equal([x.data for x in by_time], SeriesAligner(window=6).transform(images))
    with pytest.raises(ValueError, match="Give a count of images"):
        SeriesAligner(window=2 * u.min).transform(images)


def test_signed_data_are_not_normalised():
    images = (jittered(jitter(4)) - 1) * np.array([1, 2, 3, 4])[:, None, None]
    result = SeriesAligner().align(NDData(images))
    assert_array_equal(result.gains, 1)
    assert "not normalised" in result.images.meta["HISTORY"]


def test_the_resolution_can_be_matched():
    blurs = [0.3, 1.2, 0.6, 1.0, 0.2, 0.9, 0.5, 1.3, 0.7, 0.4]
    images = [ndimage.gaussian_filter(sun(n), blur) for n, blur in enumerate(blurs)]

    def flicker(**parameters):
        steady = np.array(SeriesAligner(**parameters).transform(images))[INNER]
        detail = np.diff(steady).std(axis=(1, 2))
        return detail.std() / detail.mean()

    assert flicker(match_resolution=True) < 0.3 * flicker()


def test_uncertainties_move_and_scale_with_the_pixels():
    shifts, gains = jitter(4), np.array([0.5, 1, 1.5, 1])
    errors = [
        g**2 * (1 + source((SIDE, SIDE), 55 + s, 8)) for g, s in zip(gains, shifts, strict=True)
    ]
    images = gains[:, None, None] * jittered(shifts)
    steady = SeriesAligner().transform(NDData(images, VarianceUncertainty(errors)))
    assert isinstance(steady.uncertainty, VarianceUncertainty)
    for variance in steady.uncertainty.array:
        assert_allclose(variance[INNER], 1 + source((SIDE, SIDE), (55, 55), 8)[INNER], rtol=0.03)


@pytest.mark.parametrize("hidden", [1e9, np.nan])
def test_the_uncertainty_under_a_mask_reaches_no_neighbour(hidden):
    images = jittered(jitter(2))[INNER]
    mask = np.zeros(images.shape, bool)
    mask[:, 30:40, 30:40] = True
    errors = VarianceUncertainty(np.where(mask, hidden, 9))
    steady = SeriesAligner(normalize=False).transform(NDData(images, errors, mask))
    assert_allclose(steady.uncertainty.array[~steady.mask], 9)


def test_what_normalising_spoils_is_named():
    image = sun(0)[INNER]
    series = [NDData(time * image, meta={"EXPTIME": time}, unit="DN") for time in (1, 2)]
    with pytest.warns(SolarRestoreWarning, match="from 1 to 2 s.*Do not divide"):
        assert "exposure times" in SeriesAligner().transform(series)[0].meta["HISTORY"]
    SeriesAligner(normalize=False).transform(series)
    with pytest.warns(SolarRestoreWarning, match="unknown kind"):
        SeriesAligner().transform([NDData(x.data, UnknownUncertainty(image)) for x in series])


def test_a_folder_is_split_into_bursts(tmp_path):
    for index, image in enumerate(dated(jittered(jitter(7)), [0, 1, 2, 30, 31, 60, 61])):
        io.write(image, tmp_path / f"{index}.fits")
    bursts = io.read_bursts(tmp_path, gap="5 s")
    assert [[frame.meta["SR_FILE"][0] for frame in burst] for burst in bursts] == [
        list("012"),
        list("34"),
        list("56"),
    ]
    with pytest.raises(TypeError, match="gap must be"):
        io.read_bursts(tmp_path, gap=5)
