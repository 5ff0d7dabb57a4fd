"""What a speckle reconstruction found."""

from dataclasses import dataclass
from typing import Any

from solarrestore._kernels.frames import Array


@dataclass(eq=False, repr=False)
class SpeckleResult:
    """What `SpeckleReconstructor.restore` found.

    Attributes
    ----------
    image : image
        The reconstruction, of the same kind as the frames.
    stack_weight : `~numpy.ndarray`
        The share of the plain stack in each pixel. It is 0 wherever the frames support the
        restoration, and rises to 1 where they do not.
    frames_used : `~numpy.ndarray` of int
        The indices of the frames that were not bad.
    shifts : `~numpy.ndarray`, shape (frames used, 2)
        The (row, column) by which the scene in each lies from its place in ``image``.
    noise : float
        The standard deviation of one frame's noise, in the image's unit, at the frequencies
        where the Sun fades into it.
    cutoff : float
        The diffraction limit D/lambda, in cycles a pixel.
    contrast_error : float or None
        The expected relative error of the image's RMS contrast: from what is not known of the
        seeing, from the burst's finite length, from the noise filter, and from the method itself.
        It needs the optics, and takes the telescope to have no aberrations of its own.
    calibrated : bool
        Whether the contrast is very likely good to 10%: ``contrast_error`` is at most 0.05, and the
        burst suits the method. Without the optics, ``cutoff`` is a guess and ``d_over_r0`` is in
        proportion to it.
    d_over_r0 : float
        The strength of the seeing, as told or found.
    r0 : `~astropy.units.Quantity` or None
        The atmosphere's Fried parameter at the observed wavelength, before any correction, if the
        optics were known.
    corrected_modes : int
        The modes that adaptive optics corrected, as told or found.
    patch_shape : tuple of int
        The rows and columns of a patch.
    frequency : `~numpy.ndarray`
        The frequencies of the next three profiles, in cycles a pixel.
    spectral_ratio : `~numpy.ndarray`
        The power of the frames' mean over their mean power. It is NaN where noise hides it.
    model_ratio : `~numpy.ndarray`
        The spectral ratio that the theory gives for ``r0`` and ``corrected_modes``.
    transfer_function : `~numpy.ndarray`
        The speckle transfer function of that theory: the frames' mean power over the object's.
        Behind adaptive optics it is adjusted to each part of the field.

    Examples
    --------
    >>> from solarrestore import SpeckleReconstructor, simulate
    >>> sun = simulate.scene(64, sunspot=False, random_state=0)
    >>> frames = simulate.burst(sun, 60, random_state=0)
    >>> optics = {"diameter": "1 m", "wavelength": "858 nm", "pixel_scale": "0.059 arcsec"}
    >>> result = SpeckleReconstructor(**optics).restore(frames)
    >>> round(result.d_over_r0), result.calibrated
    (5, True)
    """

    image: Any
    frames_used: Array
    shifts: Array
    noise: float
    cutoff: float
    calibrated: bool
    d_over_r0: float
    r0: Any
    corrected_modes: int
    patch_shape: tuple[int, int]
    frequency: Array
    spectral_ratio: Array
    model_ratio: Array
    transfer_function: Array
    contrast_error: float | None = None
    stack_weight: Array | None = None

    def __repr__(self) -> str:
        return (
            f"<SpeckleResult of {len(self.frames_used)} frames: D/r0 = {self.d_over_r0:.1f}, "
            f"noise = {self.noise:.3g}, {'' if self.calibrated else 'not '}calibrated>"
        )
