"""The cards and the coordinates of an image whose pixels are finer than its frames'.

Each pixel is divided into n x n, and the field's edges stay where they were. So the place p of the
frames, counted from 1 as in FITS, is the place n (p - 1/2) + 1/2 of the image.
"""

import re
from copy import deepcopy
from typing import Any

import numpy as np

from solarrestore._containers.cards import Cards
from solarrestore._containers.classes import is_fits_wcs
from solarrestore._containers.coordinates import remapped
from solarrestore._containers.kinds import Container, Parts
from solarrestore._kernels.frames import Array

UPSAMPLED = "SR_UPSAM"
_PLACES = re.compile(r"CRPIX[12][A-Z]?")
_FOR_EACH_PIXEL = re.compile(
    r"(CDELT[12]|CD[12]_[12])[A-Z]?|[XY]PIXSZ|[XY]SCALE|PIXSCALE|SECPIX[12]?|IM_SCALE|PLATESCL"
)
_IN_PIXELS = re.compile(r"R_SUN|SOLAR_R|[AB]_DMAX")
_POLYNOMIAL = re.compile(r"[AB]P?_(\d+)_(\d+)")


def upsampling_card(upsample: int) -> dict[str, tuple[int | None, str]]:
    """Return the card that says how much finer an image's pixels are."""
    return {UPSAMPLED: (upsample if upsample > 1 else None, "pixels along one of the frames'")}


def to_frames(upsample: int) -> Array:
    """Return the affine matrix that takes the image's (row, column, 1) to the frames'."""
    offset = (1 / upsample - 1) / 2
    return np.array([[1 / upsample, 0, offset], [0, 1 / upsample, offset], [0, 0, 1]])


def subdivide(parts: Parts, container: Container, upsample: int) -> None:
    """Make the parts of an image, which describe its frames' pixels, true of its own."""
    cards, parts.upsample = Cards(parts.meta), upsample
    for name in cards.names:
        if (value := cards.number(name)) is None:
            continue
        if _PLACES.fullmatch(name):
            cards.update(name, upsample * (value - 0.5) + 0.5)
        elif _FOR_EACH_PIXEL.fullmatch(name):
            cards.update(name, value / upsample)
        elif _IN_PIXELS.fullmatch(name):
            cards.update(name, value * upsample)
        elif powers := _POLYNOMIAL.fullmatch(name):
            cards.update(name, value * float(upsample) ** (1 - sum(map(int, powers.groups()))))
    if parts.wcs is not None:
        parts.wcs = _finer_wcs(parts.wcs, upsample, container.needs_fits_wcs)


def _finer_wcs(wcs: Any, upsample: int, fits_only: bool) -> Any:
    from astropy.wcs import Sip  # slow to load

    has_tables = is_fits_wcs(wcs) and any([wcs.cpdis1, wcs.cpdis2, wcs.det2im1, wcs.det2im2])
    if has_tables and fits_only:
        raise ValueError(
            "upsample cannot rescale the tables of distortion in this FITS WCS. Leave it out, or "
            "remove those tables."
        )
    if has_tables or not is_fits_wcs(wcs):
        return remapped(wcs, to_frames(upsample)[None, :2, 2], upsample=upsample)
    wcs = deepcopy(wcs)
    wcs.wcs.crpix = upsample * (wcs.wcs.crpix - 0.5) + 0.5
    if wcs.wcs.has_cd():
        wcs.wcs.cd = wcs.wcs.cd / upsample
    else:
        wcs.wcs.cdelt = wcs.wcs.cdelt / upsample
    if (sip := wcs.sip) is not None:
        terms = [
            None if old is None else old * float(upsample) ** (1 - np.indices(old.shape).sum(0))
            for old in (sip.a, sip.b, sip.ap, sip.bp)
        ]
        wcs.sip = Sip(*terms, upsample * (sip.crpix - 0.5) + 0.5)
    if wcs.pixel_shape is not None:
        wcs.pixel_shape = tuple(length and upsample * length for length in wcs.pixel_shape)
    wcs.pixel_bounds = None
    wcs.wcs.set()
    return wcs
