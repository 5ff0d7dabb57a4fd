"""Several cameras solved together, against scenes and optics that are known."""

import pickle
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, NDData
from astropy.wcs import WCS
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft, ndimage
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from solarrestore import Channel, Channels, DarkFlatCorrector, FrameSelector, io, plotting, simulate
from solarrestore.exceptions import OpticsWarning, SpoiltFrameWarning
from solarrestore.model_selection import NoSplit

from .helpers import SAMPLING, deconvolver, error, moved, run

STATIC = np.array([0, 0, 0, 0.03, -0.08, 0.05, 0.06, -0.04, 0, 0.03, 0.04])
SUN = simulate.scene(96, sunspot=False, random_state=3)
OTHER = simulate.scene(96, sunspot=False, granule_size=14, random_state=8)


def seen(scene, count=6, **options):
    options = {"d_over_r0": 3, "noise": 0.004, "random_state": 3} | options
    return simulate.burst(scene, count, sampling=SAMPLING, **options)


def in_space(**options):
    return seen(SUN, 1, d_over_r0=0, noise=0.002, static_zernikes=STATIC, **options)


def told(**parameters):
    """A deconvolver that knows the seeing. If it fails to converge, its warning fails the test."""
    return deconvolver(**{"r0": "33 cm", "corrected_modes": 0} | parameters)


def stamped(frames, ticks):
    times = np.datetime64("2020-01-01T10:00:00") + np.array(ticks) * np.timedelta64(30, "ms")
    return [NDData(f, meta={"DATE-OBS": str(t)}) for f, t in zip(frames, times, strict=True)]


WIDE, NARROW = seen(SUN), seen(OTHER, noise=0.02)


@pytest.fixture(scope="module")
def pair():
    twin = 0.7 * moved(in_space(defocus=1)[0], (2.5, -4))
    channels = Channels(wide=in_space()[0], twin=Channel(twin, shows="wide", defocus=1))
    return deconvolver(corrected_modes=0).restore(channels)


def test_one_pair_gives_the_wavefront_the_camera_and_the_scene(pair):
    assert list(pair.image) == ["wide"]
    assert pair.converged.all()
    assert np.linalg.norm(pair.static_zernikes - np.pad(STATIC, (0, 25))) < 0.045
    assert error(pair.image["wide"], SUN) < 0.25 * error(in_space()[0], SUN)
    twin = pair.cameras.loc["twin"]
    assert_allclose([twin["gain"], twin["defocus"]], [0.7, 1], rtol=0.06)
    assert "waves rms" in plotting.static_wavefront(pair, figure=Figure()).axes[0].get_title()


def test_a_known_aberration_is_undone_without_a_twin(pair):
    frames = seen(SUN, d_over_r0=1, static_zernikes=STATIC)
    blind, known = (
        error(told(r0=None, static_zernikes=static).fit_transform(frames), SUN)
        for static in (None, pair.static_zernikes)
    )
    assert known < 0.7 * blind


def test_a_wrong_defocus_is_corrected_and_reported():
    millimetres = 1.4 * 8 * 854.2e-6 * 45**2
    twin = Channel(seen(SUN, defocus=1), shows="wide", defocus=f"{millimetres} mm", f_ratio=45)
    with pytest.warns(OpticsWarning, match=r"Channel 'twin'.*not 1\.40\. Check its size"):
        result = told().restore(Channels(wide=WIDE, twin=twin))
    assert result.cameras.loc["twin"]["defocus"] == pytest.approx(1, abs=0.1)
    assert error(result.image["wide"], SUN) < error(told().fit_transform(WIDE), SUN)


def test_a_wrong_sign_is_caught_by_a_known_aberration():
    twin = Channel(in_space(defocus=-1), shows="wide", defocus=1, aligned=True)
    with pytest.warns(OpticsWarning, match="Check its sign"):
        result = deconvolver(corrected_modes=0, static_zernikes=STATIC[:6]).restore(
            Channels(wide=in_space(), twin=twin)
        )
    assert np.linalg.norm(result.static_zernikes[:11] - STATIC) < 0.03


