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
        """The cell of each row."""
        return self.outcome.cells()

    @cached_property
    def _halves(self) -> list[tuple[TieGroups, Floats]]:
        """Halve each cell by the regressor, again and again, as a merge sort does.

        Two rows that differ in the regressor fall on opposite sides of exactly one of those splits.
        Each level of splits gives the outcome's order within the parts that it halves, and each
        row's side: -1 for the lower half, and 1 for the upper.
        """
        places = self.regressor.group - self.regressor.edges[self.cells]
        levels = []
        for bit in range(int(places.max()).bit_length()):
            # The higher bits of a row's place name its part, and this bit names its side.
            outcome_in_parts = self.outcome.within(places >> (bit + 1))
            side = 2.0 * ((places >> bit) & 1) - 1
            levels.append((outcome_in_parts, side))
        return levels

    def concordance(self, values: Floats) -> Floats:
        """Return sum_j values_j s_ij t_ij for each row i."""
        # (side_i - side_j) / 2 is t_ij for rows on opposite sides, and zero for the others.
        parts = [
            side * _signed_sums(ties, values) - _signed_sums(ties, side * values)
            for ties, side in self._halves
        ]
        return np.asarray(np.sum(parts, axis=0) / 2)

    def _untied(self, ties: TieGroups, values: Floats) -> Floats:
        """Return a variable's concordance with itself: the sum over the rows that do not tie."""
        return ties.cell_totals(values)[self.cells] - ties.totals(values)[ties.group]

    def corrected(self, plain: PairMoments) -> "CorrectedMoments":
        """Return the moments with the bias taken out of the means of u^2, v^2 and uv."""
        y = self.outcome
        x = self.regressor
        triples_of = partial(_Triples, self.cells, plain.grouping, plain.weights)
        triples = (
            triples_of(y, y, partial(self._untied, y)),
            triples_of(x, x, partial(self._untied, x)),
            triples_of(y, x, self.concordance),
        )
        changes = [moment.mean(distinct=True) - moment.mean(distinct=False) for moment in triples]
        means = plain.means.copy()
        means[2:] += self.strength * np.array(changes)
        return CorrectedMoments(
            outcome=plain.outcome,
            regressor=plain.regressor,
            weights=plain.weights,
            grouping=plain.grouping,
            means=means,
            plain=plain,
            triples=triples,
            strength=self.strength,
        )


@dataclass(frozen=True)
class _Triples:
    """The weighted mean of s_ij t_ik / 4 in each cell, over all triples or the distinct ones.

    The signs s compare rows by the `first` variable, and the signs t by the `second`. A triple is
    distinct if i, j and k are three different observations.
    """

    cells: Ints
    grouping: Grouping
    weights: Floats
    first: TieGroups
    second: TieGroups
    concordance: Callable[[Floats], Floats]

    def _cell_total(self, values: Floats) -> Floats:
        """Return, for each row, the sum of the values in its cell."""
        return np.asarray(np.bincount(self.cells, values)[self.cells])

    @cached_property
    def _sign_sums(self) -> tuple[Floats, Floats, Floats]:
        """For each row i, the sums over j of w_j s_ij, of w_j t_ij, and of w_j s_ij t_ij."""
        s_sums = _signed_sums(self.first, self.weights)
        t_sums = _signed_sums(self.second, self.weights)
        return s_sums, t_sums, self.concordance(self.weights)

    def _cell_means(self, distinct: bool) -> tuple[Floats, Floats, Floats]:
        """Return, by row, its cell's mean, the weight of the cell's triples, and 1 if it has any.

        A cell without triples has the mean 0 and an infinite weight, so that it adds nothing.
        """
        weights = self.weights
        s_sums, t_sums, concordant = self._sign_sums
        observation_weights = weights / self.first.frequency_or_ones
        total = self._cell_total(weights)
        numerator = self._cell_total(weights * s_sums * t_sums)
        denominator = total**3
        if distinct:
            # Triples with i = j or i = k have the sign zero, so the numerator loses only j = k.
            numerator -= self._cell_total(weights * observation_weights * concordant)
            denominator += self._cell_total(
                weights * observation_weights * (2 * observation_weights - 3 * total)
            )
        is_usable = denominator > 1e-9 * total**3
        denominator = np.where(is_usable, denominator, np.inf)
        return numerator / (4 * denominator), denominator, is_usable.astype(float)

    def mean(self, distinct: bool) -> Floats:
        """Return each group's mean over its cells. Distinct triples need three rows a cell."""
        means, _, is_usable = self._cell_means(distinct)
        return self.grouping.sums(self.weights * means) / self.grouping.weights(
            self.weights * is_usable
        )

    def derivative(self, distinct: bool) -> Floats:
        """Return the derivative of its group's mean in each row's weight.

        The weight moves the mean within the row's cell, and that cell's share of the group.
        """
        weights = self.weights
        codes = self.grouping.codes
        s_sums, t_sums, concordant = self._sign_sums
        means, denominator, is_usable = self._cell_means(distinct)
        observation_weights = weights / self.first.frequency_or_ones
        total = self._cell_total(weights)
        # The row can be the i, the j or the k of a triple.
        d_numerator = (
            s_sums * t_sums
            - _signed_sums(self.first, weights * t_sums)
            - _signed_sums(self.second, weights * s_sums)
        )
        d_denominator = 3 * total**2
        if distinct:
            d_numerator -= 2 * observation_weights * concordant + self.concordance(
                weights * observation_weights
            )
            d_denominator += 6 * observation_weights * (
                observation_weights - total
            ) - 3 * self._cell_total(weights * observation_weights)
        within = total * (d_numerator / 4 - means * d_denominator) / denominator
        between = is_usable * (means - self.mean(distinct)[codes])
        return np.asarray((within + between) / self.grouping.weights(weights * is_usable)[codes])


@dataclass(frozen=True)
class CorrectedMoments(PairMoments):
    """Moments whose means of u^2, v^2 and uv are corrected for small cells."""

    plain: PairMoments
    """The moments before the correction."""
    triples: tuple[_Triples, ...]
    """One for each of the three corrected means."""
    strength: float

    @cached_property
    def _correction_derivatives(self) -> Floats:
        """The derivative of the corrections in the weights, as the three means by rows."""
        return self.strength * np.array(
            [
                moment.derivative(distinct=True) - moment.derivative(distinct=False)
                for moment in self.triples
            ]
        )

    def partials(self, by_mean: Floats) -> Iterator[Partial]:
        direct, *in_ranks = self.plain.partials(by_mean)
        change = np.einsum(
            "knm,mn->kn", by_mean[:, self.grouping.codes, 2:], self._correction_derivatives
        )
        yield Partial("H1", direct.values + change)
        yield from in_ranks
