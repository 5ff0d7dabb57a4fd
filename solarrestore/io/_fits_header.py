"""Makes a FITS header true of the array that is delivered, and independent of other extensions.

Dropped axes lose their cards, and leave their time or wavelength. Tabulated coordinates become
linear ones on the sky, and a list for the frames' times.
"""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from solarrestore._containers.axes import SPECTRAL
from solarrestore._containers.cards import FRAME_CARDS, Cards
from solarrestore._containers.dkist import is_dkist
from solarrestore._containers.times import reference_mjd, reference_time, start_time, summarise_cube
from solarrestore._kernels.frames import Array
from solarrestore._units import parse_unit
from solarrestore.io._fits_axes import Axes
from solarrestore.io._headers import with_axes
from solarrestore.io._sst import frame_times
from solarrestore.io._variable_keywords import seeing_columns

_TIME = re.compile(r"TIME|UTC?|UT1|TAI|TT|TDB|TC[GB]|GPS|LOCAL")
_MOST_MISFIT = 0.5  # pixels, beyond which linear coordinates no longer stand in for a table's
_SAMPLES, _SAMPLED_FRAMES = 5, 200  # along each side of the field, and in time
_NUMERIC = re.compile(
    r"(C(DELT|RPIX|RVAL|ROTA)\d?|(PC|CD|PV)\d_\d+|L(ON|AT)POLE|MJDREF[IF]?|TIMEOFFS)[A-Z]?"
    r"|WAVELNTH|XPOSURE|EXPTIME|[DR]SUN_(OBS|REF)|(HG|CR)L[NT]_OBS"
)


def _unquote_numbers(header: fits.Header) -> None:
    """Make numbers of coordinates that are stored as text, which wcslib would ignore in silence."""
    for card in header.cards:
        if isinstance(card.value, str) and _NUMERIC.fullmatch(card.keyword):
            with suppress(ValueError):
                if math.isfinite(number := float(card.value.upper().replace("D", "E"))):
                    card.value = number


