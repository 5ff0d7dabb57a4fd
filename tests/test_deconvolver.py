import pickle
import threading
from unittest.mock import patch

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal
from sklearn.pipeline import make_pipeline

from solarrestore import FrameSelector, MultiFrameBlindDeconvolver, plotting, simulate
from solarrestore._imaging.grid import band_images
from solarrestore._mfbd.wavefront.dynamics import leapfrog
from solarrestore._mfbd.wavefront.solver import trajectories
from solarrestore.exceptions import ConvergenceWarning, OpticsWarning, QualityWarning

from .containers import as_map, sky, sky_wcs
from .helpers import SAMPLING, best_frame_error, deconvolver, error, moved, offset, optics_for


@pytest.fixture(scope="module")
def result(plain):
    return plain


def test_it_is_far_truer_than_the_best_frame(result, frames, sun):
    assert error(result.image, sun) < 0.225 * best_frame_error(frames, sun)
    assert result.image.std() == pytest.approx(sun.std(), rel=0.06)
    assert np.abs(offset(result.image, sun)).max() < 0.06


def test_it_reports_the_seeing_noise_and_convergence(result):
    assert result.d_over_r0 == pytest.approx(4, rel=0.2)
    assert u.isclose(result.r0, 25 * u.cm, rtol=0.25)
    assert result.noise == pytest.approx(0.01, rel=0.05)
    assert result.cutoff == pytest.approx(1 / SAMPLING)
    assert result.calibrated
    assert result.converged.all()
    assert result.stop_reason.tolist() == [["converged"]]


def test_the_psfs_and_shifts_reproduce_the_frames(result, frames):
    for frame, psf, shift in zip(frames, result.psfs(), result.shifts, strict=True):
        predicted = ndimage.shift(signal.fftconvolve(result.image, psf, "same"), shift)
        assert np.std((predicted - frame)[40:-40, 40:-40]) < 1.05 * 0.01
    assert result.psfs((0, 0), size=8).shape == (10, 8, 8)
    with pytest.raises(ValueError, match="position must be"):
        result.psfs((0, 999))


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({"sampling": 1.3}, 0.265),
        ({"sampling": 5}, 0.11),
        ({"d_over_r0": 9}, 0.18),
        ({"obscuration": 0.35}, 0.16),  # other libraries' rounding gives up to 0.14
        ({"distortion": 1.5}, 0.135),
    ],
    ids=str,
)
@pytest.mark.slow
def test_other_optics_and_seeing(options, most):
    options = {"sampling": 3, "d_over_r0": 5, "obscuration": 0, **options}
    sun = simulate.scene(160, granule_size=7 * options["sampling"], random_state=1)
    frames = simulate.burst(sun, 12, noise=0.005, random_state=1, **options)
    found = deconvolver(
        **optics_for(options["sampling"]), obscuration=options["obscuration"]
    ).restore(frames)
    assert error(found.image, sun) < most * best_frame_error(frames, sun)
    assert found.d_over_r0 == pytest.approx(options["d_over_r0"], rel=0.2)


@pytest.mark.slow
def test_more_frames_give_a_better_image(sun):
    bursts = (
        simulate.burst(sun, n, d_over_r0=4, sampling=SAMPLING, random_state=0) for n in (4, 10, 28)
    )
    few, some, many = (error(deconvolver(r0="25 cm").transform(burst), sun) for burst in bursts)
    assert many < 0.9 * some < 0.81 * few


def test_coloured_noise_is_not_amplified(sun):
    clean = simulate.burst(sun, 10, d_over_r0=4, sampling=SAMPLING, noise=0, random_state=3)
    noise = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(0, 0.02, clean.shape), (0, 1, 1)
    )
    assert error(deconvolver().transform(clean + noise), sun) < 0.3 * best_frame_error(clean, sun)


@pytest.fixture(scope="module")
def two_atmospheres():
    """A field whose blur changes twice from left to right."""
    sun = simulate.scene((128, 288), sunspot=False, random_state=2)
    options = {"d_over_r0": 3, "sampling": SAMPLING, "noise": 0.005}
    bursts = [simulate.burst(sun, 10, random_state=seed, **options) for seed in (0, 1)]
    bursts = [np.array([moved(f, -offset(f, sun)) for f in burst]) for burst in bursts]
    share = np.clip(0.5 + 2 * np.cos(np.arange(288) * 2 * np.pi / 288), 0, 1)
    return sun, share * bursts[0] + (1 - share) * bursts[1]


