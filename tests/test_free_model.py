"""The free-PSF model, and the choice between the models."""

import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft, ndimage, optimize

from solarrestore import MultiFrameBlindDeconvolver, simulate
from solarrestore._containers.optics import Optics
from solarrestore._mfbd.free import steps
from solarrestore._mfbd.free.steering import edge_preserved, steered
from solarrestore.exceptions import ConvergenceWarning, OpticsWarning

from . import satellite
from .blurs import blurred
from .helpers import SAMPLING, best_frame_error, deconvolver, error, run

WIDE = simulate.scene(208, sunspot=False, random_state=1)
TRUTH = WIDE[32:-32, 32:-32]


def free(**parameters):
    return deconvolver(psf_model="free", **parameters)


def test_the_papers_bandwidth():
    cutoff = Optics.from_parameters(**satellite.OPTICS).cutoff
    axes = steps.paper_bandwidth((240, 320), cutoff)
    assert_allclose(axes, [98.36, 131.15], atol=0.005)
    mask = steps.passband(fft.fftfreq(240), fft.fftfreq(320), (240, 320), axes)
    assert (mask[:, 0].sum(), mask[0].sum()) == (99, 131)
    assert mask.sum() == pytest.approx(np.pi / 4 * 98.36 * 131.15, rel=0.005)


def naive_steering(image, h, y, x):
    """The paper's formulas, with a singular value decomposition for each sample."""
    slopes, total, weights = np.array(np.gradient(image)), 0, 0
    for offset in np.ndindex(5, 5):
        step = np.array(offset) - 2
        row, column = y + step[0], x + step[1]
        window = slopes[:, row - 2 : row + 3, column - 2 : column + 3].reshape(2, -1).T
        _, (first, second), directions = np.linalg.svd(window)
        sigma, gamma = (first + 1) / (second + 1), np.sqrt((first * second + 0.01) / 25)
        matrix = gamma * directions.T @ np.diag([sigma, 1 / sigma]) @ directions
        weight = np.sqrt(np.linalg.det(matrix)) * np.exp(-step @ matrix @ step / (2 * h**2))
        total, weights = total + weight * image[row, column], weights + weight
    return total / weights


@pytest.mark.parametrize("h", [0.9, 3])
def test_the_steering_kernel_is_the_papers(h):
    image = 255 * TRUTH[:20, :20].astype(float) + np.random.default_rng(0).normal(0, 2, (20, 20))
    expected = [[naive_steering(image, h, y, x) for x in range(5, 15)] for y in range(5, 15)]
    assert_allclose(steered(image, h)[5:15, 5:15], expected, rtol=1e-9)


def test_the_edge_step_smooths_along_an_edge_and_sharpens():
    edge = 255.0 * (np.indices((40, 40))[1] >= 20)
    noisy = edge + np.random.default_rng(0).normal(0, 1, edge.shape)
    assert np.std(edge_preserved(noisy, 255, 2, 0) - edge) < 0.35
    point = np.pad([[1.0]], 2)
    assert_allclose(edge_preserved(point, 1, 0, 0.05)[2], [0, -0.05, 1.4, -0.05, 0], atol=1e-7)


def test_the_projection_is_the_nearest_psf():
    rough, support = (
        np.random.default_rng(0).normal(0.01, 0.05, (1, 9, 9)),
        steps.disc((9, 9), 7),
    )
    level = optimize.brentq(lambda t: np.maximum(rough[0] - t, 0)[support].sum() - 1, -1, 1)
    assert_allclose(
        steps.projected(rough, support), np.maximum(rough - level, 0) * support, atol=1e-9
    )


def test_it_restores_seeing_with_psfs_that_could_be_real(frames, sun):
    result = free().restore(frames)
    assert error(result.image, sun) < 0.6 * best_frame_error(frames, sun)
    assert (result.psf_model, result.r0, result.stop_reason.item()) == ("free", None, "noise")
    # They ring where their spectra end, at the highest frequency that shows the Sun.
    psfs = ndimage.gaussian_filter(result.psfs(), (0, 2, 2))
    assert (psfs.min(axis=(1, 2)) > -0.01 * psfs.max(axis=(1, 2))).all()
    # At the rim, the solver has settled the light from beyond the field for longer than apply.
    departure = np.abs(result.apply(frames) - result.image) / sun.std()
    assert departure[8:-8, 8:-8].max() < 0.02
    assert departure.max() < 0.1


