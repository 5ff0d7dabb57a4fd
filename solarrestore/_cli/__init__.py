"""The command line. Commands import the library only when they run, so help is instant."""

from typing import Any

import click

from solarrestore._cli.apply import apply
from solarrestore._cli.demo import demo
from solarrestore._cli.despike import despike
from solarrestore._cli.info import info
from solarrestore._cli.messages import printable
from solarrestore._cli.restore import restore
from solarrestore._cli.score import score
from solarrestore._version import __version__


class _Commands(click.Group):
    """Commands whose last error is safe to print, be it ours or click's."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except click.ClickException as error:
            error.message = printable(error.message, err=True)
            raise


@click.group(
    cls=_Commands,
    commands=[apply, demo, despike, info, restore, score],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="solarrestore")
def main() -> None:
    """Restore and rate solar images."""
