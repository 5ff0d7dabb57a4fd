"""A burst's registration, and its frames as seen through it.

Frame j is brought onto the burst's mean geometry and intensity by

    aligned_j(p) = (cleared_j(p + shift_j + flow_j(p)) - level_j) / gain_j
    cleared_j = frame_j / transparency_j

where p is a (row, column). The shift is the frame's rigid image motion. The flow is the
displacement that varies across the field: the seeing's distortion and any rotation. It is stored on
a coarse grid of nodes, and interpolated between them. The transparency is the smooth pattern that
thin cloud lays over the frame, and is 1 under a clear sky.

No aligned copy of the burst is kept. `AlignedFrames` applies the equation to each window as it is
read, and `coverage` tells which points p any frame saw.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import (
    Array,
    Frames,
    FrameView,
    Window,
    binned,
    moved,
    read_beyond,
    spread_sample,
    whole,
    window_shape,
)
from solarrestore._kernels.gaps import block_means, mean_image
from solarrestore._kernels.strips import strips_of
from solarrestore._kernels.threads import ONE_THREAD, Workers
from solarrestore._kernels.tiling import blocks, interpolated
from solarrestore._registration.resample import REACH, resample
from solarrestore._registration.transparency import Transparency

CELL = 8
"""Pixels between the nodes of a distortion field."""
# A large window is read in strips of at least so many rows. Each needs a margin for the taps and
# the flow, which in thinner ones would cost more than the cache saves.
_STRIP = 192
_PART = 512  # pixels a side of the parts in which coverage is sought


@dataclass(frozen=True)
class Registration:
    """How each frame in use relates to the burst's mean geometry and intensity.

    The point ``p`` of the mean geometry lies at ``p + shifts[j] + flows[j](p)`` in frame
    ``indices[j]``, whose values are ``levels[j] + gains[j] * normalised`` and are clipped at
    ``ceilings[j]``. ``defects`` marks the detector's hot pixels and dust, and ``cosmic_rays[j]``
    holds the rows and columns of the frame's own outliers. The flows' nodes lie ``cell`` apart.
    While they are measured, the part that the field's rotation makes is kept apart as ``turning``.
    Under thin cloud the values are also multiplied by the frame's ``transparency``.
    """

    indices: Array
    shifts: Array
    levels: Array
    gains: Array
    ceilings: Array
    flows: Array | None = None
    defects: Array | None = None
    cosmic_rays: list[Array] | None = None
    cell: int = CELL
    turning: Array | None = None
    transparency: Transparency | None = None

    def subset(self, positions: Array) -> Self:
        """Return the registration of some of the frames, onto the same geometry."""
        each = "indices", "shifts", "levels", "gains", "ceilings", "flows"
        kept = {key: rows[positions] for key in each if (rows := getattr(self, key)) is not None}
        hits = self.cosmic_rays and [self.cosmic_rays[at] for at in positions]
        transparency = self.transparency and self.transparency.subset(positions)
        return replace(self, **kept, cosmic_rays=hits, transparency=transparency)

    def for_variances(self) -> Self:
        """Return the registration that turns the frames' variances into the normalised frames'."""
        return replace(
            self,
            levels=np.zeros_like(self.levels),
            gains=self.gains**2,
            ceilings=np.full_like(self.ceilings, np.inf),
            transparency=self.transparency and self.transparency.squared(),
        )

    @property
    def reach(self) -> int:
        """The most pixels by which a frame can extend beyond the mean geometry."""
        bent = 0 if self.flows is None else max(self.flows.max(), -self.flows.min())
        return int(np.abs(self.shifts).max() + bent) + 1

    def leftover_shifts(self, interpolate: bool) -> Array:
        """Return the part of each shift that reading the frames does not undo."""
        return np.zeros_like(self.shifts) if interpolate else self.shifts - np.rint(self.shifts)

    def restored_units(self, image: Array) -> Array:
        """Turn a normalised image into the frames' mean units."""
        return self.levels.mean() + self.gains.mean() * image.astype(np.float64)

    def displacement(self, position: int, window: Window, binning: int = 1) -> Array:
        """Return one frame's row and column displacement at every binned pixel of a window."""
        shift = self.shifts[position, :, None, None].astype(np.float32)
        window = binned(window, binning)
        fields = [flows for flows in (self.flows, self.turning) if flows is not None]
        if not fields:
            return np.broadcast_to(shift, (2, *window_shape(window)))
        nodes = reduce(np.add, (flows[position] for flows in fields))
        moves = interpolated(nodes, self.cell / binning, window)
        moves += shift
        return moves


