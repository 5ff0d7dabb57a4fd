import csv
import os
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from solarrestore import io, metrics, simulate
from solarrestore._cli import scoring

from .containers import as_map
from .helpers import run
from .subjects import DATA
from .videos import ser

COUNTS = DATA.astype("u2")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.ser").write_bytes(ser(COUNTS, stamps=True))
    io.write(as_map(DATA[0], 0), "b.fits")


def test_a_table_of_files_and_frames_is_sorted():
    head, *rows = map(
        str.split, run("score a.ser b.fits --metric mfgs --sort rms_contrast").stdout.splitlines()
    )
    assert head == ["file", "frame", "time", "mfgs", "rms_contrast"]
    frames = [*COUNTS, DATA[0]]
    order = np.argsort(-metrics.rms_contrast(frames))
    assert [row[:2] for row in rows] == [
        ["a.ser", str(i)] if i < 6 else ["b.fits", "0"] for i in order
    ]
    assert_allclose([float(row[3]) for row in rows], metrics.mfgs(frames)[order], rtol=1e-5)


@pytest.mark.parametrize("name", ["t.csv", "t.ecsv"])
def test_the_table_is_written_and_plotted(name):
    assert run(f"score a.ser b.fits -o {name} --plot t.png --operator sobel").exit_code == 0
    table = Table.read(name)
    assert_allclose(table["mfgs"], metrics.mfgs([*COUNTS, DATA[0]], operator="sobel"))
    assert list(table["time"][[1, 6]]) == [
        "2022-09-28T22:13:20.010000",
        "2011-02-15T00:00:00.000000",
    ]
    with Image.open("t.png") as picture:
        assert picture.width > 500
    assert "--overwrite" in run(f"score a.ser -o {name}").stderr


@pytest.mark.parametrize("table", ["t.csv", "t.ecsv"])
def test_names_stay_text_in_a_spreadsheet(table):
    names = ["=1+1.fits", "+a.fits", "-a.fits", "@a.fits", "0012", "1e5", "MARCH1", "TRUE", "1.5"]
    quoted = 'é;=a,"b".fits' if os.name == "posix" else "é;=a,b.fits"  # Windows has no such quotes
    for name in [*names, quoted]:
        io.write(DATA[0], name)
    run(["score", "-o", table, "--", *names, quoted])
    lines = [line for line in Path(table).read_text("utf-8").splitlines() if line[0] != "#"]
    written = [row["file"] for row in csv.DictReader(lines)]
    assert written == [*(f"./{name}" for name in names), quoted]


def test_haze_is_sorted_clearest_first():
    clear = simulate.landscape(64, random_state=0)
    hazy = simulate.haze(clear, transmission=0.2)
    for name, image in ("hazy.png", hazy), ("clear.png", clear):
        io.write(image, name, channel_axis=-1)
    outcome = run("score hazy.png clear.png b.fits --sort hdmha --jobs 2")
    rows = [line.split() for line in outcome.stdout.splitlines()[1:]]
    assert [row[0] for row in rows] == ["clear.png", "hazy.png"]
    assert float(rows[1][2]) == pytest.approx(metrics.hdmha(hazy), rel=1e-5)
    assert outcome.exit_code == 1
    assert "b.fits: It is grey" in outcome.stderr


def test_a_bad_frame_or_file_leaves_the_rest():
    io.write(np.array([DATA[0], np.nan * DATA[0]]), "c.fits")
    outcome = run("score none.fits c.fits")
    assert outcome.exit_code == 1
    assert "no file 'none.fits'" in outcome.stderr
    assert "c.fits: In frame 1" in outcome.stderr
    assert [line.split()[-1] for line in outcome.stdout.splitlines()] == [
        "mfgs",
        f"{metrics.mfgs(DATA[0]):.6g}",
        "nan",
    ]


