"""One burst in every kind of container, and uniform ways to look inside them."""

import warnings
from functools import cache

import astropy.units as u
import numpy as np
import sunpy.data.test
import sunpy.map
from astropy.io import fits
from astropy.nddata import CCDData, NDData, StdDevUncertainty
from astropy.time import Time
from astropy.utils.masked import Masked
from astropy.wcs import WCS
from ndcube import NDCube

START = Time("2011-02-15T00:00:00")
CADENCE = 2 * u.s
SCALE = 0.059


@cache
def instrument_header(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # real headers break the standard
        return sunpy.map.Map(sunpy.data.test.get_test_filepath(name)).meta


def time_of(index):
    return (START + index * CADENCE).isot


def as_map(frame, index, mask=None, uncertainty=None, pointing=(0, 0), file="aia_171_level1.fits"):
    meta = instrument_header(file).copy()
    meta.update({"naxis1": frame.shape[1], "naxis2": frame.shape[0], "bunit": "ct"})
    meta.update({"cdelt1": SCALE, "crpix1": 20 + pointing[1]})
    meta.update({"cdelt2": SCALE, "crpix2": 30 + pointing[0]})
    meta.update({"date-obs": time_of(index), "t_obs": time_of(index), "exptime": 0.5})
    made = sunpy.map.Map(frame, meta)
    made = type(made)(frame, made.meta, mask=mask, uncertainty=uncertainty)
    made.plot_settings["title"] = "mine"
    return made


def sky_wcs(naxis, pointing=(0, 0)):
    wcs = WCS(naxis=naxis)
    wcs.wcs.ctype = ["HPLN-TAN", "HPLT-TAN", "UTC"][:naxis]
    wcs.wcs.cunit = ["arcsec", "arcsec", "s"][:naxis]
    wcs.wcs.cdelt = [SCALE, SCALE, CADENCE.value][:naxis]
    wcs.wcs.crpix = [20 + pointing[1], 30 + pointing[0], 1][:naxis]
    wcs.wcs.crval = [100, -200, 0][:naxis]
    wcs.wcs.mjdref = [START.mjd, 0]
    wcs.wcs.set()
    return wcs


def _header(index, kind):
    cards = {"OBJECT": "spot", "DATE-OBS": time_of(index), "EXPTIME": 0.5, "HISTORY": "older"}
    return kind({**cards, "DATAMIN": -1.0, "CHECKSUM": "stale"})


def _frame_list(make):
    def build(data, mask=None, uncertain=False):
        return [
            make(
                frame,
                index,
                mask=None if mask is None else mask[index],
                uncertainty=StdDevUncertainty(np.full(frame.shape, index + 1.0))
                if uncertain
                else None,
            )
            for index, frame in enumerate(data)
        ]

    return build


def nddata_frame(cls, header=fits.Header):
    def make(frame, index, pointing=(0, 0), **parts):
        return cls(frame, wcs=sky_wcs(2, pointing), meta=_header(index, header), unit="ct", **parts)

    return make


def _cube(cls, header=fits.Header):
    def build(data, mask=None, uncertain=False):
        spread = np.ones(data.shape) * np.arange(1.0, len(data) + 1)[:, None, None]
        uncertainty = StdDevUncertainty(spread) if uncertain else None
        meta = _header(0, header)
        return cls(data, wcs=sky_wcs(3), meta=meta, unit="ct", mask=mask, uncertainty=uncertainty)

    return build


def _blanked(data, mask):
    return data if mask is None else np.where(mask, np.nan, data)


_maps = _frame_list(as_map)
WITH_HEADER = {
    "AIA maps": _maps,
    "HMI maps": _frame_list(lambda *a, **k: as_map(*a, **k, file="resampled_hmi.fits")),
    "MapSequence": lambda *a, **k: sunpy.map.MapSequence(_maps(*a, **k)),
    "NDData list": _frame_list(nddata_frame(NDData, dict)),
    "CCDData list": _frame_list(nddata_frame(CCDData)),
    "NDCube list": _frame_list(nddata_frame(NDCube, dict)),
    "NDData cube": _cube(NDData),
    "CCDData cube": _cube(CCDData),
    "NDCube cube": _cube(NDCube, dict),
}
CONTAINERS = {
    **WITH_HEADER,
    "ndarray": lambda data, mask=None: _blanked(data, mask),
    "array list": lambda data, mask=None: list(_blanked(data, mask)),
    "Quantity": lambda data, mask=None: _blanked(data, mask) << u.ct,
    "masked array": lambda data, mask=None: np.ma.MaskedArray(data, mask=mask),
    "Masked Quantity": lambda data, mask=None: Masked(data << u.ct, mask=mask),
}


def items(value):
    """The containers that make up an image or a burst."""
    return list(getattr(value, "maps", value if isinstance(value, list) else [value]))


def _plain(item):
    if isinstance(item, NDData | np.ma.MaskedArray):
        return np.asarray(item.data)
    return np.asarray(getattr(item, "unmasked", item))


def _gathered(value, parts):
    return np.array(parts) if isinstance(value, list | sunpy.map.MapSequence) else parts[0]


def pixels(value):
    return _gathered(value, [_plain(item) for item in items(value)])


def masks(value):
    found = [getattr(item, "mask", None) for item in items(value)]
    shape = _plain(items(value)[0]).shape
    return (
        None if found[0] is None else _gathered(value, [np.broadcast_to(m, shape) for m in found])
    )


def visible(value):
    return pixels(value) if masks(value) is None else _blanked(pixels(value), masks(value))


def card(item, name):
    value = item.meta.get(name)
    return "\n".join(value) if name == "HISTORY" and not isinstance(value, str) else value


def sky(item, row, column, frame=0):
    """The arcseconds of a pixel, as (latitude, longitude) to match (row, column)."""
    wcs = getattr(item.wcs, "low_level_wcs", item.wcs)
    world = wcs.pixel_to_world_values(*[column, row, frame][: wcs.pixel_n_dim])
    return ((np.array(world[1::-1], float) + 180) % 360 - 180) * 3600
