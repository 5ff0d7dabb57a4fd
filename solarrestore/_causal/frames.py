"""The frames in use, on the reference's geometry and in units of its pixel-to-pixel steps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solarrestore._kernels.frames import Array, Frames, Window, moved, read_beyond, whole
from solarrestore._kernels.gaps import filled, mean_image
from solarrestore._kernels.smoothing import box_mean


@dataclass(frozen=True)
class Ensemble:
    """Some frames, the reference first, and the shift of each from it.

    They move by whole pixels only: the model's coefficients take up the rest, and resampling
    would correlate the noise.
    """

    frames: Frames
    indices: Array
    shifts: Array
    notes: list[str]

    @cached_property
    def scales(self) -> Array:
        """Each frame's level, and its typical step from one pixel to the next.

        The reference's step is the unit of the model, so the prior weighs as much as one such step.
        """

        def measure(index: int) -> tuple[float, float]:
            frame = self.frames.read(index, whole(self.frames.shape))
            rows = frame[:: 1 + len(frame) // 128]
            rows = frame if np.isnan(rows).mean() > 0.5 else rows
            level, steps = float(np.nanmean(rows, dtype=float)), np.abs(np.diff(rows))
            step = float(np.nansum(steps, dtype=float)) / max(int(np.sum(~np.isnan(steps))), 1)
            return level, step or abs(level) or 1.0

        return np.array([measure(int(index)) for index in self.indices])

    def raw(self, position: int, window: Window) -> Array:
        """Return a window of one frame as it is, NaN where missing."""
        whole_pixels = np.rint(self.shifts[position]).astype(int).tolist()
        return read_beyond(self.frames, int(self.indices[position]), moved(window, *whole_pixels))

    def restored(self, image: Array) -> Array:
        """Turn a normalised image into the reference's values."""
        return self.scales[0, 0] + self.scales[0, 1] * image.astype(float)

    def stack(self, window: Window) -> tuple[Array, Array, Array]:
        """Return the frames without gaps, where the reference is valid, and where any frame is."""
        # One scale for all, so that a frame can stand in for another.
        step = float(self.scales[0, 1])
        levels = enumerate(self.scales[:, 0].tolist())
        stack = np.array([(self.raw(j, window) - level) / step for j, level in levels], np.float32)
        gaps = np.isnan(stack)
        valid, seen = ~gaps[0], np.asarray(~gaps.all(axis=0))
        if (seen & ~valid).any():
            others = mean_image(stack[1:])
            bias = box_mean(filled(stack[0] - others), 5)
            stack[0] = np.where(valid, stack[0], others + bias)
        if gaps.any():
            stack[0] = filled(stack[0])
            np.copyto(stack[1:], stack[0], where=gaps[1:])
        return stack, valid, seen


def bad_frames(frames: Frames) -> dict[int, str]:
    """Return the aligned frames that are missing or unlike the rest, by a quick look."""
    step = 1 + max(frames.shape) // 100
    looks = [
        frames.read(i, whole(frames.shape))[::step, ::step].astype(float)
        for i in range(len(frames))
    ]
    bad = {
        index: "is all missing"
        for index, look in enumerate(looks)
        if np.isnan(look).all() and np.isnan(frames.read(index, whole(frames.shape))).all()
    }
    detail = np.array([filled(look).ravel() for look in looks])
    # Unclipped, a few particle hits would outweigh the scene.
    detail = np.clip(detail, *np.percentile(detail, [2, 98], axis=1, keepdims=True))
    detail -= detail.mean(axis=1, keepdims=True)
    detail /= np.maximum(np.linalg.norm(detail, axis=1, keepdims=True), 1e-300)
    likeness = np.sort(detail @ detail.T - np.eye(len(detail)), axis=1)[:, -1]
    if (typical := np.median(likeness)) > max(0.3, 10 / np.sqrt(detail.shape[1])):
        for index in np.flatnonzero(likeness < 0.3 * typical).tolist():
            bad.setdefault(index, "does not show the burst's scene")
    return bad
