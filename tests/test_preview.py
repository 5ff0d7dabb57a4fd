"""The preview is judged by the screen pixels that it renders."""

from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage, signal

from solarrestore import plotting, simulate
from solarrestore.plotting._limb import find_limb

from .helpers import run, source

SHAPE = 240, 320
GRANULES = simulate.scene(SHAPE, sunspot=False, granule_size=8, random_state=0)


def drawn(before, after, dpi=100, **options):
    return plotting.preview(before, after, figure=Figure(dpi=dpi), **options).axes


def on_screen(*panels):
    """The rendered pixels of some panels, with row 0 at the bottom."""
    canvas = FigureCanvasAgg(panels[0].figure)
    canvas.draw()
    screen = np.asarray(canvas.buffer_rgba())[::-1, :, :3].astype(int)
    boxes = [np.rint(axes.bbox.extents).astype(int) for axes in panels]
    return [screen[bottom:top, left:right] for left, bottom, right, top in boxes]


def window_of(axes):
    return tuple(
        slice(round(low + 0.5), round(high + 0.5))
        for low, high in (axes.get_ylim(), axes.get_xlim())
    )


def holds(axes, place):
    return all(s.start <= at < s.stop for s, at in zip(window_of(axes), place, strict=True))


def distances(center, shape=SHAPE):
    rows, columns = np.indices(shape)
    return np.hypot(rows - center[0], columns - center[1])


def disc(center, radius, shape=SHAPE):
    """A limb-darkened disc, in a sky with some stray light and noise."""
    mu = np.sqrt(np.clip(1 - (distances(center, shape) / radius) ** 2, 0, 1))
    noise = np.random.default_rng(0).normal(0, 0.002, shape)
    return ndimage.gaussian_filter(np.where(mu > 0, 0.4 + 0.6 * mu, 0.02), 1.5) + noise


@pytest.mark.parametrize(("shape", "zoom", "dpi"), [((530, 701), 1, 110), ((90, 150), 4, 72)])
def test_the_part_has_whole_screen_pixels_and_is_outlined(shape, zoom, dpi):
    # Any resampling of random black and white would give grey, or move an edge.
    image = np.random.default_rng(0).integers(0, 2, shape).astype(float)
    whole, _, part = drawn(image, image, dpi)
    rows, columns = window_of(part)
    expected = 255 * np.kron(image[rows, columns], np.ones((zoom, zoom)))
    assert_array_equal(on_screen(part)[0][..., 0], expected)
    corners = columns.start, rows.start, columns.stop, rows.stop
    assert_allclose(whole.patches[0].get_bbox().extents + 0.5, corners)


def test_the_part_is_on_the_spot_and_not_on_the_limb_a_gap_or_a_hot_pixel():
    shape, spot = (800, 1400), (550, 1000)
    image = disc((400, 800), 390, shape) * (1 - 0.5 * source(shape, spot, 12))
    image[300:340, 500:540], image[200, 600] = np.nan, 100
    rows, columns = window_of(drawn(image, image)[2])
    assert_allclose((rows.start + 256, columns.start + 256), spot, atol=20)


@pytest.mark.parametrize("factor", [1, 2, 3])
def test_the_sharpest_frame_is_drawn_in_the_place_of_an_upsampled_result(factor):
    # MFGS rates the detail against the noise, so it needs some.
    noise = np.random.default_rng(0).normal(0, 0.01, SHAPE)
    sharp, blurred = GRANULES + noise, ndimage.gaussian_filter(GRANULES, 3) + noise
    burst = np.array([blurred, np.roll(sharp, (7, -12), (0, 1)), blurred])
    result = np.kron(sharp, np.ones((factor, factor)))
    frame, part = on_screen(*drawn(burst, result)[1:])
    is_grey = frame[..., 0] == frame[..., 2]
    assert is_grey.mean() > 0.9
    assert_allclose(frame[is_grey], part[is_grey], atol=1)


def test_before_after_puts_a_frame_on_an_upsampled_results_pixels():
    result = np.kron(GRANULES, np.ones((2, 2)))
    before, after = plotting.before_after(GRANULES, result, figure=Figure()).axes
    assert_array_equal(before.images[0].get_array(), after.images[0].get_array())


def test_upsampling_leaves_a_power_spectrum_in_its_place():
    class SpeckleResult:
        image = signal.resample(signal.resample(GRANULES, 480, axis=0), 640, axis=1)
        frames_used, noise, r0, cutoff = (0,), 0.01, None, 0.4

    frame, result = (
        plotting.power_spectra(GRANULES, SpeckleResult(), figure=Figure()).axes[0].lines[:2]
    )
    at = [0.05, 0.1, 0.2]
    assert_allclose(np.interp(at, *result.get_data()), np.interp(at, *frame.get_data()), rtol=0.2)


def sky_cards(across, down, kind="HP"):
    names = {"CTYPE1": f"{kind}LN-TAN", "CTYPE2": f"{kind}LT-TAN"}
    return names | {"CUNIT1": "arcsec", "CUNIT2": "arcsec", "CDELT1": across, "CDELT2": down}


@pytest.mark.parametrize(
    ("cards", "label", "pixels"),
    [
        ({}, "50 pixels", 50),
        (sky_cards(0.03, 0.03), "2 arcsec", 2 / 0.03),
        ({"FOCALLEN": 1000, "XPIXSZ": 4.848}, "50 arcsec", 50),
        (sky_cards(1, 2), "50 pixels", 50),
        (sky_cards(60, 60, "CR"), "50 pixels", 50),
    ],
)
def test_the_scale_bar_is_as_long_as_it_says(cards, label, pixels):
    part = drawn(GRANULES, NDData(GRANULES, meta=fits.Header(cards)))[2]
    assert part.texts[0].get_text().strip() == label
    ends = part.lines[0].get_transform().transform(part.lines[0].get_xydata())
    assert np.ptp(ends[:, 0]) == pytest.approx(2 * pixels, rel=1e-3)


