"""Solar scenes, seeing, particle hits and haze, for trying a method where the truth is known.

None of this shares code with the deconvolver, so that a mistake cannot hide in both.
"""

from solarrestore.simulate._burst import burst, photon_noise
from solarrestore.simulate._haze import extract_transmission, haze, landscape, transmission
from solarrestore.simulate._hits import hits, transplant_hits
from solarrestore.simulate._scene import coronagraph, scene
from solarrestore.simulate._turbulence import phase_screens, psfs

__all__ = [
    "burst",
    "coronagraph",
    "extract_transmission",
    "haze",
    "hits",
    "landscape",
    "phase_screens",
    "photon_noise",
    "psfs",
    "scene",
    "transmission",
    "transplant_hits",
]
