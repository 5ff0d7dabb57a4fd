from pathlib import Path

import numpy as np
import pytest
import sunpy.map
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.wcs import WCS
from numpy.testing import assert_array_equal

from solarrestore import SoftMorphDesign, SoftMorphFilter, io, simulate
from solarrestore._despiking import estimator

from .containers import as_map
from .helpers import run, source

SKY = np.random.default_rng(0).poisson(300, (3, 64, 64)).astype("u2")
SNOWY = simulate.hits(SKY, 0.03, amplitude=2000, random_state=0)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("raw").mkdir()
    for index, frame in enumerate(SNOWY):
        io.write(as_map(frame, index), f"raw/{index}.fts")


def test_one_file_with_its_mask():
    outcome = run("despike raw/0.fts -o clean.fits --mask")
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    result = SoftMorphFilter().restore(SNOWY[0])
    assert f"{result.mask.mean():.2%}" in outcome.stdout
    image, mask = sunpy.map.Map("clean.fits", memmap=False)
    assert (type(image).__name__, image.data.dtype) == ("AIAMap", np.uint16)
    assert_array_equal(image.data, result.image)
    assert_array_equal(mask.data, result.mask)
    assert_array_equal(io.read("clean.fits").data, result.image)


def test_a_folder_goes_on_after_a_bad_file():
    Path("raw/1.fts").write_bytes(b"")
    outcome = run("despike raw -o new/clean")
    assert outcome.exit_code == 1
    assert f"{Path('raw/1.fts')}' is empty" in outcome.stderr
    assert sorted(path.name for path in Path("new/clean").iterdir()) == ["0.fts", "2.fts"]


def test_a_saved_design_is_used():
    SoftMorphDesign(threshold=1e6).save("timid.json")
    run("despike raw/0.fts -o out/ --design timid.json")
    assert_array_equal(fits.getdata("out/0.fts"), SNOWY[0])
    assert "1000000" in "".join(fits.getheader("out/0.fts")["HISTORY"])


def test_self_tuning_saves_the_design_that_it_used(monkeypatch):
    evolve = estimator.evolve
    monkeypatch.setattr(estimator, "evolve", lambda *arguments: [next(evolve(*arguments))])
    run("despike raw -o out --self-tune --save-design tuned.json")
    assert_array_equal(fits.getdata("out/1.fts"), SoftMorphFilter("tuned.json").transform(SNOWY[1]))


@pytest.mark.parametrize("files", ["0.fits 1.fits 2.fits", "cube.fits"])
def test_a_sequence_keeps_its_star(files):
    starry = SNOWY + 900 * source((64, 64), (30.2, 20.4), 1.7)
    for name, data in [("cube", starry), *enumerate(starry)]:
        fits.writeto(f"{name}.fits", data)
    run(f"despike {files} -o out/ --temporal")
    result = np.reshape([image.data for image in io.read("out")], starry.shape)
    assert_array_equal(result[:, 30, 20], starry[:, 30, 20])
    assert np.sum(result > 1500) == 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("raw -o raw --overwrite", "is one of the inputs"),
        ("raw -o out.fits", "Name a folder"),
        ("raw/0.fts -o out.png --mask", "Only FITS"),
        ("raw raw/0.fts -o out", "would both be written"),
        ("raw -o out --design raw/0.fts", "Cannot load the design"),
        ("raw -o out --design none.json", "no design file"),
        ("raw -o out --threshold 0", "threshold must be"),
        ("raw -o out --save-design a.json", "without --self-tune"),
        ("raw/0.fts -o out.fits --temporal", "needs a sequence"),
    ],
)
def test_mistakes_get_one_line_and_write_nothing(line, message):
    outcome = run(f"despike {line}")
    assert outcome.exit_code == 1
    assert message in outcome.stderr
    assert outcome.stderr.count("\n") == 1
    assert [path.name for path in Path().iterdir()] == ["raw"]


def test_the_polarity_and_the_psf_width_are_options():
    star = 900 * source((64, 64), (30.2, 20.4), 1.7)
    fits.writeto("dark.fits", -(SNOWY[0] + star))
    run("despike dark.fits -o out.fits --polarity dark --psf-width 1.7")
    assert np.abs(fits.getdata("out.fits") + SKY[0] + star).max() < 120
    assert "polarity=dark psf_width=1.7" in str(fits.getheader("out.fits")["HISTORY"])


def _table(name="EXPOSURES"):
    columns = [
        fits.Column("T", "D", array=[1.5, 2.5]),
        fits.Column("V", "PJ()", array=[[1], [2, 3]]),
    ]
    return fits.BinTableHDU.from_columns(columns, name=name)


def _scaled(kind, **options):
    stored = SNOWY[0].astype("i2")
    stored[5, 5] = -32768
    hdu = kind(stored, **options)
    hdu.header.update(BSCALE=0.25, BZERO=100, BLANK=-32768)
    return hdu


