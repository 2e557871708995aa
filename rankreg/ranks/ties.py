"""One sort of a variable, kept so that every later pass over it takes linear time."""

from dataclasses import dataclass

import numpy as np

from rankreg._utils.arrays import Floats, Ints, Keys, ones
from rankreg._utils.precision import common_precision


@dataclass(frozen=True)
class TieGroups:
    """Rows that share a cell and a value. Groups are numbered by cell, then by value."""

    distinct: Keys
    """The distinct values of the whole sample, in order."""
    group: Ints
    """The tie group of each row."""
    edges: Ints
    """Cell c holds the groups from edges[c] up to, and without, edges[c + 1]."""
    codes: Ints | None = None
    """For each group, cell * len(distinct) + the value's place. None with a single cell."""
    counts: Floats | None = None
    """How many identical rows each row stands for, if not one."""

    @classmethod
    def of(cls, keys: Keys, counts: Floats | None = None) -> "TieGroups":
        order, ordered = _sorted(keys)
        is_first = np.ones(len(keys), dtype=bool)
        np.not_equal(ordered[1:], ordered[:-1], out=is_first[1:])
        group = np.empty(len(keys), dtype=np.intp)
        group[order] = np.cumsum(is_first) - 1
        return cls(
            ordered[is_first], group, np.array([0, np.count_nonzero(is_first)]), counts=counts
        )

    @property
    def count(self) -> int:
        return int(self.edges[-1])

    @property
    def copies(self) -> Floats:
        return ones(len(self.group)) if self.counts is None else self.counts

    def places(self) -> Ints:
        """Return the place of each row's value among the distinct values."""
        return self.group if self.codes is None else (self.codes % len(self.distinct))[self.group]

    def cells(self) -> Ints:
        """Return the cell of each row."""
        if self.codes is None:
            return np.zeros_like(self.group)
        return (self.codes // len(self.distinct))[self.group]

    def pooled(self) -> "TieGroups":
        """Return the tie groups of the whole sample, as if there were no cells."""
        return TieGroups(
            self.distinct, self.places(), np.array([0, len(self.distinct)]), counts=self.counts
        )

    def within(self, cells: Ints) -> "TieGroups":
        """Split the present cells further. `cells` numbers the new division from 0."""
        _, cells = np.unique(self.cells() * (cells.max() + 1) + cells, return_inverse=True)
        codes, group = np.unique(cells * len(self.distinct) + self.places(), return_inverse=True)
        edges = np.searchsorted(codes, np.arange(cells.max() + 2) * len(self.distinct))
        return TieGroups(self.distinct, group, edges, codes, self.counts)

    def totals(self, values: Floats | None = None) -> Floats:
        """Sum the rows' values, or count the rows, in each group."""
        values = self.counts if values is None else values
        return np.bincount(self.group, values, self.count).astype(float, copy=False)

    def cell_totals(self, values: Floats, times: Floats | None = None) -> Floats:
        """Sum the rows' values, or their products with `times`, in each cell."""
        if self.codes is None:
            return np.array([values.sum() if times is None else np.einsum("n,n", values, times)])
        totals = self.totals(values if times is None else values * times)
        return np.add.reduceat(totals, self.edges[:-1])

    def running(self, values: Floats) -> Floats:
        """Return the cumulative sum of the rows' values before each group, and then the total."""
        result = np.zeros(self.count + 1)
        if self.count == len(self.group):  # without ties, the sums are the values, in order
            result[1:][self.group] = values
        else:
            result[1:] = self.totals(values)
        return np.cumsum(result, out=result)

    def spread(self, by_cell: Floats) -> Floats:
        """Repeat each cell's number for its groups. A single cell's number broadcasts."""
        return by_cell if len(by_cell) == 1 else np.repeat(by_cell, np.diff(self.edges))

    def bracket(self, keys: Keys, cells: Ints) -> tuple[Ints, Ints]:
        """For new rows, count the groups that come before them, without and with their ties."""
        distinct, keys = common_precision(self.distinct, keys)
        low = np.searchsorted(distinct, keys, "left")
        high = np.searchsorted(distinct, keys, "right")
        if self.codes is None:
            return low, high
        first = cells * len(self.distinct)
        return np.searchsorted(self.codes, first + low), np.searchsorted(self.codes, first + high)

    def tied_rows(self) -> int:
        """Count the rows that share their group with another."""
        if self.count == len(self.group) and self.counts is None:
            return 0
        sizes = self.totals()
        return int(sizes[sizes > 1].sum())


def _sorted(keys: Keys) -> tuple[Ints, Keys]:
    """Return the order that sorts the keys, and the sorted keys.

    np.sort is several times quicker than np.argsort. So each row's number replaces the last bits
    of its key. That can misplace close keys, which a stable sort then mends in linear time.
    """
    bits = keys.astype(np.float64).view(np.int64)
    bits ^= (bits >> 63) & np.iinfo(np.int64).max  # the bits of negative floats sort backwards
    last = 2 ** len(keys).bit_length() - 1
    bits &= ~last
    bits |= np.arange(len(keys))
    bits.sort()
    bits &= last
    nearly = keys[bits]
    if np.all(nearly[1:] >= nearly[:-1]):
        return bits, nearly
    mending = np.argsort(nearly, kind="stable")
    return bits[mending], nearly[mending]
