"""Holds every estimator, with every container, to the same promises."""

import pickle
import warnings
from copy import deepcopy
from functools import cache

import astropy.units as u
import dask
import dask.array as da
import numpy as np
import pytest
import sunpy.map
from astropy.io import fits
from astropy.nddata import NDData, StdDevUncertainty
from astropy.time import Time
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import solarrestore
from solarrestore import (
    CausalARRestorer,
    Demodulator,
    LuckyStacker,
    PointingCorrector,
    SeriesAligner,
    SpeckleReconstructor,
    io,
    metrics,
)
from solarrestore.exceptions import SolarRestoreWarning
from solarrestore.model_selection import NoSplit

from . import containers
from .containers import CONTAINERS, WITH_HEADER, card, items, masks, pixels, sky, visible
from .helpers import error, offset
from .subjects import DATA, IN_PLACE, MASK, SHIFTS, SUBJECTS, TRUTH, label, outcome, restored, used

pytestmark = pytest.mark.filterwarnings(
    # Two iterations cannot converge; test_deconvolver.py checks that this warns.
    "ignore::solarrestore.exceptions.ConvergenceWarning",
    # Six frames keep the suite quick; test_speckle.py checks that this warns.
    "ignore:.*too few for speckle statistics",
    # The test containers state exposures of 0.5 s; test_seeing.py checks that this warns.
    "ignore:.*exposures of 0.5 s average the seeing",
)


@pytest.fixture(params=SUBJECTS, ids=label)
def subject(request):
    return request.param


@pytest.fixture
def run(subject):
    return lambda burst, **changes: (
        clone(subject.estimator).set_params(**changes).fit_transform(burst)
    )


every_container = pytest.mark.parametrize("kind", CONTAINERS)
every_header = pytest.mark.parametrize("kind", WITH_HEADER)


# 1. The output is the input's kind, and shares nothing with it.


@every_container
def test_kind_unit_and_pixels(subject, kind):
    burst, result = outcome(subject, kind)
    assert type(result) is type(items(burst)[0] if subject.role == "restorer" else burst)
    for item in items(result):
        assert type(item) is type(items(burst)[0])
        assert getattr(item, "unit", None) == getattr(items(burst)[0], "unit", None)
    assert pixels(result).dtype == np.float32
    assert_array_equal(pixels(result), outcome(subject, "ndarray")[1])
    assert_array_equal(pixels(burst), DATA)


@pytest.mark.parametrize(
    ("form", "chunks"),
    [("cube", (4, 17, 50)), ("list", -1), ("masked", (4, 17, 50)), ("bursts", (1, -1, -1))],
)
def test_dask_arrays_give_lazy_and_equal_results(subject, chunks, form):
    data = np.ma.MaskedArray(DATA, MASK) if form == "masked" else DATA
    lazy = da.from_array(data, chunks)
    given = {"list": list(lazy), "bursts": da.stack([lazy, lazy])}.get(form, lazy)
    with dask.config.set(scheduler=pytest.fail):  # nothing may be computed yet
        result = subject.estimator.transform(given)
    result = result[1] if form == "bursts" else result
    result = da.stack(result) if isinstance(result, list) else result
    computed = result.compute(scheduler="synchronous")
    expected = _with_gaps(subject) if form == "masked" else outcome(subject, "ndarray")[1]
    assert_array_equal(visible(computed), expected)
    assert (result.dtype, result.shape[-2:]) == (expected.dtype, expected.shape[-2:])
    assert np.ma.isMA(computed) == (form == "masked")


@pytest.mark.parametrize("name", ["cube.fits", "cube.fits.gz", "cube.tif"])
def test_frames_that_stay_in_their_file_give_equal_results(subject, name, tmp_path, run):
    io.write(DATA, tmp_path / name)
    result = run(io.read(tmp_path / name, lazy=True))
    assert_array_equal(result.data, outcome(subject, "ndarray")[1])


