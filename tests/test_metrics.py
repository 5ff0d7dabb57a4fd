import tracemalloc
from functools import partial

import astropy.units as u
import dask
import dask.array as da
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from scipy import ndimage, stats
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from sklearn.pipeline import make_pipeline

from solarrestore import FrameSelector, LuckyStacker, SoftMorphFilter, metrics, simulate
from solarrestore._image_metrics import sharpness

from .containers import CONTAINERS, WITH_HEADER, items, pixels, sky
from .helpers import error

NO_REFERENCE = [
    metrics.mfgs,
    metrics.rms_contrast,
    metrics.gradient_sharpness,
    metrics.helmli_scherer,
]


SOBEL, PREWITT = (np.outer([1, middle, 1], [-1, 0, 1]) for middle in (2, 1))
OPERATORS = {
    "difference": ([[-1, 1]], [[-1], [1]]),
    "roberts": ([[0, 1], [-1, 0]], [[-1, 0], [0, 1]]),
    "prewitt": (PREWITT, PREWITT.T),
    "sobel": (SOBEL, SOBEL.T),
}


def naive_mfgs(image, operator):
    median = np.median(sliding_window_view(np.pad(image, 1, "edge"), (3, 3)), axis=(2, 3))
    raw = filtered = 0
    for weights in map(np.array, OPERATORS[operator]):
        ours, theirs = (
            np.abs(sliding_window_view(x, weights.shape)[..., weights != 0] @ weights[weights != 0])
            for x in (image, median)
        )
        filtered += np.nansum(theirs)
        raw += ours[~np.isnan(theirs)].sum()
    return 2 * raw * filtered / (raw**2 + filtered**2)


# Each pair is compiled anew, so every type is tried with one operator, and every operator with two.
TYPED = {(operator, dtype) for operator in OPERATORS for dtype in ("u2", "f4")}
TYPED |= {("difference", dtype) for dtype in ("u1", "i2", ">u2", "i4", "f8")}


@pytest.mark.parametrize(("operator", "dtype"), sorted(TYPED))
@pytest.mark.parametrize("shape", [(7, 9), (128, 6), (129, 70), (259, 33)])
def test_mfgs_equals_the_definition(operator, dtype, shape, monkeypatch):
    monkeypatch.setattr(sharpness, "_STRIP", 1000)
    rng = np.random.default_rng(shape)
    image = rng.integers(-32768, 32767, shape).astype(dtype)
    expected = pytest.approx(naive_mfgs(image.astype(float), operator), rel=1e-5)
    assert metrics.mfgs(image, operator=operator) == expected
    assert metrics.mfgs(image.T[::-1], operator=operator) == expected
    holed = np.where(rng.random(shape) < 3 / image.size, np.nan, image)
    expected = pytest.approx(naive_mfgs(holed.astype(float), operator), rel=1e-5)
    assert metrics.mfgs(holed, operator=operator) == expected
    assert metrics.mfgs(np.nan_to_num(holed, nan=np.inf), operator=operator) == expected


