"""One burst from the frames of several sources: a file's extensions, or consecutive cubes."""

import math
import re
from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np
from astropy.io import fits

from solarrestore._containers.cards import FRAME_CARDS, FRAME_TIMES, STATISTICS, Cards
from solarrestore._containers.dkist import card_for
from solarrestore._containers.layouts import POINTING
from solarrestore._containers.states import State, mixture_warning
from solarrestore._containers.times import summarise_cube
from solarrestore._kernels.frames import Array, Window
from solarrestore.io._headers import with_times
from solarrestore.io._limits import BadFileError
from solarrestore.io._source import Source

_OF_ONE_PIECE = re.compile("EXTNAME|EXTVER|FRAMENUM|CHECKSUM|DATASUM")


class JoinedSource(Source):
    """The frames that some sources deliver, under the first one's header.

    ``times`` holds each source's frame times, or None. If all are known, the frames come in their
    order, since a modulator's states take turns while each has a file of its own. Their cards
    are not compared if the caller knows that it ``is_one_scene``.
    """

    def __init__(
        self, sources: Sequence[Source], times: Sequence[Array | None], is_one_scene: bool = False
    ) -> None:
        first = self._first = sources[0]
        super().__init__(first.path, first.reading, first._cache)
        for source in sources:
            _check_alike(source, first)
        self.name, self.is_video = first.name, first.is_video
        self.may_hide_damage = any(source.may_hide_damage for source in sources)
        # The sources have already dealt with any colours.
        self.stored_shape, self.bayer = first.frame_shape, None
        self.color = "rgb" if self.stored_shape[2:] else "luminance"
        self.stored_type = np.result_type(*{source.dtype for source in sources})

        frames = [(source, index) for source in sources for index in range(_length(source))]
        known = [of_source for of_source in times if of_source is not None]
        starts = np.concatenate(known) if len(known) == len(sources) else None
        order = np.arange(len(frames)) if starts is None else np.argsort(starts, kind="stable")
        self._frames, self.lead = [frames[index] for index in order], (len(frames),)
        self.order, self.meta = order, _header(sources, order, starts)
        self.notes = (
            *dict.fromkeys(n for s in sources for n in s.notes),
            *_doubts(sources, is_one_scene),
        )

    def apply_options(self) -> None:
        """Do nothing: each of the sources has applied them."""

    def mosaic_doubt(self) -> str | None:
        """Return the first source's doubt."""
        return self._first.mosaic_doubt()

    def reduction(self) -> str | None:
        """Return the first source's line for the history."""
        return self._first.reduction()

    def window(self, index: int, window: Window) -> Array:
        """Return part of a frame."""
        source, own_index = self._frames[index]
        return source.window(own_index, window).astype(self.stored_type, copy=False)

    def decode(self, index: int) -> Array:
        """Return a whole frame."""
        rows, columns = self.stored_shape[:2]
        return self.window(index, (slice(0, rows), slice(0, columns)))


def _length(source: Source) -> int:
    return math.prod(source.lead)


def _check_alike(source: Source, first: Source) -> None:
    if len(source.lead) > 1:
        problem = "has more axes than time. Choose a plane of the others (--plane)"
    elif source.frame_shape != first.frame_shape:
        problem = f"has frames of {source.frame_shape}, not {first.frame_shape}. Leave it out"
    elif (unit := source.cards.get("BUNIT")) != first.cards.get("BUNIT"):
        problem = f"is in '{unit}', not '{first.cards.get('BUNIT')}'. Leave it out"
    elif source.has_mask_or_uncertainty:
        problem = "has a mask or an uncertainty, which would be lost. Read it on its own"
    else:
        return
    raise BadFileError(f"The file '{source.path}' cannot be joined to others: it {problem}.")


def _header(sources: Sequence[Source], order: Array, starts: Array | None) -> Any:
    """Return the first source's cards, with each frame's time and seeing."""
    meta = deepcopy(sources[0].meta)
    cards = Cards(meta)
    cards.drop(re.compile("|".join([FRAME_TIMES, *FRAME_CARDS.values()])))
    cards.drop(_OF_ONE_PIECE)
    cards.drop(STATISTICS)
    cards.keep_axes(2)
    if cards.get("NAXIS") is not None:
        cards.set("NAXIS", 3)
        cards.set("NAXIS3", len(order))
    if starts is None:
        return meta
    summarise_cube(cards, starts)
    times = starts[order]
    meta = with_times(meta, times) if isinstance(meta, fits.Header) else meta | {FRAME_TIMES: times}
    for name, key in FRAME_CARDS.items():
        values = np.concatenate([_readings(source, name, key) for source in sources])
        if np.isfinite(values).any():
            meta[key] = values[order]
    return meta


def _readings(source: Source, name: str, key: str) -> Array:
    """Return a card's value in each of a source's frames, or NaN."""
    cards = source.cards
    if np.shape(listed := cards.get(key)) == (_length(source),):
        return np.asarray(listed, float)
    return np.full(_length(source), cards.number(card_for(cards, name)), float)


def _doubts(sources: Sequence[Source], is_one_scene: bool) -> list[str]:
    """Return the warnings for what one header cannot say of all the frames."""
    headers, doubts = [source.cards for source in sources], []
    if not is_one_scene and (mixed := mixture_warning([State.of(cards) for cards in headers])):
        doubts.append(f"From '{sources[0].path}' on: {mixed}")
    if len({tuple(map(cards.number, POINTING)) for cards in headers}) > 1:
        doubts.append(
            f"The frames from '{sources[0].path}' on differ in pointing, but only the first one's "
            "coordinates are kept. To get their mean, save each frame as a file of its own."
        )
    return doubts
