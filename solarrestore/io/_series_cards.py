"""Divides the headers of a series into the cards of its cube and each image's own, and back."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from solarrestore._containers import Container
from solarrestore._containers.cards import STATISTICS, Cards, renumbered
from solarrestore._kernels.frames import Array
from solarrestore._warn import quietly, warn
from solarrestore.io._headers import LAYOUT

_COMMENTARY = ("HISTORY", "COMMENT", "")
# These describe one image even if all agree in them, or would contradict the cube's time axis.
_OF_ONE_IMAGE = re.compile(
    r"(DATE|MJD|TIME)[-_](OBS|BEG|AVG|END)|T_OBS|TELAPSE|TSTART|TSTOP|DATEREF|M?JDREF[IF]?"
    rf"|TIMEOFFS|WCSAXES[A-Z]?|{STATISTICS.pattern}"
)
# The last letter names an alternative system of coordinates.
_OF_A_GRID = re.compile(
    r"(?:C(?:TYPE|UNIT|RVAL|RPIX|DELT|ROTA)[12]|(?:PC|CD)[12]_[12]|PV[12]_\d+|L(?:ON|AT)POLE)"
    r"([A-Z]?)|CROTA|[AB]P?_(?:ORDER|\d+_\d+)"
)
_SAME_PLACE = 0.02  # pixels in a corner; less than any alignment achieves


def _grid_name(key: str) -> str | None:
    """Return the letter of the coordinates that a card belongs to, "" for the main, or None."""
    match = _OF_A_GRID.fullmatch(key)
    return None if match is None else match[1] or ""


def _grid_of(header: fits.Header) -> fits.Header:
    return fits.Header([(c.keyword, c.value) for c in header.cards if _grid_name(c.keyword) == ""])


def values_of(header: fits.Header) -> dict[str, Any]:
    """Return the value of each card that is no commentary, or None if it has none."""
    cards = (card for card in header.cards if card.keyword not in _COMMENTARY)
    values: dict[str, Any] = {}
    for card in cards:
        values.setdefault(card.keyword, None if card.value is fits.card.UNDEFINED else card.value)
    return {key: value for key, value in values.items() if not LAYOUT.fullmatch(key)}


def unit_named_in(comment: str) -> str:
    """Return the text between the brackets with which a card's comment may begin."""
    match = re.match(r"\s*\[(.+?)\]", comment)
    return match[1] if match else ""


def differing_keys(headers: Sequence[fits.Header]) -> list[str]:
    """Return the cards that are not the same in all headers, in value or in unit."""
    stated = [
        {key: (value, unit_named_in(header.comments[key])) for key, value in values.items()}
        for header, values in zip(headers, map(values_of, headers), strict=True)
    ]
    keys = dict.fromkeys(key for cards in stated for key in cards)
    return [key for key in keys if any(cards.get(key) != stated[0].get(key) for cards in stated)]


def divided(
    headers: Sequence[fits.Header], differing: Sequence[str]
) -> tuple[fits.Header, list[fits.Header]]:
    """Return the cards that hold for all images together, and the rest of each one's."""
    # Half a system of coordinates would be completed by defaults, and so be wrong.
    broken_grids = {_grid_name(key) for key in differing} - {None}

    def is_shared(key: str) -> bool:
        is_of_further_axis = renumbered(key, {1: 1, 2: 2}) is None
        is_own = key in differing or _grid_name(key) in broken_grids or is_of_further_axis
        return not (is_own or _OF_ONE_IMAGE.fullmatch(key))

    keys = {key for header in headers for key in values_of(header)}
    own_keys = {key for key in keys if not is_shared(key)}
    shared = _only(headers[0], keys - own_keys)
    for name in "HISTORY", "COMMENT":
        texts = [_lines(header, name) for header in headers]
        for line in _common_lines(texts):
            shared[name] = line
        if any(text != texts[0] for text in texts):
            own_keys.add(name)
    return shared, [_only(header, own_keys) for header in headers]


def _only(header: fits.Header, keys: set[str]) -> fits.Header:
    return fits.Header([card for card in header.cards if card.keyword in keys], copy=True)


def _lines(header: fits.Header, name: str) -> list[str]:
    return [str(card.value) for card in header.cards if card.keyword == name]


