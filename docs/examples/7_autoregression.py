"""
Denoise by causal autoregression
================================

Four noisy frames give a cleaner copy of the best. Pixels that the model finds improbable are
left alone.
"""

import matplotlib.pyplot as plt
from scipy import ndimage

from solarrestore import CausalARRestorer, metrics, plotting, simulate

scene = simulate.scene(192, granule_size=12, random_state=0)
frames = [simulate.photon_noise(scene, 0.04, random_state=seed) for seed in range(4)]
result = CausalARRestorer().restore(frames)

reference = frames[result.reference]
blurred = ndimage.gaussian_filter(reference, 1)
for name, image in ("Reference", reference), ("Blurred", blurred), ("Restored", result.image):
    print(f"{name}: error {metrics.rmse(scene, image):.4f}")

plotting.before_after(reference, result.image, scene)

# %%
# The probabilities, and the pixels that passed the gate.

plotting.prediction(result)
plt.show()
