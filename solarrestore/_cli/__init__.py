"""The command line. Commands import the library only when they run, so help is instant."""

from typing import Any

import click

from solarrestore._cli.align import align
from solarrestore._cli.apply import apply
from solarrestore._cli.deconvolve import deconvolve
from solarrestore._cli.demo import demo
from solarrestore._cli.despike import despike
from solarrestore._cli.info import info
from solarrestore._cli.messages import printable
from solarrestore._cli.restore import restore
from solarrestore._cli.score import score
from solarrestore._version import __version__


class _Commands(click.Group):
    """Commands whose usage errors are safe to print, though click may quote a file's name."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except click.UsageError as error:
            if (shown := printable(error.message, err=True)) == error.message:
                raise
            raise click.UsageError(shown, error.ctx) from None


@click.group(
    cls=_Commands,
    commands=[align, apply, deconvolve, demo, despike, info, restore, score],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="solarrestore")
def main() -> None:
    """Restore and rate solar images."""
