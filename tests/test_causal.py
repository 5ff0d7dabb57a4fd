"""The causal autoregressive restorer."""

import numpy as np
import pytest
from astropy.io import fits
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, stats
from scipy.special import gammaln

from solarrestore import CausalARRestorer, metrics, plotting, simulate
from solarrestore._causal import neighborhood
from solarrestore._causal.recursion import scan
from solarrestore.exceptions import SpoiltFrameWarning

from .helpers import run, source

SCENE = 100 * simulate.scene(128, granule_size=12, random_state=0).astype(float)


def noisy(scene=SCENE, noise=4, count=4, seed=0):
    return scene + np.random.default_rng(seed).normal(0, noise, (count, *scene.shape))


def rms(image):
    return np.sqrt(np.mean(image**2))


@pytest.mark.parametrize("forgetting", [1, 0.97])
def test_the_recursion_is_batch_least_squares_with_students_density(forgetting):
    stack = np.cumsum(np.random.default_rng(0).normal(size=(2, 300)), axis=1).astype("f4")
    offsets, places = np.array([-1, -2, -5]), np.arange(5, 300)
    predictions, densities = scan(
        stack, np.ones(300, bool), offsets, places, forgetting, 1, 0, 0.0, np.zeros(300, "f4")
    )
    z = np.c_[np.vstack([stack[:, places + o] for o in offsets]).T, np.ones(len(places))]
    x = stack[0, places].astype(float)
    for n in 1, 20, 294:
        weights = forgetting ** np.arange(n)[::-1]
        vzz, vzx = z[:n].T * weights @ z[:n] + np.eye(7), z[:n].T * weights @ x[:n]
        gamma = np.linalg.solve(vzz, vzx)
        remainder, freedom = weights @ x[:n] ** 2 + 1 - vzx @ gamma, weights.sum() + 3
        scale = np.sqrt(remainder * (1 + z[n] @ np.linalg.solve(vzz, z[n])) / freedom)
        assert predictions[n] == pytest.approx(z[n] @ gamma, rel=1e-5)
        expected = stats.t.pdf(x[n], freedom, z[n] @ gamma, scale) * scale
        assert densities[n] == pytest.approx(expected, rel=1e-5)


def test_equation_19():
    stack = np.random.default_rng(0).normal(size=(2, 20, 20)).astype("f4")
    moments = neighborhood.measure([(stack, np.ones((20, 20), bool))], 10**6)
    z = np.array([*stack[:, 3:-3, 2:-4].reshape(2, -1), np.ones(196)])
    x = stack[0, 3:-3, 3:-3].ravel().astype(float)
    vzz, beta = z @ z.T + np.eye(3), 3
    remainder, alpha = x @ x + 1 - (z @ x) @ np.linalg.solve(vzz, z @ x), beta + 196 - 2 + 2
    expected = -np.linalg.slogdet(vzz)[1] / 2 - alpha / 2 * np.log(remainder) + np.log(np.pi)
    assert moments.log_posterior(((0, -1),)) == pytest.approx(
        expected + gammaln(alpha / 2) - gammaln(beta / 2)
    )


@pytest.mark.parametrize(
    "model", [{(0, -1): 0.5, (-1, 0): 0.3}, {(-2, 1): 0.4, (0, -3): -0.3, (-1, -1): 0.2}]
)
def test_fit_recovers_the_support_of_an_autoregressive_field(model):
    field = np.random.default_rng(0).normal(size=(3, 140, 140))
    for y, x in np.ndindex(137, 134):
        field[:, y + 3, x + 3] += sum(
            a * field[:, y + 3 + s[0], x + 3 + s[1]] for s, a in model.items()
        )
    fitted = CausalARRestorer(0, align=False).fit(field[:, 10:, 5:-5])
    assert set(fitted.neighborhood_) == set(model)
    assert fitted.restore(noisy()).neighborhood == fitted.neighborhood_


def test_fitting_on_a_burst_is_the_same_as_not_fitting():
    assert_array_equal(
        CausalARRestorer().fit_transform(noisy()), CausalARRestorer().transform(noisy())
    )


@pytest.mark.parametrize("noise", [0.1, 1, 4, 15])
def test_it_beats_a_gaussian_blur_of_any_width(noise):
    frames = noisy(noise=noise)
    blurs = [
        rms(ndimage.gaussian_filter(frames[0], width) - SCENE) for width in (0, 0.5, 0.7, 1, 1.5)
    ]
    assert rms(CausalARRestorer(0).transform(frames) - SCENE) < min(blurs)


def test_edges_and_points_stay_where_a_blur_takes_them():
    step, point = 200.0 * (np.indices(SCENE.shape)[1] > 80), 150 * source(SCENE.shape, (30, 20), 1)
    frames, truth = noisy(SCENE + step + point), SCENE + step + point
    image, blur = CausalARRestorer(0).transform(frames), ndimage.gaussian_filter(frames[0], 1)
    for part in np.s_[:, 79:83], np.s_[29:32, 19:22]:
        assert rms((image - truth)[part]) < 6 < 20 < rms((blur - truth)[part])


@pytest.mark.parametrize("smooth", [True, False])
def test_the_gate_leaves_improbable_pixels_bit_for_bit(smooth):
    frames = noisy().astype("f4")
    frames[2, 50, 60] += 100
    result = CausalARRestorer(2, kappa=0.05, n_directions=1, smooth=smooth).restore(frames)
    assert_array_equal(result.mask, result.probabilities > 0.05)
    assert_array_equal(result.image[~result.mask], frames[2][~result.mask])
    assert not result.mask[50, 60]
    assert np.mean(~result.mask) == pytest.approx(2 * stats.norm.sf(2.04), abs=0.01)


