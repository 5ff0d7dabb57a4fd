"""Measures of image quality, and scikit-learn scorers made from them.

Every metric takes every kind of container and leaves out missing pixels. It gives a float for
an image, an array for a burst, and a list of arrays for a list of bursts. The numbers are
plain; those that have a unit are in the unit of the first image.
"""

from solarrestore.metrics._reference import rmse
from solarrestore.metrics._scorers import make_image_scorer
from solarrestore.metrics._sharpness import gradient_sharpness, mfgs, rms_contrast

__all__ = ["gradient_sharpness", "make_image_scorer", "mfgs", "rms_contrast", "rmse"]
