"""What finer pixels gain and cost, and what a mosaic gains from its own pixels.

python -m tests.benchmarks.upsampling
"""

import tempfile
from pathlib import Path

import numpy as np
from scipy import fft

from solarrestore import LuckyStacker, io, simulate

from ..helpers import deconvolver, error, optics_for
from ..videos import ser
from .common import timed, warm_up

SAMPLING = 2.1  # of the truth's pixels
SKIES = {"one layer": {}, "distortion and a high layer": {"distortion": 1, "high_layer": 0.1}}


def truth():
    """Return a scene as far as the aperture passes it."""
    modes = fft.dctn(simulate.scene(320, granule_size=11, random_state=2))
    return fft.idctn(modes * (np.hypot(*np.indices(modes.shape)) / 640 < 1 / SAMPLING))


def interpolated(image, shape):
    return fft.idctn(fft.dctn(image), s=shape) * np.prod(shape) / image.size


def main():
    warm_up()
    sun, seeing = truth(), {"d_over_r0": 3, "sampling": SAMPLING, "noise": 0.007, "random_state": 2}
    for name, sky in SKIES.items():
        frames = simulate.burst(sun, 64, binning=2, **seeing, **sky)
        for restorer in LuckyStacker(), deconvolver(**optics_for(SAMPLING / 2)):
            runs = [timed(restorer.set_params(upsample=n).transform, frames) for n in (2, 1, 2)]
            plain, fine = (error(interpolated(run.value, sun.shape), sun, 24) for run in runs[1:])
            print(
                f"{name}, {type(restorer).__name__}: error {plain:.3f}, and {fine:.3f} with "
                f"upsample=2, in {runs[2].cpu / runs[1].cpu:.1f} times the CPU time"
            )
    frames = 20000 * simulate.burst(sun, 32, **seeing)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "a.ser").write_bytes(ser(frames[:, ::-1].astype(np.uint16), color=8))
        for colour in "red", "green":
            burst = io.read(Path(folder, "a.ser"), channel=colour)
            restore = deconvolver(**optics_for(SAMPLING)).transform
            own, mixed = timed(restore, burst).value.data, timed(restore, burst.data).value
            print(
                f"A mosaic's {colour}: error {error(mixed / 20000, sun, 24):.3f} from interpolated "
                f"frames, and {error(own / 20000, sun, 24):.3f} from its own pixels"
            )


if __name__ == "__main__":
    main()
