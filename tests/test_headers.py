"""Headers as observatories write them, and values as people type them."""

import os
import warnings
from pathlib import Path
from pkgutil import resolve_name

import astropy.units as u
import numpy as np
import pytest
import sunpy.data.test
import sunpy.map
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from solarrestore import LuckyStacker, SoftMorphFilter, io
from solarrestore._containers import unpack
from solarrestore._containers.optics import Optics, stated_wavelength
from solarrestore.exceptions import SolarRestoreWarning
from solarrestore.io._headers import HeaderText, mended

from .containers import sky
from .helpers import run
from .subjects import DATA

SKY = {"CTYPE1": "HPLN-TAN", "CTYPE2": "HPLT-TAN", "CUNIT1": "arcsec", "CUNIT2": "arcsec"}
SCALED = SKY | {"CDELT1": 0.06, "CDELT2": 0.06}
SHIPPED = Path(sunpy.data.test.__file__).parent
QUICK = "--method lucky --keep 1.0"


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(data, cards, *more, name="a.fits"):
    with warnings.catch_warnings(action="ignore"):
        hdu = fits.PrimaryHDU(data)
        hdu.header.extend(cards) if isinstance(cards, fits.Header) else hdu.header.update(cards)
        fits.HDUList([hdu, *more]).writeto(name, output_verify="ignore", overwrite=True)
    return name


def optics(path, **options):
    return Optics(None, None, None).completed(unpack(io.read(path, **options)).bursts[0])


def valid_header(path):
    with fits.open(path, memmap=False) as hdus:
        hdus.verify("exception")
        return hdus[0].header


@pytest.mark.parametrize("path", sorted(SHIPPED.glob("*.header")), ids=lambda path: path.name[:24])
def test_every_header_that_sunpy_ships_gives_sunpys_map(path):
    with warnings.catch_warnings(action="ignore"):
        header = fits.Header.fromtextfile(path)
        header.strip()
        for key in "BLANK", "CHECKSUM", "DATASUM":
            header.remove(key, ignore_missing=True, remove_all=True)
        header.remove("INN_FOV", ignore_missing=True)  # Metis's occulter would mask all the pixels
        theirs = sunpy.map.Map(write(DATA[0], header), memmap=False)
        ours = io.read("a.fits")
        io.write(ours, "b.fits")
        written = sunpy.map.Map("b.fits", memmap=False)
        for made in ours, written:
            assert (type(made), made.unit) == (type(theirs), theirs.unit)
            assert str(made.exposure_time) == str(theirs.exposure_time)
            assert_allclose(sky(made, 3, 5), sky(theirs, 3, 5), atol=1e-6)
            for key, comment in theirs.meta["keycomments"].items():
                if (
                    key in theirs.meta
                    and 2 < len(key) <= 8
                    and key not in ("SIMPLE", "BITPIX", "EXTEND")
                ):
                    # A card has room for 80 characters, and a value may be written more widely.
                    assert (
                        made.meta["keycomments"].get(key, "")[:20] == comment[:20]
                        or len(str(theirs.meta[key])) > 40
                    )
        for key, value in theirs.meta.items():
            assert key in ("", "keycomments") or str(ours.meta[key]).split() == str(value).split()
        first, second = (stated_wavelength(unpack(io.read(f"{n}.fits")).bursts[0]) for n in "ab")
        assert first == second


@pytest.mark.parametrize(
    "path", sorted(SHIPPED.glob("waveunit/*.header")), ids=lambda p: p.name[:8]
)
def test_headers_that_sunpy_cannot_map_still_give_their_wavelength(path):
    with warnings.catch_warnings(action="ignore"):
        header = fits.Header.fromtextfile(path)
        header.strip()
    burst = unpack(io.read(write(DATA[0], header))).bursts[0]
    expected = {"medn": 656.3e-9, "mq13": 656.3e-9, "svsm": 1083e-9, "na12": 1.98669}[path.name[:4]]
    assert stated_wavelength(burst).value == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("more", [{}, SCALED], ids=["NDData", "Map"])
