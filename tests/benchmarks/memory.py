"""The deconvolver's working memory on a full camera burst, held to one iteration. Linux only.

python -m tests.benchmarks.memory
"""

import re
from pathlib import Path

import numpy as np

from ..helpers import deconvolver
from .common import observe, timed, warm_up


def megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def main():
    warm_up()
    tile, _ = observe((432, 512), 100, distortion=1)
    frames = np.tile((tile * 20000).astype(np.uint16), (1, 5, 5))
    del tile
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before = megabytes("VmRSS")
    run = timed(deconvolver(max_iter=1, n_jobs=2).restore, frames)
    print(
        f"{frames.shape}: {megabytes('VmHWM') - before:.0f} MB beyond the input's "
        f"{frames.nbytes / 1e6:.0f} MB, in {run.wall:.0f} s, "
        f"with patches of {run.value.patch_shape}"
    )


if __name__ == "__main__":
    main()
