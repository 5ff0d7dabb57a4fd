"""The picture that ``--preview`` writes beside each result."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from solarrestore._containers import Burst, Nesting, unpack_colors
from solarrestore._containers.optics import stated_pixel_scale
from solarrestore._containers.samples import first_channel
from solarrestore._kernels.frames import Array, Window, whole
from solarrestore._kernels.gaps import block_means
from solarrestore._warn import quietly
from solarrestore.plotting._common import new_figure, upsampling
from solarrestore.plotting._frame_part import on_result_pixels, sharpest_in, shift_against
from solarrestore.plotting._limb import Limb, find_limb
from solarrestore.plotting._parts import Overview
from solarrestore.plotting._sheet import PANEL, Sheet
from solarrestore.plotting._stretch import Stretch

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REPLACED, _COVER = (255, 40, 40), (0, 0, 0)  # the colours of replaced pixels, and of a hidden disc


def preview(
    before: Any,
    after: Any,
    *,
    replaced: Any = None,
    channel_axis: int | None = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """Draw a whole result, and its most detailed part at full size, before and after.

    The part is outlined on the whole. It has one screen pixel for each of the result's, or a whole
    number of them if the result is small. With a limb in the field, a second row hides the disc
    and stretches the sky, to show the prominences. The scale bars are in arcseconds if the result
    has a pixel scale, and otherwise in pixels. Missing pixels are blue.

    Parameters
    ----------
    before : image or burst
        Of a burst, the frame with the best `~solarrestore.metrics.mfgs` in the part is drawn,
        moved by whole pixels onto the result.
    after : image or burst
        The result, which may be upsampled. If it is a burst, the first frames of both are drawn.
    replaced : array of bool, optional
        The pixels that despiking replaced, in the shape of ``after``. One more panel marks them.
    channel_axis : int, optional
        The axis of red, green and blue in both, if they are in colour.
    figure : `~matplotlib.figure.Figure`, optional
        Where to draw; by default a new pyplot figure. It is resized. Save it at its own ``dpi``,
        or the part will not be at full size.

    Returns
    -------
    `~matplotlib.figure.Figure`

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from solarrestore import plotting, simulate
    >>> sun = simulate.scene(200, random_state=0)
    >>> figure = plotting.preview(simulate.burst(sun, 3), sun, figure=Figure())
    >>> [axes.get_title() for axes in figure.axes]
    ['Whole result, 200 x 200 pixels', 'Best frame, at 300%', 'Result, at 300%']
    """
    given, made = (unpack_colors(first_channel(one), channel_axis) for one in (before, after))
    frames = given.only("before", Nesting.IMAGE, Nesting.BURST)
    result = made.only("after", Nesting.IMAGE, Nesting.BURST)
    grey = result.frame(0)
    replaced = _checked_mask(replaced, grey.shape)
    limb = find_limb(grey)
    overview = Overview(grey, limb)
    limb = limb if overview.sky.size else None

    # The zoom is the least at which the image overflows a panel, so a part is never the whole.
    zoom = PANEL // max(grey.shape) + 1
    shape = min(grey.shape[0], PANEL // zoom), min(grey.shape[1], PANEL // zoom)
    part = overview.richest_part(shape, replaced)

    is_combined = given.nesting is Nesting.BURST and made.nesting is Nesting.IMAGE
    index = sharpest_in(frames, part, grey.shape) if is_combined else 0
    pair = _Pair(
        before=frames.planes(index) * frames.conversion_to(result),
        after=result.planes(0),
        shift=shift_against(frames.frame(index), grey) if is_combined else np.zeros(2, int),
        first_title="Best frame" if is_combined else "Before",
        replaced=replaced,
    )
    figure = new_figure(figure, 1, 1)
    rows, columns = 1 if limb is None else 2, 3 if replaced is None else 4
    height = max(zoom * shape[0], round(PANEL * grey.shape[0] / max(grey.shape)))
    sheet = Sheet(figure, rows, columns, height, _pixel_scale(result))

    title = f"Whole result, {grey.shape[1]} x {grey.shape[0]} pixels"
    stretch = Stretch.suited_to(pair.after, _disc_values(pair.after, whole(grey.shape), limb))
    _draw_whole(sheet, 0, title, pair.after, part, stretch, None)
    # The part spends none of its grey levels on the sky.
    values = _disc_values(pair.after, part, limb)
    _draw_parts(sheet, 0, pair, part, zoom, Stretch.suited_to(values, values), None)
    if limb is not None:
        part = overview.part_with_prominences(shape)
        # A prominence may cover very few pixels, so the brightest of them sets the white.
        stretch = Stretch(float(np.median(overview.sky)), float(overview.sky.max()), is_root=True)
        _draw_whole(sheet, 1, "Beyond the limb", pair.after, part, stretch, limb)
        _draw_parts(sheet, 1, pair, part, zoom, stretch, limb)
    return figure


@dataclass(frozen=True)
class _Pair:
    """The planes of a frame and of its result, off which the frame lies by ``shift``."""

    before: Array
    after: Array
    shift: Array
    first_title: str
    replaced: Array | None


def _checked_mask(replaced: Any, shape: tuple[int, ...]) -> Array | None:
    if replaced is None:
        return None
    mask = np.asarray(replaced[0] if np.ndim(replaced) == 3 else replaced, bool)
    if mask.shape != shape:
        raise ValueError(
            f"replaced has the shape {mask.shape}, but the result has {shape}. Pass the mask that "
            "SoftMorphFilter.restore returned with it."
        )
    return mask


def _pixel_scale(result: Burst) -> float | None:
    """Return the arcseconds in a pixel, if one number on the sky describes it."""
    if str(result.container(0).cards.get("CTYPE1")).startswith(("CRLN", "HGLN")):
        return None  # these degrees lie on the Sun's surface
    try:
        with quietly():
            stated = stated_pixel_scale(result)
    except ValueError:  # the pixels are not square, or the coordinates are invalid
        return None
    return None if stated is None else stated.value


def _on_disc(limb: Limb, window: Window, step: int = 1) -> Array:
    """Flag the pixels of a window that lie within the limb, after binning by ``step``."""
    return limb.heights(*(np.arange(s.start, s.stop, step) + (step - 1) / 2 for s in window)) < 0


def _disc_values(planes: Array, window: Window, limb: Limb | None) -> Array:
    """Return a window's values on the disc, or all of them if it shows no disc."""
    values = planes[:, *window]
    if limb is None or not (is_disc := _on_disc(limb, window)).any():
        return values
    return values[:, is_disc]


