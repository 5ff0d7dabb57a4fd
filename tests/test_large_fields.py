"""The short cuts that only a large field takes, each against the plain way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft, ndimage

from solarrestore._kernels import strips
from solarrestore._kernels.threads import Workers
from solarrestore._registration.defects import _spikes, _steps
from solarrestore._registration.motion import MotionMeter


def test_a_filter_in_strips_is_that_of_the_whole_field_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(strips, "_PIXELS", 1000)
    images = np.random.default_rng(0).normal(size=(2, 70, 45))
    frequency = np.hypot(np.arange(70)[:, None] / 140, np.arange(45) / 90)
    expected = [fft.idctn(fft.dctn(image) * np.exp(frequency)) for image in images]
    alone, shared = (strips.cosine_filtered(list(images), np.exp, Workers(n)) for n in (1, 3))
    assert_allclose(alone, expected, atol=1e-5)
    assert_array_equal(alone, shared)


def test_no_spike_is_lost_by_taking_medians_only_near_suspects():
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
