"""What each picture of a fit shows. plots.py draws it."""

import numpy as np
import pandas as pd

from rankreg.arrays import Floats
from rankreg.data.bases import Known
from rankreg.data.cells import Cells
from rankreg.data.levels import label_of
from rankreg.errors import FormulaError
from rankreg.estimators.measurement_error.integrals import observed_ranks
from rankreg.inference.normal import two_sided
from rankreg.measures.pairs import regressor_stage
from rankreg.model import LatentModel, Model, RankedModel
from rankreg.ranks.conditional import ConditionalRanks
from rankreg.results import plots
from rankreg.results.estimates import Estimates
from rankreg.results.plots import Axes

POINTS = np.linspace(0, 1, 11).tolist()
_BINS, _FEWEST_IN_BIN = 20, 15
_QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]


def scatter(model: Model, line: Estimates, ax: Axes | None) -> Axes:
    """Draw each group's `line`, which is its expected rank at POINTS, and its binned means."""
    stage, weights = regressor_stage(model, None), model.rows.sampling.weights[model.rows.regressed]
    if isinstance(model, LatentModel):
        groups, single = Cells.of([], model.variables), "observed ranks (the line is corrected)"
        y, x = (observed_ranks(side.values, weights) for side in model.distributions.sides)
    else:
        groups, single, x = model.layout.groups[stage], "", model.distributions.ranks[stage]
        # The line plus the residual is the outcome, net of the other regressors.
        ends = line.coef().to_numpy().reshape(len(groups), -1)[:, [0, -1]][groups.codes]
        y = ends[:, 0] + x * (ends[:, 1] - ends[:, 0]) + model.fit.residuals
    count, lines, points, copies = len(groups), {}, {}, model.rows.of_regression.counts
    table = line.tidy() if count <= plots.MOST_SERIES else line.coef().to_frame()
    for group, (low, high) in enumerate(groups.extremes(x)):
        own = table.iloc[group * len(POINTS) : (group + 1) * len(POINTS)]
        name = label_of(own.index[0][:-1]) if count > 1 else single
        lines[name] = _clipped(own.set_axis(POINTS), low, high)
        if count <= plots.MOST_SERIES:
            inside = groups.codes == group
            bins = min(_BINS, 2 * _BINS // count)  # so that many groups do not crowd each other
            known = Known.of(pd.Series(x[inside]), None if copies is None else copies[inside])
            points[name] = _binned(known, y[inside], weights[inside], bins)
    title = model.plan.formula + (f": {count:,} groups" if count > plots.MOST_SERIES else "")
    outcome = model.plan.label(model.plan.response)
    legend = ", ".join(map(str, table.index.names[:-1]))
    labels = title, model.plan.stages[stage].label, f"Mean of {outcome}"
    return plots.lines_and_points(lines, points, labels, legend, ax)


def _clipped(line: pd.DataFrame, low: float, high: float) -> pd.DataFrame:
    """Draw a line only over the ranks that its group has."""
    at = np.unique(np.clip(line.index, low, high))
    return pd.DataFrame({name: np.interp(at, line.index, own) for name, own in line.items()}, at)


def _binned(known: Known, y: Floats, weights: Floats, most: int) -> pd.Series:
    bins, x = int(np.clip(known.counts.sum() // _FEWEST_IN_BIN, 2, most)), known.values
    edges = known.quantiles(np.linspace(0, 1, bins + 1))
    codes = np.unique(np.searchsorted(edges[1:-1], x), return_inverse=True)[1]
    totals = np.bincount(codes, weights)
    return pd.Series(
        np.bincount(codes, weights * y) / totals, np.bincount(codes, weights * x) / totals
    )


def errors(fitted: pd.DataFrame, standard_errors: pd.DataFrame, ax: Axes | None) -> Axes:
    tables = {"correct": fitted}
    for column in standard_errors.columns[1:]:
        reach = two_sided(0.95) * standard_errors[column].loc[fitted.index]
        tables[column.replace("eicker_white", "Eicker-White")] = fitted.assign(
            lower=fitted["estimate"] - reach, upper=fitted["estimate"] + reach
        )
    return plots.intervals(tables, "Correct intervals, and those of ordinary software", ax)


def ties(table: pd.DataFrame, slopes: pd.Index, ax: Axes | None) -> Axes:
    tables = {f"omega = {omega:g}": table.loc[omega].loc[slopes] for omega in (0, 0.5, 1)}
    return plots.intervals(tables, "The slope under each rule for ties", ax)


def diagnostics(model: RankedModel, ax: Axes | None) -> Axes:
    tables = {}
    for stage, own in zip(model.plan.stages, model.distributions.stages, strict=True):
        if isinstance(ranks := own.ranks, ConditionalRanks):
            tenth = np.ceil(10 * pd.Series(ranks.location()).rank(pct=True))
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
    return plots.rank_quantiles(tables, ax)
