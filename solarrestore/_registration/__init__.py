"""Brings the frames of a burst onto one geometry and one intensity scale.

A restorer takes these steps:

1. `survey` finds the bad frames, and each frame's shift to about a pixel. Its `Mending` masks
   padding and a field stop, and turns back the frames after a meridian flip.
2. `measure_camera` finds the stripes and the fixed pattern that are to be subtracted.
3. `register` finds the exact shifts, the rotation, the distortion and the detector's defects.
4. `AlignedFrames` reads the frames through that `Registration`.

With several cameras, `cameras.place_cameras` then finds where each lies against the first.
Positions and shifts are (row, column), in pixels.
"""

from solarrestore._registration.aligned import AlignedFrames, Registration, coverage, warp
from solarrestore._registration.camera import Camera, measure_camera
from solarrestore._registration.distortion import linear_parts
from solarrestore._registration.mending import Mending, PaddingSearch
from solarrestore._registration.motion import shift_between, unshifted
from solarrestore._registration.pipeline import refine, register, rough_registration
from solarrestore._registration.survey import Survey, repeats, survey
