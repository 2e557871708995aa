"""Ranks from a table of bins, for a variable too long to sort (docs/reference/large-data.md).

Some of the variable's values are chosen as knots. Each knot is a bin, and so is each gap between
two knots. The weight in each bin is a sum over the rows, and so can be added up block by block.
The ranks of the bins are then ordinary ranks, in which each bin takes the place of a row.

The rank of a value at a knot is exact. The knots are quantiles, so every heavily tied value is one.
The rows in a gap all get their mean rank, which is off by less than the gap's share of the weight.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from rankreg._utils.arrays import Floats, Ints, Keys
from rankreg._utils.search import Search
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.ranks.knots import Knots
from rankreg.ranks.ties import TieGroups


@dataclass(frozen=True)
class Bins:
    """The knots of each cell. With k knots it has 2k + 1 bins, and the first is a gap."""

    knots: TieGroups
    """Each knot is one of its tie groups."""

    @classmethod
    def at_quantiles(cls, keys: Keys, cells: Ints, most: int) -> "Bins":
        """Choose up to `most` knots in each cell, from a sample that has rows in all the cells."""
        order = np.argsort(keys)
        order = order[np.argsort(cells[order], kind="stable")]
        keys = keys[order]
        cells = cells[order]
        sizes = np.bincount(cells)
        place_in_cell = np.arange(len(keys)) - (np.cumsum(sizes) - sizes)[cells]
        quantile = place_in_cell * most // sizes[cells]
        is_knot = (place_in_cell == 0) | (np.diff(quantile, prepend=0) > 0)
        knots = TieGroups.of(keys[is_knot])
        if len(sizes) > 1:
            knots = knots.within(cells[is_knot])
        return cls(replace(knots, group=np.arange(knots.count)))

    @property
    def edges(self) -> Ints:
        """Cell c holds the bins from edges[c] up to, and without, edges[c + 1]."""
        return np.asarray(2 * self.knots.edges + np.arange(len(self.knots.edges)))

    @property
    def count(self) -> int:
        return int(self.edges[-1])

    def of_knots(self) -> Ints:
        """Return the bin of each knot."""
        return 2 * self.knots.group + 1 + self.knots.cell_of_groups(self.knots.group)

    @cached_property
    def _among_values(self) -> Search:
        return Search.of(self.knots.distinct)

    @cached_property
    def _among_cells(self) -> Search | None:
        return None if self.knots.codes is None else Search.of(self.knots.codes)

    def locate(self, keys: Keys, cells: Ints) -> Ints:
        """Return the bin of each of these values, which lie in these cells."""
        distinct = self.knots.distinct
        if distinct.dtype == np.float32:
            with np.errstate(over="ignore"):
                keys = keys.astype(np.float32)
        below, is_knot = self._among_values.find(keys)
        if self._among_cells is None:
            return 2 * below + is_knot
        below, is_in_cell = self._among_cells.find(cells * len(distinct) + below)
        return np.asarray(2 * below + (is_knot & is_in_cell) + cells)


@dataclass(frozen=True)
class BinRanks(EmpiricalRanks):
    """The ranks of the bins. A row looks its rank up by the number of its bin."""

    bins: Bins = field(kw_only=True)
    tied_share: Floats = field(kw_only=True)
    """The share of each bin's weight that a row in it ties with, on average, counting itself."""
    rows: int = field(kw_only=True)
    """The number of rows in all the bins."""

    @classmethod
    def from_sums(
        cls, bins: Bins, sums: Floats, rows: int, omega: float, includes_self: bool
    ) -> "BinRanks":
        """`sums` has three sums over each bin's rows: of frequencies, weights and signed weights.

        For the last, each distinct value has a random sign. The square of that sum then estimates
        the sum of the squared weights of the tie groups (Alon, Matias and Szegedy 1999). So even
        the light ties within the gaps follow `omega`, on average. At a knot the estimate is exact.
        """
        frequency, weights, signed = sums
        tied_share = np.square(signed / np.where(weights > 0, weights, 1))
        numbers = np.arange(bins.count)
        distinct = bins.knots.distinct
        codes = None
        if bins.knots.codes is not None:
            # These codes serve only to give the cell of each bin.
            codes = np.repeat(np.arange(len(bins.edges) - 1), np.diff(bins.edges)) * len(distinct)
        ties = _BinTies(distinct, numbers, bins.edges, codes, frequency, knots=bins.of_knots())
        return cls(ties, weights, omega, includes_self, bins=bins, tied_share=tied_share, rows=rows)

    @property
    def is_exact(self) -> bool:
        """Whether every value is a knot, so that the gaps are empty."""
        return bool(np.count_nonzero(self.weights) == self.bins.knots.count)

    @property
    def mean_gap(self) -> float:
        """The width in ranks of the gap that a row lies in, on average. At a knot it is zero."""
        low, high = self._bounds
        widths = high - low
        widths[self.bins.of_knots()] = 0
        return float(np.average(widths, weights=self.weights))

    def omega_in(self, groups: Ints) -> Floats:
        """A row counts its ties by omega, and on average half of the other rows in its gap."""
        return 0.5 + (self.omega - 0.5) * self.tied_share[groups]

    @cached_property
    def _bounds(self) -> tuple[Floats, Floats]:
        return super().bounds()

    def bounds(self) -> tuple[Floats, Floats]:
        return self._bounds

    @cached_property
    def values(self) -> Floats:
        low, high = self._bounds
        ranks = low + self.omega_in(self.ties.group) * (high - low)
        return np.minimum(ranks + self.ties.spread(self._offsets), 1)

    def with_omega(self, omega: float) -> Self:
        other = replace(self, omega=omega)
        vars(other)["_bounds"] = self._bounds  # They are the same under every rule.
        return other

    def of(self, keys: Keys, given: Keys) -> Floats:
        bins = self.bins.locate(keys, given)
        # As for exact ranks, a value above all the fitted ones passes 1 by the offset.
        is_above_all = (bins == self.ties.edges[given + 1] - 1) & (self.weights[bins] == 0)
        return np.where(is_above_all, 1 + self._offsets[given], self.values[bins])

    def bias_in(self, bins: Ints, weights: Floats) -> Floats:
        """Return the `self_inclusion_bias` of rows in these bins, with these weights."""
        cells = 0 if self.ties.codes is None else self.ties.codes[bins] // len(self.ties.distinct)
        return (self.omega - 0.5) * weights / self.cell_weights[cells] + self._offsets[cells]

    def coarse_knots(self, per_cell: int) -> Knots:
        """Return fewer knots, between which the corrections are interpolated."""
        # With equal weights for the cells, a small cell gets as many knots as a large one.
        evened = replace(self, weights=self.weights / self.ties.spread(self.cell_weights))
        knots = Knots.of(evened, per_cell * len(self.cell_weights), self.tied_share)
        return replace(knots, ranks=self)


@dataclass(frozen=True)
class _BinTies(TieGroups):
    """Bins as tie groups. Only the rows at a knot are known to be tied."""

    knots: Ints = field(kw_only=True)
    """The bin of each knot."""

    def tied_rows(self) -> int:
        sizes = self.frequency_or_ones[self.knots]
        return int(sizes[sizes > 1].sum())