def test_colours_are_kept_and_masked_pixels_are_blue():
    image = np.ma.array(GRANULES[..., None] * [1, 0.6, 0.2], mask=False)
    image[110:130, 150:170] = np.ma.masked
    axes = drawn(image, image, channel_axis=-1)[2]
    red, green, blue = np.moveaxis(on_screen(axes)[0][::2, ::2], -1, 0)
    missing = image.mask[..., 0][window_of(axes)]
    assert_array_equal(blue > red, missing)
    assert red[~missing].mean() > green[~missing].mean() + 50 > blue[~missing].mean() + 100


def test_a_fill_around_the_field_takes_no_grey_levels():
    image = np.pad(GRANULES, 10, constant_values=-200)
    assert on_screen(drawn(image, image)[2])[0][50:-50, 50:-50].std() > 30


@pytest.mark.parametrize("image", [np.full((40, 50), np.nan), np.ones((40, 50)), np.eye(2)])
def test_an_image_with_nothing_to_see_is_drawn(image):
    assert len(drawn(image, image)) == 3


@pytest.mark.parametrize(
    ("center", "radius"),
    [((125, 150), 90), ((120, 160), 140), ((-100, -50), 330), ((120, -3800), 4000)],
    ids=["whole", "cut", "corner", "close-up"],
)
def test_a_limb_is_found(center, radius):
    image = disc(center, radius) * GRANULES**0.3
    image[:, :3] = np.nan
    heights = find_limb(image).heights(*map(np.arange, SHAPE))
    assert np.abs(heights[np.abs(distances(center) - radius) < 0.5]).max() < 2.5


@pytest.mark.parametrize(
    "shade",
    [
        np.where(distances((120, 160)) < 60, 0.1, 1),
        np.where(distances((120, 0)) < 90, 0.1, 1),
        np.where(distances((0, 0)) < 150, 0.1, 1),
        np.clip((200 - distances((120, 160))) / 80, 0, 1),
        np.clip((185 - distances((120, 160))) / 8, 0, 1) * (1 - distances((120, 160)) / 600),
        np.clip((140 - distances((120, 160))) / 25, 0, 1),
        np.clip((330 - distances((60, 40))) / 100, 0, 1),
        np.exp(-((distances((120, 160)) / 110) ** 4)),
        np.where(distances((120, 160)) < 140, 1, 0.01),
        np.where(np.abs(distances((120, 160)) - 85) < 25, 1, 0.01),
    ],
    ids=[
        "spot",
        "spot at edge",
        "spot in corner",
        "corners",
        "sharp corners",
        "ring",
        "corner",
        "dim",
        "stop",
        "occulter",
    ],
)
def test_other_darkness_is_no_limb(shade):
    assert find_limb(ndimage.gaussian_filter(shade * GRANULES, 1)) is None


def test_a_faint_prominence_is_bright_in_the_second_row():
    shape, place = (600, 1100), (300, 815)
    image = disc((300, 550), 250, shape) + 0.04 * source(shape, place, 12)
    whole, *_, part = drawn(image, image)
    plain, stretched = on_screen(whole, part)
    rows, columns = window_of(part)
    assert holds(part, place)
    assert plain[place[0] * 512 // 1100, place[1] * 512 // 1100, 0] < 20
    line = stretched[place[0] - rows.start, :, 0]
    assert line[place[1] - columns.start] > 220
    assert line[: 790 - columns.start].max() == 0
    assert np.median(line[850 - columns.start :]) < 60


def test_the_part_shows_many_hits_in_red_but_does_not_chase_one():
    image = np.tile(GRANULES, (1, 5)) * (1 - 0.8 * source((240, 1600), (120, 1300), 40))
    hits = np.zeros(image.shape, bool)
    hits[100, 200] = True
    assert holds(drawn(image, image, replaced=hits)[3], (120, 1300))
    hits[::3, 100:300:3] = True
    marked = drawn(image, image, replaced=hits)[3]
    red, green, _ = np.moveaxis(on_screen(marked)[0], -1, 0)
    assert holds(marked, (100, 200))
    assert_array_equal(red > green, hits[window_of(marked)])
    with pytest.raises(ValueError, match="replaced has the shape"):
        drawn(image, image, replaced=hits[1:])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("a.fits", GRANULES[:64, :64])
    fits.writeto("cube.fits", simulate.burst(GRANULES[:64, :64], 3, random_state=0))


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize(
    ("command", "panels"),
    [
        ("restore cube.fits --method lucky", 3),
        ("despike a.fits", 4),
        ("deconvolve cube.fits --psf 2", 3),
    ],
)
def test_a_command_writes_the_preview_unscaled(command, panels):
    with mpl.rc_context({"savefig.dpi": 50, "savefig.bbox": "tight"}):
        outcome = run(f"{command} -o b.fits --preview")
    assert outcome.exit_code == 0
    with Image.open("b.preview.png") as picture:
        assert picture.width == 16 + panels * (512 + 16)


@pytest.mark.usefixtures("folder")
def test_a_preview_that_fails_leaves_the_result_and_no_older_picture(monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("no fonts")

    monkeypatch.setattr(plotting, "preview", fail)
    Path("b.preview.png").write_text("older")
    outcome = run("despike a.fits -o b.fits --preview --overwrite")
    assert outcome.exit_code == 0
    assert "preview failed" in outcome.stderr
    assert "no fonts" in outcome.stderr
    assert fits.getdata("b.fits").shape == (64, 64)
    assert not Path("b.preview.png").exists()
