"""Gathers the parts of a new container from an old one: its mask, cards and coordinates."""

import re
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np

from solarrestore._containers import coordinates, provenance
from solarrestore._containers.cards import Cards, Step
from solarrestore._containers.classes import is_fits_wcs
from solarrestore._containers.computed import gaps_of
from solarrestore._containers.finer import subdivide
from solarrestore._containers.kinds import Container, Parts
from solarrestore._containers.pointing import Pointing
from solarrestore._containers.stored import StoredArray
from solarrestore._kernels.frames import Array
from solarrestore._warn import quietly

_OF_THE_GRID = re.compile(
    r"(C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA|RDER|SYER)[12]|(PC|CD)[12]_[12]|PV[12]_\d+|L(ON|AT)POLE)[A-Z]?"
    r"|CROTA|[XY]CEN|FOV[XY]|[XY]PIXSZ|[AB]P?_(ORDER|\d+_\d+)"
)


def new_parts(
    container: Container, data: Array, step: Step, frames: Array | None = None, masked: bool = False
) -> Parts:
    """Return the parts of a container that holds new values, NaN where missing."""
    mask: Any = gaps_of(data) if isinstance(data, StoredArray) else np.isnan(data)
    if not (masked or isinstance(data, StoredArray) or container.mask is not None or mask.any()):
        mask = None
    return Parts(data, mask, new_meta(container, data, step, frames, False), frames=frames)


def in_place_of(container: Container, parts: Parts) -> Any:
    """Return a container with the same coordinates."""
    parts.wcs = None if container.wcs_in_header else deepcopy(container.wcs)
    return container.rebuild(parts)


def new_meta(
    container: Container, data: Array, step: Step, frames: Array | None, same_values: bool
) -> Any:
    """Return metadata that describe new data and record the step that made them."""
    meta = container.copy_meta(frames, data.ndim)
    if container.has_header:
        Cards(meta).describe(data, same_values)
        Cards(meta).record(step)
        provenance.add_step(Cards(meta), step)
        if step.processing and not same_values:
            provenance.leave_raw_level(Cards(meta))
    return meta


def point(
    parts: Parts,
    container: Container,
    wcs_of: Callable[[int], Any],
    index: int,
    to: Pointing,
    upsample: int = 1,
) -> None:
    """Give new parts a frame's coordinates, moved to another pointing and to finer pixels."""
    shape = np.array(parts.data.shape) // upsample
    _move(parts, container, wcs_of, index, to, shape)
    if upsample > 1:
        subdivide(parts, container, upsample)


def _move(
    parts: Parts,
    container: Container,
    wcs_of: Callable[[int], Any],
    index: int,
    to: Pointing,
    shape: Array,
) -> None:
    offset = to.offset
    if to.matrix is not None:
        _turn(parts, container, wcs_of(index), offset, to.matrix, shape)
        return
    if not container.wcs_in_header:
        parts.wcs = coordinates.shifted(wcs_of(index), offset)
    cards = Cards(parts.meta)
    for card, pixels, length in zip(("CRPIX2", "CRPIX1"), offset, shape, strict=True):
        old = cards.number(card)
        if pixels and (old is not None or container.wcs_in_header):
            cards.set(card, float(((length + 1) / 2 if old is None else old) - pixels))
            if cards.get(f"CRVAL{card[-1]}") is not None:  # these only repeat the old pointing
                cards.drop(re.compile("[XY]CEN"))


def _turn(
    parts: Parts, container: Container, wcs: Any, offset: Array, matrix: Array, shape: Array
) -> None:
    """Do what `_move` does, where the rotation or the scale changes too."""
    center = (shape - 1) / 2
    turned = _carried(wcs, np.c_[matrix, center + offset - matrix @ center])
    turned.pixel_shape = wcs.pixel_shape
    if not container.wcs_in_header:
        parts.wcs = turned
    cards = Cards(parts.meta)
    if not container.wcs_in_header and cards.get("CRPIX1") is None:
        return
    for axis, pixel in enumerate(turned.wcs.crpix, 1):
        cards.set(f"CRPIX{axis}", float(pixel))
    # The cards' own matrices are turned, because the WCS may hold them in other units.
    names = {kind: [f"{kind}{i}_{j}" for i in "12" for j in "12"] for kind in ("PC", "CD")}
    stated = [kind for kind in names if any(cards.get(name) is not None for name in names[kind])]
    for kind in stated or ["PC"]:
        old = (np.eye(2) * (kind == "PC") if stated else wcs.wcs.get_pc()).flatten()
        for at, name in enumerate(names[kind]):
            old[at] = old[at] if (value := cards.number(name)) is None else value
        for name, new in zip(
            names[kind], (old.reshape(2, 2) @ matrix[::-1, ::-1]).flat, strict=True
        ):
            cards.set(name, float(new))
    cards.drop(re.compile("CROTA[12]?"))
    if cards.get("CRVAL1") is not None:
        cards.drop(re.compile("[XY]CEN"))


def copy_uncertainty(uncertainty: Any, frames: Any) -> Any:
    """Return a copy of an uncertainty, or of some frames of it."""
    if uncertainty is None:
        return None
    array = np.asarray(uncertainty.array)
    return type(uncertainty)(
        np.array(array[frames] if array.ndim == 3 else array), unit=uncertainty.unit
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
            is_wanted = is_fits_wcs(wcs) and (channel.wcs_in_header or channel.cards.get("CRPIX1"))
            source = Cards(wcs.to_header() if wcs is not None and is_wanted else {})
    cards = Cards(parts.meta)
    cards.drop(_OF_THE_GRID)
    for key in (str(key).upper() for key in source.meta):
        if _OF_THE_GRID.fullmatch(key):
            cards.set(key, source.get(key), source.comment(key))
    if not channel.wcs_in_header:
        parts.wcs = wcs if is_fits_wcs(wcs) or not channel.needs_fits_wcs else None


def _carried(wcs: Any, to_channel: Array) -> Any:
    if not is_fits_wcs(wcs) or wcs.has_distortion:
        return None
    matrix, offset, wcs = to_channel[::-1, 1::-1], to_channel[::-1, 2], deepcopy(wcs)
    if wcs.wcs.has_cd():
        wcs.wcs.cd = wcs.wcs.cd @ matrix
    else:
        wcs.wcs.pc = wcs.wcs.get_pc() @ matrix
    wcs.wcs.crpix, wcs.pixel_shape = np.linalg.solve(matrix, wcs.wcs.crpix - 1 - offset) + 1, None
    wcs.wcs.set()
    return wcs
