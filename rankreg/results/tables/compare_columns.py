"""The columns of a comparison, and how their rows are matched with each other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from rankreg.data.levels import label_of
from rankreg.plan.calls import standard_spelling
from rankreg.results.about import About
from rankreg.results.labels import short_labels
from rankreg.results.tables.report import heading


@dataclass(frozen=True)
class Column:
    """All that a comparison needs to know of one result."""

    heading: str
    table: pd.DataFrame
    """The result's tidy() table."""
    title: str
    is_coefficients: bool
    """Whether these are a fit's coefficients, rather than one of its measures."""
    factors: tuple[tuple[str, ...], ...]
    """For each coefficient, the names of the factors of its product. Measures have none."""
    about: About
    statistics: Mapping[str, str]
    """Figures such as the R-squared, ready to print."""
    method: str | None
    """Where the standard errors come from, such as "bootstrap". It is None if there are none."""
    is_corrected: bool
    """Whether the rule for small samples is applied."""
    shows_intervals: bool
    """Whether intervals replace the standard errors."""
    spans_error_sizes: bool
    """Whether the intervals hold for all sizes of a measurement error."""


def aligned_tables(columns: Sequence[Column]) -> tuple[list[pd.DataFrame], str]:
    """Return the columns' tables with labels of text, and the heading that goes above the labels.

    One quantity has the same label in every table.
    """
    tables = _with_same_spelling(columns)
    # Origin 1 and p = 1 must not share a row, so labels of different kinds say what they are.
    kinds = {heading(table.index) for table in tables}
    corner = kinds.pop() if len(kinds) == 1 else ""
    return [
        table.set_axis(_text_labels(short_labels(table.index), corner)) for table in tables
    ], corner


def _with_same_spelling(columns: Sequence[Column]) -> list[pd.DataFrame]:
    """Label what is one quantity, such as a:b and b:a, as the first table to have it does."""
    spellings: dict[frozenset[str], str] = {}
    orders: dict[frozenset[str], list[str]] = {}
    tables = []
    for column in columns:
        table = column.table
        if column.factors:
            keys = [frozenset(map(standard_spelling, factors)) for factors in column.factors]
            if len(set(keys)) == len(keys):
                table = table.set_axis(list(map(spellings.setdefault, keys, table.index)))
        elif table.index.nlevels > 1:
            names = list(table.index.names)
            table = table.reorder_levels(orders.setdefault(frozenset(names), names))
        tables.append(table)
    return tables


def _text_labels(index: pd.Index, corner: str) -> list[str]:
    kind = heading(index)
    if kind == corner:
        return [label_of(key) for key in index]
    return [f"{kind} = {label_of(key)}" for key in index]
