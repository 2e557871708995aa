"""The call of fit() that gives an me() fit's regression without the correction."""

from typing import Any

import numpy as np
import pandas as pd

from rankreg.data.evaluate import Evaluator
from rankreg.formula.parser import parse_formula
from rankreg.formula.tree import Marker, Missing, Node, rewritten
from rankreg.model.ranked import RankedModel
from rankreg.plan.expressions import names_in, needed_names
from rankreg.plan.measurement_error import noisy_stages
from rankreg.plan.options import DRAW_OPTIONS, is_used_by


def uncorrected_call(model: RankedModel) -> tuple[str, dict[str, Any]]:
    """Return the formula with r() in place of each me(), and the options to fit it with."""
    plan = model.plan
    formula = rewritten(parse_formula(plan.formula), _as_rank)
    chosen = plan.options.chosen()
    options = {name: value for name, value in chosen.items() if is_used_by(name, "rrr")}
    if "inference" not in options:  # r() has analytic errors, which need no draws
        options = {name: value for name, value in options.items() if name not in DRAW_OPTIONS}
    if conditions := _conditions_for_same_rows(model):
        of_user = [f"({plan.options.subset})"] if plan.options.subset else []
        options["subset"] = " & ".join([*of_user, *conditions])
    stages = zip(plan.stages, model.distributions.stages, strict=True)
    has_exact_ties = any(
        planned.kind == "r" and stage.ranks.ties.tied_rows() for planned, stage in stages
    )
    if plan.estimator == "correlation" and has_exact_ties:
        options["omega"] = 0.5  # the corrected slope is one of mid-ranks
    return f"{formula.response} ~ {formula.terms}", options


def _as_rank(node: Node) -> Node:
    return Marker("r", node.value) if isinstance(node, Marker) and node.kind == "me" else node


def _conditions_for_same_rows(model: RankedModel) -> list[str]:
    """Return conditions that leave out the rows which lack a covariate that only me() needs."""
    dropped = model.rows.dropped
    covariates = [node for stage in noisy_stages(model.plan) for node in stage.variables()[1:]]
    conditions = []
    for part in dict.fromkeys(part for node in covariates for part in _parts_to_test(node)):
        states = dict(model.variables.states)
        if len(dropped) and np.any(
            pd.isna(Evaluator.of(model.table, [part], dropped, states).value(part))
        ):
            conditions.append(f"!is.na({part})")
    return conditions


def _parts_to_test(node: Node) -> list[Node]:
    """Return what has to have a value for this expression to have one: its columns, or itself."""
    needed = list(needed_names(node))
    if set(needed) == set(names_in(node, summarised=False)) and Missing() not in node.walk():
        return [*needed]
    return [node]