def celestial(matrix, crpix):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cunit = ["HPLN-TAN", "HPLT-TAN"], ["arcsec", "arcsec"]
    wcs.wcs.cdelt, wcs.wcs.pc, wcs.wcs.crpix = [0.059, 0.059], matrix, crpix
    return wcs


@pytest.fixture(scope="module")
def turned():
    """A like scene, on a mirrored camera of another shape, unit and class."""
    frames = np.rot90(seen(SUN + OTHER / 2, noise=0.01), axes=(1, 2))[:, 4:, ::-1]
    frames = [ndimage.rotate(f, 2, reshape=False, order=5, mode="reflect") for f in frames]
    wide = [NDData(frame, wcs=celestial(np.eye(2), [40, 50])) for frame in WIDE]
    core_wcs = celestial([[0, 1], [1, 0]], [3, 3])
    core = [CCDData(f, unit="adu", wcs=core_wcs, meta={"FILTER": "core"}) for f in frames[1:]]
    return told().restore(Channels(wide=wide, core=Channel(core, frames=range(1, 6))))


def test_a_turned_and_mirrored_camera_lands_on_the_first_grid(turned):
    wide, core = turned.image.values()
    assert (type(core), core.unit, core.meta["FILTER"]) == (CCDData, u.adu, "core")
    assert core.shape == wide.data.shape
    assert turned.cameras.loc["core"]["mirrored"]
    assert turned.converged.all()
    truth = SUN + OTHER / 2
    assert np.nanstd((core.data - truth)[16:-16, 16:-16]) < 0.3 * truth.std()
    corners = [0, 95, 95], [0, 0, 95]
    assert_allclose(
        *(image.wcs.pixel_to_world_values(*corners) for image in (core, wide)), atol=1e-9
    )


@pytest.mark.parametrize("name", ["pair", "turned"])
def test_a_result_with_channels_saves_and_loads(name, request, tmp_path):
    result = request.getfixturevalue(name)
    io.write(result, tmp_path / "a.fits")
    again = io.read_result(tmp_path / "a.fits")
    assert list(again.image) == list(result.image)
    for key, image in result.image.items():
        assert_array_equal(again.image[key].data, NDData(image).data)
    assert_array_equal(again.static_zernikes, result.static_zernikes)
    for column in result.cameras.colnames:
        assert_array_equal(again.cameras[column], result.cameras[column])
    assert_array_equal(io.read(tmp_path / "a.fits").data, again.image["wide"].data)


def test_each_channel_in_a_file_keeps_its_own_mask(tmp_path):
    mask = np.zeros(NARROW.shape, bool)
    mask[:, 40:44, 40:44] = True
    core = Channel(np.ma.array(NARROW, mask=mask), aligned=True)
    io.write(told().restore(Channels(wide=WIDE, core=core)), tmp_path / "a.fits")
    wide, core = io.read_result(tmp_path / "a.fits").image.values()
    assert wide.mask is None
    assert core.mask is not None


def test_a_bright_channel_informs_the_wavefronts_of_a_faint_first_one():
    faint = seen(SUN, noise=0.06)
    channels = Channels(faint=faint, bright=Channel(seen(OTHER), aligned=True))
    together = told(destretch=False).fit_transform(channels)
    assert error(together["faint"], SUN) < error(told(destretch=False).fit_transform(faint), SUN)
    assert error(together["bright"], OTHER) < 0.12


def test_another_wavelength_sees_the_same_path_in_other_waves():
    across, size = 32, 96
    pupil = np.hypot(*np.indices((34, 34)) - 16.5) <= across / 2
    paths = simulate.phase_screens(6, 34, across / 3, random_state=1)

    def through(scene, ratio):
        wide = round(size * ratio)
        psfs = np.abs(fft.fft2(pupil * np.exp(1j * paths / ratio), (wide, wide))) ** 2
        otfs = fft.fft2(psfs / psfs.sum(axis=(1, 2), keepdims=True))
        frames = fft.ifft2(otfs * fft.fft2(np.pad(scene, (0, wide - size), "symmetric"))).real
        noise = np.random.default_rng(wide).normal(1, 0.003, (6, size, size))
        return frames[:, :size, :size] * noise

    def restored(wavelength):
        red = Channel(through(OTHER, 1.5), wavelength=wavelength, aligned=True)
        return told().fit_transform(Channels(wide=through(SUN, 1), red=red))["red"]

    alone = told(wavelength="1281.3 nm", r0=None).fit_transform(through(OTHER, 1.5))
    wrong, right, best = (
        error(image, OTHER, 20) for image in (restored(None), restored("1281.3 nm"), alone)
    )
    assert right < 1.05 * best < 0.9 * wrong


