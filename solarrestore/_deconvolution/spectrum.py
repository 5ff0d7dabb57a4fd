"""The Sun's power spectrum, from a patch's own signal."""

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.noise import last_signal


def sun_power(radii: Array, snr: Array, throughput: Array, samples: Array) -> Array:
    """Return the Sun's power on each ring: measured where it shows, extrapolated beyond.

    The frames' matched sum has the power ``snr = 1 + throughput * sun`` in units of its noise.
    """
    excess = snr - 1 - (snr < 2) / np.sqrt(samples)  # a faint signal may be chance: err low
    logs = np.log(np.maximum(excess, 1e-2) / np.maximum(throughput, 1e-20))
    last = last_signal(snr, samples)
    if last < 2:
        return np.exp(logs)
    # Past its peak the Sun's power falls. A rise is a pattern on the detector, or a transfer
    # function that is too low, and either would be amplified without limit.
    peak = 1 + int(np.argmax(logs[1 : max(last // 2, 2)]))
    logs[peak:] = np.minimum(logs[peak:], np.minimum.accumulate(logs[peak:]) + np.log(2))
    tail = slice(min(last // 2, last - 2), last + 1)
    centered = radii[tail] - radii[tail].mean()
    slope = min(centered @ logs[tail] / (centered @ centered), -4 / radii[last])
    logs[last:] = logs[last] + slope * (radii[last:] - radii[last])
    return np.exp(logs)