@pytest.mark.parametrize("dtype", ["f4", "u2", ">f4"])
def test_mfgs_makes_no_copy_of_the_frame(dtype):
    frame = np.random.default_rng(0).integers(0, 4096, (2160, 2560)).astype(dtype)
    metrics.mfgs(frame)
    tracemalloc.start()
    metrics.mfgs(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < frame.nbytes / 6


def test_mfgs_falls_with_the_seeing_and_follows_the_contrast(sun):
    bursts = [simulate.burst(sun, 8, d_over_r0=d, random_state=0) for d in (2, 5, 10)]
    scores, contrasts = metrics.mfgs(bursts), metrics.rms_contrast(bursts)
    assert (np.diff(np.mean(scores, axis=1)) < 0).all()
    assert stats.pearsonr(np.ravel(scores), np.ravel(contrasts)).statistic > 0.985


def test_mfgs_ranks_frames_as_their_true_error_does(sun):
    frames = simulate.burst(sun, 20, d_over_r0=3, noise=0.02, random_state=0)
    errors = [error(frame, sun) for frame in frames]
    assert stats.spearmanr(metrics.mfgs(frames), errors).statistic < -0.98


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
    assert metric(np.zeros((5, 5))) == metric(np.ones((5, 5))) == (metric is metrics.helmli_scherer)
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


def test_psnr_and_ssim_equal_scikit_images(frames, sun):
    span = float(np.ptp(sun))
    for ours, theirs in (
        (metrics.psnr, peak_signal_noise_ratio),
        (metrics.ssim, structural_similarity),
    ):
        expected = theirs(sun.astype(float), frames[0].astype(float), data_range=span)
        assert ours(sun, frames)[0] == pytest.approx(expected)
        assert ours(1e-12 * sun, 1e-12 * frames[0]) == pytest.approx(expected, rel=1e-4)
        half = np.where(np.arange(144) < 80, frames[0], np.nan)
        assert ours(sun, half, data_range=2) == pytest.approx(
            ours(sun[:, :80], half[:, :80], data_range=2)
        )
        with pytest.raises(ValueError, match="Pass data_range"):
            ours(np.ones((9, 9)), np.zeros((9, 9)))
    clear = simulate.landscape(32, random_state=0)
    expected = structural_similarity(clear, clear // 2, channel_axis=-1)
    assert metrics.ssim(clear, clear // 2, channel_axis=-1) == pytest.approx(expected)
    assert metrics.psnr(sun, sun) == np.inf


def test_helmli_scherer_equals_the_definition():
    image = np.random.default_rng(0).uniform(1, 2, (12, 17))
    image[3, 4] = np.nan
    mean = ndimage.generic_filter(image, np.nanmean, 5, mode="constant", cval=np.nan)
    expected = np.nanmean(np.where(mean >= image, mean / image, image / mean))
    assert metrics.helmli_scherer(image, size=5) == pytest.approx(expected)


@pytest.mark.parametrize("metric", NO_REFERENCE)
def test_a_local_map_is_the_metric_of_its_window(metric, frames):
    found = metrics.quality_map(frames[0], metric.__name__, size=61)
    # The window's border differs: the map sees beyond it.
    assert found[50, 80] == pytest.approx(metric(frames[0, 20:81, 50:111]), rel=0.01)
    everything = metrics.quality_map(frames[0], metric.__name__, size=301)
    assert_allclose(everything, metric(frames[0]), rtol=1e-5)


@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_local_map_keeps_the_coordinates_and_the_gaps(frames, kind):
    mask = np.zeros(frames[:2].shape, bool)
    mask[..., 100:] = True
    burst = CONTAINERS[kind](frames[:2], mask)
    found = metrics.quality_map(burst)
    assert_allclose(pixels(found), metrics.quality_map(np.where(mask, np.nan, frames[:2])))
    assert (np.isnan(pixels(found)) == mask).all()
    assert getattr(items(found)[0], "unit", None) in (None, u.one)
    if kind in WITH_HEADER:
        assert_allclose(sky(items(found)[0], 3, 5), sky(items(burst)[0], 3, 5), atol=1e-6)
        steps = metrics.quality_map(burst, "gradient_sharpness")
        assert items(steps)[0].unit == items(burst)[0].unit


def test_colour_is_scored_by_its_luminance():
    image = simulate.landscape(32, random_state=0)
    for metric in NO_REFERENCE:
        expected = metric(image @ [0.299, 0.587, 0.114])
        assert metric(image, channel_axis=-1) == pytest.approx(expected, rel=1e-5)


def test_the_selector_takes_a_threshold(frames):
    scores = metrics.mfgs(frames)
    limit = np.sort(scores)[2]
    assert_allclose(FrameSelector(threshold=limit).transform(frames), frames[scores >= limit])
    assert len(FrameSelector(threshold=limit, keep=3).transform(frames)) == 3
    assert len(FrameSelector().transform(frames)) == 5


@pytest.mark.parametrize("chunks", [-1, (3, 50, 70)])
@pytest.mark.slow
def test_dask_arrays_give_lazy_and_equal_scores(frames, sun, chunks):
    hazy = np.array([simulate.haze(simulate.landscape(32, random_state=0), transmission=0.2)] * 3)
    frames, sun = frames[:4, :60, :72], sun[:60, :72]
    cases = [(metric, frames) for metric in (*NO_REFERENCE, metrics.quality_map)]
    cases += [
        (partial(metric, sun), frames) for metric in (metrics.rmse, metrics.psnr, metrics.ssim)
    ]
    cases += [(metric, hazy) for metric in (metrics.hdmha, metrics.haze_map, metrics.range_channel)]
    for metric, data in cases:
        lazy, expected = da.from_array(data, chunks if data is frames else 2), metric(data)
        with dask.config.set(scheduler=pytest.fail):
            results = metric(lazy), metric(lazy[1]), da.stack(metric(list(lazy))), metric([lazy])[0]
        for result, value in zip(results, (expected, expected[1], expected, expected), strict=True):
            assert (result.shape, result.dtype) == (value.shape, value.dtype)
            assert_allclose(result.compute(), value, rtol=1e-12)
    lazy = da.from_array(frames, chunks)
    assert_allclose(metrics.rmse(lazy[::-1], lazy), metrics.rmse(frames[::-1], frames))


def test_a_lazy_selection_goes_on_through_a_pipeline(frames):
    pipeline = make_pipeline(SoftMorphFilter(), FrameSelector(keep=5), LuckyStacker())
    with dask.config.set(scheduler=pytest.fail):
        lazy = pipeline.fit_transform(da.from_array(frames, 50))
    assert_allclose(lazy.compute(), pipeline.fit_transform(frames), rtol=0)


def test_a_gap_beside_a_strip_is_seen(monkeypatch):
    monkeypatch.setattr(sharpness, "_STRIP", 1)
    for row in range(12, 21):
        image = np.random.default_rng(row).random((33, 9))
        image[row, 4] = np.nan
        assert metrics.mfgs(image) == pytest.approx(naive_mfgs(image, "difference"))


def test_the_largest_steps_do_not_overflow():
    image = np.random.default_rng(0).choice([0, 65535], (700, 40)).astype("u2")
    image[:400] = 65535 * (np.indices((400, 40)).sum(axis=0) % 2)
    assert metrics.mfgs(image) == pytest.approx(
        naive_mfgs(image.astype(float), "difference"), 1e-12
    )
