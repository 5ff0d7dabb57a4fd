"""
Tune without a truth
====================

``held_out_frames`` finds a good regularization from the frames alone. Sharpness metrics do not.
"""

import warnings

import matplotlib.pyplot as plt
from sklearn.model_selection import GridSearchCV

from solarrestore import MultiFrameBlindDeconvolver, metrics, simulate
from solarrestore.exceptions import QualityWarning
from solarrestore.model_selection import NoSplit

scene = simulate.scene(144, sunspot=False, random_state=0)
frames = simulate.burst(scene, 12, noise=0.02, random_state=0)
optics = {"diameter": "1 m", "wavelength": "858 nm", "pixel_scale": "0.059 arcsec"}
grid = [0.001, 0.03, 1, 30, 1000]

# %%
# The truth is passed only so that ``rmse`` can show which scorer was right.

names = ["rmse", "held_out_frames", "mfgs", "rms_contrast"]
search = GridSearchCV(
    MultiFrameBlindDeconvolver(**optics),
    {"regularization": grid},
    scoring=metrics.get_scorer(names),
    cv=NoSplit(),
    refit=False,
    error_score="raise",
)
with warnings.catch_warnings(action="ignore", category=QualityWarning):  # of the grid's ends
    search.fit([frames], [scene])

figure, panels = plt.subplots(2, 2, figsize=(8, 5.5), sharex=True, layout="constrained")
for axes, name in zip(panels.flat, names, strict=True):
    scores = search.cv_results_[f"mean_test_{name}"]
    axes.semilogx(grid, scores, "o-")
    axes.set_title(f"{name} picks {grid[scores.argmax()]}")
figure.supxlabel("regularization")
plt.show()
