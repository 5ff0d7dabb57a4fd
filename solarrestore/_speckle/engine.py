"""Runs over the blocks of the field, and joins their patches into one image."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import ceil

import numpy as np

from solarrestore._kernels.frames import Array, Window, clipped, relative, window_shape
from solarrestore._kernels.gaps import filled, mean_image, ratio
from solarrestore._kernels.jit import kernel
from solarrestore._kernels.memory import keep_freed_memory
from solarrestore._kernels.strips import cosine_filtered, for_strips
from solarrestore._kernels.threads import Workers
from solarrestore._optics.speckle import high_pass
from solarrestore._registration import AlignedFrames
from solarrestore._safeguards import Stack
from solarrestore._speckle.block import Block, halves_held
from solarrestore._speckle.patch import PatchSolver, RingPowers
from solarrestore._speckle.plan import SpecklePlan

MARGIN = 48  # pixels that are added around the field, which hold most of the seeing's wings
# Blocks overlap by most of a patch, so large ones are read faster; their sums must fit in so many
# bytes, and their frames in so many pixels a side.
_MEMORY, _LARGEST_BLOCK = 2.5e8, 700
# A field is still cut into so many blocks along each axis, to occupy the threads, as long as that
# leaves each so many patches along it.
_LEAST_BLOCKS, _LEAST_PATCHES = 4, 10


@dataclass(frozen=True)
class Reconstruction:
    """The object under the root of the speckle transfer function, in normalised units.

    ``image`` and ``difference``, which is that between the halves of the burst, cover the field
    and its `MARGIN`. ``powers`` are those of the patches at ``centers``.
    """

    image: Array
    difference: Array
    stack: Stack
    centers: Array
    powers: RingPowers

    @cached_property
    def unseen(self) -> Array:
        """Where no frame saw the field."""
        return np.asarray(np.isnan(self.stack.mean))


def reconstruct(frames: AlignedFrames, plan: SpecklePlan, workers: Workers) -> Reconstruction:
    """Sum and solve every patch."""
    keep_freed_memory()
    reference = _rough_mean(frames, workers)
    blocks = _blocks(plan, len(frames))
    totals, powers = _solved(frames, plan, reference, blocks, workers)
    corners = np.concatenate([list(product(*starts)) for starts in blocks])
    parts, mean, stack = _averaged(totals, reference, frames, workers)
    del totals, reference  # on a large field they take half a gigabyte

    def unwhitening(frequency: Array) -> Array:
        # The high pass is undone only where it left enough; below, the mean frame lacks nothing.
        varying = high_pass(frequency, plan.seeing_limit)
        return varying**2 * (3 - 2 * varying) / np.maximum(plan.whitening(frequency), 1e-20)

    parts = cosine_filtered(list(parts), unwhitening, workers)
    lacking, difference = (np.pad(part, MARGIN, "symmetric") for part in parts)
    return Reconstruction(
        _continued(filled(mean), plan.apparent.blur_radius) + lacking,
        difference,
        stack,
        corners + (plan.spectrum.size - 1) / 2,
        powers,
    )


def _solved(
    frames: AlignedFrames,
    plan: SpecklePlan,
    reference: Array,
    blocks: list[tuple[Array, Array]],
    workers: Workers,
) -> tuple[Array, RingPowers]:
    """Return seven sums over the field, and the patches' powers, row by row in each block.

    The first three are those of `_blend`. Then come each half's departures, and their counts.
    """
    (whitened,) = cosine_filtered([reference], plan.whitening, workers)
    whitened = np.pad(whitened, plan.spectrum.size, "symmetric")
    solver = PatchSolver(plan, float(frames.registration.gains.mean()))
    taper = np.outer(plan.spectrum.window, plan.spectrum.window)

    def solve(starts: tuple[Array, Array]) -> tuple[Window, Array, RingPowers]:
        block, lefts, powers = Block(plan, *starts, reference, whitened), starts[1], []
        blended = np.zeros((3, *window_shape(block.covered)), np.float32)
        for patches in block.patches(frames):
            images, in_row = solver(patches)
            _blend(images, taper, patches.top, lefts - lefts[0], blended)
            powers.append(in_row)
        inside = clipped(block.covered, plan.shape)
        sums = np.zeros((7, *window_shape(block.window)), np.float32)
        sums[:3, *relative(inside, block.window)] = _mirrored_inward(
            blended, relative(inside, block.covered)
        )
        sums[3:5], sums[5:] = block.total, block.count
        return block.window, sums, RingPowers.joined(powers)

    totals, powers = np.zeros((7, *plan.shape), np.float32), []
    fitting = workers.within_memory(2 * _MEMORY)  # the frames in hand take less than the sums
    for window, sums, in_block in fitting.spread(solve, blocks, "Restoring"):
        totals[:, *window] += sums
        powers.append(in_block)
    return totals, RingPowers.joined(powers)


def _averaged(
    totals: Array, reference: Array, frames: AlignedFrames, workers: Workers
) -> tuple[Array, Array, Stack]:
    """Return the two blended images, the mean frame and the stack. The totals are overwritten."""
    blended, (weight,), halves, counts = np.split(totals, [2, 3, 5])
    parts, mean = np.empty_like(blended), np.empty_like(reference)

    def average(rows: slice) -> None:
        departures, count = halves[:, rows], counts[:, rows]
        mean[rows] = reference[rows] + ratio(departures.sum(axis=0), count.sum(axis=0))
        halves[:, rows] += reference[rows] * count
        parts[:, rows] = blended[:, rows] / weight[rows]

    for_strips(average, reference.shape, workers)
    return parts, mean, Stack.from_sums(halves, counts, frames.registration, workers)


@kernel
def _blend(images: Array, taper: Array, top: int, lefts: Array, sums: Array) -> None:
    """Add the two images of each patch in a row to the sums, and their weight to the third."""
    size = len(taper)
    for patch, left in enumerate(lefts):
        for y in range(size):
            lacking, difference = sums[0, top + y, left:], sums[1, top + y, left:]
            weight = sums[2, top + y, left:]
            for x in range(size):
                lacking[x] += images[patch, 0, y, x] * taper[y, x]
                difference[x] += images[patch, 1, y, x] * taper[y, x]
                weight[x] += taper[y, x] * taper[y, x]


def _rough_mean(frames: AlignedFrames, workers: Workers) -> Array:
    """Return the mean of the frames, moved by whole pixels, without gaps."""
    moved, mean = replace(frames, interpolate=False), np.empty(frames.shape, np.float32)

    def average(rows: slice) -> None:
        window = rows, slice(0, frames.shape[1])
        mean[rows] = mean_image(moved.read(index, window) for index in range(len(frames)))

    for_strips(average, frames.shape, workers)
    return filled(mean)


def _continued(image: Array, blur_radius: float) -> Array:
    """Add `MARGIN` pixels, in which the slope at the edge fades into the mirror image.

    Light from outside is blurred into the field. A plain mirror image would make a kink at the
    edge, which no blurred scene has, and undoing the blur would turn that into a rim.
    """
    outward = np.arange(1, MARGIN + 1, dtype=np.float32)[:, None]
    fading = np.exp(-outward / np.float32(2 * blur_radius))  # a slope lasts for a seeing disc
    wide = np.pad(image, MARGIN, "reflect")
    for view in wide, wide.T:
        before, after = view[MARGIN - 1 :: -1], view[-MARGIN:]
        for outside, edge in (before, view[MARGIN]), (after, view[-MARGIN - 1]):
            outside += 2 * fading * (edge - outside)
    return wide


def _mirrored_inward(images: Array, inside: Window) -> Array:
    """Return the inside of images, with what lies beyond its edges mirrored back onto it in place.

    Cutting that off would leave low frequencies at the edge, which the whitening's inverse raises
    a thousandfold.
    """
    for part in inside:
        length, kept = images.shape[1], np.arange(part.start, part.stop)
        targets = np.pad(kept, (part.start, length - part.stop), "symmetric")
        for line in np.flatnonzero(targets != np.arange(length)):
            images[:, targets[line]] += images[:, line]
        images = images[:, part].swapaxes(1, 2)
    return images


def _blocks(plan: SpecklePlan, n_frames: int) -> list[tuple[Array, Array]]:
    """Return the tops and the lefts of each block's patches."""
    spectrum, starts = plan.spectrum, [plan.starts(axis) for axis in (0, 1)]
    each = halves_held(n_frames) * 8 * len(spectrum.offsets) * len(spectrum.radius)  # complex sums
    most = max(int(np.sqrt(_MEMORY / each)), 1)

    def count(patches: int, pixels: int) -> int:
        for_memory = max(ceil(patches / most), ceil(pixels / _LARGEST_BLOCK))
        return min(max(for_memory, min(_LEAST_BLOCKS, patches // _LEAST_PATCHES)), patches)

    counts = map(count, map(len, starts), plan.shape)
    tops, lefts = (np.array_split(along, n) for along, n in zip(starts, counts, strict=True))
    return list(product(tops, lefts))
