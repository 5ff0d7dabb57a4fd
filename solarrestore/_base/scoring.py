"""Runs an estimator for the sake of its score, with a truth or on frames that are held out."""

import hashlib
import numbers
from collections.abc import Callable
from copy import copy, deepcopy
from typing import Any

import joblib
import numpy as np

from solarrestore._base.observation import (
    MOST_ABERRATION,
    check_modes,
    check_stray_light,
    with_headers,
    with_r0,
)
from solarrestore._containers import Burst, Nesting, Step, stand_in, unpack, unpack_colors
from solarrestore._containers.optics import Optics
from solarrestore._containers.samples import Sample, first_channel, unpack_samples
from solarrestore._containers.seeing import StatedSeeing
from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import block_means
from solarrestore._kernels.threads import Workers, serial_blas
from solarrestore._mfbd.free.model import FreeModel
from solarrestore._mfbd.held_out import HeldOutData, held_out
from solarrestore._mfbd.settings import Settings
from solarrestore._optics.zernike import check_zernikes
from solarrestore._parameters import check_jobs, check_number, parameter_of
from solarrestore._registration import Survey, survey
from solarrestore._warn import is_judged

_LEAST_FRAMES, _LEAST_SIDE = 4, 32
# The parameters that describe the observation, and so how an image gives frames.
_OBSERVATION = (
    "diameter",
    "wavelength",
    "pixel_scale",
    "obscuration",
    "r0",
    "corrected_modes",
    "static_zernikes",
    "stray_light",
)
_BURSTS_KEPT = 4
_solved: dict[Any, HeldOutData] = {}


def to_be_judged(estimator: Any, X: Any) -> Any:
    """Return what an estimator makes of ``X``, without a warning that the uncertainty is lost."""
    token = is_judged.set(True)
    try:
        return _without_uncertainty(estimator, X).transform(X)
    finally:
        is_judged.reset(token)


def _without_uncertainty(estimator: Any, X: Any) -> Any:
    """Return an estimator, or a pipeline, that asks for no uncertainty where ``X`` has no room."""
    parameters = estimator.get_params() if hasattr(estimator, "get_params") else {}
    asking = [
        key
        for key, value in parameters.items()
        if key.rpartition("__")[2] == "uncertainty" and (value is True or value is np.True_)
    ]
    if not asking:
        return estimator
    samples = unpack_colors(stand_in(first_channel(X)), parameter_of(estimator, "channel_axis"))
    if all(burst.container(0).has_header for burst in samples.bursts):
        return estimator
    return deepcopy(estimator).set_params(**dict.fromkeys(asking, False))


def mean_over_samples(
    metric: Callable[..., Any], results: Any, X: Any, y: Any, channel_axis: int | None = None
) -> float:
    """Return the mean of ``metric(truth, result)``, or without ``y`` of ``metric(result)``.

    Of several channels, the first is judged.
    """
    results, X, y = map(first_channel, (results, X, y))
    if unpack_colors(stand_in(X), channel_axis).nesting is not Nesting.BURSTS:
        results, y = [results], y if y is None else [y]
    elif y is not None and (
        unpack_colors(stand_in(y), channel_axis).nesting is Nesting.IMAGE or len(y) != len(results)
    ):
        raise ValueError(
            f"X holds {len(results)} bursts. Pass y as a list with one truth for each."
        )
    values = map(metric, results) if y is None else map(metric, y, results)
    return float(np.mean([float(np.mean(value)) for value in values]))


def held_out_error(estimator: Any, X: Any, psf_model: str = "auto", **observation: Any) -> float:
    """Return the mean error with which three frames in four of a burst predict the others.

    Whatever is not said of the observation is taken from the estimator, and then from the headers.
    """
    if parameter_of(estimator, "channel_axis") is not None:
        raise ValueError("held_out_frames judges one colour. Pass it alone, without channel_axis.")
    for name in _OBSERVATION:
        if observation.get(name) is None:
            observation[name] = parameter_of(estimator, name)
    samples = unpack_samples(X).each
    return float(np.mean([_error(estimator, one, psf_model, observation) for one in samples]))


