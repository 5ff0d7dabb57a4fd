"""Padded borders, field stops, meridian flips and turning maps."""

import pickle

import astropy.units as u
import numpy as np
import pytest
import sunpy.map
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import NDData, StdDevUncertainty
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from solarrestore import (
    CausalARRestorer,
    Channel,
    Channels,
    FrameAligner,
    FrameSelector,
    LuckyStacker,
    io,
    simulate,
)
from solarrestore._containers import unpack
from solarrestore._containers.variances import stated_variances
from solarrestore._kernels.threads import Workers
from solarrestore._registration import survey
from solarrestore.exceptions import CalibrationWarning, SolarRestoreWarning, SpoiltFrameWarning

from .helpers import SAMPLING, deconvolver, error, offset, source

SIDE, MARGIN = 96, 12
FIELD = np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]
ROWS, COLUMNS = np.indices((SIDE + 2 * MARGIN,) * 2) - (SIDE - 1) / 2 - MARGIN
RADIUS = np.hypot(ROWS, COLUMNS)
STACKER = LuckyStacker(keep=1.0, destretch=False)
FLIPPED = "3 frame.s. from frame 5 on are turned by half a circle"


def observe(scene, wander=0, **options):
    """Eight frames of the middle of a scene, which wanders by whole pixels about its place."""
    options = {"d_over_r0": 2, "sampling": SAMPLING, "random_state": 0, **options}
    moves = np.rint(np.random.default_rng(0).normal(0, wander, (4, 2))).astype(int)
    pairs = zip(simulate.burst(scene, 8, **options), [*moves, *-moves], strict=True)
    return np.array([np.roll(frame, move, (0, 1))[FIELD] for frame, move in pairs])


def disc(radius=44):
    darkening = 0.45 + 0.55 * np.sqrt(np.clip(1 - (RADIUS / radius) ** 2, 0, 1))
    return np.clip(radius + 0.5 - RADIUS, 0, 1) * darkening


def padded(frames, fill, degrees=0):
    """The frames as a program leaves them that has shifted or turned each, and its padding."""
    rng, ones = np.random.default_rng(1), np.ones(frames.shape[1:])
    turned = (ndimage.rotate(ones, rng.normal(0, degrees), reshape=False, order=0) for _ in frames)
    padding = np.array([ndimage.shift(x, rng.normal(0, 4, 2), order=0) == 0 for x in turned])
    return np.where(padding, fill, frames).astype(frames.dtype), padding


def flipped(frames):
    return np.concatenate([frames[:5], frames[5:, ::-1, ::-1]])


def mending(frames):
    return survey(unpack(frames).bursts[0], Workers()).mending


@pytest.fixture(scope="module")
def granulation():
    return simulate.scene(len(RADIUS), sunspot=False, granule_size=14, random_state=0)


@pytest.fixture(scope="module")
def steady(granulation):
    return observe(granulation)


@pytest.mark.parametrize(("fill", "degrees"), [(0, 0), (-200, 6), (1, 2), (65535, 15)])
def test_padding_is_missing(steady, fill, degrees):
    frames, padding = padded(steady, fill, degrees)
    masked = STACKER.transform(np.where(padding, np.nan, steady))
    image = STACKER.transform(frames)
    assert_allclose(image[8:-8, 8:-8], masked[8:-8, 8:-8], atol=0.005)
    assert np.nanmax(np.abs(image - masked)) < 0.1


@pytest.mark.parametrize("align", [True, False])
def test_padding_does_not_make_a_frame_the_sharpest(steady, align):
    frames, padding = padded(steady, 0)
    masked, restorer = (
        np.where(padding, np.nan, steady),
        CausalARRestorer(align=align, keep=2, n_directions=1),
    )
    assert_allclose(restorer.transform(frames), restorer.transform(masked), atol=1e-5)
    kept = FrameSelector(keep=3).transform
    assert_array_equal(kept(frames), np.nan_to_num(kept(masked)))


def test_a_blend_of_the_padding_is_missing_too(steady):
    moves = np.random.default_rng(0).normal(0, 3, (8, 2))
    pairs = zip(steady, moves, strict=True)
    frames = [ndimage.shift(f, by, order=1, mode="grid-constant", cval=-200) for f, by in pairs]
    assert np.nanmin(FrameAligner().transform(frames)) > 0.5


