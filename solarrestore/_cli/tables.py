"""The table of scores: as text, as a file and as a plot."""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from solarrestore._cli.messages import printable
from solarrestore._files import replacing
from solarrestore._kernels.frames import Array

TABLES, PICTURES = (".csv", ".ecsv"), (".png", ".pdf", ".svg")
_SURELY_TEXT = re.compile(r"[/\\]|\.\.?[/\\]|[^\W\d].*[./\\][^\W\d]", re.DOTALL)


def as_text(name: str) -> str:
    """Return a path to the same file that no spreadsheet takes for a formula, number or date."""
    return name if _SURELY_TEXT.match(name) else f"./{name}"


@dataclass(frozen=True)
class ScoreTable:
    """One row for each frame. Unknown times are NaT, and scores that failed NaN."""

    files: Array
    frames: Array
    times: Array
    scores: dict[str, Array]

    @classmethod
    def of(cls, scored: list[tuple[Path, Array | None, Array]], metrics: list[str]) -> Self:
        """Join each file's times and its scores."""
        paths, times, scores = zip(*scored, strict=True)
        counts = [of_file.shape[1] for of_file in scores]
        dated = zip(times, counts, strict=True)
        return cls(
            np.repeat(np.array([str(path) for path in paths], object), counts),
            np.concatenate([np.arange(count) for count in counts]),
            np.concatenate([np.full(n, "NaT", "M8[us]") if t is None else t for t, n in dated]),
            dict(zip(metrics, np.concatenate(scores, axis=1), strict=True)),
        )

    def sorted_by(self, metric: str, bad: set[tuple[str, int]]) -> Self:
        """Return the table with the best frames first, and some files' frames last."""
        last = [row in bad for row in zip(self.files, self.frames.tolist(), strict=True)]
        order = np.lexsort((self.scores[metric] * (1 if metric == "hdmha" else -1), np.array(last)))
        scores = {name: values[order] for name, values in self.scores.items()}
        return type(self)(self.files[order], self.frames[order], self.times[order], scores)

    def _columns(self) -> dict[str, list[Any]]:
        times = np.where(np.isnat(self.times), "", np.datetime_as_string(self.times, "us"))
        columns = {"file": self.files, "frame": self.frames, "time": times, **self.scores}
        return {name: values.tolist() for name, values in columns.items()}

    def lines(self) -> list[str]:
        """Return the table in aligned columns, without the times if none is known."""
        columns = self._columns()
        # Escaping makes a name longer, so it must come before the columns are measured.
        columns["file"] = [printable(name) for name in columns["file"]]
        if not any(columns["time"]):
            del columns["time"]
        lined = []
        for name, values in columns.items():
            cells = [name, *(f"{v:.6g}" if name in self.scores else str(v) for v in values)]
            width = max(map(len, cells))
            lined.append([(str.ljust if name == "file" else str.rjust)(c, width) for c in cells])
        return ["  ".join(row) for row in zip(*lined, strict=True)]

    def write(self, path: Path, overwrite: bool) -> None:
        """Write CSV, or ECSV. All text is quoted, since some spreadsheets split at semicolons."""
        columns = self._columns()
        columns["file"] = [as_text(name) for name in columns["file"]]
        with (
            replacing(path, overwrite) as draft,
            draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
        ):
            if path.suffix.lower() == ".ecsv":
                file.writelines(_ecsv_header(columns))
            file.write(",".join(columns) + "\n")
            rows = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
            rows.writerows(zip(*columns.values(), strict=True))

    def plot(self, path: Path, overwrite: bool) -> None:
        """Draw each metric against time, or against the frames' order if a time is unknown."""
        from matplotlib import dates
        from matplotlib.figure import Figure

        is_dated = not np.isnat(self.times).any()
        figure = Figure((9, 1.2 + 2.4 * len(self.scores)), layout="constrained")
        panels = figure.subplots(len(self.scores), sharex=True, squeeze=False)[:, 0]
        for axes, (name, values) in zip(panels, self.scores.items(), strict=True):
            axes.plot(self.times if is_dated else np.arange(len(values)), values, ".")
            axes.set_ylabel(name)
        axes.set_xlabel("Time" if is_dated else "Frame")
        if is_dated:
            axes.xaxis.set_major_formatter(
                dates.ConciseDateFormatter(axes.xaxis.get_major_locator())
            )
        with replacing(path, overwrite) as draft:
            figure.savefig(draft, format=path.suffix[1:].lower(), dpi=110)


def _ecsv_header(columns: dict[str, list[Any]]) -> list[str]:
    from astropy.table import Table

    sample = Table(
        {name: ["x"] if name in ("file", "time") else v[:1] for name, v in columns.items()}
    )
    text = io.StringIO()
    sample.write(text, format="ascii.ecsv", delimiter=",")
    return [line + "\n" for line in text.getvalue().splitlines() if line.startswith("#")]
