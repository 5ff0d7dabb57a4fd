"""Haze in colour images, after Pan et al.

The array routines are imported where they are used. They load `scipy.ndimage`, which would delay
``solarrestore score`` whatever its metric.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from solarrestore._containers import Burst, Nesting, Samples, Yield, lazy_metric, unpack_colors
from solarrestore._image_metrics.frames import (
    TOO_FEW,
    UnmeasurableError,
    each_frame,
    frame_name,
    naming,
    per_frame,
)
from solarrestore._kernels.frames import Array, clipped, grown, relative
from solarrestore._kernels.memory import keep_freed_memory
from solarrestore._parameters import (
    check_choice,
    check_integer,
    check_number,
    check_odd,
    check_share,
)
from solarrestore._warn import warn
from solarrestore.exceptions import QualityWarning

STAGES = ("raw", "saturation", "corrected", "opened", "final")
_VEIL, _TINT, _VEIL_PATCH = 0.18, 20 / 255, 15
"""Clear land has pixels darker than the veil in most patches, and haze under half the tint."""


@dataclass(frozen=True)
class _Mapping:
    alpha: float
    opening_size: int
    radius: int
    eps: float

    def __post_init__(self) -> None:
        check_number("alpha", self.alpha, 0)
        check_odd("opening_size", self.opening_size, 1)
        check_integer("radius", self.radius, 0, 1000)
        check_number("eps", self.eps, 1e-6)

    def __call__(self, colors: Array, stage: str) -> Array:
        from solarrestore._kernels.tiling import blocks

        keep_freed_memory()
        haze, margin = np.empty_like(colors[0]), 2 * self.radius + self.opening_size
        for tile in blocks(haze.shape, 16 * margin + 64):
            wide = clipped(grown(tile, margin), haze.shape)
            haze[tile] = self._tile(colors[:, *wide], stage)[relative(tile, wide)]
        return haze

    def _tile(self, colors: Array, stage: str) -> Array:
        from solarrestore._image_metrics import dark_channel

        if stage in ("raw", "saturation"):
            return (dark_channel.raw_map if stage == "raw" else dark_channel.saturation)(colors)
        haze = dark_channel.corrected_map(colors, self.alpha)
        if stage != "corrected":
            haze = dark_channel.opened(haze, self.opening_size)
        if stage == "final":
            haze = dark_channel.guided(haze, colors.mean(axis=0), self.radius, self.eps).clip(0, 1)
        return haze


def white_level(burst: Burst, index: int, colors: Array, data_range: float | None) -> float:
    """Return the value of white, and check that the colours lie between it and zero."""
    if np.isnan(colors[0]).all():
        raise UnmeasurableError(TOO_FEW)
    dtype = np.dtype(burst.container(index).data.dtype)
    low, high = float(np.fmin.reduce(colors, None)), float(np.fmax.reduce(colors, None))
    if data_range is None:
        if dtype == np.uint8 or (dtype.kind == "f" and low >= 0 and high <= 1):
            return 255.0 if dtype == np.uint8 else 1.0
        raise UnmeasurableError(
            f"is {dtype.name} from {low:.4g} to {high:.4g}, so its white level is unknown. Pass "
            "data_range, such as 4095 for 12-bit data."
        )
    white = check_number("data_range", data_range, 0, above_low=True)
    # A few pixels may overshoot, as after resampling.
    if (low < 0 or high > white) and np.mean((colors < 0) | (colors > white)) > 0.01:
        raise UnmeasurableError(
            f"runs from {low:.4g} to {high:.4g}, beyond 0 to data_range={white:g}. Pass the value "
            "of white."
        )
    return white


def one_color_image(
    image: Any, channel_axis: int, data_range: float | None, purpose: str
) -> tuple[Burst, Array, float]:
    """Return an image's source, its colours and its white level."""
    samples = unpack_colors(image, check_integer("channel_axis", channel_axis, -3, 2))
    source = samples.only("image", Nesting.IMAGE)
    colors = source.planes(0)
    with naming(purpose, lambda: "the image"):
        return source, colors, white_level(source, 0, colors, data_range)


def _unit_colors(burst: Burst, index: int, data_range: float | None) -> Array:
    colors = burst.planes(index)
    colors /= white_level(burst, index, colors, data_range)
    colors = colors.clip(0, 1, out=colors).astype(np.float32, copy=False)
    # A uniform image may be all haze. Any other image without colour was taken in grey.
    is_grey = not any((colors[c] < colors[c - 1]).any() for c in range(3))
    if is_grey and np.nanmax(colors) > np.nanmin(colors):
        raise UnmeasurableError(
            "is grey in three equal channels, so it has no saturation to tell haze from bright "
            "ground. Pass the colour original."
        )
    return colors


def _unpack(image: Any, channel_axis: int) -> Samples:
    return unpack_colors(image, check_integer("channel_axis", channel_axis, -4, 3))


