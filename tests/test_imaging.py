"""The imaging operator, against convolution in the image and against dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from solarrestore._imaging.frames import PatchFrames
from solarrestore._imaging.grid import Band, Grid, band_images, band_spectra
from solarrestore._imaging.operator import Imaging, frame_powers
from solarrestore._imaging.residuals import excess_variance
from solarrestore._optics.otfs import Nodes


class Scene:
    """An object, some PSFs, and frames that have nothing to do with either."""

    def __init__(self, shape):
        rng, self.band = np.random.default_rng(0), Band(shape)
        self.psfs, self.weights = rng.random((5, 3, 3)), rng.uniform(0.5, 2, 5)
        self.object, self.frames = rng.normal(size=shape), rng.normal(size=(5, *shape))
        placed = np.zeros((5, *shape))
        placed[:, :3, :3] = self.psfs
        self.imaging = Imaging(
            np.fft.rfft2(np.roll(placed, (-1, -1), (1, 2))), self.weights, self.band
        )

    def observed(self, image):
        return np.array([ndimage.convolve(image, psf, mode="wrap") for psf in self.psfs])

    @property
    def matrix(self):
        points = np.eye(self.object.size).reshape(-1, *self.band.shape)
        return np.array([self.observed(point).ravel() for point in points]).T


@pytest.fixture(params=[(6, 5), (7, 8)], ids=str)
def scene(request):
    return Scene(request.param)


def test_frames_are_the_object_blurred(scene):
    spectra = scene.imaging.forward(scene.band.spectrum(scene.object))
    assert_allclose(scene.band.image(spectra), scene.observed(scene.object), atol=1e-4)


def test_the_adjoint_is_the_weighted_transpose(scene):
    weighted = scene.weights[:, None, None] * scene.frames
    matched = scene.band.image(scene.imaging.adjoint(scene.band.spectrum(scene.frames)))
    assert_allclose(matched.ravel(), scene.matrix.T @ weighted.ravel(), atol=1e-4)


def test_the_inverse_is_the_least_squares_object_under_a_prior(scene):
    down, across = np.meshgrid(*map(np.fft.fftfreq, scene.band.shape), indexing="ij")
    inverse_snr = 0.1 + 5 * np.hypot(down, across)
    points = np.eye(scene.object.size).reshape(-1, *scene.band.shape)
    prior = np.fft.ifft2(np.fft.fft2(points) * inverse_snr).real.reshape(len(points), -1)
    weighted = scene.matrix.T * scene.weights.repeat(scene.frames[0].size)
    expected = np.linalg.solve(weighted @ scene.matrix + prior, weighted @ scene.frames.ravel())
    spectra = scene.band.spectrum(scene.frames)
    restored = scene.imaging.inverse(spectra, inverse_snr[:, : len(scene.band.across)])
    assert_allclose(scene.band.image(restored).ravel(), expected, atol=1e-4)


def test_otfs_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="do not fit"):
        Imaging(np.ones((2, 8, 8)), np.ones(2), Band((8, 8)))


@pytest.mark.parametrize(("shape", "reach"), [((60, 45), 0.24), ((32, 40), 0.7), ((27, 41), 0.7)])
def test_the_transforms_of_a_window_equal_those_by_fft(shape, reach):
    band, window = Band(shape, reach), np.s_[5:22, 8:39]
    frames = np.zeros((11, *shape), np.float32)
    frames[:, *window] = np.random.default_rng(0).normal(size=(11, 17, 31))
    rows = np.abs(np.fft.fftfreq(shape[0])) <= reach
    spectra = np.fft.rfft2(frames, norm="ortho")[:, rows, : len(band.across)]
    assert_allclose(band_spectra(frames[:, *window], band, window), spectra, atol=1e-5)
    images = np.fft.irfft2(band.padded(spectra), shape, norm="ortho")
    assert_allclose(band_images(spectra, band, window), images[:, *window], atol=1e-5)
    powers = frame_powers(spectra, band.multiplicity + 0 * band.radius)
    assert_allclose(powers, np.sum(images**2, axis=(1, 2)), rtol=1e-4)  # Parseval's theorem


def test_nodes_hold_a_compact_psf_and_the_whole_of_a_spectrum():
    grid = Grid((96, 81), Nodes(0.025, 14))

    def otf(down, across):
        return np.exp(-60 * (down**2 + across**2) - 2j * np.pi * (2 * down - 3 * across))

    on_nodes = otf(grid.nodes.axis[:, None], grid.nodes.axis)
    expected = otf(grid.down[:, None], grid.across)
    assert_allclose(grid.from_nodes(on_nodes[None])[0], expected, atol=0.01)
    power = np.abs(expected) ** 2
    assert grid.to_nodes(power).sum() == pytest.approx(np.sum(power * grid.multiplicity), 1e-4)


def test_fibrils_around_a_spot_make_a_distortion_count_for_more_than_noise():
    rng, (y, x) = np.random.default_rng(0), np.indices((128, 128)) - 63.5
    angles = (np.arctan2(y, x) + np.pi) * 40
    fibrils = np.interp(angles, np.arange(260), rng.normal(size=260)) * (np.hypot(y, x) > 20)
    grains = ndimage.gaussian_filter(rng.normal(size=(128, 128)), 1)
    flows = 12 * ndimage.gaussian_filter(rng.normal(size=(10, 2, 128, 128)), (0, 0, 10, 10))
    grid = Grid((128, 128), Nodes(0.04, 10))
    middle = (grid.nodes.radius > 0.06) & (grid.nodes.radius < 0.2)

    def factor(scene, flows):
        scene = ndimage.gaussian_filter(scene, 0.7)
        moved = [ndimage.map_coordinates(scene, np.indices((128, 128)) + f) for f in flows]
        stack = (moved / scene.std() + rng.normal(0, 0.02, (10, 128, 128))).astype(np.float32)
        frames = PatchFrames(stack, grid, np.s_[12:116, 12:116])
        fit = frames.fit(frames.imaging(np.ones(frames.spectra.shape, np.complex64)))
        return np.median(excess_variance(frames, fit)[middle])

    assert factor(fibrils, 0 * flows) < 0.2 * factor(fibrils, flows)
    assert factor(grains, 0 * flows) == pytest.approx(1, abs=0.2)
    assert factor(grains, flows) < 0.2 * factor(fibrils, flows)
