import pickle
import struct
import warnings
from pathlib import Path

import numpy as np
import pytest
import sunpy.data.test
from numpy.testing import assert_array_equal

from solarrestore import io

from .helpers import run

TYPES = ["u1", "i2", "i4", "f4", "f8"]
TIMES = b"NX=7 Ts=2016.09.19 09:57:46.250000 Te=2016.09.19 09:57:46.267500 "
VALUES = np.random.default_rng(0).integers(0, 250, (3, 5, 7))


def ana(values, order="<", text=TIMES, blocks=1, packed=None):
    flags = 128 * (order == ">") + (packed is not None)
    lengths = [*values.shape[::-1], *[0] * (16 - values.ndim)]
    kind = TYPES.index(values.dtype.str[1:])
    head = struct.pack("<I6B182x16I", 0x5555AAAA, flags, 0, blocks, kind, values.ndim, 0, *lengths)
    body = packed or values.astype(values.dtype.newbyteorder(order)).tobytes()
    return (head + text).ljust(512 * blocks, b"\0") + body


@pytest.fixture
def sunpy_ana():
    with warnings.catch_warnings(action="ignore"):  # it is deprecated
        module = pytest.importorskip("sunpy.io.ana")
        pytest.importorskip("sunpy.io._pyana")
        yield module


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("part", "blocks"), [(0, 1), (slice(None), 3)])
def test_each_type_in_each_byte_order(tmp_path, kind, order, part, blocks):
    values = VALUES[part].astype(kind)
    (path := tmp_path / "camXIX.00000.0001234").write_bytes(ana(values, order, blocks=blocks))
    assert_array_equal(io.read(path).data, values, strict=True)
    assert_array_equal(io.read(path, lazy=True).data[1:3, 2:4], values[1:3, 2:4])


def test_the_text_dates_the_frame_also_from_a_later_block(tmp_path):
    text = b"x" * 240 + b" " + TIMES
    (path := tmp_path / "a.f0").write_bytes(ana(VALUES[0].astype("i2"), text=text, blocks=2))
    meta = io.read(path).meta
    assert (meta["DATE-BEG"], meta["XPOSURE"]) == ("2016-09-19T09:57:46.250000", 0.0175)


def test_a_real_frame_from_crisp(sunpy_ana):
    path = sunpy.data.test.get_test_filepath("test_ana.fz")
    image = io.read(path)
    assert_array_equal(image.data, sunpy_ana.read(path)[0][0], strict=True)
    assert image.meta["DATE-BEG"] == "2011-05-05T08:31:00.631280"
    assert image.meta["XPOSURE"] == pytest.approx(0.648652 - 0.631280)


@pytest.mark.parametrize("kind", ["i1", "i2"])
@pytest.mark.parametrize("shape", [(40, 50), (4, 30, 41)])
def test_what_sunpy_has_compressed(tmp_path, sunpy_ana, kind, shape):
    rng = np.random.default_rng(0)
    integers = rng.integers(40, 60, shape).astype(kind)
    limits = np.iinfo(integers.dtype)
    integers[..., 3, 5:8] = limits.max // 2, limits.min // 2, 77  # too far for the usual code
    sunpy_ana.write(str(path := tmp_path / "a.fz"), integers, compress=True)
    assert path.read_bytes()[4] == 1
    assert io.read(path).data.tobytes() == integers.tobytes()
    lazy = pickle.loads(pickle.dumps(io.read(path, lazy=True).data))
    for index in 2, 0, 3:
        assert lazy[index].tobytes() == integers[index].tobytes()


@pytest.mark.parametrize(("kind", "method"), [("i2", 2), ("u1", 3)])
def test_runs(tmp_path, sunpy_ana, kind, method):
    # From 100: a run of three steps of -2, then the differences 1 and -3 with two low bits each.
    row = np.array(100, kind).tobytes() + b"\xfe\xfe\xff" + bytes([2, 0b1001101])
    values = np.array([[100, 98, 96, 94, 95, 92]] * 2, kind)
    packed = struct.pack("<3I2B", 14 + 2 * len(row), 2, 6, 2, method) + 2 * row
    (path := tmp_path / "a.fz").write_bytes(ana(values, packed=packed))
    assert_array_equal(sunpy_ana.read(str(path))[0][0], values)
    assert_array_equal(io.read(path).data, values, strict=True)


def test_32_bits_which_sunpy_reads_but_does_not_write(tmp_path, sunpy_ana):
    def bits(number, count):
        return f"{number % 2**count:0{count}b}"[::-1]

    # With three low bits: the first pixel, the differences 5 and -9, and one written in full.
    code = (
        bits(70000, 32)
        + "101"
        + "1"
        + "111"
        + "0001"
        + "000"
        + bits(2**31, 32)
        + bits(-(10**9), 33)
    )
    row = int(code[::-1], 2).to_bytes(14, "little")
    values = np.cumsum([[70000, 5, -9, -(10**9)]] * 2, axis=1).astype("i4")
    packed = struct.pack("<3I2B", 14 + 2 * len(row), 2, 4, 3, 4) + 2 * row
    (path := tmp_path / "a.fz").write_bytes(ana(values, packed=packed))
    assert_array_equal(sunpy_ana.read(str(path))[0][0], values)
    assert_array_equal(io.read(path).data, values, strict=True)


def test_damaged_bytes_give_an_error(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "a.fz"
    real = Path(sunpy.data.test.get_test_filepath("test_ana.fz")).read_bytes()
    plain = ana(VALUES.astype("i2"))
    contents = [real[:5000], real[:9000] + bytes(50) + real[9050:], plain[:-1], plain[:100]]
    for method in [0, 2] * 30:
        packing = struct.pack("<3I2B", 14 + 60, 15, 7, rng.integers(40), method)
        contents.append(ana(VALUES.astype("i2"), packed=packing + rng.bytes(60)))
    for content in contents:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"a\.fz' is truncated or damaged"):
            io.read(path)


def test_a_folder_of_numbered_frames_is_restored_and_dated(tmp_path, monkeypatch, frames):
    monkeypatch.chdir(tmp_path)
    Path("night").mkdir()
    for index, frame in enumerate(frames[:3]):
        content = ana((1000 * frame).astype("i2"), text=TIMES.replace(b":46", b":4%d" % index))
        Path(f"night/camXIX.00000.000123{index}").write_bytes(content)
    outcome = run("restore night -o a.fits --method lucky --keep 1.0")
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    assert io.read("a.fits").meta["DATE-END"].startswith("2016-09-19T09:57:42.2675")
