"""What a deconvolution found, and its use on another channel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np

from solarrestore._base.checks import UNCALIBRATED, given
from solarrestore._base.optical import fried_parameter
from solarrestore._containers import Nesting, Step, unpack
from solarrestore._containers.cards import UNCERTAIN
from solarrestore._containers.given_optics import NO_OPTICS, with_optics
from solarrestore._containers.optics import Optics
from solarrestore._containers.samples import Name, as_given
from solarrestore._deconvolution.assembly import for_known_psfs
from solarrestore._deconvolution.checks import channel_warnings, contrast_error
from solarrestore._deconvolution.solved import Solved
from solarrestore._imaging.grid import Grid
from solarrestore._kernels.frames import Array
from solarrestore._kernels.threads import serial_blas
from solarrestore._kernels.upsampling import repeated
from solarrestore._mfbd.engine import Engine, recalling
from solarrestore._mfbd.settings import Settings
from solarrestore._optics.otfs import from_hartley
from solarrestore._parameters import check_choice, check_integer, check_number, check_seed
from solarrestore._registration import linear_parts
from solarrestore._safeguards import Fallback, stack_weight
from solarrestore._uncertainty.budget import ErrorBudget

PROCESSING = "MOMFBD"
"""SOLARNET's name for blind deconvolution of many frames, also of one object."""


@dataclass(frozen=True)
class RestoredImage:
    """One object's image in its container.

    If an uncertainty was asked for, it has each pixel's ``deviations`` and their ``budget``. The
    ``step`` and the given ``optics`` make the header of a bare array when it is saved.
    """

    name: Name
    image: Any
    deviations: Array | None = None
    budget: ErrorBudget | None = None
    fallback: Fallback | None = None
    step: Step | None = None
    optics: Optics = NO_OPTICS


