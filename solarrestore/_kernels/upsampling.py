"""Images on pixels that are a whole number of times finer, with the field's edges unmoved."""

import numpy as np
from scipy import fft

from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import filled


def repeated(image: Array, upsample: int) -> Array:
    """Give each of the finer pixels the value of the one that holds it."""
    return image if upsample == 1 else image.repeat(upsample, axis=-2).repeat(upsample, axis=-1)


def upsampled(image: Array, upsample: int) -> Array:
    """Interpolate an image by its cosine transform. What is missing stays so."""
    if upsample == 1:
        return image
    modes = fft.dctn(filled(image)) * upsample**2
    fine = fft.idctn(modes, s=[upsample * length for length in image.shape])
    return np.where(repeated(np.isnan(image), upsample), np.nan, fine)
