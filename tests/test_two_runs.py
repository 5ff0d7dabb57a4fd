"""Another run that writes the same names, at the worst moment."""

import errno
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import numpy as np
import pytest
from astropy.io import fits

from solarrestore import io
from solarrestore._files import remove_drafts, replacing

from .helpers import run
from .subjects import DATA


@pytest.fixture(autouse=True)
def night(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("out").mkdir()
    Path("night").mkdir()
    for index in range(3):
        fits.writeto(f"night/f{index}.fits", DATA[index])


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize("name", ["a.fits", "a.png"])
def test_one_of_several_writers_wins_and_the_others_are_told(monkeypatch, name, has_links):
    def refuse(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    def write(level):
        try:
            io.write(np.full((8, 8), level, "u1"), f"out/{name}")
        except FileExistsError:
            return None
        return level

    everyone = Barrier(4, timeout=30)
    monkeypatch.setattr(os, "fsync", lambda _: everyone.wait())
    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    with ThreadPoolExecutor(4) as pool:
        (winner,) = filter(None, pool.map(write, [1, 2, 3, 4]))
    assert io.read(f"out/{name}").data[0, 0] == winner
    assert [path.name for path in Path("out").iterdir()] == [name]


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("restore night --method lucky -o out/ --preview", "night.fits"),
        ("restore night --method lucky -o out/ --preview", "night.preview.png"),
        ("despike night/f0.fits -o out/a.fits", "a.fits"),
        ("despike more.fits -o out/a.fits", "a.fits"),
        ("score night -o out/a.csv", "a.csv"),
        ("score night --plot out/a.png", "a.png"),
    ],
)
def test_a_command_keeps_what_appears_while_it_works(monkeypatch, command, name):
    fits.HDUList([fits.PrimaryHDU(DATA[0]), fits.BinTableHDU()]).writeto("more.fits")
    monkeypatch.setattr(os, "fsync", lambda _: Path("out", name).write_text("theirs"))
    outcome = run(command)
    assert (outcome.exit_code, "Wrote" in outcome.stdout) == (1, False)
    assert f"{name}' exists" in outcome.stderr
    assert "pass --overwrite" in outcome.stderr
    assert [path.read_text() for path in Path("out").iterdir()] == ["theirs"]


def test_a_run_that_starts_leaves_the_draft_of_a_running_one():
    with replacing(path := Path("out/a.txt"), overwrite=False) as draft:
        draft.write_text("whole")
        remove_drafts([path])
    assert path.read_text() == "whole"


@pytest.mark.parametrize("repeats", [1, 6])
def test_resuming_knows_a_moved_night_from_one_that_only_looks_alike(repeats):
    for folder, frames in ("a", DATA[:3]), ("b", DATA[3:6]):
        Path(folder).mkdir()
        for index, frame in enumerate(frames):
            fits.writeto(path := f"{folder}/f{index}.fits", np.tile(frame, (repeats, repeats)))
            os.utime(path, (1e9, 1e9))
    assert run("despike a -o out").exit_code == 0
    shutil.copytree("a", "elsewhere/c")
    assert "3 of 3 are already done" in run("despike elsewhere/c -o out").stdout
    assert "f0.fits' exists" in run("despike b -o out").stderr
