"""Error and CPU time of the restorers, and of torchmfbd if it is installed.

python -m tests.benchmarks.restoration
"""

from importlib.util import find_spec

import numpy as np

from solarrestore import FrameAligner, LuckyStacker, MultiFrameBlindDeconvolver

from ..helpers import best_frame_error, deconvolver, error
from . import peer
from .common import CASES, observe, timed, warm_up


def main():
    warm_up()
    methods = {
        "aligned mean": lambda frames: np.nanmean(FrameAligner().transform(frames), axis=0),
        "lucky": LuckyStacker().transform,
        "told nothing": MultiFrameBlindDeconvolver().transform,
        "told optics": deconvolver().transform,
    }
    seconds = {}
    for seed, (name, (sunspot, options)) in enumerate(CASES.items()):
        frames, truth = observe(sunspot=sunspot, seed=seed, **options)
        runs = {method: timed(restore, frames) for method, restore in methods.items()}
        if find_spec("torchmfbd"):
            runs["torchmfbd"] = timed(peer.restore, peer.prepare(frames))
        print(f"{name}\n  {'best frame':14} error {best_frame_error(frames, truth):.3f}")
        for method, run in runs.items():
            seconds[method] = seconds.get(method, 0) + run.cpu
            print(
                f"  {method:14} error {error(run.value, truth, 24):.3f}  {run.cpu:6.2f} CPU s",
                flush=True,
            )
    print("CPU time over the deconvolver's, told the optics:")
    for method, total in seconds.items():
        print(f"  {method:14} {total / seconds['told optics']:.3f}")


if __name__ == "__main__":
    main()
