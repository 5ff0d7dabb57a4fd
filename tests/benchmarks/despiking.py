"""The despiker's photometry, and its time and memory beside astroscrappy's.

pip install astroscrappy
python -m tests.benchmarks.despiking
python -m tests.benchmarks.despiking FILE...  # the time alone, on your own images
"""

import sys
import tracemalloc
import warnings
from pathlib import Path

import astroscrappy
import numpy as np
from scipy import ndimage

from solarrestore import SoftMorphFilter, io, morphology, simulate

from ..helpers import left_over, source
from .common import timed

WAYS = {"default": SoftMorphFilter(), "paper": SoftMorphFilter(replace="all")}
MIDDLE = np.arange(25).reshape(5, 5) == 12


def one_erosion(image):
    """The limit: the pixels are read, go through the method's soft erosion, and are written."""
    return morphology.soft_erosion(image, MIDDLE, ~MIDDLE, rank=6)


def least_cpu(functions, image, repeats=5):
    """Each function's least time. They take turns, so that the machine's noise hits all alike."""
    return np.min([[timed(f, image).cpu for f in functions] for _ in range(repeats)], axis=0)


def compare(images):
    """Print the times for some pairs of a name and an image, and the range of their ratios."""
    functions = SoftMorphFilter(n_jobs=1).fit_transform, one_erosion, astroscrappy.detect_cosmics
    print("CPU time as a share of astroscrappy's: ours, and the limit of one soft erosion")
    shares = []
    for name, image in images:
        despiker, limit, peer = least_cpu(functions, image)
        shares.append((despiker / peer, limit / peer))
        label = "{:44} {:4} x {:4}".format(name[-44:], *image.shape)
        print(f"  {label}  {despiker / peer:.3f}  {limit / peer:.4f}  ({despiker:.3f} s)")
    if shares:
        (low, least), (high, most) = np.min(shares, axis=0), np.max(shares, axis=0)
        print(f"From {low:.3f} to {high:.3f}; the limit from {least:.4f} to {most:.4f}")


def first_images(paths):
    """Yield each file's name and first image, with zeros in its gaps: astroscrappy takes no NaN."""
    for path in paths:
        with warnings.catch_warnings(action="ignore"):  # real headers break the standard
            data = np.asarray(io.read(path).data)
        yield Path(path).name, np.nan_to_num(data[(0,) * (data.ndim - 2)])


def speed():
    sky, despike = simulate.coronagraph(1024, random_state=0), SoftMorphFilter(n_jobs=1).transform
    images = {
        f"{coverage:.0%} hit": simulate.hits(sky, coverage, amplitude=3000, random_state=0)
        for coverage in (0, 0.01, 0.1, 0.3)
    }
    compare(images.items())
    snowy = images["10% hit"]
    large = np.tile(snowy, (4, 4))
    (small_time,), (large_time,) = (least_cpu([despike], image, 3) for image in (snowy, large))
    print(f"4096 x 4096: {large_time / small_time / 16:.2f} times the time for a pixel")
    tracemalloc.start()
    despike(large)
    print(f"  and {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB beside the input")
    tracemalloc.stop()


def regions():
    sky = simulate.coronagraph(1024, random_state=0)
    print("Error left, and bias in the summed flux of 32 x 32 regions (mean and worst)")
    for coverage in 0.01, 0.1, 0.3:
        snowy = simulate.hits(sky, coverage, amplitude=3000, random_state=0)
        results = {name: way.transform(snowy) for name, way in WAYS.items()}
        results |= {"5 x 5 median": ndimage.median_filter(snowy, 5), "untreated": snowy}
        for name, result in results.items():
            sums = [a.reshape(32, 32, 32, 32).sum(axis=(1, 3), dtype=float) for a in (result, sky)]
            bias = sums[0] / sums[1] - 1
            print(
                f"  {coverage:4.0%} hit  {name:13} {left_over(result, snowy, sky):6.3f}  "
                f"{bias.mean():+8.3%}  {np.abs(bias).max():7.2%}"
            )


def sources():
    rng, shape = np.random.default_rng(0), (256, 256)
    places = np.mgrid[24:240:24, 24:240:24].reshape(2, -1).T + rng.random((81, 2))
    peaks = np.geomspace(100, 10000, 81)
    print("Flux kept in sources 10 to 1000 times the noise, with 1% of the pixels hit")
    for fwhm in 1.5, 2, 2.3, 2.5, 3, 5:
        light = np.array(
            [
                sum(
                    peak * source(shape, at + 0.7 * t, fwhm)
                    for at, peak in zip(places, peaks, strict=True)
                )
                for t in range(5)
            ]
        )
        empty = simulate.hits(
            rng.normal(100, 10, light.shape), 0.01, amplitude=1000, random_state=0
        )
        ways = WAYS | {
            "temporal": SoftMorphFilter(temporal=True),
            "psf_width": SoftMorphFilter(psf_width=fwhm),
        }
        kept = {
            name: (way.transform(empty + light) - way.transform(empty))[light > 0.5].sum()
            / light.sum()
            for name, way in ways.items()
        }
        print(
            f"  FWHM {fwhm:3}  " + "  ".join(f"{name} {share:6.1%}" for name, share in kept.items())
        )


if __name__ == "__main__":
    if sys.argv[1:]:
        compare(first_images(sys.argv[1:]))
    else:
        speed()
        regions()
        sources()
