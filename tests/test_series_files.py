"""A series as one FITS cube or as a movie, checked with astropy, ndcube, Pillow and PyAV."""

import sys
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
import sunpy.map
from astropy.io import fits
from astropy.nddata import NDData, StdDevUncertainty, VarianceUncertainty
from astropy.table import Table
from astropy.time import Time
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageSequence

from solarrestore import io
from solarrestore._containers.cache import FrameCache
from solarrestore._containers.computed import ComputedWindows, gaps_of
from solarrestore._containers.stored import StoredArray
from solarrestore.exceptions import SolarRestoreWarning
from solarrestore.io._cube_axes import CubeAxis, describe_axes
from solarrestore.io._formats import open_source
from solarrestore.io._read import frame_times, series_of

START = Time("2024-05-01T23:59:30")
SECONDS = np.array([0, 20, 41.5, 100])  # uneven, and across midnight
SHAPE = 10, 13
GRID = {
    **{"CTYPE1": "HPLN-TAN", "CUNIT1": "arcsec", "CRPIX1": 7, "CRVAL1": 100.0, "CDELT1": 0.5},
    **{"CTYPE2": "HPLT-TAN", "CUNIT2": "arcsec", "CRPIX2": 5, "CRVAL2": -50.0, "CDELT2": 0.5},
    "CROTA2": 20.0,
}
OBSERVER = {"HGLN_OBS": 0.0, "HGLT_OBS": -4.0, "DSUN_OBS": 1.5e11, "RSUN_REF": 6.957e8}


def cards_of(index, grid=GRID):
    return {
        **grid,
        **OBSERVER,
        "DATE-OBS": (START + SECONDS[index] * u.s).isot,
        "EXPTIME": 2.0,
        "BUNIT": "ct",
        "PRPROC1": "solarrestore.LuckyStacker",
        "SR_R0": 0.1 + 0.01 * index,
        "ATMOS_R0": 0.2 + 0.01 * index,
        "SR_CALIB": index != 1,
        "HISTORY": f"Restored\n  from burst {index}\nAligned",
        **({"REMARK": "clouds"} if index == 2 else {}),
    }


def night():
    """Return four Maps. One has no mask, one masks its NaN, and two mask real values."""
    rng, maps = np.random.default_rng(0), []
    for index in range(len(SECONDS)):
        data = rng.uniform(1, 2, SHAPE).astype("f4")
        data[0, index] = np.nan
        mask = [None, np.isnan(data), data > 1.8, data < 1.1][index]
        errors = None if index == 3 else StdDevUncertainty(data / 10)
        maps.append(sunpy.map.GenericMap(data, cards_of(index), mask=mask, uncertainty=errors))
    return maps


def assert_same(images, originals):
    assert len(images) == len(originals)
    for image, original in zip(images, originals, strict=True):
        assert type(image) is type(original)
        assert_array_equal(image.data, original.data)
        assert_array_equal(image.data[2:7, 3:9], original.data[2:7, 3:9])
        assert_array_equal(image.mask, original.mask)
        assert (image.uncertainty is None) == (original.uncertainty is None)
        if original.uncertainty is not None:
            assert_array_equal(image.uncertainty.array, original.uncertainty.array)
        assert image.unit == original.unit
        assert image.date == original.date
        assert all(image.meta[key] == value for key, value in original.meta.items())
        assert not {"date-end", "ctype3", "dateref", "var_keys", "solarnet"} & set(image.meta)
        assert ("remark" in image.meta) == ("remark" in original.meta)


def opened(path):
    with fits.open(path, memmap=False, lazy_load_hdus=False, checksum=True) as hdus:
        hdus.verify("exception")
        assert all(hdu.verify_checksum() == 1 for hdu in hdus)
        return hdus[0].data, hdus[0].header, WCS(hdus[0].header, hdus)


@pytest.fixture(scope="module")
def cube(tmp_path_factory):
    path = tmp_path_factory.mktemp("series") / "night.fits"
    io.write(sunpy.map.MapSequence(night()), path)
    return path


def test_ndcube_gives_each_planes_time_and_place(cube):
    ndcube = pytest.importorskip("ndcube")
    data, _, wcs = opened(cube)
    whole = ndcube.NDCube(data, wcs)
    assert_allclose((whole.axis_world_coords("time")[0] - START).sec, SECONDS + 1, atol=1e-5)
    place, expected = whole[2].wcs.pixel_to_world(12, 9), night()[2].wcs.pixel_to_world(12, 9)
    assert abs(place.Tx - expected.Tx) + abs(place.Ty - expected.Ty) < 1e-6 * u.arcsec


