"""A soft morphological filter's design, and its JSON form."""

import json
import numbers
import os
from collections import Counter
from dataclasses import dataclass, fields
from functools import cache, cached_property
from importlib import resources
from pathlib import Path
from typing import Any, Self

import numpy as np

from solarrestore._files import check_writable, replacing
from solarrestore._kernels.morphology import Element
from solarrestore._parameters import check_choice, check_element, check_number

Weights = tuple[tuple[float | None, ...], ...]
OPERATIONS, MODES = ("erosion", "dilation"), ("hits", "all")
LARGEST_SIDE, MOST_OPERATIONS = 15, 16
_FORMAT, _VERSION = "solarrestore soft morphological filter", 1
_LARGEST_FILE = 1 << 20
_MIDDLE: Weights = tuple(tuple(0.0 if y == x == 2 else None for x in range(5)) for y in range(5))
_AROUND: Weights = tuple(tuple(None if y == x == 2 else 0.0 for x in range(5)) for y in range(5))


@dataclass(frozen=True, kw_only=True)
class SoftMorphDesign:
    """What a `SoftMorphFilter` applies: an element, its operations and the detector's settings.

    With no arguments it is the default design. Designs are immutable and compare by value.

    Parameters
    ----------
    center, surround : 2-D array-like
        The weights of the hard centre and of the soft surround, on one square grid of odd
        side, with None or NaN outside each. They are in units of the local noise, so that a
        design serves in any unit. By default the middle pixel, and the 5 x 5 square around it.
    rank : int, default 6
        The order statistic taken.
    operations : sequence of {"erosion", "dilation"}, default ("erosion",)
        Applied in turn.
    replace : {"hits", "all"}, default "hits"
        Whether the operations give the background on which hits are sought, or the result.
    threshold, fringe : float, default 1
        Multiply the significance that the core of a hit needs, and that its fringe needs.
    sharpness : float, default 0.18
        How narrow a core must be: 0 is a source of FWHM 3 pixels, and 1 a lone pixel. Below
        the default it also widens the PSF that is assumed without a ``psf_width``.
    closeness : float, default 1
        The weight of a pixel's excess over its close neighbours, beside that over the background.
    stiffness : float, default 0.7
        Of the surface that fills a hit: 0 is a membrane, and 1 a thin plate.
    averaging : float, default 1
        How readily a fill takes the wider mean where the scene is smooth and noisy.
    spill : float, default 0
        The share of a pixel's charge that shows in each pixel beside it. Where that explains a
        fringe, it is subtracted, which keeps the scene beneath. Training measures it.

    Examples
    --------
    >>> from solarrestore import SoftMorphDesign
    >>> design = SoftMorphDesign(rank=4, operations=["erosion", "erosion"], replace="all")
    >>> SoftMorphDesign.from_json(design.to_json()) == design
    True
    """

    center: Any = _MIDDLE
    surround: Any = _AROUND
    rank: int = 6
    operations: tuple[str, ...] = ("erosion",)
    replace: str = "hits"
    threshold: float = 1.0
    fringe: float = 1.0
    sharpness: float = 0.18
    closeness: float = 1.0
    stiffness: float = 0.7
    averaging: float = 1.0
    spill: float = 0.0

    def __post_init__(self) -> None:
        center, surround, rank = check_element(self.center, self.surround, self.rank)
        if center.shape[0] != center.shape[1] or len(center) > LARGEST_SIDE:
            raise ValueError(
                f"center must be square and at most {LARGEST_SIDE} wide, not {center.shape}."
            )
        if not isinstance(self.operations, list | tuple) or len(self.operations) > MOST_OPERATIONS:
            raise ValueError(
                f"operations must be a list of up to {MOST_OPERATIONS}, such as ['erosion'], "
                f"not {self.operations!r}."
            )
        checked = {
            "center": _as_weights(center),
            "surround": _as_weights(surround),
            "rank": rank,
            "operations": tuple(
                str(check_choice("Each operation", name, OPERATIONS)) for name in self.operations
            ),
            "replace": str(check_choice("replace", self.replace, MODES)),
            "threshold": check_number("threshold", self.threshold, 0, above_low=True),
            "fringe": check_number("fringe", self.fringe, 0, above_low=True),
            "sharpness": check_number("sharpness", self.sharpness, 0, 1),
            "closeness": check_number("closeness", self.closeness, 0, 100),
            "averaging": check_number("averaging", self.averaging, 0, 100),
            "spill": check_number("spill", self.spill, 0, 0.5),
            "stiffness": check_number("stiffness", self.stiffness, 0, 1),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @cached_property
    def _element(self) -> Element:
        return Element(np.array(self.center, float), np.array(self.surround, float), self.rank)

    @property
    def _weighted(self) -> bool:
        return any(map(any, self.center + self.surround))

    def to_json(self) -> str:
        """Return the design as JSON, with one line for each row of weights."""
        items = {"format": _FORMAT, "version": _VERSION}
        items |= {field.name: getattr(self, field.name) for field in fields(self)}

        def shown(name: str, value: Any) -> str:
            if name not in ("center", "surround"):
                return json.dumps(value)
            rows = (", ".join(f"{json.dumps(weight):>5}" for weight in row) for row in value)
            return "[\n" + ",\n".join(f"    [{row}]" for row in rows) + "\n  ]"

        return "{\n" + ",\n".join(f'  "{k}": {shown(k, v)}' for k, v in items.items()) + "\n}\n"

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """Return the design that `to_json` wrote. Anything else raises a `ValueError`."""
        try:
            bare = text.removeprefix("\ufeff") if isinstance(text, str) else text
            items = json.loads(bare, object_pairs_hook=_without_repeats)
        except (ValueError, RecursionError) as error:
            raise ValueError(f"It is not valid JSON: {error}.") from None
        if not isinstance(items, dict) or items.pop("format", None) != _FORMAT:
            raise ValueError(f'It lacks the entry "format": "{_FORMAT}".')
        version = items.pop("version", None)
        if isinstance(version, bool) or not isinstance(version, numbers.Real) or version < 1:
            raise ValueError(f'It needs an entry "version": {_VERSION}, not {version!r}.')
        if version != _VERSION:
            raise ValueError(
                f"It has format version {version}, but this release reads up to {_VERSION}: "
                "upgrade solarrestore."
            )
        names = [field.name for field in fields(cls)]
        if unknown := [name for name in items if name not in names]:
            raise ValueError(f"It has an unknown entry {unknown[0]!r}; the entries are {names}.")
        if absent := [name for name in names if name not in items]:
            raise ValueError(f"It lacks the entry {absent[0]!r}.")
        try:
            return cls(**items)
        except (TypeError, OverflowError) as error:
            raise ValueError(str(error)) from None

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the design to a JSON file, which is replaced only with ``overwrite``."""
        check_writable(Path(path), overwrite)
        with replacing(Path(path), overwrite) as draft:
            draft.write_text(self.to_json(), encoding="utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a design from a JSON file."""
        if not Path(path).is_file():
            raise FileNotFoundError(f"There is no design file '{path}'. Check the path.")
        with Path(path).open("rb") as file:
            text = file.read(_LARGEST_FILE)
        try:
            return cls.from_json(text)
        except ValueError as error:
            raise ValueError(
                f"Cannot load the design '{path}'. {error} Mend the file, or save the design again."
            ) from None


def _as_weights(weights: Any) -> Weights:
    return tuple(tuple(None if np.isnan(w) else w for w in row) for row in weights.tolist())


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if repeats := [name for name, count in Counter(name for name, _ in pairs).items() if count > 1]:
        raise ValueError(f"the entry {repeats[0]!r} appears twice")
    return dict(pairs)


@cache
def packaged_design(fitness: str) -> SoftMorphDesign:
    """Return a design for every pixel, trained on simulations by ``tests.benchmarks.designs``."""
    return SoftMorphDesign.from_json(
        (resources.files(__package__) / f"{fitness}.json").read_bytes()
    )


DEFAULT_DESIGN = SoftMorphDesign()  # checked once, as it is immutable
