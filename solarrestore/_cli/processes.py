"""Shares work between this process and some helpers on the same computer.

A solve holds Python's lock for about a fifth of its time, so more than a few threads gain little.
Helpers take whole bursts if those are small, and the patches of each if they are large.
"""

import atexit
import gc
import multiprocessing
import pickle
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple, Self

import cloudpickle

from solarrestore._cli.jobs import Job, Report
from solarrestore._kernels.threads import Workers, serial_blas, without_bars
from solarrestore._warn import collected

# A burst with more pixels has patches enough for threads, which share one copy of its frames.
_MOST_PIXELS = 100 * 512 * 512
# Deconvolving so many pixels takes about as long as a process needs to load the libraries.
_PIXELS_TO_START = 3 * 16 * 256 * 256
# A process's peak of memory: the libraries at work, and the frames twice in single precision. The
# deconvolver was measured to take 400 MB on a small burst, and 500 MB on the largest.
_BYTES_OF_LIBRARIES, _BYTES_A_PIXEL = 500 << 20, 8
# A burst with more pixels stays in its files, so that a helper needs no copy of it.
_PIXELS_IN_FILES = 1 << 27
_BYTES_OF_PATCHES = 650 << 20  # the most that the deconvolver lets one take
_PATIENCE = 5  # seconds that a helper gets to remove what it was writing, before it is killed
_functions: list[Callable[[Any], Any]] = []  # in a helper, the one that it was last sent


class Sharing(NamedTuple):
    """How many ``processes`` work, and whether they share each burst ``by_patch``."""

    processes: int = 1
    by_patch: bool = False


