"""What DKIST's headers leave unsaid, and the names that its raw (level 0) frames give their cards.

The sources are its specifications SPEC-0122, for level 0, and SPEC-0214, for level 1.
"""

import re

from solarrestore._containers.cards import Cards

DIAMETER = 4.0
"""Its aperture in metres. The card APERTURE describes a field stop."""
RAW_NAMES = {
    "ATMOS_R0": "AO___001",
    "AO_LOCK": "AO___002",
    "OOBSHIFT": "AO___009",
    "XPOSURE": "CAM__004",
    "CAMERA": "CAM__002",
}
"""The level 0 name of each card that has another at level 1."""
_NAME = re.compile(r"(?i)DKIST|Inouye")


def is_dkist(cards: Cards) -> bool:
    """Tell whether a header is DKIST's, by the telescope's name or by a card of level 0."""
    if (telescope := cards.get("TELESCOP")) is not None:
        return bool(_NAME.search(str(telescope)))
    return any(cards.get(RAW_NAMES[name]) is not None for name in ("ATMOS_R0", "XPOSURE"))


def card_for(cards: Cards, name: str) -> str:
    """Return the name under which a header has a card, which may be that of level 0."""
    is_raw = name in RAW_NAMES and cards.get(name) is None
    return RAW_NAMES[name] if is_raw and cards.get(RAW_NAMES[name]) is not None else name
