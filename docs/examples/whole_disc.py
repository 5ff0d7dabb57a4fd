"""
Finish a whole disc with sunkit-image
=====================================

A small telescope's H-alpha burst is restored, and then prepared for the eye. Restoration keeps the
true intensities, in which the prominences are faint and the disc is nearly even. The filters of
`sunkit-image <https://docs.sunpy.org/projects/sunkit-image/>`__ bring both out. They give up the
photometry to do so, so measure on the restored Map, and filter last.
"""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import sunpy.map
from astropy.coordinates import SkyCoord
from scipy import ndimage
from sunkit_image.enhance import mgn
from sunkit_image.radial import rhef
from sunpy.coordinates import sun

from solarrestore import MultiFrameBlindDeconvolver, plotting, simulate

# %%
# The Sun is drawn here: a mottled, limb-darkened disc with a spot, and three
# arches on the limb. Distances are in solar radii.

side, date, scale = 320, "2024-05-10", 7.5 * u.arcsec
radius = (sun.angular_radius(date) / scale).to_value(u.one)  # in pixels
y, x = (np.indices((side, side)) - (side - 1) / 2) / radius
distance = np.hypot(x, y)

surface = simulate.scene(side, sunspot=False, granule_size=6, random_state=0) ** 0.6
surface[160:224, 80:144] *= ndimage.gaussian_filter(
    simulate.scene(64, granule_size=3, random_state=0).clip(max=0.9) / 0.9, 1
)
disc = surface * (0.55 + 0.45 * np.sqrt(np.clip(1 - distance**2, 0, 1)))

sky = np.zeros_like(disc)
for angle, size in (0.6, 0.15), (2.9, 0.08), (4.4, 0.11):
    from_foot = np.hypot(x - np.cos(angle), y - np.sin(angle))
    sky += 0.08 * np.exp(-(((from_foot - size) / 0.015) ** 2)) * surface**3
scene = ndimage.gaussian_filter(np.where(distance < 1, disc, sky), 0.8)

# %%
# The radial filter takes the disc's centre and radius from the Map's coordinates. For frames that
# have none, see :doc:`/pointing`. A real telescope that fits the Sun on so few pixels would be
# undersampled; this one is given a tiny aperture, to keep the example quick.

center = SkyCoord(
    0 * u.arcsec, 0 * u.arcsec, frame="helioprojective", obstime=date, observer="earth"
)
wavelength, diameter = 656.3 * u.nm, 10 * u.mm
header = sunpy.map.make_fitswcs_header(
    scene, center, scale=u.Quantity([scale, scale]) / u.pix, wavelength=wavelength
)
sampling = (wavelength / diameter * u.rad / scale).to_value(u.one)
burst = simulate.burst(
    sunpy.map.Map(scene, header), 8, d_over_r0=3, sampling=sampling, noise=0.005, random_state=0
)

restored = MultiFrameBlindDeconvolver(diameter=diameter).transform(burst)

# %%
# This is the picture that ``--preview`` writes. It finds the limb by itself.

plotting.preview(burst, restored)

# %%
# ``mgn``, the multi-scale Gaussian normalisation, adds the local contrast at several scales to a
# gamma-stretched image. It cannot take NaN, and it overwrites the negative pixels of its input, so
# it gets a copy with a floor, which also keeps it from raising the noise of the empty sky.

floored = sunpy.map.Map(np.fmax(restored.data, 0.015), restored.meta)
normalized = mgn(floored, sigma=[2, 4, 8, 16], gamma=3, h=0.85)

# %%
# ``rhef``, the radial histogram equalisation, ranks the pixels within each ring about the centre.
# That takes out the limb darkening, and shows the prominences as brightly as the disc. Alone it is
# harsh, so only a little of it is mixed in.

equalized = rhef(floored, upsilon=None)
finished = sunpy.map.Map(0.85 * normalized.data + 0.15 * equalized.data, restored.meta)

figure = plt.figure(figsize=(15, 5), layout="constrained")
images = {"Restored": restored, "mgn": normalized, "mgn and rhef": finished}
for place, (title, image) in enumerate(images.items()):
    axes = figure.add_subplot(1, 3, place + 1, projection=image)
    # Most of the field is sky, so a low percentile makes that black.
    image.plot(axes=axes, title=title, cmap="gist_heat", clip_interval=(25, 100) * u.percent)
    axes.grid(False)
plt.show()
