"""Deconvolution with a known PSF, against scenes that SciPy has blurred."""

from functools import cache

import astropy.units as u
import dask.array as da
import numpy as np
import pytest
import sunpy.map
from astropy.convolution import Gaussian2DKernel
from astropy.io import fits
from astropy.nddata import CCDData, NDData, StdDevUncertainty
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal, special
from skimage.restoration import richardson_lucy
from sklearn.model_selection import GridSearchCV

from solarrestore import KnownPSFDeconvolver, LuckyStacker, io, metrics, simulate
from solarrestore._cli import main
from solarrestore._known_psf.equations import Equations
from solarrestore.exceptions import ConvergenceWarning, OpticsWarning, QualityWarning
from solarrestore.model_selection import NoSplit

HALF = 12
INSIDE = np.s_[HALF:-HALF, HALF:-HALF]
SUN = 5000 * simulate.scene((104, 112), granule_size=12, random_state=1).astype(float)
RADIUS = np.hypot(*(np.indices(SUN.shape) - 52.0))


def bell(sigma, half=HALF, shift=0.0):
    y, x = np.indices((2 * half + 1,) * 2) - half
    psf = np.exp(-(y**2 + (x - shift) ** 2) / (2 * sigma**2))
    return psf / psf.sum()


PSF = 0.8 * bell(1.3) + 0.1 * bell(4) + 0.1 * bell(2, shift=5)  # lopsided, so that a flip shows


def observe(scene, psf=PSF):
    return np.random.default_rng(0).poisson(signal.fftconvolve(scene, psf, "valid")).astype(float)


IMAGE, TRUTH = observe(SUN), SUN[INSIDE]


@cache
def plain():
    return KnownPSFDeconvolver(PSF, uncertainty=True).restore(IMAGE)


def as_map(data, scale):
    axes = {"cdelt": scale, "cunit": "arcsec"}
    header = {f"{key}{axis}": value for key, value in axes.items() for axis in (1, 2)}
    observer = {"hgln_obs": 0, "hglt_obs": 0, "dsun_obs": 1.5e11, "date-obs": "2020-01-01"}
    return sunpy.map.Map(data, {**header, **observer, "ctype1": "HPLN-TAN", "ctype2": "HPLT-TAN"})


def test_it_beats_the_best_richardson_lucy_and_keeps_the_flux():
    mirrored = np.pad(IMAGE, 2 * HALF, "symmetric")
    rivals = [
        richardson_lucy(mirrored, PSF, n, clip=False)[INSIDE][INSIDE] for n in (5, 10, 20, 40)
    ]
    assert metrics.rmse(TRUTH, plain().image) < min(metrics.rmse(TRUTH, one) for one in rivals)
    assert plain().image.sum() == pytest.approx(TRUTH.sum(), rel=1e-3)
    assert plain().noise == pytest.approx(np.sqrt(IMAGE.mean()), rel=0.1)
    assert plain().converged


def test_the_edges_do_not_ring():
    error = plain().image - TRUTH
    assert np.r_[error[0], error[-1], error[:, 0], error[:, -1]].std() < 2 * error.std()


@pytest.mark.parametrize("bright", [1e3 * np.exp(-(RADIUS**2) / 8), 30.0 * (RADIUS < 22)])
def test_no_moat_forms_beside_a_flare_or_the_limb(bright):
    scene = 200 * (1 + bright)
    sharp = KnownPSFDeconvolver(PSF).transform(observe(scene))
    assert sharp.min() > 0.4 * 200
    assert sharp.sum() == pytest.approx(scene[INSIDE].sum(), rel=0.005)


def test_saturated_pixels_leave_no_ring():
    scene = 200 + 4e5 * np.exp(-(RADIUS**2) / 12)
    clipped = np.minimum(observe(scene), 1e5)
    with pytest.warns(QualityWarning, match=f"{(clipped == 1e5).sum()} saturated"):
        found, told = (
            KnownPSFDeconvolver(PSF, saturation=level).transform(clipped) for level in (None, 1e5)
        )
    assert_array_equal(found, told)
    assert_allclose(found[RADIUS[INSIDE] > 13], 200, rtol=0.4)
    assert found.sum() == pytest.approx(scene[INSIDE].sum(), rel=0.1)


def test_a_gap_leaves_no_rim():
    image = IMAGE.copy()
    image[10:25, 50:70] = np.nan
    error = KnownPSFDeconvolver(PSF).transform(image) - TRUTH
    assert_array_equal(np.isnan(error), np.isnan(image))
    assert np.nanstd(error[7:28, 47:73]) < 1.6 * np.std(plain().image - TRUTH)


@pytest.mark.parametrize("photons", [0.05, 1.0])
def test_a_few_photons_keep_their_flux(photons):
    image = observe(photons * SUN / SUN.mean())
    assert KnownPSFDeconvolver(PSF).transform(image).sum() == pytest.approx(image.sum(), rel=0.03)


