"""The deconvolver for images whose PSF is known."""

import math
import os
from copy import copy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from solarrestore._base.estimators import ImageEstimator
from solarrestore._base.observation import MOST_ABERRATION
from solarrestore._containers import Burst, Nesting, Samples, Step, Yield, is_lazy, stand_in, unpack
from solarrestore._containers.cards import UNCERTAIN
from solarrestore._containers.optics import Optics, stated_pixel_scale
from solarrestore._kernels.frames import Array
from solarrestore._kernels.threads import serial_blas
from solarrestore._known_psf import psfs
from solarrestore._known_psf.engine import Settings, Solution
from solarrestore._known_psf.frames import Frames, alone
from solarrestore._known_psf.result import KnownPSFResult
from solarrestore._optics.zernike import check_zernikes
from solarrestore._parameters import check_choice, check_flag, check_integer, check_number

METHODS = "regularized", "richardson-lucy"
_LEAST_SIDE = 16
_BYTES_A_PIXEL = 100  # that one solve takes at its peak


class KnownPSFDeconvolver(ImageEstimator):
    """Deconvolve an image, or each image of a series, with a PSF that is known.

    It needs no gain and no count of iterations. It measures the noise and its growth with
    intensity, and smooths each place only as much as its own signal needs. Light from beyond the
    edge is solved for, missing and saturated pixels get no weight, and the flux is kept.

    Parameters
    ----------
    psf : image, path, float, `~astropy.units.Quantity` or str, optional
        An image or `~astropy.convolution.Kernel2D` with its origin at ``shape // 2``, or an image's
        file; or a Gaussian's FWHM, in pixels or as an angle such as "1.2 arcsec". An image is
        divided by its sum, and resampled if both it and the data state a pixel scale. Without a
        PSF, ``diameter`` gives the telescope's own.
    regularization : float, default 1
        Multiplies the strength of the smoothing that is found from the data.
    uncertainty : bool, default False
        Whether to work out each pixel's standard deviation about the true scene. Maps and NDData
        then carry it, and the result of `restore` can draw ``samples``. It changes no pixel.
    method : {"regularized", "richardson-lucy"}, default "regularized"
        The second is the classical iteration as scikit-image has it, edge effects included.
    n_iter : int, optional
        The iterations of Richardson-Lucy, which needs them.
    saturation : float, optional
        Pixels from this value up get no weight. By default those at the image's maximum get none,
        if four of them form a square.
    diameter, wavelength, pixel_scale : `~astropy.units.Quantity` or str, optional
        The optics. The last two come from the header by default. ``pixel_scale`` also serves a
        ``psf`` that is an angle or has a scale of its own.
    obscuration : float, default 0
        The central obstruction's share of the diameter.
    static_zernikes : array, optional
        The telescope's aberration: Zernike coefficients in Noll's order from the piston on, in
        waves rms. The piston and the tilts are ignored.
    tol : float, default 0.003
        A solve ends when chi-square can fall by less than about this much a pixel, everywhere.
    max_iter : int, default 300
        The most iterations of each solve.
    n_jobs : int or None, default -1
        How many images are solved at once; -1 is one for each core. It changes no result.

    See Also
    --------
    SoftMorphFilter : Removes the particle hits, which this would sharpen.
    MultiFrameBlindDeconvolver : For a burst whose PSFs are not known.

    Examples
    --------
    >>> from scipy.ndimage import gaussian_filter
    >>> from solarrestore import KnownPSFDeconvolver, metrics, simulate
    >>> sun = simulate.scene(96, random_state=0)
    >>> image = simulate.photon_noise(gaussian_filter(sun, 1.7), 0.003, random_state=0)
    >>> sharp = KnownPSFDeconvolver(psf=4).fit_transform(image)
    >>> metrics.rmse(sun, sharp) < 0.7 * metrics.rmse(sun, image)
    True
    """

    def __init__(
        self,
        psf: Any = None,
        *,
        regularization: float = 1.0,
        uncertainty: bool = False,
        method: str = "regularized",
        n_iter: int | None = None,
        saturation: float | None = None,
        diameter: Any = None,
        wavelength: Any = None,
        pixel_scale: Any = None,
        obscuration: float = 0.0,
        static_zernikes: Any = None,
        tol: float = 0.003,
        max_iter: int = 300,
        n_jobs: int | None = -1,
    ) -> None:
        self.psf = psf
        self.regularization = regularization
        self.uncertainty = uncertainty
        self.method = method
        self.n_iter = n_iter
        self.saturation = saturation
        self.diameter = diameter
        self.wavelength = wavelength
        self.pixel_scale = pixel_scale
        self.obscuration = obscuration
        self.static_zernikes = static_zernikes
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = True
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the parameters and the input. There is nothing to learn.

        Parameters
        ----------
        X : image, burst or list of bursts
            The images.
        y : ignored
            Accepted so that pipelines can pass it on.

        Returns
        -------
        self
        """
        self._unpack(stand_in(X))
        self._sampled_psf()
        return self

    def transform(self, X: Any) -> Any:
        """Deconvolve each image.

        Dask arrays are solved only when they are read. So are frames that were left in their files,
        unless their uncertainty is wanted. A solve that does not converge warns at that time.

        Parameters
        ----------
        X : image, burst or list of bursts
            The images of a list may differ in shape and in pixel scale.

        Returns
        -------
        image, burst or list of bursts
            Of the same kind as ``X``.
        """
        samples = self._unpack(stand_in(X))
        containers = (b.container(index) for b in samples.bursts for index in range(len(b)))
        if self.uncertainty and not all(container.has_header for container in containers):
            raise ValueError(
                "An array has no room for an uncertainty. Use restore, or wrap it in NDData."
            )
        if is_lazy(X):
            self._psf_for(self._sampled_psf(), alone(samples.bursts[0], 0)[0])  # fails early
            return self._deferred("transform", X, Yield.FRAMES, by_frame=True)
        return samples.as_given([self._transform(frames) for frames in self._frames(samples)])

    def restore(self, image: Any) -> KnownPSFResult:
        """Deconvolve one image, and keep what was found on the way.

        Parameters
        ----------
        image : image
            A Map, NDData, array or any other container of one image.

        Returns
        -------
        `KnownPSFResult`
        """
        samples = self._unpack(image)
        if samples.nesting is not Nesting.IMAGE:
            raise ValueError("restore takes one image, but got several. Loop, or use transform.")
        (frames,) = self._frames(samples)
        with serial_blas():
            solution = frames.summary(0, self.uncertainty)
            errors = _deviation(solution) if self.uncertainty else None
        return KnownPSFResult(
            samples.as_given([self._rebuilt(frames.burst, [solution], [errors])]),
            frames.psf_for(frames.burst),
            solution.noise,
            errors,
            solution.n_iter,
            None if self.n_iter else solution.converged,
            solution.posterior,
        )

    def score(self, X: Any, y: Any = None) -> float:
        """Return minus the result's RMS error, or without a truth that of held-out pixels.

        A tenth of the pixels are then left out, and predicted by blurring the result again. The
        error is in units of the noise, so about -1 is the best. It can choose ``regularization``,
        but says little of the PSF, since a narrower one predicts just as well.

        Parameters
        ----------
        X : image, burst or list of bursts
            The images.
        y : image, burst or list of bursts, optional
            The true scenes.

        Returns
        -------
        float
        """
        if y is not None:
            return -self._rmse(X, y)
        errors: list[float] = []
        with serial_blas():
            for frames in self._frames(self._unpack(X)):
                errors += map(frames.held_out_error, range(len(frames.burst)))
        return -float(np.mean(errors))

    def _check_parameters(self) -> None:
        check_number("regularization", self.regularization, 0, above_low=True)
        check_flag("uncertainty", self.uncertainty)
        check_number("tol", self.tol, 0, above_low=True)
        check_integer("max_iter", self.max_iter, 1)
        if self.saturation is not None:
            check_number("saturation", self.saturation, 0, above_low=True)
        self._check_method()
        self._check_psf()

    def _check_method(self) -> None:
        if check_choice("method", self.method, METHODS) == "regularized":
            if self.n_iter is not None:
                raise ValueError(
                    "n_iter has no use except with the method 'richardson-lucy'. Leave it out."
                )
            return
        if self.n_iter is None:
            raise ValueError("Richardson-Lucy needs a count of iterations. Pass n_iter.")
        check_integer("n_iter", self.n_iter, 1)
        if self.uncertainty or self.regularization != 1:
            raise ValueError(
                "uncertainty and regularization have no use with Richardson-Lucy. Leave them out."
            )

    def _check_psf(self) -> None:
        optics = self._optics
        check_number("obscuration", self.obscuration, 0, 0.8)
        static = check_zernikes(self.static_zernikes, MOST_ABERRATION)
        if self.psf is None and optics.diameter is None:
            raise ValueError("The PSF is not known. Pass psf, or the telescope's diameter.")
        of_telescope = optics.diameter, optics.wavelength, self.obscuration, static
        if self.psf is not None and any(of_telescope):
            raise ValueError(
                "diameter, wavelength, obscuration and static_zernikes have no use when the PSF is "
                "given. Leave them out."
            )
        if psfs.is_width(self.psf):
            psfs.width_in_pixels(self.psf, pixel_scale=1)

    @property
    def _optics(self) -> Optics:
        return Optics.from_parameters(self.diameter, self.wavelength, self.pixel_scale)

    def _unpack(self, X: Any) -> Samples:
        self._check_setup()
        samples = unpack(X)
        for burst in samples.bursts:
            for index in range(len(burst)):
                if min(burst.frame_shape(index)) < _LEAST_SIDE:
                    raise ValueError(
                        f"KnownPSFDeconvolver needs images of at least {_LEAST_SIDE} pixels a "
                        f"side, but {burst.name(index)} is {burst.frame_shape(index)}. Pass a "
                        "larger field, with any frames or colours along the first axis."
                    )
        return samples

    def _sampled_psf(self) -> psfs.SampledPSF | None:
        if self.psf is None or psfs.is_width(self.psf):
            return None
        return psfs.SampledPSF.of(self.psf)

    def _psf_for(self, sampled: psfs.SampledPSF | None, frame: Burst) -> Array:
        """Return the PSF on a frame's pixels."""
        if self.psf is None:
            static = check_zernikes(self.static_zernikes, MOST_ABERRATION)
            return psfs.of_telescope(self._optics.completed(frame), self.obscuration, static)
        scale = self._optics.pixel_scale
        # Pixels that are not square are an error only where their size matters.
        needs_scale = sampled.pixel_scale if sampled else psfs.is_angle(self.psf)
        if scale is None and needs_scale and (stated := stated_pixel_scale(frame)):
            scale = stated.value
        if sampled:
            return sampled.on_pixels(scale)
        return psfs.gaussian(psfs.width_in_pixels(self.psf, scale), frame.shape)

    def _frames(self, samples: Samples) -> list[Frames]:
        if sampled := self._sampled_psf():
            sampled.warn_if_off_center()
        # A lazy result must not follow later changes to the parameters.
        psf_for = partial(copy(self)._psf_for, sampled)
        settings = Settings(float(self.regularization), float(self.tol), self.max_iter)
        return [
            Frames(burst, psf_for, settings, self.n_iter, self.saturation)
            for burst in samples.bursts
        ]

    def _transform(self, frames: Frames) -> Any:
        burst = frames.burst
        if burst.is_stored and not self.uncertainty:
            frames.psf_for(alone(burst, 0)[0])  # raises now what every frame would raise later
            note = "Solved only on reading, so this header lists no failures."
            return burst.rewritten(frames.pixels, replace(self._step(), notes=(note,)))

        def solve(index: int) -> tuple[Solution, Array | None]:
            solution = frames.solve(index)
            errors = _deviation(solution) if self.uncertainty else None
            return replace(solution, posterior=None), errors

        workers = self._workers.within_memory(_BYTES_A_PIXEL * math.prod(burst.frame_shape(0)))
        with serial_blas():
            solved = list(workers.map(solve, range(len(burst)), "Deconvolving"))
        return self._rebuilt(burst, [one for one, _ in solved], [errors for _, errors in solved])

    def _rebuilt(self, burst: Burst, solutions: list[Solution], errors: list[Any]) -> Any:
        """Return a burst of the input's kind, with any standard deviations that it has room for."""
        scenes, step = [solution.scene for solution in solutions], self._step()
        if failed := [str(i) for i, solution in enumerate(solutions) if not solution.converged]:
            step = replace(step, notes=(f"Did not converge in frame {' '.join(failed)}.",))
        if not (self.uncertainty and burst.container(0).has_header):
            return burst.rewritten(scenes.__getitem__, step)
        step = replace(step, cards={UNCERTAIN: (True, "uncertainty is about the true scene")})
        return burst.rewritten(scenes.__getitem__, step, errors.__getitem__)

    def _step(self) -> Step:
        parameters = self._recorded_parameters()
        if self.psf is not None and not psfs.is_width(self.psf):
            is_file = isinstance(self.psf, str | os.PathLike)
            parameters["psf"] = Path(self.psf).name if is_file else type(self.psf).__name__
        return Step(type(self).__name__, parameters, processing="PSF-DECONVOLUTION")


def _deviation(solution: Solution) -> Array:
    """Return each pixel's standard deviation. A constant image shows no noise, and gets zero."""
    deviation = solution.posterior.deviation() if solution.posterior else 0.0
    return np.where(np.isnan(solution.scene), np.nan, deviation).astype(np.float32)
