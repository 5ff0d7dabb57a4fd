"""What the despiker removes from one image, and what it must leave alone."""

from io import BytesIO

import numpy as np
import pytest
import sunpy.data.test
from astropy.nddata import InverseVariance, NDData, StdDevUncertainty, VarianceUncertainty
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage

from solarrestore import SoftMorphFilter, io, simulate
from solarrestore._despiking import masks
from solarrestore.exceptions import QualityWarning

from .helpers import left_over, source

despike, detect = SoftMorphFilter().transform, SoftMorphFilter().detect
CORONA = simulate.coronagraph(256, random_state=0)
SPOT = simulate.photon_noise(1000 * simulate.scene(256, random_state=0), 0.005, random_state=0)


def sky(shape=(96, 96), seed=0):
    return np.random.default_rng(seed).normal(100, 2, shape)


# Scene, track width and coverage: the error left, and the share of the pixels wrongly replaced.
BOUNDS = {
    ("corona", 0, 0.01): (0.0105, 0.0004),
    ("corona", 0, 0.1): (0.0165, 0.0058),
    ("corona", 0, 0.3): (0.015, 0.0126),
    ("corona", 0.4, 0.01): (0.057, 0.0003),
    ("corona", 0.4, 0.1): (0.043, 0.0031),
    ("corona", 0.4, 0.3): (0.033, 0.0075),
    ("corona", 0.7, 0.01): (0.099, 0.0003),
    ("corona", 0.7, 0.1): (0.083, 0.002),
    ("corona", 0.7, 0.3): (0.15, 0.0038),
    ("spot", 0, 0.01): (0.0059, 0.00005),
    ("spot", 0, 0.1): (0.0076, 0.004),
    ("spot", 0, 0.3): (0.0075, 0.013),
    ("spot", 0.4, 0.01): (0.02, 0.00005),
    ("spot", 0.4, 0.1): (0.02, 0.0011),
    ("spot", 0.4, 0.3): (0.024, 0.0043),
    ("spot", 0.7, 0.01): (0.115, 0.00007),
    ("spot", 0.7, 0.1): (0.105, 0.00024),
    ("spot", 0.7, 0.3): (0.195, 0.00062),
}


@pytest.mark.parametrize(("scene", "width", "coverage"), BOUNDS)
def test_hits_go_and_nothing_else_changes(scene, width, coverage):
    clean, amplitude = (CORONA, 8000) if scene == "corona" else (SPOT, 1000)
    most_left, most_wrong = BOUNDS[scene, width, coverage]
    snowy = simulate.hits(clean, coverage, amplitude=amplitude, width=width, random_state=1)
    result = SoftMorphFilter().restore(snowy)
    assert left_over(result.image, snowy, clean) < most_left
    assert_array_equal(result.image != snowy, result.mask)
    assert_array_equal(detect(snowy), result.mask)
    assert_array_equal(result.old_values, snowy[result.mask])
    assert result.undo().tobytes() == snowy.tobytes()
    assert np.mean(result.mask & (snowy == clean)) < most_wrong


@pytest.mark.parametrize(
    "clean", [CORONA, SPOT, sky((300, 300)), simulate.scene(200, random_state=1)]
)
def test_images_without_hits_are_left_alone(clean):
    assert not detect(clean).any()


@pytest.mark.parametrize("saturation", [np.inf, 0.7, 0.1, 0.003])
@pytest.mark.parametrize("fwhm", [3, 4, 7])
def test_flare_kernels_keep_their_flux(fwhm, saturation):
    rng, images, level = np.random.default_rng(0), [], min(saturation, 1)
    for peak in (20, 300, 1e5) if np.isinf(saturation) else (1e3, 1e5):
        for _ in range(5):
            kernel = peak * np.minimum(source((40, 40), 20 + rng.random(2), fwhm) / level, 1)
            images.append(np.minimum(sky((40, 40)) + kernel, 100 + peak if level < 1 else np.inf))
    assert not np.any(detect(images))


@pytest.mark.parametrize("place", [(0, 40.3), (-1.5, 40), (96.5, 20), (30, 95), (0.4, 0.4)])
def test_a_kernel_cut_by_the_edge_is_kept(place):
    kernel = 3000 * source((96, 96), place, 3)
    assert not detect(sky() + kernel).any()


def test_a_hit_on_a_kernel_goes_and_the_kernel_stays():
    kernel = 1000 * source((96, 96), (40, 40), 6)
    image = sky() + kernel
    image[41, 42] += 1500
    assert (despike(image) - sky()).sum() == pytest.approx(kernel.sum(), rel=0.002)


