"""Where the first camera's pixels lie on another camera's detector.

The first camera's pixel p lies at

    q = matrix @ (p - center) + origin

where the matrix is a rotation and a magnification, perhaps after a mirror. A small change c of the
placement has four terms. It reads pixel p at

    p + (c[0], c[1]) + (c[2] QUARTER_TURN + c[3]) @ (p - center) / radius

where the radius reaches the first camera's corners. So the shifts along the two axes, the rotation
and the magnification are all in pixels at those corners.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from solarrestore._kernels.frames import Array, Frames, FrameView, Window, magnified, read_at
from solarrestore._kernels.gaps import block_means
from solarrestore._registration.aligned import OwnPixels, warp

QUARTER_TURN = np.array([[0.0, 1], [-1, 0]])
"""It turns a (row, column) from the columns' axis toward the rows'."""
MIRROR = np.diag([1.0, -1])
ORIENTATIONS = [
    np.linalg.matrix_power(QUARTER_TURN, n) @ flip for flip in (np.eye(2), MIRROR) for n in range(4)
]


def similarity(angle: float, scale: float, mirrored: bool) -> Array:
    """Return the matrix that reverses the columns if asked, then turns and magnifies."""
    turn = np.cos(angle) * np.eye(2) + np.sin(angle) * QUARTER_TURN
    return scale * (turn @ MIRROR if mirrored else turn)


def center_of(shape: tuple[int, ...]) -> Array:
    """Return the (row, column) of a frame's centre."""
    return (np.array(shape) - 1) / 2


@dataclass(frozen=True, eq=False)
class Placement:
    """The ``matrix`` and ``origin`` of a camera, against a first camera of some ``shape``."""

    shape: tuple[int, int]
    matrix: Array
    origin: Array

    @property
    def radius(self) -> float:
        """The distance from the first camera's centre to its corners."""
        return float(np.hypot(*self.shape) / 2)

    @property
    def scale(self) -> float:
        """The length of a first camera's pixel in this one's."""
        return float(np.sqrt(abs(np.linalg.det(self.matrix))))

    @property
    def mirrored(self) -> bool:
        """Whether the two cameras' images are of opposite hands."""
        return bool(np.linalg.det(self.matrix) < 0)

    @property
    def angle(self) -> float:
        """The angle of `similarity`, in radians."""
        return float(np.arctan2(-self.matrix[1, 0], self.matrix[0, 0]))

    def terms(self, points: Array) -> Array:
        """Return the displacement that each of the four terms of a change gives some points.

        ``points`` has the shape (2, ...), rows first, and the result (4, 2, ...).
        """
        lever = (points.T - center_of(self.shape)).T / self.radius
        one, zero = np.ones_like(lever[0]), np.zeros_like(lever[0])
        return np.array([[one, zero], [zero, one], [lever[1], -lever[0]], lever])

    def changed(self, change: Array) -> Self:
        """Return the placement after a small change, given by its four terms."""
        linear = np.eye(2) + (change[2] * QUARTER_TURN + change[3] * np.eye(2)) / self.radius
        origin = self.origin + self.matrix @ change[:2]
        return replace(self, matrix=self.matrix @ linear, origin=origin)

    def view(self, frames: Frames) -> Frames:
        """Return a camera's frames on the first one's pixels, NaN where it does not reach."""
        placement, frames = self._at_like_scale(frames)

        def read(index: int, window: Window) -> Array:
            points = np.mgrid[window].astype(float)
            displacement = placement._on_detector(points) - points
            return warp(frames, index, window, displacement.astype(np.float32))

        is_same = frames.shape == self.shape and np.array_equal(placement.matrix, np.eye(2))
        if is_same and np.array_equal(placement.origin, center_of(self.shape)):
            return frames
        return FrameView(self.shape, len(frames), read)

    def own_pixels(self, own: OwnPixels) -> OwnPixels:
        """Return the camera's pixel that is nearest to each of the first one's."""
        placement, frames = self._at_like_scale(own.frames)

        def read(index: int, window: Window) -> Array:
            places = np.rint(placement._on_detector(np.mgrid[window])).astype(int)
            return read_at(frames, index, places)

        def offsets(points: Array) -> Array:
            there = placement._on_detector(points)
            return np.tensordot(np.linalg.inv(placement.matrix), np.rint(there) - there, 1)

        return OwnPixels(FrameView(self.shape, len(frames), read), own.share, offsets)

    def _at_like_scale(self, frames: Frames) -> tuple[Self, Frames]:
        """Bin a finer camera, or the pixels between the samples would be wasted."""
        if (binning := int(self.scale)) <= 1:
            return self, frames
        origin = (self.origin + 0.5) / binning - 0.5
        return replace(self, matrix=self.matrix / binning, origin=origin), _binned(frames, binning)

    def _on_detector(self, points: Array) -> Array:
        """Return q for some points p, of the shape (2, ...)."""
        return (
            np.tensordot(self.matrix, (points.T - center_of(self.shape)).T, 1).T + self.origin
        ).T

    def image(self, pixels: Array) -> Array:
        """Return one of the camera's images on the first one's pixels."""
        frames = FrameView(pixels.shape, 1, lambda _, window: pixels[window].copy())
        return self.view(frames).read(0, (slice(0, self.shape[0]), slice(0, self.shape[1])))


def _binned(frames: Frames, factor: int) -> Frames:
    def read(index: int, window: Window) -> Array:
        return block_means(frames.read(index, magnified(window, factor)), factor)

    return FrameView((frames.shape[0] // factor, frames.shape[1] // factor), len(frames), read)


@dataclass(frozen=True)
class PlacementLikelihood:
    """The Gaussian likelihood that some data give a small change ``c`` of a placement.

    Its logarithm is ``score @ c - c @ information @ c / 2``, so the best change solves
    ``information @ c = score``. Those of independent data add.
    """

    information: Array
    score: Array

    @classmethod
    def none(cls) -> Self:
        """Return the flat likelihood of no data."""
        return cls(np.zeros((4, 4)), np.zeros(4))

    def __add__(self, other: "PlacementLikelihood") -> "PlacementLikelihood":
        return PlacementLikelihood(self.information + other.information, self.score + other.score)

    @property
    def chi_squared(self) -> float:
        """How much the best change lowers the chi-squared, against no change."""
        return float(self.score @ np.linalg.pinv(self.information) @ self.score)
