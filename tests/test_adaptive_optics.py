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
    assert saved.contrast_error == result.contrast_error
    assert result.image.meta["SR_CERR"] == round(result.contrast_error, 4)
    assert_allclose(saved.apply(corrected), result.apply(corrected), rtol=1e-6)


def test_an_unstated_mirror_is_found_and_its_halo_doubted(field, corrected):
    with pytest.warns(OpticsWarning, match="Pass the wavefront sensor's r0 and corr") as caught:
        result = deconvolver().restore(corrected)
    assert (len(caught), result.calibrated) == (1, False)
    assert 20 <= result.corrected_modes <= 70
    assert result.d_over_r0 == pytest.approx(8, rel=0.4)  # the mirror hides most of it
    assert contrast(result.image, field) == pytest.approx(1, abs=2 * result.contrast_error)
    assert result.contrast_error < 0.1


def test_a_mirror_that_is_denied_is_found_all_the_same(field, corrected):
    with pytest.warns(OpticsWarning) as caught:
        result = deconvolver(corrected_modes=0, patch_size=256).restore(corrected)
    assert "0 corrected modes were stated, but the frames show" in str(caught[0].message)
    assert result.corrected_modes > 14
    assert contrast(result.image, field) == pytest.approx(1, abs=3 * result.contrast_error)


@pytest.mark.slow
def test_small_patches_follow_a_high_layer(field, tmp_path):
    frames = simulate.burst(field, 10, d_over_r0=4, **SKY | {"high_layer": 0.3})
    small, large = (deconvolver(patch_size=size).restore(frames) for size in (None, 256))
    assert (small.calibrated, small.corrected_modes, small.converged.shape) == (True, 0, (2, 2))
    assert error(small.image, field) < 0.98 * error(large.image, field)
    assert contrast(small.image, field) == pytest.approx(1, abs=0.07)
    # Such patches solve fewer modes, on a coarser pupil, and a saved result must keep its grid.
    io.write(small, tmp_path / "a.fits")
    saved = io.read_result(tmp_path / "a.fits")
    assert_allclose(saved.apply(frames), small.apply(frames), rtol=1e-4)


def test_a_wrong_r0_in_a_header_yields_to_the_frames(frames):
    burst = [NDData(f, meta={"ATMOS_R0": 0.04, "AO_NMODE": 0}) for f in frames[:6, :96]]
    with pytest.warns(OpticsWarning, match="r0 makes D/r0 = 13.1, but the frames show"):
        result = deconvolver().restore(burst)
    assert result.calibrated
    assert result.d_over_r0 == pytest.approx(4, rel=0.25)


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
        assert settings.stated.d_over_r0 == pytest.approx(10 * (wavelength / 854.2) ** 1.2)

    @pytest.mark.parametrize("unlocked", [False, 0, 0.4])
    def test_r0_varies_and_is_not_trusted_while_the_mirror_is_unlocked(self, unlocked):
        rows = (0.1, True), (0.2, 1), (0.01, unlocked), (-1, 1)
        cards = [[("ATMOS_R0", r0), ("AO_LOCK", lock), ("AO_NMODE", 50)] for r0, lock in rows]
        settings = settings_for(with_cards(*cards))
        assert settings.locked.tolist() == [True, True, False, True]
        assert settings.stated.corrected_modes == 50
        each = settings.stated.d_over_r0 * settings.strengths ** (3 / 5) * (854.2 / 500) ** 1.2
        assert_allclose(each[:2], [10, 5])
        assert_allclose(settings.strengths[2:], 1)

    def test_a_mirror_that_never_locked_leaves_all_to_the_data(self):
        cards = [("ATMOS_R0", 0.1), ("AO_LOCK", False), ("AO_NMODE", 50)]
        settings = settings_for(with_cards(cards, cards))
        assert (settings.stated.d_over_r0, settings.stated.corrected_modes, settings.locked) == (
            None,
        ) * 3

    def test_only_a_stated_lock_speaks_for_a_mirror(self):
        assert settings_for(with_cards([("AO_LOCK", True)], [])).stated.mirror.probability > 0.99
        assert settings_for(with_cards([], [])).stated.mirror.probability < 0.5

    @pytest.mark.parametrize(
        ("telescope", "expected"),
        [("Daniel K. Inouye Solar Telescope", [0.1, np.nan, np.nan]), ("SST", [0.1, 0.35, np.nan])],
    )
    def test_dkists_rule_for_a_valid_r0(self, telescope, expected):
        rows = (0.1, 100), (0.35, 0), (0.1, 101)
        cards = [[("TELESCOP", telescope), ("ATMOS_R0", r0), ("OOBSHIFT", n)] for r0, n in rows]
        assert_allclose(StatedSeeing.of(unpack(with_cards(*cards)).bursts[0]).r0, expected)

    def test_parameters_come_first(self):
        cards = [("ATMOS_R0", 0.1), ("AO_NMODE", 50)]
        settings = settings_for(with_cards(cards, cards), r0="25 cm", corrected_modes=0)
        assert (settings.stated.d_over_r0, settings.stated.corrected_modes) == (4, 0)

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
        shown = run(["info", str(tmp_path / "sst.fits")]).output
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
    known = "--r0 25cm --corrected-modes 2 --stray-light 0.1 2arcsec"
    with warnings.catch_warnings(action="ignore"):
        run(f"restore a.fits -o b.fits {optics} {known}")
    header = fits.getheader("b.fits")
    assert (header["SR_R0"], header["SR_NMODE"]) == (0.25, 2)
    assert "stray_light=(0.1, '2arcsec')" in str(header["HISTORY"])
