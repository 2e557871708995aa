"""Combinations of levels: the cells of r(y | a + b), and the groups of r(x):g."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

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
    """The variables."""
    levels: tuple[Levels, ...]
    """The levels of each variable."""
    members: Ints
    """An array of cells by variables, which holds each variable's level in each cell."""
    codes: Ints
    """The cell of each fitted row."""
    frequency: Floats | None
    """The frequency of each fitted row, if the fit has frequencies."""

    @classmethod
    def of(cls, nodes: Sequence[Node], variables: Variables) -> "Cells":
        factors = [Levels.of(variables.series(node)) for node in nodes]
        level_codes = [codes for _, codes in factors]
        cell_codes, first_rows = combinations(level_codes, variables.rows)
        members = np.array([codes[first_rows] for codes in level_codes], dtype=np.intp)
        return cls(
            nodes=tuple(nodes),
            levels=tuple(levels for levels, _ in factors),
            members=members.reshape(len(nodes), len(first_rows)).T,
            codes=cell_codes,
            frequency=variables.frequency,
        )

    def __len__(self) -> int:
        return len(self.members)

    def sizes(self) -> Ints:
        """Return the number of rows in each cell, each counted by its frequency."""
        return np.bincount(self.codes, self.frequency).astype(np.intp)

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
        """Return the smallest and the largest value in each cell, with a row for each cell."""
        return np.asarray(pd.Series(values).groupby(self.codes).agg(["min", "max"]))

    def name(self, cell: int | np.intp) -> str:
        """Return a cell's name for messages, such as "sex = f, region = north"."""
        return self._name(self.members[cell])

    def _name(self, member: Sequence[int] | Ints) -> str:
        parts = zip(self.nodes, self.levels, member, strict=True)
        return ", ".join(
            f"{plain_label(node)} = {levels.label(code)}" for node, levels, code in parts
        )

    def index(self) -> list[pd.Index]:
        """Return each variable's value in each cell."""
        parts = zip(self.nodes, self.levels, self.members.T, strict=True)
        return [levels.values[codes].rename(plain_label(node)) for node, levels, codes in parts]

    def in_rows(self, variables: Variables) -> "Cells":
        """Return the same cells with the codes of other rows, which may leave some cells empty."""
        return replace(self, codes=self.locate(variables), frequency=variables.frequency)

    def locate(self, variables: Variables, sample: str = "the fitted sample") -> Ints:
        """Return the cell of each new row."""
        if not self.nodes:
            return np.zeros(variables.rows, dtype=np.intp)
        level_codes = [
            levels.encode(variables.series(node), plain_label(node), sample)
            for node, levels in zip(self.nodes, self.levels, strict=True)
        ]
        if len(self.nodes) == 1:  # each level is then a cell
            return level_codes[0]
        # Numbering the fitted cells together with the new rows shows which cell each row is in.
        both = [np.concatenate(pair) for pair in zip(self.members.T, level_codes, strict=True)]
        codes = combinations(both, len(self) + variables.rows)[0]
        cell_of = np.full(codes.max() + 1, -1)
        cell_of[codes[: len(self)]] = np.arange(len(self))
        cells = cell_of[codes[len(self) :]]
        if cells.min() < 0:
            member = [int(column[cells.argmin()]) for column in level_codes]
            raise DataError(f"{sample} has no row with {self._name(member)}. Remove such rows.")
        return cells
