"""Bounds on the expected rank when the regressor is seen only in bins.

Asher, Novosad and Rafkin (2024), "Intergenerational mobility in India", AEJ: Applied 16(2). The
mean outcome rank may be any rising function of the true rank that has each bin's observed mean.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, sparse, special

from rankreg._utils.arrays import Floats
from rankreg._utils.checks import optional, rank
from rankreg.data.levels import label_of
from rankreg.diagnostics import measures as checks
from rankreg.diagnostics.wording import Finding
from rankreg.errors import FormulaError
from rankreg.inference.normal import partly_identified
from rankreg.inference.uncertainty import Limits
from rankreg.measures import pairs
from rankreg.measures.definition import Measure, OnScale, measure, product_index
from rankreg.model import RankedModel
from rankreg.ranks.stage import Ranked
from rankreg.statistic import Numbers

_ROUNDING = 1e-12
"""A rank this close to the edge of a bin is on it, since the edges are rounded sums of weights."""
_FALSE_ALARM_RATE = 0.01
"""The level of the test for falling means. It is low, since a rejection discredits the bounds."""


@measure(
    ("rrr", "crrr"),
    ("low",),
    needs_draws=True,
    low=OnScale(rank),
    high=OnScale(lambda scale: optional(rank(scale))),
    regressor=pairs.regressor_name,
)
def expected_rank_bounds(
    model: RankedModel, low: float, high: float | None, regressor: str | None
) -> Measure:
    """Build the bounds on the mean outcome rank at the rank `low`, or from `low` to `high`."""
    plan = model.plan
    stage = pairs.regressor_stage(model, regressor)
    if high is not None and high < low:
        raise FormulaError(f"high= must be at least low=, which is {low:g}")
    if not checks.is_binned(model.distributions.stages[stage]):
        raise FormulaError(
            f"the bounds are for a regressor with exact ranks and at most {checks.MOST_BINS} "
            f"values, such as schooling. For {plan.stages[stage].label}, use binned_means() or "
            "expected_rank()."
        )
    scale = plan.options.scale
    ends = (low, low if high is None else high)
    statistic = Bounds(pairs.Pair.of(model, stage), ends[0] / scale, ends[1] / scale, scale)
    groups = pairs.group_labels(model, stage)
    findings = list(checks.percentile_slip(plan, "low" if high is None else "high", ends))
    findings += _out_of_order(model, stage, list(statistic.bins(model.distributions)))
    where = f"at {low:g}" if high is None else f"from {low:g} to {high:g}"
    names = [f"{label_of(key)}: " for key in product_index(groups)] if groups else [""]
    return Measure(
        f"Bounds on the mean rank {where}, {pairs.pair_name(model, stage)}",
        product_index(groups, pd.Index(["minimum", "maximum"], name="bound" if groups else None)),
        statistic,
        tuple(findings),
        limits=Limits(0, scale),
        groups=len(names),
        group_codes=statistic.pair.grouping.codes,
        remarks=partial(_intervals, names, scale),
    )


def _out_of_order(model: RankedModel, stage: int, bins: Sequence["Bins"]) -> Iterator[Finding]:
    """Find means that fall from one bin to the next, which the bounds assume they do not.

    They may fall by chance, which gets only a note. So each group's distance from the nearest
    rising means is put to a chi-squared test. It is conservative: it uses 1/12, the largest
    variance that a mid-rank can have, and Bonferroni's correction for the number of groups.
    """
    groups = model.layout.groups[stage]
    sampling = model.rows.of_regression
    squares = np.zeros(len(groups))
    df = np.zeros(len(groups))
    for cell in bins:
        squares[cell.group] += cell.weights @ (cell.means - cell.rising_means) ** 2
        df[cell.group] += len(cell.means) - 1
    chi_squared = 12 * squares * sampling.effective_size / sampling.weights.sum()
    chi_squared /= _design_effect(model, stage)
    is_falling = special.chdtrc(np.maximum(df, 1), chi_squared) < _FALSE_ALARM_RATE / len(groups)
    if is_falling.any():
        names = [groups.name(group) or "the sample" for group in np.flatnonzero(is_falling)]
        yield Finding("falling_means", groups=names)
    elif any(np.any(np.diff(cell.means) < 0) for cell in bins):
        yield Finding("bins_pooled")


def _design_effect(model: RankedModel, stage: int) -> float:
    """Return the factor by which clusters raise the variance of the bins' means."""
    sampling = model.rows.of_regression
    if sampling.has_independent_rows:
        return 1.0
    pair = pairs.Pair.of(model, stage)
    outcome, regressor = pair.stages(model.distributions)
    ties = regressor.ranks.ties
    weights = sampling.weights
    bins = pd.factorize(pair.grouping.codes * ties.count + ties.group[regressor.rows])[0]
    ranks = np.mean(outcome.bounds(), axis=0)
    means = np.bincount(bins, weights * ranks) / np.bincount(bins, weights)
    scores = weights * (ranks - means[bins])
    # Each bin's mean is one estimate, on which only that bin's rows have any influence.
    influence = sparse.csc_array((scores, bins, np.arange(len(bins) + 1)))
    return sampling.design_effect(influence)


