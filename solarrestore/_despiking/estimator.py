"""The soft morphological filter."""

import dataclasses
import os
from functools import partial
from itertools import islice
from typing import Any, Self

import numpy as np

from solarrestore._base.estimators import ImageEstimator
from solarrestore._containers import (
    Burst,
    Replacement,
    Samples,
    Step,
    Yield,
    is_lazy,
    stand_in,
    unpack,
)
from solarrestore._containers.samples import first_channel, for_each_channel
from solarrestore._despiking import design as designs
from solarrestore._despiking.design import DEFAULT_DESIGN, SoftMorphDesign
from solarrestore._despiking.genetics import Breeding, Genome, evolve
from solarrestore._despiking.image import Search
from solarrestore._despiking.injected_hits import injected_hits_error
from solarrestore._despiking.replacement import POLARITIES, replacements
from solarrestore._despiking.result import DespikingResult, masks
from solarrestore._despiking.sharpness import PointSource
from solarrestore._despiking.training import (
    FITNESSES,
    Pairs,
    TrainingSet,
    confirmed,
    given_pairs,
    injected_pairs,
    screened,
)
from solarrestore._kernels.frames import Array
from solarrestore._kernels.memory import keep_freed_memory
from solarrestore._parameters import (
    check_choice,
    check_flag,
    check_integer,
    check_number,
    check_odd,
    check_seed,
    check_share,
)

_LEAST_SIDE = 5
_CHECKS = 8
_PSF_WIDTHS = 0.5, 100  # pixels; a narrower PSF leaves a source in one pixel, like a hit