def _kernel(fwhm, peak=5000):
    return sky() + peak * source((96, 96), (48, 48), fwhm)


def _kept(result, kernel):
    return (result - sky()).sum() / (kernel - sky()).sum()


@pytest.mark.parametrize("fwhm", [3, 4, 6])
@pytest.mark.parametrize("charge", [5000, 20000])
@pytest.mark.parametrize("where", [(48, 48), (48, 50), np.s_[20:70, 48]], ids=str)
def test_a_hit_does_not_take_a_kernel_with_it(where, charge, fwhm):
    image = _kernel(fwhm)
    image[where] += charge
    # A track hides a third of the narrowest kernel, and no fill brings all of that back.
    is_track = isinstance(where[0], slice)
    slack = {3: (0.1, 0.45), 4: (0.005, 0.048), 6: (0.001, 0.004)}[fwhm][is_track]
    assert _kept(despike(image), _kernel(fwhm)) == pytest.approx(1, abs=slack)


@pytest.mark.parametrize(("where", "gain"), [(np.s_[:, 49], 0), ((48, 49), 0.5)], ids=str)
def test_a_weak_pixel_does_not_make_a_kernel_a_hit(where, gain):
    image = _kernel(4)
    image[where] *= gain
    assert (image - despike(image)).sum() < 0.01 * (_kernel(4) - sky()).sum()


@pytest.mark.filterwarnings("ignore:.*crowd onto")  # the bleeding itself may go
@pytest.mark.parametrize(
    ("fwhm", "columns", "most_lost"),
    [(3, [48], 0.07), (4, [48], 0.003), (3, [47, 48, 49], 1.4e-4), (4, [47, 48, 49], 1e-4)],
)
def test_a_bleeding_kernel_stays(fwhm, columns, most_lost):
    kernel = np.minimum(_kernel(fwhm, 4e4), 4095)
    image = kernel.copy()
    image[32:65, columns] = 4095
    assert (kernel - despike(image)).clip(0).sum() < most_lost * (kernel - sky()).sum()


@pytest.mark.parametrize(("row", "gap"), [(9, 96), (40, 44)], ids=["edge", "gap"])
def test_a_large_blob_goes_beside_an_edge_or_a_gap(row, gap):
    image = np.where(source((96, 96), (row, 40), 20) > 0.5, 4095, sky())
    image[:, gap:] = np.nan
    assert np.nanmax(despike(image)) < 109


@pytest.mark.parametrize("softness", [0.01, 0.5, 1.5])
@pytest.mark.parametrize("sign", [1, -1], ids=["limb", "occulter"])
def test_edges_are_kept(softness, sign):
    radius = np.hypot(*(np.indices((128, 128)) - 60.3))
    light = 20 + 2500 * (1 + sign * np.tanh((40 - radius) / softness))
    image = np.random.default_rng(0).poisson(light).astype(float)
    assert not detect(image).any()


def test_a_star_goes():
    star = 500 * source((96, 96), (40.3, 50.4), 1.6)
    assert (despike(sky() + star) - sky()).sum() < 0.006 * star.sum()


def _struck(where, height=500.0):
    image = sky()
    image[where] += height
    return image


