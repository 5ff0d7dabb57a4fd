"""Observatories' raw files, made to their descriptions."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest
import sunpy.map
from astropy.io import fits
from astropy.nddata import NDData
from numpy.testing import assert_allclose, assert_array_equal

from solarrestore import LuckyStacker, io
from solarrestore._containers import unpack
from solarrestore._containers.optics import Optics
from solarrestore._containers.seeing import StatedSeeing
from solarrestore.exceptions import SolarRestoreWarning

from .helpers import run

START, STEP = np.datetime64("2024-05-10T08:00:00", "us"), np.timedelta64(27, "ms")
SKY = {"CTYPE1": "HPLN-TAN", "CTYPE2": "HPLT-TAN", "CUNIT1": "arcsec", "CUNIT2": "arcsec"}
QUICK = "--method lucky --keep 1.0"


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def counts(frames):
    return np.rint(2000 * frames[:, :64, :80]).astype("u2")


def save(name, *hdus):
    Path(name).parent.mkdir(exist_ok=True)
    fits.HDUList(list(hdus)).writeto(name)
    return name


def in_extensions(images, cards=lambda index: {}, name="a.fits", first=1, kind=fits.ImageHDU):
    headers = [fits.Header(cards(index)) for index in range(len(images))]
    primary = fits.PrimaryHDU(header=fits.Header({"TELDIAM": 0.76}))
    primary = primary if first else fits.PrimaryHDU(images[0], headers[0])
    pairs = list(zip(images, headers, strict=True))[1 - first :]
    return save(name, primary, *(kind(*pair) for pair in pairs))


def sst_cube(name, data, numbers, state="8542_8542_+0090_lc0", camera="Crisp-T", tiled=False):
    cards = {"SOLARNET": 0.5, "TAB_HDUS": "TABULATIONS;DATE-BEG", "DATE-OBS": "2024-05-10T07:00:00"}
    cards |= {"CAMERA": camera, "STATE": state, "WAVELNTH": 854.2, "WAVEUNIT": -9}
    cards |= {"XPOSURE": 0.01, "ATMOS_R0": 0.1 + numbers[0] / 1e4}
    times = fits.Column("DATE-BEG", "A26", array=(START + STEP * np.array(numbers)).astype(str))
    table = fits.TableHDU.from_columns([times], name="TABULATIONS")
    if tiled:
        return save(name, fits.PrimaryHDU(None, fits.Header(cards)), fits.CompImageHDU(data), table)
    return save(name, fits.PrimaryHDU(data, fits.Header(cards)), table)


def stated(image):
    burst = unpack(image).bursts[0]
    return Optics(None, None, None).completed(burst), StatedSeeing.of(burst)


class TestOneFrameToEachExtension:
    @pytest.mark.parametrize("lazy", [False, True])
    @pytest.mark.parametrize("first", [0, 1])
    @pytest.mark.parametrize("name", ["", "IMG", "IMG{}"])
    def test_all_frames_are_read_and_dated(self, counts, name, first, lazy):
        def cards(index):
            named = {"EXTNAME": name.format(index)} if name and index >= 1 - first else {}
            return {"DATE": str(START + index * STEP)} | named

        cube = io.read(in_extensions(counts, cards, first=first), lazy=lazy)
        assert_array_equal(pickle.loads(pickle.dumps(cube.data)), counts)
        assert_array_equal(cube.meta["FRAME_TIMES"], START + STEP * np.arange(10))
        assert cube.meta.get("TELDIAM") == (0.76 if first else None)

    def test_compressed_ones_too(self, counts):
        tiled = in_extensions(counts[:3], kind=fits.CompImageHDU)
        Path("b.fits.gz").write_bytes(
            gzip.compress(Path(in_extensions(counts, name="b.fits")).read_bytes())
        )
        assert_array_equal(io.read(tiled).data, counts[:3])
        assert_array_equal(io.read("b.fits.gz").data, counts)

    def test_a_thousand_frames_are_all_there(self):
        one = Path(in_extensions(np.ones((1, 4, 4), "u1"))).read_bytes()
        Path("b.fits").write_bytes(one + one[2880:] * 1001)
        assert io.read("b.fits").data.shape == (1002, 4, 4)

    def test_each_file_is_a_burst(self, counts):
        for name, part in ("a", counts[:5]), ("b", counts[5:]):
            in_extensions(part, name=f"in/{name}.fit")
        assert run(f"restore in -o out {QUICK}").exit_code == 0
        assert_allclose(fits.getdata("out/b.fits"), LuckyStacker(keep=1.0).transform(counts[5:]))

    @pytest.mark.parametrize("names", [("SCI", "ERR", "DQ"), ("I", "Q", "U"), ("", "HITS", "MASK")])
    def test_other_quantities_are_no_frames(self, counts, names):
        file = in_extensions(counts[:3], lambda index: {"EXTNAME": names[index]})
        assert_array_equal(io.read(file).data, counts[0])

    def test_a_file_that_was_cut_short_keeps_its_whole_frames(self, counts):
        Path("b.fits").write_bytes(Path(in_extensions(counts)).read_bytes()[:-5000])
        with pytest.warns(SolarRestoreWarning, match="follows frame 8"):
            assert_array_equal(io.read("b.fits").data, counts[:9])

    def test_despiking_keeps_every_extension(self, counts):
        hit = counts[:3].copy()
        hit[2, 30, 40] = 60000
        in_extensions(hit, lambda index: {"OWN": index})
        assert run("despike a.fits -o b.fits").exit_code == 0
        with fits.open("b.fits") as hdus:
            assert [hdu.header.get("OWN") for hdu in hdus] == [None, 0, 1, 2]
            assert_allclose([hdu.data for hdu in hdus[1:]], counts[:3], rtol=0.05)


class TestCamerasInTurn:
    @pytest.mark.parametrize(
        ("card", "values"),
        [("EXTNAME", ["CAM1", "CAM2"]), ("WAVELNTH", [430.7, 450.6]), ("CAMERA", ["a", "b"])],
    )
    def test_headers_that_show_them_demand_a_choice(self, counts, card, values):
        file = in_extensions(counts, lambda index: {card: values[index % 2]})
        with pytest.raises(ValueError, match=r"2 cameras in turn.*--plane CAMERA=1"):
            io.read(file)
        second = io.read(file, plane={"CAMERA": 1})
        assert_array_equal(second.data, counts[1::2])
        assert card == "EXTNAME" or second.meta[card] == values[1]

    @pytest.mark.parametrize("other", [lambda x: x * 0.97, lambda x: x[:, :, ::-1]])
    @pytest.mark.parametrize("first", [0, 1])
    def test_pixels_that_show_them_warn(self, counts, other, first):
        both = np.stack([counts, other(counts).astype("u2")], axis=1).reshape(20, 64, 80)
        file = in_extensions(both, first=first)
        with pytest.warns(SolarRestoreWarning, match="two cameras in turn"):
            io.read(file)
        assert_array_equal(io.read(file, plane={"camera": 0}).data, counts)
        with pytest.raises(ValueError, match="from 0 to 1"):
            io.read(file, plane={"CAMERA": 2})


class TestSST:
    @pytest.mark.parametrize("tiled", [False, True])
    def test_the_table_dates_the_frames(self, counts, tiled):
        cube = io.read(sst_cube("a.fits", counts, range(10), tiled=tiled))
        assert_array_equal(cube.data, counts)
        assert_array_equal(cube.meta["FRAME_TIMES"], START + STEP * np.arange(10))
        meta = LuckyStacker(keep=1.0).transform(cube).meta
        assert meta["DATE-OBS"] == meta["DATE-BEG"] == "2024-05-10T08:00:00.000"
        assert (meta["DATE-END"], meta.get("TAB_HDUS")) == ("2024-05-10T08:00:00.253", None)

    def test_a_table_of_another_length_is_named(self, counts):
        with pytest.warns(SolarRestoreWarning, match="a date for each of the 10"):
            assert "FRAME_TIMES" not in io.read(sst_cube("a.fits", counts, range(9))).meta

    def wide_band(self, counts):
        """Two scans, in which the modulator's two states take turns."""
        for scan, state in np.ndindex(2, 2):
            own = 4 * scan + state + np.array([0, 2])
            name = f"8542_8542_+0090_lc{state}"
            sst_cube(f"in/{scan}_{state}.fits", counts[own], own + 1000 * scan, name, "Crisp-W")

    def test_cubes_are_joined_in_the_order_of_time(self, counts):
        self.wide_band(counts)
        cube = io.read("in", join=True)
        assert_array_equal(cube.data, counts[:8])
        assert_allclose(stated(cube)[1].r0[:5], [0.1, 0.1001, 0.1, 0.1001, 0.2004])

    @pytest.mark.parametrize("options", ["--gap 5", "--join --frames 4"])
    def test_the_command_makes_a_burst_of_each_scan(self, counts, options):
        self.wide_band(counts)
        assert run(f"restore in -o out {QUICK} {options}").exit_code == 0
        assert len(list(Path("out").iterdir())) == 2
        expected = LuckyStacker(keep=1.0).transform(counts[4:8])
        assert_allclose(fits.getdata("out/1_0_00000.fits"), expected)

    def test_a_burst_may_begin_within_a_cube(self, counts):
        sst_cube("in/a.fits", counts[:5], range(5))
        sst_cube("in/b.fits", counts[5:], range(5, 10))
        assert run(f"restore in -o out {QUICK} --join --frames 3").exit_code == 0
        for name, part in ("a_00003", counts[3:6]), ("b_00001", counts[6:]):
            assert_allclose(
                fits.getdata(f"out/{name}.fits"), LuckyStacker(keep=1.0).transform(part)
            )

    def test_a_narrow_bands_states_are_not_joined_in_silence(self, counts):
        sst_cube("in/a.fits", counts[:5], range(5))
        sst_cube("in/b.fits", counts[5:], range(5, 10), "8542_8542_+0150_lc1")
        with pytest.warns(SolarRestoreWarning, match=r"854.209, 854.215\) and 2 polarisation"):
            io.read("in", join=True)
        assert run(f"restore in -o out {QUICK} --gap 5").stdout.count("5 of 5 frames") == 2

    def test_cubes_of_other_shapes_cannot_be_joined(self, counts):
        files = [sst_cube(f"{n}.fits", counts[:, :n], range(10)) for n in (30, 40)]
        with pytest.raises(ValueError, match=r"'40\.fits' cannot be joined"):
            io.read(files, join=True)

    def test_the_earliest_chromis_files_are_little_endian(self, counts):
        header = fits.Header({"DATE": str(START), "INTERVAL": 0.027})
        fits.writeto("a.fits", (counts << 4).astype("<u2").view(">i2"), header)
        cube = io.read("a.fits")
        assert_array_equal(cube.data, counts)
        assert cube.meta["FRAME_TIMES"][-1] == START + 9 * STEP
        for factor in 1, 16, 1 / 16:
            fits.writeto(
                "b.fits", ordinary := (counts * factor).astype("i2"), header, overwrite=True
            )
            assert_array_equal(io.read("b.fits").data, ordinary)


