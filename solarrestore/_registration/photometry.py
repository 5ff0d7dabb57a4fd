"""Each frame's level and gain against the rest of its burst.

Each frame's thumbnail is smoothed, and fitted by least squares to the smoothed mean thumbnail m:

    thumbnail_j = level_j + contrast_j (m - mean(m)) + the first and second derivatives of m

The derivatives take up a small shift and a change of blur. Any pattern of thin cloud (`clouds`) is
divided out first.

A change of transparency scales the level and the contrast alike. The level shows it far more
exactly, because seeing alters the contrast too. But a varying offset moves only the level. So, with
each logarithm taken about its mean over the frames,

    log gain_j = expected_j + trust (log contrast_j - expected_j)

The expected value is log level_j, or zero if the data are no intensities or their contrast clearly
does not follow their level. The trust is V / (V + E), where E is the fits' error variance of log
contrast, and V is how far the variance of the bracket exceeds 2 E. For intensities V is at most
nine times the variance of log level, since a gain cannot vary much under a steady level.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import filled, mean_image
from solarrestore._registration.survey import Survey
from solarrestore._registration.transparency import Transparency

_SIGMAS = 3  # standard deviations that count as a clear departure
_BLUR = 1.5  # a thumbnail's pixels: the sigma of the smoothing that hides the seeing


def levels_and_gains(
    surveyed: Survey, transparency: Transparency | None = None
) -> tuple[Array, Array]:
    """Return the level and gain that bring each usable frame to zero mean and unit contrast."""
    usable = surveyed.usable
    scale = float(np.median(surveyed.contrasts[usable])) or 1.0
    center = float(surveyed.means[usable].mean())

    def thumbnails() -> Iterator[Array]:
        for index in usable:
            thumbnail = surveyed.thumbnail(index)
            if transparency is not None:
                thumbnail = transparency.cleared_thumbnail(thumbnail, index)
            yield (thumbnail - center) / scale

    offsets, contrasts, errors = _regress(thumbnails, len(usable))
    levels = center + scale * offsets
    by_level = np.zeros(len(usable))
    if surveyed.is_intensity and (levels > 0).all():
        by_level = np.log(levels) - np.log(levels).mean()
    by_contrast = np.log(contrasts) - np.log(contrasts).mean()
    error = float(np.mean(errors**2))
    expected = by_level
    if np.sum((by_contrast - by_level) ** 2) > np.sum(by_contrast**2) + _SIGMAS**2 * error:
        expected = np.zeros(len(usable))  # the level moves and the contrast does not
    excess = max(float(np.var(by_contrast - expected)) - 2 * error, 0.0)
    if surveyed.is_intensity:  # a gain cannot vary much under a steady level
        excess = min(excess, _SIGMAS**2 * float(np.var(by_level)))
    trust = excess / (excess + error) if excess else 0.0
    return levels, scale * np.exp(expected + trust * (by_contrast - expected))


def _regress(thumbnails: Callable[[], Iterator[Array]], count: int) -> tuple[Array, Array, Array]:
    """Fit each thumbnail to their mean, allowing for a small shift and a change of blur.

    Returns the mean values over a common field, the relative contrasts and their errors.
    """
    offsets, contrasts, errors = np.zeros(count), np.ones(count), np.ones(count)
    reference = filled(mean_image(thumbnails()))
    if min(reference.shape) < 4:
        return offsets, contrasts, errors
    smooth = ndimage.gaussian_filter(reference, _BLUR)
    slopes = np.gradient(smooth)
    bends = [*np.gradient(slopes[0]), np.gradient(slopes[1], axis=1)]
    terms = np.array([np.ones_like(smooth), smooth - smooth.mean(), *slopes, *bends])
    for index, thumbnail in enumerate(thumbnails()):
        missing = np.isnan(thumbnail)
        clear = ~_widened(_widened(missing))
        if clear.sum() < 100:
            seen = ~missing
            offsets[index] = (thumbnail - reference)[seen].sum() / max(seen.sum(), 1)
            offsets[index] += reference.mean()
            continue
        design = terms[:, clear].T
        values = ndimage.gaussian_filter(np.where(missing, reference, thumbnail), _BLUR)[clear]
        inverse = np.linalg.pinv(design.T @ design)
        fit = inverse @ (design.T @ values)
        offsets[index] = fit[0]
        if fit[1] > 0.1:
            samples_in_blur = 4 * np.pi * _BLUR**2
            variance = np.var(values - design @ fit) * inverse[1, 1] * samples_in_blur
            contrasts[index], errors[index] = fit[1], np.sqrt(variance) / fit[1]
    return offsets, contrasts, errors


def _widened(mask: Array) -> Array:
    """Return a mask with each pixel's four neighbours. SciPy takes far longer on a thumbnail."""
    wide = mask.copy()
    wide[1:] |= mask[:-1]
    wide[:-1] |= mask[1:]
    wide[:, 1:] |= mask[:, :-1]
    wide[:, :-1] |= mask[:, 1:]
    return wide
