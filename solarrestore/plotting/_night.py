"""A night at a glance."""

from typing import TYPE_CHECKING, Any

import numpy as np

from solarrestore._containers import Burst, Nesting, unpack
from solarrestore._containers.cards import WARNED
from solarrestore._containers.classes import is_a
from solarrestore._containers.samples import first_channel
from solarrestore._containers.seeing import StatedSeeing
from solarrestore._containers.series import image_times
from solarrestore._image_metrics.sharpness import mfgs, rms_contrast
from solarrestore._kernels.frames import Array
from solarrestore.plotting._common import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIDE = 512  # pixels in the middle of each image, in which its contrast is measured
_MARK = {"color": "tab:red", "alpha": 0.25, "linewidth": 4, "zorder": 0}


def night(series: Any, *, figure: "Figure | None" = None) -> "Figure":
    """Plot r0, the contrast, the resolution and the motions of a series against time.

    Red lines mark the images that a batch warned of, that are not calibrated, or that could not be
    aligned. Images that state no resolution, as all but the deconvolver's, show their MFGS.

    Parameters
    ----------
    series : `~solarrestore.SeriesResult` or series
        The result of `SeriesAligner.align <solarrestore.SeriesAligner.align>`, or images whose
        headers hold what was found, as those of a cube that is read again do.
    figure : `~matplotlib.figure.Figure`, optional
        Where to draw; by default a new pyplot figure.

    Returns
    -------
    `~matplotlib.figure.Figure`

    Examples
    --------
    >>> import numpy as np
    >>> from matplotlib.figure import Figure
    >>> from solarrestore import SeriesAligner, plotting, simulate
    >>> images = [np.roll(simulate.scene(64, random_state=0), step, 0) for step in range(3)]
    >>> plotting.night(SeriesAligner().align(images), figure=Figure()).axes[-1].get_ylabel()
    'Rotation (deg)'
    """
    result = series if is_a(series, "solarrestore._series.result", "SeriesResult") else None
    given = first_channel(series if result is None else result.images)
    images = unpack(given).only("series", Nesting.BURST)
    panels, is_marked = _quality(images) | _motions(images, result), _is_doubted(images)
    if result is not None:
        is_marked |= ~result.tracked
    times = image_times(images)
    along = np.arange(len(images)) if times is None else times
    order = np.argsort(along)

    figure = new_figure(figure, 9, 1.7 * len(panels))
    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (label, curves) in zip(column, panels.items(), strict=True):
        for name, values in curves.items():
            axes.plot(along[order], values[order], ".-", linewidth=0.8, label=name)
        for place in along[is_marked]:
            axes.axvline(place, **_MARK)
        axes.set_ylabel(label)
        if len(curves) > 1:
            axes.legend(loc="upper right", ncols=len(curves), fontsize="small")
    column[0].set_title(f"{len(images)} images; {is_marked.sum()} in red have a warning")
    if times is None:
        column[-1].set_xlabel("Image")
    else:
        from matplotlib.dates import ConciseDateFormatter

        clock = column[-1].xaxis
        clock.set_major_formatter(ConciseDateFormatter(clock.get_major_locator()))
    return figure


def _cards(images: Burst, name: str) -> Array:
    """Return each image's number on a card, or NaN. A cube's cards describe no single image."""
    if images.is_cube:
        return np.full(len(images), np.nan)
    return np.array([images.container(i).cards.number(name) for i in range(len(images))], float)


def _is_doubted(images: Burst) -> Array:
    is_doubted = (_cards(images, "SR_CALIB") == 0) | (_cards(images, "SR_TRACK") == 0)
    return is_doubted | (_cards(images, WARNED) > 0)


def _known(panels: dict[str, dict[str, Array]]) -> dict[str, dict[str, Array]]:
    """Return the panels and curves that have any value."""
    kept = {
        label: {name: values for name, values in curves.items() if np.isfinite(values).any()}
        for label, curves in panels.items()
    }
    return {label: curves for label, curves in kept.items() if curves}


def _quality(images: Burst) -> dict[str, dict[str, Array]]:
    rows, columns = (slice(max(n - _SIDE, 0) // 2, min((n + _SIDE) // 2, n)) for n in images.shape)
    resolution, measures = _cards(images, "SR_RESOL"), np.full((2, len(images)), np.nan)
    for index in range(len(images)):
        pixels = images.read(index, (rows, columns))
        if np.isfinite(pixels).any() and np.nanstd(pixels):
            is_intensity = np.nanmean(pixels) > 0
            measures[0, index] = 100 * rms_contrast(pixels) if is_intensity else np.nan
            measures[1, index] = np.nan if np.isfinite(resolution).any() else mfgs(pixels)
    stated = StatedSeeing.of(images)
    r0 = {"restored": 100 * _cards(images, "SR_R0")}
    r0[f"sensor, at {1e9 * stated.wavelength:g} nm"] = 100 * stated.r0
    return _known(
        {
            "r0 (cm)": r0,
            "Contrast (%)": {"": measures[0]},
            "Resolution (px)": {"": resolution},
            "MFGS": {"": measures[1]},
        }
    )


def _motions(images: Burst, result: Any) -> dict[str, dict[str, Array]]:
    names = "SR_DY", "SR_DX", "SR_WARP", "SR_ANGLE"
    rows, columns, distortion, angles = (_cards(images, name) for name in names)
    if result is not None:
        (rows, columns), distortion = result.shifts.T, result.distortion_rms
        angles = result.angles.value
    return _known(
        {
            "Shift (px)": {"rows": rows, "columns": columns},
            "Distortion (px)": {"": distortion},
            "Rotation (deg)": {"": angles},
        }
    )
