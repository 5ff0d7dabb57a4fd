"""Pictures of results. Each function returns a matplotlib figure, and shows nothing.

Row 0 is drawn at the bottom.
"""

from solarrestore.plotting._despiking import design, hits
from solarrestore.plotting._night import night
from solarrestore.plotting._preview import preview
from solarrestore.plotting._quality import haze_map
from solarrestore.plotting._restorations import before_after, power_spectra, prediction, psf_field
from solarrestore.plotting._uncertainty import resolution, uncertainty
from solarrestore.plotting._wavefront import static_wavefront

__all__ = [
    "before_after",
    "design",
    "haze_map",
    "hits",
    "night",
    "power_spectra",
    "prediction",
    "preview",
    "psf_field",
    "resolution",
    "static_wavefront",
    "uncertainty",
]
