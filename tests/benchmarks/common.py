"""The bursts that the benchmarks share, and a stopwatch."""

import os
import subprocess
import sys
import time
import warnings
from dataclasses import dataclass

import numpy as np

from solarrestore import simulate

from ..helpers import SAMPLING, deconvolver
from ..videos import ser

CASES = {
    "granulation, good seeing": (False, {"d_over_r0": 5, "noise": 0.005}),
    "sunspot, poor seeing": (True, {"d_over_r0": 10, "noise": 0.01}),
    "granulation, noisy": (False, {"d_over_r0": 6, "noise": 0.04}),
    "sunspot, distorted": (True, {"d_over_r0": 6, "noise": 0.01, "distortion": 1.5}),
}


@dataclass(frozen=True)
class Timed:
    value: object
    cpu: float
    wall: float


def timed(function, *arguments):
    cpu, wall = time.process_time(), time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        value = function(*arguments)
    return Timed(value, time.process_time() - cpu, time.perf_counter() - wall)


def cpu_of_children():
    """Windows does not count this, and gives zero."""
    times = os.times()
    return times.children_user + times.children_system


def timed_command(arguments, folder, **environment):
    """Run Python in a fresh process. The value is what it prints."""
    cpu, wall = cpu_of_children(), time.perf_counter()
    printed = subprocess.check_output(
        [sys.executable, *arguments], cwd=folder, env=os.environ | environment, text=True
    )
    return Timed(printed, cpu_of_children() - cpu, time.perf_counter() - wall)


def observe(shape=256, n_frames=16, sunspot=True, seed=0, **options):
    """Return a burst and its truth, cut from a wider field so that light spills in."""
    rows, columns = (shape, shape) if isinstance(shape, int) else shape
    scene = simulate.scene((rows + 96, columns + 96), sunspot=sunspot, random_state=seed)
    options = {"d_over_r0": 5, "sampling": SAMPLING, **options}
    frames = simulate.burst(scene, n_frames, random_state=seed, **options)
    return frames[:, 48:-48, 48:-48].copy(), scene[48:-48, 48:-48]


def periodic_burst(shape, n_frames, overlap=64, seed=0, sampling=SAMPLING, **options):
    """Return frames that tile a larger field without seams, which no seeing could explain.

    The scene is periodic, and the blur at one edge fades into that at the other.
    """
    scene = simulate.scene([n // 2 for n in shape], sunspot=True, random_state=0)
    scene = np.pad(scene, [(48, n // 2 + overlap + 48) for n in shape], "symmetric")
    frames = simulate.burst(scene, n_frames, sampling=sampling, random_state=seed, **options)
    frames, rising = frames[:, 48:-48, 48:-48], np.linspace(0, 1, overlap)
    for _ in shape:
        frames[..., :overlap] += (1 - rising) * (frames[..., -overlap:] - frames[..., :overlap])
        frames = frames[..., :-overlap].swapaxes(1, 2)
    return frames


def warm_up():
    """Compile the kernels, which happens once for an installation."""
    timed(deconvolver().transform, observe(96, 4, distortion=1)[0])


def typical_cpu(functions, argument, repeats=40):
    """Each function's median time. They take turns, so that the machine's noise hits all alike."""
    times = [[timed(function, argument).cpu for function in functions] for _ in range(repeats)]
    return np.median(times, axis=0)


def write_video(path, frames, count):
    """Write a SER file that repeats some 16-bit frames."""
    with path.open("wb") as file:
        file.write(ser(frames[:1], count=count)[:178])
        for index in range(count):
            file.write(frames[index % len(frames)].tobytes())
