"""scikit-learn scorers for estimators that transform images."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from solarrestore._containers import Nesting, unpack
from solarrestore.metrics._reference import rmse

_ERRORS = (rmse,)


@dataclass(frozen=True)
class _ImageScorer:
    metric: Callable[..., Any]
    sign: int
    needs_truth: bool
    options: dict[str, Any] = field(default_factory=dict, hash=False)

    def __call__(self, estimator: Any, X: Any, y: Any = None) -> float:
        if self.needs_truth and y is None:
            name = getattr(self.metric, "__name__", "This metric")
            raise ValueError(
                f"{name} needs a truth. Pass y, with one true image for each sample of X."
            )
        results, truths = estimator.transform(X), y
        if unpack(X).nesting is not Nesting.BURSTS:
            results, truths = [results], [y]
        elif not self.needs_truth:
            truths = [None] * len(results)
        elif unpack(y).nesting is Nesting.IMAGE or len(y) != len(results):
            raise ValueError(
                f"X holds {len(results)} bursts. Pass y as a list with one truth for each."
            )
        scores = [
            np.mean(
                self.metric(*([truth, result] if self.needs_truth else [result]), **self.options)
            )
            for truth, result in zip(truths, results, strict=True)
        ]
        return self.sign * float(np.mean(scores))


def make_image_scorer(
    metric: Callable[..., Any],
    *,
    greater_is_better: bool | None = None,
    needs_truth: bool | None = None,
    **options: Any,
) -> Callable[..., float]:
    """Make a scikit-learn scorer that judges what an estimator's ``transform`` returns.

    `sklearn.metrics.make_scorer` cannot do this: it needs ``predict``, and without it a
    search scores every candidate NaN and calls the first the best.

    Parameters
    ----------
    metric : callable
        ``metric(image)`` or ``metric(y_true, y_pred)``. It is called on each sample's result.
    greater_is_better : bool, optional
        If false, the score is the metric's negative. By default it is false for `rmse` and
        true for any other.
    needs_truth : bool, optional
        Whether the metric takes a truth. By default, whether it has two required arguments.
    **options
        Passed on to the metric.

    Returns
    -------
    callable
        ``scorer(estimator, X, y=None)``, the mean over the samples. Greater is better.

    Examples
    --------
    >>> from solarrestore import LuckyStacker, metrics, simulate
    >>> sun = simulate.scene(96, random_state=0)
    >>> frames = simulate.burst(sun, 8, random_state=0)
    >>> metrics.make_image_scorer(metrics.rmse)(LuckyStacker(), [frames], [sun]) < 0
    True
    """
    if not callable(metric):
        raise TypeError(f"metric must be a function, such as metrics.rmse, not {metric!r}.")
    if needs_truth is None:
        required = [
            name
            for name, parameter in inspect.signature(metric).parameters.items()
            if parameter.default is parameter.empty
            and parameter.kind <= parameter.POSITIONAL_OR_KEYWORD
            and name not in options
        ]
        needs_truth = len(required) >= 2
    if greater_is_better is None:
        greater_is_better = metric not in _ERRORS
    return _ImageScorer(metric, 1 if greater_is_better else -1, needs_truth, options)
