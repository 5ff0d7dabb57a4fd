"""A batch that is shared between processes, against the same batch in one."""

import multiprocessing
import os
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from solarrestore._cli import processes
from solarrestore._cli.jobs import Job
from solarrestore._cli.processes import Helpers, sharing
from solarrestore._files import WriteError, replacing
from solarrestore._warn import warn

SMALL = 16 * 256 * 256


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def wait_for(name):
    for _ in range(6000):
        if Path(name).exists():
            return
        time.sleep(0.02)
    raise TimeoutError(name)


def act(in_helper, job, report):
    """After the first job, the main process holds on to its own until the helper has had one."""
    report.value = os.getpid()
    if multiprocessing.parent_process():
        in_helper()
    elif job.name != "0":
        wait_for("helped")


def jobs_that(in_helper, count=4):
    return [Job(partial(act, in_helper), [Path(f"{n}.fits")], name=str(n)) for n in range(count)]


def complain():
    Path("helped").touch()
    warn("ours")
    warnings.warn("another library's", stacklevel=1)
    raise ValueError("bad frame")


def die():
    Path("helped").touch()
    os._exit(1)


def write_for_ever():
    with replacing(Path("result"), overwrite=False) as draft:
        draft.touch()
        Path("helped").touch()
        wait_for("never")


def test_reports_come_in_order_with_a_helpers_warnings_and_errors():
    with pytest.warns(UserWarning, match="another library's"), Helpers(1, []) as helpers:
        reports = list(helpers.run(jobs_that(complain)))
    assert [report.name for report in reports] == list("0123")
    assert reports[0].value == os.getpid()
    theirs = next(report for report in reports if report.value != os.getpid())
    assert (theirs.warnings, theirs.errors) == (["ours"], [f"{theirs.name}.fits: bad frame"])


def fail_and_count_feeders(helpers, job, report):
    report.value = len(helpers._feeders)
    if job.name == "0":
        raise ValueError("bad file")


def test_a_helper_waits_until_one_job_has_compiled_the_kernels():
    with Helpers(1, []) as helpers:
        work = partial(fail_and_count_feeders, helpers)
        reports = helpers.run([Job(work, [Path("a")], name=name) for name in "01"])
        assert [report.value for report in reports] == [0, 0]


def test_a_helper_that_dies_costs_only_its_own_job():
    with Helpers(1, []) as helpers:
        reports = list(helpers.run(jobs_that(die)))
    (error,) = (error for report in reports for error in report.errors)
    assert "died" in error
    assert sum(report.value == os.getpid() for report in reports) == 3


def interrupted(job, report):
    act(write_for_ever, job, report)
    if job.name != "0":
        raise KeyboardInterrupt


def test_ctrl_c_stops_a_helper_in_mid_write():
    jobs = [Job(interrupted, [Path("a")], name=str(n)) for n in range(4)]
    others = set(multiprocessing.active_children())  # joblib keeps those of earlier tests
    with pytest.raises(KeyboardInterrupt), Helpers(1, []) as helpers:
        list(helpers.run(jobs))
    assert set(multiprocessing.active_children()) <= others
    if os.name == "posix":  # Windows ends a process at once, and the next run removes the draft
        assert list(Path().iterdir()) == [Path("helped")]


def fill_the_disk(job, report):
    Path(job.name).touch()
    if job.name == "1":
        raise WriteError("full")


def test_no_job_starts_after_a_failed_write():
    jobs = [Job(fill_the_disk, [Path("a")], name=str(n)) for n in range(4)]
    with Helpers(0, []) as helpers:
        assert any(report.fatal for report in helpers.run(jobs))
        assert helpers._take() is None


@pytest.mark.parametrize(
    ("count", "pixels", "free", "expected"),
    [
        (100, SMALL, 100e9, (8, False)),
        (100, SMALL, 3.5e9, (3, False)),
        (3, 20 * SMALL, 100e9, (3, False)),
        (5, SMALL, 100e9, (1, False)),
        (100, 100 * 768 * 768, 1e12, (1, False)),
        (1, 100 * 2560 * 2160, 1e12, (8, True)),
        (1, 100 * 2560 * 2160, 5e9, (2, True)),
    ],
)
def test_processes_take_small_bursts_or_patches_that_fit(
    count, pixels, free, expected, monkeypatch
):
    monkeypatch.setattr("solarrestore._kernels.threads.free_memory", lambda: free)
    assert sharing(count * [Job(print, [])], lambda _: pixels, 8, has_patches=True) == expected


def doubled(in_helper, item):
    """The main process holds on to its first item until the helper has had one."""
    if multiprocessing.parent_process():
        in_helper()
    else:
        wait_for("helped")
    return 2 * item, os.getpid()


def test_items_come_back_in_order_also_if_a_helper_fails_or_dies():
    with Helpers(1, []) as helpers:
        for in_helper, count in (Path("helped").touch, 2), (complain, 1), (die, 1):
            Path("helped").unlink(missing_ok=True)
            outcomes = list(helpers.spread(partial(doubled, in_helper), range(6)))
            assert [value for value, _ in outcomes] == [0, 2, 4, 6, 8, 10]
            assert len({pid for _, pid in outcomes}) == count


@pytest.mark.slow
@pytest.mark.parametrize("options", ["--patch-size 48", "--method speckle --patch-size 48"])
def test_patches_that_a_helper_restores_give_the_same_image(frames, monkeypatch, options):
    from .helpers import run

    fits.writeto("a.fits", frames)
    line = f"restore a.fits {options} -o {{0}}.fits --jobs {{0}}"
    assert run(line.format(1)).exit_code == 0
    spread, pids = Helpers.spread, set()

    def in_the_helper(helpers, function, items):
        def work(item):
            Path("helped").touch() if multiprocessing.parent_process() else wait_for("helped")
            return function(item), os.getpid()

        # Even a single item then reaches the helper too.
        for outcome, pid in list(spread(helpers, work, 2 * list(items)))[len(items) :]:
            pids.add(pid)
            yield outcome

    monkeypatch.setattr(Helpers, "spread", in_the_helper)
    monkeypatch.setattr(processes, "_PIXELS_IN_FILES", 1)
    assert run(line.format(2)).exit_code == 0
    assert pids
    assert Path("helped").exists()
    assert np.array_equal(fits.getdata("1.fits"), fits.getdata("2.fits"))


@pytest.mark.slow
def test_the_command_writes_and_says_the_same_with_a_helper(frames, monkeypatch):
    from .helpers import run  # a helper imports this file, and need not load the estimators

    Path("night").mkdir()
    for index in range(4):
        fits.writeto(f"night/{index}.fits", np.r_[frames[index : index + 5], 0 * frames[:1]])
    line = "restore night --method lucky -o {} --jobs {}"
    alone, run_here, here = run(line.format("alone", 1)), Job.run, []

    def run_after_the_helper(job):
        here.append(job.name)
        if len(here) == 2:
            wait_for("shared/3.fits")
        return run_here(job)

    monkeypatch.setattr(Job, "run", run_after_the_helper)
    monkeypatch.setattr(processes, "_PIXELS_TO_START", 1)
    shared = run(line.format("shared", 2))
    assert len(here) == 2
    assert (shared.stdout.replace("shared", "alone"), shared.stderr) == (alone.stdout, alone.stderr)
    for path in Path("alone").iterdir():
        ignored = ["DATE", "CHECKSUM", "DATASUM"]
        difference = fits.FITSDiff(path, Path("shared", path.name), ignore_keywords=ignored)
        assert difference.identical, difference.report()
    assert "4 of 4 are already done" in run(line.format("shared", 1)).stdout
