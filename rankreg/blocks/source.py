"""Where blocks of rows come from. readers/parquet_blocks.py has the source for Parquet files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import pandas as pd

from rankreg._utils.arrays import blocks
from rankreg.data.table import Table

ROWS_IN_A_PIECE = 2**21
"""About so many rows go to one task of Dask's, which reads them as several blocks."""


class Piece(Protocol):
    """The rows of one task. It pickles, so that another machine can read them."""

    @property
    def name(self) -> str:
        """What an error calls these rows, such as the name of their file."""

    def frames(self, rows: int) -> Iterator[pd.DataFrame]:
        """Yield the blocks, each of at most so many rows."""


class Source(Protocol):
    """A table that can be read again and again, in pieces."""

    @property
    def data(self) -> Any:
        """What update() passes to fit(), to use the same table again."""

    @property
    def names(self) -> Sequence[str]:
        """The names of all its columns."""

    def pieces(self, columns: Sequence[str]) -> Sequence[Any]:
        """Return each piece with these columns, or a task of Dask's that computes it."""


@dataclass(frozen=True)
class _InMemory:
    frame: pd.DataFrame
    name: str

    def frames(self, rows: int) -> Iterator[pd.DataFrame]:
        return (self.frame.iloc[block] for block in blocks(len(self.frame), 1, rows))


@dataclass(frozen=True)
class TableSource:
    """A table that is in memory already. Blocks then save the memory of the fit itself."""

    data: Table

    @property
    def names(self) -> Sequence[str]:
        return self.data.columns

    def pieces(self, columns: Sequence[str]) -> list[Piece]:
        frame = pd.DataFrame({name: self.data.column(name) for name in columns}, copy=False)
        whole = _InMemory(frame.set_axis(self.data.index), "in one block of the table")
        return [replace(whole, frame=part) for part in whole.frames(ROWS_IN_A_PIECE)]


@dataclass(frozen=True)
class DaskSource:
    """A Dask table. Each of its partitions is a piece, and is computed anew in every pass."""

    data: Any

    @property
    def names(self) -> Sequence[str]:
        return [str(name) for name in self.data.columns]

    def pieces(self, columns: Sequence[str]) -> list[Any]:
        from dask.delayed import delayed

        chosen = self.data[[name for name in self.data.columns if str(name) in columns]]
        return [
            delayed(_InMemory)(partition, f"in partition {number} of the Dask table")
            for number, partition in enumerate(chosen.to_delayed())
        ]
