"""The model of the seeing, its inference, and what follows for telescopes of any size."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from solarrestore import Channel, Channels, SpeckleReconstructor, io, simulate
from solarrestore._base.contrast import ContrastError
from solarrestore._mfbd.settings import Settings
from solarrestore._mfbd.wavefront.prior import Prior
from solarrestore._optics.hypotheses import Hypotheses, Stated
from solarrestore._optics.inference import Motion, SeeingPosterior, log_likelihood, shared_mirror
from solarrestore._optics.seeing import Seeing
from solarrestore._optics.speckle import ApproximateRatio, speckle_theory
from solarrestore._optics.turbulence import (
    LAGS,
    RANKS,
    Conditions,
    lost,
    means_between,
    structure_functions,
)
from solarrestore.exceptions import OpticsWarning

from .helpers import OPTICS, SAMPLING, best_frame_error, deconvolver, error, optics_for, run

INNER, ORDERS = np.s_[16:-16, 16:-16], (2, 9, 20, 35, 54, 119)
OPEN = Seeing.open(1 / 3, 0, 5)
ONE_METRE = Stated(diameter=1.0, wavelength=854e-9)


def contrast(image, truth):
    return np.asarray(image)[INNER].std() / truth[INNER].std()


def conditions(**values):
    names = Conditions.__dataclass_fields__
    return Conditions(**{name: np.array([[values.get(name, 0.0)]]) for name in names})


def behind_mirror(d_over_r0, modes, leak=0.0):
    levels = conditions(modes=modes, leak=leak).levels(1, 1).weighted([d_over_r0 ** (5 / 3)])
    return replace(OPEN.under(levels), d_over_r0=d_over_r0, corrected_modes=modes, mirror=1.0)


def posterior(levels, stated=ONE_METRE):
    """After trials that have read some levels to 25%."""
    hypotheses = Hypotheses.of(stated, OPEN.cutoff, 256)
    misses = np.log(levels / hypotheses.expected(means_between(ORDERS)))
    return SeeingPosterior(OPEN, hypotheses).given(log_likelihood(misses, np.eye(5) / 16))


def levels_of(seeing):
    return seeing.levels.frozen @ means_between(ORDERS)


class TestTurbulence:
    def test_the_simulated_mirror_leaves_nolls_strehl_ratio(self):
        star = np.zeros((97, 97))
        star[48, 48] = 1
        peaks = [
            simulate.burst(star, 30, d_over_r0=d, corrected_modes=35, noise=0, random_state=0)
            .mean(axis=0)
            .max()
            for d in (0.01, 8)
        ]
        # The fitting error, and a hundredth of all modes' variance for the loop's gain.
        variance = (0.2944 * 36**-0.866 + 0.01 * 1.03) * 8 ** (5 / 3)
        assert peaks[1] / peaks[0] == pytest.approx(np.exp(-variance), rel=0.2)

    def test_all_modes_together_have_kolmogorovs_structure_function(self):
        pupil = Seeing.open(1 / 3, 0, 10).pupil
        lags = np.arange(1, pupil.across) / pupil.across
        assert_allclose(pupil.structure_function(pupil.variances), 6.88 * lags ** (5 / 3), rtol=0.1)

    def test_no_mirror_leaves_frieds_short_exposure(self):
        levels, near = conditions(high=0.2, shear=0.01, wind=7).levels(100, 50), LAGS < 0.15
        fried = 6.88 * LAGS ** (5 / 3) * (1 - LAGS ** (1 / 3))
        assert_allclose((levels.total @ structure_functions(0.0))[0, near], fried[near], rtol=0.03)

    @pytest.mark.parametrize("modes", [20, 65, 400, 1600])
    def test_the_halo_holds_nolls_fitting_error_and_is_as_wide_as_the_mirror_is_fine(self, modes):
        structure = behind_mirror(10, modes).structure
        noll = 0.2944 * (modes + 1) ** -0.866 * 10 ** (5 / 3)
        assert np.median(structure) / 2 == pytest.approx(noll, rel=0.2)
        # A sharp cut at half a cycle in an actuator's pitch, for comparison.
        pitch, cycles = np.sqrt(np.pi / 4 / modes), np.arange(0.505, 50, 0.01)
        half_way = LAGS[np.argmax(structure > np.median(structure) / 2)] / pitch
        unlike = 1 - special.j0(2 * np.pi * cycles * half_way)
        assert np.average(unlike, weights=cycles ** (-8 / 3)) == pytest.approx(0.5, abs=0.1)

    def test_a_ripple_decorrelates_at_first_as_a_bessel_function(self):
        phase = 2 * np.pi * 2 * np.sqrt(RANKS[:20]) / np.pi * 0.005
        assert_allclose(lost(np.array(0.005))[:20], 1 - special.j0(phase), rtol=0.02)

    def test_dkists_speckles_need_no_finer_pupil_than_gregors(self):
        dkist, gregor = behind_mirror(36, 1500, 0.01), behind_mirror(14, 170, 0.03)
        assert dkist.pupil.across <= gregor.pupil.across < Seeing.open(1 / 3, 0, 14).pupil.across

    def test_each_frame_has_its_own_r0_and_lock(self):
        settings = Settings(strengths=np.array([1, 2, 1.0]), locked=np.array([True, True, False]))
        defocus = Prior(behind_mirror(8, 35, 0.05), settings, np.arange(3)).variances[0, :, 0]
        assert defocus[1] == pytest.approx(2 * defocus[0])
        assert defocus[2] == pytest.approx(0.0232 * 8 ** (5 / 3), rel=0.1)  # Noll's
        assert defocus[0] < 0.1 * defocus[2]

    def test_the_approximate_spectral_ratio_is_near_the_simulated_one(self):
        frequency = np.array([0.1, 0.15, 0.2])
        approximate = ApproximateRatio(frequency, OPEN)
        rough = approximate(approximate.covariances(OPEN.levels.total))
        simulated = speckle_theory(OPEN, 1 / 15).ratio_at(frequency * OPEN.cutoff)
        assert_allclose(np.log(rough), np.log(simulated), rtol=0.5)


class TestInference:
    def test_flat_levels_are_an_open_telescope_and_rising_ones_a_mirror(self):
        flat, rising = (posterior(levels_of(s)).seeing for s in (OPEN, behind_mirror(8, 35, 0.05)))
        assert (flat.corrected_modes, flat.d_over_r0) == (0, pytest.approx(5, rel=0.03))
        assert 25 < rising.corrected_modes < 60  # a sensor's noise would look much the same
        assert flat.mirror < 0.02 < 0.98 < rising.mirror

    def test_nothing_jumps_between_them_and_the_error_covers_both(self):
        ends = np.log([levels_of(OPEN), levels_of(behind_mirror(8, 35, 0.05))])
        found = [posterior(np.exp([1 - t, t] @ ends)).seeing for t in np.linspace(0, 0.5, 21)]
        mirrors = np.array([seeing.mirror for seeing in found])
        assert mirrors[-1] - mirrors[0] > 0.9
        assert np.abs(np.diff(mirrors)).max() < 0.25
        unsure = found[np.abs(mirrors - 0.5).argmin()]
        assert unsure.structure_error.mean() > 2 * found[0].structure_error.mean()

    def test_image_motion_speaks_against_a_mirror(self):
        unsure = posterior(levels_of(OPEN) * [0.4, 0.7, 1, 1, 1.2])
        moving, still = (unsure.given_motion(Motion(v, None, 256)).seeing for v in (12, 0.05))
        assert moving.mirror < unsure.seeing.mirror / 3 < still.mirror / 3

    def test_sharp_frames_refute_r0_only_without_a_mirror(self):
        sharp = levels_of(behind_mirror(14, 170, 0.08))
        told = replace(ONE_METRE, d_over_r0=14, is_locked=True)
        assert not posterior(sharp, told).estimate.overrules_r0
        refuted = posterior(levels_of(OPEN), replace(ONE_METRE, d_over_r0=14, corrected_modes=0))
        assert refuted.estimate.overrules_r0
        assert refuted.seeing.d_over_r0 == pytest.approx(5, rel=0.15)

    def test_bursts_together_know_their_mirror_better_than_the_prior(self):
        bursts = [posterior(levels_of(behind_mirror(s, 20, 0.05))).estimate for s in (5, 7, 9)]
        mirror = shared_mirror([*bursts, posterior(levels_of(OPEN)).estimate])  # one lost its lock
        assert mirror.probability > 0.95
        assert 15 < mirror.modes.median < ONE_METRE.mirror.modes.median / 2
        assert mirror.modes.factor < 1.4 < ONE_METRE.mirror.modes.factor


class TestContrastError:
    def test_it_is_what_a_gain_and_a_loss_do_to_the_contrast(self, sun):
        def gain_error(frequency):
            return 0.04 * np.tanh(frequency / 0.05)

        spectrum = np.fft.fft2(np.pad(sun, ((0, 144), (0, 144)), "symmetric"))
        radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(288)] * 2))
        changed = np.fft.ifft2(spectrum * (1 + gain_error(radius))).real
        found = ContrastError.of(sun, gain_error, sun.var() * (1 / 0.9**2 - 1), method=0.02)
        assert found.seeing == pytest.approx(changed.std() / sun.std() - 1, rel=0.02)
        assert found.filter == pytest.approx(0.1)

    def test_a_short_burst_in_poor_seeing_owns_up_to_its_noise_filter(self):
        sun = simulate.scene(96, granule_size=8, sunspot=False, random_state=0)
        burst = simulate.burst(sun, 5, d_over_r0=8, sampling=SAMPLING, noise=0.02, random_state=0)
        with pytest.warns(OpticsWarning, match="the noise filter takes"):
            result = deconvolver(r0="12.5 cm", corrected_modes=0).restore(burst)
        assert not result.calibrated
        assert contrast(result.image, sun) < 0.9

    @pytest.mark.parametrize("exposure", [0.1, 2])
    def test_a_long_exposure_is_not_calibrated(self, sun, exposure):
        burst = simulate.burst(sun, 6, d_over_r0=7, sampling=SAMPLING, wind=0.7, random_state=0)
        with pytest.warns(OpticsWarning, match=f"exposures of {exposure} s average the seeing"):
            result = deconvolver().restore([NDData(f, meta={"XPOSURE": exposure}) for f in burst])
        assert not result.image.meta["SR_CALIB"]
        assert contrast(result.image.data, sun) == pytest.approx(1, abs=2 * result.contrast_error)

    def test_without_the_optics_there_is_none(self, frames):
        with pytest.warns(OpticsWarning, match="Unknown diameter"):
            result = deconvolver(diameter=None).restore(NDData(frames[:4, :64, :64]))
        assert (result.contrast_error, result.calibrated) == (None, False)
        assert "SR_CERR" not in result.image.meta


@pytest.mark.slow
class TestAnyTelescope:
    @pytest.mark.filterwarnings("ignore:.*adaptive optics leave a halo")
    def test_a_large_mirror_by_its_stated_values(self):
        sun = simulate.scene(128, granule_size=24, sunspot=False, random_state=0)
        sky = {"d_over_r0": 22, "corrected_modes": 500, "sampling": 2.2, "noise": 0.003}
        burst = simulate.burst(sun, 8, **sky, random_state=0)
        optics = {"diameter": "2.5 m", "wavelength": "450 nm", "pixel_scale": "0.01688 arcsec"}
        result = deconvolver(**optics, r0=f"{2.5 / 22} m", corrected_modes=500).restore(burst)
        assert contrast(burst.mean(axis=0), sun) < 0.8
        # This mirror has neither a sensor's noise nor aberrations, so the halo is overdone.
        assert 0.95 < contrast(result.image, sun) < 1.22
        assert 0.03 < result.contrast_error < 0.08

    def test_aliasing_is_not_seeing(self):
        fine = simulate.scene(192, granule_size=12, random_state=0)
        sky = {"d_over_r0": 3, "sampling": 2.2, "high_layer": 0.2, "binning": 2, "noise": 0.005}
        burst = simulate.burst(fine, 16, **sky, random_state=0)
        sun = fine.reshape(96, 2, 96, 2).mean(axis=(1, 3))
        result = deconvolver(**optics_for(1.1)).restore(burst)
        assert result.d_over_r0 == pytest.approx(3, rel=0.25)
        assert contrast(result.image, sun) == pytest.approx(1, abs=0.05)
        assert error(result.image, sun) < 0.6 * best_frame_error(burst, sun)

    @pytest.mark.filterwarnings("ignore:The contrast is not calibrated")
    @pytest.mark.parametrize(("modes", "is_told"), [(9, True), (14, False)])
    def test_a_second_camera_does_no_harm_behind_a_small_mirror(self, sun, modes, is_told):
        restorer = deconvolver(**({"r0": "16.7 cm", "corrected_modes": modes} if is_told else {}))
        sky = {"d_over_r0": 6, "sampling": SAMPLING, "corrected_modes": modes, "random_state": 1}
        wide, twin = (simulate.burst(sun, 8, defocus=waves, **sky) for waves in (0, 1))
        both = Channels(wide=wide, twin=Channel(twin, shows="wide", defocus=1, aligned=True))
        alone = error(restorer.transform(wide), sun)
        assert error(restorer.transform(both)["wide"], sun) < alone


@pytest.mark.filterwarnings("ignore:The contrast is not calibrated")
@pytest.mark.slow
class TestSharing:
    @pytest.fixture(scope="class")
    @staticmethod
    def bursts(sun):
        sky = {"sampling": SAMPLING, "corrected_modes": 20, "noise": 0.005}
        return [
            simulate.burst(sun[:96, :96], 6, d_over_r0=s, random_state=s, **sky) for s in (5, 8)
        ]

    def test_the_mirror_is_the_telescopes_and_r0_each_bursts(self, bursts):
        fitted = deconvolver().fit(bursts)
        good, poor = map(fitted.restore, bursts)
        assert 10 < good.corrected_modes == poor.corrected_modes == fitted.corrected_modes_ < 50
        assert poor.d_over_r0 / good.d_over_r0 == pytest.approx(8 / 5, rel=0.3)
        assert fitted.static_zernikes_ is None
        assert fitted.fit(bursts[0]).corrected_modes_ is None

    def test_another_telescope_gets_none_of_it(self, bursts):
        other, burst = {"diameter": "50 cm", "pixel_scale": "0.118 arcsec"}, bursts[0][:3, :48, :48]
        expected = deconvolver(**other).transform(burst)
        assert_array_equal(deconvolver().fit(bursts).set_params(**other).transform(burst), expected)

    def test_speckle_learns_that_there_is_no_mirror(self, sun):
        sky = {"d_over_r0": 4, "sampling": SAMPLING}
        bursts = [simulate.burst(sun[:64, :64], 30, random_state=seed, **sky) for seed in (0, 1)]
        assert SpeckleReconstructor(**OPTICS).fit(bursts).corrected_modes_ == 0

    def test_phase_diversity_teaches_the_static_aberration(self, sun):
        static = [0, 0, 0, 0.06, -0.08, 0, 0.05]

        def cameras(seed):
            sky = {"d_over_r0": 1, "static_zernikes": static, "random_state": seed}
            wide, twin = (
                simulate.burst(sun[:96, :96], 5, defocus=waves, sampling=SAMPLING, **sky)
                for waves in (0, 1)
            )
            return Channels(wide=wide, twin=Channel(twin, shows="wide", defocus=1, aligned=True))

        fitted = deconvolver(corrected_modes=0).fit([cameras(0), cameras(1)])
        assert_allclose(fitted.static_zernikes_[3:7], static[3:], atol=0.025)
        burst, truth = cameras(2)["wide"].burst, sun[:96, :96]
        unfitted = deconvolver(corrected_modes=0).transform(burst)
        assert error(fitted.transform(burst), truth) < 0.95 * error(unfitted, truth)

    def test_a_batch_shares_it_too(self, bursts, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        for name, burst in zip("ab", bursts, strict=True):
            io.write(burst, f"{name}.fits")
        optics = "--diameter 1m --wavelength 854.2nm --pixel-scale 0.059arcsec"
        with warnings.catch_warnings(action="ignore"):
            run(f"restore a.fits b.fits -o out {optics}")
        modes = {fits.getheader(f"out/{name}.fits")["SR_NMODE"] for name in "ab"}
        assert modes == {deconvolver().fit(bursts).corrected_modes_}


@pytest.mark.parametrize("d_over_r0", [5, 7, 8.5, 10])
def test_the_cores_share_is_that_of_frieds_and_korffs_transfer_functions(d_over_r0):
    f = 0.15
    perfect = 2 / np.pi * (np.arccos(f) - f * np.sqrt(1 - f**2))
    core = (perfect * np.exp(-3.44 * (f * d_over_r0) ** (5 / 3) * (1 - f ** (1 / 3)))) ** 2
    speckles = 0.435 / d_over_r0**2 * perfect
    share = Seeing.open(0.3, 0, d_over_r0).core_share
    assert share == pytest.approx(core / (core + speckles), abs=0.1)
