"""Demodulates the images of one band: balances its beams, and solves each tuning.

A beam's gain is the ratio of its I to the first beam's, and the crosstalk into a parameter is its
ratio to I in the continuum. Each is a ratio of sums, over all the pixels that have both.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from solarrestore._base.exposures import uneven_exposures
from solarrestore._containers import Burst
from solarrestore._containers.replacement import deviations, stored_uncertainty
from solarrestore._containers.scans import ScanPlace, placement_on
from solarrestore._kernels.frames import Array, Window
from solarrestore._kernels.threads import Workers
from solarrestore._polarimetry.inversion import STOKES, Inversion
from solarrestore._polarimetry.modulation import Beams, row_at
from solarrestore._warn import warn

_STRIP_PIXELS = 1 << 15  # a matrix for each of these, and its inverse, take some 20 MB
_SAME_EXPOSURE = 1e-3  # a larger share would show beside the noise of a restored Stokes image
_NO_MODULATOR = np.ones((1, 1))


@dataclass(frozen=True)
class Demodulated:
    """Arrays of (Stokes, tuning, row, column), and what was measured on the way."""

    stokes: Array
    errors: Array | None
    gains: dict[int, float]
    crosstalk: Array | None


class Band:
    """The ``images`` at some ``places`` of one scan, and their beams' ``matrices`` or None."""

    def __init__(
        self, images: Burst, places: Sequence[ScanPlace], matrices: Beams | None, workers: Workers
    ) -> None:
        self.images, self.places, self._workers = images, places, workers
        self.tunings = sorted({place.tuning for place in places})
        self._beams = sorted({place.beam for place in places})
        self._matrices = matrices
        self._rows = [
            _NO_MODULATOR[0] if matrices is None else matrices[place.beam][place.state]
            for place in places
        ]
        self._n_stokes = len(self._rows[0])
        containers = [images.container(index) for index in range(len(images))]
        self._placements = [placement_on(container.cards) for container in containers]
        self._dtype = np.result_type(np.float32, *{each.data.dtype for each in containers})
        self._check_fields()
        self._check_exposures()

    def _check_fields(self) -> None:
        """Make sure that matrices which vary over a camera's field can be laid on its images."""
        varying = [index for index, row in enumerate(self._rows) if row.ndim > 1]
        for index in varying:
            field = self._rows[index].shape[1:]
            if self._placements[index] is None and field != self.images.shape:
                raise ValueError(
                    f"The modulation covers {field} pixels, but the images have "
                    f"{self.images.shape}. Crop or bin it as the frames were."
                )
        if any(self.images.container(i).cards.get("SR_DX") is not None for i in varying):
            warn(
                "The modulation varies over the camera's field, but SeriesAligner has moved the "
                "images against it, so each pixel gets another's matrix. Demodulate first."
            )

    def _check_exposures(self) -> None:
        """Warn if they differ within a beam. Between beams, the gains make up for that."""
        for beam in self._beams:
            own = [index for index, place in enumerate(self.places) if place.beam == beam]
            if span := uneven_exposures(self.images, own, _SAME_EXPOSURE):
                warn(
                    f"The exposure times range {span}, which will pass for polarisation or for a "
                    "change along the spectrum. Divide each image by its own, and give it a unit "
                    "such as 'ct / s'."
                )
                return

    def at(self, tuning: int, beam: int | None = None) -> list[int]:
        """Return the indices of a tuning's images, in one beam or all, in a fixed order."""
        found = [
            index
            for index, place in enumerate(self.places)
            if place.tuning == tuning and beam in (None, place.beam)
        ]
        return sorted(found, key=lambda i: (self.places[i].beam, self.places[i].state or 0))

    def _deviations(self, index: int, window: Window) -> Array:
        container = self.images.container(index)
        stored = stored_uncertainty(container)
        assert stored is not None
        part = stored[(index, *window) if self.images.is_cube else window]
        return deviations(container, part) * self.images.unit_factor(index)

    def _inversion(self, group: list[int], window: Window, crosstalk: Array | None) -> Inversion:
        pixels = np.mgrid[window].reshape(2, -1)
        rows = [row_at(self._rows[index], self._placements[index], pixels) for index in group]
        return Inversion(np.stack(np.broadcast_arrays(*rows), axis=1), crosstalk)

    def _optics_of(self, group: list[int]) -> list[tuple[object, ...]]:
        """Return all that decides the matrices of some images."""
        return [
            (self.places[i].beam, self.places[i].state, np.asarray(self._placements[i]).tolist())
            for i in group
        ]

    def _solved(
        self,
        groups: list[list[int]],
        gains: dict[int, float],
        crosstalk: Array | None = None,
        with_errors: bool = False,
        n_wanted: int | None = None,
    ) -> tuple[Array, Array | None]:
        """Return the first few parameters of each group of images, and perhaps their errors."""
        n_rows, n_columns = self.images.shape
        shape = (n_wanted or self._n_stokes, len(groups), n_rows, n_columns)
        stokes = np.empty(shape, self._dtype)
        errors = np.empty(shape, self._dtype) if with_errors else None
        height = max(_STRIP_PIXELS // n_columns, 1)

        def solve_strip(start: int) -> None:
            window = slice(start, min(start + height, n_rows)), slice(0, n_columns)
            optics = None
            for plane, group in enumerate(groups):
                if self._optics_of(group) != optics:  # most tunings share one inverse
                    optics = self._optics_of(group)
                    inversion = self._inversion(group, window, crosstalk)
                gain = np.array([gains.get(self.places[index].beam, 1.0) for index in group])
                states = np.stack([self.images.read(i, window).ravel() for i in group], 1) / gain
                noise = None
                if with_errors:
                    noise = np.stack([self._deviations(i, window).ravel() for i in group], 1) / gain
                solution = inversion.solve(states, noise)
                for target, values in zip((stokes, errors), solution, strict=True):
                    if target is not None and values is not None:
                        strip = values.T.reshape(self._n_stokes, -1, n_columns)
                        target[:, plane, window[0]] = strip[: len(target)]

        list(self._workers.map(solve_strip, range(0, n_rows, height)))
        return stokes, errors

    def _gains(self) -> dict[int, float]:
        """Return each beam's gain against the first. NaN makes all of a beam's pixels missing."""
        first, *others = self._beams
        gains = {first: 1.0}
        for beam in others:
            shared = [t for t in self.tunings if self.at(t, first) and self.at(t, beam)]
            own, reference = (
                self._solved([self.at(tuning, each) for tuning in shared], {}, n_wanted=1)[0]
                for each in (beam, first)
            )
            gains[beam] = _ratio(own, reference)
            if not gains[beam] > 0:
                gains[beam] = np.nan
                warn(
                    f"Beam {beam} was left out: it shares no Stokes I with beam {first}, so their "
                    "gains cannot be balanced. Check that both have light and all their states."
                )
        return gains

    def _crosstalk(self, continuum: int, gains: dict[int, float]) -> Array:
        """Return the share of I in each parameter, or 0 where that cannot be measured."""
        stokes = self._solved([self.at(continuum)], gains)[0]
        crosstalk = np.array([0, *(_ratio(plane, stokes[0]) for plane in stokes[1:])])
        if lost := [name for name, share in zip(STOKES, crosstalk, strict=True) if np.isnan(share)]:
            warn(
                f"The crosstalk into {' and '.join(lost)} was not removed: the continuum, tuning "
                f"{continuum}, lacks states or light. Choose another tuning."
            )
        return np.nan_to_num(crosstalk)

    def _has_errors(self) -> bool:
        """Tell whether all images have an uncertainty, and warn if only some have."""
        given = [self.images.container(index).uncertainty for index in range(len(self.images))]
        kinds = {getattr(each, "uncertainty_type", None) for each in given}
        is_known = kinds <= {"std", "var", "ivar"}
        if not is_known and kinds != {None}:
            warn(
                "Demodulator dropped the uncertainty, because some states have none, or one of an "
                "unknown kind. Give each a StdDevUncertainty."
            )
        return is_known

    def _warn_of_losses(self, stokes: Array) -> None:
        """Name the tunings that lack states, and what could not be found."""
        n_states = len(self._beams) if self._matrices is None else sum(map(len, self._matrices))
        losses = []
        for plane, tuning in enumerate(self.tunings):
            n_absent = n_states - len(self.at(tuning))
            is_lost = np.isnan(stokes[:, plane]).all(axis=(1, 2))
            lost = ", ".join(STOKES[index] for index in np.flatnonzero(is_lost))
            if n_absent or lost:
                cause = f"lacks {n_absent} of {n_states} states" if n_absent else "lacks pixels"
                outcome = f"so Stokes {lost} is missing" if lost else "but the rest suffice"
                losses.append(f"tuning {tuning} {cause}, {outcome}")
        if losses:
            warn(f"The scan is incomplete: {'; '.join(losses)}. Check the frames and the matrix.")
        if any(row.ndim > 1 for row in self._rows):
            group = self.at(self.tunings[0])
            is_seen = np.all([np.isfinite(self.images.frame(index)) for index in group], axis=0)
            if not losses and (count := (is_seen & np.isnan(stokes[:, 0]).any(axis=0)).sum()):
                warn(
                    f"{count} pixel(s) are missing because the modulation does not cover them, or "
                    "cannot be inverted there. Check that it is on the camera's own pixels."
                )

    def demodulated(self, continuum: int | None) -> Demodulated:
        """Solve all tunings, without the crosstalk that the tuning ``continuum`` shows."""
        gains = self._gains()
        crosstalk = None if continuum is None else self._crosstalk(continuum, gains)
        groups = [self.at(tuning) for tuning in self.tunings]
        stokes, errors = self._solved(groups, gains, crosstalk, self._has_errors())
        self._warn_of_losses(stokes)
        return Demodulated(stokes, errors, gains, crosstalk)


def _ratio(values: Array, intensity: Array) -> float:
    """Return the ratio of two sums over the pixels that both have, or NaN without light."""
    both = np.isfinite(values) & np.isfinite(intensity)
    light = intensity.sum(where=both, dtype=float)
    return float(values.sum(where=both, dtype=float) / light) if light > 0 else np.nan
