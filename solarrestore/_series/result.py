"""What the alignment of a series found, and how that is applied to images."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
from scipy import ndimage

from solarrestore._containers import Burst, Nesting, Step, unpack
from solarrestore._containers.samples import named
from solarrestore._containers.scan_cubes import Scan, is_scan_series
from solarrestore._containers.series import as_series, by_channel, on_one_grid
from solarrestore._kernels.frames import Array, Frames, whole
from solarrestore._kernels.threads import Workers, serial_blas
from solarrestore._kernels.tiling import interpolated
from solarrestore._registration import Mending, PaddingSearch
from solarrestore._registration.aligned import CELL
from solarrestore._registration.links import rotation
from solarrestore._series import sharpness
from solarrestore._series.motions import Motions


@dataclass(frozen=True)
class Steadying:
    """All that is done to the images of some ``shape``: their ``motions``, gains and filters."""

    shape: tuple[int, int]
    motions: Motions
    gains: Array
    filters: Array | None
    step: Step

    @property
    def stretches(self) -> Array:
        """The rms length of each image's distortion."""
        return np.array([np.sqrt(2 * np.mean(field**2)) for field in self.motions.distortions])

    def image(self, frames: Frames, index: int) -> Array:
        """Return one steady image."""
        return self._steady(frames.read(index, whole(self.shape)), index)

    def _steady(self, pixels: Array, index: int) -> Array:
        if self.filters is not None:
            pixels = sharpness.filtered(pixels, self.filters[index])
        return self.motions.warp(index).resampled(pixels) / float(self.gains[index])

    def _moved_errors(self, index: int, errors: Array, pixels: Array) -> Array:
        """Move the uncertainty of some pixels, by an interpolation that cannot make it negative."""
        moves = self.motions.warp(index).displacement(self.shape, whole(self.shape))
        places = moves + np.indices(self.shape, np.float32)
        move = partial(ndimage.map_coordinates, coordinates=places, order=1, mode="nearest")
        is_known = ~np.isnan(pixels)
        moved = move(np.where(is_known, errors, 0).astype(float))
        if not is_known.all():  # what a missing pixel holds must not spread to its neighbours
            weights = move(is_known.astype(float))
            moved /= np.where(weights > 0, weights, np.nan)
        is_inside = (
            np.abs(places.T - (np.array(self.shape) - 1) / 2) <= np.divide(self.shape, 2)
        ).T
        return np.where(is_inside.all(axis=0), moved, np.nan)

    def series(self, images: Burst, mending: Mending, workers: Workers) -> Any:
        """Return one channel's steady images, of their own kind."""
        compute = partial(self.image, mending.applied_to(images))
        data = images.new_data(compute, np.arange(len(images)), workers, "Resampling")
        return self._on_one_grid(images, data, mending.notes)

    def scans(self, scans: list[Scan], blanks: Burst, workers: Workers) -> list[Any]:
        """Return steady scans, given their blank images. A lazy scan stays lazy."""
        data = [blanks.container(index).data for index in range(len(blanks))]
        images, factors = self._on_one_grid(blanks, data, ()), self._error_factors()
        return [
            scan.rebuilt(
                images[index],
                partial(self._scan_plane, scan, index),
                partial(self._scan_deviation, scan, index, float(factors[index])),
                workers,
            )
            for index, scan in enumerate(scans)
        ]

    def _scan_plane(self, scan: Scan, index: int, stokes: int, tuning: int) -> Array:
        pixels = scan.plane(stokes, tuning)
        with serial_blas():  # a lazy plane is computed long after the aligner has returned
            return pixels if np.isnan(pixels).all() else self._steady(pixels, index)

    def _scan_deviation(
        self, scan: Scan, index: int, factor: float, stokes: int, tuning: int
    ) -> Array:
        errors = scan.deviation(stokes, tuning) * factor
        return self._moved_errors(index, errors, scan.plane(stokes, tuning))

    def _error_factors(self) -> Array:
        """Return what each image's errors are multiplied by."""
        factors = 1 / self.gains
        if self.filters is not None:
            factors *= [sharpness.noise_gain(gains) for gains in self.filters]
        return factors

    def _on_one_grid(self, images: Burst, data: list[Array], notes: Iterable[str]) -> Any:
        """Return the images with new pixels, their shared coordinates and this step's cards."""
        motions, factors = self.motions, self._error_factors()
        images.warn_if_unscalable(factors, self.step)
        step = replace(self.step, notes=(*self.step.notes, *notes))
        steps = [replace(step, cards=cards) for cards in self._cards()]
        warps = np.array([rotation(angle) for angle in motions.angles]) - np.eye(2)
        steps = [step] if images.is_cube else steps

        def move(index: int, errors: Array) -> Array:
            return self._moved_errors(index, errors, images.frame(index))

        return on_one_grid(images, data, steps, motions.shifts, warps, move, factors)

    def _cards(self) -> list[dict[str, tuple[Any, str]]]:
        motions, stretches = self.motions, self.stretches
        return [
            {
                "SR_DY": (float(motions.shifts[index, 0]), "[pixel] shift that was undone, rows"),
                "SR_DX": (float(motions.shifts[index, 1]), "[pixel] the same, columns"),
                "SR_ANGLE": (float(np.degrees(angle)), "[deg] rotation that was undone"),
                "SR_WARP": (float(stretches[index]), "[pixel] rms distortion that was undone"),
                "SR_GAIN": (float(self.gains[index]), "transparency that was divided out"),
                "SR_TRACK": (bool(motions.tracked[index]), "its place in the series was measured"),
            }
            for index, angle in enumerate(motions.angles)
        ]


