"""What a result's header says: that it is one, its optics, its processing and its frames' times."""

from datetime import UTC, datetime, timedelta, timezone

import astropy.units as u
import numpy as np
import pytest
import sunpy.data.test
import sunpy.map
from astropy.io import fits
from astropy.nddata import CCDData, NDData
from astropy.time import Time
from astropy.wcs import WCS
from ndcube import NDCube, NDMeta
from numpy.testing import assert_allclose, assert_array_equal

import solarrestore as sr
from solarrestore import io
from solarrestore._containers import unpack
from solarrestore._containers.cards import Cards, is_result
from solarrestore._containers.given_optics import with_optics
from solarrestore._containers.optics import Optics
from solarrestore.exceptions import SolarRestoreWarning

from .helpers import OPTICS, SAMPLING, deconvolver, run

pytestmark = pytest.mark.filterwarnings(
    # The bursts are short and the solves brief, since only their headers are looked at.
    "ignore::solarrestore.exceptions.ConvergenceWarning",
    "ignore::solarrestore.exceptions.OpticsWarning",
    "ignore::solarrestore.exceptions.QualityWarning",
    # A header without a date or an observer makes sunpy say what it assumes.
    "ignore::sunpy.util.exceptions.SunpyMetadataWarning",
)
SUN = sr.simulate.scene(64, sunspot=False, random_state=1)
BURST = 1000 * sr.simulate.burst(SUN, 4, d_over_r0=3, sampling=SAMPLING, random_state=1)
GIVEN = Optics(1.0, 854.2e-9, 0.059)
SKY = {"CTYPE1": "HPLN-TAN", "CTYPE2": "HPLT-TAN", "CUNIT1": "arcsec", "CUNIT2": "arcsec"}
POINTING = {"CRPIX1": 10.0, "CRPIX2": 20.0, "CRVAL1": 300.0, "CRVAL2": -200.0}
RAW_FILE = {"DATE": "2020-01-02T03:04:05", "FILENAME": "raw_0.fits", "LEVEL": "L0"}
SOLARNET = SKY | POINTING | RAW_FILE | {"CDELT1": 0.059, "CDELT2": 0.059, "CNAME1": "x"}
SOLARNET |= {"SOLARNET": 0.5, "OBS_HDU": 1, "EXTNAME": "Main", "ORIGIN": "Here", "BUNIT": "adu"}
SOLARNET |= {"BTYPE": "Intensity", "DATE-BEG": "2020-01-02T03:00:00", "DATEREF": "2020-01-02"}
SOLARNET |= {"PRSTEP1": "BINNING", "PRSTEP2": "CALIBRATION"}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def with_cards(data=BURST, **cards):
    return NDData(data, meta=fits.Header(cards))


def optics_of(image):
    return tuple(vars(Optics(None, None, None).completed(unpack(image).bursts[0])).values())


@pytest.fixture(scope="module")
def solved():
    return deconvolver(max_iter=2, uncertainty=True).restore(with_cards(**RAW_FILE))


@pytest.fixture(scope="module")
def results(solved):
    colors = with_cards(np.stack([BURST] * 3, axis=-1))
    return {
        "MOMFBD": solved.image,
        "SPECKLE-DECONVOLUTION": sr.SpeckleReconstructor(**OPTICS).transform(with_cards()),
        "SPATIAL-ALIGNMENT,DESTRETCHING,SUMMING": sr.LuckyStacker().transform(with_cards()),
        "CAUSAL-AUTOREGRESSIVE-FILTERING": sr.CausalARRestorer(reference=0).transform(with_cards()),
        "apply": solved.apply(with_cards()),
        "colour": sr.LuckyStacker(channel_axis=-1).transform(colors),
    }


def test_every_result_has_one_card_and_its_step(results):
    for name, image in results.items():
        assert image.meta["SR_IMAGE"] is True
        assert is_result(Cards({"SR_IMAGE": image.meta["SR_IMAGE"]}))
        assert image.meta["PRSTEP1"] == name or name.islower()


