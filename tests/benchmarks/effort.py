"""The deconvolver's error against its CPU time, as ``effort`` varies.

python -m tests.benchmarks.effort
"""

from functools import partial

import numpy as np

from ..helpers import best_frame_error, deconvolver, error
from .adaptive_optics import SKIES
from .common import observe, timed, warm_up

EFFORTS = 0.25, 0.5, 1, 2
SEEDS = 6  # of the sampler, whose estimate of an unknown mirror scatters


def main():
    warm_up()
    errors, seconds = [], []
    for sky in list(SKIES.values())[::2]:
        frames, truth = observe(256, 24, sunspot=False, noise=0.007, high_layer=0.12, **sky)
        best = best_frame_error(frames, truth)
        for seed in range(SEEDS):
            own = partial(deconvolver, random_state=seed, n_jobs=1)
            runs = [timed(own(effort=effort).transform, frames) for effort in EFFORTS]
            errors.append([error(run.value, truth, 24) / best for run in runs])
            seconds.append([run.cpu for run in runs])
    cpu = np.sum(seconds, axis=0)
    for effort, left, spent in zip(EFFORTS, np.mean(errors, axis=0), cpu, strict=True):
        print(f"{effort}: {left:.3f} of the best frame's error, {spent / cpu[2]:.2f} CPU")


if __name__ == "__main__":
    main()
