"""What each picture of a fit shows. plots/drawing.py draws it."""

from typing import Any

import numpy as np
import pandas as pd

from rankreg.data.cells import Cells
from rankreg.data.levels import label_of
from rankreg.errors import FormulaError
from rankreg.estimators.moments import Grouping
from rankreg.formula.terms import factors_of
from rankreg.formula.tree import is_derived
from rankreg.inference.normal import two_sided
from rankreg.measurement_error.anchoring import mid_ranks
from rankreg.measures import origins, pairs
from rankreg.measures.binned_means import binned_means
from rankreg.measures.pairs import regressor_stage
from rankreg.model import LatentModel, Model, RankedModel
from rankreg.ranks.conditional import ConditionalRanks
from rankreg.results.estimates import Estimates
from rankreg.results.plots import drawing
from rankreg.results.plots.drawing import Axes

_BINS, _ON_A_LINE, _ON_A_CURVE = 20, 11, 61
_QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]


def points(model: Model) -> list[float]:
    """Return the ranks at which to draw the fit. A curve is defined at those that rows have."""
    plan, stage = model.plan, regressor_stage(model, None)
    if isinstance(model, LatentModel) or not any(map(is_derived, factors_of(plan.terms))):
        return list(np.linspace(0, plan.options.scale, _ON_A_LINE).tolist())
    ranks = np.unique(model.distributions.ranks[stage])
    places = np.searchsorted(ranks, np.linspace(ranks[0], ranks[-1], _ON_A_CURVE))
    return list(np.unique(ranks[places]).tolist())


def scatter(model: Model, line: Estimates, bins: Any, ax: Axes | None) -> Axes:
    """Draw each group's `line`, which is its expected rank at `points`, and its binned means."""
    stage, scale, at = regressor_stage(model, None), model.plan.options.scale, points(model)
    edges = origins.bins_check(1).check(scale)("bins", _BINS if bins is None else bins)
    if isinstance(model, LatentModel):
        groups, single = Cells.of([], model.variables), "observed ranks (the line is corrected)"
        weights, grouping = model.rows.sampling.weights, Grouping.single(model.variables.rows)
        y, x = (mid_ranks(side.values, weights, scale) for side in model.distributions.sides)
        shares = origins.origin_weights(x, edges, grouping, weights)
        heights = origins.origin_means(shares, y.values[:, None])
    else:
        groups, single, ranked = model.layout.groups[stage], "", model.distributions
        x, statistic = ranked.stages[stage], binned_means.build(model, edges, None).statistic
        shares = origins.origin_weights(x, edges, pairs.grouping(model, stage), ranked.weights)
        heights = statistic(ranked).values
    count, lines, means = len(groups), {}, {}
    places = origins.origin_means(shares, x.values[:, None]).reshape(count, -1)
    table = line.tidy() if count <= drawing.MOST_SERIES else line.coef().to_frame()
    for group, (low, high) in enumerate(groups.extremes(x.values)):
        own = table.iloc[group * len(at) : (group + 1) * len(at)]
        name = label_of(own.index[0][:-1]) if count > 1 else single
        lines[name] = _clipped(own.set_axis(at), low, high)
        means[name] = pd.Series(heights.reshape(count, -1)[group], places[group]).dropna()
    title = model.plan.formula + (f": {count:,} groups" if count > drawing.MOST_SERIES else "")
    outcome = model.plan.label(model.plan.response)
    legend = ", ".join(map(str, table.index.names[:-1]))
    labels = title, model.plan.stages[stage].label, f"Mean of {outcome}"
    ax = drawing.lines_and_points(lines, means, labels, legend, ax)
    ax.set_xlim(0, scale)
    return ax


def _clipped(line: pd.DataFrame, low: float, high: float) -> pd.DataFrame:
    """Draw a line only over the ranks that its group has."""
    at = np.unique(np.clip(line.index, low, high))
    return pd.DataFrame({name: np.interp(at, line.index, own) for name, own in line.items()}, at)


def errors(fitted: pd.DataFrame, standard_errors: pd.DataFrame, ax: Axes | None) -> Axes:
    tables = {"correct": fitted}
    for column in standard_errors.columns[1:]:
        reach = two_sided(0.95) * standard_errors[column].loc[fitted.index]
        tables[column.replace("eicker_white", "Eicker-White")] = fitted.assign(
            lower=fitted["estimate"] - reach, upper=fitted["estimate"] + reach
        )
    return drawing.intervals(tables, "Correct intervals, and those of ordinary software", ax)


def ties(table: pd.DataFrame, slopes: pd.Index, ax: Axes | None) -> Axes:
    tables = {f"omega = {omega:g}": table.loc[omega].loc[slopes] for omega in (0, 0.5, 1)}
    return drawing.intervals(tables, "The slope under each rule for ties", ax)


def diagnostics(model: RankedModel, ax: Axes | None) -> Axes:
    tables = {}
    for stage, own in zip(model.plan.stages, model.distributions.stages, strict=True):
        if isinstance(ranks := own.ranks, ConditionalRanks):
            tenth = np.ceil(10 * pd.Series(ranks.expected_marginal_rank()).rank(pct=True))
            frame = pd.DataFrame({"rank": ranks.with_omega(0.5).values, "weight": ranks.weights})
            tables[stage.label] = pd.DataFrame(
                {
                    key: np.quantile(
                        rows["rank"], _QUANTILES, weights=rows["weight"], method="inverted_cdf"
                    )
                    for key, rows in frame.groupby(tenth)
                },
                _QUANTILES,
            ).T
    if not tables:
        raise FormulaError(
            "there is no model of ranks to diagnose: every rank in this fit is exact"
        )
    return drawing.rank_quantiles(tables, ax)
