"""compare(): several fits side by side, for a paper."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from itertools import zip_longest
from typing import Any

import pandas as pd

from rankreg._utils.arguments import explains_misuse, methods_explain_misuse
from rankreg._utils.checks import integer_between, is_several, number, number_list
from rankreg.data.levels import label_of
from rankreg.errors import RankregError
from rankreg.plan.calls import standard_spelling
from rankreg.plan.display import WIDTH
from rankreg.results.compare_footer import footer
from rankreg.results.estimates import Estimates
from rankreg.results.storage.records import plain
from rankreg.results.tables import formats
from rankreg.results.tables.compare_rows import checked_labels, chosen, factors_in, relabelled
from rankreg.results.tables.report import heading, text_table

_NOTE = "Standard errors in parentheses."
_INTERVAL_NOTE = "In brackets, 95% intervals over all sizes of measurement error."
_STATISTICS = ["estimate", "std_error"]
_MOST_TERMS = 30
_WIDEST_CELL = 20


@methods_explain_misuse
@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The table that `compare` returns."""

    _frame: pd.DataFrame
    _corner: str
    _footer: tuple[tuple[str, ...], ...]
    _digits: int
    _stars: pd.DataFrame
    """The marks that follow each number of the frame."""
    _intervals: Mapping[tuple[str, int], tuple[float, float]]
    """By term and column, the intervals that are shown where there is no standard error."""
    _levels: tuple[float, ...]

    @property
    def _note(self) -> str:
        marks = [f"{'*' * count} p < {level:g}" for count, level in enumerate(self._levels, 1)]
        sentences = [_NOTE]
        if self._intervals:
            sentences.append(_INTERVAL_NOTE)
        if marks:
            sentences.append(f"{', '.join(marks)}.")
        return " ".join(sentences)

    def _number(self, value: float, shape: str) -> str:
        if pd.isna(value):
            return ""
        is_lost = 0 < abs(value) < 0.5 * 10**-self._digits
        return shape.format(f"{value:.1e}" if is_lost else f"{value:.{self._digits}f}")

    def _below(self, term: str, column: int, se: float) -> str:
        """Return what stands below an estimate: its standard error, or else its interval."""
        if (term, column) not in self._intervals:
            return self._number(se, "({})")
        lower, upper = self._intervals[term, column]
        return f"[{self._number(lower, '{}')}, {self._number(upper, '{}')}]"

    def _grid(self, most: int | None = None) -> list[list[str]]:
        body = []
        numbers = self._frame.iloc[:most].iterrows()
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
        for (key, row), stars in zip(self._frame.iterrows(), self._stars.to_numpy(), strict=True):
            term, statistic = key
            ends = [self._intervals.get((term, column)) for column in range(len(row))]
            if statistic == "estimate" or not any(ends):
                rows.append([*key, *map(plain, row)])
            else:
                rows.append(
                    [*key, *(None if end else plain(se) for end, se in zip(ends, row, strict=True))]
                )
                rows.append([term, "lower", *(end and end[0] for end in ends)])
                rows.append([term, "upper", *(end and end[1] for end in ends)])
            if self._levels and key[1] == "estimate":
                rows.append([key[0], "stars", *stars])
        return rows + [[label, "", *cells] for label, *cells in self._footer]

    def to_frame(self) -> pd.DataFrame:
        """Return the numbers: a column for each fit, and rows by term and statistic.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> table = compare([fit("r(childHeight) ~ r(father)", datasets.galton())])
        >>> table.to_frame().shape
        (4, 1)
        """
        return self._frame.copy()

    def to_text(self) -> str:
        """Return the table for a terminal. Fits that pass 80 columns continue below.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> table = compare([fit("r(childHeight) ~ r(father)", datasets.galton())])
        >>> print(table.to_text().splitlines()[4])
        r(father)           0.245
        """
        return self._text(self._grid())

    def _text(self, grid: list[list[str]]) -> str:
        foot = [line for row in grid[-len(self._footer) :] for line in _wrapped(row)]
        grid = grid[: -len(self._footer)] + foot
        widths = [max(map(len, column)) + 2 for column in zip(*grid, strict=True)]
        panels, room = list[list[int]](), 0
        for column, width in enumerate(widths[1:], 1):
            if width > room:
                panels.append([0])
                room = WIDTH - min(widths[0], 30)
            panels[-1].append(column)
            room -= width
        parts = [
            text_table([[row[c] for c in panel] for row in grid], -len(foot)) for panel in panels
        ]
        return "\n\n".join([*parts, self._note])

    def to_markdown(self) -> str:
        """Return a pipe table.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> table = compare([fit("r(childHeight) ~ r(father)", datasets.galton())])
        >>> print(table.to_markdown().splitlines()[4])
        | r(father) |          0.245 |
        """
        return f"{formats.markdown(self._grid())}\n\n{formats.markdown_text(self._note)}"

    def to_latex(self) -> str:
        """Return a ``tabular``, which needs no package.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> table = compare([fit("r(childHeight) ~ r(father)", datasets.galton())])
        >>> table.to_latex().count("r(father) & 0.245")
        1
        """
        return formats.latex(
            self._grid(),
            rule_before=-len(self._footer),
            note=self._note if self._levels or self._intervals else "",
        )

    def to_html(self) -> str:
        """Return a ``<table>``.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> table = compare([fit("r(childHeight) ~ r(father)", datasets.galton())])
        >>> "0.245</td>" in table.to_html()
        True
        """
        return f"{formats.html(self._grid())}<p>{escape(self._note)}</p>"

    def _omitted(self) -> str:
        note = f"Only the first {_MOST_TERMS} terms are shown. to_text() and its kin have them all."
        return note if len(self._frame) > 2 * _MOST_TERMS else ""

    def __repr__(self) -> str:
        text = self._text(self._grid(2 * _MOST_TERMS))
        return f"{text}\n{textwrap.fill(self._omitted(), WIDTH)}".rstrip()

    def _repr_html_(self) -> str:
        note = escape(f"{self._note} {self._omitted()}")
        return f"{formats.html(self._grid(2 * _MOST_TERMS))}<p>{note}</p>"