def test_earlier_results_are_known_and_processed_frames_are_none(results):
    for image in results.values():
        assert is_result(Cards({key: image.meta[key] for key in image.meta if key != "SR_IMAGE"}))
    for step in sr.FrameAligner(), sr.FrameSelector(keep=2), sr.SoftMorphFilter():
        assert not is_result(Cards(step.transform(with_cards()).meta))
    assert not is_result(Cards(sr.DarkFlatCorrector(dark=1).transform(with_cards()).meta))


@pytest.mark.parametrize("method", ["MOMFBD", "SPECKLE-DECONVOLUTION"])
def test_the_parameters_are_cards_that_sunpy_reads(results, method):
    io.write(results[method], "a.fits")
    image = sunpy.map.Map("a.fits", hdus=0)
    assert u.allclose(u.Quantity(image.scale), 0.059 * u.arcsec / u.pix)
    assert u.allclose(image.wavelength, 854.2 * u.nm)
    assert image.meta["SR_POINT"] == "unknown"
    assert type(results[method]) is NDData
    assert_allclose(optics_of(io.read("a.fits")), (1, 854.2e-9, 0.059))


def test_a_saved_result_of_a_bare_array_gets_the_cards_too():
    result = deconvolver(max_iter=2).restore(BURST)
    io.write(result, "a.fits")
    assert type(result.image) is np.ndarray
    assert is_result(Cards(fits.getheader("a.fits")))
    assert_allclose(optics_of(io.read_result("a.fits").image), (1, 854.2e-9, 0.059))


def test_a_channel_gets_only_a_wavelength_of_its_own():
    stated = sr.Channel(with_cards(), wavelength="850 nm", aligned=True)
    unstated = sr.Channel(with_cards(), aligned=True)
    images = deconvolver(max_iter=2).transform(sr.Channels(a=with_cards(), b=stated, c=unstated))
    assert [image.meta.get("WAVELNTH") for image in images.values()] == [854.2, 850, None]
    assert all(one.meta["CDELT1"] == 0.059 and one.meta["SR_IMAGE"] for one in images.values())


@pytest.mark.parametrize("method", ["lucky", "causal-ar"])
def test_the_options_reach_the_header_of_methods_without_optics(method):
    io.write(np.rint(BURST).astype("u2"), "sun.ser")
    options = "--diameter 1m --wavelength 854.2nm --pixel-scale 0.059arcsec"
    assert run(f"restore sun.ser -o a.fits --method {method} {options}").stderr == ""
    assert u.allclose(sunpy.map.Map("a.fits").scale[1], 0.059 * u.arcsec / u.pix)
    assert_allclose(optics_of(io.read("a.fits")), (1, 854.2e-9, 0.059))


def test_what_the_header_states_stays_and_the_given_value_goes_beside_it():
    cards = SOLARNET | {"TELDIAM": 0.98, "WAVELNTH": 8500.0, "WAVEUNIT": -10}
    io.write(with_cards(**cards), "in.fits")
    options = "--diameter 1m --wavelength 854.2nm --pixel-scale 0.07arcsec"
    outcome = run(f"restore in.fits -o a.fits --method lucky {options}")
    assert "do not have the given scale of 0.07" in outcome.stderr
    header = fits.getheader("a.fits")
    assert_allclose(optics_of(io.read("a.fits")), (0.98, 850e-9, 0.059))
    assert [header[key] for key in ("SR_DIAM", "SR_WAVE", "SR_SCALE")] == [1, 854.2, 0.07]
    assert "SR_POINT" not in header


@pytest.mark.parametrize(
    ("make", "pixel", "place"),
    [
        (lambda: sunpy.map.Map(SUN, SKY | POINTING), (9, 19), (300, -200)),
        (lambda: NDData(SUN, wcs=WCS(SKY | POINTING)), (9, 19), (300, -200)),
        (lambda: with_cards(SUN, **POINTING, CD1_2=2.0, CD2_1=-2.0), (9, 19), (300, -200)),
        (lambda: with_cards(SUN, XCEN=50.0, YCEN=60.0), (31.5, 31.5), (50, 60)),
        (lambda: with_cards(SUN, FOCALLEN=2000, XPIXSZ=3.0), (31.5, 31.5), None),
        (lambda: with_cards(SUN, **POINTING, CTYPE1="pixel", CDELT1=1), (31.5, 31.5), None),
        (lambda: CCDData(SUN, unit="adu", wcs=WCS(naxis=2)), (31.5, 31.5), None),
    ],
)
def test_incomplete_coordinates_keep_their_pointing(make, pixel, place):
    image = with_optics(make(), GIVEN)
    io.write(image, "a.fits")
    saved = sunpy.map.Map("a.fits")
    found = saved.wcs.pixel_to_world(*pixel)
    assert_allclose([found.Tx.arcsec, found.Ty.arcsec], place or (0, 0), atol=1e-6)
    assert_allclose([optics_of(image), optics_of(saved)], [(1, 854.2e-9, 0.059)] * 2, rtol=1e-6)
    assert ("SR_POINT" in saved.meta) == (place is None)


