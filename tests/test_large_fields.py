"""The short cuts that only a large field takes, each against the plain way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft, ndimage

from solarrestore._kernels import strips
from solarrestore._kernels.frames import FrameView
from solarrestore._kernels.threads import Workers
from solarrestore._registration import aligned
from solarrestore._registration.defects import _spikes, _steps
from solarrestore._registration.motion import MotionMeter
from solarrestore._registration.resample import resample
from solarrestore._registration.survey import survey


def test_a_filter_in_strips_is_that_of_the_whole_field_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(strips, "_PIXELS", 1000)
    images = np.random.default_rng(0).normal(size=(2, 70, 45))
    frequency = np.hypot(np.arange(70)[:, None] / 140, np.arange(45) / 90)
    expected = [fft.idctn(fft.dctn(image) * np.exp(frequency)) for image in images]
    alone, shared = (strips.cosine_filtered(list(images), np.exp, Workers(n)) for n in (1, 3))
    assert_allclose(alone, expected, atol=1e-5)
    assert_array_equal(alone, shared)


@pytest.mark.parametrize("interpolate", [False, True])
@pytest.mark.parametrize(("top", "binning"), [(-3, 1), (0, 2), (3, 2)])
def test_a_frame_is_read_the_same_in_strips(monkeypatch, top, binning, interpolate):
    rng, one = np.random.default_rng(0), np.ones(1)
    image, flows = rng.normal(size=(70, 40)).astype("f4"), rng.normal(0, 0.5, (1, 2, 9, 5))
    image[31, 20] = np.nan
    registration = aligned.Registration(np.arange(1), np.array([[1.3, -2.6]]), one, one, one, flows)
    view = FrameView(image.shape, 1, lambda _, window: image[window].copy())
    frames = aligned.AlignedFrames(view, registration, interpolate)
    window = slice(top, 69), slice(0, 40)
    at_once = frames.read(0, window, binning)
    monkeypatch.setattr(strips, "_PIXELS", 1)
    monkeypatch.setattr(aligned, "_STRIP", 16)
    assert_allclose(frames.read(0, window, binning), at_once, atol=1e-6)


def test_a_survey_is_the_same_in_strips(monkeypatch):
    scene = 9 + ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(70, 64)), 1)
    images = [np.minimum(np.roll(scene, by, 0), 9.4) for by in range(4)]
    frames = FrameView(scene.shape, 4, lambda index, window: images[index][window].copy())
    at_once = survey(frames, Workers(1))
    monkeypatch.setattr(strips, "_PIXELS", 500)
    in_strips = survey(frames, Workers(1))
    assert_allclose(in_strips.contrasts, images[0].std())
    assert_array_equal(in_strips.ceilings, 9.4)
    assert_allclose(in_strips.thumbnail(3), at_once.thumbnail(3))


def test_every_gap_is_marked_though_most_tiles_are_passed_over():
    rng = np.random.default_rng(0)
    image, moves = np.ones((150, 150)), rng.integers(-3, 4, (2, 134, 134))
    image[[69, 74], [74, 69]] = np.nan
    expected = np.isnan(image)[*(8 + np.indices((134, 134)) + moves)]
    assert_array_equal(np.isnan(resample(image, (8, 8), moves)), expected)


def test_no_spike_is_lost_by_taking_medians_only_near_suspects(monkeypatch):
    monkeypatch.setattr(strips, "_PIXELS", 4000)
    rng = np.random.default_rng(0)
    image = rng.normal(size=(160, 240)) * np.geomspace(0.1, 3, 240)
    image.flat[rng.choice(image.size, 100)] += rng.uniform(0, 20, 100)
    steps, excess = _steps(np.pad(image, 2, "reflect"))
    medians = ndimage.median_filter(steps.reshape(20, 8, 30, 8).mean(axis=(1, 3)), 5, mode="mirror")
    expected = excess > 4 * np.kron(ndimage.maximum_filter(medians, 3), np.ones((8, 8))) + 1e-3
    assert 30 < expected.sum() < 90
    assert_array_equal(_spikes(image), expected)


@pytest.mark.parametrize("shape", [(700, 900), (434, 1030)])
def test_a_large_frame_gives_its_shift_and_a_local_displacement(shape):
    rng, shift = np.random.default_rng(0), np.array([0.4, -0.3])
    scene = ndimage.gaussian_filter(rng.normal(size=shape), 3)
    scene /= scene.std()
    places = np.indices(shape) - shift[:, None, None]
    places[1, 96:192, 96:192] -= 0.5
    frame = ndimage.map_coordinates(scene, places, mode="mirror") + rng.normal(0, 0.05, shape)
    motion = MotionMeter(shape).measure(frame.astype("f4"), scene.astype("f4"), local=True)
    assert_allclose(motion.shift, shift, atol=0.03)
    score, information = (
        x[..., 14:22, 14:22].sum((-2, -1)) for x in (motion.score, motion.information)
    )
    assert_allclose(np.linalg.solve(information, score), [0, 0.5], atol=0.05)
