"""Phase diversity beside torchmfbd if that is installed, and the memory of a scan.

python -m tests.benchmarks.channels [diversity] [scan]
"""

import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from solarrestore import Channel, Channels, io

from ..helpers import best_frame_error, deconvolver, error, moved
from . import peer
from .common import observe, timed, warm_up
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


def scan(tunings=12, states=4, repeats=3):
    count = tunings * states
    frames = (observe(384, count * repeats)[0] * 20000).astype(np.uint16)
    with tempfile.TemporaryDirectory() as folder:
        io.write(frames, Path(folder, "wide.ser"))
        line = f"restore wide.ser -o out {OPTICS}"
        for index in range(count):
            tuning, state = divmod(index, states)
            exposures = [(tuning * repeats + turn) * states + state for turn in range(repeats)]
            io.write(frames[exposures] // 4, Path(folder, f"s{index}.ser"))
            line += f" --with s{index}=s{index}.ser --set s{index}.noise_filter=t{tuning}"
            line += f" --set s{index}.frames={','.join(map(str, exposures))}"
        measure(f"{count} states of {repeats} frames of 384 x 384", folder, command(line))


if __name__ == "__main__":
    warm_up()
    for name in sys.argv[1:] or ["diversity", "scan"]:
        {"diversity": diversity, "scan": scan}[name]()