def _has_tinted_veil(colors: Array, haze: Array) -> bool:
    """Tell whether most patches lack dark pixels, and only their tint keeps them off the map."""
    from solarrestore._image_metrics import dark_channel

    darkest = dark_channel.patch_statistics(dark_channel.raw_map(colors), _VEIL_PATCH)[0]
    sparse = np.ptp(colors[:, ::3, ::3], axis=0), haze[::3, ::3]
    tint, mapped = (dark_channel.patch_statistics(part, _VEIL_PATCH // 3)[1] for part in sparse)
    hidden = (darkest > _VEIL) & (tint > _TINT) & (mapped < darkest / 2)
    return bool(hidden.sum() > np.sum(~np.isnan(darkest)) / 2)


@lazy_metric()
def hdmha(
    image: Any,
    channel_axis: int = -1,
    *,
    data_range: float | None = None,
    patch_size: int = 20,
    threshold: float = 0.8,
    alpha: float = 2.0,
    opening_size: int = 15,
    radius: int = 30,
    eps: float = 1e-3,
) -> Any:
    r"""Return how hazy a colour image is, from 0 (clear) to about 1 (dense and widespread).

    It is the mean, over the patches of the `haze_map`, of
    :math:`2\,\mathrm{mean} / (\max(T, \max) + \min)`. It takes haze to be grey, so grey ground
    raises it, and coloured haze is missed; a warning says when an image may have that.

    Parameters
    ----------
    image : colour image, burst or list of bursts
        Red, green, blue and perhaps alpha. Fully transparent pixels are missing.
    channel_axis : int, default -1
        The axis of each array that holds the colours.
    data_range : float, optional
        The value of white, on which the score depends. It is 255 for uint8 and 1 for floats
        within [0, 1], and must be given otherwise.
    patch_size : int, default 20
        The side of a patch, in pixels.
    threshold : float, default 0.8
        The paper's T, up to 1.
    alpha, opening_size, radius, eps : optional
        As for `haze_map`.

    Returns
    -------
    float, `~numpy.ndarray` or list of arrays
        One score for each image.

    See Also
    --------
    haze_map : The map that this score summarises.

    References
    ----------
    X. Pan, F. Xie, Z. Jiang, Z. Shi and X. Luo, "No Reference Assessment on Haze for Remote
    Sensing Images".

    Examples
    --------
    >>> from solarrestore import metrics, simulate
    >>> clear = simulate.landscape(128, random_state=0)
    >>> metrics.hdmha(clear) < 0.1 < 0.5 < metrics.hdmha(simulate.haze(clear, random_state=0))
    True
    """
    mapping, samples = _Mapping(alpha, opening_size, radius, eps), _unpack(image, channel_axis)
    check_integer("patch_size", patch_size, 1)
    check_share("threshold", check_number("threshold", threshold, 0, above_low=True))

    def measure(burst: Burst, index: int) -> float:
        from solarrestore._image_metrics import dark_channel

        colors = _unit_colors(burst, index, data_range)
        haze = mapping(colors, "final")
        if _has_tinted_veil(colors, haze):
            warn(
                f"Most of {frame_name(samples, burst, index)} has no dark pixels, but a colour. If "
                "that is thin or coloured haze, and not ground such as sand, hdmha is too low.",
                QualityWarning,
            )
        return dark_channel.assessment(haze, patch_size, threshold)

    return per_frame(samples, "hdmha", measure)


@lazy_metric(Yield.MAPS)
def haze_map(
    image: Any,
    channel_axis: int = -1,
    *,
    stage: str = "final",
    data_range: float | None = None,
    alpha: float = 2.0,
    opening_size: int = 15,
    radius: int = 30,
    eps: float = 1e-3,
) -> Any:
    """Return the haze distribution map of a colour image, from 0 to 1.

    Parameters
    ----------
    image, channel_axis, data_range
        As for `hdmha`.
    stage : {"raw", "saturation", "corrected", "opened", "final"}, default "final"
        The darkest channel; the saturation; the first less ``alpha`` times the second; that
        after an opening; and that after a filter guided by the grey image.
    alpha : float, default 2
        The weight of the saturation.
    opening_size : int, default 15
        The odd side of the opening's square.
    radius, eps : int and float, default 30 and 0.001
        The guided filter's radius in pixels, and the variance that it takes for flat.

    Returns
    -------
    `~numpy.ndarray`, or a list of them
        A map for each image, NaN where that is missing.

    Examples
    --------
    >>> from solarrestore import metrics, simulate
    >>> metrics.haze_map(simulate.haze(simulate.landscape(64), random_state=0)).shape
    (64, 64)
    """
    mapping = _Mapping(alpha, opening_size, radius, eps)
    check_choice("stage", stage, STAGES)
    samples = _unpack(image, channel_axis)
    return samples.as_arrays(
        each_frame(samples, "haze_map", lambda b, i: mapping(_unit_colors(b, i, data_range), stage))
    )


@lazy_metric(Yield.MAPS)
def range_channel(image: Any, channel_axis: int = -1) -> Any:
    """Return the brightest channel less the darkest, which is small wherever there is haze.

    Parameters
    ----------
    image, channel_axis
        As for `hdmha`.

    Returns
    -------
    `~numpy.ndarray`, or a list of them
        A map for each image, in its own values; NaN where it is missing.

    Examples
    --------
    >>> import numpy as np
    >>> from solarrestore import metrics
    >>> metrics.range_channel(np.array([[[200, 205, 198], [30, 90, 20]]], np.uint8)).tolist()
    [[7.0, 70.0]]
    """
    samples = _unpack(image, channel_axis)
    ranges = each_frame(samples, "range_channel", lambda b, i: np.ptp(b.planes(i), 0).astype("f4"))
    return samples.as_arrays(ranges)
