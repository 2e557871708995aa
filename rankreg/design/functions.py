"""Factors that are functions of ranks, or of an imputed value, computed anew in each draw."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg.data.evaluate import Evaluator, columns_of
from rankreg.data.levels import Levels
from rankreg.data.operators import truth
from rankreg.data.values import numbers
from rankreg.data.variables import Variables, undefined
from rankreg.errors import DataError, Degenerate, count
from rankreg.formula.tree import Derived, Node, RankOf, is_computed
from rankreg.plan.plan import Plan
from rankreg.plan.rank_functions import has_steps

_STEP = 1e-6
"""The step of a finite difference, as a share of the highest rank."""


@dataclass(frozen=True, eq=False)
class RankFunction:
    """One such factor, in the rows of `evaluator`. What it learned in the fit stays fixed."""

    node: Node
    evaluator: Evaluator
    inputs: Mapping[Derived, int]
    """The place of each derived column among the design's inputs."""
    is_stepped: bool
    levels: Levels | None = None
    _at_points: dict[float, Floats] = field(default_factory=dict)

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
            n.name: variables.series(n) for n in names if n not in inputs and n in variables.values
        }
        evaluator = Evaluator(columns, variables.rows, variables.counts, variables.states)
        return cls(node, evaluator, inputs, has_steps(node, lambda _: True), levels)

    @property
    def stages(self) -> tuple[int, ...]:
        return tuple(place for name, place in self.inputs.items() if isinstance(name, RankOf))

    def value(self, ranks: Sequence[Floats]) -> Any:
        """Return a Series, or a DataFrame of basis columns."""
        # Rounding error must not carry a rank of exactly 0.3 across a step at 0.3.
        own = {
            name.name: pd.Series(
                ranks[place].round(12) if self.is_stepped else ranks[place], name=name.name
            )
            for name, place in self.inputs.items()
        }
        rows = len(next(iter(own.values())))
        return replace(self.evaluator, columns={**self.evaluator.columns, **own}, rows=rows).value(
            self.node
        )

    def selects(self, ranks: Sequence[Floats]) -> Floats:
        """As a condition: one where it holds, and zero where it does not or is unknown."""
        return np.asarray(truth(self.value(ranks)).to_numpy(dtype=float, na_value=0))

    def values(self, ranks: Sequence[Floats]) -> Floats:
        first, *others = (ranks[place] for place in self.inputs.values())
        if others or self.evaluator.columns or np.ptp(first):
            return self._columns(ranks)
        # expected_rank() gives every row the same rank, and the same again in each draw.
        if (point := float(first[0])) not in self._at_points:
            self._at_points[point] = self._columns([own[:1] for own in ranks])
        return np.broadcast_to(self._at_points[point], (len(self._at_points[point]), len(first)))

    def _columns(self, ranks: Sequence[Floats]) -> Floats:
        value = self.value(ranks)
        if (bad := undefined(value)).any():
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
        return (
            value.to_numpy().T
            if isinstance(value, pd.DataFrame)
            else numbers(value, str(self.node))[None]
        )

    def describe(self, ranks: Sequence[Floats], rows: Any) -> str:
        return ", ".join(
            f"{name} is {ranks[place][rows][0]:g}" for name, place in self.inputs.items()
        )

    def derivative(self, ranks: Sequence[Floats], stage: int) -> Floats:
        """A central difference that stays among the possible ranks.

        A step has no derivative to give. Its zero serves only checks, never a standard error.
        """
        (name,) = (
            n for n, place in self.inputs.items() if place == stage and isinstance(n, RankOf)
        )
        if has_steps(self.node, lambda own: own == name):
            return np.zeros_like(self.values(ranks))
        own, step = ranks[stage], _STEP * name.scale
        ends = np.maximum(own - step, own / 2), np.minimum(own + step, name.scale)
        low, high = (self._columns([*ranks[:stage], end, *ranks[stage + 1 :]]) for end in ends)
        return np.asarray((high - low) / (ends[1] - ends[0]))


def with_computed(plan: Plan, variables: Variables, ranks: Sequence[Floats]) -> Variables:
    """Add the plan's functions of ranks to the variables. Bases and breaks are learned here."""
    if not (nodes := list(filter(is_computed, plan.factors()))):
        return variables
    variables = replace(variables, states=deepcopy(variables.states))
    values = dict(variables.values)
    for node in nodes:
        function = RankFunction.of(plan, node, variables)
        values[node] = function.value(ranks)
        if (bad := undefined(values[node])).any():
            raise DataError(
                f"{node} is infinite or undefined in {count(int(bad.sum()), 'row')}, first where "
                f"{function.describe(ranks, bad)}. Change the expression."
            )
    return replace(variables, values=values)
