"""Brings the channels of a sample onto the first one's pixels and exposures, as objects."""

from dataclasses import dataclass, field, replace

import astropy.units as u
import numpy as np

from solarrestore._base.estimators import turn_back, warn_of_pattern
from solarrestore._base.upsampling import filters_of
from solarrestore._containers import Burst
from solarrestore._containers.channels import WIDEBAND, Channel
from solarrestore._containers.optics import Optics, stated_pixel_scale, stated_wavelength
from solarrestore._containers.samples import UNPAIRED, ChannelBurst, Name, Sample, named
from solarrestore._containers.scans import ScanPlace
from solarrestore._deconvolution.diversity import with_diversity
from solarrestore._kernels.frames import Array, Frames, FrameView, Window, whole
from solarrestore._kernels.gaps import mean_image
from solarrestore._kernels.threads import Workers
from solarrestore._parameters import check_quantity
from solarrestore._patches.objects import ObjectFrames
from solarrestore._registration import (
    AlignedFrames,
    Registration,
    Survey,
    measure_camera,
    register,
    repeats,
    survey,
)
from solarrestore._registration.aligned import OwnPixels
from solarrestore._registration.cameras import Placed, Simultaneous, place_cameras
from solarrestore._registration.clouds import without_clouds
from solarrestore._registration.placement import Placement, center_of
from solarrestore._warn import warn
from solarrestore.exceptions import QualityWarning, SpoiltFrameWarning

_MEAN_FRAMES, _LEAST_SIDE = 24, 32
_SAME_LIGHT = 0.002  # a scan's tunings lie within this, and then share their OTFs
_WAVELENGTHS = 0.4, 2.5  # over the first channel's; beyond these the pupil's grid is too coarse
_DEFOCUS = 0.05, 4.0  # waves: less shows nothing, and more spreads the light beyond a PSF's grid
_MOST_ERROR = 2.0  # pixels in a camera's place, which the user must be told of


@dataclass(frozen=True)
class PlacedChannel:
    """A channel as it was taken in: the frames ``used``, and its camera against the first.

    ``wavelength`` is over the first channel's, and ``defocus`` is in waves of its own light.
    """

    burst: Burst
    used: Array
    placed: Placed
    gain: float = 1.0
    wavelength: float = 1.0
    defocus: float = 0.0
    is_resampled: bool = False


@dataclass(frozen=True)
class Assembly:
    """The objects that are to be restored, and the channels behind them, by name.

    ``guides`` names for some objects the one that they are destretched by. That has no channel.
    """

    objects: dict[Name, ObjectFrames]
    channels: dict[Name, PlacedChannel]
    guides: dict[Name, str] = field(default_factory=dict)

    @property
    def defocused(self) -> dict[Name, PlacedChannel]:
        """The channels of phase diversity, in the order of their numbers."""
        return {name: channel for name, channel in self.channels.items() if channel.defocus}


def assemble(sample: Sample, reference: ObjectFrames, optics: Optics, workers: Workers) -> Assembly:
    """Return a sample's objects, given the first channel's registered frames and its optics."""
    first, *others = sample.channels
    unmoved = Placed(Placement(reference.shape, np.eye(2), center_of(reference.shape)), 0.0)
    assembly = Assembly(
        {first.name: replace(reference, filter_group=_filter_group(first.options))},
        {first.name: PlacedChannel(first.burst, reference.registration.indices, unmoved)},
    )
    # A defocused channel is placed by the object that it shows, so those in focus come first.
    for is_defocused in False, True:
        channels = [channel for channel in others if bool(channel.options.shows) is is_defocused]
        cameras = _taken_in(channels, first, assembly, workers)
        unknown = [channel.name for channel in channels if not channel.options.aligned]
        places = place_cameras([cameras[name] for name in unknown], reference, workers)
        places_by_name = dict(zip(unknown, places, strict=True))
        for channel in channels:
            with named(channel.name):
                camera, place = cameras[channel.name], places_by_name.get(channel.name, unmoved)
                place = _checked(place, channel.options, camera, reference)
                placed = PlacedChannel(
                    channel.burst, camera.registration.indices, place, is_resampled=True
                )
                if is_defocused:
                    _add_diversity(assembly, channel, camera, placed, optics, workers)
                else:
                    light = _wavelength(channel.options, channel.burst, first.burst, optics)
                    placed = replace(placed, wavelength=light)
                    _add_object(assembly, channel, camera, placed, reference)
    _check_groups(assembly)
    return assembly


