"""Chooses, from the burst itself, everything that the user has not set."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from solarrestore._kernels.threads import Workers
from solarrestore._mfbd.choice import choose_model
from solarrestore._mfbd.model import PSFModel
from solarrestore._mfbd.settings import Settings
from solarrestore._mfbd.trials import Trials
from solarrestore._optics.fluctuation import apparent_d_over_r0
from solarrestore._optics.seeing import Seeing
from solarrestore._patches.objects import ObjectFrames
from solarrestore._patches.patch import Layout
from solarrestore._patches.probes import LARGEST_PATCH, probe

# A long burst's patches shrink in steps of so many pixels until one takes no more memory than this.
# The bound is fixed, because the image must not depend on the machine.
_SMALLEST_PATCH, _SHRINKAGE, _MOST_BYTES = 64, 32, 650e6
_LEAST_PARTS = 3  # of a region, below which a start from it saves no time


@dataclass(frozen=True)
class Plan:
    """How a burst is to be solved. ``apparent_d_over_r0`` is what the frames' spectra suggest.

    If there are ``regions``, each patch starts from what was found in the larger one around it.
    """

    model: PSFModel
    layout: Layout
    apparent_d_over_r0: float
    regions: Layout | None = None


def make_plan(objects: Sequence[ObjectFrames], settings: Settings, workers: Workers) -> Plan:
    """Probe a registered burst, and fill in what the settings leave open."""
    frames = objects[0].subset(np.r_[objects[0].in_focus])
    probes = probe(frames, workers)
    optics = settings.cutoff or probes.likely_cutoff, settings.obscuration
    apparent = apparent_d_over_r0(probes.stacks, probes.spectra.noise_variance, *optics, workers)
    seeing = Seeing.open(*optics, apparent)
    bluest, widest = (
        min(source.wavelength for source in objects),
        max(map(abs, settings.defocus), default=0),
    )
    seeing = replace(seeing, bluest=bluest, defocus=widest)
    model, size = choose_model(settings, probes, seeing).refined(
        Trials(objects, probes, apparent, workers)
    )

    def layout(size: int, upsample: int, may_shrink: bool = True) -> Layout:
        found = Layout.covering(frames.shape, size, model.nodes, upsample)
        if may_shrink and size > _SMALLEST_PATCH and found.patch_bytes(objects) > _MOST_BYTES:
            return layout(size - _SHRINKAGE, upsample)
        return found

    patches = layout(settings.patch_size or size, settings.upsample, not settings.patch_size)
    regions = layout(LARGEST_PATCH, 1)
    is_divided = len(patches.tiling.windows) >= _LEAST_PARTS * len(regions.tiling.windows)
    return Plan(model, patches, apparent, regions if model.shares_starts and is_divided else None)