class SoftMorphFilter(ImageEstimator):
    """Find cosmic rays and other particle hits, and replace those pixels alone.

    It works unfitted, in any unit, with no gain or noise given. A soft morphological filter
    (Marshall, Fletcher & Hough 2006, A&A 457, 729) gives the scene beneath the hits; what
    stands above it and lacks the wings of the optics is a hit. Every other pixel stays bit
    for bit as it was, in the input's data type. Stars under about two pixels wide are removed
    too, unless ``temporal`` or ``psf_width`` keeps them. A warning says if the scene is as sharp
    as hits.

    Parameters
    ----------
    design : `SoftMorphDesign` or path, optional
        A trained design, or its JSON file. Training starts from it.
    threshold : float, default 1
        Multiplies the significance that a hit needs, which follows the density of hits.
    temporal : bool, default False
        Use the four nearest frames of a sequence to spare stars, planets and brief brightenings,
        to find the widest hits and their halos, and to fill hits with the scene beneath.
    polarity : {"bright", "dark", "both"}, default "bright"
        The sign of the hits. A difference image has "both", which takes four times as long.
    psf_width : float, optional
        The FWHM in pixels of the narrowest real source, from 0.5. Wider features are kept, and
        so are hits that wide. By default it is 2.35, and lone peaks with wings are kept too.
    replace : {"hits", "all"}, optional
        "all" is the paper's way: the filter rewrites every pixel, and keeps no photometry.
        By default it is as the design was trained, or else "hits".
    self_tune : bool, default False
        Whether `fit` without clean images trains on hits injected into ``X``. That mends a poor
        ``design`` or measures a detector's spill, but seldom beats the default by much: it
        cannot learn from hits that it does not find.
    fitness : {"mae_mse", "ssim"}, default "mae_mse"
        What training maximises. It also picks the packaged design for ``replace="all"``.
    mae_weight : float, default 0.6
        The mean absolute error's share in "mae_mse"; the mean square error has the rest.
    element_size : int, default 5
        The odd side of the trained element, which is symmetric along both axes.
    max_operations : int, default 4
        The most erosions and dilations in a trained design.
    n_generations : int, default 500
        With 0, `fit` never trains.
    population_size, n_survivors : int, default 30 and 15
        The chromosomes in a generation, and how many of the best are kept.
    crossover_rate, mutation_rate : float, default 0.7 and 0.03
        The chance that a child has two parents, and that each of its bits flips.
    random_state : int, `~numpy.random.Generator` or None, default 0
        Seeds the training.
    n_jobs : int or None, default -1
        The number of threads; -1 is all cores. It changes no result.

    Attributes
    ----------
    design_ : `SoftMorphDesign`
        The trained design. It exists only after a `fit` that trained.
    fitness_history_ : `~numpy.ndarray`
        The best fitness after each generation of that training; 1 is a perfect match.

    See Also
    --------
    SoftMorphDesign : What training finds.
    solarrestore.simulate.hits : Makes images to train or test on.

    References
    ----------
    S. Marshall, L. Fletcher and K. Hough (2006), "Optimal filtering of solar images using soft
    morphological processing techniques", A&A 457, 729, doi:10.1051/0004-6361:20064852.

    Examples
    --------
    >>> from solarrestore import SoftMorphFilter, metrics, simulate
    >>> sky = simulate.coronagraph(256, random_state=0)
    >>> snowy = simulate.hits(sky, 0.1, random_state=0)
    >>> clean = SoftMorphFilter().fit_transform(snowy)
    >>> metrics.rmse(sky, clean) < 0.2 * metrics.rmse(sky, snowy)
    True
    """

    design_: SoftMorphDesign
    fitness_history_: Array

    def __init__(
        self,
        design: SoftMorphDesign | str | os.PathLike[str] | None = None,
        *,
        threshold: float = 1.0,
        temporal: bool = False,
        polarity: str = "bright",
        psf_width: float | None = None,
        replace: str | None = None,
        self_tune: bool = False,
        fitness: str = "mae_mse",
        mae_weight: float = 0.6,
        element_size: int = 5,
        max_operations: int = 4,
        n_generations: int = 500,
        population_size: int = 30,
        n_survivors: int = 15,
        crossover_rate: float = 0.7,
        mutation_rate: float = 0.03,
        random_state: Any = 0,
        n_jobs: int | None = -1,
    ) -> None:
        self.design = design
        self.threshold = threshold
        self.temporal = temporal
        self.polarity = polarity
        self.psf_width = psf_width
        self.replace = replace
        self.self_tune = self_tune
        self.fitness = fitness
        self.mae_weight = mae_weight
        self.element_size = element_size
        self.max_operations = max_operations
        self.n_generations = n_generations
        self.population_size = population_size
        self.n_survivors = n_survivors
        self.crossover_rate = crossover_rate
        self.mutation_rate = mutation_rate
        self.random_state = random_state
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = True
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Design a filter if there are clean images, or with ``self_tune``; else learn nothing.

        Training uses as many pixels as ten images of 150 x 150, from random windows if there
        are more. A design for hits keeps only those changes that also gain once the hits are
        moved to new places.

        Parameters
        ----------
        X : image, burst or list of bursts
            Images with hits.
        y : image, burst or list of bursts, optional
            One clean image for each image of ``X``. One truth for each burst, or labels, are
            taken to be meant for a later step of a pipeline.

        Returns
        -------
        self
        """
        X, y = first_channel(X), first_channel(y)
        samples, start = self._unpack(stand_in(X)), self._untrained_design()
        rng, pairs = np.random.default_rng(check_seed(self.random_state)), None
        if self.n_generations:
            if given_pairs(samples, stand_in(y)) is not None:  # only now are dask arrays computed
                pairs = given_pairs(unpack(X), y)
            elif self.self_tune:
                pairs = injected_pairs(unpack(X), rng, self._search(DEFAULT_DESIGN))
        if pairs is not None:
            self._train(pairs, start, rng)
        elif hasattr(self, "design_"):
            del self.design_, self.fitness_history_
        return self

    def transform(self, X: Any) -> Any:
        """Remove the hits.

        Parameters
        ----------
        X : image, burst or list of bursts
            The images of a list may differ in shape, unless ``temporal``.

        Returns
        -------
        image, burst or list of bursts
            Of the same kind and data type as ``X``.
        """
        return for_each_channel(X, lambda _, images: self._despiked_images(images))

    def _despiked_images(self, X: Any) -> Any:
        if is_lazy(X):
            return self._deferred(
                "transform", X, Yield.FRAMES, np.dtype, by_frame=not self.temporal
            )
        samples, design = self._unpack(X), self._design()
        return samples.as_given(
            [self._replaced(b, design, self._replacements(b, design)) for b in samples.bursts]
        )

    def detect(self, X: Any) -> Any:
        """Return the mask of the pixels that `transform` replaces.

        Parameters
        ----------
        X : image, burst or list of bursts
            The images.

        Returns
        -------
        `~numpy.ndarray` of bool, or a list of them
            An array for each array, Map or other container of ``X``.
        """
        if is_lazy(X):
            return self._deferred(
                "detect", X, Yield.FRAMES, lambda _: bool, by_frame=not self.temporal
            )
        samples, design = self._unpack(X), self._design()
        return masks(samples, [self._replacements(burst, design) for burst in samples.bursts])

    def restore(self, X: Any) -> DespikingResult:
        """Remove the hits, and return the result with its mask and the old values.

        Parameters
        ----------
        X : image, burst or list of bursts
            The images.

        Returns
        -------
        `DespikingResult`
        """
        samples, design = self._unpack(X), self._design()
        images, old = [], []
        for burst in samples.bursts:
            changes = self._replacements(burst, design)
            images.append(self._replaced(burst, design, changes))
            old.append([burst.held(i, c.mask(burst.frame_shape(i))) for i, c in enumerate(changes)])
        return DespikingResult._of(samples, samples.as_given(images), old)

    def score(self, X: Any, y: Any = None) -> float:
        """Return minus the result's RMS error, or without clean images ``injected_hits``.

        `~solarrestore.metrics.get_scorer` describes both.

        Parameters
        ----------
        X : image, burst or list of bursts
            Images with hits.
        y : image, burst or list of bursts, optional
            The clean images.

        Returns
        -------
        float
        """
        return -(injected_hits_error(self, X) if y is None else self._rmse(X, y))

    def _check_parameters(self) -> None:
        check_number("threshold", self.threshold, 0, above_low=True)
        for name in "temporal", "self_tune":
            check_flag(name, getattr(self, name))
        check_choice("polarity", self.polarity, POLARITIES)
        if self.psf_width is not None:
            check_number("psf_width", self.psf_width, *_PSF_WIDTHS)
        if self.replace is not None:
            check_choice("replace", self.replace, designs.MODES)
        check_choice("fitness", self.fitness, FITNESSES)
        for name in "mae_weight", "crossover_rate", "mutation_rate":
            check_share(name, getattr(self, name))
        check_odd("element_size", self.element_size, 3, designs.LARGEST_SIDE)
        check_integer("max_operations", self.max_operations, 1, designs.MOST_OPERATIONS)
        check_integer("n_generations", self.n_generations, 0)
        size = check_integer("population_size", self.population_size, 2)
        check_integer("n_survivors", self.n_survivors, 1, size - 1)
        self._untrained_design()

    def _unpack(self, X: Any) -> Samples:
        self._check_setup()
        samples = unpack(X)
        for burst in samples.bursts:
            for index in range(len(burst)):
                if min(burst.frame_shape(index)) < _LEAST_SIDE:
                    raise ValueError(
                        f"SoftMorphFilter needs images of at least {_LEAST_SIDE} pixels a side, "
                        f"but {burst.name(index)} is {burst.frame_shape(index)}. Pass a larger "
                        "field, with any frames or colours along the first axis."
                    )
        return samples

    def _untrained_design(self) -> SoftMorphDesign:
        if self.design is None:
            return (
                designs.packaged_design(self.fitness) if self.replace == "all" else DEFAULT_DESIGN
            )
        if isinstance(self.design, str | os.PathLike):
            return SoftMorphDesign.load(self.design)
        if not isinstance(self.design, SoftMorphDesign):
            raise TypeError(f"design must be a SoftMorphDesign or its file, not {self.design!r}.")
        return self.design

    def _design(self) -> SoftMorphDesign:
        design = self.design_ if hasattr(self, "design_") else self._untrained_design()
        if self.replace not in (None, design.replace):
            raise ValueError(
                f"replace is '{self.replace}', but the design was made for '{design.replace}'. "
                "Leave replace out, or train a design for it."
            )
        given = self.temporal, self.threshold != 1, self.polarity != "bright", self.psf_width
        if design.replace == "all" and any(given):
            raise ValueError(
                "temporal, threshold, polarity and psf_width have no use when all pixels are "
                "replaced. Leave them out."
            )
        if self.threshold == 1:
            return design
        return dataclasses.replace(design, threshold=design.threshold * self.threshold)

    def _train(self, pairs: Pairs, start: SoftMorphDesign, rng: np.random.Generator) -> None:
        workers, mode = self._workers, self.replace or start.replace
        search = self._search(start)
        examples = pairs.for_training(search, rng)
        spill = examples.spill if mode == "hits" else 0.0  # measured, so no gene need find it

        def judged(on: TrainingSet, batch: list[SoftMorphDesign]) -> list[float]:
            batch = [dataclasses.replace(design, spill=spill) for design in batch]
            return list(workers.map(lambda d: on.fitness(d, self.fitness, self.mae_weight), batch))

        judge = partial(judged, examples)
        if mode == "hits" and (sample := examples.sample()):
            judge = partial(screened, partial(judged, sample), judge)
        keep_freed_memory()
        generations = evolve(
            Genome(self.element_size, self.max_operations, mode),
            Breeding(
                self.population_size, self.n_survivors, self.crossover_rate, self.mutation_rate
            ),
            # The paper starts from chance alone.
            None
            if mode == "all" and self.design is None
            else dataclasses.replace(start, replace=mode),
            judge,
            rng,
        )
        best = list(
            workers.shown(islice(generations, self.n_generations), self.n_generations, "Training")
        )
        design = best[-1][0]
        if mode == "hits":
            checks = [pairs.for_checking(search, rng) for _ in range(_CHECKS)]

            def check(design: SoftMorphDesign) -> float:
                return sum(
                    workers.map(lambda c: c.fitness(design, self.fitness, self.mae_weight), checks)
                )

            bests = [dataclasses.replace(d, spill=spill) for d, _ in best]
            design = confirmed(bests, dataclasses.replace(start, replace=mode), check)
        self.design_, self.fitness_history_ = design, np.array([score for _, score in best])

    def _search(self, design: SoftMorphDesign) -> Search:
        return Search(design, PointSource(self.psf_width), self.polarity, self._workers)

    def _replacements(self, burst: Burst, design: SoftMorphDesign) -> list[Replacement]:
        return burst.kept(replacements(burst, self._search(design), self.temporal))

    def _replaced(self, burst: Burst, design: SoftMorphDesign, changes: list[Replacement]) -> Any:
        settings = {
            "replace": design.replace,
            "threshold": self.threshold,
            "temporal": self.temporal,
            "polarity": self.polarity,
            "psf_width": self.psf_width,
        }
        notes: tuple[str, ...] = ()
        if self.design is not None or hasattr(self, "design_"):
            unscaled = dataclasses.replace(design, threshold=design.threshold / self.threshold)
            notes = (f"Design: {unscaled.to_json()}",)
        step = Step(type(self).__name__, settings, notes, processing="DESPIKING")
        return burst.replaced(changes, step, design.replace == "hits")