def test_states_that_share_a_filter_differ_by_less_false_signal():
    """Both show one scene, so their difference is all error."""
    wide, narrow = seen(SUN, 8), seen(OTHER, 8, noise=0)
    noise = np.random.default_rng(0).normal(size=narrow.shape) * narrow.mean()
    states = narrow[:4] + 0.002 * noise[:4], narrow[4:] + 0.03 * noise[4:]

    def crosstalk(word):
        options = {"aligned": True, "noise_filter": word, "extra_wideband": True}
        plus, minus = (
            Channel(state, frames=range(start, start + 4), **options)
            for state, start in zip(states, (0, 4), strict=True)
        )
        images = told().fit_transform(Channels(wide=wide, plus=plus, minus=minus))
        assert list(images) == ["wide", "plus", "plus_wideband", "minus", "minus_wideband"]
        assert error(images["wide"], SUN) < error(images["plus_wideband"], SUN) < 0.15
        fine = OTHER - ndimage.gaussian_filter(OTHER, 1)
        difference = (images["plus"] - images["minus"])[12:-12, 12:-12]
        return abs(np.mean(difference * fine[12:-12, 12:-12]) / fine.var())

    assert crosstalk("shared") < 0.4 * crosstalk("own")


@pytest.mark.filterwarnings("ignore::solarrestore.exceptions.QualityWarning")  # it is too smooth
@pytest.mark.filterwarnings("ignore:.*the noise filter takes")
def test_a_given_noise_also_sets_a_filter_that_the_first_channel_shares():
    def roughness(word, **noise):
        channels = Channels(
            wide=Channel(WIDE, noise_filter=word),
            twin=Channel(WIDE, noise_filter=word, aligned=True),
        )
        result = told(**noise).restore(channels)
        assert result.noise == pytest.approx(noise.get("noise", 0.004), rel=0.2)
        return np.std(ndimage.laplace(result.image["wide"])[12:-12, 12:-12])

    # The twin's true noise counts in the shared filter too.
    assert roughness("own", noise=0.3) < roughness("shared", noise=0.3) < 0.7 * roughness("shared")


def test_one_channel_gives_the_pixels_of_its_burst():
    assert_array_equal(told().transform(Channels(wide=WIDE))["wide"], told().transform(WIDE))


def test_frames_pair_by_time_and_one_lost_in_the_first_channel_is_left_out_of_all():
    wide = WIDE.copy()
    wide[2] = 0
    core = Channel(stamped(NARROW[[1, 2, 4, 5]], [1, 2, 4, 5]), aligned=True)
    with pytest.warns(SpoiltFrameWarning) as caught:
        result = told().restore(Channels(wide=stamped(wide, range(6)), core=core))
    assert any("Channel 'core'" in str(w.message) and "frame 1" in str(w.message) for w in caught)
    assert result.cameras["frames"].tolist() == [5, 3]
    assert result.converged.all()
    assert error(result.image["core"].data, OTHER) < 0.3


