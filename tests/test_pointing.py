"""PointingCorrector, against images whose true places come from sunpy's transformations."""

import pickle
from copy import deepcopy
from functools import cache

import astropy.units as u
import numpy as np
import pytest
import sunpy.map
from astropy.coordinates import SkyCoord
from astropy.nddata import CCDData, NDData, StdDevUncertainty
from astropy.time import Time
from astropy.wcs import WCS
from ndcube import NDCube
from scipy import ndimage
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sunpy.coordinates import HeliographicStonyhurst, get_earth, propagate_with_solar_surface

from solarrestore import PointingCorrector, SeriesAligner, io
from solarrestore.exceptions import QualityWarning

NOON, SIDE = Time("2024-05-10T12:00:00"), 56
CORNERS = np.array([0, 0, SIDE - 1, SIDE - 1]), np.array([0, SIDE - 1, 0, SIDE - 1])


def on_sky(data, center, scale, angle=0, time=NOON, observer="earth", mirrored=False):
    place = SkyCoord(
        *center, unit="arcsec", frame="helioprojective", obstime=time, observer=observer
    )
    steps = [-scale if mirrored else scale, scale] * u.arcsec / u.pix
    header = sunpy.map.make_fitswcs_header(data, place, scale=steps, rotation_angle=angle * u.deg)
    return sunpy.map.Map(data, header)


def granules(side, seed):
    return 1 + 0.3 * ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=(side,) * 2), 1
    )


@cache
def reference():
    """A cut-out that is upside down, as HMI's images are."""
    return on_sky(granules(64, 0), (400, -250), 0.5, 180)


def observed(truth, source=None):
    """Return what a Map's pixels see of the reference."""
    source = source or reference()
    with propagate_with_solar_surface():
        columns, rows = source.wcs.world_to_pixel(sunpy.map.all_coordinates_from_map(truth))
    return ndimage.map_coordinates(source.data, [rows, columns], mode="mirror").astype("f4")


@cache
def case(mirrored=False, minutes=0):
    """Return the true Map, and its pixels under a wrong header."""
    time = NOON + minutes * u.min
    truth = on_sky(np.zeros((SIDE, SIDE)), (403, -252), 0.26, 112, time, mirrored=mirrored)
    return truth, on_sky(observed(truth), (420, -270), 0.25, time=time)


def miss(wcs, truth, pixels=CORNERS):
    """Return the most arcseconds between two sets of coordinates."""
    found = np.array(wcs.pixel_to_world_values(*pixels))
    true = np.array(truth.wcs.pixel_to_world_values(*pixels))
    return 3600 * np.abs((found - true + 180) % 360 - 180).max()


def corrector(**parameters):
    return PointingCorrector(**{"reference": reference(), "n_jobs": 1} | parameters)


def with_cards(image, data=None, without=(), **cards):
    meta = {key: value for key, value in image.meta.items() if not key.startswith(without)}
    return sunpy.map.Map(image.data if data is None else data, meta | cards)


@pytest.mark.parametrize("mirrored", [False, True])
def test_finds_position_angle_parity_and_scale_after_the_suns_rotation(mirrored):
    truth, image = case(mirrored, minutes=8)
    result = corrector().match(image)
    assert result.matched
    assert result.mirrored is mirrored
    assert miss(result.image.wcs, truth) < 0.02
    assert u.allclose(result.offset, [-17, 18] * u.arcsec, atol=0.01 * u.arcsec)
    assert abs(result.angle - 112 * u.deg) < 0.1 * u.deg
    assert abs(result.scale - 0.26 * u.arcsec) < 3e-4 * u.arcsec
    assert result.image.meta["sr_psig"] == round(result.significance, 1) > result.threshold
    assert result.image.date == image.date


def test_errors_describe_the_miss_of_a_noisy_image():
    _, image = case()
    noisy = image.data + np.random.default_rng(1).normal(0, 0.1, image.data.shape)
    result = corrector().match(with_cards(image, noisy))
    misses = [
        *(result.offset - [-17, 18] * u.arcsec) / result.offset_error,
        (result.angle - 112 * u.deg) / result.angle_error,
        (result.scale - 0.26 * u.arcsec) / result.scale_error,
    ]
    assert 0.3 < np.sqrt(np.mean(np.square(misses))) < 2.5


