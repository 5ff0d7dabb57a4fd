"""Whatever happened at the telescope, the image is sane, and a warning says what it is."""

import re
import warnings

import numpy as np
import pytest
from astropy.nddata import NDData
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from solarrestore import (
    Channel,
    Channels,
    MultiFrameBlindDeconvolver,
    SpeckleReconstructor,
    io,
    simulate,
)
from solarrestore._safeguards import Stack, fallback_for, stack_weight, with_dark_sky
from solarrestore.exceptions import OpticsWarning, QualityWarning

from .helpers import OPTICS, SAMPLING, deconvolver, error, source

SKY = {"d_over_r0": 4, "sampling": SAMPLING, "random_state": 1}
OPEN = {"corrected_modes": 0, "n_jobs": 1}


def noise(shape, size, seed=0):
    return np.random.default_rng(seed).normal(0, size, shape)


class TestChanges:
    @pytest.fixture(scope="class")
    @staticmethod
    def flaring():
        sun = simulate.scene(96, sunspot=False, random_state=1)
        kernel = source(sun.shape, (28, 34), 10)
        quiet, bright = (simulate.burst(sun + a * kernel, 40, noise=0, **SKY) for a in (0, 1))
        frames = quiet + np.linspace(0, 1, 40)[:, None, None] * (bright - quiet)
        return sun + kernel / 2, frames + noise(frames.shape, 0.005)

    @pytest.mark.parametrize(
        ("restorer", "step"),
        [(SpeckleReconstructor(**OPTICS, **OPEN), 1), (deconvolver(**OPEN), 3)],
    )
    def test_a_flare_is_placed_and_restored_at_its_mean(self, flaring, restorer, step):
        truth, frames = flaring
        with pytest.warns(QualityWarning, match="The Sun changed during the burst") as caught:
            result = restorer.restore(frames[::step])
        place = re.search(r"\((\d+), (\d+)\)", str(caught[0].message)).groups()
        assert_allclose(np.array(place, int), (28, 34), atol=4)
        assert error(result.image, truth) < 0.15
        assert result.d_over_r0 == pytest.approx(4, rel=0.2)

    def test_a_shadow_in_one_frame_leaves_the_seeing_as_it_was(self):
        sun = simulate.scene(96, sunspot=False, random_state=1)
        frames = simulate.burst(sun, 40, **SKY)
        frames[20] *= 1 - 0.3 * source(sun.shape, (30, 30), 20)
        with pytest.warns(UserWarning, match="frame 20|something crossed it"):
            result = SpeckleReconstructor(**OPTICS, **OPEN).restore(frames)
        assert error(result.image, sun) < 0.16


class TestSupport:
    @pytest.fixture(scope="class")
    @staticmethod
    def wide():
        sun = simulate.scene((96, 320), sunspot=False, random_state=0)
        early, late = (ndimage.gaussian_filter(sun, 2) + noise(sun.shape, 1e-3, s) for s in (1, 2))
        return sun, Stack((early + late) / 2, (early - late) / 2, 30)

    def test_the_truth_is_supported(self, wide):
        assert fallback_for(*wide, cutoff=1 / 3) is None

    @pytest.mark.parametrize("kind", ["grain", "stripes"])
    def test_an_artefact_gives_way_to_the_stack_without_a_seam(self, wide, kind):
        sun, stack = wide
        grain = ndimage.gaussian_filter(noise(sun.shape, 1.5), 1)
        artefact = grain if kind == "grain" else 0.5 * np.sin(np.arange(96))[:, None]
        spoilt = sun + artefact * (np.arange(320) < 40)
        fallback = fallback_for(spoilt, stack, 1 / 3)
        image, weight = fallback.blend(spoilt, stack.mean), stack_weight(fallback, sun.shape)
        assert_allclose(image[:, :30], stack.mean[:, :30], atol=0.05)
        assert_allclose(image[:, 140:], sun[:, 140:], atol=1e-6)
        assert np.abs(np.diff(weight)).max() < 0.06
        assert not fallback.has_changed

    @pytest.fixture(scope="class")
    @staticmethod
    def series():
        """Sharp images of one spot, around which the granulation is new in each."""
        spot = 1 - 0.7 * source((96, 96), (16, 16), 8)
        suns = (
            simulate.scene(96, granule_size=7, sunspot=False, random_state=s) for s in range(30)
        )
        frames = np.array([ndimage.gaussian_filter(spot * sun, 0.8) for sun in suns])
        return frames + noise(frames.shape, 0.002)

    def test_a_series_is_no_burst_for_speckle(self, series):
        with pytest.warns(QualityWarning, match="the Sun probably changed"):
            result = SpeckleReconstructor(**OPTICS, **OPEN).restore(NDData(series))
        assert series.min() < np.nanmin(result.image.data) < np.nanmax(result.image.data) < 1.3
        assert result.stack_weight.mean() == pytest.approx(result.image.meta["SR_PLAIN"], abs=0.02)
        assert not result.calibrated

    @pytest.mark.filterwarnings("ignore::solarrestore.exceptions.ConvergenceWarning")
    @pytest.mark.filterwarnings("ignore::solarrestore.exceptions.OpticsWarning")
    def test_a_series_is_stacked_marked_and_saved_with_its_error(self, series, tmp_path):
        restorer = deconvolver(**OPEN, effort=0.25, max_iter=6, uncertainty=True)
        with pytest.warns(QualityWarning, match="does not support a restoration"):
            result = restorer.restore(series[:16])
        assert result.stack_weight.min() == pytest.approx(1)
        assert not result.calibrated
        assert result.uncertainty.mean() > 0.5 * result.image[48:, 48:].std()
        io.write(result, tmp_path / "a.fits")
        saved = io.read_result(tmp_path / "a.fits")
        assert_array_equal(saved.stack_weight, result.stack_weight)
        with warnings.catch_warnings(action="ignore"):
            other = saved.apply(3 * series[:16], noise_filter="shared")
        assert_allclose(other, 3 * result.image, rtol=0.03)

    def test_a_sound_restoration_has_none_of_the_stack(self, plain):
        assert plain.stack_weight.shape == plain.image.shape
        assert not plain.stack_weight.any()

    def test_an_image_that_is_warned_of_as_ruined_is_not_calibrated(self):
        sun = simulate.scene(64, sunspot=False, random_state=0)
        restorer = SpeckleReconstructor(**OPTICS, **OPEN, regularization=1e-9)
        with pytest.warns(QualityWarning) as caught:
            assert not restorer.restore(simulate.burst(sun, 40, **SKY)).calibrated
        assert any("regularization is so low" in str(one.message) for one in caught)


