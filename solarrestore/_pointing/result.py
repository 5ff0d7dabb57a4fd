"""What the pointing corrector found."""

from dataclasses import dataclass, field
from typing import Any

import astropy.units as u
import numpy as np

from solarrestore._pointing.geometry import Pose
from solarrestore._pointing.matching import Match


@dataclass(frozen=True, eq=False)
class PointingResult:
    """An image on the sky, and how sure its place is. `PointingCorrector.match` returns it.

    Without a match the numbers from ``offset`` on are NaN, and ``mirrored`` is None. Errors are
    standard errors against the reference, and leave out that one's own.

    Attributes
    ----------
    image : image or series
        The input with its new coordinates, or an unchanged copy if there is no match.
    matched : bool
        Whether the image was found in the reference.
    significance : float
        The standard deviations by which the best likeness exceeds chance.
    threshold : float
        The significance that a match needs: 8, or 1.5 times that of the best other place or angle.
    offset, offset_error : `~astropy.units.Quantity`
        How far to the west and north the image's centre lies from where its header had it.
    angle, angle_error : `~astropy.units.Quantity`
        The angle from solar north to the image's up, anticlockwise on the sky, as in ``CROTA2``.
    mirrored : bool or None
        Whether the image shows the Sun as in a mirror.
    scale, scale_error : `~astropy.units.Quantity`
        The width of a pixel.

    Examples
    --------
    >>> import sunpy.data.test
    >>> from solarrestore import PointingCorrector, io
    >>> aia = io.read(sunpy.data.test.get_test_filepath("aia_171_level1.fits"))
    >>> result = PointingCorrector(reference=aia).match(aia)
    >>> result.matched, result.mirrored
    (True, False)
    """

    image: Any = field(repr=False)
    matched: bool
    significance: float
    threshold: float
    offset: u.Quantity
    offset_error: u.Quantity
    angle: u.Quantity
    angle_error: u.Quantity
    mirrored: bool | None
    scale: u.Quantity
    scale_error: u.Quantity


def result_of(image: Any, match: Match, header: Pose) -> PointingResult:
    """Return the result of a match for an image whose header had some pose."""
    offset, angle, scale, errors = np.full(2, np.nan), np.nan, np.nan, np.full(4, np.nan)
    mirrored = None
    if match.fit is not None and match.is_sure:
        pose, errors = match.fit.pose, match.fit.errors
        offset, angle, scale = pose.center - header.center, pose.angle, pose.scale
        mirrored = pose.mirrored
    return PointingResult(
        image=image,
        matched=match.is_sure,
        significance=match.significance,
        threshold=match.needed,
        offset=offset * u.arcsec,
        offset_error=errors[:2] * u.arcsec,
        angle=np.rad2deg(angle) * u.deg,
        angle_error=np.rad2deg(errors[2]) * u.deg,
        mirrored=mirrored,
        scale=scale * u.arcsec,
        scale_error=scale * errors[3] * u.arcsec,
    )
