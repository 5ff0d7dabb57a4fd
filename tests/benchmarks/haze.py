"""HDMHA: its speed, and the paper's two experiments on simulated haze.

python -m tests.benchmarks.haze [FOLDER]

The folder, if given, holds real scenes named ``*_clear.png`` and ``*_hazy.png``.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

from solarrestore import io, metrics, simulate

from .common import timed

LIGHTS = (0.7, 0.8, 0.9, 1.0)  # the paper's levels 2 to 5, whose values it does not give


def correlations(groups):
    found = [(stats.pearsonr(*g).statistic, stats.spearmanr(*g).statistic) for g in groups]
    return "LCC {:.4f}, SROCC {:.4f}".format(*np.mean(found, axis=0))


def experiments(scenes, transmissions):
    scores = np.zeros((len(transmissions), len(scenes), 1 + len(LIGHTS)))
    damage = np.zeros(scores.shape[:2])
    scores[..., 0] = metrics.hdmha(scenes)
    for t, s in np.ndindex(damage.shape):
        hazy = [simulate.haze(scenes[s], light, transmission=transmissions[t]) for light in LIGHTS]
        scores[t, s, 1:] = metrics.hdmha(hazy)
        damage[t, s] = 1 - metrics.ssim(scenes[s], hazy[2], channel_axis=-1)
    levels = np.tile(np.arange(5), len(scenes))
    print("  densities, by transmission:", correlations((levels, own.ravel()) for own in scores))
    print(
        "  densities, within a scene: ", correlations((range(5), x) for x in scores.reshape(-1, 5))
    )
    print(
        "  distributions, by scene:   ", correlations(zip(damage.T, scores[..., 3].T, strict=True))
    )


def real(folder):
    names = sorted(Path(folder).glob("*_clear.png"))
    clear, hazy = (
        [io.read(str(name).replace("_clear", kind), channel="rgb").data for name in names]
        for kind in ("_clear", "_hazy")
    )
    print("Hazy less clear:", (metrics.hdmha(hazy) - metrics.hdmha(clear)).round(2))
    print(f"{len(clear)} real scenes under {len(hazy)} extracted transmissions")
    experiments(clear, [simulate.extract_transmission(image) for image in hazy])


def main():
    warnings.simplefilter("ignore")  # of thin haze
    scenes = [simulate.landscape(200, random_state=seed) for seed in range(20)]
    large = np.tile(simulate.haze(scenes[0]), (21, 21, 1))[:4096, :4096].copy()
    print(f"4096 x 4096: {np.median([timed(metrics.hdmha, large).wall for _ in range(5)]):.2f} s")
    means = np.linspace(0.2, 0.6, 20)
    print("20 drawn scenes under 20 drawn transmissions")
    experiments(
        scenes, [simulate.transmission(200, m, random_state=i) for i, m in enumerate(means)]
    )
    for folder in sys.argv[1:]:
        real(folder)


if __name__ == "__main__":
    main()
