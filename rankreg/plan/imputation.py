"""The rules of impute=: what the first regression may be, and where its prediction may stand."""

from collections.abc import Iterable

from rankreg.errors import FormulaError
from rankreg.formula.terms import factors_of
from rankreg.formula.tree import Imputed, Node, plain_label, rewritten
from rankreg.plan.options import Options
from rankreg.plan.specification import Specification


def check_options(options: Options) -> None:
    if (options.impute is None) != (options.impute_from is None):
        raise FormulaError(
            "impute= and impute_from= go together: a formula such as 'log(father) ~ educ', and "
            "the table to fit it in"
        )


def check_first_regression(first: Specification) -> None:
    if first.stages or first.instruments or first.offsets:
        raise FormulaError(
            "it is least squares, with no ranks, instruments or offset. Rank the prediction in the "
            "main formula."
        )


def with_imputed(tree: Node, response: Node) -> Node:
    """Put the prediction in place of every occurrence of the imputed expression."""

    def predicted(node: Node) -> Node:
        return Imputed(plain_label(response), span=node.span) if node == response else node

    result: Node = rewritten(tree, predicted)
    return result


def check_places(plan: Specification) -> None:
    """Check that the formula uses the prediction, and only where a draw can recompute it."""
    assert plan.imputation is not None
    response = plan.imputation.response
    if not _imputed([*plan.factors(), *plan.variables()]):
        raise FormulaError(
            f"impute= predicts {response}, which the formula does not have. Write it there exactly "
            f"so, as in r({response})."
        )
    # These expressions are computed once, while the prediction changes in every draw.
    fixed = [*factors_of(plan.absorbed), *plan.offsets]
    if plan.condition:
        fixed.append(plan.condition)
    for stage in plan.stages:
        can_rank = stage.kind == "r" and stage.in_own_sample
        fixed += stage.variables()[1:] if can_rank else stage.variables()
    if found := _imputed(fixed):
        raise found[0].span.error(
            "an imputed value cannot stand here",
            "It can be in a term, or inside an r() that ranks in this sample: add against=False, "
            "or remove out_of=. It cannot be in cr(), cells, fe(), offset() or subset=.",
        )


def _imputed(nodes: Iterable[Node]) -> list[Node]:
    return [inner for node in nodes for inner in node.walk() if isinstance(inner, Imputed)]