def sharing(
    jobs: Sequence[Job], count_pixels: Callable[[Job], int], cores: int, has_patches: bool
) -> Sharing:
    """Return how some bursts should be shared, judging by the largest of them."""
    if not jobs or cores < 2:
        return Sharing()
    try:
        with collected():  # its own job gives any warnings
            pixels = count_pixels(max(jobs, key=_size))
    except Exception:  # and any errors
        return Sharing()
    if has_patches and pixels > _PIXELS_IN_FILES:
        return Sharing(
            Workers(cores).within_memory(_BYTES_OF_LIBRARIES + _BYTES_OF_PATCHES).count, True
        )
    if pixels > _MOST_PIXELS:
        return Sharing()
    worth_starting = max(len(jobs) * pixels // _PIXELS_TO_START, 1)
    wanted = Workers(min(cores, len(jobs), worth_starting))
    return Sharing(wanted.within_memory(_BYTES_OF_LIBRARIES + _BYTES_A_PIXEL * pixels).count)


def _size(job: Job) -> tuple[int, int]:
    """Return what ranks bursts by size without opening them."""
    return sum(path.stat().st_size for path in job.inputs), len(job.frames or ())


class Helpers:
    """Processes that load some modules at once, and then take jobs whenever they are free.

    They would all compile the same kernels, so they get no job until the work ``is_compiled``. At
    the latest, that is when this process has done one.

    The standard library's pools cannot stop a job on Ctrl-C, and lose all jobs if one process dies.
    """

    def __init__(self, count: int, modules: Sequence[str]) -> None:
        self._count, self._modules = count, modules
        self.is_compiled = False
        self._processes: list[Any] = []
        self._pipes: list[Any] = []
        self._feeders: list[threading.Thread] = []
        self._waiting: deque[tuple[Any, Future[Any]]] = deque()
        self._ready: set[Any] = set()

    def __enter__(self) -> Self:
        # Forking is unsafe beside threads and on macOS, and Windows cannot do it.
        context = multiprocessing.get_context("spawn")
        with suppress(OSError):  # if the system allows no more processes, fewer do the work
            for _ in range(self._count):
                ours, theirs = context.Pipe()
                arguments = theirs, self._modules, gc.get_threshold()
                process = context.Process(target=_serve, args=arguments, daemon=True)
                with theirs:
                    process.start()
                self._processes.append(process)
                self._pipes.append(ours)
        return self

    def __exit__(self, *_: object) -> None:
        self._waiting.clear()
        for process in self._processes:
            process.terminate()
        for process in self._processes:
            process.join(_PATIENCE)
            process.kill()
        for feeder in self._feeders:
            feeder.join()
        for pipe in self._pipes:
            pipe.close()

    def run(self, jobs: Sequence[Job]) -> Iterator[Report]:
        """Yield each job's report in order. This process takes jobs too, so it never idles."""
        later = deque(jobs)
        while later and not self.is_compiled:
            yield (report := later.popleft().run())
            self.is_compiled = not report.errors
        tasks = [(job, Future[Report]()) for job in later]
        self._waiting.extend(tasks)
        self._start_feeding(self._feed)
        for _, due in tasks:
            while not due.done() and (task := self._take()):
                job, outcome = task
                self._finish(outcome, job.run())
            yield due.result()

    def spread(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        """Yield ``function(item)`` in order. What a helper fails to do, this process does."""
        tasks = deque((item, Future[Any]()) for item in items)
        self._waiting.extend(tasks)
        self._start_feeding(partial(self._feed_items, cloudpickle.dumps(function)))
        try:
            while tasks:
                item, due = tasks.popleft()
                while not due.done() and (task := self._take()):
                    task[1].set_result(function(task[0]))
                yield function(item) if due.exception() else due.result()
        finally:
            self._waiting.clear()

    def _start_feeding(self, feed: Callable[[Any], None]) -> None:
        while self._feeders:  # a pipe has room for one conversation at a time
            self._feeders.pop().join()
        for pipe in self._pipes:
            feeder = threading.Thread(target=feed, args=(pipe,), daemon=True)
            feeder.start()
            self._feeders.append(feeder)

    def _is_ready(self, pipe: Any) -> bool:
        """Wait until a helper has loaded its libraries, or has died."""
        with suppress(EOFError, OSError):
            if pipe not in self._ready:
                pipe.recv()
                self._ready.add(pipe)
        return pipe in self._ready

    def _feed_items(self, function: bytes | None, pipe: Any) -> None:
        """Hand one helper a function, and then one item for it at a time."""
        while self._is_ready(pipe) and (task := self._take()):
            try:
                pipe.send(_Call(function, task[0]))
                (outcome,), _ = pipe.recv()
            except Exception as error:  # the main thread would otherwise wait for ever
                task[1].set_exception(error)
                return
            task[1].set_result(outcome)
            function = None

    def _take(self) -> tuple[Any, Future[Any]] | None:
        try:
            return self._waiting.popleft()
        except IndexError:
            return None

    def _finish(self, outcome: Future[Report], report: Report) -> None:
        if report.fatal:
            self._waiting.clear()
        outcome.set_result(report)

    def _feed(self, pipe: Any) -> None:
        """Hand one helper a job at a time, from when it is ready until it dies or none is left."""
        while self._is_ready(pipe) and (task := self._take()):
            job, outcome = task
            try:
                pipe.send(job)
                report, other_warnings = pipe.recv()
                for message in other_warnings:
                    warnings.warn(message, stacklevel=1)
            except (EOFError, OSError):
                line = (
                    f"{job.inputs[0]}: the process that had it died, perhaps for lack of memory. "
                    "Repeat the command with fewer --jobs."
                )
                outcome.set_result(Report(errors=[line], name=job.name))
                return
            except Exception as error:  # the main thread would otherwise wait for ever
                outcome.set_exception(error)
                return
            self._finish(outcome, report)


class _Call(NamedTuple):
    """An item, with a pickled ``function`` for it unless that is the one before."""

    function: bytes | None
    item: Any

    def run(self) -> tuple[Any, ...]:
        """Return the outcome, or nothing after an error, which the main process will then meet."""
        with suppress(Exception), serial_blas():
            if self.function is not None:
                _functions.clear()
                _functions.append(pickle.loads(self.function))
            return (_functions[0](self.item),)
        return ()


def _serve(pipe: Any, modules: Sequence[str], gc_threshold: tuple[int, ...]) -> None:
    """Be a helper: run each job that arrives, until the main process ends this one or has gone."""
    # Ctrl-C reaches all processes, but only the main one answers it. Leaving by an exception then
    # removes a half-written file.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    gc.set_threshold(*gc_threshold)
    atexit.register(gc.freeze)
    with (
        warnings.catch_warnings(record=True) as caught,
        without_bars(),
        suppress(EOFError, OSError),
    ):
        warnings.simplefilter("always", UserWarning)
        from solarrestore._kernels.jit import load_numba  # slow, so after the signals are set

        for module in modules:
            import_module(module)
        load_numba()
        pipe.send("ready")
        while True:
            report = pipe.recv().run()
            # A report lacks the warnings of other libraries, and those from other threads.
            pipe.send((report, [str(warning.message) for warning in caught]))
            caught.clear()
