"""Hushing other libraries' complaints must leave the rest of the process alone."""

import logging
import pickle
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import astropy
import pytest
import sunpy
import sunpy.map
from sklearn.utils.parallel import Parallel, delayed
from sunpy.data.test import get_test_filepath

from solarrestore import io
from solarrestore._warn import quietly

AIA = get_test_filepath("aia_171_level1.fits")
LOGGERS = astropy.log, sunpy.log, logging.getLogger("tifffile"), logging.getLogger("the.user")


@pytest.fixture
def logged(monkeypatch):
    """The messages that get through any of the loggers."""
    messages, levels = [], [logger.level for logger in LOGGERS]
    for logger in LOGGERS:
        logger.setLevel(logging.INFO)
        monkeypatch.setattr(logger, "callHandlers", lambda record: messages.append(record.msg))
    yield messages
    for logger, level in zip(LOGGERS, levels, strict=True):
        logger.setLevel(level)


@contextmanager
def on_another_thread(context):
    """Keep another thread within a context."""
    with ThreadPoolExecutor(1) as thread:
        thread.submit(context.__enter__).result()
        try:
            yield
        finally:
            thread.submit(context.__exit__, None, None, None).result()


def complain(text):
    warnings.warn(text, stacklevel=1)
    for logger in LOGGERS:
        logger.info(text)


def test_a_threads_warnings_and_records_all_arrive_while_another_reads(logged):
    has_read, is_done = threading.Event(), threading.Event()

    def read():
        while not is_done.is_set():
            has_read.set()
            io.read(AIA)

    with warnings.catch_warnings(record=True, action="always") as heard:
        with ThreadPoolExecutor(1) as thread:
            reading = thread.submit(read)
            has_read.wait()
            for _ in range(100):
                complain("mine")
                time.sleep(0.001)  # lets the reader go on
            is_done.set()
        reading.result()
    assert [str(warning.message) for warning in heard] == ["mine"] * 100
    assert logged == ["mine"] * 100 * len(LOGGERS)


def test_only_the_quiet_thread_is_hushed_and_only_meanwhile(logged):
    with warnings.catch_warnings(record=True, action="always") as heard:
        with quietly(), ThreadPoolExecutor(1) as thread:
            with quietly():
                pass
            warnings.warn("hushed", stacklevel=1)
            sunpy.log.info("hushed")
            thread.submit(complain, "other").result()
        complain("later")
    assert [str(warning.message) for warning in heard] == ["other", "later"]
    assert logged == ["other"] * len(LOGGERS) + ["later"] * len(LOGGERS)


def test_a_change_to_the_filters_meanwhile_is_kept_and_nothing_else():
    before = list(warnings.filters), [list(logger.filters) for logger in LOGGERS]
    with on_another_thread(quietly()):
        warnings.filterwarnings("ignore", "mine")
    added, *others = warnings.filters
    assert added[1].pattern == "mine"
    assert (others, [logger.filters for logger in LOGGERS]) == before


def test_a_thread_stays_quiet_when_another_puts_the_old_filters_back():
    before = list(warnings.filters)
    with on_another_thread(quietly()):
        catching, quiet = warnings.catch_warnings(), quietly()
        with on_another_thread(catching):  # as astropy does when it parses a unit
            quiet.__enter__()
    warnings.warn("This would be an error.", stacklevel=1)
    quiet.__exit__(None, None, None)
    assert warnings.filters == before


def test_the_filters_can_be_sent_to_workers_meanwhile():
    with on_another_thread(quietly()):
        assert len(pickle.loads(pickle.dumps(warnings.filters))) == len(warnings.filters)
        with pytest.raises(UserWarning, match="mine"):
            Parallel(2, backend="threading")([delayed(warnings.warn)("mine")])
