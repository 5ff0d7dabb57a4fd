"""A flat field from the burst itself, where the Sun drifts across the detector.

At the detector's pixel p, frame j is modelled as

    log frame_j(p) = log flat(p) + log scene(p - shift_j) + level_j

Least squares tell the flat from the scene, because only the scene moves. For a given flat, the best
scene is the mean of the aligned, flat-fielded logs. Putting that in leaves linear equations for the
flat alone, which are solved by conjugate gradients.

The flat's own pattern biases the shifts toward zero. So they are measured again on frames that are
divided by a rough flat, before the final solve.
"""

from collections.abc import Iterable, Iterator
from itertools import repeat

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from solarrestore._kernels.frames import Array, Frames, FrameView, Window, spread_sample, whole
from solarrestore._kernels.gaps import filled, mean_image, ratio
from solarrestore._kernels.threads import Workers
from solarrestore._registration import survey

LEAST_FRAMES, _MOST_FRAMES = 6, 32
LEAST_DRIFT = 4.0  # pixels rms: seeing alone moves a frame by less, and blurs it by as much
# The drift must explain this share of the frames' differences.
_LEAST_EXPLAINED = 0.2
_DARK = 0.3  # of the bright level: in an umbra or off the limb, the log is mostly stray light
_DAMPING = 1e-3  # a pattern that the drift changes by less than this is left to the scene
_SIGMAS = 2  # standard errors by which a slope of the flat must stand out
_ITERATIONS, _TRIAL_ITERATIONS = 40, 8


def flat_from_drift(frames: Frames, workers: Workers) -> Array | None:
    """Return the flat, of mean one, or None if the Sun does not move enough across the detector."""
    if len(frames) < LEAST_FRAMES:
        return None
    surveyed = survey(frames, workers)
    # The fit shifts one scene across the detector, and cannot turn it.
    upright = np.setdiff1d(surveyed.usable, list(surveyed.mending.turned))
    chosen = upright[spread_sample(len(upright), _MOST_FRAMES)].tolist()
    if len(chosen) < LEAST_FRAMES or not surveyed.is_intensity:
        return None

    def over(flat: Array) -> Frames:
        return FrameView(
            frames.shape, len(chosen), lambda i, at: frames.read(chosen[i], at) / flat[at]
        )

    # Strong dust or fringes hold the frames in place, unless their mean is divided out first.
    plain = over(np.ones(frames.shape, np.float32))
    mean = mean_image(plain.read(i, whole(frames.shape)) for i in range(len(chosen)))
    lit = np.where(mean > _DARK * np.nanquantile(mean, 0.9), mean, np.nan)
    candidates = surveyed.shifts[chosen], survey(over(lit), workers).shifts
    trials = [_Fit(plain, shifts, chosen) for shifts in candidates if _drifts(shifts)]
    outcomes = [(fit, *fit.solve(_TRIAL_ITERATIONS)) for fit in trials]
    outcomes = [outcome for outcome in outcomes if outcome[2] > _LEAST_EXPLAINED]
    if not outcomes:
        return None
    rough = max(outcomes, key=lambda outcome: outcome[2])[1]
    shifts = survey(over(np.exp(rough)), workers).shifts
    if not _drifts(shifts):
        return None
    flat = np.exp(_Fit(plain, shifts, chosen).solve(_ITERATIONS)[0])
    return flat / flat.mean()


def _drifts(shifts: Array) -> bool:
    return bool(np.sqrt(shifts.var(axis=0).sum()) >= LEAST_DRIFT)


