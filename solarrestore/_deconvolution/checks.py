"""Looks for signs that a restoration cannot be trusted."""

import numpy as np

from solarrestore._deconvolution.result import Solved
from solarrestore.exceptions import ConvergenceWarning, OpticsWarning, QualityWarning

Doubt = tuple[str, type[Warning]]


def doubts(solved: Solved, tol: float) -> list[Doubt]:
    """Return a message and its kind for each thing that the user must be told."""
    plan, records, found = solved.plan, solved.records, list[Doubt]()
    spectra = plan.spectra
    unsettled = sum(record.convergence > tol for record in records)
    if unsettled:
        found.append(
            (
                f"{unsettled} of {len(records)} patches did not converge. Raise max_iter, "
                "or use more frames.",
                ConvergenceWarning,
            )
        )
    beyond = spectra.frequency > 1.05 * plan.seeing.cutoff
    if np.logical_and.accumulate(spectra.snr > 3)[beyond].any():
        found.append(
            (
                f"The frames hold detail beyond the cut-off of {plan.seeing.cutoff:.2f} cycles a "
                "pixel, "
                "and the image loses it. Check the diameter, wavelength, "
                "pixel scale and flat field.",
                OpticsWarning,
            )
        )
    unexplained = float(np.median([record.unexplained for record in records]))
    if unexplained > 0.05:
        found.append(
            (
                f"Blur does not explain {unexplained:.0%} of the frames' variance, "
                "so the image may be "
                "worse than the best frame. Check that the Sun does not change during the burst.",
                QualityWarning,
            )
        )
    if np.isfinite(solved.registration.ceilings).any():
        found.append(
            (
                "Some pixels are saturated. Where they are in every frame, the image is an "
                "extrapolation: do not measure there.",
                QualityWarning,
            )
        )
    return found
