"""The multi-frame blind deconvolver."""

from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from solarrestore._base.checks import change_warning, given, warn_of_unknown_optics
from solarrestore._base.observation import MOST_ABERRATION, with_headers, with_r0
from solarrestore._base.optical import OpticalRestorer
from solarrestore._base.telescope import Glimpse, Telescope, excerpt
from solarrestore._base.upsampling import check_upsample, filters_of, mixed_filters
from solarrestore._containers import Burst
from solarrestore._containers.optics import Optics
from solarrestore._containers.samples import Name, Sample, named
from solarrestore._containers.seeing import StatedSeeing
from solarrestore._deconvolution.assembly import Assembly, assemble
from solarrestore._deconvolution.images import make_result
from solarrestore._deconvolution.long_bursts import shortlist
from solarrestore._deconvolution.result import PROCESSING, DeconvolutionResult
from solarrestore._deconvolution.solved import Solved
from solarrestore._kernels.frames import Frames
from solarrestore._mfbd.choice import DEFAULT_MODEL, MODELS, PSF_MODELS
from solarrestore._mfbd.engine import Engine
from solarrestore._mfbd.free.model import FreeModel
from solarrestore._mfbd.plan import Plan, make_plan
from solarrestore._mfbd.settings import MISALIGNMENT, FreeSettings, Settings
from solarrestore._optics.zernike import check_zernikes
from solarrestore._parameters import (
    check_choice,
    check_flag,
    check_integer,
    check_number,
    check_seed,
    check_share,
)
from solarrestore._patches.objects import ObjectFrames, for_patches
from solarrestore._patches.selection import choice_note
from solarrestore._registration import AlignedFrames, Registration, Survey, register
from solarrestore._registration.pipeline import PASSES
from solarrestore._safeguards import find_changes, without
from solarrestore._warn import collected, warn

_PASSES_BY_FRAMES = 96  # the passes of alignment that are worth making, times the frames


class _Planned(NamedTuple):
    """A sample that is ready to be solved, with ``notes`` for its header."""

    plan: Plan
    registration: Registration
    objects: list[ObjectFrames]
    assembly: Assembly
    notes: list[str]


