"""scikit-learn scorers for estimators that transform images."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from solarrestore._base.scoring import held_out_error, mean_over_samples, to_be_judged
from solarrestore._containers.optics import Optics
from solarrestore._despiking.injected_hits import injected_hits_error
from solarrestore._image_metrics.haze import hdmha
from solarrestore._image_metrics.reference import rmse
from solarrestore._mfbd.choice import PSF_MODELS
from solarrestore._parameters import check_choice, check_integer

LESS_IS_BETTER = (rmse, hdmha)


@dataclass(frozen=True)
class _ImageScorer:
    metric: Callable[..., Any]
    sign: int
    needs_truth: bool
    options: dict[str, Any] = field(default_factory=dict, hash=False)

    def __call__(self, estimator: Any, X: Any, y: Any = None) -> float:
        self.check(y)
        return self.score(to_be_judged(estimator, X), X, y)

    def check(self, y: Any) -> None:
        """Raise an error, before any work is done, if a truth is lacking."""
        if self.needs_truth and y is None:
            name = getattr(self.metric, "__name__", "This metric")
            raise ValueError(
                f"{name} needs a truth. Pass y, with one true image for each sample of X."
            )

    def score(self, results: Any, X: Any, y: Any) -> float:
        """Return the score of what an estimator made of ``X``."""
        axis = self.options.get("channel_axis", -1 if self.metric is hdmha else None)
        metric, truth = partial(self.metric, **self.options), y if self.needs_truth else None
        return self.sign * mean_over_samples(metric, results, X, truth, axis)


@dataclass(frozen=True, eq=False)
class SeveralScorers:
    """Returns a dict of scores, and restores once for all those that judge the whole result."""

    scorers: dict[str, Callable[..., float]]

    def __call__(self, estimator: Any, X: Any, y: Any = None) -> dict[str, float]:
        sharing = {k: one for k, one in self.scorers.items() if isinstance(one, _ImageScorer)}
        for scorer in sharing.values():
            scorer.check(y)
        results = to_be_judged(estimator, X) if sharing else None
        return {
            label: sharing[label].score(results, X, y) if label in sharing else one(estimator, X, y)
            for label, one in self.scorers.items()
        }


@dataclass(frozen=True)
class HeldOutFrames:
    """Restores three frames in four, and scores how well the result predicts the others."""

    diameter: Any = None
    wavelength: Any = None
    pixel_scale: Any = None
    obscuration: float | None = None
    psf_model: str = "auto"
    r0: Any = None
    corrected_modes: int | None = None
    static_zernikes: Any = None
    stray_light: Any = None

    def __post_init__(self) -> None:
        Optics.from_parameters(self.diameter, self.wavelength, self.pixel_scale)
        check_choice("psf_model", self.psf_model, PSF_MODELS)

    def __call__(self, estimator: Any, X: Any, y: Any = None) -> float:
        return -held_out_error(estimator, X, **vars(self))


@dataclass(frozen=True)
class InjectedHits:
    """Scores the error that a despiker leaves of added hits, and the damage that it does."""

    random_state: int = 0

    def __post_init__(self) -> None:
        check_integer("random_state", self.random_state, 0)

    def __call__(self, estimator: Any, X: Any, y: Any = None) -> float:
        return -injected_hits_error(estimator, X, self.random_state)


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
        `hdmha`, and true for any other.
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
        greater_is_better = metric not in LESS_IS_BETTER
    return _ImageScorer(metric, 1 if greater_is_better else -1, needs_truth, options)
