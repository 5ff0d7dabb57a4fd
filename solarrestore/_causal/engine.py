"""Scans the reference in several directions, gates the predictions and combines them.

Each scan predicts every pixel from those before it (`recursion`). A prediction passes the gate if
the density of its error exceeds kappa, as in equations 3 and 4 of Haindl et al. A pixel for which
none passes is left as it is. Any other becomes the mean of the predictions that pass or, with
``smooth``,

    x + sigma**2 d(ln p) / dx

Here x is the pixel's value, sigma the noise, and p the model's likelihood of the whole frame, whose
gradient is averaged over the scans. That is the mean of the noise-free pixel given all pixels.
"""

from dataclasses import dataclass

import numpy as np

from solarrestore._causal.frames import Ensemble
from solarrestore._causal.neighborhood import Offsets
from solarrestore._causal.recursion import scan
from solarrestore._kernels.frames import Array, Window, grown
from solarrestore._kernels.gaps import robust_spread
from solarrestore._kernels.noise import finest_scale
from solarrestore._kernels.threads import Workers
from solarrestore._kernels.tiling import blocks

TILE = 256
_STRIP = 64  # a scan runs down narrow strips, so that what it remembers lies nearby
_WARM_UP = 1024  # pixels that a scan learns from before it predicts the first


@dataclass(frozen=True)
class Scanning:
    """The estimator's checked parameters."""

    offsets: Offsets
    kappa: float
    forgetting: float
    update_every: int
    directions: int
    smooth: bool

    @property
    def margin(self) -> int:
        """The pixels that a tile needs around it."""
        return int(np.abs(self.offsets).max())


def restore(frames: Ensemble, scanning: Scanning, workers: Workers) -> tuple[Array, Array, Array]:
    """Return the image, each pixel's prediction density and the mask of changed pixels."""
    shape, kind = frames.frames.shape, frames.raw(0, (slice(0, 1), slice(0, 1))).dtype
    image, density, changed = (np.empty(shape, dtype) for dtype in (kind, np.float32, bool))
    inner = np.s_[scanning.margin : -scanning.margin, scanning.margin : -scanning.margin]

    def work(window: Window) -> None:
        stack, valid, seen = frames.stack(grown(window, scanning.margin))
        reference, raw = stack[0][inner], frames.raw(0, window)
        value, best, score = _gated(stack, valid, scanning)
        if scanning.smooth:
            # The model's posterior mean given all pixels, not the earlier ones alone.
            value = reference - _noise(stack, valid) ** 2 * score
        stand_in = seen[inner] & ~valid[inner]
        changed[window] = (valid[inner] & (best > scanning.kappa)) | stand_in
        image[window] = np.where(
            changed[window], frames.restored(np.where(stand_in, reference, value)), raw
        )
        density[window] = np.where(valid[inner], best, np.nan)

    _ = frames.scales
    list(workers.map(work, blocks(shape, TILE), "Scanning"))
    return image, density, changed


def _gated(stack: Array, valid: Array, scanning: Scanning) -> tuple[Array, Array, Array]:
    """Return the mean prediction that passes the gate, the best density and the mean score.

    The score is minus the gradient of the log-likelihood.
    """
    margin, width = scanning.margin, valid.shape[1]
    numbers = np.arange(valid.size).reshape(valid.shape)[margin:-margin, margin:-margin]
    total, passed, best, scores = np.zeros((4, valid.size), np.float32)
    for direction in range(scanning.directions):
        sideways, sign = direction >= 2, -1 if direction % 2 else 1
        order = (numbers.T if sideways else numbers)[::sign, ::sign]
        # A sideways scan has not yet reached some of the neighbours. It takes the opposite ones,
        # which tell as much.
        causal = [
            (y, x) if not sideways or (x, y) < (0, 0) else (-y, -x) for y, x in scanning.offsets
        ]
        offsets = sign * np.array(causal) @ (width, 1)
        for strip in np.array_split(order, -(-order.shape[1] // _STRIP), axis=1):
            places = strip.ravel()
            prediction, density = scan(
                stack.reshape(len(stack), -1),
                valid.ravel(),
                offsets,
                places,
                scanning.forgetting,
                scanning.update_every,
                _WARM_UP,
                scanning.kappa,
                scores,
            )
            passes = density > scanning.kappa
            total[places] += prediction * passes
            passed[places] += passes
            best[places] = np.maximum(best[places], density)
    mean = np.where(passed > 0, total / np.maximum(passed, 1), stack[0].ravel())
    return mean[numbers], best[numbers], scores[numbers] / scanning.directions


def _noise(stack: Array, valid: Array) -> float:
    """Return the standard deviation of the reference's noise, from its finest scale.

    The burst's spectra will not do: the cosmic rays that this method must bear would swamp them.
    """
    finest = finest_scale(stack[:2])
    finest = finest[:, valid[1:-1:2, 1:-1:2]]
    if not finest.size:
        return 0.0
    # Fine structure that two frames share is no noise either.
    return float(
        min(robust_spread(finest[0]), robust_spread(finest[0] - finest[1]) / np.sqrt(2) or np.inf)
    )
