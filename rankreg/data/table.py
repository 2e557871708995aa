"""One way to read the columns of pandas, polars and Arrow tables, and of dicts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa

from rankreg._utils.arrays import Floats, Ints, Mask, Rows
from rankreg.errors import DataError

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
"""From version 3, pandas copies a shared column before changing it, so a shallow copy is safe."""
_NULLABLE = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}


@dataclass(frozen=True)
class Table:
    """A snapshot of the user's data, which later changes through their table do not reach.

    To spare memory it shares the columns, so a write to a NumPy array behind them does reach it.
    """

    frame: Any
    columns: tuple[str, ...]
    index: pd.Index
    attached: Mapping[str, pd.Series] = field(default_factory=dict)
    """Columns that came apart from the data, such as an array of weights."""
    frequency: Floats | None = None
    """Each row's frequency, if the fit has any. A missing one counts as zero here."""
    selected: Ints | None = None
    """If this is only some rows of `frame`, their positions."""
    unread: tuple[str, ...] = ()
    """Columns that the source has, and that were not loaded. They come last among `columns`."""

    @classmethod
    def of(cls, data: object) -> "Table":
        if isinstance(data, Table):
            return data
        if isinstance(data, Mapping):
            data = _from_dict(data)
        if isinstance(data, pd.DataFrame):
            frame = data.copy(deep=not _COPIES_ON_WRITE)
            return cls(frame, tuple(map(str, frame.columns)), frame.index)
        other: Any = nw.from_native(data, eager_only=True, pass_through=True)
        if not isinstance(other, nw.DataFrame):
            raise _not_a_table(data)
        return cls(other.clone().to_native(), tuple(other.columns), pd.RangeIndex(len(other)))

    def of_source(self, names: Sequence[str]) -> "Table":
        """Note that these columns were loaded from a source that has all of the `names`."""
        unread = tuple(name for name in dict.fromkeys(names) if name not in self.columns)
        return replace(self, columns=(*self.columns, *unread), unread=unread)

    @property
    def loaded(self) -> list[str]:
        """The names of the columns whose values are at hand."""
        return [name for name in self.columns if name not in self.unread or name in self.attached]

    def with_columns(self, columns: Mapping[str, pd.Series]) -> "Table":
        """Add columns that formulas can name. They hide any that have the same names."""
        names = (*self.columns, *(name for name in columns if name not in self.columns))
        return replace(self, columns=names, attached={**self.attached, **columns})

    def restricted(self, positions: Ints) -> "Table":
        """Return some of the rows. A column is copied only when it is asked for."""
        return replace(
            self,
            index=self.index[positions],
            attached={name: _taken(column, positions) for name, column in self.attached.items()},
            frequency=self.frequency_at(positions),
            selected=positions if self.selected is None else self.selected[positions],
        )

    def frequency_at(self, rows: Rows) -> Floats | None:
        """Return the frequencies of these rows, or None if the fit has no frequencies."""
        return None if self.frequency is None else self.frequency[rows]

    def size(self, rows: Mask) -> int:
        """Count the marked rows, each by its frequency, or once if that is missing or zero."""
        if self.frequency is None:
            return int(rows.sum())
        return int(np.maximum(self.frequency[rows], 1).sum())

    def column(self, name: str) -> pd.Series:
        """Return a column, indexed by position."""
        if name in self.attached:
            return self.attached[name].rename(name)
        if name in self.unread:  # the source may have changed since, or may order its rows anew
            raise DataError(
                f"the fit loaded only the columns that it needed, and not {name!r}. Give the data "
                "again, as in update(..., data=...)."
            )
        if self.columns.count(name) > 1:
            raise DataError(f"more than one column is named {name!r}. Rename or drop one.")
        if isinstance(self.frame, pd.DataFrame):
            series = self.frame.iloc[:, self.columns.index(name)].reset_index(drop=True)
        else:
            series = _to_pandas(nw.from_native(self.frame, eager_only=True)[name])
        if self.selected is not None:
            series = _taken(series, self.selected)
        return _decoded(series).rename(name)


def _taken(column: pd.Series, positions: Ints) -> pd.Series:
    return column.take(positions).reset_index(drop=True)


def _not_a_table(data: object) -> DataError:
    message = (
        "the data must be a pandas, polars or Arrow table, or a dict of columns, "
        f"not a {type(data).__name__}."
    )
    if isinstance(data, str):
        message += " The formula comes first." if "~" in data else " read_data() reads a file."
    elif hasattr(data, "collect"):
        message += " Call .collect() on it first."
    return DataError(message)


def _from_dict(data: Mapping[Any, Any]) -> pd.DataFrame:
    """Return a dict of columns as a table. A dict of single values gives one row."""
    if all(pd.api.types.is_scalar(values) for values in data.values()):
        return pd.DataFrame([dict(data)])
    indexes = [values.index for values in data.values() if isinstance(values, pd.Series)]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise DataError(
            "the Series in the dict have different indexes, so their rows cannot be paired. "
            "Join them in a DataFrame first."
        )
    try:
        return pd.DataFrame(dict(data))
    except (TypeError, ValueError) as error:
        shapes = ", ".join(f"{name}: {np.shape(values)}" for name, values in data.items())
        raise DataError(
            f"the dict must hold flat columns of one length, but their shapes are {shapes}"
        ) from error


def from_arrow(column: Any) -> pd.Series:
    """Return an Arrow column as a Series that can be written to.

    Arrow itself turns integers into floats if any is null. That would merge identifiers beyond
    2^53, so those stay integers here.
    """
    if pa.types.is_integer(column.type) and column.null_count:
        exact = column.to_pandas(types_mapper=_NULLABLE.get)
        if ((exact > 2**53) | (exact < -(2**53))).any():
            return exact
    series = column.to_pandas()
    # Joining several chunks makes a copy. A single one may be a read-only view of Arrow's memory.
    is_copy = isinstance(column, pa.ChunkedArray) and column.num_chunks > 1
    return series if is_copy else series.copy()


def _to_pandas(series: "nw.Series[Any]") -> pd.Series:
    if isinstance(series.dtype, nw.Enum) and not series.implementation.is_pyarrow():
        levels = list(series.dtype.categories)
        return pd.Series(pd.Categorical(series.to_list(), categories=levels, ordered=True))
    if series.implementation.is_pyarrow():
        return from_arrow(series.to_native())
    if series.dtype.is_float() or (series.dtype.is_integer() and not series.null_count()):
        return pd.Series(series.to_numpy())
    if series.dtype.is_integer() and series.dtype not in (nw.Int128, nw.UInt128):
        return from_arrow(series.to_arrow())
    return pd.Series(series.to_list(), dtype=object)


def _decoded(series: pd.Series) -> pd.Series:
    """Turn the rarer pandas storage types into the common ones."""
    if isinstance(series.dtype, pd.SparseDtype):
        return series.sparse.to_dense()
    if isinstance(series.dtype, pd.ArrowDtype) and series.dtype.kind not in "iufb":
        return pa.table({"values": series.array}).column(0).to_pandas()
    return series
