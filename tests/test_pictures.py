import gzip
import struct
import tracemalloc
import zlib

import imagecodecs
import numpy as np
import pytest
import sunpy.map
import tifffile
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from solarrestore import io
from solarrestore.exceptions import SolarRestoreWarning

from .containers import as_map, sky
from .videos import ser

DEEP = np.random.default_rng(0).integers(0, 65535, (40, 50), np.uint16)
SHALLOW = (DEEP >> 8).astype(np.uint8)
COLORS = np.dstack([DEEP, DEEP[::-1], DEEP // 2])
lazy_or_not = pytest.mark.parametrize("lazy", [False, True])


@lazy_or_not
@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.jp2"])
@pytest.mark.parametrize("image", [SHALLOW, DEEP])
def test_full_depth_and_the_same_way_up(tmp_path, name, image, lazy):
    Image.fromarray(image).save(tmp_path / name)
    read = io.read(tmp_path / name, lazy=lazy)
    assert_array_equal(np.asarray(read.data), image[::-1], strict=True)
    io.write(read, tmp_path / f"new{name}")
    with Image.open(tmp_path / f"new{name}") as again:
        assert_array_equal(again, image)


def test_jpeg_is_written_the_same_way_up(tmp_path):
    io.write(SHALLOW, tmp_path / "a.jpg")
    with Image.open(tmp_path / "a.jpg") as picture:
        assert_allclose(np.asarray(picture, float), SHALLOW[::-1], atol=2)


@lazy_or_not
@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.jp2"])
def test_deep_colour(tmp_path, name, lazy):
    io.write(np.moveaxis(COLORS, 2, 0), tmp_path / name, channel_axis=0)
    assert_array_equal(imagecodecs.imread(tmp_path / name), COLORS[::-1])
    assert_array_equal(io.read(tmp_path / name, channel="rgb", lazy=lazy).data, COLORS)
    assert_array_equal(io.read(tmp_path / name, channel="green", lazy=lazy).data, DEEP[::-1])
    io.write(np.dstack([DEEP] * 3), tmp_path / name, channel_axis=-1, overwrite=True)
    assert_array_equal(io.read(tmp_path / name, lazy=lazy).data, DEEP)


@lazy_or_not
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compression": "lzw"},
        {"byteorder": ">"},
        {"tile": (16, 16), "bigtiff": True},
        {"imagej": True, "truncate": True, "metadata": {"axes": "TYX"}},
    ],
)
def test_tiff_pages_are_frames(tmp_path, options, lazy):
    cube = np.array([DEEP // n for n in range(1, 6)])
    tifffile.imwrite(tmp_path / "a.tif", cube, **options)
    read = io.read(tmp_path / "a.tif", lazy=lazy)
    assert_array_equal(read.data[1:, 3:9], cube[1:, ::-1][:, 3:9])
    io.write(read, tmp_path / "b.tif")
    assert_array_equal(tifffile.imread(tmp_path / "b.tif"), cube)


def test_tiff_channels_are_not_silently_taken_for_frames(tmp_path):
    path, pages = tmp_path / "a.tif", np.broadcast_to(DEEP, (3, 2, *DEEP.shape))
    tifffile.imwrite(path, pages, imagej=True, metadata={"axes": "TCYX"})
    with pytest.raises(ValueError, match="interleave channels"):
        io.read(path)
    tifffile.imwrite(path, pages[0], imagej=True, metadata={"axes": "CYX"})
    with pytest.warns(UserWarning, match="read as frames"):
        assert_array_equal(io.read(path).data, pages[0, :, ::-1])


def test_tiff_that_is_inverted_planar_or_has_a_thumbnail(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, SHALLOW, photometric="miniswhite")
    assert_array_equal(io.read(path).data, 255 - SHALLOW[::-1])
    tifffile.imwrite(path, np.moveaxis(COLORS, 2, 0), photometric="rgb", planarconfig="separate")
    assert_array_equal(io.read(path, channel="rgb").data, COLORS[::-1])
    Image.fromarray(SHALLOW).convert("P").save(path)
    assert_allclose(io.read(path).data / 256, SHALLOW[::-1], atol=1)
    tifffile.imwrite(path, DEEP)
    tifffile.imwrite(path, DEEP[:9], append=True)
    with pytest.warns(SolarRestoreWarning, match="unlike the first"):
        assert_array_equal(io.read(path).data, DEEP[::-1])


def test_what_a_picture_cannot_hold_is_said(tmp_path):
    image = np.where(DEEP < 999, np.nan, DEEP / 7e4)
    with pytest.warns(SolarRestoreWarning, match="stretched onto 0 to 65535.*coordinates"):
        io.write(as_map(image, 0), tmp_path / "a.png")
    again = io.read(tmp_path / "a.png")
    assert_array_equal(again.mask, DEEP < 999)
    assert np.corrcoef(again.data[~again.mask], DEEP[~again.mask])[0, 1] > 0.999999
    io.write(image, tmp_path / "a.tif")
    assert_array_equal(io.read(tmp_path / "a.tif").data, image)
    with pytest.raises(ValueError, match="Pass channel_axis"):
        io.write(COLORS, tmp_path / "b.png")


def test_a_helioviewer_picture_keeps_its_coordinates(tmp_path):
    cards = {"instrume": "LASCO", "detector": "C2", "telescop": "SOHO", "helioviewer": True}
    cards |= dict.fromkeys(("crota", "crota1", "crota2"), 173.0)
    lasco = sunpy.map.Map(SHALLOW, {**as_map(SHALLOW, 0).meta, **cards})
    assert type(lasco).__name__ == "LASCOMap"
    io.write(lasco, tmp_path / "a.jp2")
    read = io.read(tmp_path / "a.jp2")
    io.write(read, tmp_path / "a.fits")
    for again in read, sunpy.map.Map(tmp_path / "a.fits", memmap=False):
        assert (type(again), again.date) == (type(lasco), lasco.date)
        assert_array_equal(again.data, SHALLOW)
        assert_allclose(sky(again, 3, 5), sky(lasco, 3, 5))
    assert fits.getval(tmp_path / "a.fits", "CROTA2") == 0


@pytest.mark.parametrize("name", ["a.jpg", "a.jp2", "a.tif", "a.fits.gz", "cube.tif"])
@pytest.mark.parametrize("share", [0.002, 0.1, 0.6])
def test_a_truncated_file_is_named(tmp_path, name, share):
    io.write(np.array([SHALLOW] * 5) if "cube" in name else SHALLOW, path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=name):
        io.read(path)


def _claims(side):
    """Files whose headers claim a square of this side, but that hold next to nothing."""
    cards = {"SIMPLE": True, "BITPIX": 16, "NAXIS": 2, "NAXIS1": side, "NAXIS2": side}
    header = fits.Header(cards).tostring().encode()
    png, jpeg = imagecodecs.png_encode(SHALLOW), imagecodecs.jpeg_encode(SHALLOW)
    chunk = b"IHDR" + struct.pack(">2I", side, side) + png[24:29]
    frame, video = jpeg.index(b"\xff\xc0") + 5, ser(DEEP[None])
    return {
        "a.fits": header + bytes(2880),
        "a.gz": gzip.compress(header + bytes(10**5)),
        "endless.gz": gzip.compress(header[:400] + b" " * 10**7),
        "a.png": png[:12] + chunk + struct.pack(">I", zlib.crc32(chunk)) + png[33:],
        "a.jpg": jpeg[:frame] + struct.pack(">2H", side, side) + jpeg[frame + 4 :],
        "a.ser": video[:26] + struct.pack("<2i", side, side) + video[34:],
    }


@pytest.mark.parametrize("side", [9000, 60000])
def test_a_huge_claim_is_refused_without_the_memory(tmp_path, side):
    for name, content in _claims(side).items():
        (tmp_path / name).write_bytes(content)
    for name, compression in ("a.tif", None), ("b.tif", "zlib"):
        tifffile.imwrite(tmp_path / name, DEEP, compression=compression)
        with tifffile.TiffFile(tmp_path / name, mode="r+") as file:
            for tag in "ImageWidth", "ImageLength":
                file.pages.first.tags[tag].overwrite(side)
    fits.CompImageHDU(DEEP).writeto(tmp_path / "tiled.fits")
    with fits.open(tmp_path / "tiled.fits", "update", disable_image_compression=True) as hdus:
        hdus[1].header.update(ZNAXIS1=side, ZNAXIS2=side)
    if side > 2**14:
        picture = imagecodecs.jpeg2k_encode(SHALLOW, codecformat="j2k")
        (tmp_path / "a.jp2").write_bytes(
            picture[:8] + struct.pack(">2I", side, side) + picture[16:]
        )
    for path in tmp_path.iterdir():
        tracemalloc.start()
        with pytest.raises(ValueError, match=rf"{path.name}.*(claims|no end|tiles)"):
            io.read(path)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 10**7
