"""Means and shares within bins of the regressor's rank.

As in a transition matrix, a bin of the regressor (the parents' rank) is called an origin, and a bin
of the outcome (the children's rank) a destination.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from rankreg._utils.arrays import Floats, Matrix
from rankreg._utils.checks import integer_between, is_several, number_list, rank
from rankreg._utils.linalg import dense
from rankreg.diagnostics import measures as checks
from rankreg.errors import FormulaError, listing
from rankreg.estimators.moments import Grouping
from rankreg.measures.definition import Measure, OnScale, limits_of
from rankreg.measures.pairs import Pair
from rankreg.model import RankedModel
from rankreg.ranks.stage import Ranked, RankStage
from rankreg.statistic import Numbers

MAX_BINS = 100
"""Percentiles are the finest bins. Their transition matrix already has 10,000 entries."""
EMPTY_ORIGIN = "No row starts in that origin. Use fewer bins."
NARROWEST = 1e-10
"""Ranks closer than this count as equal, however their sums were rounded."""


Edges = tuple[float, ...]
"""The edges of the bins, from 0 to 1."""


def bins_check(fewest: int) -> OnScale:
    """Check bins=, which is a count or the edges, and turn it into Edges."""

    def check(scale: float, name: str, value: Any) -> Edges:
        if not is_several(value):
            count = integer_between(fewest, MAX_BINS)(name, value)
            return tuple((np.arange(count + 1) / count).tolist())
        edges = np.array(number_list(name, value, rank(scale))) / scale
        has_valid_count = fewest < len(edges) <= MAX_BINS + 1
        if not (
            has_valid_count and edges[0] == 0 and edges[-1] == 1 and np.all(np.diff(edges) > 0)
        ):
            example = ", ".join(f"{scale * edge:g}" for edge in (0, 0.2, 0.8, 1))
            raise FormulaError(
                f"{name}= must be a count, or the edges of {fewest} to {MAX_BINS} bins that rise "
                f"from 0 to {scale:g}, as in [{example}]"
            )
        return tuple(edges.tolist())

    return OnScale(lambda scale: partial(check, scale))


def in_title(edges: Edges, scale: float) -> str:
    """Bins are labelled by their numbers, so a title has to give any uneven edges."""
    if np.allclose(np.diff(edges), edges[1]):
        return ""
    return f", cut at {listing(f'{scale * edge:g}' for edge in edges[1:-1])}"


def bin_labels(name: str, edges: Edges) -> pd.Index:
    return pd.RangeIndex(1, len(edges), name=name)


def bin_shares(stage: RankStage, edges: Edges) -> Matrix:
    """Return the share of each row that lies in each bin, as a sparse matrix of rows by bins.

    A row is spread evenly over the ranks that its tie group covers, so it may lie in several bins.
    """
    low, high = stage.bounds()
    cuts = np.array(edges)
    low = np.clip(low, 0, 1 - NARROWEST)
    high = np.clip(high, low + NARROWEST, 1)
    first, last = (np.searchsorted(cuts[1:-1], end, "right") for end in (low, high))
    # A row has one entry for each bin from its first to its last.
    starts = np.append(0, np.cumsum(last - first + 1))
    row = np.repeat(np.arange(len(first)), last - first + 1)
    column = first[row] + np.arange(len(row)) - starts[row]
    left, right = cuts[column], cuts[column + 1]
    share = (high[row].clip(left, right) - low[row].clip(left, right)) / (high - low)[row]
    return sparse.csr_array((share, column, starts), shape=(len(first), len(cuts) - 1))


def origin_weights(stage: RankStage, edges: Edges, grouping: Grouping, weights: Floats) -> Matrix:
    """Return each row's weight in each origin, as a sparse matrix of origins by rows.

    The origins of the first group come first, then those of the second, and so on.
    """
    shares = bin_shares(stage, edges).tocoo()
    bins = len(edges) - 1
    cell = grouping.codes[shares.row] * bins + shares.col
    return sparse.csr_array(
        (shares.data * weights[shares.row], (cell, shares.row)),
        shape=(grouping.count * bins, len(weights)),
    )


def origin_means(origins: Matrix, values: Matrix) -> Floats:
    """Return the mean of each column of `values` in each origin, or NaN in an empty origin.

    `origins` is the matrix that `origin_weights` returns.
    """
    totals = origins.sum(axis=1)[:, None]
    return np.asarray(dense(origins @ values) / np.where(totals > 1e-9, totals, np.nan))


def origin_sizes(model: RankedModel, origins: Matrix) -> Floats:
    """Return Kish's effective number of rows in each group and origin."""
    observation_weights = model.rows.of_regression.per_observation(model.distributions.weights)
    return np.asarray(origins.sum(axis=1) ** 2 / np.maximum(origins @ observation_weights, 1e-300))


@dataclass(frozen=True)
class ByOrigin(ABC):
    """The mean of some outcomes in each group and origin. An empty origin has none."""

    pair: Pair
    edges: Edges

    @abstractmethod
    def outcomes(self, outcome: RankStage, regressor: RankStage) -> Matrix:
        """Return what to average, with a row for each row of the regression."""

    def origins(self, ranked: Ranked) -> Matrix:
        return origin_weights(
            self.pair.stages(ranked)[1], self.edges, self.pair.grouping, ranked.weights
        )

    def __call__(self, ranked: Ranked) -> Numbers:
        outcomes = self.outcomes(*self.pair.stages(ranked))
        return Numbers(origin_means(self.origins(ranked), outcomes).ravel())


def smallest_se(shares: Floats, sizes: Floats) -> Floats:
    """Return a floor under the standard error of each share, given the `origin_sizes`.

    A share near 0 or 1 hardly varies, but is not certain. If fewer than five rows lie on its rarer
    side, it gets at least the error that four such rows would give: sqrt(4) / rows.
    """
    rows = np.repeat(np.maximum(sizes, 4), len(shares) // len(sizes))
    is_near_bound = np.minimum(shares, 1 - shares) * rows < 5
    return np.where(is_near_bound, 2 / rows, 0)


def of_shares(model: RankedModel, stage: int, measure: Measure, if_tied: str) -> Measure:
    """Complete a measure of shares by origin with its checks, and the floor under its errors.

    `if_tied` names the note that says how this measure treats ties, for use if they are heavy.
    """
    statistic = measure.statistic
    ranked = model.distributions
    assert isinstance(statistic, ByOrigin)
    sizes = origin_sizes(model, statistic.origins(ranked))
    shares = statistic(ranked).values
    return replace(
        measure,
        findings=(
            *measure.findings,
            *checks.heavy_ties(statistic.pair.stages(ranked), if_tied),
            *checks.coarse_cells(statistic.pair.stages(ranked), len(statistic.edges) - 1),
            *checks.thin_origins(model, stage, sizes),
        ),
        smallest_se=smallest_se(shares, sizes),
        limits=limits_of(model, 0, 1),
        groups=statistic.pair.grouping.count,
        group_codes=statistic.pair.grouping.codes,
        if_undefined=EMPTY_ORIGIN,
    )
