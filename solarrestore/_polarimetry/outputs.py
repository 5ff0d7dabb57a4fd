"""Builds a scan, or one tuning's Stokes images, with the header that their states share."""

import re
from copy import deepcopy
from dataclasses import replace
from typing import Any, cast

import numpy as np
from astropy.nddata import StdDevUncertainty

from solarrestore._containers import Burst, Container, Step, coordinates, provenance, times
from solarrestore._containers.cards import Cards
from solarrestore._containers.classes import is_a, is_fits_wcs
from solarrestore._containers.kinds import Parts, copy_global_coords
from solarrestore._containers.layouts import POINTING, ListBurst
from solarrestore._containers.listed_times import time_scale
from solarrestore._containers.parts import in_place_of
from solarrestore._containers.scan_cubes import new_scan, sky_of
from solarrestore._containers.scan_wcs import ScanWCS
from solarrestore._containers.states import State, distinct_wavelengths
from solarrestore._kernels.frames import Array
from solarrestore._polarimetry.band import Band, Demodulated
from solarrestore._polarimetry.inversion import STOKES
from solarrestore._warn import warn

_OF_A_STATE = re.compile("SR_(BAND|BEAM|STATE|TUNE|TUNED|PLACE|FILE|CHAN)")
# The first state's value of these stands for all. Without them a header would lose its place on
# the Sun, its observer, its unit or its past.
_OF_THE_FIRST = re.compile(
    rf"{'|'.join(POINTING)}|(HG|CR)L[NT]_OBS|DSUN_OBS|RSUN_\w+|SOLAR_[BLP]0?|BUNIT"
    r"|HISTORY|COMMENT|KEYCOMMENTS|PR[A-Z]+\d+[A-Z]?|"
)


def _header(images: Burst, plane: Array, step: Step) -> Any:
    """Return the cards in which all states agree, with their span of time and the new step."""
    first, every = images.container(0), np.arange(len(images))
    meta = first.copy_meta(every if images.is_cube else None, 2)
    if not first.has_header:
        return meta
    if _differ_in_pointing(images):
        warn(
            "The states differ in their coordinates, but are combined pixel by pixel, which turns "
            "any shift into false polarisation. Restore them together, as Channels."
        )
    # An NDMeta is tied to the shape of the states, so it becomes a plain dict.
    cards = Cards(dict(meta) if hasattr(meta, "axes") else meta)
    if not images.is_cube:
        _keep_shared(cards, [images.container(index).cards for index in range(len(images))])
    elif (starts := images.frame_times()) is not None:
        times.summarise_cube(cards, starts)
    cards.drop(_OF_A_STATE)
    cards.describe(plane, same_values=False)
    cards.record(step)
    provenance.add_step(cards, step)
    provenance.leave_raw_level(cards)
    return cards.meta


def _differ_in_pointing(images: Burst) -> bool:
    """Tell whether the states' cards, or their WCS objects, put a pixel in different places."""
    states = [images.container(index) for index in range(len(images))]
    if len({tuple(map(state.cards.get, POINTING)) for state in states}) > 1:
        return True
    if any(state.wcs_in_header or state.wcs is None for state in states):
        return False
    rows, columns = images.shape
    first, *others = (
        coordinates.low_level(images.frame_wcs(i)).pixel_to_world_values([0, columns], [0, rows])
        for i in range(len(images))
    )
    return not all(np.array_equal(first, corners, equal_nan=True) for corners in others)


def _keep_shared(cards: Cards, states: list[Cards]) -> None:
    """Take out of the first state's cards what does not hold for the others."""

    def differs(name: str) -> bool:
        return len({str(state.get(name)) for state in states}) > 1

    own = [name for name in cards.names if not _OF_THE_FIRST.fullmatch(name) and differs(name)]
    if own:
        cards.drop(re.compile("|".join(map(re.escape, own))))
    times.summarise_frames(cards, states)
    if (middles := _middles(states)) is not None:
        starts, ends = np.array([times.span(*pair) for pair in zip(states, middles, strict=True)]).T
        times.summarise_span(cards, starts, ends - starts)


def _middles(states: list[Cards]) -> Array | None:
    middles = [times.middle_time(state) for state in states]
    return None if any(middle is None for middle in middles) else np.array(middles)


