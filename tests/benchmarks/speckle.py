"""Speckle reconstruction beside the other restorers, and on a burst of DKIST's size (Linux only).

python -m tests.benchmarks.speckle [methods] [dkist]

DKIST's burst needs 4.5 GB in the folder for temporary files.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits

from solarrestore import LuckyStacker, SpeckleReconstructor

from .. import helpers
from .common import cpu_of_children, observe, periodic_burst, timed, warm_up
from .memory import command, measure

SKIES = {
    "D/r0 = 4": {"d_over_r0": 4, "wind": 0.01},
    "D/r0 = 8": {"d_over_r0": 8, "wind": 0.01},
    "D/r0 = 12": {"d_over_r0": 12, "wind": 0.01},
    "35 modes, D/r0 = 8": {"d_over_r0": 8, "wind": 0.06, "corrected_modes": 35},
}
COUNTS = 10, 30, 100
INNER = np.s_[24:-24, 24:-24]


def methods():
    for name, sky in SKIES.items():
        frames, truth = observe(256, COUNTS[-1], sunspot=False, noise=0.007, high_layer=0.12, **sky)
        told = {**helpers.OPTICS, "corrected_modes": sky.get("corrected_modes", 0), "n_jobs": 1}
        if told["corrected_modes"]:
            told["r0"] = f"{1 / sky['d_over_r0']} m"
        restorers = (
            LuckyStacker(n_jobs=1),
            SpeckleReconstructor(**told),
            helpers.deconvolver(**told),
        )
        for count in COUNTS:
            best = helpers.best_frame_error(frames[:count], truth)
            print(f"{name}, {count} frames: best frame {best:.3f}")
            for restorer in restorers:
                run = timed(restorer.transform, frames[:count])
                error = helpers.error(run.value, truth, 24)
                print(
                    f"  {type(restorer).__name__:26} error {error:.3f},"
                    f" contrast {run.value[INNER].std() / truth[INNER].std():.2f}, {run.cpu:.1f} s",
                    flush=True,
                )


def dkist(tiles=8):
    """Restore 80 files as DKIST's VBI takes them. They repeat a tile of 512 pixels."""
    diameter, wavelength, pixel, r0, modes = 4, 450e-9, 0.011, 0.11, 1500
    tile = periodic_burst(
        (512, 512),
        80,
        sampling=np.degrees(wavelength / diameter) * 3600 / pixel,
        d_over_r0=diameter / r0,
        corrected_modes=modes,
        distortion=1,
    )
    line = (
        f"restore burst -o a.fits --method speckle --diameter {diameter}m --r0 {r0}m "
        f"--wavelength {wavelength * 1e9:.0f}nm --pixel-scale {pixel}arcsec "
        f"--corrected-modes {modes}"
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "burst").mkdir()
        for index, frame in enumerate((tile * 20000).astype(np.uint16)):
            fits.writeto(Path(folder, "burst", f"{index}.fits"), np.tile(frame, (tiles, tiles)))
        before = cpu_of_children()
        measure(f"80 FITS files of {512 * tiles} x {512 * tiles}", folder, command(line))
    print(f"  {cpu_of_children() - before:.0f} CPU seconds")


def main():
    warm_up()
    timed(SpeckleReconstructor().transform, observe(96, 4, distortion=1)[0])
    for name in sys.argv[1:] or ["methods", "dkist"]:
        {"methods": methods, "dkist": dkist}[name]()


if __name__ == "__main__":
    main()
