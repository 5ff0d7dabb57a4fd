"""The causal autoregressive restorer."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from solarrestore._base.estimators import Restorer
from solarrestore._causal import engine, neighborhood
from solarrestore._causal.frames import Ensemble, bad_frames
from solarrestore._causal.neighborhood import REACH, Offsets
from solarrestore._containers import Burst, is_lazy
from solarrestore._containers.layouts import as_burst
from solarrestore._containers.samples import Sample
from solarrestore._image_metrics.ranking import check_metric, frame_scores
from solarrestore._image_metrics.sharpness import SHARPNESS
from solarrestore._kernels.frames import Array, grown, spread_sample
from solarrestore._kernels.threads import Workers, serial_blas
from solarrestore._kernels.tiling import blocks
from solarrestore._parameters import (
    check_flag,
    check_integer,
    check_keep,
    check_number,
    check_share,
    frames_to_keep,
)
from solarrestore._registration import Mending, PaddingSearch, repeats
from solarrestore._registration.clouds import without_clouds

_SAMPLED_TILES, _SAMPLED_PIXELS = 6, 12000
_MOST_FRAMES, _FARTHEST = 16, 8


@dataclass(frozen=True, eq=False)
class CausalARResult:
    """What `CausalARRestorer.restore` found.

    Attributes
    ----------
    image : image
        The restored reference frame, of the same kind as the frames.
    reference : int
        That frame's index.
    frames_used : `~numpy.ndarray` of int
        The indices of the frames that predicted it, its own among them.
    shifts : `~numpy.ndarray`, shape (frames used, 2)
        The whole (row, column) by which the scene in each lies from its place in ``image``.
    neighborhood : tuple of (int, int)
        The (row, column) offsets of the neighbours.
    probabilities : `~numpy.ndarray`
        Each pixel's predictive density, up to 0.4, in its best direction. It is NaN where the
        reference is missing.
    mask : `~numpy.ndarray` of bool
        The changed pixels: where that exceeds ``kappa``, or other frames stand in for a missing
        one. Elsewhere the image is the reference, bit for bit, less any pattern of the camera's
        or of thin cloud.

    Examples
    --------
    >>> from solarrestore import CausalARRestorer, simulate
    >>> frames = simulate.burst(simulate.scene(64, random_state=0), 4, random_state=0)
    >>> result = CausalARRestorer().restore(frames)
    >>> bool((result.image == frames[result.reference])[~result.mask].all())
    True
    """

    image: Any
    reference: int
    frames_used: Array
    shifts: Array
    neighborhood: Offsets
    probabilities: Array
    mask: Array


class CausalARRestorer(Restorer[CausalARResult]):
    """Make a cleaner copy of a burst's best frame, with no optics and no PSF.

    Each pixel of that frame is predicted from its causal neighbours in the best few frames,
    by an autoregression that adapts along the scan. A pixel that the prediction finds
    improbable, as at a discontinuity, is left alone. It removes noise, and undoes no blur.

    Parameters
    ----------
    reference : int, str or callable, default "gradient_sharpness"
        The index of the frame to restore, or the metric that picks it, as for `FrameSelector`.
        The metric also picks the other frames.
    keep : int or float, default 4
        How many frames to use: an int is a count, and a float a fraction. At least 2 and at
        most 16 are used.
    kappa : float, default 0.001
        The gate, on the Student-t density of a pixel's error in units of its expected size.
        The default lets errors of 3.5 times that size pass, and the paper's 0.05 twice.
    neighborhood : int or sequence of (int, int), default 10
        The most neighbours that `fit` may select, or their (row, column) offsets. An offset
        lies in an earlier row, or earlier in the same one.
    forgetting : float, default 0.9997
        What each new pixel leaves of the weight of the earlier ones; 1 forgets nothing.
    update_every : int, default 1024
        The pixels between updates of the coefficients; 1 is the exact, slow recursion.
    n_directions : {1, 2, 4}, default 4
        The scans whose predictions are averaged. The paper has one.
    smooth : bool, default True
        Whether a pixel becomes the model's estimate given all pixels and the noise, which keeps
        fine structure. Otherwise it becomes the bare prediction, as in the paper.
    align : bool, default True
        Whether to find the frames' shifts. If not, only blank frames and those unlike the rest are
        left out.
    channel_axis : int, optional
        The axis of the colours, if the frames have several. `transform` then restores red, green
        and blue each on its own, and aligns them.
    n_jobs : int or None, default -1
        The number of threads; -1 is all cores. It changes no result.

    Attributes
    ----------
    neighborhood_ : tuple of (int, int)
        The neighbours that `fit` selected. Unfitted, they are selected for each burst.

    See Also
    --------
    LuckyStacker : Averages the best frames instead.
    MultiFrameBlindDeconvolver : Undoes the blur too.

    References
    ----------
    Haindl et al., on multitemporal adaptive recursive restoration of sunspot images. This citation
    lacks the title, co-authors and year.

    Examples
    --------
    >>> from solarrestore import CausalARRestorer, metrics, simulate
    >>> sun = simulate.scene(128, random_state=0)
    >>> frames = [simulate.photon_noise(sun, 0.05, random_state=seed) for seed in range(4)]
    >>> clean = CausalARRestorer().fit_transform(frames)
    >>> bool(metrics.rmse(sun, clean) < 0.5 * metrics.rmse(sun, frames).min())
    True
    """

    neighborhood_: Offsets

    def __init__(
        self,
        reference: int | str | Callable[[Any], float] = "gradient_sharpness",
        *,
        keep: float = 4,
        kappa: float = 0.001,
        neighborhood: Any = 10,
        forgetting: float = 0.9997,
        update_every: int = 1024,
        n_directions: int = 4,
        smooth: bool = True,
        align: bool = True,
        channel_axis: int | None = None,
        n_jobs: int | None = -1,
    ) -> None:
        self.reference = reference
        self.keep = keep
        self.kappa = kappa
        self.neighborhood = neighborhood
        self.forgetting = forgetting
        self.update_every = update_every
        self.n_directions = n_directions
        self.smooth = smooth
        self.align = align
        self.channel_axis = channel_axis
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        """Select the neighbourhood that is most probable for all the bursts. ``y`` is ignored."""
        with serial_blas():
            self.neighborhood_ = self._selected([self._ensemble(b) for b in self._unpack(X).bursts])
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Do what `fit` and `transform` do, but align the frames only once."""
        if is_lazy(X) or self.channel_axis is not None:
            return self.fit(X).transform(X)
        samples = self._unpack(X)
        with serial_blas():
            ensembles = [self._ensemble(burst) for burst in samples.bursts]
            self.neighborhood_ = self._selected(ensembles)
            pairs = zip(samples.each, ensembles, strict=True)
            return samples.as_images([self._restore(*pair).image for pair in pairs])

    @property
    def _processing(self) -> str:
        return "CAUSAL-AUTOREGRESSIVE-FILTERING"

    def _check_parameters(self) -> None:
        if not isinstance(self.reference, numbers.Integral) or isinstance(self.reference, bool):
            check_metric("reference", self.reference, SHARPNESS, "a frame's index, ")
        check_keep(self.keep)
        check_number("kappa", self.kappa, 0, 0.4)
        _check_neighborhood(self.neighborhood)
        check_share("forgetting", check_number("forgetting", self.forgetting, 0, above_low=True))
        check_integer("update_every", self.update_every, 1)
        if check_integer("n_directions", self.n_directions, 1, 4) == 3:
            raise ValueError("n_directions must be 1, 2 or 4, not 3.")
        for name in "smooth", "align":
            check_flag(name, getattr(self, name))

    def _ensemble(self, burst: Burst) -> Ensemble:
        """Choose the reference and its best companions, and find their shifts."""
        given = self.reference if isinstance(self.reference, numbers.Integral) else None
        if given is not None and not -len(burst) <= int(given) < len(burst):
            raise ValueError(
                f"reference={given} is out of range for {len(burst)} frames. "
                f"Pass an index from 0 to {len(burst) - 1}, or a metric."
            )
        # Each thread holds several copies of a frame, which a short burst cannot afford.
        workers = self._workers if len(burst) > _MOST_FRAMES else Workers()
        if self.align:
            surveyed = self._survey(burst, workers)
            bad, shifts, mending = surveyed.bad_frames, surveyed.shifts, surveyed.mending
            clean, notes = self._without_patterns(burst, surveyed)
            clean = without_clouds(clean, surveyed)
        else:
            unpadded = PaddingSearch(burst)
            bad, shifts = bad_frames(unpadded), np.zeros((len(burst), 2))
            mending = Mending(unpadded.cuts)
            clean, notes = mending.masked(burst), mending.notes
            self._leave_out(burst, bad)
        usable = np.setdiff1d(np.arange(len(burst)), list(bad))
        choice = self.reference if given is None else "gradient_sharpness"
        metric = check_metric("reference", choice, SHARPNESS)
        scores = frame_scores(as_burst(mending.masked(burst)), usable, metric, workers)
        ranked = usable[np.argsort(-scores, kind="stable")]
        reference = ranked[0] if given is None else int(given) % len(burst)
        if self.align and reference not in usable:
            reference = repeats(burst, replace(surveyed, bad_frames={})).get(reference, reference)
        if reference not in usable:
            raise ValueError(
                f"The reference, {burst.name(reference)}, {bad[reference]}. Choose another."
            )
        count = int(np.clip(frames_to_keep(self.keep, len(burst)), 2, _MOST_FRAMES))
        indices = np.array([reference, *ranked[ranked != reference][: count - 1]])
        return Ensemble(clean, indices, np.rint(shifts[indices] - shifts[reference]), notes)

    def _selected(self, ensembles: list[Ensemble]) -> Offsets:
        wanted = _check_neighborhood(self.neighborhood)
        if not isinstance(wanted, int):
            return wanted

        def moments(frames: Ensemble) -> neighborhood.CandidateMoments:
            tiles = blocks(frames.frames.shape, engine.TILE // 2)
            windows = (grown(tiles[i], REACH) for i in spread_sample(len(tiles), _SAMPLED_TILES))
            return neighborhood.measure([frames.stack(w)[:2] for w in windows], _SAMPLED_PIXELS)

        return neighborhood.most_probable([moments(frames) for frames in ensembles], wanted)

    def _restore(self, sample: Sample, frames: Ensemble | None = None) -> CausalARResult:
        burst = sample.burst
        frames = frames or self._ensemble(burst)
        offsets = getattr(self, "neighborhood_", None) or self._selected([frames])
        scanning = engine.Scanning(
            offsets,
            float(self.kappa),
            float(self.forgetting),
            int(self.update_every),
            self.n_directions,
            self.smooth,
        )
        pixels, probabilities, changed = engine.restore(frames, scanning, self._workers)
        order, reference = np.argsort(frames.indices), int(frames.indices[0])
        used, shifts = frames.indices[order], frames.shifts[order]
        neighbours = " ".join(f"{y},{x}" for y, x in offsets)
        note = f"Neighbours: {neighbours}. Changed: {changed.mean():.1%}."
        step = self._step(
            burst,
            used,
            note,
            *frames.notes,
            cards={"SR_REF": (reference, "index of the reference frame")},
        )
        image = burst.image(pixels, used, shifts, step, anchor=reference)
        return CausalARResult(image, reference, used, shifts, offsets, probabilities, changed)


def _check_neighborhood(value: Any) -> int | Offsets:
    if isinstance(value, numbers.Number | str):
        return check_integer("neighborhood", value, 1)
    try:
        offsets = tuple(
            (check_integer("", y, -_FARTHEST, 0), check_integer("", x, -_FARTHEST, _FARTHEST))
            for y, x in value
        )
    except (TypeError, ValueError):
        offsets = ()
    if not offsets or max(offsets) >= (0, 0) or len(set(offsets)) < len(offsets):
        raise ValueError(
            f"neighborhood must be a count, or different (row, column) offsets within {_FARTHEST} "
            f"pixels that come before (0, 0), such as [(0, -1), (-1, 1)], not {value!r}."
        )
    return offsets
