"""The likelihood of the OTFs, once the object is eliminated.

Under Gaussian noise of the spectrum P_N / w_j, minus the log of the frames' likelihood is

    sum_k sum_j w_j |D_j - H_j O|**2 / P_N,

over half of the Fourier plane. The object that fits best is O = sum_j w_j conj(H_j) D_j / T, with
T = sum_j w_j |H_j|**2. Putting that in leaves the metric of Loefdahl (2002, Proc. SPIE 4792):

    sum_k (sum_j w_j |D_j|**2 - |sum_j w_j conj(H_j) D_j|**2 / T) / P_N.

A patch has some 10**4 frequencies, and the sampler needs thousands of gradients. But an OTF is
smooth, so the frequencies around each node are merged into one measurement M_j of each frame's OTF:

    L = sum_nodes min_g sum_j w_j |M_j - g H_j|**2.

This has the same form, with the factor g in the object's place. `measure` chooses M so that L has
the slope and the curvature of the full metric at the present OTFs, and is called again as those
move. Several objects add their L.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from solarrestore._imaging.frames import Fit, PatchFrames
from solarrestore._imaging.operator import total_power
from solarrestore._kernels.frames import Array
from solarrestore._simd import array_library

LEAST_POWER = 1e-6  # keeps g finite on a node that no frame passes


class Measurement(NamedTuple):
    """One object's M on the nodes, with the beam and the weight of each of its frames."""

    beams: Array
    otfs: Array
    weights: Array


def measure(frames: PatchFrames, fit: Fit, otfs: Array, factor: Array) -> tuple[Array, Array]:
    """Return M about the fit's OTFs on the nodes, and the image's variance on each node.

    For a change d of the OTFs that is no mere change of the object, the full metric changes by
    ``-2 Re(s' d) + I |d|**2``. Here s is the score, I is the information, and products are the
    frames' weighted sums. Take ``M = r H + s / r``, for some r. Expanding L then gives

        -2 Re(s' d) + r**2 |d|**2 - |s' d|**2 / (r**2 T).

    The slope is right for any r. The last term arises because g is fitted anew, to the noise in s
    too. That noise has the variance I, so the term is ``I |d|**2 / (r**2 T)`` on average. The
    curvature is therefore right if ``r**2 - I / (r**2 T) = I``, whose root is used below.

    Both s and I are first divided by a ``factor``, by which the variance of s exceeds I.
    """
    information, score, image_variance = frames.otf_statistics(fit)
    # The window correlates neighbouring frequencies, so their sums say less than they seem to.
    redundancy = frames.apodization.redundancy * factor
    information = information / redundancy
    snr = information * total_power(otfs, frames.weights) + 1e-9
    r = np.sqrt(information * (1 + np.sqrt(1 + 4 / snr)) / 2).astype(np.float32)
    return otfs * r + score * (1 / (r * redundancy)), image_variance


@dataclass(frozen=True, eq=False)
class Likelihood:
    """L for some objects' measurements. ``used`` is 1 on the nodes that count, and else 0."""

    measurements: tuple[Measurement, ...]
    used: Array

    @property
    def count(self) -> int:
        """The nodes along an axis, from the middle on."""
        return (len(self.used) + 1) // 2

    def slopes(self, otfs: Array) -> Array:
        """Return S such that ``dL = Re sum(conj(S) dH)`` over the whole square of each beam's OTF.

        g is at its best, so its own change does not count: ``S_j = w_j conj(g) (g H_j - M_j)``.
        """
        xp = array_library(otfs)
        total = xp.zeros_like(otfs)
        for measurement in self.measurements:
            beams, measured, weights = map(xp.asarray, measurement)
            model, weights = xp.take(otfs, beams, axis=0), weights[:, None, None]
            power = xp.sum(weights * xp.abs(model) ** 2, axis=0) + LEAST_POWER
            g = xp.sum(weights * xp.conj(model) * measured, axis=0) / power
            by_frame = weights * xp.conj(g) * (g * model - measured)
            is_beam = xp.astype(xp.arange(otfs.shape[0])[:, None] == beams, otfs.dtype)
            total = total + xp.tensordot(is_beam, by_frame, axes=1)
        return total * xp.asarray(self.used)

    def curvatures(self, otfs: Array) -> Array:
        """Return how fast `slopes` grow with each beam's OTF at a fixed g: ``w_j |g|**2``."""
        total = np.zeros(otfs.shape, np.float32)
        for beams, measured, weights in self.measurements:
            # The OTFs may still be far from M, so |g| is taken from the powers alone.
            gain = total_power(measured, weights) / (
                total_power(otfs[beams], weights) + LEAST_POWER
            )
            total[beams] += weights[:, None, None] * (gain * self.used)
        return total
