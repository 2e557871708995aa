"""Formula text and options in, Plan out."""

from collections.abc import Mapping, Sequence
from typing import Any

from rankreg.errors import FormulaError
from rankreg.formula import tree
from rankreg.formula.parser import parse_expression, parse_formula
from rankreg.formula.terms import Term, expand, factors_of
from rankreg.formula.tree import Call, Chain, Formula, Marker, Name, Node
from rankreg.plan import backends
from rankreg.plan.calls import bind
from rankreg.plan.expressions import (
    column_cure,
    names_in,
    require_columns,
    variable_names,
    with_missing,
)
from rankreg.plan.options import COLUMN_OPTIONS, Options, attached_name, checked_options
from rankreg.plan.plan import Plan
from rankreg.plan.stages import rank_stages


def compile_plan(
    text: str, raw_options: Mapping[str, Any], columns: Sequence[str] | None = None
) -> Plan:
    """Check a formula and its options. With `columns`, also check names and expand the dot."""
    formula, options = with_missing(parse_formula(text), columns), checked_options(raw_options)
    response = response_of(formula)
    dot = None if columns is None else dot_columns(formula, response, columns, options)
    expansion = expand(formula.terms, dot)
    terms, offsets = _split_offsets(expansion.terms)
    _check_terms(formula, response, terms, expansion.intercept)

    markers = [node for node in (response, *factors_of(terms)) if isinstance(node, Marker)]
    _check_trailing_bar(formula, markers)
    stages, stage_warnings = rank_stages(markers, formula.given, options.omega, dot)
    backend = backends.choose_backend(markers, options)
    plain = expansion.intercept and not offsets
    if backend == "measurement_error":
        backends.check_measurement_error(formula, response, terms, plain, options)
    inference, inference_warnings = backends.choose_inference(backends.BACKENDS[backend], options)

    warnings = [*expansion.warnings, *stage_warnings, *inference_warnings]
    if options.ranks_from == "all" and options.subset is None:
        warnings.append("ranks_from='all' has no effect without subset=.")

    plan = Plan(
        formula=text,
        stages=stages,
        backend=backend,
        inference=inference,
        estimator=backends.choose_estimator(backend, response, terms, plain, options),
        response=response,
        terms=terms,
        intercept=expansion.intercept,
        offsets=offsets,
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
    taken |= {name for name in (options.weights, options.cluster) if name}
    free = [Name(column, span=dots[0].span) for column in columns if column not in taken]
    if not free:
        raise dots[0].span.error("'.' stands for the other columns, and there are none")
    return free


def _split_offsets(terms: Sequence[Term]) -> tuple[tuple[Term, ...], tuple[Node, ...]]:
    kept, offsets = [], []
    for term in terms:
        if len(term) == 1 and isinstance(term[0], Call) and term[0].function == "offset":
            offsets.append(bind(term[0]).inputs[0])
        else:
            kept.append(term)
    return tuple(kept), tuple(offsets)


def _check_terms(formula: Formula, response: Node, terms: Sequence[Term], intercept: bool) -> None:
    if not terms and not intercept:
        raise formula.terms.span.error("there is nothing to estimate", "Add a regressor.")
    for factor in factors_of(terms):
        if factor == response:
            raise factor.span.error("the outcome cannot also be a regressor", "Remove it.")


def _check_trailing_bar(formula: Formula, markers: Sequence[Marker]) -> None:
    if formula.given is None or any(m.kind != "r" and m.given is None for m in markers):
        return
    if any(marker.kind != "r" for marker in markers):
        raise formula.given.span.error(
            "the trailing bar would be ignored, because each cr() and me() has its own covariates",
            "Remove it, or move these covariates inside the markers.",
        )
    y, x, *_ = [str(marker.value) for marker in markers] if len(markers) > 1 else ["y", "x"]
    g = formula.given
    raise g.span.error(
        "a trailing bar needs cr() or me(); in other packages it means fixed effects or "
        "instruments, so rankreg does not guess",
        f"For controls:           r({y}) ~ r({x}) + {g}\n"
        f"For ranks within cells: r({y} | {g}) ~ r({x} | {g})\n"
        f"For conditional ranks:  cr({y}) ~ cr({x}) | {g}",
    )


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
    for option in COLUMN_OPTIONS:
        name = getattr(options, option)
        if name not in (None, attached_name(option), *columns):
            raise FormulaError(f"{option}={name!r} is not a column. {column_cure(name, columns)}")


def _bare_names(terms: Node) -> list[Name]:
    if isinstance(terms, Chain | tree.Group | tree.Unary) and not tree.is_condition(terms):
        return [name for child in terms.children() for name in _bare_names(child)]
    return [terms] if isinstance(terms, Name) else []
