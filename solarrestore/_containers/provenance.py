"""SOLARNET's record of how an image was processed: its steps, its level, and its raw file."""

import re

from solarrestore._containers.cards import Cards, Step
from solarrestore._version import __version__

_LEVELS = ("LEVEL", "LVL_NUM")  # SOLARNET's card, and the one that sunpy reads by default
_OF_A_STEP = re.compile(r"PR(?:STEP|PROC|PVER|MODE|PARA|REF|LOG|ENV|LIB|VER|HSH|BRA)(\d+)[A-Z]?")
_MOST_STEPS = 99  # PRSTEP100 would not fit the eight letters of a keyword
_RAW_LEVEL = re.compile(r"(?i)(l|lev(?:el)? ?)?0(\.0*)?")
_OF_THE_FILE = ("FILENAME", "DATE", "PARENTXT")
_PACKAGE = "solarrestore."


def last_step(cards: Cards) -> int:
    """Return the number of the last processing step in a header, or 0."""
    matches = (_OF_A_STEP.fullmatch(name) for name in cards.names)
    return max((int(match[1]) for match in matches if match), default=0)


def cards_of_step(number: int) -> tuple[str, str, str]:
    """Return the names of the cards for a step's kind, its procedure and that one's version."""
    return f"PRSTEP{number}", f"PRPROC{number}", f"PRPVER{number}"


def add_step(cards: Cards, step: Step) -> None:
    """Add a step of processing, numbered after those that a header already has."""
    if not step.processing or (number := last_step(cards) + 1) > _MOST_STEPS:
        return
    kind, procedure, version = cards_of_step(number)
    cards.set(kind, step.processing, "processing step")
    cards.set(procedure, _PACKAGE + step.name, "its procedure")
    cards.set(version, __version__, "its version")


def is_processed(cards: Cards) -> bool:
    """Tell whether one of a header's processing steps is ours."""
    procedures = (cards.get(name) for name in cards.names if name.startswith("PRPROC"))
    return any(str(procedure).startswith(_PACKAGE) for procedure in procedures)


def leave_raw_level(cards: Cards) -> None:
    """Turn level 0, which means untouched data, into level 1 in the same spelling.

    Any other level stays. It names a mission's own calibration, which no step here adds to, and
    sunpy picks some classes of Map by it.
    """
    for name in _LEVELS:
        level = cards.get(name)
        if level is not None and _RAW_LEVEL.fullmatch(str(level).strip()):
            cards.set(name, level.replace("0", "1", 1) if isinstance(level, str) else level + 1)


def leave_first_file(cards: Cards) -> None:
    """Move the cards that describe the first frame's file into the history of a whole burst."""
    if stated := cards.quoted(_OF_THE_FILE):
        cards.add_note(f"The first frame's file had {stated}.")
    cards.drop(re.compile("|".join(_OF_THE_FILE)))