@cache
def _masked_run(subject, kind):
    """A run with mask and uncertainty: the input, its metadata, the result and the warnings."""
    more = {"uncertain": True} if kind in WITH_HEADER else {}
    burst = CONTAINERS[kind](np.where(MASK, np.float32(1e9), DATA), MASK, **more)
    before = [dict(deepcopy(item.meta)) for item in items(burst)] if more else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", ".*dropped the uncertainty", SolarRestoreWarning)
        result = clone(subject.estimator).fit_transform(burst)
    return burst, before, result, caught


@every_header
def test_metadata_are_kept_and_not_shared(subject, kind):
    burst, before, result, _ = _masked_run(subject, kind)
    for item in items(result):
        if isinstance(item, sunpy.map.GenericMap):
            assert item.instrument == items(burst)[0].instrument
            assert item.plot_settings["title"] == "mine"
            assert item.plot_settings["cmap"] == items(burst)[0].plot_settings["cmap"]
        else:
            assert card(item, "OBJECT") == "spot"
        for old in items(burst):
            assert not np.shares_memory(item.data, old.data)
            assert not np.shares_memory(item.mask, old.mask)
            assert item.wcs is not old.wcs
        item.meta["OBJECT"] = "changed"
    assert [str(dict(item.meta)) for item in items(burst)] == [str(meta) for meta in before]


@pytest.mark.parametrize("dtype", [">f4", ">f8", "f2", "u2", ">i2", "i8"])
def test_data_types_and_layouts(subject, run, dtype):
    whole = DATA.round()
    awkward = np.asfortranarray(whole.astype(dtype).repeat(2, axis=2))[:, :, ::2]
    awkward.flags.writeable = False
    assert_allclose(run(awkward), _of_whole_numbers(subject), rtol=1e-2)


@cache
def _of_whole_numbers(subject):
    return clone(subject.estimator).fit_transform(DATA.round())


def test_nesting(subject, run):
    # Fitting to a list may teach a restorer its telescope, which test_seeing.py checks.
    fitted = clone(subject.estimator).fit(DATA)
    results = fitted.transform([DATA, list(DATA[:4])])
    assert len(results) == 2
    assert_array_equal(results[0], outcome(subject, "ndarray")[1])
    assert_array_equal(results[1], run(DATA[:4]))
    stacked = fitted.transform(np.array([DATA, DATA]))
    assert isinstance(stacked, list if subject.role == "restorer" else np.ndarray)
    assert_array_equal(stacked[1], results[0])
    if subject.role in ("filter", "corrector", "sharpener"):
        assert_array_equal(run(DATA[0]), results[0][0])
        assert (results[0] != DATA).any() == (subject.role != "corrector")
        return
    with pytest.raises(ValueError, match=r"needs a burst.*Pass a list"):
        run(DATA[0])


# 2. Coordinates and times describe the frames used.


@every_header
def test_a_feature_has_its_mean_coordinates(subject, kind):
    burst, result = outcome(subject, kind)
    _check_coordinates(subject, burst, result)


@pytest.mark.parametrize("make", [containers.as_map, containers.nddata_frame(NDData)])
def test_frames_with_their_own_pointing(subject, run, make):
    drift = 0.8 * SHIFTS + (5, -3)
    burst = [make(frame, index, pointing=drift[index]) for index, frame in enumerate(DATA)]
    _check_coordinates(subject, burst, run(burst))


def _feature(value, index):
    """The coordinates of the point that lies at (30, 30) in the truth."""
    image = pixels(value) if pixels(value).ndim == 2 else pixels(value)[index]
    item = items(value)[index if len(items(value)) > 1 else 0]
    return sky(item, *(30 + offset(image, TRUTH)), frame=index)


def _check_coordinates(subject, burst, result):
    before = np.array([_feature(burst, index) for index in used(subject)])
    if subject.role == "restorer":
        assert pixels(result).shape == DATA.shape[1:]
        assert result.wcs.pixel_n_dim == 2
    after = [_feature(result, i) for i in range(1 if subject.role == "restorer" else len(before))]
    expected = before if subject.role in IN_PLACE else before.mean(axis=0)
    if isinstance(subject.estimator, CausalARRestorer):
        expected = _feature(burst, restored(subject).reference)
    assert np.abs(after - expected).max() < 0.2 * containers.SCALE


