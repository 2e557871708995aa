"""The measures that mobility studies report beside the slope, as functions of row weights."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import sparse

from rankreg.arrays import Floats, Ints, Matrix
from rankreg.estimators.crrr import SLOPES, PairFit
from rankreg.estimators.moments import Grouping, PairMoments, PairValue
from rankreg.estimators.rrr import Regression, RegressionFit
from rankreg.linalg import dense
from rankreg.ranks import Ranks
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.statistic import Numbers, Partial, Ranked, Statistic

_NARROWEST = 1e-10


def resolve(ranks: int | EmpiricalRanks, ranked: Ranked) -> Ranks:
    """Return one of the fit's stages, or ranks that only a measure needs, at the same weights."""
    return ranked.stages[ranks] if isinstance(ranks, int) else ranks.reweighted(ranked.all_weights)


@dataclass(frozen=True)
class Pair:
    outcome: int | EmpiricalRanks
    regressor: int
    grouping: Grouping

    def ranks(self, ranked: Ranked) -> tuple[Ranks, Ranks]:
        return resolve(self.outcome, ranked), ranked.stages[self.regressor]


@dataclass(frozen=True)
class Spearman:
    sides: tuple[int | EmpiricalRanks, ...]
    grouping: Grouping

    @classmethod
    def of(cls, pair: Pair, ranked: Ranked, marginal: Sequence[bool]) -> "Spearman":
        """A group's rank correlation is that of its own rows, so marginal ranks are taken again."""
        sides: list[int | EmpiricalRanks] = [pair.outcome, pair.regressor]
        cells = np.zeros(len(ranked.all_weights), dtype=np.intp)
        cells[ranked.rows] = pair.grouping.codes + 1
        for side, ranks in enumerate(pair.ranks(ranked)):
            if marginal[side] and cells.min() < cells.max():
                sides[side] = replace(cast(EmpiricalRanks, ranks), ties=ranks.ties.within(cells))
        return cls(tuple(sides), pair.grouping)

    def __call__(self, ranked: Ranked) -> PairValue:
        outcome, regressor = (resolve(side, ranked) for side in self.sides)
        moments = PairMoments.of(ranked, outcome, regressor, self.grouping)
        return PairValue.of(moments, lambda means: SLOPES["correlation"](*means))


@dataclass(frozen=True)
class ExpectedRank:
    """Each group's mean prediction when one ranked regressor is set to p in every row."""

    coefficients: Statistic[Ranked]
    regression: Regression
    stage: int
    points: tuple[float, ...]
    grouping: Grouping

    def ranks_at(self, ranked: Ranked, point: float) -> list[Floats]:
        ranks = list(ranked.ranks)
        ranks[self.stage] = np.full(len(ranked.weights), point)
        return ranks

    def predictions(self, matrix: Matrix, coefficients: Floats) -> Floats:
        offset = self.regression.offset
        return np.asarray(matrix @ coefficients + (0 if offset is None else offset))

    def __call__(self, ranked: Ranked) -> "ExpectedRankValue":
        fit = cast(RegressionFit | PairFit, self.coefficients(ranked))
        codes = self.grouping.codes
        shares = ranked.weights / self.grouping.weights(ranked.weights)[codes]
        averaging = sparse.csr_array((shares, (codes, np.arange(len(codes)))))
        means, values = [], []
        for point in self.points:
            matrix = self.regression.regressors.at(self.ranks_at(ranked, point))
            means.append(dense(averaging @ matrix))
            is_known = fit.identifies(means[-1]) & (self.grouping.sums(ranked.weights) > 0)
            mean = averaging @ self.predictions(matrix, fit.solution)
            values.append(np.where(is_known, mean, np.nan))
        return ExpectedRankValue(self, ranked, fit, np.stack(means, 1), np.stack(values, 1).ravel())


