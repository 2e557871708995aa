"""Comparison: a table of several results side by side, and its text in each format."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.arguments import methods_explain_misuse
from rankreg._utils.checks import flag
from rankreg.plan.display import WIDTH
from rankreg.results.tables import formats
from rankreg.results.tables.report import text_table

Intervals = Mapping[tuple[str, int], tuple[float, float]]
"""The lower and upper ends of intervals, by the term and by the number of the column."""

_MOST_TERMS = 30
"""At a prompt, more terms than this would scroll the headings out of sight."""
_WIDEST_CELL = 20
"""A longer cell of the foot is wrapped, so that it does not widen its whole column."""
_WIDEST_LABEL = 30
"""A longer label can take a line of its own, so a panel keeps no more room for it than this."""


@methods_explain_misuse
@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The table that `compare` returns."""

    _frame: pd.DataFrame
    """The numbers, with a row for each term's estimate and one for its standard error."""
    _corner: str
    """The heading above the labels."""
    _footer: tuple[tuple[str, ...], ...]
    _digits: int
    _stars: pd.DataFrame
    """The marks that follow each number of the frame."""
    _intervals: Intervals
    """The intervals that are shown in place of standard errors."""
    _levels: tuple[float, ...]
    """The p-values below which an estimate earns each star."""
    _explanation: str
    """What the parentheses and any brackets hold."""
    _labels: tuple[str, ...]
    """The texts that the user gave in labels=."""

    @property
    def _note(self) -> str:
        marks = [f"{'*' * count} p < {level:g}" for count, level in enumerate(self._levels, 1)]
        sentences = [self._explanation]
        if marks:
            sentences.append(f"{', '.join(marks)}.")
        return " ".join(sentences)

    def _number(self, value: float, template: str) -> str:
        """Return the number inside a template such as "({})", or nothing if it is missing."""
        if pd.isna(value):
            return ""
        rounds_to_zero = 0 < abs(value) < 0.5 * 10**-self._digits
        return template.format(f"{value:.1e}" if rounds_to_zero else f"{value:.{self._digits}f}")

    def _below(self, term: str, column: int, se: float) -> str:
        """Return what stands below an estimate: its standard error, or else its interval."""
        if (term, column) not in self._intervals:
            return self._number(se, "({})")
        lower, upper = self._intervals[term, column]
        return f"[{self._number(lower, '{}')}, {self._number(upper, '{}')}]"

    def _grid(self, most_rows: int | None = None) -> list[list[str]]:
        """Return the headings, the body and the foot as text. `most_rows` limits the body."""
        body = []
        numbers = self._frame.iloc[:most_rows].iterrows()
        for ((term, part), row), stars in zip(numbers, self._stars.to_numpy(), strict=False):
            if part == "estimate":
                cells = [
                    self._number(value, "{}") + mark for value, mark in zip(row, stars, strict=True)
                ]
                body.append([term, *cells])
            else:
                body.append(["", *(self._below(term, column, se) for column, se in enumerate(row))])
        rows = [[self._corner, *self._frame.columns], *body, *self._footer]
        return [[formats.printable(cell) for cell in row] for row in rows]

    def _cells(self) -> list[list[Any]]:
        """Return the table for another program: numbers in full, and stars in rows of their own."""
        rows: list[list[Any]] = [["term", "statistic", *self._frame.columns]]
        numbers = self._frame.iterrows()
        for ((term, statistic), row), stars in zip(numbers, self._stars.to_numpy(), strict=True):
            values = [_finite_or_none(value) for value in row]
            if statistic == "estimate":
                rows.append([term, "estimate", *values])
                if self._levels:
                    rows.append([term, "stars", *stars])
            else:
                rows += self._uncertainty_cells(term, values)
        return rows + [[label, "", *cells] for label, *cells in self._footer]

    def _uncertainty_cells(self, term: str, errors: list[float | None]) -> list[list[Any]]:
        """Return a term's row of standard errors, and two for any intervals that replace some."""
        intervals = [self._intervals.get((term, column)) for column in range(len(errors))]
        shown = [None if ends else se for ends, se in zip(intervals, errors, strict=True)]
        rows: list[list[Any]] = [[term, "std_error", *shown]]
        if any(intervals):
            rows.append([term, "lower", *(ends[0] if ends else None for ends in intervals)])
            rows.append([term, "upper", *(ends[1] if ends else None for ends in intervals)])
        return rows

    def to_frame(self) -> pd.DataFrame:
        """Return the numbers: a column for each fit, and rows by term and statistic.

        Examples
        --------
        >>> from rankreg import compare, datasets, fit
        >>> table = compare([fit("r(childHeight) ~ r(father)", datasets.galton())])
        >>> table.to_frame().shape
        (4, 1)
        """
        return self._frame.copy()

    def to_text(self) -> str:
        """Return the table for a terminal. Fits that pass 80 columns continue below.

        Examples
        --------
        >>> from rankreg import compare, datasets, fit
        >>> table = compare([fit("r(childHeight) ~ r(father)", datasets.galton())])
        >>> print(table.to_text().splitlines()[4])
        r(father)           0.245
        """
        return self._text(self._grid())

    def _text(self, grid: list[list[str]]) -> str:
        foot = [line for row in grid[-len(self._footer) :] for line in _wrapped(row)]
        grid = grid[: -len(self._footer)] + foot
        parts = [
            text_table([[row[column] for column in panel] for row in grid], rule_before=-len(foot))
            for panel in _panels(grid)
        ]
        return "\n\n".join([*parts, self._note])

    def to_markdown(self) -> str:
        """Return a pipe table.

        Examples
        --------
        >>> from rankreg import compare, datasets, fit
        >>> table = compare([fit("r(childHeight) ~ r(father)", datasets.galton())])
        >>> print(table.to_markdown().splitlines()[4])
        | r(father) |          0.245 |
        """
        return f"{formats.markdown(self._grid())}\n\n{formats.markdown_text(self._note)}"

    def to_latex(self, *, raw_labels: bool = False) -> str:
        """Return a ``tabular``, which needs no package.

        Parameters
        ----------
        raw_labels : bool
            Take the texts that you gave in ``labels=`` as LaTeX, and do not escape them. All other
            text, such as the levels of a category, is escaped in any case.

        Examples
        --------
        >>> from rankreg import compare, datasets, fit
        >>> table = compare([fit("r(childHeight) ~ r(father)", datasets.galton())])
        >>> table.to_latex().count("r(father) & 0.245")
        1
        """
        return formats.latex(
            self._grid(),
            rule_before=-len(self._footer),
            note=self._note if self._levels or self._intervals else "",
            raw=self._labels if flag("raw_labels", raw_labels) else (),
        )

    def to_html(self) -> str:
        """Return a ``<table>``.

        Examples
        --------
        >>> from rankreg import compare, datasets, fit
        >>> table = compare([fit("r(childHeight) ~ r(father)", datasets.galton())])
        >>> "0.245</td>" in table.to_html()
        True
        """
        return f"{formats.html(self._grid())}<p>{escape(self._note)}</p>"

    def _omitted(self) -> str:
        """Return the note that a table at a prompt is cut short, if it is."""
        note = f"Only the first {_MOST_TERMS} terms are shown. to_text() and its kin have them all."
        return note if len(self._frame) > 2 * _MOST_TERMS else ""

    def __repr__(self) -> str:
        text = self._text(self._grid(2 * _MOST_TERMS))
        return f"{text}\n{textwrap.fill(self._omitted(), WIDTH)}".rstrip()

    def _repr_html_(self) -> str:
        note = escape(f"{self._note} {self._omitted()}")
        return f"{formats.html(self._grid(2 * _MOST_TERMS))}<p>{note}</p>"


def _panels(grid: list[list[str]]) -> list[list[int]]:
    """Divide the columns among panels that fit the screen. Each starts with the labels."""
    widths = [max(map(len, column)) + 2 for column in zip(*grid, strict=True)]
    panels: list[list[int]] = []
    room = 0
    for column, width in enumerate(widths[1:], 1):
        if width > room:
            panels.append([0])
            room = WIDTH - min(widths[0], _WIDEST_LABEL)
        panels[-1].append(column)
        room -= width
    return panels


def _wrapped(row: list[str]) -> list[list[str]]:
    """Continue a row's long cells on further lines."""
    label, *cells = row
    lines = [textwrap.wrap(cell, _WIDEST_CELL, break_long_words=False) for cell in cells]
    return [list(line) for line in zip_longest([label], *lines, fillvalue="")]


def _finite_or_none(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
