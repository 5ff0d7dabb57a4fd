"""Pictures of how far a restoration can be trusted."""

from typing import TYPE_CHECKING, Any

import numpy as np

from solarrestore._containers.samples import first_channel
from solarrestore._kernels.frames import Array
from solarrestore.plotting._common import check_kind, new_figure, pixels_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from solarrestore._deconvolution.result import DeconvolutionResult


def uncertainty(result: Any, *, figure: "Figure | None" = None) -> "Figure":
    """Draw a restored image beside the standard deviation of its pixels.

    Parameters
    ----------
    result : `~solarrestore.DeconvolutionResult` or `~solarrestore.StackingResult`
        With an uncertainty. Of several channels, the first is drawn.
    figure : `~matplotlib.figure.Figure`, optional
        Where to draw; by default a new pyplot figure.

    Returns
    -------
    `~matplotlib.figure.Figure`

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from solarrestore import MultiFrameBlindDeconvolver, plotting, simulate
    >>> frames = simulate.burst(simulate.scene(64, random_state=0), 4, random_state=0)
    >>> optics = {"diameter": "1 m", "wavelength": "858 nm", "pixel_scale": "0.059 arcsec"}
    >>> result = MultiFrameBlindDeconvolver(**optics, uncertainty=True).restore(frames)
    >>> plotting.uncertainty(result, figure=Figure()).axes[-1].get_ylabel()
    'Standard deviation'
    """
    if getattr(result, "uncertainty", None) is None or not hasattr(result, "image"):
        raise ValueError("The result has no uncertainty. Use restore, with uncertainty=True.")
    deviations = first_channel(result.uncertainty)
    highest = np.nanpercentile(deviations, 98)  # the field's edge would take the whole scale
    return _beside(result, deviations, "Standard deviation", figure, vmin=0, vmax=highest)


def resolution(result: "DeconvolutionResult", *, figure: "Figure | None" = None) -> "Figure":
    """Draw a restored image beside the finest scale that each of its patches resolves.

    Parameters
    ----------
    result : `~solarrestore.DeconvolutionResult`
        What the deconvolver found.
    figure : `~matplotlib.figure.Figure`, optional
        Where to draw; by default a new pyplot figure.

    Returns
    -------
    `~matplotlib.figure.Figure`

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from solarrestore import MultiFrameBlindDeconvolver, plotting, simulate
    >>> frames = simulate.burst(simulate.scene(64, random_state=0), 4, random_state=0)
    >>> optics = {"diameter": "1 m", "wavelength": "858 nm", "pixel_scale": "0.059 arcsec"}
    >>> result = MultiFrameBlindDeconvolver(**optics).restore(frames)
    >>> plotting.resolution(result, figure=Figure()).axes[-1].get_ylabel()
    'Resolution (arcsec)'
    """
    check_kind("result", result, "DeconvolutionResult", "MultiFrameBlindDeconvolver.restore")
    scales = result.resolution
    return _beside(result, scales.value, f"Resolution ({scales.unit})", figure)


def _beside(result: Any, values: Array, label: str, figure: Any, **limits: Any) -> "Figure":
    image, figure = pixels_of(first_channel(result.image), "image"), new_figure(figure, 11, 5)
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    low, high = np.nanpercentile(image, [0.1, 99.9])
    extent = left.imshow(image, "gray", origin="lower", vmin=low, vmax=high).get_extent()
    shown = right.imshow(values, "viridis", origin="lower", extent=extent, **limits)
    left.set(title="Restored", xticks=[], yticks=[])
    figure.colorbar(shown, label=label)
    return figure