VBI = SKY | {"CDELT1": 0.011, "CDELT2": 0.011, "PC1_1": 0.966, "PC2_2": 0.987, "CRPIX3": 1}
VBI |= {"TELESCOP": "Daniel K. Inouye Solar Telescope", "APERTURE": "5mm"}
VBI |= {"CTYPE3": "AWAV", "CUNIT3": "nm", "CRVAL3": 431.5, "DATE-BEG": str(START)}
LEVELS = {
    0: {"WAVELNTH": 430.5, "AO___001": 0.15, "AO___002": True, "CAM__004": 0.7, "AO___009": 3},
    1: {"LINEWAV": 430.5, "WAVEUNIT": -9, "ATMOS_R0": 0.15, "AO_LOCK": True, "XPOSURE": 0.7},
}


@pytest.mark.parametrize("level", LEVELS)
def test_dkists_headers_give_its_optics(counts, level):
    fits.writeto("a.fits", counts[:1], fits.Header(VBI | LEVELS[level]))
    optics, seeing = stated(io.read("a.fits"))
    assert_allclose(list(vars(optics).values()), [4, 430.5e-9, 0.011 * 0.9765], rtol=1e-4)
    assert (seeing.r0[0], seeing.has_lock, seeing.exposure) == (0.15, True, 0.0007)


