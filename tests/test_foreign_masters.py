"""Darks and flats from other programs: the other way up, on another scale, or without a bias."""

import astropy.units as u
import numpy as np
import pytest
import sunpy.map
from astropy.io import fits
from astropy.nddata import NDData
from numpy.testing import assert_allclose
from PIL import Image

from solarrestore import DarkFlatCorrector, io
from solarrestore.exceptions import CalibrationWarning

from .helpers import run
from .test_calibration import BIAS, COLUMNS, GAIN, LIGHT, ROWS, SHAPE, exposed, with_cards

OFFSETS = BIAS + np.random.default_rng(5).normal(0, 8, SHAPE)
LIMB = LIGHT / (1 + np.exp(ROWS - 50 + 0.2 * COLUMNS))
DARKS, FLATS, RAW = (exposed(x, n, bias=OFFSETS) for x, n in [(0, 5), (2000, 4), (LIGHT, 3)])
MASTER = DARKS.mean(axis=0)
EXPECTED = DarkFlatCorrector(dark=DARKS, flat=FLATS).transform(RAW)


def stored(frames, how, folder):
    """Store frames whose row 0 is the bottom, as other programs do, and return the folder."""
    folder.mkdir()
    for index, frame in enumerate(frames):
        kind = ("TOP-DOWN", "BOTTOM-UP")[index % 2] if how == "mixed" else how
        if kind in ("png", "tif"):
            Image.fromarray(frame[::-1]).save(folder / f"{index}.{kind}")
        else:
            pixels = frame[::-1] if kind == "TOP-DOWN" else frame
            fits.writeto(folder / f"{index}.fits", pixels, fits.Header({"ROWORDER": kind}))
    return folder


@pytest.mark.parametrize(
    ("frames", "dark", "flat", "flat_dark"),
    [
        ("png", "TOP-DOWN", "TOP-DOWN", None),
        ("BOTTOM-UP", "tif", "TOP-DOWN", None),
        ("TOP-DOWN", "BOTTOM-UP", "png", "TOP-DOWN"),
        ("TOP-DOWN", "TOP-DOWN", "TOP-DOWN", None),
        ("tif", "mixed", "mixed", None),
    ],
)
def test_masters_are_turned_as_their_files_say(frames, dark, flat, flat_dark, tmp_path):
    corrector = DarkFlatCorrector(
        dark=stored(DARKS, dark, tmp_path / "dark"),
        flat=io.read(stored(FLATS, flat, tmp_path / "flat")),
        flat_dark=flat_dark and stored(DARKS, flat_dark, tmp_path / "flat_dark"),
    )
    corrected = corrector.fit().transform(io.read(stored(RAW, frames, tmp_path / "raw")))
    expected = EXPECTED[:, ::-1] if frames == "TOP-DOWN" else EXPECTED
    assert_allclose([frame.data for frame in corrected], expected, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::sunpy.util.exceptions.SunpyMetadataWarning")  # a bare header
def test_a_map_is_turned_for_a_video_and_the_history_says_so(tmp_path):
    io.write(RAW, tmp_path / "sun.ser")
    cards = {"ROWORDER": "TOP-DOWN", "CUNIT1": "arcsec", "CUNIT2": "arcsec"}
    flat = sunpy.map.Map(GAIN[::-1], cards)
    corrected = DarkFlatCorrector(flat=flat).transform(io.read(tmp_path / "sun.ser"))
    assert_allclose(corrected.data, RAW / GAIN, rtol=1e-5)
    assert "flat is stored the other way up" in corrected.meta["HISTORY"]


@pytest.mark.parametrize("channel", ["mosaic", "luminance"])
def test_a_mosaic_is_turned_with_its_filters(channel, tmp_path):
    filters = np.tile([[1.0, 0.6], [0.6, 0.3]], (48, 48))  # from the top row down
    flat, raw = (np.rint(x[::-1] * filters).astype("u2") for x in (20000 * GAIN, 9000 * GAIN))
    cards = fits.Header({"ROWORDER": "TOP-DOWN", "BAYERPAT": "RGGB"})
    fits.writeto(tmp_path / "flat.fits", flat, cards)
    io.write(NDData(raw[None, ::-1], meta={"SR_BAYER": "RGGB"}), tmp_path / "sun.ser")
    frames = io.read(tmp_path / "sun.ser", channel=channel)
    corrected = DarkFlatCorrector(flat=tmp_path / "flat.fits").fit().transform(frames).data
    assert np.nanstd(corrected) < 1e-3 * np.nanmean(corrected)


def test_frames_that_lie_both_ways_up_are_refused(tmp_path):
    frames = io.read(stored(RAW, "mixed", tmp_path / "raw"))
    with pytest.raises(ValueError, match="no flat fits both"):
        DarkFlatCorrector(flat=with_cards(GAIN, ROWORDER="TOP-DOWN")).transform(frames)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flat": GAIN[::-1]}, "flat fits the frames only upside down, so"),
        ({"dark": DARKS[:, ::-1]}, "dark fits the frames only upside down"),
        ({"flat": FLATS, "flat_dark": DARKS[:, ::-1]}, "flat_dark fits the flat only upside down"),
        ({"flat": with_cards(GAIN, ROWORDER="TOP-DOWN")}, "once it is turned as their files say"),
    ],
)
def test_a_master_that_fits_only_upside_down_is_named(options, message):
    with pytest.warns(CalibrationWarning, match=message) as caught:
        DarkFlatCorrector(**options).transform(with_cards(RAW, ROWORDER="BOTTOM-UP"))
    assert "ROWORDER" in str(caught[0].message)


