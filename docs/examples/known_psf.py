"""
Deconvolve one image with a known PSF
=====================================

A real SDO/AIA image is blurred by a core and by scattered light, and sharpened again.
"""

import matplotlib.pyplot as plt
import numpy as np
import sunpy.data.test
from scipy import signal

from solarrestore import KnownPSFDeconvolver, io, plotting, simulate

# %%
# The sample that comes with sunpy is a thumbnail, so it can stand for the true scene.

sun = io.read(sunpy.data.test.get_test_filepath("aia_171_level1.fits"))
radius = np.hypot(*(np.indices((41, 41)) - 20))
core, wings = np.exp(-(radius**2) / 2), (1 + radius**2 / 9) ** -1.5
psf = 0.75 * core / core.sum() + 0.25 * wings / wings.sum()
blurred = type(sun)(signal.fftconvolve(sun.data.clip(0), psf, "same"), sun.meta)
blurred = simulate.photon_noise(blurred, 0.01, random_state=0)

result = KnownPSFDeconvolver(psf, uncertainty=True).restore(blurred)
plotting.before_after(blurred, result.image, sun)

# %%
# Neighbouring pixels have correlated errors, so the error of a flux comes from the samples.

region = np.s_[60:70, 60:70]
error = np.std([scene.data[region].sum() for scene in result.samples(20, random_state=0)])
print(f"True flux: {sun.data[region].sum():.0f}")
print(f"Blurred: {blurred.data[region].sum():.0f}")
print(f"Deconvolved: {result.image.data[region].sum():.0f} +- {error:.0f}")
plt.show()
