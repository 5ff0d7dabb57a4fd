from pathlib import Path

import numpy as np
import pytest
import sunpy.map
from astropy.io import fits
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
    assert "raw/1.fts' is empty" in outcome.stderr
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
