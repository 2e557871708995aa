"""Which plans can be fitted by blocks of rows, as engine="dask" does."""

from collections.abc import Iterator, Mapping
from typing import Any

from rankreg.errors import FormulaError
from rankreg.formula.tree import Call, Missing, Node, is_derived
from rankreg.plan.calls import bind
from rankreg.plan.constants import SUMMARIES, as_tuple, constant, summaries_in
from rankreg.plan.expressions import names_in, needed_names
from rankreg.plan.options import DRAW_OPTIONS
from rankreg.plan.specification import Specification

_OPTIONS_IN_MEMORY = (
    "strata",
    "fpc",
    "replicates",
    "plausible_values",
    "implicates",
    "against",
    "impute",
    "impute_from",
)


def needs_memory(what: str, cure: str = "") -> FormulaError:
    """Return the error for something that cannot be done by blocks. `cure` is a sentence."""
    return FormulaError(
        f"{what} needs the rows in memory, and this fit works by blocks of rows (engine='dask'). "
        + (f"{cure} Or pass" if cure else "Pass")
        + " engine='memory', with a part or a random sample of the table if the whole does not fit."
    )


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse the options that need the rows in memory. Some of them would load a second table."""
    for name in _OPTIONS_IN_MEMORY:
        if options.get(name) is not None:
            raise needs_memory(f"{name}=")


def check(plan: Specification) -> None:
    """Refuse a plan that cannot be fitted by blocks."""
    check_options(plan.options.chosen())
    for obstacle in (*_in_formula(plan), *_in_inference(plan)):
        raise needs_memory(obstacle)


def _in_inference(plan: Specification) -> Iterator[str]:
    if plan.inference not in ("analytic", "none"):
        yield f"the {plan.inference}"
    if plan.options.small_sample:
        yield "small_sample=True"
    yield from (f"{name}=" for name in DRAW_OPTIONS if name in plan.options.given)


def _in_formula(plan: Specification) -> Iterator[str]:
    for stage in plan.stages:
        if stage.kind != "r":
            yield f"{stage.kind}()"
        if stage.out_of:
            yield "out_of="
    for node in filter(is_derived, plan.factors_and_condition()):
        yield f"{node}, a function of a rank,"
    if plan.instruments:
        yield "a regression with instruments"
    if len(plan.absorbed) > 1:
        yield "more than one fe()"
    if plan.absorbed and not plan.terms:
        yield "a formula of only fixed effects"
    for node in plan.variables():
        # Which rows are complete would depend on what is learned, and that on the complete rows.
        may_lack_value = Missing() in node.walk() or set(names_in(node)) - set(needed_names(node))
        if may_lack_value and (calls := learning_calls(node)):
            yield f"{calls[0]} inside {node}"


def learning_calls(node: Node) -> list[Call]:
    """Return the outermost calls whose value in one row depends on the other rows."""
    if isinstance(node, Call) and _learns(node):
        return [node]
    return [call for child in node.children() for call in learning_calls(child)]


def _learns(call: Call) -> bool:
    if call.function in (*SUMMARIES, "bs", "ns", "relevel", "center"):
        return True
    if call.function not in ("C", "cut", "poly", "scale"):
        return False
    settings = bind(call).settings
    if any(map(summaries_in, settings.values())):
        return True
    values = {name: constant(setting) for name, setting in settings.items()}
    match call.function:
        case "C":
            return bool(values) and "levels" not in values
        case "cut":
            return len(as_tuple(values["breaks"])) == 1
        case "poly":
            return values.get("raw") is not True
    return any(values.get(name, True) is True for name in ("center", "scale"))
