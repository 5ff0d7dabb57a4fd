"""The default command on an 8-bit SER video of a whole disc: time, memory and error. Linux only.

python -m tests.benchmarks.video [FOLDER]

The video has 3000 frames of 1920 x 1080, and takes 6.2 GB. If a folder is given, the video and the
image stay there, and the next run takes the same video.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage

from solarrestore import io

from ..discs import gusty_frames, solar_disc
from ..helpers import offset
from ..videos import ser
from .common import cpu_of_children, warm_up
from .memory import command, measure

SHAPE, RADIUS, N_FRAMES = (1080, 1920), 480, 3000


def write(path, truth, count):
    with path.open("wb") as file:
        file.write(ser(np.zeros((1, *truth.shape), np.uint8), count=count)[:178])
        for frame in gusty_frames(truth, count):
            file.write(frame[::-1].tobytes())


def errors(image, truth, radius):
    """The rms errors in counts on the disc, along the limb and in the sky, after the best shift."""
    middle = tuple(slice(n // 2 - radius // 2, n // 2 + radius // 2) for n in truth.shape)
    shift = offset(image[middle], truth[middle])
    moved = ndimage.shift(np.where(np.isnan(image), truth, image), -shift, order=5, mode="nearest")
    rows, columns = np.ogrid[: truth.shape[0], : truth.shape[1]]
    height = np.hypot(rows - truth.shape[0] / 2, columns - truth.shape[1] / 2) - radius
    parts = {"disc": height < -8, "limb": np.abs(height) <= 8, "sky": height > 8}
    return {name: np.sqrt(np.mean((moved - truth)[part] ** 2)) for name, part in parts.items()}


def main():
    warm_up()
    truth = solar_disc(SHAPE, RADIUS)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(sys.argv[1] if sys.argv[1:] else temporary).resolve()
        if not (folder / "video.ser").exists():
            write(folder / "video.ser", truth, N_FRAMES)
        before = cpu_of_children()
        measure("The video", folder, command("restore video.ser -o sharp.fits --overwrite"))
        print(f"  {cpu_of_children() - before:.0f} CPU s")
        first = io.read(folder / "video.ser").data[0]
        for name, image in {"Result": fits.getdata(folder / "sharp.fits"), "Frame": first}.items():
            left = errors(np.asarray(image, float), truth, RADIUS)
            listed = ", ".join(f"{part} {value:.2f}" for part, value in left.items())
            print(f"  {name}'s rms error in counts: {listed}")


if __name__ == "__main__":
    main()
