"""Turns warnings and errors into single lines, which name the command's options."""

import sys
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import click

from solarrestore._cli.wording import Wording

_BAD_INPUT = (OSError, ValueError, TypeError)
# Unicode's categories of what a terminal obeys instead of showing it: controls, marks that turn the
# direction of writing, and line breaks. Surrogates stand for bytes in a name that are no text.
_NOT_SHOWN = {"Cc", "Cf", "Zl", "Zp", "Cs"}


def one_line(message: object) -> str:
    """Return a message without line breaks."""
    return " ".join(str(message).split())


def explained(error: BaseException) -> str:
    """Return one line that says what went wrong, also if the fault is ours."""
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer frames, or --jobs 1."
    if isinstance(error, _BAD_INPUT):
        return one_line(error)
    return f"Unexpected {type(error).__name__}: {one_line(error)}. Please report it, with the file."


def in_options(line: str) -> str:
    """Return a message in the words of the running command."""
    return Wording.of(click.get_current_context().command)(line)


def printable(text: str, err: bool = False) -> str:
    """Return text with Python's escapes for whatever the output would obey, or cannot encode."""
    if not text.isprintable():
        text = "".join(
            ascii(letter)[1:-1] if unicodedata.category(letter) in _NOT_SHOWN else letter
            for letter in text
        )
    encoding = getattr(sys.stderr if err else sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def echo(*lines: str, err: bool = False) -> None:
    """Print lines above any progress bar. A file's name in them may hold any character."""
    bars = getattr(sys.modules.get("tqdm"), "tqdm", None)  # there is none before it is loaded
    with bars.external_write_mode() if bars else nullcontext():
        click.echo("\n".join(printable(line, err) for line in lines), err=err)


@contextmanager
def plain_messages() -> Iterator[None]:
    """Print each warning as one line, and end on bad input with one line and no traceback."""
    from solarrestore._kernels.threads import watched

    said: set[str] = set()
    command = click.get_current_context().command  # a warning may come from another thread

    def show(message: Any, *_: Any, **__: Any) -> None:
        if (line := one_line(message)) not in said:
            said.add(line)
            echo(f"Warning: {Wording.of(command)(line)}", err=True)

    with warnings.catch_warnings(), watched():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        try:
            yield
        except (BrokenPipeError, click.ClickException, click.Abort, click.exceptions.Exit):
            raise  # click ends quietly on a broken pipe, as into head
        except Exception as error:
            raise click.ClickException(printable(in_options(explained(error)), err=True)) from error
