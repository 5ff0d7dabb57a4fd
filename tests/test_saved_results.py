from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from numpy.testing import assert_allclose, assert_array_equal

from solarrestore import io, simulate

from .helpers import SAMPLING, deconvolver, run

SAMPLES = Path(__file__).parent / "data"


@pytest.mark.parametrize(("model", "distortion"), [("wavefront", 1.5), ("free", 0)])
def test_a_saved_result_applies_as_the_fresh_one_does(sun, tmp_path, model, distortion):
    frames = simulate.burst(sun[:96], 4, sampling=SAMPLING, distortion=distortion, random_state=0)
    result = deconvolver(psf_model=model, patch_size=96).restore(frames)
    io.write(result, tmp_path / "a.fits")
    again = io.read_result(tmp_path / "a.fits")
    assert_array_equal(again.image.data, result.image)
    assert_array_equal(again.psfs((5, 5)), result.psfs((5, 5)))
    for name, value in vars(result).items():
        if name[0] != "_" and name != "image":
            assert_array_equal(getattr(again, name), value, err_msg=name)
    for noise_filter in "own", "shared":
        expected = result.apply(frames**2, noise_filter=noise_filter)
        assert_array_equal(again.apply(frames**2, noise_filter=noise_filter), expected)


@pytest.mark.parametrize("name", ["one_patch", "destretched", "free"])
def test_a_released_result_restores_a_channel_to_the_released_pixels(name, monkeypatch):
    """Both files of each pair were written by 8eed1a2. Retuning the grid must not matter."""
    monkeypatch.setattr("solarrestore._optics.seeing._RINGS", 25)
    monkeypatch.setattr("solarrestore._kernels.tiling._OVERLAP", 8)
    result = io.read_result(SAMPLES / "results_version_1" / f"{name}.fits.gz")
    with fits.open(SAMPLES / "results_version_1" / f"{name}_channel.fits.gz") as released:
        for noise_filter in "own", "shared":
            image = result.apply(released[0].data, noise_filter=noise_filter)
            # Destretching places pixels to 1/512, and rounding can tip some to the next place.
            rtol = 1e-4 if name == "destretched" else 1e-5
            assert_allclose(image, released[noise_filter].data, rtol=rtol)
        assert_allclose(result.psfs((5, 5), 15), released["psfs"].data, atol=1e-7)


def test_version_1_of_a_result_opens_and_applies():
    result = io.read_result(SAMPLES / "result_version_1.fits.gz")
    assert (result.psf_model, result.calibrated, result.shifts.shape) == ("wavefront", True, (4, 2))
    with pytest.warns(UserWarning, match="dropped the uncertainty"):
        image = result.apply(io.read(SAMPLES / "burst_version_1.fits.gz"))
    assert np.sqrt(np.nanmean((image.data - result.image.data) ** 2)) < 0.012 * np.nanstd(
        image.data
    )


def test_version_1_of_the_mask_uncertainty_and_times_opens():
    burst = io.read(SAMPLES / "burst_version_1.fits.gz")
    assert (burst.data.dtype.char, burst.data[1, 2, 3]) == ("H", 12345)
    assert np.argwhere(burst.mask).tolist() == [[1, 2, 3]]
    assert_allclose(burst.uncertainty.array[:, 0, 0], [1, 2, 3, 4])
    assert burst.meta["FRAME_TIMES"][3] == np.datetime64("2020-01-01T00:00:03")


def test_what_is_no_result_is_explained(tmp_path):
    with pytest.raises(ValueError, match="holds no PSFs"):
        io.read_result(SAMPLES / "burst_version_1.fits.gz")
    for change, message in ({"SR_FORM": 4}, "Upgrade"), ({"TTYPE1": "OTHER"}, "damaged"):
        with fits.open(SAMPLES / "result_version_1.fits.gz") as hdus:
            hdus["SR_PLAN"].header.update(change)
            hdus.writeto(tmp_path / "a.fits", overwrite=True)
        with pytest.raises(ValueError, match=message):
            io.read_result(tmp_path / "a.fits")


def test_the_command_line_saves_and_applies(frames, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    io.write(frames, "wide.fits")
    io.write(2 * frames, "narrow.fits")
    run("restore wide.fits -o a.fits --save-psfs")
    assert run("apply a.fits narrow.fits -o b.fits").exit_code == 0
    assert np.std(fits.getdata("b.fits") / 2 - fits.getdata("a.fits")) < 0.012 * frames.std()


def test_version_3_of_a_result_keeps_its_contrast_error():
    result = io.read_result(SAMPLES / "result_version_3.fits.gz")
    assert round(result.contrast_error, 4) == result.image.meta["SR_CERR"]
    with fits.open(SAMPLES / "result_version_3_channel.fits.gz") as written:
        image = result.apply(NDData(written[0].data), noise_filter="shared")
        assert_allclose(image.data, written["shared"].data, rtol=1e-5)
    # The sample was written with 0.02 for the method's own error, which is now 0.03.
    expected = np.sqrt(result.contrast_error**2 - 0.02**2 + 0.03**2)
    assert image.meta["SR_CERR"] == pytest.approx(expected, rel=0.05)


def test_an_older_result_keeps_its_verdict_when_it_is_saved_again(tmp_path):
    io.write(io.read_result(SAMPLES / "result_version_1.fits.gz"), tmp_path / "a.fits")
    again = io.read_result(tmp_path / "a.fits")
    assert (again.calibrated, again.contrast_error) == (True, None)


def test_version_2_of_a_result_keeps_its_own_grid(monkeypatch):
    monkeypatch.setattr("solarrestore._optics.seeing._RINGS", 25)
    monkeypatch.setattr("solarrestore._kernels.tiling._OVERLAP", 8)
    result = io.read_result(SAMPLES / "result_version_2.fits.gz")
    assert result.stop_reason.shape == (2, 2)
    with fits.open(SAMPLES / "result_version_2_channel.fits.gz") as written:
        image = result.apply(written[0].data, noise_filter="shared")
        assert_allclose(image, written["shared"].data, rtol=1e-5)
