import matplotlib
import pytest
from astropy.utils import iers
from hypothesis import settings

from solarrestore import simulate

from .helpers import SAMPLING

matplotlib.use("Agg")
iers.conf.auto_download = False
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