def test_the_support_bounds_the_psfs(frames):
    radius = np.hypot(*(np.indices((41, 41)) - 20))
    narrow, wide = (
        free(support=s).restore(frames).psfs(size=41)[:, radius > 11].sum(axis=1).mean()
        for s in (15, 90)
    )
    assert abs(narrow) < 0.02 < wide


@pytest.mark.filterwarnings("ignore::solarrestore.exceptions.ConvergenceWarning")
def test_more_iterations_change_nothing(frames):
    assert_array_equal(free(max_iter=500, tol=0).transform(frames), free().transform(frames))


@pytest.mark.parametrize(("kind", "most"), [("streaks", 0.5), ("wandering", 0.32)])
def test_a_small_field_is_not_over_restored(kind, most):
    frames = blurred(WIDE, kind, 8, seed=1)
    image = free().transform(frames)
    assert error(image, TRUTH) < most * best_frame_error(frames, TRUTH)
    assert image.std() == pytest.approx(TRUTH.std(), rel=0.15)


@pytest.mark.filterwarnings("ignore::solarrestore.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("side", "most"), [(48, 0.7), (80, 0.4)])
def test_a_field_smaller_than_the_blurs_wings_is_restored(side, most):
    scene = simulate.scene(side, random_state=1)
    frames = simulate.burst(scene, 8, sampling=SAMPLING, random_state=1)
    assert error(free().transform(frames), scene, 4) < most * min(
        error(f, scene, 4) for f in frames
    )


def test_too_few_iterations_warn(frames):
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        assert free(max_iter=1).restore(frames).stop_reason.item() == "max_iter"


def test_a_solve_that_reaches_the_noise_reports_what_it_still_gained():
    result = free().restore(NDData(blurred(WIDE, "streaks", 8)))
    assert (result.stop_reason.item(), result.converged.item()) == ("noise", False)
    assert result.image.meta["SR_CONV"] == pytest.approx(result.convergence.item(), abs=1e-3)
    assert 0.3 < result.convergence.item() < 1
    assert (result.image.meta["SR_NCONV"], result.image.meta["SR_STOP"]) == (0, "noise")


def test_a_solve_that_begins_to_diverge_says_so(frames, monkeypatch):
    monkeypatch.setattr("solarrestore._mfbd.free.model._RUNAWAY", 1)  # any growth now counts
    monkeypatch.setattr("solarrestore._mfbd.free.model._SURE_GAIN", np.inf)
    with pytest.warns(ConvergenceWarning, match="began to diverge"):
        result = free().restore(frames)
    assert (result.stop_reason.item(), result.converged.item()) == ("diverging", False)
    assert result.convergence.item() > 0.3


@pytest.mark.filterwarnings("ignore::solarrestore.exceptions.QualityWarning")
def test_the_small_first_gains_under_strong_blur_are_no_convergence():
    frames = simulate.burst(TRUTH, 8, d_over_r0=12, sampling=SAMPLING, random_state=1)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        assert not free(max_iter=5).restore(frames).converged.item()


def test_a_solve_whose_gains_have_ended_has_converged(frames):
    result = free(tol=0.95).restore(frames)
    assert (result.stop_reason.item(), result.converged.item()) == ("converged", True)


def test_three_unregistered_frames():
    frames = simulate.burst(WIDE, 3, d_over_r0=4, sampling=SAMPLING, noise=0.005, random_state=0)
    moved = np.array([np.roll(f, s, (0, 1)) for f, s in zip(frames, satellite.SHIFTS, strict=True)])
    still, shifted = (
        error(free().transform(f[:, 32:-32, 32:-32]), TRUTH, 20) for f in (frames, moved)
    )
    assert shifted < 1.15 * still < best_frame_error(frames[:, 32:-32, 32:-32], TRUTH)


def test_a_satellite_on_a_dark_sky():
    frames = satellite.observed(13, 50, shifted=True)
    image = MultiFrameBlindDeconvolver(psf_model="free", **satellite.OPTICS).transform(frames)
    assert satellite.rmse(image) < 0.5 * min(map(satellite.rmse, frames))


@pytest.mark.filterwarnings("ignore::solarrestore.exceptions.SolarRestoreWarning")
def test_the_papers_settings_take_effect(frames):
    paper = {"alpha": 0.8, "beta": 0.6, "gamma1": 1e-2, "gamma2": 1e-4, "h": 1, "kappa": 0.05}
    paper |= {"support": 21, "bandwidth": "paper", "max_iter": 3}
    result = free(**paper).restore(frames[:3])
    assert result.n_iter.item() == 3
    transfer = np.abs(fft.fft2(result.psfs(size=96)))
    frequency = np.hypot(fft.fftfreq(96)[:, None], fft.fftfreq(96)) * SAMPLING
    assert (
        transfer[:, frequency > 0.55].max()
        < 0.02
        < transfer[:, (frequency > 0.3) & (frequency < 0.36)].max()
    )
    for name in "alpha", "beta", "gamma1", "h", "kappa", "support":
        other = free(**{**paper, name: paper[name] / 2}).transform(frames[:3])
        assert np.abs(other - result.image).max() > 1e-4, name


@pytest.mark.parametrize("kind", ["streaks", "discs"])
@pytest.mark.slow
def test_auto_takes_the_free_model_where_it_is_no_worse(kind):
    frames = blurred(WIDE, kind, 8)
    result = deconvolver().restore(frames)
    assert result.psf_model == "free"
    assert_array_equal(result.image, free().transform(frames))
    with warnings.catch_warnings(action="ignore"):  # it may take such blur for a mirror's
        wavefront = deconvolver(psf_model="wavefront", tol=9).transform(frames)
    assert error(result.image, TRUTH) < min(
        1.1 * error(wavefront, TRUTH), 0.7 * best_frame_error(frames, TRUTH)
    )


def test_gaussian_blurs_are_not_over_restored_without_the_optics():
    frames = blurred(WIDE, "Gaussians", 8)
    with pytest.warns(OpticsWarning):
        image = MultiFrameBlindDeconvolver().transform(frames)
    assert error(image, TRUTH) < best_frame_error(frames, TRUTH)


@pytest.mark.filterwarnings("ignore::solarrestore.exceptions.SolarRestoreWarning")
@pytest.mark.parametrize(
    ("d_over_r0", "count", "noise"), [(0.01, 6, 0.01), (2, 2, 0.01), (3, 6, 0.2), (9, 3, 0.002)]
)
def test_auto_takes_the_wavefront_model_for_seeing_or_when_in_doubt(d_over_r0, count, noise):
    frames = simulate.burst(
        TRUTH, count, d_over_r0=d_over_r0, sampling=SAMPLING, noise=noise, random_state=0
    )
    assert deconvolver(max_iter=1).restore(frames).psf_model == "wavefront"


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"support": 20}, "pass psf_model='free'"),
        ({"psf_model": "free", "r0": "10 cm"}, "pass psf_model='wavefront'"),
        ({"psf_model": "free", "alpha": 1.5}, "alpha must be"),
        ({"psf_model": "free", "gamma1": 0}, "gamma1 must be"),
        ({"psf_model": "free", "bandwidth": "paper", "diameter": None}, "needs the optics"),
    ],
)
def test_bad_settings_are_explained(frames, parameters, message):
    with pytest.raises(ValueError, match=message):
        deconvolver(**parameters).transform(frames)


def test_the_command_line_records_the_model(frames, tmp_path):
    fits.writeto(tmp_path / "cube.fits", frames)
    run(
        [
            "restore",
            str(tmp_path / "cube.fits"),
            "-o",
            str(tmp_path / "a.fits"),
            "--psf-model",
            "free",
        ]
    )
    header = fits.getheader(tmp_path / "a.fits")
    assert header["SR_MODEL"] == "free"
    assert "SR_DR0" not in header