def test_the_header_holds_for_the_whole_series(cube):
    data, header, _ = opened(cube)
    assert np.isnan(data[2][night()[2].mask]).all()
    dates = Time([header[f"DATE-{kind}"] for kind in ("BEG", "AVG", "END")])
    assert_allclose((dates - START).sec, [0, SECONDS.mean() + 1, 102], atol=1e-5)
    assert (header["CTYPE3"], header["FILENAME"]) == ("UTC--TAB", "night.fits")
    assert not {"SR_R0", "SR_CALIB", "REMARK"} & set(header)
    # SOLARNET's section 17 asks for these beside VAR_KEYS.
    assert (header["SOLARNET"], header["EXTNAME"], header["OBS_HDU"]) == (-1, "PRIMARY", 0)
    assert list(header["HISTORY"]) == ["Restored", "Aligned"]


def test_the_tables_have_each_images_cards(cube):
    table = Table.read(cube, hdu="SR_IMAGES")
    assert_allclose(table["SR_R0"], [0.1, 0.11, 0.12, 0.13])
    assert list(table["SR_CALIB"]) == [True, False, True, True]
    assert table["REMARK"][2] == "clouds"
    assert "burst 3" in table["HISTORY"][3]
    extension, keys = fits.getval(cube, "VAR_KEYS").split(";")
    assert "SR_R0" in keys.split(",")
    assert fits.getdata(cube, extension)["SR_R0"].shape == (1, 4, 1, 1)


@pytest.mark.parametrize("lazy", [False, True])
def test_reading_gives_the_series_back(cube, lazy, tmp_path):
    images = io.read(cube, lazy=lazy)
    for array in images[2].data, images[2].mask, images[2].uncertainty.array:
        assert isinstance(array, StoredArray) == lazy
    assert_same(images, night())
    io.write(images[1:], tmp_path / "again.fits.gz")
    assert_same(io.read(tmp_path / "again.fits.gz", lazy=lazy), night()[1:])


def test_the_sample_of_version_1_opens():
    assert_same(io.read(Path(__file__).parent / "data" / "series_version_1.fits.gz"), night())


def test_one_plane_and_one_image(cube, tmp_path):
    assert_same([io.read(cube, plane={"UTC": 2})], night()[2:3])
    io.write(night()[2:3], tmp_path / "one.fits")
    assert_same(io.read(tmp_path / "one.fits"), night()[2:3])
    assert_allclose(opened(tmp_path / "one.fits")[2].pixel_to_world_values(0, 0, 0)[2], 12.5)


def test_the_commands_see_a_cube(cube, tmp_path):
    source = open_source(cube)
    assert source.lead == (4,)
    assert_allclose((Time(frame_times(source)) - START).sec, SECONDS, atol=1e-5)
    joined = io.read(cube, join=True)
    assert_allclose(joined.meta["FRAME_R0"], [0.2, 0.21, 0.22, 0.23])
    assert_array_equal(joined.mask[2], night()[2].mask)
    io.write(joined, tmp_path / "plain.fits")
    assert series_of(open_source(tmp_path / "plain.fits")) is None
    assert_allclose(io.read(tmp_path / "plain.fits").meta["FRAME_R0"], [0.2, 0.21, 0.22, 0.23])


def test_a_cube_that_was_cut_is_no_longer_taken_for_the_series(tmp_path):
    io.write([NDData(np.ones(SHAPE), meta={"N": n}) for n in range(4)], tmp_path / "a.fits")
    with fits.open(tmp_path / "a.fits") as hdus:
        hdus[0].data = hdus[0].data[1:]
        hdus.writeto(tmp_path / "cut.fits")
    with pytest.warns(SolarRestoreWarning, match="cut or reshaped"):
        assert io.read(tmp_path / "cut.fits").data.shape == (3, *SHAPE)


def test_later_changes_to_the_cube_reach_each_image(tmp_path):
    metas = [cards_of(n) | {"DATAMAX": 1.0} for n in range(2)]
    io.write([NDData(np.ones(SHAPE), meta=meta) for meta in metas], tmp_path / "a.fits")
    with fits.open(tmp_path / "a.fits", "update") as hdus:
        hdus[0].header.update(CRVAL1=7.0, HISTORY="Edited")
    meta = io.read(tmp_path / "a.fits")[1].meta
    assert (meta["CRVAL1"], "DATAMAX" in meta) == (7, False)
    assert meta["HISTORY"].split() == ["Restored", "from", "burst", "1", "Aligned", "Edited"]