@pytest.mark.parametrize("light", [LIGHT, LIMB], ids=["disc", "limb"])
@pytest.mark.parametrize("factor", [1 / 65535, 1 / 256, 1 / 16, 1 / 4, 4, 16, 256])
def test_a_dark_on_another_scale_is_named(factor, light):
    frames = exposed(light, 3, gain=1, bias=OFFSETS)
    with pytest.warns(CalibrationWarning, match="dark seems to be on another scale.*Multiply"):
        DarkFlatCorrector(dark=factor * MASTER).transform(frames)


@pytest.mark.parametrize(
    ("options", "frames", "message"),
    [
        ({"dark": DARKS * 4}, RAW, "steps of 4, but those of the frames in steps of 1"),
        ({"dark": DARKS}, RAW * 16, "steps of 1, but those of the frames in steps of 16"),
        ({"dark": MASTER}, RAW / 65535, "100% of the pixels"),
        ({"dark": 3200}, RAW, "become negative"),
        ({"flat": FLATS, "flat_dark": MASTER / 65535}, RAW, "flat_dark .* than the flat: it runs"),
    ],
)
def test_the_message_says_what_shows_the_scale(options, frames, message):
    with pytest.warns(CalibrationWarning, match=message):
        DarkFlatCorrector(**options).transform(frames)


def test_a_flat_dark_far_too_high_is_an_error():
    with pytest.raises(ValueError, match="both are on one scale"):
        DarkFlatCorrector(flat=FLATS, flat_dark=256 * MASTER).fit()


@pytest.mark.parametrize("light", [0, 0.01 * LIGHT, LIMB, LIGHT * (COLUMNS > 20)])
def test_honest_darks_raise_no_alarm(light):
    frames = exposed(light, 3, bias=OFFSETS)
    padded = frames * (ROWS > 12)
    current = np.random.default_rng(0).gamma(2, 0.05, SHAPE).clip(0, 1)
    for dark, raw in [
        (DARKS, frames),
        (DARKS[0], frames),
        (MASTER + 3, frames),
        (MASTER, padded),
        (np.rint(16 * MASTER), 16 * frames),
        (MASTER / 65535, frames / 65535),
        (MASTER - OFFSETS, frames - OFFSETS),
        (current, frames - OFFSETS + current),
    ]:
        DarkFlatCorrector(dark=dark).transform(raw)


CCDPROC = "ccd=<CCDData>, master=<CCDData>"
MARKS = [
    {"SUBBIAS": CCDPROC},
    {"SUBOSCAN": CCDPROC},
    {"CALSTAT": "BM"},
    {"ZEROCOR": "Jan 1 12:00 Zero level correction image is Zero"},
    {"OVERSCAN": "Jan 1 12:00 Overscan section is [97:100,1:96] with mean=100."},
    {"PRSTEP1": "BIAS-CORRECTION"},
]


@pytest.mark.parametrize("mark", MARKS, ids=lambda mark: next(iter(mark)))
@pytest.mark.parametrize("odd", ["dark", "flat", "frames", None])
def test_a_bias_that_is_gone_from_only_one_is_named(mark, odd):
    dark, flat, frames = (
        with_cards(data - OFFSETS, **mark) if odd in (name, None) else with_cards(data)
        for name, data in {"dark": DARKS, "flat": FLATS, "frames": RAW}.items()
    )
    corrector = DarkFlatCorrector(dark=dark, flat=flat)
    if odd is None:
        assert np.nanstd(corrector.transform(frames).data - LIGHT) < 3
        return
    with pytest.warns(CalibrationWarning, match=f"{next(iter(mark))} says .* from the {odd}, but"):
        corrector.transform(frames)


@pytest.mark.parametrize(
    ("options", "cards", "message"),
    [
        ({"flat": with_cards(FLATS, SUBBIAS=CCDPROC)}, {}, "taken from the flat, but"),
        ({"flat": FLATS}, {"SUBBIAS": CCDPROC}, "taken from the frames, but .* of the flat"),
        ({"dark": 500}, {"SUBBIAS": CCDPROC}, "takes it again"),
        ({"flat": with_cards(FLATS, SUBDARK=CCDPROC), "flat_dark": 9}, {}, "flat already"),
        ({"flat": with_cards(FLATS, FLATCOR=CCDPROC)}, {}, "itself divided by a flat"),
        ({"flat": [with_cards(GAIN), with_cards(GAIN, CALSTAT="B")]}, {}, "only some frames"),
    ],
)
def test_other_sets_that_were_treated_unlike_are_named(options, cards, message):
    with pytest.warns(CalibrationWarning, match=message):
        DarkFlatCorrector(**options).transform(with_cards(RAW, **cards))


def test_cards_that_say_nothing_was_done_and_a_faint_level_are_silent():
    frames = with_cards(RAW, ZEROCOR=False, DARKCOR="OMIT", OVERSCAN=32, CALSTAT="RAW")
    DarkFlatCorrector(dark=with_cards(DARKS)).transform(frames)
    frames = NDData(RAW - OFFSETS, meta={"subbias": CCDPROC}, unit="adu")
    DarkFlatCorrector(dark=2 * u.adu).transform(frames)


def test_the_command_turns_a_flat(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored(RAW, "png", tmp_path / "raw")
    stored(DARKS, "TOP-DOWN", tmp_path / "dark")
    assert run("despike raw/0.png -o a.fits --dark dark").stderr == ""
    assert np.nanmedian(np.abs(fits.getdata("a.fits") - (RAW[0] - MASTER))) < 0.01
