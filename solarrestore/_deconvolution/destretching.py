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

# Square pixels of distortion on each scale. One pair of images cannot tell these, and the
# frames' own destretching leaves about so much.
_VARIANCES = np.full(4, 0.1**2)
Images = Iterator[tuple[Array, Fallback | None]]


def destretched(images: Images, assembly: Assembly, upsample: int) -> Images:
    """Yield each object's image, destretched if it has a guide. Guides come before their users."""
    warps: dict[str | None, Warp | None] = {}
    first = np.empty(0)
    for name, (image, fallback) in zip(assembly.objects, images, strict=True):
        first = first if first.size else image
        if name in assembly.guides.values():
            warps[name] = _warp(first, image, upsample)
        if name in assembly.guides:
            image = _moved(image, warps[assembly.guides[name]], str(name))
        yield image, fallback


def _warp(first: Array, guide: Array, upsample: int) -> Warp | None:
    pair = first, guide
    frames = FrameView(first.shape, 2, lambda index, window: pair[index][window].copy())
    link = Linker(frames, np.zeros(2), _VARIANCES * upsample**2).link((0, 1))
    return None if link is None else link.warp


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
