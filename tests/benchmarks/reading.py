"""How fast ``solarrestore score`` gets through a video, beside merely reading it. Linux only.

python -m tests.benchmarks.reading
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from .common import timed, write_video

SIZE = 6e9


def read(path):
    block = bytearray(1 << 20)
    with path.open("rb", buffering=0) as file:
        while file.readinto(block):
            pass


def score(path):
    command = [sys.executable, "-m", "solarrestore", "score", path]
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True)


def forget(path):
    with path.open("rb+") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def main():
    for shape in (2160, 2560), (480, 640):
        frames = np.random.default_rng(0).normal(2000, 50, (4, *shape)).astype(np.uint16)
        with tempfile.TemporaryDirectory() as folder:
            write_video(path := Path(folder, "a.ser"), frames, 1)
            start = min(timed(score, path).wall for _ in range(3))
            write_video(path, frames, int(SIZE / frames[0].nbytes))
            for place, prepare in ("disk", forget), ("cache", read):
                plain, scored = (
                    min(prepare(path) or timed(run, path).wall for _ in range(2))
                    for run in (read, score)
                )
                print(
                    f"{shape} from the {place}: read at {SIZE / plain / 1e9:.1f} GB/s; scored at "
                    f"{plain / scored:.2f} of that, or {plain / (scored - start):.2f} without the "
                    f"{start:.1f} s of starting"
                )


if __name__ == "__main__":
    main()
