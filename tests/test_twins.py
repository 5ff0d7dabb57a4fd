"""The functions for vector registers, each against the plain twin that states its mathematics."""

import os
import subprocess
import sys
import threading
from importlib import import_module

import array_api_strict
import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from solarrestore._imaging.grid import Band, band_images, band_spectra
from solarrestore._imaging.operator import matched_sum, total_power
from solarrestore._mfbd.wavefront.beams import BeamPhases
from solarrestore._mfbd.wavefront.dynamics import Posterior, leapfrog
from solarrestore._mfbd.wavefront.likelihood import Likelihood, Measurement
from solarrestore._mfbd.wavefront.prior import ModePrior
from solarrestore._optics.otfs import Nodes
from solarrestore._optics.propagation import phase_gradient, transfer_functions
from solarrestore._optics.pupil import make_pupil
from solarrestore._registration.resample import interpolate, taps
from solarrestore._simd import dispatch
from solarrestore._simd.lanes import LANES
from solarrestore._simd.products import _product
from solarrestore._speckle.phases import linked_phasors
from solarrestore._speckle.spectrum import strip_spectra
from solarrestore._speckle.sums import triple_sums
from solarrestore.exceptions import SolarRestoreWarning

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="there is nothing to compare")
PUPIL = make_pupil(16, 0.2)


def real(rng, *shape):
    return rng.standard_normal(shape, np.float32)


def complex_(rng, *shape):
    return real(rng, *shape, 2).view(np.complex64)[..., 0]


