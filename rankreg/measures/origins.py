"""Shares of rows within each origin, which is a bin of the regressor's rank."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from rankreg.arrays import Matrix
from rankreg.diagnostics import measures as checks
from rankreg.linalg import dense
from rankreg.measures.definition import Measure
from rankreg.measures.pairs import Pair
from rankreg.model import RankedModel
from rankreg.stages.stage import Ranked, RankStage
from rankreg.statistic import Numbers

MAX_BINS = 100
NARROWEST = 1e-10
"""Ranks closer than this count as equal, however their sums were rounded."""


def bin_labels(name: str, bins: int) -> pd.Index:
    return pd.RangeIndex(1, bins + 1, name=name)


def bin_shares(stage: RankStage, bins: int) -> Matrix:
    """Spread each row evenly over the ranks that its tie group covers: a sparse rows by bins."""
    low, high = stage.bounds()
    low = np.clip(low, 0, 1 - NARROWEST)
    high = np.clip(high, low + NARROWEST, 1)
    first, last = (np.minimum(end * bins, bins - 1).astype(np.intp) for end in (low, high))
    starts = np.append(0, np.cumsum(last - first + 1))
    row = np.repeat(np.arange(len(first)), last - first + 1)
    column = first[row] + np.arange(len(row)) - starts[row]
    edges = column / bins, (column + 1) / bins
    share = (high[row].clip(*edges) - low[row].clip(*edges)) / (high - low)[row]
    return sparse.csr_array((share, column, starts), shape=(len(first), bins))


@dataclass(frozen=True)
class ByOrigin(ABC):
    """The mean of some outcomes in each group and origin. An empty origin has none."""

    pair: Pair
    bins: int

    @abstractmethod
    def outcomes(self, outcome: RankStage, regressor: RankStage) -> Matrix:
        """Return what to average, with a row for each row of the regression."""

    def origins(self, ranked: Ranked) -> Matrix:
        """Return the weight that each row has in each group and origin."""
        shares = bin_shares(self.pair.stages(ranked)[1], self.bins).tocoo()
        cell = self.pair.grouping.codes[shares.row] * self.bins + shares.col
        return sparse.csr_array(
            (shares.data * ranked.weights[shares.row], (cell, shares.row)),
            shape=(self.pair.grouping.count * self.bins, len(ranked.weights)),
        )

    def __call__(self, ranked: Ranked) -> Numbers:
        origins = self.origins(ranked)
        sums = dense(origins @ self.outcomes(*self.pair.stages(ranked)))
        totals = origins.sum(axis=1)[:, None]
        return Numbers((sums / np.where(totals > 1e-9, totals, np.nan)).ravel())


def of_shares(model: RankedModel, stage: int, measure: Measure, if_tied: str) -> Measure:
    """Complete a measure of shares by origin with its checks, and the floor under its errors."""
    statistic, ranked = measure.statistic, model.distributions
    assert isinstance(statistic, ByOrigin)
    origins, shares = statistic.origins(ranked), statistic(ranked).values
    sizes = origins.sum(axis=1) ** 2 / np.maximum(
        origins @ model.rows.of_regression.per_copy(ranked.weights), 1e-300
    )
    # A share near 0 or 1 hardly varies, but is not certain. It gets the error of four rows.
    rows = np.repeat(np.maximum(sizes, 4), len(shares) // len(sizes))
    return replace(
        measure,
        findings=(
            *checks.heavy_ties(statistic.pair.stages(ranked), if_tied),
            *checks.thin_origins(model, stage, sizes),
        ),
        smallest_se=np.where(np.minimum(shares, 1 - shares) * rows < 5, 2 / rows, 0),
        if_undefined="No row starts in that origin. Use fewer bins.",
    )
