"""Holds a restoration to what the frames support, whichever method made it.

Before a restorer infers the seeing, `changes` takes out of the frames what changed on the Sun.
Afterwards `sky` corrects the halo beside a limb, and `support` returns to the plain stack wherever
the burst's two halves do not bear the image out.
"""

from dataclasses import replace

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.threads import ONE_THREAD, Workers
from solarrestore._optics.seeing import Seeing
from solarrestore._optics.stray_light import StrayLight
from solarrestore._safeguards.changes import Change, find_changes, without
from solarrestore._safeguards.sky import with_dark_sky
from solarrestore._safeguards.support import Fallback, Stack, fallback_for, stack_weight


def safeguarded(
    image: Array,
    stack: Stack,
    seeing: Seeing,
    stray_light: StrayLight | None,
    least: Fallback | None = None,
    d_over_r0: float = 0.0,
    workers: Workers = ONE_THREAD,
) -> tuple[Array, Fallback | None]:
    """Return the final image, and where that is the plain stack. Both come with stray light.

    Pass ``d_over_r0`` only if it comes from wavefronts. A spectral ratio takes a Sun that changes
    for poor seeing, which would then excuse it.
    """
    if stray_light:
        image = stray_light.removed_from(image)
        stack = replace(stack, mean=stray_light.removed_from(stack.mean))
    # The error is taken at the seeing's limit, beyond which it hardly grows.
    error = seeing.gain_error(np.array([min(0.5 / seeing.blur_radius, seeing.cutoff / 2)]))
    gain_error = float(np.nan_to_num(error[0]))
    image = with_dark_sky(image, stack.mean, seeing.blur_radius, gain_error, workers)
    fallback = fallback_for(image, stack, seeing.cutoff, d_over_r0, least, workers)
    return fallback.blend(image, stack.mean) if fallback else image, fallback
