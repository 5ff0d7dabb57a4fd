"""The commands' peak memory on a camera's full burst and on a long video. Linux only.

python -m tests.benchmarks.memory [burst] [video]

It needs 15 GB in the folder for temporary files, and about 20 minutes.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from astropy.io import fits

from .common import observe, periodic_burst, warm_up, write_video

OPTICS = "--diameter 1m --wavelength 854.2nm --pixel-scale 0.059arcsec"
SELECT = (
    "import solarrestore as s;"
    "s.io.write(s.FrameSelector(keep=0.2).transform(s.io.read('video.ser')), 'best.ser')"
)


def memory_of(process):
    """Return the allocated and the resident MB of a process together with its helpers."""
    sums = {"RssAnon": 0, "VmRSS": 0}
    with suppress(psutil.Error, OSError):  # any of them may just have ended
        for member in process, *process.children():
            status = Path(f"/proc/{member.pid}/status").read_text()
            for field, kilobytes in re.findall(r"(RssAnon|VmRSS):\s*(\d+)", status):
                sums[field] += int(kilobytes) * 1024 / 1e6
    return list(sums.values())


def measure(name, folder, arguments, on_start=None, **environment):
    """Print a command's peaks of allocated and of resident memory, sampled, and its time."""
    began, peaks = time.perf_counter(), np.zeros(2)
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "cwd": folder}
    with psutil.Popen([sys.executable, *arguments], env=os.environ | environment, **options) as run:
        if on_start:
            on_start(run.pid)
        while run.poll() is None:
            peaks = np.maximum(peaks, memory_of(run))
            time.sleep(0.05)
        if run.returncode:
            sys.exit(run.stderr.read().decode())
    seconds, (allocated, resident) = time.perf_counter() - began, peaks.round().astype(int)
    print(f"{name}: {allocated} MB allocated, {resident} MB resident, {seconds:.0f} s", flush=True)


def command(line):
    return ["-m", "solarrestore", *line.split(), "--jobs", "2"]


def write_full_burst(folder):
    """Write 100 files of a camera's size, whose blur and distortion change across the field.

    A small part of them goes into a folder of its own.
    """
    tile = periodic_burst((432, 512), 100, d_over_r0=6, high_layer=0.15)
    for name in "burst", "small":
        Path(folder, name).mkdir()
    for index, frame in enumerate((tile * 20000).astype(np.uint16)):
        fits.writeto(Path(folder, "burst", f"{index}.fits"), np.tile(frame, (5, 5)))
        if index < 12:
            fits.writeto(Path(folder, "small", f"{index}.fits"), frame)


def burst(folder):
    tile = periodic_burst((432, 512), 200, d_over_r0=5, distortion=1)
    Path(folder, "burst").mkdir()
    for index, frame in enumerate((tile * 20000).astype(np.uint16)):
        fits.writeto(Path(folder, "burst", f"{index}.fits"), np.tile(frame, (5, 5)))
    print("200 FITS files of 2560 x 2160, 2.2 GB")
    measure("  score", folder, command("score burst"))
    measure("  lucky", folder, command("restore burst -o a.fits --method lucky"))
    measure("  deconvolve", folder, command(f"restore burst -o b.fits --max-iter 1 {OPTICS}"))


def video(folder):
    frames, _ = observe((480, 640), 50, distortion=1)
    write_video(Path(folder, "video.ser"), (frames * 2500).astype(np.uint16), 20000)
    print("A video of 20000 frames of 640 x 480, 12 GB")
    measure("  score", folder, command("score video.ser"))
    measure("  select", folder, ["-c", SELECT])
    measure("  lucky", folder, command("restore video.ser -o a.fits --method lucky"))


def main():
    warm_up()
    for name in sys.argv[1:] or ["burst", "video"]:
        with tempfile.TemporaryDirectory() as folder:
            {"burst": burst, "video": video}[name](folder)


if __name__ == "__main__":
    main()
