"""Spreads jobs, or the patches of one, over a dask.distributed cluster."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from solarrestore._cli.allocator import reusing_memory
from solarrestore._cli.jobs import Job, Report
from solarrestore._kernels.threads import serial_blas, spreading
from solarrestore._version import __version__

_PATIENCE = 10  # seconds


def run_on_cluster(jobs: Sequence[Job], address: str) -> Iterator[Report]:
    """Yield each job's report in order. The workers read and write the files themselves."""
    try:
        import distributed
    except ImportError:
        raise ValueError(
            "--scheduler needs dask.distributed. In your clone of solarrestore, run "
            'pip install ".[cluster]"'
        ) from None
    try:
        client = distributed.Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(
            f"No dask scheduler answers at '{address}' ({error}). Start one, or check the address."
        ) from error
    with client:
        _check_workers(client)
        # The paths are made absolute, because the workers have other working directories.
        moved = [
            replace(
                job,
                inputs=[path.absolute() for path in job.inputs],
                targets=[path.absolute() for path in job.targets],
            )
            for job in jobs
        ]
        task = _run_spread if len(jobs) == 1 else _run
        for job, future in zip(jobs, client.map(task, moved, pure=False), strict=True):
            try:
                yield future.result()
            except distributed.KilledWorker:
                line = f"{job.inputs[0]}: each worker that tried it died. Give them more memory."
                yield Report(errors=[line])
            except (distributed.CancelledError, distributed.comm.CommClosedError) as error:
                raise OSError(
                    "The cluster has gone. Start it again, and repeat the command to resume."
                ) from error


def _check_workers(client: Any) -> None:
    def version() -> str | None:
        try:
            return str(__import__("solarrestore").__version__)
        except ImportError:
            return None

    for worker, installed in client.run(version, on_error="ignore").items():
        if installed != __version__:
            has = f"solarrestore {installed}" if installed else "no solarrestore"
            raise ValueError(
                f"The worker {worker} has {has}. Install {__version__} on all of them."
            )


def _run(job: Job) -> Report:
    with reusing_memory():
        return job.run()


def _run_spread(job: Job) -> Report:
    """Run a job on this worker, which hands its patches to all of them."""
    with spreading(_on_all_workers):
        return _run(job)


def _on_all_workers(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    import cloudpickle
    import distributed

    with distributed.worker_client() as client:
        # dask can remake a task's result if its worker dies, which it cannot do for scattered data.
        shared = client.submit(_Packed, cloudpickle.dumps(function), pure=False)
        futures = client.map(_call, [shared] * len(items), items, pure=False)[::-1]
        while futures:
            yield futures.pop().result()


class _Packed:
    """A function that each worker unpacks once, so that its patches share what it has read."""

    def __init__(self, content: bytes) -> None:
        self._content, self.function = content, pickle.loads(content)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._content,)


def _call(shared: _Packed, item: Any) -> Any:
    with reusing_memory(), serial_blas():
        return shared.function(item)
