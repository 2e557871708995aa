"""The trailing bar: when it has a use, and what a user of other packages may have meant by it."""

from collections.abc import Sequence

from rankreg.formula.terms import Term, expand, factors_of, term_text
from rankreg.formula.tree import Formula, Marker, Node


def check_trailing_bar(formula: Formula, markers: Sequence[Marker]) -> None:
    """Refuse a bar at the end of the formula if no marker takes its covariates from it."""
    is_used = any(marker.kind != "r" and marker.given is None for marker in markers)
    if formula.given is None or is_used:
        return
    if any(marker.kind != "r" for marker in markers):
        raise formula.given.span.error(
            "the trailing bar would be ignored, because each cr() and me() has its own covariates",
            "Remove it, or move these covariates inside the markers.",
        )
    readings = _readings(formula, formula.given, markers)
    raise formula.given.span.error(
        "a trailing bar needs cr() or me(); in other packages it means fixed effects or "
        "instruments, so rankreg does not guess",
        "\n".join(f"For {purpose + ':':<20}{text}" for purpose, text in readings.items()),
    )


def _readings(formula: Formula, given: Node, markers: Sequence[Marker]) -> dict[str, str]:
    """Return each thing that the user may have meant by the bar, with the formula that says it."""
    start = f"{formula.response} ~"
    before = expand(formula.terms).terms
    after = expand(given).terms
    readings = {}
    # ivreg repeats the controls after the bar.
    controls = [term for term in before if term in after]
    has_ranks = any(isinstance(factor, Marker) for factor in factors_of(after))
    could_be_categories = not controls and not has_ranks
    if could_be_categories:
        effects = " + ".join(f"fe({term_text(term)})" for term in after)
        readings["fixed effects"] = f"{start} {formula.terms} + {effects}"
    endogenous = [term for term in before if term not in after] if controls else list(before[:1])
    instruments = [term for term in after if term not in before]
    if endogenous and instruments:
        others = [term_text(term) for term in before if term not in endogenous]
        brackets = f"[{_sum(endogenous)} ~ {_sum(instruments)}]"
        readings["instruments"] = f"{start} {' + '.join([brackets, *others])}"
    if could_be_categories:
        y, x, *_ = [str(marker.value) for marker in markers] if len(markers) > 1 else ["y", "x"]
        readings["controls"] = f"{start} {formula.terms} + {given}"
        readings["ranks within cells"] = f"r({y} | {given}) ~ r({x} | {given})"
        readings["conditional ranks"] = f"cr({y}) ~ cr({x}) | {given}"
    return readings


def _sum(terms: Sequence[Term]) -> str:
    return " + ".join(map(term_text, terms))
