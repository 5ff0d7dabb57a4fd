"""An isoplanatic patch of simultaneous objects, and the loop over a field of such patches."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeVar

import numpy as np
from scipy import fft

from solarrestore._imaging.frames import Fit, PatchFrames, with_margins
from solarrestore._imaging.grid import Grid
from solarrestore._imaging.undersampled import UndersampledFrames
from solarrestore._kernels.frames import Array, Window, relative
from solarrestore._kernels.threads import ONE_THREAD, Workers
from solarrestore._kernels.tiling import Mosaic, Tiling
from solarrestore._kernels.upsampling import repeated
from solarrestore._optics.otfs import Nodes
from solarrestore._patches.objects import ObjectFrames, saturated_pixels
from solarrestore._registration import coverage
from solarrestore._registration.drizzle import Drops

_MARGINS = 16, 64  # pixels; within these, a margin is half as wide as a PSF
_BYTES_A_PIXEL = 30  # that a solve takes for each pixel of each frame in a patch, as measured
# A frame that is restored with the wide band's wavefronts, and does not help find them, takes less.
_BYTES_A_HELD_PIXEL = 12
# A frame's own pixels have a value, a place and two residuals, and it has three spectra more.
_BYTES_A_DROP, _BYTES_A_FREQUENCY = 21, 24
Record = TypeVar("Record")


class Patch:
    """The objects that one region shows through the same wavefronts.

    ``objects`` are those of the whole field, and ``frames`` holds each one's frames in the patch.
    The first object is the reference: it has a frame in focus for every exposure.
    """

    def __init__(
        self,
        objects: Sequence[ObjectFrames],
        window: Window,
        grid: Grid,
        inset: int = 0,
        workers: Workers = ONE_THREAD,
    ) -> None:
        def read(source: ObjectFrames) -> PatchFrames:
            stack, inner = source.stack(outer), relative(window, outer)
            saturated = saturated_pixels(stack, source.registration)
            own, has_diversity = grid.at(source.wavelength), bool(source.diversity.any())
            return PatchFrames(stack, own, inner, saturated, inset, workers, has_diversity)

        outer, reference = with_margins(window, grid), objects[0]
        self.objects, self.window, self.grid = objects, window, grid
        self.frames = [read(source) for source in objects]
        self.burst_indices = reference.registration.indices[reference.in_focus]
        self.weights = np.ones(len(self.burst_indices), np.float32)

    @property
    def weights(self) -> Array:
        """How much each exposure counts, for every object."""
        return self._weights

    @weights.setter
    def weights(self, weights: Array) -> None:
        self._weights = weights
        for frames, source in zip(self.frames, self.objects, strict=True):
            frames.weights = weights[source.exposures] * source.weights

    def own_pixels(self, index: int, grid: Grid) -> UndersampledFrames:
        """Read one object's frames again without interpolation, for a grid that may be finer."""
        source, outer = self.objects[index], with_margins(self.window, self.grid)
        upsample, drops = grid.shape[0] // self.grid.shape[0], []
        for position in range(len(source)):
            drops.append(frame := Drops.of(source, position, outer, upsample))
            own = source.registration.subset(np.array([position]))
            frame.values[saturated_pixels(frame.values[None], own)[0]] = np.nan
        grid = grid.at(source.wavelength)
        return UndersampledFrames(self.frames[index], drops, grid, source.share)

    def is_in_view(self, reach: float) -> Array:
        """Return which of its pixels lie within ``reach`` of the field that any exposure shows."""
        shifts, shape = self.objects[0].registration.shifts, self.objects[0].shape
        rows, columns = (
            np.abs(np.arange(part.start, part.stop) + by[:, None] - (n - 1) / 2) <= n / 2 + reach
            for part, by, n in zip(self.window, shifts.T, shape, strict=True)
        )
        return np.asarray(rows.T @ columns)

    def reweigh(self, fit: Fit) -> None:
        """Give less weight to the exposures that the reference's fit explains worse than most."""
        reference = self.objects[0]
        total = np.bincount(reference.exposures, fit.misfit * reference.weights)
        misfit = total / np.bincount(reference.exposures) + 1e-20
        self.weights = np.minimum(np.median(misfit) / misfit, 1).astype(np.float32)


@dataclass(frozen=True)
class Layout:
    """Where the patches lie, and the spectrum of each with its margin, in the frames' pixels.

    The image has ``upsample`` pixels along each of those.
    """

    tiling: Tiling
    grid: Grid
    upsample: int = 1

    @cached_property
    def of_image(self) -> "Layout":
        """The same patches in the image's pixels."""
        return Layout(self.tiling.magnified(self.upsample), self.grid.finer(self.upsample))

    @staticmethod
    def tiled(shape: tuple[int, int], size: int) -> Tiling:
        """Return where patches of about ``size`` pixels lie."""
        return Tiling.covering(shape, size, 3)

    @classmethod
    def covering(cls, shape: tuple[int, int], size: int, nodes: Nodes, upsample: int = 1) -> Self:
        """Return patches of about ``size`` pixels, for OTFs on some nodes."""
        tiling, margin = cls.tiled(shape, size), int(np.clip(0.5 / nodes.step, *_MARGINS))
        rows, columns = (fft.next_fast_len(n + 2 * margin) for n in tiling.patch_shape)
        return cls(tiling, Grid((rows, columns), nodes), upsample)

    def patch_bytes(self, objects: Sequence[ObjectFrames]) -> int:
        """Return the memory that the solve of one patch takes."""
        per_pixel = sum(
            len(source) * (_BYTES_A_PIXEL if source.informs_wavefronts else _BYTES_A_HELD_PIXEL)
            for source in objects
        )
        drizzled = sum(len(source) for source in objects if self.takes_own_pixels(source))
        finer = drizzled and drizzled * _BYTES_A_FREQUENCY * self.of_image.grid.radius.size
        return (per_pixel + drizzled * _BYTES_A_DROP) * int(np.prod(self.grid.shape)) + finer

    def takes_own_pixels(self, source: ObjectFrames) -> bool:
        """Tell whether an object's image comes from its camera's pixels, not the aligned frames."""
        return self.upsample > 1 or source.share < 1

    def blend(
        self,
        objects: Sequence[ObjectFrames],
        patches: Iterable[tuple[int, tuple[list[Array], Record]]],
        blur_radius: float,
        workers: Workers,
    ) -> tuple[Iterator[Array], list[Record]]:
        """Return each object's image and each patch's record, given those of each patch by index.

        The images are finished as they are asked for, so that a long scan is held only once.
        """
        tiling, records = self.of_image.tiling, {}
        windows, mosaic = tiling.windows, Mosaic(tiling, len(objects))
        for index, (parts, record) in patches:
            records[index] = record
            mosaic.add(windows[index], parts)
        images = (
            np.where(
                repeated(coverage(frames, blur_radius, workers), self.upsample),
                frames.registration.restored_units(image),
                np.nan,
            )
            for frames, image in zip(objects, mosaic.images(), strict=True)
        )
        return images, [records[index] for index in range(len(windows))]
