"""The demodulator, against Stokes images that were modulated here."""

import pickle

import astropy.units as u
import dask.array
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, NDData, StdDevUncertainty, VarianceUncertainty
from astropy.wcs import WCS
from ndcube import NDCube
from sklearn.base import clone

from solarrestore import Demodulator, io
from solarrestore._containers.cards import Cards
from solarrestore._containers.scans import ScanPlace
from solarrestore.exceptions import SolarRestoreWarning

SHAPE = 20, 24
SIGNS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
BALANCED = np.c_[np.ones(4), 0.5 * SIGNS]
OPPOSITE = BALANCED * [1, -1, -1, -1]
SIX = np.c_[np.ones(6), np.kron(np.eye(3), [[1], [-1]])]  # I + Q, I - Q, I + U, ...
WAVELENGTHS = 630.1, 630.11, 630.15
START = np.datetime64("2024-05-10T08:00:00", "us")
SKY = {"CTYPE1": "HPLN-TAN", "CTYPE2": "HPLT-TAN", "CUNIT1": "arcsec", "CUNIT2": "arcsec"}
SKY |= {"CDELT1": 0.06, "CDELT2": 0.06, "CRPIX1": 5.0, "CRPIX2": 7.0, "CRVAL1": 100.0}
SKY |= {"CRVAL2": -50.0}


def sun(shape=SHAPE):
    stokes = np.random.default_rng(0).normal(0, 10, (4, 3, *shape))
    stokes[0] += 1000
    return stokes


def states_of(stokes, beams=(BALANCED,), gains=(1, 1), start=0, sigma=None, cards=SKY, nm=True):
    """Return a scan's dict. State s of tuning t is taken 10 t + s seconds after the start."""
    images = {"wide": NDData(stokes[0, 0].copy(), meta=dict(cards), unit="ct")}
    for beam, matrix in enumerate(beams):
        for tuning, state in np.ndindex(stokes.shape[1], len(matrix)):
            row = matrix[state] if matrix.ndim == 4 else matrix[state][:, None, None]
            pixels = gains[beam] * (row * stokes[:, tuning]).sum(axis=0)
            meta = {**cards, "LCSTATE": state}
            if start is not None:
                meta["DATE-OBS"] = str(START + np.timedelta64(start + 10 * tuning + state, "s"))
            wavelength = WAVELENGTHS[tuning] if nm else None
            place = ScanPlace("nb", beam, tuning, state if len(matrix) > 1 else None, wavelength)
            place.mark(Cards(meta))
            errors = sigma and VarianceUncertainty(np.full(pixels.shape, sigma**2))
            images[place.name] = NDData(pixels, errors, meta=meta, unit="ct")
    return images


def without(images, *parts):
    return {key: image for key, image in images.items() if not any(p in key for p in parts)}


def test_a_scan_has_its_values_coordinates_and_header():
    images = states_of(sun())
    result = clone(Demodulator(BALANCED)).fit_transform(images)
    assert list(result) == ["wide", "nb"]
    np.testing.assert_array_equal(result["wide"].data, images["wide"].data)
    assert not np.shares_memory(result["wide"].data, images["wide"].data)
    scan = pickle.loads(pickle.dumps(result["nb"]))
    np.testing.assert_allclose(scan.data, sun(), atol=1e-9)
    sky, wavelength, stokes, time = world = scan.wcs.pixel_to_world(4, 6, 2, 3)
    assert (sky.Tx.arcsec, sky.Ty.arcsec) == pytest.approx((100, -50))
    assert (wavelength, stokes, time.isot) == (630.15 * u.nm, "V", "2024-05-10T08:00:21.500")
    assert scan.wcs.world_to_pixel(*world) == pytest.approx((4, 6, 2, 3), abs=1e-6)
    assert (scan.unit, scan.meta["PRSTEP1"]) == (u.ct, "DEMODULATION")
    assert scan.meta["DATE-END"] == "2024-05-10T08:00:23.000"
    assert not {"LCSTATE", "SR_STATE", "SR_TUNED"} & set(scan.meta)


