"""Metrics of sharpness that need no reference."""

from collections.abc import Callable
from typing import Any

import numpy as np

from solarrestore._containers import unpack
from solarrestore._kernels.frames import Array
from solarrestore._kernels.sharpness import mean_gradient, raw_and_median_gradients
from solarrestore.metrics._frames import UnmeasurableError, per_frame

_TOO_FEW = "has too few valid pixels. Check its size and its mask."


def _score(image: Any, metric: str, measure: Callable[[Array], float]) -> Any:
    samples = unpack(image)
    return per_frame(
        samples, metric, lambda number, index: measure(samples.bursts[number].frame(index))
    )


def mfgs(image: Any) -> Any:
    r"""Return the median filter gradient similarity, from 0 (poor) to 1 (sharp).

    With :math:`G_r` the summed absolute differences of an image along both axes, and
    :math:`G_p` those of its 3 x 3 median, it is :math:`2 G_p G_r / (G_p^2 + G_r^2)`.
    It weighs structure against noise, so it ranks the raw frames of one camera well.
    Do not tune a restoration by it: blurring a noisy image also drives it toward 1.

    Parameters
    ----------
    image : image, burst or list of bursts
        A constant image scores 0.

    Returns
    -------
    float, `~numpy.ndarray` or list of arrays
        One score for each frame.

    References
    ----------
    H. Deng, D. Zhang, T. Wang, K. Ji, F. Wang, Z. Liu, Y. Xiang, Z. Jin and W. Cao,
    "Objective Image Quality Assessment for High Resolution Photospheric Images by Median
    Filter Gradient Similarity".

    Examples
    --------
    >>> from solarrestore import metrics, simulate
    >>> sun = simulate.scene(128, random_state=0)
    >>> good, poor = (simulate.burst(sun, 1, d_over_r0=d, random_state=0)[0] for d in (2, 12))
    >>> metrics.mfgs(good) > metrics.mfgs(poor)
    True
    """

    def measure(frame: Array) -> float:
        raw, filtered, count = raw_and_median_gradients(frame)
        if not count:
            raise UnmeasurableError(_TOO_FEW)
        ratio = filtered / raw if raw else 0.0
        return float(2 * ratio / (1 + ratio**2))

    return _score(image, "mfgs", measure)


def rms_contrast(image: Any) -> Any:
    """Return the standard deviation of the intensity over its mean.

    It depends on the scene, so it compares only frames of one field. Noise raises it.

    Parameters
    ----------
    image : image, burst or list of bursts
        Intensities with a positive mean. A constant image scores 0.

    Returns
    -------
    float, `~numpy.ndarray` or list of arrays
        One score for each frame.

    Examples
    --------
    >>> import numpy as np
    >>> from solarrestore import metrics
    >>> round(metrics.rms_contrast(np.array([[90, 110], [110, 90]])), 6)
    0.1
    """

    def measure(frame: Array) -> float:
        values = frame[~np.isnan(frame)].astype(np.float64)
        if not values.size:
            raise UnmeasurableError(_TOO_FEW)
        if values.min() == values.max():
            return 0.0
        mean, spread = values.mean(), values.std()
        if mean <= 0 or (values.min() < 0 and mean < 0.1 * spread):
            raise UnmeasurableError(
                f"has a mean of {mean:.3g}, which is no positive intensity. "
                "Use mfgs or gradient_sharpness on signed data."
            )
        return float(spread / mean)

    return _score(image, "rms_contrast", measure)


def gradient_sharpness(image: Any) -> Any:
    r"""Return the mean of :math:`|\partial I / \partial x| + |\partial I / \partial y|`.

    This is the criterion D of Haindl's causal restorer, taken per pixel, with differences of
    neighbours as the derivatives. Blur can only lower it, and noise raises it.

    Parameters
    ----------
    image : image, burst or list of bursts
        The images.

    Returns
    -------
    float, `~numpy.ndarray` or list of arrays
        One score for each frame, in the data's unit per pixel.

    Examples
    --------
    >>> import numpy as np
    >>> from solarrestore import metrics
    >>> rows, columns = np.indices((5, 5))
    >>> metrics.gradient_sharpness(3 * rows - 2 * columns)
    5.0
    """

    def measure(frame: Array) -> float:
        sharpness = mean_gradient(frame)
        if np.isnan(sharpness):
            raise UnmeasurableError(_TOO_FEW)
        return sharpness

    return _score(image, "gradient_sharpness", measure)
