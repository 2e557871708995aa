"""The first stages of a model with instruments, as models of their own on the same ranks."""

from dataclasses import replace

import numpy as np

from rankreg.design.design import Outcome
from rankreg.design.layout import Layout, slope_groups
from rankreg.estimators.least_squares import LeastSquares
from rankreg.formula.parser import parse_formula
from rankreg.formula.terms import term_text
from rankreg.formula.tree import Name, Node
from rankreg.model.instruments.strength import Endogenous
from rankreg.model.ranked import RankedModel
from rankreg.model.singleton_levels import singleton_levels
from rankreg.plan.plan import Plan


def first_stage_models(model: RankedModel) -> dict[str, RankedModel]:
    """Return the first stage of each endogenous term, by the term's name."""
    by_term = Endogenous.of(model.plan, model.layout).by_term
    return {name: _first_stage(model, name, places) for name, places in by_term.items()}


def _first_stage(model: RankedModel, name: str, places: list[int]) -> RankedModel:
    """Regress one endogenous term on the instruments and the controls.

    The term is the sum of the regressors at `places`.
    """
    layout = model.layout
    ranked = model.distributions
    assert layout.instruments is not None
    # A dummy or a product has no expression of its own, so its name stands for it.
    factors = [node for node in layout.columns.spec.factors if model.plan.label(node) == name]
    plan = _first_stage_plan(model, factors[0] if factors else Name(name))
    combination = np.zeros(len(model.fit.solution))
    combination[places] = 1
    design = layout.design.reduced_form(Outcome().plus(layout.design.regressors, combination))
    first_layout = Layout(
        design=design,
        columns=layout.instruments,
        groups=slope_groups(plan, design.regressors, model.variables),
        absorbed=layout.absorbed,
        instruments=None,
    )
    estimator = LeastSquares(design)
    if ranked.condition:
        # This model serves only the draws (see selection.py), which never ask for singletons.
        singletons = model.singletons
    else:
        clusters = model.rows.of_regression.clusters
        singletons = singleton_levels(model.plan, first_layout, model.variables, ranked, clusters)
    return replace(
        model,
        for_draws=_first_stage(model.for_draws, name, places) if model.for_draws else None,
        plan=plan,
        layout=first_layout,
        estimator=estimator,
        fit=estimator(ranked),
        singletons=singletons,
        strengths=(),
    )


def _first_stage_plan(model: RankedModel, response: Node) -> Plan:
    """Return the plan, formula included, of a regression of `response` on the instruments."""
    plan = model.plan
    columns = model.layout.instruments
    assert columns is not None
    terms = tuple(term for term in columns.spec.terms if term not in columns.implied)
    words = [*map(term_text, terms), *(f"fe({term_text(term)})" for term in plan.absorbed)]
    if not columns.spec.intercept:
        words.insert(0, "0")
    given = parse_formula(plan.formula).given
    formula = f"{response} ~ {' + '.join(words)}" + (f" | {given}" if given else "")
    plain = replace(plan, endogenous=(), instruments=(), bracketed=(), offsets=(), warnings=())
    return replace(plain, formula=formula, response=response, terms=terms)
