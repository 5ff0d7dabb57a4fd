"""What the restorers share that can put their image on pixels finer than the camera's."""

from collections.abc import Iterator

import numpy as np

from solarrestore._containers import Burst
from solarrestore._kernels.frames import Array, Frames
from solarrestore._kernels.noise import Spectra
from solarrestore._parameters import check_integer
from solarrestore._registration import AlignedFrames, Registration
from solarrestore._registration.aligned import OwnPixels
from solarrestore._registration.drizzle import dither
from solarrestore._registration.mosaics import of_one_colour, own_filters
from solarrestore.exceptions import QualityWarning, SolarRestoreWarning

_MOST = 4  # the optics of the coarsest frames that hold speckles pass nothing finer
_LEAST_DITHER = 0.5  # with less, most of each alias stays in the frames' mean
# Detail that fades out at a longer period, in the frames' pixels, leaves no alias above the noise.
_ALIASED = 2.5
_RED_NYQUIST = 0.25  # cycles a pixel: red and blue filters lie two pixels apart


def check_upsample(upsample: object) -> int:
    """Return the parameter ``upsample``."""
    return check_integer("upsample", upsample, 1, _MOST)


def filters_of(burst: Burst, clean: Frames, usable: Array) -> OwnPixels | None:
    """Return the measured pixels of a burst's ``clean`` frames, if the reader interpolated them.

    ``clean`` holds either all of the burst's frames, or the ``usable`` ones alone.
    """
    filters = own_filters(burst.frame(int(usable[0]))) if burst.is_interpolated else None
    if filters is None:
        return None
    indices = np.arange(len(burst)) if len(clean) == len(burst) else usable
    return of_one_colour(clean, filters, np.isin(indices, list(burst.turned_back)))


def mixed_filters(burst: Burst, frames: AlignedFrames, spectra: Spectra) -> Iterator[Warning]:
    """Yield a warning if a mosaic's own pixels are lost, and its detail is too fine for that."""
    if burst.is_interpolated and frames.share == 1 and spectra.reach > _RED_NYQUIST:
        yield QualityWarning(
            "The frames were interpolated from a mosaic, which makes false detail that the "
            "restoration amplifies. Read channel='rgb' or one colour, and do not resample the "
            "frames: each colour is then restored from its own pixels."
        )


def needless_upsampling(
    upsample: int, registration: Registration, finest: float, cutoff: float | None = None
) -> Iterator[Warning]:
    """Yield a warning if finer pixels gain nothing.

    ``finest`` is the period down to which the frames show the Sun, and ``cutoff`` is the
    diffraction limit if it is known. Both count the frames' pixels.
    """
    if upsample == 1:
        return
    if cutoff is not None and cutoff <= 0.5:
        cause = f"with {1 / cutoff:.1f} pixels per lambda/D the frames are sampled well already"
    elif dither(registration) < _LEAST_DITHER:
        cause = "the frames did not move by fractions of a pixel, so all fold fine detail alike"
    elif finest > _ALIASED:
        cause = "the frames are sampled well already for the detail that they show"
    else:
        return
    yield SolarRestoreWarning(f"Nothing is gained by upsample={upsample}: {cause}. Leave it out.")
