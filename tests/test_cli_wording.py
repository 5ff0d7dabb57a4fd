"""On the command line, messages name options, and no classes or parameters."""

import ast
import re
from pathlib import Path

import pytest

import solarrestore
from solarrestore._cli import main
from solarrestore._cli.wording import Wording

PACKAGE = Path(solarrestore.__file__).parent
# No command reaches these, or only with input that it has built itself.
PYTHON_ONLY = [
    "simulate/",
    "plotting/",
    "metrics/",
    "morphology",
    "model_selection",
    "_base/scoring",
    "_containers/color",
    "_containers/deferred",
    "_containers/nesting",
    "_despiking/injected_hits",
    "_image_metrics/reference",
]
PYTHON_ONLY_MESSAGES = (
    "needs a burst, but got one image",
    "The result has no uncertainty",
    "An array has no room",
    "Channels are grey",
    "Channels needs at least one",
    "cannot hold data of shape",
    "A series holds grey images",
    "Only a movie has a",
    "Scans have no channel_axis",
    "A bare array has no coordinates",
)
# The commands that give a folder's messages, where that is not restore.
COMMANDS = {
    "_despiking/": "despike",
    "_image_metrics/": "score",
    "_deconvolution/result": "apply",
    "_known_psf/": "deconvolve",
}
CLASSES = "|".join(name for name in solarrestore.__all__ if re.match("[A-Z].*[A-Z]", name))
PYTHON = re.compile(rf"\b({CLASSES}|NDData|MapSequence)\b|(?<![\w./-])[a-z]\w*(=|_[a-z])")
OPTIONS_AND_VALUES = re.compile(r"--set \S+|gradient_sharpness")


def sentences(path):
    """Yield a module's strings that read as messages, with X for whatever is filled in."""
    tree = ast.parse(path.read_text("utf-8"))
    skipped = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, ast.keyword) and node.arg == "help":
            skipped.add(node.value)
        elif isinstance(node, ast.JoinedStr) and node not in skipped:
            skipped.update(node.values)
            yield "".join(
                getattr(p, "value", "") if type(p) is ast.Constant else "X" for p in node.values
            )
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in skipped:
            yield node.value


def test_no_message_in_the_source_keeps_its_python():
    wordings = {name: Wording.of(command) for name, command in main.commands.items()}
    left, count = [], 0
    for path in PACKAGE.rglob("*.py"):
        name = path.relative_to(PACKAGE).as_posix()
        if name.startswith(tuple(PYTHON_ONLY)):
            continue
        command = next((c for start, c in COMMANDS.items() if name.startswith(start)), "restore")
        for message in sentences(path):
            is_message = message.endswith(".") and " " in message and "\n" not in message
            if is_message and not any(part in message for part in PYTHON_ONLY_MESSAGES):
                count += 1
                reworded = wordings[command](message)
                if PYTHON.search(OPTIONS_AND_VALUES.sub("", reworded)):
                    left.append(f"{name}: {reworded}")
    assert count > 200
    assert not left, "\n".join(left)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Average them with LuckyStacker.", "Average them with --method lucky."),
        ("Use MultiFrameBlindDeconvolver, or --method deconvolve.", "Use --method deconvolve."),
        ("Give r0, as D/r0 = 5.", "Give --r0, as D/r0 = 5."),
        ("Pass diameter and pixel_scale too.", "Pass --diameter and --pixel-scale too."),
        ("Pass psf_model='free', or tol=0.2.", "Pass --psf-model free, or --set tol=0.2."),
        ("Pass uncertainty=False.", "Pass --set uncertainty=False."),
        ("Pass overwrite=True.", "Pass --overwrite."),
        ("Pass aligned=True.", "Pass --set NAME.aligned=True."),
        ("Name it, such as bayer='RGGB' (--bayer).", "Name it, such as --bayer RGGB."),
        ("The noise is high. Leave noise unset.", "The noise is high. Leave --set noise unset."),
        ("Give the optics.", "Give --diameter, --wavelength and --pixel-scale."),
        ("keep must be a count.", "--keep must be a count."),
        ("The frame's file 'my r0 LuckyStacker' (max_iter.fits) is in a/r0.", None),
        ("A diameter of 1 m needs more frames, and a flat.", None),
    ],
)
def test_a_message_is_reworded(message, expected):
    assert Wording.of(main.commands["restore"])(message) == (expected or message)
