"""The coordinates of a channel's image, once it lies on the first channel's pixels."""

import re
from copy import deepcopy
from typing import Any

import numpy as np
from astropy.wcs import WCS

from solarrestore._containers.cards import Cards
from solarrestore._containers.kinds import Container, Parts
from solarrestore._kernels.frames import Array
from solarrestore._warn import quietly

_OF_THE_GRID = re.compile(
    r"(C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA|RDER|SYER)[12]|(PC|CD)[12]_[12]|PV[12]_\d+|L(ON|AT)POLE)[A-Z]?"
    r"|CROTA|[XY]CEN|FOV[XY]|[XY]PIXSZ|[AB]P?_(ORDER|\d+_\d+)"
)


def regrid(
    parts: Parts, channel: Container, channel_wcs: Any, first: Container, to_channel: Array
) -> None:
    """Give new parts the grid of the first channel's image.

    If that has no coordinates, the channel's own are carried over by the affine matrix that takes
    the image's (row, column, 1) to the channel's pixels.
    """
    has_cards = any(first.cards.get(name) is not None for name in ("CDELT1", "CD1_1"))
    wcs = deepcopy(first.wcs) if has_cards or not first.wcs_in_header else None
    source = first.cards
    if not has_cards:
        wcs = _carried(channel_wcs, to_channel) if wcs is None else wcs
        with quietly():
            is_wanted = isinstance(wcs, WCS) and (
                channel.wcs_in_header or channel.cards.get("CRPIX1")
            )
            source = Cards(wcs.to_header() if wcs is not None and is_wanted else {})
    cards = Cards(parts.meta)
    cards.drop(_OF_THE_GRID)
    for key in (str(key).upper() for key in source.meta):
        if _OF_THE_GRID.fullmatch(key):
            cards.set(key, source.get(key), source.comment(key))
    if not channel.wcs_in_header:
        parts.wcs = wcs if isinstance(wcs, WCS) or not channel.needs_fits_wcs else None


def _carried(wcs: Any, to_channel: Array) -> WCS | None:
    if not isinstance(wcs, WCS) or wcs.has_distortion:
        return None
    matrix, offset, wcs = to_channel[::-1, 1::-1], to_channel[::-1, 2], deepcopy(wcs)
    if wcs.wcs.has_cd():
        wcs.wcs.cd = wcs.wcs.cd @ matrix
    else:
        wcs.wcs.pc = wcs.wcs.get_pc() @ matrix
    wcs.wcs.crpix, wcs.pixel_shape = np.linalg.solve(matrix, wcs.wcs.crpix - 1 - offset) + 1, None
    wcs.wcs.set()
    return wcs
