"""What each picture of a fit shows. drawing.py draws it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.arrays import MANY_GROUPS, Floats, generator
from rankreg.data.cells import Cells
from rankreg.data.levels import label_of
from rankreg.errors import FormulaError
from rankreg.formula.terms import factors_of
from rankreg.formula.tree import is_derived
from rankreg.measures import origins, pairs
from rankreg.measures.binned_means import binned_means
from rankreg.measures.expected_rank import expected_rank
from rankreg.measures.pairs import regressor_stage
from rankreg.model import CorrectedModel, RankedModel
from rankreg.ranks.conditional import ConditionalRanks
from rankreg.results.plots import drawing
from rankreg.results.plots.drawing import Axes
from rankreg.results.plots.pictures import Fan, Scatter

_DEFAULT_BINS = 20
"""The same as the default of binned_means(), whose values the scatter shows."""
_POINTS_ON_A_LINE = 11
"""A straight line needs only two points, but its confidence band is curved."""
_POINTS_ON_A_CURVE = 61
"""This many points make a polynomial or a spline look smooth."""
_MOST_DOTS = 5000
"""More residuals than this would only blacken the picture."""
_QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]


def points(model: RankedModel) -> list[float]:
    """Return the ranks at which to draw the fit. A curve is defined at those that rows have."""
    plan = model.plan
    stage = regressor_stage(model, None)
    if not any(map(is_derived, factors_of(plan.terms))):
        return list(np.linspace(0, plan.options.scale, _POINTS_ON_A_LINE).tolist())
    ranks = np.unique(model.distributions.ranks[stage])
    places = np.searchsorted(ranks, np.linspace(ranks[0], ranks[-1], _POINTS_ON_A_CURVE))
    return list(np.unique(ranks[places]).tolist())


def has_bands(model: RankedModel) -> bool:
    """Say whether the groups are few enough for each line to be drawn with its confidence band."""
    return len(_groups(model)) <= drawing.MOST_SERIES


def has_many_groups(model: RankedModel) -> bool:
    """Say whether a line for each group would cover the whole picture."""
    return len(_groups(model)) >= MANY_GROUPS


def line_values(models: Sequence[RankedModel], at: list[float]) -> Floats:
    """Return each group's expected outcome at these ranks, without any errors."""
    by_model = [
        expected_rank.built(each, p=at, regressor=None).statistic(each.resampled())
        for each in models
    ]
    return np.asarray(np.mean([line.values for line in by_model], axis=0))


def fan(model: RankedModel, values_at: Callable[[list[float]], Floats], bins: Any) -> Fan:
    """Return how the lines of very many groups are spread, at each rank of the regressor."""
    plan = model.plan
    count = len(_groups(model))
    if bins is not None:
        raise FormulaError(f"bins= would be ignored: with {count:,} groups no points are drawn")
    at = points(model)
    lines = values_at(at).reshape(count, -1)
    quantiles = pd.DataFrame(np.nanquantile(lines, _QUANTILES, axis=0).T, at, _QUANTILES)
    labels = drawing.Labels(
        title=f"{plan.formula}: the lines of {count:,} groups, noise included",
        x=plan.stages[regressor_stage(model, None)].label,
        y=f"Mean of {plan.label(plan.response)}",
    )
    return Fan(quantiles, labels)


def _groups(model: RankedModel) -> Cells:
    return model.layout.groups[regressor_stage(model, None)]


def checked_edges(model: RankedModel, bins: Any) -> origins.Edges:
    check = origins.bins_check(1).check(model.plan.options.scale)
    edges: origins.Edges = check("bins", _DEFAULT_BINS if bins is None else bins)
    return edges


def binned(model: RankedModel, edges: origins.Edges) -> tuple[Floats, Floats]:
    """Return the two coordinates of the binned means, for each group and then each bin."""
    stage = regressor_stage(model, None)
    ranked = model.distributions
    x = ranked.stages[stage]
    shares = origins.origin_weights(x, edges, pairs.grouping(model, stage), ranked.weights)
    mean_y = binned_means.build(model, edges, None).statistic(ranked).values
    return origins.origin_means(shares, x.values[:, None]).ravel(), mean_y


