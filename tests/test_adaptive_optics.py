"""Bursts behind adaptive optics and under high layers, and what headers say of them."""

import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from numpy.testing import assert_allclose
from scipy import ndimage, signal

from solarrestore import FrameSelector, io, simulate
from solarrestore._containers import unpack
from solarrestore._containers.optics import Optics
from solarrestore._containers.seeing import StatedSeeing
from solarrestore._mfbd.settings import Settings
from solarrestore._mfbd.wavefront.doubt import contrast_doubt
from solarrestore._mfbd.wavefront.pilot import Measured
from solarrestore._mfbd.wavefront.prior import Prior
from solarrestore._optics.seeing import Seeing, averaged_variance
from solarrestore.exceptions import OpticsWarning

from .helpers import SAMPLING, deconvolver, error, run

INNER = np.s_[16:-16, 16:-16]
SKY = {"sampling": SAMPLING, "noise": 0.007, "high_layer": 0.1, "random_state": 0}


def contrast(image, truth):
    return np.asarray(image)[INNER].std() / truth[INNER].std()


def settings_for(frames, **parameters):
    restorer, burst = deconvolver(**parameters), unpack(frames).bursts[0]
    return restorer._settings(burst, Optics(1.0, 854.2e-9, 0.059))


def with_cards(*headers):
    return [NDData(np.ones((4, 4)), meta=fits.Header(cards)) for cards in headers]


@pytest.fixture(scope="module")
def field():
    return simulate.scene(176, sunspot=False, random_state=0)


@pytest.fixture(scope="module")
def corrected(field):
    return simulate.burst(field, 10, d_over_r0=8, wind=0.05, corrected_modes=35, **SKY)


def test_the_headers_give_the_true_contrast(field, corrected, tmp_path):
    at_500_nm = 12.5 * (500 / 854.2) ** 1.2
    cards = [("ATMOS_R0", at_500_nm, "[cm]"), ("AO_NMODE", 35), ("AO_LOCK", True)]
    result = deconvolver().restore([NDData(f, meta=fits.Header(cards)) for f in corrected])
    assert (result.calibrated, result.corrected_modes) == (True, 35)
    assert result.r0.to_value(u.cm) == pytest.approx(12.5)
    assert contrast(result.image.data, field) == pytest.approx(1, abs=0.05)
    assert error(result.image.data, field) < 0.2
    assert (result.image.meta["SR_CALIB"], result.image.meta["SR_NMODE"]) == (True, 35)
    io.write(result, tmp_path / "a.fits")
    saved = io.read_result(tmp_path / "a.fits")
    assert (saved.calibrated, saved.corrected_modes) == (True, 35)
    assert_allclose(saved.apply(corrected), result.apply(corrected), rtol=1e-6)


def test_an_unstated_mirror_is_found_and_its_halo_doubted(field, corrected):
    with pytest.warns(OpticsWarning, match="Pass the wavefront sensor's r0 and corr") as caught:
        result = deconvolver().restore(corrected)
    assert (len(caught), result.calibrated) == (1, False)
    assert 20 <= result.corrected_modes <= 54
    assert result.d_over_r0 == pytest.approx(8, rel=0.2)
    assert contrast(result.image, field) == pytest.approx(1, abs=0.1)


def test_a_mirror_that_is_denied_is_reported(field, corrected):
    with pytest.warns(OpticsWarning, match="frames show adaptive optics"):
        result = deconvolver(corrected_modes=0, patch_size=256).restore(corrected)
    assert not result.calibrated
    assert contrast(result.image, field) < 0.88


def test_small_patches_follow_a_high_layer(field, tmp_path):
    frames = simulate.burst(field, 10, d_over_r0=4, **SKY | {"high_layer": 0.3})
    small, large = (deconvolver(patch_size=size).restore(frames) for size in (None, 256))
    assert (small.calibrated, small.corrected_modes, small.converged.shape) == (True, 0, (2, 2))
    assert error(small.image, field) < 0.9 * error(large.image, field)
    assert contrast(small.image, field) == pytest.approx(1, abs=0.08)  # seeds give 0.93 to 0.95
    # Such patches solve fewer modes, on a coarser pupil, which a saved result must remember.
    io.write(small, tmp_path / "a.fits")
    saved = io.read_result(tmp_path / "a.fits")
    assert saved._solved.plan.model.seeing.is_coarse
    assert_allclose(saved.apply(frames), small.apply(frames), rtol=1e-4)


def test_a_wrong_r0_in_a_header_yields_to_the_frames(frames):
    result = deconvolver().restore([NDData(f, meta={"ATMOS_R0": 0.06}) for f in frames[:6, :96]])
    assert result.calibrated
    assert result.d_over_r0 == pytest.approx(4, rel=0.25)


