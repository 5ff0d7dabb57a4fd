"""The estimators that the contract holds, and the burst on which it does."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from sklearn.base import clone

from solarrestore import (
    CausalARRestorer,
    DarkFlatCorrector,
    FrameAligner,
    FrameSelector,
    KnownPSFDeconvolver,
    LuckyStacker,
    SeriesAligner,
    SoftMorphFilter,
    SpeckleReconstructor,
    metrics,
    simulate,
)

from .containers import CONTAINERS
from .helpers import OPTICS, SAMPLING, deconvolver, moved


@dataclass(frozen=True, eq=False)
class Subject:
    estimator: object
    role: str
    grid: dict
    bad: dict


IN_PLACE = ("selector", "filter", "corrector", "sharpener")  # each frame keeps its place and mask
# The cheap solver settings keep the suite quick; accuracy is tested elsewhere.
_OPEN = {"r0": "50 cm", "corrected_modes": 0}
_QUICK = {**_OPEN, "effort": 0.25, "max_iter": 2, "tol": 1e300}
_SPECKLE = SpeckleReconstructor(**OPTICS, **_OPEN)
_KNOWN_PSF = KnownPSFDeconvolver(psf=1.5, tol=1e-9, max_iter=1)
NEAREST = [(0, -1), (-1, 0), (-1, 1), (-1, -1)]  # given, as a selection pools all the bursts
SUBJECTS = [
    Subject(FrameSelector(keep=3), "selector", {"keep": [2, 3]}, {"keep": 1.5}),
    # So low a threshold makes it replace some pixels of these frames, which have no hits.
    Subject(SoftMorphFilter(threshold=0.25), "filter", {"threshold": [0.25, 2]}, {"temporal": 1}),
    # It changes nothing, so that any scale and shape suit it; test_calibration.py has its numbers.
    Subject(DarkFlatCorrector(dark=0), "corrector", {"saturation": [1e5, 1e6]}, {"dark": True}),
    Subject(_KNOWN_PSF, "sharpener", {"regularization": [1, 9]}, {"psf": -1}),
    Subject(FrameAligner(), "aligner", {"destretch": [True, False]}, {"destretch": "yes"}),
    Subject(SeriesAligner(normalize=False), "aligner", {"window": [3, 9]}, {"window": 1}),
    Subject(CausalARRestorer(neighborhood=NEAREST), "restorer", {"keep": [2, 3]}, {"kappa": 1}),
    Subject(_SPECKLE, "restorer", {"regularization": [1, 9]}, {"r0": 0.1}),
    Subject(LuckyStacker(), "restorer", {"keep": [2, 3]}, {"keep": 0}),
    Subject(deconvolver(**_QUICK), "restorer", {"regularization": [1, 9]}, {"diameter": 1.0}),
    Subject(deconvolver(psf_model="free", max_iter=2), "restorer", {"h": [0, 1]}, {"beta": 2}),
]
for _subject in SUBJECTS:  # threads only slow such small frames down
    _subject.estimator.set_params(n_jobs=1)

TRUTH = 1000 * simulate.scene((64, 72), granule_size=14, sunspot=False, random_state=0)
SHIFTS = np.array([(3, -2), (-1.5, 2.5), (0.3, 4), (-3.4, -3), (1, 0.7), (0.6, -2.2)])
_BLURRED = simulate.burst(TRUTH, 6, d_over_r0=2, sampling=SAMPLING, noise=0, random_state=0)
DATA = np.array(
    [
        simulate.photon_noise(moved(frame, shift), 0.005, random_state=seed)
        for seed, (frame, shift) in enumerate(zip(_BLURRED, SHIFTS, strict=True))
    ]
)
DATA.flags.writeable = False
MASK = np.zeros(DATA.shape, bool)
MASK[:, 20:44, 24:48] = MASK[2, 50:56, 10:20] = True


@cache
def outcome(subject, kind):
    burst = CONTAINERS[kind](DATA.copy())
    return burst, clone(subject.estimator).fit_transform(burst)


@cache
def restored(subject):
    return subject.estimator.restore(DATA)


@cache
def used(subject):
    if subject.role == "selector":
        return np.sort(np.argsort(-metrics.mfgs(DATA))[:3])
    if subject.role == "restorer":
        return restored(subject).frames_used
    return np.arange(len(DATA))


def label(subject):
    return type(subject.estimator).__name__ + getattr(subject.estimator, "psf_model", "")