_DIAGONAL = np.arange(5, 90)
_RADIUS = np.hypot(*(np.indices((96, 96)) - 40.0))
SHAPES = {
    "corners": ([0, 0, -1, -1], [0, -1, 0, -1]),
    "outer rows": ([0, -1, 30, 50, 1, 60], [20, 40, 0, -1, 70, -2]),
    "along the edge": np.s_[0, 10:60],
    "pair in a corner": np.s_[:2, :2],
    "row": np.s_[40, :],
    "double column": np.s_[5:90, 40:42],
    "triple column": np.s_[5:90, 40:43],
    "diagonal": (_DIAGONAL, _DIAGONAL),
    "shallow": (20 + _DIAGONAL // 5, _DIAGONAL),
    "square 3": np.s_[40:43, 40:43],
    "square 8": np.s_[40:48, 40:48],
    "square on the edge": np.s_[:5, 40:46],
    "disc 2": _RADIUS <= 2,
    "disc 9": _RADIUS <= 9,
}


@pytest.mark.parametrize("height", [200, 60000])
@pytest.mark.parametrize("shape", SHAPES)
def test_hits_of_every_shape_and_place_go(shape, height):
    result = SoftMorphFilter().restore(_struck(SHAPES[shape], height))
    assert result.mask[SHAPES[shape]].all()
    assert np.abs(result.image - sky()).max() < 9.8


def test_saturated_blobs_go_from_a_steep_corona_in_a_storm():
    snowy = simulate.hits(CORONA, 0.1, amplitude=3000, n_blobs=15, saturation=65535, random_state=3)
    assert left_over(despike(snowy), snowy, CORONA) < 0.028


def test_a_large_blob_is_filled_with_the_slope_beneath_it():
    snowy = np.where(source(CORONA.shape, (60, 70), 22) > 0.5, 65535, CORONA)
    assert left_over(despike(snowy), snowy, CORONA) < 0.0018


def test_a_fill_beside_a_bright_limb_does_not_go_negative():
    disc = np.random.default_rng(0).poisson(20 + 5000 * (_RADIUS < 30)).astype(float)
    assert despike(simulate.hits(disc, 0.1, amplitude=3000, random_state=0)).min() >= disc.min()


def test_hits_on_a_saturated_area_go():
    clean = np.minimum(CORONA, np.quantile(CORONA, 0.7))
    snowy = simulate.hits(clean, 0.03, amplitude=3000, random_state=0)
    assert left_over(despike(snowy), snowy, clean) < 0.058


def test_a_spike_on_a_constant_image_goes():
    for level in 0.0, 7.0:
        image = np.full((40, 40), level)
        image[10, 12], image[30, 5] = 1000, 300
        assert_allclose(despike(image), level, atol=1e-3)


@pytest.mark.parametrize("mean", [0.01, 0.1, 0.5, 1, 3])
def test_low_counts_are_no_hits(mean):
    counts = np.random.default_rng(0).poisson(mean, (200, 200))
    flat_fielded = counts * np.random.default_rng(1).normal(0.37, 0.01, counts.shape)
    for image in counts.astype("u1"), flat_fielded, np.maximum(sky((200, 200)) - 102 + mean, 0):
        assert not detect(image).any()
    counts[50, 50] = 200
    assert despike(counts)[50, 50] <= mean + 1


def test_clipped_noise_beside_an_empty_border_is_no_hit():
    rows, columns = np.indices((300, 300))
    image = np.maximum(sky((300, 300)) - 99 + rows / 10, 0) * (rows > 20 + columns / 9)
    assert not detect(image).any()


@pytest.mark.parametrize("quality", [30, 75, 95])
def test_lossy_compression_is_no_hit(quality):
    buffer = BytesIO()
    Image.fromarray((CORONA / CORONA.max() * 255).astype("u1")).save(
        buffer, "JPEG", quality=quality
    )
    assert not detect(np.asarray(Image.open(buffer))).any()


@pytest.mark.parametrize("fill", [0, -200])
def test_lost_telemetry_is_kept_out_of_the_fills(fill):
    clean = sky((128, 128))
    clean[32:64, 32:64] = clean[64:96, 64:96] = clean[:, :9] = fill
    assert not detect(clean).any()
    image = clean.copy()
    image[[64, 31, 63, 100, 45], [40, 50, 64, 9, 45]] += 300
    assert np.abs(despike(image) - clean).max() < 3.4


def test_dust_and_dead_pixels_leave_their_neighbours_alone():
    clean = CORONA.copy()
    clean[20::30, 20::30] *= 0.3
    clean[21::60, 20::30] *= 0.5
    snowy = simulate.hits(clean, 0.02, amplitude=5000, random_state=0)
    near_dust = ndimage.binary_dilation(clean < CORONA, iterations=3)
    far_from_hits = ~ndimage.binary_dilation(snowy > clean, iterations=3)
    assert not (detect(snowy) & near_dust & far_from_hits).any()


def test_hits_beside_gaps_go_and_the_gaps_stay():
    image = _struck(([30, 50, 70], [29, 51, 10]))
    image[20:40, 30:50] = image[50, 50] = image[:, :10] = np.nan
    result = despike(image)
    assert_array_equal(np.isnan(result), np.isnan(image))
    assert np.nanmax(np.abs(result - sky())) < 2.4
    assert np.isnan(despike(np.full((9, 9), np.nan))).all()


def test_a_signed_image_and_a_large_offset_change_nothing():
    image = _struck(SHAPES["diagonal"], 100)
    expected = despike(image)
    for offset in -100, -1e4, 1e9:
        assert np.abs(despike(image + offset) - offset - expected).max() < 0.002


@pytest.mark.parametrize("dtype", ["u1", "u2", ">i2", "i8", "f2", ">f4", "g"])
def test_the_data_type_is_kept(dtype):
    image = _struck(SHAPES["diagonal"], 100).round().astype(dtype)
    result = SoftMorphFilter().restore(image)
    assert result.image.dtype == image.dtype
    assert_allclose(result.image, despike(image.astype(float)), atol=0.51)
    assert np.array_equal(result.undo(), image)


def test_tiles_leave_no_seam():
    clean = sky((530, 60))
    image = clean.copy()
    image[255:275, 10] = image[261:269, 30:38] = 5000
    assert np.abs(despike(image) - clean).max() < 7.3
    assert_array_equal(SoftMorphFilter(n_jobs=1).transform(image), despike(image))


def test_images_of_a_list_may_differ_in_shape():
    images = [_struck(SHAPES["row"]), _struck(SHAPES["row"])[35:44, :5]]
    result = SoftMorphFilter().restore(images)
    for image, clean, mask, old in zip(
        images, result.image, result.mask, result.old_values, strict=True
    ):
        assert_array_equal(clean, despike(image))
        assert_array_equal(old, image[mask])
        assert clean.max() < 108


@pytest.mark.parametrize(
    ("kind", "power"), [(StdDevUncertainty, 1), (VarianceUncertainty, 2), (InverseVariance, -2)]
)
def test_a_replaced_pixel_gets_the_error_of_its_fill(kind, power):
    image = _struck(SHAPES["diagonal"], 10000)
    stated = np.where(image > 1000, 100.0, 0.5) ** power
    result = SoftMorphFilter().restore(NDData(image, uncertainty=kind(stated), unit="ct"))
    assert_array_equal(result.image.uncertainty.array[~result.mask], stated[~result.mask])
    assert np.abs(result.image.uncertainty.array[result.mask] ** (1 / power) / 2 - 1).max() < 0.28
    assert_array_equal(result.undo().uncertainty.array, stated)


def test_the_threshold_trades_hits_for_safety():
    snowy = simulate.hits(CORONA, 0.05, amplitude=1000, random_state=0)
    counts = [SoftMorphFilter(threshold=t).detect(snowy).sum() for t in (0.3, 1, 4, 1e6)]
    assert counts[0] > counts[1] > counts[2] > counts[3] == 0


def test_too_many_hits_get_a_warning():
    with pytest.warns(QualityWarning, match="were taken for hits"):
        despike(simulate.hits(sky(), 0.5, amplitude=2000, random_state=0))


def test_a_thumbnail_whose_features_pass_for_hits_is_kept_with_a_warning():
    thumbnail = io.read(sunpy.data.test.get_test_filepath("aia_171_level1.fits")).data
    with pytest.warns(QualityWarning, match="crowd onto the scene's structure"):
        assert detect(thumbnail).sum() < 5
    snowy = thumbnail.copy()
    snowy[10::12, 10::12] += 2e4
    with pytest.warns(QualityWarning, match="crowd onto the scene's structure"):
        assert left_over(despike(snowy), snowy, thumbnail) < 0.07


def _points(fwhm, wings=0.0, shape=(96, 96)):
    """Sixteen sources of 30 to 1000 times the noise, with a share of their flux in a halo."""
    places = np.mgrid[12:90:24, 12:90:24].reshape(2, -1).T + np.random.default_rng(0).random(
        (16, 2)
    )
    return sum(
        peak * ((1 - wings) * source(shape, at, fwhm) + wings / 9 * source(shape, at, 3 * fwhm))
        for at, peak in zip(places, np.geomspace(60, 2000, 16), strict=True)
    )


@pytest.mark.parametrize(
    ("fwhm", "wings", "psf_width"), [(2.4, 0, None), (2.2, 0.3, None), (1.5, 0, 1.5)]
)
def test_bright_points_are_kept_among_hits(fwhm, wings, psf_width):
    light = _points(fwhm, wings)
    clean = sky() + light
    away = ndimage.maximum_filter(light, 3) < 1
    snowy = np.where(away, simulate.hits(clean, 0.03, amplitude=500, random_state=0), clean)
    result = SoftMorphFilter(psf_width=psf_width).transform(snowy)
    assert (clean - result)[light > 1].sum() < 0.01 * light.sum()
    assert left_over(result, snowy, clean) < 0.06


def test_a_wide_psf_makes_hits_of_what_is_narrower():
    narrow, wide = sky() + _points(2.4), sky() + _points(5)
    assert (despike(narrow) == narrow).all()
    told = SoftMorphFilter(psf_width=5).transform
    assert left_over(told(narrow), narrow, sky()) < 0.25
    assert (told(wide) == wide).all()


@pytest.mark.parametrize("shape", ["disc 9", "square 3", "diagonal"])
def test_no_rule_ignores_the_threshold(shape):
    frames = np.array([sky(seed=1), _struck(SHAPES[shape]), sky(seed=2)])
    for temporal in False, True:
        assert not SoftMorphFilter(threshold=1000, temporal=temporal).detect(frames).any()


def test_a_flat_bright_patch_with_a_soft_edge_is_kept():
    patch = ndimage.gaussian_filter(1000.0 * (_RADIUS < 6), 1.1)
    assert not detect(sky() + patch).any()


def test_a_magnetogram_is_kept_with_a_warning():
    rng = np.random.default_rng(0)
    elements = rng.choice([-1, 1], (200, 200)) * rng.exponential(100, (200, 200))
    field = ndimage.gaussian_filter(elements * (rng.random((200, 200)) < 0.004), 0.6)
    field += rng.normal(0, 4, field.shape)
    with pytest.warns(QualityWarning, match="as in a magnetogram"):
        result = despike(field)
    assert result[field > 20].sum() > 0.9 * field[field > 20].sum()


@pytest.mark.parametrize("fwhm", [1, 1.6])
@pytest.mark.parametrize("turned", [False, True])
def test_a_spectral_line_is_kept_with_a_warning(fwhm, turned):
    clean = sky((120, 48)) + 400 * 0.5 ** ((2 * (np.arange(48) - 20.3) / fwhm) ** 2)
    snowy = clean.copy()
    snowy[::9, 35] += 3000
    with pytest.warns(QualityWarning, match="as in a spectrum"):
        result = despike(snowy.T).T if turned else despike(snowy)
    assert np.abs(result - clean).max() < 8


@pytest.mark.parametrize(("order", "most_left"), [(3, 0.03), (5, 0.08)])
def test_the_dark_rims_of_resampled_hits_go(order, most_left):
    charge = simulate.hits(np.zeros((96, 96)), 0.02, amplitude=300, random_state=0)
    charge = ndimage.shift(charge, (0.4, 0.3), order=order)
    assert np.sum(charge < -10) > 100
    image = sky() + charge
    image[::7, ::7] = np.nan
    result = despike(image)
    assert np.sum(result - sky() < -10) < most_left * np.sum(charge < -10)
    assert_array_equal(np.isnan(result), np.isnan(image))


def test_a_lone_rim_goes_among_hits_that_have_none():
    snowy = simulate.hits(sky(), 0.02, amplitude=500, random_state=0)
    snowy[40, 39:43] = sky()[40, 39:43] + np.array([-40, 400, 300, -30])
    assert np.abs(despike(snowy) - sky())[40, 39:43].max() < 8


@pytest.mark.parametrize("temporal", [False, True])
def test_the_polarity_chooses_the_sign_of_the_hits(temporal):
    clean = np.array([sky((64, 64), seed) - 100 for seed in range(3)])
    bright, dark = (simulate.hits(0 * clean, 0.02, amplitude=400, random_state=s) for s in (0, 1))

    def result(polarity, frames):
        return SoftMorphFilter(polarity=polarity, temporal=temporal).transform(frames)

    assert_array_equal(result("dark", -clean - dark), -result("bright", clean + dark))
    snowy = clean + bright - dark
    assert left_over(result("both", snowy), snowy, clean) < 0.03
    if not temporal:
        with pytest.warns(QualityWarning, match="polarity='both'"):
            assert result("bright", snowy).min() == snowy.min()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"polarity": "negative"}, "polarity must be"),
        ({"psf_width": 0}, "psf_width must be"),
        ({"psf_width": 2, "replace": "all"}, "no use when all pixels"),
        ({"polarity": "dark", "replace": "all"}, "no use when all pixels"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        SoftMorphFilter(**options).transform(sky())


def test_a_blank_that_the_type_cannot_hold_is_ignored():
    # Helioviewer's 8-bit pictures keep the card of the 16-bit original.
    picture = np.random.default_rng(0).integers(98, 103, (64, 64), np.uint8)
    picture[30, 30] = 255
    assert 98 <= despike(NDData(picture, meta={"BLANK": -32768})).data[30, 30] <= 102


@pytest.mark.parametrize("share", [0, 0.02, 0.4, 1])
def test_the_sparse_masks_agree_with_scipy(share):
    mask = np.random.default_rng(0).random((37, 41)) < share
    at, square = np.flatnonzero(mask), np.ones((3, 3))
    assert_array_equal(masks.places(mask), at)
    assert_array_equal(masks.widened(mask, 2), ndimage.binary_dilation(mask, square, 2))
    labels = np.unique(masks.islands(at, 41), return_inverse=True)[1]
    assert_array_equal(labels + 1, ndimage.label(mask, square)[0][mask])
