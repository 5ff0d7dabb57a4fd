"""The object's Fourier phases from the mean bispectrum.

The bispectrum's phase is phi(u) + phi(v) - phi(u + v), whatever the seeing. The small frequencies v
lie within the seeing limit, where the frames' mean gives their phases, and with them the patch's
position. Each element then links the phases at u and u + v.
"""

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel
from solarrestore._simd import accelerated, array_library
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
    links = np.zeros_like(sums.bispectrum)
    elements = sums.bispectrum, sums.phasors, total, 1 / rms, np.sqrt(noise) / rms, overlaps
    _set_links(elements, spectrum.offsets, spectrum.has_neighbor, links)
    layout = spectrum.offsets, spectrum.order, spectrum.mirrors
    return linked_phasors(links, anchors, *layout, sweeps).take(spectrum.order, axis=1)


@kernel
def _set_links(
    elements: tuple[Array, ...], offsets: Array, has_neighbor: Array, links: Array
) -> None:
    """Set each element without its noise bias and phi(v), as large as its phase is sure.

    An element of coherence c has the signal to noise c**2 / (1 - c**2), in power.
    """
    bispectrum, phasors, totals, scales, noises, overlaps = elements
    one = np.float32(1)
    for patch in range(len(links)):
        total, scale, noise = totals[patch, 0], scales[patch], noises[patch]
        for v in range(len(offsets)):
            offset, size = offsets[v], abs(phasors[patch, v]) + 1e-30
            turn = np.complex64(phasors[patch, v].conjugate() / (size * total))
            bias = np.complex64(overlaps[patch, v] * (size / total))
            x, y = bispectrum[patch, v, 0], bispectrum[patch, v, 1]
            link_x, link_y = links[patch, v, 0], links[patch, v, 1]
            far_scale, far_noise, is_held = scale[offset:], noise[offset:], has_neighbor[v]
            for u in range(len(far_scale)):
                both, shared = scale[u] * far_scale[u], noise[u] * far_noise[u]
                a = (x[u] * turn.real - y[u] * turn.imag) * both - shared * bias.real
                b = (x[u] * turn.imag + y[u] * turn.real) * both - shared * bias.imag
                square = a * a + b * b
                weight = np.sqrt(square) / max(one - square, np.float32(1 - _MOST_COHERENCE))
                weight = weight if is_held[u] else np.float32(0)
                link_x[u], link_y[u] = a * weight, b * weight


@accelerated("phases")
def linked_phasors(
    links: Array, anchors: Array, offsets: Array, order: Array, mirrors: Array, sweeps: int
) -> Array:
    """Give each frequency in ``order`` the weighted mean of the phases that its neighbours imply.

    ``links`` is (patch, v, real or imaginary, u), and the anchors and the result are (patch, u).
    In the first sweep the outer neighbours are still zero, so it is the classical recursion. Each
    later one lowers the weighted sum of squares of the phasors' misfits.
    """
    xp, count = array_library(links), anchors.shape[1]
    flat = xp.reshape(links[:, :, 0, :] + 1j * links[:, :, 1, :], (links.shape[0], -1))
    starts, phasors = count * xp.arange(offsets.shape[0]), xp.zeros_like(anchors)
    for u in [int(order[k]) for k in range(order.shape[0])] * (1 + sweeps):
        has_outer, has_inner = u + offsets < count, u - offsets >= 0
        outer, inner = (u + offsets)[has_outer], (u - offsets)[has_inner]
        inward = xp.take(flat, starts[has_outer] + u, axis=1)
        outward = xp.conj(xp.take(flat, starts[has_inner] + inner, axis=1))
        total = anchors[:, u] + xp.sum(inward * xp.take(phasors, outer, axis=1), axis=1)
        total = total + xp.sum(outward * xp.take(phasors, inner, axis=1), axis=1)
        phasors[:, u] = total / (xp.abs(total) + 1e-30)
        if (mirror := int(mirrors[u])) >= 0:
            phasors[:, mirror] = xp.conj(phasors[:, u])
    return phasors