class DeconvolutionResult:
    """What `MultiFrameBlindDeconvolver.restore` found.

    Places, lengths and frequencies count the frames' pixels, also if the image has finer ones.

    Attributes
    ----------
    image : image or dict of images
        The restored image, of the same kind as the frames. `Channels` give one under each name, and
        the attributes from ``frames_used`` on then describe the first.
    uncertainty : `~numpy.ndarray`, dict of them, or None
        If it was asked for, the standard deviation of each pixel about the true scene, in the
        image's unit. Neighbouring errors are correlated: to sum pixels, use `samples`.
    static_zernikes : `~numpy.ndarray` or None
        With phase diversity, the burst's mean wavefront as 36 Zernike coefficients in Noll's order,
        in waves rms; the piston and tilts that come first are zero. Otherwise any that were given.
    cameras : `~astropy.table.QTable` or None
        For `Channels`, a row for each, as in ``cameras.loc["twin"]``: the ``frames`` used; the
        ``gain`` over the first channel's, or over that in focus; the ``offset`` in (rows, columns),
        ``rotation``, ``scale`` and whether it is ``mirrored``; their ``error`` in pixels; and the
        refined ``defocus`` in waves.
    frames_used : `~numpy.ndarray` of int
        The indices of the frames that were not bad; of a long video, those that were registered.
    patch_frames : `~numpy.ndarray` of bool, shape (patch rows, patch columns, frames used)
        Which of those each patch took: of a long video its own best, and otherwise all.
    shifts : `~numpy.ndarray`, shape (frames used, 2)
        The (row, column) by which the scene in each lies from its place in ``image``.
    noise : float
        The standard deviation of one frame's noise, in the image's unit, at the frequencies
        where the Sun fades into it.
    cutoff : float
        The diffraction limit D/lambda, in cycles a pixel.
    contrast_error : float or None
        The expected relative error of the image's RMS contrast: from what is not known of the
        seeing, from the noise filter, and from the method itself. It needs the optics and the
        wavefront model. Each channel's image has its own, as the card ``SR_CERR``.
    calibrated : bool
        Whether the contrast is very likely good to 10%: ``contrast_error`` is at most 0.05, and
        the blur explains the frames. Without the optics, ``cutoff`` is a guess and ``d_over_r0``
        is in proportion to it.
    d_over_r0 : float
        The strength of the seeing. For the free model, that which would make the frames differ
        as much as they do.
    r0 : `~astropy.units.Quantity` or None
        The atmosphere's Fried parameter at the observed wavelength, before any correction, if the
        optics were known and the wavefront model was used.
    corrected_modes : int or None
        The modes that adaptive optics corrected, as told or found; None for the free model.
    psf_model : str
        The model that was used: "wavefront" or "free".
    patch_shape : tuple of int
        The rows and columns of a patch.
    patch_centers : `~numpy.ndarray`, shape (patch rows, patch columns, 2)
        The (row, column) of each patch's centre.
    convergence : `~numpy.ndarray`, shape (patch rows, patch columns)
        The error that the solver left in each patch, over the error that the data leave. For
        the free model, the last iteration's change in the fit, in units of 5%.
    converged : `~numpy.ndarray` of bool, shape (patch rows, patch columns)
        Whether the solve ended because that had settled within ``tol``.
    stop_reason : `~numpy.ndarray` of str, shape (patch rows, patch columns)
        Why each solve ended: "converged"; "noise", when free PSFs explain the frames down to
        their noise; "max_iter"; or "diverging", when free PSFs begin to collapse before that.
        The last two come with a warning. A free model in a file of format 1 has "unknown".
    n_iter : `~numpy.ndarray` of int, shape (patch rows, patch columns)
        The iterations that each patch took. Empty sky in a long video takes none.

    Examples
    --------
    >>> from solarrestore import MultiFrameBlindDeconvolver, simulate
    >>> frames = simulate.burst(simulate.scene(96, random_state=0), 6, random_state=0)
    >>> optics = {"diameter": "1 m", "wavelength": "858 nm", "pixel_scale": "0.059 arcsec"}
    >>> result = MultiFrameBlindDeconvolver(**optics).restore(frames)
    >>> result.psfs(size=33).shape, result.calibrated
    ((6, 33, 33), True)
    """

    def __init__(
        self,
        solved: Solved,
        images: Sequence[RestoredImage],
        noise: float,
        contrast_error: float | None,
        static_zernikes: Array | None = None,
        cameras: Any = None,
    ) -> None:
        model, tiling = solved.plan.model, solved.plan.layout.tiling
        is_turbulence = model.d_over_r0 is not None
        self._solved, self._restored = solved, images
        self.image = as_given({restored.name: restored.image for restored in images})
        self.uncertainty: Any = None
        if images[0].deviations is not None:
            self.uncertainty = as_given({restored.name: restored.deviations for restored in images})
        self.static_zernikes, self.cameras = static_zernikes, cameras
        self.frames_used = solved.registration.indices.copy()
        if (taken := solved.plan.taken) is None:
            taken = np.ones((len(solved.records), len(self.frames_used)), bool)
        self.patch_frames = taken.reshape(*tiling.centers.shape[:2], -1).copy()
        self.shifts = solved.registration.shifts.copy()
        self.noise = noise
        self.cutoff, self.d_over_r0 = model.seeing.cutoff, model.seeing.d_over_r0
        self.psf_model, self.contrast_error = model.name, contrast_error
        self.calibrated = solved.is_calibrated(contrast_error, solved.fallback)
        self.r0 = fried_parameter(model.seeing, solved.diameter) if is_turbulence else None
        self.corrected_modes = model.seeing.corrected_modes if is_turbulence else None
        self.patch_shape, self.patch_centers = tiling.patch_shape, tiling.centers.copy()
        self.convergence, self.converged = solved.by_patch("convergence"), solved.converged
        self.stop_reason, self.n_iter = solved.by_patch("stop"), solved.by_patch("iterations")

    def __repr__(self) -> str:
        return (
            f"<DeconvolutionResult of {len(self.frames_used)} frames: D/r0 = {self.d_over_r0:.1f}, "
            f"noise = {self.noise:.3g}, {self.converged.sum()} of {self.converged.size} patches "
            "converged>"
        )

    @property
    def _images(self) -> list[RestoredImage]:
        """Each image as it is now, since a user may have replaced ``image`` to mend its header."""
        return [
            replace(one, image=self.image if one.name is None else self.image[one.name])
            for one in self._restored
        ]

    @cached_property
    def stack_weight(self) -> Any:
        """The share of the plain stack in each pixel, as an array or a dict of them.

        It is 0 wherever the frames support the restoration, and rises to 1 where they do not.
        """
        layout = self._solved.plan.layout
        return as_given(
            {
                one.name: repeated(stack_weight(one.fallback, layout.tiling.shape), layout.upsample)
                for one in self._restored
            }
        )

    @cached_property
    def resolution(self) -> u.Quantity:
        """The finest scale at which the signal exceeds the noise, shaped like ``converged``.

        It is the period of the finest wave of which each patch of the image holds more than half,
        so lambda/D at best. It is in arcseconds if the pixel scale is known, and else in pixels.
        """
        solved = self._solved
        pixels = np.reshape(list(map(solved.finest_scale, solved.records)), self.converged.shape)
        scale = solved.pixel_scale
        return pixels * u.pix if scale is None else pixels * scale * u.arcsec

    def samples(self, n: int, *, random_state: Any = None) -> list[Any]:
        """Draw scenes that could have given the frames.

        Repeat a measurement on each, and their scatter is its error. They hold, at random, the fine
        detail that the image has lost, so they are rougher than it. Each channel's are independent.

        Parameters
        ----------
        n : int
            How many. With 30, a standard deviation is good to 13%.
        random_state : int, `~numpy.random.Generator` or None
            The seed.

        Returns
        -------
        list
            Each is like ``image``, without an uncertainty.
        """
        count, rng = check_integer("n", n, 1), np.random.default_rng(check_seed(random_state))
        sources = {
            one.name: (unpack(one.image).bursts[0], one.budget)
            for one in self._images
            if one.budget
        }
        if not sources:
            raise ValueError("The result has no uncertainty. Restore with uncertainty=True.")
        notes = ("A random draw, not the best estimate.",)
        step = Step("DeconvolutionResult.samples", {}, notes, {UNCERTAIN: (None, "")})

        def draw(name: Name) -> Any:
            source, budget = sources[name]
            return source.with_pixels(0, budget.draw(source.frame(0), rng), step)

        return [as_given({name: draw(name) for name in sources}) for _ in range(count)]

    def psfs(self, position: tuple[float, float] | None = None, size: int | None = None) -> Array:
        """Render the PSFs of the patch nearest to a position.

        They describe the frames after their shifts are undone, and only up to the frequencies
        at which the frames hold signal, so they can dip a little below zero.

        Parameters
        ----------
        position : tuple of float, optional
            A (row, column) in the frames' pixels; by default its centre.
        size : int, optional
            The PSFs' width in pixels; by default wide enough for the seeing.

        Returns
        -------
        `~numpy.ndarray`, shape (frames used, size, size)
            Each sums to 1 and has its origin at ``size // 2``. Of a long video, the frames that the
            patch did not take have NaN.
        """
        layout, registration = self._solved.plan.layout, self._solved.registration
        shape, width = np.array(layout.tiling.shape), int(1 / layout.grid.nodes.step) | 1
        point = (shape - 1) / 2 if position is None else np.asarray(position, float)
        if point.shape != (2,) or not ((point >= -0.5) & (point <= shape - 0.5)).all():
            raise ValueError(
                f"position must be a (row, column) within {layout.tiling.shape}, not {position!r}."
            )
        size = width if size is None else check_integer("size", size, 3)
        nearest = np.linalg.norm(self.patch_centers - point, axis=-1).argmin()
        grid = Grid((max(size, width), max(size, width)), layout.grid.nodes)
        otfs = grid.from_nodes(from_hartley(self._solved.records[nearest].modes)) * grid.in_reach
        taken = self.patch_frames.reshape(self.converged.size, -1)[nearest]
        leftover = registration.leftover_shifts(registration.flows is not None)[taken]
        rows, columns = 2j * np.pi * leftover.T[..., None, None]
        images = grid.image(otfs * np.exp(rows * grid.down[:, None] + columns * grid.across))
        images = np.roll(images, (size // 2, size // 2), axis=(1, 2))[:, :size, :size]
        psfs = np.full((len(self.frames_used), size, size), np.nan, images.dtype)
        psfs[taken] = images / images.sum(axis=(1, 2), keepdims=True)
        return psfs

    def apply(self, burst: Any, *, noise_filter: str = "own", regularization: float = 1.0) -> Any:
        """Restore a simultaneous channel with the PSFs and shifts that were solved here.

        The channel must be near in wavelength, and its frames must match the solved ones in
        time and pixel for pixel.

        Parameters
        ----------
        burst : burst
            As many frames as the solved burst had, bad ones included, of the same shape.
        noise_filter : {"own", "shared"}, default "own"
            "own" suits the filter to this channel's noise, which gives the best image.
            "shared" uses the solved channel's filter. The operation is then linear, so sums and
            differences of channels stay meaningful.
        regularization : float, default 1
            Multiplies the filter's strength. Use one value for channels that are to be compared.

        Returns
        -------
        image
            Of the same kind as the channel's frames, on the pixels of ``image``.
        """
        check_choice("noise_filter", noise_filter, ("own", "shared"))
        strength = check_number("regularization", regularization, 0, above_low=True)
        solved, samples = self._solved, unpack(burst)
        other, shape = samples.bursts[0], solved.plan.layout.tiling.shape
        fits = (len(other), other.shape) == (solved.n_frames, shape)
        if samples.nesting is not Nesting.BURST or not fits:
            raise ValueError(
                f"apply needs one burst of {solved.n_frames} frames of shape {shape}, like the "
                f"solved one, but got {samples.nesting.value} with {len(other)} of {other.shape}. "
                "Pass the frames that were taken with those."
            )
        if len(self.frames_used) == 1 and noise_filter == "own":
            raise ValueError("One frame cannot show its own noise. Pass noise_filter='shared'.")
        is_shared, workers, model = noise_filter == "shared", solved.workers, solved.plan.model
        # Of the solve's settings, only the instrument's stray light holds for another channel.
        settings = Settings(regularization=strength, stray_light=model.settings.stray_light)
        plan = replace(solved.plan, model=replace(model, settings=settings))
        with serial_blas():
            cutoff = model.seeing.cutoff if solved.diameter else None
            frames = for_known_psfs(other, solved.registration, is_shared, workers, cutoff)
            engine, psfs = Engine([frames], plan, workers), recalling(solved.records, is_shared)
            (pixels,), records = engine.deconvolve(psfs, keep_psfs=False)
            pixels, fallback = engine.finished(0, pixels, solved.fallback, is_linear=is_shared)
        notes = ["The PSFs and shifts were solved on another channel."]
        error = contrast_error(plan, records, 0, pixels, frames)
        total = error.total if error else None
        notes += [] if solved.is_calibrated(total, fallback) else [UNCALIBRATED]
        notes += given(channel_warnings(records, 0, fallback, solved.fallback))
        parameters = {"noise_filter": noise_filter, "regularization": regularization}
        cards = solved.cards(total, fallback)
        step = Step("DeconvolutionResult.apply", parameters, tuple(notes), cards, PROCESSING)
        warps, upsample = linear_parts(solved.registration), plan.layout.upsample
        image = other.image(
            pixels, self.frames_used, self.shifts, step, warps=warps, upsample=upsample
        )
        # The telescope and the pixels are those of the solved channel, but the light is not.
        return with_optics(image, Optics(solved.diameter, None, solved.pixel_scale))
