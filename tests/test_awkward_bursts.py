"""What real bursts hold, and the right result for each."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from solarrestore import (
    FrameAligner,
    FrameSelector,
    LuckyStacker,
    MultiFrameBlindDeconvolver,
    simulate,
)
from solarrestore.exceptions import QualityWarning, SpoiltFrameWarning

from .helpers import SAMPLING, best_frame_error, deconvolver, error

TOLD = deconvolver(r0="25 cm")  # spares the trial solves


def observe(scene, n_frames=10, **options):
    options = {"d_over_r0": 4, "sampling": SAMPLING, "random_state": 3, **options}
    return simulate.burst(scene, n_frames, **options)


@pytest.fixture(scope="module")
def allowed(plain, sun):
    return 1.15 * error(plain.image, sun)


@pytest.mark.parametrize(
    "estimator",
    [FrameSelector(keep=1.0), FrameAligner(), LuckyStacker(), TOLD],
    ids=lambda e: type(e).__name__,
)
def test_bad_frames_are_named_and_left_out(frames, sun, allowed, estimator):
    noise = np.random.default_rng(0).normal(1, 0.1, sun.shape)
    half_dark, cut_off = (
        frames[0] * np.where(np.arange(144) < 72, 0.4, 1),
        frames[1] * (np.arange(144) < 130)[:, None],
    )
    burst = np.float32(
        [noise, *frames[:5], 0 * sun, half_dark, *frames[5:], cut_off, 0.3 * frames[2]]
    )
    names = "frame 0 does not.*frame 6 is blank.*frame 7 .*frame 13 .*frame 14 is much dimmer"
    with pytest.warns(SpoiltFrameWarning, match=names):
        result = estimator.transform(burst)
    if isinstance(estimator, FrameSelector):
        assert_array_equal(result, frames)
    elif isinstance(estimator, FrameAligner):
        assert len(result) == len(frames)
    else:
        is_stacker = isinstance(estimator, LuckyStacker)
        assert error(result, sun) < (
            1.1 * error(estimator.transform(frames), sun) if is_stacker else allowed
        )


@pytest.mark.parametrize(
    ("seed", "total", "count", "sunspot", "seeing"),
    [
        (44, 12, 12, True, {}),  # the fine structure is displaced against the spot
        (9, 24, 4, False, {"d_over_r0": 12, "sampling": SAMPLING}),  # the frames are hardly alike
    ],
)
def test_a_good_frame_of_a_small_field_is_kept(seed, total, count, sunspot, seeing):
    scene = simulate.scene(96, sunspot=sunspot, random_state=seed)
    burst = simulate.burst(scene, total, random_state=seed, **seeing)[:count]
    assert len(FrameSelector(keep=1.0).transform(burst)) == count


@pytest.mark.parametrize(("gain", "level"), [(0.3, 0), (0, 0.1), (0.3, 0.1)])
def test_changing_gain_and_level(frames, sun, allowed, gain, level):
    gains, levels = np.random.default_rng(0).uniform(-1, 1, (2, 10, 1, 1))
    burst = frames * (1 + gain * (gains - gains.mean())) + level * (levels - levels.mean())
    image = TOLD.transform(burst)
    # When both vary, the gain rests on the contrast alone, which the seeing disturbs.
    assert error(image, sun) < allowed * (1.25 if gain and level else 1)
    assert image.mean() == pytest.approx(burst.mean(), rel=0.002)


@pytest.mark.slow
def test_a_limb_does_not_ring_and_the_sky_stays_dark(sun, plain):
    height = np.hypot(*(np.indices(sun.shape) - np.array([72, -700])[:, None, None])) - 780
    scene = sun * np.clip(0.5 - height / 3, 0, 1)
    frames = observe(scene)
    found = deconvolver().restore(frames)
    assert error(found.image, scene) < 0.215 * best_frame_error(frames, scene)
    # The deepest pixel varies with the sampler's draws, and so with the machine's rounding.
    images = [
        found.image,
        *(deconvolver(r0="25 cm", random_state=seed).transform(frames) for seed in (1, 2)),
    ]
    assert np.median([image[height > 0].min() for image in images]) > -0.04
    assert np.abs(found.image[height > 12]).max() < 0.015
    assert_allclose(found.shifts, plain.shifts, atol=1.5)


@pytest.mark.filterwarnings("ignore:.*the noise filter takes")
def test_no_detail_is_invented_where_there_is_none(sun):
    scene = np.where(np.arange(144) < 72, sun, 1)
    with pytest.warns(QualityWarning, match="its detail is too faint there"):
        result = deconvolver().restore(observe(scene))
    assert result.image[:, 90:].std() < 0.06 * sun.std()
    assert result.stack_weight[:, :60].max() == 0
    assert result.calibrated
    blank = deconvolver().restore(observe(np.ones_like(sun)))
    assert blank.image.std() < 1e-4
    assert np.abs(blank.shifts).max() < 0.1


def test_saturation_leaves_no_ring(sun):
    radius = np.hypot(*np.indices(sun.shape) - 72)
    scene = sun + 1.5 * np.exp(-0.5 * (radius / 5) ** 2)
    with pytest.warns(QualityWarning, match="saturated"):
        image = deconvolver().transform(np.minimum(observe(scene), 1.5))
    assert image[radius < 4].min() > 1.85
    for inner in range(12, 30, 3):
        assert abs(np.mean((image - scene)[(radius >= inner) & (radius < inner + 3)])) < 0.011


def test_dust_and_hot_pixels_leave_no_mark(frames, sun, plain, allowed):
    rng, flat = np.random.default_rng(0), np.ones(sun.shape)
    for center, size in zip(rng.uniform(15, 130, (5, 2, 1, 1)), (1, 2, 2, 3, 3), strict=True):
        flat[np.hypot(*np.indices(sun.shape) - center) < size] = 0.5
    flat = ndimage.gaussian_filter(flat, 0.6)
    flat[*rng.integers(0, 144, (2, 25))] = 3
    found = deconvolver().restore(frames * flat)
    assert_allclose(found.shifts, plain.shifts, atol=0.5)
    assert error(found.image, sun) < 1.1 * allowed
    assert np.abs(found.image - plain.image).max() < 0.25 * sun.std()


def test_shifts_of_tens_of_pixels():
    scene = simulate.scene(210, random_state=0)
    shifts = 30 * np.array([(1, 1), (-1, -1), (1, -1), (-1, 1), (0, 1), (0, -1), (1, 0), (-1, 0)])
    frames = np.array(
        [np.roll(f, s, (0, 1)) for f, s in zip(observe(scene, 8), shifts, strict=True)]
    )
    image = deconvolver().transform(frames[:, 35:-35, 35:-35])
    assert error(image, scene[35:-35, 35:-35], border=0) < 0.062


def test_a_corner_that_no_frame_saw_is_missing():
    frames = observe(simulate.scene(160, random_state=0), 2, d_over_r0=1)
    image = deconvolver(corrected_modes=0).transform(
        [frames[0, :120, :120], frames[1, 30:150, 30:150]]
    )
    assert np.isnan(image[:12, -12:]).all()
    assert np.isnan(image[-12:, :12]).all()
    assert np.isfinite(image[18:-18]).all()


@pytest.mark.parametrize(("shape", "n_frames"), [((53, 71), 10), ((33, 331), 8), ((144, 144), 2)])
def test_odd_shapes_and_two_frames_edges_included(shape, n_frames):
    scene = simulate.scene(shape, sunspot=False, random_state=0)
    frames = observe(scene, n_frames, d_over_r0=3)
    image = deconvolver(corrected_modes=0).transform(frames)
    rim = np.pad(np.zeros(np.subtract(shape, 8), bool), 4, constant_values=True)
    # The sampler's seed moves the small field from 0.27 to 0.29, and two frames from 0.5 to 0.75.
    most, at_rim = (0.3, 0.21) if n_frames > 2 else (0.8, 0.55)
    assert error(image, scene, border=0) < most * best_frame_error(frames, scene)
    assert np.std((image - scene)[rim]) < at_rim * np.std((frames.mean(axis=0) - scene)[rim])


def test_signed_data_are_not_clipped(frames, sun, allowed):
    image = TOLD.transform(frames - frames.mean())
    assert error(image, sun - frames.mean()) < allowed


def test_unsigned_integers_do_not_wrap(frames, sun, allowed):
    low, span = frames.min(), np.ptp(frames)
    image = TOLD.transform(np.rint((frames - low) / span * 255).astype(np.uint8))
    assert error(image / 255 * span + low, sun) < allowed


@pytest.mark.filterwarnings("ignore:Unknown diameter")
def test_a_particle_hit_is_not_amplified(frames, sun, allowed):
    hit, blind = frames.copy(), MultiFrameBlindDeconvolver()
    hit[0, 60, 60], hit[4, 20, 100] = 5, 3
    assert error(blind.transform(hit), sun) < allowed


def test_frames_without_seeing_warn(sun):
    with pytest.warns(QualityWarning, match="show no seeing"):
        deconvolver(tol=9).transform([simulate.photon_noise(sun, random_state=n) for n in range(5)])


@pytest.mark.parametrize("noise_filter", ["own", "shared"])
def test_a_black_frame_in_another_channel(frames, sun, plain, allowed, noise_filter):
    channel = frames * (np.arange(10) != 3)[:, None, None]
    with pytest.warns(SpoiltFrameWarning, match="frame 3 is blank"):
        image = plain.apply(channel, noise_filter=noise_filter)
    assert error(image, sun) < 1.15 * allowed
