"""
Rate haze
=========

HDMHA rates the haze in a colour image of land, and a selector filters out the hazy scenes.
"""

import matplotlib.pyplot as plt

from solarrestore import FrameSelector, metrics, plotting, simulate

clear = simulate.landscape(256, random_state=3)
transmission = simulate.transmission(256, 0.3, random_state=0)
scenes = [clear, *(simulate.haze(clear, d, transmission=transmission) for d in (0.6, 0.8, 1))]

figure, panels = plt.subplots(1, 4, figsize=(12, 3.4), layout="constrained")
for axes, scene, score in zip(panels, scenes, metrics.hdmha(scenes), strict=True):
    axes.imshow(scene, origin="lower")
    axes.set(title=f"HDMHA = {score:.2f}", xticks=[], yticks=[])

print(len(FrameSelector("hdmha", threshold=0.3).fit_transform(scenes)), "scene is clear enough")

# %%
# The score is a summary of the haze distribution map.

plotting.haze_map(scenes[2])
plt.show()
