"""Particle hits, drawn or taken from another frame."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from solarrestore._containers import Burst, Replacement, Step, unpack
from solarrestore._despiking.image import Search, despike
from solarrestore._despiking.injection import scattered, track_charge
from solarrestore._despiking.inpainting import bridged
from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import filled
from solarrestore._parameters import check_integer, check_number, check_seed
from solarrestore.simulate._burst import one_image


def hits(
    image: Any,
    coverage: float = 0.01,
    *,
    amplitude: float | None = None,
    width: float = 0.4,
    n_blobs: int = 0,
    saturation: float | None = None,
    random_state: Any = None,
) -> Any:
    """Add particle hits: mostly dots, some long tracks, and saturated blobs on request.

    Particles cross a thin layer from all directions, and their charge diffuses a little.

    Parameters
    ----------
    image : image, burst or list of bursts
        In any container. Each frame gets hits of its own.
    coverage : float, default 0.01
        The share of the pixels that dots and tracks touch, below 0.9.
    amplitude : float, optional
        What a track typically leaves in a pixel, in the image's unit. By default 60 times the
        typical difference between neighbouring pixels.
    width : float, default 0.4
        The standard deviation of the diffusion, in pixels, below 3.
    n_blobs : int, default 0
        The number of saturated blobs, 3 to 12 pixels across, with sharp edges.
    saturation : float, optional
        The level at which hits are cut off. Without it, blobs lie 20 amplitudes above the
        brightest pixel.
    random_state : int, `~numpy.random.Generator` or None
        The seed.

    Returns
    -------
    image, burst or list of bursts
        Of the same kind and data type. It exceeds ``image`` where it was hit.

    Examples
    --------
    >>> from solarrestore import simulate
    >>> sky = simulate.coronagraph(256, random_state=0)
    >>> round(float((simulate.hits(sky, 0.1, random_state=0) > sky).mean()), 2)
    0.1
    """
    check_number("coverage", coverage, 0, 0.9)
    check_number("width", width, 0, 3)
    check_integer("n_blobs", n_blobs, 0)
    if amplitude is not None:
        check_number("amplitude", amplitude, 0, above_low=True)
    if saturation is not None:
        check_number("saturation", saturation, -np.inf, above_low=True)
    rng = np.random.default_rng(check_seed(random_state))

    def struck(frame: Array) -> Array:
        height = amplitude or _typical_height(frame)
        result = frame + height * track_charge(frame.shape, coverage, width, rng)
        if n_blobs:
            top = np.fmax.reduce(frame, None) + 20 * height if saturation is None else saturation
            result[_blobs(frame.shape, n_blobs, rng)] = top
        return result if saturation is None else np.minimum(result, saturation)

    settings = {"coverage": coverage, "amplitude": amplitude, "width": width, "n_blobs": n_blobs}
    return _raised(image, lambda _, frame: struck(frame), Step("simulate.hits", settings))


def transplant_hits(source: Any, target: Any, *, mask: Any = None, random_state: Any = None) -> Any:
    """Add the real hits of one frame to another, to make a training pair.

    The charge of each hit is what stands above the interpolated scene. The pattern is turned
    round and moved at random, and repeated or cut to the target's shape.

    Parameters
    ----------
    source : image
        A frame with hits.
    target : image, burst or list of bursts
        Clean frames, in a unit that the source's converts to.
    mask : array of bool, optional
        The source's hits. By default `~solarrestore.SoftMorphFilter` finds them.
    random_state : int, `~numpy.random.Generator` or None
        The seed.

    Returns
    -------
    image, burst or list of bursts
        Of the same kind and data type as ``target``.

    Examples
    --------
    >>> from solarrestore import simulate
    >>> snowy = simulate.hits(simulate.coronagraph(256, random_state=0), 0.1, random_state=0)
    >>> quiet = simulate.coronagraph(256, random_state=1)
    >>> bool((simulate.transplant_hits(snowy, quiet, random_state=0) > quiet).mean() > 0.05)
    True
    """
    donor, pixels = one_image(source)
    if mask is None:
        finding = despike(pixels, Search())
        mask, scene = finding.hits, finding.clean
    else:
        mask = np.asarray(mask)
        if mask.dtype != bool or mask.shape != pixels.shape:
            raise ValueError(
                f"mask must be booleans of the source's shape {pixels.shape}, "
                f"not {mask.dtype} of {mask.shape}."
            )
        padded, holes = np.pad(pixels, 2, "reflect"), np.pad(mask, 2, "reflect")
        scene = bridged(filled(padded).astype(np.float32), np.isnan(padded), holes)[2:-2, 2:-2]
    charge = np.where(mask & (pixels > scene), pixels - scene, 0)
    if not charge.any():
        raise ValueError("The source holds no hits. Pass a frame that has some, or their mask.")
    rng = np.random.default_rng(check_seed(random_state))

    def struck(burst: Burst, frame: Array) -> Array:
        return frame + donor.conversion_to(burst) * scattered(charge, frame.shape, rng)

    return _raised(target, struck, Step("simulate.transplant_hits", {}))


def _raised(image: Any, struck: Callable[[Burst, Array], Array], step: Step) -> Any:
    """Return the input with the pixels changed that ``struck`` raises."""

    def replacement(burst: Burst, index: int) -> Replacement:
        frame = burst.frame(index)
        new = struck(burst, frame)
        where = new > frame
        return replace(
            burst.held(index, where), values=burst.replacement(index, where, new[where]).values
        )

    samples = unpack(image)
    return samples.as_given(
        [b.replaced([replacement(b, i) for i in range(len(b))], step) for b in samples.bursts]
    )


def _typical_height(frame: Array) -> float:
    steps = np.diff(frame).ravel()
    steps = steps[~np.isnan(steps)]
    if not steps.any():
        return float(np.fmax.reduce(np.abs(frame), None, initial=0)) or 1.0
    return 60 * float(np.median(np.abs(steps[steps != 0])))


def _blobs(shape: tuple[int, ...], count: int, rng: np.random.Generator) -> Array:
    mask, around = np.zeros(shape, bool), np.mgrid[-6:7, -6:7].reshape(2, -1)
    for _ in range(count):
        turned = (around[1] + 1j * around[0]) * np.exp(2j * np.pi * rng.random())
        inside = np.hypot(turned.real / rng.uniform(1.5, 6), turned.imag / rng.uniform(1.5, 4)) <= 1
        places = around[:, inside].T + rng.integers(shape)
        mask[tuple(places[((places >= 0) & (places < shape)).all(axis=1)].T)] = True
    return mask
