"""Combinations of levels: the cells of r(y | a + b), and the groups of r(x):g."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats, Ints, Keys, Mask
from rankreg.data.levels import Levels, combinations
from rankreg.data.variables import Variables
from rankreg.errors import DataError
from rankreg.formula.tree import Node, plain_label


@dataclass(frozen=True)
class Cells:
    """The combinations that occur. With no variables, there is one cell that holds every row."""

    nodes: tuple[Node, ...]
    levels: tuple[Levels, ...]
    members: Ints
    """Cells by variables: the level that each cell has."""
    codes: Ints
    """The cell of each fitted row."""
    counts: Floats | None

    @classmethod
    def of(cls, nodes: Sequence[Node], variables: Variables) -> "Cells":
        factors = [Levels.of(variables.series(node)) for node in nodes]
        codes, first = combinations([own for _, own in factors], variables.rows)
        members = np.array([own[first] for _, own in factors], dtype=np.intp)
        levels = tuple(levels for levels, _ in factors)
        return cls(
            tuple(nodes), levels, members.reshape(len(nodes), len(first)).T, codes, variables.counts
        )

    def __len__(self) -> int:
        return len(self.members)

    def sizes(self) -> Ints:
        return np.bincount(self.codes, self.counts).astype(np.intp)

    def constant(self, values: Keys) -> Mask:
        """Mark the cells whose rows all have the same value."""
        one_each = np.zeros(len(self), dtype=values.dtype)
        one_each[self.codes] = values
        return np.asarray(np.bincount(self.codes, values != one_each[self.codes]) == 0)

    def distinct(self, codes: Ints) -> Ints:
        """Count the different codes in each cell."""
        width = codes.max() + 1
        return np.bincount(pd.unique(self.codes * width + codes) // width)

    def extremes(self, values: Floats) -> Floats:
        """Return the smallest and the largest value in each cell: cells by two."""
        return np.asarray(pd.Series(values).groupby(self.codes).agg(["min", "max"]))

    def name(self, cell: int | np.intp) -> str:
        return self._name(self.members[cell])

    def _name(self, member: Sequence[int] | Ints) -> str:
        parts = zip(self.nodes, self.levels, member, strict=True)
        return ", ".join(f"{plain_label(n)} = {levels.label(i)}" for n, levels, i in parts)

    def index(self) -> list[pd.Index]:
        """Return each variable's value in each cell."""
        parts = zip(self.nodes, self.levels, self.members.T, strict=True)
        return [levels.values[own].rename(plain_label(node)) for node, levels, own in parts]

    def locate(self, variables: Variables) -> Ints:
        """Return the cell of each new row."""
        own = [
            levels.encode(variables.series(node), plain_label(node))
            for node, levels in zip(self.nodes, self.levels, strict=True)
        ]
        # Numbering the fitted cells together with the new rows shows which cell each row is in.
        both = [np.concatenate(pair) for pair in zip(self.members.T, own, strict=True)]
        codes = combinations(both, len(self) + variables.rows)[0]
        cell_of = np.full(codes.max() + 1, -1)
        cell_of[codes[: len(self)]] = np.arange(len(self))
        cells = cell_of[codes[len(self) :]]
        if cells.min() < 0:
            member = [int(column[cells.argmin()]) for column in own]
            raise DataError(
                f"the fitted sample has no row with {self._name(member)}. Remove such rows."
            )
        return cells
