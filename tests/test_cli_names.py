"""File names that a terminal would obey, or cannot show."""

import os
from pathlib import Path

import pytest
from astropy.io import fits
from click.testing import CliRunner

from solarrestore._cli import main

from .subjects import DATA


@pytest.mark.parametrize(
    ("name", "charset", "shown"),
    [
        pytest.param(
            "a\x1b]0;b\x07\x9b\u202e",
            "utf-8",
            r"a\x1b]0;b\x07\x9b\u202e",
            marks=pytest.mark.skipif(os.name != "posix", reason="Windows has no such names"),
        ),
        ("é太陽", "utf-8", "é太陽"),
        ("é太陽", "cp1252", r"é\u592a\u967d"),
        ("é太陽", "ascii", r"\xe9\u592a\u967d"),
    ],
)
def test_a_name_is_shown_as_text(tmp_path, monkeypatch, name, charset, shown):
    monkeypatch.chdir(tmp_path)
    Path("night").mkdir()
    fits.writeto(good := f"night/{name}.fits", DATA[0])
    Path(f"night/{name}.txt").touch()
    for arguments in (
        ["score", "night"],
        ["score", f"{name}.gone"],
        ["info", good],
        ["despike", good, "-o", "out/"],
        ["despike", good, "-o", good],
        ["demo", name],
    ):
        runner = CliRunner(charset=charset)
        output = runner.invoke(main, arguments, color=True, catch_exceptions=False).output
        assert shown in output
        assert output.replace("\n", "").isprintable()