@explains_misuse
def compare(
    fits: Iterable[Estimates] | Mapping[Any, Estimates],
    *,
    digits: int = 3,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    stars: bool | Sequence[float] = False,
) -> Comparison:
    """Put fits, or their measures, side by side.

    Parameters
    ----------
    fits : list or dict of Fit or Estimates
        A dict's keys head the columns.
    digits : int
        Decimals to show. A number that would round to zero gets an exponent.
    keep, drop : list of str, optional
        Coefficients, or whole terms such as ``"region"``. `keep` also sets the order.
    labels : dict, optional
        New labels for coefficients, for variables, and for words of the foot.
    stars : bool or list of float
        True marks p-values below 0.1, 0.05 and 0.01. Or give the levels.

    Returns
    -------
    Comparison
        With ``to_text``, ``to_markdown``, ``to_latex``, ``to_html`` and ``to_frame``.

    Examples
    --------
    >>> from rankreg import datasets, fit
    >>> m = fit("r(childHeight) ~ r(father)", datasets.galton())
    >>> compare({"plain": m, "by family": m.update(cluster="family")})
                        plain       by family
    -----------------------------------------
    Intercept           0.388           0.388
                      (0.016)         (0.019)
    r(father)           0.245           0.245
                      (0.030)         (0.037)
    -----------------------------------------
    Outcome    r(childHeight)  r(childHeight)
    Clusters                           family
    Errors           analytic        analytic
    R-squared           0.060           0.060
    Rows                  934             934
    <BLANKLINE>
    Standard errors in parentheses.
    """
    if not isinstance(fits, Mapping):
        fits = {f"({k})": own for k, own in enumerate(fits, 1)} if is_several(fits) else {}
    listed, names = list(fits.values()), list(map(str, fits))
    if not listed or not all(isinstance(item, Estimates) for item in listed):
        raise RankregError(
            "compare() takes a list or a dict of fits, as in compare([first, second])"
        )
    columns = _same_spelling(listed, [own.tidy() for own in listed])
    # Origin 1 and p = 1 must not share a row, so labels of different kinds say what they are.
    kinds = {heading(own.index) for own in columns}
    corner = kinds.pop() if len(kinds) == 1 else ""
    columns = [own.set_axis(_labels(own.index, corner)) for own in columns]
    rows: dict[str, tuple[str, ...]] = {}
    for result, own in zip(listed, columns, strict=True):
        for row in own.index:
            rows.setdefault(
                row, factors_in(row) if result._measure.title == "Coefficients" else (row,)
            )
    terms, levels, foot = chosen(rows, keep, drop), _star_levels(stars), footer(listed)
    words = [word for row in foot for cell in row for word in cell.split(", ")]
    labels = checked_labels({} if labels is None else labels, rows, [*names, *words])
    # Rows that get one label become one row, such as the slopes of r(x) and cr(x).
    shown = {row: relabelled(row, rows[row], labels) for row in terms}
    columns = [own[own.index.isin(terms)].rename(shown) for own in columns]
    if repeated := [row for own in columns for row in own.index[own.index.duplicated()]]:
        raise RankregError(f"labels= gives two rows of one fit the label {repeated[0]!r}")
    terms = list(dict.fromkeys(shown.values()))

    frame = _by_statistic([own.filter(_STATISTICS) for own in columns], terms).dropna(how="all")
    p_values = [own.reindex(columns=["p_value"]).set_axis(["estimate"], axis=1) for own in columns]
    marks = (
        _by_statistic(p_values, terms)
        .loc[frame.index]
        .map(lambda p: "*" * sum(p < own for own in levels))
    )
    foot = tuple(
        tuple(", ".join(labels.get(word, word) for word in cell.split(", ")) for cell in row)
        for row in foot
    )
    frame = frame.set_axis([labels.get(name, name) for name in names], axis=1)
    intervals = {
        (str(term), number): (row["lower"], row["upper"])
        for number, (result, table) in enumerate(zip(listed, columns, strict=True))
        if result._uncertainty and result._uncertainty.extremes
        for term, row in table.dropna(subset="lower").iterrows()
    }
    digits = integer_between(0, 15)("digits", digits)
    return Comparison(frame, corner, foot, digits, marks, intervals, levels)