def test_another_observer_at_another_distance():
    earth = get_earth(NOON)
    probe = HeliographicStonyhurst(10 * u.deg, 2 * u.deg, 0.8 * earth.radius, obstime=NOON)
    center = reference().center.transform_to(
        on_sky(np.zeros((2, 2)), (0, 0), 1, observer=probe).coordinate_frame
    )
    center = np.array([center.Tx.arcsec, center.Ty.arcsec])
    # The probe sees the same light earlier, which sunpy does not allow for.
    time = NOON - 0.2 * earth.radius / (299792458 * u.m / u.s)
    pixels = observed(truth := on_sky(np.zeros((SIDE, SIDE)), center, 0.33, 20, observer=probe))
    image = on_sky(pixels, center + 9, 0.32, time=time, observer=probe.replicate(obstime=time))
    placed = corrector().transform(image)
    assert miss(placed.wcs, truth) < 0.2  # the Earth moves 0.001 degree in that time
    assert placed.dsun == image.dsun


def disc(side, radius, spots, seed):
    y, x = (np.indices((side, side)) - (side - 1) / 2) / radius
    light = np.where(np.hypot(x, y) < 1, 0.4 + 0.6 * np.sqrt(np.abs(1 - x**2 - y**2)), 0)
    for across, up in np.random.default_rng(spots).uniform(-0.6, 0.6, (7, 2)):
        light *= 1 - 0.5 * np.exp(-((x - across) ** 2 + (y - up) ** 2) / 0.001)
    noise = np.random.default_rng(seed).normal(0, 0.002, light.shape)
    return ndimage.gaussian_filter(light, 0.8) + noise


def test_a_whole_disc_with_only_a_scale():
    space = on_sky(disc(110, 47.5, 0, 0), (0, 0), 20)
    pixels = np.roll(disc(140, 59.375, 0, 1).T, 4, axis=1)
    cards = {"CDELT1": 16.6, "CDELT2": 16.6, "CUNIT1": "arcsec", "CUNIT2": "arcsec"}
    image = NDData(pixels, meta=cards | {"SR_POINT": "unknown", "DATE-OBS": NOON.isot})
    placed = corrector(reference=space).transform(image)
    truth = on_sky(pixels, (0, -64), 16, -90, mirrored=True)
    assert miss(placed.wcs, truth, ([20, 70, 120], [70, 10, 70])) < 2
    assert "SR_POINT" not in placed.meta
    assert "no observer" in placed.meta["HISTORY"]
    assert placed.wcs.pixel_to_world(0, 0).observer.radius == get_earth(NOON).radius

    other_day = on_sky(disc(110, 47.5, 1, 0), (0, 0), 20)
    with pytest.warns(QualityWarning, match="not found"):
        assert not corrector(reference=other_day).match(image).matched


def test_an_unknown_pointing_is_sought_everywhere_and_a_stated_one_nearby():
    truth, image = case()
    far = with_cards(image, crval1=0, crval2=0)
    with pytest.warns(QualityWarning, match="SR_POINT = 'unknown'"):
        assert not corrector().match(far).matched
    placed = corrector().transform(with_cards(far, sr_point="unknown"))
    assert miss(placed.wcs, truth) < 0.02
    assert "sr_point" not in placed.meta


def test_a_limb_places_nothing_by_itself():
    def at_limb(seed):
        image = on_sky(granules(72, seed), (935, 0), 0.5)
        radii = sunpy.map.all_coordinates_from_map(image).Tx / image.rsun_obs
        light = np.where(radii < 1, 0.4 + 0.6 * np.sqrt(np.abs(1 - radii**2)), 0)
        return with_cards(image, image.data * light)

    space = at_limb(0)
    truth = on_sky(np.zeros((48, 48)), (940, 1), 0.5, 90)
    pixels, unrelated = (np.rot90(at_limb(seed).data[14:62, 22:70]) for seed in (0, 1))
    placed = corrector(reference=space).transform(on_sky(pixels, (930, 9), 0.5))
    assert miss(placed.wcs, truth, ([0, 47], [0, 47])) < 0.02
    with pytest.warns(QualityWarning, match="not found"):
        assert not corrector(reference=space).match(on_sky(unrelated, (930, 9), 0.5)).matched


