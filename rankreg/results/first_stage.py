"""update() on a first stage, which has to stay within the rows of the fit with instruments."""

from typing import Any

from rankreg.errors import FormulaError


def refit(parent: Any, term: str, old_formula: str, formula: str, data: Any, **options: Any) -> Any:
    """Fit a first stage again, and return the new Fit.

    `parent` is the Fit with instruments, whose module imports this one. `term` is the endogenous
    term, and `old_formula` is that of its first stage. The other arguments are those of `fit`.
    """
    if formula == old_formula:
        return parent._refit(parent.formula, data, **options).first_stage()[term]
    result = parent._refit(formula, data, **options)
    user_chose_rows = (
        data is not parent._table or options.get("subset") != parent.plan.options.subset
    )
    if user_chose_rows or set(result._positions) <= set(parent._positions):
        return result
    raise FormulaError(
        "with another formula, this first stage would bring back rows that the fit with "
        "instruments left out. Update that fit, and call first_stage() on the result."
    )
