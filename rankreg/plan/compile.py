"""Checks a formula and its options against each other, and makes a Plan of them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

from rankreg.errors import FormulaError, prefixed
from rankreg.formula import tree
from rankreg.formula.parser import parse_expression, parse_formula
from rankreg.formula.terms import expand, factors_of
from rankreg.formula.tree import Chain, Formula, Marker, Name, Node, is_derived, markers_in
from rankreg.plan import backends, engine, imputation, measurement_error, surveys
from rankreg.plan.expressions import (
    column_cure,
    names_in,
    require_columns,
    variable_names,
    with_missing,
)
from rankreg.plan.learned import unweighted_summaries
from rankreg.plan.options import ATTACHED_NAMES, Options, checked_options
from rankreg.plan.plan import Plan
from rankreg.plan.rank_functions import scale_slips, with_rank_columns
from rankreg.plan.roles import Roles, is_fixed_effect, sort_terms
from rankreg.plan.samples import Sample, design_of
from rankreg.plan.stages import rank_stages
from rankreg.plan.trailing_bar import check_trailing_bar


def compile_plan(
    text: str, raw_options: Mapping[str, Any], columns: Sequence[str] | None = None
) -> Plan:
    """Return the plan for a formula and its options, or raise an error that says what to change.

    `columns` holds the names of the data's columns. If they are given, every name in the formula
    and the options is checked against them, and a "." in the formula is expanded.
    """
    options = checked_options(raw_options)
    surveys.check_design(options)
    if columns is not None:
        columns = surveys.with_plausible_names(options, columns)
    first_regression = _first_regression(options)
    formula, condition = _parsed(text, options, first_regression, columns)
    plan = _plan_without_inference(text, formula, condition, first_regression, options, columns)

    if plan.backend == "measurement_error":
        measurement_error.check(plan)
    if first_regression:
        imputation.check_places(plan)
    computed = filter(is_derived, plan.factors_and_condition())
    check_names(formula, [*plan.variables(), *computed], condition, options, columns)
    _check_reference(plan)
    predictors = first_regression.variables() if first_regression else []
    surveys.check_imputations(
        options, [*plan.variables(), *plan.factors_and_condition(), *predictors]
    )

    inference, inference_warnings = backends.choose_inference(
        backends.BACKENDS[plan.backend], options, plan.why_not_differentiable()
    )
    _check_selection_by_rank(plan)
    warnings = [
        *plan.warnings,
        *inference_warnings,
        *_ranking_options_without_effect(plan),
        *scale_slips(plan.factors_and_condition()),
        *unweighted_summaries(plan),
    ]
    plan = replace(plan, inference=inference, warnings=tuple(dict.fromkeys(warnings)))
    if options.engine == "dask":
        engine.check(plan)
    return plan


def _plan_without_inference(
    text: str,
    formula: Formula,
    condition: Node | None,
    first_regression: Plan | None,
    options: Options,
    columns: Sequence[str] | None,
) -> Plan:
    """Settle the terms, the rank stages, the backend and the estimator.

    The method of inference depends on all of these, so the caller chooses it afterwards.
    """
    written_response = response_of(formula)
    dot = None if columns is None else dot_columns(formula, written_response, columns, options)
    expansion = expand(formula.terms, dot)
    roles = sort_terms(expansion.terms, written_response, options.scale)
    response = with_rank_columns(written_response, options.scale)
    _check_terms(formula, response, roles, expansion.intercept)

    factors = [response, *factors_of(roles.terms + roles.instruments)]
    if condition:
        factors.append(condition)
    markers = markers_in(*factors)
    check_trailing_bar(formula, markers)
    stages, stage_warnings = rank_stages(
        markers, formula.given, options.omega, dot, has_reference=bool(options.against)
    )

    backend = backends.choose_backend(markers, options)
    is_plain = expansion.intercept and not (roles.offsets or roles.absorbed or roles.instruments)
    return Plan(
        terms=roles.terms,
        endogenous=roles.endogenous,
        instruments=roles.instruments,
        bracketed=roles.bracketed,
        absorbed=roles.absorbed,
        offsets=roles.offsets,
        formula=text,
        stages=stages,
        backend=backend,
        inference="none",
        estimator=backends.choose_estimator(response, roles.terms, is_plain, options),
        response=response,
        intercept=expansion.intercept,
        condition=condition,
        imputation=first_regression,
        reps=options.reps or backends.BACKENDS[backend].reps,
        options=options,
        warnings=(*expansion.warnings, *stage_warnings),
    )


def _parsed(
    text: str, options: Options, first_regression: Plan | None, columns: Sequence[str] | None
) -> tuple[Formula, Node | None]:
    """Return the syntax trees of the formula and of the condition in subset=, if there is one."""
    formula = with_missing(parse_formula(text), columns)
    if first_regression:
        formula = cast(Formula, imputation.with_imputed(formula, first_regression.response))
    if options.subset is None:
        return formula, None
    condition = parse_expression(options.subset)
    if first_regression:
        condition = imputation.with_imputed(condition, first_regression.response)
    if isinstance(condition, Marker):
        raise condition.span.error(
            "a rank is no condition", f"Compare it, as in {condition} <= 0.5."
        )
    return formula, with_rank_columns(condition, options.scale)


def _columns(sample: Sample) -> Sequence[str] | None:
    """Return the names of a second sample's columns, or None if it has no data yet.

    That is so in a config, which is checked before its files are read.
    """
    return None if sample.data is None else list(sample.data.columns)


def _first_regression(options: Options) -> Plan | None:
    """Return the plan of the regression that impute= names, if there is one."""
    imputation.check_options(options)
    if options.impute is None or options.impute_from is None:
        return None
    first_options = design_of(options.impute_from) | {
        "missing": options.missing,
        "inference": "none",
    }
    with prefixed("in impute="):
        first = compile_plan(options.impute, first_options, _columns(options.impute_from))
        imputation.check_first_regression(first)
    return first


def _check_reference(plan: Plan) -> None:
    """Check that against= has a use, and that its table has the columns that are ranked."""
    reference = plan.options.against
    if reference is None:
        return
    nodes = [node for stage in plan.stages if stage.against for node in stage.variables()]
    if not nodes:
        raise FormulaError("against= would be ignored: no r() ranks against it. Remove it.")
    with prefixed("in against="):
        surveys.check_design(checked_options(design_of(reference)))
    columns = _columns(reference)
    if columns is None:
        return
    for node in nodes:
        for name in variable_names(node):
            if name.name not in columns:
                raise name.span.error(
                    f"the table of against= has no column named {name.name!r}",
                    f"{column_cure(name.name, columns)} To rank in the fitted sample instead, add "
                    "against=False inside the marker.",
                )
    with prefixed("in against="):
        _check_option_columns(checked_options(design_of(reference)), columns)


def _ranks_in_own_sample(plan: Plan) -> bool:
    return any(stage.in_own_sample for stage in plan.stages)


def _check_selection_by_rank(plan: Plan) -> None:
    """Refuse a subset that is chosen by ranks which would themselves depend on that subset."""
    if plan.selects_by_rank and plan.options.ranks_from == "subset" and _ranks_in_own_sample(plan):
        raise FormulaError(
            "subset= selects by a rank, so the ranks cannot be among the subset. Pass "
            "ranks_from='all' or ranks_from='available'."
        )


def _ranking_options_without_effect(plan: Plan) -> Iterator[str]:
    """Yield a warning for each option on ranking that this formula has no use for."""
    options = plan.options
    if options.ranks_from == "all" and options.subset is None:
        yield "ranks_from='all' has no effect without subset=."
    if options.ranks_from == "available" and not _ranks_in_own_sample(plan):
        yield "ranks_from='available' has no effect: nothing is ranked in this sample."
    if options.percentiles and not plan.stages:
        yield "percentiles=True has no effect: nothing is ranked."
    if options.omega is not None and all(stage.out_of for stage in plan.stages):
        yield "omega= has no effect: the data already hold the ranks."
    elif options.omega is not None and all(stage.is_mid_rank for stage in plan.stages):
        yield "omega= has no effect: qnorm() always takes mid-ranks."


def response_of(formula: Formula) -> Node:
    """Return the formula's outcome, without any parentheses around it."""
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
        if isinstance(node, tree.Instrumented) or is_fixed_effect(node):
            taken |= set(node.columns())
    taken |= {name for _, name in options.columns(columns)}
    taken |= set(options.replicate_columns(columns))
    for of_name in options.plausible_columns(columns).values():
        taken |= set(of_name)
    if options.impute:
        taken |= set(parse_formula(options.impute).columns())
    free = [Name(column, span=dots[0].span) for column in columns if column not in taken]
    if not free:
        raise dots[0].span.error("'.' stands for the other columns, and there are none")
    return free


