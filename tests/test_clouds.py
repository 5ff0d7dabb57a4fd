"""Thin cloud and smooth shadows are divided out, and a clear sky is left alone."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from solarrestore import (
    CausalARRestorer,
    Channels,
    FrameAligner,
    LuckyStacker,
    SpeckleReconstructor,
    io,
    simulate,
)
from solarrestore._containers import unpack
from solarrestore._kernels.frames import whole
from solarrestore._kernels.threads import Workers
from solarrestore._patches.objects import saturated_pixels
from solarrestore._registration import AlignedFrames, rough_registration, survey
from solarrestore._registration.aligned import normalised

from .helpers import OPTICS, deconvolver, error, source

SHAPE = 96, 96
QUIET = simulate.scene(SHAPE, sunspot=False, granule_size=16, random_state=0)
SPOT = simulate.scene(SHAPE, random_state=0)
Y, X = np.indices(SHAPE) - 47.5
LIMB = QUIET * np.clip(0.5 - Y - 0.3 * X, 0, 1) + 0.002
DISC = np.clip(38 - np.hypot(Y, X), 0, 1) * (1 - (Y**2 + X**2) / 4000) + 0.002


@pytest.fixture(scope="module")
def clear():
    return simulate.burst(QUIET, 40, d_over_r0=4, noise=0.005, random_state=0)


def cloud(count, depth=0.03, width=20):
    """A pattern that drifts by 25 pixels a frame. Its mean, which nothing can find, is 1."""
    noise = np.random.default_rng(1).normal(size=(SHAPE[0], SHAPE[1] + 25 * count))
    sky = ndimage.gaussian_filter(noise, width)
    seen = np.array([sky[:, 25 * j : 25 * j + SHAPE[1]] for j in range(count)]) / sky.std()
    return (1 + depth * (seen - seen.mean(axis=0))).astype(np.float32)


def registered(frames):
    (burst,) = unpack(frames.astype(np.float32)).bursts
    return burst, rough_registration(burst, survey(burst, Workers()))


def cleared(frames):
    burst, registration = registered(frames)
    each = normalised(burst, registration)
    return np.array([each.read(index, whole(SHAPE)) for index in range(len(each))]), registration


def test_speckle_does_not_take_cloud_for_seeing(clear):
    # The clear burst gives 0.10, and the cloud would make that 1.3 if it were left in.
    assert error(SpeckleReconstructor(**OPTICS).transform(clear * cloud(40)), QUIET) < 0.12


@pytest.mark.parametrize("restorer", [LuckyStacker(keep=3), CausalARRestorer(reference=0)])
def test_a_few_frames_do_not_keep_their_cloud(clear, restorer):
    frames, pattern = clear[:12], cloud(12)
    ratio = restorer.transform(frames * pattern) / restorer.transform(frames)
    assert np.nanstd(ndimage.uniform_filter(ratio, 9)[8:-8, 8:-8]) < 0.2 * pattern[0].std()


@pytest.mark.filterwarnings("ignore:.*does not explain")  # a shared filter leaves the cloud in
def test_the_deconvolver_its_channels_and_its_saved_result(clear, tmp_path):
    frames, cloudy = clear[:8], clear[:8] * cloud(8)
    restorer = deconvolver(effort=0.25)
    most = 1.2 * error(restorer.transform(frames), QUIET)
    both = restorer.transform(Channels(wide=cloudy, narrow=2 * cloudy))
    assert np.std(both["narrow"] / 2 - both["wide"]) < 0.1 * QUIET.std()
    result = restorer.restore(cloudy)
    assert error(result.image, QUIET) < most
    io.write(result, tmp_path / "a.fits")
    saved, applied = io.read_result(tmp_path / "a.fits"), result.apply(cloudy)
    assert error(applied, QUIET) < most
    assert_allclose(saved.apply(cloudy), applied, atol=1e-5)
    parts = [result.apply(part, noise_filter="shared") for part in (cloudy, frames)]
    assert_allclose(saved.apply(cloudy + frames, noise_filter="shared"), sum(parts), atol=1e-4)


def test_a_shadow_in_one_frame_leaves_no_trace(clear):
    frames = clear[:10].copy()
    frames[3] *= 1 - 0.06 * source(SHAPE, (30, 60), 45)
    (found, registration), (expected, _) = cleared(frames), cleared(clear[:10])
    left = (found - expected) * registration.gains.mean()
    assert left[3].std() < 0.15 * np.std(frames[3] - clear[3])
    assert np.delete(left, 3, axis=0).std(axis=(1, 2)).max() < 0.0005


def test_a_flare_does_not_spoil_the_cloud_elsewhere(clear):
    flare = np.linspace(0, 0.5, 10)[:, None, None] * source(SHAPE, (20, 20), 10)
    pattern = cloud(10, depth=0.05)
    found, registration = cleared((clear[:10] + flare) * pattern)
    ratio = (registration.restored_units(found) / clear[:10])[:, 44:-4, 44:-4]
    assert ratio.std() < 0.25 * pattern[:, 44:-4, 44:-4].std()
    assert registered(clear[:10] + flare)[1].transparency is None


@pytest.mark.parametrize(
    ("scene", "count", "seeing"),
    [
        (SPOT, 8, {}),
        (SPOT, 2, {}),
        (LIMB, 8, {}),
        (DISC, 8, {}),
        (SPOT, 8, {"d_over_r0": 12}),
        (SPOT, 8, {"distortion": 3}),
        (QUIET, 8, {"d_over_r0": 10, "corrected_modes": 30, "noise": 0.002}),
    ],
)
def test_seeing_is_not_taken_for_cloud(scene, count, seeing):
    frames = simulate.burst(scene, count, random_state=0, **seeing)
    assert registered(frames)[1].transparency is None


def test_signed_data_are_left_alone(clear):
    assert registered(clear[:8] * cloud(8) - 1)[1].transparency is None


def test_saturated_pixels_are_still_known(clear):
    frames = np.minimum(clear[:8] * cloud(8), np.float32(1.08))
    found, registration = cleared(frames)
    assert registration.transparency is not None
    is_clipped = (frames == frames.max())[np.isfinite(registration.ceilings)]
    flagged = saturated_pixels(found, registration)[np.isfinite(registration.ceilings)]
    assert is_clipped.any()
    assert flagged[is_clipped].all()


def test_a_subset_and_the_variances_follow_the_cloud(clear):
    burst, registration = registered(clear[:8] * cloud(8))
    some = AlignedFrames(burst, registration.subset(np.array([5, 2])))
    expected = AlignedFrames(burst, registration).read(5, whole(SHAPE))
    assert_allclose(some.read(0, np.s_[10:40, 50:90]), expected[10:40, 50:90], atol=1e-4)
    (ones,) = unpack(np.ones((8, *SHAPE))).bursts
    factor = normalised(ones, replace(registration, levels=np.zeros(8))).read(5, whole(SHAPE))
    variance = normalised(ones, registration.for_variances()).read(5, whole(SHAPE))
    assert_allclose(variance, factor**2, rtol=1e-5)


def test_the_aligner_keeps_the_cloud(clear):
    align, pattern = FrameAligner(destretch=False).transform, cloud(6)
    ratio = align(clear[:6] * pattern) / align(clear[:6])
    assert np.nanstd(ratio - pattern) < 0.3 * pattern.std()
