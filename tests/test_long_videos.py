"""Each region takes its own best frames. The limits are lowered here, so that a video is short."""

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from solarrestore import Channel, Channels, io, simulate
from solarrestore._deconvolution import long_bursts
from solarrestore._patches.selection import choose_together

from .discs import SKY, gusty_frames, solar_disc
from .helpers import SAMPLING, deconvolver, error, optics_for, run

COUNT = 12
CALM = {"left": np.arange(3, 96, 8), "right": np.arange(6, 96, 8)}


@pytest.fixture(scope="module", autouse=True)
def _short_limits():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(long_bursts, "_LEAST_FRAMES", COUNT)
        patch.setattr(long_bursts, "_PIXELS", 1)
        yield


@pytest.fixture(scope="module")
def strip():
    return simulate.scene((64, 384), sunspot=False, granule_size=14, random_state=0)


@pytest.fixture(scope="module")
def video(strip):
    """Poor seeing, but for twelve calm moments on the left and twelve others on the right."""
    frames = simulate.burst(strip, 96, d_over_r0=4, sampling=SAMPLING, random_state=0)
    calm = simulate.burst(strip, COUNT, d_over_r0=1.5, sampling=SAMPLING, random_state=1)
    left = np.clip((216 - np.arange(384)) / 48, 0, 1)
    for indices, share in zip(CALM.values(), (left, 1 - left), strict=True):
        frames[indices] += share * (calm - frames[indices])
    return frames


@pytest.fixture(scope="module")
def result(video):
    return deconvolver(uncertainty=True).restore(video)


def test_each_side_takes_its_own_calm_frames(result):
    for taken, calm in zip(result.patch_frames[0, [0, -1]], CALM.values(), strict=True):
        assert taken.sum() == COUNT
        assert np.isin(calm, result.frames_used[taken]).sum() >= COUNT - 4
    psfs = result.psfs((32, 10), 15)
    has_psf = ~np.isnan(psfs).any(axis=(1, 2))
    assert_array_equal(has_psf, result.patch_frames[0, 0])


def test_regions_that_disagree_each_get_their_best():
    quality = np.ones((6, 1, 5))
    quality[1, 0, :2], quality[4, 0, 2:4], quality[2, 0, 4] = 2, 3, 100
    quality[0, 0, :4] = np.nan
    voting = np.array([[True, True, True, True, False]])
    assert choose_together(quality, 2, voting).tolist() == [1, 4]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*how much of the halo they keep")
def test_the_best_frames_do_not_pass_for_calm_air():
    """Measured on the chosen frames alone, D/r0 would be about half, and the contrast too low."""
    sun = simulate.scene(96, sunspot=False, granule_size=14, random_state=0)
    frames = simulate.burst(sun, 300, d_over_r0=4, sampling=SAMPLING, random_state=0)
    chosen, first = (deconvolver().restore(part) for part in (frames, frames[:COUNT]))
    assert_allclose(chosen.d_over_r0, 4, rtol=0.2)
    assert abs(chosen.image.std() / sun.std() - 1) < 2 * chosen.contrast_error
    assert error(chosen.image, sun) < error(first.image, sun)


@pytest.mark.slow
def test_empty_sky_is_not_solved_but_a_faint_prominence_is(monkeypatch, tmp_path):
    monkeypatch.setattr("solarrestore._mfbd.best_frames.COMPARED_FRAMES", 8)
    truth = solar_disc((96, 96), 400)[:, :64]
    truth = np.hstack([truth, np.full((96, 320), SKY)])
    truth[40:56, 330:338] += 3  # five times the noise of one frame
    frames = np.array(list(gusty_frames(truth, 40, d_over_r0=2)))
    result = deconvolver(**optics_for(2), patch_size=96, uncertainty=True).restore(frames)
    is_solved = (result.n_iter[0] > 0).tolist()
    assert is_solved[0]
    assert is_solved[-1]
    assert not any(is_solved[2:4])
    assert_allclose(result.image[12:-12, 140:290], SKY, atol=0.3)
    above_sky = result.image[30:66, 320:348] - result.image[30:66, 290:318].mean()
    assert_allclose(above_sky.sum(), 3 * 16 * 8, rtol=0.1)
    assert result.patch_frames[0].sum(axis=1).tolist() == [COUNT if s else 8 for s in is_solved]

    io.write(result, tmp_path / "a.fits")
    again = io.read_result(tmp_path / "a.fits")
    assert_array_equal(again.patch_frames, result.patch_frames)
    applied = again.apply(2.0 * frames)
    assert_array_equal(applied, result.apply(2.0 * frames))
    assert error(applied / 2, result.image) < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*how much of the halo they keep")
@pytest.mark.filterwarnings("ignore:.*fixed on the detector")  # repeated frames repeat their noise
def test_what_the_best_frames_did_not_see_is_missing(video):
    """The Sun drifts by 28 pixels before the calm moments come."""
    poor = np.delete(video, np.r_[*CALM.values()], axis=0)[:, :, :96]
    frames = np.concatenate([poor, *[video[CALM["left"], :, 28:124] for _ in range(2)]])
    frames[-COUNT:] += np.random.default_rng(0).normal(0, 0.003, frames[-COUNT:].shape)
    result = deconvolver().restore(frames)
    assert (result.frames_used[result.patch_frames[0, 0]] >= len(poor)).all()
    unseen = round(-result.shifts[-1, 1])
    assert unseen > 9
    assert np.isnan(result.image[:, : unseen - 8]).all()
    assert not np.isnan(result.image[4:-4, unseen:]).any()


@pytest.mark.parametrize(
    ("options", "card", "count"),
    [("", "SR_BEST", COUNT), ("--method lucky --keep 9", "SR_STACK", 9)],
)
def test_the_command_says_how_many_frames_a_region_used(video, tmp_path, options, card, count):
    fits.writeto(tmp_path / "video.fits", video[:48, :, 112:272])
    outcome = run(f"restore {tmp_path / 'video.fits'} -o {tmp_path / 'a.fits'} {options}")
    words = f"ach region used its best {count} of 48 frames."
    assert outcome.stdout == f"Wrote {tmp_path / 'a.fits'}: e{words}\n"
    header = fits.getheader(tmp_path / "a.fits")
    assert header[card] == count
    assert f"E{words}" in " ".join(header["HISTORY"])


@pytest.mark.slow
def test_channels_share_one_choice(video, strip, monkeypatch):
    monkeypatch.setattr(long_bursts, "_MOST_FRAMES", 36)
    frames = video[:, :, :96]
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        result = deconvolver().restore(Channels(a=frames, b=Channel(2 * frames, aligned=True)))
    assert any("Only the best" in str(warning.message) for warning in caught)
    assert np.isin(CALM["left"], result.frames_used).sum() >= COUNT - 2
    assert error(result.image["b"] / 2, strip[:, :96]) < error(frames[3], strip[:, :96])
