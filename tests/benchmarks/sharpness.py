"""MFGS: its speed beside OpenCV's, and the paper's findings.

python -m tests.benchmarks.sharpness [FOLDER]

The folder, if given, holds a real burst of granulation. The peer needs opencv-python-headless.
"""

import sys
from importlib.util import find_spec

import numpy as np
from scipy import stats

from solarrestore import io, metrics, simulate

from .common import typical_cpu

SEEINGS = (3, 5, 8, 12)


def with_opencv(frame):
    import cv2

    sums = []
    for image in frame, cv2.medianBlur(frame, 3):
        down = cv2.norm(image[:-1], image[1:], cv2.NORM_L1)
        sums.append(down + cv2.norm(image[:, :-1], image[:, 1:], cv2.NORM_L1))
    return 2 / (sums[0] / sums[1] + sums[1] / sums[0])


def speed():
    for dtype in "float32", "uint16":
        frame = np.random.default_rng(0).normal(2000, 50, (2160, 2560)).astype(dtype)
        peers = {"its sum's": np.sum} | ({"OpenCV's": with_opencv} if find_spec("cv2") else {})
        ours, *theirs = typical_cpu([metrics.mfgs, *peers.values()], frame)
        ratios = (f"{ours / t:.2f} times {name}" for name, t in zip(peers, theirs, strict=True))
        print(f"{dtype}: {ours * 1e3:.1f} ms,", ", ".join(ratios))


def correlation(first, second):
    return stats.pearsonr(np.ravel(first), np.ravel(second)).statistic


def simulated():
    quiet, spot = (simulate.scene(256, sunspot=flag, random_state=0) for flag in (False, True))
    # One seed gives both fields the same PSFs.
    quiet, spot = (
        [simulate.burst(field, 40, d_over_r0=d, random_state=d) for d in SEEINGS]
        for field in (quiet, spot)
    )
    print(f"Mean MFGS of granulation at D/r0 = {SEEINGS}")
    for operator in "difference", "roberts", "prewitt", "sobel":
        print(f"  {operator:10}", np.mean(metrics.mfgs(quiet, operator=operator), axis=1).round(3))
    pairs = zip(metrics.mfgs(quiet), metrics.rms_contrast(quiet), strict=True)
    print("Its correlation with the contrast:", [f"{correlation(*pair):.2f}" for pair in pairs])
    for metric in metrics.mfgs, metrics.rms_contrast:
        without, with_spot = np.array(metric(quiet)), np.array(metric(spot))
        print(
            f"{metric.__name__}: a sunspot multiplies it by {np.mean(with_spot / without):.2f}; "
            "the two fields correlate by",
            [f"{correlation(*pair):.2f}" for pair in zip(without, with_spot, strict=True)],
        )


def real(folder):
    frames = np.array([frame.data for frame in io.read(folder)], float)
    scores = metrics.mfgs(frames)
    print(f"{len(frames)} real frames: MFGS from {scores.min():.3f} to {scores.max():.3f}")
    print(
        f"  correlation with the contrast {correlation(scores, metrics.rms_contrast(frames)):.2f}"
    )
    best = frames[scores.argmax()]
    more = [simulate.burst(best, 4, d_over_r0=d, noise=0.01, random_state=0) for d in SEEINGS]
    print(
        f"  the best under more seeing, D/r0 = {SEEINGS}:", np.mean(metrics.mfgs(more), 1).round(3)
    )
    rows, columns = np.indices(best.shape)
    radius = np.hypot(rows / len(best) - 0.5, columns / best.shape[1] - 0.5)
    darkened = frames * np.interp(radius, [0.08, 0.1, 0.2, 0.22], [0.25, 0.75, 0.75, 1])
    for metric in metrics.mfgs, metrics.rms_contrast:
        factor = np.mean(metric(darkened) / metric(frames))
        print(f"  {metric.__name__}: a drawn sunspot multiplies it by {factor:.2f}")


if __name__ == "__main__":
    speed()
    simulated()
    for folder in sys.argv[1:]:
        real(folder)
