"""The rules for formulas with me()."""

from rankreg.errors import FormulaError
from rankreg.formula.terms import factors_of
from rankreg.plan.specification import Specification, data_needed
from rankreg.plan.stages import PlannedStage

_MOST_NOISY = 2
"""One copula joins two variables."""


def noisy_stages(plan: Specification) -> list[PlannedStage]:
    return [stage for stage in plan.stages if stage.kind == "me"]


def check(plan: Specification) -> None:
    """Refuse what the model of the true values cannot do, and say why."""
    noisy = noisy_stages(plan)
    for stage in plan.stages:
        if stage.kind == "cr":
            raise stage.marker.span.error(
                "cr() cannot stand beside me(), which has its own model of the conditional ranks",
                "For their slope, fit me(y) ~ me(x) | a + b, with r() on a side that has no "
                "error, and call decompose().",
            )
    if plan.instruments:
        raise noisy[0].marker.span.error(
            "me() cannot be combined with instruments, which are another cure for noise",
            "Use one of the two: me() alone, or r() with the instruments.",
        )
    if len(noisy) > _MOST_NOISY:
        raise noisy[_MOST_NOISY].marker.span.error(
            f"at most {_MOST_NOISY} variables can be inside me(), since one copula joins them",
            "Write r() for those that have the least measurement error.",
        )
    _check_options(plan)
    for stage in noisy:
        _check_used_once(plan, stage)


def _check_options(plan: Specification) -> None:
    options = plan.options
    if plan.selects_by_rank:
        raise FormulaError(
            "subset= cannot select by a rank in a formula with me(), which models the rows that it "
            "fits. For a part of the distribution, use binned_means() or a term such as "
            "cut(me(x), 4)."
        )
    for name in ("ranks_from", "against", "impute"):
        if name in options.given:
            raise FormulaError(
                f"{name}= does not apply to me(), which models the true values of the rows that "
                "it fits. Remove it."
            )
    if options.method == "em" and any(stage.repeated for stage in noisy_stages(plan)):
        raise FormulaError("method='em' has one size of measurement error for all rows. Remove it.")
    if options.errors == "laplace" and options.components > 1:
        raise FormulaError("components= counts normal components. Remove errors='laplace'.")


def _check_used_once(plan: Specification, noisy: PlannedStage) -> None:
    """Refuse a noisy variable that also enters in another way, since that has the same error."""
    others = data_needed([*plan.factors(), *factors_of(plan.absorbed), *plan.offsets])
    others += [stage.value for stage in plan.stages if stage != noisy]
    measurements = noisy.repeated.items if noisy.repeated else [noisy.value]
    for other in others:
        for measurement in measurements:
            if set(measurement.columns()) <= set(other.columns()):
                raise other.span.error(
                    f"{other} shares the measurement error of {noisy.label}, and me() needs "
                    "errors that are independent of everything else in the formula",
                    f"Remove it. A function of the true rank is written as in I({noisy.label}^2), "
                    "with the same options inside me() each time.",
                )