def warp(
    frames: Frames, index: int, window: Window, displacement: Array, binning: int = 1
) -> Array:
    """Read a window of a frame at displaced positions, as means of ``binning`` squared pixels."""
    low = np.floor(displacement.min(axis=(1, 2))).astype(int) - REACH
    high = np.ceil(displacement.max(axis=(1, 2))).astype(int) + REACH
    high += binning * np.array(displacement.shape[1:])
    needed = slice(low[0], high[0]), slice(low[1], high[1])
    source = read_beyond(frames, index, moved(needed, window[0].start, window[1].start))
    return resample(source, -low, displacement, binning)


def normalised(frames: Frames, registration: Registration) -> Frames:
    """Return the frames in use, near zero mean and unit contrast, without the detector's faults."""

    def read(index: int, window: Window) -> Array:
        pixels = frames.read(int(registration.indices[index]), window)
        if registration.defects is not None:
            pixels[registration.defects[window]] = np.nan
        if registration.cosmic_rays is not None and registration.cosmic_rays[index].size:
            hits = registration.cosmic_rays[index] - [window[0].start, window[1].start]
            pixels[*hits[((hits >= 0) & (hits < pixels.shape)).all(axis=1)].T] = np.nan
        if registration.transparency is not None:
            registration.transparency.clear(pixels, index, window, registration.ceilings[index])
        pixels -= float(registration.levels[index])
        pixels /= float(registration.gains[index])
        return pixels.astype(np.float32, copy=False)

    return FrameView(frames.shape, len(registration.indices), read)


@dataclass(frozen=True)
class OwnPixels:
    """What a camera measured, where its frames have been interpolated.

    ``frames`` hold the nearest measured pixel, or NaN in all but some ``share`` of the pixels. At
    some (row, column), ``offsets`` gives the way from there to the measured pixel.
    """

    frames: Frames
    share: float = 1.0
    offsets: Callable[[Array], Array] | None = None


