"""Recursive Bayesian estimation of a causal autoregression, along one scan.

A pixel X of the reference is a linear function of Z, which holds a constant and the pixel's earlier
neighbours in all frames:

    X = gamma Z + noise

Let V be the identity plus the sum of (Z, X)(Z, X)' over the earlier pixels, each weighted by
forgetting**age. Then

    gamma' = V_zz^-1 V_zx,    lambda = V_xx - V_zx' V_zz^-1 V_zx

The prediction of X is gamma Z. Its error has Student's t distribution, with nu degrees of freedom
and the squared scale

    lambda (1 + Z' V_zz^-1 Z) / nu,    nu = 3 + the sum of the weights

These are equations 9 to 18 of Haindl et al., the paper that `CausalARRestorer` cites.
"""

import math

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel

PRIOR_FREEDOM = 3.0  # the paper's beta(0) - d eta + 2
_JITTER = 1e-12  # keeps a huge, nearly singular matrix positive in double precision


@kernel
def gather(stack: Array, offsets: Array, places: Array) -> Array:
    """Return, as columns, each place's neighbours in all frames, a constant and its own value.

    ``stack`` holds flattened frames, the reference first, and ``offsets`` are steps in them.
    """
    data = np.empty((len(offsets) * len(stack) + 2, len(places)))
    step = places[1] - places[0] if len(places) > 1 else 1
    starts = [0]  # of the runs of evenly spaced places
    for index in range(1, len(places) + 1):
        if index == len(places) or places[index] - places[index - 1] != step:
            starts.append(index)
    for number, offset in enumerate(offsets):
        for frame in range(len(stack)):
            source, target = stack[frame], data[number * len(stack) + frame]
            for run in range(len(starts) - 1):
                first, part = places[starts[run]] + offset, target[starts[run] : starts[run + 1]]
                if step == 1:  # the compiler can copy this many at a time
                    along = source[first:]
                    for index in range(len(part)):
                        part[index] = along[index]
                else:
                    for index in range(len(part)):
                        part[index] = source[np.uint64(first + index * step)]
    for index in range(len(places)):
        data[-2, index], data[-1, index] = 1.0, stack[0, places[index]]
    return data


@kernel
def _student_peak(freedom: float) -> float:
    return math.exp(math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)) / math.sqrt(
        math.pi * freedom
    )


@kernel
def _student_fall(error: float, freedom: float) -> float:
    return math.exp(-(freedom + 1) / 2 * math.log(1 + error * error / freedom))


@kernel
def _learn(moments: Array, data: Array, valid: Array, forgetting: float) -> tuple[float, float]:
    """Add pixels to the moments, in place; return the decay of the old, and the new ones' count."""
    roots, root, count, step = np.zeros(len(valid)), 1.0, 0.0, math.sqrt(forgetting)
    for index in range(len(valid) - 1, -1, -1):
        if valid[index]:  # nothing is forgotten over a gap
            roots[index], count, root = root, count + root * root, root * step
    for row in range(len(data)):
        for index in range(len(valid)):
            data[row, index] *= roots[index]
    fresh = np.dot(data, data.T)
    for row in range(len(data)):
        for column in range(len(data)):
            moments[row, column] = root * root * moments[row, column] + fresh[row, column]
    return root * root, count


@kernel
def _whitener(moments: Array) -> Array:
    """Return the inverse Cholesky factor of the moments plus the prior.

    The prior is added afresh each time. If it were forgotten too, the estimate would wind up
    wherever the image is flat.
    """
    size = len(moments)
    upper, inverse = moments.copy(), np.eye(size)
    for row in range(size):
        line, solved = upper[row], inverse[row]
        for earlier in range(row):
            factor = upper[earlier, row]
            for column in range(size):
                line[column] -= factor * upper[earlier, column]
                solved[column] -= factor * inverse[earlier, column]
        root = math.sqrt(max(line[row], 0.0) + 1 + _JITTER * moments[row, row])
        for column in range(size):
            line[column] /= root
            solved[column] /= root
    return inverse


@kernel
def scan(
    stack: Array,
    valid: Array,
    offsets: Array,
    places: Array,
    forgetting: float,
    update_every: int,
    warm_up: int,
    kappa: float,
    scores: Array,
) -> tuple[Array, Array]:
    """Predict each of some places in turn from what came before it.

    Return the predictions, and the predictive density of each error in units of its own
    scale. The first ``warm_up`` places are learnt beforehand as well. For the errors that pass
    ``kappa``, ``scores`` gains the gradient of minus their log-likelihood at the reference.
    """
    size = len(offsets) * len(stack) + 2
    moments, count = np.zeros((size, size)), 0.0
    if warm_up:
        first = places[:warm_up]
        count = _learn(moments, gather(stack, offsets, first), valid[first], 1.0)[1]
    predictions, densities = np.empty(len(places), np.float32), np.empty(len(places), np.float32)
    surprise = np.empty(min(update_every, len(places)))
    for start in range(0, len(places), update_every):
        block = places[start : start + update_every]
        data, inverse = gather(stack, offsets, block), _whitener(moments)
        # The last row of the inverse gives the error over the root of lambda. The other rows give
        # Z' V_zz^-1 Z, which is about 1% and takes half of the time, so only the exact recursion
        # includes it.
        errors = np.dot(inverse[-1], data)
        spread = 1 + np.sum(np.dot(inverse[:-1], data) ** 2) if update_every == 1 else 1.0
        freedom = count + PRIOR_FREEDOM
        peak, scale = _student_peak(freedom), math.sqrt(freedom / spread)
        for index, error in enumerate(errors):
            predictions[start + index] = data[-1, index] - error / inverse[-1, -1]
            densities[start + index] = peak * _student_fall(error * scale, freedom)
        slopes = inverse[-1] * freedom
        for index in range(len(block)):
            surprise[index] = errors[index] * (
                valid[block[index]] and densities[start + index] > kappa
            )
            scores[block[index]] += slopes[-1] * surprise[index]
        for number, offset in enumerate(offsets):
            for index in range(len(block)):
                scores[np.uint64(block[index] + offset)] += (
                    slopes[number * len(stack)] * surprise[index]
                )
        decay, added = _learn(moments, data, valid[block], forgetting)
        count = decay * count + added
    return predictions, densities
