"""Moments of ranks within cells that have no bias, however small the cells (Hoeffding 1948).

With s_ij = sign(y_i - y_j) and t_ij the same for x, the covariance of the true mid-ranks in a
cell is E[s_ij t_ik] / 4 for three different rows. The sample's ranks also count the triples in
which two rows are the same, and so pull the slope toward zero. Here those triples are left out.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from rankreg._utils.arrays import Floats, Ints
from rankreg.estimators.moments import Grouping, PairMoments
from rankreg.ranks.ties import TieGroups
from rankreg.statistic import Partial


def _signed_sums(ties: TieGroups, values: Floats) -> Floats:
    """Return sum_j values_j sign(v_i - v_j) over the cell of each row i."""
    running = ties.running(values)
    ends = ties.spread(running[ties.edges[:-1]] + running[ties.edges[1:]])
    return np.asarray((running[:-1] + running[1:] - ends)[ties.group])


@dataclass(frozen=True)
class SmallCells:
    """The sorts of two variables within the same cells, and how much of the bias to remove."""

    outcome: TieGroups
    regressor: TieGroups
    strength: float

    @cached_property
    def cells(self) -> Ints:
        return self.outcome.cells()

    @cached_property
    def _halves(self) -> list[tuple[TieGroups, Floats]]:
        """Halve each cell by the regressor, again and again, as a merge sort does.

        Two rows that differ in it fall on opposite sides of exactly one of those splits.
        """
        places = self.regressor.group - self.regressor.edges[self.cells]
        return [
            (self.outcome.within(places >> (bit + 1)), 2.0 * ((places >> bit) & 1) - 1)
            for bit in range(int(places.max()).bit_length())
        ]

    def concordance(self, values: Floats) -> Floats:
        """Return sum_j values_j s_ij t_ij for each row i."""
        parts = [
            side * _signed_sums(ties, values) - _signed_sums(ties, side * values)
            for ties, side in self._halves
        ]
        return np.asarray(np.sum(parts, axis=0) / 2)

    def _untied(self, ties: TieGroups, values: Floats) -> Floats:
        """Return the concordance of a variable with itself."""
        return ties.cell_totals(values)[self.cells] - ties.totals(values)[ties.group]

    def corrected(self, plain: PairMoments) -> "CorrectedMoments":
        y, x = self.outcome, self.regressor
        pairs = (
            (y, y, partial(self._untied, y)),
            (x, x, partial(self._untied, x)),
            (y, x, self.concordance),
        )
        triples = tuple(_Triples(self.cells, plain.grouping, plain.weights, *own) for own in pairs)
        means = plain.means.copy()
        means[2:] += self.strength * np.array([own.mean(True) - own.mean(False) for own in triples])
        return CorrectedMoments(
            plain.outcome,
            plain.regressor,
            plain.weights,
            plain.grouping,
            means,
            plain,
            triples,
            self.strength,
        )


@dataclass(frozen=True)
class _Triples:
    """The weighted mean of s_ij t_ik / 4 in each cell, over all triples or the distinct ones."""

    cells: Ints
    grouping: Grouping
    weights: Floats
    first: TieGroups
    second: TieGroups
    concordance: Callable[[Floats], Floats]

    def _total(self, values: Floats) -> Floats:
        """Return each row's cell's total."""
        return np.asarray(np.bincount(self.cells, values)[self.cells])

    @cached_property
    def _signs(self) -> tuple[Floats, Floats, Floats]:
        first, second = (_signed_sums(ties, self.weights) for ties in (self.first, self.second))
        return first, second, self.concordance(self.weights)

    def _ratio(self, distinct: bool) -> tuple[Floats, Floats, Floats]:
        """Return each row's cell's mean, the weight of its triples, and whether it has any."""
        weights, (a, b, concordant) = self.weights, self._signs
        own, total = weights / self.first.frequency_or_ones, self._total(weights)
        above, below = self._total(weights * a * b), total**3
        if distinct:
            above -= self._total(weights * own * concordant)
            below += self._total(weights * own * (2 * own - 3 * total))
        is_usable = below > 1e-9 * total**3
        below = np.where(is_usable, below, np.inf)
        return above / (4 * below), below, is_usable.astype(float)

    def mean(self, distinct: bool) -> Floats:
        """Return each group's mean over its cells. Distinct triples need three rows a cell."""
        means, _, is_usable = self._ratio(distinct)
        return self.grouping.sums(self.weights * means) / self.grouping.weights(
            self.weights * is_usable
        )

    def derivative(self, distinct: bool) -> Floats:
        """Return the derivative of its group's mean in each row's weight."""
        weights, (a, b, concordant), codes = self.weights, self._signs, self.grouping.codes
        (means, below, is_usable), own, total = (
            self._ratio(distinct),
            weights / self.first.frequency_or_ones,
            self._total(weights),
        )
        in_above = (
            a * b - _signed_sums(self.first, weights * b) - _signed_sums(self.second, weights * a)
        )
        in_below = 3 * total**2
        if distinct:
            in_above -= 2 * own * concordant + self.concordance(weights * own)
            in_below += 6 * own * (own - total) - 3 * self._total(weights * own)
        within = total * (in_above / 4 - means * in_below) / below
        between = is_usable * (means - self.mean(distinct)[codes])
        return np.asarray((within + between) / self.grouping.weights(weights * is_usable)[codes])


@dataclass(frozen=True)
class CorrectedMoments(PairMoments):
    plain: PairMoments
    triples: tuple[_Triples, ...]
    strength: float

    @cached_property
    def _changes(self) -> Floats:
        return self.strength * np.array(
            [own.derivative(True) - own.derivative(False) for own in self.triples]
        )

    def partials(self, by_mean: Floats) -> Iterator[Partial]:
        direct, *in_ranks = self.plain.partials(by_mean)
        change = np.einsum("knm,mn->kn", by_mean[:, self.grouping.codes, 2:], self._changes)
        yield Partial("H1", direct.values + change)
        yield from in_ranks
