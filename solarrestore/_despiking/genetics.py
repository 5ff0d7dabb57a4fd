"""The genetic algorithm that designs a filter, and the chromosome that encodes one.

As in Marshall, Fletcher & Hough (2006), A&A 457, 729, a design is a string of bits. In each
generation the fittest chromosomes survive, and their children fill the population up again. A child
is one survivor, or the start of one joined to the end of another, with some bits flipped at random.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from solarrestore._despiking.design import SoftMorphDesign
from solarrestore._kernels.frames import Array

_ABSENT, _SURROUND, _CENTER = range(3)
_ROLES = np.array([_ABSENT, _SURROUND, _SURROUND, _CENTER])
# In sigmas, up to about 30: fine steps near zero and coarse ones far from it.
_WEIGHTS = np.sign(np.arange(-32, 32)) * np.round(np.expm1(np.abs(np.arange(-32, 32)) / 9), 2)
_OPERATIONS = (None, "erosion", "erosion", "dilation")
_SETTINGS: dict[str, Array] = {
    "threshold": np.round(2 ** (np.arange(-16, 16) / 8), 3),
    "fringe": np.round(2 ** (np.arange(-16, 16) / 16), 3),
    "sharpness": np.round(0.1 + 0.04 * np.arange(16), 2),
    "closeness": np.round(2 ** (np.arange(-8, 8) / 8), 3),
    "averaging": np.round(2 ** (np.arange(-8, 8) / 4), 3),
    "stiffness": np.round(0.2 + 0.05 * np.arange(16), 2),
}


@dataclass(frozen=True)
class Genome:
    """Maps bits to designs. Genes are Gray codes, so that a small step is one mutation away.

    Only a quarter of the element is encoded; it is mirrored along both axes.
    """

    side: int
    operations: int
    replace: str

    @cached_property
    def _widths(self) -> Array:
        places, settings = (self.side // 2 + 1) ** 2, 0 if self.replace == "all" else len(_SETTINGS)
        widths = [2] * places + [6] * places + [(self.side**2).bit_length()] + [2] * self.operations
        return np.array(widths + [len(v).bit_length() - 1 for v in _SETTINGS.values()][:settings])

    @property
    def length(self) -> int:
        """The number of bits."""
        return int(self._widths.sum())

    def decode(self, bits: Array) -> SoftMorphDesign:
        """Return the design of a chromosome. Every chromosome has one."""
        genes = iter(
            int(np.bitwise_xor.accumulate(gene) @ (1 << np.arange(len(gene))[::-1]))
            for gene in np.split(bits, np.cumsum(self._widths)[:-1])
        )
        half = self.side // 2 + 1
        roles, weights = (
            np.pad(levels[list(islice(genes, half**2))].reshape(half, -1), (0, half - 1), "reflect")
            for levels in (_ROLES, _WEIGHTS)
        )
        if not roles.any():
            roles[half - 1, half - 1] = _CENTER
        most = int(np.sum(roles == _SURROUND)) + int(np.any(roles == _CENTER))
        rank = min(next(genes) + 1, most)
        operations = [_OPERATIONS[next(genes)] for _ in range(self.operations)]
        settings = {
            name: float(levels[gene])
            for (name, levels), gene in zip(_SETTINGS.items(), genes, strict=False)
        }
        return SoftMorphDesign(
            center=np.where(roles == _CENTER, weights, np.nan),
            surround=np.where(roles == _SURROUND, weights, np.nan),
            rank=rank,
            operations=tuple(name for name in operations if name),
            replace=self.replace,
            **settings,
        )

    def encode(self, design: SoftMorphDesign) -> Array:
        """Return the chromosome nearest to a design."""
        half, design_half = self.side // 2 + 1, len(design.center) // 2 + 1
        quarters = np.array([design.center, design.surround], float)[:, :design_half, :design_half]
        padded = np.pad(quarters, [(0, 0), (half, 0), (half, 0)], constant_values=np.nan)
        center, surround = padded[:, -half:, -half:].reshape(2, -1)
        roles = np.where(~np.isnan(center), 3, ~np.isnan(surround))
        weights = np.nan_to_num(np.fmin(center, surround))
        operations = [*design.operations, *[None] * self.operations][: self.operations]
        genes = [
            *roles,
            *np.abs(weights[:, None] - _WEIGHTS).argmin(axis=1),
            min(design.rank, self.side**2) - 1,
        ]
        genes += [_OPERATIONS.index(name) for name in operations]
        genes += [
            np.abs(levels - getattr(design, name)).argmin() for name, levels in _SETTINGS.items()
        ]
        gray = [
            (gene ^ gene >> 1) >> np.arange(width)[::-1] & 1
            for gene, width in zip(genes, self._widths, strict=False)
        ]
        return np.concatenate(gray).astype(np.uint8)


@dataclass(frozen=True)
class Breeding:
    """How one generation gives the next."""

    size: int
    survivors: int
    crossover: float
    mutation: float

    def children(self, parents: Array, rng: np.random.Generator) -> Array:
        """Return the chromosomes that fill the population up again."""
        count, length = self.size - len(parents), parents.shape[1]
        mothers, fathers = parents[rng.integers(len(parents), size=(2, count))]
        cuts = np.where(rng.random(count) < self.crossover, rng.integers(1, length, count), length)
        crossed = np.where(np.arange(length) < cuts[:, None], mothers, fathers)
        return crossed ^ (rng.random((count, length)) < self.mutation)


def evolve(
    genome: Genome,
    breeding: Breeding,
    start: SoftMorphDesign | None,
    fitness: Callable[[list[SoftMorphDesign]], list[float]],
    rng: np.random.Generator,
) -> Iterator[tuple[SoftMorphDesign, float]]:
    """Yield the best design so far and its fitness, for one generation after another."""
    known: dict[SoftMorphDesign, float] = {}

    def scored(designs: list[SoftMorphDesign]) -> Array:
        new = [design for design in dict.fromkeys(designs) if design not in known]
        known.update(zip(new, np.nan_to_num(fitness(new), nan=-np.inf), strict=True))
        return np.array([known[design] for design in designs])

    population = rng.integers(2, size=(breeding.size, genome.length), dtype=np.uint8)
    if start is not None:
        population[0] = genome.encode(start)
        # No chromosome may encode the start exactly, so it is scored too and must be beaten.
        scored([start])
    scores = scored([genome.decode(bits) for bits in population])
    while True:
        yield max(known.items(), key=lambda item: item[1])
        kept = np.argsort(-scores, kind="stable")[: breeding.survivors]
        children = breeding.children(population[kept], rng)
        population = np.concatenate([population[kept], children])
        scores = np.concatenate([scores[kept], scored([genome.decode(bits) for bits in children])])
