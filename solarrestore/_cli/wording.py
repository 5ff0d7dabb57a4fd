"""Rewrites the library's messages, which name classes and parameters, in the options of commands.

The names come from the commands and the estimators themselves, so a new option or parameter needs
no entry here.
"""

import re
from dataclasses import dataclass, fields
from typing import Self

import click

from solarrestore._cli.options import METHODS

_CLASSES = {name: f"--method {method}" for method, name in METHODS.items()} | {
    "DarkFlatCorrector": "--dark and --flat",
    "FrameSelector": "--keep",
    "KnownPSFDeconvolver": "solarrestore deconvolve",
    "PointingCorrector": "--reference",
    "SeriesAligner": "solarrestore align",
    "SoftMorphDesign": "design",
    "SoftMorphFilter": "solarrestore despike",
}
_ONE_ESTIMATOR = {"deconvolve": "KnownPSFDeconvolver", "despike": "SoftMorphFilter"}
_OPTICS = "diameter, wavelength and pixel_scale"
# These options share their name with no parameter, or with one that means something else.
_NO_PARAMETERS = {"frames", "mask", "method", "name", "output", "plot", "preview"}
# Advice that holds only in Python, or that a message already gives for the command line too.
_PYTHON_ONLY = re.compile(
    r" \(--[a-z-]+\)|read with plane=\{.*?\}, or |, with lazy=False if it may not stay"
    r"|\b(?:" + "|".join(_CLASSES) + r"), or (?=--)"
)
# The user's own words, such as a file's name, and what is already written for the command line.
_VERBATIM = r"(?<![\w=])'.*?'(?!\w)|--set \S+|the parameters are .*|Unknown [\w, ]+:"
_VALUE = r"'[^']*'|\[.*?\]|\(.*?\)|[^\s,]*[^\s,.]"
_NAME = re.compile(
    rf"{_VERBATIM}|(?<![\w/\\.=-])(?P<name>[A-Za-z]\w*)(?:=(?P<value>{_VALUE})?|(?![\w/\\-]|\.\w))"
)
# A plain word, such as "noise", is a parameter only where a message asks for it or finds fault.
_ASKED_FOR = re.compile(r"\b(?:[Pp]ass|[Ll]eave(?: out)?|[Gg]ive) (?:\w+(?:,| and| or) )*$")
_AT_FAULT = re.compile(r"(?:(?:,| and) \w+)* (?:must|needs|ha(?:s|ve) no use|is set twice)\b")
_SENTENCE = re.compile(r"(?:^|[.:] )(?:\w+(?:,| and) )*$")


@dataclass(frozen=True)
class Wording:
    """How each parameter is given: by one of the ``options``, or after one of the ``settings``."""

    options: dict[str, click.Option]
    settings: dict[str, str]

    @classmethod
    def of(cls, command: click.Command) -> Self:
        """Return the wording for a command."""
        options = {
            str(option.name): option
            for option in command.params
            if isinstance(option, click.Option) and option.name not in _NO_PARAMETERS
        }
        if "jobs" in options:
            options["n_jobs"] = options["jobs"]
        if "assignments" not in options:
            return cls(options, {})
        import solarrestore

        names = [*METHODS.values(), "FrameSelector"]
        settings = {
            field.name: f"--set NAME.{field.name}" for field in fields(solarrestore.Channel)
        }
        if command.name in _ONE_ESTIMATOR:
            names, settings = [_ONE_ESTIMATOR[command.name]], {}
        for name in names:
            settings |= {key: f"--set {key}" for key in getattr(solarrestore, name)().get_params()}
        for key in "burst", "channel_axis":  # the commands fill these in
            settings.pop(key, None)
        return cls(options, settings)

    def __call__(self, message: str) -> str:
        """Return a message as the command's user needs it."""
        if "diameter" in self.options:
            message = message.replace("Give the optics", f"Give {_OPTICS}")
        return _NAME.sub(self._reworded, _PYTHON_ONLY.sub("", message))

    def _reworded(self, found: re.Match[str]) -> str:
        name, value = found["name"], found["value"]
        if name in _CLASSES:
            return _CLASSES[name]
        if (name not in self.options and name not in self.settings) or not _is_parameter(found):
            return found[0]
        text = (value or "").strip("'")
        text = f"'{text}'" if " " in text else text
        option = self.options.get(name)
        if option is None or (option.is_flag and value == "False" and name in self.settings):
            return f"{self.settings[name]}={text}" if value else self.settings[name]
        flag = max(option.opts, key=len)
        text = text.removeprefix("(").removesuffix(")")  # a shell would stumble over brackets
        return f"{flag} {text}" if value and not option.is_flag else flag


def _is_parameter(found: re.Match[str]) -> bool:
    """Tell whether a parameter's name stands for it in a message, and not for the plain word."""
    if "=" in found[0] or not found["name"].isalpha() or found["name"] == "regularization":
        return True
    before, after = found.string[: found.start()], found.string[found.end() :]
    return bool(_ASKED_FOR.search(before) or (_SENTENCE.search(before) and _AT_FAULT.match(after)))
