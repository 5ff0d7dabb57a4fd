"""How the deconvolver's time follows the cores, the size of a burst, and what a night has shown.

python -m tests.benchmarks.scaling [cores] [night] [size]
"""

import sys

import numpy as np

from ..helpers import deconvolver
from .common import observe, timed, warm_up

SKIES = {"One PSF": {}, "High layer": {"high_layer": 0.15}}
MIRRORS = {"Open": {}, "Adaptive optics": {"d_over_r0": 8, "corrected_modes": 35, "wind": 0.06}}


def cores():
    for name, sky in SKIES.items():
        frames, _ = observe(512, 24, **sky)
        # They take turns, so that the machine's noise hits both alike.
        runs = [timed(deconvolver(n_jobs=jobs).transform, frames) for jobs in 3 * (1, 2)]
        one, two = (np.median([run.wall for run in runs[first::2]]) for first in (0, 1))
        same = np.array_equal(runs[0].value, runs[1].value, equal_nan=True)
        print(
            f"{name}, 24 x 512 x 512: {one:.1f} s on one core, and two are {one / two:.2f} times "
            f"as fast; same result: {same}"
        )


def night():
    for name, mirror in MIRRORS.items():
        bursts = [observe(256, 24, seed=seed, high_layer=0.12, **mirror)[0] for seed in range(6)]
        learnt = deconvolver(n_jobs=1).fit(bursts[:2])
        restorers = deconvolver(n_jobs=1), learnt
        times = [[timed(one.transform, burst).cpu for one in restorers] for burst in bursts[2:]]
        alone, in_night = np.sum(times, axis=0)
        print(f"{name}: a burst in a night takes {in_night / alone:.2f} of its CPU time alone")


def size():
    for name, sky in SKIES.items():
        usual = None
        for side, count in (256, 16), (810, 16), (256, 160):
            run = timed(deconvolver(n_jobs=1).transform, observe(side, count, **sky)[0])
            usual = usual or run.cpu
            print(f"{name}, {count} x {side} x {side}: {run.cpu:.1f} s, {run.cpu / usual:.1f} x")


def main():
    warm_up()
    parts = {"cores": cores, "night": night, "size": size}
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