def _intervals(names: Sequence[str], scale: float, values: Floats, se: Floats) -> Iterator[Finding]:
    """Yield the note with each group's interval for the true value (Imbens and Manski 2004).

    `values` and `se` hold the lower and then the upper bound of one group after another.
    """
    pieces = [
        Finding("interval", name=name, ends=partly_identified(bounds, errors, 0.95).clip(0, scale))
        for name, bounds, errors in zip(
            names, values.reshape(-1, 2), se.reshape(-1, 2), strict=True
        )
        if np.isfinite(errors).all()
    ]
    yield Finding("true_value", intervals=pieces)


@dataclass(frozen=True)
class Bins:
    """The regressor's tie groups within one group of the fit and one cell of its ranks."""

    group: int
    starts: Floats
    """The rank at which each bin starts, from 0 to 1. A group need not have every bin."""
    ends: Floats
    means: Floats
    """The outcome's mean mid-rank in each bin."""
    weights: Floats
    """The total weight of each bin's rows."""

    @property
    def rising_means(self) -> Floats:
        """The means, with neighbours that are out of order pooled."""
        return np.asarray(optimize.isotonic_regression(self.means, weights=self.weights).x)

    def bounds(self, low: float, high: float) -> tuple[float, float]:
        """Return the least and the greatest mean of the function from `low` to `high`.

        The least is had where the function is flat up to `high` in every bin, and the greatest
        where it is flat from `low` on.
        """
        means = self.rising_means
        least = _least_mean(self.starts, self.ends, means, low, high)
        # Reversing both axes turns the greatest mean into a least one.
        mirrored = _least_mean(
            1 - self.ends[::-1], 1 - self.starts[::-1], 1 - means[::-1], 1 - high, 1 - low
        )
        return least, 1 - mirrored


def _least_mean(starts: Floats, ends: Floats, means: Floats, low: float, high: float) -> float:
    """Return the least mean, from `low` to `high`, of a rising function with these bins' means."""
    padded = np.concatenate([[0], means, [1]])  # a rank can be neither below 0 nor above 1
    # The last bin that starts below `high`. Between bins, the function stays at the earlier mean.
    last = int(np.searchsorted(starts, high - _ROUNDING))
    if last and high < ends[last - 1] - _ROUNDING:
        before, current, after = padded[last - 1 : last + 2]
        # The rest of that bin can be no higher than the next one's mean.
        rest = (ends[last - 1] - high) / (high - starts[last - 1])
        padded[last] = max(before, current - rest * (after - current))
    if high - low < _ROUNDING:
        return float(padded[last])
    widths = np.diff(np.concatenate([[0], starts, [1]]).clip(low, high))
    return float(widths @ padded[:-1] / (high - low))


@dataclass(frozen=True)
class Bounds:
    """Each group's least and greatest mean. Ranks within cells give the mean of each cell's."""

    pair: pairs.Pair
    low: float
    high: float
    scale: float

    def bins(self, ranked: Ranked) -> Iterator[Bins]:
        """Yield the bins of each group of the fit, separately for each cell of the ranks."""
        outcome, regressor = self.pair.stages(ranked)
        weights = ranked.weights
        ties = regressor.ranks.ties
        # A bin is a combination of a group of the fit and a tie group of the regressor.
        keys, bin_of_row = np.unique(
            self.pair.grouping.codes * ties.count + ties.group[regressor.rows], return_inverse=True
        )
        totals = np.bincount(bin_of_row, weights).astype(float)
        has_rows = totals > 0
        totals = totals[has_rows]

        def bin_means(values: Floats) -> Floats:
            return np.asarray(np.bincount(bin_of_row, weights * values)[has_rows] / totals)

        starts, ends = map(bin_means, regressor.bounds())
        means = bin_means(np.mean(outcome.bounds(), axis=0))
        groups, tie_groups = np.divmod(keys[has_rows], ties.count)
        cells = np.searchsorted(ties.edges, tie_groups, "right")
        breaks = np.flatnonzero(np.diff(groups) | np.diff(cells)) + 1
        for part in np.split(np.arange(len(tie_groups)), breaks):
            yield Bins(groups[part[0]], starts[part], ends[part], means[part], totals[part])

    def __call__(self, ranked: Ranked) -> Numbers:
        sums = np.zeros((self.pair.grouping.count, 2))
        totals = np.zeros((self.pair.grouping.count, 1))
        for cell in self.bins(ranked):
            weight = cell.weights.sum()
            sums[cell.group] += weight * np.array(cell.bounds(self.low, self.high))
            totals[cell.group] += weight
        return Numbers(self.scale * (sums / np.where(totals > 0, totals, np.nan)).ravel())
