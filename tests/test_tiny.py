"""Every kernel on inputs so small that it can also run uncompiled, under NUMBA_DISABLE_JIT=1."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from solarrestore import (
    CausalARRestorer,
    LuckyStacker,
    SoftMorphFilter,
    io,
    metrics,
    morphology,
    simulate,
)
from solarrestore._despiking.masks import places

from .helpers import SAMPLING, deconvolver, left_over, source
from .test_haze import naive_stages
from .test_metrics import OPERATORS, naive_mfgs
from .videos import ser

pytestmark = [
    pytest.mark.filterwarnings("ignore::solarrestore.exceptions.SolarRestoreWarning"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),  # only uncompiled sums warn of wrapping
]
SUN = simulate.scene(32, granule_size=10, sunspot=False, random_state=0)
SKY = np.random.default_rng(0).normal(100, 3, (3, 40, 40)).astype("f4")


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_mfgs(operator, dtype):
    image = np.random.default_rng(0).integers(0, 60000, (9, 8)).astype(dtype)
    expected = naive_mfgs(image.astype(float), operator)
    assert metrics.mfgs(image, operator=operator) == pytest.approx(expected)


def test_the_haze_map():
    image = simulate.haze(simulate.landscape(16, random_state=0), transmission=0.2)
    assert_allclose(metrics.haze_map(image, radius=3), naive_stages(image, 3)["final"], atol=1e-4)


def test_a_mosaic(tmp_path):
    (tmp_path / "a.ser").write_bytes(ser(np.tile(np.array([[9, 5], [5, 1]], "u1"), (1, 2, 2)), 8))
    assert_allclose(io.read(tmp_path / "a.ser", channel="rgb").data[0, 1, 2], [9, 5, 1])


def test_drizzling_keeps_a_smooth_scene():
    frames = np.array(
        [ndimage.shift(SUN, (step, -step), mode="reflect") for step in (-0.3, 0, 0.3)]
    )
    image = LuckyStacker(keep=3, upsample=2).transform(frames)
    assert np.std(image.reshape(32, 2, 32, 2).mean(axis=(1, 3)) - SUN) < 0.2 * SUN.std()


def test_soft_morphology():
    eroded = morphology.soft_erosion(SUN, np.zeros((3, 3)), None, 1)
    assert_allclose(eroded, ndimage.grey_erosion(SUN, 3))


def test_more_places_are_found_than_a_byte_can_count():
    assert_allclose(places(SKY[0] > 100), np.flatnonzero(SKY[0] > 100))


@pytest.mark.parametrize("options", [{}, {"replace": "all"}, {"temporal": True}])
def test_the_despiker(options):
    clean = SKY + 300 * source((40, 40), (12, 25), 1.8) * bool(options.get("temporal"))
    snowy = simulate.hits(clean, 0.05, amplitude=500, n_blobs=1, saturation=5000, random_state=0)
    assert left_over(SoftMorphFilter(**options).transform(snowy), snowy, clean) < 0.245


@pytest.mark.parametrize("update_every", [1, 64])
def test_the_autoregression(update_every):
    frames = SUN + np.random.default_rng(0).normal(0, 0.1, (2, 32, 32))
    image = CausalARRestorer(
        0, neighborhood=2, update_every=update_every, n_directions=1
    ).transform(frames)
    assert metrics.rmse(SUN, image) < 0.68 * metrics.rmse(SUN, frames[0])


@pytest.mark.parametrize("options", [{"r0": "50 cm"}, {"psf_model": "free", "h": 0.5}])
def test_the_deconvolver(options):
    frames = simulate.burst(SUN, 3, d_over_r0=2, sampling=SAMPLING, noise=0.002, random_state=0)
    image = deconvolver(max_iter=1, **options).transform(frames)
    assert metrics.rmse(SUN, image) < 0.35 * metrics.rmse(SUN, frames).mean()
