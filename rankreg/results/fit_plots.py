"""What each picture of a fit shows. plots.py draws it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rankreg.arrays import Floats
from rankreg.data.levels import label_of
from rankreg.errors import FormulaError
from rankreg.inference.normal import two_sided
from rankreg.model.base import Model, extremes
from rankreg.model.ranked import RankedModel
from rankreg.ranks.conditional import ConditionalRanks
from rankreg.results import plots
from rankreg.results.estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POINTS = np.linspace(0, 1, 11).tolist()
_BINS, _FEWEST_IN_BIN = 20, 15
_QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]


def scatter(model: Model, line: Estimates, ax: Axes | None) -> Axes:
    """`line` is the expected rank at POINTS."""
    rows = model.scatter()
    count = len(line.coef()) // len(POINTS)
    table = line.tidy() if count <= plots.MOST_SERIES else line.coef().to_frame()
    lines, points = {}, {}
    for group, (low, high) in enumerate(extremes(rows.x, rows.groups)):
        own = table.iloc[group * len(POINTS) : (group + 1) * len(POINTS)]
        name = label_of(own.index[0][:-1]) if count > 1 else rows.legend
        lines[name] = _clipped(own.set_axis(POINTS), low, high)
        if count <= plots.MOST_SERIES:
            inside = rows.groups == group
            bins = min(_BINS, 2 * _BINS // count)  # so that many groups do not crowd each other
            points[name] = _binned(rows.x[inside], rows.y[inside], rows.weights[inside], bins)
    title = model.plan.formula + (f": {count:,} groups" if count > plots.MOST_SERIES else "")
    outcome = model.plan.label(model.plan.response)
    legend = ", ".join(map(str, table.index.names[:-1]))
    labels = title, rows.label, f"Mean of {outcome}"
    return plots.lines_and_points(lines, points, labels, legend, ax)


def _clipped(line: pd.DataFrame, low: float, high: float) -> pd.DataFrame:
    """Draw a line only over the ranks that its group has."""
    at = np.unique(np.clip(line.index, low, high))
    return pd.DataFrame({name: np.interp(at, line.index, own) for name, own in line.items()}, at)


def _binned(x: Floats, y: Floats, weights: Floats, most: int) -> pd.Series:
    edges = np.quantile(x, np.linspace(0, 1, int(np.clip(len(x) // _FEWEST_IN_BIN, 2, most)) + 1))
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
    for stage, ranks in zip(model.plan.stages, model.first.stages, strict=True):
        if isinstance(ranks, ConditionalRanks):
            tenth = np.ceil(10 * pd.Series(ranks.location()).rank(pct=True))
            frame = pd.DataFrame({"rank": ranks.with_omega(0.5).values, "weight": ranks.weights})
            tables[stage.label] = pd.DataFrame(
                {
                    key: np.quantile(
                        own["rank"], _QUANTILES, weights=own["weight"], method="inverted_cdf"
                    )
                    for key, own in frame.groupby(tenth)
                },
                _QUANTILES,
            ).T
    if not tables:
        raise FormulaError("there is no first stage to diagnose: every rank in this fit is exact")
    return plots.rank_quantiles(tables, ax)
