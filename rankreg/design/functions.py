"""Factors that are functions of ranks, or of an imputed value, computed anew in each draw."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from rankreg._utils.arrays import Floats
from rankreg.data.evaluate import Evaluator, columns_of
from rankreg.data.levels import Levels
from rankreg.data.operators import truth
from rankreg.data.values import numbers
from rankreg.data.variables import Variables, undefined
from rankreg.errors import DataError, Degenerate, count
from rankreg.formula.tree import Derived, Node, NormalQuantileOf, RankOf, is_derived
from rankreg.plan.plan import Plan
from rankreg.plan.rank_functions import has_steps

_STEP = 1e-6
"""The step of a finite difference, as a share of the highest rank."""


@dataclass(frozen=True, eq=False)
class RankFunction:
    """A factor such as I(r(x)^2) or cut(r(x), 10), in the rows of `evaluator`.

    What it learned in the fit, such as the knots of a spline, stays fixed when the ranks change.
    """

    node: Node
    evaluator: Evaluator
    inputs: Mapping[Derived, int]
    """The position in `ranks` of each rank that it reads. An imputed value follows the ranks."""
    is_stepped: bool
    """Whether it can jump when an input changes a little."""
    levels: Levels | None = None
    """Its levels in the fit, if it is a category."""
    _at_points: dict[float, Floats] = field(default_factory=dict)
    """A cache of its columns at single ranks."""

    @classmethod
    def of(
        cls, plan: Plan, node: Node, variables: Variables, levels: Levels | None = None
    ) -> "RankFunction":
        names = columns_of([node], summarised=True)
        inputs = {
            name: plan.stage_of(name.marker) if isinstance(name, RankOf) else len(plan.stages)
            for name in names
            if isinstance(name, Derived)
        }
        columns = {
            name.name: variables.series(name)
            for name in names
            if name not in inputs and name in variables.values
        }
        evaluator = Evaluator(columns, variables.rows, variables.frequency, variables.states)
        return cls(node, evaluator, inputs, has_steps(node, lambda _: True), levels)

    @property
    def stages(self) -> tuple[int, ...]:
        return tuple(position for name, position in self.inputs.items() if isinstance(name, RankOf))

    def value(self, ranks: Sequence[Floats]) -> Any:
        """Return a Series, or a DataFrame of basis columns."""
        columns = dict(self.evaluator.columns)
        for name, position in self.inputs.items():
            values = ranks[position]
            if isinstance(name, NormalQuantileOf):
                values = special.ndtri(values / name.scale)
            if self.is_stepped:
                # Rounding error must not carry a rank of exactly 0.3 across a step at 0.3.
                values = values.round(12)
            columns[name.name] = pd.Series(values, name=name.name)
        rows = len(ranks[next(iter(self.inputs.values()))])
        return replace(self.evaluator, columns=columns, rows=rows).value(self.node)

    def selects(self, ranks: Sequence[Floats]) -> Floats:
        """Read the factor as a condition: return 1 where it holds, and 0 in every other row."""
        return np.asarray(truth(self.value(ranks)).to_numpy(dtype=float, na_value=0))

    def values(self, ranks: Sequence[Floats]) -> Floats:
        """Return the factor's columns, as an array of columns by rows."""
        first, *others = (ranks[position] for position in self.inputs.values())
        varies_by_row = others or self.evaluator.columns or np.ptp(first)
        if varies_by_row:
            return self._columns(ranks)
        # expected_rank() gives every row the same rank, and the same again in each draw.
        point = float(first[0])
        if point not in self._at_points:
            self._at_points[point] = self._columns([stage_ranks[:1] for stage_ranks in ranks])
        one_row = self._at_points[point]
        return np.broadcast_to(one_row, (len(one_row), len(first)))

    def _columns(self, ranks: Sequence[Floats]) -> Floats:
        value = self.value(ranks)
        bad = undefined(value)
        if bad.any():
            raise Degenerate(
                f"{self.node} is infinite or undefined where {self.describe(ranks, bad)}"
            )
        if self.levels:
            found, codes = Levels.of(value)
            codes = self.levels.find(found.values)[codes]
            if codes.min() < 0:
                where = self.describe(ranks, codes < 0)
                raise Degenerate(f"{self.node} has a level that no fitted row has, where {where}")
            return np.asarray(codes == np.arange(len(self.levels.values))[:, None], dtype=float)
        if isinstance(value, pd.DataFrame):
            return np.asarray(value.to_numpy().T)
        return numbers(value, str(self.node))[None]

    def describe(self, ranks: Sequence[Floats], rows: Any) -> str:
        """Say what the inputs are in the first of the marked rows, for an error message."""
        return ", ".join(
            f"{name} is {ranks[position][rows][0]:g}" for name, position in self.inputs.items()
        )

    def derivative(self, ranks: Sequence[Floats], stage: int) -> Floats:
        """Return the derivative of the columns in a stage's ranks, by a central difference.

        A factor with steps has no derivative, and gets zeros. Those serve only checks: the standard
        errors of such a fit come from resampling.
        """
        columns = [
            name
            for name, position in self.inputs.items()
            if position == stage and isinstance(name, RankOf)
        ]
        rank = columns[0]
        if has_steps(self.node, lambda column: column in columns):
            return np.zeros_like(self.values(ranks))
        # Both points stay among the possible ranks, since qnorm(r(x)) has no value at the ends.
        step = _STEP * rank.scale
        lower = np.maximum(ranks[stage] - step, ranks[stage] / 2)
        upper = np.minimum(ranks[stage] + step, (ranks[stage] + rank.scale) / 2)
        at_lower = self._columns([*ranks[:stage], lower, *ranks[stage + 1 :]])
        at_upper = self._columns([*ranks[:stage], upper, *ranks[stage + 1 :]])
        return np.asarray((at_upper - at_lower) / (upper - lower))


def with_computed(plan: Plan, variables: Variables, ranks: Sequence[Floats]) -> Variables:
    """Add the plan's functions of ranks to the variables. Bases and breaks are learned here."""
    nodes = [factor for factor in plan.factors() if is_derived(factor)]
    if not nodes:
        return variables
    variables = replace(variables, states=deepcopy(variables.states))
    values = dict(variables.values)
    for node in nodes:
        function = RankFunction.of(plan, node, variables)
        values[node] = function.value(ranks)
        bad = undefined(values[node])
        if bad.any():
            raise DataError(
                f"{node} is infinite or undefined in {count(int(bad.sum()), 'row')}, first where "
                f"{function.describe(ranks, bad)}. Change the expression."
            )
    return replace(variables, values=values)
