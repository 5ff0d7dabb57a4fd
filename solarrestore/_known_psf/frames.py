"""Deconvolves the frames of a burst, each on its own, and says what went wrong with any."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from solarrestore._base.checks import is_blank
from solarrestore._containers import Burst
from solarrestore._containers.layouts import ListBurst
from solarrestore._containers.variances import stated_variances
from solarrestore._kernels.frames import Array, whole
from solarrestore._kernels.gaps import filled
from solarrestore._kernels.smoothing import box_mean
from solarrestore._known_psf.engine import Prediction, Settings, Solution, deconvolve
from solarrestore._known_psf.noise import LEVEL_BOX, measure_noise
from solarrestore._known_psf.richardson_lucy import richardson_lucy
from solarrestore._warn import warn
from solarrestore.exceptions import ConvergenceWarning, QualityWarning

_MOST_EXCESS = 2.0  # of the residuals' variance over the noise's; a sound model leaves about 1
_HELD_OUT = 0.1  # of the pixels; the rest then need nearly the strength that all would


def alone(burst: Burst, index: int) -> tuple[Burst, int]:
    """Return a burst whose shape and header are one frame's, and that frame's index in it."""
    return (burst, index) if burst.is_cube else (ListBurst([burst.container(index)], list), 0)


def saturated(image: Array, level: float | None) -> Array:
    """Return the pixels from some level up. Without one, look for a plateau at the maximum."""
    if level is not None:
        return image >= level
    at_top = image == np.nanmax(image)
    has_plateau = (at_top[1:, 1:] & at_top[1:, :-1] & at_top[:-1, 1:] & at_top[:-1, :-1]).any()
    return at_top & has_plateau


@dataclass(frozen=True, eq=False)
class Frames:
    """The work on a burst. With ``n_iter`` it is Richardson-Lucy's."""

    burst: Burst
    psf_for: Callable[[Burst], Array]
    settings: Settings
    n_iter: int | None
    saturation: float | None

    def pixels(self, index: int) -> Array:
        """Return a deconvolved frame."""
        return self.solve(index).scene

    def solve(self, index: int) -> Solution:
        """Return a frame's solution, with NaN where the frame is missing."""
        image = self.burst.frame(index)
        if is_blank(image):
            return Solution(image, 0.0)
        unused = self._saturated(image)
        if unused.any():
            warn(
                f"{self._name(index)} has {unused.sum()} saturated pixels. The result is an "
                "extrapolation there: do not measure it.",
                QualityWarning,
            )
        solution = self._solve(index, image, unused)[0]
        if not solution.converged:
            warn(
                f"{self._name(index)} did not converge. Check the PSF, or raise max_iter.",
                ConvergenceWarning,
            )
        if solution.excess > _MOST_EXCESS:
            warn(
                f"{self._name(index)} has fine detail that is neither white noise nor passed by "
                "the PSF. It was probably compressed or resampled, or the PSF is too wide. Fine "
                "grain in the result may be false: check the PSF, or raise regularization.",
                QualityWarning,
            )
        solution.scene[np.isnan(image)] = np.nan
        return solution

    def summary(self, index: int, keeps_errors: bool) -> Solution:
        """Return a solution, without its large equations unless its errors are wanted."""
        solution = self.solve(index)
        return solution if keeps_errors else replace(solution, posterior=None)

    def held_out_error(self, index: int) -> float:
        """Return the rms error, over the noise, with which most pixels predict the others."""
        image = self.burst.frame(index)
        if is_blank(image):
            return 0.0
        unused = self._saturated(image)
        held_out = np.random.default_rng(0).random(image.shape) < _HELD_OUT
        held_out &= np.isfinite(image) & ~unused
        _, predicted = self._solve(index, image, unused | held_out)
        scale = np.nanmax(np.abs(image))
        level = box_mean(filled(image / scale), LEVEL_BOX)
        variance = measure_noise(image / scale, level).variance(level)
        squares = (((predicted() - image) / scale) ** 2 / variance)[held_out]
        return float(np.sqrt(squares.sum() / max(squares.size, 1)))

    def _name(self, index: int) -> str:
        return "The image" if len(self.burst) == 1 else f"The image in {self.burst.name(index)}"

    def _saturated(self, image: Array) -> Array:
        # The classical method knows no saturation, so it is told of one only by the user.
        if self.n_iter and self.saturation is None:
            return np.zeros(image.shape, bool)
        unused = saturated(image, self.saturation)
        if (unused | np.isnan(image)).all():
            raise ValueError("saturation must be above the darkest pixel. Check its unit.")
        return unused

    def _solve(self, index: int, image: Array, unused: Array) -> tuple[Solution, Prediction]:
        frame, place = alone(self.burst, index)
        psf = self.psf_for(frame)
        if self.n_iter:
            if (image < 0).any():
                warn(
                    "Richardson-Lucy takes negative pixels for zero, which raises the flux. The "
                    "default method keeps them.",
                    QualityWarning,
                )
            return richardson_lucy(np.maximum(image, 0), unused, psf, self.n_iter)
        stated = None
        if variances := stated_variances(frame):
            stated = variances.read(place, whole(frame.shape))
            stated = stated * (1 if frame is self.burst else self.burst.unit_factor(index)) ** 2
        return deconvolve(image, unused, psf, self.settings, stated)
