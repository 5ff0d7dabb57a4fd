"""Fits images to the formats that hold less than FITS does."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from solarrestore._containers import Container
from solarrestore._containers.cards import is_result, is_top_down
from solarrestore._containers.listed_times import time_scale
from solarrestore._kernels.frames import Array
from solarrestore._warn import warn
from solarrestore.io._jp2 import write_jp2
from solarrestore.io._pictures import RESULT_NOTE, write_jpeg, write_png
from solarrestore.io._ser import write_ser
from solarrestore.io._tiff import write_tiff
from solarrestore.io._write_fits import header_of


class Picture:
    """An image or a cube, on its way into SER, PNG, TIFF, JPEG or JPEG 2000."""

    def __init__(self, container: Container, kind: str, channel_axis: int | None) -> None:
        self._container, self._kind, self._axis = container, kind, channel_axis
        shape, colored = container.data.shape, channel_axis is not None
        self._is_cube = len(shape) - colored == 3
        if len(shape) - colored != 2 and not (self._is_cube and kind in ("SER", "TIFF")):
            raise ValueError(
                f"{kind} cannot hold data of shape {shape}. Pass channel_axis for a colour image, "
                "or write FITS, SER or TIFF."
            )
        if channel_axis is not None:
            self._axis = channel_axis % len(shape) - self._is_cube
            most = 3 if kind in ("SER", "JPEG") else 4
            if self._axis < 0 or not 3 <= shape[channel_axis] <= most:
                raise ValueError(
                    f"{kind} cannot hold {shape[channel_axis]} channels along axis {channel_axis}. "
                    "Pass red, green and blue, with any frames along the first axis."
                )

    def _frames(self, as_floats: bool) -> Iterator[Array]:
        """Yield each frame from the top row down, with any colours last."""
        container = self._container
        down = 1 if is_top_down(container.cards) else -1
        for where in range(len(container.data)) if self._is_cube else [slice(None)]:
            frame = container.pixels(where) if as_floats else np.asarray(container.data[where])
            yield (frame if self._axis is None else np.moveaxis(frame, self._axis, -1))[::down]

    def write(self, path: Path, name: Path) -> None:
        """Write the file, and warn once of all that it cannot hold."""
        container, kind, losses = self._container, self._kind, list[str]()
        may_miss = container.mask is not None or container.blank is not None
        note = RESULT_NOTE if is_result(container.cards) else ""
        if kind == "TIFF":
            has_gaps = may_miss and any(np.isnan(frame).any() for frame in self._frames(True))
            frames = self._frames(has_gaps or container.data.dtype.kind == "f")
            write_tiff(path, frames, np.prod(container.data.shape, dtype=float) > 2**28, note)
        else:
            is_plain = container.data.dtype.char in ("B" if kind == "JPEG" else "BH")
            if is_plain and not may_miss:
                frames = (frame.astype(frame.dtype.char) for frame in self._frames(False))
            else:
                frames = self._quantized(losses)
            if kind == "SER":
                write_ser(path, frames, container.cards, self._timestamps(losses))
            elif kind == "JPEG 2000":
                write_jp2(path, next(frames), header_of(container))
            else:
                (write_png if kind == "PNG" else write_jpeg)(path, next(frames), note)
        if kind != "JPEG 2000" and (container.wcs_in_header or container.wcs is not None):
            losses.append("the coordinates are left out")
        if kind != "SER" and container.listed_times is not None:
            losses.append("the frames' times are left out")
        if container.uncertainty is not None:
            losses.append("the uncertainty is left out")
        if losses:
            warn(f"In '{name}', {'; '.join(losses)}. Write FITS to keep everything.")

    def _timestamps(self, losses: list[str]) -> Array | None:
        """Return the times for a SER file, which has no way to mark a gap or name a scale."""
        times, scale = self._container.listed_times, time_scale(self._container.cards)
        if times is not None and np.isnat(times).any():
            losses.append("the frames' times are left out, since some are unknown")
            return None
        if times is not None and scale != "UTC":
            losses.append(f"the frames' times are in {scale}, but will be read as UTC")
        return times

    def _quantized(self, losses: list[str]) -> Iterator[Array]:
        """Keep whole numbers that fit, and stretch anything else over the format's range."""
        low, high, is_whole, has_gaps = np.inf, -np.inf, True, False
        for frame in self._frames(True):
            values = frame[~np.isnan(frame)]
            low, high = min(low, values.min(initial=np.inf)), max(high, values.max(initial=-np.inf))
            is_whole &= bool((values == np.rint(values)).all())
            has_gaps |= values.size < frame.size
        is_shallow = self._kind == "JPEG" or self._container.data.dtype == np.uint8
        dtype, top = ("u1", 255) if is_shallow else ("u2", 65535)
        zero, step = 0.0, 1.0
        if not is_whole or low < 0 or high > top:
            zero, step = float(low), (float(high) - float(low)) / top or 1.0
            losses.append(f"the values from {low:.6g} to {high:.6g} are stretched onto 0 to {top}")
        with_alpha = has_gaps and self._kind in ("PNG", "JPEG 2000")
        if has_gaps and not with_alpha:
            losses.append("missing pixels are black")
        for frame in self._frames(True):
            levels = np.nan_to_num(np.rint((frame.astype(float) - zero) / step)).astype(dtype)
            if with_alpha:
                planes, seen = np.atleast_3d(levels), ~np.isnan(np.atleast_3d(frame)).any(axis=2)
                alpha = planes[..., 3] if planes.shape[2] == 4 else top
                levels = np.dstack([planes[..., :3], (alpha * seen).astype(dtype)])
            yield levels