@pytest.mark.parametrize(
    "pixels",
    [
        ndimage.zoom(granules(SIDE // 2, 5), 2),
        np.random.default_rng(0).normal(size=(SIDE, SIDE)),
        np.ones((SIDE, SIDE)),
        np.zeros((SIDE, SIDE), "i2"),
        np.full((SIDE, SIDE), np.nan),
        granules(3, 0),
    ],
    ids=["unrelated", "noise", "blank", "zero", "missing", "tiny"],
)
def test_without_a_match_nothing_changes(pixels):
    image = on_sky(pixels, (400, -250), 0.25)
    with pytest.warns(QualityWarning, match="not found in the reference"):
        result = corrector().match(image)
    assert not result.matched
    assert np.isnan(result.offset).all()
    assert result.image is not image
    assert dict(result.image.meta) == dict(image.meta)
    np.testing.assert_array_equal(result.image.data, pixels)


def test_a_round_spot_leaves_the_angle_open():
    def spot(side, seed):
        radii = np.hypot(*np.indices((side, side)) - side / 2)
        rings = 1 - 0.3 * (radii < 11) - 0.5 * (radii < 5)
        return ndimage.gaussian_filter(rings, 1) * granules(side, seed) ** 0.1

    space = on_sky(spot(56, 0), (0, 0), 0.5)
    with pytest.warns(QualityWarning, match="not found"):
        assert not corrector(reference=space).match(on_sky(spot(32, 1), (0, 0), 0.5)).matched


def test_only_the_coordinates_change_and_the_file_reloads(tmp_path):
    truth, image = case(True)
    stale = {"crota2": 3.0, "xcen": 1.0, "cd1_1": 0.25, "cd2_2": 0.25, "crval1a": 5.0, "pc1_2a": 1}
    mask = np.zeros(image.data.shape, bool)
    mask[20:26, 30:40] = True
    data = np.where(mask, 1e9, image.data * 1e-9).astype(">f4")
    image = sunpy.map.GenericMap(
        data, dict(image.meta) | stale, mask=mask, uncertainty=StdDevUncertainty(data / 7)
    )
    before = deepcopy(image.meta)
    io.write(reference(), path := tmp_path / "space.fits")
    placed = corrector(reference=path).transform(image)
    assert image.meta == before
    pairs = (placed.data, data), (placed.mask, mask), (placed.uncertainty.array, data / 7)
    for new, old in pairs:
        assert new.tobytes() == old.tobytes()
        assert not np.shares_memory(new, old)
    assert not set(stale) & set(placed.meta)
    assert placed.meta["prstep1"] == "SPATIAL-COORDINATE-CORRECTION"
    assert "PointingCorrector" in placed.meta["history"]
    io.write(placed, tmp_path / "placed.fits")
    assert miss(io.read(tmp_path / "placed.fits").wcs, truth) < 0.02


@pytest.mark.parametrize("kind", [NDData, CCDData, NDCube])
def test_other_containers(kind):
    truth, image = case(True, minutes=8)
    placed = corrector().transform(kind(image.data, wcs=image.wcs, unit="ct"))
    assert type(placed) is kind
    assert placed.unit == u.ct
    assert miss(placed.wcs, truth) < 0.02
    assert placed.wcs.pixel_to_world(0, 0).obstime.isot == image.date.isot


def test_coordinates_that_are_only_on_cards():
    truth, image = case(True, minutes=8)
    placed = corrector().transform(NDData(image.data, meta=dict(image.meta)))
    assert miss(placed.wcs, truth) < 0.02
    assert u.isclose(placed.wcs.pixel_to_world(0, 0).observer.radius, image.dsun)


def test_a_cube_is_measured_on_its_frame_nearest_in_time():
    truth, image = case()
    header = image.wcs.to_header()
    header.update(WCSAXES=3, CTYPE3="UTC", CUNIT3="s", CDELT3=60, CRPIX3=2, DATEREF=NOON.isot)
    header["MJDREF"] = NOON.mjd
    frames = np.array([image.data[::-1], image.data, image.data[::-1]])
    placed = corrector().transform(cube := NDCube(frames, WCS(header)))
    assert miss(placed.wcs.celestial, truth) < 0.02
    times = [one.wcs.pixel_to_world_values(0, 0, 2)[2] for one in (placed, cube)]
    assert times[0] == pytest.approx(times[1])


def test_a_series_that_shares_a_wcs_gets_one_correction_and_stays_in_its_files(tmp_path):
    truth, image = case()
    for minutes in 0, 1, 2:
        data = image.data if minutes == 1 else image.data[::-1]
        cards = {"date-obs": (NOON + (minutes - 1) * u.min).isot}
        io.write(with_cards(image, data, **cards), tmp_path / f"{minutes}.fits")
    series = io.read(tmp_path, lazy=True)
    placed = corrector().transform(series)
    assert all(one.data.is_unread for one in placed)
    assert [one.date for one in placed] == [one.date for one in series]
    assert max(miss(one.wcs, placed[0]) for one in placed) == 0
    assert miss(placed[0].wcs, truth) < 0.02


def test_a_blank_or_untracked_image_does_not_place_its_series():
    truth, image = case()
    astray = with_cards(image, np.roll(image.data, 5, axis=0), sr_track=False)
    placed = corrector().transform([astray, with_cards(image, image.data * np.nan), image])
    assert miss(placed[2].wcs, truth) < 0.02


def test_images_with_their_own_wcs_are_each_corrected():
    (truth, image), (other_truth, other) = case(), case(True)
    sequence = sunpy.map.MapSequence([image, with_cards(other, crval1=410)])
    placed = corrector().transform(sequence)
    assert isinstance(placed, sunpy.map.MapSequence)
    assert max(miss(placed[0].wcs, truth), miss(placed[1].wcs, other_truth)) < 0.02
    with pytest.raises(ValueError, match="shares one WCS"):
        corrector().match(sequence)


def test_channels_follow_the_first_in_a_pipeline():
    truth, image = case()
    channels = {"wide": image, "core": with_cards(image, granules(SIDE, 3))}
    assert miss(corrector().transform(channels)["core"].wcs, truth) < 0.02
    pipeline = make_pipeline(SeriesAligner(n_jobs=1), corrector())
    placed = pipeline.fit_transform([channels] * 3)
    assert miss(placed[2]["core"].wcs, truth) < 0.02


def test_clone_pickle_and_threads_change_nothing():
    _, image = case()
    copy = pickle.loads(pickle.dumps(clone(corrector(n_jobs=2))))
    assert dict(copy.fit(image).transform(image).meta) == dict(corrector().transform(image).meta)


def test_doubtful_times_are_warned_of():
    truth, image = case(minutes=25)
    with pytest.warns(QualityWarning, match="25 minutes from the reference"):
        assert miss(corrector().transform(image).wcs, truth) < 0.02
    truth, image = case()
    bare = with_cards(image, without=("date", "mjd", "hgl", "dsun"))
    with pytest.warns(QualityWarning, match="has no time"):
        placed = corrector().transform(bare)
    assert placed.date == NOON
    assert miss(placed.wcs, truth) < 0.02
    assert u.isclose(placed.dsun, truth.dsun)


def test_errors_name_the_remedy():
    _, image = case()
    with pytest.raises(TypeError, match="bare array has no coordinates"):
        corrector().fit(image.data)
    with pytest.raises(ValueError, match="pixel_scale="):
        corrector().transform(with_cards(image, without=("cdelt",)))
    with pytest.raises(ValueError, match="as many images"):
        corrector().transform({"wide": [image], "core": [[image], [image]]})
    with pytest.raises(ValueError, match="reference must be a sunpy Map"):
        PointingCorrector().fit(image)
    with pytest.raises(ValueError, match="helioprojective coordinates and a date"):
        corrector(reference=with_cards(image, sr_point="unknown")).transform(image)
