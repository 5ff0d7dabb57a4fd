"""Takes an estimator's input apart into samples, each a list of simultaneous channels.

A plain burst is a list of one channel, which has no name. Only this module asks whether the user
gave `Channels`, and it puts the results back in the same form.
"""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from solarrestore._containers.burst import Burst
from solarrestore._containers.cards import Step
from solarrestore._containers.channels import Channel, Channels
from solarrestore._containers.color import unpack_colors
from solarrestore._containers.nesting import Nesting, Samples, unpack
from solarrestore._kernels.frames import Array
from solarrestore._warn import naming

UNPAIRED = -1
_NEAR = 0.25  # of the first camera's cadence; time stamps of one exposure differ by far less
Name = str | None


@dataclass(frozen=True)
class ChannelBurst:
    """One camera's burst, and the ``options`` that the user gave with it.

    ``exposures`` holds the first channel's frame for each frame, or `UNPAIRED`.
    """

    name: Name
    burst: Burst
    options: Channel
    exposures: Array


@dataclass(frozen=True)
class Sample:
    """Simultaneous channels. The first sets the grid and numbers the exposures."""

    channels: list[ChannelBurst]

    @classmethod
    def of(cls, burst: Burst) -> Self:
        """Return the sample that is one burst."""
        return cls([ChannelBurst(None, burst, Channel(None), np.arange(len(burst)))])

    @property
    def first(self) -> ChannelBurst:
        """The first channel."""
        return self.channels[0]

    @property
    def burst(self) -> Burst:
        """The first channel's frames."""
        return self.first.burst

    def of_first_scene(self) -> Self:
        """Return the first channel, with any that show its scene out of focus."""
        name = self.first.name
        return type(self)([c for c in self.channels if name in (c.name, c.options.shows)])

    def during(self, kept: Array, step: Step) -> Any:
        """Return the frames of some exposures, which are sorted, in the form that the user gave."""
        selected: dict[Name, Channel] = {}
        for channel in self.channels:
            indices = np.flatnonzero(np.isin(channel.exposures, kept))
            if not indices.size:
                with named(channel.name):
                    raise ValueError("none of its frames is kept. Keep more frames.")
            frames = np.searchsorted(kept, channel.exposures[indices]).tolist()
            selected[channel.name] = replace(
                channel.options,
                burst=channel.burst.selection(indices, step),
                frames=None if channel is self.first else frames,
            )
        given = as_given(selected)
        return given.burst if isinstance(given, Channel) else Channels(**given)


@dataclass(frozen=True)
class ChannelSamples(Samples):
    """An input's samples. ``bursts`` are their first channels, and ``each`` is all of each."""

    each: list[Sample] = field(default_factory=list)


def unpack_samples(
    X: Any, channel_axis: int | None = None, takes_channels: bool = True
) -> ChannelSamples:
    """Do what `unpack_colors` does, to any input that may also be `Channels` or a list of them."""
    if not (takes_channels and _holds_channels(X)):
        plain = unpack_colors(X, channel_axis)
        return ChannelSamples(**vars(plain), each=[Sample.of(burst) for burst in plain.bursts])
    if channel_axis is not None:
        raise ValueError(
            "Channels are grey. Leave out channel_axis, or pass each burst on its own."
        )
    is_one = isinstance(X, Channels)
    each = [_unpacked(channels) for channels in ([X] if is_one else X)]
    nesting = Nesting.BURST if is_one else Nesting.BURSTS
    return ChannelSamples(nesting, [sample.burst for sample in each], each=each)


def for_each_channel(X: Any, change: Callable[[Name, Any], Any]) -> Any:
    """Return an input with each channel's frames changed, given its name.

    That serves the steps that treat each frame on its own. They get any other input whole.
    """
    if not _holds_channels(X):
        return change(None, X)
    if not isinstance(X, Channels):
        return [for_each_channel(channels, change) for channels in X]
    changed = {}
    for name, channel in X.items():
        with named(name):
            changed[name] = replace(channel, burst=change(name, channel.burst))
    return Channels(**changed)


