import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import numpy as np
import pytest
from astropy.nddata import NDData, StdDevUncertainty
from numpy.testing import assert_array_equal
from scipy import ndimage
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from solarrestore import (
    CausalARRestorer,
    FrameSelector,
    LuckyStacker,
    SoftMorphFilter,
    metrics,
    simulate,
)
from solarrestore.exceptions import SolarRestoreWarning
from solarrestore.model_selection import NoSplit

from .helpers import OPTICS, SAMPLING, deconvolver, error, left_over, moved

SKY = simulate.coronagraph(256, random_state=0)


class Spy:
    """Returns a fixed result, and remembers what it was given."""

    def __init__(self, result):
        self.result, self.inputs = result, []

    def transform(self, X):
        self.inputs.append(X)
        return self.result


def held_out(image, frames):
    return metrics.get_scorer("held_out_frames", **OPTICS)(Spy(image), [frames])


def search(estimator, grid, X, **options):
    found = GridSearchCV(estimator, grid, cv=NoSplit(), refit=False, error_score="raise", **options)
    return found.fit(X)


def test_every_name_gives_a_scorer_that_pickles():
    names = metrics.get_scorer_names()
    assert len(names) == 10
    for scorer in map(metrics.get_scorer, names):
        assert pickle.loads(pickle.dumps(scorer)) == scorer


@pytest.mark.parametrize("name", ["rmse", "psnr", "ssim", "rms_contrast", "helmli_scherer"])
def test_greater_is_better(name, frames, sun):
    scorer = metrics.get_scorer(name)
    assert scorer(Spy([sun + 1e-3]), [frames], [sun]) > scorer(Spy([frames[0]]), [frames], [sun])


def test_haze_counts_against_an_image():
    clear = simulate.landscape(64, random_state=0)
    hazy = simulate.haze(clear, transmission=0.2)
    score = metrics.get_scorer("hdmha")(FunctionTransformer(), [clear, hazy])
    assert score == pytest.approx(-metrics.hdmha([clear, hazy]).mean())


def test_several_metrics_restore_once(frames, sun):
    spy = Spy([frames[0]])
    scorer = pickle.loads(pickle.dumps(metrics.get_scorer(["mfgs", "rmse"], operator="sobel")))
    assert scorer(spy, [frames], [sun]) == {
        "mfgs": metrics.mfgs(frames[0], operator="sobel"),
        "rmse": -metrics.rmse(sun, frames[0]),
    }
    assert len(spy.inputs) == 1
    scoring = metrics.get_scorer({"sharp": "mfgs", "top": metrics.make_image_scorer(np.nanmax)})
    results = search(LuckyStacker(), {"keep": [2, 3]}, [frames], scoring=scoring).cv_results_
    assert {"mean_test_sharp", "mean_test_top"} < set(results)


def test_a_users_own_metric(frames, sun):
    stacker = LuckyStacker()
    image = stacker.transform(frames)
    scorer = metrics.make_image_scorer(metrics.rmse)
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


@pytest.mark.parametrize(
    ("scoring", "options", "message"),
    [
        ("sharpness", {}, "one of 'gradient_sharpness'"),
        ([], {}, "must list names"),
        (metrics.mfgs, {}, "Pass its name"),
        ("rmse", {"operator": "sobel"}, "operator has no use"),
        ("held_out_frames", {"diameter": 1}, "diameter must be"),
    ],
)
def test_a_bad_name_or_option_is_explained(scoring, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        metrics.get_scorer(scoring, **options)


def test_held_out_frames_is_fooled_neither_by_blur_nor_by_noise(frames, sun):
    noisy = sun + np.random.default_rng(0).normal(0, 0.5 * sun.std(), sun.shape)
    holed = np.where(np.arange(144) < 72, sun, np.nan)
    bad = ndimage.gaussian_filter(sun, 2), noisy, 1.4 * sun - 0.4 * sun.mean(), holed
    best = held_out(sun, frames)
    assert all(held_out(image, frames) < 1.1 * best for image in bad)
    assert held_out(moved(sun, (2.4, -3.3)), frames) == pytest.approx(best, rel=0.05)
    assert held_out(1024 * sun, 1024 * frames) == pytest.approx(best, rel=1e-4)


def test_all_candidates_face_the_same_frames(frames, sun):
    spy = Spy(sun)
    pipeline = make_pipeline(FrameSelector(keep=2), FunctionTransformer(spy.transform))
    pipeline.fit(frames)
    scorer = metrics.get_scorer("held_out_frames", **OPTICS)
    assert scorer(pipeline, [frames]) == scorer(spy, frames) == held_out(sun, frames)
    assert_array_equal(spy.inputs[-1], np.delete(frames, [1, 5, 9], axis=0))


@pytest.mark.filterwarnings("ignore::solarrestore.exceptions.QualityWarning")  # the extremes
@pytest.mark.filterwarnings("ignore:.*the noise filter takes")
@pytest.mark.slow
def test_a_search_finds_the_regularization_without_a_truth(frames, sun, plain):
    grid = [1e-4, 1e-2, 1, 1e2, 1e4]
    best = search(deconvolver(r0="25 cm"), {"regularization": grid}, [frames]).best_index_
    errors = [error(plain.apply(frames, regularization=value), sun) for value in grid]
    assert errors[best] < 1.1 * min(errors) < min(errors[0], errors[-1]) / 1.5
    assert deconvolver().score(frames) > held_out(LuckyStacker().transform(frames), frames)


@pytest.mark.filterwarnings("ignore:.*the noise filter takes")  # of the search's extreme
@pytest.mark.slow
def test_a_score_blurs_the_image_by_the_stray_light_that_was_taken_out(sun):
    veiled = 0.7 * sun + 0.3 * ndimage.gaussian_filter(sun, 40 / 2.355)
    frames = simulate.burst(veiled, 8, d_over_r0=4, sampling=SAMPLING, random_state=3)
    restorer = deconvolver(stray_light=(0.3, 40))
    assert search(restorer, {"regularization": [1, 100]}, [frames]).best_index_ == 0
    told = metrics.get_scorer("held_out_frames", **OPTICS, stray_light=(0.3, 40))
    assert told(Spy(sun), frames) == pytest.approx(held_out(veiled, frames), rel=1e-3)
    assert told(Spy(veiled), frames) < 1.5 * told(Spy(sun), frames)


def test_the_held_out_psfs_are_solved_under_what_the_estimator_knows(frames, monkeypatch):
    solve = Mock(return_value=Mock(error=lambda _: 1))
    monkeypatch.setattr("solarrestore._base.scoring.HeldOutData", solve)
    monkeypatch.setattr("solarrestore._base.scoring._solved", {})
    spy, static = Spy(frames[0]), [0, 0, 0, 0.1]
    spy.get_params = lambda: (
        OPTICS | {"r0": "20 cm", "corrected_modes": 20, "static_zernikes": static}
    )
    metrics.get_scorer("held_out_frames")(spy, frames)
    settings = solve.call_args.args[2]
    assert (settings.stated.d_over_r0, settings.stated.corrected_modes) == (5, 20)
    assert settings.static == (*static,)
    stated = [NDData(frame, meta={"AO_NMODE": 35}) for frame in frames]
    metrics.get_scorer("held_out_frames", **OPTICS)(Spy(frames[0]), stated)
    assert solve.call_args.args[2].stated.corrected_modes == 35


def test_two_threads_solve_their_held_out_frames_at_once(frames, monkeypatch):
    both = threading.Barrier(2, timeout=30)

    def solve(*_):
        both.wait()
        return Mock(error=lambda _: 1)

    monkeypatch.setattr("solarrestore._base.scoring.HeldOutData", solve)
    monkeypatch.setattr("solarrestore._base.scoring._solved", {})
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(held_out, frames[:2], (frames[:5], frames[5:]))) == [-1, -1]


