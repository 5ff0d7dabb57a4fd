"""Works out, frame by frame, which pixels of a burst get which values.

The search finds only bright hits. Dark hits are the bright hits of the negated image. For both
signs, each sign is sought in an image from which a first search has removed the other.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from solarrestore._containers import Burst, Replacement
from solarrestore._containers.axes import check_exposures
from solarrestore._despiking.detector import Finding
from solarrestore._despiking.image import TILE, Search, despike, smooth
from solarrestore._despiking.sequence import despike_sequence
from solarrestore._kernels.frames import Array, whole
from solarrestore._kernels.threads import Workers
from solarrestore._warn import warn
from solarrestore.exceptions import QualityWarning

POLARITIES = ("bright", "dark", "both")
Reader = Callable[[int], Array]


def replacements(burst: Burst, search: Search, temporal: bool) -> Iterator[Replacement]:
    """Yield each frame's replacement, and warn of those that should not be trusted."""
    workers = search.workers
    if temporal:
        check_exposures(burst, "temporal=True")
        times, window = _times(burst), whole(burst.shape)
        findings = with_polarity(
            lambda read: despike_sequence(read, times, search),
            lambda index: burst.read(index, window),
            search,
        )
        each = (_outcome(burst, index, finding) for index, finding in enumerate(findings))
        outcomes = workers.shown(each, len(burst), "Despiking")
    else:
        # Threads share the tiles of a large image, or else the images.
        large = max(burst.frame_shape(0)) > TILE
        outer, inner = (Workers(1, workers.progress), workers) if large else (workers, Workers())
        search = replace(search, workers=inner)
        outcomes = outer.map(lambda i: _alone(burst, i, search), range(len(burst)), "Despiking")
    messages: dict[str, list[int]] = {}
    for index, (replacement, message) in enumerate(outcomes):
        if message:
            messages.setdefault(message, []).append(index)
        yield replacement
    for message, indices in messages.items():
        more = f" and {len(indices) - 1} more" if len(indices) > 1 else ""
        warn(f"In {burst.name(indices[0])}{more}, {message}", QualityWarning)


def _alone(burst: Burst, index: int, search: Search) -> tuple[Replacement, str]:
    """Return the replacement of a frame that is despiked on its own, and any warning."""
    if search.design.replace == "hits":
        (finding,) = with_polarity(lambda read: [despike(read(index), search)], burst.frame, search)
        return _outcome(burst, index, finding)
    image = burst.frame(index)
    present = ~np.isnan(image)
    smoothed = smooth(image, search.design, search.workers)
    return burst.replacement(index, present, smoothed[present]), ""


def _outcome(burst: Burst, index: int, finding: Finding) -> tuple[Replacement, str]:
    at = np.flatnonzero(finding.hits)
    change = burst.replacement(index, finding.hits, finding.clean.take(at), finding.sigma.take(at))
    return change, finding.warning


def _times(burst: Burst) -> Array:
    """Return the frames' times if all differ, or else their positions."""
    if len(burst) < 2:
        raise ValueError(
            "temporal=True needs a sequence, but got one image. Pass two or more frames of one "
            "field together, or leave temporal out."
        )
    starts = burst.frame_times()
    if starts is None or len(np.unique(starts)) < len(burst):
        return np.arange(float(len(burst)))
    return (starts - starts[0]) / np.timedelta64(1, "s")


def with_polarity(
    find_bright: Callable[[Reader], Iterable[Finding]], read: Reader, search: Search
) -> Iterator[Finding]:
    """Yield the hits of the frames that ``read`` gives, with the signs that a search asks for."""

    def view(sign: int) -> Reader:
        def signed(index: int) -> Array:
            image = sign * read(index)
            if search.polarity != "both":
                return image
            # Hits of the other sign would drag the background down, and pass for noise.
            other = despike(-image, search)
            return np.where(other.hits, -other.clean, image)

        return signed

    if search.polarity == "bright":
        yield from find_bright(read)
    elif search.polarity == "dark":
        for dark in find_bright(view(-1)):
            yield dark._replace(clean=-dark.clean, excess=-dark.excess)
    else:
        for bright, dark in zip(find_bright(view(1)), find_bright(view(-1)), strict=True):
            yield bright._replace(
                hits=bright.hits | dark.hits,
                clean=np.where(bright.hits, bright.clean, -dark.clean),
                warning=bright.warning or dark.warning,
            )
