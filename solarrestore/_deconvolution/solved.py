"""A solved burst, as arrays and numbers."""

from dataclasses import dataclass

import numpy as np

from solarrestore._base.checks import is_mostly_restored
from solarrestore._base.contrast import MOST_ERROR
from solarrestore._base.optical import Cards, contrast_cards, fallback_card, seeing_cards
from solarrestore._containers.finer import upsampling_card
from solarrestore._kernels.frames import Array
from solarrestore._kernels.threads import Workers
from solarrestore._mfbd.model import Stop
from solarrestore._mfbd.plan import Plan
from solarrestore._mfbd.records import PatchRecord, finest_scale
from solarrestore._optics.otfs import from_hartley
from solarrestore._registration import Registration
from solarrestore._registration.drizzle import pixel_mtf
from solarrestore._safeguards import Fallback


@dataclass(frozen=True)
class Solved:
    """All that is needed to apply a solution again.

    ``diameter`` is None for guessed optics, and ``pixel_scale`` is in arcseconds. The solve
    ``is_sound`` if it shows no fault that rules out a calibrated contrast. ``fallback`` is
    where the frames did not support it.
    """

    plan: Plan
    registration: Registration
    records: list[PatchRecord]
    n_frames: int
    diameter: float | None
    workers: Workers
    is_sound: bool
    pixel_scale: float | None = None
    is_from_old_file: bool = False
    fallback: Fallback | None = None

    @property
    def static(self) -> Array | None:
        """The patches' mean static wavefront, if phase diversity shows it."""
        statics = [record.static for record in self.records if record.static is not None]
        return np.mean(statics, axis=0) if statics else None

    @property
    def converged(self) -> Array:
        """Whether each patch's solve ended because it had settled."""
        has_settled = np.isin(self.by_patch("stop"), [Stop.CONVERGED, Stop.UNKNOWN])
        return has_settled & (self.by_patch("convergence") <= self.plan.model.settings.tolerance)

    def by_patch(self, figure: str) -> Array:
        """Return one figure of the records, by row and column of the patches."""
        values = [getattr(record, figure) for record in self.records]
        return np.reshape(values, self.plan.layout.tiling.centers.shape[:2])

    def is_calibrated(self, contrast_error: float | None, fallback: Fallback | None) -> bool:
        """Tell whether an image that has some error and some fallback is calibrated."""
        if contrast_error is None:
            # Files of formats 1 and 2 hold no error, but only their own verdict.
            return self.is_sound and self.is_from_old_file
        return self.is_sound and is_mostly_restored(fallback) and contrast_error <= MOST_ERROR

    def cards(
        self, contrast_error: float | None, fallback: Fallback | None, wavelength: float = 1.0
    ) -> Cards:
        """Return the header's record of the PSFs, at a multiple of the solved wavelength."""
        model, upsample = self.plan.model, self.plan.layout.upsample
        patch = max(self.plan.layout.of_image.tiling.patch_shape)
        seeing = contrast_cards(self.is_calibrated(contrast_error, fallback), contrast_error)
        seeing |= fallback_card(fallback) | upsampling_card(upsample)
        seeing |= seeing_cards(
            model.seeing.at(wavelength).magnified(upsample), self.diameter, patch
        )
        if model.d_over_r0 is None:  # the blur is not turbulence
            seeing |= dict.fromkeys(["SR_DR0", "SR_R0", "SR_NMODE"], (None, ""))
        worst = float(self.by_patch("convergence").max())
        stops = [stop.value for stop in Stop if stop in self.by_patch("stop")]
        solved = [record for record in self.records if record.iterations] or self.records
        finest = float(np.median([record.objects[0].finest_scale for record in solved]))
        resolution = round(finest, 2) if np.isfinite(finest) and wavelength == 1 else None
        return {
            "SR_MODEL": (model.name, "PSF model"),
            **seeing,
            "SR_RESOL": (resolution, "[pixel] finest period above the noise, median"),
            "SR_BEST": (self.plan.n_best, "best frames that each region used"),
            "SR_NPAT": (len(self.records), "patches"),
            "SR_NCONV": (int(self.converged.sum()), "patches that converged"),
            "SR_CONV": (
                round(worst, 3) if np.isfinite(worst) else None,
                "worst patch's convergence",
            ),
            "SR_STOP": (" ".join(stops), "why the solves ended"),
        }

    def finest_scale(self, record: PatchRecord) -> float:
        """Return the period, in the frames' pixels, to which a patch's signal exceeds its noise."""
        grid, upsample = self.plan.layout.of_image.grid, self.plan.layout.upsample
        power = np.tensordot(record.weights, np.abs(from_hartley(record.modes)) ** 2, 1)
        power = np.maximum(grid.from_nodes(power).real, 0)
        power *= pixel_mtf(grid.down, grid.across, upsample) ** 2
        return finest_scale(grid, power, record.filter) / upsample
