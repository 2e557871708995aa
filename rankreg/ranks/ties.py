"""One sort of a variable, kept so that every later pass over it takes linear time."""

from dataclasses import dataclass

import numpy as np

from rankreg._utils.arrays import Floats, Ints, Keys, ones
from rankreg._utils.precision import common_precision


@dataclass(frozen=True)
class TieGroups:
    """The order of a variable's rows, and which of them are tied.

    A cell is a set of rows that are ranked among themselves, and there may be just one. A tie group
    holds the rows that share a cell and a value, so an untied row is a group of one. Groups are
    numbered from 0, by cell and then by value.
    """

    distinct: Keys
    """The distinct values of the whole sample, in order."""
    group: Ints
    """The tie group of each row."""
    edges: Ints
    """Cell c holds the groups from edges[c] up to, and without, edges[c + 1]."""
    codes: Ints | None = None
    """For each group, cell * len(distinct) + the value's place. None with a single cell."""
    frequency: Floats | None = None
    """The frequency of each row: how many identical rows it stands for. None if all are one."""

    @classmethod
    def of(cls, keys: Keys, frequency: Floats | None = None) -> "TieGroups":
        """Sort these values, as a single cell."""
        order, ordered = _sorted(keys)
        is_first = np.ones(len(keys), dtype=bool)
        np.not_equal(ordered[1:], ordered[:-1], out=is_first[1:])
        group = np.empty(len(keys), dtype=np.intp)
        group[order] = np.cumsum(is_first) - 1
        edges = np.array([0, np.count_nonzero(is_first)])
        return cls(ordered[is_first], group, edges, frequency=frequency)

    @property
    def count(self) -> int:
        """The number of tie groups."""
        return int(self.edges[-1])

    @property
    def frequency_or_ones(self) -> Floats:
        """The frequency of each row, as an array even if all are one."""
        return ones(len(self.group)) if self.frequency is None else self.frequency

    def places(self) -> Ints:
        """Return the place of each row's value among the distinct values."""
        if self.codes is None:
            return self.group
        return (self.codes % len(self.distinct))[self.group]

    def cells(self) -> Ints:
        """Return the cell of each row."""
        if self.codes is None:
            return np.zeros_like(self.group)
        return (self.codes // len(self.distinct))[self.group]

    def cell_of_groups(self, groups: Ints) -> Ints:
        """Return the cell of each of these tie groups."""
        return np.searchsorted(self.edges, groups, "right") - 1

    def pooled(self) -> "TieGroups":
        """Return the tie groups of the whole sample, as if there were no cells."""
        edges = np.array([0, len(self.distinct)])
        return TieGroups(self.distinct, self.places(), edges, frequency=self.frequency)

    def within(self, cells: Ints) -> "TieGroups":
        """Split the present cells by another division, which `cells` numbers from 0 by row."""
        n_values = len(self.distinct)
        _, crossed = np.unique(self.cells() * (cells.max() + 1) + cells, return_inverse=True)
        codes, group = np.unique(crossed * n_values + self.places(), return_inverse=True)
        edges = np.searchsorted(codes, np.arange(crossed.max() + 2) * n_values)
        return TieGroups(self.distinct, group, edges, codes, self.frequency)

    def totals(self, values: Floats | None = None) -> Floats:
        """Return the sum of the rows' values in each group or, without values, its frequency."""
        values = self.frequency if values is None else values
        return np.bincount(self.group, values, self.count).astype(float, copy=False)

    def cell_totals(self, values: Floats, times: Floats | None = None) -> Floats:
        """Sum the rows' values, or their products with `times`, in each cell."""
        if self.codes is None:
            return np.array([values.sum() if times is None else np.einsum("n,n", values, times)])
        totals = self.totals(values if times is None else values * times)
        return np.add.reduceat(totals, self.edges[:-1])

    def running(self, values: Floats) -> Floats:
        """Return the sum of the rows' values over all groups before each group, and last the total.

        The sum runs on from one cell into the next.
        """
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
        """For new rows in these cells, count the groups below each, and those at or below it.

        Both numbers include all groups of earlier cells, so they are places in `running`.
        """
        distinct, keys = common_precision(self.distinct, keys)
        low = np.searchsorted(distinct, keys, "left")
        high = np.searchsorted(distinct, keys, "right")
        if self.codes is None:
            return low, high
        start = cells * len(self.distinct)  # the code of each cell's lowest possible value
        return np.searchsorted(self.codes, start + low), np.searchsorted(self.codes, start + high)

    def tied_rows(self) -> int:
        """Count the rows that share their group with another."""
        if self.count == len(self.group) and self.frequency is None:
            return 0
        sizes = self.totals()
        return int(sizes[sizes > 1].sum())


def _sorted(keys: Keys) -> tuple[Ints, Keys]:
    """Return the order that sorts the keys, and the sorted keys.

    np.sort is several times quicker than np.argsort. So each key becomes an integer with the same
    order, whose last bits are replaced by the row's number, and those integers are sorted. That
    can misplace keys that differ only in their last bits. A stable sort then mends the order, and
    is quick on data that are nearly sorted.
    """
    packed = keys.astype(np.float64).view(np.int64)
    packed ^= (packed >> 63) & np.iinfo(np.int64).max  # the bits of negative floats sort backwards
    row_bits = 2 ** len(keys).bit_length() - 1
    packed &= ~row_bits
    packed |= np.arange(len(keys))
    packed.sort()
    order = np.bitwise_and(packed, row_bits, out=packed)
    ordered = keys[order]
    if np.all(ordered[1:] >= ordered[:-1]):
        return order, ordered
    mending = np.argsort(ordered, kind="stable")
    return order[mending], ordered[mending]
