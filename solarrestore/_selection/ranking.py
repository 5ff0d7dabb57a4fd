"""Scores a burst's frames by a metric that a parameter names."""

from collections.abc import Callable
from typing import Any

import numpy as np

from solarrestore import metrics
from solarrestore._containers import Burst
from solarrestore._kernels.frames import Array
from solarrestore._kernels.threads import Workers

_METRICS = {f.__name__: f for f in (metrics.mfgs, metrics.rms_contrast, metrics.gradient_sharpness)}


def check_metric(name: str, value: Any, also: str = "") -> None:
    """Check that a parameter is a metric or its name. ``also`` says what else it may be."""
    if not (callable(value) or (isinstance(value, str) and value in _METRICS)):
        raise ValueError(
            f"{name} must be {also}one of {', '.join(map(repr, _METRICS))} or a function, "
            f"not {value!r}."
        )


def frame_scores(
    burst: Burst, indices: Array, choice: str | Callable[[Any], float], workers: Workers
) -> Array:
    """Return the scores of some frames; greater is better."""
    metric = choice if callable(choice) else _METRICS[choice]

    def score(index: int) -> float:
        try:
            value = float(metric(burst.frame(index)))
        except ValueError as error:
            raise ValueError(f"Cannot rank {burst.name(index)}. {error}") from error
        if np.isnan(value):
            raise ValueError(
                f"The metric gave NaN for {burst.name(index)}. Make it skip missing pixels, "
                "which are NaN."
            )
        return value

    return np.array(list(workers.map(score, indices.tolist(), "Scoring")))
