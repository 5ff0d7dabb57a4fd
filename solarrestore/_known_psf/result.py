"""A deconvolved image, with its errors."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from solarrestore._containers import Step, unpack
from solarrestore._containers.cards import UNCERTAIN
from solarrestore._kernels.frames import Array
from solarrestore._known_psf.engine import Posterior
from solarrestore._parameters import check_integer, check_seed


@dataclass(frozen=True, eq=False)
class KnownPSFResult:
    """One deconvolved image, and what was found on the way.

    Attributes
    ----------
    image : image
        The result, of the same kind as the input.
    psf : `~numpy.ndarray`
        The PSF as it was used: on the image's pixels, of unit sum, with its origin in the middle.
    noise : float
        The input's rms noise in its unit. Richardson-Lucy measures none, and gives NaN.
    uncertainty : `~numpy.ndarray` or None
        With ``uncertainty=True``, each pixel's standard deviation about the true scene.
    n_iter : int
        The iterations in all.
    converged : bool or None
        Whether the solve that gave the image reached ``tol``. The rougher ones before it only set
        its weights. Richardson-Lucy has no such test, and gives None.

    Examples
    --------
    >>> from scipy.ndimage import gaussian_filter
    >>> from solarrestore import KnownPSFDeconvolver, simulate
    >>> sun = simulate.scene(64, random_state=0)
    >>> image = simulate.photon_noise(gaussian_filter(sun, 1.27), 0.01, random_state=0)
    >>> result = KnownPSFDeconvolver(psf=3, uncertainty=True).restore(image)
    >>> fluxes = [scene[20:30, 20:30].sum() for scene in result.samples(3, random_state=0)]
    >>> result.converged, result.uncertainty.shape
    (True, (64, 64))
    """

    image: Any
    psf: Array = field(repr=False)
    noise: float
    uncertainty: Array | None = field(repr=False)
    n_iter: int
    converged: bool | None
    _posterior: Posterior | None = field(repr=False)

    def samples(self, n: int, *, random_state: Any = None) -> list[Any]:
        """Draw scenes that could have given the image.

        Repeat a measurement on each, and their scatter is its error. They hold, at random, the fine
        detail that the PSF has erased, so they are rougher than ``image``. Each takes one solve.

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
        if self.uncertainty is None:
            raise ValueError("The result has no uncertainty. Restore with uncertainty=True.")
        notes = ("A random draw, not the best estimate.",)
        step = Step("KnownPSFResult.samples", {}, notes, {UNCERTAIN: (None, "")})
        source = unpack(self.image).bursts[0]
        errors = (self._posterior.draw(rng) if self._posterior else 0 for _ in range(count))
        return [source.with_pixels(0, source.frame(0) + error, step) for error in errors]