def scatter(
    models: Sequence[RankedModel],
    table: pd.DataFrame,
    means_of_bins: tuple[Floats, Floats],
) -> Scatter:
    """Return each group's line and `binned` means. `table` has its expected ranks at `points`.

    There is one model, or one for each imputed copy of the data.
    """
    model = models[0]
    plan = model.plan
    scale = plan.options.scale
    groups = _groups(model)
    at = points(model)
    ranks = model.distributions.ranks[regressor_stage(model, None)]
    mean_x, mean_y = np.reshape(means_of_bins, (2, len(groups), -1))
    uncorrected = None
    if isinstance(model, CorrectedModel):
        by_model = [
            expected_rank.build(each, at, None).statistic(each.distributions) for each in models
        ]
        uncorrected = table[[]].assign(estimate=np.mean([line.values for line in by_model], axis=0))
    lines = {}
    observed_lines = {}
    means = {}
    for group, (low, high) in enumerate(groups.extremes(ranks)):
        rows = slice(group * len(at), (group + 1) * len(at))
        name = label_of(table.index[rows][0][:-1]) if len(groups) > 1 else ""
        lines[name] = _clipped(table.iloc[rows].set_axis(at), low, high)
        if uncorrected is not None:
            observed_lines[name] = _clipped(uncorrected.iloc[rows].set_axis(at), low, high)
        means[name] = pd.DataFrame({"estimate": mean_y[group]}, mean_x[group]).dropna()
    labels = drawing.Labels(
        title=plan.formula if has_bands(model) else f"{plan.formula}: {len(groups):,} groups",
        x=plan.stages[regressor_stage(model, None)].label,
        y=f"Mean of {plan.label(plan.response)}",
    )
    legend = ", ".join(map(str, table.index.names[:-1]))
    return Scatter(lines, observed_lines, means, labels, legend, scale)


def _clipped(line: pd.DataFrame, low: float, high: float) -> pd.DataFrame:
    """Draw a line only over the ranks that its group has."""
    at = np.unique(np.clip(line.index, low, high))
    line = line.filter(["estimate", "lower", "upper"])
    return pd.DataFrame(
        {name: np.interp(at, line.index, column) for name, column in line.items()}, at
    )


def ties(table: pd.DataFrame, slopes: pd.Index, ax: Axes | None) -> Axes:
    """Draw the rows `slopes` of the table that tie_sensitivity() returns."""
    tables = {f"omega = {omega:g}": table.loc[omega].loc[slopes] for omega in (0, 0.5, 1)}
    return drawing.intervals(tables, "The slope under each rule for ties", ax)


def residuals(model: RankedModel, ax: Axes | None) -> Axes:
    """Draw the residuals against the fitted values, with their weighted means in bins of those."""
    weights = model.distributions.weights
    rows = pd.DataFrame({"fitted": model.fit.fitted(), "residual": model.fit.residuals})
    levels = np.arange(1, _DEFAULT_BINS) / _DEFAULT_BINS
    edges = np.quantile(rows["fitted"], levels, weights=weights, method="inverted_cdf")
    bins = np.searchsorted(edges, rows["fitted"])
    sums = rows.mul(weights, axis=0).assign(weight=weights).groupby(bins).sum()
    means = sums[["fitted", "residual"]].div(sums["weight"], axis=0)
    if len(rows) > _MOST_DOTS:
        rows = rows.iloc[generator(0, "dots").choice(len(rows), _MOST_DOTS, replace=False)]
    dots = "each row" if len(rows) == len(weights) else f"{_MOST_DOTS:,} random rows"
    outcome = model.plan.label(model.plan.response)
    labels = drawing.Labels(model.plan.formula, f"Fitted {outcome}", "Residual")
    return drawing.residuals(rows, dots, means, labels, ax)


def diagnostics(model: RankedModel, ax: Axes | None) -> Axes:
    """Draw whether modelled conditional ranks are uniform, whatever the covariates predict."""
    tables = {}
    for planned, stage in zip(model.plan.stages, model.distributions.stages, strict=True):
        if isinstance(stage.ranks, ConditionalRanks):
            tables[planned.label] = _quantiles_by_tenth(stage.ranks)
    if not tables:
        raise FormulaError(
            "there is no model of ranks to diagnose: every rank in this fit is exact"
        )
    return drawing.rank_quantiles(tables, ax)


def _quantiles_by_tenth(ranks: ConditionalRanks) -> pd.DataFrame:
    """Return a column for each quantile of the ranks, and a row for each tenth of the sample."""
    tenths = np.ceil(10 * pd.Series(ranks.expected_marginal_rank()).rank(pct=True))
    frame = pd.DataFrame({"rank": ranks.with_omega(0.5).values, "weight": ranks.weights})
    quantiles = {
        tenth: np.quantile(rows["rank"], _QUANTILES, weights=rows["weight"], method="inverted_cdf")
        for tenth, rows in frame.groupby(tenths)
    }
    return pd.DataFrame(quantiles, _QUANTILES).T
