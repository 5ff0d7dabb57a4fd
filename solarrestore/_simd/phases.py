"""The compiled `~solarrestore._speckle.phases.linked_phasors`.

Each frequency waits for the one before, so eight patches are solved side by side in `lanes`.
"""

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel
from solarrestore._simd.calls import subroutine
from solarrestore._simd.lanes import LANES, empty, load, store, zeros
from solarrestore._simd.rows import from_lanes, to_lanes


def linked_phasors(
    links: Array, anchors: Array, offsets: Array, order: Array, mirrors: Array, sweeps: int
) -> Array:
    """Return the unit phasors that fit the links, as (patch, u)."""
    patches, count = anchors.shape
    if links.shape != (patches, len(offsets), 2, count) or offsets.min() < 0:
        raise ValueError("each frequency needs a link for each offset, and none may be negative")
    links = np.ascontiguousarray(links, np.float32).reshape(patches, -1, count)
    anchors = np.ascontiguousarray(anchors, np.complex64).reshape(patches, 1, count)
    found = np.empty_like(anchors)
    _solve(links, anchors.view(np.float32), offsets, order, mirrors, sweeps, found.view(np.float32))
    return found[:, 0]


@kernel
def _solve(
    all_links: Array,
    all_anchors: Array,
    offsets: Array,
    order: Array,
    mirrors: Array,
    sweeps: int,
    found: Array,
) -> None:
    _, rows, count = all_links.shape
    links, anchors = empty(rows * count * LANES), empty(2 * count * LANES)
    for first in range(0, len(found), LANES):
        for row in range(rows):
            to_lanes(all_links, first, row, links, row * count)
        to_lanes(all_anchors, first, 0, anchors, 0)
        phasors = zeros(2 * count * LANES)
        for _ in range(1 + sweeps):
            for u in order:
                _update(phasors, u, links, anchors, offsets)
                if mirrors[u] >= 0:
                    store(phasors, 2 * mirrors[u], load(phasors, 2 * u))
                    store(phasors, 2 * mirrors[u] + 1, load(phasors, 2 * u + 1) * -1)
        from_lanes(phasors, 0, found, first, 0)


@subroutine
def _update(phasors: Array, u: int, links: Array, anchors: Array, offsets: Array) -> None:
    """Set one phasor from its neighbours. Each real part is followed by its imaginary one."""
    count = len(phasors) // (2 * LANES)
    x, y = load(anchors, 2 * u), load(anchors, 2 * u + 1)
    for v in range(len(offsets)):
        outer, inner = u + offsets[v], u - offsets[v]
        real, imaginary = 2 * v * count, (2 * v + 1) * count
        if outer < count:
            a, b = load(links, real + u), load(links, imaginary + u)
            c, d = load(phasors, 2 * outer), load(phasors, 2 * outer + 1)
            x, y = x + (a * c - b * d), y + (a * d + b * c)
        if inner >= 0:
            a, b = load(links, real + inner), load(links, imaginary + inner)
            c, d = load(phasors, 2 * inner), load(phasors, 2 * inner + 1)
            x, y = x + (a * c + b * d), y + (a * d - b * c)
    store(phasors, 2 * u, x)
    store(phasors, 2 * u + 1, y)
    for at in range(2 * u * LANES, (2 * u + 1) * LANES):
        size = np.sqrt(phasors[at] * phasors[at] + phasors[at + LANES] * phasors[at + LANES])
        phasors[at] /= size + np.float32(1e-30)
        phasors[at + LANES] /= size + np.float32(1e-30)