@pytest.mark.parametrize(
    ("cards", "name", "value"),
    [
        ({"TELDIAM": (98, "[cm] aperture")}, "diameter", 0.98),
        ({"APERTURE": (98, "ENTRANCE DIAMETER [MM]")}, "diameter", 0.098),
        ({"APTDIA": (8, "aperture in inches")}, "diameter", 0.2032),
        ({"DIAMETER": (900, "[pixel] of the disc")}, "diameter", None),
        ({"WAVELNTH": (6563, "[A]")}, "wavelength", 656.3e-9),
        ({"WAVELNTH": (6563, "Wavelength of observation (ang)")}, "wavelength", 656.3e-9),
        ({"WAVELNTH": (656.3, "line centre, nm")}, "wavelength", 656.3e-9),
        ({"WAVELNTH": (6563, "of filter A")}, "wavelength", None),
        ({"WAVELNTH": 6563, "WAVEUNIT": "AA"}, "wavelength", 656.3e-9),
        ({"WAVELNTH": 0.6563, "WAVEUNIT": "microns"}, "wavelength", 656.3e-9),
        ({"WAVELNTH": "630 Nm"}, "wavelength", 630e-9),
        ({"WAVELNTH": 450.4, "CTYPE3": "AWAV", "CUNIT3": "nm"}, "wavelength", 450.4e-9),
        ({"LINEWAV": 430.5}, "wavelength", 430.5e-9),
    ],
)
def test_a_cards_unit_is_found(cards, name, value, more):
    assert getattr(optics(write(DATA[0], cards | more)), name) == pytest.approx(value)
    io.write(io.read("a.fits"), "b.fits")
    assert getattr(optics("b.fits"), name) == pytest.approx(value)


@pytest.mark.parametrize(
    ("cards", "scale"),
    [
        ({"FOCALLEN": 4000, "XPIXSZ": 2.9}, 0.149542),
        ({"FOCALLEN": (4, "[m]"), "XPIXSZ": 2.9, "YPIXSZ": 2.9}, 0.149542),
        ({"FOCALLEN": 0, "XPIXSZ": 2.9}, None),
        (SKY | {"CD1_1": 0.06, "CD2_2": 0.06}, 0.06),
        (SKY | {"CD1_2": -0.06, "CD2_1": 0.06}, 0.06),
    ],
)
@pytest.mark.parametrize("data", [DATA, DATA[0]], ids=["cube", "image"])
def test_the_pixel_scale_is_found(cards, scale, data):
    assert optics(write(data, cards)).pixel_scale == (scale and pytest.approx(scale, rel=1e-5))


def test_a_map_of_the_users_with_a_sparse_matrix():
    with warnings.catch_warnings(action="ignore"):
        maps = [sunpy.map.Map(f, SKY | {"CD1_1": 0.06, "CD2_2": 0.06}) for f in DATA]
    assert Optics(1, 1, None).completed(unpack(maps).bursts[0]).pixel_scale == pytest.approx(0.06)
    assert "cd1_2" not in maps[0].meta


@pytest.mark.parametrize(
    ("name", "value", "texts"),
    [
        ("diameter", 0.98, ["98 CM", "0,98 m", "980MM", "0.98 Metres", " 98\u00a0cm"]),
        ("diameter", 0.2032, ["8 inch", '8"', "8 in", "8 inches"]),
        ("diameter", 1.5, ["1,500 m", "1,500 mm", "1 500 mm", "1.500,0 mm"]),
        ("wavelength", 656.3e-9, ["6563 A", "6563 Angstroms", "6563Å", "6,563 A", "656,3 NM"]),
        ("wavelength", 656.3e-9, ["0.6563 microns", "0,6563 µm", "6.563e3 ångström"]),
        ("pixel_scale", 0.06, ['0.06"', "0.06 arcsec/px", "0,06\u2033/pixel", "60 mas", "0.06''"]),
        ("pixel_scale", 0.06, ["0.06 arc seconds per pixel", ".06 arcsec / pix", "0.001'"]),
    ],
)
def test_typed_values(name, value, texts):
    for text in texts:
        given = dict.fromkeys(("diameter", "wavelength", "pixel_scale")) | {name: text}
        assert getattr(Optics.from_parameters(**given), name) == pytest.approx(value), text


