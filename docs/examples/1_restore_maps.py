"""
Restore a burst of Maps
=======================

Sixteen short exposures of a sunspot become one sharp Map, on the frames' own coordinates.
"""

import astropy.units as u
import matplotlib.pyplot as plt
import sunpy.map
from astropy.coordinates import SkyCoord

from solarrestore import MultiFrameBlindDeconvolver, plotting, simulate

# %%
# Your own burst would come from ``sunpy.map.Map("burst/*.fits")``. This one is simulated.

scene = simulate.scene(256, random_state=1)
center = SkyCoord(
    200 * u.arcsec, -150 * u.arcsec, frame="helioprojective", obstime="2024-05-10", observer="earth"
)
header = sunpy.map.make_fitswcs_header(
    scene, center, scale=[0.059, 0.059] * u.arcsec / u.pix, wavelength=858 * u.nm
)
burst = simulate.burst(sunpy.map.Map(scene, header), 16, d_over_r0=7, random_state=1)

# %%
# The wavelength and the pixel scale are in the headers, so only the aperture is given.

result = MultiFrameBlindDeconvolver(diameter=1 * u.m).restore(burst)
print(f"r0 = {result.r0:.1f}")

figure = plt.figure(figsize=(11, 5), layout="constrained")
for place, (title, image) in enumerate({"One frame": burst[0], "Restored": result.image}.items()):
    axes = figure.add_subplot(1, 2, place + 1, projection=image)
    image.plot(axes=axes, title=title, vmin=0.2, vmax=1.3)
    axes.grid(False)

# %%
# The restoration has power out to where the Sun sinks into the noise.

plotting.power_spectra(burst, result)
plt.show()
