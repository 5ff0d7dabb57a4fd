"""Judges the candidates of a whole image together, and gives back those that are the Sun's.

Particles fall evenly, and their charge has one sign. So the dim parts of an image show how often a
hit of each height comes, and its dark peaks show how often the scene imitates one.

A peak's contrast is its height over the scene's scatter around it. Peaks of like height are counted
in the dim and the bright part of the image. Let E be the log-likelihood ratio by which they crowd
into the bright part, against an even spread. If that is significant, a peak in the bright part
stays a hit only if

    contrast >= threshold * min(12 exp(E / 3), 100)

A peak also needs a high contrast if dark peaks of its height are common, or if it has wings and few
others do. Narrow lines along a row or column, as in a spectrum, are given back whole.
"""

import numpy as np
from scipy import ndimage, special

from solarrestore._despiking.detector import Finding
from solarrestore._despiking.masks import LEAST_PEAK, beyond, islands
from solarrestore._despiking.sharpness import PointSource, missing_wings
from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel, larger

_RING = 3  # pixels from a peak to the square that shows the scene's level and scatter
_LONE, _SURE = 12.0, 100.0  # the contrast that a suspect peak needs at E = 0, and at most
_TAIL = 3  # the Sun's sharp features grow rarer as this power of their contrast
_LEAST_EVIDENCE = 4.5  # the log-likelihood ratio of three sigmas
# The shares of the area at which the image is split into dim and bright. The least is a quarter, so
# that an overscan, which has no hits, is never all of the dim part.
_SPLITS = 1 - 0.75 * 0.5 ** (np.arange(10) / 2)
_SAMPLE = 4000  # places at which the scene's level is sampled
# The share of hit pixels that is worth a warning, and the share that is too many to fill.
_NOTABLE, _TOO_MANY = 5e-4, 0.35
# A peak that is 1.3 pixels wide at half maximum lacks this share of its height in its wings.
_WINGLESS = 0.3
# A real line's wings lie between these shares of its height. Diffusing charge gives less, and a bad
# column more.
_LINE_WINGS = 0.05, 0.9
_LINE = 64  # pixels of one row or column, which hardly any particle follows so far

_CROWDED = (
    "the sharpest features crowd onto the scene's structure, which is as narrow as hits. Only the "
    "surest were replaced, so look at the mask. Use the full resolution, temporal=True or "
    "psf_width."
)
_BOTH_SIGNS = (
    "sharp features of the other sign are about as common as hits, so the image's own structure "
    "may have been removed, as in a magnetogram. Only the surest were replaced: look at the mask. "
    "For a difference image, pass polarity='both'."
)
_LINES = (
    "narrow lines run along rows or columns, as in a spectrum. They were kept with any "
    "hits on them, but fainter ones may have been removed. Look at the mask, and give psf_width."
)
_FULL = (
    f"over {_TOO_MANY:.0%} of the pixels were taken for hits, which may leave too few to fill them "
    "from. If this is noise, raise the threshold."
)


