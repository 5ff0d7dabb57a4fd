"""What is assumed of the scene: that it is smooth, by an amount that changes from place to place.

    -2 log p(x) = sum_pixels e / s,  with the roughness  e = (1 - c) |grad x|**2 + c (lap x)**2.

For a constant s, the scene's power is s / Q, with Q = (1 - c) L + c L**2 and L the Laplacian's
spectrum. So the share c of curvature sets the slope of the power, from k**-2 to k**-4. It is
fitted to the image's spectrum. The local variance s maximises the evidence, by the fixed point

    s = <e> / <g>,  g = mean_k |H|**2 / (|H|**2 + Q n / s),

where n is the noise's variance and g the number of unknowns that one pixel determines.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, optimize

from solarrestore._imaging.grid import Band
from solarrestore._kernels.fourier import Plane, squared
from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel
from solarrestore._known_psf.blur import imaging_of

_SIDE, _REGIONS = 256, 4  # the spectrum is measured on at most 4 x 4 regions of this side
_LOG_RATIOS = np.linspace(-25, 25, 101)  # of the noise's variance to the scene's
_LOG_STEP = 0.2  # in the tables of g; its rounding averages out over the frequencies
_MOST_CURVATURE = 0.999  # without any penalty on slopes, the margin could tilt freely
_LOWEST_RING = 2  # the window spreads the mean level and its slope into those below


def laplacian(band: Band) -> Array:
    """Return the spectrum of minus the five-point Laplacian."""
    down, across = (4 * np.sin(np.pi * k).astype(np.float32) ** 2 for k in (band.down, band.across))
    return down[:, None] + across


@dataclass(frozen=True)
class Prior:
    """The share of ``curvature``, and the typical ``ratio`` n / s, for a PSF."""

    curvature: float
    ratio: float
    psf: Array

    def penalty(self, band: Band) -> Array:
        """Return Q."""
        second = laplacian(band)
        return second * (1 - self.curvature + self.curvature * second)

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        side = fft.next_fast_len(max(*self.psf.shape, _SIDE // 2), real=True)
        imaging = imaging_of(self.psf, (side, side))
        power = imaging.otf_power.astype(float)
        shares = np.broadcast_to(imaging.band.multiplicity / side**2, power.shape)
        # Frequencies with nearly the same Q / |H|**2 are summed first, which spares most terms.
        logs = np.log(self.penalty(imaging.band) / power + 1e-20).ravel()
        groups = np.rint((logs - logs.min()) / _LOG_STEP).astype(int)
        centers = logs.min() + _LOG_STEP * np.arange(groups.max() + 1)
        passed = 1 / (1 + np.exp(_LOG_RATIOS[:, None] + centers))
        determined = passed @ np.bincount(groups, shares.ravel())
        return determined, passed @ np.bincount(groups, (shares / power).ravel())

    def determined(self, ratio: Array) -> Array:
        """Return g for some values of n / s."""
        return _looked_up(self._tables[0], ratio)

    def error_variance(self, ratio: Array) -> Array:
        """Return a pixel's posterior variance over n, if n / s were the same all around it."""
        return _looked_up(self._tables[1], ratio)


def _looked_up(table: Array, ratio: Array) -> Array:
    step = _LOG_RATIOS[1] - _LOG_RATIOS[0]
    return _interpolated(table, np.log(ratio), _LOG_RATIOS[0], step)


@kernel
def _interpolated(table: Array, values: Array, first: float, step: float) -> Array:
    """Do what `numpy.interp` does on an even grid, in a tenth of its time and in place."""
    for y in range(values.shape[0]):
        for x in range(values.shape[1]):
            place = min(max((values[y, x] - first) / step, 0.0), len(table) - 1.0)
            below = max(min(int(place), len(table) - 2), 0)
            values[y, x] = table[below] + (place - below) * (table[below + 1] - table[below])
    return values


