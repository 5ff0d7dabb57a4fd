"""A first restoration of 16 x 256 x 256 from the shell, with nothing compiled, against the second.

The limit is the second run, which only imports the libraries, loads the kernels and restores.
With --without-avx512, a restoration is instead timed with and without those instructions.

python -m tests.benchmarks.startup [--without-avx512]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from llvmlite import binding

from .common import observe, timed_command
from .memory import OPTICS

RESTORE = f"-m solarrestore restore burst.fits -o sharp.fits --overwrite --jobs 1 {OPTICS}".split()
# After a command has loaded all that it needs, repeating it takes only the restoration's time.
REPEATED = """
import sys, time
from solarrestore._cli import main
times = []
for _ in range(4):
    began = time.process_time()
    main(sys.argv[1:], standalone_mode=False)
    times.append(time.process_time() - began)
print(min(times))
"""


def without_avx512():
    """Return the environment in which numba, NumPy and OpenBLAS each stop at AVX2."""
    features = binding.get_host_cpu_features()
    if not features.get("avx512f"):
        sys.exit("This processor has no AVX-512 to switch off.")
    features.update({name: False for name in features if name.startswith(("avx512", "avx10"))})
    dispatched = np._core._multiarray_umath.__cpu_dispatch__
    wide = [name for name in dispatched if name.startswith("AVX512") or name == "X86_V4"]
    return {
        "NUMBA_CPU_NAME": "haswell",
        "NUMBA_CPU_FEATURES": features.flatten(),
        "NPY_DISABLE_CPU_FEATURES": " ".join(wide),
        "OPENBLAS_CORETYPE": "Haswell",
    }


def restoration_alone(folder, **environment):
    printed = timed_command(["-c", REPEATED, *RESTORE[2:]], folder, **environment).value
    return float(printed.split()[-1])


def first_against_second(folder):
    cache = {"NUMBA_CACHE_DIR": str(folder / "cache")}
    first, *later = (timed_command(RESTORE, folder, **cache).cpu for _ in range(4))
    second, alone = np.median(later), restoration_alone(folder, **cache)
    print(f"First run: {first:.1f} CPU s, {first / second:.1f} times the second")
    print(
        f"Second run, the limit: {second:.1f} CPU s, of which {alone:.1f} restore and "
        f"{second - alone:.1f} import and load"
    )


def narrow_against_wide(folder):
    images = []
    for name, environment in {"With": {}, "Without": without_avx512()}.items():
        print(f"{name} AVX-512: {restoration_alone(folder, **environment):.2f} CPU s")
        images.append(fits.getdata(folder / "sharp.fits", memmap=False))
    difference = np.nanstd(images[1] - images[0]) / np.nanstd(images[0])
    print(f"The images differ by {difference:.1e} of their standard deviation")


def main():
    with tempfile.TemporaryDirectory() as folder:
        fits.writeto(Path(folder, "burst.fits"), np.uint16(20000 * observe()[0]))
        measure = narrow_against_wide if "--without-avx512" in sys.argv else first_against_second
        measure(Path(folder))


if __name__ == "__main__":
    main()