def test_signed_data_are_not_clipped():
    field = SUN - SUN.mean()
    image = signal.fftconvolve(field, PSF, "valid")
    image += np.random.default_rng(0).normal(0, 30, image.shape)
    sharp = KnownPSFDeconvolver(PSF).transform(image)
    assert metrics.rmse(field[INSIDE], sharp) < 0.5 * metrics.rmse(field[INSIDE], image)
    assert sharp.min() < image.min()


def test_a_psf_as_large_as_the_image_loses_its_far_ghost_and_wraps_none():
    psf = np.pad(0.95 * bell(0.8), (138, 137))
    psf[150, 290] = 0.05
    scene = np.full((300, 300), 1000.0)
    scene[100:110, 40:50] = scene[200:210, 250:260] = 2e4
    image = 1000 + signal.fftconvolve(scene - 1000, np.pad(psf, (0, 1)), "same")
    sharp = KnownPSFDeconvolver(psf).transform(np.random.default_rng(0).poisson(image))
    assert image[100:110, 180:190].mean() > 1900
    for place in np.s_[100:110, 180:190], np.s_[200:210, 90:100]:
        assert sharp[place].mean() == pytest.approx(1000, rel=0.02)


def test_solving_a_flare_in_its_window_changes_nothing(monkeypatch):
    scene = 300 + 1e5 * np.exp(-(np.hypot(*(np.indices((300, 300)) - 140)) ** 2) / 8)
    image, deconvolver = observe(scene, bell(1, 4)), KnownPSFDeconvolver(bell(1, 4))
    windowed = deconvolver.restore(image)
    monkeypatch.setattr(Equations, "_windows", lambda *_: [])
    whole = deconvolver.restore(image)
    assert windowed.n_iter < whole.n_iter
    assert np.std((windowed.image - whole.image) / np.sqrt(image)) < 0.2


def test_the_uncertainty_and_the_samples_match_the_true_errors():
    result = plain()
    assert_array_equal(result.image, KnownPSFDeconvolver(PSF).transform(IMAGE))
    assert 0.6 < np.std((result.image - TRUTH) / result.uncertainty) < 1.2
    drawn = np.array(result.samples(12, random_state=1)) - result.image
    assert np.std(drawn / result.uncertainty) == pytest.approx(1, abs=0.1)
    fluxes = [
        one.reshape(-1, 10, 8, 11, 8).sum(axis=(2, 4)) for one in (drawn, result.image - TRUTH)
    ]
    assert fluxes[0].std() == pytest.approx(fluxes[1].std(), rel=0.3)


def test_a_stated_uncertainty_is_used_and_replaced():
    noisy = NDData(IMAGE, StdDevUncertainty(np.full(IMAGE.shape, 300.0)))
    result = KnownPSFDeconvolver(PSF, uncertainty=True).restore(noisy)
    assert result.noise == pytest.approx(300)
    assert_array_equal(result.image.uncertainty.array, result.uncertainty)
    assert result.samples(1)[0].uncertainty is None


def test_the_score_needs_no_truth():
    weak, usual, strong = (
        KnownPSFDeconvolver(PSF, regularization=r).score(IMAGE) for r in (0.01, 1, 100)
    )
    assert max(weak, strong) < usual
    assert usual == pytest.approx(-1, abs=0.2)


def test_an_unconverged_solve_says_so():
    with pytest.warns(ConvergenceWarning, match="raise max_iter"):
        result = KnownPSFDeconvolver(PSF, max_iter=1, tol=1e-6).restore(NDData(IMAGE))
    assert result.converged is False
    assert "Did not converge" in str(result.image.meta["HISTORY"])


def test_smoothed_noise_is_noticed():
    with pytest.warns(QualityWarning, match="compressed or resampled"):
        KnownPSFDeconvolver(PSF).transform(ndimage.shift(IMAGE, 0.4, order=1, mode="nearest"))


def test_richardson_lucy_is_that_of_scikit_image():
    classical = KnownPSFDeconvolver(PSF, method="richardson-lucy", n_iter=15)
    expected = richardson_lucy(IMAGE, PSF, 15, clip=False)
    assert_allclose(classical.transform(IMAGE), expected, rtol=1e-4, atol=0.1)
    with pytest.warns(QualityWarning, match="negative pixels"):
        assert classical.restore(IMAGE - IMAGE.mean()).converged is None


def psf_used(image=IMAGE, **parameters):
    return KnownPSFDeconvolver(**parameters).restore(image * 0).psf


@pytest.mark.parametrize(
    "psf",
    [
        4.71,
        4.71 * u.pix,
        "2.355 arcsec",
        2.355 * u.arcsec,
        7 * bell(2),
        Gaussian2DKernel(2, x_size=2 * HALF + 1),
        bell(2)[:-1, :-1],
        as_map(bell(5, 30), 0.2),
    ],
)
def test_every_form_of_a_psf(psf):
    assert_allclose(psf_used(as_map(IMAGE * u.one, 0.5), psf=psf), bell(2), atol=1e-3)