def fit_prior(image: Array, variance: Array, psf: Array) -> tuple[Prior, float]:
    """Return the prior that fits an image without gaps, and its noise's power over ``variance``."""
    rows, columns = (min(n, _SIDE) for n in image.shape)
    plane = Plane((rows, columns))
    starts = [
        np.linspace(0, n - side, min(-(-n // side), _REGIONS)).astype(int)
        for n, side in zip(image.shape, plane.shape, strict=True)
    ]
    # Differences can be divided by the local noise, so that faint parts count as much as bright.
    power = np.zeros(plane.radius.shape)
    for top in starts[0]:
        for left in starts[1]:
            window = np.s_[top : top + rows, left : left + columns]
            part = image[window]
            slopes = np.array([np.diff(part, axis=a, append=part.take([-1], a)) for a in (0, 1)])
            power += squared(plane.spectra(slopes / np.sqrt(variance[window]))).sum(axis=0)
    second = laplacian(Band((rows, columns))) + 1e-12
    power /= second * len(starts[0]) * len(starts[1])
    factors = [-(-n // side) for n, side in zip(psf.shape, plane.shape, strict=True)]
    finer = imaging_of(psf, (factors[0] * rows, factors[1] * columns))
    otf_power = finer.otf_power[:: factors[0], :: factors[1]][:, : columns // 2 + 1]
    used = (plane.rings.radii <= 0.5) & (np.arange(len(plane.rings.radii)) >= _LOWEST_RING)
    measured = np.log(plane.rings.mean(power)[used] + 1e-12)

    def misfit(values: Array) -> Array:
        curvature, log_ratio, log_noise = values
        penalty = second * (1 - curvature + curvature * second)
        signal = plane.rings.mean(otf_power / penalty)[used] * np.exp(-log_ratio)
        return np.log(signal + np.exp(log_noise)) - measured

    # The noise may exceed that of the finest scale, which resampling or compression has smoothed.
    bounds = [0, -20, 0], [_MOST_CURVATURE, 20, 20]
    fit = optimize.least_squares(misfit, [0.5, 0, 0.1], bounds=bounds, ftol=1e-4)
    curvature, log_ratio, log_noise = map(float, fit.x)
    return Prior(curvature, float(np.exp(log_ratio + log_noise)), psf), float(np.exp(log_noise))


@kernel
def _second_differences(scene: Array, y: int, line: Array) -> None:
    """Put a row of minus the Laplacian into ``line``, which is left alone at both ends."""
    above, row, below = scene[y - 1], scene[y], scene[y + 1]
    for x in range(len(row) - 2):
        middle = row[x + 1]
        line[x + 1] = (
            (middle - row[x])
            + (middle - row[x + 2])
            + (middle - above[x + 1])
            + (middle - below[x + 1])
        )


@kernel
def roughness(scene: Array, curvature: float) -> Array:
    """Return e. Each difference between two pixels counts half for each."""
    rows, columns = scene.shape
    result, line = np.zeros_like(scene), np.zeros(columns, scene.dtype)
    of_slope, of_curve = np.float32((1 - curvature) / 2), np.float32(curvature)
    for y in range(1, rows - 1):
        _second_differences(scene, y, line)
        above, row, below, target = scene[y - 1], scene[y], scene[y + 1], result[y]
        for x in range(columns - 2):
            middle = row[x + 1]
            slopes = (middle - row[x]) ** 2 + (middle - row[x + 2]) ** 2
            slopes += (middle - above[x + 1]) ** 2 + (middle - below[x + 1]) ** 2
            target[x + 1] = of_slope * slopes + of_curve * line[x + 1] ** 2
    return result


@kernel
def add_smoothing(total: Array, scene: Array, stiffness: Array, curvature: float) -> None:
    """Add half the gradient of ``sum(stiffness * roughness(scene))`` to a total."""
    rows, columns = scene.shape
    line, force = np.zeros(columns, scene.dtype), np.zeros(columns, scene.dtype)
    of_slope, of_curve = np.float32((1 - curvature) / 2), np.float32(curvature)
    for y in range(1, rows - 1):
        _second_differences(scene, y, line)
        row, weights = scene[y], stiffness[y]
        # Each pixel pulls on its four neighbours, and they pull back.
        for down, across in (-1, 0), (1, 0), (0, -1), (0, 1):
            others = scene[y + down, 1 + across :]
            own, theirs = total[y, 1:], total[y + down, 1 + across :]
            for x in range(columns - 2):
                slope = row[x + 1] - others[x]
                force[x] = weights[x + 1] * (of_slope * slope + of_curve * line[x + 1])
            for x in range(columns - 2):
                own[x] += force[x]
            for x in range(columns - 2):
                theirs[x] -= force[x]


def random_smoothing(stiffness: Array, curvature: float, rng: np.random.Generator) -> Array:
    """Draw a field whose covariance is the matrix that `add_smoothing` applies."""
    total, (rows, columns) = np.zeros_like(stiffness), stiffness.shape
    root = np.sqrt(stiffness[1:-1, 1:-1])
    shared = curvature**0.5 * rng.standard_normal(root.shape, np.float32)
    for down, across in (-1, 0), (1, 0), (0, -1), (0, 1):
        own = ((1 - curvature) / 2) ** 0.5 * rng.standard_normal(root.shape, np.float32)
        force = root * (shared + own)
        total[1:-1, 1:-1] += force
        total[1 + down : rows - 1 + down, 1 + across : columns - 1 + across] -= force
    return total