@pytest.mark.slow
def test_patches_follow_a_changing_blur_without_seams(two_atmospheres):
    sun, frames = two_atmospheres
    # Frames that do not move, and whose blur changes so much, could well be corrected ones.
    found = deconvolver(n_jobs=2, corrected_modes=0).restore(frames)
    assert found.converged.size > 1
    assert error(found.image, sun) < 0.245 * best_frame_error(frames, sun)
    steps = np.abs(np.diff(found.image - sun, axis=1)).mean(axis=0)[12:-12]
    assert steps.max() < 2.1 * np.median(steps)
    assert_array_equal(deconvolver(n_jobs=1, corrected_modes=0).transform(frames), found.image)


def test_threads_share_the_frames_of_a_lone_patch_and_change_no_pixel(frames):
    threads, burst = set(), frames[:, :64, :64]

    def noted(*arguments):
        threads.add(threading.get_ident())
        return band_images(*arguments)

    small_cache = patch("solarrestore._imaging.operator._CACHED", 1)  # as if the patch were large
    with patch("solarrestore._imaging.frames.band_images", noted), small_cache:
        alone = deconvolver(n_jobs=1).transform(burst)
        assert len(threads) == 1
        assert_array_equal(deconvolver(n_jobs=2).transform(burst), alone)
    assert len(threads) > 1


@pytest.mark.filterwarnings("ignore::solarrestore.exceptions.ConvergenceWarning")
def test_little_free_memory_means_fewer_threads_and_the_same_pixels(frames):
    restorer = deconvolver(r0="25 cm", patch_size=64, max_iter=1, n_jobs=4)

    def threads_and_image(free):
        threads = set()

        def noted(*arguments):
            threads.add(threading.get_ident())
            return band_images(*arguments)

        with (
            patch("solarrestore._imaging.frames.band_images", noted),
            patch("solarrestore._kernels.threads.free_memory", lambda: free),
        ):
            image = restorer.transform(frames[:4])
        return len(threads), image

    (many, expected), (few, image) = threads_and_image(1e10), threads_and_image(1e6)
    assert many > 2
    assert few == 1
    assert_array_equal(image, expected)


def test_apply_warns_of_frames_that_were_not_taken_with_the_solved_ones(frames, plain):
    with pytest.warns(QualityWarning, match="blur does not explain"):
        plain.apply(frames[::-1])


@pytest.mark.filterwarnings("ignore::solarrestore.exceptions.ConvergenceWarning")
@pytest.mark.slow
def test_small_patches_remove_stray_light_as_one_large_patch_does():
    sun = simulate.scene(224, sunspot=False, random_state=0)
    umbra = np.hypot(*np.indices(sun.shape) - 112) < 70
    sun = sun * ndimage.gaussian_filter(np.where(umbra, 0.2, 1), 3)
    frames = simulate.burst(sun, 8, d_over_r0=5, sampling=SAMPLING, random_state=0)
    small, large = (
        deconvolver(patch_size=size, r0="20 cm", max_iter=2).transform(frames) for size in (64, 256)
    )
    core = np.s_[90:134, 90:134]
    assert abs(np.mean((small - large)[core])) < 0.05 * np.mean((frames - large)[:, *core])


def test_without_optics_it_warns_and_still_restores(frames, sun):
    with pytest.warns(OpticsWarning, match="Unknown diameter, pixel_scale:"):
        found = MultiFrameBlindDeconvolver(wavelength=854 * u.nm).restore(NDData(frames))
    assert error(found.image.data, sun) < 0.21 * best_frame_error(frames, sun)
    assert (found.calibrated, found.r0, found.image.meta["SR_CALIB"]) == (False, None, False)
    assert "contrast is not calibrated" in found.image.meta["HISTORY"]


