"""Runs the command line against worker processes on the loopback address."""

import ctypes
import logging
import os
import platform
import socket
import subprocess
import sys
from pathlib import Path

import dask.array
import numpy as np
import pytest
from astropy.io import fits
from distributed import Client, LocalCluster, WorkerPlugin
from numpy.testing import assert_array_equal

from solarrestore import LuckyStacker, io, metrics
from solarrestore._cli import cluster as remote
from solarrestore._cli.jobs import Job

from .helpers import run

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")  # a dead worker's sockets


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.CRITICAL,
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


class Assassin(WorkerPlugin):
    """Kills the worker that starts the second task of some kind, once."""

    name = "assassin"

    def __init__(self, prefix, folder):
        self.prefix, self.folder = prefix, folder

    def transition(self, key, start, finish, **_):
        if finish == "executing" and str(key).startswith(self.prefix):
            for mark in "first", "killed":
                try:
                    (self.folder / mark).mkdir()
                except FileExistsError:
                    continue
                if mark == "killed":
                    os._exit(1)
                return


@pytest.fixture(autouse=True)
def night(tmp_path, monkeypatch, frames, client):
    monkeypatch.chdir(tmp_path)
    Path("night").mkdir()
    for index, frame in enumerate(frames):
        fits.writeto(f"night/{index}.fits", frame)


@pytest.mark.parametrize(
    ("command", "victim"),
    [
        ("despike night --threshold 0.3", None),
        ("restore night --method lucky --frames 3", "_run-"),
        ("restore night --patch-size 90 --max-iter 2", "_call-"),
    ],
)
@pytest.mark.slow
def test_a_cluster_gives_the_local_result(client, tmp_path, command, victim, monkeypatch):
    if victim == "_call-":
        # The patches of a region are one task, so the field must be wide enough for two regions.
        for path in Path("night").iterdir():
            wide = np.pad(fits.getdata(path)[:90], [(0, 0), (0, 400)], "symmetric")
            fits.writeto(path, wide, overwrite=True)
    local = run(f"{command} -o here/")
    if victim:
        client.register_plugin(Assassin(victim, tmp_path))
    with monkeypatch.context() as patched:  # the client must not touch a pixel
        for method in "window", "loaded":
            patched.setattr(io._source.Source, method, pytest.fail)
        outcome = run(f"{command} -o there/ --scheduler {client.scheduler.address}")
    assert (outcome.exit_code, outcome.stderr) == (0, local.stderr)
    assert Path("killed").exists() == bool(victim)
    assert len(io.read("there")) == len(io.read("here"))
    for path in Path("here").iterdir():
        assert_array_equal(fits.getdata(Path("there", path.name)), fits.getdata(path))


def test_scores_and_errors_come_back(client):
    Path("night/3.fits").write_bytes(b"")
    outcome = run(f"score night --scheduler {client.scheduler.address}")
    assert (outcome.exit_code, outcome.stdout) == (1, run("score night").stdout)
    assert "3.fits' is empty" in outcome.stderr


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="dask's setting is glibc's")
def test_a_worker_reuses_freed_memory_during_a_job_and_only_then():
    script = """if True:
        import resource, types
        from solarrestore._cli import cluster

        def fresh_pages():
            before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
            for _ in range(50):
                b"x" * 2**20
            return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

        job = types.SimpleNamespace(run=fresh_pages, function=lambda _: fresh_pages())
        print(cluster._run(job), cluster._call(job, None), fresh_pages())
    """
    # A process of its own has no free memory left over from other tests.
    setting = dask.config.get("distributed.nanny.pre-spawn-environ")["MALLOC_TRIM_THRESHOLD_"]
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": str(setting)}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment)
    *during, afterwards = map(int, printed.split())
    assert max(during) < afterwards / 10


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="dask's setting is glibc's")
def test_a_users_own_task_leaves_the_allocator_alone(monkeypatch, frames):
    calls = []
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")  # as on a dask worker
    monkeypatch.setattr(ctypes.CDLL, "mallopt", lambda *call: calls.append(call), raising=False)
    lazy = dask.array.from_array(frames)
    dask.compute(metrics.mfgs(lazy), LuckyStacker().transform(lazy), scheduler="synchronous")
    assert not calls
    remote._run(Job(lambda job, report: None, []))
    assert calls  # so the command line's own would have been seen


@pytest.mark.slow
def test_another_version_on_a_worker_is_refused(client, monkeypatch):
    monkeypatch.setattr(remote, "__version__", "0.0")
    client.wait_for_workers(1)
    assert "Install 0.0 on all" in run(f"score night --scheduler {client.scheduler.address}").stderr


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr(remote, "_PATIENCE", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        outcome = run(f"score night --scheduler 127.0.0.1:{ours.getsockname()[1]}")
    assert outcome.exit_code == 1
    assert "No dask scheduler answers" in outcome.stderr
