"""From the columns and the options of compare() to the finished table."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from rankreg._utils.checks import integer_between, number, number_list
from rankreg.errors import RankregError
from rankreg.results.tables.compare_columns import Column, aligned_tables
from rankreg.results.tables.compare_footer import footer, footer_text
from rankreg.results.tables.compare_rows import Rows, checked_labels, chosen, factors_in, relabelled
from rankreg.results.tables.comparison import Comparison, Intervals

_STATISTICS = ["estimate", "std_error"]
_USUAL_STAR_LEVELS = (0.1, 0.05, 0.01)


def side_by_side(
    columns: Sequence[Column], *, digits: Any, keep: Any, drop: Any, labels: Any, stars: Any
) -> Comparison:
    """Check the options, which are those of `compare`, and build the table."""
    tables, corner = aligned_tables(columns)
    rows = _rows_with_factors(columns, tables)
    kept = chosen(rows, keep, drop)
    levels = _star_levels(stars)
    headings = [column.heading for column in columns]
    foot = footer(columns)
    words = [word for row in foot for cell in row for word in cell]
    labels = checked_labels({} if labels is None else labels, rows, [*headings, *words])

    # Rows that get one label become one row, such as the slopes of r(x) and cr(x).
    new_labels = {row: relabelled(row, rows[row], labels) for row in kept}
    tables = [_kept_and_renamed(table, new_labels) for table in tables]
    terms = list(dict.fromkeys(new_labels.values()))
    numbers = _by_statistic(tables, terms).dropna(how="all")
    return Comparison(
        _frame=numbers.set_axis([labels.get(heading, heading) for heading in headings], axis=1),
        _corner=corner,
        _footer=footer_text(foot, labels),
        _digits=integer_between(0, 15)("digits", digits),
        _stars=_stars(tables, terms, levels).loc[numbers.index],
        _intervals=_intervals(columns, tables),
        _levels=levels,
        _explanation=_explanation(columns),
        _labels=tuple(labels.values()),
    )


def _rows_with_factors(columns: Sequence[Column], tables: list[pd.DataFrame]) -> Rows:
    rows: dict[str, tuple[str, ...]] = {}
    for column, table in zip(columns, tables, strict=True):
        for row in table.index:
            rows.setdefault(row, factors_in(row) if column.is_coefficients else (row,))
    return rows


def _kept_and_renamed(table: pd.DataFrame, new_labels: Mapping[str, str]) -> pd.DataFrame:
    table = table[table.index.isin(list(new_labels))].rename(new_labels)
    repeated = table.index[table.index.duplicated()]
    if len(repeated):
        raise RankregError(f"labels= gives two rows of one fit the label {repeated[0]!r}")
    return table


def _by_statistic(tables: list[pd.DataFrame], terms: list[str]) -> pd.DataFrame:
    """Return a column for each table, and two rows for each term: its estimate and its error."""
    rows = pd.MultiIndex.from_product([terms, _STATISTICS], names=["term", "statistic"])
    values = [
        table.reindex(index=terms, columns=_STATISTICS).to_numpy(dtype=float).ravel()
        for table in tables
    ]
    return pd.DataFrame(dict(enumerate(values)), rows)


def _star_levels(stars: Any) -> tuple[float, ...]:
    """Return the p-values below which an estimate earns each star, from the largest down."""
    if isinstance(stars, bool):
        return _USUAL_STAR_LEVELS if stars else ()
    levels = number_list("stars", stars, number(0, 1, ends=False))
    return tuple(sorted(levels, reverse=True))


def _stars(tables: list[pd.DataFrame], terms: list[str], levels: Sequence[float]) -> pd.DataFrame:
    """Return the stars in the layout of `_by_statistic`, each in the place of its estimate."""
    p_values = [
        table.reindex(columns=["p_value"]).set_axis(["estimate"], axis=1) for table in tables
    ]
    return _by_statistic(p_values, terms).map(lambda p: "*" * sum(p < level for level in levels))


def _intervals(columns: Sequence[Column], tables: list[pd.DataFrame]) -> Intervals:
    intervals = {}
    for place, (column, table) in enumerate(zip(columns, tables, strict=True)):
        if column.shows_intervals:
            for term, row in table.dropna(subset="lower").iterrows():
                intervals[str(term), place] = (row["lower"], row["upper"])
    return intervals


def _explanation(columns: Sequence[Column]) -> str:
    """Say what stands below the estimates."""
    with_intervals = [column for column in columns if column.shows_intervals]
    sentences = []
    if len(with_intervals) < len(columns):
        sentences.append("Standard errors in parentheses.")
    if with_intervals and all(column.spans_error_sizes for column in with_intervals):
        sentences.append("In brackets, 95% intervals over all sizes of measurement error.")
    elif with_intervals:
        sentences.append("In brackets, 95% intervals.")
        if any(column.spans_error_sizes for column in with_intervals):
            sentences.append("They span all sizes of a measurement error whose size is unknown.")
    return " ".join(sentences)
