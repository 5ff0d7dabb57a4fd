"""The stated errors, against the true ones of simulated bursts."""

import warnings

import astropy.units as u
import numpy as np
import pytest
import sunpy.map
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, NDData, StdDevUncertainty
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from sklearn.pipeline import make_pipeline

from solarrestore import (
    Channel,
    Channels,
    LuckyStacker,
    MultiFrameBlindDeconvolver,
    io,
    metrics,
    simulate,
)
from solarrestore._deconvolution.uncertainty import mean_distortion
from solarrestore.exceptions import OpticsWarning, SolarRestoreWarning

from .containers import CONTAINERS
from .helpers import SAMPLING, deconvolver, moved, offset, run

INNER = np.s_[16:-16, 16:-16]
SPOT = simulate.scene(128, random_state=1)


def seen(scene, count=8, **options):
    options = {"d_over_r0": 4, "random_state": 1} | options
    return simulate.burst(scene, count, sampling=SAMPLING, **options)


def uncertain(**parameters):
    return deconvolver(uncertainty=True, **parameters)


def errors(image, truth):
    return (moved(image, -offset(image, truth)) - truth)[INNER]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def boxes(image):
    return image.reshape(len(image) // 16, 16, -1, 16).mean(axis=(1, 3))


@pytest.fixture(scope="module")
def result(frames):
    maps = CONTAINERS["AIA maps"](frames)
    for frame in maps:
        del frame.meta["exptime"]
    return uncertain().restore(maps)


def test_no_pixel_changes_and_a_map_carries_the_uncertainty(result, plain):
    assert_array_equal(result.image.data, plain.image)
    assert isinstance(result.image.uncertainty, StdDevUncertainty)
    assert_array_equal(result.image.uncertainty.array, result.uncertainty)
    assert plain.uncertainty is None


def test_only_who_is_handed_an_array_hears_that_it_has_no_room(frames, sun):
    burst, truth = frames[:4, :32, :32], sun[:32, :32]
    asking = uncertain(r0="50 cm", max_iter=2, tol=np.finfo(float).max)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", SolarRestoreWarning)
        score = asking.score(burst, truth)
        metrics.get_scorer("held_out_frames")(make_pipeline(asking), burst)
        assert metrics.get_scorer("rmse")(asking, burst, truth) == pytest.approx(score)
        assert not any("no room" in str(one.message) for one in heard)
        assert score == pytest.approx(-rms(asking.transform(burst) - truth))
        assert any("no room" in str(one.message) for one in heard)
        heard.clear()
        asking.transform(Channels(wide=burst))
        assert any("no room" in str(one.message) for one in heard)


@pytest.mark.parametrize("options", [{"noise": 0.03}, {"noise": 0.003, "high_layer": 0.3}])
@pytest.mark.slow
def test_pixels_and_boxes_err_as_stated(sun, options):
    found = uncertain().restore(seen(sun, **options))
    wrong = errors(found.image, sun)
    drawn = [boxes(scene[INNER]) for scene in found.samples(24, random_state=0)]
    assert 1 / 1.5 < rms(wrong / found.uncertainty[INNER]) < 1.5  # a field this small scatters
    assert 0.6 < rms(boxes(wrong) / np.std(drawn, axis=0, ddof=1)) < 1.6


def test_samples_scatter_as_the_map_says_and_are_correlated(result):
    scenes = result.samples(40, random_state=0)
    assert (type(scenes[0]), scenes[0].uncertainty) == (type(result.image), None)
    assert_array_equal(result.samples(1, random_state=0)[0].data, scenes[0].data)
    drawn = np.array([scene.data - result.image.data for scene in scenes]) / result.uncertainty
    assert rms(drawn) == pytest.approx(1, abs=0.05)
    assert np.mean(drawn[..., 1:] * drawn[..., :-1]) > 0.5


def test_the_noise_follows_the_light():
    ramp = simulate.scene(128, sunspot=False, random_state=1)
    ramp = ramp - ramp.mean() + np.linspace(0.5, 4.5, 128)
    budget = uncertain(corrected_modes=0).restore(seen(ramp, noise=0.01))._restored[0].budget
    dark, bright = budget.variances[0][:, [4, -5]].mean(axis=0)
    assert bright / dark == pytest.approx(3.94 / 1.06, rel=0.2)


def test_the_frames_own_uncertainty_counts(frames, result):
    stated = np.where(np.arange(144) < 72, 1, 4) * np.ones((144, 1)) * result.noise
    own = InverseVariance(stated**-2.0 / 1e6, unit=u.mW**-2)
    found = uncertain().restore([NDData(frame, unit="W", uncertainty=own) for frame in frames])
    added = found._restored[0].budget.variances[0] / result._restored[0].budget.variances[0]
    assert_allclose([np.median(added[:, :12]), np.median(added[:, -12:])], [1, 16], rtol=0.15)


def test_what_no_frame_saw_well_is_less_certain(frames):
    burst = frames.copy()
    burst[:, 60:84, 60:84] = np.nan
    deviations = uncertain().restore(burst).uncertainty
    assert np.isnan(deviations[72, 72])
    assert np.nanmedian(deviations[58:86, 58:86]) > 1.5 * np.nanmedian(deviations[INNER])
    assert np.nanmedian(deviations[0]) > 1.5 * np.nanmedian(deviations[INNER])


def test_the_mean_of_independent_distortions_errs_as_stated():
    flows = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(16, 2, 80, 80)), (0, 0, 2, 2)
    )
    rows, columns = np.indices((80, 80)) - 39.5
    turning = np.linspace(-1, 1, 16)[:, None, None, None] * [columns, -rows]
    error, length = mean_distortion(flows - flows.mean(axis=0) + turning, 8)
    assert error == pytest.approx(flows.mean(axis=0).std(), rel=0.12)
    assert length == pytest.approx(8 * 2 * 2**0.5, rel=0.2)
    slow = np.repeat(flows[:4], 4, axis=0)
    assert mean_distortion(slow - slow.mean(axis=0), 8)[0] > 1.5 * error


