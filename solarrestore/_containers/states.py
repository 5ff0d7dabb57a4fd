"""What, besides its time, sets one frame apart from another: its tuning, polarisation and camera.

A restoration takes all its frames for views of one scene. Two tunings 6 pm apart in a line's wing,
or two states of a modulator, are different scenes whose mean looks like any other image.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import astropy.units as u

from solarrestore._containers.axes import SPECTRAL
from solarrestore._containers.cards import Cards
from solarrestore._units import parse_unit

# Wavelengths that differ by less than this share, 300 m/s, differ only by rounding or by the drift
# of a filter. Filtergraphs step by several times as much.
_SAME_WAVELENGTH = 1e-6
# The SST's STATE is the prefilter, the line in angstroms, the tuning in milliangstroms, and the
# modulator's state. Older CHROMIS data give the filter wheel and the etalon's setting.
_SST_TUNING = re.compile(r"\d{4}_(\d{4})_([+-]\d+)")
_SST_SETTING = re.compile(r"wheel\d+(?:_hrz\d+)?")
_SST_MODULATOR = re.compile(r"(?:^|_)lc(\d)")
_SST_PREFILTER = re.compile(r"\d{4}(?=_|$)|wheel\d+")
# These cameras lie before the etalon and the analyser: the SST's wide band and its defocused twin.
_WIDE_CAMERA = re.compile(r"(?i)(crisp|chromis)\w*-[WD]")
_FILTERS = ("FILTER", "FILTER1")
_CAMERAS = ("CAMERA", "CAM__002", "DETECTOR", "VTFOUTCH", "VTF__002")
# The SST's modulator, a coronagraph's polariser, and DKIST's instruments at levels 1 and 0.
_MODULATORS = (
    *("LCSTATE", "STOKES", "POLAR", "MODSTATE", "POLSTATE"),
    *("VSPSTNUM", "VISP_011", "DLSTNUM", "DLN__015", "CNMODCST", "CRSP_042", "VTF__021"),
)
_VTF_WAVELENGTHS = ("VTFCWAVE", "VTF__017")  # in pm
_FURTHER_AXES = (3, 4, 5)
_MOST_LISTED = 4


@dataclass(frozen=True)
class State:
    """What a header says of a frame's light, with None or "" for what it does not say.

    ``wavelength`` is in nm if its unit is known. ``setting`` names a filter, or a tuning whose
    wavelength is unknown.
    """

    wavelength: float | None = None
    setting: str = ""
    polarization: str = ""
    camera: str = ""

    @classmethod
    def of(cls, cards: Cards) -> Self:
        """Read a frame's header."""
        camera, state = _text(cards, _CAMERAS), str(cards.get("STATE") or "")
        if _WIDE_CAMERA.fullmatch(camera) or _text(cards, _CAMERAS[-2:]) == "BB":
            return cls(_wavelength(cards), _found(_SST_PREFILTER, state), "", camera)
        setting = _found(_SST_SETTING, state) or _text(cards, _FILTERS)
        polarization = _found(_SST_MODULATOR, state) or _text(cards, _MODULATORS)
        wavelength = tuning(cards) or _wavelength(cards)
        return cls(wavelength, setting, polarization or _stokes_plane(cards), camera)

    def __str__(self) -> str:
        parts = [self.camera, self.setting]
        parts.append(f"{self.wavelength:.10g}" if self.wavelength else "")
        parts.append(self.polarization and f"state {self.polarization}")
        return " ".join(filter(None, parts))


def tuning(cards: Cards) -> float | None:
    """Return the wavelength in nm to which a filtergraph was tuned, where WAVELNTH is not that."""
    if tuned := _SST_TUNING.search(str(cards.get("STATE") or "")):
        return round((int(tuned[1]) + int(tuned[2]) / 1000) / 10, 6)
    picometres = next(filter(None, map(cards.number, _VTF_WAVELENGTHS)), None)
    if picometres:
        return picometres / 1000
    for axis in _planes(cards, SPECTRAL):
        if unit := parse_unit(cards.get(f"CUNIT{axis}"), "length"):
            return float(unit.to(u.nm, _value_of_plane(cards, axis))) or None
    return None


def _wavelength(cards: Cards) -> float | None:
    if not (value := cards.number("WAVELNTH")):
        return cards.number("LINEWAV")
    if (exponent := cards.number("WAVEUNIT")) is not None:
        return value * 10 ** (exponent + 9) if -12 <= exponent < 0 else value
    unit = parse_unit(cards.get("WAVEUNIT"), "length") if cards.get("WAVEUNIT") else None
    return float(unit.to(u.nm, value)) if unit else value


def _stokes_plane(cards: Cards) -> str:
    planes = _planes(cards, re.compile("STOKES"))
    return next((f"{_value_of_plane(cards, axis):g}" for axis in planes), "")


def _planes(cards: Cards, kind: re.Pattern[str]) -> Iterator[int]:
    """Yield the axes of some kind along which a frame is a single plane."""
    for axis in _FURTHER_AXES:
        is_named = cards.get(f"CTYPE{axis}") and kind.fullmatch(cards.axis_name(axis))
        if is_named and cards.number(f"NAXIS{axis}") in (None, 1):
            yield axis


def _value_of_plane(cards: Cards, axis: int) -> float:
    steps = 1 - (cards.number(f"CRPIX{axis}") or 1)
    return (cards.number(f"CRVAL{axis}") or 0) + steps * (cards.number(f"CDELT{axis}") or 1)


def _text(cards: Cards, names: Iterable[str]) -> str:
    values = (cards.get(name) for name in names)
    return next((str(value).strip() for value in values if value is not None), "")


def _found(pattern: re.Pattern[str], text: str) -> str:
    match = pattern.search(text)
    return match[match.lastindex or 0] if match else ""


def distinct_wavelengths(states: Iterable[State]) -> list[float]:
    """Return the wavelengths that really differ, in rising order."""
    distinct: list[float] = []
    for value in sorted({state.wavelength for state in states if state.wavelength}):
        if not distinct or value - distinct[-1] > _SAME_WAVELENGTH * abs(value):
            distinct.append(value)
    return distinct


def differences(states: Sequence[State]) -> list[str]:
    """Return a phrase for each way in which some frames differ, such as "2 cameras (A, B)"."""
    kinds = {
        "wavelengths": [f"{value:.10g}" for value in distinct_wavelengths(states)],
        "filter settings": sorted({state.setting for state in states} - {""}),
        "polarisation states": sorted({state.polarization for state in states} - {""}),
        "cameras": sorted({state.camera for state in states} - {""}),
    }
    return [f"{len(them)} {kind} ({_listed(them)})" for kind, them in kinds.items() if them[1:]]


def _listed(values: list[str]) -> str:
    return ", ".join(values) if len(values) <= _MOST_LISTED else f"{values[0]} to {values[-1]}"


def mixture_warning(states: Sequence[State]) -> str | None:
    """Return the warning for frames that should not be one burst."""
    if not (found := differences(states)):
        return None
    return (
        f"The burst mixes {' and '.join(found)}, and the result has the first one's header. Give "
        "each its own burst: restore their files apart, or together as Channels (--with)."
    )
