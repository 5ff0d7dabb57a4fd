"""Restores every patch of some registered objects, wherever their PSFs come from.

A patch gets its OTFs H_j from `Engine.solve`, under any model of the PSFs, or from the record of an
earlier solve. Each object is then the Wiener estimate

    O = sum_j w_j conj(H_j) D_j / (sum_j w_j |H_j|**2 + gamma P_N / P_O),

where gamma is the regularization. The patches are blended, stray light is divided out, and the
image is held to what the frames support.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from solarrestore._imaging.frames import Fit, PatchFrames, with_margins
from solarrestore._imaging.operator import Imaging
from solarrestore._imaging.wiener import WienerFilter, shared_inverse_snrs
from solarrestore._kernels.frames import Array, around, enclosing, window_shape
from solarrestore._kernels.gaps import block_means
from solarrestore._kernels.threads import Workers
from solarrestore._kernels.upsampling import repeated, upsampled
from solarrestore._mfbd.model import Solution, Stop
from solarrestore._mfbd.plan import Plan
from solarrestore._mfbd.records import (
    ObjectRecord,
    PatchRecord,
    error_ratio,
    finest_scale,
    unexplained_share,
)
from solarrestore._optics.otfs import core_positions, from_hartley, shifted, to_hartley
from solarrestore._patches.objects import HELD_BYTES, ObjectFrames, holding
from solarrestore._patches.patch import Layout, Patch
from solarrestore._patches.probes import LARGEST_PATCH, richest_of
from solarrestore._safeguards import Fallback, Stack, safeguarded, stack_weight
from solarrestore._uncertainty.field import error_spectra

_START_DISCS = 10  # seeing discs across the part of a region that its start is found in
Outcome = TypeVar("Outcome")


class _Restored(NamedTuple):
    """One object's image in a patch, its record, and the filter that suits it alone."""

    image: Array
    record: ObjectRecord
    filter: WienerFilter