@pytest.mark.parametrize(
    ("text", "message"),
    [("1,500 cm", "may mean 1500 cm or 1.5 cm"), ("98", "with a unit"), ("9,8,1 cm", "such as")],
)
def test_a_doubtful_value_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        Optics.from_parameters(text, None, None)


def sst_cube(n_waves, n_stokes, turn=0.0, drift=0.0):
    """As SSTRED writes one: the field's corners, the wavelength and the time in one table."""
    scan, wave, y, x = np.meshgrid(range(6), range(n_waves), [0, 63], [0, 71], indexing="ij")
    place = 0.059 * (x + 1j * y) * np.exp(1j * turn) - 519 - 227j + drift * scan
    table = np.stack([place.real, place.imag, 854 + 0.1 * wave, 30000 + scan**2 + wave], axis=-1)
    columns = [
        fits.Column(
            "ALL", f"{table.size}D", dim=str(table.shape[::-1]).replace(" ", ""), array=table[None]
        ),
        fits.Column("HPLN-INDEX", "2E", array=[[1, 72]]),
        fits.Column("HPLT-INDEX", "2E", array=[[1, 64]]),
    ]
    cards = {"CTYPE4": "STOKES", "DATEREF": "2022-05-16T00:00:00", "XPOSURE": (20, "[ms]")}
    axes = {1: ("HPLN", "arcsec"), 2: ("HPLT", "arcsec"), 3: ("WAVE", "nm"), 5: ("UTC-", "s")}
    for m, (n, (kind, unit)) in enumerate(axes.items(), 1):
        cards |= {f"CTYPE{n}": f"{kind}-TAB", f"CUNIT{n}": unit, f"CDELT{n}": 1, f"PV{n}_3": m}
        cards |= {f"PS{n}_0": "WCS-TAB", f"PS{n}_1": "ALL"}
    cards |= {"PS1_2": "HPLN-INDEX", "PS2_2": "HPLT-INDEX"}
    levels = 1 + np.arange(n_stokes * n_waves, dtype="f4").reshape(n_stokes, n_waves, 1, 1)
    return write(
        DATA[:, None, None] * levels, cards, fits.BinTableHDU.from_columns(columns, name="WCS-TAB")
    )


@pytest.mark.parametrize(("turn", "drift"), [(0, 0), (0.5, 0.1)])
def test_tabulated_coordinates(turn, drift):
    cube = io.read(sst_cube(1, 1, turn, drift))
    found = optics("a.fits")
    assert (found.pixel_scale, found.wavelength) == pytest.approx((0.059, 854e-9), rel=1e-5)
    place = 0.059 * (20 + 10j) * np.exp(1j * turn) - 519 - 227j
    assert_allclose(sky(cube, 10, 20, frame=4), [place.imag, place.real + 4 * drift], atol=1e-3)
    assert run(f"restore a.fits -o b.fits {QUICK}").exit_code == 0
    header = valid_header("b.fits")
    image = NDData(DATA[0], wcs=WCS(header, fix=False))
    assert_allclose(sky(image, 10, 20), [place.imag, place.real + 2.5 * drift], atol=1e-3)
    assert (header["DATE-BEG"], header["TELAPSE"]) == ("2022-05-16T08:20:00.000", 25.02)


def test_a_lost_table_gives_no_scale():
    with fits.open(sst_cube(1, 1), memmap=False) as hdus:
        hdus[0].writeto("b.fits")
    with pytest.warns(SolarRestoreWarning, match="lacks their table WCS-TAB"):
        assert optics("b.fits").pixel_scale is None


