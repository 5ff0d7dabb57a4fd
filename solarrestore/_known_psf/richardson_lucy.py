"""The classical iteration of Richardson and Lucy, as scikit-image's ``richardson_lucy`` has it.

    x <- x H'(d / H x)

It starts from a flat scene, which is dark beyond the image's edge. A pixel without weight takes
the value that the scene predicts for it.
"""

import numpy as np
from scipy import fft

from solarrestore._kernels.frames import Array
from solarrestore._known_psf.blur import filtered, imaging_of
from solarrestore._known_psf.engine import Prediction, Solution

_DARKEST = 1e-12  # of the brightest pixel; it keeps rounding from making a divisor zero


def richardson_lucy(
    image: Array, unused: Array, psf: Array, n_iter: int
) -> tuple[Solution, Prediction]:
    """Return the solution for an image that is nowhere negative, and the image that it predicts."""
    rows, columns = (
        fft.next_fast_len(max(n + side // 2, side), real=True)
        for n, side in zip(image.shape, psf.shape, strict=True)
    )
    psf = np.maximum(psf, 0)
    imaging = imaging_of(psf / psf.sum(), (rows, columns))
    inside, scale = np.s_[: image.shape[0], : image.shape[1]], float(np.nanmax(image)) or 1.0
    data, is_used = image.astype(float) / scale, np.isfinite(image) & ~unused
    scene, ratio = np.zeros((2, rows, columns))
    scene[inside] = np.nanmean(data)

    def predicted() -> Array:
        return filtered(scene, lambda spectrum: imaging.forward(spectrum)[0])[inside]

    for _ in range(n_iter):
        ratio[inside] = np.where(is_used, data / np.maximum(predicted(), _DARKEST), 1)
        scene *= np.maximum(filtered(ratio, lambda spectrum: imaging.adjoint(spectrum[None])), 0)
    return Solution(scale * scene[inside], n_iter=n_iter), lambda: scale * predicted()
