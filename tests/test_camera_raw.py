import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from solarrestore import io
from solarrestore.exceptions import SolarRestoreWarning

from .videos import mosaic, ser

RAW = np.random.default_rng(0).integers(0, 4000, (64, 96)).astype("u2")
DNG, NIKON = (50706, "B", 4, (1, 4, 0, 0)), (271, "s", 0, "NIKON")
RGGB = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))]
LINEAR = 34892


def write(path, pixels=RAW, tags=RGGB, first=(DNG,), photometric="cfa", order="<", **options):
    """Write a preview, with the sensor's pixels in its SubIFD."""
    with tifffile.TiffWriter(path, byteorder=order) as file:
        preview = np.zeros((16, 24, 3), "u1")
        file.write(preview, subfiletype=1, subifds=1, metadata=None, extratags=first)
        file.write(pixels, photometric=photometric, metadata=None, extratags=tags, **options)
    return path


def fractions(code, kind, values):
    return code, kind, len(values), [n for value in values for n in (int(4 * value), 4)]


@pytest.mark.parametrize("name", ["a.dng", "a.tif", "a.NEF", "a"])
def test_the_mosaic_is_read_and_not_its_preview(tmp_path, name):
    path = write(tmp_path / name, first=[DNG, NIKON, (33434, "2I", 1, (1, 500))])
    image = io.read(path, channel="mosaic")
    assert_array_equal(image.data, RAW[::-1], strict=True)
    assert (image.meta["SR_BAYER"], image.meta["EXPTIME"]) == ("RGGB", 0.002)


@pytest.mark.parametrize("order", "<>")
def test_the_active_area_is_made_linear_and_loses_its_black(tmp_path, order):
    table, black = 3 * np.arange(3000), np.array([[100, 110.25], [120, 130]])
    of_rows, of_columns = np.arange(60) % 3 - 1, np.arange(90) % 5 / 4
    tags = [
        *RGGB,
        (50829, "I", 4, (1, 3, 61, 93)),
        (50712, "H", 3000, table.tolist()),
        (50713, "H", 2, (2, 2)),
        fractions(50714, "2I", black.ravel()),
        fractions(50715, "2i", of_columns),
        fractions(50716, "2i", of_rows),
        (50717, "H", 1, 8997),
    ]
    expected = 3.0 * np.minimum(RAW[1:61, 3:93], 2999) - np.tile(black, (30, 45))
    image = io.read(write(tmp_path / "a.dng", tags=tags, order=order), channel="mosaic")
    assert_array_equal(image.data[::-1], expected - of_rows[:, None] - of_columns)
    assert image.meta["SATURATE"] == 8997 - 130 - 1 - 1


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_turned_mosaic_keeps_its_colours(tmp_path, orientation):
    colors = np.add.outer(np.arange(41), 2 * np.arange(50))[..., None] + [100, 50, 0]
    stored = np.pad(mosaic(colors, "RGGB"), ((1, 0), (3, 0))).astype("u2")
    tags = [*RGGB, (50829, "I", 4, (1, 3, 42, 53))]
    path = write(tmp_path / "a.dng", stored, tags, [DNG, (274, "H", 1, orientation)])
    picture = Image.fromarray(colors.astype("u1"))
    picture.getexif()[274] = orientation
    shown = np.asarray(ImageOps.exif_transpose(picture))
    assert_allclose(io.read(path, channel="rgb").data[::-1][1:-1, 1:-1], shown[1:-1, 1:-1])


@pytest.mark.parametrize("components", [1, 2])
def test_lossless_jpeg_in_tiles(tmp_path, components):
    # Cameras code each tile as two interleaved components of half its width.
    padded = np.pad(RAW, ((0, 0), (0, 32)))
    tiles = [padded[y : y + 32, x : x + 64] for y in (0, 32) for x in (0, 64)]
    coded = [
        imagecodecs.jpeg8_encode(
            np.ascontiguousarray(tile).reshape(32, -1, components), lossless=True, bitspersample=16
        )
        for tile in tiles
    ]
    options = {"shape": RAW.shape, "dtype": "u2", "tile": (32, 64), "compression": "jpeg"}
    path = write(tmp_path / "a.dng", iter(coded), bitspersample=16, **options)
    assert_array_equal(io.read(path, channel="mosaic").data, RAW[::-1])