def vetted(
    image: Array, finding: Finding, point_source: PointSource, threshold: float, signed: bool
) -> Finding:
    """Return a finding less what the scene explains, with a warning if the rest is in doubt.

    In a ``signed`` image hits of either sign are expected, and the Sun is wherever the level
    departs from the usual one.
    """
    at, hits = np.flatnonzero(finding.hits), finding.hits.copy()
    if len(at) > _TOO_MANY * hits.size:
        return finding._replace(warning=_FULL)
    if not len(at):
        return finding
    image, ratio = np.ascontiguousarray(image), point_source.wing_ratio
    # Only the fills of the clean image are needed later, so its memory is reused for the scene.
    scene, fills = finding.clean, finding.clean.take(at)
    scene[:] = image
    scene.ravel()[at] = fills
    described = _describe(image, scene, at, 1.0, ratio)
    is_peak = described[0] > 0
    peaks, (height, scatter, level, lack) = at[is_peak], described[:, is_peak]
    pits = np.flatnonzero(beyond(finding.excess, finding.sigma, -LEAST_PEAK))
    depth, around, _, dark_lack = _describe(scene, scene, pits, -1.0, ratio)
    depth = depth[(depth > _LONE / 2 * around) & (dark_lack > around) & (not signed)]
    notable, is_crowded = max(_NOTABLE * hits.size, (2 * _RING + 1) ** 2), False

    def give_back(needed: Array) -> None:
        """Unmark the islands in which most of the height belongs to peaks of too low a contrast."""
        if (is_real := height / scatter < threshold * needed).any():
            labels = islands(at, hits.shape[1])
            votes = np.bincount(labels[is_peak], np.where(is_real, height, -height), len(at))
            hits.put(at[votes[labels] > 0], False)

    if len(peaks):
        columns = _brightness_classes(scene, level, ratio, signed)
        # A flat top does not count as having wings. Nor does a hit on a real source, whose fill
        # keeps that source.
        charge = np.clip((image.take(peaks) - scene.take(peaks)) / height, 0, 1)
        wings = np.where(np.abs(lack) < _WINGLESS * height, 1 - lack / (_WINGLESS * height), 0)
        # With a given psf_width, the detector has already judged the wings.
        wings = np.minimum(wings, 1) * charge**2 * (point_source.psf_width is None)
        give_back(_contrast_needed(height, wings, columns, depth))
        is_crowded = len(at) - int(np.count_nonzero(hits)) > max(notable, len(at) / 4)
        # In a crowded scene, the highest peaks are too few to be judged among those of like height,
        # so they are judged together.
        unmatched = height > 2 * height[columns == 0].max(initial=0)
        if is_crowded and -unmatched.sum() * np.log(1 - _SPLITS[0]) > _LEAST_EVIDENCE:
            give_back(unmatched * _SURE * _LONE)

    warning = _CROWDED if is_crowded else ""
    if _give_back_lines(hits, at, finding, image):
        warning = _LINES
    elif len(at) > notable and 2 * len(depth) > max(len(peaks), _LONE):
        warning = _BOTH_SIGNS
    return finding._replace(hits=hits, warning=warning)


