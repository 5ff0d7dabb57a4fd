"""
Apply the PSFs to a second channel
==================================

A faint narrow-band channel is restored with the PSFs of a bright one taken at the same moments.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

from solarrestore import MultiFrameBlindDeconvolver, io, plotting, simulate

# %%
# One seed gives both channels the same seeing.

faint = simulate.scene(192, granule_size=14, random_state=2)
wide = simulate.burst(simulate.scene(192, random_state=1), 16, noise=0.005, random_state=0)
narrow = simulate.burst(faint, 16, noise=0.1, random_state=0)

optics = {"diameter": "1 m", "wavelength": "858 nm", "pixel_scale": "0.059 arcsec"}
result = MultiFrameBlindDeconvolver(**optics).restore(wide)
plotting.psf_field(result)

# %%
# The result can be saved, and applied another day.

with tempfile.TemporaryDirectory() as folder:
    io.write(result, Path(folder, "wide.fits"))
    restored = io.read_result(Path(folder, "wide.fits")).apply(narrow)

plotting.before_after(narrow, restored, faint)
plt.show()