def test_linear_dng(tmp_path):
    colors = np.dstack([RAW, RAW // 2, RAW // 3])
    tags = [(50714, "H", 3, (10, 20, 30))]
    path = write(tmp_path / "a.dng", colors, tags, photometric=LINEAR, planarconfig="contig")
    assert_array_equal(io.read(path, channel="rgb").data[::-1], colors - np.array([10, 20, 30]))
    path = write(tmp_path / "b.dng", RAW, [])  # tifffile writes no grey one, so its tag is changed
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages.first.pages[0].tags["PhotometricInterpretation"].overwrite(LINEAR)
    assert_array_equal(io.read(path).data[::-1], RAW)


@pytest.mark.parametrize(
    ("tags", "problem"),
    [
        ([(33421, "H", 2, (6, 6)), (33422, "B", 36, (0, 1, 2) * 12)], "no Bayer pattern"),
        ([*RGGB, (50975, "H", 1, 2)], "interleaved"),
        ([*RGGB, (51009, 7, 20, struct.pack(">5I", 1, 8, 0, 0, 0))], "tone curve"),
        ([*RGGB, (50829, "I", 4, (0, 0, 65, 96))], "active area"),
    ],
)
def test_a_dng_that_would_be_misread_is_refused(tmp_path, tags, problem):
    with pytest.raises(ValueError, match=problem):
        io.read(write(tmp_path / "a.dng", tags=tags))


@pytest.mark.parametrize("name", ["a.dng", "a.tif"])
def test_a_file_that_is_cut_behind_its_preview(tmp_path, name):
    content = write(path := tmp_path / name, first=[DNG] * (name == "a.dng")).read_bytes()
    with tifffile.TiffFile(path) as file:
        ends = file.pages.first.subifds[0], len(content) - 10
    for end in ends:
        path.write_bytes(content[:end])
        with pytest.raises(ValueError, match="truncated"):
            io.read(path)


@pytest.mark.parametrize(
    ("start", "kind"),
    [
        (b"II*\0\x10\0\0\0CR\x02\0", "CR2"),
        (b"\0\0\0\x18ftypcrx ", "CR3"),
        (b"IIRO\x08\0\0\0", "ORF"),
        (b"IIU\0\x18\0\0\0", "RW2"),
        (b"FUJIFILMCCD-RAW ", "RAF"),
    ],
)
def test_other_raw_formats_are_refused_by_name_also_in_a_folder(tmp_path, start, kind):
    io.write(RAW, tmp_path / "a.fits")
    (tmp_path / "b.bin").write_bytes(start + bytes(100))
    with pytest.raises(ValueError, match=rf"b\.bin.*raw format \({kind}\).*DNG"):
        io.read(tmp_path)


@pytest.mark.parametrize(
    ("name", "first", "kind"), [("a.tif", [NIKON], "NIKON"), ("a.arw", [], "ARW")]
)
def test_a_makers_raw_file_that_is_a_tiff_inside(tmp_path, name, first, kind):
    with pytest.raises(ValueError, match=rf"raw format \({kind}\)"):
        io.read(write(tmp_path / name, first=first))


def test_a_plain_tiffs_preview_is_never_read_in_silence(tmp_path):
    path = write(tmp_path / "a.tif", tags=[], first=[], photometric="minisblack")
    assert_array_equal(io.read(path).data, RAW[::-1])
    tifffile.imwrite(path, RAW, subfiletype=1)
    with pytest.warns(SolarRestoreWarning, match="preview"):
        io.read(path)


def test_flipped_frames_say_so_and_read_back_the_same(tmp_path):
    raw = mosaic(np.full((4, 40, 40, 3), (200, 90, 20), np.uint8), "GRBG")
    (tmp_path / "a.ser").write_bytes(ser(raw, color=9))
    video = io.read(tmp_path / "a.ser", channel="mosaic")
    assert video.meta["ROWORDER"] == "BOTTOM-UP"
    io.write(video, tmp_path / "a.fits")
    for stated in None, "GRBG":
        colors = io.read(tmp_path / "a.fits", channel="rgb", bayer=stated).data
        assert_allclose(colors[1, 5, 7], [200, 90, 20])
    # ROWORDER is also a sign of a capture program, whose three planes would be colours.
    (tmp_path / "b.ser").write_bytes(ser(raw[:3], color=9))
    io.write(io.read(tmp_path / "b.ser"), tmp_path / "b.fits")
    assert io.read(tmp_path / "b.fits").data.shape == (3, 40, 40)
    for name in "b.png", "b.tif", "b.jpg":
        io.write(RAW.astype("u1"), tmp_path / name)
        assert io.read(tmp_path / name).meta["ROWORDER"] == "BOTTOM-UP"
