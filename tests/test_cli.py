import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from PIL import Image

from solarrestore import io

from .helpers import best_frame_error, error, run


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, frames):
    monkeypatch.chdir(tmp_path)
    Path("burst").mkdir()
    for index, frame in enumerate(frames):
        fits.writeto(f"burst/{index}.fits", frame)


def test_restore_a_folder_with_no_option(frames, sun):
    outcome = run("restore burst -o sharp.fits")
    assert outcome.exit_code == 0
    assert re.fullmatch(r"Warning: Unknown diameter.*\n", outcome.stderr)
    assert error(fits.getdata("sharp.fits"), sun) < 0.21 * best_frame_error(frames, sun)


def test_restore_pictures_with_optics(frames, sun):
    for index, frame in enumerate(frames):
        Image.fromarray(np.uint8(frame[::-1] * 180 + 0.5)).save(f"{index}.jpg", quality=95)
    names = " ".join(f"{index}.jpg" for index in range(10))
    optics = "--diameter 1m --wavelength 854.2nm --pixel-scale 0.059arcsec"
    outcome = run(f"restore {names} -o sharp.fits {optics} --keep 9 --jobs 1")
    assert (outcome.stdout, outcome.stderr) == ("Wrote sharp.fits from 9 of 10 frames.\n", "")
    assert error(fits.getdata("sharp.fits") / 180, sun) < 0.235 * best_frame_error(frames, sun)


def test_lucky_on_a_cube(frames, sun):
    fits.writeto("cube.fits", frames)
    assert run("restore cube.fits -o quick.fits --method lucky --keep 0.3").exit_code == 0
    assert fits.getval("quick.fits", "SR_STACK") == 3
    assert error(fits.getdata("quick.fits"), sun) < 0.85 * error(frames.mean(axis=0), sun)


def test_a_bad_file_is_named(sun):
    fits.writeto("burst/dark.fits", 0 * sun)
    assert "(dark.fits) is blank" in run("restore burst -o a.fits --method lucky").stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("nowhere -o a.fits", "no file 'nowhere'"),
        ("burst/0.fits -o a.fits", "at least 2 frames"),
        ("burst small.fits -o a.fits", "differ in shape: frame 10 (small.fits)"),
        ("burst -o small.fits", "pass --overwrite"),
        ("burst -o burst/3.fits --overwrite", "never overwritten"),
        ("burst -o link.fits --overwrite", "never overwritten"),
        ("burst -o small.fits --frames 5", "Name a folder"),
        ("burst -o a.gif", "Only FITS"),
        ("burst -o no/a.fits", "no folder"),
        ("burst -o a.fits --diameter 1", "with a unit"),
        ("burst -o a.fits --set tol", "NAME=VALUE"),
        ("burst -o a.fits --set colour=1", "the parameters are alpha"),
        ("burst -o a.fits --max-iter 1 --set max_iter=2", "set twice"),
        ("burst -o a.fits --keep 5 --save-psfs", "on all the frames"),
        ("burst -o a.fits --keep most", "a count"),
        ("burst -o a.fits --method lucky --r0 10cm", "no use"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(line, message):
    fits.writeto("small.fits", np.ones((20, 20)))
    Path("link.fits").hardlink_to("burst/2.fits")
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    outcome = run(f"restore {line}")
    assert outcome.exit_code == 1
    assert re.fullmatch(f"Error: .*{re.escape(message)}.*\n", outcome.stderr)
    assert {path: path.read_bytes() for path in Path().rglob("*.*")} == before


def test_the_demo_runs_beside_an_earlier_one():
    Path("solarrestore-demo").mkdir()
    outcome = run("demo")
    assert "simulated" in outcome.stdout
    best, restored = map(float, re.findall(r" (0\.\d+)\n", outcome.stdout))
    assert restored < 0.15 * best
    assert fits.getheader("solarrestore-demo-2/restored.fits")["SR_CALIB"]
    with Image.open("solarrestore-demo-2/before_after.png") as picture:
        assert picture.width > 2 * picture.height
    assert float(re.search(r"([\d.]+)% of the error is left", outcome.stdout)[1]) < 5
    assert 0.15 < fits.getdata("solarrestore-demo-2/despiked.fits", "HITS").mean() < 0.25
    assert not list(Path("solarrestore-demo").iterdir())


def test_an_earlier_result_is_not_taken_for_a_frame():
    run("restore burst -o burst/a.fits --method lucky")
    for name in "burst/a.jpg", "burst/a.png", "burst/a.tif":
        with warnings.catch_warnings(action="ignore"):  # of what a picture cannot hold
            io.write(io.read("burst/a.fits"), name)
        with Image.open(name) as picture:
            picture.verify()
    outcome = run("restore burst -o b.fits --method lucky --keep 1.0")
    assert "already restored: a.fits, a.jpg, a.png, a.tif." in outcome.stderr
    assert "10 of 10 frames" in outcome.stdout


def test_apply_takes_a_dark_and_a_flat(frames):
    rng = np.random.default_rng(0)
    dark, flat = rng.normal(5, 0.2, frames.shape[1:]), rng.normal(1, 0.05, frames.shape[1:])
    files = {"clean": frames, "raw": dark + flat * frames, "dark": dark, "flat": flat / flat.mean()}
    for name, pixels in files.items():
        fits.writeto(f"{name}.fits", pixels)
    run("restore burst -o a.fits --save-psfs --effort 0.25")
    run("apply a.fits clean.fits -o expected.fits")
    line = "apply a.fits raw.fits --dark dark.fits --flat flat.fits --flat-dark 0"
    assert run(f"{line} -o b.fits").exit_code == 0
    assert np.std(fits.getdata("b.fits") - fits.getdata("expected.fits")) < 0.02 * frames.std()
    assert "never overwritten" in run(f"{line} -o dark.fits --overwrite").stderr


def test_an_error_names_options():
    stderr = run("restore burst -o a.fits --r0 10cm").stderr
    assert "--r0 needs the optics. Pass --diameter and --wavelength and --pixel-scale" in stderr
