"""Optical transfer functions (OTFs) on a coarse grid of frequencies.

A PSF is compact, so its OTF is smooth and a few *nodes* describe it, however large the patch.
They fill a square of frequencies with zero in the middle, so OTFs are shaped (frame, ky, kx).

A PSF is real, so Re H + Im H holds all of its OTF. Results store these Hartley coefficients.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from solarrestore._kernels.fourier import squared
from solarrestore._kernels.frames import Array


@dataclass(frozen=True)
class Nodes:
    """Frequencies from ``1 - count`` to ``count - 1`` times ``step`` cycles a pixel."""

    step: float
    count: int

    @property
    def axis(self) -> Array:
        """The frequencies along one axis."""
        return np.arange(1 - self.count, self.count) * self.step

    @cached_property
    def radius(self) -> Array:
        """The size of each node's frequency."""
        return np.hypot(self.axis[:, None], self.axis)

    @property
    def reach(self) -> float:
        """The highest frequency that the nodes cover in every direction."""
        return (self.count - 1) * self.step


def core_positions(otfs: Array, nodes: Nodes, cutoff: float) -> Array:
    """Return the (row, column) of each PSF's core.

    The core, not the centroid, is where a feature is seen to lie in a frame.
    """
    smoothed = otfs * np.exp(-2 * (np.pi * nodes.radius / cutoff) ** 2)  # by lambda/D
    side = fft.next_fast_len(2 * nodes.count + 1)
    positions = fft.fftfreq(side) / nodes.step
    cores = squared(fft.ifft2(smoothed.astype(np.complex64), (side, side))) ** 2
    cores /= cores.sum(axis=(1, 2), keepdims=True)
    return np.transpose([cores.sum(axis=axis) @ positions for axis in (2, 1)])


def shifted(otfs: Array, nodes: Nodes, shift: Array) -> Array:
    """Move all PSFs by a (row, column)."""
    return otfs * np.exp(-2j * np.pi * (shift[0] * nodes.axis[:, None] + shift[1] * nodes.axis))


def to_hartley(otfs: Array) -> Array:
    """Return the coefficients of the PSFs' Hartley modes, in half precision."""
    return (otfs.real + otfs.imag).astype(np.float16)


def from_hartley(modes: Array) -> Array:
    """Undo `to_hartley`."""
    values = modes.astype(np.float32)
    mirrored = values[..., ::-1, ::-1]
    return (values + mirrored) / 2 + np.complex64(0.5j) * (values - mirrored)
