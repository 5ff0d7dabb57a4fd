"""``solarrestore demo``."""

import itertools
import math
import time
from pathlib import Path

import click

from solarrestore._cli.messages import plain_messages

_DIAMETER, _WAVELENGTH, _PIXEL = 1.0, 854.2e-9, 0.059  # m, m, arcsec
_FRAMES, _SIDE, _SEEING = 24, 288, 7
_SNOW = 0.2


@click.command()
def demo() -> None:
    """Restore a simulated burst and a snowy coronagraph, into a new folder."""
    with plain_messages():
        folder = _new_folder()
        _restore_burst(folder)
        _despike_coronagraph(folder)


def _new_folder() -> Path:
    names = (f"solarrestore-demo{'' if n == 1 else f'-{n}'}" for n in itertools.count(1))
    folder = next(path for path in map(Path, names) if not path.exists())
    try:
        folder.mkdir()
    except OSError as error:
        raise OSError(
            f"Cannot create '{folder}': {error.strerror}. Run the demo in a writable folder."
        ) from error
    return folder


def _restore_burst(folder: Path) -> None:
    from astropy.io import fits
    from astropy.nddata import NDData
    from matplotlib.figure import Figure

    from solarrestore import (
        FrameAligner,
        MultiFrameBlindDeconvolver,
        io,
        metrics,
        plotting,
        simulate,
    )

    click.echo(
        f"The data are simulated: {_FRAMES} frames of a drawn sunspot, "
        f"through a 1 m telescope at D/r0 = {_SEEING}."
    )
    truth = simulate.scene(_SIDE, random_state=1)
    sampling = _WAVELENGTH / _DIAMETER / math.radians(_PIXEL / 3600)
    sun = NDData(truth, meta=fits.Header({"OBJECT": "simulated sunspot"}))
    frames = simulate.burst(sun, _FRAMES, d_over_r0=_SEEING, sampling=sampling, random_state=1)

    click.echo("Restoring (the first run also compiles the solver)...")
    began = time.perf_counter()
    result = MultiFrameBlindDeconvolver(
        diameter=f"{_DIAMETER} m",
        wavelength=f"{_WAVELENGTH * 1e9:g} nm",
        pixel_scale=f"{_PIXEL} arcsec",
    ).restore(frames)
    click.echo(
        f"Done in {time.perf_counter() - began:.0f} s. Measured D/r0 = {result.d_over_r0:.1f}."
    )

    aligned = FrameAligner().transform(frames)
    click.echo("RMS error over the truth's standard deviation:")
    click.echo(f"  best frame, aligned  {metrics.rmse(truth, aligned).min() / truth.std():.3f}")
    click.echo(f"  restored             {metrics.rmse(truth, result.image) / truth.std():.3f}")

    io.write(result.image, folder / "restored.fits")
    figure = plotting.before_after(
        frames, result.image, truth, figure=Figure((12, 4.6), layout="constrained")
    )
    figure.suptitle("Simulated data")
    figure.savefig(folder / "before_after.png", dpi=110)
    click.echo(f"Wrote {folder / 'restored.fits'} and {folder / 'before_after.png'}")


def _despike_coronagraph(folder: Path) -> None:
    from matplotlib.figure import Figure

    from solarrestore import SoftMorphFilter, io, plotting, simulate

    click.echo(f"\nNext, a drawn coronagraph with {_SNOW:.0%} of its pixels hit by particles.")
    truth = simulate.coronagraph(384, front=130, random_state=1)
    snowy = simulate.hits(truth, _SNOW, n_blobs=6, saturation=65535, random_state=1)
    result = SoftMorphFilter().restore(snowy)
    left = abs(result.image - truth).sum() / (snowy - truth).sum()
    click.echo(f"Replaced {result.mask.mean():.1%} of the pixels; {left:.1%} of the error is left.")

    io.write(result.image, folder / "despiked.fits", extensions={"HITS": result.mask})
    figure = plotting.hits(result, figure=Figure((12, 4.6), layout="constrained"))
    figure.suptitle("Simulated data")
    figure.savefig(folder / "despiked.png", dpi=110)
    click.echo(f"Wrote {folder / 'despiked.fits'} and {folder / 'despiked.png'}")
