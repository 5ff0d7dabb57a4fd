"""Divides by the speckle transfer function, and filters out the noise that this raises.

The reconstruction is one image D = H O + N, where H is the root of that function, so the imaging
operator inverts it as it does a burst of one frame.

The noise is what the two halves of the burst disagree on, so it counts the photons, the finite
number of wavefronts and the errors of the phases alike.
"""

from collections.abc import Callable

import numpy as np

from solarrestore._imaging.frames import PatchFrames, with_margins
from solarrestore._kernels.frames import Array, Window, cut_out, moved, relative
from solarrestore._kernels.strips import cosine_filtered
from solarrestore._kernels.threads import Workers
from solarrestore._kernels.tiling import Mosaic
from solarrestore._optics.otfs import Nodes
from solarrestore._patches.patch import Layout
from solarrestore._speckle.engine import MARGIN, Reconstruction
from solarrestore._speckle.plan import SpecklePlan

_REGION = 128  # pixels; the noise changes from an umbra to the granulation beside it
_NODES = 12  # over the radius of the spectrum, on which the object's anisotropy is measured
# Noise in an amplitude falls only as the fourth root of the number of frames once it dominates.
_HALF_TO_WHOLE = 2**-0.75
_FADING = 0.7  # of the reach, beyond which the stand-in passes under a quarter
Transfer = Callable[[Array, Window | None], Array]


def filtered(
    reconstruction: Reconstruction, plan: SpecklePlan, transfer: Transfer, workers: Workers
) -> tuple[Array, float]:
    """Return the object, and the variance that the filter takes from it.

    ``transfer`` gives the root of the transfer function, in a window or over the whole field.
    """
    reach = plan.spectrum.reach

    def blur(frequency: Array) -> Array:
        """Return a compact stand-in for the PSF, whose wings only the whole field can undo."""
        return np.maximum(1 - (frequency / reach) ** 2, 0) ** 2

    def gain(frequency: Array) -> Array:
        return blur(frequency) / transfer(np.minimum(frequency, reach), None)

    steps = np.linspace(0, reach, 2048)  # a table, as the field has millions of frequencies
    table = gain(steps)
    image, error = cosine_filtered(
        [reconstruction.image, reconstruction.difference],
        lambda frequency: np.interp(frequency, steps, table),
        workers,
    )
    unseen = np.pad(reconstruction.unseen, MARGIN, "symmetric")
    image[unseen], error[unseen] = np.nan, 0
    error *= np.float32(_HALF_TO_WHOLE)
    layout = Layout.covering(plan.shape, _REGION, Nodes(reach / _NODES, _NODES + 1))
    grid, radius = layout.grid, np.minimum(layout.grid.radius, reach)
    # The stand-in dims the noise to nothing, but not what gaps and the regions' edges leak, which
    # would then pass for signal and ring. So the noise is held level there.
    fading = grid.rings.radii > _FADING * reach
    usual = blur(radius) / transfer(radius, None)

    def restore(window: Window) -> tuple[Array, float]:
        inner = moved(window, MARGIN, MARGIN)
        outer = with_margins(inner, grid)
        frames = PatchFrames(cut_out(image, outer)[None], grid, relative(inner, outer))
        imaging = frames.imaging((usual * transfer(radius, window)).astype(np.complex64)[None])
        noise = frames.noise_in(cut_out(error, outer))
        noise[fading] = np.maximum.accumulate(noise[fading])
        wiener = frames.wiener_filter(imaging, noise)
        strength, power = plan.settings.regularization, imaging.otf_power
        lost = wiener.lost_variance(grid, power, wiener.stronger(strength).gain(grid, power))
        return frames.restore(imaging, wiener, strength), lost

    mosaic = Mosaic(layout.tiling)
    windows = [
        window for window in layout.tiling.windows if not reconstruction.unseen[window].all()
    ]
    parts, losses = workers.map(restore, windows, "Filtering"), []
    for window, (part, lost) in zip(windows, parts, strict=True):
        mosaic.add(window, [part])
        losses.append(lost)
    return next(mosaic.images()), float(np.mean(losses))
