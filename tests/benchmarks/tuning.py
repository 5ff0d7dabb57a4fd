"""What the scorers without a truth pick, and its true error over the grid's best.

python -m tests.benchmarks.tuning
"""

import warnings

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from solarrestore import SoftMorphFilter, simulate
from solarrestore.model_selection import NoSplit

from ..helpers import deconvolver, error, left_over
from .common import CASES, observe


def report(name, estimator, parameter, grid, sample, true_error):
    search = GridSearchCV(estimator, {parameter: grid}, cv=NoSplit(), refit=False, n_jobs=-1)
    picked = search.fit([sample]).best_index_
    errors = [
        true_error(clone(estimator).set_params(**{parameter: v}).transform(sample)) for v in grid
    ]
    ratios = np.array(errors) / min(errors)
    print(
        f"{name}: {parameter}={grid[picked]} leaves {ratios[picked]:.2f} times the best's error "
        f"({grid[ratios.argmin()]}); the grid's ends {ratios[0]:.1f} and {ratios[-1]:.1f}",
        flush=True,
    )


def main():
    warnings.simplefilter("ignore")
    for seed, (name, (sunspot, options)) in enumerate(CASES.items()):
        frames, truth = observe(sunspot=sunspot, seed=seed, **options)
        grid = [0.001, 0.03, 0.3, 1, 3, 10, 1000]
        report(
            name, deconvolver(), "regularization", grid, frames, lambda x, t=truth: error(x, t, 24)
        )
    for coverage in 0.003, 0.03, 0.3:
        sky = simulate.coronagraph(512, random_state=0)
        snowy, grid = simulate.hits(sky, coverage, random_state=0), [0.05, 0.2, 0.5, 1, 2, 5, 20]
        left = lambda x, a=snowy, b=sky: left_over(x, a, b)  # noqa: E731
        report(f"{coverage:.1%} hit", SoftMorphFilter(), "threshold", grid, snowy, left)


if __name__ == "__main__":
    main()