@every_header
def test_times_describe_the_frames_used(subject, kind):
    _, result = outcome(subject, kind)
    starts = Time([containers.time_of(index) for index in used(subject)])
    if subject.role == "restorer":
        middle = starts[0] + (starts - starts[0]).mean() + 0.25 * u.s
        for name, time in ("OBS", starts[0]), ("AVG", middle), ("END", starts[-1] + 0.5 * u.s):
            assert abs(Time(card(result, f"DATE-{name}")) - time) < 1 * u.ms
        assert (card(result, "EXPTIME"), card(result, "NCOMBINE")) == (0.5, len(starts))
    elif pixels(items(result)[0]).ndim == 2:
        assert [card(item, "DATE-OBS") for item in items(result)] == list(starts.isot)
    else:
        wcs = getattr(result.wcs, "low_level_wcs", result.wcs)
        if wcs.world_axis_physical_types[2] is None:  # a FITS WCS cannot hold uneven times
            assert kind == "CCDData cube"
            assert len(set(np.diff(used(subject)))) > 1
        else:
            seconds = wcs.pixel_to_world_values(0, 0, np.arange(len(starts)))[2]
            assert_allclose(seconds, (starts - containers.START).sec, atol=1e-6)


# 3. Missing pixels.


@every_container
def test_what_lies_under_a_mask_changes_nothing(subject, kind):
    result = _masked_run(subject, kind)[2]
    is_weighted = subject.role == "sharpener" and kind in WITH_HEADER
    assert_array_equal(visible(result), (_weighted if is_weighted else _with_gaps)(subject))
    if masks(result) is not None and subject.role in ("filter", "corrector", "sharpener"):
        assert_array_equal(masks(result), MASK)
    if masks(result) is not None and subject.role not in IN_PLACE:
        assert_array_equal(masks(result), np.isnan(pixels(result)))


@cache
def _with_gaps(subject):
    return clone(subject.estimator).fit_transform(np.where(MASK, np.nan, DATA))


@cache
def _weighted(subject):
    """The same for an estimator that weighs pixels by the uncertainty that the containers state."""
    stated = StdDevUncertainty(np.arange(1.0, 7)[:, None, None] * np.ones(DATA.shape))
    with pytest.warns(SolarRestoreWarning):
        cube = subject.estimator.transform(NDData(np.where(MASK, np.nan, DATA), stated))
    return cube.data


def test_infinity_and_blank_are_missing(subject, run):
    whole = DATA.round()
    expected = run(np.where(MASK, np.nan, whole))
    blanked = NDData(np.where(MASK, -999, whole).astype("i2"), meta={"BLANK": -999})
    for result in run(np.where(MASK, np.inf, whole)), run(blanked).data:
        seen = np.where((result == -999) | np.isinf(result), np.nan, result)
        assert_array_equal(seen, expected.round() if result.dtype.kind == "i" else expected)


def test_where_pixels_are_missing(subject):
    result, plain = _with_gaps(subject), outcome(subject, "ndarray")[1]
    if subject.role in IN_PLACE:
        assert all(any((np.isnan(frame) == mask).all() for mask in MASK) for frame in result)
    elif subject.role == "aligner":
        for frame, raw, shift in zip(result, DATA, SHIFTS, strict=True):
            labels, _ = ndimage.label(np.isnan(frame))
            hole = np.argwhere(labels == labels[32, 36])
            assert_allclose(
                hole.mean(axis=0),
                np.array([31.5, 35.5]) - (offset(raw, TRUTH) - offset(frame, TRUTH)),
                atol=0.6,
            )
            assert np.isnan(frame[-1 if shift[0] > 0 else 0]).all() or abs(shift[0]) < 1.2
    else:
        assert np.isnan(result[26:38, 30:42]).all()
        assert np.isnan(result).sum() == np.isnan(result[20:44, 24:48]).sum()
        rim = np.abs(result - plain)[16:48, 20:52]
        # These two average the frames, of which only one or two saw the rim.
        allowed = {LuckyStacker: 0.255, SpeckleReconstructor: 0.2}.get(type(subject.estimator), 0.1)
        assert np.sqrt(np.nanmean(rim**2)) < allowed * TRUTH.std()


