"""A summary's content, and its layout as text for a terminal or HTML for a notebook."""

import textwrap
from dataclasses import dataclass, replace
from html import escape

import numpy as np
import pandas as pd
from tabulate import tabulate

from rankreg._utils.arguments import methods_explain_misuse
from rankreg._utils.arrays import Floats
from rankreg.data.levels import label_of
from rankreg.plan.display import WIDTH, labelled_html, labelled_lines
from rankreg.results.tables import formats
from rankreg.results.tables.formats import printable

NOT_AVAILABLE = "NA"
_MOST_ROWS = 60
"""At a prompt, a longer table shows only its first and last rows, as in pandas."""
_MOST_COLUMNS = 7
"""A transition matrix with more bins would not fit the screen as a square."""


class Summary(str):
    """Text that shows as itself at a prompt, and as a table in a notebook."""

    html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def heading(index: pd.Index) -> str:
    """Return what the parts of an index's labels stand for."""
    return ", ".join(str(name) for name in index.names if name is not None)


def format_number(value: float) -> str:
    """Return four decimals, one from 100 on, or an exponent for the very small and very large."""
    if value == 0 or 1e-3 <= abs(value) < 100:
        return f"{value:.4f}"
    return f"{value:.1f}" if 100 <= abs(value) < 1e6 else f"{value:.2e}"


def spread_of(noun: str, values: Floats) -> str:
    """Describe many estimates in one sentence."""
    low, middle, high = map(format_number, np.nanquantile(values, [0.1, 0.5, 0.9]))
    return f"The {noun} have a median of {middle}, and 80% of them lie from {low} to {high}."