def for_known_psfs(
    burst: Burst,
    registration: Registration,
    linear: bool,
    workers: Workers,
    cutoff: float | None = None,
) -> ObjectFrames:
    """Return the object of a burst that matches a solved one frame for frame and pixel for pixel.

    Its bad frames, its camera's patterns and any thin cloud are left out; only blank frames if it
    must stay linear.
    """
    surveyed = survey(burst, workers)
    bad = {
        index: why
        for index, why in sorted(surveyed.bad_frames.items())
        if index in registration.indices and not (linear and surveyed.contrasts[index])
    }
    if bad:
        warn(f"Left out of the channel: {burst.listed(bad)}.", SpoiltFrameWarning)
    turn_back(burst, surveyed)
    clean = surveyed.mending.applied_to(burst)
    if not linear:
        camera = measure_camera(burst, surveyed, workers, cutoff, burst.is_interpolated)
        warn_of_pattern(camera)
        # A saved result does not hold the solved channel's cloud, so this one must show its own.
        clean = without_clouds(camera.removed_from(burst), surveyed)
    registration = replace(registration, transparency=None)

    def read(index: int, window: Window) -> Array:
        pixels = clean.read(index, window)
        return np.full_like(pixels, np.nan) if index in bad else pixels

    frames = FrameView(burst.shape, len(burst), read)
    own = filters_of(burst, frames, surveyed.usable)
    return ObjectFrames.of(replace(_aligned_like(frames, registration), own=own))


def _aligned_like(burst: Frames, registration: Registration) -> AlignedFrames:
    """Give another channel the solved one's geometry and relative gains, in a linear way."""
    gains, field = registration.gains / registration.gains.mean(), whole(burst.shape)
    plain = replace(registration, levels=0 * gains, gains=gains, ceilings=np.inf * gains)
    plain = replace(plain, defects=None, cosmic_rays=None)
    frames = AlignedFrames(burst, plain, interpolate=False)
    mean = mean_image(frames.read(index, field) for index in range(len(frames)))
    if np.isnan(mean).all():
        raise ValueError("Every pixel of the channel is missing. Check its frames and their masks.")
    levels = np.full(len(frames), np.nanmean(mean, dtype=np.float64))
    for index in range(len(frames)):
        departure = frames.read(index, field) - mean
        levels[index] += np.nansum(departure, dtype=np.float64) / max(
            (~np.isnan(departure)).sum(), 1
        )
    scale = float(np.nanstd(mean, dtype=np.float64)) or 1.0
    scaled = replace(plain, levels=levels * gains, gains=gains * scale)
    return AlignedFrames.least_altered(burst, scaled)


def _filter_group(options: Channel) -> str | None:
    return None if options.noise_filter == "own" else options.noise_filter


def _taken_in(
    channels: list[ChannelBurst], first: ChannelBurst, assembly: Assembly, workers: Workers
) -> dict[Name, Simultaneous]:
    """Register each channel on its own, and give it the mean frame that it is to be placed by."""
    used, scenes, cameras = assembly.channels[first.name].used, {}, {}
    for channel in channels:
        with named(channel.name):
            if (scene := channel.options.shows or first.name) not in scenes:
                scenes[scene] = assembly.objects[scene].mean(_MEAN_FRAMES, workers)
            is_paired = np.isin(channel.exposures, used)
            positions = np.where(is_paired, np.searchsorted(used, channel.exposures), UNPAIRED)
            cameras[channel.name] = _registered(
                channel, first.burst, positions, scenes[scene], workers
            )
    return cameras