def test_a_wavelength_takes_the_unit_of_the_others_and_the_old_one_is_noted():
    header = with_optics(with_cards(SUN, WAVELNTH=8540, WAVEMIN=8535), GIVEN).meta
    assert (header["WAVELNTH"], header["WAVEUNIT"]) == (8542, "Angstrom")
    assert "WAVELNTH=8540" in str(header["HISTORY"])


def check_processed(name):
    """Hold a file to SOLARNET's rules, with astropy to check the sums, and return its headers."""
    with fits.open(name, disable_image_compression=True) as hdus:
        for hdu in hdus:
            assert (hdu.verify_checksum(), hdu.verify_datasum()) == (1, 1)
            assert hdu.header["OBS_HDU"] in (0, 1)
        written = datetime.fromisoformat(hdus[0].header["DATE"]).replace(tzinfo=UTC)
        assert abs(datetime.now(UTC) - written) < timedelta(minutes=10)
        assert {hdu.header.get("FILENAME") for hdu in hdus} - {None} == {name}
        return [hdu.header for hdu in hdus]


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_a_saved_result_is_a_processed_file(solved, name, tmp_path):
    io.write(solved, name, extensions={"GOOD": SUN > 0})
    header, *others = check_processed(name)
    assert len(others) > 5
    assert header["LEVEL"] == "L1"
    assert "FILENAME=raw_0.fits" in str(header["HISTORY"])
    assert "FILENAME" not in solved.image.meta
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
@pytest.mark.parametrize("lazy", [True, False])
def test_steps_are_numbered_on_in_whole_and_streamed_cubes(name, lazy):
    fits.writeto("in.fits", np.rint(BURST[:3, :61, :63]).astype("u2"), fits.Header(SOLARNET))
    frames = sr.FrameSelector(keep=2).transform(io.read("in.fits", lazy=lazy))
    assert frames.meta["LEVEL"] == "L0"
    io.write(frames, "b" + name)
    check_processed("b" + name)
    io.write(sr.DarkFlatCorrector(dark=1, flat=np.full((61, 63), 9)).transform(frames), name)
    header = check_processed(name)[0]
    steps = ["BINNING", "CALIBRATION", "FRAME-SELECTION", "DARK-SUBTRACTION,FLATFIELDING"]
    assert list(header["PRSTEP*"].values()) == steps
    assert (header["OBS_HDU"], header["LEVEL"], header["PARENTXT"]) == (1, "L1", "raw_0.fits")


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_a_despiked_copy_is_a_processed_file(kind):
    image = kind(np.rint(BURST[0]).astype("i2"), fits.Header(SOLARNET))
    table = fits.TableHDU.from_columns([fits.Column("N", "I5", array=[7])])
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(RAW_FILE)), image, table]).writeto("in.fits")
    assert run("despike in.fits -o a.fits.gz --mask").stderr == ""
    headers = check_processed("a.fits.gz")
    assert [header["OBS_HDU"] for header in headers] == [0, 1, 0, 0]
    assert (headers[1]["PRSTEP3"], headers[0]["LEVEL"]) == ("DESPIKING", "L1")
    assert "DATE=2020-01-02T03:04:05" in str(headers[0]["HISTORY"])