def format_p(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def _cells(name: str, column: pd.Series) -> list[str]:
    """Return a column as text. Its name decides the format."""
    known = iter(_known_cells(name, column.dropna()))
    return [NOT_AVAILABLE if is_lacking else next(known) for is_lacking in column.isna()]


def _known_cells(name: str, column: pd.Series) -> list[str]:
    if name == "p_value":
        return [format_p(value) for value in column]
    if name == "df":
        return [f"{value:.1f}" if value < 100 else f"{value:,.0f}" for value in column]
    if name == "statistic":
        return [f"{value:.2f}" if abs(value) < 1e4 else f"{value:.0e}" for value in column]
    if column.dtype.kind != "f":
        return [str(value) for value in column]
    # Four decimals suit a column that has anything of that size.
    is_fixed = np.abs(column).max() >= 0.01 and name != "std_error"
    return [
        f"{value:.4f}" if is_fixed and 1e-4 <= abs(value) < 100 else format_number(value)
        for value in column
    ]


_HEADINGS = {
    "std_error": "std. error",
    "p_value": "p",
}


def text_table(grid: formats.Grid, rule_before: int = 0) -> str:
    """Return aligned text, with a rule under the headings and any before row `rule_before`."""
    cells = [row[1:] for row in grid]
    lines = tabulate(cells, tablefmt="plain", disable_numparse=True, stralign="right").split("\n")
    width = max(map(len, lines))
    room = min(max(len(row[0]) for row in grid), max(WIDTH - width - 2, 0))
    result = []
    for (label, *_), line in zip(grid, lines, strict=True):
        if len(label) > room:  # a long label takes a line of its own, and stays whole
            lead = f"{textwrap.fill(label, WIDTH)}\n{' ' * room}"
        else:
            lead = label.ljust(room)
        result.append(f"{lead}  {line}".rstrip())
    rule = "-" * (room + 2 + width)
    if rule_before:
        result.insert(rule_before, rule)
    return "\n".join([result[0], rule, *result[1:]])


@dataclass(frozen=True)
class Report:
    """The content of a summary, from top to bottom."""

    title: str
    facts: tuple[tuple[str, str], ...]
    """The lines above the table, each a label and its text."""
    table: pd.DataFrame
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    """Those that were issued when the result was made."""
    statistic: str = "z"
    """The heading of the column of test statistics."""
    spread: str = ""
    """A sentence on all the estimates, which is added if only some of them are shown."""

    def _foot(self) -> list[str]:
        return [*self.notes, *(f"Warning: {warning}" for warning in self.warnings)]

    def shortened(self) -> "Report":
        """Keep the first and last rows of a long table."""
        if len(self.table) <= _MOST_ROWS:
            return self
        note = (
            f"Only the first and last {_MOST_ROWS // 4} of {len(self.table):,} rows are shown. "
            "summary() and tidy() have them all."
        )
        ends = pd.concat([self.table.head(_MOST_ROWS // 4), self.table.tail(_MOST_ROWS // 4)])
        return replace(self, table=ends, notes=(f"{note} {self.spread}".strip(), *self.notes))

    def square(self) -> "Report":
        """Spread the index's last level over the columns, unless the result is too large."""
        wide = self.table.filter(["estimate", "std_error"]).unstack(sort=False)
        if wide["estimate"].shape[1] > _MOST_COLUMNS or 2 * len(wide) > _MOST_ROWS:
            return self
        parts = [wide["estimate"].map("{:.3f} ".format).replace("nan ", f"{NOT_AVAILABLE} ")]
        note = f"A column for each {self.table.index.names[-1]}."
        if "std_error" in self.table:
            parts.append(wide["std_error"].map("({:.3f})".format).replace("(nan)", ""))
            note += " Standard errors in parentheses; summary() and tidy() have intervals."
        elif "lower" in self.table:
            note += " summary() and tidy() have intervals."
        # Each origin takes a row of estimates and, if there are errors, an unlabelled row of those.
        labels = [[label_of(key), ""][: len(parts)] for key in wide.index]
        table = pd.DataFrame(
            np.hstack(parts).reshape(len(wide) * len(parts), -1),
            pd.Index(np.ravel(labels), name=heading(wide.index)),
            [f"{column} " for column in wide["estimate"]],
        )
        return replace(self, table=table, notes=(note, *self.notes))

    def grid(self) -> list[list[str]]:
        """Return the headings, and then the rows, each led by its label."""
        labels = [heading(self.table.index), *map(label_of, self.table.index)]
        headings = _HEADINGS | {"statistic": self.statistic}
        columns = [
            [headings.get(name, name), *_cells(name, column)] for name, column in self.table.items()
        ]
        return [[printable(label), *cells] for label, *cells in zip(labels, *columns, strict=True)]

    def text(self) -> str:
        facts = labelled_lines((printable(label), printable(text)) for label, text in self.facts)
        notes = [textwrap.fill(printable(note), WIDTH) for note in self._foot()]
        head = [textwrap.fill(printable(self.title), WIDTH), *facts]
        table = [text_table(self.grid())] if len(self.table) else []
        return "\n\n".join("\n".join(part) for part in (head, table, notes) if part)

    def html(self) -> str:
        foot = "".join(f"<p>{escape(line)}</p>" for line in self._foot())
        return labelled_html(self.title, self.facts, formats.html(self.grid()) + foot)

    def summary(self) -> Summary:
        summary = Summary(self.text())
        summary.html = self.html()
        return summary


@methods_explain_misuse
class Displayed:
    """Gives a result that has a report its summary() and its display."""

    def _report(self) -> Report:
        raise NotImplementedError

    def _display(self) -> Report:
        """Return the report that shows at a prompt, which may differ from the summary."""
        return self._report()

    def summary(self) -> str:
        """Return the whole result as text. In a notebook it shows as a table.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> text = fit("r(childHeight) ~ r(father)", datasets.galton()).summary()
        >>> text.splitlines()[0]
        'Regression on ranks'
        """
        return self._report().summary()

    def __repr__(self) -> str:
        return self._display().shortened().text()

    def _repr_html_(self) -> str:
        return self._display().shortened().html()
