"""From the formula, the data and the options to one process for each group."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rankreg.arrays import Floats, Keys
from rankreg.checks import is_several, number, number_list, whole
from rankreg.design.cells import Cells
from rankreg.design.sample import Sample, choose_sample
from rankreg.design.table import Table
from rankreg.design.values import keys, numbers
from rankreg.design.variables import Variables
from rankreg.errors import DataError, FormulaError, count
from rankreg.formula.tree import Marker, Node
from rankreg.model.stages import StageBuilder
from rankreg.monotonicity.process import KERNELS, Process
from rankreg.plan.monotonicity import MonotonicityPlan
from rankreg.ranks.ties import TieGroups

MIN_ROWS = 10
MAX_VECTOR_ROWS = 20_000
MAX_GRID_POINTS = 1_000
_POINTS = {1: 50, 2: 12, 3: 6}


@dataclass(frozen=True)
class Setup:
    sample: Sample
    groups: Cells
    processes: tuple[Process, ...]
    outcomes: Any
    """The outcome as the user knows it, to report where the violation lies."""
    keys: Keys
    warnings: tuple[str, ...]

    @classmethod
    def of(
        cls, plan: MonotonicityPlan, table: Table, bandwidth: Any, grid: Any, **settings: Any
    ) -> "Setup":
        sample = choose_sample(table, plan.variables(), plan.condition, plan.options)
        if len(plan.regressors) > 1 and sample.nobs > MAX_VECTOR_ROWS:
            raise DataError(
                f"several regressors need every pair of rows, so the limit is {MAX_VECTOR_ROWS:,} "
                f"rows, and there are {sample.nobs:,}. Test a random sample of them."
            )
        variables = Variables.of(table, plan.variables(), sample.positions)
        builder = StageBuilder(variables, sample.weights, plan.options)
        ranks: dict[Node, Floats] = {s.marker: builder.fit(s)[1].values for s in plan.stages}
        if isinstance(plan.response, Marker):
            outcomes = y = ranks[plan.response]
        else:
            series = variables.series(plan.response)
            outcomes, y = series.array, keys(series, str(plan.response))
        x = np.column_stack([_regressor(node, ranks, variables) for node in plan.regressors])
        groups = Cells.of(plan.given, variables)
        order = np.lexsort([x[:, 0], groups.codes])
        processes, gaps = [], []
        for group, rows in enumerate(np.split(order, np.cumsum(groups.sizes())[:-1])):
            where = f" where {groups.name(group)}" if plan.given else ""
            _check_rows(plan, x[rows], y[rows], where)
            processes.append(_process(x[rows], y[rows], bandwidth, grid, **settings))
            gaps += [] if bandwidth is None else _unbridged(plan, processes[-1], where)
        warnings = (*plan.warnings, *sample.warnings, *variables.warnings, *gaps[:3])
        return cls(sample, groups, tuple(processes), outcomes, y, warnings)


def _regressor(node: Node, ranks: dict[Node, Floats], variables: Variables) -> Floats:
    if node in ranks:
        return ranks[node]
    return numbers(variables.series(node), f"{node}, unless it is inside r(),")


def _check_rows(plan: MonotonicityPlan, x: Floats, y: Keys, where: str) -> None:
    if len(y) < MIN_ROWS:
        cure = " The variables after the bar must be discrete; merge small groups." if where else ""
        raise DataError(
            f"too few rows: {count(len(y), 'row')}{where}, and the test needs {MIN_ROWS}.{cure}"
        )
    for node, values in zip([plan.response, *plan.regressors], [y, *x.T], strict=True):
        if values.min() == values.max():
            raise DataError(f"{node} has the same value in every row{where}")


def _range(x: Floats) -> Floats:
    """Return each regressor's 1st and 99th percentile or, if those are equal, its extremes."""
    low, high = np.quantile(x, [0.01, 0.99], axis=0)
    return np.where(low < high, [low, high], [x.min(axis=0), x.max(axis=0)])


def _widest_gaps(x: Floats) -> Floats:
    """Rows are compared only within a window, so a fall across a wider gap would go unseen."""
    ordered, (low, high) = np.sort(x, axis=0), _range(x)
    inside = (ordered[1:] > low) & (ordered[:-1] < high)
    return np.asarray((np.diff(ordered, axis=0) * inside).max(axis=0))


def _unbridged(plan: MonotonicityPlan, process: Process, where: str) -> list[str]:
    gaps = zip(plan.regressors, _widest_gaps(process.x), process.bandwidths, strict=True)
    return [
        f"{node} has a gap of {gap:.3g}{where}, which a bandwidth of {width:.3g} hardly bridges, "
        "so the test can miss a violation across it. Use a bandwidth as wide as the gap."
        for node, gap, width in gaps
        if gap > 1.5 * width
    ]


def _process(
    x: Floats, y: Keys, bandwidth: Any, grid: Any, kernel: str, scale: str, sign: int
) -> Process:
    rows, width = x.shape
    low, high = _range(x)
    if bandwidth is None:
        rule = 0.5 * (high - low) * (rows / 100) ** (-1 / (4 + width))
        bandwidths = np.maximum(rule, _widest_gaps(x))
    else:
        positive = number(0, ends=False)
        bandwidths = np.array(
            [positive("bandwidth", h) for h in _for_each(bandwidth, width, "bandwidth")]
        )
    is_count = not is_several(grid)
    if is_count:
        size = whole(2, MAX_GRID_POINTS)("grid", _POINTS[width] if grid is None else grid)
        axes = list(np.linspace(low, high, size, axis=1))
    else:
        listed = [grid] if width == 1 else _for_each(grid, width, "grid")
        axes = [np.sort(number_list("grid", axis, number())) for axis in listed]
    if np.prod([len(axis) for axis in axes]) > MAX_GRID_POINTS:
        raise FormulaError(f"grid= makes more than the limit of {MAX_GRID_POINTS:,} points")
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, width)
    # The scale is erratic on a handful of rows. Points that the user chose stay all the same.
    fewest = min(MIN_ROWS, rows // 3) if is_count else 2
    return Process(x, TieGroups.of(y), points, bandwidths, KERNELS[kernel], scale, sign, fewest)


def _for_each(value: Any, width: int, name: str) -> list[Any]:
    values = list(value) if is_several(value) else [value] * width
    if len(values) != width:
        raise FormulaError(f"{name}= must be a number, or a list with an entry for each regressor")
    return values