def test_two_beams_are_balanced_and_cancel_a_flicker():
    truth = sun()
    truth[1:] = 0
    images = states_of(truth, (BALANCED, OPPOSITE), gains=(1, 0.7))
    for beam in "01":
        images[f"nb.b{beam}.t01.s2"].data[:] *= 1.05
    scan = Demodulator({"nb": [BALANCED, OPPOSITE]}).transform(images)["nb"]
    assert scan.meta["SR_BAL1"] == pytest.approx(0.7)
    np.testing.assert_allclose(scan.data[1:], 0, atol=1e-9)
    np.testing.assert_allclose(scan.data[0, 0], truth[0, 0])
    with pytest.raises(ValueError, match="no modulation for beam 1"):
        Demodulator(BALANCED).fit(images)


def test_a_scan_that_was_broken_off_is_missing():
    images = without(states_of(sun(), (BALANCED, OPPOSITE)), "t01", "t02", "s2", "s3")
    with pytest.warns(SolarRestoreWarning, match="Beam 1 was left out|I, Q, U, V is missing"):
        assert Demodulator([BALANCED, OPPOSITE]).transform(images)["nb"].mask.all()


def test_uncertainties_match_the_scatter():
    truth, rng = sun((100, 100)), np.random.default_rng(1)
    truth[1:] = 0.5 * truth[0]  # so much crosstalk that the noise of I matters
    beams = [SIX, BALANCED]
    images = states_of(truth, beams, gains=(1, 0.5), sigma=3.0)
    for image in images.values():
        image.data[:] += rng.normal(0, 3, image.data.shape)
    scan = Demodulator(beams, continuum=0).transform(images)["nb"]
    truth[1:] = 0
    scatter = ((scan.data - truth) / scan.uncertainty.array).std(axis=(1, 2, 3))
    np.testing.assert_allclose(scatter, 1, atol=0.015)


@pytest.mark.parametrize("continuum", [2, "630.15 nm", 6301.5 * u.AA, {"nb": 2}])
def test_crosstalk_is_measured_in_the_continuum(continuum):
    truth = sun()
    truth[1:, 2] = 0
    seen = truth + np.array([0, 0.01, -0.02, 0.03])[:, None, None, None] * truth[0]
    images = without(states_of(seen), "t00")  # the tunings keep their numbers
    scan = Demodulator(BALANCED, continuum=continuum).transform(images)["nb"]
    np.testing.assert_allclose(scan.data, truth[:, 1:], atol=1e-9)
    assert scan.meta["SR_I2U"] == pytest.approx(-0.02)


def test_a_scan_without_its_continuum_keeps_its_crosstalk():
    with pytest.warns(SolarRestoreWarning, match=r"lacks tuning 2. It has \[0, 1\]"):
        scan = Demodulator(BALANCED, continuum=2).transform(without(states_of(sun()), "t02"))["nb"]
    np.testing.assert_allclose(scan.data, sun()[:, :2], atol=1e-9)
    assert "crosstalk was not removed" in scan.meta["HISTORY"]


def test_what_the_remaining_states_cannot_give_is_missing():
    images = without(states_of(sun(), [SIX]), "t00.s1", "t01.s4", "t01.s5")
    images["nb.b0.t02.s0"].data[3, 4:6] = np.nan
    images["nb.b0.t02.s1"].data[3, 4] = np.inf
    with pytest.warns(SolarRestoreWarning, match="tuning 1 lacks 2 of 6 states, so Stokes V is"):
        scan = Demodulator(SIX).transform(images)["nb"]
    expected = sun()
    expected[3, 1] = expected[1, 2, 3, 4] = np.nan
    np.testing.assert_allclose(scan.data, expected, atol=1e-9)
    np.testing.assert_array_equal(scan.mask, np.isnan(expected))


