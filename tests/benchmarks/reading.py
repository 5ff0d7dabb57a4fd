"""How fast ``solarrestore score`` starts and gets through a night, beside merely reading the files.

Linux only. Each night is written to the temporary folder, and has 6 GB unless a number is given.

python -m tests.benchmarks.reading [GB]
"""

import os
import subprocess
import sys
import tempfile
from io import BytesIO
from pathlib import Path

import numpy as np
from astropy.io import fits

from solarrestore import io

from .common import timed, write_video

REPEATS = 3
CARDS = {"DATE-OBS": "2024-05-01T10:00:00"} | {f"CARD{n}": n / 2 for n in range(60)}


def noise(shape):
    return np.random.default_rng(0).normal(2000, 50, (4, *shape)).astype(np.uint16)


def write_folder(path, frames, count):
    """Write a FITS file for each frame, with about as many cards as a camera does."""
    path.mkdir()
    files = [BytesIO() for _ in frames]
    for file, frame in zip(files, frames, strict=True):
        fits.writeto(file, frame, fits.Header(CARDS))
    for index in range(count):
        (path / f"{index:06d}.fits").write_bytes(files[index % len(files)].getvalue())


def files_of(path):
    return sorted(path.iterdir()) if path.is_dir() else [path]


def read(path):
    block = bytearray(1 << 20)
    for name in files_of(path):
        with name.open("rb", buffering=0) as file:
            while file.readinto(block):
                pass


def python(*arguments):
    subprocess.run([sys.executable, *arguments], stdout=subprocess.DEVNULL, check=True)


def score(path):
    python("-m", "solarrestore", "score", path)


def forget(path):
    os.sync()
    for name in files_of(path):
        with name.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def quickest(runs, path, prepare):
    """Each run's least time. They take turns, so that the machine's noise hits all alike."""
    times = [[prepare(path) or timed(run, path).wall for run in runs] for _ in range(REPEATS)]
    return np.min(times, axis=0)


def start_up(folder):
    frames = noise((256, 256))
    for name in "a.fits", "a.fits.gz", "a.ser", "a.png", "a.tif":
        io.write(frames if name == "a.ser" else frames[0], path := Path(folder, name))
        runs = read, lambda _: python("-c", "import numpy"), score
        plain, numpy, scored = quickest(runs, path, read)
        print(
            f"{name}: scored in {scored:.2f} s. Reading it takes {1000 * plain:.2f} ms, "
            f"and starting Python with NumPy {numpy:.2f} s"
        )


def night(path, write, shape, size):
    frames = noise(shape)
    write(path, frames, count := int(size / frames[0].nbytes))
    for place, prepare in ("disk", forget), ("cache", read):
        plain, scored = quickest((read, score), path, prepare)
        print(
            f"{path.name}, {count} frames of {shape}, from the {place}: read in {plain:.2f} s "
            f"({size / plain / 1e9:.1f} GB/s), scored in {scored:.2f} s"
        )


def main(gigabytes=6):
    with tempfile.TemporaryDirectory() as folder:
        start_up(folder)
    for name, write in ("SER", write_video), ("FITS", write_folder):
        for shape in (2160, 2560), (480, 640):
            with tempfile.TemporaryDirectory() as folder:
                night(Path(folder, name), write, shape, 1e9 * float(gigabytes))


if __name__ == "__main__":
    main(*sys.argv[1:])
