"""
Place an image on the sky
=========================

A telescope's image is mirrored and turned, and its header is 10 arcseconds off. An image from
space gives it the right coordinates.
"""

import astropy.units as u
import matplotlib.pyplot as plt
import sunpy.map
from astropy.coordinates import SkyCoord
from scipy import ndimage

from solarrestore import PointingCorrector, simulate

# %%
# Your own reference would come from ``sunpy.map.Map("hmi_continuum.fits")``. These two images are
# cut from one simulated scene.


def on_sky(data, west, north, scale):
    center = SkyCoord(
        west, north, unit="arcsec", frame="helioprojective", obstime="2024-05-10", observer="earth"
    )
    header = sunpy.map.make_fitswcs_header(data, center, scale=[scale, scale] * u.arcsec / u.pix)
    return sunpy.map.Map(data, header)


sun = simulate.scene(640, random_state=1)
reference = on_sky(ndimage.gaussian_filter(sun, 3)[2::5, 2::5], 300, -200, 0.5)
image = on_sky(ndimage.rotate(sun, 35, reshape=False)[150:470, 490:170:-1], 308, -206, 0.103)

# %%
# The result says whether the image was found, and how well.

result = PointingCorrector(reference=reference).match(image)
print(f"Matched: {result.matched}, with a significance of {result.significance:.0f}")
print(f"Offset {result.offset.round(2)}, angle {result.angle:.2f}, mirrored: {result.mirrored}")
print(f"Scale {result.scale:.5f} +- {result.scale_error:.5f}")

# %%
# The reference's contours now follow the image's features.

figure = plt.figure(figsize=(11, 5), layout="constrained")
for place, (title, shown) in enumerate({"As observed": image, "Corrected": result.image}.items()):
    axes = figure.add_subplot(1, 2, place + 1, projection=shown)
    shown.plot(axes=axes, title=title)
    axes.set_autoscale_on(False)
    to_image = axes.get_transform(reference.wcs)
    axes.contour(reference.data, [0.6, 1.05], colors="orange", linewidths=0.6, transform=to_image)
plt.show()