def test_dkists_rule_for_r0_holds_at_level_0(counts):
    assert np.isnan(stated(NDData(counts[0], meta=LEVELS[0] | {"AO___009": 101}))[1].r0).all()


def test_pixels_that_are_far_from_square_are_refused(counts):
    with pytest.raises(ValueError, match="not square"):
        stated(sunpy.map.Map(counts[0], SKY | {"CDELT1": 0.1, "CDELT2": 0.11}))


def test_numbers_that_are_stored_as_text(counts):
    cards = SKY | {"CDELT1": "0.059", "CDELT2": " 5.9D-2", "CRVAL1": "100", "CRPIX1": "1"}
    cards |= {"CTYPE3": "Time", "CUNIT3": "seconds", "CDELT3": "0.1", "DATE_OBS": str(START)}
    fits.writeto("a.fits", counts, fits.Header(cards))
    cube = io.read("a.fits")
    assert_allclose(stated(cube)[0].pixel_scale, 0.059)
    assert_allclose(cube.wcs.pixel_to_world_values(0, 0, 0)[0] * 3600, 100)
    assert unpack(cube).bursts[0].frame_times()[-1] == START + np.timedelta64(900, "ms")


@pytest.mark.parametrize(
    ("first", "second", "found"),
    [
        ({"WAVELNTH": 854.2}, {"WAVELNTH": 854.206}, "2 wavelengths"),
        ({"LINEWAV": 656.0}, {"LINEWAV": 657.0}, "2 wavelengths"),
        ({"STATE": "5896_5896_+0092_lc4"}, {"STATE": "5896_5896_-0092_lc4"}, "589.5908, 589.6092"),
        ({"STATE": "wheel00005_hrz32061"}, {"STATE": "wheel00005_hrz32500"}, "2 filter settings"),
        ({"LCSTATE": 0}, {"LCSTATE": 1}, "2 polarisation states"),
        ({"VTF__021": 1}, {"VTF__021": 2}, "2 polarisation states"),
        ({"CTYPE3": "STOKES", "CRVAL3": 1}, {"CTYPE3": "STOKES", "CRVAL3": 4}, "2 polarisation"),
        ({"CAMERA": "Crisp-T"}, {"CAMERA": "Crisp-R"}, "2 cameras"),
    ],
)
def test_frames_of_several_states_warn(counts, first, second, found):
    frames = [NDData(frame, meta=(first, second)[n % 2]) for n, frame in enumerate(counts[:4])]
    with pytest.warns(SolarRestoreWarning, match=f"{found}.*Give each its own burst"):
        LuckyStacker(keep=1.0).transform(frames)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"WAVELNTH": 854.2, "WAVEUNIT": -9}, {"WAVELNTH": 8542, "WAVEUNIT": "Angstrom"}),
        ({"WAVELNTH": 854.2}, {"WAVELNTH": float(np.float32(854.2))}),
        (
            {"CAMERA": "Crisp-W", "STATE": "8542_8542_+0090_lc0", "LCSTATE": 0},
            {"CAMERA": "Crisp-W", "STATE": "8542_8542_-0060_lc1", "LCSTATE": 1},
        ),
    ],
)
def test_frames_of_one_scene_do_not(counts, first, second):
    frames = [NDData(frame, meta=(first, second)[n % 2]) for n, frame in enumerate(counts[:4])]
    assert LuckyStacker(keep=1.0).transform(frames).meta["NCOMBINE"] == 4


def test_info_sums_up_each_folder(counts):
    for index in range(9):
        time = START + STEP * (index % 3) + np.timedelta64(20 * (index // 3), "s")
        cards = {"DATE-BEG": str(time), "TELDIAM": 1, "LCSTATE": index % 2}
        cards |= {"XPOSURE": 0.01, "ATMOS_R0": 0.1 + index / 100}
        save(f"in/{index}.fits", fits.PrimaryHDU(counts[index], fits.Header(cards)))
    sst_cube("in/more/a.fits", counts, range(10))
    io.write(LuckyStacker().transform(NDData(counts)), "in/sharp.fits")
    text = " ".join(run("info in").stdout.split())
    for line in (
        "Files 9: 0.fits to 8.fits",
        "Results 1 file(s)",
        "Frames 9 Times 2024-05-10T08:00:00.000000 to 2024-05-10T08:00:40.054000, 0.027 s apart",
        "Bursts 3 of 3 frames, 20 s apart; split them with --gap 0.73",
        "States 2 polarisation states (0, 1)",
        "Diameter 1 m, from TELDIAM",
        "r0 10 to 18 cm",
        "Frames 10",
    ):
        assert line in text
    assert text.count("Format") == 2