@pytest.mark.parametrize("scale", [0.05, 0.15])
def test_a_telescope_gives_airys_pattern(scale):
    optics = {"diameter": "50 cm", "wavelength": "500 nm", "pixel_scale": f"{scale} arcsec"}
    psf = psf_used(**optics)
    radius = np.hypot(*(np.indices(psf.shape) - len(psf) // 2))
    phase = np.pi * 10.5 * scale / 0.20626
    enclosed = 1 - special.j0(phase) ** 2 - special.j1(phase) ** 2
    assert psf[radius < 10.5].sum() == pytest.approx(enclosed, abs=0.005)
    # Marechal's formula gives the peak that a twentieth of a wave leaves.
    defocused = psf_used(**optics, static_zernikes=[0, 1, 1, 0.05])
    assert defocused.max() / psf.max() == pytest.approx(np.exp(-((0.1 * np.pi) ** 2)), rel=0.01)


def test_a_psf_that_is_off_centre_is_named():
    with pytest.warns(OpticsWarning, match=r"0\.00, 0\.50\) rows"):
        psf_used(psf=bell(2, shift=0.5))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({}, "Pass psf"),
        ({"psf": -PSF}, "mostly positive"),
        ({"psf": PSF * np.nan}, "no missing pixels"),
        ({"psf": np.ones((2, 5, 5))}, "psf must be one image"),
        ({"psf": "1 arcsec"}, "Pass pixel_scale"),
        ({"psf": 500}, "500 pixels wide"),
        ({"diameter": "1 m"}, "wavelength and pixel_scale"),
        ({"psf": 2, "diameter": "1 m"}, "no use"),
        ({"psf": 2, "n_iter": 5}, "no use"),
        ({"psf": 2, "method": "richardson-lucy"}, "Pass n_iter"),
        ({"psf": 2, "uncertainty": True}, "no room"),
        ({"psf": 2, "saturation": 1}, "above the darkest"),
    ],
)
def test_mistakes_are_explained(parameters, message):
    with pytest.raises(ValueError, match=message):
        KnownPSFDeconvolver(**parameters).transform(IMAGE)


@pytest.mark.parametrize("one", [IMAGE, [IMAGE]])
def test_a_restorer_sends_one_image_here(one):
    with pytest.raises(ValueError, match="KnownPSFDeconvolver"):
        LuckyStacker().transform(one)


def test_the_command_writes_a_batch_and_resumes_it(tmp_path, monkeypatch):
    def run(line):
        result = CliRunner().invoke(main, ["deconvolve", *line.split()])
        return result.exit_code, result.output

    monkeypatch.chdir(tmp_path)
    fits.writeto("psf.fits", PSF)
    fits.writeto("a.fits", IMAGE, fits.Header({"BUNIT": "ct"}))
    fits.writeto("b.fits", np.array([IMAGE, IMAGE])[:, :32, :32])
    line = "a.fits b.fits --psf psf.fits -o out --uncertainty"
    assert run(line)[0] == 0
    written = CCDData.read("out/a.fits")
    assert_array_equal(written.data, plain().image)
    assert_allclose(written.uncertainty.array, plain().uncertainty)
    assert io.read("out/b.fits").data.shape == (2, 32, 32)
    assert "2 of 2 are already done" in run(line)[1]
    assert "never overwritten" in run("a.fits --psf psf.fits -o psf.fits --overwrite")[1]
    assert "Pass --psf" in run("a.fits -o c.fits")[1]
    assert run("b.fits --psf 3 -o c.fits --preview")[0] == 0
    assert (tmp_path / "c.preview.png").exists()


def test_a_search_takes_a_list_of_images():
    search = GridSearchCV(KnownPSFDeconvolver(PSF), {"regularization": [1, 100]}, cv=NoSplit())
    assert search.fit([IMAGE]).best_params_ == {"regularization": 1}


def test_frames_in_a_file_are_solved_only_when_read(tmp_path):
    io.write(np.array([IMAGE, IMAGE]), tmp_path / "cube.fits")
    hopeless = KnownPSFDeconvolver(PSF, max_iter=1, tol=1e-6)
    result = hopeless.transform(io.read(tmp_path / "cube.fits", lazy=True))
    with pytest.warns(ConvergenceWarning, match="frame 1") as caught:
        np.asarray(result.data[1])
    assert len(caught) == 1
    assert "lists no failures" in str(result.meta["HISTORY"])


def test_no_mistake_waits_for_a_dask_task_or_hides_in_a_list():
    with pytest.raises(ValueError, match="Pass pixel_scale"):
        KnownPSFDeconvolver("1 arcsec").transform(da.from_array(IMAGE))
    with pytest.raises(ValueError, match="no room"):
        KnownPSFDeconvolver(PSF, uncertainty=True).transform([NDData(IMAGE), IMAGE])
