"""A filtergraph's files, sorted into scans, and restored."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from solarrestore import Channel, Channels, DarkFlatCorrector, io, simulate
from solarrestore._containers.samples import unpack_samples
from solarrestore.exceptions import SpoiltFrameWarning

from .helpers import SAMPLING, deconvolver, run
from .test_observatories import START, STEP, save

TUNINGS = (90, -60)  # in milliangstroms, in the order in which they are taken
pytestmark = pytest.mark.filterwarnings("ignore::solarrestore.exceptions.OpticsWarning")


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sst(camera, scan, tuning, state):
    cards = {"CAMERA": camera, "STATE": f"8542_8542_{TUNINGS[tuning]:+05}_lc{state}"}
    return cards | {"SCANNUM": scan + 7, "WAVELNTH": 854.2, "WAVEUNIT": -9}


def vtf(camera, scan, tuning, state):
    cards = {"VTFOUTCH": {"Crisp-W": "BB"}.get(camera, "NB+"), "VTFCITER": scan + 1}
    return cards | {"VTFCWAVE": 854200 + TUNINGS[tuning] / 10, "VTF__021": state + 1}


def own(camera, scan, tuning, state):
    if camera == "Crisp-W":
        return {}
    return {"ETALON": 8542 + TUNINGS[tuning] / 1000, "PLATE": "AB"[state]}


def night(cards, cameras=("Crisp-W", "Crisp-T"), is_dated=True):
    """Two scans of two tunings, two states and two repeats. A frame holds its own number."""
    for number, (scan, tuning, _, state) in enumerate(np.ndindex(2, 2, 2, 2)):
        for camera in cameras:
            header = fits.Header(cards(camera, scan, tuning, state))
            if "ETALON" in header:
                header.comments["ETALON"] = "[Angstrom] tuning"
            if is_dated:
                header["DATE-BEG"] = str(START + STEP * (number + 500 * scan))
            name = f"{camera}/{number:02}_s{scan}_{TUNINGS[tuning]:+}_p{state}.fits"
            save(name, fits.PrimaryHDU(np.full((32, 32), float(number)), header))
    return {"wide": cameras[0], "nb": list(cameras[1:])}


def numbers(scan):
    return {name: np.array(one.burst.data)[:, 0, 0].tolist() for name, one in scan.items()}


@pytest.mark.parametrize(
    ("cards", "options", "is_dated", "wavelength"),
    [
        (sst, {}, True, 854.209),
        (vtf, {}, True, 854.209),
        (own, {"scan_cards": {"tuning": "ETALON", "state": "plate"}}, True, 854.209),
        (lambda *_: {}, {"scan_pattern": "*_s{scan}_{tuning}_p{state}.fits"}, False, None),
    ],
)
def test_files_are_sorted_and_paired(cards, options, is_dated, wavelength):
    _, second = io.read_scans(night(cards, is_dated=is_dated), **options)
    assert numbers(second) == {
        "wide": list(range(8, 16)),
        "nb.b0.t00.s0": [12, 14],
        "nb.b0.t00.s1": [13, 15],
        "nb.b0.t01.s0": [8, 10],
        "nb.b0.t01.s1": [9, 11],
    }
    assert_array_equal(unpack_samples(second).each[0].channels[-1].exposures, [1, 3])
    last = second["nb.b0.t01.s1"]
    assert (last.noise_filter, last.destretch) == ("nb.t01", True)
    assert last.burst.meta.get("SR_TUNED") == pytest.approx(wavelength)


def test_two_beams_share_their_tunings_filter():
    scan = io.read_scans(night(sst, ("Crisp-W", "Crisp-T", "Crisp-R")))[0]
    assert len(scan) == 9
    assert scan["nb.b1.t00.s0"].burst.meta["CAMERA"] == "Crisp-R"
    assert scan["nb.b1.t00.s0"].noise_filter == scan["nb.b0.t00.s1"].noise_filter


def test_an_incomplete_scan_is_named():
    cameras = night(sst)
    for file in Path("Crisp-T").glob("*_s1_+90_p1.fits"):
        file.unlink()
    with pytest.warns(SpoiltFrameWarning, match="Scan 00008 is incomplete.*nb 854.209 nm state 1"):
        assert [len(scan) for scan in io.read_scans(cameras)] == [5, 4]
    text = " ".join(run("info Crisp-T").stdout.split())
    assert "Scans 2, of 2 tuning(s) at 854.194 to 854.209 nm and 2 state(s)" in text
    assert "Incomplete 00008 lacks 1" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scan_cards": {"line": "A"}}, "scan_cards must name a card for some of scan"),
        ({"scan_cards": {"state": "NONE"}}, "has no card NONE"),
        ({"scan_pattern": "*.fits"}, "scan_pattern must be"),
        ({"scan_pattern": "x{state}.fits"}, "does not fit the pattern"),
    ],
)
def test_bad_labels_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        io.read_scans(night(sst), **options)


def test_two_spectral_lines_are_not_mixed():
    def cards(camera, scan, tuning, state):
        return {"CAMERA": camera, "STATE": f"{(8542, 6302)[scan]}_8542_+0000_lc{state}"}

    with pytest.raises(ValueError, match="files of one spectral line"):
        io.read_scans(night(cards))


def test_a_state_takes_its_own_master_or_else_its_cameras():
    scan = io.read_scans(night(sst))[1]
    corrected = DarkFlatCorrector(dark={"wide": None, "nb": 1, "nb.b0.t01": 5}).transform(scan)
    assert [values[0] for values in numbers(corrected).values()] == [8, 11, 12, 3, 4]


def test_destretching_takes_out_what_the_wide_band_shows_of_a_states_distortion(sun):
    sky = {"d_over_r0": 2, "sampling": SAMPLING, "distortion": 1.5, "noise": 0.002}
    frames = simulate.burst(sun, 8, random_state=1, **sky)
    restorer = deconvolver(destretch=False, corrected_modes=0, effort=0.25, tol=1e300, max_iter=4)
    state = Channel(frames[:2], frames=[0, 1], aligned=True)
    channels = Channels(wide=frames, plain=state, moved=replace(state, destretch=True))
    with pytest.warns(UserWarning, match="."):  # the frames were left distorted on purpose
        images = restorer.transform(channels)
    assert list(images) == ["wide", "plain", "moved"]

    def misfit(name):
        return np.nanstd(ndimage.gaussian_filter(images[name] - images["wide"], 2)[20:-20, 20:-20])

    assert misfit("moved") < 0.8 * misfit("plain")


@pytest.mark.filterwarnings("ignore::solarrestore.exceptions.ConvergenceWarning")
def test_one_command_gives_a_stokes_cube(sun):
    signs = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)
    np.savetxt("matrix.txt", matrix := np.c_[np.ones(4), signs])
    stokes, gains = np.array([1, 0.02, -0.03, 0.05]), (1.0, 0.8)
    flats = [np.ones((64, 64)) * (1 + step * (np.arange(64) < 32)) for step in (0, 0.2)]
    sky = {"d_over_r0": 2, "sampling": SAMPLING, "noise": 0.002}
    for scan in range(2):
        frames = simulate.burst(sun[:64, :64], 16, random_state=scan, **sky)
        for tuning, state in np.ndindex(2, 4):
            own_frames = 8 * tuning + state + np.array([0, 4])
            narrow = 0.5 * gains[tuning] * (matrix @ stokes)[state] * flats[tuning]
            for camera, level in ("Crisp-W", 1), ("Crisp-T", narrow):
                meta = sst(camera, scan, tuning, state)
                meta["FRAME_TIMES"] = START + STEP * (own_frames + 1000 * scan)
                Path(camera).mkdir(exist_ok=True)
                cube = NDData(level * frames[own_frames], meta=meta)
                io.write(cube, f"{camera}/{scan}{tuning}{state}.fits")
    for tuning, flat in enumerate(flats):
        header = fits.Header(sst("Crisp-T", 0, tuning, 0))
        save(f"flats/{tuning}.fits", fits.PrimaryHDU(flat, header))

    line = "restore Crisp-W -o cubes/ --with nb=Crisp-T --series --set nb.aligned=true"
    line += " --diameter 1m --pixel-scale 0.059arcsec --effort 0.25"
    assert "--modulation nb=FILE" in run(line).stderr
    line += " --modulation nb=matrix.txt --corrected-modes 0 --flat nb=flats --flat-dark nb=0"
    assert "has 2 tunings" in run(f"{line} --continuum 2").stderr
    assert run(line).exit_code == 0
    cube = fits.getdata("cubes/nb.fits")
    assert (cube.shape, fits.getdata("cubes/wide.fits").shape) == ((2, 4, 2, 64, 64), (2, 64, 64))
    means = np.nanmean(cube, axis=(3, 4))
    assert_allclose(means / means[:, :1], np.broadcast_to(stokes[:, None], (2, 4, 2)), atol=0.003)
    # Each tuning got its own flat.
    blue_over_red = cube[0, 0, 0] / cube[0, 0, 1]
    right, left = np.nanmean(blue_over_red[:, 40:56]), np.nanmean(blue_over_red[:, 8:24])
    assert right / left == pytest.approx(1, abs=0.03)
    assert "Wrote" not in run(line).stdout
