"""What --format, --output and --plot do: turn a result into text or a picture, and deliver it."""

import io
import os
from argparse import Namespace
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from rankreg._utils.writing import check_writable, protect, system_path, write_atomically
from rankreg.cli.streams import write_stderr, write_stdout
from rankreg.errors import RankregError, listing
from rankreg.results.storage import records
from rankreg.results.tables import formats

_FORMAT_OF_SUFFIX = {
    ".json": "json",
    ".csv": "csv",
    ".md": "markdown",
    ".tex": "latex",
    ".html": "html",
}
# These formats hold a bare table, with no place for the notes of a summary.
_TABLE_FORMATS = ("csv", "markdown", "latex")
# Text under one of these suffixes would be a file that its usual program cannot open.
_BINARY_SUFFIXES = (
    ".xlsx",
    ".xls",
    ".ods",
    ".docx",
    ".pdf",
    ".png",
    ".dta",
    ".parquet",
    ".rds",
    ".sav",
)
_PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".eps")
# This is sharp on a screen or a slide. A PDF or SVG file is sharp at any size.
_DOTS_PER_INCH = 150


@dataclass(frozen=True)
class Outcome:
    """What a command has computed, in the forms that the formats need."""

    result: Any
    """The library's result, which has a summary and a plot."""
    table: pd.DataFrame
    """The content of a CSV file."""
    record: Callable[[], records.Record]
    """Returns the content of a JSON file. That may hold a large covariance, so it is on demand."""

    def text(self, format_name: str, warnings: list[str]) -> str:
        if format_name == "json":
            return records.to_json(records.header(warnings) | self.record())
        if format_name == "csv":
            rows = records.as_rows(self.table)
            header = list(rows[0])
            return formats.spreadsheet([header, *(list(row.values()) for row in rows)])
        report = self.result._report()
        if format_name == "markdown":
            return f"{formats.markdown(report.grid())}\n"
        if format_name == "latex":
            return f"{formats.latex(report.grid())}\n"
        if format_name == "html":
            return f"{report.html()}\n"
        return f"{report.text()}\n"


def comparison_text(comparison: Any, format_name: str) -> str:
    """Return the table that compare() made, in one of the formats."""
    if format_name == "csv":
        return formats.spreadsheet(comparison._cells())
    if format_name == "json":
        return records.to_json(records.header([]) | {"table": comparison._cells()})
    return f"{getattr(comparison, f'to_{format_name}')()}\n"


@dataclass(frozen=True)
class Destination:
    """Where a result goes, and in which format."""

    format_name: str
    text_file: Path | None
    """None stands for stdout."""
    picture_file: Path | None

    @classmethod
    def of(cls, args: Namespace, inputs: Iterable[Path]) -> "Destination":
        """Check the flags before the work, which may be long. `inputs` must not be overwritten."""
        text_file = _optional_path(args.output)
        picture_file = _optional_path(getattr(args, "plot", None))
        _check_files(text_file, picture_file, inputs)
        suffix = text_file.suffix.lower() if text_file else ""
        return cls(args.format or _FORMAT_OF_SUFFIX.get(suffix, "text"), text_file, picture_file)

    def deliver(self, outcome: Outcome, warnings: list[str]) -> None:
        """Write the text, then any picture. A JSON file also stores the `warnings`."""
        text = outcome.text(self.format_name, warnings)
        if self.format_name in _TABLE_FORMATS:
            for note in outcome.result._report().notes:
                write_stderr(f"Note: {formats.printable(note)}\n")
        self.write(text)
        if self.picture_file:
            _save_picture(outcome.result, self.picture_file)

    def write(self, text: str) -> None:
        if self.text_file is None:
            write_stdout(text)
            return
        # Excel reads a CSV file as UTF-8 only if it starts with a byte order mark.
        encoding = "utf-8-sig" if self.format_name == "csv" else "utf-8"
        write_atomically(self.text_file, text.encode(encoding, "replace"))


def _optional_path(name: str | None) -> Path | None:
    return None if name is None else system_path(name)


def _check_files(text_file: Path | None, picture_file: Path | None, inputs: Iterable[Path]) -> None:
    targets = [path for path in (text_file, picture_file) if path]
    protect(targets, inputs)
    for path in targets:
        check_writable(path)
    if text_file and text_file.suffix.lower() in _BINARY_SUFFIXES:
        suffixes = listing(_FORMAT_OF_SUFFIX)
        raise RankregError(f"--output writes text: end the name in .txt, {suffixes}")
    if picture_file and picture_file.suffix.lower() not in _PICTURE_SUFFIXES:
        raise RankregError(f"--plot needs a name that ends in one of {listing(_PICTURE_SUFFIXES)}")
    if len({os.path.realpath(path) for path in targets}) < len(targets):
        raise RankregError("--output and --plot name the same file")


def _save_picture(result: Any, path: Path) -> None:
    import matplotlib
    from matplotlib import pyplot

    matplotlib.use("Agg")  # This backend needs no screen.
    figure = result.plot().figure
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix.removeprefix(".").lower(), dpi=_DOTS_PER_INCH)
    pyplot.close(figure)
    write_atomically(path, content.getvalue())
