"""The cards that give a frame or an image its place in a filtergraph's scan."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from solarrestore._containers.cards import Cards
from solarrestore._kernels.frames import Array

_PLACEMENT = "SR_PLACE"


@dataclass(frozen=True)
class ScanPlace:
    """One ``state`` of the modulator, at one ``tuning``, in one ``beam`` of a narrow ``band``.

    All three count from 0, and the tunings of a whole night in the order of their wavelengths.
    Without a modulator the state is None. ``wavelength`` is the tuning's in nm, if that is known.
    """

    band: str
    beam: int
    tuning: int
    state: int | None
    wavelength: float | None

    @classmethod
    def of(cls, cards: Cards) -> Self | None:
        """Read a header, which is not of a scan if it names no band."""
        if (band := cards.get("SR_BAND")) is None:
            return None
        beam, tuning, state = map(cards.number, ("SR_BEAM", "SR_TUNE", "SR_STATE"))
        state = None if state is None else int(state)
        return cls(str(band), int(beam or 0), int(tuning or 0), state, cards.number("SR_TUNED"))

    def mark(self, cards: Cards) -> None:
        """Put it into a header."""
        cards.set("SR_BAND", self.band, "narrow band of a scan")
        cards.set("SR_BEAM", self.beam, "its beam, from 0")
        cards.set("SR_TUNE", self.tuning, "its tuning, from 0")
        if self.state is not None:
            cards.set("SR_STATE", self.state, "the modulator's state, from 0")
        if self.wavelength is not None:
            cards.set("SR_TUNED", self.wavelength, "[nm] wavelength of the tuning")

    @property
    def name(self) -> str:
        """Its channel's name, such as ``nb.b0.t03.s1``. Each part narrows the one before."""
        state = "" if self.state is None else f".s{self.state}"
        return f"{self.band}.b{self.beam}.t{self.tuning:02}{state}"


def placement_card(matrix: Array | None) -> dict[str, tuple[str | None, str]]:
    """Return the card for the matrix that takes an image's (row, column, 1) to its camera's."""
    text = None if matrix is None else " ".join(f"{value:.7g}" for value in matrix.flat)
    return {_PLACEMENT: (text, "")}


def placement_on(cards: Cards) -> Array | None:
    """Return that matrix, or None if the image lies on its own camera's pixels."""
    text = cards.get(_PLACEMENT)
    return None if text is None else np.array(str(text).split(), float).reshape(2, 3)
