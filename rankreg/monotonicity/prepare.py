"""From the formula, the data and the options to one process for each group."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rankreg._utils.arrays import Floats, Keys
from rankreg.data.cells import Cells
from rankreg.data.table import Table
from rankreg.data.values import keys, numbers
from rankreg.data.variables import Variables
from rankreg.diagnostics import sample as sample_checks
from rankreg.diagnostics.wording import warnings_in
from rankreg.errors import DataError, count
from rankreg.formula.tree import Marker, Node
from rankreg.model.ranking.building import StageBuilder
from rankreg.monotonicity.process import Process
from rankreg.monotonicity.windows import MIN_ROWS, bridges_gaps, group_process, unbridged
from rankreg.plan.monotonicity import MonotonicityPlan
from rankreg.sampling.rows import UsedRows, choose_rows

MAX_VECTOR_ROWS = 20_000
_MOST_TIED_PAIRS = 0.15


@dataclass(frozen=True)
class Setup:
    sample: UsedRows
    groups: Cells
    tested: tuple[int, ...]
    """The group of each process."""
    processes: tuple[Process, ...]
    outcomes: Any
    """The outcome as the user knows it, to report where the violation lies."""
    keys: Keys
    warnings: tuple[str, ...]

    @classmethod
    def of(
        cls, plan: MonotonicityPlan, table: Table, bandwidth: Any, grid: Any, **settings: Any
    ) -> "Setup":
        sample = choose_rows(table, plan.variables(), plan.condition, plan.options)
        if len(plan.regressors) > 1 and sample.nobs > MAX_VECTOR_ROWS:
            raise DataError(
                f"several regressors need every pair of rows, so the limit is {MAX_VECTOR_ROWS:,} "
                f"rows, and there are {sample.nobs:,}. Test a random sample of them."
            )
        variables = Variables.of(table, plan.variables(), sample.positions, sample.states)
        builder = StageBuilder(variables, sample.sampling.weights, plan.options)
        ranks: dict[Node, Floats] = {
            source.planned.marker: own.values for source, own in builder.fit_all(plan.stages)
        }
        if isinstance(plan.response, Marker):
            outcomes = y = ranks[plan.response]
        else:
            series = variables.series(plan.response)
            outcomes, y = series.array, keys(series, str(plan.response))
        x = np.column_stack([_regressor(node, ranks, variables) for node in plan.regressors])
        tied = _discrete(plan, x) if len(plan.regressors) > 1 else []
        groups = Cells.of(plan.given, variables)
        order = np.lexsort([x[:, 0], groups.codes])
        processes, tested, gaps, unfit = [], [], [], []
        for group, rows in enumerate(np.split(order, np.cumsum(groups.sizes())[:-1])):
            where = f" where {groups.name(group)}" if plan.given else ""
            if problem := _problem(plan, x[rows], y[rows], where):
                unfit.append(problem)
                continue
            tested.append(group)
            processes.append(group_process(x[rows], y[rows], bandwidth, grid, **settings))
            gaps += [] if bridges_gaps(bandwidth, grid) else unbridged(plan, processes[-1], where)
        if unfit and (not tested or plan.options.missing == "raise"):
            cure = " The variables after the bar must be discrete; merge small groups."
            raise DataError(f"{unfit[0]}.{cure if plan.given else ''}")
        of_sample = warnings_in(sample_checks.check(sample, variables))
        warnings = [*plan.warnings, *of_sample, *gaps[:3], *tied]
        if unfit:
            warnings.append(f"Left {count(len(unfit), 'group')} out: {'; '.join(unfit[:3])}.")
        return cls(sample, groups, tuple(tested), tuple(processes), outcomes, y, tuple(warnings))


def _regressor(node: Node, ranks: dict[Node, Floats], variables: Variables) -> Floats:
    if node in ranks:
        return ranks[node]
    return numbers(variables.series(node), f"{node}, unless it is inside r(),")


def _problem(plan: MonotonicityPlan, x: Floats, y: Keys, where: str) -> str | None:
    """Say why these rows cannot be tested."""
    if len(y) < MIN_ROWS:
        return f"too few rows: {count(len(y), 'row')}{where}, and the test needs {MIN_ROWS}"
    for node, values in zip([plan.response, *plan.regressors], [y, *x.T], strict=True):
        if values.min() == values.max():
            return f"{node} has the same value in every row{where}"
    return None


def _discrete(plan: MonotonicityPlan, x: Floats) -> list[str]:
    """With several regressors, rows that tie in any one of them are never compared."""
    warnings = []
    for node, values in zip(plan.regressors, x.T, strict=True):
        shares = np.unique(values, return_counts=True)[1] / len(values)
        problem = f"Rows with the same {node} are never compared, and {shares @ shares:.0%} of the"
        problem += f" pairs are such. To test within its values, put it after a bar: | {node}."
        if len(shares) == 2:
            raise DataError(f"{node} has only two values. {problem}")
        if shares @ shares > _MOST_TIED_PAIRS:
            warnings.append(problem)
    return warnings
