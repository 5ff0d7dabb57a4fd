"""The one way this package compiles a loop."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler import Compiler
from numba.core.registry import cpu_target

from solarrestore._kernels.threads import remark

Function = TypeVar("Function", bound=Callable[..., Any])


class _AnnouncedCompiler(Compiler):
    """numba's own compiler, which it starts only for a kernel that is not in the cache."""

    def define_pipelines(self) -> Any:
        remark("Compiling for this processor, which makes a first run slower...")
        return super().define_pipelines()


def kernel(function: Function) -> Function:
    """Compile a function so that it runs without the GIL.

    Never ``parallel=True``, which aborts under threads and kills forked children. Never
    ``fastmath`` either: even its mild flags make freshly compiled code round differently from
    cached code, so that a first run would differ from all later ones.

    A kernel that every first run needs should be handed its arrays: making one, or assigning to a
    slice, takes about as long to compile as a whole loop.
    """
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,  # only C would call it
        "pipeline_class": _AnnouncedCompiler,
    }
    try:
        compiled = numba.njit(cache=True, **options)(function)
        # numba stamps a kernel's cache with its own file alone, so after an upgrade it would run
        # stale copies of the kernels and constants that it takes from other files.
        index = compiled._cache._cache_file
        index._source_stamp = index._source_stamp, _sources_digest()
    except (RuntimeError, AttributeError):
        # No folder is writable, or this numba has no such stamp. Compiling anew is always right.
        compiled = numba.njit(**options)(function)
    return cast(Function, compiled)


def load_numba() -> None:
    """Load now what numba would load at the first call of a kernel, even of a cached one."""
    cpu_target.target_context.refresh()


@cache
def _sources_digest() -> str:
    """Return a digest of the whole package, since a kernel may compile in any file's constants."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@kernel
def smaller(a: Any, b: Any) -> Any:
    """Return the minimum in a form that compiles to one vector instruction."""
    return a if a < b else b


@kernel
def larger(a: Any, b: Any) -> Any:
    """Return the maximum in a form that compiles to one vector instruction."""
    return a if a > b else b