def test_bare_integers_are_numbered(tmp_path):
    frames = np.random.default_rng(1).integers(0, 65535, (3, *SHAPE), dtype="u2")
    io.write(tuple(frames), tmp_path / "a.fits")
    data, _, wcs = opened(tmp_path / "a.fits")
    assert_array_equal(data, frames, strict=True)
    assert wcs.pixel_to_world_values(0, 0, 2)[2] == 2
    assert_array_equal([image.data for image in io.read(tmp_path / "a.fits")], frames, strict=True)


def test_times_without_a_sky_on_another_scale(tmp_path):
    images = [NDData(np.ones(SHAPE), meta=cards_of(n, {"TIMESYS": "TAI"})) for n in range(4)]
    io.write(images, tmp_path / "a.fits")
    time = opened(tmp_path / "a.fits")[2].pixel_to_world(0, 0, 3)[2]
    assert abs((time - Time(START.isot, scale="tai")).sec - 101) < 1e-5


@pytest.mark.filterwarnings("ignore:CTYPE. value")  # sunpy still reads the old names
@pytest.mark.parametrize("change", ["CD matrix", "sunpy's names"])
def test_astropy_finds_the_coordinates_that_sunpy_does(change, tmp_path):
    grid = {key: value for key, value in GRID.items() if key[:5] not in ("CDELT", "CROTA")}
    grid |= {"CD1_1": 0.4, "CD1_2": 0.3, "CD2_1": -0.3, "CD2_2": 0.4}
    if change == "sunpy's names":
        grid = GRID | {"CTYPE1": "solar_x", "CTYPE2": "solar_y"}
    maps = [sunpy.map.GenericMap(np.ones(SHAPE), cards_of(n, grid)) for n in range(2)]
    io.write(maps, tmp_path / "a.fits")
    world = opened(tmp_path / "a.fits")[2].pixel_to_world_values(12, 9, 1)
    sky = sunpy.map.GenericMap(np.ones(SHAPE), cards_of(0, GRID if "CROTA2" in grid else grid)).wcs
    assert_allclose(world, [*sky.pixel_to_world_values(12, 9), 86391], atol=1e-9)
    assert io.read(tmp_path / "a.fits")[1].meta["CTYPE1"] == grid["CTYPE1"]


def test_images_that_point_elsewhere_give_the_cube_no_sky(tmp_path):
    maps = night()
    maps[2].meta["CRVAL1"] += 1
    with pytest.warns(SolarRestoreWarning, match="Image 2 .*SeriesAligner"):
        io.write(maps, tmp_path / "a.fits")
    assert not set(GRID) & set(opened(tmp_path / "a.fits")[1])
    assert_same(io.read(tmp_path / "a.fits"), maps)


def test_units_and_uncertainties_are_converted_to_one_form(tmp_path):
    ones = np.ones(SHAPE)
    images = [
        NDData(ones, unit="m", uncertainty=StdDevUncertainty(ones)),
        NDData(ones, unit="km", uncertainty=VarianceUncertainty(4 * ones)),
    ]
    io.write(images, tmp_path / "a.fits")
    second = io.read(tmp_path / "a.fits")[1]
    assert (second.unit, second.uncertainty.unit) == (u.m, u.m)
    assert_allclose([second.data, second.uncertainty.array], [1000 * ones, 2000 * ones])


def test_each_lazy_image_is_computed_once(tmp_path):
    calls = []

    def compute(index, window):
        calls.append(index)
        return np.where(np.eye(*SHAPE), np.nan, index)[window]

    stores = [ComputedWindows(compute, SHAPE, np.dtype("f4"), FrameCache(), n) for n in range(3)]
    arrays = [StoredArray(store, None) for store in stores]
    io.write([NDData(data, mask=gaps_of(data)) for data in arrays], tmp_path / "a.fits")
    assert calls == [0, 1, 2]
    assert_array_equal(io.read(tmp_path / "a.fits")[1].mask, np.eye(*SHAPE, dtype=bool))