# 4. Scale and units.


@pytest.mark.parametrize("factor", [2.0**-40, 2.0**20])
def test_scale_does_not_matter(subject, run, factor):
    assert_array_equal(run(DATA * np.float32(factor)) / factor, outcome(subject, "ndarray")[1])


@pytest.mark.parametrize("factor", [1e-12, 1e6])
def test_any_scale_is_as_accurate(subject, run, factor):
    scaled, plain = run(DATA * np.float32(factor)) / factor, outcome(subject, "ndarray")[1]
    if subject.role == "restorer":
        assert error(scaled, TRUTH) == pytest.approx(error(plain, TRUTH), rel=0.1)
        assert np.nanmean(scaled) == pytest.approx(DATA.mean(), rel=0.005)
    else:
        assert_allclose(scaled, plain, rtol=1e-3)


def test_units_are_converted_or_refused(subject, run):
    burst = [frame * u.W for frame in DATA]
    burst[1::2] = [frame.to(u.mW) for frame in burst[1::2]]
    result = u.Quantity(run(burst), u.W).value
    assert_allclose(result, outcome(subject, "ndarray")[1], rtol=1e-2)
    for stranger in DATA[4] * u.K, DATA[4]:
        with pytest.raises(ValueError, match="frame 4 has"):
            run([*burst[:4], stranger])


# 5. Uncertainty.


@every_header
def test_uncertainty_is_kept_or_dropped_openly(subject, kind):
    burst, _, result, caught = _masked_run(subject, kind)
    is_stacker = isinstance(subject.estimator, LuckyStacker)
    is_series = isinstance(subject.estimator, SeriesAligner)
    mixes_pixels = subject.role not in IN_PLACE or subject.role == "sharpener"
    assert len(caught) == (mixes_pixels and not (is_stacker or is_series))
    if is_stacker:
        assert_array_equal(result.uncertainty.array > 0, ~np.isnan(result.data))
        return
    if subject.role == "selector":
        kept = np.array([item.uncertainty.array for item in items(result)])
        assert_array_equal(
            kept.reshape(3, -1)[:, 0], np.sort(np.argsort(-metrics.mfgs(burst))[:3]) + 1
        )
        return
    if subject.role == "corrector" or is_series:
        kept = np.reshape([item.uncertainty.array for item in items(result)], DATA.shape)
        assert_array_equal(kept[:, 10, 10], np.arange(1, 7))
        return
    if subject.role == "filter":
        errors = np.array([item.uncertainty.array for item in items(result)]).reshape(DATA.shape)
        stated = np.arange(1, 7)[:, None, None]
        assert_array_equal(
            errors > stated,
            (errors > stated) & subject.estimator.detect(np.where(MASK, np.nan, DATA)),
        )
        assert (errors >= stated).all()
        assert (errors > stated).any()
        return
    for item in items(result):
        assert item.uncertainty is None
        assert "uncertainty was dropped" in card(item, "HISTORY")


# 6. Headers and files.


@every_header
def test_history_and_stale_cards(subject, kind):
    for item in items(outcome(subject, kind)[1]):
        history = card(item, "HISTORY")
        assert (
            f"solarrestore {solarrestore.__version__} {type(subject.estimator).__name__}" in history
        )
        assert all(f"{name}=" in history for name in subject.grid)
        assert "older" in history or isinstance(item, sunpy.map.GenericMap)
        assert card(item, "CHECKSUM") is card(item, "BLANK") is None
        assert card(item, "DATAMIN") is None or subject.role == "selector"