def _check_terms(formula: Formula, response: Node, roles: Roles, intercept: bool) -> None:
    if not (roles.terms or roles.absorbed or intercept):
        raise formula.terms.span.error("there is nothing to estimate", "Add a regressor.")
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
    """Check that the expressions are valid, and that every column that is named exists.

    Without `columns`, only the expressions are checked.
    """
    names = [name for variable in variables for name in variable_names(variable)]
    if condition:
        names += names_in(condition)
    if columns is None:
        return
    # A misspelt name after a minus would otherwise leave the intended term in the model.
    bars = [node.given for node in formula.walk() if isinstance(node, Marker | Formula)]
    names += [name for terms in (formula.terms, *bars) if terms for name in _bare_names(terms)]
    require_columns([name for name in names if not isinstance(name, tree.Derived)], columns)
    _check_option_columns(options, columns)


def _check_option_columns(options: Options, columns: Sequence[str]) -> None:
    for option, name in options.columns(columns):
        if name not in (*ATTACHED_NAMES[option], *columns):
            raise FormulaError(f"{option}={name!r} is not a column. {column_cure(name, columns)}")
    surveys.check_replicate_columns(options, columns)


def _bare_names(terms: Node) -> list[Name]:
    """Return the columns that stand among these terms by name alone, even after a minus."""
    if isinstance(terms, Chain | tree.Group | tree.Unary) and not tree.is_condition(terms):
        return [name for child in terms.children() for name in _bare_names(child)]
    return [terms] if isinstance(terms, Name) else []
