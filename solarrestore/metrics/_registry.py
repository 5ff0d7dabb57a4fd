"""The scorers, by name."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from solarrestore._image_metrics.haze import hdmha
from solarrestore._image_metrics.reference import psnr, rmse, ssim
from solarrestore._image_metrics.sharpness import SHARPNESS
from solarrestore._parameters import check_choice
from solarrestore.metrics._scorers import (
    HeldOutFrames,
    InjectedHits,
    SeveralScorers,
    make_image_scorer,
)

_METRICS: dict[str, Callable[..., Any]] = {
    **SHARPNESS,
    **{metric.__name__: metric for metric in (hdmha, rmse, psnr, ssim)},
}
_TRUTH_FREE = {"held_out_frames": HeldOutFrames, "injected_hits": InjectedHits}


def get_scorer_names() -> list[str]:
    """Return the names that `get_scorer` takes.

    Returns
    -------
    list of str

    Examples
    --------
    >>> from solarrestore import metrics
    >>> metrics.get_scorer_names()[:3]
    ['gradient_sharpness', 'hdmha', 'held_out_frames']
    """
    return sorted([*_METRICS, *_TRUTH_FREE])


def get_scorer(scoring: Any, **options: Any) -> Callable[..., Any]:
    """Return a picklable scikit-learn scorer, for which greater is better.

    Each metric's name gives its mean over what the estimator's ``transform`` returns, negated
    for ``rmse`` and ``hdmha``. Sharpness metrics are fooled by blur or by noise, so to tune
    without a truth there are two others.

    ``"held_out_frames"``
        The estimator restores three frames in four of the raw burst. The score is minus the RMS
        error with which the result predicts the others, in units of a frame's standard deviation.
        Its options ``diameter``, ``wavelength``, ``pixel_scale``, ``obscuration``, ``r0``,
        ``corrected_modes``, ``static_zernikes`` and ``stray_light`` default to the estimator's,
        then the header's; ``psf_model`` defaults to "auto".
    ``"injected_hits"``
        Hits are added to the images. The score is minus the absolute error after despiking,
        anywhere in them, over that before. Its option ``random_state`` defaults to 0.

    Parameters
    ----------
    scoring : str, scorer, list of str or dict
        One of `get_scorer_names`. A list of names, or a dict of labels to names and scorers,
        gives one scorer that returns a dict, and restores once for all its metrics.
    **options
        Passed to each named scorer or metric that takes them.

    Returns
    -------
    callable
        ``scorer(estimator, X, y=None)``.

    Examples
    --------
    >>> from solarrestore import LuckyStacker, metrics, simulate
    >>> sun = simulate.scene(96, random_state=0)
    >>> frames = simulate.burst(sun, 8, random_state=0)
    >>> list(metrics.get_scorer(["rmse", "ssim"])(LuckyStacker(), [frames], [sun]))
    ['rmse', 'ssim']
    """
    unused = set(options)

    def one(name: Any) -> Callable[..., Any]:
        if callable(name):
            if name in _METRICS.values():
                raise TypeError(f"{name.__name__} is a metric. Pass its name, '{name.__name__}'.")
            return name
        check_choice("scoring", name, get_scorer_names())
        source = _METRICS.get(name) or _TRUTH_FREE[name]
        taken = {
            key: options[key] for key in inspect.signature(source).parameters if key in options
        }
        unused.difference_update(taken)
        return (partial(make_image_scorer, source) if name in _METRICS else source)(**taken)

    if isinstance(scoring, str) or not isinstance(scoring, Iterable):
        scorer = one(scoring)
    else:
        named = scoring if isinstance(scoring, Mapping) else {name: name for name in scoring}
        if not named or not all(isinstance(label, str) for label in named):
            raise ValueError(
                f"scoring must list names, or map labels to names and scorers, not {scoring!r}."
            )
        scorer = SeveralScorers({label: one(name) for label, name in named.items()})
    if unused:
        raise TypeError(f"The option {min(unused)} has no use with {scoring!r}. Leave it out.")
    return scorer