@dataclass(frozen=True)
class ExpectedRankValue:
    statistic: ExpectedRank
    ranked: Ranked
    fit: RegressionFit | PairFit
    mean_rows: Floats
    """Groups by points by columns."""
    values: Floats

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        """The coefficients are estimated, and so are the covariates' means."""
        statistic, ranked = self.statistic, self.ranked
        regressors, grouping = statistic.regression.regressors, statistic.grouping
        yield from self.fit.partials(contrast @ self.mean_rows.reshape(len(self.values), -1))
        shape = grouping.count, len(statistic.points)
        scaled = contrast.reshape(-1, *shape) / grouping.weights(ranked.weights)[:, None]
        for number, point in enumerate(statistic.points):
            ranks, by_row = statistic.ranks_at(ranked, point), scaled[:, grouping.codes, number]
            predictions = statistic.predictions(regressors.at(ranks), self.fit.solution)
            means = np.nan_to_num(self.values).reshape(shape)[grouping.codes, number]
            yield Partial("H1", by_row * (predictions - means))
            for stage, used in regressors.uses.items():
                if stage != statistic.stage:
                    slope = regressors.slope(ranks, stage) @ self.fit.solution[used]
                    yield Partial("H2", by_row * (slope * ranked.weights), ranked.stages[stage])


def bin_shares(ranks: Ranks, rows: slice | Ints, bins: int) -> Matrix:
    """Spread each row evenly over the ranks that its tie group covers: a sparse rows by bins."""
    low, high = (bound[rows] for bound in ranks.bounds())
    low = np.clip(low, 0, 1 - _NARROWEST)
    high = np.clip(high, low + _NARROWEST, 1)
    first, last = (np.minimum(end * bins, bins - 1).astype(np.intp) for end in (low, high))
    starts = np.append(0, np.cumsum(last - first + 1))
    row = np.repeat(np.arange(len(first)), last - first + 1)
    column = first[row] + np.arange(len(row)) - starts[row]
    edges = column / bins, (column + 1) / bins
    share = (high[row].clip(*edges) - low[row].clip(*edges)) / (high - low)[row]
    return sparse.csr_array((share, column, starts), shape=(len(first), bins))


@dataclass(frozen=True)
class ByOrigin:
    pair: Pair
    bins: int

    def origins(self, ranked: Ranked) -> Matrix:
        """Return each row's weight in each group and origin."""
        shares = bin_shares(ranked.stages[self.pair.regressor], ranked.rows, self.bins).tocoo()
        cell = self.pair.grouping.codes[shares.row] * self.bins + shares.col
        return sparse.csr_array(
            (shares.data * ranked.weights[shares.row], (cell, shares.row)),
            shape=(self.pair.grouping.count * self.bins, len(ranked.weights)),
        )

    def shares(self, ranked: Ranked, outcomes: Matrix) -> Numbers:
        """Return the mean of each column of outcomes in each origin. An empty origin has none."""
        origins = self.origins(ranked)
        totals = origins.sum(axis=1)[:, None]
        return Numbers(
            (dense(origins @ outcomes) / np.where(totals > 1e-9, totals, np.nan)).ravel()
        )


@dataclass(frozen=True)
class Transitions(ByOrigin):
    """P(destination | origin), for each group."""

    def __call__(self, ranked: Ranked) -> Numbers:
        destinations = bin_shares(resolve(self.pair.outcome, ranked), ranked.rows, self.bins)
        return self.shares(ranked, destinations)


@dataclass(frozen=True)
class UpwardMobility(ByOrigin):
    """P(U - V > delta | origin), for each group, where U and V are mid-ranks.

    Someone who stays in their parent's category differs from them in rank only because the two
    categories differ a little in size. So half the width of the narrower one does not count.
    """

    delta: float

    def __call__(self, ranked: Ranked) -> Numbers:
        (u_low, u_high), (v_low, v_high) = (ranks.bounds() for ranks in self.pair.ranks(ranked))
        change = (u_low + u_high - v_low - v_high) / 2
        slack = np.minimum(u_high - u_low, v_high - v_low) / 2
        change -= change.clip(-slack, slack)
        # Equal ranks are no rise, however their sums were rounded.
        risen = change[ranked.rows] - self.delta > _NARROWEST
        return self.shares(ranked, risen.astype(float)[:, None])