def test_a_varying_matrix_is_carried_from_the_camera(tmp_path):
    def field(rows, columns):
        matrix = BALANCED[..., None, None] * np.ones(rows.shape)
        matrix[:, 3] *= 1 - 0.01 * rows - 0.005 * columns
        return matrix

    rows, columns = np.indices(SHAPE)
    images = states_of(sun(), [field(rows + 2.5, 26 - columns)])
    for image in images.values():
        image.meta["SR_PLACE"] = "1 0 2.5 0 -1 26"
    fits.writeto(path := tmp_path / "field.fits", field(*np.indices((30, 30))))
    scan = Demodulator(path).transform(images)["nb"]
    np.testing.assert_allclose(scan.data, sun(), atol=1e-9)
    images["nb.b0.t00.s0"].meta["SR_DX"] = 1.0
    with pytest.warns(SolarRestoreWarning, match="Demodulate first"):
        Demodulator(path).transform(images)
    with pytest.raises(ValueError, match="Crop or bin"):
        Demodulator(path).transform(states_of(sun()))


def test_without_a_modulator_there_is_one_stokes_plane():
    images = states_of(sun(), [np.eye(1, 4)] * 2, gains=(1, 2), nm=False)
    scan = Demodulator().transform([images])[0]["nb"]
    np.testing.assert_allclose(scan.data, sun()[:1])
    np.testing.assert_array_equal(scan.axis_world_coords("tuning")[0], [0, 1, 2])


@pytest.mark.parametrize("kind", ["array", "quantity", "masked", "ccd", "ndcube", "dask", "maps"])
def test_one_tuning_keeps_its_kind(kind, tmp_path):
    import sunpy.map

    truth = sun()[:, 0]
    states = np.tensordot(SIX, truth, 1).astype(np.float32)
    wcs, errors = WCS(SKY | {"CTYPE3": "FRAME"}), StdDevUncertainty(np.ones(states.shape))
    given = {
        "array": lambda: states,
        "quantity": lambda: states * u.ct,
        "masked": lambda: np.ma.masked_array(states),
        "ccd": lambda: CCDData(states, errors, wcs=wcs, unit="ct"),
        "ndcube": lambda: NDCube(states, wcs),
        "dask": lambda: dask.array.from_array(states),
        "maps": lambda: [sunpy.map.Map(state, SKY) for state in states],
    }[kind]()
    result = Demodulator(SIX).transform(given)
    assert type(result) is type(given)
    if kind == "maps":
        assert [image.meta["STOKES"] for image in result] == list("IQUV")
        result = np.array([image.data for image in result])
    elif kind in ("ccd", "ndcube"):
        assert result.wcs.pixel_to_world(0, 0, 3)[1] == "V"
        io.write(result, tmp_path / "stokes.fits")
        result = result.data
    assert result.dtype == np.float32
    np.testing.assert_allclose(np.asarray(result), truth, atol=1e-3)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("1 .5 .5 .5\n1 .5 -.5 -.5 # lc1\n\n1 -.5 .5 -.5\n1 -5e-1 -.5 5D-1", "ascii"),
        ("I,V,U,Q\r\n1,.5,.5,.5\r\n1,-.5,-.5,.5\r\n1,-.5,.5,-.5\r\n1,.5,-.5,-.5", "utf-8-sig"),
        (
            "Mai 2024\na;1;0,5;0,5;0,5\nb;1;0,5;-0,5;-0,5\nc;1;-0,5;0,5;-0,5\nd;1;-0,5;-0,5;0,5",
            "cp1252",
        ),
        (
            "2\t1\t.5\t-.5\t-.5\n1\t1\t.5\t.5\t.5\n3\t1\t-.5\t.5\t-.5\n4\t1\t\u2212.5\t-.5\t.5",
            "utf-16",
        ),
        (
            '[[1, .5, .5, .5],\n[1, .5, -.5, -.5],\n1,"-0,5","0,5","-0,5"\n1,0 -0,5 -0,5 0,5',
            "utf-8",
        ),
    ],
)
def test_text_is_read_as_people_save_it(text, encoding, tmp_path):
    (path := tmp_path / "matrix.txt").write_bytes(text.encode(encoding))
    stokes = Demodulator(str(path)).transform(np.tensordot(BALANCED, sun()[:, 0], 1))
    np.testing.assert_allclose(stokes, sun()[:, 0], atol=1e-9)


