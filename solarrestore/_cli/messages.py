"""Turns warnings and errors into single lines."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click


@contextmanager
def plain_messages() -> Iterator[None]:
    """Print each warning as one line, and end on bad input with one line and no traceback."""
    said: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        line = " ".join(str(message).split())
        if line not in said:
            said.add(line)
            click.echo(f"Warning: {line}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        try:
            yield
        except (OSError, ValueError, TypeError) as error:
            raise click.ClickException(" ".join(str(error).split())) from error
        except MemoryError as error:
            raise click.ClickException("Out of memory. Use fewer frames, or --jobs 1.") from error


@contextmanager
def reported(path: Path, failures: list[Path]) -> Iterator[None]:
    """Report one file's error in a line and note the file, so that a batch can go on."""
    try:
        yield
    except (OSError, ValueError, TypeError) as error:
        line = " ".join(str(error).split())
        click.echo(f"Error: {line if path.name in line else f'{path}: {line}'}", err=True)
        failures.append(path)
