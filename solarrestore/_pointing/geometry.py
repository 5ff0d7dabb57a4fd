"""Where an image's pixels lie on the sky, and where another observer saw those points of the Sun.

The *sky* is the plane that touches the celestial sphere at the centre of the disc, with x to the
west and y to the north, in arcseconds. A pixel p = (column, row), counted from the image's centre,
lies at

    (x, y) = center + matrix @ p

The line of sight d through that point, from an observer at O, meets the Sun of radius R at

    P = O + d (-O.d - sqrt((O.d)**2 - O.O + R**2))

(Thompson 2006, A&A 449, 791). Beyond the limb the root is taken as zero, which gives the point
nearest to the Sun. P turns about the Sun's axis at the rate of its latitude, and is projected again
for the other observer.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from solarrestore._kernels.frames import Array

ARCSEC = np.pi / 648000  # in radians
MIRROR = np.diag([-1.0, 1.0])
_LIGHT = 299792458.0  # metres a second
# The sidereal rate of small magnetic features is A + B sin(latitude)**2 + C sin(latitude)**4, in
# radians a second. These are the values of sunpy's default model, "howard".
_ROTATION = 2.894e-6, -0.428e-6, -0.370e-6


def rotation(angle: float) -> Array:
    """Return the matrix that turns anticlockwise by some radians."""
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def square_grid(columns: int, rows: int) -> Array:
    """Return the (x, y) of a grid's points, counted from its centre, along a last axis."""
    across, up = (np.arange(length) - (length - 1) / 2 for length in (columns, rows))
    return np.stack(np.meshgrid(across, up), axis=-1)


def to_angles(points: Array) -> Array:
    """Return the helioprojective longitudes and latitudes of points of the sky, in radians."""
    x, y = points[..., 0] * ARCSEC, points[..., 1] * ARCSEC
    return np.stack([np.arctan(x), np.arctan2(y, np.hypot(1, x))], axis=-1)


def from_angles(angles: Array) -> Array:
    """Undo `to_angles`."""
    longitude, latitude = angles[..., 0], angles[..., 1]
    return np.stack([np.tan(longitude), np.tan(latitude) / np.cos(longitude)], axis=-1) / ARCSEC


@dataclass(frozen=True, eq=False)
class Pose:
    """The ``center`` and ``matrix`` that put an image on the sky."""

    center: Array
    matrix: Array

    def sky(self, pixels: Array) -> Array:
        """Return the places of some pixels, which are counted from the image's centre."""
        return self.center + pixels @ self.matrix.T

    @property
    def scale(self) -> float:
        """The arcseconds in a pixel."""
        return float(np.sqrt(abs(np.linalg.det(self.matrix))))

    @property
    def mirrored(self) -> bool:
        """Whether the image shows the Sun as in a mirror."""
        return bool(np.linalg.det(self.matrix) < 0)

    @property
    def angle(self) -> float:
        """FITS's CROTA2 in radians, once a mirrored image's columns are reversed."""
        (a, b), (c, d) = self.matrix @ MIRROR if self.mirrored else self.matrix
        return float(np.arctan2(c - b, a + d))

    def turned(self, angle: float, zoom: float = 1, mirror: bool = False) -> Self:
        """Return the pose mirrored if asked, then turned and magnified about its centre."""
        matrix = MIRROR @ self.matrix if mirror else self.matrix
        return type(self)(self.center, zoom * rotation(angle) @ matrix)

    def corrected(self, old: "Pose", new: "Pose") -> Self:
        """Return the pose after the change of the sky's coordinates that takes one to another."""
        change = new.matrix @ np.linalg.inv(old.matrix)
        return type(self)(new.center + change @ (self.center - old.center), change @ self.matrix)


@dataclass(frozen=True, eq=False)
class Viewpoint:
    """An observer's ``position`` in metres, on heliocentric inertial axes, at some ``seconds``."""

    position: Array
    seconds: float

    @property
    def distance(self) -> float:
        """The metres to the centre of the Sun."""
        return float(np.linalg.norm(self.position))

    @property
    def axes(self) -> Array:
        """The directions to the west, to the north and from the Sun to the observer, as rows."""
        outward = self.position / self.distance
        west = np.cross([0, 0, 1], outward)
        west /= np.linalg.norm(west)
        return np.array([west, np.cross(outward, west), outward])

    def seconds_until(self, other: "Viewpoint") -> float:
        """Return how much later the light that another observer saw left the Sun."""
        return other.seconds - self.seconds - (other.distance - self.distance) / _LIGHT

    def limb(self, radius: float) -> float:
        """Return the radius of the disc on the sky, given the Sun's in metres."""
        return float(radius / np.sqrt(self.distance**2 - radius**2) / ARCSEC)


def seen_from(points: Array, own: Viewpoint, other: Viewpoint, radius: float) -> Array:
    """Return points of one observer's sky on that of another; NaN where the Sun hides them."""
    sight = np.concatenate([points * ARCSEC, -np.ones_like(points[..., :1])], axis=-1)
    sight /= np.sqrt(np.einsum("...i,...i", sight, sight))[..., None]
    to_nearest = -own.distance * sight[..., 2]
    half_chord = np.sqrt(np.maximum(to_nearest**2 - own.distance**2 + radius**2, 0))
    place = own.position + (sight * (to_nearest - half_chord)[..., None]) @ own.axes

    x, y, z = np.moveaxis(place, -1, 0)
    sine_squared = z**2 / (x**2 + y**2 + z**2)
    turn = own.seconds_until(other) * np.polyval(_ROTATION[::-1], sine_squared)
    cosine, sine = np.cos(turn), np.sin(turn)
    place = np.stack([x * cosine - y * sine, x * sine + y * cosine, z], axis=-1) @ other.axes.T

    seen = place[..., :2] / (other.distance - place[..., 2:]) / ARCSEC
    seen[(half_chord > 0) & (place[..., 2] * other.distance < radius**2)] = np.nan
    return seen
