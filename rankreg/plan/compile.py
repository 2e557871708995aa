"""Formula text and options in, Plan out."""

from collections.abc import Mapping, Sequence
from typing import Any

from rankreg.errors import FormulaError
from rankreg.formula import tree
from rankreg.formula.parser import parse_expression, parse_formula
from rankreg.formula.terms import expand, factors_of
from rankreg.formula.tree import Call, Chain, Formula, Marker, Name, Node
from rankreg.plan import backends
from rankreg.plan.expressions import (
    column_cure,
    names_in,
    require_columns,
    variable_names,
    with_missing,
)
from rankreg.plan.options import ATTACHED_NAMES, Options, checked_options
from rankreg.plan.plan import Plan
from rankreg.plan.roles import Roles, sort_terms
from rankreg.plan.stages import rank_stages
from rankreg.plan.trailing_bar import check_trailing_bar


def compile_plan(
    text: str, raw_options: Mapping[str, Any], columns: Sequence[str] | None = None
) -> Plan:
    """Check a formula and its options. With `columns`, also check names and expand the dot."""
    formula, options = with_missing(parse_formula(text), columns), checked_options(raw_options)
    response = response_of(formula)
    dot = None if columns is None else dot_columns(formula, response, columns, options)
    expansion = expand(formula.terms, dot)
    roles = sort_terms(expansion.terms, response)
    terms = roles.terms
    _check_terms(formula, response, roles, expansion.intercept)

    factors = response, *factors_of(terms + roles.instruments)
    markers = [node for node in factors if isinstance(node, Marker)]
    check_trailing_bar(formula, markers)
    stages, stage_warnings = rank_stages(markers, formula.given, options.omega, dot)
    backend = backends.choose_backend(markers, options)
    plain = expansion.intercept and not (roles.offsets or roles.absorbed or roles.instruments)
    if backend == "measurement_error":
        backends.check_measurement_error(formula, response, terms, plain, options)
    inference, inference_warnings = backends.choose_inference(backends.BACKENDS[backend], options)

    warnings = [*expansion.warnings, *stage_warnings, *inference_warnings]
    if options.ranks_from == "all" and options.subset is None:
        warnings.append("ranks_from='all' has no effect without subset=.")

    plan = Plan(
        **vars(roles),
        formula=text,
        stages=stages,
        backend=backend,
        inference=inference,
        estimator=backends.choose_estimator(backend, response, terms, plain, options),
        response=response,
        intercept=expansion.intercept,
        condition=None if options.subset is None else parse_expression(options.subset),
        reps=options.reps or backends.BACKENDS[backend].reps,
        options=options,
        warnings=tuple(dict.fromkeys(warnings)),
    )
    check_names(formula, plan.variables(), plan.condition, options, columns)
    return plan


def response_of(formula: Formula) -> Node:
    if formula.response is None or isinstance(formula.response, tree.Dot):
        raise formula.span.error("the formula has no outcome", "Name it before the ~: r(y) ~ r(x).")
    return tree.ungrouped(formula.response)


def dot_columns(
    formula: Formula, response: Node, columns: Sequence[str], options: Options
) -> list[Name]:
    """Return the columns that "." stands for: those with no other role in the fit."""
    dots = [node for node in formula.walk() if isinstance(node, tree.Dot)]
    if not dots:
        return []
    ranked = [node.value for node in formula.walk() if isinstance(node, Marker)]
    outcome = response.value if isinstance(response, Marker) else response
    taken = {name for node in (outcome, *ranked) for name in node.columns()}
    for node in formula.walk():
        if isinstance(node, tree.Instrumented) or (
            isinstance(node, Call) and node.function == "fe"
        ):
            taken |= set(node.columns())
    taken |= {name for _, name in options.columns()}
    free = [Name(column, span=dots[0].span) for column in columns if column not in taken]
    if not free:
        raise dots[0].span.error("'.' stands for the other columns, and there are none")
    return free


def _check_terms(formula: Formula, response: Node, roles: Roles, intercept: bool) -> None:
    if not roles.terms and (roles.absorbed or not intercept):
        cure = "Add a regressor, or write C(g) for fe(g)." if roles.absorbed else "Add a regressor."
        raise formula.terms.span.error("there is nothing to estimate", cure)
    for factor in factors_of(roles.terms):
        if factor == response:
            raise factor.span.error("the outcome cannot also be a regressor", "Remove it.")


def check_names(
    formula: Formula,
    variables: Sequence[Node],
    condition: Node | None,
    options: Options,
    columns: Sequence[str] | None,
) -> None:
    names = [name for variable in variables for name in variable_names(variable)]
    if condition:
        names += names_in(condition)
    if columns is None:
        return
    # A misspelt name after a minus would otherwise leave the intended term in the model.
    bars = [node.given for node in formula.walk() if isinstance(node, Marker | Formula)]
    names += [name for terms in (formula.terms, *bars) if terms for name in _bare_names(terms)]
    require_columns(names, columns)
    for option, name in options.columns():
        if name not in (*ATTACHED_NAMES[option], *columns):
            raise FormulaError(f"{option}={name!r} is not a column. {column_cure(name, columns)}")


def _bare_names(terms: Node) -> list[Name]:
    if isinstance(terms, Chain | tree.Group | tree.Unary) and not tree.is_condition(terms):
        return [name for child in terms.children() for name in _bare_names(child)]
    return [terms] if isinstance(terms, Name) else []