def test_block_updates_stay_near_the_exact_recursion():
    frames, truth = noisy()[:, :80, :80], SCENE[:80, :80]
    quick, exact = (
        rms(CausalARRestorer(0, neighborhood=5, update_every=n).transform(frames) - truth)
        for n in (1024, 1)
    )
    assert quick == pytest.approx(exact, rel=0.03)


def test_four_scans_show_no_direction():
    def lean(directions):
        restorer = CausalARRestorer(0, n_directions=directions, smooth=False, align=False)
        errors = restorer.transform(frames) - SCENE
        return abs(
            np.corrcoef(errors[:, 1:].ravel(), (frames[0] - SCENE)[:, :-1].ravel())[0, 1]
            - np.corrcoef(errors[:, :-1].ravel(), (frames[0] - SCENE)[:, 1:].ravel())[0, 1]
        )

    frames = noisy()
    assert lean(4) < 0.05 < 0.15 < lean(1)


def test_flat_saturated_and_missing_regions_wind_nothing_up():
    truth = np.tile(SCENE, (6, 1))
    frames = noisy(truth) + 1e4
    frames[:, 100:300], frames[:, 300:450], frames[:, 450:600, :100] = 1e4, 65535, np.nan
    image = CausalARRestorer(0, forgetting=0.999, align=False).transform(frames)
    assert_array_equal(np.isnan(image), np.isnan(frames[0]))
    assert np.nanmax(np.abs(image - frames[0])) < 13
    assert rms(image[620:] - 1e4 - truth[620:]) < 0.8 * 4


def test_a_hit_in_another_frame_does_not_enter():
    frames = noisy()
    frames[1, 20::25, 20::25] += 3000
    assert np.abs(CausalARRestorer(0, align=False).transform(frames) - SCENE).max() < 20


def test_the_reference_and_the_best_few_of_a_shifted_burst():
    widths = [2, 1.2, 0, 3, 0.8, 1.6]
    frames = np.array(
        [
            np.roll(ndimage.gaussian_filter(SCENE, w), (i, -2 * i), (0, 1))
            for i, w in enumerate(widths)
        ]
    )
    frames += noisy(0 * SCENE, 0.5, 6)
    result = CausalARRestorer(keep=3).restore(frames)
    assert (result.reference, result.frames_used.tolist()) == (2, [1, 2, 4])
    assert result.shifts.tolist() == [[-1, 2], [0, 0], [2, -4]]
    assert rms(result.image - np.roll(SCENE, (2, -4), (0, 1))) < 0.5
    assert CausalARRestorer(-1).restore(frames).reference == 5
    assert CausalARRestorer(lambda f: -metrics.gradient_sharpness(f)).restore(frames).reference == 3


def test_other_frames_stand_in_where_the_reference_is_missing():
    frames = noisy() + np.arange(4)[:, None, None] * 10
    frames[0, 40:60, 40:60] = np.nan
    assert rms((CausalARRestorer(0).transform(frames) - SCENE)[40:60, 40:60]) < 3


def test_a_bad_frame_is_never_the_reference():
    frames = noisy()
    frames[1] = noisy(0 * SCENE + 100, 30)[0]
    with pytest.warns(SpoiltFrameWarning):
        assert 1 not in CausalARRestorer().restore(frames).frames_used
    with pytest.warns(SpoiltFrameWarning), pytest.raises(ValueError, match="Choose another"):
        CausalARRestorer(1).transform(frames)


@pytest.mark.parametrize(
    ("parameters", "frames", "message"),
    [
        ({}, noisy()[:1], "at least 2 frames"),
        ({}, [SCENE, SCENE[1:]], "differ in shape"),
        ({"reference": 4}, noisy(), "out of range for 4 frames"),
        ({"reference": 1.0}, noisy(), "reference must be a frame's index"),
        ({"neighborhood": [(0, 1)]}, noisy(), "come before"),
        ({"n_directions": 3}, noisy(), "1, 2 or 4"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_explained(parameters, frames, message):
    with pytest.raises(ValueError, match=message):
        CausalARRestorer(**parameters).fit_transform(frames)


def test_the_picture_and_the_command_line(tmp_path):
    result = CausalARRestorer(2, keep=3).restore(noisy())
    shown = [
        axes.images[0].get_array() for axes in plotting.prediction(result, figure=Figure()).axes
    ]
    for drawn, expected in zip(
        shown, (result.image, result.probabilities, result.mask), strict=True
    ):
        assert_array_equal(drawn, expected)
    cube, output = str(tmp_path / "cube.fits"), str(tmp_path / "out.fits")
    fits.writeto(cube, noisy())
    run(["restore", cube, "-o", output, "--method", "causal-ar", "--reference", "2", "--keep", "3"])
    assert_allclose(fits.getdata(output), result.image)
    assert fits.getheader(output)["SR_REF"] == 2


@pytest.mark.parametrize("level", [1, np.nan])
def test_bad_frames_are_left_out_without_aligning(sun, level):
    frames = sun + np.random.default_rng(0).normal(0, 0.02, (5, *sun.shape))
    frames[2] = np.random.default_rng(1).normal(level, 0.2, sun.shape)
    with pytest.warns(UserWarning, match="Left out of the burst: frame 2"):
        assert 2 not in CausalARRestorer(align=False).restore(frames).frames_used


def test_cosmic_rays_do_not_pass_for_noise():
    scene = simulate.scene(128, granule_size=12, random_state=0)
    frames = np.float32(scene + np.random.default_rng(0).normal(0, 0.005, (4, 128, 128)))
    struck = np.array([simulate.hits(f, 0.003, random_state=n) for n, f in enumerate(frames)])
    image = CausalARRestorer(0).transform(struck)
    assert np.std((image - scene)[(struck == frames).all(axis=0)]) < 1.2 * 0.005