# sunpy hands astropy the cards of a compressed image out of order, whatever the Map.
@pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")
@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("kind", ["AIA maps", "HMI maps"])
def test_maps_save_and_reload(subject, kind, compress, tmp_path):
    result = items(outcome(subject, kind)[1])[0]
    hdu = fits.CompImageHDU(compression_type="GZIP_2", quantize_level=0) if compress else None
    result.save(tmp_path / "result.fits", hdu_type=hdu)
    again = sunpy.map.Map(tmp_path / "result.fits", memmap=False)
    assert type(again) is type(result)
    assert_array_equal(again.data, result.data)
    assert (again.unit, again.date) == (result.unit, result.date)
    assert_allclose(sky(again, 3, 5), sky(result, 3, 5), atol=1e-6)
    assert "solarrestore" in again.meta["history"]


@pytest.mark.parametrize("kind", ["AIA maps", "NDData list", "CCDData list", "NDCube list"])
def test_results_survive_our_own_files(subject, kind, tmp_path):
    result = items(outcome(subject, kind)[1])[0]
    io.write(result, tmp_path / "result.fits")
    header = fits.getheader(tmp_path / "result.fits")
    assert_array_equal(io.read(tmp_path / "result.fits").data, result.data)
    assert u.Unit(header["BUNIT"]) == result.unit
    assert header["DATE-OBS"] == card(result, "DATE-OBS")
    assert "solarrestore" in str(header["HISTORY"])


# 7. scikit-learn.


@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_no_attributes_set_in_init,
        estimator_checks.check_parameters_default_constructible,
        estimator_checks.check_get_params_invariance,
        estimator_checks.check_set_params,
        estimator_checks.check_estimator_cloneable,
        estimator_checks.check_estimator_repr,
        estimator_checks.check_valid_tag_types,
        estimator_checks.check_mixin_order,
    ],
)
@pytest.mark.parametrize(
    "kind", [*dict.fromkeys(type(s.estimator) for s in SUBJECTS), Demodulator, PointingCorrector]
)
def test_scikit_learn_conventions(kind, check):
    check(kind.__name__, kind())


def test_no_state_and_no_dependence_on_threads(subject, run):
    expected, estimator = outcome(subject, "ndarray")[1], clone(subject.estimator)
    state = dict(vars(estimator))
    assert_array_equal(pickle.loads(pickle.dumps(estimator)).transform(DATA), expected)
    assert_array_equal(make_pipeline(estimator).fit_transform(DATA, TRUTH), expected)
    assert {name: value for name, value in vars(estimator).items() if name[-1] != "_"} == state
    for n_jobs in None, 3:
        assert_array_equal(run(DATA, n_jobs=n_jobs), expected)


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")  # joblib's own launcher
@pytest.mark.slow
def test_parallel_grid_search(subject):
    bursts, scorer = [CONTAINERS["AIA maps"](DATA)], metrics.make_image_scorer(metrics.rmse)
    search = GridSearchCV(subject.estimator, subject.grid, scoring=scorer, cv=NoSplit(), n_jobs=2)
    search.set_params(error_score="raise").fit(bursts, [TRUTH])
    expected = [
        -np.mean(metrics.rmse(TRUTH, clone(subject.estimator).set_params(**one).transform(DATA)))
        for one in search.cv_results_["params"]
    ]
    assert_allclose(search.cv_results_["mean_test_score"], expected)


# 8. Bad input.


def test_a_bad_parameter_is_named(subject, run):
    for bad in subject.bad, {"n_jobs": 0}:
        with pytest.raises((TypeError, ValueError), match=f"{next(iter(bad))} must be"):
            run(DATA, **bad)


@pytest.mark.parametrize(
    ("burst", "message"),
    [
        ([], "empty"),
        ("frames/", "io.read"),
        (None, "Pass a sunpy Map"),
        (np.ones(9), "neither an image"),
        (DATA.astype(complex), "real numbers"),
        (DATA[:, :2, :2], "pixels a side"),
        ([DATA[0], DATA[1, 1:]], r"frame 1 is \(63, 72\)"),
        ([DATA[0], DATA], "only images or only bursts"),
        (np.full((3, 32, 32), np.nan), "frame 0 is all missing"),
    ],
)
def test_bad_input_is_explained(subject, run, burst, message):
    on_its_own = {"filter": "frame", "corrector": "frame 0", "sharpener": "frame"}.get(subject.role)
    if on_its_own and message.startswith(on_its_own):
        assert [np.isnan(frame).tolist() for frame in run(burst)] == [
            np.isnan(f).tolist() for f in burst
        ]
        return
    with pytest.raises((TypeError, ValueError), match=message):
        run(burst)


