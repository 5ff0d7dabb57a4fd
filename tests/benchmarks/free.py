"""The free model: the experiments of Shi et al., and blur that no pupil explains.

python -m tests.benchmarks.free
"""

import numpy as np

from solarrestore import MultiFrameBlindDeconvolver, simulate

from .. import satellite
from ..blurs import BLURS, blurred
from ..helpers import deconvolver, error
from .common import observe, timed, warm_up

EDGES = {"h": 0.9, "kappa": 0.01}
PAPER = {"alpha": 0.8, "beta": 0.6, "gamma1": 1e-4, "gamma2": 1e-4, "bandwidth": "paper", **EDGES}
EXPERIMENTS = {
    (10, 50, False): {"h": 1.0, "kappa": 0.05, "support": 35, "max_iter": 120},
    (13, 40, False): {"support": 29, "max_iter": 50},
    (13, 50, False): {"support": 37, "max_iter": 150},
    (13, 50, True): {"support": 37, "max_iter": 150},
}


def paper():
    print("Satellite, RMSE: best frame, defaults (seconds), with the edge step, paper's settings")
    for experiment, settings in EXPERIMENTS.items():
        frames = satellite.observed(*experiment)
        runs = [
            timed(
                MultiFrameBlindDeconvolver(psf_model="free", **satellite.OPTICS, **more).transform,
                frames,
            )
            for more in ({}, EDGES, {**PAPER, **settings})
        ]
        first, *others = (f"{satellite.rmse(run.value):6.2f}" for run in runs)
        best = min(map(satellite.rmse, frames))
        print(f"  r0, dB, shifted {experiment}: {best:6.2f} {first} ({runs[0].wall:.1f})", *others)


def models():
    print("Error over the best frame's: wavefront, free, free with the edge step; auto's choice")
    wide = simulate.scene(320, random_state=0)
    bursts = {name: (blurred(wide, name, 12), wide[32:-32, 32:-32]) for name in BLURS}
    for name, (frames, truth) in {**bursts, "seeing": observe(n_frames=12)}.items():
        best = min(error(frame, truth) for frame in frames)
        ways = {"psf_model": "wavefront"}, {"psf_model": "free"}, {"psf_model": "free", **EDGES}, {}
        runs = [timed(deconvolver(**way).restore, frames) for way in ways]
        choice = runs[3].value.psf_model
        ratios = (f"{error(run.value.image, truth) / best:5.2f}" for run in runs[:3])
        both = deconvolver().transform, deconvolver(psf_model=choice).transform
        auto, told = np.min([[timed(way, frames).cpu for way in both] for _ in range(5)], axis=0)
        print(f"  {name:12}", *ratios, f" {choice} at {auto / told:.2f} times its CPU time")


if __name__ == "__main__":
    warm_up()
    paper()
    models()