@pytest.mark.filterwarnings("ignore:.*the noise filter takes")  # of the search's extreme
def test_channels_are_one_sample_in_pipelines_and_searches():
    channels = Channels(wide=WIDE + 50, core=Channel(2 * NARROW + 9, aligned=True))
    steps = DarkFlatCorrector(dark={"wide": 50, "core": 9}), FrameSelector(keep=4), told()
    images = clone(make_pipeline(*steps)).fit_transform(pickle.loads(pickle.dumps(channels)))
    assert images["core"].mean() == pytest.approx(2 * NARROW.mean(), rel=0.005)
    assert error(images["core"] / 2, OTHER) < 0.3
    grid = {"regularization": [1, 3000]}
    search = GridSearchCV(told(), grid, cv=NoSplit(), refit=False, error_score="raise")
    assert search.fit([channels], [SUN + 50]).best_params_ == {"regularization": 1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"burst": NARROW[:4]}, "cannot be paired"),
        ({"frames": [0, 1, 2, 3, 4, 9]}, "distinct indices"),
        ({"frames": [0, 1]}, "one whole number for each"),
        ({"shows": "wide", "defocus": 0}, "not zero"),
        ({"shows": "wide"}, "not zero"),
        ({"shows": "nothing", "defocus": 1}, "shows must name"),
        ({"shows": "wide", "defocus": "8 mm"}, "needs f_ratio"),
        ({"shows": "wide", "defocus": 1}, "do not show the scene of 'wide'"),
        ({"shows": "wide", "defocus": 40, "aligned": True}, "40 waves"),
        ({"wavelength": "8542 nm", "aligned": True}, "10 times the first"),
        ({"burst": NARROW[:, :90], "aligned": True}, "needs the first channel's shape"),
        ({"burst": 0 * NARROW + 5}, "has 0 of 6. frame 0 is blank"),
        ({"burst": 0 * NARROW, "shows": "wide", "defocus": 1, "aligned": True}, "is blank"),
        ({"burst": seen(OTHER, random_state=9)}, "do not move with"),
    ],
)
def test_an_error_names_the_channel(options, message):
    with pytest.raises(ValueError, match=f"Channel 'odd': .*{message}"):
        told().fit_transform(Channels(wide=WIDE, odd=Channel(**{"burst": NARROW} | options)))


def test_the_command_line_writes_an_image_for_each_channel(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bursts = {"wide": WIDE, "twin": seen(SUN, defocus=1), "core": NARROW + 100}
    for name, frames in bursts.items():
        Path(name).mkdir()
        for index, frame in list(enumerate(stamped(frames, range(6))))[name == "core" :]:
            io.write(frame, f"{name}/{index}.fits")
    line = (
        "restore wide -o out --with twin=twin --with core=core --set twin.defocus=1 "
        "--set core.aligned=true --dark core=100 --save-psfs --preview "
        "--diameter 1m --wavelength 854.2nm --pixel-scale 0.059arcsec"
    )
    done = run(line)
    assert done.exit_code == 0, done.output
    assert "--set static_zernikes=0.000,0.000,0.000," in done.output
    assert io.read_result("out/wide.fits").converged.all()
    assert error(fits.getdata("out/core.fits"), OTHER) < 0.25
    assert_array_equal(
        io.read_result("out/wide.fits").image["core"].data, fits.getdata("out/core.fits")
    )
    assert "1 of 1 are already done" in run(line).output
    for wrong, message in (
        ("--with twin", "such as twin=frames/"),
        ("--with twin=twin --set twim.defocus=1", "names no channel"),
        ("--with twin=twin --set twin.focus=1", "Channel 'twin': focus has no use"),
        ("--with twin=twin --dark 100", "such as wide=frames/"),
        ("--with twin=twin --method lucky", "needs --method deconvolve"),
    ):
        assert message in " ".join(run(f"restore wide -o other {wrong}").output.split())
    assert (
        run("restore wide -o night --with core=core --frames 3 --set core.aligned=true").exit_code
        == 0
    )
    written = sorted(path.stem for path in Path("night").glob("*.fits"))
    assert written == ["core_00000", "core_00001", "wide_00000", "wide_00001"]


def test_one_pair_cannot_vouch_for_the_contrast_behind_an_unknown_mirror():
    twin = Channel(in_space(defocus=1), shows="wide", defocus=1, aligned=True)
    with pytest.warns(OpticsWarning, match="cannot tell good seeing from adaptive optics"):
        assert not deconvolver().restore(Channels(wide=in_space(), twin=twin)).calibrated
