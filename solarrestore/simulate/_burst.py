"""An image as a camera under the atmosphere records it."""

from typing import Any

import numpy as np
from scipy import ndimage, signal

from solarrestore._containers import Burst, Nesting, Step, unpack
from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import filled
from solarrestore._optics.zernike import DEFOCUS, PEAK_TO_VALLEY, check_zernikes
from solarrestore._parameters import check_integer, check_number, check_seed
from solarrestore.simulate._layers import Layers
from solarrestore.simulate._turbulence import centered, psfs

_DISTORTION_SCALE = 25  # pixels
_MOST_MODES = 3000  # twice as many as DKIST corrects


def burst(
    image: Any,
    n_frames: int = 16,
    *,
    d_over_r0: float = 5.0,
    sampling: float = 3.0,
    obscuration: float = 0.0,
    high_layer: float = 0.0,
    wind: float = 0.0,
    corrected_modes: int = 0,
    static_zernikes: Any = None,
    defocus: float = 0.0,
    distortion: float = 0.0,
    binning: int = 1,
    noise: float = 0.01,
    random_state: Any = None,
) -> Any:
    """Observe an image through Kolmogorov seeing, with photon noise.

    By default each frame has one PSF over the whole field. The burst's mean image motion is zero,
    so a restoration lies on the image's own pixels. Beyond its edges the image is mirrored.

    Parameters
    ----------
    image : image
        The true scene, in any container. Missing pixels stay missing in every frame.
    n_frames : int, default 16
        How many frames to take.
    d_over_r0, sampling, obscuration : float
        The seeing and the optics, as in `psfs`.
    high_layer : float, default 0
        The share of the turbulence that lies high, so that the blur changes across the field. Two
        points 100 lambda/D apart look through separate parts of that layer.
    wind : float, default 0
        How far the turbulence moves during an exposure, over the aperture's diameter.
    corrected_modes : int, default 0
        How many Zernike modes, tip and tilt included, adaptive optics take nine tenths of. They
        lock on the field's centre. There may be up to 3000.
    static_zernikes : array, optional
        The telescope's own aberration, as in `psfs`.
    defocus : float, default 0
        A further defocus, in waves from the pupil's centre to its edge. With the same seed, it
        gives the burst of a camera for phase diversity.
    distortion : float, default 0
        The rms of a smooth local displacement, in pixels.
    binning : int, default 1
        How many of the image's pixels lie across one of the camera's. The frames then have
        ``sampling / binning`` pixels per lambda/D, and below 2 they are aliased. The image must be
        an array whose sides are multiples of this.
    noise : float, default 0.01
        The relative photon noise at the image's mean level, as in `photon_noise`.
    random_state : int, `~numpy.random.Generator` or None
        The seed.

    Returns
    -------
    burst
        A 3-D array for an array or a Quantity, and a list for a Map or any other NDData.

    Examples
    --------
    >>> from solarrestore import simulate
    >>> simulate.burst(simulate.scene(64, random_state=0), 5, random_state=0).shape
    (5, 64, 64)
    """
    source, truth = one_image(image)
    distortion, noise = check_number("distortion", distortion, 0), check_number("noise", noise, 0)
    binning = _checked_binning(binning, source)
    rng = np.random.default_rng(check_seed(random_state))
    optics: dict[str, Any] = {
        "d_over_r0": d_over_r0,
        "sampling": sampling,
        "obscuration": obscuration,
    }
    layers: dict[str, Any] = {
        "high_layer": check_number("high_layer", high_layer, 0, 1),
        "wind": check_number("wind", wind, 0, 2),
        "corrected_modes": check_integer("corrected_modes", corrected_modes, 0, _MOST_MODES),
    }
    static = np.pad(check_zernikes(static_zernikes, np.inf), (0, DEFOCUS + 1))
    static[DEFOCUS] += check_number("defocus", defocus, -4, 4) / PEAK_TO_VALLEY
    static = static[: max(len(np.trim_zeros(static, "b")), DEFOCUS + 1)]
    optics |= {"static_zernikes": static.round(6).tolist()} if static.any() else {}
    scene = filled(truth).astype(float)
    if any(layers.values()):
        sky = Layers(
            check_number("d_over_r0", d_over_r0, 0, 50, above_low=True),
            check_number("sampling", sampling, 0.5, 20),
            check_number("obscuration", obscuration, 0, 0.9),
            **layers,
            static=tuple(static),
        )
        frames = sky.observe(scene, check_integer("n_frames", n_frames, 1), rng)
        optics |= layers
    else:
        kernels = centered(psfs(n_frames, random_state=rng, **optics), sampling)
        size = kernels.shape[-1]
        surround = np.pad(scene, (size // 2 - 1, size // 2), "symmetric")
        frames = np.array([signal.fftconvolve(surround, kernel, "valid") for kernel in kernels])
    if distortion:
        frames = _distorted(frames, distortion, rng)
    frames[:, np.isnan(truth)] = np.nan
    if binning > 1:
        frames = frames.reshape(len(frames), len(truth) // binning, binning, -1, binning)
        frames = frames.mean(axis=(2, 4))
    # Another camera has photons of its own.
    frames = _counted(frames, truth, noise, rng.spawn(1)[0] if defocus else rng)
    step = Step("simulate.burst", {**optics, "distortion": distortion, "noise": noise})
    made = [source.with_pixels(0, frame, step) for frame in frames]
    if source.container(0).has_header:
        return made
    return (np.ma.stack if isinstance(image, np.ma.MaskedArray) else np.stack)(made)


def photon_noise(image: Any, noise: float = 0.01, *, random_state: Any = None) -> Any:
    """Add Poisson noise to an image.

    Parameters
    ----------
    image : image
        Intensities, in any container. Negative values get no noise.
    noise : float, default 0.01
        The relative noise at the image's mean level, where a pixel holds ``1 / noise**2``
        photons.
    random_state : int, `~numpy.random.Generator` or None
        The seed.

    Returns
    -------
    image
        Of the same kind and unit.

    Examples
    --------
    >>> import numpy as np
    >>> from solarrestore import simulate
    >>> noisy = simulate.photon_noise(np.full((200, 200), 50.0), 0.1, random_state=0)
    >>> round(float(noisy.std()))
    5
    """
    source, truth = one_image(image)
    rng = np.random.default_rng(check_seed(random_state))
    noisy = _counted(truth.astype(float), truth, check_number("noise", noise, 0), rng)
    return source.with_pixels(0, noisy, Step("simulate.photon_noise", {"noise": noise}))


def one_image(image: Any) -> tuple[Burst, Array]:
    """Return an image's source and its pixels, or say why it is not one image."""
    source = unpack(image).only("image", Nesting.IMAGE)
    pixels = source.frame(0)
    if np.isnan(pixels).all():
        raise ValueError("Every pixel of the image is missing. Check its mask.")
    return source, pixels


def _checked_binning(binning: Any, source: Burst) -> int:
    binning = check_integer("binning", binning, 1)
    if binning > 1 and source.container(0).has_header:
        raise ValueError(
            "binning would need new coordinates for the frames. Pass the image's data, or leave "
            "binning out and call superpixel on each Map."
        )
    if any(side % binning for side in source.shape):
        raise ValueError(
            f"binning={binning} does not divide the image's shape {source.shape}. Crop the image."
        )
    return binning


def _distorted(frames: Array, rms: float, rng: np.random.Generator) -> Array:
    white = rng.normal(size=(len(frames), 2, *frames.shape[1:]))
    flows = ndimage.gaussian_filter(white, (0, 0, _DISTORTION_SCALE, _DISTORTION_SCALE))
    if len(frames) > 1:
        flows -= flows.mean(axis=0)
    grids = np.indices(frames.shape[1:]) + flows * rms / flows.std()
    pairs = zip(frames, grids, strict=True)
    return np.array(
        [ndimage.map_coordinates(f, grid, order=5, mode="reflect") for f, grid in pairs]
    )


def _counted(light: Array, truth: Array, noise: float, rng: np.random.Generator) -> Array:
    if not noise:
        return light
    level = np.nanmean(truth, dtype=np.float64)
    if level <= 0:
        raise ValueError(
            f"Photon noise needs a positive mean, but the image's is {level:.3g}. Pass noise=0."
        )
    photon = level * max(noise, 1e-8) ** 2
    expected = np.nan_to_num(np.maximum(light, 0)) / photon
    return light + photon * (rng.poisson(expected) - expected)
