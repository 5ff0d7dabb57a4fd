"""Langevin dynamics of the wavefronts: the inner loop of the sampler.

The coefficients a are the positions of particles in the potential U = L + V, which is minus the log
of their posterior. Each has a momentum p and a step h of its own. A leapfrog step is

    p <- p - h dU/da,    a <- a + h p.

After some steps, a share of the momentum is drawn afresh. The positions then follow exp(-U). This
is the BAOAB scheme of Leimkuhler & Matthews (2013, J. Chem. Phys. 138, 174102), with the friction
applied once in each trajectory. No step is rejected, so the draws are right only to order h**2.

Coefficients are shaped (parity, mode, exposure).
"""

from typing import NamedTuple

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel
from solarrestore._mfbd.wavefront.beams import BeamPhases
from solarrestore._mfbd.wavefront.likelihood import Likelihood
from solarrestore._mfbd.wavefront.prior import ModePrior
from solarrestore._optics.propagation import phase_gradient, transfer_functions
from solarrestore._optics.pupil import Pupil
from solarrestore._simd import accelerated, array_library


class Posterior(NamedTuple):
    """All that the potential U depends on."""

    pupil: Pupil
    beams: BeamPhases
    likelihood: Likelihood
    prior: ModePrior


@accelerated("dynamics")
def leapfrog(
    posterior: Posterior, step: Array, position: Array, momentum: Array, n_steps: int
) -> tuple[Array, ...]:
    """Take some steps. Return the new position and momentum, and four means along the way.

    Those are each beam's OTF and its power, the virial (each coefficient's departure from the
    static aberration, times dL/da), and the slope of L along each beam's modes.
    """
    xp, (pupil, beams, likelihood, prior) = array_library(position), posterior
    precision, static_weights = xp.asarray(prior.precision), xp.asarray(prior.static_weights)
    is_tilt = np.zeros((*position.shape[:2], 1), np.float32)
    is_tilt[1:3, 0] = 1
    samples = []
    for _ in range(n_steps):
        modes = beams.modes(position)
        otfs = transfer_functions(pupil, modes, likelihood.count)
        beam_slopes = phase_gradient(pupil, modes, likelihood.slopes(otfs))
        slopes = beams.on_exposures(beam_slopes, position.shape[2])
        varying = position - xp.sum(static_weights * position, axis=2, keepdims=True)
        samples.append((otfs, xp.abs(otfs) ** 2, varying * slopes, beam_slopes))

        # In balance a kick is under 1 rms. A far-off start would fling its exposure away, so
        # stronger kicks are cut back to that.
        kick = step * (slopes + precision * varying)
        kick = kick / xp.sqrt(xp.clip(xp.mean(kick**2, axis=(0, 1)), 1.0, None))
        momentum = momentum - kick
        position = position + step * momentum
        # A tilt of all exposures only moves the object, so nothing else keeps it from wandering.
        position = position - xp.asarray(is_tilt) * xp.mean(position, axis=2, keepdims=True)
    means = (xp.mean(xp.stack(values), axis=0) for values in zip(*samples, strict=True))
    return position, momentum, *means


def renewed(
    step: Array, position: Array, momentum: Array, noise: Array, share: float
) -> tuple[Array, Array]:
    """Return the position and momentum after a share of the kinetic energy is drawn afresh.

    That happens halfway through the last step, whose second half is therefore taken again. There
    the length of the steps does not bias the variance of a Gaussian posterior.
    """
    change = np.float32(np.sqrt(1 - share) - 1) * momentum + np.float32(np.sqrt(share)) * noise
    return position + step * change / 2, momentum + change


@kernel
def moments(
    prior: ModePrior, position: Array, virial: Array, fisher: Array, is_stable: Array
) -> Array:
    """Return the static modes, then three means over the exposures.

    Those are of the modes, of their squares about the static ones, and of these over the prior's
    variances. ``fisher`` is the data's information on each mode.

    One draw's square scatters widely. But in balance ``<a dU/da> = 1`` for every coefficient (the
    virial theorem), so any multiple of ``1 - a dU/da`` can be added without changing the mean. Over
    the posterior's precision, it cancels the scatter of the modes that the data leave free. An
    exposure that is not ``is_stable`` is out of balance, and keeps its plain square.
    """
    count, one = len(is_stable), np.float32(1)
    means = np.zeros((4, 4, position.shape[1]))
    for p in range(4):
        for m in range(position.shape[1]):
            static = modes = squares = ratios = np.float32(0)
            for j in range(count):
                static += prior.static_weights[p, m, j] * position[p, m, j]
            for j in range(count):
                precision, varying = prior.precision[p, m, j], position[p, m, j] - static
                square = varying * varying + prior.static_variance[p, m]
                if is_stable[j]:
                    imbalance = one - virial[p, m, j] - square * precision
                    square += imbalance / (precision + fisher[p, m])
                modes += position[p, m, j]
                squares += square
                ratios += square * precision
            means[0, p, m], means[1, p, m] = static, modes / count
            means[2, p, m], means[3, p, m] = squares / count, ratios / count
    return means
