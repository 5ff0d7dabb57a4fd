"""The package in a fresh interpreter, under hostile conditions."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import solarrestore
from solarrestore._cli.blas import limit_apple_blas

from .containers import as_map
from .subjects import DATA

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and /dev/null")


def python(code, **options):
    return subprocess.check_output([sys.executable, "-c", code], text=True, timeout=300, **options)


def test_help_loads_no_scientific_library():
    code = (
        "import sys; from solarrestore._cli import main;"
        "[main([*c, '--help'], standalone_mode=False) for c in [[], *zip(main.commands)]];"
        "print('Loaded:', *{'numpy', 'astropy', 'tqdm'} & set(sys.modules))"
    )
    assert python(code).endswith("Loaded:\n")


@pytest.mark.parametrize(
    ("platform", "chosen", "expected"),
    [("darwin", None, "1"), ("darwin", "4", "4"), ("linux", None, None)],
)
def test_the_command_limits_apples_blas(platform, chosen, expected, monkeypatch):
    name = "VECLIB_MAXIMUM_THREADS"
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        patch.setattr(os, "environ", environment := {name: chosen} if chosen else {})
        limit_apple_blas()
    assert environment.get(name) == expected


def test_scoring_a_small_file_loads_no_library_that_it_does_without(tmp_path):
    names = "a.fits", "a.fits.gz", "a.ser", "a.png", "a.tif"
    for name in names:
        image = DATA[0].astype("u2")
        solarrestore.io.write(as_map(image, 0) if "fits" in name else image, tmp_path / name)
    code = f"""
import sys; from solarrestore._cli import main
for name in {names}:
    assert not main(["score", name, "-o", name + ".csv"], standalone_mode=False)
slow = "astropy.nddata astropy.table astropy.wcs joblib scipy.ndimage sklearn sunpy tqdm"
print("Loaded:", *set(slow.split()) & set(sys.modules))
"""
    assert python(code, cwd=tmp_path).endswith("Loaded:\n")


@posix_only
@pytest.mark.slow
def test_a_read_only_install_without_a_home(tmp_path):
    # A file in place of each cache folder stops root too, which permissions would not.
    copy = tmp_path / "solarrestore"
    shutil.copytree(Path(solarrestore.__file__).parent, copy, ignore=lambda *_: ["__pycache__"])
    for module in list(copy.rglob("__init__.py")):
        (module.parent / "__pycache__").touch()
    solarrestore.io.write(as_map(DATA[0], 0), tmp_path / "a.fits")
    code = (
        "import os, solarrestore as s; image = s.io.read('a.fits');"
        "assert not {'SUNPY_CONFIGDIR', 'XDG_CACHE_HOME'} & set(os.environ); image.wcs;"
        "print(s.__file__, type(image).__name__, s.metrics.helmli_scherer(image))"
    )
    kept = {key: value for key, value in os.environ.items() if not key.startswith(("XDG", "NUMBA"))}
    place, kind, score = python(code, cwd=tmp_path, env=kept | {"HOME": "/dev/null"}).split()
    assert (Path(place).parent, kind) == (copy, "AIAMap")
    assert float(score) == pytest.approx(solarrestore.metrics.helmli_scherer(DATA[0]))


@posix_only
@pytest.mark.slow
def test_a_forked_child_works_after_threads(tmp_path):
    code = """
import multiprocessing, numpy as np
from solarrestore import LuckyStacker, io, simulate

io.write(simulate.burst(simulate.scene(64, random_state=0), 6, random_state=0), "a.fits.gz")
burst = io.read("a.fits.gz", lazy=True)
def stack(_=None):
    return LuckyStacker(n_jobs=2).transform(burst).data
expected = stack()
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(all(np.array_equal(x, expected, equal_nan=True) for x in pool.map(stack, range(2))))
"""
    assert python(code, cwd=tmp_path) == "True\n"


@pytest.mark.slow
def test_an_upgrade_of_another_file_reaches_a_cached_kernel(tmp_path):
    copy = tmp_path / "solarrestore"
    shutil.copytree(Path(solarrestore.__file__).parent, copy, ignore=lambda *_: ["__pycache__"])
    (copy / "outer.py").write_text(
        "from solarrestore._kernels.jit import kernel\n"
        "from solarrestore.inner import VALUE\n"
        "@kernel\n"
        "def value(): return VALUE\n"
    )
    code = "from solarrestore.outer import value; print(value(), len(value.stats.cache_hits))"

    def value_and_hits(value):
        (copy / "inner.py").write_text(f"VALUE = {value}")
        return python(code, cwd=tmp_path).split()

    assert [value_and_hits(v) for v in (1, 1, 20)] == [["1", "0"], ["1", "1"], ["20", "0"]]
