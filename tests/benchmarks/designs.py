"""Repeat the paper's training, and judge each design on images that it has not seen.

    python -m tests.benchmarks.designs [--write]

``--write`` replaces the packaged designs with the two that are trained for every pixel.
"""

import sys
from pathlib import Path

import numpy as np
from scipy import ndimage

import solarrestore
from solarrestore import SoftMorphFilter, simulate

from .common import timed

PACKAGED = Path(solarrestore.__file__).parent / "_despiking"


def pairs(seed):
    """Ten windows of 150 x 150 from coronagraph frames, with 5% to 30% of their pixels hit."""
    rng, noisy, clean = np.random.default_rng(seed), [], []
    for coverage in np.geomspace(0.05, 0.3, 10):
        top, left = rng.integers(0, 1024 - 150, 2)
        sky = simulate.coronagraph(1024, random_state=rng)[top : top + 150, left : left + 150]
        clean.append(sky)
        noisy.append(simulate.hits(sky, coverage, amplitude=4000, random_state=rng))
    return np.array(noisy), np.array(clean)


def main():
    training, (noisy, clean) = pairs(0), pairs(1)

    def error(result):
        return np.abs(result - clean).sum() / np.abs(noisy - clean).sum()

    print("Absolute error left, as a share of what the hits made")
    for side in 3, 5, 7, 9:
        print(
            f"  median {side} x {side}  {error(ndimage.median_filter(noisy, (1, side, side))):.4f}"
        )
    print(f"  default       {error(SoftMorphFilter().transform(noisy)):.4f}")
    for replace, fitness in ("all", "mae_mse"), ("all", "ssim"), ("hits", "mae_mse"):
        run = timed(SoftMorphFilter(replace=replace, fitness=fitness).fit, *training)
        design, result = run.value.design_, run.value.transform(noisy)
        print(
            f"  {replace}, {fitness}  {error(result):.4f}  level {np.mean(result - clean):+.1f} "
            "counts  "
            f"rank {design.rank} {design.operations}  trained in {run.wall:.0f} s"
        )
        if replace == "all" and "--write" in sys.argv:
            design.save(PACKAGED / f"{fitness}.json", overwrite=True)


if __name__ == "__main__":
    main()
