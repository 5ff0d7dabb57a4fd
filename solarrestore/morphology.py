r"""Soft morphology: rank filters whose element has a hard centre and a soft surround.

The soft erosion at ``x`` is the ``rank``-th smallest of ``f(x + y) - center(y)``, each counted
``rank`` times, and of ``f(x + z) - surround(z)``. The dilation is its dual: the ``rank``-th
largest of ``f(x - y) + center(y)`` and ``f(x - z) + surround(z)``. At rank 1 they are the
ordinary grey-scale operations. See Marshall, Fletcher & Hough 2006, A&A 457, 729.

The image is mirrored at its edges, and likewise into its gaps, which stay missing.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from solarrestore._containers import Burst, Step, unpack
from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import filled
from solarrestore._kernels.morphology import Element
from solarrestore._parameters import check_element

__all__ = ["soft_closing", "soft_dilation", "soft_erosion", "soft_opening"]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_SHARED = """

    Parameters
    ----------
    image : image, burst or list of bursts
        In any container.
    center, surround : 2-D array-like or None
        The weights in the image's unit, on one grid with odd sides whose middle is the origin.
        None or NaN marks a place outside that part. A boolean grid is a flat footprint.
    rank : int, default 1
        The order statistic taken.

    Returns
    -------
    image, burst or list of bursts
        Of the same kind, as floats.

    Examples
    --------
    >>> import numpy as np
    >>> from solarrestore import morphology
    >>> center = np.array([[0, 0, 0], [0, 1, 0], [0, 0, 0]], bool)
    >>> image = np.array([[5.0, 1, 7], [3, 4, 9], [8, 2, 6]])
    >>> float(morphology.{name}(image, center, ~center, 2)[1, 1])
    {value}
    """


def _documented(value: float) -> Callable[[_Function], _Function]:
    def document(function: _Function) -> _Function:
        function.__doc__ = (
            f"{function.__doc__}{_SHARED.format(name=function.__name__, value=value)}"
        )
        return function

    return document


@_documented(2.0)
def soft_erosion(image: Any, center: Any, surround: Any, rank: int = 1) -> Any:
    """Return the soft erosion, which removes bright specks and lowers the level."""
    return _applied("soft_erosion", ("erosion",), image, center, surround, rank)


@_documented(8.0)
def soft_dilation(image: Any, center: Any, surround: Any, rank: int = 1) -> Any:
    """Return the soft dilation, which removes dark specks and raises the level."""
    return _applied("soft_dilation", ("dilation",), image, center, surround, rank)


@_documented(2.0)
def soft_opening(image: Any, center: Any, surround: Any, rank: int = 1) -> Any:
    """Return the soft opening: the dilation of the erosion."""
    return _applied("soft_opening", ("erosion", "dilation"), image, center, surround, rank)


@_documented(7.0)
def soft_closing(image: Any, center: Any, surround: Any, rank: int = 1) -> Any:
    """Return the soft closing: the erosion of the dilation."""
    return _applied("soft_closing", ("dilation", "erosion"), image, center, surround, rank)


def _applied(
    name: str, operations: tuple[str, ...], image: Any, center: Any, surround: Any, rank: int
) -> Any:
    element, samples = Element(*check_element(center, surround, rank)), unpack(image)
    step = Step(f"morphology.{name}", {"rank": rank}, processing="FILTERING")
    return samples.as_given(
        [b.rewritten(partial(_filtered, element, operations, b), step) for b in samples.bursts]
    )


def _filtered(element: Element, operations: tuple[str, ...], burst: Burst, index: int) -> Array:
    frame = burst.frame(index)
    return np.where(np.isnan(frame), frame, element.apply(operations, filled(frame)))
