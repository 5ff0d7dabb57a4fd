"""Gives a warning as from the user's own line, and hushes those of other libraries.

Everything here acts on the calling thread alone.
"""

import logging
import re
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from types import FrameType
from typing import Any

from solarrestore.exceptions import SolarRestoreWarning

_LIBRARIES = {"solarrestore", "sklearn", "joblib", "contextlib"}
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_subject: ContextVar[str] = ContextVar("subject", default="")
_burst: ContextVar[str] = ContextVar("burst", default="")
is_judged: ContextVar[bool] = ContextVar("is_judged", default=False)
"""Whether this thread's results only get a score, so that nobody misses what they leave out."""
_EVERYTHING, _NOTHING = re.compile(""), re.compile("(?!)")
_filter_lists: dict[object, Any] = {}
"""The list of warning filters that was in force when each running `quietly` began."""


def warn(message: str, category: type[Warning] = SolarRestoreWarning) -> None:
    """Warn, pointing at the first caller outside this package and its pipelines."""
    message = _burst.get() + _subject.get() + message
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collected() -> Iterator[list[str]]:
    """Gather this thread's warnings in a list, instead of giving them."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


@contextmanager
def naming(channel: str) -> Iterator[None]:
    """Put a channel's name before this thread's warnings, and before an error about its input."""
    subject = f"Channel '{channel}': "
    token = _subject.set(subject)
    try:
        yield
    except (TypeError, ValueError) as error:
        if str(error).startswith(subject):
            raise
        kind = type(error) if type(error).__module__.startswith("astropy") else ValueError
        raise (TypeError if type(error) is TypeError else kind)(subject + str(error)) from error
    finally:
        _subject.reset(token)


@contextmanager
def naming_burst(index: int, count: int) -> Iterator[None]:
    """Put a burst's index before this thread's warnings, if it is one of several."""
    token = _burst.set(f"Burst {index}: " if count > 1 else _burst.get())
    try:
        yield
    finally:
        _burst.reset(token)


@contextmanager
def quietly() -> Iterator[None]:
    """Drop this thread's warnings, and the remarks that astropy and sunpy log on it.

    It is for calls in which they complain of a header that we mend or do without. They have no
    option that stops this.
    """
    with ExitStack() as stack:
        stack.enter_context(_without_warnings())
        for library in "astropy", "sunpy":
            # Asking `logging` for it before the library has loaded would make the wrong class.
            if (logger := getattr(sys.modules.get(library), "log", None)) is not None:
                stack.enter_context(unlogged(logger, logging.INFO))
        yield


@contextmanager
def unlogged(logger: logging.Logger, level: int) -> Iterator[None]:
    """Drop what this thread logs to one logger, up to some level."""
    thread = threading.get_ident()

    def passes(record: logging.LogRecord) -> bool:
        return record.levelno > level or threading.get_ident() != thread

    logger.addFilter(passes)
    try:
        yield
    finally:
        logger.removeFilter(passes)


class _ThreadPattern(threading.local):
    """A warning filter's pattern that matches nothing, except on a thread that replaces ``match``.

    ``match`` must not be Python code. That would let threads switch while one of them goes through
    the filters, and it could then skip a filter as ours is removed.
    """

    match: Any = _NOTHING.match
    pattern = _NOTHING.pattern  # scikit-learn copies the filters to its workers by this

    def __reduce__(self) -> tuple[Any, ...]:
        return re.compile, (self.pattern,)


@contextmanager
def _without_warnings() -> Iterator[None]:
    """Ignore this thread's warnings, by a filter that no other thread's warnings match.

    `warnings.catch_warnings` would ignore those of all threads, and at its end undo any changes
    that they had made to the filters.
    """
    if getattr(sys.flags, "context_aware_warnings", False):  # each thread has filters of its own
        with warnings.catch_warnings(action="ignore"):
            yield
        return
    pattern = _ThreadPattern()
    pattern.match = _EVERYTHING.match
    entry = "ignore", pattern, Warning, None, 0
    # astropy calls `catch_warnings`, which puts a copy of the list of filters in its place for a
    # while. If another quiet thread is within such a call, the list that it began with comes back.
    _filter_lists[pattern] = warnings.filters
    lists = list({id(filters): filters for filters in _filter_lists.copy().values()}.values())
    for filters in lists:
        filters.insert(0, entry)
    try:
        yield
    finally:
        del pattern.match, _filter_lists[pattern]
        lists += warnings.filters, *_filter_lists.copy().values()
        for filters in lists:
            with suppress(ValueError):
                filters.remove(entry)