@pytest.mark.parametrize("level", [0.0, 7.0])
def test_constant_frames_stay_constant(run, level):
    assert_allclose(run(np.full((4, 32, 32), level)), level, atol=1e-6)


# The demodulator makes other images of a burst, and the pointing corrector gives it other
# coordinates. So they are no subjects, and are held to the rest of the contract here.


def _checked_run(estimator, kind):
    """Return a burst with mask and uncertainty, and its result once the shared promises hold."""
    hidden = np.where(MASK, np.float32(1e9), DATA)
    burst = CONTAINERS[kind](hidden.copy(), MASK.copy(), uncertain=True)
    before = [str(dict(item.meta)) for item in items(burst)]
    result = make_pipeline(pickle.loads(pickle.dumps(clone(estimator)))).fit_transform(burst)
    old = items(burst)[0]
    assert type(result) is type(burst)
    for item in items(result):
        assert (type(item), item.unit, item.data.dtype) == (type(old), old.unit, np.float32)
        assert f"{solarrestore.__version__} {type(estimator).__name__}" in card(item, "HISTORY")
        assert card(item, "CHECKSUM") is None
        assert getattr(item, "plot_settings", {"title": "mine"})["title"] == "mine"
        assert not np.shares_memory(item.data, old.data)
        assert not np.shares_memory(item.mask, old.mask)
        assert not np.shares_memory(item.uncertainty.array, old.uncertainty.array)
        assert item.wcs is not old.wcs
        item.meta["OBJECT"] = "changed"
    assert [str(dict(item.meta)) for item in items(burst)] == before
    assert_array_equal(pixels(burst), hidden)
    return burst, result


def _errors(value):
    return np.reshape([item.uncertainty.array for item in items(value)], (-1, *DATA.shape[1:]))


@every_header
def test_the_demodulator(kind):
    # The states are I + Q, I - Q, I + U and so on, with the errors 1 to 6.
    modulation = np.c_[np.ones(6), np.kron(np.eye(3), [[1], [-1]])]
    burst, result = _checked_run(Demodulator(modulation, n_jobs=1), kind)
    expected, is_seen = [DATA.mean(axis=0), *(DATA[::2] - DATA[1::2]) / 2], ~MASK.any(axis=0)
    assert_allclose(pixels(result)[:, is_seen], np.array(expected)[:, is_seen], atol=1e-3)
    assert_array_equal(masks(result), [MASK.all(axis=0)] * 4)
    assert_allclose(_errors(result)[1:, 0, 0], np.hypot([1, 3, 5], [2, 4, 6]) / 2, rtol=1e-6)
    assert_allclose(sky(items(result)[-1], 3, 5), sky(items(burst)[0], 3, 5))


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(kind, marks=() if kind == "CCDData cube" else pytest.mark.slow)
        for kind in WITH_HEADER
    ],
)
def test_the_pointing_corrector(kind):
    reference = items(CONTAINERS[kind](DATA))[0]
    if not isinstance(reference, sunpy.map.GenericMap):
        header = dict(containers.sky_wcs(2).to_header()) | {"DATE-OBS": containers.time_of(0)}
        reference = sunpy.map.Map(DATA[0], header)
    reference = reference.shift_reference_coord(2 * u.arcsec, -3 * u.arcsec)
    burst, result = _checked_run(PointingCorrector(reference=reference, n_jobs=1), kind)
    with warnings.catch_warnings(action="ignore"):  # sunpy assumes an observer
        place = sky(reference, 0, 0)
    for part in pixels, masks, _errors:
        assert_array_equal(part(result), part(burst))
    assert_allclose(sky(items(result)[-1], 0, 0), place, atol=0.2 * containers.SCALE)