class _Fit:
    """The normal equations for the flat's log, with the scene eliminated."""

    def __init__(self, frames: Frames, shifts: Array, times: list[int]) -> None:
        self._frames, self._times, self.shape = frames, np.array(times), frames.shape
        self._shifts = np.rint(shifts - shifts.mean(axis=0)).astype(int)
        corners = self._shifts.max(axis=0) - self._shifts
        self._extent = tuple(corners.max(axis=0) + self.shape)
        self._places: list[Window] = [
            (slice(top, top + self.shape[0]), slice(left, left + self.shape[1]))
            for top, left in corners.tolist()
        ]
        self._bright = float(np.nanquantile(filled(frames.read(0, whole(self.shape))), 0.9))
        self._seen = [~np.isnan(self._log(index)) for index in range(len(frames))]
        self._on_scene = np.zeros(self._extent, np.float32)
        for place, seen in zip(self._places, self._seen, strict=True):
            self._on_scene[place] += seen
        self._on_detector = sum(self._seen, np.zeros(self.shape, np.float32))

    def _log(self, index: int) -> Array:
        relative = self._frames.read(index, whole(self.shape)) / np.float32(self._bright)
        return np.log(np.where(relative > _DARK, relative, np.nan)).astype(np.float32)

    def _scene(self, images: Iterable[Array]) -> Array:
        total = np.zeros(self._extent, np.float32)
        for image, place, seen in zip(images, self._places, self._seen, strict=False):
            np.add(total[place], image, out=total[place], where=seen)
        return total / np.maximum(self._on_scene, 1)

    def _unexplained(self, total: Array, scene: Array) -> Array:
        """Return the sum of some images on the detector, less that of a scene at each shift."""
        for place, seen in zip(self._places, self._seen, strict=True):
            np.subtract(total, scene[place], out=total, where=seen)
        return total

    def _levels(self) -> Array:
        """Return the log of each frame's change of transparency.

        A slope in the flat changes a frame's level too, in proportion to its shift. That part is
        left to the flat, as far as it stands out from a steady trend in time and from the levels'
        scatter.
        """
        logs = range(len(self._seen))
        scene, levels = self._scene(map(self._log, logs)), np.zeros(len(logs))
        common = self._on_scene >= np.quantile(self._on_scene[self._on_scene > 0], 0.75)
        for index, place in enumerate(self._places):
            departure = (self._log(index) - scene[place])[common[place] & self._seen[index]]
            levels[index] = departure.mean() if departure.size else 0
        terms = np.c_[self._shifts, self._times - self._times.mean(), np.ones(len(levels))]
        fit, inverse = np.linalg.lstsq(terms, levels)[0], np.linalg.pinv(terms.T @ terms)
        variance = np.sum((levels - terms @ fit) ** 2) / (len(levels) - 4)
        if np.linalg.matrix_rank(terms) < 4:
            return levels
        errors = variance * np.diag(inverse)[:2] + 1e-30
        slope = fit[:2] * np.maximum(1 - _SIGMAS**2 * errors / (fit[:2] ** 2 + 1e-30), 0)
        return levels - self._shifts @ slope

    def solve(self, iterations: int) -> tuple[Array, float]:
        """Return the flat's log, and the share of the frames' differences that is drift."""
        levels, count = self._levels().astype(np.float32), len(self._seen)

        def logs() -> Iterator[Array]:
            return (np.nan_to_num(self._log(index) - levels[index]) for index in range(count))

        total = sum(logs(), np.zeros(self.shape, np.float32))
        wanted = self._unexplained(total.copy(), self._scene(logs()))

        def normal(flat: Array) -> Array:
            flat = flat.reshape(self.shape)
            diagonal = (self._on_detector + np.float32(_DAMPING * count)) * flat
            return self._unexplained(diagonal, self._scene(repeat(flat))).ravel()

        # Away from the edges the equations are a convolution, whose inverse speeds them up.
        down, across = (np.pi * np.arange(n) / n for n in self.shape)
        rows, columns = (
            np.exp(1j * np.outer(k, by))
            for k, by in zip((down, across), self._shifts.T, strict=True)
        )
        kept = (np.abs(rows @ columns.T) ** 2 + np.abs(rows @ columns.conj().T) ** 2) / (
            2 * count**2
        )
        gain = (1 / (1 - kept + _DAMPING)).astype(np.float32)

        def inverse(values: Array) -> Array:
            return fft.idctn(
                fft.dctn(values.reshape(self.shape), norm="ortho") * gain, norm="ortho"
            ).ravel()

        matrix, guess = (
            LinearOperator((wanted.size,) * 2, f, dtype=np.float32) for f in (normal, inverse)
        )
        flat = cg(matrix, wanted.ravel(), rtol=1e-4, maxiter=iterations, M=guess)[0].reshape(
            self.shape
        )
        scene, still = (
            self._scene(log - flat for log in logs()),
            np.nan_to_num(ratio(total, self._on_detector)),
        )
        left = differences = 0.0
        for log, place, seen in zip(logs(), self._places, self._seen, strict=True):
            left += float(np.sum((log - flat - scene[place]) ** 2, where=seen))
            differences += float(np.sum((log - still) ** 2, where=seen))
        return flat, 1 - left / (differences or 1)
