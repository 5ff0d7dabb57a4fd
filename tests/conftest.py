import atexit
import gc
import os

import matplotlib
import pytest
from astropy.io import fits
from astropy.utils import iers
from hypothesis import settings
from threadpoolctl import threadpool_limits

from solarrestore import simulate

from .helpers import SAMPLING, deconvolver

# The tests already fill the cores, on which idle BLAS threads would spin.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
threadpool_limits(1)
# Imports and compilation make millions of lasting objects, which need not be searched for garbage.
gc.set_threshold(100_000)
atexit.register(gc.freeze)
matplotlib.use("Agg")
iers.conf.auto_download = False
if os.name == "nt":
    # Windows cannot replace or remove a file while an array that a test has read is mapped to it.
    fits.conf.use_memmap = False
settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def sun():
    """Granulation alone: its low contrast makes every artefact show."""
    image = simulate.scene(144, sunspot=False, random_state=3)
    image.flags.writeable = False
    return image


@pytest.fixture(scope="session")
def frames(sun):
    burst = simulate.burst(sun, 10, d_over_r0=4, sampling=SAMPLING, random_state=3)
    burst.flags.writeable = False
    return burst


@pytest.fixture(scope="session")
def plain(frames):
    """Their deconvolution with default parameters."""
    return deconvolver().restore(frames)
