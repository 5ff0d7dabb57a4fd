"""Metrics that compare an image with a truth."""

from typing import Any

import numpy as np

from solarrestore._containers import Nesting, unpack
from solarrestore.metrics._frames import UnmeasurableError, per_frame


def rmse(y_true: Any, y_pred: Any) -> Any:
    """Return the root-mean-square difference, over the pixels that both images have.

    Parameters
    ----------
    y_true : image, burst or list of bursts
        The truth: one image for all of ``y_pred``, or one for each.
    y_pred : image, burst or list of bursts
        The images to judge. They are compared pixel by pixel, without alignment.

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
    truths, results = unpack(y_true), unpack(y_pred)
    shared = truths.nesting is Nesting.IMAGE
    counts = [[len(burst) for burst in samples.bursts] for samples in (truths, results)]
    if not shared and counts[0] != counts[1]:
        raise ValueError(
            f"y_true holds {counts[0]} images and y_pred {counts[1]}. "
            "Pass one truth for all, or one for each."
        )

    def measure(number: int, index: int) -> float:
        source, result = truths.bursts[0 if shared else number], results.bursts[number]
        truth, image = source.frame(0 if shared else index), result.frame(index)
        if truth.shape != image.shape:
            raise UnmeasurableError(
                f"is {image.shape} and its truth {truth.shape}. Crop them alike."
            )
        difference = image.astype(np.float64) * result.conversion_to(source) - truth
        difference = difference[~np.isnan(difference)]
        if not difference.size:
            raise UnmeasurableError("shares no valid pixel with its truth. Check their masks.")
        return float(np.sqrt(np.mean(difference**2)))

    return per_frame(results, "rmse", measure)