def _settings(burst: Burst, optics: Optics, psf_model: str, given: dict[str, Any]) -> Settings:
    """Return those under which the held-out frames' PSFs are solved."""
    settings = Settings(
        psf_model=psf_model,
        obscuration=check_number("obscuration", given["obscuration"] or 0, 0, 0.8),
        cutoff=optics.cutoff,
        stated=check_modes(given["corrected_modes"]),
        static=check_zernikes(given["static_zernikes"], MOST_ABERRATION),
    )
    if psf_model == FreeModel.name:
        return settings
    return with_r0(with_headers(settings, optics, StatedSeeing.of(burst)), optics, given["r0"])


def _for_part(estimator: Any, shown: Array, total: int) -> Any:
    """Return an estimator whose reference, if it is an index, counts only the frames shown."""
    reference = getattr(estimator, "reference", None)
    if not isinstance(reference, numbers.Integral) or not -total <= int(reference) < total:
        return estimator
    if (index := int(reference) % total) not in shown:
        raise ValueError(
            f"held_out_frames holds out frames 1, 5, 9 and so on, so it cannot judge "
            f"reference={reference}. Choose another, or a metric."
        )
    return copy(estimator).set_params(reference=int(np.searchsorted(shown, index)))


def _held_out_data(
    burst: Burst, surveyed: Survey, settings: Settings, workers: Workers
) -> HeldOutData:
    """Solve a burst's PSFs. The last few are kept, since a search asks for one many times.

    No lock guards them. Two threads may solve one burst at once, and then find the same.
    """
    digest = hashlib.blake2b()
    for index in range(len(burst)):
        digest.update(burst.frame(index).data)
    key = digest.digest(), burst.shape, joblib.hash(settings)
    if (data := _solved.get(key)) is None:
        data = _solved[key] = HeldOutData(burst, surveyed, settings, workers)
        for old in list(_solved)[:-_BURSTS_KEPT]:
            _solved.pop(old, None)
    return data


def _error(estimator: Any, sample: Sample, psf_model: str, observation: dict[str, Any]) -> float:
    burst, workers = sample.burst, Workers(check_jobs(parameter_of(estimator, "n_jobs")))
    wavelength = sample.first.options.wavelength
    optics = Optics.from_parameters(
        observation["diameter"],
        observation["wavelength"] if wavelength is None else wavelength,
        observation["pixel_scale"],
    ).completed(burst)
    settings = _settings(burst, optics, psf_model, observation)
    stray_light = check_stray_light(observation["stray_light"], optics.pixel_scale)
    fits = len(burst) >= _LEAST_FRAMES and min(burst.shape) >= _LEAST_SIDE
    surveyed = survey(burst, workers) if fits else None
    if surveyed is None or len(surveyed.usable) < _LEAST_FRAMES:
        raise ValueError(
            f"held_out_frames needs a burst of at least {_LEAST_FRAMES} usable frames of "
            f"{_LEAST_SIDE} pixels a side. Give a search a list of such bursts; for a "
            "despiker, use injected_hits."
        )
    shown = np.setdiff1d(np.arange(len(burst)), held_out(surveyed.usable))
    estimator = _for_part(estimator, shown, len(burst))
    # A narrow band has too few frames to spare any, and adds little to the first channel's image.
    part = sample.of_first_scene().during(shown, Step("held_out_frames", {}))
    result = unpack(first_channel(to_be_judged(estimator, part)))
    image = result.bursts[0]
    upsample = parameter_of(estimator, "upsample") or 1
    if result.nesting is not Nesting.IMAGE or image.shape != tuple(
        upsample * n for n in burst.shape
    ):
        raise ValueError(
            f"held_out_frames judges one image of the frames' shape {burst.shape}, but the "
            f"estimator gave {result.nesting.value} of {image.frame_shape(0)}. End the "
            "pipeline in a restorer; for a despiker, use injected_hits."
        )
    pixels = block_means(image.frame(0), upsample) * image.conversion_to(burst)
    if np.isnan(pixels).all():
        raise ValueError("The estimator's image is all missing. Check its parameters.")
    if stray_light:  # the frames hold it, and the solved PSFs do not
        pixels = stray_light.added_to(pixels)
    with serial_blas():
        return _held_out_data(burst, surveyed, settings, workers).error(pixels)
