"""monotonicity_test() and its result."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.arguments import explains_misuse, methods_explain_misuse
from rankreg._utils.arrays import Floats
from rankreg._utils.checks import number, one_of
from rankreg.data.levels import label_of
from rankreg.errors import DataError, FormulaError, count, listing, warn
from rankreg.formula.tree import plain_label
from rankreg.monotonicity.kernels import KERNELS
from rankreg.monotonicity.null import NullDistribution, null_distribution
from rankreg.monotonicity.prepare import Setup
from rankreg.monotonicity.windows import Settings
from rankreg.plan.monotonicity import MonotonicityPlan, compile_test
from rankreg.readers.sources import loaded
from rankreg.results.plots import drawing
from rankreg.results.plots.drawing import Axes
from rankreg.results.tables.facts import sample_facts
from rankreg.results.tables.report import Displayed, Report

_ROUNDING = 1e-9
"""A statistic below this is zero but for rounding."""


@methods_explain_misuse
@dataclass(frozen=True, eq=False, repr=False)
class MonotonicityTest(Displayed):
    """The result of `monotonicity_test`. A small p-value is evidence against monotonicity.

    Attributes
    ----------
    statistic : float
        The largest scaled violation, over all values of the outcome and all grid points.
    p_value : float
        The probability of so large a statistic if the outcome were independent of the regressors.
    location : dict
        Where that violation lies: the values of the regressors, the outcome and any groups.

    Examples
    --------
    >>> from rankreg import datasets
    >>> list(monotonicity_test("childHeight ~ father | gender", datasets.galton()).location)
    ['father', 'childHeight', 'gender']
    """

    statistic: float
    p_value: float
    location: dict[str, Any]
    _null: NullDistribution
    _curves: pd.Series
    """The largest violation at each grid value of the first regressor, by group."""
    _facts: tuple[tuple[str, str], ...]
    _warnings: tuple[str, ...]

    def critical_value(self, level: float = 0.95) -> float:
        """Return the value that the statistic must exceed to reject.

        Parameters
        ----------
        level : float
            0.95 and 0.05 both mean a test of size 5%.

        Examples
        --------
        >>> from rankreg import datasets
        >>> test = monotonicity_test("childHeight ~ father", datasets.galton())
        >>> test.statistic < test.critical_value(0.95)
        True
        """
        level = number(0, 1, ends=False)("level", level)
        return self._null.critical_value(min(level, 1 - level))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the statistic along the first regressor, with the 5% critical value.

        Examples
        --------
        >>> from rankreg import datasets
        >>> monotonicity_test("childHeight ~ father", datasets.galton()).plot().get_xlabel()
        'father'
        """
        return drawing.monotonicity(self._curves, self.critical_value(), self.p_value, ax)

    def _report(self) -> Report:
        row = {"test statistic": self.statistic, "5% critical value": self.critical_value()}
        table = pd.DataFrame([row | {"p_value": self.p_value}], index=[""])
        if self.statistic > _ROUNDING:
            place = listing(f"{name} = {_printed(value)}" for name, value in self.location.items())
            note = f"The largest violation is at {place}."
        else:
            note = "No pair of rows violates it on balance."
        return Report(
            "Test of stochastic monotonicity", self._facts, table, (note,), self._warnings
        )


