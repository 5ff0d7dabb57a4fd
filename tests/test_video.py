import os
import pickle
import struct
import subprocess
import sys

import av
import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from solarrestore import io
from solarrestore.exceptions import SolarRestoreWarning

from .videos import TICKS, avi, encode, mosaic, ser

COLORS = np.random.default_rng(0).integers(0, 255, (5, 6, 7, 3), np.uint8)
GREY, RAMP = COLORS[..., 0], np.arange(256, dtype=np.uint8)[:, None].repeat(3, 1)
# Each frame has a level of its own, and is brighter at the top left.
STEPS = np.uint8(5 * np.arange(30)[:, None, None] + np.add.outer(*[np.arange(48)[::-1]] * 2)[:32])


@pytest.fixture
def without_pyav(monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)


@pytest.mark.usefixtures("without_pyav")
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("frames", "options"),
    [
        (GREY, {}),
        (GREY, {"palette": RAMP, "parts": 3}),
        (GREY, {"top_down": True, "padded": False}),
        (GREY, {"code": b"Y800", "padded": False}),
        (GREY * np.uint16(257), {"code": b"Y16 "}),
        (COLORS, {}),
        (np.concatenate([COLORS, 0 * COLORS[..., :1]], -1), {}),
    ],
)
def test_uncompressed_avi_needs_no_library(tmp_path, frames, options, lazy):
    (tmp_path / "a.avi").write_bytes(avi(frames, **options))
    read = io.read(
        tmp_path / "a.avi", lazy=lazy, channel="rgb" if frames.ndim == 4 else "luminance"
    )
    expected = frames[:, ::-1, :, :3] if frames.ndim == 4 else frames[:, ::-1]
    assert_array_equal(read.data, expected)
    assert read.meta["ROWORDER"] == "BOTTOM-UP"
    assert_array_equal(read.data[2, 1:4, 2:], expected[2, 1:4, 2:])


@pytest.mark.parametrize("layout", ["gray", "bgr24"])
def test_ffmpegs_uncompressed_avi(tmp_path, layout, monkeypatch):
    encode(tmp_path / "a.avi", GREY if layout == "gray" else COLORS, "rawvideo", layout)
    monkeypatch.setitem(sys.modules, "av", None)
    channel = "luminance" if layout == "gray" else "red"
    assert_array_equal(io.read(tmp_path / "a.avi", channel=channel).data, GREY[:, ::-1])


@pytest.mark.parametrize("header_size", [40, 124])
def test_a_palette_is_applied(tmp_path, header_size):
    (tmp_path / "a.avi").write_bytes(avi(GREY, palette=RAMP[::-1], header_size=header_size))
    assert_array_equal(io.read(tmp_path / "a.avi").data, 255 - GREY[:, ::-1])


def test_dropped_frames_and_a_capture_cut_short(tmp_path):
    (tmp_path / "a.avi").write_bytes(avi(GREY, dropped=[1])[:-20])
    with pytest.warns(SolarRestoreWarning, match="cut short: 3 of 5"):
        assert_array_equal(io.read(tmp_path / "a.avi").data, GREY[[0, 2, 3], ::-1])


def test_frames_beyond_four_gigabytes(tmp_path):
    content = avi(GREY, parts=2)
    first, _, second = content.rpartition(b"RIFF")
    with (tmp_path / "a.avi").open("wb") as file:  # sparse, so it takes no room
        file.write(first)
        for _ in range(3):
            file.write(b"JUNK" + struct.pack("<I", 2**31))
            file.seek(2**31, 1)
        file.write(b"RIFF" + second)
    assert_array_equal(io.read(tmp_path / "a.avi").data, GREY[:, ::-1])


@pytest.mark.parametrize("code", [b"GRBG", bytes(4)])
def test_a_mosaic_in_avi(tmp_path, code):
    raw = mosaic(np.full((2, 41, 40, 3), (200, 90, 20), np.uint8), "GRBG")
    (path := tmp_path / "a.avi").write_bytes(avi(raw, code=code))
    stated = {} if code == b"GRBG" else {"bayer": "grbg"}
    assert_allclose(io.read(path, channel="rgb", **stated).data[1, 5, 7], [200, 90, 20])
    with pytest.warns(SolarRestoreWarning, match="do not fit its Bayer pattern"):
        io.read(path, bayer="RGGB")
    if stated:
        with pytest.warns(SolarRestoreWarning, match="looks like a colour camera's raw mosaic"):
            io.read(path)


