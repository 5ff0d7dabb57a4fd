"""Metrics of sharpness that need no reference.

Those that use `local` import it themselves: it loads `scipy.ndimage`, which is slow to load and
which MFGS does without.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from solarrestore._containers import Burst, Step, Yield, lazy_metric, unpack, unpack_colors
from solarrestore._image_metrics import median_gradient as median
from solarrestore._image_metrics.frames import TOO_FEW, UnmeasurableError, each_frame, per_frame
from solarrestore._image_metrics.median_gradient import similarity
from solarrestore._kernels.frames import Array, whole
from solarrestore._parameters import check_choice, check_odd

_STRIP = 640 * 512  # pixels: few enough that a strip stays in the cache


def mfgs_of(burst: Burst, index: int, operator: str = "difference") -> float:
    """Return one frame's MFGS, which is read a strip at a time."""
    check_choice("operator", operator, median.OPERATORS)
    height, width = burst.frame_shape(index)
    # A frame that lies ready in memory needs no strips, and a file is best read from start to end.
    if operator == "difference" and height * width > 1 and burst.is_native(index):
        frame = burst.native(index, whole((height, width)), may_flip=True)
        steps = median.difference_sums(frame, slice(0, height))
        if math.isfinite(steps[0]):
            return float(similarity(*steps))
    sums, step = np.zeros(3), 2 * max(_STRIP // (2 * width), 8)
    for start in range(0, height, step):
        top, stop = max(start - median.CONTEXT, 0), min(start + step, height)
        window = slice(top, min(stop + median.CONTEXT, height)), slice(0, width)
        rows = slice(start - top, stop - top)
        if operator == "difference":
            steps = median.difference_sums(burst.native(index, window), rows)
            if np.isfinite(steps[0]):
                sums += *steps, height * width - 1
                continue
        terms = median.gradients(burst.read(index, window), median.OPERATORS[operator])
        sums += terms[:, rows].sum(axis=(1, 2), dtype=float)
    if not sums[2]:
        raise UnmeasurableError(TOO_FEW)
    return float(similarity(sums[0], sums[1]))


def _intensities(frame: Array) -> Array | None:
    """Return a frame's valid values, or None if all are equal. Signed data are refused."""
    values = frame[~np.isnan(frame)].astype(np.float64)
    if not values.size:
        raise UnmeasurableError(TOO_FEW)
    if values.min() == values.max():
        return None
    mean = values.mean()
    if mean <= 0 or (values.min() < 0 and mean < 0.1 * values.std()):
        raise UnmeasurableError(
            f"has a mean of {mean:.3g}, which is no positive intensity. "
            "Use mfgs or gradient_sharpness on signed data."
        )
    return values


@lazy_metric()
def mfgs(image: Any, *, operator: str = "difference", channel_axis: int | None = None) -> Any:
    r"""Return the median filter gradient similarity, from 0 (poor) to 1 (sharp).

    With :math:`G_r` the summed absolute gradients of an image in both directions, and
    :math:`G_p` those of its 3 x 3 median, it is :math:`2 G_p G_r / (G_p^2 + G_r^2)`.
    It weighs structure against noise, so it ranks the raw frames of one camera well.
    Do not tune a restoration by it: blurring a noisy image also drives it toward 1.

    Parameters
    ----------
    image : image, burst or list of bursts
        A constant image scores 0.
    operator : {"difference", "roberts", "prewitt", "sobel"}, default "difference"
        What measures the gradient. The first tells frames apart best, and is the fastest.
    channel_axis : int, optional
        The axis of the colours, if the images are in colour. Their luminance is scored.

    Returns
    -------
    float, `~numpy.ndarray` or list of arrays
        One score for each frame.

    See Also
    --------
    quality_map : The same in a window around each pixel.
    solarrestore.FrameSelector : Keeps the frames that score best.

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
    measure = partial(mfgs_of, operator=operator)
    return per_frame(unpack_colors(image, channel_axis), "mfgs", measure)


@lazy_metric()
def rms_contrast(image: Any, *, channel_axis: int | None = None) -> Any:
    """Return the standard deviation of the intensity over its mean.

    It depends on the scene, so it compares only frames of one field. Noise raises it.

    Parameters
    ----------
    image : image, burst or list of bursts
        Intensities with a positive mean. A constant image scores 0.
    channel_axis : int, optional
        The axis of the colours, if the images are in colour. Their luminance is scored.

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

    def measure(burst: Burst, index: int) -> float:
        values = _intensities(burst.frame(index))
        return 0.0 if values is None else float(values.std() / values.mean())

    return per_frame(unpack_colors(image, channel_axis), "rms_contrast", measure)


@lazy_metric()
def gradient_sharpness(image: Any, *, channel_axis: int | None = None) -> Any:
    r"""Return the mean of :math:`|\partial I / \partial x| + |\partial I / \partial y|`.

    This is the criterion D of Haindl's causal restorer, taken per pixel, with differences of
    neighbours as the derivatives. Blur can only lower it, and noise raises it.

    Parameters
    ----------
    image : image, burst or list of bursts
        The images.
    channel_axis : int, optional
        The axis of the colours, if the images are in colour. Their luminance is scored.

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
    from solarrestore._image_metrics import local

    def measure(burst: Burst, index: int) -> float:
        if np.isnan(gradient := local.mean_gradient(burst.frame(index))):
            raise UnmeasurableError(TOO_FEW)
        return gradient

    return per_frame(unpack_colors(image, channel_axis), "gradient_sharpness", measure)


@lazy_metric()
def helmli_scherer(image: Any, *, size: int = 15, channel_axis: int | None = None) -> Any:
    """Return Helmli and Scherer's focus measure, from 1 for a flat image upward.

    It is the mean ratio of a pixel to the mean around it, or the inverse, whichever is larger.
    Noise raises it, most of all on a dark sky: mask that. Pixels at or below zero are left out.

    Parameters
    ----------
    image : image, burst or list of bursts
        Intensities with a positive mean.
    size : int, default 15
        The odd side of the neighbourhood, in pixels.
    channel_axis : int, optional
        The axis of the colours, if the images are in colour. Their luminance is scored.

    Returns
    -------
    float, `~numpy.ndarray` or list of arrays
        One score for each frame.

    Examples
    --------
    >>> from solarrestore import metrics, simulate
    >>> sun = simulate.scene(96, random_state=0)
    >>> metrics.helmli_scherer(sun) > metrics.helmli_scherer(simulate.burst(sun, 1)[0]) > 1
    True
    """
    from solarrestore._image_metrics import local

    check_odd("size", size, 3)

    def measure(burst: Burst, index: int) -> float:
        if _intensities(frame := burst.frame(index)) is None:
            return 1.0
        if np.isnan(ratios := local.mean_ratios(frame, size)).all():
            raise UnmeasurableError(TOO_FEW)
        return float(np.nanmean(ratios))

    return per_frame(unpack_colors(image, channel_axis), "helmli_scherer", measure)


@lazy_metric(Yield.MAPS)
def quality_map(
    image: Any, metric: str = "mfgs", *, size: int = 31, operator: str = "difference"
) -> Any:
    """Return a sharpness metric in a window around each pixel.

    Parameters
    ----------
    image : image, burst or list of bursts
        The images.
    metric : {"mfgs", "rms_contrast", "gradient_sharpness", "helmli_scherer"}, default "mfgs"
        What to map. The last compares each pixel with its 15 x 15 neighbourhood.
    size : int, default 31
        The odd side of the window, in pixels.
    operator : str, default "difference"
        As for `mfgs`, which alone uses it.

    Returns
    -------
    image, burst or list of bursts
        Of the same kind and coordinates, but a generic Map for any Map. It is missing where the
        image is, and where the window gives the metric no value.

    Examples
    --------
    >>> import numpy as np
    >>> from solarrestore import metrics, simulate
    >>> sun = simulate.scene(96, sunspot=False, random_state=0)
    >>> good, poor = (simulate.burst(sun, 1, d_over_r0=d, random_state=0)[0] for d in (2, 12))
    >>> quality = metrics.quality_map(np.hstack([good, poor]))
    >>> bool(quality[:, :96].mean() > quality[:, 96:].mean())
    True
    """
    from solarrestore._image_metrics import local

    check_choice("metric", metric, SHARPNESS)
    check_odd("size", size, 3)
    taps = median.OPERATORS[check_choice("operator", operator, median.OPERATORS)]

    def mapped(burst: Burst, index: int) -> Array:
        frame = burst.frame(index)
        if metric == "mfgs":
            raw, filtered, count = (local.box_share(g, size) for g in median.gradients(frame, taps))
            quality = np.where(count > 0, similarity(raw, filtered), np.nan)
        elif metric == "gradient_sharpness":
            quality = local.local_gradient(frame, size)
        elif _intensities(frame) is None:
            quality = np.full(frame.shape, float(metric == "helmli_scherer"))
        elif metric == "rms_contrast":
            quality = local.local_contrast(frame, size)
        else:
            quality = local.local_mean(local.mean_ratios(frame, 15), size)
        return np.where(np.isnan(frame), np.nan, quality).astype(np.float32)

    samples = unpack(image)
    step = Step("quality_map", {"metric": metric, "size": size, "operator": operator})
    pairs = zip(samples.bursts, each_frame(samples, metric, mapped), strict=True)
    return samples.as_given(
        [burst.measured(maps, step, metric == "gradient_sharpness") for burst, maps in pairs]
    )


SHARPNESS = {f.__name__: f for f in (mfgs, rms_contrast, gradient_sharpness, helmli_scherer)}
