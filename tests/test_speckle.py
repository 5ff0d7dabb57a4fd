"""Speckle reconstruction against naive sums, the theory of turbulence and known scenes."""

import astropy.units as u
import cloudpickle
import numpy as np
import pytest
from astropy.io import fits
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from solarrestore import Channels, SpeckleReconstructor, io, plotting, simulate
from solarrestore._kernels.threads import spreading
from solarrestore._optics.seeing import Seeing
from solarrestore._optics.speckle import speckle_theory
from solarrestore._speckle import block, engine
from solarrestore._speckle.phases import object_phases
from solarrestore._speckle.spectrum import PatchSpectrum
from solarrestore._speckle.sums import Sums
from solarrestore.exceptions import OpticsWarning, QualityWarning

from .helpers import OPTICS, SAMPLING, best_frame_error, error, optics_for, run

SUN = simulate.scene(144, granule_size=20, sunspot=False, random_state=1)
FIELD, INNER = np.s_[24:-24, 24:-24], np.s_[12:-12, 12:-12]
TRUTH = SUN[FIELD]


def observe(scene=SUN, n_frames=60, **sky):
    sky = {"d_over_r0": 5, "sampling": SAMPLING, "noise": 0.004, "random_state": 0, **sky}
    return simulate.burst(scene, n_frames, **sky)[:, *FIELD]


def speckle(**parameters):
    return SpeckleReconstructor(**{**OPTICS, "n_jobs": 1, **parameters})


def contrast(image, truth=TRUTH):
    return image[INNER].std() / truth[INNER].std()


def rms(values):
    return np.sqrt(np.nanmean(values**2))


@pytest.fixture(scope="module")
def burst():
    return observe()


@pytest.fixture(scope="module")
def result(burst):
    return speckle().restore(burst)


@pytest.fixture(scope="module")
def corrected():
    return observe(n_frames=30, d_over_r0=7, corrected_modes=20)


def summed(spectrum, spectra, weights):
    weights = weights[None].astype("f4")
    return Sums.of(spectrum, spectra[None].astype("c8"), weights, np.ones_like(weights))


@pytest.mark.parametrize("size", [15, 16])
def test_the_sums_are_those_of_the_triple_product(size):
    rng, spectrum = np.random.default_rng(0), PatchSpectrum(size, 0.5)
    strip, weights = rng.normal(size=(3, size + 4, size + 5)).astype("f4"), np.array([1, 0.5, 2])
    sums = summed(spectrum, spectrum.of_strip(strip, 3, np.array([0, 5]))[1], weights)
    images = strip[:, 3:-1, 5:]
    whole = np.fft.fft2(images * np.outer(spectrum.window, spectrum.window)) * 2 / size
    u = spectrum.lags[:, spectrum.order]

    def at(lags):
        return whole[:, lags[0] % size, lags[1] % size]

    assert_allclose(sums.power[0, spectrum.order], weights @ abs(at(u)) ** 2, rtol=1e-4)
    elements = zip(spectrum.offsets, spectrum.has_neighbor, sums.bispectrum[0], strict=True)
    for offset, has_neighbor, (real, imaginary) in elements:
        v = spectrum.lags[:, [spectrum.center + offset]]
        expected = weights @ (at(u) * at(v) / abs(at(v)) * at(u + v).conj())
        held = has_neighbor[spectrum.order]
        assert (np.hypot(*(u + v))[~held] > np.hypot(*u).max()).all()
        assert_allclose((real + 1j * imaginary)[spectrum.order][held], expected[held], atol=1e-4)


def test_a_burst_gives_the_same_image_however_many_frames_are_in_hand(monkeypatch):
    frames = simulate.burst(TRUTH[:64, :64], 40, d_over_r0=4, distortion=1, random_state=0)
    at_once = speckle().transform(frames)
    monkeypatch.setattr(block, "_IN_HAND", 7)
    assert abs(speckle().transform(frames) - at_once).max() < 1e-3 * TRUTH.std()


def test_phases_are_found_where_the_mean_frame_has_lost_them():
    rng, spectrum = np.random.default_rng(0), PatchSpectrum(48, 0.3)
    truth = np.exp(1j * np.angle(np.fft.fft2(rng.normal(size=(48, 48)))))[*spectrum.lags]
    shifts = rng.normal(0, 2, (20, 2))
    spectra = truth * np.exp(2j * np.pi / 48 * np.r_[shifts, -shifts] @ spectrum.lags)
    sums, nothing = summed(spectrum, spectra, np.ones(40)), np.zeros(len(truth), "f4")
    (found,) = object_phases(spectrum, sums, nothing, 0 * sums.phasors, 3)
    assert rms(np.angle(sums.mean[0] / truth)[spectrum.order]) > 1
    assert rms(np.angle(found / truth[spectrum.order])) < 0.001


def test_the_transfer_function_is_that_of_simulated_psfs():
    psfs = simulate.psfs(100, d_over_r0=5, sampling=3, obscuration=0.4, random_state=0)
    power = np.mean(abs(np.fft.rfft2(psfs)) ** 2, axis=0)
    radius = np.hypot(np.fft.fftfreq(len(power))[:, None], np.fft.rfftfreq(len(power)))
    theory = speckle_theory(Seeing.open(1 / 3, 0.4, 5), 1 / 15)
    for middle in 0.03, 0.06, 0.12, 0.2:
        ring = abs(radius - middle) < 0.015
        assert rms(theory.transfer(radius[ring])) == pytest.approx(power[ring].mean() ** 0.5, 0.05)