def patch(rng):
    """Odd and even sides, rows shorter than a vector, and bands up to the corners."""
    shape = tuple(rng.integers(6, 50, 2).tolist())
    starts = [int(rng.integers(0, n // 2)) * rng.integers(2) for n in shape]
    stops = [n - int(rng.integers(0, n // 2)) * rng.integers(2) for n in shape]
    band = Band(shape, rng.choice([0.15, 0.3, 0.8]))
    return int(rng.integers(1, 20)), band, tuple(map(slice, starts, stops))


def for_band_spectra(rng):
    count, band, window = patch(rng)
    return real(rng, count, *band.shape)[:, *window], band, window


def for_band_images(rng):
    count, band, window = patch(rng)
    return band.spectrum(real(rng, count, *band.shape)), band, window


def for_matched_sum(rng):
    return *complex_(rng, 2, 5, 7, 9), rng.random(5, np.float32)


def for_total_power(rng):
    return for_matched_sum(rng)[1:]


def wavefronts(rng, count, n_modes=20):
    return real(rng, 4, n_modes, count) * np.sqrt(
        10 * PUPIL.variances[:, :n_modes, None], dtype="f4"
    )


def for_transfer_functions(rng):
    return PUPIL, wavefronts(rng, rng.integers(1, 80)), int(rng.integers(3, 17))


def for_phase_gradient(rng):
    count, side = rng.integers(1, 20), 2 * rng.integers(3, 17) - 1
    return PUPIL, wavefronts(rng, count), complex_(rng, count, side, side)


def for_leapfrog(rng):
    """Two objects, the second on some exposures at another wavelength, and a static aberration."""
    count, nodes = int(rng.integers(3, 12)), Nodes(1, 9)
    exposures, position = np.r_[0:count, 1:count:2], wavefronts(rng, count)
    scales = np.where(np.arange(len(exposures)) < count, 1, 0.8).astype(np.float32)
    beams = BeamPhases(exposures, scales, wavefronts(rng, len(exposures)) / 3)
    seen = transfer_functions(PUPIL, beams.modes(wavefronts(rng, count)), nodes.count)
    measurements = tuple(
        Measurement(own, 30 * seen[own], rng.random(len(own), np.float32) + 0.5)
        for own in (rng.permutation(count), np.arange(count, len(exposures)))
    )
    used = ((nodes.radius > 0) & (nodes.radius <= nodes.reach)).astype(np.float32)
    precision = np.broadcast_to(0.1 / PUPIL.variances[:, :20, None], position.shape).astype("f4")
    prior = ModePrior(precision, rng.random(position.shape, np.float32) / count, None)
    posterior = Posterior(PUPIL, beams, Likelihood(measurements, used), prior)
    # Some exposures' steps are so long that their kicks are cut back.
    step = np.float32(np.where(np.arange(count) % 2, 0.1, 0.005)) / np.sqrt(precision)
    return posterior, step, position, real(rng, *position.shape), 3


def for_interpolate(rng):
    binning, image = int(rng.integers(1, 3)), real(rng, 40, 45).astype(rng.choice(["f4", "f8"]))
    moves = rng.uniform(-3, 3, (2, 9, 11)).astype(np.float32)
    return image, (8, 9, binning), moves, taps(image.dtype, binning)


def for_strip_spectra(rng):
    frames, size, cycles = rng.integers(1, 20), rng.integers(3, 20), rng.integers(2, 9)
    waves = complex_(rng, size, cycles)
    images, lefts = real(rng, frames, size + 3, size + 11), rng.integers(0, 12, 3)
    return images, 2, lefts, waves + waves[::-1].conj(), int(rng.integers(cycles))


def for_linked_phasors(rng):
    patches, count = rng.integers(1, 12), rng.integers(4, 20)
    links, anchors = real(rng, patches, 3, 2, count) / 9, 3 + complex_(rng, patches, count)
    order, mirrors = rng.permutation(count)[:-1], rng.integers(-1, 3, count)
    return links, anchors, rng.integers(1, count, 3), order, mirrors, int(rng.integers(3))


def for_triple_sums(rng):
    frames, count = rng.integers(1, 20), rng.integers(1, 70)
    return complex_(rng, 2, frames, count), complex_(rng, 2, 5, frames), rng.integers(0, count, 5)


TWINS = {
    band_spectra: ("fourier", for_band_spectra),
    band_images: ("fourier", for_band_images),
    matched_sum: ("sums", for_matched_sum),
    total_power: ("sums", for_total_power),
    transfer_functions: ("propagation", for_transfer_functions),
    phase_gradient: ("propagation", for_phase_gradient),
    leapfrog: ("dynamics", for_leapfrog),
    interpolate: ("resample", for_interpolate),
    strip_spectra: ("patch_spectra", for_strip_spectra),
    linked_phasors: ("phases", for_linked_phasors),
    triple_sums: ("bispectrum", for_triple_sums),
}
each_twin = pytest.mark.parametrize("function", TWINS, ids=lambda function: function.__name__)


def assert_same(outcome, expected):
    pairs = (
        zip(outcome, expected, strict=True)
        if isinstance(expected, tuple)
        else [(outcome, expected)]
    )
    for values, wanted in pairs:
        values = np.from_dlpack(values)
        assert (values.shape, values.dtype) == (wanted.shape, wanted.dtype)
        assert_allclose(values, wanted, atol=1e-4 * np.abs(wanted).max())


@each_twin
def test_a_compiled_function_equals_its_twin_and_changes_no_argument(function):
    module, draw = TWINS[function]
    compiled = getattr(import_module(f"solarrestore._simd.{module}"), function.__name__)
    for seed in range(25):
        arguments, copies = (draw(np.random.default_rng(seed)) for _ in range(2))
        assert_same(compiled(*arguments), function.__wrapped__(*arguments))
        for argument, copy in zip(arguments, copies, strict=True):
            if isinstance(argument, np.ndarray):
                assert_array_equal(argument, copy)


@each_twin
def test_a_twin_runs_on_any_library_of_the_array_api(function):
    arguments = TWINS[function][1](np.random.default_rng(0))
    foreign = [array_api_strict.asarray(a) if isinstance(a, np.ndarray) else a for a in arguments]
    assert_same(function(*foreign), function(*arguments))


def test_a_product_is_right_for_every_shape_of_tile_and_writes_nothing_beyond():
    rng = np.random.default_rng(0)
    for width, count in np.ndindex(26, 9):
        matrix, source = real(rng, 5, width + 1), real(rng, 5, count + 1, LANES)
        expected = np.einsum("km,knl->nml", matrix, source).ravel()
        out = np.full(expected.size + 99, 7, np.float32)
        _product(matrix, source.ravel(), out, count + 1)
        assert_allclose(out, np.r_[expected, 99 * [7]], atol=1e-5)


def test_a_kernel_that_does_not_compile_is_replaced_with_one_warning(monkeypatch):
    monkeypatch.setattr(dispatch, "_has_failed", threading.Event())
    arguments = for_total_power(np.random.default_rng(0))
    expected = total_power(*arguments)
    with pytest.raises(ValueError, match="broadcast"):  # a caller's fault switches nothing off
        total_power(arguments[0], np.ones(3))
    monkeypatch.setattr("solarrestore._simd.sums._total_power", numba.njit(lambda a, _: a.nothing))
    with pytest.warns(SolarRestoreWarning, match="could not be built.*TypingError"):
        assert_same(total_power(*arguments), expected)
    assert_same(total_power(*arguments), expected)


@pytest.mark.slow
def test_the_deconvolver_works_if_numbas_internals_have_changed():
    script = """if True:
        import sys
        from solarrestore import MultiFrameBlindDeconvolver, metrics, simulate
        sys.modules["solarrestore._simd.lanes"] = None  # importing it now fails
        sun = simulate.scene(48, granule_size=10, sunspot=False, random_state=0)
        frames = simulate.burst(sun, 4, d_over_r0=2, sampling=3, noise=0.002, random_state=0)
        optics = {"diameter": "1 m", "wavelength": "858 nm", "pixel_scale": "0.059 arcsec"}
        image = MultiFrameBlindDeconvolver(**optics, r0="50 cm", max_iter=1).transform(frames)
        print(metrics.rmse(sun, image) / metrics.rmse(sun, frames).mean())
    """
    environment = os.environ | {"PYTHONWARNINGS": "always"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert done.stderr.count(b"The fast kernels could not be built") == 1
    assert float(done.stdout) < 0.35
