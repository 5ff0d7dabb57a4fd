"""The object's Fourier phases from the mean bispectrum.

The bispectrum's phase is phi(u) + phi(v) - phi(u + v), whatever the seeing. The small frequencies v
lie within the seeing limit, where the frames' mean gives their phases, and with them the patch's
position. Each element then links the phases at u and u + v.
"""

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel
from solarrestore._speckle.spectrum import PatchSpectrum
from solarrestore._speckle.sums import Sums

SWEEPS = 3  # of least squares; more change the image's error by under 1%
_MOST_COHERENCE = 0.98  # the window's leakage leaves at least so much doubt in any element
# The mean frame's phase counts as so much of an element, for where the bispectrum is noise.
_ANCHOR = 0.1


def object_phases(
    spectrum: PatchSpectrum, sums: Sums, noise: Array, overlaps: Array, sweeps: int
) -> Array:
    """Return unit phasors for each patch, on the frequencies of ``spectrum.order``.

    ``noise`` is the noise's power at each frequency, and ``overlaps`` is the correlation that the
    window gives it between frequencies that are v apart.
    """
    total = sums.weights[:, :1].astype(np.float32)
    rms = np.sqrt(sums.power / total + np.float32(1e-30))
    coherence = sums.mean / (total * rms)
    size = np.minimum(np.abs(coherence) ** 2, _MOST_COHERENCE)
    anchors = coherence * (_ANCHOR * np.sqrt(size) / (1 - size))
    elements = sums.bispectrum, sums.phasors, total, 1 / rms, np.sqrt(noise) / rms, overlaps
    layout = spectrum.offsets, spectrum.has_neighbor, spectrum.order, spectrum.mirrors
    # Zeros on either side stand for the neighbours that lie beyond the spectrum.
    length = len(spectrum.radius) + 2 * spectrum.offsets.max()
    links = np.zeros((len(spectrum.offsets), 2, length), np.float32)
    return _each_patch(elements, anchors, layout, sweeps, links)


@kernel
def _each_patch(
    elements: tuple[Array, ...],
    anchors: Array,
    layout: tuple[Array, ...],
    sweeps: int,
    links: Array,
) -> Array:
    bispectrum, phasors, total, scale, noise, overlaps = elements
    offsets, has_neighbor, order, mirrors = layout
    found = np.empty((len(anchors), len(order)), np.complex64)
    for i in range(len(found)):
        sums = bispectrum[i], phasors[i], total[i, 0]
        _set_links(sums, offsets, has_neighbor, scale[i], noise[i], overlaps[i], links)
        solved = _solve(links, anchors[i], offsets, order, mirrors, sweeps)
        for k, u in enumerate(order):
            found[i, k] = solved[u]
    return found


@kernel
def _set_links(
    sums: tuple[Array, Array, np.float32],
    offsets: Array,
    has_neighbor: Array,
    scale: Array,
    noise: Array,
    overlaps: Array,
    links: Array,
) -> None:
    """Set each element without its noise bias and phi(v), as large as its phase is sure.

    An element of coherence c has the signal to noise c**2 / (1 - c**2), in power.
    """
    bispectrum, phasors, total = sums
    margin, one = (links.shape[2] - len(scale)) // 2, np.float32(1)
    for v in range(len(offsets)):
        offset, size = offsets[v], abs(phasors[v]) + 1e-30
        turn = np.complex64(phasors[v].conjugate() / (size * total))
        bias = np.complex64(overlaps[v] * (size / total))
        x, y, is_held = bispectrum[v, 0], bispectrum[v, 1], has_neighbor[v]
        link_x, link_y = links[v, 0, margin:], links[v, 1, margin:]
        far_scale, far_noise = scale[offset:], noise[offset:]
        for u in range(len(far_scale)):
            both, shared = scale[u] * far_scale[u], noise[u] * far_noise[u]
            a = (x[u] * turn.real - y[u] * turn.imag) * both - shared * bias.real
            b = (x[u] * turn.imag + y[u] * turn.real) * both - shared * bias.imag
            square = a * a + b * b
            weight = np.sqrt(square) / max(one - square, np.float32(1 - _MOST_COHERENCE))
            weight = weight if is_held[u] else np.float32(0)
            link_x[u], link_y[u] = a * weight, b * weight


@kernel
def _solve(
    links: Array, anchors: Array, offsets: Array, order: Array, mirrors: Array, sweeps: int
) -> Array:
    """Give each frequency the weighted mean of the phases that its neighbours imply.

    In the first sweep the outer neighbours are still zero, so it is the classical recursion. Each
    later one lowers the weighted sum of squares of the phasors' misfits.
    """
    phasors, margin = np.zeros(links.shape[2], np.complex64), (links.shape[2] - len(anchors)) // 2
    for _ in range(1 + sweeps):
        for u in order:
            x, y, at = anchors[u].real, anchors[u].imag, margin + u
            for v in range(len(offsets)):
                # Unsigned indices spare each look-up the test for a negative one.
                here, outer, inner = (
                    np.uint64(at),
                    np.uint64(at + offsets[v]),
                    np.uint64(at - offsets[v]),
                )
                above, below = phasors[outer], phasors[inner]
                a, b = links[v, 0, here], links[v, 1, here]
                c, d = links[v, 0, inner], links[v, 1, inner]
                x += (a * above.real - b * above.imag) + (c * below.real + d * below.imag)
                y += (a * above.imag + b * above.real) + (c * below.imag - d * below.real)
            phasors[at] = complex(x, y) / (np.sqrt(x * x + y * y) + 1e-30)
            if mirrors[u] >= 0:
                phasors[margin + mirrors[u]] = phasors[at].conjugate()
    return phasors[margin:]
