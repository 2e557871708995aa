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
from rankreg.monotonicity.windows import MIN_ROWS, Settings, gap_warnings, group_process
from rankreg.plan.monotonicity import MonotonicityPlan
from rankreg.sampling.rows import UsedRows, choose_rows
from rankreg.sampling.sampling import Sampling

MAX_VECTOR_ROWS = 20_000
"""With several regressors, the time grows with the square of the number of rows."""
_MAX_TIED_PAIRS = 0.15
"""A regressor gets a warning if its ties keep over this share of the pairs from being compared."""
_MAX_EXAMPLES = 3
"""Many groups can have the same problem, and only so many are reported."""


@dataclass(frozen=True)
class Setup:
    """The data of a test, with a process for each group that can be tested."""

    sample: UsedRows
    groups: Cells
    """The groups that the variables after the bar define. Without a bar there is one."""
    tested: tuple[int, ...]
    """The number of each process's group."""
    processes: tuple[Process, ...]
    outcomes: Any
    """Each row's outcome as the user knows it, to report where the violation lies."""
    keys: Keys
    """Each row's outcome as a number, by which the rows are ordered."""
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, plan: MonotonicityPlan, table: Table, settings: Settings) -> "Setup":
        """Choose the rows, compute the variables, and split them into groups."""
        sample = choose_rows(table, plan.variables(), plan.condition, plan.options)
        if len(plan.regressors) > 1 and sample.nobs > MAX_VECTOR_ROWS:
            raise DataError(
                f"several regressors need every pair of rows, so the limit is {MAX_VECTOR_ROWS:,} "
                f"rows, and there are {sample.nobs:,}. Test a random sample of them."
            )
        variables = Variables.of(table, plan.variables(), sample.positions, sample.states)
        builder = StageBuilder(variables, sample.sampling.weights, plan.options)
        ranks: dict[Node, Floats] = {
            source.planned.marker: fitted.values for source, fitted in builder.fit_all(plan.stages)
        }
        if isinstance(plan.response, Marker):
            outcomes = y = ranks[plan.response]
        else:
            series = variables.series(plan.response)
            outcomes = series.array
            y = keys(series, str(plan.response))
        x = np.column_stack([_regressor(node, ranks, variables) for node in plan.regressors])
        about_ties = _check_ties(plan, x) if len(plan.regressors) > 1 else []
        groups = Cells.of(plan.given, variables)
        processes, problems, about_gaps = _processes_by_group(
            plan, groups, x, y, sample.sampling, settings
        )
        if problems and (not processes or plan.options.missing == "raise"):
            cure = " The variables after the bar must be discrete; merge small groups."
            raise DataError(f"{problems[0]}.{cure if plan.given else ''}")

        about_sample = warnings_in(sample_checks.check(sample, variables))
        warnings = [*plan.warnings, *about_sample, *about_gaps[:_MAX_EXAMPLES], *about_ties]
        if problems:
            examples = "; ".join(problems[:_MAX_EXAMPLES])
            warnings.append(f"Left {count(len(problems), 'group')} out: {examples}.")
        return cls(
            sample=sample,
            groups=groups,
            tested=tuple(processes),
            processes=tuple(processes.values()),
            outcomes=outcomes,
            keys=y,
            warnings=tuple(warnings),
        )


def _processes_by_group(
    plan: MonotonicityPlan,
    groups: Cells,
    x: Floats,
    y: Keys,
    sampling: Sampling,
    settings: Settings,
) -> tuple[dict[int, Process], list[str], list[str]]:
    """Return the processes by group number, why other groups have none, and warnings of gaps."""
    processes = {}
    problems = []
    about_gaps = []
    units = sampling.unit_of_row
    order = np.lexsort([x[:, 0], groups.codes])  # by group, and then by the first regressor
    for group, rows in enumerate(np.split(order, np.cumsum(groups.sizes())[:-1])):
        where = f" where {groups.name(group)}" if plan.given else ""
        problem = _why_untestable(plan, x[rows], y[rows], where)
        if problem:
            problems.append(problem)
            continue
        design = sampling.weights[rows], units[rows]
        processes[group] = group_process(x[rows], y[rows], *design, settings)
        if not settings.bridges_gaps:
            about_gaps += gap_warnings(plan, processes[group], where)
    return processes, problems, about_gaps


def _regressor(node: Node, ranks: dict[Node, Floats], variables: Variables) -> Floats:
    """Return a regressor's values: its ranks if it has any, and otherwise its numbers."""
    if node in ranks:
        return ranks[node]
    return numbers(variables.series(node), f"{node}, unless it is inside r(),")


def _why_untestable(plan: MonotonicityPlan, x: Floats, y: Keys, where: str) -> str | None:
    """Say why the rows of one group cannot be tested, or return None if they can."""
    if len(y) < MIN_ROWS:
        return f"too few rows: {count(len(y), 'row')}{where}, and the test needs {MIN_ROWS}"
    for node, values in zip([plan.response, *plan.regressors], [y, *x.T], strict=True):
        if values.min() == values.max():
            return f"{node} has the same value in every row{where}"
    return None


def _check_ties(plan: MonotonicityPlan, x: Floats) -> list[str]:
    """Return a warning for each regressor with many ties, and refuse one with only two values.

    With several regressors, two rows that tie in any one of them are never compared.
    """
    warnings = []
    for node, values in zip(plan.regressors, x.T, strict=True):
        _, sizes = np.unique(values, return_counts=True)
        shares = sizes / len(values)
        tied_pairs = shares @ shares
        problem = (
            f"Rows with the same {node} are never compared, and {tied_pairs:.0%} of the pairs are "
            f"such. To test within its values, put it after a bar: | {node}."
        )
        if len(shares) == 2:
            raise DataError(f"{node} has only two values. {problem}")
        if tied_pairs > _MAX_TIED_PAIRS:
            warnings.append(problem)
    return warnings
