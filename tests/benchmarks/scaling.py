"""How the deconvolver's time follows the cores, the pixels and the frames.

python -m tests.benchmarks.scaling
"""

import numpy as np

from ..helpers import deconvolver
from .common import observe, timed, warm_up


def main():
    warm_up()
    frames, _ = observe(768)
    one, two = (timed(deconvolver(n_jobs=count).transform, frames) for count in (1, 2))
    same = np.array_equal(one.value, two.value, equal_nan=True)
    print(
        f"16 x 768 x 768: two cores are {one.wall / two.wall:.2f} times as fast; same result: "
        f"{same}"
    )

    usual = None
    for side, count in (256, 16), (810, 16), (256, 160), (512, 100):
        frames, _ = observe(side, count)
        run = timed(deconvolver().transform, frames)
        usual = usual or run.cpu / frames.size
        print(
            f"{count} x {side} x {side}: {run.cpu:.1f} CPU s, {run.wall:.1f} s; "
            f"{run.cpu / frames.size / usual:.2f} times the first's CPU time for each pixel of "
            "each frame"
        )
    minutes = run.wall * 2560 * 2160 / 512**2 / 60
    print(f"100 x 2560 x 2160, extrapolated from the last: {minutes:.0f} minutes")


if __name__ == "__main__":
    main()
