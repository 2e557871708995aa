"""monotonicity_test() and its result."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.arguments import explains_misuse, methods_explain_misuse
from rankreg._utils.arrays import generator
from rankreg._utils.checks import integer_between, number, one_of
from rankreg.data.levels import label_of
from rankreg.data.table import Table
from rankreg.errors import DataError, FormulaError, count, listing, warn
from rankreg.formula.tree import plain_label
from rankreg.monotonicity.null import ExtremeValue, Shuffled, norming_constant
from rankreg.monotonicity.prepare import Setup
from rankreg.monotonicity.process import KERNELS
from rankreg.plan.monotonicity import MonotonicityPlan, compile_test
from rankreg.plan.options import MAX_REPS
from rankreg.results.facts import sample_facts
from rankreg.results.plots import drawing
from rankreg.results.plots.drawing import Axes
from rankreg.results.tables.report import Displayed, Report

_REPS = 999
_QUICK = 1_000_000
"""Rows times grid points up to which the bootstrap is the default."""
_MOST_SHUFFLED = 100_000_000


@methods_explain_misuse
@dataclass(frozen=True, eq=False, repr=False)
class MonotonicityTest(Displayed):
    """The result of `monotonicity_test`. A small p-value is evidence against monotonicity.

    Attributes
    ----------
    statistic : float
        The largest scaled violation, over all values of the outcome and all grid points.
    p_value : float
    location : dict
        Where it lies: the value of each regressor, of the outcome, and of each grouping variable.

    Examples
    --------
    >>> from rankreg import datasets
    >>> list(monotonicity_test("childHeight ~ father | gender", datasets.galton()).location)
    ['father', 'childHeight', 'gender']
    """

    statistic: float
    p_value: float
    location: dict[str, Any]
    _null: ExtremeValue | Shuffled
    _curves: pd.Series
    """The largest value over y, by group and first regressor."""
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
        place = listing(
            f"{name} = {f'{value:.4g}' if isinstance(value, float) else label_of(value)}"
            for name, value in self.location.items()
        )
        note = (
            f"The largest violation is at {place}."
            if self.statistic > 1e-9
            else "No pair of rows violates it on balance."
        )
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
) -> MonotonicityTest:
    """Test that the whole distribution of an outcome shifts one way as a regressor rises.

    Parameters
    ----------
    formula : str
        ``y ~ x``, ``y ~ r(x)``, ``y ~ x1 + x2``, or ``y ~ x | g`` within discrete groups.
    data : table or dict of columns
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
    subset, missing
        As in `fit`.

    Examples
    --------
    >>> from rankreg import datasets
    >>> monotonicity_test("childHeight ~ father", datasets.galton()).p_value > 0.05
    True
    """
    table = Table.of(data)
    plan = compile_test(
        formula, {"subset": subset, "missing": missing, "seed": seed}, table.columns
    )
    kernel = one_of(*KERNELS)("kernel", kernel)
    scale = one_of("u_statistic", "density")("scale", scale)
    sign = 1 if one_of("increasing", "decreasing")("direction", direction) == "increasing" else -1
    if scale == "density" and len(plan.regressors) > 1:
        raise FormulaError("scale='density' exists for one regressor only. Remove it.")
    setup = Setup.of(plan, table, bandwidth, grid, kernel=kernel, scale=scale, sign=sign)
    curves, location, skipped = _peaks(plan, setup)
    null, how = _null(setup, method, reps, plan.options.seed)
    warnings = setup.warnings + (skipped if np.iterable(grid) else ())
    for message in warnings:
        warn(message)
    widths = np.array([process.bandwidths for process in setup.processes])
    points = count(sum(len(process.points) for process in setup.processes), "point")
    facts = (
        ("Formula", formula),
        ("Null", f"{plan.response} is stochastically {direction} in {listing(plan.regressors)}"),
        *sample_facts(setup.sample, plan.condition, plan.options),
        ("Kernel", f"{kernel}, bandwidth {listing(_span(own) for own in widths.T)}; {scale} scale"),
        ("Grid", " ".join([f"{points}.", *skipped])),
        ("Inference", how),
    )
    statistic = float(curves.max())
    return MonotonicityTest(
        statistic, null.p_value(statistic), location, null, curves, facts, warnings
    )


def _span(values: Any) -> str:
    return " to ".join(dict.fromkeys(f"{value:.4g}" for value in (values.min(), values.max())))


def _peaks(
    plan: MonotonicityPlan, setup: Setup
) -> tuple[pd.Series, dict[str, Any], tuple[str, ...]]:
    """Return the statistic along the first regressor, its peak's place, and any skipped points."""
    names = [plain_label(node) for node in (*plan.regressors, plan.response, *plan.given)]
    curves, best, skipped, levels = {}, (-1.0, list[Any]()), 0, setup.groups.index()
    for group, process in zip(setup.tested, setup.processes, strict=True):
        used, values, places = process.peaks()
        if not len(used):
            where = setup.groups.name(group) or "the sample"
            raise DataError(
                f"no grid point has enough different rows near it in {where}. "
                "Use a wider bandwidth, or a grid in the regressor's units."
            )
        skipped += len(process.points) - len(used)
        along = pd.Series(values, pd.Index(process.points[used, 0], name=names[0]))
        curves[setup.groups.name(group)] = along.groupby(level=0).max()
        if values[top := values.argmax()] > best[0]:
            y = setup.outcomes[np.argmax(setup.keys == process.y.distinct[places[top]])]
            best = values[top], [*process.points[used[top]], y, *(own[group] for own in levels)]
    location = {
        n: v.item() if isinstance(v, np.generic) else v for n, v in zip(names, best[1], strict=True)
    }
    note = f"Skipped {count(skipped, 'grid point')} with too few rows nearby."
    return pd.concat(curves, names=["group"]), location, (note,) if skipped else ()


def _null(
    setup: Setup, method: str | None, reps: int | None, seed: int
) -> tuple[ExtremeValue | Shuffled, str]:
    size = sum(len(process.x) * len(process.points) for process in setup.processes)
    if method is None:
        method = "bootstrap" if size <= _QUICK else "multiplier"
    method = one_of("bootstrap", "multiplier", "refined", "gumbel")("method", method)
    if method in ("refined", "gumbel"):
        if reps is not None:
            raise FormulaError(f"reps= would be ignored with method={method!r}. Remove one.")
        constants = [
            norming_constant(
                np.ptp(process.points, axis=0) / process.bandwidths, process.kernel.curvature
            )
            for process in setup.processes
        ]
        null = ExtremeValue(np.array(constants), setup.processes[0].x.shape[1], method == "refined")
        return null, f"{method} extreme-value distribution, which is conservative"
    if method == "bootstrap" and size > _MOST_SHUFFLED:
        raise DataError(
            f"the bootstrap would hold {size:,} scores, and the limit is {_MOST_SHUFFLED:,}. "
            "Use method='multiplier', or fewer grid points."
        )
    reps = integer_between(19, MAX_REPS)("reps", _REPS if reps is None else reps)
    rng = generator(seed, "shuffle")
    if method == "bootstrap":
        draws, how = (
            [own.shuffled_peaks(reps, rng) for own in setup.processes],
            "bootstrap, shuffling the outcome",
        )
    else:
        draws, how = (
            [own.simulated_peaks(reps, rng) for own in setup.processes],
            "multiplier bootstrap on binned data",
        )
    return Shuffled(np.max(draws, axis=0)), f"{how}; {reps:,} draws, seed {seed}"