@pytest.mark.parametrize(
    ("name", "codec", "layout"),
    [("a.avi", "ffv1", "gray"), ("a.avi", "ffv1", "gray16le"), ("a.mov", "png", "gray")],
)
def test_lossless_video_is_exact_and_silent(tmp_path, name, codec, layout):
    frames = STEPS if layout == "gray" else STEPS * np.uint16(200)
    encode(tmp_path / name, frames, codec, layout)
    assert_array_equal(io.read(tmp_path / name).data, frames[:, ::-1], strict=True)


@pytest.mark.parametrize("name", ["a.mp4", "a.mov", "a.avi"])
def test_lossy_video_warns_once_and_is_read_in_any_order(tmp_path, name):
    encode(tmp_path / name, STEPS, "mpeg4", "yuv420p", g="7", bf="2")
    before = len(psutil.Process().open_files())
    with pytest.warns(SolarRestoreWarning, match="compressed with loss") as caught:
        data = io.read(tmp_path / name, lazy=True).data
    assert (len(caught), data.shape) == (1, STEPS.shape)
    for index in 29, 3, 16, 15, 0, 22:
        for frames in data, pickle.loads(pickle.dumps(data)):
            errors = np.abs(frames[index] - STEPS[:, ::-1]).mean(axis=(1, 2))
            assert (errors.argmin(), errors.min() < 4) == (index, True)
    assert len(psutil.Process().open_files()) == before


@pytest.mark.parametrize(
    ("matrix", "shown"),
    [
        ((0, 1, -1, 0), np.rot90(STEPS[1], -1)),
        ((0, -1, 1, 0), np.rot90(STEPS[1])),
        ((-1, 0, 0, 1), np.fliplr(STEPS[1])),
        ((0, 1, 1, 0), STEPS[1].T),
    ],
)
def test_a_phones_video_is_turned_upright(tmp_path, matrix, shown):
    encode(path := tmp_path / "a.mov", STEPS[:3], "png", "gray")
    content = path.read_bytes()
    at, (a, b, c, d) = content.index(b"tkhd") + 44, np.multiply(matrix, 1 << 16)
    stated = struct.pack(">9i", a, b, 0, c, d, 0, 0, 0, 1 << 30)
    path.write_bytes(content[:at] + stated + content[at + 36 :])
    assert_array_equal(io.read(path).data[1, ::-1], shown)


def test_the_missing_library_is_named(tmp_path, monkeypatch):
    encode(tmp_path / "a.avi", STEPS[:2], "ffv1", "gray")
    monkeypatch.setitem(sys.modules, av.__name__, None)
    with pytest.raises(ValueError, match=r'a.avi.*pip install "\.\[video\]"'):
        io.read(tmp_path / "a.avi")


@pytest.mark.parametrize("name", ["a.mp4", "a.avi"])
def test_a_damaged_video_is_named(tmp_path, name):
    encode(path := tmp_path / name, STEPS, "mpeg4", "yuv420p")
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(ValueError, match=name):
        io.read(path)


@pytest.mark.parametrize("hours", [-7, 5.5, 0])
@pytest.mark.parametrize("in_local_time", [False, True])
def test_ser_timestamps_become_universal(tmp_path, hours, in_local_time):
    content, zone = ser(GREY, stamps=True), int(hours * 36e9)
    utc = TICKS - zone * in_local_time - 10**7
    (tmp_path / "a.ser").write_bytes(
        content[:162] + struct.pack("<2q", utc + zone, utc) + content[178:]
    )
    first = np.datetime64("2022-09-28T22:13:20") - np.timedelta64(
        int(60 * hours) * in_local_time, "m"
    )
    assert io.read(tmp_path / "a.ser").meta["FRAME_TIMES"][0] == first


