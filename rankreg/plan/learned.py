"""Numbers that a formula learns from the sample, such as mean(age) or the sd behind scale(x).

They are computed once, without the sampling weights, and the standard errors take them as known.
The user is told both.
"""

from collections.abc import Iterator

from rankreg.formula.tree import Call, Marker, Node
from rankreg.plan.calls import bind
from rankreg.plan.constants import SUMMARIES, constant, summaries_in
from rankreg.plan.specification import Specification

_SCALINGS = ("scale", "center")
_UNMOVED_BY_WEIGHTS = ("min", "max", "weighted.mean")


def learned_calls(plan: Specification) -> list[Call]:
    """Return each call, in the formula or in subset=, whose result rests on a learned number."""
    absorbed = [factor for term in plan.absorbed for factor in term]
    nodes = [*plan.factors(), *absorbed, *plan.offsets]
    if plan.condition:
        nodes.append(plan.condition)
    calls = [call for node in nodes for call in _learned_in(node)]
    # A linear change of a covariate changes no conditional rank, so only summaries count there.
    for stage in plan.stages:
        calls += [call for node in stage.variables() for call in summaries_in(node)]
    return list(dict.fromkeys(calls))


def _learned_in(node: Node) -> Iterator[Call]:
    if isinstance(node, Marker):  # a rank is the same at any centre and scale
        return
    if isinstance(node, Call) and (node.function in SUMMARIES or _learns_scale(node)):
        yield node
    for child in node.children():
        yield from _learned_in(child)


def _learns_scale(call: Call) -> bool:
    """Say whether this is scale() or center(), other than with every number written out."""
    if call.function not in _SCALINGS:
        return False
    settings = bind(call).settings.values()
    if len(settings) < 2:
        return True
    return any(not summaries_in(setting) and constant(setting) is True for setting in settings)


def unweighted_summaries(plan: Specification) -> Iterator[str]:
    """Warn where the fit has sampling weights, and a learned number ignores them."""
    weights = plan.options.weights
    calls = [call for call in learned_calls(plan) if call.function not in _UNMOVED_BY_WEIGHTS]
    if weights and calls:
        yield (
            f"As in R, the sampling weights play no part in {', '.join(map(str, calls))}. For a "
            "weighted mean, write weighted.mean(x, w), where w is the column of weights. For any "
            "other weighted summary, compute it first and write the number in the formula."
        )
