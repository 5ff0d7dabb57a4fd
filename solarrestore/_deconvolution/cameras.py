"""What was found of each camera, and what the user must be told of its defocus."""

from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from solarrestore._containers.samples import Name, named
from solarrestore._deconvolution.assembly import Assembly, PlacedChannel
from solarrestore._kernels.frames import Array
from solarrestore._mfbd.settings import Settings
from solarrestore._optics.zernike import DEFOCUS, noll_orders
from solarrestore._registration.placement import center_of
from solarrestore._warn import warn
from solarrestore.exceptions import OpticsWarning

_MOST_MISFOCUS = 0.2  # of the stated defocus; the frames tell it to a few percent
_LEAST_EVEN = 0.02  # waves rms of a known aberration, which can then tell the sign


def refined_channels(
    assembly: Assembly, solved: Settings, static: Array | None, known: tuple[float, ...]
) -> tuple[dict[Name, PlacedChannel], Array | None]:
    """Return the channels and the static wavefront, as the solve and any known one have them."""
    channels, sign = dict(assembly.channels), 1
    # The frames cannot tell the even modes, the defocus among them, from their negatives.
    if static is not None and known:
        is_even = np.array([m % 2 == 0 for _, m in noll_orders(len(static))])
        known_even = np.pad(known, (0, len(static)))[: len(static)] * is_even
        known_even[:DEFOCUS] = 0
        if np.linalg.norm(known_even) > _LEAST_EVEN and known_even @ static < 0:
            static, sign = np.where(is_even, -static, static), -1
    for index, (name, channel) in enumerate(assembly.defocused.items()):
        defocus, placed = sign * solved.defocus[index] / channel.wavelength, channel.placed
        placement = placed.placement.changed(np.r_[solved.misplaced[index], 0, 0])
        channels[name] = replace(
            channel, defocus=defocus, placed=replace(placed, placement=placement)
        )
        if abs(defocus / channel.defocus - 1) > _MOST_MISFOCUS:
            what = "sign" if defocus * channel.defocus < 0 else "size"
            with named(name):
                warn(
                    f"The frames show a defocus of {defocus:.2f} waves, which was used, and not "
                    f"{channel.defocus:.2f}. Check its {what}.",
                    OpticsWarning,
                )
    return channels, static


def camera_table(channels: dict[Name, PlacedChannel]) -> Any:
    """Return `DeconvolutionResult.cameras`, which a plain burst does not have."""
    if None in channels:
        return None
    each = list(channels.values())
    places = [channel.placed.placement for channel in each]
    return indexed(
        {
            "name": list(channels),
            "frames": [len(channel.used) for channel in each],
            "gain": [float(channel.gain) for channel in each],
            "offset": [
                p.origin - center_of(c.burst.shape) for p, c in zip(places, each, strict=True)
            ],
            "rotation": np.degrees([place.angle for place in places]),
            "scale": [place.scale for place in places],
            "mirrored": [place.mirrored for place in places],
            "error": [channel.placed.error for channel in each],
            "defocus": [float(channel.defocus) for channel in each],
        }
    )


def indexed(columns: dict[str, Any]) -> Any:
    """Return the cameras' columns as a table whose rows go by name."""
    table = QTable(columns | {"rotation": columns["rotation"] * u.deg})
    table.add_index("name")
    return table


def camera_note(channel: PlacedChannel) -> str:
    """Return the header's line on a camera."""
    place = channel.placed.placement
    rows, columns = place.origin - center_of(channel.burst.shape)
    return (
        f"Resampled onto the first channel's pixels from a camera that is offset by ({rows:.2f}, "
        f"{columns:.2f}), turned by {np.degrees(place.angle):.3f} deg, scaled by {place.scale:.4f}"
        f"{' and mirrored' * place.mirrored}, to {channel.placed.error:.1f} pixels."
    )