@pytest.mark.slow
def test_samples_hold_the_spread_of_an_unknown_halo(sun):
    burst = seen(sun, d_over_r0=8, corrected_modes=35, high_layer=0.2, noise=0.005)
    with pytest.warns(OpticsWarning, match="not calibrated"):
        found = uncertain().restore(burst)
    contrasts = [scene[INNER].std() for scene in found.samples(24, random_state=0)]
    assert np.std(contrasts) / np.mean(contrasts) == pytest.approx(found.contrast_error, rel=0.4)
    assert abs(sun[INNER].std() - found.image[INNER].std()) < 3 * np.std(contrasts)


def test_an_unknown_contrast_is_refused(frames, plain):
    with pytest.raises(ValueError, match="Without the optics the contrast is unknown"):
        MultiFrameBlindDeconvolver(uncertainty=True).restore(frames)
    with pytest.raises(ValueError, match="uncertainty has no use with psf_model='free'"):
        uncertain(psf_model="free").restore(frames)
    with pytest.raises(ValueError, match="uncertainty=True"):
        plain.samples(2)


def test_the_resolution_is_where_the_error_reaches_the_signal(sun, plain):
    noisy = deconvolver().restore(seen(sun, noise=0.05))
    assert 0.176 * u.arcsec < plain.resolution.item() < 0.8 * noisy.resolution.item()
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(112)] * 2))
    ring = np.abs(radius * noisy.resolution.item().value / 0.059 - 1) < 0.08
    window = np.outer(*[np.hanning(112)] * 2)
    wrong, true = (
        rms(abs(np.fft.fft2(x * window))[ring]) for x in (errors(noisy.image, sun), sun[INNER])
    )
    assert wrong / true == pytest.approx(0.5**0.5, abs=0.17)


def test_files_keep_it_for_ccddata_sunpy_and_samples(result, tmp_path):
    io.write(result, path := tmp_path / "a.fits")
    assert_array_equal(CCDData.read(path, unit="ct").uncertainty.array, result.uncertainty)
    assert len(sunpy.map.Map(path)) == 2
    again = io.read_result(path)
    assert_array_equal(again.uncertainty, result.uncertainty)
    assert_array_equal(again.resolution, result.resolution)
    assert_array_equal(*(one.samples(1, random_state=0)[0].data for one in (again, result)))


def test_each_channel_has_its_own(tmp_path):
    faint = Channel(seen(SPOT[:96, :96].T, 4, noise=0.06), aligned=True)
    found = uncertain().restore(Channels(wide=seen(SPOT[:96, :96], 4), faint=faint))
    assert np.median(found.uncertainty["faint"]) > 1.3 * np.median(found.uncertainty["wide"])
    io.write(found, tmp_path / "a.fits")
    again = io.read_result(tmp_path / "a.fits")
    assert_array_equal(again.uncertainty["faint"], found.uncertainty["faint"])
    assert list(again.samples(1)[0]) == ["wide", "faint"]


def test_the_command_line_writes_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    io.write(seen(SPOT[:64, :64], 4), "a.fits")
    optics = "--diameter 1m --wavelength 854.2nm --pixel-scale 0.059arcsec"
    assert run(f"restore a.fits -o b.fits --uncertainty {optics}").exit_code == 0
    assert 0.003 < np.median(fits.getdata("b.fits", "UNCERT")) < 0.1
    assert "Without the optics" in run("restore a.fits -o c.fits --uncertainty").output


def test_a_stack_has_the_standard_error_of_its_mean():
    burst = np.array([simulate.photon_noise(SPOT, 0.02, random_state=seed) for seed in range(12)])
    found = LuckyStacker(keep=6).restore([NDData(frame) for frame in burst])
    assert_allclose(found.image.uncertainty.array, found.uncertainty)
    scores = (found.image.data - SPOT) / found.uncertainty
    for part in np.quantile(SPOT, 0.1) > SPOT, np.median(SPOT) < SPOT:
        assert rms(scores[part]) == pytest.approx(1, abs=0.12)


def test_a_stack_of_deconvolved_images_does_not_claim_their_uncertainty():
    burst = seen(SPOT[:48, :48], 3)
    images = [NDData(frame, meta={"SR_UNC": True}) for frame in burst]
    assert "SR_UNC" not in LuckyStacker().fit_transform(images).meta