def _draw_whole(
    sheet: Sheet,
    row: int,
    title: str,
    planes: Array,
    part: Window,
    stretch: Stretch,
    hidden: Limb | None,
) -> None:
    """Draw the whole result with the part's outline, and without any ``hidden`` disc."""
    field, side = whole(planes.shape[1:]), max(planes.shape[1:])
    binning = max(side // PANEL, 1)
    colors = stretch.colors(np.array([block_means(plane, binning) for plane in planes]))
    if hidden is not None:
        colors[_on_disc(hidden, field, binning)] = _COVER
    axes = sheet.panel((row, 0), _titled(title, stretch), colors, field, PANEL / side, binning)
    sheet.outline(axes, part)
    sheet.scale_bar(axes)


def _draw_parts(
    sheet: Sheet,
    row: int,
    pair: _Pair,
    part: Window,
    zoom: int,
    stretch: Stretch,
    hidden: Limb | None,
) -> None:
    """Draw a part before and after, on one stretch, and without any ``hidden`` disc."""
    factor = upsampling(pair.before.shape[1:], pair.after.shape[1:])
    before = stretch.colors(on_result_pixels(pair.before, part, factor, pair.shift))
    after = stretch.colors(pair.after[:, *part])
    if hidden is not None:
        before[_on_disc(hidden, part)] = after[_on_disc(hidden, part)] = _COVER
    title = _titled(f"{pair.first_title}, at {zoom * factor:.0%}", stretch)
    sheet.panel((row, 1), title, before, part, zoom)
    title = _titled(f"Result, at {zoom:.0%}", stretch)
    sheet.scale_bar(sheet.panel((row, 2), title, after, part, zoom))
    if pair.replaced is not None:
        marked = after.copy()
        marked[pair.replaced[part]] = _REPLACED
        title = f"Replaced, in red: {pair.replaced.mean():.2%} of the whole"
        sheet.panel((row, 3), title, marked, part, zoom)


def _titled(title: str, stretch: Stretch) -> str:
    return f"{title} (square root)" if stretch.is_root else title