def test_time_may_depend_on_two_axes():
    header, seconds = (
        fits.PrimaryHDU(np.zeros((2, 4, 3, 5, 5))).header,
        np.arange(6.0).reshape(2, 3),
    )
    axes = [
        CubeAxis("WAVE", "Wavelength", "m", np.array([1.0, 2, 4])),
        CubeAxis("STOKES", "Stokes", first=1),
        CubeAxis("UTC", "Time", "s", seconds),
    ]
    hdus = fits.HDUList([fits.PrimaryHDU(), *describe_axes(header, axes)])
    assert_allclose(
        WCS(header, hdus, fix=False).pixel_to_world_values(0, 0, 2, 3, 1)[2:], [4, 4, 5]
    )


@pytest.mark.parametrize(
    ("series", "name", "options", "message"),
    [
        ([np.ones((4, 4)), np.ones((4, 5))], "a.fits", {}, "SeriesAligner"),
        ([{"wide": np.ones((4, 4))}], "a.fits", {}, "each channel"),
        ([np.ones((2, 4, 4))], "a.fits", {}, "2-D images"),
        ([], "a.fits", {}, "empty"),
        ([np.ones((4, 4))], "a.fits", {"frame_rate": 5}, "Only a movie"),
        ([np.ones((4, 4))], "a.gif", {"frame_rate": 0}, "frame_rate"),
        ([np.full((4, 4), np.nan)], "a.gif", {}, "Every pixel is missing"),
        (np.ones((4, 4)), "a.mp4", {}, "needs a series"),
    ],
)
def test_refusals_leave_no_file(series, name, options, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        io.write(series, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["a.ser", "a.tif"])
def test_ser_and_tiff_take_a_series(name, tmp_path):
    frames = np.random.default_rng(2).integers(0, 255, (2, *SHAPE), dtype="u1")
    io.write(list(frames), tmp_path / name)
    assert_array_equal(io.read(tmp_path / name).data, frames, strict=True)


def decoded(path):
    if path.suffix == ".gif":
        with Image.open(path) as movie:
            return np.array([frame.convert("L") for frame in ImageSequence.Iterator(movie)], int)
    import av

    with av.open(str(path)) as movie:
        codec = movie.streams.video[0].codec_context
        assert (codec.name, codec.pix_fmt, movie.streams.video[0].average_rate) == (
            "h264",
            "yuv420p",
            5,
        )
        return np.array([f.to_ndarray(format="rgb24")[..., 1] for f in movie.decode(video=0)], int)


@pytest.mark.parametrize("name", ["a.gif", "a.mp4"])
def test_a_movie_has_one_grey_scale_a_clock_and_a_bar(name, tmp_path):
    if name == "a.mp4":
        pytest.importorskip("av")
    frames = np.zeros((3, 15, 32))  # enlarged 16 times
    frames[:, :5] = np.array([-2, 2, 4])[:, None, None]
    frames[:, 10:, :8] = np.nan
    maps = [sunpy.map.GenericMap(frame, cards_of(n)) for n, frame in enumerate(frames)]
    io.write(maps, tmp_path / name, frame_rate=5)
    movie = decoded(tmp_path / name)
    assert_allclose(movie[:, 200, 256], [64, 191, 255], atol=3)
    assert_allclose(movie[:, 40, [64, 256]], [[0, 128]] * 3, atol=3)
    assert np.abs(movie[0, 244:, :250] - movie[1, 244:, :250]).max() > 128
    assert (movie[0, 254, -72:] > 128).sum() == 2 / 0.5 * 16  # a bar of 2 arcsec


@pytest.mark.parametrize("shape", [(2, 3, 3), (2, 5, 2101), (2, 601, 7)])
def test_any_cube_gives_a_movie_of_even_and_moderate_size(shape, tmp_path):
    io.write(np.ones(shape), tmp_path / "a.gif")
    count, height, width = (movie := decoded(tmp_path / "a.gif")).shape
    assert (count, height % 2, width % 2) == (2, 0, 0)
    assert 512 <= width <= 1024
    assert movie[0, 0, width // 2] == 128


def test_a_filled_border_does_not_set_the_grey_scale(tmp_path):
    frames = np.tile(np.linspace(10, 20, 512), (2, 8, 1))
    frames[:, :2] = -200
    io.write(frames, tmp_path / "a.gif")
    assert_allclose(decoded(tmp_path / "a.gif")[0, 0], np.linspace(0, 255, 512), atol=1.5)


def test_mp4_names_the_missing_library(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(ImportError, match=r"\.\[video\]"):
        io.write(np.ones((2, 4, 4)), tmp_path / "a.mp4")
