"""The share of the deconvolver's CPU time that goes into its Fourier transforms.

python -m tests.benchmarks.transforms

Those of the sampler and of the patches are matrix products. Their limit is the count of their
operations at the best speed that BLAS or our own product reaches on one core.
"""

from unittest.mock import patch

import numpy as np

from solarrestore._kernels.threads import serial_blas
from solarrestore._mfbd.wavefront import sampler
from solarrestore._simd import fourier
from solarrestore._simd.lanes import LANES
from solarrestore._simd.products import _product
from solarrestore._simd.propagation import make_propagator

from ..helpers import deconvolver
from .common import observe, timed, warm_up

BURSTS = {
    "16 x 256 x 256, one PSF": (256, 16, {}),
    "24 x 256 x 256, high layer": (256, 24, {"high_layer": 0.15}),
    "100 x 432 x 512, high layer": ((432, 512), 100, {"high_layer": 0.15}),
}


def operations(down, across):
    """Count the multiplications and additions that transform a frame's four parities."""
    (rows, new_rows), (columns, new_columns) = down.shape[1:], across.shape[1:]
    return 8 * new_rows * columns * (rows + new_columns)


def best_speed():
    large, small = np.ones((2000, 2000), np.float32), np.ones((96, 96), np.float32)
    source, out = np.ones((2, small.size * LANES), np.float32)

    def ours():
        for _ in range(1000):
            _product(small, source, out, 96)

    runs = {2 * 2000**3: lambda: large @ large, 2000 * LANES * 96**3: ours}
    with serial_blas():
        return max(count / timed(run).cpu for count, run in runs.items() for _ in range(5))


def main():
    warm_up()
    peak = best_speed()
    counts, leapfrog = [], sampler.leapfrog

    def in_sampler(posterior, step, *rest):
        optics = make_propagator(posterior.pupil, posterior.likelihood.count, step.shape[1])
        each = 2 * operations(*2 * [optics.to_focus]) + operations(*2 * [optics.to_frequency])
        beams = len(posterior.beams.scales)
        counts.append(2 * sampler.STEPS * beams * (each + 2 * optics.to_phase.size))
        return leapfrog(posterior, step, *rest)

    def in_patch(transform):
        def counted(source, shape, corner, margins, down, across, out):
            counts.append(len(source) * operations(down, across))
            transform(source, shape, corner, margins, down, across, out)

        return counted

    for name, (shape, count, sky) in BURSTS.items():
        frames, _ = observe(shape, count, d_over_r0=6, **sky)
        counts.clear()
        with (
            patch.object(sampler, "leapfrog", in_sampler),
            patch.object(fourier, "_to_spectra", in_patch(fourier._to_spectra)),
            patch.object(fourier, "_to_images", in_patch(fourier._to_images)),
        ):
            cpu = timed(deconvolver(n_jobs=1).transform, frames).cpu
        limit = sum(counts) / peak
        print(f"{name}: {cpu:.2f} CPU s; limit {limit:.2f} s at {peak / 1e9:.0f} GFlop/s")


if __name__ == "__main__":
    main()
