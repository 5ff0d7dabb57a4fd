"""Puts the engine's pixels into the inputs' containers, with their headers and warnings."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from solarrestore._base.checks import UNCALIBRATED, given
from solarrestore._base.contrast import ContrastError
from solarrestore._base.optical import noise_card
from solarrestore._containers import Container, Step, wrap
from solarrestore._containers.cards import UNCERTAIN
from solarrestore._containers.finer import to_frames
from solarrestore._containers.given_optics import with_optics
from solarrestore._containers.optics import Optics
from solarrestore._containers.samples import Name, named
from solarrestore._containers.scans import placement_card
from solarrestore._containers.variances import stated_variances
from solarrestore._deconvolution.assembly import Assembly, PlacedChannel
from solarrestore._deconvolution.cameras import camera_note, camera_table, refined_channels
from solarrestore._deconvolution.checks import (
    channel_warnings,
    contrast_error,
    verdict_on,
)
from solarrestore._deconvolution.destretching import destretched
from solarrestore._deconvolution.result import DeconvolutionResult, RestoredImage
from solarrestore._deconvolution.solved import Solved
from solarrestore._deconvolution.uncertainty import error_budget
from solarrestore._kernels.frames import Array, Frames, FrameView
from solarrestore._patches.settings import noise_at
from solarrestore._registration import linear_parts
from solarrestore._registration.placement import center_of
from solarrestore._safeguards import Fallback

_DESTRETCHED = "Destretched by the first channel, as restored from the same exposures."


def make_result(
    solved: Solved,
    assembly: Assembly,
    all_pixels: Iterator[tuple[Array, Fallback | None]],
    known_static: tuple[float, ...],
    notes: list[str],
    make_step: Callable[..., Step],
    optics: dict[Name, Optics],
) -> DeconvolutionResult:
    """Return the result of a solve, given the pixels and the fallback of each object in turn.

    ``notes`` go into the first image's header, and ``make_step`` gives the header's record of some
    frames. The first image sets the coordinates of the others. ``optics`` are those that the user
    gave for each channel.
    """
    model, names = solved.plan.model, list(assembly.objects)
    upsample = solved.plan.layout.upsample
    all_pixels = destretched(all_pixels, assembly, upsample)
    first_pixels, first_fallback = next(all_pixels)
    solved = replace(solved, fallback=first_fallback)

    def error_of(index: int, pixels: Array) -> ContrastError | None:
        frames = assembly.objects[names[index]]
        return contrast_error(solved.plan, solved.records, index, pixels, frames)

    first_error = error_of(0, first_pixels)
    verdict = verdict_on(solved, first_pixels, first_error)
    solved, for_all = replace(solved, is_sound=verdict.is_sound), given(verdict.warnings)
    channels, static = refined_channels(assembly, model.settings, solved.static, known_static)

    def noise(index: int) -> float:
        """Return the standard deviation of the noise in one frame of an object."""
        frames, factor = assembly.objects[names[index]], _unit_factor(channels[names[index]])
        if frames.given_noise is not None:
            return float(noise_at(frames.given_noise, model.spectra.reach)) / factor
        variance = np.median([record.objects[index].noise_variance for record in solved.records])
        return float(np.sqrt(variance) * frames.registration.gains.mean()) / factor

    def restored(
        index: int,
        pixels: Array,
        fallback: Fallback | None,
        notes: list[str],
        grid: Container | None = None,
    ) -> RestoredImage:
        name = names[index]
        channel, frames = channels[name], assembly.objects[name]
        burst, placement = channel.burst, channel.placed.placement
        factor, budget, deviations = _unit_factor(channel), None, None
        if model.settings.uncertainty:
            budget = error_budget(solved, index, pixels, frames, _variances(channel), fallback)
            deviations = budget.deviations(pixels)
            budget = replace(budget, variances=budget.variances / factor**2)
        error = error_of(index, pixels) if index else first_error
        total = error.total if error else None
        notes = notes if solved.is_calibrated(total, fallback) else [UNCALIBRATED, *notes]
        cards = solved.cards(total, fallback, channel.wavelength) | noise_card(noise(index))
        cards["SR_CHAN"] = name, "channel"
        cards[UNCERTAIN] = (
            model.settings.uncertainty or None,
            "the uncertainty counts noise and blur",
        )
        if grid is None:
            shifts, regridding = solved.registration.shifts, None
            to_camera = to_frames(upsample)[:2] if upsample > 1 else None
        else:
            offset = placement.origin - placement.matrix @ center_of(placement.shape)
            to_camera = np.c_[placement.matrix, offset] @ to_frames(upsample)
            shifts, regridding = np.empty(0), (grid, to_camera)
        cards |= placement_card(to_camera)
        step = make_step(burst, channel.used, *notes, cards=cards)
        image = burst.image(
            pixels,
            channel.used,
            shifts,
            step,
            uncertainty=deviations,
            grid=regridding,
            warps=linear_parts(solved.registration),
            upsample=upsample,
        )
        if deviations is not None:
            deviations = (deviations / factor).astype(wrap(image).data.dtype)
        given_optics = optics.get(name, optics[names[0]])  # an extra wideband is the first's light
        return RestoredImage(name, image, deviations, budget, fallback, step, given_optics)

    if static is not None:
        notes = [*notes, f"Found static_zernikes={static.round(4).tolist()}"]
    notes = [*notes, *for_all, "Convergence of each patch, row by row:"]
    notes += [" ".join(f"{value:.2f}" for value in row) for row in solved.by_patch("convergence")]
    images = [restored(0, first_pixels, first_fallback, notes)]
    for index, (pixels, fallback) in enumerate(all_pixels, 1):
        if names[index] not in channels:  # a guide
            continue
        with named(names[index]):
            notes = [camera_note(channels[names[index]]), *for_all]
            notes += [_DESTRETCHED] * (names[index] in assembly.guides)
            notes += given(channel_warnings(solved.records, index, fallback, first_fallback))
            images.append(restored(index, pixels, fallback, notes, wrap(images[0].image)))
    # This comes last, so that a channel's own coordinates are not lost to made-up ones.
    images = [replace(one, image=with_optics(one.image, one.optics)) for one in images]
    if static is None and known_static:
        static = np.array(known_static)
    total = first_error.total if first_error else None
    return DeconvolutionResult(solved, images, noise(0), total, static, camera_table(channels))


def _unit_factor(channel: PlacedChannel) -> float:
    """Return the image's unit, which is that of the first frame in use, in the engine's."""
    return channel.burst.unit_factor(int(channel.used[0]))


def _variances(channel: PlacedChannel) -> Frames | None:
    """Return the variances that a channel's frames state, numbered as the engine has those."""
    stated = stated_variances(channel.burst)
    if stated is None or not channel.is_resampled:
        return stated
    used = FrameView(
        stated.shape, len(channel.used), lambda index, at: stated.read(channel.used[index], at)
    )
    return channel.placed.placement.view(used)
