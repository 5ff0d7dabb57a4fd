"""
Select the best frames
======================

MFGS ranks the frames of a burst, and a local map shows where one is sharp.
"""

import matplotlib.pyplot as plt
import numpy as np

from solarrestore import FrameSelector, metrics, simulate

scene = simulate.scene(160, sunspot=False, random_state=0)
seeing = 6 + 4 * np.sin(np.arange(40) / 4)
frames = [simulate.burst(scene, 1, d_over_r0=d, random_state=i)[0] for i, d in enumerate(seeing)]

scores = metrics.mfgs(frames)
limit = np.quantile(scores, 0.75)
best = FrameSelector(threshold=limit).fit_transform(frames)

figure, axes = plt.subplots(figsize=(8, 3.5), layout="constrained")
axes.plot(scores, "o-")
axes.axhline(limit, color="gray", linestyle="--")
axes.set(xlabel="Frame", ylabel="MFGS", title=f"{len(best)} frames pass")

# %%
# Here the best frame lies beside the worst.

pair = np.hstack([frames[scores.argmax()], frames[scores.argmin()]])
figure, (above, below) = plt.subplots(2, figsize=(7, 6), layout="constrained")
above.imshow(pair, origin="lower", cmap="gray")
figure.colorbar(below.imshow(metrics.quality_map(pair), origin="lower"), label="Local MFGS")
plt.show()
