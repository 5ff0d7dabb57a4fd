import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from solarrestore import simulate

from .containers import as_map
from .helpers import offset


def perfect_mtf(frequency):
    return 2 / np.pi * (np.arccos(frequency) - frequency * np.sqrt(1 - frequency**2))


def mean_mtf(psfs):
    otf = np.fft.fft2(np.fft.ifftshift(psfs.mean(axis=0))).real
    return (otf[0] + otf[:, 0]) / 2


def test_phase_structure_function():
    screens = simulate.phase_screens(1200, 32, r0=6, random_state=0)
    for rows, columns in (0, 1), (2, 0), (3, 4), (0, 12), (20, 21):
        steps = screens[:, rows:, columns:] - screens[:, : 32 - rows, : 32 - columns]
        theory = 6.88 * (np.hypot(rows, columns) / 6) ** (5 / 3)
        assert np.mean(steps**2) == pytest.approx(theory, rel=0.07)


def test_long_exposure_mtf():
    psfs = simulate.psfs(800, d_over_r0=4, sampling=2, size=64, random_state=0)
    frequency = np.arange(16) / 32
    theory = perfect_mtf(frequency) * np.exp(-3.44 * (4 * frequency) ** (5 / 3))
    assert_allclose(mean_mtf(psfs)[:16], theory, atol=0.025)


@pytest.mark.parametrize("sampling", [1.25, 2, 4])
def test_the_perfect_telescope(sampling):
    size = int(48 * sampling)
    psf = simulate.psfs(1, d_over_r0=0, sampling=sampling, size=size)
    assert_allclose(mean_mtf(psf)[:29], perfect_mtf(np.arange(29) / 48), atol=0.01)


def test_an_obscuration_lowers_the_peak_by_its_area():
    clear, blocked = (simulate.psfs(1, d_over_r0=0, obscuration=share) for share in (0, 0.5))
    assert blocked.max() / clear.max() == pytest.approx(0.75, abs=0.01)


def test_photon_noise_grows_as_the_root_of_the_light():
    image = np.repeat([[20.0], [180.0]], 50_000, axis=1)
    noisy = simulate.photon_noise(image, 0.05, random_state=0)
    assert_allclose(noisy.std(axis=1), 0.05 * np.sqrt(100 * image[:, 0]), rtol=0.02)
    assert_allclose(noisy.mean(axis=1), image[:, 0], rtol=0.002)
    with pytest.raises(ValueError, match="noise=0"):
        simulate.photon_noise(-image)


def test_a_burst_keeps_the_flux_and_the_mean_position(sun):
    smooth = ndimage.gaussian_filter(sun, 3)
    frames = simulate.burst(smooth, 12, d_over_r0=2, noise=0, random_state=1)
    assert frames.mean() == pytest.approx(sun.mean(), rel=1e-3)
    offsets = np.array([offset(frame, smooth) for frame in frames])
    assert offsets.std() > 0.7
    assert np.abs(offsets.mean(axis=0)).max() < 0.05


def test_a_map_gives_maps_and_a_seed_repeats(sun):
    maps = simulate.burst(as_map(sun, 0), 2, random_state=5)
    assert [type(frame).__name__ for frame in maps] == ["AIAMap"] * 2
    assert_array_equal([frame.data for frame in maps], simulate.burst(sun, 2, random_state=5))


def test_the_scene_has_solar_contrast():
    quiet = simulate.scene(200, sunspot=False, random_state=0)
    assert quiet.mean() == pytest.approx(1, abs=0.01)
    assert 0.07 < quiet.std() < 0.16
    assert 0.15 < simulate.scene(200, random_state=0)[90:110, 90:110].mean() < 0.4


@pytest.mark.parametrize("width", [0, 0.4, 1])
@pytest.mark.parametrize("coverage", [0.01, 0.3])
def test_hits_have_their_coverage_and_only_add(coverage, width):
    sky = simulate.coronagraph(400, random_state=0)
    snowy = simulate.hits(sky, coverage, width=width, random_state=0)
    assert np.mean(snowy > sky) == pytest.approx(coverage, rel=0.1)
    assert (snowy >= sky).all()
    assert_array_equal(snowy, simulate.hits(sky, coverage, width=width, random_state=0))


def test_hits_are_dots_tracks_and_blobs():
    dark = np.zeros((2, 400, 400), "u2")
    snowy = simulate.hits(dark, 0.02, amplitude=100, width=0, random_state=0)
    assert snowy.dtype == dark.dtype
    assert (snowy[0] != snowy[1]).any()
    sizes = np.bincount(ndimage.label(snowy[0], np.ones((3, 3)))[0].ravel())[1:]
    assert np.median(sizes) <= 3 < 20 < sizes.max()
    blobs = simulate.hits(dark[0], 0, n_blobs=5, saturation=4095, random_state=0)
    assert set(np.unique(blobs)) == {0, 4095}
    assert ndimage.label(ndimage.binary_erosion(blobs))[1] == 5


@pytest.mark.parametrize("masked", [False, True])
def test_transplanted_hits_keep_their_charge(masked):
    first, second = (simulate.coronagraph(200, random_state=seed) for seed in (0, 1))
    snowy = simulate.hits(first, 0.05, amplitude=20000, random_state=0)
    moved = simulate.transplant_hits(
        snowy, second, mask=snowy > first if masked else None, random_state=0
    )
    assert (moved - second).sum() == pytest.approx((snowy - first).sum(), rel=0.03)
    assert np.mean((moved > second) & (snowy > first)) < 0.0025


def test_binned_frames_are_the_means_of_finer_ones():
    sun, sky = simulate.scene(48, random_state=0), {"noise": 0, "random_state": 0}
    fine = simulate.burst(sun, 2, **sky).reshape(2, 16, 3, 16, 3)
    assert_allclose(simulate.burst(sun, 2, binning=3, **sky), fine.mean(axis=(2, 4)), rtol=1e-6)
    with pytest.raises(ValueError, match="does not divide the image's shape"):
        simulate.burst(sun, 2, binning=5)


def test_layers_without_turbulence_blur_as_the_telescope_does_on_coarse_pixels():
    sun = simulate.scene(48, granule_size=5, random_state=0)
    sky = {"sampling": 1.2, "d_over_r0": 0.01, "noise": 0, "random_state": 0}
    layered, plain = (simulate.burst(sun, 1, high_layer=high, **sky) for high in (0.5, 0))
    assert np.std(layered - plain) < 0.1 * np.std(plain - sun)