def test_only_time_is_a_bursts_axis():
    sst_cube(3, 2)
    outcome = run(f"restore a.fits -o b.fits {QUICK}")
    assert outcome.exit_code == 1
    assert "--plane WAVE=0 --plane STOKES=0" in outcome.stderr
    for lazy in False, True:
        cube = io.read("a.fits", plane={"wave": 2, 4: -1}, lazy=lazy)
        assert_array_equal(cube.data, 6 * DATA)
    assert run(f"restore a.fits -o b.fits {QUICK} --plane WAVE=1 --plane STOKES=0").exit_code == 0
    header = valid_header("b.fits")
    assert (header["WAVELNTH"], header["DATE-BEG"][11:19]) == (pytest.approx(854.1), "08:20:01")
    image = io.read("a.fits", plane={"WAVE": 0, "STOKES": 1, "UTC": 3})
    assert image.date.isot == "2022-05-16T08:20:09.000"
    with pytest.raises(ValueError, match="from 0 to 2, not 3"):
        io.read("a.fits", plane={"WAVE": 3})


@pytest.mark.parametrize("more", [{}, SCALED], ids=["cards", "WCS"])
@pytest.mark.parametrize("kind", ["WAVE", "STOKES", "FREQ"])
def test_other_planes_are_never_stacked(kind, more):
    cube = io.read(write(DATA[:, None], more | {"CTYPE4": kind}))
    for given in [cube, *[NDData(DATA, wcs=cube.wcs)] * bool(more)]:
        for estimator in LuckyStacker(), SoftMorphFilter(temporal=True):
            with pytest.raises(ValueError, match=r"planes run along.*--plane"):
                estimator.transform(given)
    assert SoftMorphFilter().transform(cube).data.shape == DATA.shape


@pytest.mark.parametrize(
    ("unit", "seconds"), [("ms", 1e-3), ("min", 60), ("minutes", 60), ("s", 1)]
)
@pytest.mark.parametrize("zero", ["DATEREF", "DATE-BEG"])
def test_a_time_axis_keeps_its_unit(unit, seconds, zero):
    cards = {"CTYPE3": "WAVE", "CUNIT3": "nm", "CRVAL3": 854.2, "CTYPE4": "STOKES", "WCSAXES": 5}
    cards |= {
        "CTYPE5": "UTC",
        "CUNIT5": unit,
        "CDELT5": 4,
        "CRPIX5": 1,
        zero: "2024-05-01T10:00:00",
    }
    write(DATA[:, None, None], SCALED | cards)
    assert run(f"restore a.fits -o b.fits {QUICK}").exit_code == 0
    header = valid_header("b.fits")
    assert WCS(header, fix=False).naxis == 2
    assert (header["DATE-BEG"], header["TELAPSE"]) == ("2024-05-01T10:00:00.000", 20 * seconds)


def test_a_mask_follows_the_chosen_plane():
    mask = DATA.mean() < DATA
    io.write(NDData(DATA, mask=mask, meta={"CTYPE3": "WAVE"}), "a.fits")
    image = io.read("a.fits", plane={"WAVE": 4})
    assert_array_equal(image.mask, mask[4])
    assert_array_equal(image.data, DATA[4])


def test_a_header_past_the_limit(monkeypatch):
    monkeypatch.setattr("solarrestore.io._fits_parts._MOST_HEADER", 1 << 13)
    write(DATA[0], {f"K{n}": n for n in range(200)})
    with pytest.raises(ValueError, match=r"a.fits.*limit of \d+ MiB"):
        io.read("a.fits")


@pytest.mark.skipif(os.name != "posix", reason="needs such names, and pipes")
def test_a_newline_in_a_name_and_a_pipe_as_the_output():
    write(DATA[0], SCALED, name="a\nb.fits")
    assert run(["despike", "a\nb.fits", "-o", "c.fits"]).exit_code == 0
    os.mkfifo("pipe.fits")
    for more in "", "--overwrite":
        outcome = run(f"despike c.fits -o pipe.fits {more}")
        assert (outcome.exit_code, "is a pipe" in outcome.stderr) == (1, True)


