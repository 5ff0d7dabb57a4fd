"""Pictures of restored bursts."""

from typing import TYPE_CHECKING, Any

import numpy as np

from solarrestore._containers import Nesting, unpack
from solarrestore._containers.samples import first_channel
from solarrestore._image_metrics.sharpness import mfgs
from solarrestore._kernels.fourier import Plane, squared
from solarrestore._kernels.frames import Array, spread_sample
from solarrestore._kernels.gaps import filled
from solarrestore._parameters import check_integer
from solarrestore.plotting._common import (
    MOST_RATED,
    check_kind,
    draw_row,
    new_figure,
    pixels_of,
    upsampling,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from solarrestore._causal.estimator import CausalARResult
    from solarrestore._deconvolution.result import DeconvolutionResult


def _best_frame(before: Any, among: Any = None) -> Array:
    burst = unpack(before).only("before", Nesting.IMAGE, Nesting.BURST)
    frames = map(burst.frame, spread_sample(len(burst), MOST_RATED) if among is None else among)
    return max(frames, key=lambda frame: -1 if np.isnan(frame).all() else mfgs(frame))


def before_after(
    before: Any, after: Any, truth: Any = None, *, figure: "Figure | None" = None
) -> "Figure":
    """Draw a frame beside its restoration, on one grey scale.

    Parameters
    ----------
    before : image or burst
        Of a burst, the frame with the best `~solarrestore.metrics.mfgs` is drawn.
    after : image
        The restoration. If it is upsampled, each pixel of the frame is drawn over several of its.
    truth : image, optional
        Drawn as a third panel.
    figure : `~matplotlib.figure.Figure`, optional
        Where to draw; by default a new pyplot figure.

    Returns
    -------
    `~matplotlib.figure.Figure`

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from solarrestore import plotting, simulate
    >>> sun = simulate.scene(64, random_state=0)
    >>> figure = plotting.before_after(simulate.burst(sun, 3), sun, figure=Figure())
    >>> [axes.get_title() for axes in figure.axes]
    ['Best frame', 'Restored']
    """
    before, after = first_channel(before), first_channel(after)
    first = "Before" if unpack(before).nesting is Nesting.IMAGE else "Best frame"
    panels = {first: _best_frame(before), "Restored": pixels_of(after, "after")}
    if truth is not None:
        panels["Truth"] = pixels_of(truth, "truth")
    for title, image in (first, before), ("Truth", truth):
        if image is not None:
            panels[title] = panels[title] * unpack(image).bursts[0].conversion_to(
                unpack(after).bursts[0]
            )
    for title, image in panels.items():
        factor = upsampling(image.shape, panels["Restored"].shape)
        panels[title] = image.repeat(factor, axis=0).repeat(factor, axis=1)
    low, high = np.nanpercentile(panels["Restored"], [0.1, 99.9])
    return draw_row(figure, {title: (image, low, high) for title, image in panels.items()})


def psf_field(
    result: "DeconvolutionResult", frame: int = 0, *, figure: "Figure | None" = None
) -> "Figure":
    """Draw one frame's PSFs as they lie over the field, up to twelve patches a side.

    Parameters
    ----------
    result : `~solarrestore.DeconvolutionResult`
        What the deconvolver found.
    frame : int, default 0
        A position in ``result.frames_used``.
    figure : `~matplotlib.figure.Figure`, optional
        Where to draw; by default a new pyplot figure.

    Returns
    -------
    `~matplotlib.figure.Figure`

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from solarrestore import MultiFrameBlindDeconvolver, plotting, simulate
    >>> frames = simulate.burst(simulate.scene(96, random_state=0), 6, random_state=0)
    >>> optics = {"diameter": "1 m", "wavelength": "858 nm", "pixel_scale": "0.059 arcsec"}
    >>> result = MultiFrameBlindDeconvolver(**optics).restore(frames)
    >>> plotting.psf_field(result, figure=Figure()).axes[0].get_ylabel()
    "Row of the patch's centre"
    """
    check_kind("result", result, "DeconvolutionResult", "MultiFrameBlindDeconvolver.restore")
    check_integer("frame", frame, 0, len(result.frames_used) - 1)
    size = int(np.clip(2 * (result.d_over_r0 + 3) / result.cutoff, 15, 129)) | 1
    rows, columns = (spread_sample(n, 12) for n in result.converged.shape)
    centers = result.patch_centers[np.ix_(rows, columns)]
    sheet = np.block([[result.psfs(center, size)[frame] for center in row] for row in centers])
    if np.isnan(sheet).all():
        raise ValueError("No patch in the picture took that frame. Choose one from patch_frames.")
    figure = new_figure(figure, 7, 6)
    axes = figure.subplots()
    shown = axes.imshow(
        np.sqrt(np.maximum(sheet / np.nanmax(sheet), 0)), origin="lower", cmap="inferno"
    )
    for set_ticks, positions in (
        (axes.set_yticks, centers[:, 0, 0]),
        (axes.set_xticks, centers[0, :, 1]),
    ):
        set_ticks(size * np.arange(len(positions)) + size // 2, [f"{p:.0f}" for p in positions])
    title = f"PSFs of frame {result.frames_used[frame]}, each {size} pixels wide"
    axes.set(title=title, xlabel="Column of the patch's centre", ylabel="Row of the patch's centre")
    figure.colorbar(shown, label="Square root of relative intensity")
    return figure


def power_spectra(before: Any, result: Any, *, figure: "Figure | None" = None) -> "Figure":
    """Draw the power of the best frame and the restoration, the noise and the diffraction limit.

    Parameters
    ----------
    before : burst
        The burst that was restored.
    result : `~solarrestore.DeconvolutionResult` or `~solarrestore.SpeckleResult`
        What the restorer found.
    figure : `~matplotlib.figure.Figure`, optional
        Where to draw; by default a new pyplot figure.

    Returns
    -------
    `~matplotlib.figure.Figure`

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from solarrestore import MultiFrameBlindDeconvolver, plotting, simulate
    >>> frames = simulate.burst(simulate.scene(96, random_state=0), 6, random_state=0)
    >>> optics = {"diameter": "1 m", "wavelength": "858 nm", "pixel_scale": "0.059 arcsec"}
    >>> result = MultiFrameBlindDeconvolver(**optics).restore(frames)
    >>> plotting.power_spectra(frames, result, figure=Figure()).axes[0].get_ylabel()
    'Power'
    """
    check_kind("result", result, "DeconvolutionResult or SpeckleResult", "a restorer's restore")
    images = {
        "Best frame": _best_frame(first_channel(before), result.frames_used),
        "Restored": pixels_of(first_channel(result.image), "result.image"),
    }
    figure = new_figure(figure, 7, 5)
    axes = figure.subplots()
    for label, image in images.items():
        plane = Plane(image.shape)
        power = plane.rings.mean(squared(plane.spectra(filled(image).astype(float)[None])[0]))
        # An upsampled result is put on the frames' scales, where the noise and the limit are.
        factor = upsampling(images["Best frame"].shape, image.shape)
        axes.semilogy(factor * plane.rings.radii[1:], power[1:] / factor**2, label=label)
    axes.axhline(result.noise**2, color="gray", linestyle=":", label="Noise of one frame")
    is_known = result._solved.diameter if hasattr(result, "_solved") else result.r0 is not None
    limit = "Diffraction limit" + ("" if is_known else " (guessed)")
    axes.axvline(result.cutoff, color="black", linestyle="--", label=limit)
    axes.set(
        xlabel="Frequency (cycles per pixel)",
        ylabel="Power",
        xlim=(0, max(0.5, 1.05 * result.cutoff)),
    )
    axes.set_ylim(bottom=result.noise**2 / 1000)
    axes.legend()
    return figure


def prediction(result: "CausalARResult", *, figure: "Figure | None" = None) -> "Figure":
    """Draw a restored frame, its prediction probabilities, and the pixels that were changed.

    Lighter is more probable; what is dark in the last two panels was left alone.

    Parameters
    ----------
    result : `~solarrestore.CausalARResult`
        What `~solarrestore.CausalARRestorer.restore` returned.
    figure : `~matplotlib.figure.Figure`, optional
        Where to draw; by default a new pyplot figure.

    Returns
    -------
    `~matplotlib.figure.Figure`

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from solarrestore import CausalARRestorer, plotting, simulate
    >>> frames = simulate.burst(simulate.scene(64, random_state=0), 4, random_state=0)
    >>> plotting.prediction(CausalARRestorer().restore(frames), figure=Figure()).axes[1].get_title()
    'Prediction probability'
    """
    check_kind("result", result, "CausalARResult", "CausalARRestorer.restore")
    image = pixels_of(result.image, "result.image")
    panels = {
        "Restored": (image, *np.nanpercentile(image, [0.1, 99.9])),
        "Prediction probability": (result.probabilities, 0, 0.4),
        f"Changed: {result.mask.mean():.1%} of the pixels": (result.mask, 0, 1),
    }
    return draw_row(figure, panels)