def _primary():
    return fits.PrimaryHDU(header=fits.Header({"OBSERVER": "Hale"}))


LAYOUTS = {
    "unsigned": lambda: [fits.PrimaryHDU(SNOWY[0])],
    "scaled": lambda: [_scaled(fits.PrimaryHDU)],
    "degenerate axes": lambda: [fits.PrimaryHDU(SNOWY[:, None].astype("f4"))],
    "extension": lambda: [_primary(), _table("FIRST"), fits.ImageHDU(SNOWY[0], name="SCI")],
    "tiles": lambda: [_primary(), fits.CompImageHDU(SNOWY[0])],
    "scaled tiles": lambda: [_primary(), _scaled(fits.CompImageHDU)],
    "quantised tiles": lambda: [_primary(), fits.CompImageHDU(SNOWY[0].astype("f4") / 7)],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_all_but_the_hits_and_the_history_is_copied(layout):
    hdus, suffix = LAYOUTS[layout](), ".fits.gz" if layout == "extension" else ".fits"
    number = len(hdus) - 1
    hdus[number].header.update(DATAMAX=9000, HISTORY="Taken", TELESCOP="Ours")
    text = fits.TableHDU.from_columns([fits.Column("N", "I5", array=[7])])
    hdus += [_table(), text, fits.ImageHDU(np.eye(3), name="DARK")]
    fits.HDUList(hdus).writeto("in" + suffix, checksum=True)
    outcome = run(f"despike in{suffix} -o out{suffix} --mask")
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    of_the_file = ["*SUM", "OBS_HDU", "DATE", "FILENAME"]
    with fits.open("in" + suffix) as old, fits.open("out" + suffix, checksum=True) as new:
        new.verify("exception")
        assert [type(hdu) for hdu in new] == [*map(type, old), fits.ImageHDU]
        for index in set(range(len(old))) - {number}:
            diff = fits.HDUDiff(old[index], new[index], of_the_file)
            assert diff.diff_data is None or diff.diff_data.identical
            assert not diff.diff_headers.diff_keywords
            assert not diff.diff_headers.diff_keyword_values
        ignored = [*of_the_file, "HISTORY", "PRSTEP1", "PRPROC1", "PRPVER1"]
        cards = fits.HeaderDiff(old[number].header, new[number].header, ignored)
        assert (cards.diff_keywords, cards.diff_keyword_values) == ((["DATAMAX"], []), {})
        assert str(new[number].header["HISTORY"]).startswith("Taken\nsolarrestore")
        hits, before, after = new["HITS"].data > 0, old[number].data, new[number].data
        assert_array_equal(after[~hits], before[~hits])
        expected = SoftMorphFilter().transform(before.squeeze())
        assert np.nanmax(np.abs(after.squeeze() - 1.0 * expected)) <= 0.125
        assert 0.02 < hits.mean() < 0.04


def test_a_tabulated_axis_survives_and_a_batch_resumes():
    waves = fits.Column("WAVE", "3D", unit="nm", dim="(1,3)", array=[[[854.0], [854.2], [854.9]]])
    cards = {"CTYPE3": "WAVE-TAB", "CUNIT3": "nm", "PS3_0": "WCS-TAB", "PS3_1": "WAVE"}
    cube = fits.ImageHDU(SNOWY, fits.Header(cards))
    table = fits.BinTableHDU.from_columns([waves], name="WCS-TAB")
    fits.HDUList([_primary(), cube, table]).writeto("scan.fits")
    assert run("despike scan.fits -o out/").stderr == ""
    with fits.open("out/scan.fits") as hdus:
        found = WCS(hdus[1].header, hdus).pixel_to_world_values(0, 0, 2)[2]
    assert found in (pytest.approx(854.9), pytest.approx(854.9e-9))
    assert "1 of 1 are already done" in run("despike scan.fits -o out/").stdout
    assert "not its other extensions" in run("despike scan.fits -o one.fits --plane WAVE=0").stderr


@pytest.mark.parametrize("ours", [True, False])
def test_a_copy_has_the_uncertainty_of_its_fills(ours):
    errors = StdDevUncertainty(np.sqrt(SNOWY[0], dtype=float))
    image = CCDData(SNOWY[0], unit="adu", uncertainty=errors)
    io.write(image, "in.fits") if ours else image.write("in.fits")
    with fits.open("in.fits", "append") as hdus:
        hdus.append(_table())
    run("despike in.fits -o out.fits")
    expected = SoftMorphFilter().transform(image).uncertainty.array
    assert_array_equal(io.read("out.fits").uncertainty.array, expected)
    assert fits.getdata("out.fits", "EXPOSURES")["T"].tolist() == [1.5, 2.5]