class Engine:
    """The patches of some registered objects, and what they share."""

    def __init__(self, objects: Sequence[ObjectFrames], plan: Plan, workers: Workers) -> None:
        self.model, self.layout, self.grid = plan.model, plan.layout, plan.layout.grid
        self._objects, self._workers, self._plan = objects, workers, plan
        self._windows, lights = plan.layout.tiling.windows, {o.wavelength for o in objects}
        self._cusps = {light: plan.model.cusp(self.grid, light) for light in lights}
        self.far_light = [self.model.far_light(source, self.grid, workers) for source in objects]
        groups: dict[str | int, list[int]] = {}
        for index, source in enumerate(objects):
            groups.setdefault(source.filter_group or index, []).append(index)
        self._filter_groups = list(groups.values())

    def each_patch(
        self, indices: Iterable[int], work: Callable[[int, Patch, Any], Outcome]
    ) -> Iterator[tuple[int, Outcome]]:
        """Yield what some work makes of each patch, given its index and the model's start for it.

        The patches of a region overlap a lot and share a start, so they are taken together.
        """
        groups: dict[Hashable, list[int]] = {}
        for index in indices:
            is_alone = self._plan.regions is None or index in self._plan.featureless
            groups.setdefault(index if is_alone else str(self._plan.home(index)), []).append(index)
        fullest = 0 if self._plan.taken is None else int(self._plan.taken.sum(axis=1).argmax())
        needed = self.layout.patch_bytes(self._taken_by(fullest))
        workers = self._workers.within_memory(needed + HELD_BYTES * bool(self._plan.regions))
        outcomes = workers.spread(
            partial(self._group, work, workers.within(len(groups))),
            list(groups.values()),
            "Restoring",
        )
        for group, of_group in zip(groups.values(), outcomes, strict=True):
            yield from zip(group, of_group, strict=True)

    def _group(
        self, work: Callable[[int, Patch, Any], Outcome], workers: Workers, indices: list[int]
    ) -> list[Outcome]:
        """Do some work on the patches of one region."""
        objects, start = self._taken_by(indices[0]), None
        if len(indices) > 1:
            needed = [with_margins(self._windows[index], self.grid) for index in indices]
            objects = holding(objects, enclosing(needed), workers)
        if self._plan.regions is not None and indices[0] not in self._plan.featureless:
            start = self._start(objects, indices, workers)

        def one(index: int) -> Outcome:
            window, own = self._windows[index], workers.within(len(indices))
            return work(index, Patch(objects, window, self.grid, self.model.inset, own), start)

        return list(workers.map(one, indices))

    def _start(self, objects: Sequence[ObjectFrames], indices: list[int], workers: Workers) -> Any:
        """Return what some patches start from, as their part with the most structure shows it."""
        windows = [self._windows[index] for index in indices]
        richest, region = richest_of(objects[0], windows), enclosing(windows)
        side = min(round(_START_DISCS * 2 * self.model.seeing.blur_radius), LARGEST_PATCH)
        window = around(richest, max(side, *window_shape(richest)), region)
        grid = Layout.covering(window_shape(window), LARGEST_PATCH, self.grid.nodes).grid
        rng = np.random.default_rng([self.model.settings.seed, indices[0], 2])
        return self.model.start(Patch(objects, window, grid, workers=workers), rng)

    def _taken_by(self, index: int) -> Sequence[ObjectFrames]:
        """Return each object's frames that a patch takes."""
        if self._plan.taken is None:
            return self._objects
        exposures = np.flatnonzero(self._plan.taken[index])
        return [source.during(exposures) for source in self._objects]

    def solve(self, index: int, patch: Patch, start: Any) -> Solution:
        """Find a patch's OTFs. Each patch has its own seed, so threads change nothing."""
        rng, reference = np.random.default_rng([self.model.settings.seed, index]), patch.objects[0]
        if index in self._plan.featureless:  # its frames tell nothing of their PSFs
            mean = self.model.seeing.mean_otf(self.grid.nodes.radius).astype(np.complex64)
            solution = Solution([np.tile(mean, (len(reference), 1, 1))], 0.0, 0, Stop.CONVERGED)
        else:
            solution = self.model.solve(patch, rng, start)
        # The frames leave the PSFs' common position open, and each patch would choose another.
        shift = reference.leftover_shifts[reference.in_focus].mean(axis=0)
        shift = shift - self._cores(patch, solution).mean(axis=0)
        # The OTFs are rounded as a record stores them, so that they give the same image again.
        otfs = [
            from_hartley(to_hartley(shifted(otfs, frames.grid.nodes, shift)))
            for otfs, frames in zip(solution.otfs, patch.frames, strict=True)
        ]
        return replace(solution, otfs=otfs)

    def imaging(self, patch: Patch, solution: Solution, index: int) -> Imaging:
        """Return the imaging operator of one of a patch's objects."""
        cusp = self._cusps[self._objects[index].wavelength]
        return patch.frames[index].imaging_from_nodes(solution.otfs[index], cusp)

    def restore(self, patch: Patch, solution: Solution) -> tuple[list[Array], PatchRecord]:
        """Return each object's image under a solution's OTFs, and the patch's record."""
        by_index: dict[int, _Restored] = {}
        for group in self._filter_groups:  # one at a time, as a fit is large
            by_index.update(zip(group, self._restore_group(patch, solution, group), strict=True))
        restored = [by_index[index] for index in range(len(self._objects))]
        return [result.image for result in restored], PatchRecord(
            to_hartley(solution.otfs[0][patch.objects[0].in_focus]),
            patch.weights,
            restored[0].filter,
            solution.convergence,
            solution.iterations,
            solution.stop,
            tuple(result.record for result in restored),
            solution.static,
            self._cores(patch, solution) if self.model.settings.uncertainty else None,
        )

    def deconvolve(
        self, solve: Callable[[int, Patch, Any], Solution], keep_psfs: bool
    ) -> tuple[Iterator[Array], list[PatchRecord]]:
        """Return each object's image in its frames' unit, and a record of each patch.

        ``solve`` gives each patch its OTFs. It is `solve`, or else `recalling`.
        """

        def work(index: int, patch: Patch, start: Any) -> tuple[list[Array], PatchRecord]:
            images, record = self.restore(patch, solve(index, patch, start))
            images = [
                image + upsampled(far_light(patch.window, frames), self.layout.upsample)
                for image, far_light, frames in zip(
                    images, self.far_light, patch.frames, strict=True
                )
            ]
            if self._plan.taken is not None:  # the Sun may have drifted while its best frames came
                seen = patch.is_in_view(self.model.seeing.blur_radius)
                images = [np.where(repeated(seen, self.layout.upsample), x, np.nan) for x in images]
            return images, record if keep_psfs else replace(record, modes=np.empty(0))

        patches = self.each_patch(range(len(self._windows)), work)
        return self.layout.blend(
            self._objects, patches, self.model.seeing.blur_radius, self._workers
        )

    def all_finished(self, images: Iterator[Array]) -> Iterator[tuple[Array, Fallback | None]]:
        """Yield each of a solve's images when it is `finished`."""
        reference = None
        for index, (source, image) in enumerate(zip(self._objects, images, strict=True)):
            image, fallback = self.finished(index, image, reference, bool(source.filter_group))
            reference = reference if index else fallback
            yield image, fallback

    def finished(
        self, index: int, image: Array, reference: Fallback | None, is_linear: bool
    ) -> tuple[Array, Fallback | None]:
        """Return an object's final image, and where that is its plain stack.

        That is at least where the ``reference``'s is, whose PSFs it shares. An image that
        ``is_linear`` in its frames gets no other safeguard.
        """
        if (upsample := self.layout.upsample) == 1:
            return self._safeguarded(index, image, reference, is_linear)
        # The frames' stack can judge only what their pixels show. Finer detail fades with the rest.
        coarse, stray = block_means(image, upsample), self.model.settings.stray_light
        safe, fallback = self._safeguarded(index, coarse, reference, is_linear)
        kept = (1 - stack_weight(fallback, coarse.shape)) / (1 - (stray.fraction if stray else 0))
        detail = (image - upsampled(coarse, upsample)) * repeated(kept, upsample)
        return upsampled(safe, upsample) + detail, fallback

    def _safeguarded(
        self, index: int, image: Array, reference: Fallback | None, is_linear: bool
    ) -> tuple[Array, Fallback | None]:
        source, stray = self._objects[index], self.model.settings.stray_light
        if reference or not is_linear:
            stack = Stack.of(source.subset(np.r_[source.in_focus]), self._workers)
            if not is_linear:
                seeing = self.model.seeing.at(source.wavelength)
                strength = seeing.speckle_strength
                return safeguarded(image, stack, seeing, stray, reference, strength, self._workers)
            image = reference.blend(image, stack.mean) if reference else image
        return stray.removed_from(image) if stray else image, reference

    def _cores(self, patch: Patch, solution: Solution) -> Array:
        """Return where the PSFs of the reference's frames in focus have their cores."""
        otfs = solution.otfs[0][patch.objects[0].in_focus]
        return core_positions(otfs, self.grid.nodes, self.model.seeing.cutoff)

    def _restore_group(
        self, patch: Patch, solution: Solution, group: list[int]
    ) -> Iterator[_Restored]:
        """Restore one object, or several that share a filter."""
        frames, measured, adopted = zip(
            *(self._fits(patch, solution, index) for index in group), strict=True
        )
        grid, strength = frames[0].grid, self.model.settings.regularization
        filters = [(solution.filter or fit.filter).stronger(strength) for fit in adopted]
        if patch.objects[group[0]].filter_group is None and solution.filter is None:
            image, filters[0] = self.model.restore(frames[0], adopted[0])
            images, inverse_snrs = [image], [filters[0].inverse_snr(grid)]
        else:
            scales = [patch.objects[index].registration.gains.mean() for index in group]
            powers = [fit.otf_power for fit in adopted]
            inverse_snrs = shared_inverse_snrs(grid, filters, powers, scales)
            images = [
                own.filtered(fit.imaging, inverse_snr)
                for own, fit, inverse_snr in zip(frames, adopted, inverse_snrs, strict=True)
            ]
        for place, index in enumerate(group):
            source, fit, errors = patch.objects[index], measured[place], None
            gain = grid.in_reach / (fit.otf_power + inverse_snrs[place])
            unsure = solution.unsure(index, grid)
            if self.model.settings.uncertainty:
                errors = error_spectra(grid, adopted[place], gain, unsure)
            # Interpolation has smoothed away much of the noise that a mosaic's probes show.
            probed = None if source.share < 1 else source.noise_variance
            noise = probed or fit.filter.noise_floor / frames[place].noise_factor
            shares = (
                unexplained_share(grid, fit, noise * frames[place].noise_factor),
                error_ratio(grid, fit, gain, source.in_focus),
                fit.filter.lost_variance(grid, fit.otf_power, gain, unsure),
            )
            finest = finest_scale(grid, fit.otf_power, filters[place])
            record = ObjectRecord(noise, *shares, errors, finest)
            yield _Restored(images[place], record, filters[place])

    def _fits(self, patch: Patch, solution: Solution, index: int) -> tuple[PatchFrames, Fit, Fit]:
        """Return an object's frames, and their fits under their own noise and any given one."""
        frames, imaging = patch.frames[index], self.imaging(patch, solution, index)
        if self.layout.takes_own_pixels(patch.objects[index]):
            frames, imaging = self._own_pixels(patch, solution, index, imaging)
        # Under a known filter the fit only judges, so it must leave the frames as they are.
        is_needed = solution.filter is None
        measured = frames.fit(imaging, directed=is_needed, refill=is_needed)
        noise = patch.objects[index].given_noise_at(frames.grid.rings.radii * frames.upsample)
        if noise is None:
            return frames, measured, measured
        return frames, measured, frames.fit(imaging, noise * frames.noise_factor, directed=True)

    def _own_pixels(
        self, patch: Patch, solution: Solution, index: int, coarse: Imaging
    ) -> tuple[PatchFrames, Imaging]:
        """Return an object's frames on the image's grid, and their imaging operator."""
        aligned, frames = patch.frames[index], patch.own_pixels(index, self.layout.of_image.grid)
        if self.model.passes_nyquist:
            cusp = self._cusps[patch.objects[index].wavelength]
            cusp = None if cusp is None else frames.grid.from_coarser(cusp, aligned.grid)
            imaging = frames.imaging_from_nodes(solution.otfs[index], cusp)
        else:
            imaging = frames.imaging(frames.grid.from_coarser(coarse.otfs, aligned.grid))
        if solution.filter is None:
            inverse_snr = aligned.fit(coarse, directed=True).filter.inverse_snr(aligned.grid)
        else:
            inverse_snr = solution.filter.on_coarser(aligned.grid).inverse_snr(aligned.grid)
        frames.start(imaging, aligned.settled(coarse, inverse_snr))
        return frames, imaging


def recalling(
    records: list[PatchRecord], with_filter: bool
) -> Callable[[int, Patch, Any], Solution]:
    """Return what gives each patch of one object the OTFs and the weights of an earlier solve."""

    def recall(index: int, patch: Patch, start: Any) -> Solution:
        record = records[index]
        patch.weights, wiener = record.weights, record.filter if with_filter else None
        ending = record.convergence, record.iterations, record.stop
        return Solution([from_hartley(record.modes)], *ending, filter=wiener)

    return recall
