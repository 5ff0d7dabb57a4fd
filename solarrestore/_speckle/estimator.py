"""The speckle reconstructor."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from solarrestore._base.checks import (
    UNCALIBRATED,
    change_warning,
    given,
    judge,
    warn_of_unknown_optics,
    wrong_settings,
)
from solarrestore._base.contrast import OF_SPECKLE, ContrastError, overruled
from solarrestore._base.observation import with_headers, with_r0
from solarrestore._base.optical import (
    OpticalRestorer,
    contrast_cards,
    fallback_card,
    fried_parameter,
    noise_card,
    seeing_cards,
)
from solarrestore._base.telescope import Glimpse, excerpt
from solarrestore._containers import Burst
from solarrestore._containers.given_optics import with_optics
from solarrestore._containers.optics import Optics
from solarrestore._containers.samples import Sample
from solarrestore._containers.seeing import StatedSeeing
from solarrestore._kernels.frames import Array, Frames
from solarrestore._patches.settings import BurstSettings, noise_at
from solarrestore._registration import AlignedFrames, coverage, linear_parts, register
from solarrestore._safeguards import Fallback, find_changes, safeguarded, stack_weight, without
from solarrestore._speckle.calibration import Calibration, calibrate
from solarrestore._speckle.engine import reconstruct
from solarrestore._speckle.noise_filter import filtered
from solarrestore._speckle.plan import SpecklePlan
from solarrestore._speckle.ratio import SpectralRatio
from solarrestore._speckle.result import SpeckleResult

LEAST_FRAMES = 30
_LEAST_DISCS = 3  # seeing discs across the field, or every pixel lies near an edge


class SpeckleReconstructor(OpticalRestorer[SpeckleResult]):
    """Restore one sharp image from a long burst of short exposures, by speckle masking.

    The frames are aligned and cut into overlapping patches. In each, the Fourier amplitudes come
    from the frames' mean power and the speckle transfer function, and the phases from their mean
    bispectrum. No frame's PSF is solved for, so it is several times as fast as
    `MultiFrameBlindDeconvolver`, and it holds only a few frames at a time. It needs 30 frames, and
    is meant for a hundred or more. Whatever is left as None comes from the data.

    Parameters
    ----------
    diameter, wavelength, pixel_scale : `~astropy.units.Quantity` or str, optional
        The telescope's aperture (``"98 cm"``), the observed wavelength (``"656.3 nm"``) and the
        width of a pixel (``"0.06 arcsec"``). Each defaults to what the header states. If one is
        unknown, the diffraction limit is guessed from the data, with a warning, and the
        image's contrast is not calibrated.
    obscuration : float, default 0
        The diameter of the central obscuration over that of the aperture.
    regularization : float, default 1
        Multiplies the strength of the noise filter. Larger is smoother.
    r0 : `~astropy.units.Quantity` or str, optional
        Fried's parameter at the observed wavelength. It needs the optics. It defaults to the
        headers' ``ATMOS_R0``, and then to what the spectral ratio shows.
    corrected_modes : int, optional
        How many modes the adaptive optics correct, tip and tilt included; 0 for an open telescope.
        It defaults to the headers' ``AO_NMODE``, and then to what the frames show. Frames that
        rule out either value overrule it, with a warning.
    stray_light : tuple or array, optional
        The instrument's own wide PSF, which is then removed, in any form that
        `MultiFrameBlindDeconvolver` takes: ``(0.1, "5 arcsec")``, for one.
    noise : float, array or `~astropy.units.Quantity`, optional
        The standard deviation of one frame's noise, in the frames' unit, whose power is taken from
        theirs. An array gives it at frequencies spread evenly from 0 to 0.5 cycles a pixel. By
        default it is measured in each patch.
    patch_size : int, optional
        The approximate side of a patch, in pixels. By default 26 lambda/D, and more in poor seeing.
    destretch : bool, default True
        Whether to undo local distortion as well as each frame's shift.
    channel_axis : int, optional
        The axis of the channels, if the frames are in colour. `transform` then restores red, green
        and blue each on its own, and aligns them. ``wavelength`` may then be a list of three.
    n_jobs : int or None, default -1
        The number of threads; -1 is all cores. It changes no result.

    Attributes
    ----------
    corrected_modes_ : int or None
        The modes that the mirror corrects, if `fit` learnt that from a list of bursts.

    See Also
    --------
    MultiFrameBlindDeconvolver : For short bursts, several cameras or an uncertainty.

    Examples
    --------
    >>> from solarrestore import SpeckleReconstructor, metrics, simulate
    >>> sun = simulate.scene(64, sunspot=False, random_state=0)
    >>> frames = simulate.burst(sun, 60, random_state=0)
    >>> speckle = SpeckleReconstructor(
    ...     diameter="1 m", wavelength="858 nm", pixel_scale="0.059 arcsec"
    ... )
    >>> sharp = speckle.fit_transform(frames)
    >>> bool(metrics.rmse(sun, sharp) < 0.5 * metrics.rmse(sun, frames).min())
    True
    """

    def __init__(
        self,
        *,
        diameter: Any = None,
        wavelength: Any = None,
        pixel_scale: Any = None,
        obscuration: float = 0.0,
        regularization: float = 1.0,
        r0: Any = None,
        corrected_modes: int | None = None,
        stray_light: Any = None,
        noise: Any = None,
        patch_size: int | None = None,
        destretch: bool = True,
        channel_axis: int | None = None,
        n_jobs: int | None = -1,
    ) -> None:
        self.diameter = diameter
        self.wavelength = wavelength
        self.pixel_scale = pixel_scale
        self.obscuration = obscuration
        self.regularization = regularization
        self.r0 = r0
        self.corrected_modes = corrected_modes
        self.stray_light = stray_light
        self.noise = noise
        self.patch_size = patch_size
        self.destretch = destretch
        self.channel_axis = channel_axis
        self.n_jobs = n_jobs

    @property
    def _processing(self) -> str:
        return "SPECKLE-DECONVOLUTION"

    def _check_parameters(self) -> None:
        super()._check_parameters()
        self._burst_settings()

    def _settings(self, burst: Burst, optics: Optics) -> BurstSettings:
        settings = self._for_burst(self._burst_settings(), burst, optics)
        return with_r0(with_headers(settings, optics, StatedSeeing.of(burst)), optics, self.r0)

    def _planned(
        self, burst: Burst, settings: BurstSettings
    ) -> tuple[AlignedFrames, SpecklePlan, list[str]]:
        """Return the frames, their plan, and notes on what was filtered out of them."""
        surveyed, workers = self._survey(burst), self._workers
        clean, notes = self._without_patterns(burst, surveyed, settings.cutoff)

        def planned(source: Frames) -> tuple[AlignedFrames, SpecklePlan]:
            # The bispectrum ignores shifts, so further passes of alignment gain nothing.
            registration = register(source, surveyed, workers, self.destretch, passes=1)
            frames = AlignedFrames.least_altered(source, registration)
            return frames, SpecklePlan.of(frames, settings, workers)

        frames, plan = planned(clean)
        if changes := find_changes(frames, plan.apparent.blur_radius, workers):
            frames, plan = planned(without(changes, clean, frames.registration))
            notes += given([change_warning(changes)])
        return frames, plan, notes

    def _glimpse(self, sample: Sample) -> Glimpse | None:
        settings = self._settings(sample.burst, self._optics.completed(sample.burst))
        if settings.cutoff is None or settings.stated.corrected_modes is not None:
            return None
        frames, plan, _ = self._planned(excerpt(sample.burst), settings)
        ratio = SpectralRatio.of(reconstruct(frames, plan, self._workers), plan)
        return Glimpse(calibrate(ratio, plan, frames.registration.indices).estimate)

    def _restore(self, sample: Sample) -> SpeckleResult:
        burst = sample.burst
        optics = self._optics.completed(burst)
        settings = self._with_learnt(self._settings(burst, optics))
        frames, plan, notes = self._planned(burst, settings)
        registration, used = frames.registration, frames.registration.indices
        warn_of_unknown_optics(optics, plan.apparent.cutoff)
        pixels, fallback, calibration, error = self._pixels(frames, plan)

        noise = float(np.sqrt(plan.spectra.noise_variance) * registration.gains.mean())
        causes = list(_causes_of_failure(plan, len(used), noise))
        if settings.noise is not None:
            noise = float(noise_at(settings.noise, plan.spectra.reach))
        noise /= burst.unit_factor(int(used[0]))
        diameter = None if optics.missing else optics.diameter
        doubt = _doubt(plan, calibration, error) if diameter else ""
        ratio, theory, seeing = calibration.ratio, calibration.theory, calibration.theory.seeing
        verdict = judge(pixels, plan.spectra, seeing.cutoff, registration, doubt, causes, fallback)
        calibrated = bool(diameter and not doubt and verdict.is_sound)
        contrast_error = error.total if diameter else None
        notes += [] if calibrated else [UNCALIBRATED]
        notes += given(overruled(calibration.estimate))
        notes += given(verdict.warnings)
        cards = contrast_cards(calibrated, contrast_error) | fallback_card(fallback)
        cards |= seeing_cards(seeing, diameter, plan.spectrum.size) | noise_card(noise)
        step = self._step(burst, used, *notes, cards=cards)
        warps = linear_parts(registration)
        image = burst.image(pixels, used, registration.shifts, step, warps=warps)
        return SpeckleResult(
            image=with_optics(image, self._optics),
            frames_used=used,
            shifts=registration.shifts,
            noise=noise,
            cutoff=seeing.cutoff,
            contrast_error=contrast_error,
            calibrated=calibrated,
            d_over_r0=seeing.d_over_r0,
            r0=fried_parameter(seeing, diameter),
            corrected_modes=seeing.corrected_modes,
            patch_shape=(plan.spectrum.size, plan.spectrum.size),
            frequency=ratio.frequency,
            spectral_ratio=np.where(ratio.weights.any(axis=0), ratio.profile, np.nan),
            model_ratio=theory.ratio_at(ratio.frequency),
            transfer_function=theory.transfer(ratio.frequency) ** 2,
            stack_weight=stack_weight(fallback, burst.shape),
        )

    def _pixels(
        self, frames: AlignedFrames, plan: SpecklePlan
    ) -> tuple[Array, Fallback | None, Calibration, ContrastError]:
        """Return the image in the frames' unit, where it is their stack, and its calibration."""
        reconstruction = reconstruct(frames, plan, self._workers)
        calibration = calibrate(
            SpectralRatio.of(reconstruction, plan), plan, frames.registration.indices
        )
        image, lost = filtered(reconstruction, plan, calibration.transfer, self._workers)
        # Few wavefronts stray from the theory's statistics.
        independent = len(frames) / plan.correlation_time
        gain_error = partial(calibration.gain_error, independent)
        error = ContrastError.of(image, gain_error, lost, OF_SPECKLE)
        seen = coverage(frames, calibration.theory.seeing.blur_radius, self._workers)
        image = frames.registration.restored_units(image)
        image[~seen] = np.nan
        seeing, stray = calibration.theory.seeing, plan.settings.stray_light
        safe = safeguarded(image, reconstruction.stack, seeing, stray, workers=self._workers)
        return *safe, calibration, error


def _doubt(plan: SpecklePlan, found: Calibration, error: ContrastError) -> str:
    """Return what puts the contrast in doubt and the remedy, or nothing."""
    seeing = found.theory.seeing
    if min(plan.shape) < (least := _LEAST_DISCS * seeing.speckle_strength / seeing.cutoff):
        return f"much of the light comes from beyond so small a field. Pass {least:.0f} pixels."
    return error.doubt(found.estimate)


def _causes_of_failure(plan: SpecklePlan, n_frames: int, noise: float) -> Iterator[str]:
    """Yield each reason why the image may be worse than a frame. ``noise`` is the measured one."""
    if n_frames < LEAST_FRAMES:
        yield (
            f"{n_frames} frames are too few for speckle statistics, which need {LEAST_FRAMES}. "
            "Use MultiFrameBlindDeconvolver, or --method deconvolve."
        )
    yield from wrong_settings(plan.settings, plan.spectra, noise, plan.apparent.d_over_r0)