class TestTheory:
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
        pupil = Seeing(1 / 3, 0, 10).pupil
        lags = np.arange(1, pupil.across) / pupil.across
        assert_allclose(pupil.structure_function(pupil.variances), 6.88 * lags ** (5 / 3), rtol=0.1)

    @pytest.mark.parametrize("modes", [20, 65, 1600])
    def test_the_halo_holds_nolls_fitting_error(self, modes):
        seeing = Seeing(1 / 3, 0, 1).corrected(10, modes, 0.0)
        noll = 0.2944 * (modes + 1) ** -0.866 * 10 ** (5 / 3)
        assert np.median(seeing.structure) / 2 == pytest.approx(noll, rel=0.25)

    def test_an_exposure_averages_what_a_moving_screen_does(self):
        screens = simulate.phase_screens(200, 40, r0=20, random_state=0)
        # The wind carries 40 samples, which is the aperture here, in a seventh of a second.
        assert screens.var(axis=2).mean() == pytest.approx(
            averaged_variance(Seeing(1 / 3, 0, 2), 1 / 7), rel=0.15
        )

    def test_each_frame_has_its_own_r0_and_lock(self):
        seeing = Seeing(1 / 3, 0, 1).corrected(8, 35, 0.05)
        settings = Settings(strengths=np.array([1, 2, 1.0]), locked=np.array([True, True, False]))
        defocus = Prior(seeing, settings, np.arange(3)).variances[0, :, 0]
        assert defocus[1] == pytest.approx(2 * defocus[0])
        assert defocus[2] == pytest.approx(0.0232 * 8 ** (5 / 3), rel=0.1)  # Noll's
        assert defocus[0] < 0.1 * defocus[2]


@pytest.mark.parametrize(
    ("seeing", "shown", "settings", "words"),
    [
        ((5, 0, 0.97), 5, {}, ""),
        ((15, 0, 0.97), 15, {}, "FrameSelector"),
        ((8, 0, 0.8), 8, {"exposure": 0.03}, "shorter"),
        ((8, 0, 1), 5, {"d_over_r0": 8}, "observed wavelength"),
        ((8, 35, 0.75), 7, {"d_over_r0": 8}, ""),
        ((4, 35, 0.75), 7, {"d_over_r0": 4}, "observed wavelength"),
        ((8, 35, 0.75), 8, {"corrected_modes": 35}, "sensor's r0."),
        ((3, 35, 0.75), 3, {}, ""),
        ((3, 35, 0.75), 3, {"effort": 0.25}, "Raise effort"),
        ((3, 65, 0.75), 3, {}, "r0 and corrected_modes"),
        ((30, 1600, 0.75), 30, {"d_over_r0": 30}, "stray_light"),
    ],
)
def test_what_puts_the_contrast_in_doubt(seeing, shown, settings, words):
    made = Seeing(1 / 3, 0, 1, frozen=seeing[2]).corrected(*seeing[:2], 0.07)
    doubt = contrast_doubt(Measured(made, 96, shown, made.has_mirror), Settings(**settings), 9)
    assert words in doubt if words else not doubt


