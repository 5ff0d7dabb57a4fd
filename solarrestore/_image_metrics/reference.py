"""Metrics that compare an image with a truth."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage

from solarrestore._containers import Burst, Nesting, lazy_metric, unpack_colors
from solarrestore._image_metrics.frames import UnmeasurableError, per_frame
from solarrestore._kernels.frames import Array
from solarrestore._parameters import check_number

_SSIM_WINDOW = 7
_APART = "shares no valid pixel with its truth. Check their masks."
Measure = Callable[[Array, Array, Callable[[], float]], float]
"""Takes the planes of the truth and of an image, and a function that gives the data's range."""


def _compare(
    name: str, measure: Measure, y_true: Any, y_pred: Any, axis: int | None, span: float | None
) -> Any:
    truths, results = unpack_colors(y_true, axis), unpack_colors(y_pred, axis)
    shared = truths.nesting is Nesting.IMAGE
    counts = [[len(burst) for burst in samples.bursts] for samples in (truths, results)]
    if not shared and counts[0] != counts[1]:
        raise ValueError(
            f"y_true holds {counts[0]} images and y_pred {counts[1]}. "
            "Pass one truth for all, or one for each."
        )
    if span is not None:
        check_number("data_range", span, 0, above_low=True)

    def pair(result: Burst, index: int) -> float:
        source = truths.bursts[0 if shared else results.bursts.index(result)]
        at = 0 if shared else index
        truth, image = source.planes(at).astype(float), result.planes(index).astype(float)
        if truth.shape != image.shape:
            raise UnmeasurableError(
                f"is {image.shape[1:]} and its truth {truth.shape[1:]}. Crop them alike, and give "
                "an upsampled image a truth on its own pixels."
            )
        if np.isnan(image + truth).all():
            raise UnmeasurableError(_APART)

        def data_range() -> float:
            if source.container(at).data.dtype == np.uint8:
                return span or 255.0
            if not (full_range := span or float(np.nanmax(truth) - np.nanmin(truth))):
                raise UnmeasurableError("has a constant truth. Pass data_range.")
            return full_range

        return measure(truth, image * result.conversion_to(source), data_range)

    return per_frame(results, name, pair)


def _rmse(truth: Array, image: Array, _: Any = None) -> float:
    return float(np.sqrt(np.nanmean((image - truth) ** 2)))


@lazy_metric(n_images=2)
def rmse(y_true: Any, y_pred: Any, *, channel_axis: int | None = None) -> Any:
    """Return the root-mean-square difference, over the pixels that both images have.

    Parameters
    ----------
    y_true : image, burst or list of bursts
        The truth: one image for all of ``y_pred``, or one for each.
    y_pred : image, burst or list of bursts
        The images to judge. They are compared pixel by pixel, without alignment.
    channel_axis : int, optional
        The axis of the colours, if the images are in colour.

    Returns
    -------
    float, `~numpy.ndarray` or list of arrays
        One error for each image of ``y_pred``, in the unit of ``y_true``.

    Examples
    --------
    >>> import numpy as np
    >>> from solarrestore import metrics
    >>> metrics.rmse(np.zeros((4, 4)), np.full((4, 4), 2.0))
    2.0
    """
    return _compare("rmse", _rmse, y_true, y_pred, channel_axis, None)


@lazy_metric(n_images=2)
def psnr(
    y_true: Any, y_pred: Any, *, data_range: float | None = None, channel_axis: int | None = None
) -> Any:
    """Return the peak signal-to-noise ratio in decibels, which is infinite for equal images.

    Parameters
    ----------
    y_true, y_pred, channel_axis
        As for `rmse`.
    data_range : float, optional
        The peak, in the unit of ``y_true``. By default it is 255 for a truth of uint8, and
        otherwise the truth's greatest value less its least.

    Returns
    -------
    float, `~numpy.ndarray` or list of arrays
        One ratio for each image of ``y_pred``.

    Examples
    --------
    >>> import numpy as np
    >>> from solarrestore import metrics
    >>> metrics.psnr(100 * np.eye(4), 100 * np.eye(4) + 1)
    40.0
    """

    def measure(truth: Array, image: Array, span: Callable[[], float]) -> float:
        error = _rmse(truth, image)
        return float(20 * np.log10(span() / error)) if error else np.inf

    return _compare("psnr", measure, y_true, y_pred, channel_axis, data_range)


@lazy_metric(n_images=2)
def ssim(
    y_true: Any, y_pred: Any, *, data_range: float | None = None, channel_axis: int | None = None
) -> Any:
    """Return scikit-image's structural similarity, over the 7 x 7 windows that miss no pixel.

    Parameters
    ----------
    y_true, y_pred, data_range, channel_axis
        As for `psnr`.

    Returns
    -------
    float, `~numpy.ndarray` or list of arrays
        One index for each image of ``y_pred``; 1 for equal images.

    Examples
    --------
    >>> from solarrestore import metrics, simulate
    >>> sun = simulate.scene(64, random_state=0)
    >>> metrics.ssim(sun, sun) > metrics.ssim(sun, simulate.photon_noise(sun, 0.1))
    True
    """
    from skimage.metrics import structural_similarity

    def measure(truth: Array, image: Array, span: Callable[[], float]) -> float:
        valid = ~np.isnan(truth + image).any(axis=0)
        whole = ndimage.minimum_filter(valid, _SSIM_WINDOW, mode="constant")
        if not whole.any():
            raise UnmeasurableError("shares no 7 x 7 valid pixels with its truth. Check its size.")
        scaled = (np.where(valid, planes / span(), 0) for planes in (truth, image))
        _, similarity = structural_similarity(*scaled, data_range=1, channel_axis=0, full=True)
        return float(similarity[:, whole].mean())

    return _compare("ssim", measure, y_true, y_pred, channel_axis, data_range)
