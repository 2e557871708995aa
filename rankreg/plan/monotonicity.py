"""The formula of a monotonicity test: y ~ x1 + x2 | g."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rankreg.errors import FormulaError
from rankreg.formula.parser import parse_expression, parse_formula
from rankreg.formula.terms import expand, factors_of
from rankreg.formula.tree import Marker, Node
from rankreg.plan.compile import check_names, dot_columns, response_of
from rankreg.plan.expressions import with_missing
from rankreg.plan.options import DESIGN_OPTIONS, Options, checked_options
from rankreg.plan.stages import PlannedStage, rank_stages

MAX_REGRESSORS = 3


@dataclass(frozen=True)
class MonotonicityPlan:
    """What a monotonicity test will do. `given` holds the variables that form groups."""

    formula: str
    response: Node
    regressors: tuple[Node, ...]
    given: tuple[Node, ...]
    stages: tuple[PlannedStage, ...]
    condition: Node | None
    options: Options
    warnings: tuple[str, ...]

    def variables(self) -> list[Node]:
        """Return the expressions that need a value in every row."""
        plain = [node for node in (self.response, *self.regressors) if not isinstance(node, Marker)]
        staged = [node for stage in self.stages for node in stage.variables()]
        return list(dict.fromkeys([*plain, *staged, *self.given]))


def compile_test(
    text: str, raw_options: Mapping[str, Any], columns: Sequence[str]
) -> MonotonicityPlan:
    """Check a test's formula and options against the data's columns, and return its plan."""
    formula = with_missing(parse_formula(text), columns)
    options = checked_options(raw_options)
    _check_design(options)
    response = response_of(formula)
    dot = dot_columns(formula, response, columns, options)
    expansion = expand(formula.terms, dot)
    regressors = factors_of(expansion.terms)
    is_sum = expansion.intercept and all(len(term) == 1 for term in expansion.terms)
    if not is_sum or not 1 <= len(regressors) <= MAX_REGRESSORS or response in regressors:
        raise formula.terms.span.error(
            f"the test takes 1 to {MAX_REGRESSORS} regressors, joined by +",
            "Write y ~ x or y ~ x1 + x2, and y ~ x | g to test within groups.",
        )
    markers = [node for node in (response, *regressors) if isinstance(node, Marker)]
    for marker in markers:
        if marker.kind != "r":
            raise marker.span.error(f"the test has no theory for {marker.kind}()", "Use r().")
    stages, warnings = rank_stages(markers, trailing=None, omega=0.5, dot=dot)
    plan = MonotonicityPlan(
        formula=text,
        response=response,
        regressors=tuple(regressors),
        given=tuple(factors_of(expand(formula.given, dot).terms)) if formula.given else (),
        stages=stages,
        condition=None if options.subset is None else parse_expression(options.subset),
        options=options,
        warnings=(*expansion.warnings, *warnings),
    )
    check_names(formula, plan.variables(), plan.condition, options, columns)
    return plan


def _check_design(options: Options) -> None:
    """Refuse the parts of a design that the test's multipliers cannot follow."""
    for name in DESIGN_OPTIONS:
        if name in options.given and name not in ("weights", "cluster"):
            raise FormulaError(
                f"the test takes weights and clusters, but cannot allow for {name}=. Give it the "
                "table with those two alone. Leaving out strata makes it conservative. Replicate "
                "weights can be left out only if the clusters are known and given."
            )
    if len(options.clusters) > 1:
        raise FormulaError("the test takes one dimension of clusters. Choose the coarser.")
