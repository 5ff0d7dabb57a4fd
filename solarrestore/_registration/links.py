"""How the scene moves from one image to a later one, where the Sun may have changed.

The point p of the earlier image, counted from its centre, lies in the later one at

    R(angle) (p + field(p)) + shift

A correlation gives the shift to about a pixel. Then each pass reads the later image through this
map, and adds the motion that is left (`motion` and `distortion`). The
field's own mean shift and rotation go into the rigid part. In that mean all places with structure
count alike, so that a sunspot's flows do not pass for the telescope's drift.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array, Frames, FrameView, Window, binned, whole
from solarrestore._kernels.gaps import block_means
from solarrestore._kernels.tiling import blocks, interpolated
from solarrestore._registration.aligned import CELL
from solarrestore._registration.aligned import warp as read_warped
from solarrestore._registration.by_scene import best_match, turns_and_scales
from solarrestore._registration.correlation import Correlator
from solarrestore._registration.distortion import distortion_variances, smooth_field
from solarrestore._registration.motion import Motion, MotionMeter
from solarrestore._registration.placement import Placement, center_of, similarity

_PASSES, _SETTLED = 8, 0.03  # at most; one that moves the field by fewer pixels rms is the last
# The variances of a field that shows no distortion. They only let the passes find its rotation.
_RIGID = np.array([0, 0, 0, 0.1**2])
_FAINT = 0.1  # of the mean information; a place with less counts half in the rigid part
_FLIP_MARGIN = 0.02  # of likeness; a bare disc matches both ways to better than this
# A few particle hits can hold more power than the whole Sun. So pixels are clipped a little beyond
# this share of the darkest and the brightest, in a sample of so many.
_RARE, _SAMPLE = 0.005, 100_000
_TILE = 512  # pixels a side that are resampled at once, so that a large rotation takes no memory


def rotation(angle: float) -> Array:
    """Return R, which acts on (row, column)."""
    return similarity(angle, 1, mirrored=False)


def nodes_of(shape: tuple[int, int]) -> Array:
    """Return the (row, column) of a field's nodes, from the centre of an image."""
    axes = ((np.arange(-(-n // CELL)) + 0.5) * CELL - n / 2 for n in shape)
    return np.array(np.meshgrid(*axes, indexing="ij"))


@dataclass(frozen=True)
class Warp:
    """The ``angle`` in radians, the ``shift`` and any ``field``, which lies on nodes."""

    angle: float
    shift: Array
    field: Array | None = None

    def displacement(self, shape: tuple[int, int], window: Window, binning: int = 1) -> Array:
        """Return how far the middle of each binned pixel of a window is taken."""
        small, matrix = binned(window, binning), rotation(self.angle).astype(np.float32)
        rows, columns = (
            ((np.r_[part] + 0.5) * binning - n / 2).astype(np.float32)
            for part, n in zip(small, shape, strict=True)
        )
        turning = matrix - np.eye(2, dtype=np.float32)
        moves = turning[:, :1, None] * rows[:, None] + turning[:, 1:, None] * columns
        moves += self.shift.astype(np.float32)[:, None, None]
        if self.field is not None:
            moves += interpolated(np.tensordot(matrix, self.field, 1), CELL / binning, small)
        return moves

    def resampled(self, image: Array, binning: int = 1) -> Array:
        """Return the later image on the earlier one's pixels, NaN where it has nothing to show."""
        frames = FrameView(image.shape, 1, lambda _, window: image[window].copy())
        result = np.empty([-(-n // binning) for n in image.shape], image.dtype)
        for tile in blocks(result.shape, _TILE):
            window = tuple(slice(part.start * binning, part.stop * binning) for part in tile)
            moves = self.displacement(image.shape, (window[0], window[1]), binning)
            result[tile] = read_warped(frames, 0, (window[0], window[1]), moves, binning)
        return result


@dataclass(frozen=True)
class Link:
    """The ``warp``, and each image's mean ``levels`` over the scene that they share."""

    warp: Warp
    levels: tuple[float, float]


class Linker:
    """Links the images of one series. ``variances`` are those of their fields."""

    def __init__(self, frames: Frames, angles: Array, variances: Array = _RIGID) -> None:
        self._frames, self._angles, self.variances = frames, angles, variances
        self._meter, self._nodes = MotionMeter(frames.shape), nodes_of(frames.shape)
        self._correlator = Correlator(frames.shape, is_far=True)

    def with_variances(self, motions: list[Motion | None]) -> Self:
        """Return a linker whose fields may vary as much as those of some `probe` results."""
        if not (found := [motion for motion in motions if motion]):
            return self
        variances = distortion_variances(
            np.array([motion.score for motion in found]),
            np.array([motion.information for motion in found]),
        )
        return type(self)(
            self._frames, self._angles, _RIGID + (0 if variances is None else variances)
        )

    def probe(self, pair: tuple[int, int]) -> Motion | None:
        """Return the motion that two images have beyond a shift and a rotation."""
        earlier, later = (_Image(self._frames, index) for index in pair)
        if (warp := self._rough(earlier, later, pair)) is None:
            return None
        rigid = replace(self._refined(earlier, later, warp)[0], field=None)
        binning = self._meter.binning
        reference = block_means(earlier.scaled, binning, 1)
        return self._meter.measure(rigid.resampled(later.scaled, binning), reference, local=True)

    def link(self, pair: tuple[int, int]) -> Link | None:
        """Return the link between two images, or None if they show nothing in common."""
        earlier, later = (_Image(self._frames, index) for index in pair)
        if (warp := self._rough(earlier, later, pair)) is None:
            return None
        warp, reference, moved = self._refined(earlier, later, warp)
        if not (shared := ~np.isnan(reference + moved)).any():
            return None
        return Link(warp, (earlier.level(reference[shared]), later.level(moved[shared])))

    def _rough(self, earlier: "_Image", later: "_Image", pair: tuple[int, int]) -> Warp | None:
        """Try the headers' angle, then none, and then any that the images' spectra suggest."""
        if not (earlier.contrast and later.contrast):
            return None
        correlator, wanted = self._correlator, self._correlator.features(earlier.scaled)
        trials = []
        for angle in {float(self._angles[pair[1]] - self._angles[pair[0]]), 0.0}:
            turned = Warp(angle, np.zeros(2)).resampled(later.scaled) if angle else later.scaled
            shift, likeness = correlator.match(correlator.features(turned), wanted)
            trials.append((likeness, Warp(angle, rotation(angle) @ shift)))
        # A limb matches itself after a meridian flip, so only a better match shows the flip.
        flipped = correlator.features(later.scaled[::-1, ::-1])
        shift, likeness = correlator.match(flipped, wanted)
        trials.append((likeness - _FLIP_MARGIN, Warp(np.pi, -shift)))
        likeness, warp = max(trials, key=lambda trial: trial[0])
        if likeness >= correlator.chance:
            return warp
        shape, center = self._frames.shape, center_of(self._frames.shape)
        proposed = (
            Placement(shape, m, center) for m in turns_and_scales(later.scaled, earlier.scaled)
        )
        matrices = [rotation(one.angle) for one in proposed if not one.mirrored]
        found = best_match(later.scaled, earlier.scaled, [*matrices, rotation(np.pi)])
        return None if found is None else Warp(found.angle, found.origin - center)

    def _refined(self, earlier: "_Image", later: "_Image", warp: Warp) -> tuple[Warp, Array, Array]:
        """Return the exact warp, and both images on the earlier one's binned pixels."""
        binning, field = self._meter.binning, np.zeros(self._nodes.shape, np.float32)
        reference = block_means(earlier.scaled, binning, 1)
        for _ in range(_PASSES):
            moved = warp.resampled(later.scaled, binning)
            motion = self._meter.measure(moved, reference, local=True)
            # The score is for the distortion that is left, but the prior is on the whole field.
            score = motion.score + (motion.information * field).sum(axis=1)
            total = smooth_field(score, motion.information, self.variances)
            total += motion.shift[:, None, None]
            weights = _weights(motion.information)
            change = np.sqrt(np.sum(weights * (total - field) ** 2) / 2)
            angle, shift, field = self._split(total, weights)
            shift = warp.shift + rotation(warp.angle) @ shift
            warp = Warp(warp.angle + angle, shift, field)
            if change < _SETTLED:
                break
        return warp, reference, moved

    def _split(self, field: Array, weights: Array) -> tuple[float, Array, Array]:
        """Return a field's mean rotation and shift, and the rest of it."""
        turn = np.array([self._nodes[1], -self._nodes[0]])
        mean_turn, mean = (np.sum(weights * part, axis=(1, 2)) for part in (turn, field))
        lever = turn - mean_turn[:, None, None]
        # The added cell keeps a lone point of light from giving an angle.
        angle = float(np.sum(weights * lever * field) / (np.sum(weights * lever**2) + CELL))
        rest = field - mean[:, None, None] - angle * lever
        return angle, mean - angle * mean_turn, rest.astype(np.float32)


def _weights(information: Array) -> Array:
    """Return each node's share in the rigid part."""
    strength = ndimage.uniform_filter(information[0, 0] + information[1, 1], 3).clip(0) + 1e-20
    weights = strength / (strength + _FAINT * strength.mean())
    return weights / weights.sum(dtype=float)


class _Image:
    """An image without its outliers, ``scaled`` to zero mean and unit contrast."""

    def __init__(self, frames: Frames, index: int) -> None:
        pixels = frames.read(index, whole(frames.shape))
        values = pixels[~np.isnan(pixels)]
        if values.size:
            low, high = np.quantile(values[:: 1 + values.size // _SAMPLE], (_RARE, 1 - _RARE))
            if high > low:
                limits = low - (high - low) / 2, high + (high - low) / 2
                pixels, values = np.clip(pixels, *limits), np.clip(values, *limits)
        self._mean = float(values.mean(dtype=float)) if values.size else 0.0
        self.contrast = float(values.std(dtype=float)) if values.size and np.ptp(values) else 0.0
        self.scaled = ((pixels - self._mean) / (self.contrast or 1)).astype(np.float32)

    def level(self, scaled: Array) -> float:
        """Return the mean of some scaled pixels, in the image's own unit."""
        return self._mean + self.contrast * float(scaled.mean(dtype=float))
