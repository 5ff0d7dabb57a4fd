"""A night of 20 bursts of 16 x 256 x 256 from the shell, on two cores against one.

The limit is what two cores would give if they shared all but the start perfectly. The start, in
which the command loads its libraries and learns the telescope, is timed as the command that
resumes the night for one burst, less that burst's share.

python -m tests.benchmarks.night
"""

import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits

from .common import observe, timed_command
from .memory import OPTICS

BURSTS, DIFFERENT = 20, 5


def restore(folder, jobs):
    line = f"-m solarrestore restore night -o on_{jobs} --jobs {jobs} {OPTICS}"
    return timed_command(line.split(), folder)


def main():
    bursts = [np.uint16(20000 * observe(seed=seed)[0]) for seed in range(DIFFERENT)]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "night").mkdir()
        for index in range(BURSTS):
            fits.writeto(folder / f"night/{index:02}.fits", bursts[index % DIFFERENT])
        compiling = f"-m solarrestore restore night/00.fits -o first.fits {OPTICS}"
        timed_command(compiling.split(), folder)
        one, two = restore(folder, 1), restore(folder, 2)
        same = all(
            fits.getdata(path).tobytes() == fits.getdata(folder / "on_2" / path.name).tobytes()
            for path in (folder / "on_1").iterdir()
        )
        (folder / "on_1/00.fits").unlink()
        resumed = restore(folder, 1).wall
    start = resumed - (one.wall - resumed) / (BURSTS - 1)
    print(
        f"One core: {one.wall:.1f} s ({one.cpu:.1f} CPU s). Two: {two.wall:.1f} s ({two.cpu:.1f} "
        f"CPU s), {one.wall / two.wall:.2f} times as fast; same results: {same}"
    )
    print(f"The limit, with {start:.1f} s to start: {2 * one.wall / (one.wall + start):.2f} times")


if __name__ == "__main__":
    main()