@pytest.mark.filterwarnings("ignore::solarrestore.exceptions.ConvergenceWarning")
class TestOpticsInHeaders:
    quick = MultiFrameBlindDeconvolver(max_iter=1, diameter="1 m")

    @pytest.mark.parametrize(
        "cards",
        [
            {"WAVELNTH": 8542, "WAVEUNIT": "Angstrom"},
            {"WAVELNTH": 854.2, "WAVEUNIT": -9},
            {"WAVELNTH": (854.2, "[nm] line centre")},
        ],
    )
    @pytest.mark.filterwarnings("ignore:The contrast is not calibrated")  # by three small frames
    def test_stated_cards_are_used(self, frames, cards):
        header = fits.Header()
        header.update({**cards, "APTDIA": 1000})
        burst = NDData(frames[:3, :48, :48], meta=header, wcs=sky_wcs(3))
        found = MultiFrameBlindDeconvolver(max_iter=1).restore(burst)
        assert found.cutoff == pytest.approx(1 / SAMPLING, rel=1e-4)

    def test_defaults_are_never_used(self, frames):
        maps = [as_map(frame[:48, :48], n) for n, frame in enumerate(frames[:3])]
        for frame in maps:
            del frame.meta["cdelt1"], frame.meta["cdelt2"]
        with pytest.warns(OpticsWarning, match="Unknown pixel_scale:"):
            self.quick.transform(maps)
        with pytest.warns(OpticsWarning, match="Unknown wavelength:"):
            self.quick.transform(NDData(frames[:3], meta={"WAVELNTH": 854}, wcs=sky_wcs(3)))


@pytest.mark.filterwarnings("ignore:.*exposures of 0.5 s average the seeing")  # the header's
def test_a_pipeline_turns_maps_into_one_map(frames, sun):
    maps = [as_map(frame, index) for index, frame in enumerate(frames)]
    for frame in maps:
        frame.meta["wavelnth"] = 8542
    pipeline = make_pipeline(FrameSelector(keep=50), MultiFrameBlindDeconvolver(diameter=1 * u.m))
    sharp = pipeline.fit_transform(maps)
    assert (type(sharp), sharp.unit) == (type(maps[0]), u.ct)
    assert_allclose(sky(sharp, 70, 80), sky(maps[0], 70, 80))
    assert error(sharp.data, sun) < 0.25 * best_frame_error(frames, sun)
    assert sharp.meta["sr_dr0"] == pytest.approx(4, rel=0.2)
    assert sharp.meta["sr_r0"] == pytest.approx(0.25, rel=0.25)
    assert sharp.meta["sr_noise"] == pytest.approx(0.01, rel=0.05)
    assert "Convergence of each patch" in sharp.meta["history"]


@pytest.mark.filterwarnings("ignore:.*the noise filter takes")  # with too much noise stated
@pytest.mark.slow
def test_overrides(result, frames, sun):
    plain = error(result.image, sun)
    told = deconvolver(r0="25 cm", noise=0.01, patch_size=80).restore(frames)
    assert (told.d_over_r0, told.noise) == pytest.approx((4, 0.01))
    assert max(told.patch_shape) < 100
    assert error(told.image, sun) < 1.2 * plain
    assert error(deconvolver(noise=[0.1, 0.1], r0="25 cm").transform(frames), sun) > 2.2 * plain
    few_modes = deconvolver(n_modes=20, r0="25 cm").transform(frames)
    assert np.std(few_modes - result.image) / sun.std() > 0.55 * plain
    assert few_modes.std() == pytest.approx(sun.std(), rel=0.12)
    other_seed = deconvolver(random_state=1).transform(frames)
    assert 0 < np.std(other_seed - result.image) / sun.std() < 0.55 * plain


@pytest.mark.filterwarnings("ignore::solarrestore.exceptions.SolarRestoreWarning")
def test_the_noise_is_in_the_images_unit_though_a_frame_left_out_has_another(frames):
    burst = [np.nan * frames[0, :48, :48] * u.mm, *(frames[:3, :48, :48] * u.m)]
    found = deconvolver(noise=4 * u.mm, r0="25 cm", max_iter=1).restore(burst)
    assert (found.image.unit, found.noise) == (u.m, pytest.approx(0.004))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"wavelength": "854 kg"}, "such as '656.3 nm'"),
        ({"wavelength": "854 m"}, "pixels per lambda/D"),
        ({"psf_model": "gauss"}, "'auto', 'wavefront'"),
        ({"regularization": 0}, "above 0"),
        ({"obscuration": 1}, "below 0.8"),
        ({"noise": -1}, "positive"),
        ({"noise": 1 * u.K}, "not the frames' unit"),
        ({"r0": "10 cm", "diameter": None}, "Pass diameter too"),
        ({"patch_size": 5}, "at least 32"),
    ],
)
def test_bad_parameters(frames, parameters, message):
    with pytest.raises(ValueError, match=message):
        deconvolver(**parameters).transform(frames)


def test_an_unconverged_solve_warns(frames):
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        result = deconvolver(max_iter=3).restore(NDData(frames))
    assert not result.converged.any()
    assert result.stop_reason.item() == result.image.meta["SR_STOP"] == "max_iter"


