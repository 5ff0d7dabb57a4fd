"""Pictures of an image's quality."""

from typing import TYPE_CHECKING, Any

import numpy as np

from solarrestore._image_metrics import haze
from solarrestore.plotting._common import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS = {
    "raw": "Darkest channel",
    "saturation": "Saturation",
    "corrected": "Corrected",
    "final": "Haze distribution map",
}


def haze_map(
    image: Any,
    channel_axis: int = -1,
    *,
    data_range: float | None = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """Draw a colour image with its score, and the stages of its haze distribution map.

    Parameters
    ----------
    image, channel_axis, data_range
        One image, as for `~solarrestore.metrics.hdmha`.
    figure : `~matplotlib.figure.Figure`, optional
        Where to draw; by default a new pyplot figure.

    Returns
    -------
    `~matplotlib.figure.Figure`

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from solarrestore import plotting, simulate
    >>> hazy = simulate.haze(simulate.landscape(64, random_state=0), random_state=0)
    >>> plotting.haze_map(hazy, figure=Figure()).axes[4].get_title()
    'Haze distribution map'
    """
    _, colors, white = haze.one_color_image(image, channel_axis, data_range, "haze_map")
    colors = np.moveaxis(colors / white, 0, -1).clip(0, 1)
    title = f"HDMHA = {haze.hdmha(colors):.2f}"
    figure = new_figure(figure, 15, 3.4)
    first, *panels = figure.subplots(1, 5, sharex=True, sharey=True)
    first.imshow(np.nan_to_num(colors), origin="lower")
    first.set(title=title, xticks=[], yticks=[])
    for axes, (stage, name) in zip(panels, _PANELS.items(), strict=True):
        values = haze.haze_map(colors, stage=stage)
        shown = axes.imshow(values, origin="lower", cmap="gray", vmin=0, vmax=1)
        axes.set_title(name)
    figure.colorbar(shown, ax=panels, shrink=0.8)
    return figure
