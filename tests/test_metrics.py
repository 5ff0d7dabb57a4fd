import pickle

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, stats
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from solarrestore import FrameSelector, LuckyStacker, metrics, simulate
from solarrestore.model_selection import NoSplit

from .containers import CONTAINERS
from .helpers import deconvolver, error

NO_REFERENCE = [metrics.mfgs, metrics.rms_contrast, metrics.gradient_sharpness]


def naive_mfgs(image):
    median = ndimage.generic_filter(image, np.median, 3, mode="nearest")
    raw = filtered = 0
    for axis in 0, 1:
        steps = np.abs(np.diff(median, axis=axis))
        filtered += np.nansum(steps)
        raw += np.abs(np.diff(image, axis=axis))[~np.isnan(steps)].sum()
    return 2 * raw * filtered / (raw**2 + filtered**2)


@pytest.mark.parametrize("seed", range(8))
def test_mfgs_equals_the_definition(seed):
    rng = np.random.default_rng(seed)
    image = rng.integers(0, 65535, rng.integers(6, 30, 2), np.uint16)
    assert metrics.mfgs(image) == pytest.approx(naive_mfgs(image.astype(float)))
    assert metrics.mfgs(image.T[::-1]) == pytest.approx(metrics.mfgs(image))
    holed = np.where(rng.random(image.shape) < 0.02, np.nan, image)
    assert metrics.mfgs(holed) == pytest.approx(naive_mfgs(holed))


def test_mfgs_ranks_frames_as_their_true_error_does(sun):
    frames = simulate.burst(sun, 20, d_over_r0=3, noise=0.02, random_state=0)
    errors = [error(frame, sun) for frame in frames]
    assert stats.spearmanr(metrics.mfgs(frames), errors).statistic < -0.85


def test_known_values():
    wave = 10 + np.sin(2 * np.pi * np.arange(400) / 40) * np.ones((5, 1))
    assert metrics.rms_contrast(wave) == pytest.approx(0.1 / np.sqrt(2))
    assert metrics.gradient_sharpness(wave) == pytest.approx(4 / 40, rel=0.01)
    assert metrics.gradient_sharpness(np.array([[9, 2], [9, 2]], np.uint8)) == 7
    assert metrics.rmse(np.full((2, 2), 9, np.uint8), np.full((2, 2), 2, np.uint8)) == 7


@pytest.mark.parametrize("kind", CONTAINERS)
def test_every_container_and_its_mask(frames, sun, kind):
    mask = np.zeros(frames[:3].shape, bool)
    mask[..., 100:] = True
    burst = CONTAINERS[kind](np.where(mask, np.float32(1e9), frames[:3]), mask)
    for metric in NO_REFERENCE:
        assert_allclose(metric(burst), [metric(frame[:, :100]) for frame in frames[:3]], rtol=2e-3)
    expected = np.sqrt(np.mean((frames[:3] - sun)[..., :100] ** 2, axis=(1, 2)))
    assert_allclose(metrics.rmse(sun, burst), expected, rtol=1e-5)


@pytest.mark.parametrize("metric", NO_REFERENCE)
def test_nesting_and_degenerate_images(metric, frames):
    assert type(metric(frames[0])) is float
    assert metric([frames[0], frames[1, :50]])[1] == metric(frames[1, :50])
    assert [len(scores) for scores in metric([frames, frames[:2]])] == [10, 2]
    assert metric(np.zeros((5, 5))) == metric(np.ones((5, 5))) == 0
    with pytest.raises(ValueError, match="frame 1 has too few valid pixels"):
        metric([frames[0], np.nan * frames[1]])


def test_contrast_refuses_signed_data(frames):
    with pytest.raises(ValueError, match="Use mfgs"):
        metrics.rms_contrast(frames[0] - frames[0].mean() + 1e-6)


def test_rmse_units_and_mismatches():
    ones = np.ones((4, 4))
    assert metrics.rmse(ones * u.km, 3000 * ones * u.m) == pytest.approx(2)
    for other, message in (ones * u.K, "convertible"), (ones[1:], "Crop"), (np.nan * ones, "masks"):
        with pytest.raises(ValueError, match=message):
            metrics.rmse(ones * u.km, other)
    with pytest.raises(ValueError, match="one for each"):
        metrics.rmse([ones] * 2, [ones] * 3)


def test_scorers(frames, sun):
    stacker = LuckyStacker()
    image = stacker.transform(frames)
    scorer = pickle.loads(pickle.dumps(metrics.make_image_scorer(metrics.rmse)))
    assert (
        scorer(stacker, [frames], [sun]) == stacker.score(frames, sun) == -metrics.rmse(sun, image)
    )
    assert metrics.make_image_scorer(metrics.mfgs)(stacker, [frames] * 2) == metrics.mfgs(image)
    own = metrics.make_image_scorer(np.nanpercentile, greater_is_better=False, q=90)
    assert own(stacker, frames) == -np.nanpercentile(image, 90)
    with pytest.raises(ValueError, match="needs a truth"):
        scorer(stacker, [frames])
    with pytest.raises(ValueError, match="one truth for each"):
        scorer(stacker, [frames] * 2, [sun])


def test_a_search_against_a_truth_finds_the_default_regularization(frames, sun):
    pipeline = make_pipeline(FrameSelector(keep=8), deconvolver(r0="25 cm"))
    grid = {"multiframeblinddeconvolver__regularization": [1e-3, 1, 1e3]}
    scorer = metrics.make_image_scorer(metrics.rmse)
    search = GridSearchCV(pipeline, grid, scoring=scorer, cv=NoSplit(), refit=False)
    assert search.set_params(error_score="raise").fit([frames], [sun]).best_index_ == 1