def _common_lines(texts: list[list[str]]) -> list[str]:
    """Return the lines that all texts have, but no indented line without the one before it."""
    in_all, lines, is_kept = set(texts[0]).intersection(*texts), [], True
    for line in texts[0]:
        is_kept = line in in_all and (is_kept or not line.startswith(" "))
        if is_kept:
            lines.append(line)
    return lines


def rejoined(shared: fits.Header, own: fits.Header, n_history: int) -> fits.Header:
    """Return one image's header. The cube was written with ``n_history`` lines of history."""
    header = shared.copy()
    for key in set(own):
        header.remove(key, ignore_missing=True, remove_all=True)
    header.extend(own.copy(), strip=False, end=True)
    # What was done to the cube since then was done to each image, and may have changed its values.
    if later_history := _lines(shared, "HISTORY")[n_history:]:
        Cards(header).drop(STATISTICS)
        if "HISTORY" in own:
            Cards(header).add_history(later_history)
    return header


def sky_cards(
    headers: Sequence[fits.Header], first: Container, shape: tuple[int, int]
) -> fits.Header:
    """Return the cards by which any reader finds the coordinates of all images, or none."""
    grids = [_grid_of(header) for header in headers]
    wcs = _wcs_of(grids[0])
    for index, grid in enumerate(grids):
        if dict(grid) != dict(grids[0]) and not _agree(wcs, _wcs_of(grid), shape):
            warn(
                f"Image {index} has other coordinates than image 0, so the cube as a whole gets "
                "none on the sky; solarrestore.io.read still gives each image its own. Put them "
                "on one grid with SeriesAligner first."
            )
            return fits.Header()
    # sunpy mends the units and names in many headers, but also invents a scale where there is none.
    if first.wcs_in_header and Cards(grids[0]).has_scale and not _agree(wcs, first.wcs, shape):
        with quietly():
            grids[0] = _grid_of(first.wcs.to_header())
        wcs = _wcs_of(grids[0])
    if wcs is None or wcs.has_distortion:
        warn(
            "The images' coordinates are invalid or have a distortion, so the cube as a whole gets "
            "none on the sky; solarrestore.io.read still gives each image its own. Reproject them "
            "onto a plain grid first."
        )
        return fits.Header()
    return grids[0]


def set_sky(shared: fits.Header, own: list[fits.Header], sky: fits.Header) -> set[str]:
    """Give a cube these coordinates. Return the cards that thus no longer are its images'."""
    if dict(old := _grid_of(shared)) == dict(sky):
        return set()
    for key in old:
        for header in own:
            header[key] = shared[key], shared.comments[key]
        del shared[key]
    shared.update(sky)
    return set(sky)


def solar_corners(header: fits.Header, shape: tuple[int, int]) -> Array:
    """Return the corner pixels' (row, column, 2) helioprojective arcseconds, or NaN if unknown."""
    wcs = _wcs_of(_grid_of(header))
    if wcs is None or (wcs.wcs.lngtyp, wcs.wcs.lng) != ("HPLN", 0):
        return np.full((2, 2, 2), np.nan)
    pixels = np.meshgrid([0, shape[1] - 1], [0, shape[0] - 1])
    degrees = np.stack(wcs.pixel_to_world_values(*pixels), axis=-1)
    return 3600 * ((degrees + 180) % 360 - 180)


def _wcs_of(grid: fits.Header) -> Any:
    try:
        with quietly():
            wcs = WCS(grid, naxis=2)
            wcs.wcs.set()
    except Exception:  # wcslib has many ways to refuse bad cards
        return None
    return wcs


def _agree(wcs: Any, other: Any, shape: tuple[int, int]) -> bool:
    """Tell whether two WCS give the corners of an image the same coordinates."""
    if wcs is None or other is None or list(wcs.wcs.ctype) != list(other.wcs.ctype):
        return False
    corners = np.array([[0, 0, 1, 1], [0, 1, 0, 1]]) * np.array(shape[::-1])[:, None]
    with quietly():
        found = other.world_to_pixel_values(*wcs.pixel_to_world_values(*corners))
    return bool(np.abs(found - corners).max() < _SAME_PLACE)