def _brightness_classes(scene: Array, level: Array, ratio: float, signed: bool) -> Array:
    """Return how many of the splits of a scene's area lie under each of some levels."""
    places = np.arange(0, scene.size, scene.size // _SAMPLE | 1)  # odd, to vary the columns
    levels = _describe(scene, scene, places, 0.0, ratio)[2]
    levels = np.append(levels[~np.isnan(levels)], level[0])
    if signed:
        level, levels = (np.abs(part - np.median(levels)) for part in (level, levels))
    return np.searchsorted(np.quantile(levels, _SPLITS), level)


def _contrast_needed(height: Array, wings: Array, columns: Array, depth: Array) -> Array:
    """Return the contrast that each peak needs, given its brightness class and the dark peaks."""
    rows = (2 * np.log2(height / height.min())).astype(int)  # in half octaves
    dark = (2 * np.log2(depth[depth >= height.min()] / height.min())).astype(int)
    counts = np.zeros((max(rows.max(), dark.max(initial=0)) + 1, len(_SPLITS) + 2))
    np.add.at(counts, (rows, columns), 1)
    np.add.at(counts, (dark, -1), 1)
    octave = np.ones(5)  # to either side
    like = ndimage.convolve1d(counts, octave, 0, mode="constant")
    total, mirrored = like[:, :-1].sum(axis=1, keepdims=True), like[:, -1:]

    # A peak is no evidence about itself.
    dim = like[:, : len(_SPLITS)].cumsum(axis=1)
    bright = np.maximum(total - dim - 1, 0)
    evidence = special.rel_entr(dim, (dim + bright) * _SPLITS)
    evidence += special.rel_entr(bright, (dim + bright) * (1 - _SPLITS))
    evidence *= (bright / (1 - _SPLITS) > _TAIL * dim / _SPLITS) & (evidence > _LEAST_EVIDENCE)
    evidence = np.maximum.accumulate(np.pad(evidence, [(0, 0), (1, 0)]), axis=1)
    evidence = np.maximum(evidence, _LEAST_EVIDENCE * (2 * (mirrored - 1) > total))
    suspect = _LONE * np.exp(np.minimum(evidence[rows, columns] / _TAIL, np.log(_SURE / _LONE)))
    # A detector's hits are alike in shape. A peak with wings is a source unless many have them.
    winged = ndimage.convolve1d(np.bincount(rows, wings > 0), octave, mode="constant")
    return np.maximum(suspect * (suspect > _LONE), _SURE * wings / np.sqrt(winged[rows].clip(1)))


def _give_back_lines(hits: Array, at: Array, finding: Finding, image: Array) -> bool:
    """Unmark the lines that have wings and follow a row or column, and tell if there were any."""
    any_line, views = False, (finding.hits, hits, finding.excess, finding.sigma, image)
    turns = zip(
        (views, [view.T for view in views]), np.divmod(at, hits.shape[1])[::-1], strict=True
    )
    for (marked, mask, excess, sigma, pixels), columns in turns:
        counts = np.bincount(columns, minlength=mask.shape[1])
        if counts.max() <= 2 * counts.mean() + _LINE:
            continue
        lengths = ((sigma > 0) & ~np.isnan(pixels)).sum(axis=0, dtype=np.int32)
        usual = lengths * np.median(counts[lengths > 0] / lengths[lengths > 0])
        for x in 1 + np.flatnonzero((counts > 2 * usual + _LINE)[1:-1]):
            left, middle, right = np.abs(excess[marked[:, x], x - 1 : x + 2].T)
            with np.errstate(divide="ignore", invalid="ignore"):
                wings = np.median([left / middle, right / middle], axis=1)
            if ((wings > _LINE_WINGS[0]) & (wings < _LINE_WINGS[1])).any() and wings.max() < 1:
                mask[:, max(x - _RING, 0) : x + _RING + 1], any_line = False, True
    return any_line


@kernel
def _describe(image: Array, scene: Array, at: Array, sign: float, ratio: float) -> Array:
    """Return the height, the scene's scatter and level, and the missing wings at some places.

    The scene is a plane that is fitted to a square ring around the place. All four are NaN where
    the ring is missing or mostly flat, as in a filled border. They are also NaN unless the place is
    a local maximum of ``sign * image``, so a sign of 0 describes every place.
    """
    (rows, columns), n = image.shape, _RING
    result, count, moment = np.full((4, len(at)), np.nan), 8 * n, (16 * n**3 + 2 * n) / 3
    for index in range(len(at) if min(rows, columns) > 2 * n else 0):
        y, x = at[index] // columns, at[index] % columns
        signed_value, up, down_row = sign * image[y, x], max(y - 1, 0), min(y + 1, rows - 1)
        left, right, highest = max(x - 1, 0), min(x + 1, columns - 1), -np.inf
        for row in (up, y, down_row):
            for column in (left, x, right):
                highest = larger(sign * image[row, column], highest)
        if highest > signed_value:
            continue
        # At an edge the ring moves inward.
        cy, cx = min(max(y, n), rows - 1 - n), min(max(x, n), columns - 1 - n)
        first = last = np.float64(scene[cy - n, cx - n])
        total = squares = down = across = ties = 0.0
        dy = dx = -n
        for step_y, step_x in ((0, 1), (1, 0), (0, -1), (-1, 0)):
            for _ in range(2 * n):
                dy, dx = dy + step_y, dx + step_x
                value = np.float64(scene[cy + dy, cx + dx])
                ties, last, value = ties + (value == last), value, value - first
                total, squares = total + value, squares + value * value
                down, across = down + dy * value, across + dx * value
        variance = squares - total**2 / count - (down**2 + across**2) / moment
        if 2 * ties > count or not variance > 0:
            continue
        level = first + total / count + (down * (y - cy) + across * (x - cx)) / moment
        height, lack = sign * (image[y, x] - level), -np.inf
        if 0 < y < rows - 1 and 0 < x < columns - 1:
            for dy, dx in ((0, 1), (1, 0), (1, 1), (1, -1)):
                rise = (down * dy + across * dx) / moment
                before = sign * (image[y - dy, x - dx] - level + rise)
                after = sign * (image[y + dy, x + dx] - level - rise)
                lack = max(
                    lack, missing_wings(before, height, after, ratio * ratio if dy * dx else ratio)
                )
        result[0, index], result[1, index] = height, np.sqrt(variance / (count - 3))
        result[2, index], result[3, index] = level, lack
    return result
