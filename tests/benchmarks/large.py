"""A camera's full burst: the CPU time against an earlier commit's, and what cannot use more cores.

python -m tests.benchmarks.large [deconvolve] [speckle] [--against COMMIT]

It runs on Linux, in a clone, and needs 1.2 GB in the folder for temporary files. With py-spy
installed, it also gives the share of the CPU time that more cores cannot shorten: what the main
process does on its first thread or under Python's lock, apart from the patches. Those run in
processes of their own, so the lock that they hold costs only a program that uses threads.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from .common import cpu_of_children
from .memory import OPTICS, command, measure, write_full_burst

RATE = 50  # samples a second
PATCHES = re.compile(r"(_group|solve) \(\S*(_mfbd|_speckle)/engine")


def profilers(folder, pid):
    """Sample one process's running threads, and the thread that holds the lock."""
    common = ["py-spy", "record", "--nonblocking", "-f", "raw", "-r", str(RATE), "-p", str(pid)]
    return [
        subprocess.Popen([*common, *more, "-o", Path(folder, name)], stdout=subprocess.DEVNULL)
        for name, more in {"running": [], "locked": ["--gil"]}.items()
    ]


def seconds(path, is_counted):
    stacks = (line.rsplit(" ", 1) for line in path.read_text().splitlines())
    return sum(int(count) for stack, count in stacks if is_counted(stack)) / RATE


def is_patch(stack):
    return bool(PATCHES.search(stack))


def is_on_pool(stack):
    return "_bootstrap (threading" in stack or "_worker (concurrent" in stack


def report_shares(folder, cpu):
    running, locked = Path(folder, "running"), Path(folder, "locked")
    serial = seconds(running, lambda stack: not is_patch(stack) and not is_on_pool(stack))
    held = seconds(locked, lambda stack: not is_patch(stack) and is_on_pool(stack))
    in_patches = seconds(locked, is_patch) / seconds(running, is_patch)
    share = (serial + held) / cpu
    print(
        f"  Serial: {serial / cpu:.1%}, and under the lock: {held / cpu:.1%}. So 16 cores could be "
        f"{1 / (share + (1 - share) / 16):.1f} times as fast as one. The patches hold the lock for "
        f"{in_patches:.0%} of their time"
    )


def restore(name, folder, method, source=None):
    """Return the CPU time of a restoration by the package in a ``source`` folder, or by this."""
    paths = {} if source is None else {"PYTHONPATH": str(source)}
    line = f"restore {{}} -o a.fits --overwrite --method {method} {OPTICS}"
    measure("  Compiling", folder, command(line.format("small")), **paths)
    watchers, before = [], cpu_of_children()

    def watch(pid):
        if source is None and shutil.which("py-spy"):
            watchers.extend(profilers(folder, pid))

    measure(name, folder, command(line.format("burst")), watch, **paths)
    print(f"  {(cpu := cpu_of_children() - before):.0f} CPU seconds", flush=True)
    if [watcher.wait() for watcher in watchers]:
        report_shares(folder, cpu)
    return cpu


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("methods", nargs="*", default=["deconvolve", "speckle"])
    parser.add_argument("--against", metavar="COMMIT")
    given = parser.parse_args(sys.argv[1:])
    with tempfile.TemporaryDirectory() as folder:
        write_full_burst(folder)
        if given.against:
            archive = Path(folder, "earlier.tar")
            subprocess.run(["git", "archive", "-o", archive, given.against], check=True)
            shutil.unpack_archive(archive, Path(folder, "earlier"), filter="data")
        for method in given.methods:
            ours = restore(method, folder, method)
            if given.against:
                name, source = f"{method} in {given.against}", Path(folder, "earlier")
                print(f"  Ours takes {ours / restore(name, folder, method, source):.2f} of that")


if __name__ == "__main__":
    main()
