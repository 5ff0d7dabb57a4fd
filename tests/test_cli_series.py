"""From a night's frames, or from images that exist, to a cube."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose
from PIL import Image

from solarrestore import SeriesAligner, io

from .helpers import run
from .test_series import START, dated, jitter, jittered

NIGHT = "restore raw -o night.fits --gap 5 --series --method lucky --keep 1.0"


@pytest.fixture(autouse=True)
def _night(tmp_path, monkeypatch):
    """Four bursts of two frames, 20 s apart."""
    monkeypatch.chdir(tmp_path)
    Path("raw").mkdir()
    frames = jittered(jitter(4)).repeat(2, axis=0)
    frames += np.random.default_rng(0).normal(0, 1e-3, frames.shape)
    for index, frame in enumerate(dated(frames, [0, 2, 20, 22, 40, 42, 60, 62])):
        io.write(frame, f"raw/{index}.fits")


def test_one_command_gives_the_cube_the_movie_and_the_plot():
    outcome = run(f"{NIGHT} --movie night.gif --preview")
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    night = io.read("night.fits")
    assert_allclose([[x.meta["SR_DY"], x.meta["SR_DX"]] for x in night], jitter(4), atol=0.2)
    assert np.datetime64(night[2].meta["DATE-AVG"]) == START + np.timedelta64(41, "s")
    assert [image.meta["SR_WARN"] for image in night] == [0] * 4
    with Image.open("night.gif") as movie:
        assert movie.n_frames == 4
    assert Path("night.preview.png").exists()


def test_it_resumes_and_keeps_what_is_not_its_own():
    run(NIGHT)
    Path("night.fits").unlink()
    Path("night_bursts/4.fits").unlink()
    assert "Resuming: 3 of 4" in run(NIGHT).stdout
    written = Path("night.fits").stat().st_mtime_ns
    assert run(f"{NIGHT} --movie night.gif").exit_code == 0
    assert (Path("night.fits").stat().st_mtime_ns, Path("night.gif").exists()) == (written, True)
    assert "'night.fits' exists" in run(f"{NIGHT} --window 3").stderr
    assert run(f"{NIGHT} --window 3 --overwrite --resume").stdout.count("Wrote") == 1


def test_a_burst_that_fails_is_missing_and_is_tried_again():
    for index in 2, 3:
        fits.update(
            f"raw/{index}.fits", np.full((112, 112), np.nan), fits.getheader(f"raw/{index}.fits")
        )
    for _ in range(2):
        outcome = run(NIGHT)
        assert (outcome.exit_code, "too few usable frames" in outcome.stderr) == (1, True)
        assert len(io.read("night.fits")) == 3


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("restore raw -o a.fits --movie a.gif", "--movie has no use without --series"),
        ("restore raw -o a.fits --series", "needs several bursts"),
        ("restore raw -o a.png --series --gap 5", "writes a FITS cube"),
        ("align raw -o a.fits --movie a.avi", "--movie writes .mp4 or .gif"),
        ("align raw -o a.fits --window 5m", "--window must be"),
        ("align raw -o raw/0.fits --overwrite", "one of the inputs"),
    ],
)
def test_bad_options_are_named_before_any_work(line, message):
    assert message in run(line).stderr
    assert [path.name for path in Path().iterdir()] == ["raw"]


def test_align_takes_files_or_a_cube_and_writes_a_cube_a_folder_or_a_movie():
    expected = [image.data for image in SeriesAligner(window=4).transform(io.read("raw"))]
    io.write(io.read("raw", join=True), "cube.fits")
    for line in "raw -o a.fits", "cube.fits -o b.fits", "raw -o out/", "raw -o c.gif":
        assert run(f"align {line} --window 4").exit_code == 0
    for written in "a.fits", "b.fits", "out":
        images = io.read(written)
        assert_allclose([image.data for image in images], expected, rtol=1e-5)
        assert images[3].meta["DATE-OBS"].startswith("2024-05-10T08:00:22")
    assert Path("c.gif").exists()