def test_held_out_frames_explains_what_it_needs(frames):
    for estimator, X in (LuckyStacker(), frames[:3]), (LuckyStacker(), frames[0]):
        with pytest.raises(ValueError, match="at least 4 usable frames"):
            estimator.score(X)
    with pytest.raises(ValueError, match="End the pipeline in a restorer"):
        metrics.get_scorer("held_out_frames")(SoftMorphFilter(), [frames])


@pytest.mark.filterwarnings("ignore::solarrestore.exceptions.QualityWarning")  # the extremes
@pytest.mark.parametrize("coverage", [0.01, 0.2])
@pytest.mark.slow
def test_a_search_finds_the_threshold_without_a_truth(coverage):
    snowy, grid = simulate.hits(SKY, coverage, random_state=0), [0.05, 0.2, 0.7, 3, 10]
    best = search(SoftMorphFilter(), {"threshold": grid}, [snowy]).best_index_
    errors = [left_over(SoftMorphFilter(threshold=t).transform(snowy), snowy, SKY) for t in grid]
    assert errors[best] < 1.1 * min(errors) < min(errors[0], errors[-1]) / 1.5


def test_injected_hits_counts_what_is_left_and_what_is_harmed():
    def score(function):
        return metrics.get_scorer("injected_hits")(FunctionTransformer(function), SKY)

    assert score(None) == pytest.approx(-1)
    assert score(lambda x: ndimage.median_filter(x, 3)) < 3 * SoftMorphFilter().score(SKY)
    assert score(lambda x: np.nan * x) < -1
    with pytest.raises(ValueError, match="one image back"):
        metrics.get_scorer("injected_hits")(LuckyStacker(), [[SKY] * 3])
    with pytest.raises(ValueError, match="constant or missing"):
        SoftMorphFilter().score(np.full((20, 20), np.nan))


def test_a_reference_keeps_its_meaning_among_the_frames_shown(frames):
    shown = np.delete(frames, [1, 5, 9], axis=0)
    expected = held_out(CausalARRestorer(6).transform(shown), frames)
    scorer = metrics.get_scorer("held_out_frames", **OPTICS)
    assert scorer(CausalARRestorer(8), frames) == expected
    with pytest.raises(ValueError, match="cannot judge reference=5"):
        scorer(CausalARRestorer(5), frames)


def test_a_score_does_not_warn_of_the_uncertainty_that_its_image_lost(frames, sun):
    part, truth = frames[:4, :48, :48], sun[:48, :48]
    burst = [NDData(frame, StdDevUncertainty(0.01 + 0 * frame)) for frame in part]
    restorer = CausalARRestorer()
    assert restorer.score(burst, truth) == restorer.score(part, truth)
    for scorer in metrics.get_scorer("held_out_frames", **OPTICS), metrics.get_scorer("mfgs"):
        assert scorer(restorer, [burst]) == scorer(restorer, [part])
    assert metrics.get_scorer(["mfgs"])(restorer, [burst])
    assert SoftMorphFilter(replace="all").score(burst[0]) < 0
    with pytest.warns(SolarRestoreWarning, match="dropped the uncertainty"):
        restorer.transform(burst)
