"""The frequencies on which a patch's spectra lie, and the way to and from the nodes of its OTFs.

An image I of M x N pixels has the spectrum

    S(ky, kx) = sum_yx I(y, x) exp(-2 pi i (ky y + kx x)) / sqrt(M N),

with frequencies in cycles a pixel. That scale keeps the variance of white noise. Spectra are laid
out as by ``rfft2``, without the rows and columns that lie beyond the telescope's reach.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from solarrestore._kernels.fourier import RING_WIDTH, Rings
from solarrestore._kernels.frames import Array, Window, whole
from solarrestore._optics.otfs import Nodes
from solarrestore._simd import accelerated, array_library

LOBES = 4  # of the Lanczos kernel that interpolates between nodes


class Band:
    """The spectrum of images of one shape, up to ``reach`` cycles a pixel along each axis.

    ``in_reach`` marks the frequencies within that radius. ``multiplicity`` is 2 in the columns
    where a frequency also stands for its mirror image.
    """

    def __init__(self, shape: tuple[int, int], reach: float = np.inf) -> None:
        self.shape = int(shape[0]), int(shape[1])
        down, across = fft.fftfreq(shape[0]), fft.rfftfreq(shape[1])
        self._rows = np.flatnonzero(np.abs(down) <= reach)
        self.down, self.across = down[self._rows], across[across <= reach]
        self.radius = np.hypot(self.down[:, None], self.across).astype(np.float32)
        self.in_reach = self.radius <= reach
        has_mirror = 2 * np.arange(len(self.across)) % shape[1] > 0
        self.multiplicity = np.where(has_mirror, 2, 1).astype(np.float32)

    def spectrum(self, images: Array) -> Array:
        """Transform images of the whole field."""
        halfway = fft.rfft(images, norm="ortho")[..., : len(self.across)]
        return fft.fft(halfway, axis=-2, norm="ortho")[..., self._rows, :]

    def image(self, spectra: Array) -> Array:
        """Undo `spectrum`."""
        full = np.zeros((*spectra.shape[:-2], self.shape[0], len(self.across)), np.complex64)
        full[..., self._rows, :] = spectra
        halfway = fft.ifft(full, axis=-2, norm="ortho", overwrite_x=True)
        return fft.irfft(halfway, self.shape[1], norm="ortho")

    def block_spectra(self, image: Array, rows: list[slice], columns: list[slice]) -> Array:
        """Transform each block of an image on its own, as if all the rest were zero."""
        down, across = self._waves
        # A real matrix times a complex one takes half the time of a complex product.
        strips = [_real_product(image[:, part], across[part]) for part in columns]
        return np.array([down[:, part] @ strip[part] for part in rows for strip in strips])

    @cached_property
    def _waves(self) -> tuple[Array, Array]:
        down, across = _waves(np, self, whole(self.shape))
        return down, np.ascontiguousarray(across.T)

    def padded(self, spectra: Array) -> Array:
        """Return spectra at the full size of ``rfft2``."""
        shape = *spectra.shape[:-2], self.shape[0], self.shape[1] // 2 + 1
        full = np.zeros(shape, spectra.dtype)
        full[..., self._rows, : len(self.across)] = spectra
        return full

    def from_coarser(self, spectra: Array, coarser: "Band") -> Array:
        """Return the spectra of the same field in larger pixels, zero where those hold none."""
        (rows, columns), shape = coarser.shape, self.radius.shape
        cycles = np.rint(coarser.down * rows).astype(int)
        # A wave at Nyquist's frequency cannot be told from its alias, so it is left out.
        kept = np.flatnonzero((2 * np.abs(cycles) < rows) & (2 * np.abs(cycles) < shape[0]))
        width = min(len(coarser.across), (columns + 1) // 2, shape[1])
        finer = np.zeros((*spectra.shape[:-2], *shape), spectra.dtype)
        finer[..., cycles[kept], :width] = spectra[..., kept, :width]
        return finer


@accelerated("fourier")
def band_spectra(images: Array, band: Band, window: Window) -> Array:
    """Transform a stack of images that fill a window of the field, which is zero around them.

    Only the pixels and the frequencies that matter enter, so the compiled version beats the FFT.
    """
    xp = array_library(images)
    down, across = _waves(xp, band, window)
    return down @ xp.astype(images, xp.complex64) @ across.T


@accelerated("fourier")
def band_images(spectra: Array, band: Band, window: Window) -> Array:
    """Return a window of the images that have a stack of spectra."""
    xp = array_library(spectra)
    down, across = _waves(xp, band, window)
    return xp.real(xp.conj(down).T @ (spectra * xp.asarray(band.multiplicity)) @ xp.conj(across))


def _waves(xp: Any, band: Band, window: Window) -> list[Array]:
    """Return the Fourier transform along each axis, as a matrix of (frequency, pixel)."""
    matrices = []
    for frequencies, part, length in zip((band.down, band.across), window, band.shape, strict=True):
        phases = -2j * np.pi * np.outer(frequencies, np.arange(part.start, part.stop))
        matrices.append(xp.asarray(np.exp(phases) / np.sqrt(length), dtype=xp.complex64))
    return matrices


class Grid(Band):
    """A band that reaches as far as the nodes of some OTFs, with rings for its averages."""

    def __init__(self, shape: tuple[int, int], nodes: Nodes, ring_step: float = 0) -> None:
        super().__init__(shape, nodes.reach)
        self.nodes, self._at = nodes, {1.0: self}
        self.ring_step = ring_step or max(nodes.step, RING_WIDTH / min(shape))
        self.rings = Rings(self.radius, self.ring_step, self.multiplicity * self.in_reach)
        self._spread_down = self._interpolation(self.down).astype(np.float32)
        self._spread_across = self._interpolation(self.across).T.astype(np.complex64)
        self._gather_down = self._cell_shares(self.down, shape[0]).astype(np.float32)
        across = self._cell_shares(self.across, shape[1]) * self.multiplicity / 2
        self._gather_across = across.T.astype(np.complex64)

    def at(self, wavelength: float) -> "Grid":
        """Return the grid for light whose wavelength is longer by a factor."""
        if wavelength not in self._at:
            nodes = Nodes(self.nodes.step / wavelength, self.nodes.count)
            self._at[wavelength] = Grid(self.shape, nodes, self.ring_step)
        return self._at[wavelength]

    def finer(self, upsample: int) -> "Grid":
        """Return the grid of the same field and nodes, in pixels that are so many times smaller."""
        if upsample == 1:
            return self
        shape = upsample * self.shape[0], upsample * self.shape[1]
        nodes = Nodes(self.nodes.step / upsample, self.nodes.count)
        return Grid(shape, nodes, self.ring_step / upsample)

    def from_nodes(self, values: Array) -> Array:
        """Interpolate from the nodes onto the spectrum."""
        rows = np.asarray(values, np.complex64).reshape(-1, values.shape[-1]) @ self._spread_across
        return _real_product(self._spread_down, rows.reshape(*values.shape[:-1], -1))

    def to_nodes(self, spectra: Array) -> Array:
        """Sum the spectra of real images over the cell around each node."""
        rows = _real_product(self._gather_down, spectra)
        half = (rows.reshape(-1, rows.shape[-1]) @ self._gather_across).reshape(
            *rows.shape[:-1], -1
        )
        return half + half[..., ::-1, ::-1].conj()

    def _interpolation(self, frequencies: Array) -> Array:
        """Return the weight of each node at each of some frequencies along an axis."""
        offsets = (frequencies[:, None] - self.nodes.axis) / self.nodes.step
        taps = np.sinc(offsets) * np.sinc(offsets / LOBES) * (np.abs(offsets) < LOBES)
        return taps / taps.sum(axis=1, keepdims=True)

    def _cell_shares(self, frequencies: Array, length: int) -> Array:
        """Return the share of each frequency's cell that falls to each node."""
        width = 1 / (length * self.nodes.step)
        apart = np.abs(frequencies - self.nodes.axis[:, None]) / self.nodes.step
        return np.clip((0.5 + width / 2 - apart) / width, 0, min(1, 1 / width))


def _real_product(matrix: Array, values: Array) -> Array:
    """Return ``matrix @ values`` for a real matrix, in half the time of a complex product."""
    if not np.iscomplexobj(values):
        return matrix @ values
    values = np.ascontiguousarray(values)
    return (matrix @ values.view(values.real.dtype)).view(values.dtype)