@explains_misuse
def monotonicity_test(
    formula: str,
    data: Any,
    *,
    bandwidth: Any = None,
    kernel: str = "epanechnikov",
    grid: Any = None,
    direction: str = "increasing",
    scale: str = "u_statistic",
    method: str | None = None,
    reps: int | None = None,
    seed: int = 0,
    subset: str | None = None,
    missing: str = "drop",
    weights: Any = None,
    cluster: Any = None,
) -> MonotonicityTest:
    """Test that the whole distribution of an outcome shifts one way as a regressor rises.

    Parameters
    ----------
    formula : str
        ``y ~ x``, ``y ~ r(x)``, ``y ~ x1 + x2``, or ``y ~ x | g`` within discrete groups.
    data : table, dict of columns, path, or Sample
    bandwidth : float or list of float, optional
        In the regressor's units. The default is ``0.5 * range * (n / 100) ** (-1 / (4 + d))``,
        for d regressors, with the range from the 1st to the 99th percentile. A wider gap
        between values then gets a window of its own.
    kernel : {"epanechnikov", "biweight"}
    grid : int or list, optional
        A count of points over that range, or the points, with a list for each regressor.
    direction : {"increasing", "decreasing"}
        The null hypothesis.
    scale : {"u_statistic", "density"}
        How the process is standardised. The second is the paper's remark 2.3.
    method : {"bootstrap", "multiplier", "refined", "gumbel"}, optional
        The default shuffles the outcome or, where that would be slow, draws normal multipliers.
    reps, seed : int
        The bootstrap's draws, 999 by default, and their seed.
    subset, missing, weights, cluster
        As in `fit`, with one dimension of clusters. Weights and clusters need the multipliers.

    Examples
    --------
    >>> from rankreg import datasets
    >>> monotonicity_test("childHeight ~ father", datasets.galton()).p_value > 0.05
    True
    """
    options = {
        "subset": subset,
        "missing": missing,
        "seed": seed,
        "weights": weights,
        "cluster": cluster,
    }
    table, options = loaded(formula, data, options)
    plan = compile_test(formula, options, table.columns)
    kernel = one_of(*KERNELS)("kernel", kernel)
    scale = one_of("u_statistic", "density")("scale", scale)
    direction = one_of("increasing", "decreasing")("direction", direction)
    if scale == "density" and len(plan.regressors) > 1:
        raise FormulaError("scale='density' exists for one regressor only. Remove it.")
    sign = 1 if direction == "increasing" else -1
    settings = Settings(bandwidth=bandwidth, grid=grid, kernel=kernel, scale=scale, sign=sign)
    setup = Setup.of(plan, table, settings)
    peaks = _find_peaks(plan, setup)
    null, inference = null_distribution(setup.processes, method, reps, plan.options)

    warnings = setup.warnings
    n_points = sum(len(process.points) for process in setup.processes)
    about_grid = f"{count(n_points, 'point')}."
    if peaks.n_skipped:
        skipped = f"Skipped {count(peaks.n_skipped, 'grid point')} with too few rows nearby."
        about_grid += f" {skipped}"
        if settings.lists_points:  # an evenly spaced grid often has points in thin tails
            warnings += (skipped,)
    for message in warnings:
        warn(message)

    bandwidths = np.array([process.bandwidths for process in setup.processes])
    about_bandwidths = listing(_printed_range(by_group) for by_group in bandwidths.T)
    facts = (
        ("Formula", formula),
        ("Null", f"{plan.response} is stochastically {direction} in {listing(plan.regressors)}"),
        *sample_facts(setup.sample, plan.condition, plan.options),
        ("Kernel", f"{kernel}, bandwidth {about_bandwidths}; {scale} scale"),
        ("Grid", about_grid),
        ("Inference", inference),
    )
    statistic = float(peaks.curves.max())
    return MonotonicityTest(
        statistic=statistic,
        p_value=null.p_value(statistic),
        location=peaks.location,
        _null=null,
        _curves=peaks.curves,
        _facts=facts,
        _warnings=warnings,
    )


def _printed(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else label_of(value)


def _printed_range(values: Floats) -> str:
    """Return "1.5 to 2", or a single number if both ends print alike."""
    low, high = f"{values.min():.4g}", f"{values.max():.4g}"
    return low if low == high else f"{low} to {high}"


@dataclass(frozen=True)
class _Peaks:
    """The largest violations in the sample."""

    curves: pd.Series
    """The largest at each grid value of the first regressor, by group."""
    location: dict[str, Any]
    """The value of each variable at the largest of all."""
    n_skipped: int
    """The number of grid points that had too few rows near them."""


def _find_peaks(plan: MonotonicityPlan, setup: Setup) -> _Peaks:
    names = [plain_label(node) for node in (*plan.regressors, plan.response, *plan.given)]
    group_levels = setup.groups.index()
    curves = {}
    n_skipped = 0
    highest = -np.inf
    location: list[Any] = []
    for group, process in zip(setup.tested, setup.processes, strict=True):
        usable, heights, places = process.peaks()
        if not len(usable):
            where = setup.groups.name(group) or "the sample"
            raise DataError(
                f"no grid point has enough different rows near it in {where}. "
                "Use a wider bandwidth, or a grid in the regressor's units."
            )
        n_skipped += len(process.points) - len(usable)
        points = process.points[usable]
        by_point = pd.Series(heights, pd.Index(points[:, 0], name=names[0]))
        curves[setup.groups.name(group)] = by_point.groupby(level=0).max()
        top = heights.argmax()
        if heights[top] > highest:
            highest = heights[top]
            row_with_outcome = np.argmax(setup.keys == process.y.distinct[places[top]])
            outcome = setup.outcomes[row_with_outcome]
            location = [*points[top], outcome, *(levels[group] for levels in group_levels)]
    plain = [value.item() if isinstance(value, np.generic) else value for value in location]
    return _Peaks(
        curves=pd.concat(curves, names=["group"]),
        location=dict(zip(names, plain, strict=True)),
        n_skipped=n_skipped,
    )