@dataclass(frozen=True)
class AlignedFrames:
    """The normalised frames on the mean geometry. Windows may reach beyond the field.

    With ``interpolate=False`` the frames move by whole pixels only, which alters no value.
    Frames that were themselves interpolated may have their camera's ``own`` pixels beside them.
    """

    frames: Frames
    registration: Registration
    interpolate: bool = True
    own: OwnPixels | None = None

    @classmethod
    def least_altered(
        cls, frames: Frames, registration: Registration, own: OwnPixels | None = None
    ) -> Self:
        """Return frames that are interpolated only if they are distorted.

        Otherwise they move by whole pixels, and each frame's PSF can take up the rest of its shift.
        """
        return cls(frames, registration, registration.flows is not None, own)

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns of one frame."""
        return self.frames.shape

    @property
    def share(self) -> float:
        """The share of the pixels that the camera measured, which in a mosaic is below 1."""
        return self.own.share if self.own else 1.0

    def resolves(self, down: Array, across: Array) -> Array:
        """Tell which frequencies are no mere echo of lower ones, as a mosaic's interpolation makes.

        Green pixels lie on the squares of a chequerboard, and red or blue ones twice as far apart
        as the camera's.
        """
        down, across = np.abs(down), np.abs(across)
        if self.share == 1:
            return np.ones(np.broadcast_shapes(down.shape, across.shape), bool)
        return down + across < 0.5 if self.share == 0.5 else np.maximum(down, across) < 0.25

    @property
    def leftover_shifts(self) -> Array:
        """The part of each shift that `read` does not undo."""
        return self.registration.leftover_shifts(self.interpolate)

    def __len__(self) -> int:
        return len(self.registration.indices)

    def read(self, index: int, window: Window, binning: int = 1) -> Array:
        """Return a window as float32, NaN where the frame did not see it.

        ``binning`` is 1 or 2.
        """
        # The pixels pass through a dozen steps, which are fastest while they stay in the cache.
        (rows, columns), parts = window, []
        for strip in strips_of(window_shape(window), _STRIP):
            top, bottom = rows.start + strip.start, rows.start + strip.stop
            part = self._read_strip(index, (slice(top, bottom), columns), binning)
            # From an odd row, a binned strip may reach into the next one.
            parts.append(part if bottom == rows.stop else part[: (bottom - top) // binning])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _read_strip(self, index: int, window: Window, binning: int) -> Array:
        source, registration = normalised(self.frames, self.registration), self.registration
        if self.interpolate:
            moves = registration.displacement(index, window, binning)
            return warp(source, index, window, moves, binning)
        rows, columns = np.rint(registration.shifts[index]).astype(int).tolist()
        return block_means(read_beyond(source, index, moved(window, rows, columns)), binning, 1)

    def mean(self, at_most: int, workers: Workers) -> Array:
        """Return the mean of some of the frames."""
        field, sample = whole(self.shape), spread_sample(len(self), at_most)
        return mean_image(workers.map(lambda index: self.read(index, field), sample))

    def rough_mean(self, at_most: int, workers: Workers) -> Array:
        """Return the `mean` of frames that are moved by whole pixels."""
        return replace(self, interpolate=False).mean(at_most, workers)

    def stack(self, window: Window, indices: list[int] | None = None) -> Array:
        """Return one window of several frames, by default of all."""
        chosen = range(len(self)) if indices is None else indices
        stack = np.empty((len(chosen), *window_shape(window)), np.float32)
        for pixels, index in zip(stack, chosen, strict=True):
            pixels[...] = self.read(index, window)
        return stack


def coverage(frames: AlignedFrames, blur_radius: float, workers: Workers = ONE_THREAD) -> Array:
    """Return the mask of the points of the mean geometry at which the Sun was seen.

    A point on a hot pixel or on dust counts as seen, because it is interpolated. Image motion can
    leave a corner outside every frame. Such a corner also counts if all of it lies within
    ``blur_radius`` of what was seen, since the blur then carried its light into the frames.
    """
    intact = replace(
        frames, registration=replace(frames.registration, defects=None, cosmic_rays=None)
    )
    unseen = _unseen(intact, np.ones(frames.shape, bool), workers)
    if unseen.any() and not unseen.all():
        # Frames without gaps tell what lay outside the detector from what was masked on it.
        detector = FrameView(frames.shape, 0, lambda _, at: np.zeros(window_shape(at), np.float32))
        outside = _unseen(replace(intact, frames=detector), unseen.copy(), workers)
        corners, _ = ndimage.label(outside)
        for label, box in enumerate(ndimage.find_objects(corners), 1):
            around = tuple(slice(max(part.start - 1, 0), part.stop + 1) for part in box)
            corner = corners[around] == label
            if not unseen[around].all():
                depth = ndimage.distance_transform_edt(unseen[around])[corner].max()
                unseen[around] &= ~(corner & (depth <= blur_radius))
    return ~unseen


def _unseen(frames: AlignedFrames, unseen: Array, workers: Workers) -> Array:
    """Clear from the mask ``unseen``, in place, the pixels that any frame holds."""

    # Taken as a whole, a field with two unseen corners would be read in full from every frame.
    def clear(part: Window) -> None:
        for index in range(len(frames)):
            rows, columns = (np.flatnonzero(unseen[part].any(axis=axis)) for axis in (1, 0))
            if not rows.size:
                break
            window = slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
            window = moved(window, part[0].start, part[1].start)
            unseen[window] &= np.isnan(frames.read(index, window))

    list(workers.map(clear, blocks(frames.shape, _PART)))
    return unseen