def _sky(images: Burst, meta: Any) -> Any:
    """Return a copy of the states' coordinates, with the dates of all of them."""
    sky = sky_of(images.container(0))
    if is_fits_wcs(sky):
        times.stamp_wcs(sky, Cards(meta))
    return sky


def as_scan(band: Band, found: Demodulated, step: Step) -> Any:
    """Return a band's NDCube."""
    images, groups = band.images, [band.at(tuning) for tuning in band.tunings]
    wavelengths = [band.places[group[0]].wavelength for group in groups]
    has_wavelengths = None not in wavelengths
    middles = _middles([images.container(index).cards for index in range(len(images))])
    if middles is not None:
        middles = np.array([times.mean_time(middles[group]) for group in groups])
    meta = _header(images, found.stokes[0, 0], step)
    wcs = ScanWCS(
        sky=_sky(images, meta),
        tunings=np.array(wavelengths if has_wavelengths else band.tunings, float),
        has_wavelengths=has_wavelengths,
        times=middles,
        time_scale=time_scale(Cards(meta)),
        stokes=range(1, len(found.stokes) + 1),
    )
    return new_scan(found.stokes, found.errors, wcs, meta, images.unit)


def as_states_were(images: Burst, found: Demodulated, step: Step) -> Any:
    """Return I, Q, U and V of one tuning, in a list or a cube like that of its states."""
    first, stokes = images.container(0), found.stokes[:, 0]
    is_masked = any(images.container(index).mask is not None for index in range(len(images)))
    meta = _header(images, stokes[0], step)
    states = [State.of(images.container(index).cards) for index in range(len(images))]
    if len(distinct_wavelengths(states)) > 1:
        warn(
            "The states differ in wavelength, which will pass for polarisation. Pass those of one "
            "tuning, or read a whole scan with io.read_scans."
        )

    def parts_of(planes: Any) -> Parts:
        data = stokes[planes]
        mask = np.isnan(data) if is_masked or np.isnan(data).any() else None
        errors = None if found.errors is None else StdDevUncertainty(found.errors[planes, 0])
        return Parts(data, mask, deepcopy(meta), uncertainty=errors)

    if images.is_cube:
        sky = None if first.wcs is None else _sky(images, meta)
        return _stokes_cube(first, replace(parts_of(slice(None)), wcs=sky))
    results = []
    for index, name in enumerate(STOKES):
        parts = parts_of(index)
        Cards(parts.meta).set("STOKES", name, "Stokes parameter")
        results.append(in_place_of(first, parts))
    return cast(ListBurst, images).collected(results)


def _stokes_cube(states: Container, parts: Parts) -> Any:
    """Return a cube like that of the states, given the coordinates of one plane."""
    if not states.has_header:
        return states.rebuild(parts)
    cards, wcs = Cards(parts.meta), parts.wcs
    cards.update("NAXIS", 3)
    cards.update("WCSAXES", 3)
    if cards.get("NAXIS2") is not None:
        cards.set("NAXIS3", len(STOKES))
    for name, value in {"CTYPE3": "STOKES", "CRPIX3": 1.0, "CRVAL3": 1.0, "CDELT3": 1.0}.items():
        cards.set(name, value)
    if is_fits_wcs(wcs):
        wcs = wcs.sub([1, 2, 0])
        wcs.wcs.ctype[2], wcs.wcs.crpix[2], wcs.wcs.crval[2] = "STOKES", 1, 1
        wcs.pixel_shape = None
    elif wcs is not None:
        from astropy.wcs.wcsapi import HighLevelWCSWrapper, SlicedLowLevelWCS

        scan = ScanWCS(coordinates.low_level(wcs), np.zeros(1), False, None, "UTC", range(1, 5))
        wcs = HighLevelWCSWrapper(SlicedLowLevelWCS(scan, (slice(None), 0)))
    # `rebuild` would carry over an NDCube's tables along the states, which no longer hold.
    planes = {"mask": parts.mask, "uncertainty": parts.uncertainty}
    cube = type(states.original)(parts.data, wcs=wcs, meta=parts.meta, unit=states.unit, **planes)
    if is_a(cube, "ndcube", "NDCube"):
        copy_global_coords(states.original, cube)
    return cube