def test_info_names_each_card_and_goes_on_after_a_bad_file():
    cards = {"TELDIAM": (98, "[cm]"), "LINEWAV": 430.5, "FOCALLEN": 20000, "XPIXSZ": 2.9}
    write(
        DATA[0], cards | {"DATE-OBS": "2024-05-01T10:00:00", "XPOSURE": (20, "[ms]")}, name="b.fits"
    )
    Path("0.fits").write_bytes(b"SIMPLE")
    outcome = run(f"info 0.fits b.fits {sst_cube(1, 1)}")
    text = " ".join(outcome.stdout.split())
    assert (outcome.exit_code, "0.fits" in outcome.stderr) == (1, True)
    scale = (2.9 * u.um / (20 * u.m) * u.rad).to_value(u.arcsec)
    for line in (
        "64 rows x 72 columns",
        "Time 2024-05-01T10:00:00",
        "Exposure 0.02 s",
        "Diameter 0.98 m, from TELDIAM",
        "Wavelength 430.5 nm, from LINEWAV",
        f"Pixel scale {scale:.6g} arcsec, from FOCALLEN and XPIXSZ",
        "Frames 6",
        "to 2022-05-16T08:20:25",
        "Diameter unknown; pass --diameter",
    ):
        assert line in text


@pytest.mark.parametrize(
    "command",
    [f"restore in -o out {QUICK}", "despike in -o out", "score in", "info in"],
)
@pytest.mark.parametrize("where", ["opening", "unpacking"])
def test_no_exception_stops_a_batch(command, where, monkeypatch):
    Path("in").mkdir()
    for name in "abc":
        write(DATA, {}, name=f"in/{name}.fits")
    unpacker = "_cli.scoring.FileContainer" if command == "score in" else "io._read._image"
    target = "solarrestore." + ("io._formats.format_of" if where == "opening" else unpacker)
    original = resolve_name(target)

    def faulty(file, *more):
        if getattr(file, "path", file).name == "b.fits":
            raise ZeroDivisionError("oh")
        return original(file, *more)

    monkeypatch.setattr(target, faulty)
    outcome = run(command)
    assert outcome.exit_code == 1
    assert "b.fits: Unexpected ZeroDivisionError" in outcome.stderr
    assert "c.fits" in outcome.stdout


def test_solarnets_cards_claim_nothing_that_a_new_file_lacks(tmp_path):
    cards = {"SOLARNET": 0.5, "OBS_HDU": 1, "VAR_KEYS": "VAR-EXT-ATMOS_R0;ATMOS_R0"}
    io.write(NDData(DATA[0], meta=cards), tmp_path / "a.fits", extensions={"HITS": DATA[0] > 1})
    image, hits = (fits.getheader(tmp_path / "a.fits", number) for number in (0, 1))
    assert [key for key in cards if key in image] == ["SOLARNET", "OBS_HDU"]
    assert not any(key in hits for key in cards)


@pytest.mark.parametrize("more", [SCALED, {}], ids=["cube", "plane"])
@pytest.mark.parametrize(
    "zero",
    [
        {"DATEREF": "2020-01-01"},
        {"JDREF": 2458849.5},
        {"MJDREF": 58849.0, "DATEREF": "2020-01-01T00:00:00"},
    ],
)
def test_a_time_axis_counts_from_its_corrected_zero(zero, more):
    cards = {"CTYPE3": "UTC", "CRPIX3": 1, "CDELT3": 1, "TIMEUNIT": "min", "TIMEOFFS": 10}
    read = io.read(write(DATA, more | zero | cards), plane=None if more else {"UTC": 5})
    assert unpack(read).bursts[0].frame_times()[-1] == np.datetime64("2020-01-01T00:15")


def test_an_image_of_many_frames_has_their_durations_and_average_conditions(frames):
    def frame(n):
        cards = {"MJD-OBS": 58849 + n / 1440, "DATEREF": "2020-01-01", "TIMEUNIT": "min"}
        cards |= {"XPOSURE": 0.5, "TSTART": n, "TSTOP": n + 0.5, "TELAPSE": 0.5, "AO_LOCK": n % 2}
        cards |= {"ATMOS_R0": [-1, 0.1, 0.1, 0.2][n], "DATANP50": 1, "PCT_SPIK": 2, "NLOSTPIX": 3}
        header = fits.Header(SCALED | cards)
        return NDData(frames[n], meta=header, wcs=WCS(header, fix=False))

    image = LuckyStacker(keep=1.0).transform([frame(n) for n in range(4)])
    io.write(image, "a.fits")
    header = valid_header("a.fits")
    expected = {"TSTART": 0, "TSTOP": 3.5, "TELAPSE": 3.5, "AO_LOCK": 0.5, "ATMOS_R0": 0.1}
    assert {key: header[key] for key in expected} == pytest.approx(expected, abs=1e-6)
    assert image.wcs.wcs.telapse == pytest.approx(3.5)
    assert not {"DATANP50", "PCT_SPIK", "NLOSTPIX"} & set(header)
    with warnings.catch_warnings(action="ignore"):
        rate = (saved := sunpy.map.Map("a.fits")).mean() / saved.exposure_time.to_value(u.s)
    assert rate == pytest.approx(frames[:4].mean() / 30, rel=0.01)


