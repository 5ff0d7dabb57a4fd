"""Phase diversity beside torchmfbd if that is installed, and the memory of a scan.

python -m tests.benchmarks.channels diversity | scan [SIDE]
"""

import sys
import tempfile
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np
from astropy.nddata import NDData

from solarrestore import Channel, Channels, io

from ..helpers import best_frame_error, deconvolver, error, moved
from . import peer
from .common import cpu_of_children, observe, periodic_burst, timed, warm_up
from .memory import OPTICS, command, measure

STATIC = [0, 0, 0, 0.03, -0.06, 0.04, 0.04, -0.03, 0.02, 0.02, 0.03]
SKIES = {
    "open, D/r0 = 9": (12, {"d_over_r0": 9, "high_layer": 0.12}),
    "35 modes, D/r0 = 6": (12, {"d_over_r0": 6, "high_layer": 0.12, "corrected_modes": 35}),
    "one pair, in space": (1, {"d_over_r0": 0}),
}


def diversity():
    for name, (count, sky) in SKIES.items():
        options = {"sunspot": False, "noise": 0.007, "static_zernikes": STATIC, **sky}
        (wide, truth), (twin, _) = (observe(256, count, defocus=d, **options) for d in (0, 1))
        seen = 0.8 * np.array([moved(frame, (3.4, -5.7)) for frame in twin])
        channels = Channels(wide=wide, twin=Channel(seen, shows="wide", defocus=1))
        told = {"corrected_modes": sky.get("corrected_modes", 0)}
        told |= {"r0": f"{1 / sky['d_over_r0']} m"} if told["corrected_modes"] else {}
        both = timed(deconvolver(**told).restore, channels)
        runs = {"diversity": (both.value.image["wide"], both.cpu)}
        if count > 1:
            runs["in focus alone"] = (
                (run := timed(deconvolver(**told).transform, wide)).value,
                run.cpu,
            )
        if find_spec("torchmfbd"):  # it is given matched cameras
            run = timed(peer.restore, *peer.prepare_pair(wide, twin))
            runs["torchmfbd"] = run.value, run.cpu
        wrong = np.linalg.norm(both.value.static_zernikes - np.pad(STATIC, (0, 25)))
        print(f"{name}: best frame {best_frame_error(wide, truth):.3f}, static off by {wrong:.3f}")
        for method, (image, cpu) in runs.items():
            print(f"  {method:15} error {error(image, truth, 24):.3f}, {cpu / both.cpu:.2f} CPU")


def write_scan(folder, side, tunings=12, states=4, repeats=6):
    """Write a scan as the SST does. Both beams see the wide band's scene, with more noise."""
    rng, start = np.random.default_rng(0), np.datetime64("2024-05-10T08:00:00")
    for tuning in range(tunings):
        frames = periodic_burst((side, side), states * repeats, d_over_r0=5, seed=tuning)
        for state, camera in product(range(states), "WTR"):
            numbers = state + states * np.arange(repeats)
            counts = rng.poisson((20000 if camera == "W" else 4000) * frames[numbers].clip(0))
            cards = {"CAMERA": f"Crisp-{camera}", "STATE": f"8542_8542_{50 * tuning:+05}_lc{state}"}
            times = start + np.timedelta64(27, "ms") * (numbers + tuning * states * repeats)
            cube = NDData(counts.astype("i2"), meta=cards | {"FRAME_TIMES": times})
            (folder / camera).mkdir(exist_ok=True)
            io.write(cube, folder / camera / f"{tuning}_{state}.fits")
    signs = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)
    for camera, sign in ("T", 1), ("R", -1):
        np.savetxt(folder / f"{camera}.txt", np.c_[np.ones(4), sign * signs])


def scan(side=1024):
    beams = "--with nb=T --with nb=R --modulation nb=T.txt --modulation nb=R.txt"
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        write_scan(Path(folder), side)
        for name, line in ("The wide band", "--join -o wide.fits"), ("The scan", f"{beams} -o out"):
            before = cpu_of_children()
            measure(f"{name}, {side} x {side}", folder, command(f"restore W {line} {OPTICS}"))
            seconds.append(cpu_of_children() - before)
    print(f"{seconds[1]:.0f} CPU s, {seconds[1] / seconds[0]:.1f} times the wide band's")


if __name__ == "__main__":
    warm_up()
    name, *sizes = sys.argv[1:] or ["diversity"]
    {"diversity": diversity, "scan": scan}[name](*map(int, sizes))
