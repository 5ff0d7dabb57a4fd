"""Checks of parameters, with errors that say what would do instead."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

# No telescope's aperture, wavelength or scale differs from the example's by a larger factor.
_USUAL_RANGE = 70


def check_number(
    name: str,
    value: Any,
    low: float,
    high: float = np.inf,
    *,
    above_low: bool = False,
    up_to_high: bool = False,
) -> float:
    """Return a plain, finite number that lies from ``low`` up to below ``high``, by default."""
    wanted = f"a number {'above' if above_low else 'of at least'} {low:g}"
    wanted += f" and {'at most' if up_to_high else 'below'} {high:g}" if np.isfinite(high) else ""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {wanted}, not {value!r}.")
    is_inside = low <= float(value) < high or (up_to_high and value == high)
    if not is_inside or (above_low and value == low):
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")
    return float(value)


def check_share(name: str, value: Any) -> float:
    """Return a number from 0 to 1, both included."""
    try:
        return check_number(name, value, 0, 1, up_to_high=True)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be a number from 0 to 1, not {value!r}.") from None


def check_integer(name: str, value: Any, low: int, high: float = np.inf) -> int:
    """Return an integer from ``low`` to ``high``."""
    wanted = f"from {low} to {high}" if np.isfinite(high) else f"of at least {low}"
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer {wanted}, not {value!r}.")
    if not low <= int(value) <= high:
        raise ValueError(f"{name} must be an integer {wanted}, not {value!r}.")
    return int(value)


def check_odd(name: str, value: Any, low: int, high: float = 9999) -> int:
    """Return an odd integer from ``low`` to ``high``."""
    if not check_integer(name, value, low, high) % 2:
        raise ValueError(f"{name} must be odd, not {value}.")
    return int(value)


def check_flag(name: str, value: Any) -> bool:
    """Return a true or false value."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return one of some names."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def check_quantity(name: str, value: Any, unit: Any, example: str) -> float | None:
    """Return a positive Quantity, or text for one, in ``unit``. None stays None."""
    import astropy.units as u  # slow to load, and the checks of a file's options do without

    from solarrestore._units import readings

    if value is None:
        return None
    problem = f"{name} must be a positive quantity with a unit, such as '{example}', not {value!r}."
    if not isinstance(value, str | u.Quantity):
        raise TypeError(problem)
    meanings = readings(value, str(unit.physical_type)) if isinstance(value, str) else []
    if len(meanings) > 1:
        usual = u.Quantity(example)
        likely = [one for one in meanings if 1 / _USUAL_RANGE < one / usual < _USUAL_RANGE]
        if len(likely) != 1:
            raise ValueError(
                f"{name}={value!r} may mean {meanings[0]:g} or {meanings[1]:g}. Write it with a "
                "decimal point, and without a comma."
            )
        meanings = likely
    try:
        quantity = meanings[0] if meanings else u.Quantity(value)
        if quantity.unit.is_equivalent(unit / u.pix):
            quantity = quantity * u.pix
        number = float(quantity.to_value(unit))
    except (TypeError, ValueError):
        raise ValueError(problem) from None
    if not 0 < number < np.inf:
        raise ValueError(problem)
    return number


def check_keep(keep: Any) -> None:
    """Check a number of frames: an int is a count, a float a fraction."""
    wanted = (
        f"keep must be a count of at least 1, or a fraction above 0 and up to 1.0, not {keep!r}."
    )
    if isinstance(keep, bool) or not isinstance(keep, numbers.Real):
        raise TypeError(wanted)
    if not (int(keep) >= 1 if isinstance(keep, numbers.Integral) else 0 < float(keep) <= 1):
        raise ValueError(wanted)


def frames_to_keep(keep: float, total: int) -> int:
    """Return how many of ``total`` frames a checked ``keep`` asks for."""
    return int(keep) if isinstance(keep, numbers.Integral) else max(int(keep * total + 0.5), 1)


def check_jobs(n_jobs: Any) -> int:
    """Return the number of threads that ``n_jobs`` means to scikit-learn."""
    from joblib import effective_n_jobs

    if n_jobs is not None and (
        isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or not n_jobs
    ):
        raise ValueError(
            f"n_jobs must be a number of threads, or -1 for all cores, not {n_jobs!r}."
        )
    return int(effective_n_jobs(n_jobs))


def check_seed(random_state: Any) -> int:
    """Return a seed from anything that scikit-learn or NumPy takes as a random state."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    return check_integer("random_state", random_state, 0)


def check_element(center: Any, surround: Any, rank: Any) -> tuple[Any, Any, int]:
    """Return a soft structuring element's two grids of weights, NaN outside each, and its rank."""
    grids = [
        None if g is None else _weights(n, g)
        for n, g in (("center", center), ("surround", surround))
    ]
    shapes = {grid.shape for grid in grids if grid is not None}
    if len(shapes) != 1:
        raise ValueError(
            f"center and surround must be grids of one shape, not {sorted(shapes) or 'both None'}."
        )
    hard, soft = (np.full(min(shapes), np.nan) if grid is None else grid for grid in grids)
    in_hard, in_soft = ~np.isnan(hard), ~np.isnan(soft)
    if (in_hard & in_soft).any():
        raise ValueError("center and surround must not overlap. Mark each place in one of them.")
    if check_integer("rank", rank, 1) > (most := int(in_soft.sum()) + int(in_hard.any())):
        raise ValueError(
            f"rank must be at most {most} for an element with {in_soft.sum()} places in its "
            f"surround, not {rank}."
        )
    return hard, soft, int(rank)


def _weights(name: str, grid: Any) -> Any:
    wanted = f"{name} must be a 2-D grid with odd sides, of finite weights and of None or NaN"
    if isinstance(grid, np.ndarray) and hasattr(grid, "unit"):
        raise ValueError(f"{name} must hold plain numbers, in the image's unit. Pass its value.")
    try:
        cells = (
            np.ma.filled(grid.astype(float), np.nan) if np.ma.isMA(grid) else np.array(grid, object)
        )
        kinds = {type(cell) for cell in cells.ravel().tolist()}
        if kinds and kinds <= {bool, np.bool_}:  # a flat footprint
            cells = np.where(cells.astype(bool), 0.0, np.nan)
        elif kinds & {str, bytes, bool}:
            raise TypeError
        weights = cells.astype(float)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        raise ValueError(f"{wanted}, with all rows equally long.") from None
    if weights.ndim != 2 or not all(n % 2 for n in weights.shape):
        raise ValueError(f"{wanted}, but has the shape {weights.shape}.")
    if (np.abs(weights) > 1e15).any():
        raise ValueError(f"{wanted}, each below 1e15 in size.")
    return weights


def parameter_of(estimator: Any, name: str) -> Any:
    """Return a parameter of an estimator, or of the last step of a pipeline that has it."""
    parameters = estimator.get_params() if hasattr(estimator, "get_params") else {}
    values = [value for key, value in parameters.items() if key.rpartition("__")[2] == name]
    return values[-1] if values else None
