"""Chooses, from the burst itself, everything that the user has not set."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from solarrestore._kernels.frames import Array, Window
from solarrestore._kernels.threads import Workers
from solarrestore._kernels.tiling import Tiling
from solarrestore._mfbd.best_frames import BestFrames
from solarrestore._mfbd.choice import choose_model
from solarrestore._mfbd.model import PSFModel
from solarrestore._mfbd.settings import Settings
from solarrestore._mfbd.trials import Trials
from solarrestore._optics.fluctuation import apparent_d_over_r0
from solarrestore._optics.seeing import Seeing
from solarrestore._patches.objects import ObjectFrames
from solarrestore._patches.patch import Layout
from solarrestore._patches.probes import Probes, probe

# A long burst's patches shrink in steps of so many pixels until one takes no more memory than this.
# The bound is fixed, because the image must not depend on the machine.
_SMALLEST_PATCH, _SHRINKAGE, _MOST_BYTES = 64, 32, 650e6
_REGION = 320  # pixels; a thread can hold the aligned frames of so much, and each start costs time
_LEAST_PARTS = 3  # of a region, below which a start from it saves no time


@dataclass(frozen=True)
class Plan:
    """How a burst is to be solved. ``apparent_d_over_r0`` is what the frames' spectra suggest.

    If there are ``regions``, the patches of each start from what was found in a part of it. Of a
    long burst, ``taken`` tells for each patch and registered frame whether the one takes the
    other, and the patches that are ``featureless`` need no solve.
    """

    model: PSFModel
    layout: Layout
    apparent_d_over_r0: float
    regions: Tiling | None = None
    taken: Array | None = None
    featureless: frozenset[int] = frozenset()

    @property
    def n_best(self) -> int | None:
        """How many frames a patch with detail takes, if not all."""
        return None if self.taken is None else int(self.taken.sum(axis=1).max())

    def home(self, index: int) -> Window:
        """Return the region whose frames and wavefronts a patch starts from, or else itself."""
        window = self.layout.tiling.windows[index]
        if self.regions is None:
            return window
        return self.regions.windows[self.regions.nearest(window)[0]]


def make_plan(objects: Sequence[ObjectFrames], settings: Settings, workers: Workers) -> Plan:
    """Probe a registered burst, and fill in what the settings leave open."""
    frames, shortlist = objects[0].subset(np.r_[objects[0].in_focus]), settings.shortlist
    probes = probe(frames, workers)
    if shortlist is None:
        model, size, apparent = _tried(objects, probes, len(frames), settings, workers)
        return _laid_out(objects, model, size, apparent)

    # Chosen frames would pass for calm air or for a mirror, and leave the contrast too low. So the
    # seeing is measured on typical ones.
    typical, count = shortlist.typical, shortlist.count or len(frames)
    shown = replace(probes, stacks=probe(frames.subset(typical), workers).stacks)
    tried = [source.during(typical) for source in objects]
    model, size, apparent = _tried(tried, shown, count, settings, workers)
    best = BestFrames(frames, count, workers)
    ratio = best.turbulence_ratio(typical, probes, model.seeing)
    # Headers that give each frame's r0 have told part of that already.
    strengths, _ = settings.conditions(frames.registration.indices)
    stated = strengths[best.within(probes.windows[0])].mean() / strengths[typical].mean()
    model = model.for_best_frames(min(ratio / stated, 1))
    plan = _laid_out([source.during(np.arange(count)) for source in objects], model, size, apparent)
    if shortlist.count is None:
        return plan
    windows = plan.layout.tiling.windows
    return replace(
        plan,
        taken=np.array([best.taken_by(window, plan.home(i)) for i, window in enumerate(windows)]),
        featureless=frozenset(i for i, window in enumerate(windows) if best.is_featureless(window)),
    )


def _tried(
    objects: Sequence[ObjectFrames],
    probes: Probes,
    n_frames: int,
    settings: Settings,
    workers: Workers,
) -> tuple[PSFModel, int, float]:
    """Return the model for a solve of so many frames, its size of patch, and the apparent D/r0."""
    optics = settings.cutoff or probes.likely_cutoff, settings.obscuration
    apparent = apparent_d_over_r0(probes.stacks, probes.spectra.noise_variance, *optics, workers)
    bluest, widest = (
        min(source.wavelength for source in objects),
        max(map(abs, settings.defocus), default=0),
    )
    seeing = replace(Seeing.open(*optics, apparent), bluest=bluest, defocus=widest)
    trials = Trials(objects, probes, apparent, n_frames, workers)
    return *choose_model(settings, probes, seeing).refined(trials), apparent


def _laid_out(objects: Sequence[ObjectFrames], model: PSFModel, size: int, apparent: float) -> Plan:
    """Return the plan with patches of about some size, or smaller ones if the memory asks."""

    def covering(size: int) -> Layout:
        return Layout.covering(shape, size, model.nodes, model.settings.upsample)

    shape = objects[0].shape
    while size > _SMALLEST_PATCH and covering(size).patch_bytes(objects) > _MOST_BYTES:
        size -= _SHRINKAGE
    patches = covering(model.settings.patch_size or size)
    regions = Layout.tiled(shape, _REGION)
    is_divided = len(patches.tiling.windows) >= _LEAST_PARTS * len(regions.windows)
    return Plan(model, patches, apparent, regions if model.shares_starts and is_divided else None)
