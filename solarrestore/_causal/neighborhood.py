"""Chooses the causal neighbours by their posterior probability.

In the symbols of `recursion`, a set of neighbours with m coefficients has the log posterior

    -ln|V_zz| / 2 - nu ln(lambda) / 2 + m ln(pi) / 2 + ln Gamma(nu / 2) - ln Gamma(3 / 2)

up to a constant. This is equation 19 of Haindl et al. It is evaluated on a sample of pixels,
without forgetting, and summed over the bursts.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from solarrestore._causal.recursion import PRIOR_FREEDOM, gather
from solarrestore._kernels.frames import Array

Offsets = tuple[tuple[int, int], ...]
REACH = 3
_EARLIER = [(y, x) for y in range(-REACH, 1) for x in range(-REACH, REACH + 1) if (y, x) < (0, 0)]
_BY_DISTANCE = sorted(_EARLIER, key=lambda offset: np.hypot(*offset))
CANDIDATES: Offsets = tuple((y, x) for y, x in _BY_DISTANCE if y * y + x * x <= REACH**2 + 1)


@dataclass(frozen=True)
class CandidateMoments:
    """The sums of products of all candidate neighbours, over a sample of ``count`` pixels.

    ``moments`` has a row for each candidate in each of the ``frames``, and then rows for the
    constant and for the pixel itself.
    """

    moments: Array
    count: int
    frames: int

    def log_posterior(self, offsets: Offsets) -> float:
        """Return the log posterior of some neighbours.

        The paper prints a product before the Gamma terms, where a sum is meant.
        """
        rows = [CANDIDATES.index(o) * self.frames + f for o in offsets for f in range(self.frames)]
        part = self.moments[np.ix_([*rows, -2, -1], [*rows, -2, -1])]
        roots = np.log(np.diag(np.linalg.cholesky(part + np.diag(1 + 1e-12 * np.diag(part)))))
        after = PRIOR_FREEDOM + self.count
        size = len(rows) / 2 * np.log(np.pi)
        counts = gammaln(after / 2) - gammaln(PRIOR_FREEDOM / 2)
        return float(-roots[:-1].sum() - after * roots[-1] + size + counts)


def measure(windows: list[tuple[Array, Array]], most: int) -> CandidateMoments:
    """Sum the moments over up to ``most`` valid pixels of stacks that have a margin of `REACH`."""
    frames = len(windows[0][0])
    moments, count = np.zeros((len(CANDIDATES) * frames + 2,) * 2), 0
    for stack, valid in windows:
        inside = np.pad(valid[REACH:-REACH, REACH:-REACH], REACH)
        places = np.flatnonzero(inside)
        places = places[:: 1 + len(places) * len(windows) // most]
        offsets = np.array(CANDIDATES) @ (valid.shape[1], 1)
        data = gather(stack.reshape(frames, -1), offsets, places)
        moments, count = moments + data @ data.T, count + len(places)
    return CandidateMoments(moments, count, frames)


def most_probable(bursts: list[CandidateMoments], most: int) -> Offsets:
    """Add or drop one neighbour at a time, for as long as the model gets more probable."""

    def score(offsets: Offsets) -> float:
        return sum(burst.log_posterior(offsets) for burst in bursts)

    chosen: Offsets = max(((offset,) for offset in CANDIDATES), key=score)
    while True:
        toggled = (
            tuple(o for o in CANDIDATES if (o in chosen) != (o == candidate))
            for candidate in CANDIDATES
        )
        best = max([chosen, *(model for model in toggled if 0 < len(model) <= most)], key=score)
        if best == chosen:
            return chosen
        chosen = best
