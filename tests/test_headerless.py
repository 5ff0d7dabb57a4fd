from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from solarrestore import DarkFlatCorrector, LuckyStacker, io
from solarrestore.exceptions import SolarRestoreWarning

from .helpers import run

VALUES = np.random.default_rng(0).integers(100, 4000, (12, 20, 30)).astype("u2")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def spool(folder, frames, trailer=b""):
    """Write frames as a Zyla does: with 2 rows and 4 columns of overscan, and reversed digits."""
    Path(folder).mkdir()
    for index, frame in enumerate(frames):
        stored = np.pad(frame, ((0, 2), (0, 4))).astype("<u2")
        stored[-1, -10:] = 7  # the camera's clock
        Path(folder, f"{index:010}"[::-1] + "spool.dat").write_bytes(stored.tobytes() + trailer)


@pytest.mark.parametrize("kind", ["u1", "<u2", ">i2", ">f4", "<f8"])
@pytest.mark.parametrize("part", [0, slice(3)])
def test_any_frames_are_read_as_stated(kind, part):
    values = VALUES[part].astype(kind)
    values.tofile("a.raw")
    for lazy in False, True:
        image = io.read("a.raw", raw_shape=(20, 30), raw_dtype=kind, lazy=lazy)
        assert_array_equal(image.data[1:, 2:], values[1:, 2:])


@pytest.mark.parametrize("trailer", [b"", b"tick", bytes(300)])
def test_spool_files_come_in_order_and_without_overscan(trailer):
    spool("night", VALUES, trailer)
    Path("night/acquisitionmetadata.ini").write_text("[data]")
    with pytest.warns(SolarRestoreWarning, match="Skipped.*acquisitionmetadata.ini"):
        images = io.read("night", raw_shape=(22, 34))
    assert_array_equal([image.data for image in images], VALUES, strict=True)


def test_a_shells_order_is_warned_of():
    spool("night", VALUES)
    with pytest.warns(SolarRestoreWarning, match="reverses the digits"):
        io.read(sorted(Path("night").iterdir()), raw_shape=(22, 34))


@pytest.mark.parametrize("source", ["night", "night/0000000000spool.dat", "plain", "plain/a.bin"])
def test_the_error_says_how_to_state_the_shape(source):
    spool("night", VALUES[:1])
    Path("plain").mkdir()
    VALUES.tofile("plain/a.bin")
    with pytest.raises(ValueError, match=r"raw_shape=.*raw_dtype="):
        io.read(source)
    assert "--raw-shape 2160,2560 and --raw-dtype uint16" in run(f"score {source}").stderr
    for shape in (20, 31), (21, 29), (400, 300):
        with pytest.raises(ValueError, match="no whole number of frames"):
            io.read(source, raw_shape=shape, raw_dtype="u2")


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"raw_shape": (20, 30)}, "raw_dtype"),
        ({"raw_dtype": "u2"}, "raw_shape"),
        ({"raw_shape": 20, "raw_dtype": "u2"}, "raw_shape must"),
        ({"raw_shape": (0, 30), "raw_dtype": "u2"}, "raw_shape must"),
        ({"raw_shape": (20, 30), "raw_dtype": "complex64"}, "raw_dtype must"),
    ],
)
def test_bad_options_are_named(options, named):
    VALUES.tofile("a.raw")
    with pytest.raises((TypeError, ValueError), match=named):
        io.read("a.raw", **options)


def test_rows_and_columns_that_are_swapped_are_warned_of(frames):
    frames[0, :96].astype("f4").tofile("a.raw")
    io.read("a.raw", raw_shape=(96, 144), raw_dtype="f4")
    with pytest.warns(SolarRestoreWarning, match="seem to have 144 pixels"):
        io.read("a.raw", raw_shape=(144, 96), raw_dtype="f4")


def test_in_a_folder_a_truncated_frame_is_no_stray():
    Path("night").mkdir()
    Path("night/notes.txt").write_text("clear")
    for index in range(3):
        VALUES[index].tofile(f"night/cam.{index}")
    with pytest.warns(SolarRestoreWarning, match=r"as no images: notes\.txt\.$"):
        assert len(io.read("night", raw_shape=(20, 30), raw_dtype="u2")) == 3
    Path("night/notes.txt").rename("night/cam.3")
    with pytest.raises(ValueError, match=r"cam\.3"):
        io.read("night", raw_shape=(20, 30), raw_dtype="u2")


@pytest.mark.parametrize(
    "command", ["info", "score", "despike -o out", "restore --method lucky -o out --by-folder"]
)
def test_each_command_finds_them_in_a_folder(frames, command):
    Path("night").mkdir()
    for index in range(3):
        frames[index, :48, :64].astype("f4").tofile(f"night/{index}.bin")
    assert run(f"{command} night --raw-shape 48,64 --raw-dtype float32").exit_code == 0


def test_a_night_is_calibrated_and_restored(frames):
    rng = np.random.default_rng(0)
    dark, gain = rng.integers(95, 105, (1, 64, 80)), rng.uniform(0.9, 1.1, (1, 64, 80))
    lights = (dark + 2000 * gain * frames[:4, :64, :80]).astype("u2")
    flat = (dark + 3000 * gain).astype("u2")
    spool("night", lights)
    spool("flats", flat)
    fits.writeto("dark.fits", dark[0].astype("u2"))
    line = "restore night -o a.fits --method lucky --dark dark.fits --flat flats --raw-shape 66,84"
    assert run(line).exit_code == 0
    corrected = DarkFlatCorrector(dark=dark, flat=flat).fit_transform(lights)
    assert_allclose(fits.getdata("a.fits"), LuckyStacker().transform(corrected), rtol=1e-4)
