"""Tells each of a filtergraph's files its scan, tuning and state, by its cards or by its name."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import astropy.units as u

from solarrestore._containers import unpack
from solarrestore._containers.cards import Cards
from solarrestore._containers.optics import stated_wavelength
from solarrestore._containers.states import State, tuning
from solarrestore._kernels.frames import Array
from solarrestore._units import readings, unit_in_comment
from solarrestore._warn import collected
from solarrestore.io._read import frame_times, images_of
from solarrestore.io._source import Source

ROLES = ("scan", "tuning", "state")
# The SST's card; and at DKIST's levels 1 and 0, the repeat of a data set and the scan within it.
_SCAN_CARDS = ("SCANNUM", "DSPSNUM", "DKIST009", "VTFCITER", "VTF__010")
_FIELD = re.compile(r"\{(\w*)\}")
_LEAST_WAVELENGTH = 100  # nm; a smaller value is an offset from some line, which is not known

Label = float | str | None


def _label(value: Any) -> Label:
    """Return a number where there is one, so that "+90" sorts after "-60", and 10 after 9."""
    if value is None or value == "":
        return None
    try:
        return float(value)
    except ValueError:
        return str(value).strip()


def rank(label: Label) -> tuple[Any, ...]:
    """Return what sorts labels: numbers by their value, and text by the numbers in it."""
    if not isinstance(label, str):
        return ([""], [label or 0])
    parts = re.split(r"([+-]?\d+(?:\.\d+)?)", label)
    return (parts[::2], [float(number) for number in parts[1::2]])


@dataclass(frozen=True)
class ScanFile:
    """What one file holds. ``wavelength`` is its tuning's in nm, if the name or a card says so."""

    path: Path
    scan: tuple[Label, ...] | None
    tuning: Label
    state: Label
    wavelength: float | None
    stated: State
    times: Array | None
    length: int


@dataclass(frozen=True)
class Labelling:
    """The ``cards`` that the user named for some roles, and any ``pattern`` for file names."""

    cards: tuple[tuple[str, str], ...] = ()
    pattern: str | None = None

    @classmethod
    def checked(cls, cards: Any, pattern: Any) -> Self:
        """Return it, or raise an error that says what is wrong."""
        cards = {} if cards is None else cards
        if not isinstance(cards, Mapping) or not set(cards) <= set(ROLES):
            raise ValueError(
                f"scan_cards must name a card for some of {', '.join(ROLES)}, as "
                f"{{'state': 'POLSTATE'}} does, not {cards!r}."
            )
        fields = _FIELD.findall(pattern) if isinstance(pattern, str) else []
        is_sound = fields and set(fields) <= set(ROLES) and len(set(fields)) == len(fields)
        if pattern is not None and not is_sound:
            raise ValueError(
                "scan_pattern must be a file's name with some of {scan}, {tuning} and {state} in "
                f"it once, and * for whatever else varies, not {pattern!r}."
            )
        return cls(tuple((role, str(card).upper()) for role, card in cards.items()), pattern)

    def _in_name(self, path: Path) -> dict[str, str]:
        if self.pattern is None:
            return {}
        parts = _FIELD.split(self.pattern)
        parts[::2] = (re.escape(text).replace(r"\*", ".*?") for text in parts[::2])
        parts[1::2] = (f"(?P<{role}>.+?)" for role in parts[1::2])
        match = re.fullmatch("".join(parts), path.name)
        return match.groupdict() if match else {}

    def file(self, source: Source, is_needed: bool = True) -> ScanFile:
        """Read a file's labels. If they are not ``is_needed``, it may lack what the user named."""
        cards, stated = source.cards, State.of(source.cards)
        given = {role: cards.get(card) for role, card in self.cards}
        if is_needed and (absent := [c for role, c in self.cards if given[role] is None]):
            raise ValueError(f"The file '{source.path}' has no card {absent[0]}. Name another.")
        if not (in_name := self._in_name(source.path)) and self.pattern and is_needed:
            raise ValueError(
                f"The name of '{source.path}' does not fit the pattern '{self.pattern}'. Put * "
                "for whatever else varies."
            )
        labels = {role: _label(value) for role, value in (given | in_name).items()}
        numbers = tuple(
            _label(cards.get(card)) for card in _SCAN_CARDS if cards.get(card) is not None
        )
        own_tuning = stated.setting if "hrz" in stated.setting else stated.wavelength
        # A wide band's cards name the tuning too, but its light is not tuned.
        tuned = stated.wavelength if tuning(cards) == stated.wavelength else None
        return ScanFile(
            source.path,
            (labels["scan"],) if labels.get("scan") is not None else numbers or None,
            labels.get("tuning", own_tuning or _label(stated.setting)),
            labels.get("state", _label(stated.polarization)),
            self._named_wavelength(source, labels["tuning"]) if "tuning" in labels else tuned,
            stated,
            frame_times(source),
            source.lead[0] if source.lead else 1,
        )

    def _named_wavelength(self, source: Source, label: Label) -> float | None:
        """Return a tuning that is a length, by a unit in its text or in its card's comment."""
        lengths = readings(label, "length") if isinstance(label, str) else []
        if isinstance(label, float) and (card := dict(self.cards).get("tuning")):
            unit = unit_in_comment(Cards(source.meta).comment(card), "length")
            lengths = [label * unit] if unit else []
        nanometres = float(lengths[0].to_value(u.nm)) if len(lengths) == 1 else 0
        return nanometres if nanometres > _LEAST_WAVELENGTH else None


def header_wavelength(source: Source) -> float | None:
    """Return the wavelength in nm that a file's header states with a unit."""
    with collected():
        burst = unpack(images_of([source], lazy=True, maps=False)[0]).bursts[0]
    stated = stated_wavelength(burst)
    return None if stated is None else round(1e9 * stated.value, 6)