@pytest.mark.filterwarnings("ignore::solarrestore.exceptions.SolarRestoreWarning")
class TestDoubtfulResultsWarn:
    def test_optics_that_cannot_pass_the_detail(self, frames):
        with pytest.warns(OpticsWarning, match="beyond the cut-off"):
            deconvolver(diameter="25 cm", max_iter=1).transform(frames)

    def test_a_scene_that_changes(self, frames):
        with pytest.warns(QualityWarning, match="may be worse than the best frame"):
            deconvolver(max_iter=4).transform(
                frames + 0.7 * np.array([np.roll(f.T, 14 * n, 0) for n, f in enumerate(frames)])
            )

    @pytest.mark.parametrize("wrong", [{"noise": 2e-4}, {"regularization": 1e5}], ids=str)
    def test_settings_that_ruin_the_image(self, frames, wrong):
        with pytest.warns(QualityWarning, match="may be worse than the best frame"):
            deconvolver(**wrong, max_iter=4).transform(frames[:6])


class TestApply:
    @pytest.fixture(scope="class")
    @staticmethod
    def channel():
        """Another scene through the same atmosphere: one seed draws the same wavefronts."""
        other = simulate.scene(144, sunspot=False, random_state=8)
        return other, simulate.burst(
            other, 10, d_over_r0=4, sampling=SAMPLING, noise=0.1, random_state=3
        )

    def test_it_beats_solving_a_noisy_channel_alone(self, result, channel):
        other, noisy = channel
        applied = error(result.apply(noisy), other)
        assert applied < error(deconvolver().transform(noisy), other)
        assert applied < 0.33

    def test_it_restores_a_clean_channel_as_well_as_the_solved_one(self, result, channel):
        frames = simulate.burst(channel[0], 10, d_over_r0=4, sampling=SAMPLING, random_state=3)
        assert error(result.apply(frames), channel[0]) < 0.1

    def test_a_shared_filter_is_linear(self, result, frames, channel):
        def restored(burst):
            return result.apply(burst, noise_filter="shared")

        assert_allclose(
            restored(3 * frames - channel[1]),
            3 * restored(frames) - restored(channel[1]),
            atol=2e-4,
        )
        assert_allclose(restored(frames)[12:-12, 12:-12], result.image[12:-12, 12:-12], atol=0.01)

    def test_containers_pickling_and_mismatch(self, result, frames):
        maps = [as_map(frame, index) for index, frame in enumerate(frames)]
        applied = pickle.loads(pickle.dumps(result)).apply(maps)
        assert_array_equal(applied.data, result.apply(frames))
        assert "another channel" in applied.meta["history"]
        with pytest.raises(ValueError, match="10 frames of shape"):
            result.apply(frames[1:])


def test_plots_show_the_result(result, frames, sun):
    panels = plotting.before_after(frames, result.image, sun, figure=Figure()).axes
    assert_array_equal(panels[1].images[0].get_array(), result.image)
    assert len({panel.images[0].get_clim() for panel in panels}) == 1
    sheet = plotting.psf_field(result, 2, figure=Figure()).axes[0].images[0].get_array()
    assert sheet.argmax() == result.psfs(size=len(sheet))[2].argmax()
    before, after, noise, limit = (
        plotting.power_spectra(frames, result, figure=Figure()).axes[0].lines
    )
    assert after.get_ydata()[8] > 8 * before.get_ydata()[8]
    assert noise.get_ydata()[0] == pytest.approx(before.get_ydata()[40], rel=0.3)
    assert limit.get_xdata()[0] == result.cutoff


def test_a_low_effort_takes_fewer_steps_for_a_slightly_poorer_image(frames, sun, plain):
    with patch("solarrestore._mfbd.wavefront.sampler.leapfrog", wraps=leapfrog) as steps:
        quick = deconvolver(effort=0.25).restore(frames)
    assert steps.call_count <= 0.5 * plain.n_iter.sum() * trajectories(plain.d_over_r0, 10)
    assert error(quick.image, sun) < 1.3 * error(plain.image, sun)


@pytest.mark.slow
def test_a_uniform_blur_gives_the_true_seeing_and_one_patch():
    found = []
    for seed in range(3):
        sun = simulate.scene(160, random_state=seed)
        options = {"d_over_r0": 5, "sampling": SAMPLING, "noise": 0.005, "random_state": seed}
        found.append(deconvolver().restore(simulate.burst(sun, 12, **options)))
    assert np.mean([result.d_over_r0 for result in found]) == pytest.approx(5, rel=0.08)
    assert [result.converged.size for result in found] == [1, 1, 1]