def _registered(
    channel: ChannelBurst, first: Burst, positions: Array, scene: Array, workers: Workers
) -> Simultaneous:
    """Survey and register a channel, without the frames that cannot be used.

    ``positions`` are those of its exposures among the first channel's usable frames.
    """
    burst, options = channel.burst, channel.options
    if min(*burst.shape, *first.shape) < _LEAST_SIDE:
        raise ValueError(f"channels need frames of at least {_LEAST_SIDE} pixels a side.")
    # All cameras are on one mount, and a faint channel could not show its flip.
    turned = np.flatnonzero(np.isin(channel.exposures, list(first.turned_back)))
    burst.turned_back = frozenset(turned.tolist())
    surveyed = survey(burst, workers, burst.turned_back)
    bad = surveyed.bad_frames
    # The survey lets a burst that is blank throughout pass, but no camera can be placed by one.
    bad.update({i: "is blank" for i in surveyed.usable.tolist() if not surveyed.contrasts[i]})
    bad.update(dict.fromkeys(repeats(burst, surveyed), "repeats an earlier one"))
    for index in np.flatnonzero(positions == UNPAIRED).tolist():
        bad.setdefault(index, "has no usable frame of the first channel")
    if not options.aligned:
        _keep_one_side_of_flip(surveyed)
    least = 1 if options.shows else 2
    if len(surveyed.usable) < least:
        raise ValueError(
            f"it needs {least} usable frame(s), but has {len(surveyed.usable)} of {len(burst)}. "
            f"{burst.listed(bad) or 'Take more'}."
        )
    if bad:
        warn(f"Left out of the burst: {burst.listed(bad)}.", SpoiltFrameWarning)
    clean = surveyed.mending.applied_to(burst)
    if not _filter_group(options):  # a filter of patterns would differ from state to state
        clean = measure_camera(burst, surveyed, workers, None, burst.is_interpolated).removed_from(
            burst
        )
    registration = register(
        clean, surveyed, workers, destretch=not (options.shows or options.aligned)
    )
    pixel, first_pixel = stated_pixel_scale(burst), stated_pixel_scale(first)
    scale = first_pixel.value / pixel.value if pixel and first_pixel else 1
    exposures = positions[registration.indices]
    place = ScanPlace.of(burst.container(0).cards)
    beam = None if place is None else (place.band, place.beam)
    return Simultaneous(clean, registration, exposures, scale, scene, bool(options.shows), beam)


def _keep_one_side_of_flip(surveyed: Survey) -> None:
    """Leave out the frames on the shorter side of a meridian flip.

    Each camera's frames are turned about their own centre. So a camera that is offset from the
    first has another place against it after the flip, and a channel can have only one.
    """
    is_turned = np.isin(surveyed.usable, list(surveyed.mending.turned))
    fewer = ~is_turned if is_turned.sum() > len(is_turned) / 2 else is_turned
    for index in surveyed.usable[fewer].tolist():
        surveyed.bad_frames[index] = "lies across a meridian flip from the channel's other frames"


def _checked(
    placed: Placed | None, channel: Channel, camera: Simultaneous, first: AlignedFrames
) -> Placed:
    if channel.aligned and camera.frames.shape != first.shape:
        raise ValueError(
            f"aligned=True needs the first channel's shape {first.shape}, "
            f"not {camera.frames.shape}."
        )
    if placed is None and channel.shows:
        raise ValueError(
            f"its frames do not show the scene of '{channel.shows}', however they are turned or "
            "mirrored. Check the files; pass aligned=True if they are too blurred to tell."
        )
    if placed is None:
        raise ValueError(
            "its frames do not move with the first channel's, or show too little of that and of "
            "its scene to place the camera. Check the files and their pairing; pass aligned=True "
            "if they already lie on the first channel's pixels."
        )
    if placed.error > _MOST_ERROR and not channel.shows:
        warn(
            f"Its place against the first channel is known only to {placed.error:.0f} pixels. "
            "Use more frames, or align the cameras with pinholes and pass aligned=True.",
            QualityWarning,
        )
    return placed


def _wavelength(channel: Channel, burst: Burst, first: Burst, optics: Optics) -> float:
    """Return a channel's wavelength over the first one's."""
    metres = check_quantity("wavelength", channel.wavelength, u.m, "854.2 nm")
    if metres is not None and optics.wavelength is None:
        raise ValueError("its wavelength needs the first channel's. Pass that to the deconvolver.")
    if metres is None and (stated := stated_wavelength(burst)):
        # A parameter that overrules the first header overrules the same value in this one.
        stated_first = stated_wavelength(first)
        is_same = stated_first and abs(stated.value / stated_first.value - 1) < _SAME_LIGHT
        metres = None if is_same else stated.value
    ratio = metres / optics.wavelength if metres and optics.wavelength else 1.0
    if not _WAVELENGTHS[0] <= ratio <= _WAVELENGTHS[1]:
        raise ValueError(
            f"its wavelength is {ratio:.3g} times the first channel's, but the model holds from "
            f"{_WAVELENGTHS[0]} to {_WAVELENGTHS[1]}. Check its unit, or restore it on its own."
        )
    return 1.0 if abs(ratio - 1) < _SAME_LIGHT else ratio