class MultiFrameBlindDeconvolver(OpticalRestorer[DeconvolutionResult]):
    """Restore one sharp image from a burst of short exposures blurred by seeing.

    This is multi-frame blind deconvolution (MFBD). The frames are aligned and cut into overlapping
    isoplanatic patches. In each, every frame's PSF is modelled as the diffraction pattern of the
    pupil under an unknown wavefront, or left free, and the image is the Wiener estimate under those
    PSFs. Whatever is left as None comes from the data. `Channels` from several cameras are solved
    together, as in MOMFBD and phase diversity, and give a dict of images. Of a long video, each
    region takes its own best frames: from 100 in a large field to 1000 in a small one.

    Parameters
    ----------
    diameter, wavelength, pixel_scale : `~astropy.units.Quantity` or str, optional
        The telescope's aperture (``"98 cm"``), the observed wavelength (``"656.3 nm"``) and the
        width of a pixel (``"0.06 arcsec"``). Each defaults to what the header states. If one is
        unknown, the diffraction limit is guessed from the data, with a warning, and the
        image's contrast is not calibrated.
    obscuration : float, default 0
        The diameter of the central obscuration over that of the aperture.
    psf_model : {"auto", "wavefront", "free"}, default "auto"
        The model of the PSFs. "free" is for blur other than seeing, such as jitter or defocus.
        "auto" takes it if the frames clearly show such blur, unless ``r0`` or adaptive optics
        are given.
    regularization : float, default 1
        Multiplies the strength of the noise filter. Larger is smoother.
    r0 : `~astropy.units.Quantity` or str, optional
        Fried's parameter at the observed wavelength. It needs the optics. It defaults to the
        headers' ``ATMOS_R0``, and then to what the frames show.
    corrected_modes : int, optional
        How many modes the adaptive optics correct, tip and tilt included; 0 for an open telescope.
        It defaults to the headers' ``AO_NMODE``, and then to what the frames show. Frames that
        rule out either value overrule it, with a warning.
    stray_light : tuple or array, optional
        The instrument's own wide PSF, which is then removed. Either the fraction of the light that
        is scattered and the FWHM of its Gaussian, in pixels or as an angle: ``(0.1, "5 arcsec")``.
        Or an array on the frames' pixels with its origin at ``shape // 2``: the whole PSF, or the
        scattered part alone if it sums to less than 1.
    static_zernikes : array, optional
        The telescope's known aberration, as ``static_zernikes`` of a result with phase diversity
        gives it: Zernike coefficients in Noll's order from the piston on, in waves rms.
    uncertainty : bool, default False
        Whether to work out each pixel's standard deviation about the true scene. Maps and NDData
        then carry it, and the result can draw ``samples``. It needs the optics and the wavefront
        model, and changes no pixel.
    upsample : int, default 1
        Gives the image so many pixels along each of the frames', up to 4. With fewer than two
        pixels per lambda/D, that recovers detail which each frame folds into false detail. The
        values stay per pixel of the frames, in which all other parameters count too.
    noise : float, array or `~astropy.units.Quantity`, optional
        The standard deviation of one frame's noise, in the frames' unit. An array gives it at
        frequencies spread evenly from 0 to 0.5 cycles a pixel. Too low a value ruins the image.
        Of several `Channels`, it describes the first.
    patch_size : int, optional
        The approximate side of a patch, in pixels. By default 256 if the blur is the same across
        such a patch, and otherwise 64 to 160.
    n_modes : int, optional
        How many Karhunen-Loeve modes to fit; the rest enter by their mean effect. By default
        all that the pupil's grid holds, each as far as the data determine it, or the lowest third
        if the blur changes across the field.
    destretch : bool, default True
        Whether to undo local distortion as well as each frame's shift.
    effort : float, default 1
        Trades accuracy for speed, from 0.25 for a quick look to 4. It scales the steps of the
        alignment and of the wavefronts' sampling, and below 1 it makes the patches larger. It also
        scales how many frames of a long video each patch takes.
    max_iter : int, default 30
        The most iterations for a patch. The wavefront model first tests convergence after 9 to 11.
    tol : float, default 0.3
        A patch has converged when the solver's own error in the image is this share of the
        error that the data leave. The free model stops when an iteration improves the fit by
        this share of 5%, or sooner if it has begun to fit the noise.
    support : float, optional
        The diameter in pixels within which a free PSF lies. This and the next seven parameters
        need ``psf_model="free"``.
    bandwidth : {"optics", "paper"}, default "optics"
        The limit on a free PSF's spectrum: the telescope's transfer function, or the paper's
        ellipse, which cuts at 0.41 of D/lambda.
    alpha, beta : float, default 1
        The step sizes for the image and the PSFs, up to 1. The paper has 0.8 and 0.6.
    gamma1 : float, optional
        The paper's Tikhonov weight on the image (1e-4), in place of the Wiener filter.
    gamma2 : float, optional
        The paper's Tikhonov weight on the PSFs (1e-4). It selects the paper's PSF update, which
        runs for ``max_iter`` iterations and **diverges on scenes that fill the field**.
    h, kappa : float, default 0
        The edge-preserving step's smoothing and sharpening. The paper has about 1 and 0.01.
    random_state : int, `~numpy.random.Generator`, `~numpy.random.RandomState` or None, default 0
        Seeds the sampling of the wavefronts.
    channel_axis : int, optional
        The axis of the channels, if the frames are in colour. `transform` then restores red, green
        and blue each on its own, and aligns them. ``wavelength`` may then be a list of three.
    n_jobs : int or None, default -1
        The number of threads; -1 is all cores. It changes no result.

    Attributes
    ----------
    corrected_modes_ : int or None
        The modes that the mirror corrects, if `fit` learnt that from a list of bursts.
    static_zernikes_ : `~numpy.ndarray` or None
        The telescope's aberration, if `fit` learnt it from a list of bursts with phase diversity.

    See Also
    --------
    Channels : Several cameras, for phase diversity and MOMFBD.
    DarkFlatCorrector : Prepares raw frames.
    SpeckleReconstructor : Faster on long bursts.
    LuckyStacker : A quick look that undoes no blur.

    References
    ----------
    M. G. Löfdahl (2002), "Multi-frame blind deconvolution with linear equality constraints", Proc.
    SPIE 4792, doi:10.1117/12.451791.

    D. Shi et al. (2011), "Restoration of atmospheric turbulence degraded images", Optics
    Communications, for the free PSFs.

    Examples
    --------
    >>> from solarrestore import MultiFrameBlindDeconvolver, metrics, simulate
    >>> sun = simulate.scene(128, random_state=0)
    >>> frames = simulate.burst(sun, 12, sampling=3, random_state=0)
    >>> deconvolver = MultiFrameBlindDeconvolver(
    ...     diameter="1 m", wavelength="858 nm", pixel_scale="0.059 arcsec"
    ... )
    >>> sharp = deconvolver.fit_transform(frames)
    >>> bool(metrics.rmse(sun, sharp) < 0.5 * metrics.rmse(sun, frames).min())
    True
    """

    _takes_channels = True

    def __init__(
        self,
        *,
        diameter: Any = None,
        wavelength: Any = None,
        pixel_scale: Any = None,
        obscuration: float = 0.0,
        psf_model: str = "auto",
        regularization: float = 1.0,
        r0: Any = None,
        corrected_modes: int | None = None,
        stray_light: Any = None,
        static_zernikes: Any = None,
        uncertainty: bool = False,
        upsample: int = 1,
        noise: Any = None,
        patch_size: int | None = None,
        n_modes: int | None = None,
        destretch: bool = True,
        effort: float = Settings.effort,
        max_iter: int = Settings.max_iter,
        tol: float = Settings.tol,
        support: float | None = None,
        bandwidth: str = "optics",
        alpha: float = 1.0,
        beta: float = 1.0,
        gamma1: float | None = None,
        gamma2: float | None = None,
        h: float = 0.0,
        kappa: float = 0.0,
        random_state: Any = 0,
        channel_axis: int | None = None,
        n_jobs: int | None = -1,
    ) -> None:
        self.diameter = diameter
        self.wavelength = wavelength
        self.pixel_scale = pixel_scale
        self.obscuration = obscuration
        self.psf_model = psf_model
        self.regularization = regularization
        self.r0 = r0
        self.corrected_modes = corrected_modes
        self.stray_light = stray_light
        self.static_zernikes = static_zernikes
        self.uncertainty = uncertainty
        self.upsample = upsample
        self.noise = noise
        self.patch_size = patch_size
        self.n_modes = n_modes
        self.destretch = destretch
        self.effort = effort
        self.max_iter = max_iter
        self.tol = tol
        self.support = support
        self.bandwidth = bandwidth
        self.alpha = alpha
        self.beta = beta
        self.gamma1 = gamma1
        self.gamma2 = gamma2
        self.h = h
        self.kappa = kappa
        self.random_state = random_state
        self.channel_axis = channel_axis
        self.n_jobs = n_jobs

    def _image(self, sample: Sample) -> Any:
        has_room = all(channel.burst.container(0).has_header for channel in sample.channels)
        if self.uncertainty and not has_room:
            warn("An array has no room for an uncertainty. Use restore, or pass NDData or Maps.")
        return self._restore(sample, keep_psfs=False).image

    @property
    def _processing(self) -> str:
        return PROCESSING

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if not isinstance(self.random_state, np.random.RandomState | np.random.Generator):
            check_seed(self.random_state)
        self._plain_settings()
        defaults, chosen = MultiFrameBlindDeconvolver(), MODELS.get(self.psf_model, DEFAULT_MODEL)
        for model in (model for model in MODELS.values() if model is not chosen):
            for name in model.parameters:
                value, default = getattr(self, name), getattr(defaults, name)
                if value is not None and (default is None or value != default):
                    raise ValueError(
                        f"{name} has no use with psf_model='{self.psf_model}'. Leave it out, or "
                        f"pass psf_model='{model.name}'."
                    )

    def _free_settings(self) -> FreeSettings:
        def optional(name: str, low: float, high: float = np.inf) -> float | None:
            value = getattr(self, name)
            return None if value is None else check_number(name, value, low, high, above_low=True)

        for name in "alpha", "beta":
            check_share(name, check_number(name, getattr(self, name), 0, above_low=True))
        return FreeSettings(
            support=optional("support", 2, 128),
            paper_band=check_choice("bandwidth", self.bandwidth, ("optics", "paper")) == "paper",
            alpha=float(self.alpha),
            beta=float(self.beta),
            gamma1=optional("gamma1", 0),
            gamma2=optional("gamma2", 0),
            h=check_number("h", self.h, 0),
            kappa=check_number("kappa", self.kappa, 0, 1),
        )

    def _plain_settings(self) -> Settings:
        """Check the parameters that do not depend on the burst."""
        return Settings(
            **vars(self._burst_settings()),
            psf_model=check_choice("psf_model", self.psf_model, PSF_MODELS),
            free=self._free_settings(),
            n_modes=None if self.n_modes is None else check_integer("n_modes", self.n_modes, 2),
            max_iter=check_integer("max_iter", self.max_iter, 1),
            effort=check_number("effort", self.effort, 0.25, 4, up_to_high=True),
            tol=check_number("tol", self.tol, 0),
            uncertainty=check_flag("uncertainty", self.uncertainty),
            upsample=check_upsample(self.upsample),
            static=check_zernikes(self.static_zernikes, MOST_ABERRATION),
        )

    def _settings(self, burst: Burst, optics: Optics) -> Settings:
        settings = replace(self._plain_settings(), seed=check_seed(self.random_state))
        settings = self._for_burst(settings, burst, optics)
        if settings.free.paper_band and optics.missing:
            raise ValueError(
                f"bandwidth='paper' needs the optics. Pass {' and '.join(optics.missing)} too."
            )
        if settings.uncertainty and optics.missing:
            raise ValueError(
                "Without the optics the contrast is unknown, and so is the uncertainty. Pass "
                f"{' and '.join(optics.missing)} too, or uncertainty=False."
            )
        if self.psf_model != FreeModel.name:
            settings = with_headers(settings, optics, StatedSeeing.of(burst))
        return with_r0(settings, optics, self.r0)

    def _shortlisted(self, sample: Sample, settings: Settings) -> tuple[Survey, Settings]:
        """Survey the first channel, and leave out the poorer frames of a long one."""
        surveyed, has_channels = self._survey(sample.burst), len(sample.channels) > 1
        kept = shortlist(sample.burst, surveyed, settings.effort, has_channels, self._workers)
        if kept:
            poorer = np.setdiff1d(surveyed.usable, kept.indices).tolist()
            surveyed.bad_frames.update(dict.fromkeys(poorer, "is among the poorer"))
        return surveyed, replace(settings, shortlist=kept)

    def _for_sample(self, sample: Sample) -> Self:
        if self.psf_model == FreeModel.name and len(sample.channels) > 1:
            raise ValueError(
                "Channels share a wavefront, which free PSFs do not have. Leave out "
                "psf_model='free', or restore each burst on its own."
            )
        estimator = copy(self)
        if sample.first.options.wavelength is not None:
            estimator.wavelength = sample.first.options.wavelength
        if len(sample.of_first_scene().channels) > 1:
            estimator._least_frames = 1  # the defocused camera gives a second frame
        return estimator

    def _learn(self, telescope: Telescope | None) -> None:
        super()._learn(telescope)
        self.static_zernikes_ = (
            np.array(telescope.static) if telescope and telescope.static else None
        )

    def _glimpse(self, sample: Sample) -> Glimpse | None:
        optics, sample = self._optics.completed(sample.burst), sample.of_first_scene()
        settings = self._settings(sample.burst, optics)
        if optics.missing or self.psf_model == FreeModel.name:
            return None
        if len(sample.channels) == 1:
            if settings.stated.corrected_modes is not None:
                return None
            sample = Sample.of(excerpt(sample.burst))
        model = self._planned(sample, optics, settings).plan.model
        return Glimpse(model.estimate, model.tried_static) if model.estimate else None

    def _planned(self, sample: Sample, optics: Optics, settings: Settings) -> _Planned:
        """Register a sample's channels, and find out how to solve them."""
        burst, workers = sample.burst, self._workers
        with named(sample.first.name):
            surveyed, settings = self._shortlisted(sample, settings)
            clean, notes = self._without_patterns(burst, surveyed, settings.cutoff)
        planned = self._registered(sample, clean, surveyed, optics, settings)
        reference, model = planned.objects[0], planned.plan.model
        radius = replace(model.seeing, d_over_r0=planned.plan.apparent_d_over_r0).blur_radius
        if changes := find_changes(reference.subset(np.r_[reference.in_focus]), radius, workers):
            notes += given([change_warning(changes)])
            # Frames out of focus would keep the change, and then disagree with those in focus.
            if not reference.diversity.any():
                with collected():  # all else was said the first time
                    steady = without(changes, clean, planned.registration)
                    planned = self._registered(sample, steady, surveyed, optics, settings)
        if count := planned.plan.n_best:
            notes = [choice_note(count, len(burst)), *notes]
        return planned._replace(notes=notes)

    def _registered(
        self, sample: Sample, clean: Frames, surveyed: Survey, optics: Optics, settings: Settings
    ) -> _Planned:
        # Over many frames, what the first pass leaves of their distortions averages out. But that
        # pass reads whole pixels, which is too rough for frames that may be undersampled.
        least = 1 + ((settings.cutoff or 1) > 0.5)
        passes = min(max(round(_PASSES_BY_FRAMES / len(surveyed.usable)), least), PASSES)
        passes, workers = settings.scaled(passes), self._workers
        registration = register(clean, surveyed, workers, self.destretch, passes, MISALIGNMENT)
        own = filters_of(sample.burst, clean, registration.indices)
        reference = ObjectFrames.of(AlignedFrames.least_altered(clean, registration, own))
        assembly = assemble(sample, replace(reference, given_noise=settings.noise), optics, workers)

        if defocus := tuple(c.defocus * c.wavelength for c in assembly.defocused.values()):
            # Phase diversity measures the static wavefront, and a known one then tells its sign.
            settings = replace(settings, defocus=defocus, static=())
        settings = replace(settings, static=settings.static or settings.learnt_static)
        if len(sample.channels) > 1:
            settings = replace(settings, psf_model=DEFAULT_MODEL.name)
        objects = for_patches(list(assembly.objects.values()), workers)
        plan = make_plan(objects, settings, workers)
        return _Planned(plan, registration, objects, assembly, [])

    def _restore(self, sample: Sample, keep_psfs: bool = True) -> DeconvolutionResult:
        burst, workers = sample.burst, self._workers
        optics = self._optics.completed(burst)
        settings = self._with_learnt(self._settings(burst, optics))
        plan, registration, objects, assembly, notes = self._planned(sample, optics, settings)
        if settings.uncertainty and plan.model.name == FreeModel.name:
            raise ValueError(
                "The frames' blur is no seeing, so free PSFs were chosen, whose contrast and thus "
                "uncertainty are unknown. Pass uncertainty=False, or psf_model='wavefront'."
            )
        warn_of_unknown_optics(optics, plan.model.seeing.cutoff)
        notes += given(mixed_filters(burst, objects[0], plan.model.spectra))

        # The plan has measured the reference's noise on probes all over the field.
        objects[0] = replace(objects[0], noise_variance=plan.model.spectra.noise_variance)
        engine = Engine(objects, plan, workers)
        images, records = engine.deconvolve(engine.solve, keep_psfs)
        solved = Solved(
            plan,
            registration,
            records,
            len(burst),
            None if optics.missing else optics.diameter,
            workers,
            is_sound=True,  # until the image has been looked at
            pixel_scale=optics.pixel_scale,
        )
        finished = engine.all_finished(images)
        stated = self._given_optics(sample)
        return make_result(solved, assembly, finished, settings.static, notes, self._step, stated)

    def _given_optics(self, sample: Sample) -> dict[Name, Optics]:
        """Return what the user stated of each channel. No wavelength holds for another channel."""
        given = {sample.first.name: self._optics}
        for channel in sample.channels[1:]:
            wavelength = channel.options.wavelength
            given[channel.name] = Optics.from_parameters(
                self.diameter, wavelength, self.pixel_scale
            )
        return given
