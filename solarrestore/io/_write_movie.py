"""Writes a series or a cube as an MP4 or GIF movie, with one frame for each image."""

from fractions import Fraction
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from solarrestore._containers import Burst
from solarrestore._files import check_writable, replacing
from solarrestore._parameters import check_number
from solarrestore.io._formats import MOVIES
from solarrestore.io._movie_frames import WHITE, MovieFrames

_USUAL_RATE = 10  # frames a second: motion looks smooth, and a short series can still be followed
# Browsers slow a GIF down if it asks for more than 50, and it can hold a frame for 655 s at most.
_SLOWEST, _FASTEST = 0.01, {"MP4": 240, "GIF": 50}
# Hardware decoders may refuse more, and Pillow holds all frames of a GIF in memory.
_LONGEST_SIDE = {"MP4": 2048, "GIF": 1024}
_QUALITY = "16"  # x264's constant rate factor; its default of 23 smears granulation
_VIDEO_BLACK, _VIDEO_WHITE, _NO_COLOR = 16, 235, 128  # the levels that players expect


def check_movie_target(path: Path, overwrite: bool, option: str = "overwrite=True") -> None:
    """Raise an error if a movie could not be written here. ``option`` names the remedy."""
    if (kind := MOVIES.get(path.suffix.lower())) is None:
        raise ValueError(f"A movie is MP4 or GIF, but the name is '{path}'. End it in .mp4.")
    if kind == "MP4" and find_spec("av") is None:
        raise ModuleNotFoundError(
            f"The movie '{path}' needs PyAV. End the name in .gif, or in your clone of "
            'solarrestore, run pip install ".[video]"'
        )
    check_writable(path, overwrite, option)


def write_movie(path: Path, overwrite: bool, series: Burst, frame_rate: float | None) -> None:
    """Write the movie that a name asks for, whole or not at all."""
    check_movie_target(path, overwrite)
    kind = MOVIES[path.suffix.lower()]
    rate = _USUAL_RATE if frame_rate is None else frame_rate
    rate = check_number("frame_rate", rate, _SLOWEST, _FASTEST[kind], up_to_high=True)
    frames = MovieFrames(series, _LONGEST_SIDE[kind])
    with replacing(path, overwrite) as draft:
        (_write_mp4 if kind == "MP4" else _write_gif)(draft, frames, rate)


def _write_gif(path: Path, frames: MovieFrames, rate: float) -> None:
    pictures = iter(frames)
    milliseconds = 10 * round(100 / rate)  # GIF counts in hundredths of a second
    next(pictures).save(
        path, "GIF", save_all=True, append_images=pictures, duration=milliseconds, loop=0
    )


def _write_mp4(path: Path, frames: MovieFrames, rate: float) -> None:
    import av

    levels = np.rint(np.linspace(_VIDEO_BLACK, _VIDEO_WHITE, WHITE + 1)).astype(np.uint8)
    # Many players refuse grey H.264, so it gets two planes of colour at half the resolution.
    colors = np.full((frames.height // 2, frames.width), _NO_COLOR, np.uint8)
    # FFmpeg would take a relative name with a colon for an address. With the index at the start,
    # a browser plays the file while it loads.
    with av.open(str(path.absolute()), "w", "mp4", options={"movflags": "+faststart"}) as movie:
        stream = movie.add_stream("h264", Fraction(rate).limit_denominator(1001), {"crf": _QUALITY})
        encoder = stream.codec_context
        encoder.width, encoder.height, encoder.pix_fmt = frames.width, frames.height, "yuv420p"
        for picture in frames:
            planes = np.vstack([levels[np.asarray(picture)], colors])
            movie.mux(stream.encode(av.VideoFrame.from_ndarray(planes, format="yuv420p")))
        movie.mux(stream.encode())