@pytest.mark.parametrize(
    "row",
    [
        "1 0.5 O.5 0.5",
        "1 0.5 0.5",
        "1;;0,5;0,5",
        "1,0,5,0,5,0,5",
        "1 (.5) (.5) (.5)",
        "1,#DIV/0!,0,0",
    ],
)
def test_a_bad_row_is_named(row, tmp_path):
    (path := tmp_path / "matrix.txt").write_text(f"1 .5 .5 .5\n{row}\n")
    with pytest.raises(ValueError, match="Line 2 of"):
        Demodulator(path).fit(states_of(sun()))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({}, "4 state.*no matrix"),
        ({"modulation": {"other": BALANCED}}, "'nb'.*no matrix"),
        ({"modulation": BALANCED * [1, 1, 0, 1]}, r"cannot see Stokes U\."),
        ({"modulation": BALANCED[:, [0, 1, 2, 1]]}, "Stokes Q and V apart"),
        ({"modulation": SIX.T}, r"shape \(4, 6\)"),
        ({"modulation": BALANCED * np.nan}, "NaN"),
        ({"modulation": BALANCED, "continuum": "630.2 nm"}, r"2 \(630.1500 nm\)"),
        ({"modulation": BALANCED, "continuum": 630.15}, "continuum"),
    ],
)
def test_errors_name_the_cause(parameters, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Demodulator(**parameters).fit_transform(states_of(sun()))


def test_a_transposed_matrix_is_doubted():
    with pytest.warns(SolarRestoreWarning, match="transposed"):
        Demodulator(BALANCED.T).fit(states_of(sun()))


def test_uneven_exposures_are_doubted_unless_they_were_divided_out():
    def states(unit):
        return [NDData(np.ones(SHAPE), meta={"EXPTIME": t}, unit=unit) for t in (1, 1, 1, 1.02)]

    with pytest.warns(SolarRestoreWarning, match="from 1 to 1.02 s"):
        Demodulator(BALANCED).transform(states(u.Unit("camera units", parse_strict="silent")))
    Demodulator(BALANCED).transform(states("ct / s"))


@pytest.mark.parametrize("form", ["cube", "list", "masked", "tunings"])
def test_dask_arrays_stay_lazy(form):
    truth = sun()[:, 0]
    states = np.tensordot(SIX, truth, 1)
    lazy = dask.array.from_array(np.ma.array(states) if form == "masked" else states, (4, 9, 9))
    given = {"list": list(lazy), "tunings": dask.array.stack([lazy, lazy])}.get(form, lazy)
    with dask.config.set(scheduler=pytest.fail):
        result = Demodulator(SIX).fit_transform(given)
    assert type(result) is type(given)
    stokes = dask.array.stack(list(result[1] if form == "tunings" else result))
    computed = stokes.compute(scheduler="synchronous")
    np.testing.assert_allclose(computed, truth, atol=1e-9)
    assert np.ma.isMA(computed) == (form == "masked")


def test_states_of_different_places_or_wavelengths_are_doubted():
    flat, demodulator = np.ones(SHAPE), Demodulator(BALANCED)
    drifting = WCS(SKY | {"CTYPE3": "FRAME", "PC1_3": 0.1})
    for states in (
        [NDData(flat, wcs=WCS(SKY | {"CRPIX1": pixel})) for pixel in (5, 5, 5, 6)],
        [NDData(flat, meta=SKY | {"CRPIX1": pixel}) for pixel in (5, 5, 5, 6)],
        NDData(np.array([flat] * 4), wcs=drifting),
    ):
        with pytest.warns(SolarRestoreWarning, match="differ in their coordinates"):
            demodulator.transform(states)
    with pytest.warns(SolarRestoreWarning, match="differ in wavelength"):
        demodulator.transform([NDData(flat, meta={"WAVELNTH": w}) for w in (630, 630, 630, 854)])


def test_a_cube_keeps_its_global_coordinates():
    cube = NDCube(np.ones((4, *SHAPE)), WCS(SKY | {"CTYPE3": "FRAME"}))
    cube.global_coords.add("line", "em.wl", 630 * u.nm)
    assert Demodulator(BALANCED).transform(cube).global_coords["line"] == 630 * u.nm
