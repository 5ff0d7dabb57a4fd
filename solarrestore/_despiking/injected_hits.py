"""Scores a despiker without clean images, by adding hits whose truth is known.

The score is

    sum |despiked - truth| / sum |struck - truth|

over all pixels whose truth is known. So it counts the damage to the scene as well as what is left
of the hits. It is 0 for a perfect despiker, and 1 for one that does nothing.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from solarrestore._base.scoring import to_be_judged
from solarrestore._containers import Burst, Nesting, Step, unpack
from solarrestore._despiking.image import Search
from solarrestore._despiking.injection import injected
from solarrestore._kernels.threads import Workers
from solarrestore._parameters import check_jobs, parameter_of

_ENOUGH_PIXELS, _MOST_TURNS = 2**19, 8  # few pixels hold few hits, so they are struck again


def injected_hits_error(estimator: Any, X: Any, seed: int = 0) -> float:
    """Return the absolute error after despiking over that before."""
    samples, workers = unpack(X), Workers(check_jobs(parameter_of(estimator, "n_jobs")))
    search = Search(polarity=parameter_of(estimator, "polarity") or "bright", workers=workers)
    totals = np.zeros(2)
    for number, burst in enumerate(samples.bursts):
        lone = samples.nesting is Nesting.IMAGE
        pixels = sum(np.prod(burst.frame_shape(index)) for index in range(len(burst)))
        for turn in range(int(np.clip(_ENOUGH_PIXELS // pixels, 1, _MOST_TURNS))):
            rng = np.random.default_rng([seed, number, turn])
            totals += _errors(partial(to_be_judged, estimator), burst, lone, rng, search)
    if not totals[1] > 0:
        raise ValueError(
            "injected_hits found no pixels to add hits to: the images are constant or missing. "
            "Pass images that show a scene."
        )
    return float(totals[0] / totals[1])


def _errors(
    transform: Callable[[Any], Any],
    burst: Burst,
    lone: bool,
    rng: np.random.Generator,
    search: Search,
) -> tuple[float, float]:
    """Return the absolute error that is left after despiking, and that which the hits made."""
    changes, truths = [], []
    for index in range(len(burst)):
        frame = burst.frame(index)
        noisy, truth = (frame, frame) if np.isnan(frame).all() else injected(frame, rng, search)
        changed = np.abs(noisy - frame) > 0
        changes.append(burst.replacement(index, changed, noisy[changed]))
        truths.append(truth)
    struck = burst.replaced(changes, Step("injected_hits", {}))
    struck = struck[0] if lone else struck
    before, after = unpack(struck).bursts[0], unpack(transform(struck)).bursts[0]
    shapes = [[b.frame_shape(index) for index in range(len(b))] for b in (before, after)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            "injected_hits needs one image back for each that it gives, of the same shape. Score "
            "the despiker alone, or a pipeline that restores with held_out_frames."
        )
    left = made = 0.0
    for index, truth in enumerate(truths):
        hit = np.abs(before.frame(index) - truth)
        error = np.abs(after.frame(index) * after.conversion_to(before) - truth)
        made += float(np.nansum(hit, dtype=float))
        # A pixel that was only masked is as unknown as before, and at least as bad as the noise.
        unknown = np.isnan(error) & ~np.isnan(hit)
        left += float(np.nansum(error, dtype=float))
        if unknown.any():
            left += float(np.maximum(hit[unknown], np.nanmean(np.abs(np.diff(truth)))).sum())
    return left, made
