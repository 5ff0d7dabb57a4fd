import warnings

import numpy as np
import pytest
from astropy.nddata import NDData
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from solarrestore import FrameSelector, LuckyStacker, io
from solarrestore.exceptions import SolarRestoreWarning

from .videos import ser

NOISE = np.random.default_rng(0).normal(0, 0.02, (5, 12, 16))
SCENE = 0.5 + 0.3 * np.sin(np.arange(16) / 3) * np.cos(np.arange(12) / 2)[:, None] + NOISE
VIDEO = (SCENE * 4095).astype("u2")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "a.ser").write_bytes(content)
        return io.read(tmp_path / "a.ser", **options)

    return read


@pytest.mark.parametrize("flag", [0, 1])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("depth", "shift"), [(8, 0), (10, 0), (12, 0), (12, 4), (16, 0)])
def test_the_byte_order_comes_from_the_pixels(read, flag, order, depth, shift):
    frames = (SCENE * 2**depth).astype("u1" if depth == 8 else "u2") << shift
    video = read(ser(frames, flag=flag, order=order, depth=depth))
    assert_array_equal(video.data, frames[:, ::-1], strict=True)
    assert video.meta["OBSERVER"] == "Ana"


@pytest.mark.parametrize(
    ("count", "stamps", "cut", "length"),
    [(0, False, 0, 5), (10**9, True, 0, 5), (3, False, 0, 5), (5, False, 9, 4), (5, True, 9, 5)],
)
def test_a_wrong_count_goes_by_the_size(read, count, stamps, cut, length):
    content = ser(VIDEO, count=count, stamps=stamps)
    with pytest.warns(SolarRestoreWarning, match="a.ser"):
        assert_array_equal(read(content[: len(content) - cut]).data, VIDEO[:length, ::-1])


def test_timestamps_follow_the_frames(read, frames, tmp_path):
    video = read(ser((frames * 2000).astype("u2"), stamps=True), lazy=True)
    times = np.datetime64("2022-09-28T22:13:20", "us") + np.arange(10) * np.timedelta64(10, "ms")
    assert_array_equal(video.meta["FRAME_TIMES"], times)
    kept = FrameSelector(keep=3).transform(video)
    chosen = [np.flatnonzero((video.data == frame).all(axis=(1, 2)))[0] for frame in kept.data]
    for name in "b.ser", "b.fits", "b.fits.gz":
        io.write(kept, tmp_path / name)
        again = io.read(tmp_path / name)
        assert_array_equal(again.data, kept.data)
        assert_array_equal(again.meta["FRAME_TIMES"], times[chosen])
    image = LuckyStacker(keep=1.0).transform(video)
    assert (image.meta["DATE-END"], image.meta.get("FRAME_TIMES")) == (
        "2022-09-28T22:13:20.090",
        None,
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_rgb_and_bgr(read, lazy):
    colors = np.stack([VIDEO, VIDEO // 2, VIDEO // 3], axis=-1)
    for content in ser(colors, 100, order=">"), ser(colors[..., ::-1], 101):
        assert_array_equal(read(content, channel="red", lazy=lazy).data, VIDEO[:, ::-1])
        assert_array_equal(read(content, channel="rgb", lazy=lazy).data, colors[:, ::-1])
        video = read(content, lazy=lazy)
        assert_allclose(video.data, colors[:, ::-1] @ [0.299, 0.587, 0.114], rtol=1e-6)
        assert "luminance" in video.meta["HISTORY"]


@pytest.mark.parametrize("height", [11, 12])
@pytest.mark.parametrize(("code", "pattern"), list(enumerate(["RGGB", "GRBG", "GBRG", "BGGR"], 8)))
def test_a_bayer_mosaic_is_interpolated(read, code, pattern, height):
    rows, columns = np.indices((height, 16))
    planes = {"R": 3000 + 8 * rows, "G": 2000 + 4 * columns, "B": 500 + 4 * (rows + columns)}
    filters = np.reshape(list(pattern), (2, 2))[rows % 2, columns % 2]
    mosaic = sum(plane * (filters == name) for name, plane in planes.items()).astype("u2")
    content, inner = ser(np.array([mosaic] * 2), code), np.s_[1, 1:-1, 1:-1]
    for channel, plane in zip(("red", "green", "blue"), planes.values(), strict=True):
        data = read(content, channel=channel, lazy=True).data
        assert_allclose(data[inner], plane[::-1][inner[1:]])
        assert_array_equal(data[0, 2:7, 4:], np.asarray(data)[0, 2:7, 4:])
    luminance = 0.299 * planes["R"] + 0.587 * planes["G"] + 0.114 * planes["B"]
    assert_allclose(read(content).data[1], luminance[::-1], atol=5)
    assert_allclose(read(content, channel="rgb").data[1, ..., 0], planes["R"][::-1], atol=8)
    assert_array_equal(read(content, channel="mosaic").data[1], mosaic[::-1])


def test_other_filters_give_only_their_mean(read):
    content = ser(np.tile(np.array([[10, 20], [30, 60]], "u1"), (2, 3, 3)), 16)
    assert_allclose(read(content).data, 30)
    with pytest.raises(ValueError, match="has no red"):
        read(content, channel="red")


FIELD = st.one_of(
    st.integers(-2, 20), st.sampled_from([100, 101]), st.integers(-(2**31), 2**31 - 1)
)


@given(
    st.dictionaries(st.integers(0, 6), FIELD, max_size=3),
    st.integers(0, 2200),
    st.binary(max_size=60),
    st.sampled_from(["luminance", "rgb", "blue", "mosaic"]),
)
def test_any_bytes_give_frames_or_our_own_error(tmp_path_factory, fields, length, tail, channel):
    content = bytearray(ser(VIDEO, stamps=True))
    for number, value in fields.items():
        content[14 + 4 * number : 18 + 4 * number] = value.to_bytes(4, "little", signed=True)
    path = tmp_path_factory.getbasetemp() / "any.ser"
    path.write_bytes(content[:length] + tail)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SolarRestoreWarning)
        try:
            outcome = io.read(path, channel=channel).data.size
        except ValueError as error:
            outcome = error
    if isinstance(outcome, ValueError):
        assert "any.ser" in str(outcome)
        assert outcome.__cause__ is None  # a check of ours, not a crash that was caught
    else:
        assert 0 < outcome <= 3 * path.stat().st_size


def test_a_mosaic_and_a_slice_are_written_as_what_they_are(read, tmp_path):
    video = read(ser(VIDEO, 9, stamps=True), channel="mosaic")
    with pytest.warns(SolarRestoreWarning, match="FRAME_TIMES is left out"):
        io.write(NDData(video.data[2:], meta=video.meta), tmp_path / "b.ser")
    assert_array_equal(io.read(tmp_path / "b.ser").data, io.read(tmp_path / "a.ser").data[2:])
    with pytest.warns(SolarRestoreWarning, match="times are left out"):
        io.write(video, tmp_path / "b.tif")
