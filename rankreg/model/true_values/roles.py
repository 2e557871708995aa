"""Which variables of an me() formula are modelled, and which the model takes as given.

Every noisy variable is modelled. If there is only one, the rank on the other side of the ~ is
modelled with it, so that a copula can join the two. Everything else in the regression is exact, and
joins the covariates. It then stays as it is in the table of true values.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from rankreg._utils.arrays import Ints
from rankreg.data.cells import Cells
from rankreg.data.evaluate import columns_of
from rankreg.data.values import kind_of
from rankreg.data.variables import Variables
from rankreg.design.matrix import is_category
from rankreg.formula.terms import Term, factors_of
from rankreg.formula.tree import Call, Node, NormalScore, markers_in
from rankreg.model.ranked import RankedModel
from rankreg.plan.specification import data_needed

FEWEST_VALUES = 15
"""A variable with fewer distinct values counts as discrete, and has no quantiles to model."""
_QUARTILES = special.ndtri([0.25, 0.5, 0.75])


@dataclass(frozen=True)
class ModelRoles:
    """The part that each variable plays in the model of the true values."""

    modelled: tuple[int, ...]
    """The stages that are modelled, which are one or two."""
    given: tuple[Term, ...]
    """The covariates that the regression adds to those after the bar."""
    moderators: tuple[Node, ...]
    """The variables that the slopes vary with, such as the g of me(x):g."""

    @classmethod
    def of(cls, model: RankedModel) -> "ModelRoles":
        modelled = _modelled_stages(model)
        reader = _ExactParts(model, modelled)
        plan = model.plan
        markers = {plan.stages[stage].marker for stage in modelled}
        of_slopes = [reader.of(term) for term in plan.terms if markers & set(markers_in(*term))]
        given = [reader.of(term) for term in plan.terms]
        given += [reader.categories(term) for term in plan.absorbed]
        given += [(offset,) for offset in plan.offsets]
        for stage in plan.stages:
            if stage.kind == "r":
                given.append(reader.categories(factors_of(stage.given)))
        # An exact outcome is given too. How much it says about the regressor varies as slopes do.
        for outcome in reader.of_outcome():
            given += [(outcome,), *((outcome, *term) for term in of_slopes)]
        distinct = {frozenset(term): term for term in given if term}
        return cls(modelled, tuple(distinct.values()), tuple(factors_of(of_slopes)))


def _modelled_stages(model: RankedModel) -> tuple[int, ...]:
    plan = model.plan
    noisy = [number for number, stage in enumerate(plan.stages) if stage.kind == "me"]
    if len(noisy) > 1:
        return tuple(noisy)
    of_outcome = [plan.stage_of(marker) for marker in markers_in(plan.response)]
    other_side = list(model.layout.groups) if noisy[0] in of_outcome else of_outcome
    partners = [stage for stage in other_side[:1] if _can_be_modelled(model, stage)]
    return tuple(sorted({*noisy, *partners}))


def _can_be_modelled(model: RankedModel, stage: int) -> bool:
    """Say whether a stage ranks continuous numbers, which the formula uses in no other way."""
    plan = model.plan
    planned = plan.stages[stage]
    others = data_needed([*plan.factors(), *factors_of(plan.absorbed), *plan.offsets])
    others += [node for other in plan.stages if other != planned for node in other.variables()]
    is_used_elsewhere = any(set(planned.value.columns()) <= set(node.columns()) for node in others)
    values = model.variables.series(planned.value)
    is_continuous = kind_of(values) == "numbers" and values.nunique() >= FEWEST_VALUES
    return is_continuous and not planned.out_of and not is_used_elsewhere


@dataclass(frozen=True)
class _ExactParts:
    """Turns parts of the regression into covariates of the model of the true values."""

    model: RankedModel
    modelled: tuple[int, ...]

    def of(self, factors: Sequence[Node]) -> Term:
        """Return the exact variables of these factors, with each rank as a normal score."""
        return tuple(dict.fromkeys([*data_needed(factors), *self._ranked(factors)]))

    def of_outcome(self) -> Term:
        """Return the exact variables of the outcome, which may be as skewed as any rank's."""
        response = [self.model.plan.response]
        return (*map(self._score, data_needed(response)), *self._ranked(response))

    def categories(self, nodes: Sequence[Node]) -> Term:
        """Return these variables as categories, which is how fe() and cells treat them."""
        return tuple(
            node if is_category(node, self.model.variables) else Call("C", (node,), span=node.span)
            for node in nodes
        )

    def _ranked(self, factors: Sequence[Node]) -> Iterator[Node]:
        plan = self.model.plan
        for stage in map(plan.stage_of, markers_in(*factors)):
            if stage not in self.modelled:
                yield self._score(plan.stages[stage].value)

    def _score(self, node: Node) -> Node:
        """A rank ignores the variable's scale, and so should the model. Categories have none."""
        if is_category(node, self.model.variables):
            return node
        return NormalScore(node, span=node.span)


@dataclass(frozen=True)
class CopulaGroups:
    """The groups that have a copula of their own.

    These are the combinations of the moderators' levels. A moderator that holds numbers, such as
    the age of me(x):age, is cut at its quartiles.
    """

    cells: Cells

    @staticmethod
    def nodes(moderators: Sequence[Node], variables: Variables) -> list[Node]:
        """Return the expressions that define the groups, given the moderators' values."""
        nodes: list[Node] = []
        for node in moderators:
            if is_category(node, variables) or isinstance(node, NormalScore):
                nodes.append(node)
            elif isinstance(variables.values[node], pd.DataFrame):  # such as poly(age, 2)
                nodes += map(NormalScore, columns_of([node]))
            else:
                nodes.append(NormalScore(node))
        return list(dict.fromkeys(nodes))

    @classmethod
    def of(cls, nodes: Sequence[Node], variables: Variables) -> "CopulaGroups":
        return cls(Cells.of(nodes, _in_quarters(nodes, variables)))

    def locate(self, variables: Variables) -> Ints:
        """Return the group of each new row."""
        return self.cells.locate(_in_quarters(self.cells.nodes, variables))


def _in_quarters(nodes: Sequence[Node], variables: Variables) -> Variables:
    """Replace each normal score among the `nodes` by the number of its quarter, from 1."""
    quarters: dict[Node, pd.Series] = {
        node: pd.Series(1 + np.searchsorted(_QUARTILES, variables.series(node)))
        for node in nodes
        if isinstance(node, NormalScore)
    }
    return replace(variables, values={**variables.values, **quarters})
