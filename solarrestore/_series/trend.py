"""The slow part of a series of values, by Whittaker's smoother.

The trend z of the values c, at times t in units of the usual cadence, minimises

    sum (c - z)**2 + (period / 2 pi)**4 * integral of z''(t)**2 dt

A straight line is kept whole, up to both ends and across gaps. Of a wave with the period P it keeps
1 / (1 + (period / P)**4): half at ``period``, 94% at twice that, and 6% at half of it.
"""

import numpy as np
from scipy import linalg, sparse

from solarrestore._kernels.frames import Array

# Images that are closer than this share of the cadence count as that far apart, and the period is
# held below so many cadences. Both keep the equations well conditioned.
_LEAST_STEP, _LONGEST = 0.05, 1000


def trend(values: Array, times: Array, period: float) -> Array:
    """Return the trend along the first axis. The times rise, and are in cadences as the period."""
    if len(values) < 3:
        return values.astype(float)
    steps = np.maximum(np.diff(times), _LEAST_STEP)
    before, after, span = 1 / steps[:-1], 1 / steps[1:], (steps[:-1] + steps[1:]) / 2
    bends = np.array([before, -before - after, after]) / np.sqrt(span)
    curvature = sparse.diags_array(list(bends), offsets=[0, 1, 2], shape=(len(span), len(values)))
    penalty = (min(period, _LONGEST) / (2 * np.pi)) ** 4 * (curvature.T @ curvature)
    bands = np.array([np.pad(penalty.diagonal(k), (k, 0)) for k in (2, 1, 0)])
    bands[-1] += 1
    solved = linalg.solveh_banded(bands, values.reshape(len(values), -1).astype(float))
    return solved.reshape(values.shape)