@pytest.mark.parametrize("lazy", [False, True])
def test_a_palette_that_changes_is_followed_as_ffmpeg_follows_it(tmp_path, lazy):
    colors = np.random.default_rng(0).integers(0, 255, (256, 4), np.uint8)
    some, every = (
        b"00pc" + struct.pack("<I2BH", 4 + part.size, first, len(part) % 256, 0) + part.tobytes()
        for first, part in ((100, colors[:90]), (0, colors))
    )
    head, *frames = avi(GREY, palette=RAMP).split(b"00db")
    changes = b"", some, b"", every, b""
    content = head + b"".join(c + b"00db" + f for c, f in zip(changes, frames, strict=True))
    (path := tmp_path / "a.avi").write_bytes(content)
    with av.open(str(path)) as video:
        expected = [frame.to_ndarray(format="rgb24")[::-1] for frame in video.decode()]
    assert_array_equal(io.read(path, channel="rgb", lazy=lazy).data, expected)


def test_what_an_earlier_capture_left_behind_the_index_is_not_read(tmp_path):
    first, _, second = avi(GREY, parts=2).rpartition(b"RIFF")
    index, stale = b"idx1" + bytes(4), b"00db" + avi(GREY[::-1]).partition(b"00db")[2]
    (path := tmp_path / "a.avi").write_bytes(avi(GREY) + index + stale)
    assert_array_equal(io.read(path).data, GREY[:, ::-1])
    path.write_bytes(first + index + b"RIFF" + second)  # OpenDML goes on behind such an index
    assert_array_equal(io.read(path).data, GREY[:, ::-1])


def test_a_capture_that_broke_off_before_it_counted_its_frames(tmp_path):
    content = avi(GREY)[:-20]
    count = content.index(b"strh") + 40
    (tmp_path / "a.avi").write_bytes(content[:count] + bytes(4) + content[count + 4 :])
    with pytest.warns(SolarRestoreWarning, match="cut short: 4 of 5"):
        io.read(tmp_path / "a.avi")


@pytest.mark.parametrize("bits", [10, 12, 14])
@pytest.mark.parametrize("is_grey", [True, False])
def test_deep_video_keeps_its_values(tmp_path, bits, is_grey):
    layout = f"gray{bits}le" if is_grey else f"gbrp{bits}le"
    colors = np.random.default_rng(0).integers(0, 2**bits, (3, 18, 22), np.uint16)
    with av.open(str(tmp_path / "a.avi"), "w") as video:
        stream = video.add_stream("ffv1", rate=25, width=22, height=18, pix_fmt=layout)
        frame = av.VideoFrame(22, 18, layout)
        for plane, values in zip(frame.planes, colors[[1, 2, 0]], strict=False):
            plane.update(np.pad(values, ((0, 0), (0, plane.line_size // 2 - 22))).tobytes())
        video.mux([*stream.encode(frame), *stream.encode()])
    image = io.read(tmp_path / "a.avi", channel="luminance" if is_grey else "rgb").data[0, ::-1]
    assert_array_equal(image, colors[1] if is_grey else np.dstack(colors), strict=True)


READ_AFTER_A_FORK = """
import multiprocessing, warnings
from solarrestore import io

warnings.simplefilter("ignore")
lazy = io.read("a.mp4", lazy=True).data
def total(afresh):
    return float((io.read("a.mp4").data if afresh else lazy[:]).sum(dtype=float))
expected = total(True)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.map_async(total, [True, False]).get(20) == [expected] * 2
"""


@pytest.mark.skipif(os.name != "posix", reason="needs fork")
def test_a_forked_worker_reads_a_video_after_its_parent(tmp_path):
    encode(tmp_path / "a.mp4", np.tile(STEPS[:3], (1, 8, 8)), "mpeg4", "yuv420p")
    subprocess.run([sys.executable, "-c", READ_AFTER_A_FORK], cwd=tmp_path, check=True)


def test_a_wild_length_is_damage_and_no_lack_of_memory(tmp_path):
    encode(path := tmp_path / "a.mp4", STEPS, "mpeg4", "yuv420p")
    content = path.read_bytes()
    count = content.index(b"stts") + 8
    path.write_bytes(content[:count] + b"\x7f\xff\xff\xff" + content[count + 4 :])
    with pytest.raises(ValueError, match=r"a\.mp4' is truncated or damaged"):
        io.read(path)
