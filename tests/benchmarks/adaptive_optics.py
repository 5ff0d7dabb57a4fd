"""The deconvolver's contrast under two layers of turbulence, with and without a mirror."""

import numpy as np

from ..helpers import best_frame_error, deconvolver, error
from .common import observe, timed, warm_up

SKIES = {
    "open, D/r0 = 5": {"d_over_r0": 5, "wind": 0.01},
    "20 modes, D/r0 = 6": {"d_over_r0": 6, "wind": 0.03, "corrected_modes": 20},
    "35 modes, D/r0 = 8": {"d_over_r0": 8, "wind": 0.06, "corrected_modes": 35},
    "65 modes, D/r0 = 11": {"d_over_r0": 11, "wind": 0.06, "corrected_modes": 65},
}
INNER = np.s_[24:-24, 24:-24]


def main():
    warm_up()
    for name, sky in SKIES.items():
        frames, truth = observe(256, 24, sunspot=False, noise=0.007, high_layer=0.12, **sky)
        print(f"{name}: best frame {best_frame_error(frames, truth):.3f}")
        told = {"r0": f"{1 / sky['d_over_r0']} m", "corrected_modes": sky.get("corrected_modes", 0)}
        for label, known in {"told": told, "found": {}}.items():
            run = timed(deconvolver(**known).restore, frames)
            found, image = run.value, run.value.image
            print(
                f"  {label:10} error {error(image, truth, 24):.3f}, contrast "
                f"{image[INNER].std() / truth[INNER].std():.2f}, D/r0 {found.d_over_r0:.1f}, "
                f"{found.corrected_modes} modes, expected error {found.contrast_error:.2f}, "
                f"calibrated {found.calibrated}, {run.cpu:.1f} s"
            )


if __name__ == "__main__":
    main()
