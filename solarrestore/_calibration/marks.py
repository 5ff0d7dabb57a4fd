"""What other programs, or we, have already taken out of frames, going by their headers."""

import re

from solarrestore._containers import Burst
from solarrestore._containers.cards import Cards
from solarrestore._warn import warn
from solarrestore.exceptions import CalibrationWarning

Marks = dict[str, str]
"""Each correction that was made, and the card that says so."""
# Our cards, ccdproc's and IRAF's. FLATCOR is that of both.
_CARDS = {
    "SUBOSCAN": "overscan",
    "SUBBIAS": "bias",
    "ZEROCOR": "bias",
    "SR_DARK": "dark",
    "SUBDARK": "dark",
    "DARKCOR": "dark",
    "SR_FLAT": "flat",
    "FLATCOR": "flat",
}
_CALSTAT = {"B": "bias", "D": "dark", "F": "flat"}  # MaxIm DL's letters; M marks a master
_STEPS = {"BIAS-CORRECTION": "bias", "DARK-SUBTRACTION": "dark", "FLATFIELDING": "flat"}
_NOT_DONE = re.compile(r"(?i)F|FALSE|N|NO|NONE|0|OMIT|SKIPPED")
_OFFSETS = ("overscan", "bias")


def marks_in(cards: Cards) -> Marks:
    """Return the corrections that a header records."""
    marks: Marks = {}
    for name in cards.names:
        if name not in (*_CARDS, "CALSTAT", "OVERSCAN") and not name.startswith("PRSTEP"):
            continue
        text = str(cards.get(name) or "NONE").strip().upper()
        if name in _CARDS:
            kinds = [] if _NOT_DONE.fullmatch(text) else [_CARDS[name]]
        elif name == "CALSTAT":
            kinds = [_CALSTAT[x] for x in text if x in _CALSTAT and set(text) <= set("BDFM")]
        elif name == "OVERSCAN":  # cameras put a width here, and IRAF a sentence
            kinds = ["overscan"] if "OVERSCAN SECTION" in text else []
        else:
            kinds = [kind for step, kind in _STEPS.items() if step in text]
        marks = dict.fromkeys(kinds, name) | marks
    return marks


def marks_of(burst: Burst) -> list[Marks]:
    """Return the marks in each of a burst's headers."""
    return [marks_in(burst.container(i).cards) for i in range(1 if burst.is_cube else len(burst))]


def check_raw(burst: Burst, marks: list[Marks], kind: str) -> None:
    """Raise an error if a frame is corrected with a "dark" or a "flat" already."""
    for index, of_frame in enumerate(marks):
        if kind in of_frame:
            raise ValueError(
                f"The card {of_frame[kind]} says that {burst.name(index)} is corrected with a "
                f"{kind} already. Pass the raw frames, or leave {kind} out."
            )


def check_master(marks: list[Marks], name: str) -> None:
    """Warn if darks or flats were divided by a flat, or were not all treated alike."""
    if card := next((one["flat"] for one in marks if "flat" in one), None):
        warn(
            f"The card {card} says that the {name} was itself divided by a flat, so it no longer "
            "shows the camera as it is. Pass it as it was before that.",
            CalibrationWarning,
        )
    if (odd := next((one for one in marks if one.keys() != marks[0].keys()), None)) is not None:
        kind = min(odd.keys() ^ marks[0].keys())
        warn(
            f"The card {(odd | marks[0])[kind]} says that only some frames of the {name} are "
            f"corrected for the {kind}. Pass frames that were all treated alike.",
            CalibrationWarning,
        )


def offsets_taken(marks: Marks) -> Marks:
    """Return the marks for the bias and for the overscan, which holds its mean level."""
    return {kind: marks[kind] for kind in _OFFSETS if kind in marks}


def check_bias(dark: Marks, name: str, frames: list[Marks], of: str, remedy: str) -> bool:
    """Warn unless a dark holds just the bias that some frames still hold. Tell whether it does.

    ``name`` and ``of`` are what the message calls the dark and the frames.
    """
    from_dark = _gone(dark)
    for of_frame in frames:
        from_frame = _gone(of_frame)
        if "dark" in of_frame:
            kind, card = "dark", of_frame["dark"]
            problem = f"taken from {of} already, so the {name} takes it again"
        elif kinds := from_dark.keys() - from_frame.keys():
            kind = min(kinds)
            problem = f"taken from the {name}, but no card says so of {of}, where it then stays"
            card = from_dark[kind]
        elif kinds := from_frame.keys() - from_dark.keys():
            kind = min(kinds)
            problem = f"taken from {of}, but no card says so of the {name}, which takes it again"
            card = from_frame[kind]
        else:
            continue
        warn(f"The card {card} says that the {kind} was {problem}. {remedy}", CalibrationWarning)
        return False
    return True


def _gone(marks: Marks) -> Marks:
    """Return the offsets that are gone. Taking off a dark takes off the bias too."""
    return ({"bias": marks["dark"]} if "dark" in marks else {}) | offsets_taken(marks)