@pytest.mark.parametrize("files", ["burst", "cube.fits"])
def test_a_bad_frame_is_sorted_last(frames, files):
    burst = frames.copy()
    burst[2, 72:] = 0
    assert metrics.mfgs(burst).argmax() == 2
    Path("burst").mkdir()
    for name, data in [("../cube", burst), *enumerate(burst)]:
        io.write(data, f"burst/{name}.fits")
    outcome = run(f"score {files} --sort mfgs")
    assert outcome.stdout.splitlines()[-1].split()[:2] in (
        ["burst/2.fits", "0"],
        ["cube.fits", "2"],
    )
    assert "Sorted last" in outcome.stderr


def scored(names, jobs=2):
    outcome = run(f"score {names} --jobs {jobs} -o t.csv")
    return outcome, Table.read("t.csv")


@pytest.mark.parametrize("shape", [(259, 35), (4, 130, 2)])
@pytest.mark.parametrize("jobs", [2, 4], ids=["threads share files", "threads share frames"])
def test_the_scores_are_those_of_the_array_to_the_last_bit(shape, jobs, monkeypatch):
    monkeypatch.setattr(scoring, "_CHUNK", 3)
    counts = np.random.default_rng(0).integers(0, 2**16, shape, "u2")
    floats = counts.astype("f4") ** 3.3
    fits.writeto("counts.fits", counts)
    fits.writeto("floats.fits", floats)
    Path("big.ser").write_bytes(ser(COUNTS, order=">"))
    expected = [metrics.mfgs(data) for data in (counts, floats, COUNTS[:, ::-1].copy())]
    assert_array_equal(
        scored("counts.fits floats.fits big.ser", jobs)[1]["mfgs"], np.hstack(expected)
    )


def test_a_header_that_changes_the_pixels_or_their_date_is_obeyed():
    signed, gapped = DATA[0].astype("i2"), DATA[0].copy()
    signed[9:20], gapped[9:20] = -99, np.nan
    sky = {"CTYPE1": "HPLN-TAN", "CTYPE2": "HPLT-TAN", "CUNIT1": "arcsec", "CUNIT2": "arcsec"}
    cases = [
        (signed, {"BLANK": -99, "DATE-OBS": "2020-01-01", "TIME-OBS": "00:00:00"}),
        (gapped, {"MJD-BEG": 58849.0}),
        (COUNTS[0], {"BAYERPAT": "RGGB", "DATE-BEG": "2020-01-01T00:00:00"}),
        (DATA[:3], {"ROWORDER": "TOP-DOWN", "DATE_OBS": "2020-01-01T01:00:00+01:00"}),
        (DATA[:2], sky | {"CTYPE3": "UTC", "CRPIX3": 1, "CDELT3": 1e-3, "DATEREF": "2020-01-01"}),
    ]
    names = [f"{number}.fits" for number in range(len(cases))]
    for name, (data, cards) in zip(names, cases, strict=True):
        fits.writeto(name, data, fits.Header(cards))
    Path("cut.fits").write_bytes(Path("b.fits").read_bytes()[:-3000])
    outcome, table = scored(" ".join([*names, "cut.fits"]))
    with pytest.warns(UserWarning, match="taken for red|do not fit"):
        expected = [metrics.mfgs(io.read(name)) for name in names]
    assert_allclose(table["mfgs"], np.hstack(expected), rtol=1e-12)
    assert {time[:19] for time in table["time"]} == {"2020-01-01T00:00:00"}
    assert "'cut.fits' is truncated" in outcome.stderr
    assert "taken for red" in outcome.stderr


def test_a_cameras_frame_is_scored_and_dated_without_its_full_header(monkeypatch):
    """Building one for each file would make a night of small frames many times slower."""
    fits.writeto("c.fits", COUNTS[0], fits.Header({"DATE-OBS": "2020-01-01T00:00:01"}))
    monkeypatch.setattr(fits.Header, "fromstring", pytest.fail)
    row = run("score c.fits").stdout.splitlines()[1].split()
    assert row[2:] == ["2020-01-01T00:00:01.000000", f"{metrics.mfgs(COUNTS[0]):.6g}"]


def test_zero_jobs_are_refused():
    assert "--jobs must be" in run("score b.fits --jobs 0").stderr
