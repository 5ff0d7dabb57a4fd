"""The few frames and places on which a model may run short trial solves."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from solarrestore._kernels.frames import spread_sample
from solarrestore._kernels.threads import Workers
from solarrestore._optics.otfs import Nodes
from solarrestore._patches.objects import ObjectFrames
from solarrestore._patches.patch import Layout, Patch
from solarrestore._patches.probes import Probes

TRIED_FRAMES = 48  # with half as many, chance in D/r0 alone leaves poor seeing uncalibrated


class Trials:
    """Opens patches of some of a burst's frames, where the probes found the most structure.

    Besides the reference, only objects with phase diversity take part. ``apparent`` is
    the D/r0 that the probes' spectra suggest. ``n_frames`` is the number that a solve will take.
    """

    def __init__(
        self,
        objects: Sequence[ObjectFrames],
        probes: Probes,
        apparent: float,
        n_frames: int,
        workers: Workers,
    ) -> None:
        frames, *others = objects
        sample = np.array(spread_sample(frames.in_focus.stop, TRIED_FRAMES))
        tried = [frames, *(source for source in others if source.diversity.any())]
        parts = (source.during(sample) for source in tried)
        self._objects = [part for part in parts if len(part) > 1]
        self.probes, self.apparent, self.workers = probes, apparent, workers
        self.frames = frames.subset(np.r_[frames.in_focus])
        self.shape, self.n_frames = frames.shape, n_frames
        self.n_tried = len(sample)
        self.sees_all_light = not others

    def count(self, size: int) -> int:
        """Return how many patches of some size the field has."""
        return len(Layout.tiled(self.shape, size).windows)

    def open(self, probe: int, size: int, nodes: Nodes, ranks: Iterable[int]) -> Iterator[Patch]:
        """Yield those patches of some size that have these ranks in nearness to a probe."""
        layout = Layout.covering(self.shape, size, nodes)
        order = layout.tiling.nearest(self.probes.windows[probe])
        workers = self.workers.within(len(self.probes.windows))
        for rank in (rank for rank in ranks if rank < len(order)):
            yield Patch(self._objects, layout.tiling.windows[order[rank]], layout.grid, 0, workers)
