"""The wavefront model's optics and sampler, against FFTs, theory and finite differences."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from solarrestore._mfbd.settings import Settings
from solarrestore._mfbd.wavefront.beams import Beams
from solarrestore._mfbd.wavefront.likelihood import Likelihood, Measurement
from solarrestore._mfbd.wavefront.prior import Prior
from solarrestore._mfbd.wavefront.sampler import Chain
from solarrestore._optics.otfs import from_hartley, to_hartley
from solarrestore._optics.propagation import phase_gradient, transfer_functions
from solarrestore._optics.pupil import diffraction_mtf, make_pupil
from solarrestore._optics.seeing import Seeing
from solarrestore._optics.zernike import as_modes, from_modes, zernikes

PUPIL = make_pupil(20, 0.2)


def draw(count, d_over_r0=4, seed=0):
    normal = np.random.default_rng(seed).normal(size=(4, count, PUPIL.variances.shape[1]))
    return (normal * np.sqrt(PUPIL.variances * d_over_r0 ** (5 / 3))[:, None]).astype(np.float32)


def mirrored(quadrant, parity):
    half = np.concatenate([quadrant[..., ::-1, :] * (-1) ** (parity >> 1), quadrant], axis=-2)
    return np.concatenate([half[..., ::-1] * (-1) ** (parity & 1), half], axis=-1)


def phases(coefficients):
    quadrants = (coefficients.astype(float) @ PUPIL.modes).reshape(4, -1, 10, 10)
    return sum(mirrored(quadrant, parity) for parity, quadrant in enumerate(quadrants))


def naive_otfs(coefficients):
    amplitude = mirrored(PUPIL.amplitude.reshape(10, 10), 0)
    psfs = np.abs(np.fft.fft2(amplitude * np.exp(1j * phases(coefficients)), (40, 40))) ** 2
    otfs = np.fft.fftshift(np.fft.fft2(psfs), axes=(1, 2))[:, 7:34, 7:34] / 40**2 / amplitude.sum()
    otfs[:, 13, 13] = 1
    return otfs


def test_transfer_functions_equal_those_by_fft():
    otfs = transfer_functions(PUPIL, draw(11).swapaxes(1, 2), 14)
    assert_allclose(otfs, naive_otfs(draw(11)), atol=2e-5)
    assert_allclose(from_hartley(to_hartley(otfs)), otfs, atol=5e-4)


def test_a_flat_wavefront_gives_the_annular_mtf():
    otf = transfer_functions(PUPIL, 0 * draw(1).swapaxes(1, 2), 14)[0, 13, 13:]
    assert_allclose(otf, diffraction_mtf(np.arange(14) / 20, 0.2), atol=0.012)


def test_the_modes_have_kolmogorov_statistics():
    clear = make_pupil(40, 0.0)
    # Noll's residual after tilt is 0.134 (D/r0)^(5/3), and 0.0648 after the second order.
    higher = np.sort(clear.variances.ravel())[-3::-1]
    assert higher.sum() == pytest.approx(0.134, rel=0.08)
    assert higher[3:].sum() == pytest.approx(0.0648, rel=0.08)


def test_the_gradient_equals_finite_differences():
    rng = np.random.default_rng(1)
    data = naive_otfs(draw(3, seed=7)) * rng.normal(size=(27, 27, 2)).view(complex)[..., 0]
    data = (data + data[:, ::-1, ::-1].conj()).astype(np.complex64)
    weights, used = np.float32([1, 0.25, 0.64]), np.ones((27, 27), np.float32)
    used[13, 13] = 0

    def misfit(coefficients):
        model, weight = naive_otfs(coefficients), weights[:, None, None]
        power = np.sum(weight * np.abs(model) ** 2, axis=0) + 1e-6
        explained = np.abs(np.sum(weight * model.conj() * data, axis=0)) ** 2 / power
        return np.sum(used * (np.sum(weight * np.abs(data) ** 2, axis=0) - explained)) / 2

    # The frames have only some of the beams.
    beams, every = np.array([9, 2, 5]), draw(10, seed=4)
    every[:, beams] = draw(3, 2)
    modes, likelihood = every.swapaxes(1, 2), Likelihood((Measurement(beams, data, weights),), used)
    slopes = likelihood.slopes(transfer_functions(PUPIL, modes, 14))
    gradient = phase_gradient(PUPIL, modes, slopes).swapaxes(1, 2)
    assert not np.delete(gradient, beams, axis=1).any()
    gradient = gradient[:, beams]
    for seed in 2, 3:
        step = 1e-4 * draw(3, seed=seed).astype(float)
        expected = (misfit(draw(3, 2) + step) - misfit(draw(3, 2) - step)) / 2
        assert np.vdot(gradient, step) == pytest.approx(expected, rel=5e-3)


def test_without_data_the_chain_draws_from_the_prior():
    prior = Prior(Seeing.open(1 / 3, 0.2, 4), Settings(), np.arange(8))
    camera = SimpleNamespace(
        exposures=range(8), diversity=[0] * 8, wavelength=1.0, informs_wavefronts=True
    )
    chain = Chain(prior, Beams([camera], prior.seeing, Settings()), 14, np.random.default_rng(0))
    variances, blank = prior.variances[:, 0], np.zeros((8, 27, 27), np.complex64)
    nothing = Likelihood((Measurement(np.arange(8), blank, np.ones(8, "f4")),), 1 + blank[0].real)
    assert np.mean(chain.advance(nothing, 100).squares / variances) == pytest.approx(1, abs=0.04)
    # That mean is by the virial theorem. Long steps must not bias the draws themselves either.
    squares = []
    for _ in range(20):
        chain.advance(nothing, 2, keep_steps=True)
        squares.append(chain.position[:, 1:] ** 2 / variances[:, 1:, None])
    assert np.mean(squares) == pytest.approx(1, abs=0.04)


def test_frames_can_show_a_static_aberration_but_cannot_rule_one_out():
    prior = Prior(Seeing.open(1 / 3, 0.2, 4), Settings(), np.arange(8))
    shape = prior.static_variances / prior.static_variances.sum()
    for shown, learnt in (0.5, 0.5), (0, 0.05):  # in rad**2
        for _ in range(10):
            prior.learn(np.ones_like(shape), shown * shape)
        assert prior.static_variances.sum() == pytest.approx(learnt)


def test_zernike_modes_follow_noll_and_give_the_psf_of_the_documented_formula():
    y, x = np.indices((20, 20)) / 10 - 0.95
    r2 = x**2 + y**2
    by_hand = {
        4: 3**0.5 * (2 * r2 - 1),
        5: 6**0.5 * 2 * x * y,
        6: 6**0.5 * (x**2 - y**2),
        7: 8**0.5 * (3 * r2 - 2) * y,
        8: 8**0.5 * (3 * r2 - 2) * x,
        11: 5**0.5 * (6 * r2**2 - 6 * r2 + 1),
    }
    inside = mirrored(PUPIL.amplitude.reshape(10, 10), 0) > 0
    for index, expected in by_hand.items():
        assert_allclose(zernikes(11, y, x)[index - 1], expected, atol=1e-12)
        modes = as_modes(PUPIL, 11)[index - 1]
        assert np.std((phases(modes[:, None])[0] / (2 * np.pi) - expected)[inside]) < 0.01
        assert_allclose(from_modes(PUPIL, modes, 11), np.eye(11)[index - 1], atol=1e-6)