def first_channel(value: Any) -> Any:
    """Return the first burst of `Channels`, or the first of their images; in a list, of each.

    Anything else is its own first channel.
    """
    if isinstance(value, list | tuple) and value and all(isinstance(v, Mapping) for v in value):
        return [first_channel(sample) for sample in value]
    if not isinstance(value, Mapping) or not value:
        return value
    first = next(iter(value.values()))
    return first.burst if isinstance(first, Channel) else first


def as_given(by_name: Mapping[Name, Any]) -> Any:
    """Return each channel's value as users get it: a dict, or for a plain burst its one value."""
    return by_name[None] if None in by_name else dict(by_name)


def named(name: Name) -> AbstractContextManager[None]:
    """Put a channel's name, if it has one, before the warnings and errors about it."""
    return nullcontext() if name is None else naming(name)


def _holds_channels(X: Any) -> bool:
    samples = X if isinstance(X, list | tuple) else [X]
    return bool(samples) and all(isinstance(sample, Channels) for sample in samples)


def _unpacked(channels: Channels) -> Sample:
    """Take each channel apart, and pair its frames. A lone image counts as a burst of one frame."""
    parts: list[ChannelBurst] = []
    for name, options in channels.items():
        with named(name):
            burst = unpack(options.burst).only("it", Nesting.BURST, Nesting.IMAGE)
            _ = burst.shape  # raises an error if the frames differ in shape
            if parts:
                exposures = _exposures_of(burst, parts[0].burst, options.frames)
            else:
                exposures = np.arange(len(burst))
            parts.append(ChannelBurst(name, burst, options, exposures))
    return Sample(parts)


def _exposures_of(burst: Burst, first: Burst, given: Any) -> Array:
    """Return the index of the first channel's frame for each frame, or `UNPAIRED`."""
    if given is not None:
        return _checked(given, len(burst), len(first))
    paired = _by_time(burst.frame_times(), first.frame_times())
    if paired is not None and 2 * np.sum(paired != UNPAIRED) > min(len(burst), len(first)):
        # Equally many frames whose pairs are all shifted alike have clocks that disagree.
        steps = (paired - np.arange(len(burst)))[paired != UNPAIRED]
        if len(burst) != len(first) or np.ptp(steps):
            return paired
    if len(burst) == len(first):
        return np.arange(len(burst))
    why = (
        "they have no distinct time stamps" if paired is None else "their time stamps do not match"
    )
    raise ValueError(
        f"its {len(burst)} frames cannot be paired with the first channel's {len(first)}, since "
        f"{why}. Pass frames, the index of the first channel's frame for each."
    )


def _checked(given: Any, count: int, total: int) -> Array:
    indices = np.arange(total)[given] if isinstance(given, slice) else np.asarray(given)
    if indices.ndim != 1 or indices.dtype.kind not in "iu" or len(indices) != count:
        raise ValueError(
            f"frames must hold one whole number for each of its {count} frames, not {given!r}."
        )
    if len(np.unique(indices)) < count or indices.min() < 0 or indices.max() >= total:
        raise ValueError(
            f"frames must be distinct indices of the first channel's {total} frames, from 0 to "
            f"{total - 1}, not {given!r}."
        )
    return indices.astype(int)


def _by_time(times: Array | None, first_times: Array | None) -> Array | None:
    if times is None or first_times is None or len(first_times) < 2:
        return None
    seconds, first = ((t - first_times[0]) / np.timedelta64(1, "s") for t in (times, first_times))
    order = np.argsort(first, kind="stable")
    steps = np.diff(first[order])
    if not steps.all() or len(np.unique(seconds)) < len(seconds):
        return None
    nearest = order[np.searchsorted(first[order][:-1] + steps / 2, seconds)]
    is_near = np.abs(seconds - first[nearest]) < _NEAR * np.median(steps)
    return np.where(is_near & (np.bincount(nearest, is_near)[nearest] == 1), nearest, UNPAIRED)