def _add_object(
    assembly: Assembly,
    channel: ChannelBurst,
    camera: Simultaneous,
    placed: PlacedChannel,
    reference: ObjectFrames,
) -> None:
    shared, group = (
        camera.aligned(placed.placed.placement, reference),
        _filter_group(channel.options),
    )
    gains = reference.registration.gains[camera.exposures]
    frames = _aligned_like(shared.frames, replace(shared.registration, gains=gains))
    placement, own = placed.placed.placement, None
    if placement.scale < 2:  # the pixels of a finer camera are binned, which mixes its filters
        own = filters_of(channel.burst, camera.mended, camera.registration.indices)
    frames = replace(frames, own=placement.own_pixels(own or OwnPixels(camera.mended)))
    if not group:  # filling in saturated pixels is not linear, as a shared filter must be
        registration = replace(frames.registration, ceilings=camera.registration.ceilings)
        frames = replace(frames, registration=registration)
    if channel.options.destretch:
        # Two beams have the same exposures, and so share a guide. No channel's name has a space.
        guide = assembly.guides[channel.name] = f"exposures {camera.exposures.tolist()}"
        wide = replace(reference.subset(camera.exposures), informs_wavefronts=False)
        assembly.objects.setdefault(guide, wide)
    assembly.objects[channel.name] = replace(
        ObjectFrames.of(frames),
        exposures=camera.exposures,
        wavelength=placed.wavelength,
        filter_group=group,
        # A scan's state has a few faint frames and a scene of its own, and so tells little of the
        # wavefronts beside its wide band. Dozens of them would take most of the time.
        informs_wavefronts=camera.camera is None,
    )
    level = reference.registration.levels[camera.exposures].mean()
    gain = frames.registration.levels.mean() / level if level else np.nan
    assembly.channels[channel.name] = replace(placed, gain=gain)
    if channel.options.extra_wideband:
        name, wide = f"{channel.name}{WIDEBAND}", reference.subset(camera.exposures)
        first = next(iter(assembly.channels.values()))
        assembly.objects[name] = replace(wide, informs_wavefronts=False)
        assembly.channels[name] = replace(first, used=np.sort(wide.registration.indices))


def _add_diversity(
    assembly: Assembly,
    channel: ChannelBurst,
    camera: Simultaneous,
    placed: PlacedChannel,
    optics: Optics,
    workers: Workers,
) -> None:
    scene = channel.options.shows
    focused = assembly.objects[scene]
    metres = optics.wavelength and optics.wavelength * focused.wavelength
    defocus = channel.options._defocus_in_waves(metres)
    if not _DEFOCUS[0] <= abs(defocus) <= _DEFOCUS[1]:
        raise ValueError(
            f"its defocus is {defocus:.3g} waves, but the model holds from {_DEFOCUS[0]} to "
            f"{_DEFOCUS[1]}. Give it in waves from the pupil's centre to its edge."
        )
    kept = np.flatnonzero(np.isin(camera.exposures, focused.exposures))
    if not kept.size:
        raise ValueError(f"none of its frames was taken with one of '{scene}'. Check frames.")
    moved = placed.placed.placement.view(camera.mended)
    frames = FrameView(moved.shape, len(kept), lambda index, at: moved.read(kept[index], at))
    assembly.objects[scene], gain = with_diversity(
        focused,
        frames,
        camera.exposures[kept],
        camera.registration.ceilings[kept],
        len(assembly.defocused) + 1,
        workers,
    )
    assembly.channels[channel.name] = replace(
        placed, used=placed.used[kept], gain=gain, wavelength=focused.wavelength, defocus=defocus
    )


def _check_groups(assembly: Assembly) -> None:
    wavelengths: dict[str, float] = {}
    for name, frames in assembly.objects.items():
        group = frames.filter_group
        if group and wavelengths.setdefault(group, frames.wavelength) != frames.wavelength:
            raise ValueError(
                f"Channel '{name}': it shares noise_filter='{group}' with another wavelength. "
                "Give each spectral line a word of its own."
            )
