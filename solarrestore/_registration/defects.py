"""Hot pixels, dust and cosmic rays: what is on the detector and not on the Sun.

The Sun moves and flickers with the seeing, and its finest detail is blurred by the optics. So a
pixel is a defect if it passes any of three tests:

- In the median frame it is a spike, sharper along both axes than optics could make it.
- It belongs to a sharp speck that stays steady while the rest of the image flickers.
- The frames agree there far better as they lie on the detector than once they are aligned.

A cosmic ray is a spike in a single frame. `AlignedFrames` reads both kinds as missing.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, spatial

from solarrestore._kernels.frames import (
    Array,
    Frames,
    Window,
    clipped,
    grown,
    moved,
    read_beyond,
    relative,
    spread_sample,
    whole,
)
from solarrestore._kernels.gaps import block_means, filled, median_image, places_of
from solarrestore._kernels.jit import kernel, smaller
from solarrestore._kernels.smoothing import box_mean
from solarrestore._kernels.strips import strips_of
from solarrestore._kernels.threads import Workers

_SAMPLE, _LEAST_SAMPLE = 11, 5  # the frames that are searched, and the fewest that can show specks
_LEAST_POSITIONS = 4  # different shifts among them, for the Sun to count as having moved
_STRIP, _CONTEXT = 256, 24  # the rows that are searched at once, and the margin around them
_BLOCK = 8  # pixels a side of the blocks on which a typical magnitude is measured
_AROUND = 5  # blocks a side, over which its median is taken
_SPIKE = 4  # times the usual step between pixels, which neither noise nor optics reach
_FAINTEST = 1e-3  # of the frames' contrast, by which a spike exceeds even a flat surrounding
# A steady speck exceeds these multiples of its own flicker and of the usual fine detail. The first
# pair is for its core, and the second for its outline.
_STEADY = (12, 10), (3, 5)
# A speck that the Sun leaves behind misfits the scene by more than these multiples of its misfit on
# the detector and of the usual misfit. The pairs are again for the core and the outline.
_LEFT_BEHIND = (2, 4), (1, 2)


def find_defects(frames: Frames, shifts: Array, workers: Workers) -> Array | None:
    """Return the bad pixels of the detector of normalised frames, or None if it has none."""
    sample = spread_sample(len(frames), _SAMPLE)
    shifts = np.rint(shifts[sample]).astype(int)
    has_moved = len(np.unique(shifts, axis=0)) >= _LEAST_POSITIONS
    rows, columns = frames.shape
    edges = np.linspace(0, rows, -(-rows // _STRIP) + 1).astype(int).tolist()

    def search(number: int) -> Array:
        strip = slice(edges[number], edges[number + 1]), slice(0, columns)
        window = clipped(grown(strip, _CONTEXT), frames.shape)
        stack = np.array([frames.read(index, window) for index in sample])
        on_detector = median_image(stack)
        defects = _spikes(filled(on_detector))
        if len(sample) >= _LEAST_SAMPLE:
            stack[:, defects] = np.nan
            defects |= _steady_specks(stack)
            if has_moved:
                defects |= _specks_left_behind(
                    stack, on_detector, _scene_in(frames, sample, shifts, window)
                )
        return defects[relative(strip, window)]

    defects = np.concatenate(list(workers.map(search, range(len(edges) - 1))))
    return defects if defects.any() else None


def find_cosmic_rays(frames: Frames, shifts: Array, workers: Workers) -> list[Array]:
    """Return the (row, column) of each frame's lone outliers, such as particle hits.

    An outlier that most frames have at the same place on the Sun is a real feature, and is not
    returned.
    """
    field = whole(frames.shape)

    def outliers(index: int) -> Array:
        return np.column_stack(places_of(_spikes(filled(frames.read(index, field)))))

    candidates = list(workers.map(outliers, range(len(frames))))
    in_scene = [points - shift for points, shift in zip(candidates, shifts, strict=True)]
    tree = spatial.KDTree(np.concatenate(in_scene))
    most = max(len(frames) / 2, 1)
    return [
        points[tree.query_ball_point(places, 1.5, return_length=True) <= most]
        for points, places in zip(candidates, in_scene, strict=True)
    ]


def _scene_in(frames: Frames, sample: list[int], shifts: Array, window: Window) -> list[Array]:
    """Return what each frame should show in a window, going by the median of them all."""
    wide = grown(window, int(np.abs(shifts).max()))
    pairs = zip(sample, shifts.tolist(), strict=True)
    scene = median_image(
        np.array([read_beyond(frames, index, moved(wide, *by)) for index, by in pairs])
    )
    return [scene[relative(moved(window, *by), wide)] for by in (-shifts).tolist()]


def _local_level(magnitude: Array) -> Array:
    """Return the typical magnitude around each pixel, unmoved by isolated large ones."""
    means = block_means(magnitude, _BLOCK, least=0)
    level = _typical(means, np.ones(means.shape, bool)).repeat(_BLOCK, 1).repeat(_BLOCK, 0)
    return level[: len(magnitude), : magnitude.shape[1]]


def _typical(means: Array, wanted: Array) -> Array:
    """Return the highest median of the means around each ``wanted`` block or its neighbours."""
    needed, medians = ndimage.maximum_filter(wanted, 3), np.zeros_like(means)
    squares = sliding_window_view(np.pad(means, _AROUND // 2, "reflect"), (_AROUND, _AROUND))
    # Sorting is several times as fast as SciPy's median filter.
    medians[needed] = np.sort(squares[needed].reshape(-1, _AROUND**2))[:, _AROUND**2 // 2]
    return ndimage.maximum_filter(medians, 3)


def _solid(cores: Array, outlines: Array) -> Array:
    """Return whole specks, with a margin, from those outlines that hold a core."""
    if not cores.any():
        return cores
    outlines = ndimage.binary_propagation(cores, mask=outlines)
    return ndimage.binary_dilation(ndimage.binary_fill_holes(ndimage.binary_dilation(outlines)))


def _spikes(image: Array) -> Array:
    """Flag lone pixels far sharper than any optics could make them."""
    means, excess = _mean_steps(image)
    spikes = excess > _SPIKE * means.min() + _FAINTEST
    if not spikes.any():  # as in most small frames
        return spikes
    # Few pixels stand out even against the calmest block nearby, and only those need a median.
    rows, columns = places_of(spikes)
    heights, blocks = excess[rows, columns], (rows // _BLOCK, columns // _BLOCK)
    is_suspect = heights > _SPIKE * ndimage.minimum_filter(means, _AROUND)[blocks] + _FAINTEST
    wanted = np.zeros(means.shape, bool)
    wanted[blocks[0][is_suspect], blocks[1][is_suspect]] = True
    if wanted.any():
        is_suspect &= heights > _SPIKE * _typical(means, wanted)[blocks] + _FAINTEST
    spikes[rows, columns] = is_suspect
    return spikes


def _mean_steps(image: Array) -> tuple[Array, Array]:
    """Return the two arrays of `_steps`, the first as the mean in each block."""
    means, excess = [], np.empty(image.shape, image.dtype)
    for rows in strips_of(image.shape, _BLOCK):
        # The steps reach two pixels, which are mirrored where the image ends.
        above, below = min(rows.start, 2), min(len(image) - rows.stop, 2)
        strip, lacking = image[rows.start - above : rows.stop + below], (2 - above, 2 - below)
        steps, excess[rows] = _steps(np.pad(strip, (lacking, (2, 2)), "reflect"))
        means.append(block_means(steps, _BLOCK, least=0))
    return np.concatenate(means), excess


@kernel
def _steps(padded: Array) -> tuple[Array, Array]:
    """Return how far each pixel departs from the mean of its neighbours along the two axes.

    The first array is the sum of the two departures. The second is the lesser of them where the
    pixel is a spike along both axes, and zero elsewhere.
    """
    shape, half = (len(padded) - 4, padded.shape[1] - 4), padded.dtype.type(0.5)
    steps, excess = np.empty(shape, padded.dtype), np.empty(shape, padded.dtype)
    for y in range(shape[0]):
        line = padded[y + 2]
        for x in range(shape[1]):
            above, beside = padded[y + 1, x + 2] + padded[y + 3, x + 2], line[x + 1] + line[x + 3]
            down, across = abs(line[x + 2] - half * above), abs(line[x + 2] - half * beside)
            # At a real peak the neighbours stand above their own neighbours too.
            is_sharp = abs(above - padded[y, x + 2] - padded[y + 4, x + 2]) < down
            is_sharp &= abs(beside - line[x] - line[x + 4]) < across
            steps[y, x], excess[y, x] = down + across, smaller(down, across) * is_sharp
    return steps, excess


def _steady_specks(stack: Array) -> Array:
    """Flag sharp features that do not flicker, where the seeing makes everything else do so."""
    sums = np.zeros((4, *stack.shape[1:]), np.float32)
    for frame in map(filled, stack):
        smooth = box_mean(frame, 3)
        fine, broad = frame - smooth, smooth - box_mean(smooth, 9)
        for total, term in zip(sums, (fine, fine**2, broad, broad**2), strict=True):
            total += term
    sums /= len(stack)
    fine, broad = np.abs(sums[::2])
    fine_flicker, broad_flicker = np.maximum(sums[1::2] - sums[::2] ** 2, 0)
    usual_fine, usual_broad, detail = (
        np.median(a[::3, ::3]) for a in (fine_flicker, broad_flicker, broad**2)
    )
    # Without seeing nothing flickers, and a steady feature may be the Sun's. The noise's part is
    # taken off first: it flickers about a tenth as much at the broad scale as at the fine.
    if usual_broad - 0.12 * usual_fine < max(0.15**2 * detail, 0.06 * usual_fine):
        return np.zeros(fine.shape, bool)
    flicker, usual = np.sqrt(box_mean(fine_flicker, 5)), _local_level(fine) + 1e-4
    cores, outlines = ((fine > a * flicker) & (fine > b * usual) for a, b in _STEADY)
    return _solid(cores, ndimage.binary_dilation(outlines))


def _specks_left_behind(stack: Array, on_detector: Array, scenes: list[Array]) -> Array:
    """Flag places where the frames agree far better on the detector than on the Sun."""
    off_scene, off_detector, count = np.zeros((3, *on_detector.shape), np.float32)
    for frame, scene in zip(stack, scenes, strict=True):
        departure = np.abs(frame - scene)
        seen = ~np.isnan(departure)
        count += seen
        np.add(off_scene, departure, out=off_scene, where=seen)
        np.add(off_detector, np.abs(frame - on_detector), out=off_detector, where=seen)
    usual = np.maximum(_local_level(off_scene), 1e-3 * len(stack))
    contrast = box_mean(off_scene, 3) / (box_mean(off_detector, 3) + 1e-12)
    cores, outlines = ((contrast > a) & (off_scene > b * usual) for a, b in _LEFT_BEHIND)
    return _solid(cores & (count >= 0.8 * len(stack)), outlines)
