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

_EDGE = 1e-12
_BY_CHANCE = 0.01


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
    plan, stage = model.plan, pairs.regressor_stage(model, regressor)
    if high is not None and high < low:
        raise FormulaError(f"high= must be at least low=, which is {low:g}")
    if not checks.is_binned(model.distributions.stages[stage]):
        raise FormulaError(
            f"the bounds are for a regressor with exact ranks and at most {checks.MOST_BINS} "
            f"values, such as schooling. For {plan.stages[stage].label}, use binned_means() or "
            "expected_rank()."
        )
    scale, ends = plan.options.scale, (low, low if high is None else high)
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
    """Means may be out of order by chance. A mid-rank has a variance of at most 1/12."""
    groups, sampling = model.layout.groups[stage], model.rows.of_regression
    squares, steps = np.zeros((2, len(groups)))
    for own in bins:
        squares[own.group] += own.weights @ (own.means - own.rising_means) ** 2
        steps[own.group] += len(own.means) - 1
    chi_squared = 12 * squares * sampling.effective_size / sampling.weights.sum()
    chi_squared /= _design_effect(model, stage)
    is_falling = special.chdtrc(np.maximum(steps, 1), chi_squared) < _BY_CHANCE / len(groups)
    if is_falling.any():
        names = [groups.name(group) or "the sample" for group in np.flatnonzero(is_falling)]
        yield Finding("falling_means", groups=names)
    elif any(np.any(np.diff(own.means) < 0) for own in bins):
        yield Finding("bins_pooled")


def _design_effect(model: RankedModel, stage: int) -> float:
    """Return the factor by which clusters raise the variance of the bins' means."""
    sampling, pair = model.rows.of_regression, pairs.Pair.of(model, stage)
    if not sampling.clusters:
        return 1.0
    outcome, regressor = pair.stages(model.distributions)
    ties, weights = regressor.ranks.ties, sampling.weights
    bins = pd.factorize(pair.grouping.codes * ties.count + ties.group[regressor.rows])[0]
    ranks = np.mean(outcome.bounds(), axis=0)
    means = np.bincount(bins, weights * ranks) / np.bincount(bins, weights)
    scores = weights * (ranks - means[bins])
    # Each bin's mean is one estimate, on which only that bin's rows have any influence.
    influence = sparse.csc_array((scores, bins, np.arange(len(bins) + 1)))
    return sampling.design_effect(influence)


def _intervals(names: Sequence[str], scale: float, values: Floats, se: Floats) -> Iterator[Finding]:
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
    ends: Floats
    means: Floats
    weights: Floats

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
        starts, ends, mirrored = (1 - own[::-1] for own in (self.ends, self.starts, means))
        return least, 1 - _least_mean(starts, ends, mirrored, 1 - high, 1 - low)


def _least_mean(starts: Floats, ends: Floats, means: Floats, low: float, high: float) -> float:
    padded = np.concatenate([[0], means, [1]])
    # The last bin that starts below `high`. Between bins, the function stays at the earlier mean.
    last = int(np.searchsorted(starts, high - _EDGE))
    if last and high < ends[last - 1] - _EDGE:
        before, own, after = padded[last - 1 : last + 2]
        # The rest of that bin can be no higher than the next one's mean.
        rest = (ends[last - 1] - high) / (high - starts[last - 1])
        padded[last] = max(before, own - rest * (after - own))
    if high - low < _EDGE:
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
        (outcome, regressor), weights = self.pair.stages(ranked), ranked.weights
        ties, codes = regressor.ranks.ties, self.pair.grouping.codes
        keys, places = np.unique(
            codes * ties.count + ties.group[regressor.rows], return_inverse=True
        )
        totals = np.bincount(places, weights).astype(float)
        has_rows = totals > 0
        starts, ends, means = (
            np.bincount(places, weights * own)[has_rows] / totals[has_rows]
            for own in (*regressor.bounds(), np.mean(outcome.bounds(), axis=0))
        )
        groups, own = np.divmod(keys[has_rows], ties.count)
        cells = np.searchsorted(ties.edges, own, "right")
        breaks = np.flatnonzero(np.diff(groups) | np.diff(cells)) + 1
        for part in np.split(np.arange(len(own)), breaks):
            yield Bins(
                groups[part[0]], starts[part], ends[part], means[part], totals[has_rows][part]
            )

    def __call__(self, ranked: Ranked) -> Numbers:
        sums = np.zeros((self.pair.grouping.count, 3))
        for own in self.bins(ranked):
            sums[own.group] += own.weights.sum() * np.array([*own.bounds(self.low, self.high), 1])
        return Numbers(
            self.scale * (sums[:, :2] / np.where(sums[:, 2:] > 0, sums[:, 2:], np.nan)).ravel()
        )
