import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal
from PIL import Image

from solarrestore import FrameSelector, LuckyStacker, io

from .helpers import run
from .subjects import DATA
from .videos import ser

SECONDS = [0, 1, 2, 30, 31, 32, 33, 34, 55, 56, 57]
FRAMES = np.concatenate([DATA, DATA[:5] + 1])
LUCKY = "--method lucky -o out"


@pytest.fixture(autouse=True)
def night(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("night").mkdir()
    for index, (frame, second) in enumerate(zip(FRAMES, SECONDS, strict=True)):
        header = fits.Header({"DATE-OBS": f"2020-01-01T10:00:{second:02}"})
        fits.writeto(f"night/f{index}.fits", frame, header)


def results():
    return {path.name: fits.getdata(path) for path in Path("out").glob("[!.]*.fits")}


def check(expected, frames=FRAMES):
    assert set(results()) == {f"{name}.fits" for name in expected}
    for name, part in expected.items():
        assert_array_equal(results()[f"{name}.fits"], LuckyStacker().transform(frames[part]))


@pytest.mark.parametrize(
    ("option", "expected"),
    [
        ("--frames 5", {"f0": np.s_[:5], "f5": np.s_[5:]}),
        ("--gap 5", {"f0": np.s_[:3], "f3": np.s_[3:8], "f8": np.s_[8:]}),
        ("--gap 25 --frames 4", {"f0": np.s_[:3], "f3": np.s_[3:7], "f7": np.s_[7:]}),
    ],
)
def test_a_sequence_is_split(option, expected):
    outcome = run(f"restore night {LUCKY} {option}")
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    check(expected)


def test_each_folder_is_a_burst():
    for index in range(11):
        folder = Path("night/a" if index < 4 else "night/b/late")
        folder.mkdir(parents=True, exist_ok=True)
        Path(f"night/f{index}.fits").rename(folder / f"f{index}.fits")
    assert run(f"restore night {LUCKY} --by-folder").exit_code == 0
    check({"a": np.s_[:4], "b_late": np.s_[4:]})


@pytest.mark.parametrize("option", ["", "--frames 6"])
def test_each_video_is_a_burst_or_is_split(option):
    counts = FRAMES.astype("u2")
    Path("a.ser").write_bytes(ser(counts[:, ::-1], stamps=True))
    io.write(counts[:4], "b.tif")
    assert run(f"restore a.ser b.tif {LUCKY} {option}").exit_code == 0
    split = {"a_00000": np.s_[:6], "a_00006": np.s_[6:], "b_00000": np.s_[:4]}
    check(split if option else {"a": np.s_[:], "b": np.s_[:4]}, counts)


def test_a_bad_frame_is_reported_and_keeps_its_place():
    Path("night/f1.fits").write_bytes(b"SIMPLE")
    outcome = run(f"restore night {LUCKY} --frames 5")
    assert (outcome.exit_code, outcome.stderr.count("\n")) == (1, 1)
    assert "f1.fits" in outcome.stderr
    check({"f0": [0, 2, 3, 4], "f5": np.s_[5:]})
    assert run(f"restore night {LUCKY} --frames 5").stderr == outcome.stderr


def test_odd_files_and_an_odd_order_do_not_stop_a_split_by_time():
    Path("night/f0.fits").rename("night/z.fits")
    fits.writeto("night/undated.fits", FRAMES[0])
    Path("night/v.ser").write_bytes(ser(FRAMES[:4].astype("u2"), stamps=True))
    outcome = run(f"restore night {LUCKY} --gap 5")
    assert (outcome.exit_code, "undated.fits" in outcome.stderr) == (0, True)
    Path("out/v_00000.fits").unlink()
    check({"z": np.s_[:3], "f3": np.s_[3:8], "f8": np.s_[8:]})


def test_any_parameter_can_be_set():
    run("restore night -o a.fits --method lucky --set destretch=false --set metric=rms_contrast")
    expected = LuckyStacker(destretch=False).transform(
        FrameSelector("rms_contrast").transform(FRAMES)
    )
    assert_array_equal(fits.getdata("a.fits"), expected)
    run("despike night/f0.fits -o b.fits --set replace=all")
    assert (fits.getdata("b.fits") != FRAMES[0]).mean() > 0.2


@pytest.mark.parametrize("command", ["restore night --method lucky", "despike night/f0.fits"])
def test_a_preview_lies_beside_its_result(command):
    assert run(f"{command} -o out/ --preview").exit_code == 0
    (preview,) = Path("out").glob("*.preview.png")
    with Image.open(preview) as picture:
        assert np.asarray(picture.convert("L")).std() > 30
    assert len(io.read("out")) == 1


KILLED_IN_THE_THIRD_WRITE = """
import os, signal, sys
from astropy.io import fits
from solarrestore._cli import main

writeto, count = fits.HDUList.writeto, iter(range(99))

def half(self, path, **options):
    writeto(self, path, **options)
    if next(count) == 2:
        os.truncate(path, 4000)
        os.kill(os.getpid(), signal.SIGKILL)

fits.HDUList.writeto = half
main(sys.argv[1:])
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.slow
def test_a_batch_that_was_killed_in_mid_write_resumes():
    line = f"restore night {LUCKY} --gap 5 --preview"
    killed = subprocess.run([sys.executable, "-c", KILLED_IN_THE_THIRD_WRITE, *line.split()])
    assert killed.returncode == -signal.SIGKILL
    assert sorted(results()) == ["f0.fits", "f3.fits"]
    assert len(list(Path("out").glob(".part-*"))) == 1
    first = Path("out/f0.fits").stat()
    outcome = run(line)
    assert (outcome.exit_code, outcome.stdout.count("Wrote")) == (0, 1)
    assert Path("out/f0.fits").stat().st_ino == first.st_ino
    assert len(list(Path("out").iterdir())) == 6
    check({"f0": np.s_[:3], "f3": np.s_[3:8], "f8": np.s_[8:]})


def test_only_the_same_work_counts_as_done():
    run("despike night -o out")
    assert "11 of 11" in run("despike night -o out --jobs 1").stdout
    assert "pass --overwrite" in run("despike night -o out --threshold 2").stderr
    fits.writeto("night/f3.fits", FRAMES[0], overwrite=True)
    assert f"out{os.sep}f3.fits' exists" in run("despike night -o out").stderr
    assert run("despike night -o out --overwrite --resume").stdout.count("Wrote") == 1
    assert run("despike night -o out --overwrite").stdout.count("Wrote") == 11


def test_a_full_disk_ends_the_batch(monkeypatch):
    def fail(self, path, **options):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(fits.HDUList, "writeto", fail)
    outcome = run("despike night -o out")
    assert (outcome.exit_code, outcome.stderr.count("No space left")) == (1, 1)
    assert not list(Path("out").iterdir())


def test_an_unwritable_folder_is_found_before_any_work(monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write anywhere
    assert "'out' is not writable" in run("despike night -o out").stderr


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_gets_one_bar_with_the_time_left():
    import termios

    code = (
        "import sys; from solarrestore._kernels import threads; threads._PATIENCE = 0;"
        "from solarrestore._cli import main; main(sys.argv[1:])"
    )
    ours, theirs = os.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    arguments = f"restore night {LUCKY} --frames 5".split()
    subprocess.run([sys.executable, "-c", code, *arguments], stderr=theirs, check=True)
    shown = os.read(ours, 10**5).decode()
    os.close(ours)
    os.close(theirs)
    assert "Files:" in shown
    assert "<00:0" in shown
    assert "Surveying" not in shown


def test_a_warning_names_its_burst():
    for index in 1, 5, 9:
        fits.writeto(f"night/f{index}.fits", 0 * FRAMES[0], overwrite=True)
    lines = run(f"restore night {LUCKY} --frames 4").stderr.splitlines()
    for line, (burst, frame) in zip(lines, [(0, 1), (4, 5), (8, 9)], strict=True):
        assert line.startswith(f"Warning: In 'f{burst}': Left out")
        assert f"f{frame}.fits" in line


def test_a_warning_that_many_bursts_share_takes_two_lines():
    for name in "abc":
        fits.writeto(f"{name}.fits", np.r_[FRAMES[:4], 0 * FRAMES[:1]])
    first, rest = run(f"restore a.fits b.fits c.fits {LUCKY}").stderr.splitlines()
    assert rest == first.replace("'a'", "'b', 'c'") != first


def test_a_warning_from_a_list_of_bursts_names_its_burst():
    with pytest.warns(UserWarning, match="^Burst 1: Left out"):
        LuckyStacker().transform([FRAMES[:4], np.r_[FRAMES[:4], 0 * FRAMES[:1]]])


def test_the_highest_effort_is_accepted():
    Path("a.fits").touch()  # this ends the command once its parameters are checked
    assert "'a.fits' exists" in run("restore night -o a.fits --effort 4").stderr
    assert "at most 4" in run("restore night -o a.fits --effort 4.1").stderr
