"""Dark and flat correction beside merely reading the frames, and its memory.

python -m tests.benchmarks.calibration [FRAMES]
"""

import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from solarrestore import DarkFlatCorrector, io

SHAPE = 2160, 2560


def seconds(frames, dtype=None):
    began = time.perf_counter()
    for frame in frames:
        np.asarray(frame.data, dtype)
    return time.perf_counter() - began


def main(count=200):
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as name:
        for kind, level, number in ("dark", 100, 10), ("flat", 3000, 10), ("raw", 2000, count):
            Path(name, kind).mkdir()
            noise = rng.integers(level, level + 20, SHAPE, np.uint16)
            for index in range(number):
                io.write(np.roll(noise, index, 0), Path(name, kind, f"{index}.fits"))
        raw = io.read(Path(name, "raw"), lazy=True)
        corrector = DarkFlatCorrector(dark=Path(name, "dark"), flat=Path(name, "flat"))
        tracemalloc.start()
        seconds(corrector.fit_transform(raw))
        print(f"Peak memory for {count} frames: {tracemalloc.get_traced_memory()[1] >> 20} MiB")
        tracemalloc.stop()
        began = time.perf_counter()
        corrected = corrector.transform(raw)
        corrector_time = time.perf_counter() - began + min(seconds(corrected) for _ in range(2))
        for label, dtype in ("as they are", None), ("as floats", np.float32):
            ratio = min(seconds(raw, dtype) for _ in range(2)) / corrector_time
            print(f"Speed over that of reading the frames {label}: {ratio:.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