class SeriesResult:
    """A steady series, and the motions that `SeriesAligner` took out of it.

    The point ``q`` of the steady series, as (row, column) from its centre, lay in image ``j`` at
    ``R(angles[j]) @ (q + distortion(j)[:, q]) + shifts[j]``, where R turns counterclockwise
    if row 0 is shown at the bottom.

    Attributes
    ----------
    images : series
        The steady images, of the input's kind.
    times : ndarray of datetime64, or None
        The middle of each image's exposures.
    shifts : ndarray
        Each image's (row, column) shift in pixels.
    angles : `~astropy.units.Quantity`
        Each image's rotation.
    distortion_rms : ndarray
        The rms length of each image's distortion, in pixels.
    gains : ndarray
        What each image was divided by.
    tracked : ndarray of bool
        False for an image that matched no neighbour, and whose place is therefore a guess.
    breaks : list of int
        The images before which the Sun was lost. The pointing is taken to have stayed there.
    holds_limb : bool
        Whether the series shows a whole disc, whose limb was held while the Sun turns within it.

    Examples
    --------
    >>> import numpy as np
    >>> from solarrestore import SeriesAligner, simulate
    >>> sun = simulate.scene(64, random_state=0)
    >>> SeriesAligner().align([0.9 * sun, 1.1 * np.roll(sun, 2, axis=0)]).gains.round(2)
    array([0.9, 1.1])
    """

    def __init__(
        self, images: Any, times: Array | None, steadying: Steadying, workers: Workers
    ) -> None:
        self._steadying, self._workers, motions = steadying, workers, steadying.motions
        self.images, self.times, self.gains = images, times, steadying.gains.copy()
        self.shifts, self.angles = motions.shifts.copy(), np.degrees(motions.angles) * u.deg
        self.distortion_rms, self.tracked = steadying.stretches, motions.tracked.copy()
        self.breaks, self.holds_limb = list(motions.breaks), motions.holds_limb

    def __repr__(self) -> str:
        return f"<SeriesResult of {len(self.shifts)} images of shape {self._steadying.shape}>"

    def distortion(self, index: int) -> Array:
        """Return one image's distortion at every pixel.

        Parameters
        ----------
        index : int
            The image's place in the series.

        Returns
        -------
        ndarray
            The displacement along the rows and along the columns, of shape (2, rows, columns).
        """
        nodes = self._steadying.motions.distortions[index]
        return interpolated(nodes, CELL, whole(self._steadying.shape))

    def apply(self, series: Any) -> Any:
        """Move a simultaneous series in the same way, with the same gains and filters.

        Parameters
        ----------
        series : series
            As many images or scans, of the same shape and on the same pixels, or dicts of them.

        Returns
        -------
        series
        """
        with serial_blas():
            return as_series(followers(self._steadying, by_channel(series), self._workers))


def followers(steadying: Steadying, channels: dict[Any, Any], workers: Workers) -> dict[Any, Any]:
    """Return some channels' steady images, under the motions that another one showed."""
    steady, wanted = {}, (len(steadying.gains), *steadying.shape)
    for name, series in channels.items():
        with named(name):
            scans = [Scan(cube) for cube in series] if is_scan_series(series) else []
            blanks = [scan.blank_image() for scan in scans]
            images = unpack(blanks or series).only("A series", Nesting.BURST)
            if (found := (len(images), *images.shape)) != wanted:
                raise ValueError(
                    f"The motions are for (images, rows, columns) = {wanted}, but this series has "
                    f"{found}. Give it an image for each, on the same pixels."
                )
            if scans:
                steady[name] = steadying.scans(scans, images, workers)
            else:
                mending = Mending(PaddingSearch(images).cuts)
                steady[name] = steadying.series(images, mending, workers)
    return steady