def test_a_faint_sun_stays_inside_a_moving_border(granulation, tmp_path):
    counts = np.random.default_rng(0).poisson(40 * granulation[FIELD] ** 3, (8, SIDE, SIDE))
    frames = np.float32(counts)
    for index, frame in enumerate(frames):
        frame[:, : 2 + 2 * index] = frame[:, 2 * index - 18 :] = frame[:3] = -200
    fits.writeto(tmp_path / "cube.fits", frames)
    aligned = FrameAligner(destretch=False).transform(io.read(tmp_path / "cube.fits", lazy=True))
    for frame in np.asarray(pickle.loads(pickle.dumps(aligned)).data):
        assert np.nanmin(frame) > -10
        assert_allclose(offset(frame, 40 * granulation[FIELD] ** 3, 24), 0, atol=0.3)


@pytest.mark.parametrize("kind", ["black sky", "straight limb", "saturated", "noiseless"])
def test_flat_parts_of_the_scene_keep_their_values(granulation, kind):
    scene = granulation * (disc(36) if kind == "black sky" else ROWS < 10)
    frames = observe(scene, wander=2, d_over_r0=1)
    if kind == "noiseless":
        blurred = ndimage.gaussian_filter(scene, 1.5)
        frames = np.array([np.roll(blurred, step, 1)[FIELD] for step in range(-2, 3)])
    else:
        frames = np.clip(frames * (280 if kind == "saturated" else 200) - 8, 0, 255).astype("u1")
    assert not mending(frames).notes
    assert STACKER.transform(frames)[-10:, :10].max() == pytest.approx(0, abs=0.5)


def test_padding_around_a_black_sky_is_missing(granulation):
    frames = np.clip(200 * observe(granulation * disc(20), d_over_r0=1) - 8, 0, None)
    image = STACKER.transform(padded(frames, -200)[0])
    assert_allclose(image[8:-8, 8:-8], STACKER.transform(frames)[8:-8, 8:-8], atol=1)
    assert np.nanmin(image) > -1


def test_one_padded_frame_was_cut_off(steady):
    frames = steady.copy()
    frames[3, -10:] = 1
    with pytest.warns(SpoiltFrameWarning, match="frame 3 is partly dark or cut off"):
        assert len(FrameAligner().transform(frames)) == 7


@pytest.mark.parametrize(
    ("depth", "level"),
    [(52 - RADIUS, 0.02), (40 - RADIUS, 0.3), (40 - np.maximum(abs(ROWS), abs(COLUMNS)), 0.02)],
    ids=["corners", "round", "square"],
)
def test_a_field_stop_is_missing_and_the_sun_is_followed(granulation, depth, level):
    frames, passed = observe(granulation, wander=4), np.clip(depth[FIELD] / 3, 0, 1)
    dark = np.random.default_rng(0).normal(level, 0.002, frames.shape)
    clear, stopped = map(STACKER.restore, (frames, frames * passed + dark * (1 - passed)))
    assert_allclose(stopped.shifts, clear.shifts, atol=0.25)
    assert np.nanmax(np.abs(stopped.image - clear.image)) < 0.1
    assert np.isfinite(stopped.image[depth[FIELD] > 8]).all()
    assert np.isnan(stopped.image[depth[FIELD] < -8]).all()


@pytest.mark.parametrize("wander", [0, 3])
def test_a_limb_is_no_field_stop(granulation, wander):
    for scene in granulation * disc(), granulation * (ROWS + 0.3 * COLUMNS < 10):
        assert not mending(observe(scene, wander)).notes


def test_the_steady_limb_of_a_rotating_globe_is_no_field_stop(granulation):
    latitude = np.arcsin(np.clip(ROWS / 44, -1, 1))
    longitude = np.arcsin(np.clip(COLUMNS / (44 * np.cos(latitude) + 1e-6), -1, 1))
    places = (44 * np.array([latitude, longitude + 0.03 * step]) for step in range(8))
    globes = (ndimage.map_coordinates(granulation, at, mode="reflect") for at in places)
    frames = [ndimage.gaussian_filter(globe * (RADIUS < 44), 1)[FIELD] for globe in globes]
    assert mending(frames).stop is None


