"""Which picture suits the estimates of a measure. drawing.py draws it."""

from typing import Any, Protocol

import numpy as np
import pandas as pd

from rankreg._utils.checks import one_of
from rankreg.errors import FormulaError
from rankreg.measures.definition import Curves, Measure
from rankreg.results.plots import drawing
from rankreg.results.plots.drawing import Axes


class Tables(Protocol):
    """The tables of an Estimates. Its errors are computed only if a picture asks for them."""

    def coef(self) -> pd.Series: ...

    def tidy(self) -> pd.DataFrame: ...

    def compare_errors(self) -> pd.DataFrame: ...


def plot(result: Tables, measure: Measure, kind: Any, ax: Axes | None) -> Axes:
    if isinstance(ax, str):
        raise FormulaError(f"name the kind of plot, as in plot(kind={ax!r})")
    if kind is None:
        return _usual_picture(result, measure, ax)
    if one_of("errors", "deviation")("kind", kind) == "errors":
        return drawing.errors(result.tidy(), result.compare_errors(), ax)
    return drawing.deviations(_from_independence(result.coef(), measure), measure.title, ax)


def _usual_picture(result: Tables, measure: Measure, ax: Axes | None) -> Axes:
    has_several = len(measure.index) > 1
    if measure.is_matrix:
        return drawing.heatmap(result.coef(), measure.title, ax)
    if measure.before_shrinking is not None:
        table = result.tidy().assign(before=measure.before_shrinking)
        return drawing.before_and_after(table, measure.title, ax)
    if measure.concentration is not None:
        return drawing.concentration_curves(measure.concentration, measure.title, ax)
    if measure.is_curve and has_several:
        return drawing.curve(result.tidy(), measure.title, ax)
    if measure.curves is not None and has_several:
        return _beside_observed(result.tidy(), measure, measure.curves, ax)
    return drawing.intervals({"": result.tidy()}, measure.title, ax)


def _beside_observed(
    table: pd.DataFrame, measure: Measure, curves: Curves, ax: Axes | None
) -> Axes:
    """Draw corrected curves, and those that ignore the measurement error."""
    index = measure.index
    observed = pd.Series(measure.statistic(curves.observed()).values, index)
    if len(index.levels[0]) > 1:
        labels = drawing.Labels(measure.title, curves.x, curves.y)
        return drawing.curves(table, observed, labels, ax)
    # With one value of the regressor, the curve runs along the other level of the index.
    labels = drawing.Labels(measure.title, index.names[1], curves.y)
    return drawing.curves(table.swaplevel(), observed.swaplevel(), labels, ax)


def _from_independence(shares: pd.Series, measure: Measure) -> pd.Series:
    """Return each share of a transition matrix as a percentage above that of independence."""
    if not measure.is_matrix:
        raise FormulaError("plot(kind='deviation') is for the result of transition_matrix()")
    if not measure.edges:
        raise FormulaError("this file does not have the edges of its bins. Fit the model again.")
    # Under independence, a destination gets a share that equals its width, from every origin.
    widths = np.diff(measure.edges)
    return 100 * (shares / np.tile(widths, len(shares) // len(widths)) - 1)
