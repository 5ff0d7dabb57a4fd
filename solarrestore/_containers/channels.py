"""How users describe the bursts that several cameras took at once."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import astropy.units as u
import numpy as np

from solarrestore._parameters import check_flag, check_number, check_quantity
from solarrestore._warn import naming

_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.+-]{0,47}")  # it also names a file and an extension
WIDEBAND = "_wideband"


@dataclass(frozen=True, eq=False, repr=False)
class Channel:
    """One camera's burst, or one state of a scan, and how it relates to the other `Channels`.

    Parameters
    ----------
    burst : burst
        The frames, in any container and of any shape.
    frames : sequence of int, optional
        For each frame, the index of the first channel's frame that it was taken with. By default
        they are paired by their time stamps, or else one to one.
    shows : str, optional
        For phase diversity, the name of the channel whose scene this one shows out of focus. It
        then gives no image of its own.
    defocus : float, `~astropy.units.Quantity` or str, optional
        That defocus: in waves from the pupil's centre to its edge, or as the camera's distance from
        the focus, such as ``"8.5 mm"``. It is refined from the data.
    f_ratio : float, optional
        The beam's focal ratio, which a distance needs.
    wavelength : `~astropy.units.Quantity` or str, optional
        By default what the channel's header states, or else the first channel's.
    noise_filter : str, default "own"
        Channels that give the same other word, such as "shared", get one linear filter and so the
        same resolution. Polarimetry needs that.
    extra_wideband : bool, default False
        Whether to add the image ``NAME_wideband``: the first channel, restored from this channel's
        exposures alone. It shows the distortion that is left in this one.
    destretch : bool, default False
        Whether to take that distortion out of this channel's image. States and tunings that are to
        be subtracted need it.
    aligned : bool, default False
        Whether the frames already lie on the first channel's pixels, as after a calibration with
        pinholes. Otherwise the camera's offset, rotation, scale and mirroring come from the data.

    Examples
    --------
    >>> import numpy as np
    >>> from solarrestore import Channel
    >>> Channel(np.ones((8, 64, 64)), shows="wide", defocus="8.5 mm", f_ratio=45)
    Channel(..., shows='wide', defocus='8.5 mm', f_ratio=45)
    """

    burst: Any
    _: KW_ONLY
    frames: Any = None
    shows: str | None = None
    defocus: Any = None
    f_ratio: float | None = None
    wavelength: Any = None
    noise_filter: str = "own"
    extra_wideband: bool = False
    aligned: bool = False
    destretch: bool = False

    def __repr__(self) -> str:
        return f"Channel({', '.join(['...', *(f'{k}={getattr(self, k)!r}' for k in self._given)])})"

    @property
    def _given(self) -> list[str]:
        """The parameters that are not at their defaults."""
        defaults = vars(Channel(self.burst))
        return [
            key
            for key, value in vars(self).items()
            if value is not defaults[key]
            and not (isinstance(value, str) and value == defaults[key])
        ]

    def _defocus_in_waves(self, wavelength: float | None) -> float:
        """Return the defocus, given the wavelength in metres."""
        if not isinstance(self.defocus, str | u.Quantity):
            if self.f_ratio is not None:
                raise ValueError("f_ratio needs defocus as a distance, such as '8.5 mm'.")
            return check_number("defocus", self.defocus, -np.inf, above_low=True)
        if self.f_ratio is None:
            raise ValueError(
                f"defocus={self.defocus!r} is taken as a distance, which needs f_ratio. Pass that "
                "too, or give the defocus as a plain number of waves."
            )
        if isinstance(self.defocus, str):
            size, is_negative = self.defocus.lstrip(" +-"), self.defocus.lstrip().startswith("-")
        else:
            size, is_negative = abs(self.defocus), bool(np.any(self.defocus.value < 0))
        distance = check_quantity("defocus", size, u.m, "8.5 mm") or 0
        ratio = check_number("f_ratio", self.f_ratio, 1)
        if wavelength is None:
            raise ValueError("a defocus that is a distance needs the wavelength. Pass it.")
        return (-1) ** is_negative * distance / (8 * wavelength * ratio**2)


class Channels(Mapping[str, Channel]):
    """Simultaneous bursts that share their wavefronts, as one sample.

    `MultiFrameBlindDeconvolver` solves them together, as in multi-object multi-frame blind
    deconvolution (MOMFBD), and returns a dict of images on the first channel's grid.
    `DarkFlatCorrector`, `SoftMorphFilter` and `FrameSelector` return new channels. A search takes a
    list of them, and judges the first channel's image.

    Parameters
    ----------
    **channels : burst or `Channel`
        Each under its name. The first sets the grid and numbers the exposures, so it should be the
        wide band in focus.

    See Also
    --------
    Channel : Describes one camera.

    References
    ----------
    M. G. Löfdahl (2002), "Multi-frame blind deconvolution with linear equality constraints", Proc.
    SPIE 4792, doi:10.1117/12.451791.

    Examples
    --------
    >>> import numpy as np
    >>> from solarrestore import Channel, Channels
    >>> wide, core = np.ones((8, 64, 64)), np.ones((3, 64, 80))
    >>> list(Channels(wide=wide, core=Channel(core, frames=[0, 3, 6])))
    ['wide', 'core']
    """

    def __init__(self, /, **channels: Any) -> None:
        if not channels:
            raise ValueError("Channels needs at least one burst, such as Channels(wide=frames).")
        self._channels = {
            name: one if isinstance(one, Channel) else Channel(one)
            for name, one in channels.items()
        }
        for name in self:
            with naming(name):
                self._check(name)

    def __getitem__(self, name: str) -> Channel:
        if not isinstance(name, str):
            raise TypeError(
                "Channels are one sample, indexed by name. Give a search a list of them."
            )
        return self._channels[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._channels)

    def __len__(self) -> int:
        return len(self._channels)

    def __repr__(self) -> str:
        return f"Channels({', '.join(f'{name}={one!r}' for name, one in self.items())})"

    def _check(self, name: str) -> None:
        channel, given = self[name], set(self[name]._given)
        taken = [n.lower() for n in self] + [
            n.lower() + WIDEBAND for n in self if self[n].extra_wideband
        ]
        if not _NAME.fullmatch(name) or taken.count(name.lower()) > 1:
            raise ValueError(
                "a name must be up to 48 letters, digits and _.+- and differ from the other "
                "images' by more than its case. Choose another."
            )
        check_flag("extra_wideband", channel.extra_wideband)
        check_flag("aligned", channel.aligned)
        check_flag("destretch", channel.destretch)
        check_quantity("wavelength", channel.wavelength, u.m, "854.2 nm")
        if not isinstance(channel.noise_filter, str) or not channel.noise_filter:
            raise TypeError(f"noise_filter must be a word, not {channel.noise_filter!r}.")
        if name == next(iter(self)):
            unused, why = given - {"noise_filter", "wavelength", "aligned"}, "the first channel"
        elif given & {"shows", "defocus", "f_ratio"}:
            unused, why = (
                given & {"noise_filter", "wavelength", "extra_wideband", "destretch"},
                "phase diversity",
            )
            self._check_diversity(channel)
        else:
            return
        if unused:
            raise ValueError(f"{min(unused)} has no use in {why}. Leave it out, or reorder them.")

    def _check_diversity(self, channel: Channel) -> None:
        in_focus = [name for name, one in self.items() if one.shows is None and one is not channel]
        if channel.shows not in in_focus:
            raise ValueError(
                f"shows must name the channel that has its scene in focus, one of {in_focus}, "
                f"not {channel.shows!r}."
            )
        if channel.defocus is None or not channel._defocus_in_waves(1):
            raise ValueError(
                "phase diversity needs a defocus that is not zero. Pass it, or leave out shows."
            )