def _by_statistic(columns: list[pd.DataFrame], terms: list[str]) -> pd.DataFrame:
    rows = pd.MultiIndex.from_product([terms, _STATISTICS], names=["term", "statistic"])
    values = [
        own.reindex(index=terms, columns=_STATISTICS).to_numpy(dtype=float).ravel()
        for own in columns
    ]
    return pd.DataFrame(dict(enumerate(values)), rows)


def _star_levels(stars: Any) -> tuple[float, ...]:
    if isinstance(stars, bool):
        return (0.1, 0.05, 0.01) if stars else ()
    return tuple(sorted(set(number_list("stars", stars, number(0, 1, ends=False))), reverse=True))


def _same_spelling(results: list[Estimates], tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Label what is one quantity, such as a:b and b:a, as the first table to have it does."""
    spellings: dict[frozenset[str], str] = {}
    orders: dict[frozenset[str], list[str]] = {}
    aligned = []
    for result, table in zip(results, tables, strict=True):
        if parts := result._measure.parts:
            keys = [frozenset(map(standard_spelling, own)) for own in parts]
            if len(set(keys)) == len(keys):
                table = table.set_axis(list(map(spellings.setdefault, keys, table.index)))
        elif table.index.nlevels > 1:
            names = list(table.index.names)
            table = table.reorder_levels(orders.setdefault(frozenset(names), names))
        aligned.append(table)
    return aligned


def _labels(index: pd.Index, corner: str) -> list[str]:
    kind = heading(index)
    return [label_of(key) if kind == corner else f"{kind} = {label_of(key)}" for key in index]


def _wrapped(row: list[str]) -> list[list[str]]:
    """Continue a row's long cells on further lines."""
    label, *cells = row
    lines = [textwrap.wrap(cell, _WIDEST_CELL, break_long_words=False) for cell in cells]
    return [list(line) for line in zip_longest([label], *lines, fillvalue="")]