class TestDarkSky:
    @pytest.fixture(scope="class")
    @staticmethod
    def limb():
        disc = simulate.scene(128, sunspot=False, random_state=0) * (np.arange(128) < 60)[:, None]
        return ndimage.gaussian_filter(disc, 0.7) + 0.03 * source(disc.shape, (82, 64), 12) + 0.002

    BOX = np.s_[70:95, 52:77]

    @pytest.mark.parametrize("overdone", [0, 0.1, 0.3])
    def test_a_halo_that_was_overdone_is_given_back(self, limb, overdone):
        stack = (ndimage.gaussian_filter(limb, 3) + ndimage.gaussian_filter(limb, 12)) / 2
        image = limb + overdone * (limb - ndimage.gaussian_filter(limb, 12))
        mended = with_dark_sky(image + noise(limb.shape, 5e-4), stack, 6, 0.02)
        assert mended[self.BOX].sum() == pytest.approx(limb[self.BOX].sum(), rel=0.25)
        assert mended[:50].std() == pytest.approx(limb[:50].std(), rel=0.08)
        assert mended.sum() == pytest.approx(limb.sum(), rel=1e-3)

    def test_ringing_is_not_mended_by_blurring_the_disc(self, limb):
        ringing = limb + 3 * (ndimage.gaussian_filter(limb, 2) - ndimage.gaussian_filter(limb, 3))
        ringing[:60] = limb[:60]
        ringing[:, 32:] = limb[:, 32:]  # no halo dips in one place only
        mended = with_dark_sky(ringing, ndimage.gaussian_filter(limb, 4), 6, 0.02)
        assert mended[:50].std() == pytest.approx(limb[:50].std(), rel=0.03)

    def test_a_corona_loses_less_than_the_error_of_the_halo(self, limb):
        corona = limb + 0.05 * np.exp(-np.abs(np.arange(128) - 60) / 15)[:, None]
        mended = with_dark_sky(corona, ndimage.gaussian_filter(corona, 3), 6, 0.02)
        assert_allclose(mended[66:], corona[66:], atol=0.006)

    def test_a_sunspot_and_signed_data_have_no_sky(self):
        spot = simulate.scene(96, random_state=0) * (1 - 0.95 * source((96, 96), (48, 48), 40))
        for image in spot, spot - spot.mean():
            assert with_dark_sky(image, image, 6, 0.02) is image

    # This limb runs exactly along a row, so whatever it leaves in the image is a stripe.
    @pytest.mark.filterwarnings("ignore:.*stripes along its rows")
    def test_a_prominence_keeps_its_flux(self, limb):
        frames = simulate.burst(limb, 10, noise=0.003, **SKY)
        image = deconvolver(**OPEN).transform(frames)
        assert image[self.BOX].sum() == pytest.approx(limb[self.BOX].sum(), rel=0.25)
        assert frames.mean(axis=0)[self.BOX].sum() > 2 * limb[self.BOX].sum()

    @pytest.mark.parametrize(
        ("restorer", "count"), [(MultiFrameBlindDeconvolver, 8), (SpeckleReconstructor, 30)]
    )
    def test_a_whole_disc_has_no_dark_ring(self, restorer, count):
        radius = np.hypot(*np.indices((112, 112)) - 56)
        disc = np.clip(32.5 - radius, 0, 1) * (1 - 0.4 * (radius / 32) ** 2) + 0.01
        frames = simulate.burst(disc, count, d_over_r0=3, sampling=2, noise=0.005, random_state=0)
        with pytest.warns(OpticsWarning, match="Unknown diameter"):
            image = restorer(n_jobs=1).transform(frames)
        assert image[radius < 48].min() > 0.005


def test_a_pair_has_no_stripes_along_the_rows_that_one_camera_missed():
    sun = simulate.scene(96, sunspot=False, random_state=0)
    static = [0, 0, 0, 0.08, -0.1, 0.06, 0.08]
    sky = {"d_over_r0": 0.01, "sampling": SAMPLING, "static_zernikes": static, "noise": 0.001}
    wide, twin = (simulate.burst(sun, 1, defocus=w, random_state=w, **sky) for w in (0, 1))
    twin[:, :3] = np.nan
    pair = Channels(wide=wide, twin=Channel(twin, shows="wide", defocus=1, aligned=True))
    with warnings.catch_warnings(action="ignore", category=OpticsWarning):
        wrong = deconvolver(**OPEN).transform(pair)["wide"] - sun
    by_row = np.diff(wrong, 2, axis=0)[:, 12:-12].std(axis=1)
    assert by_row[2:10].mean() < 1.35 * by_row[24:-24].mean()
