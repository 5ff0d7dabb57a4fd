"""Takes out of a channel the distortion that its few exposures leave.

The first channel, restored from those exposures alone, has the same distortion. It shows the same
scene as the first image, so the motion between the two can be measured, as that between two states
or tunings cannot.
"""

from collections.abc import Iterator

import numpy as np

from solarrestore._deconvolution.assembly import Assembly
from solarrestore._kernels.frames import Array, FrameView
from solarrestore._registration.links import Linker, Warp
from solarrestore._safeguards import Fallback
from solarrestore._warn import naming, warn
from solarrestore.exceptions import QualityWarning

Images = Iterator[tuple[Array, Fallback | None]]


def destretched(images: Images, assembly: Assembly) -> Images:
    """Yield each object's image, destretched if it has a guide. Guides come before their users."""
    warps: dict[str | None, Warp | None] = {}
    first, variances = np.empty(0), None
    for name, (image, fallback) in zip(assembly.objects, images, strict=True):
        first = first if first.size else image
        if name in assembly.guides.values():
            linker = _linker(first, image, variances)
            # Every state has about as many frames, so the first shows how large the distortion is.
            if variances is None:
                linker = linker.with_variances([linker.probe((0, 1))])
                variances = linker.variances
            link = linker.link((0, 1))
            warps[name] = None if link is None else link.warp
        if name in assembly.guides:
            image = _moved(image, warps[assembly.guides[name]], str(name))
        yield image, fallback


def _linker(first: Array, guide: Array, variances: Array | None) -> Linker:
    pair = first, guide
    frames = FrameView(first.shape, 2, lambda index, window: pair[index][window].copy())
    return Linker(frames, np.zeros(2), *([] if variances is None else [variances]))


def _moved(image: Array, warp: Warp | None, name: str) -> Array:
    if warp is None:
        with naming(name):
            warn(
                "It was not destretched, since its exposures show too little of the first "
                "channel's scene. Its differences from other channels may be false.",
                QualityWarning,
            )
        return image
    # The motion is a fraction of a pixel, which must not fray the image's edges and gaps.
    moved = warp.resampled(image)
    return np.where(np.isnan(moved) | np.isnan(image), image, moved)