@pytest.mark.parametrize("shape", [(64, 64), (2, 64, 64)])
def test_a_despiked_copy_keeps_the_mask_of_a_ccddata_file(shape):
    mask = np.broadcast_to(np.eye(64, dtype=bool), shape)
    CCDData(np.broadcast_to(BURST[0], shape), unit="adu", mask=mask).write("in.fits")
    run("despike in.fits -o a.fits")
    assert_array_equal(io.read("a.fits").mask, mask)


def test_a_missions_level_and_class_stay_and_a_mere_copy_keeps_its_name():
    aia = sunpy.map.Map(sunpy.data.test.get_test_filepath("aia_171_level1.fits"))
    io.write(sr.SoftMorphFilter().transform(aia), "a.fits")
    again = sunpy.map.Map("a.fits")
    assert (type(again), again.processing_level) == (type(aia), aia.processing_level)
    io.write(with_cards(**RAW_FILE), "b.fits")
    assert {key: fits.getval("b.fits", key, checksum=True) for key in RAW_FILE} == RAW_FILE


TIMES = np.datetime64("2024-05-01T10:00:00", "us") + np.arange(4) * np.timedelta64(250_001, "us")
FORMS = {
    "Time": Time(TIMES),
    "Time in TAI": Time(TIMES).tai,
    "list of Time": list(Time(TIMES)),
    "text": [f"{time}Z" for time in TIMES],
    "bytes": TIMES.astype("S"),
    "datetime": tuple(TIMES.tolist()),
    "zoned": [
        time.replace(tzinfo=UTC).astimezone(timezone(timedelta(hours=2))) for time in TIMES.tolist()
    ],
}


@pytest.mark.parametrize("form", FORMS)
def test_frame_times_in_any_form_are_written_and_date_a_result(form):
    cube = NDData(np.rint(BURST).astype("u2"), meta={"FRAME_TIMES": FORMS[form]})
    for name in "a.fits", "a.ser":
        io.write(cube, name)
        assert_array_equal(io.read(name).meta["FRAME_TIMES"], TIMES)
    image = sr.LuckyStacker(keep=1.0).transform(cube)
    assert image.meta["DATE-END"] == "2024-05-01T10:00:00.750003"
    assert "FRAME_TIMES" not in image.meta
    assert len(sr.FrameSelector(keep=2).transform(cube).meta["FRAME_TIMES"]) == 2


@pytest.mark.parametrize("axes", [{}, {"FRAME_TIMES": 0}])
def test_an_ndcube_has_its_times_cut_and_dropped(axes):
    meta = NDMeta({"FRAME_TIMES": Time(TIMES)}, axes=axes, data_shape=BURST.shape)
    cube = NDCube(BURST, WCS(naxis=3), meta=meta)
    assert len(sr.FrameSelector(keep=2).transform(cube).meta["FRAME_TIMES"]) == 2
    assert "FRAME_TIMES" not in sr.LuckyStacker().transform(cube).meta


@pytest.mark.parametrize("times", [TIMES[:3], [1.0, 2.0, 3.0, 4.0], ["noon"] * 4, "2024-05-01"])
def test_times_that_cannot_be_kept_get_a_message(times):
    cube = NDData(BURST, meta={"FRAME_TIMES": times})
    with pytest.warns(SolarRestoreWarning, match="FRAME_TIMES is left out"):
        io.write(cube, "a.fits")
    with pytest.warns(SolarRestoreWarning, match="FRAME_TIMES is left out"):
        assert "FRAME_TIMES" not in sr.FrameSelector(keep=2).transform(cube).meta


@pytest.mark.parametrize("count", [None, 2])
def test_a_solarnet_map_is_written_with_a_name_and_a_power_of_ten(count):
    cards = SOLARNET | {"WAVELNTH": 854.2, "WAVEUNIT": -9}
    del cards["EXTNAME"]
    fits.writeto("in.fits", SUN, fits.Header(cards))
    image = sunpy.map.Map("in.fits")
    io.write([image] * count if count else image, "a.fits")
    header = fits.getheader("a.fits")
    assert (header["WAVEUNIT"], header["EXTNAME"]) == (-9, "PRIMARY")
    assert header["FILENAME"] == ("a.fits" if count else "raw_0.fits")
    again = io.read("a.fits")[1] if count else sunpy.map.Map("a.fits")
    assert again.wavelength == 854.2 * u.nm