def test_the_image_has_the_true_detail_contrast_and_seeing(burst, result):
    assert error(result.image, TRUTH) < 0.25 * best_frame_error(burst, TRUTH)
    assert contrast(result.image) == pytest.approx(1, abs=0.1)  # 60 frames scatter by 4%
    assert result.r0.to_value("cm") == pytest.approx(20, rel=0.1)
    assert result.noise == pytest.approx(0.004 * SUN.mean(), rel=0.1)
    assert np.nanmax(abs(result.spectral_ratio - result.model_ratio)) < 0.12
    assert result.calibrated
    assert "60 frames: D/r0 = " in repr(result)
    legend = plotting.power_spectra(burst, result, figure=Figure()).axes[0].get_legend()
    assert legend.texts[-1].get_text() == "Diffraction limit"


def test_blocks_leave_no_seams_and_can_go_to_other_machines(burst, result, monkeypatch):
    sent = []

    def elsewhere(function, items):
        sent.extend(items)
        return map(cloudpickle.loads(cloudpickle.dumps(function)), items)

    monkeypatch.setattr(engine, "_LARGEST_BLOCK", 48)
    with spreading(elsewhere):
        image = speckle().transform(burst)
    assert len(sent) == 4
    assert abs(image - result.image).max() < 0.05 * TRUTH.std()


def test_adaptive_optics_when_told(corrected):
    found = speckle(r0="14.3 cm", corrected_modes=20).restore(corrected)
    assert error(found.image, TRUTH) < 0.25 * best_frame_error(corrected, TRUTH)
    assert contrast(found.image) == pytest.approx(1, abs=0.06)
    assert found.calibrated


def test_adaptive_optics_that_were_not_told_put_the_contrast_in_doubt(corrected):
    with pytest.warns(OpticsWarning, match="adaptive optics"):
        found = speckle().restore(corrected)
    assert contrast(found.image) == pytest.approx(1, abs=2 * found.contrast_error)
    assert not found.calibrated


@pytest.mark.parametrize(
    ("part", "parameters", "category", "message"),
    [
        (
            np.s_[:12, :64, :64],
            {},
            QualityWarning,
            "12 frames are too few.*MultiFrameBlindDeconvolver",
        ),
        (np.s_[:30, :, :32], {}, OpticsWarning, "so small a field"),
        (np.s_[:30, :64, :64], {"diameter": None}, OpticsWarning, "Unknown diameter"),
    ],
)
def test_doubts(burst, part, parameters, category, message):
    with pytest.warns(category, match=message):
        assert not speckle(corrected_modes=0, **parameters).restore(burst[part]).calibrated


def test_frames_that_share_their_wavefronts_count_as_fewer():
    slow = observe(n_frames=16, noise=0).repeat(3, axis=0)
    slow += np.random.default_rng(0).normal(0, 0.004 * SUN.mean(), slow.shape)
    with pytest.warns(OpticsWarning, match="too few independent frames"):
        assert not speckle(corrected_modes=0).restore(slow).calibrated


def test_holes_and_dead_rows(burst, result):
    frames = burst.copy()
    frames[:, 20:50, 50:80] = frames[:, 70] = frames[::3, 60:, :30] = np.nan
    image = speckle().transform(frames)
    hole = np.isnan(image)
    assert 0 < hole.sum() == hole[20:50, 50:80].sum()
    rim = ndimage.binary_dilation(hole, iterations=8)
    assert rms((image - TRUTH)[rim]) < best_frame_error(burst, TRUTH) * TRUTH.std()
    assert rms((image - result.image)[66:75, 12:-12]) < 0.09 * TRUTH.std()


def test_undersampled_frames(burst):
    frames, truth = (x.reshape(*x.shape[:-2], 48, 2, 48, 2).mean((-3, -1)) for x in (burst, TRUTH))
    image = speckle(**optics_for(SAMPLING / 2)).transform(frames)
    assert error(image, truth, 6) < 0.3 * best_frame_error(frames, truth)


def test_a_limb_leaves_the_sky_dark_and_smooth_up_to_the_edges():
    rows, columns = np.indices(SUN.shape)
    height = columns - 60 - 0.2 * rows
    scene = SUN * ndimage.gaussian_filter(1.0 * (height < 0), 1) + 0.01 * SUN.mean()
    image = speckle().transform(observe(scene))
    assert abs(image - scene[FIELD])[height[FIELD] > 10].max() < 0.03 * SUN.mean()
    assert rms(image - scene[FIELD]) < 0.03 * SUN.mean()


@pytest.mark.parametrize("method", ["fit", "transform"])
def test_channels_are_refused(burst, method):
    with pytest.raises(TypeError, match="MultiFrameBlindDeconvolver"):
        getattr(speckle(), method)(Channels(wide=burst, core=burst))


@pytest.mark.filterwarnings("ignore::solarrestore.exceptions.SolarRestoreWarning")
def test_the_noise_is_in_the_images_unit_though_a_frame_left_out_has_another(burst):
    frames = [np.nan * burst[0, :48, :48] * u.mm, *(burst[:6, :48, :48] * u.m)]
    found = speckle(noise=4 * u.mm).restore(frames)
    assert (found.image.unit, found.noise) == (u.m, pytest.approx(0.004))


def test_the_command(burst, result, tmp_path):
    io.write(burst, tmp_path / "burst.fits")
    optics = ["--diameter", "1m", "--wavelength", "854.2nm", "--pixel-scale", "0.059arcsec"]
    files = [str(tmp_path / "burst.fits"), "-o", str(tmp_path / "sharp.fits")]
    assert run(["restore", *files, "--method", "speckle", "--jobs", "1", *optics]).exit_code == 0
    image, header = fits.getdata(tmp_path / "sharp.fits", header=True)
    assert_array_equal(image, result.image)
    assert (header["SR_CALIB"], header["SR_DR0"]) == (True, round(result.d_over_r0, 2))
