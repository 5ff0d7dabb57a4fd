"""Chooses between a plain function and its compiled version."""

import threading
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from typing import Any, TypeVar, cast

import numba
import numpy as np

from solarrestore._warn import warn

Function = TypeVar("Function", bound=Callable[..., Any])
_has_failed = threading.Event()


def array_library(array: Any) -> Any:
    """Return the library that an array belongs to, with the functions of the array API standard."""
    return array.__array_namespace__()


def accelerated(module: str) -> Callable[[Function], Function]:
    """Let the function of the same name in a module of this folder do a plain function's work.

    The plain function runs on another library's arrays, under ``NUMBA_DISABLE_JIT=1``, and if the
    compiled one cannot be built. That can happen, because it rests on numba's internals. Neither
    may change its arguments, so that one can take over from the other at any call.
    """

    def decorate(plain: Function) -> Function:
        @wraps(plain)
        def run(*arguments: Any) -> Any:
            is_off = numba.config.DISABLE_JIT or _has_failed.is_set()
            if is_off or any(map(_is_foreign, arguments)):
                return plain(*arguments)
            try:
                compiled = getattr(import_module(f"{__package__}.{module}"), plain.__name__)
                return compiled(*arguments)
            except MemoryError:
                raise
            except Exception as error:
                # If the arguments were at fault, this raises too, and nothing is switched off.
                outcome = plain(*arguments)
                _switch_off(error)
                return outcome

        return cast(Function, run)

    return decorate


def _is_foreign(value: Any) -> bool:
    return hasattr(value, "__array_namespace__") and not isinstance(value, np.ndarray | np.generic)


def _switch_off(error: Exception) -> None:
    if _has_failed.is_set():
        return
    _has_failed.set()
    reason = str(error).strip().partition("\n")[0]
    warn(
        f"The fast kernels could not be built with numba {numba.__version__} "
        f"({type(error).__name__}: {reason}). Plain NumPy does their work, as accurately but "
        "several times more slowly. Upgrade solarrestore, or install another version of numba."
    )