class Delivered:
    """The ``header`` of the delivered array, its frames' ``times`` if tabulated, and ``notes``.

    ``varying`` holds each frame's value of the cards that tables give against time.
    """

    def __init__(self, path: Path, axes: Axes, table: Callable[[str], Any]) -> None:
        self._path, self._axes, self._table = path, axes, table
        self._old, self.notes = axes.cards, list[str]()
        self.header: fits.Header = axes.cards.meta
        self.times: Array | None = None
        self.varying: dict[str, Array] = {}
        _unquote_numbers(self.header)
        kept, tabulated = axes.image + axes.lead, list(filter(axes.is_tabulated, axes.lengths))
        is_cut = any(axes.lengths[axis] > 1 for axis in axes.fixed)
        # sunpy too leaves an image's header alone if it merely has further axes of length 1.
        if kept != [1, 2] or tabulated or is_cut or axes.color:
            self.header = with_axes(self.header, {old: new for new, old in enumerate(kept, 1)})
            self._fold_into_crpix(kept)
            Cards(self.header).update("NAXIS", len(kept))
        self._cards = Cards(self.header)
        self._cards.fill_cd_matrix()
        if axes.lead and self._old.get("MJDREF") is None and (days := reference_mjd(self._old)):
            self._cards.set("MJDREF", days)  # astropy's WCS overlooks JDREF
        if axes.color:
            self._cards.drop(re.compile("COLORSPC|CSPACE|COLORTYP"))
        for number, axis in enumerate(kept, 1):
            name = self._old.axis_name(axis)
            if axis in tabulated:
                self._count_pixels(number, name)
            elif _TIME.fullmatch(name) and (unit := self._unit(axis, "time")):
                self._cards.set(f"CUNIT{number}", unit.to_string())
        if set(tabulated) & set(axes.image):
            self._attempt("coordinates on the sky", self._fit_sky)
        for axis in (axis for axis in axes.lengths if axis not in axes.image):
            self._attempt(f"values of {self._old.axis_name(axis)}", self._keep_value, axis)
        self._attempt("times of the frames", self._keep_listed_times)
        self._attempt("tables of the seeing", self._keep_seeing)

    def _attempt(self, what: str, action: Callable[..., None], *arguments: int) -> None:
        try:
            action(*arguments)
        except (KeyError, ValueError, IndexError, TypeError, OverflowError) as error:
            self.notes.append(f"The {what} in '{self._path}' are left out: {error}.")

    def _unit(self, axis: int, kind: str) -> Any:
        stated = self._old.get(f"CUNIT{axis}") or (kind == "time" and self._old.get("TIMEUNIT"))
        return parse_unit(stated or {"time": "s", "length": "m", "angle": "deg"}[kind], kind)

    def _fold_into_crpix(self, kept: list[int]) -> None:
        """Keep what the dropped axes add to the others' coordinates."""
        axes = self._axes
        added = [axes.offset(axis, axes.fixed) for axis in kept]
        if any(added):
            matrix = [[axes.step(axis, along) for along in kept] for axis in kept]
            for number, pixels in enumerate(np.linalg.lstsq(matrix, added)[0].tolist(), 1):
                self.header[f"CRPIX{number}"] = self.header.get(f"CRPIX{number}", 0) - pixels

    def _count_pixels(self, number: int, name: str) -> None:
        """Leave a tabulated axis only its name."""
        of_axis = rf"(C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA|[PQW]DIS|[PQW]ERR)|DW){number}(\..*)?"
        self._cards.drop(re.compile(rf"{of_axis}|(P[SVC]|CD){number}_\d+|(PC|CD)\d_{number}"))
        self._cards.set(f"CNAME{number}", name)

    def _world(self, axis: int, at: dict[int, Any]) -> Array:
        """Return an axis's coordinate, in the middle of the other axes unless they are given."""
        middle = {n: (length - 1) / 2 for n, length in self._axes.lengths.items()}
        return self._axes.world(axis, middle | self._axes.fixed | at, self._table)

    def _fit_sky(self) -> None:
        axes, cards = self._axes, self._cards
        if {self._old.axis_name(axis) for axis in axes.image} != {"HPLN", "HPLT"}:
            raise ValueError("only helioprojective tables are read")
        varying = axes.image + (axes.lead if len(axes.lead) == 1 else [])
        counts = zip(varying, (_SAMPLES, _SAMPLES, _SAMPLED_FRAMES), strict=False)
        lines = [np.linspace(0, axes.lengths[n] - 1, min(k, axes.lengths[n])) for n, k in counts]
        grid = np.reshape(np.meshgrid(*lines), (len(varying), -1))
        at, center = dict(zip(varying, grid, strict=True)), grid.mean(axis=1)
        sky = np.array(
            [
                u.Quantity(self._world(n, at), self._unit(n, "angle")).to_value(u.arcsec)
                for n in axes.image
            ]
        )
        terms = np.c_[grid.T - center, np.ones(grid.shape[1])]
        *steps, middle = fit = np.linalg.lstsq(terms, sky.T)[0]
        scales = np.hypot(*steps[:2])
        if not abs(np.linalg.det(steps[:2])) > 1e-12:
            raise ValueError("their table gives the field no extent")
        for i, axis in enumerate(axes.image):
            cards.drop(re.compile(f"CNAME{i + 1}"))
            cards.set(f"CTYPE{i + 1}", f"{self._old.axis_name(axis)}-TAN")
            cards.set(f"CUNIT{i + 1}", "arcsec")
            cards.set(f"CRVAL{i + 1}", float(middle[i]))
            cards.set(f"CDELT{i + 1}", float(scales[i]))
        for j, step in enumerate(steps):
            if j < 2 or axes.is_tabulated(varying[j]):
                cards.set(f"CRPIX{j + 1}", float(center[j] + 1))
            else:  # the frames' axis has a reference of its own
                ahead = (cards.number("CRPIX3") or 0) - center[j] - 1
                for i in 0, 1:
                    cards.set(f"CRVAL{i + 1}", float(middle[i] + ahead * step[i]))
            for i in 0, 1:
                cards.set(f"PC{i + 1}_{j + 1}", round(float(step[i] / scales[i]), 10))
        if (misfit := np.abs((terms @ fit - sky.T) / scales).max()) > _MOST_MISFIT:
            self.notes.append(
                f"The tabulated coordinates of '{self._path}' are made linear, which moves them by "
                f"up to {misfit:.1f} pixels."
            )

    def _keep_value(self, axis: int) -> None:
        axes, cards, name = self._axes, self._cards, self._old.axis_name(axis)
        is_fixed, is_chosen = axis in axes.fixed, axis in axes.fixed and axes.lengths[axis] > 1
        if is_chosen:
            cards.add_history([f"Read as plane {axes.fixed[axis]} of {name or f'axis {axis}'}."])
        if _TIME.fullmatch(name) and (zero := reference_time(self._old)) is not None:
            if axes.lead == [axis] and axes.is_tabulated(axis):
                self.times = self._clock(axis, {axis: np.arange(axes.lengths[axis])}, zero)
            elif is_chosen or (is_fixed and start_time(cards) is None):
                summarise_cube(cards, self._clock(axis, {}, zero))
        elif SPECTRAL.fullmatch(name) and is_fixed and (unit := self._unit(axis, "length")):
            # VBI's axis of one plane is 1 nm off, and its LINEWAV is right.
            line = None if is_chosen or not is_dkist(cards) else cards.number("LINEWAV")
            if self._old.get(f"CUNIT{axis}") and (is_chosen or not cards.get("WAVELNTH")):
                stated = cards.get("WAVEUNIT")
                stated = (
                    u.Unit(10.0**stated * u.m)
                    if isinstance(stated, int)
                    else parse_unit(stated, "length")
                )
                length = line * u.nm if line else self._world(axis, {})[0] * unit
                value = float(length.to_value(stated or unit))
                cards.set("WAVELNTH", value, "wavelength of this plane" if stated else f"[{unit}]")
        elif axis in axes.lead and axes.is_tabulated(axis):
            raise ValueError("a table of them is kept only for one plane, or for time")

    def _keep_listed_times(self) -> None:
        """Date the frames as the SST's cameras do, whose DATE-OBS is the start of the whole run."""
        count = math.prod(self._axes.lengths[axis] for axis in self._axes.lead)
        times = frame_times(self._old, self._table, count)
        self._cards.drop(re.compile("TAB_HDUS"))  # no other file will have that table
        if times is not None:
            summarise_cube(self._cards, times)
            self.times = times if len(self._axes.lead) == 1 else None

    def _keep_seeing(self) -> None:
        axes, zero, start = self._axes, reference_time(self._old), start_time(self._cards)
        if zero is None or not (columns := seeing_columns(self._old, self._table)):
            return
        is_series = len(axes.lead) == 1 and _TIME.fullmatch(self._old.axis_name(axes.lead[0]))
        if is_series:
            (axis,) = axes.lead
            times = self._clock(axis, {axis: np.arange(axes.lengths[axis])}, zero)
        elif start is None or axes.lead:
            return
        else:
            times = np.array([start])
        for name, column in columns.items():
            values = column.by_pixel(axes) if column.is_by_pixel else column.by_time(times, zero)
            if np.isfinite(values).any():
                comment = "[m] Atmospheric coherence length" if name == "ATMOS_R0" else ""
                self._cards.set(name, float(np.nanmean(values)), comment)
                if is_series:
                    self.times, self.varying[FRAME_CARDS[name]] = times, values

    def _clock(self, axis: int, at: dict[int, Any], zero: np.datetime64) -> Array:
        elapsed = u.Quantity(self._world(axis, at), self._unit(axis, "time")).to_value(u.us)
        if not np.isfinite(elapsed).all():
            raise ValueError("some are no numbers")
        return zero + np.rint(elapsed).astype("timedelta64[us]")
