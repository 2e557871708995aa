"""The foot of a comparison: what every table needs, and all else in which the columns differ."""

from collections.abc import Mapping, Sequence

from rankreg.plan.options import DRAW_OPTIONS, OPTION_NAMES
from rankreg.results.about import LIST_SEPARATOR
from rankreg.results.tables.compare_columns import Column

Cell = tuple[str, ...]
"""The items that a cell lists, such as two clustering variables. Each can get a new label."""
Row = tuple[Cell, ...]
"""A row's label, and then a cell for each column."""

_BOOTSTRAP_OPTIONS = (*DRAW_OPTIONS, "seed")


def footer(columns: Sequence[Column]) -> list[Row]:
    """Return the rows of the foot, without those that are empty in every column."""
    given = [name for name in OPTION_NAMES if any(name in column.about.given for column in columns)]
    settings = _rows([_settings(column, given) for column in columns])
    rows = [
        *_rows([_measure(column) for column in columns]),
        *_rows([column.about.facts for column in columns]),
        *(row for row in settings if len(set(row[1:])) > 1),
        *_rows([{"Errors": _errors(column)} for column in columns]),
        *_rows([_statistics(column) for column in columns]),
        *_rows([{"Rows": _cell(_row_count(column))} for column in columns]),
    ]
    return [row for row in rows if any(row[1:])]


def footer_text(rows: Sequence[Row], labels: Mapping[str, str]) -> tuple[tuple[str, ...], ...]:
    """Return each cell as text, with the user's labels in place of the items that they name."""

    def text(cell: Cell) -> str:
        return LIST_SEPARATOR.join(labels.get(item, item) for item in cell)

    return tuple(tuple(map(text, row)) for row in rows)


def _rows(columns: Sequence[Mapping[str, Cell]]) -> list[Row]:
    """Turn each column's labelled cells into rows. A column that lacks a label has a gap there."""
    labels = dict.fromkeys(label for cells in columns for label in cells)
    return [((label,), *(cells.get(label, ()) for cells in columns)) for label in labels]


def _cell(text: str) -> Cell:
    return (text,) if text else ()


def _measure(column: Column) -> dict[str, Cell]:
    return {"Measure": () if column.is_coefficients else _cell(column.title)}


def _errors(column: Column) -> Cell:
    if column.method is None:
        return ("none",)
    if column.is_corrected:
        return (column.method, "corrected")
    return _cell(column.method)


def _statistics(column: Column) -> dict[str, Cell]:
    # The F statistic comes first even if the first column has none.
    statistics = {"First-stage F": "", **column.statistics}
    return {label: _cell(text) for label, text in statistics.items()}


def _settings(column: Column, names: Sequence[str]) -> dict[str, Cell]:
    """Return the values of the options with these names, where they played a part."""
    # A fit's regressors show in its rows, but those behind a measure do not.
    cells = {"Formula": () if column.is_coefficients else _cell(column.about.formula)}
    is_bootstrap = column.method is not None and column.method.startswith("bootstrap")
    for name in names:
        is_used = is_bootstrap or name not in _BOOTSTRAP_OPTIONS
        cells[name] = _cell(column.about.settings.get(name, "")) if is_used else ()
    return cells


def _row_count(column: Column) -> str:
    """Estimates that were given as numbers have no rows."""
    return f"{column.about.nobs:,}" if column.about.nobs else ""
