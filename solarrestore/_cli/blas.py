"""Holds Apple's BLAS to one thread, which threadpoolctl does for all the others."""

import os
import sys


def limit_apple_blas() -> None:
    """Set the variable that Accelerate reads as NumPy loads, unless the user has set it."""
    if sys.platform == "darwin":
        os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")