@pytest.mark.parametrize("kind", ["granulation", "disc"])
def test_frames_after_a_meridian_flip_are_turned_back(granulation, kind):
    spotted = disc() * (1 - 0.6 * source(RADIUS.shape, (70, 44), 6))
    frames = observe(granulation if kind == "granulation" else spotted, wander=1)
    frames[6, 20:24, 60:70] = np.nan
    others = [FrameAligner(), CausalARRestorer(reference=6, keep=2, n_directions=1)]
    for estimator in STACKER, *(others if kind == "granulation" else []):
        with pytest.warns(SolarRestoreWarning, match=FLIPPED):
            result = estimator.transform(flipped(frames))
        assert_allclose(result, estimator.transform(frames), atol=1e-4)


def test_a_spotless_disc_is_not_turned():
    assert not mending(observe(disc(), wander=2, d_over_r0=6, noise=0.002)).turned


def test_stated_variances_turn_with_their_frames(steady):
    burst = unpack(NDData(flipped(steady), StdDevUncertainty(flipped(steady)))).bursts[0]
    with pytest.warns(SolarRestoreWarning, match=FLIPPED):
        STACKER._survey(burst)
    window = np.s_[3:20, 40:70]
    assert_allclose(stated_variances(burst).read(6, window), steady[6][window] ** 2, rtol=1e-5)


def test_every_channel_is_mended(granulation, steady):
    def restored(wide, narrow):
        channels = Channels(wide=wide, narrow=Channel(narrow, aligned=True))
        return deconvolver(r0="50 cm", effort=0.25, tol=9).transform(channels)

    frames = flipped(padded(steady, -200)[0])
    with pytest.warns(SolarRestoreWarning, match=FLIPPED):
        images = restored(frames, flipped(padded(steady / 2, 0)[0]))
    assert error(images["wide"], granulation[FIELD]) < 0.15
    assert error(images["narrow"], granulation[FIELD] / 2) < 0.15


def turned_maps(granulation, angles, stated=None):
    """Maps of a bright point at (20, 15) arcsec, from a camera that turns by some degrees."""
    scene, maps = granulation + 3 * source(RADIUS.shape, (74.5, 79.5), 5), []
    for index, (angle, known) in enumerate(zip(angles, stated or angles, strict=True)):
        image = ndimage.rotate(scene, angle, reshape=False)
        image = np.roll(image, index % 3, 1)[FIELD]
        time = f"2024-05-10T08:00:1{index}"
        center = SkyCoord(
            0, 0, unit="arcsec", frame="helioprojective", obstime=time, observer="earth"
        )
        header = sunpy.map.make_fitswcs_header(
            image,
            center,
            reference_pixel=[47.5 + (index % 3) * (-1 if abs(angle - known) > 90 else 1), 47.5]
            * u.pix,
            rotation_angle=known * u.deg,
        )
        maps.append(sunpy.map.Map(simulate.photon_noise(image, 0.005, random_state=index), header))
    return maps


def place_of_point(image):
    center = ndimage.center_of_mass(np.clip(np.nan_to_num(image.data) - 2.2, 0, None))
    longitude, latitude = image.wcs.pixel_to_world_values(*center[::-1])
    return 3600 * ((longitude + 180) % 360 - 180), 3600 * latitude


@pytest.mark.parametrize("as_nddata", [False, True])
def test_turning_maps_keep_their_coordinates(granulation, as_nddata):
    frames = turned_maps(granulation, 30 + np.arange(8))
    if as_nddata:
        frames = [NDData(frame.data, wcs=frame.wcs) for frame in frames]
    for image in [STACKER.transform(frames)] if as_nddata else FrameAligner().transform(frames):
        assert_allclose(place_of_point(image), (20, 15), atol=0.2)


@pytest.mark.parametrize("stated", [None, [0] * 8], ids=["known", "unknown"])
def test_flipped_maps_keep_their_coordinates(granulation, stated):
    maps = turned_maps(granulation, [0] * 5 + [180] * 3, stated)
    with pytest.warns(SolarRestoreWarning, match=FLIPPED):
        aligned = FrameAligner().transform(maps)
    with pytest.warns(SolarRestoreWarning, match=FLIPPED):
        image = CausalARRestorer(reference=7, keep=2, n_directions=1).transform(maps)
    for one in *aligned, image:
        assert_allclose(place_of_point(one), (20, 15), atol=0.2)


def test_apply_warns_of_the_cameras_pattern(frames, plain):
    gains = np.random.default_rng(0).normal(1, 0.02, frames.shape[1:])
    with pytest.warns(CalibrationWarning, match="fixed on the detector"):
        plain.apply(frames * gains)