def test_an_exposure_keeps_its_unit_beside_a_wcs():
    io.write(io.read(write(DATA, SCALED | {"XPOSURE": (20, "[ms]")})), "b.fits")
    assert tuple(valid_header("b.fits").cards["XPOSURE"])[1:] == (20, "[ms]")


@pytest.mark.parametrize(
    ("shape", "cards", "expected"),
    [
        ("(1,1,3)", {"WCSN1": "PIXEL-TO-PIXEL"}, [1, 1, 2, 2, 3, 3]),
        (
            "(3)",
            {"1CTYP1": "UTC", "1CDLT1": 2.0, "1CRPX1": 1, "DATEREF": "2020-01-01T00:00:01.5"},
            [1, 1, 1, 2, 2, 3],
        ),
    ],
)
def test_solarnets_ways_to_tie_a_keyword_to_frames(shape, cards, expected):
    column = fits.Column("ATMOS_R0[wide]", "3E", "cm", dim=shape, array=[[1, 2, 3]])
    table = fits.BinTableHDU.from_columns([column], name="AUX")
    table.header.update(cards)
    axis = {"CTYPE3": "UTC", "CRPIX3": 1, "DATEREF": "2020-01-01T00:00:00"}
    cube = io.read(write(DATA, axis | {"VAR_KEYS": "AUX; TEMP, ATMOS_R0[wide]"}, table))
    assert_allclose(100 * cube.meta["FRAME_R0"], expected, rtol=1e-6)


def test_an_image_after_random_groups():
    groups = fits.GroupData(np.ones((9, 20, 30), "f4"), parnames=["U"], pardata=[np.arange(9)])
    fits.HDUList([fits.GroupsHDU(groups), fits.ImageHDU(DATA[0])]).writeto("a.fits")
    assert_array_equal(io.read("a.fits").data, DATA[0])


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyUserWarning")
def test_a_headers_text_gives_the_values_of_the_whole_header():
    cards = [
        "NAXIS1  =                  640 / a comment",
        "bzero   = 3.2768D4",
        "NAXIS= 2",
        "OBSERVER= 'O''Brien / Hale'",
        "TELESCOP= unquoted",
        "OBJECT  = 'a long &'",
        "CONTINUE  'name'",
        "EMPTY   =",
        "TWICE   = T",
        "TWICE   = F",
        "END",
    ]
    text = "".join(card.ljust(80) for card in cards)
    quick, whole = HeaderText(text), mended(fits.Header.fromstring(text))
    assert {key: quick[key] for key in whole} == {key: whole[key] for key in whole}
    assert (quick["BZERO"], quick["OBJECT"], quick.get("BLANK")) == (32768, "a long name", None)


def test_a_written_wcs_begins_with_its_count_and_keeps_the_size_of_its_errors(tmp_path):
    cards = {"CTYPE1": "HPLN-TAN", "CTYPE2": "HPLT-TAN", "CUNIT1": "arcsec", "CUNIT2": "arcsec"}
    cards |= {"CRDER1": 0.1, "CSYER2": 5.0}
    io.write(NDData(DATA[0], meta=cards, wcs=WCS(cards)), tmp_path / "a.fits")
    header = fits.getheader(tmp_path / "a.fits")
    assert header.index("WCSAXES") < min(map(header.index, cards))
    for key in "CRDER1", "CSYER2":
        assert u.Unit(header[f"CUNIT{key[-1]}"]).to(u.arcsec, header[key]) == pytest.approx(
            cards[key]
        )
