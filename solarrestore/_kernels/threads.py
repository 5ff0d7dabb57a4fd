"""The one place that runs work on threads."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeVar

from solarrestore._kernels.memory import free_memory

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_PATIENCE = 0.5  # seconds before a progress bar shows
# On smaller frames, handing the interpreter back and forth costs more than a second thread gains.
_LEAST_PIXELS = 360 * 360
_MEMORY_SHARE = 0.5  # of what is free; the rest is left for the images, and for other programs
_locks = {"blas": threading.Lock(), "bar": threading.Lock()}
_blas_limits: list[Any] = []
_watchers: list[None] = []  # one for each running `watched`
_remarks: set[str] = set()
Spreader = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]
_spreader: ContextVar[Spreader | None] = ContextVar("spreader", default=None)
if hasattr(os, "register_at_fork"):  # a thread that held a lock does not exist in the child
    os.register_at_fork(after_in_child=lambda: _locks.update({k: threading.Lock() for k in _locks}))


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (loads the BLAS that numba calls, so that it is found below)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread: our matrices are small, and its rounding must not vary.

    The limit is process-wide, so overlapping callers undo it in stack order.
    """
    with _locks["blas"]:
        _blas_limits.append(_controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _locks["blas"]:
            _blas_limits.pop().restore_original_limits()


@contextmanager
def spreading(spreader: Spreader) -> Iterator[None]:
    """Let a function like `map` run this thread's `Workers.spread` on other machines."""
    token = _spreader.set(spreader)
    try:
        yield
    finally:
        _spreader.reset(token)


@contextmanager
def watched() -> Iterator[None]:
    """Let any thread's `remark` reach the terminal, as under a progress bar or in a command."""
    _watchers.append(None)
    try:
        yield
    finally:
        _watchers.pop()


def remark(line: str) -> None:
    """Explain a wait, once in a process, if someone is following the progress on a terminal."""
    if _watchers and _has_terminal() and line not in _remarks:
        from tqdm import tqdm

        _remarks.add(line)
        tqdm.write(line, sys.stderr)


@contextmanager
def without_bars() -> Iterator[None]:
    """Show no progress bar, since another process has one on the same terminal."""
    with _locks["bar"]:
        yield


def _has_terminal() -> bool:
    return getattr(sys.stderr, "isatty", bool)()


@dataclass(frozen=True)
class Workers:
    """How to run a loop: on how many threads, and whether to show progress on a terminal."""

    count: int = 1
    progress: bool = False

    def map(
        self, function: Callable[[Item], Outcome], items: Sequence[Item], label: str | None = None
    ) -> Iterator[Outcome]:
        """Yield ``function(item)`` in order, so that sums do not depend on the thread count."""
        return self.shown(self._outcomes(function, items), len(items), label)

    def within(self, n_items: int) -> "Workers":
        """Return the threads that a `map` over so many items leaves for each."""
        return Workers(max(self.count // n_items, 1))

    def within_memory(self, bytes_each: float) -> "Workers":
        """Return as many of the threads as the free memory has room for, and at least one."""
        if self.count == 1:
            return self
        room = int(_MEMORY_SHARE * free_memory() / bytes_each)
        return replace(self, count=max(min(self.count, room), 1))

    def for_frames(self, shape: tuple[int, int]) -> "Workers":
        """Return the threads that gain anything on many short operations on each frame."""
        return self if shape[0] * shape[1] >= _LEAST_PIXELS else replace(self, count=1)

    def spread(
        self, function: Callable[[Item], Outcome], items: Sequence[Item], label: str
    ) -> Iterator[Outcome]:
        """Do what `map` does, to work that is heavy enough for a cluster if there is one."""
        spreader = _spreader.get() or self._outcomes
        return self.shown(spreader(function, items), len(items), label)

    def shown(self, items: Iterable[Item], total: int, label: str | None) -> Iterator[Item]:
        """Yield the items under a progress bar, unless one is showing already."""
        lock = _locks["bar"]
        if not (self.progress and label and _has_terminal() and lock.acquire(blocking=False)):
            yield from items
            return
        try:
            from tqdm import tqdm

            with watched(), tqdm(total=total, desc=label, leave=False, delay=_PATIENCE) as bar:
                for item in items:
                    bar.update()
                    yield item
        finally:
            lock.release()

    def _outcomes(
        self, function: Callable[[Item], Outcome], items: Sequence[Item]
    ) -> Iterator[Outcome]:
        if self.count == 1 or len(items) < 2:
            yield from map(function, items)
            return
        # A pool for each call survives forks; a short queue bounds the memory.
        pool = ThreadPoolExecutor(self.count)
        pending: deque[Future[Outcome]] = deque()
        try:
            for item in items:
                pending.append(pool.submit(function, item))
                if len(pending) > 2 * self.count:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


ONE_THREAD = Workers()
