"""Aligning a long series of large images from files, beside scikit-image. Linux only.

python -m tests.benchmarks.series [COUNT ...]

The default counts are 50 and 500, which need 13 GB in the folder for temporary files.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage
from skimage.registration import optical_flow_ilk
from skimage.transform import warp

from solarrestore import SeriesAligner, simulate

from .common import cpu_of_children, timed
from .memory import command, measure

SIDE, DISTINCT = 2048, 10


def images():
    """Return a few images that jitter and stretch. A long series repeats them."""
    rng, grid = np.random.default_rng(0), np.indices((SIDE, SIDE), np.float32) + 16
    sun = ndimage.spline_filter(simulate.scene(SIDE + 32, random_state=0))
    made = []
    for _ in range(DISTINCT):
        stretch = ndimage.zoom(rng.normal(0, 0.4, (2, 32, 32)), (1, SIDE / 32, SIDE / 32), order=2)
        places = grid + stretch + rng.normal(0, 2.5, (2, 1, 1))
        image = ndimage.map_coordinates(sun, places, prefilter=False, mode="mirror")
        made.append(rng.poisson(20000 * image).astype("u2"))
    return made


def with_scikit_image(earlier, later):
    flow = optical_flow_ilk(earlier, later)
    return warp(later, np.indices(later.shape) + flow, order=3)


def main(counts):
    made = images()
    timed(SeriesAligner().transform, [image[:256, :256] for image in made])  # compiles the kernels
    peer = timed(with_scikit_image, *(image.astype("f4") / 20000 for image in made[:2])).cpu
    print(f"scikit-image: {peer:.1f} CPU s an image")
    for count in counts:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "in").mkdir()
            for index in range(count):
                fits.writeto(Path(folder, "in", f"{index}.fits"), made[index % DISTINCT])
            before = cpu_of_children()
            measure(f"{count} images", folder, command("align in -o night.fits"))
            each = (cpu_of_children() - before) / count
            print(f"  {each:.2f} CPU s an image, {peer / each:.1f} times as fast")


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or [50, 500])
