"""Runs the command line, also as ``python -m solarrestore``."""

import atexit
import gc

from solarrestore._cli import main
from solarrestore._cli.blas import limit_apple_blas

_YOUNG_OBJECTS = 100_000  # between two collections, where Python has 700


def run() -> None:
    """Run a command in a process of its own.

    The libraries make a million lasting objects as they load. Searching those for garbage, then and
    at the exit, would take a quarter of a short command's time.
    """
    gc.set_threshold(_YOUNG_OBJECTS)
    atexit.register(gc.freeze)
    limit_apple_blas()
    main()


if __name__ == "__main__":
    run()