class TestHeaders:
    @pytest.mark.parametrize(
        ("value", "comment", "wavelength"),
        [
            (0.1, "", 500),
            (10, "", 500),
            (10, "[cm] Atmospheric coherence length", 500),
            (0.1, "[m] HOAOFriedParameter", 500),
            (100, "Fried parameter at 550 nm in mm", 550),
            (0.1, "r0 @ 6563 A", 656.3),
        ],
    )
    def test_r0_has_its_unit_and_wavelength(self, value, comment, wavelength):
        settings = settings_for(with_cards(*[[("ATMOS_R0", value, comment)]] * 2))
        assert settings.d_over_r0 == pytest.approx(10 * (wavelength / 854.2) ** 1.2)

    @pytest.mark.parametrize("unlocked", [False, 0, 0.4])
    def test_r0_varies_and_is_not_trusted_while_the_mirror_is_unlocked(self, unlocked):
        rows = (0.1, True), (0.2, 1), (0.01, unlocked), (-1, 1)
        cards = [[("ATMOS_R0", r0), ("AO_LOCK", lock), ("AO_NMODE", 50)] for r0, lock in rows]
        settings = settings_for(with_cards(*cards))
        assert settings.locked.tolist() == [True, True, False, True]
        assert settings.corrected_modes == 50
        each = settings.d_over_r0 * settings.strengths ** (3 / 5) * (854.2 / 500) ** 1.2
        assert_allclose(each[:2], [10, 5])
        assert_allclose(settings.strengths[2:], 1)

    def test_a_mirror_that_never_locked_leaves_all_to_the_data(self):
        cards = [("ATMOS_R0", 0.1), ("AO_LOCK", False), ("AO_NMODE", 50)]
        settings = settings_for(with_cards(cards, cards))
        assert (settings.d_over_r0, settings.corrected_modes, settings.locked) == (None,) * 3

    def test_parameters_come_first(self):
        cards = [("ATMOS_R0", 0.1), ("AO_NMODE", 50)]
        settings = settings_for(with_cards(cards, cards), r0="25 cm", corrected_modes=0)
        assert (settings.d_over_r0, settings.corrected_modes) == (4, 0)

    def test_the_ssts_extensions(self, frames, tmp_path):
        def extension(name, values, unit, shape):
            size = values.size
            columns = [
                fits.Column(name, f"{size}E", unit, dim=shape, array=values[None]),
                fits.Column(f"TIME-{name}", "6D", "s", array=[100 + np.arange(6.0)]),
            ]
            return fits.BinTableHDU.from_columns(columns, name=f"VAR-EXT-{name}")

        cube = fits.PrimaryHDU(frames[:4])
        cube.header.update(DATEREF="2020-07-27T00:00:00", CTYPE3="UTC", CRPIX3=1, CRVAL3=101.0)
        cube.header.update(CDELT3=1.0, ATMOS_R0=0.5, AO_NMODE=84)
        cube.header["VAR_KEYS"] = "VAR-EXT-ATMOS_R0;ATMOS_R0,VAR-EXT-AO_LOCK;AO_LOCK"
        r0 = np.c_[np.full(6, 0.3), np.arange(10, 16) / 100]
        lock = np.array([1, 1, 1, 0.2, 1, 1])
        tables = extension("ATMOS_R0", r0, "m", "(2,6)"), extension("AO_LOCK", lock, None, None)
        fits.HDUList([cube, *tables]).writeto(tmp_path / "sst.fits")
        burst = io.read(tmp_path / "sst.fits")
        assert_allclose(StatedSeeing.of(unpack(burst).bursts[0]).r0, [0.11, 0.12, np.nan, 0.14])
        kept = FrameSelector(keep=2).fit_transform(burst)
        order = [np.flatnonzero((frames[:4] == f).all(axis=(1, 2)))[0] for f in kept.data]
        assert_allclose(kept.meta["FRAME_R0"], 0.11 + 0.01 * np.array(order))
        shown = run(f"info {tmp_path / 'sst.fits'}").output
        assert all(text in shown for text in ("12.3 cm at 500 nm", "84, from", "in 1 of 4 frames"))


class TestStrayLight:
    WINGS = np.outer(*[signal.windows.gaussian(101, 30 / 2.355)] * 2)
    WINGS *= 0.2 / WINGS.sum()

    def test_it_is_removed_from_the_image_and_from_other_channels(self, sun, frames, tmp_path):
        veiled = 0.8 * frames + 0.2 * ndimage.gaussian_filter(frames, (0, 30 / 2.355, 30 / 2.355))
        result = deconvolver(stray_light=self.WINGS).restore(veiled)
        assert contrast(result.image, sun) == pytest.approx(1, abs=0.05)
        assert result.image.mean() == pytest.approx(veiled.mean(), rel=1e-3)
        io.write(result, tmp_path / "a.fits")
        assert error(io.read_result(tmp_path / "a.fits").apply(veiled), result.image) < 0.02

    def test_its_forms_agree(self, frames):
        whole = 7 * np.pad([[0.8]], 50) + 7 * self.WINGS
        forms = self.WINGS, whole, (0.2, 30), [0.2, "1.77 arcsec"], (0.2, 1.77 * u.arcsec)
        veiled = 0.8 * frames[0] + 0.2 * ndimage.gaussian_filter(frames[0], 30 / 2.355)
        for form in forms:
            clean = settings_for(frames, stray_light=form).stray_light.removed_from(veiled)
            assert_allclose(clean, frames[0], rtol=1e-3)

    @pytest.mark.parametrize(
        ("value", "words"),
        [
            (0.1, "a fraction and a width"),
            ((10, 5), "fraction"),
            ((0.1, "5 m"), "width"),
            ((0.1, -1), "width"),
            (np.full((3, 3), np.nan), "finite"),
            (np.ones((9, 9)), "no sharp core"),
        ],
    )
    def test_bad_values(self, frames, value, words):
        with pytest.raises(ValueError, match=words):
            deconvolver(stray_light=value).fit(frames)


def test_the_command_line(frames, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    io.write(frames[:4, :64, :64], "a.fits")
    optics = "--diameter 1m --wavelength 854nm --pixel-scale 0.059arcsec --max-iter 2"
    known = "--r0 25cm --corrected-modes 9 --stray-light 0.1 2arcsec"
    with warnings.catch_warnings(action="ignore"):
        run(f"restore a.fits -o b.fits {optics} {known}")
    header = fits.getheader("b.fits")
    assert (header["SR_R0"], header["SR_NMODE"]) == (0.25, 9)
    assert "stray_light=(0.1, '2arcsec')" in str(header["HISTORY"])
