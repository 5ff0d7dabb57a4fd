"""Time and memory of deconvolving 4096 x 4096 pixels with a PSF of the same size, beside aiapy.

Run as ``python -m tests.benchmarks.known_psf [SIDE]``. aiapy is timed if it can be imported.
"""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import ndimage, signal

from solarrestore import KnownPSFDeconvolver

from .common import timed


def mesh_psf(side):
    """A PSF built as aiapy builds AIA's, which takes that many minutes: a core and two meshes."""
    psf, near = np.zeros((side, side)), np.arange(-3, 4)

    def add(down, across, light):
        rows, columns = (round(place) + near for place in (down, across))
        spot = np.outer(np.exp(-4.5 * (rows - down) ** 2), np.exp(-4.5 * (columns - across) ** 2))
        if max(abs(down), abs(across)) < side // 2 - 4:
            psf[np.ix_(rows + side // 2, columns + side // 2)] += light * spot / spot.sum()

    for spacing, angles in (16.26, [40, 50, -40, -50]), (0.377, [45, -45]):
        for angle in np.radians(angles):
            for order in (*range(-100, 0), *range(1, 101)):
                light = np.sinc(order * 34 / 362) ** 2
                add(order * spacing * np.sin(angle), order * spacing * np.cos(angle), light)
    psf *= 0.33 / psf.sum()
    add(0, 0, 0.67)
    return psf


def write_case(side, folder):
    """A full disc with a textured corona and a flare, in photons."""
    rng, (y, x) = np.random.default_rng(0), np.ogrid[:side, :side]
    texture = np.zeros((side, side), "f4")
    for width in 1.5, 5, 20:
        layer = ndimage.gaussian_filter(rng.standard_normal(texture.shape, "f4"), width)
        texture += 0.015**0.5 * width**0.5 * layer / layer.std()
    height = np.hypot(y - side / 2, x - side / 2) / (0.39 * side) - 1
    truth = 200 * np.exp(texture - 12 * np.maximum(height, 0)) + 2
    truth += 1e4 * np.exp(-((y - 0.4 * side) ** 2 + (x - 0.6 * side) ** 2) / 18)
    psf = mesh_psf(side)
    blurred = signal.fftconvolve(truth.astype("f4"), np.pad(psf, (0, 1)).astype("f4"), "same")
    image = rng.poisson(np.maximum(blurred, 0)).astype("f4")
    np.savez(folder / "case.npz", image=image, psf=psf, truth=truth.astype("f4"))


def ours(image, psf):
    return KnownPSFDeconvolver(psf, n_jobs=1).transform(image)


def aiapy(image, psf):
    import sunpy.map
    from aiapy.psf import deconvolve

    smap = sunpy.map.Map(image, {"cunit1": "arcsec", "cunit2": "arcsec"})
    return deconvolve(smap, psf=psf, use_gpu=False).data


def measure(method, folder):
    case = np.load(folder / "case.npz")
    image, psf = case["image"], case["psf"]
    timed(method, image[:64, :64], mesh_psf(64))  # imports and compiles
    run = timed(method, image, psf)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    after, before = (
        np.std(np.sqrt(one.clip(0)) - np.sqrt(case["truth"])) for one in (run.value, image)
    )
    return f"{run.cpu:.1f} s of CPU, {memory:.2f} GB, {after / before:.2f} of the input's error"


def in_new_process(function, *arguments):
    """Keeps one step's peak memory out of the next one's."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        in_new_process(write_case, int(sys.argv[1]) if sys.argv[1:] else 4096, Path(name))
        for method in ours, aiapy:
            try:
                print(f"{method.__name__}: {in_new_process(measure, method, Path(name))}")
            except ImportError as error:
                print(f"{method.__name__}: not timed ({error})")
