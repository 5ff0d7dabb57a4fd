"""Runs over the blocks of the field, and joins their patches into one image."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import ceil

import numpy as np
from scipy import fft

from solarrestore._kernels.fourier import cosine_frequencies
from solarrestore._kernels.frames import Array, Window, clipped, relative, window_shape
from solarrestore._kernels.gaps import filled, ratio
from solarrestore._kernels.memory import keep_freed_memory
from solarrestore._kernels.threads import Workers
from solarrestore._optics.speckle import high_pass
from solarrestore._registration import AlignedFrames
from solarrestore._safeguards import Stack
from solarrestore._speckle.block import Block
from solarrestore._speckle.patch import PatchSolver, RingPowers
from solarrestore._speckle.plan import SpecklePlan

MARGIN = 48  # pixels that are added around the field, which hold most of the seeing's wings
# Blocks overlap by most of a patch, so large ones are read faster; their sums must fit in so many
# bytes, and their frames in so many pixels a side.
_MEMORY, _LARGEST_BLOCK = 1.5e8, 600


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
    powers: list[RingPowers]

    @cached_property
    def unseen(self) -> Array:
        """Where no frame saw the field."""
        return np.asarray(np.isnan(self.stack.mean))


def reconstruct(frames: AlignedFrames, plan: SpecklePlan, workers: Workers) -> Reconstruction:
    """Sum and solve every patch."""
    keep_freed_memory()
    reference = filled(frames.rough_mean(len(frames), workers))
    frequency = cosine_frequencies(plan.shape)
    whitening = plan.whitening(frequency)
    whitened = np.pad(fft.idctn(fft.dctn(reference) * whitening), plan.spectrum.size, "symmetric")
    solver = PatchSolver(plan, float(frames.registration.gains.mean()))
    taper = np.outer(plan.spectrum.window, plan.spectrum.window)

    def solve(starts: tuple[Array, Array]) -> tuple[Window, Array, list[tuple[Window, RingPowers]]]:
        block, patch_powers = Block(plan, *starts, reference, whitened), []
        sums = np.zeros((7, *window_shape(block.window)), np.float32)
        for patch in block.patches(frames):
            images, powers = solver(patch)
            inside = clipped(patch.window, plan.shape)
            parts = _mirrored_inward(
                np.array([*images, taper]) * taper, relative(inside, patch.window)
            )
            sums[:3, *relative(inside, block.window)] += parts
            patch_powers.append((patch.window, powers))
        sums[3:5], sums[5:] = block.total, block.count
        return block.window, sums, patch_powers

    totals, patch_powers = np.zeros((7, *plan.shape), np.float32), []
    workers = workers.within_memory(2 * _MEMORY)  # the frames in hand take as much as the sums
    for window, sums, patches in workers.spread(solve, _blocks(plan), "Restoring"):
        totals[:, *window] += sums
        patch_powers += patches
    (lacking, difference, weight), departures, counts = np.split(totals, [3, 5])
    stack = Stack.from_sums(departures + reference * counts, counts, frames.registration)
    mean = reference + ratio(departures.sum(axis=0), counts.sum(axis=0))
    mean = _continued(filled(mean), plan.apparent.blur_radius)
    # The high pass is undone only where it left enough; below, the mean frame lacks nothing.
    varying = high_pass(frequency, plan.seeing_limit)
    gain = varying**2 * (3 - 2 * varying) / np.maximum(whitening, 1e-20)
    lacking, difference = (
        np.pad(fft.idctn(fft.dctn(part / weight) * gain), MARGIN, "symmetric")
        for part in (lacking, difference)
    )
    return Reconstruction(
        mean + lacking,
        difference,
        stack,
        np.array(
            [[(part.start + part.stop - 1) / 2 for part in window] for window, _ in patch_powers]
        ),
        [powers for _, powers in patch_powers],
    )


def _continued(image: Array, blur_radius: float) -> Array:
    """Add `MARGIN` pixels, in which the slope at the edge fades into the mirror image.

    Light from outside is blurred into the field. A plain mirror image would make a kink at the
    edge, which no blurred scene has, and undoing the blur would turn that into a rim.
    """
    outward = np.arange(1, MARGIN + 1, dtype=np.float32)[:, None]
    fading = np.exp(-outward / np.float32(2 * blur_radius))  # a slope lasts for a seeing disc
    for _ in range(2):
        wide = np.pad(image, ((MARGIN, MARGIN), (0, 0)), "reflect")
        for outside, edge in (wide[MARGIN - 1 :: -1], image[0]), (wide[-MARGIN:], image[-1]):
            outside += 2 * fading * (edge - outside)
        image = wide.T
    return image


def _mirrored_inward(images: Array, inside: Window) -> Array:
    """Return the inside of images, with what lies beyond its edges mirrored back onto it.

    Cutting that off would leave low frequencies at the edge, which the whitening's inverse raises
    a thousandfold.
    """
    for part in inside:
        length, kept = images.shape[1], np.arange(part.stop - part.start)
        if len(kept) < length:
            targets = np.pad(kept, (part.start, length - part.stop), "symmetric")
            images = (kept[:, None] == targets).astype(np.float32) @ images
        images = images.swapaxes(1, 2)
    return images


def _blocks(plan: SpecklePlan) -> list[tuple[Array, Array]]:
    """Return the tops and the lefts of each block's patches."""
    spectrum, starts = plan.spectrum, [plan.starts(axis) for axis in (0, 1)]
    each = 2 * 8 * len(spectrum.offsets) * len(spectrum.radius)  # two halves of complex sums
    most = max(int(np.sqrt(_MEMORY / each)), 1)
    counts = (
        min(max(ceil(len(along) / most), ceil(n / _LARGEST_BLOCK)), len(along))
        for along, n in zip(starts, plan.shape, strict=True)
    )
    tops, lefts = (np.array_split(along, n) for along, n in zip(starts, counts, strict=True))
    return list(product(tops, lefts))
