"""The formula and options of Fit.update()."""

from collections.abc import Mapping
from typing import Any

from rankreg.formula.update import updated
from rankreg.plan.backends import BACKENDS, backend_of
from rankreg.plan.plan import Plan


def updated_call(
    plan: Plan, formula: str | None, changes: Mapping[str, Any]
) -> tuple[str, dict[str, Any]]:
    """Carry the old options over, less those that the changes leave without a use."""
    text = plan.formula if formula is None else updated(plan.formula, formula)
    backend = BACKENDS[backend_of(text)]
    stale = set(BACKENDS[plan.backend].options) - set(backend.options)
    if plan.inference not in backend.inference:
        stale.add("inference")
    if changes.get("impute", True) is None:
        stale.add("impute_from")
    if changes.get("inference") == "none":
        stale |= {"reps", "scheme", "m"}
    if "scheme" in changes:
        stale.add("m")
    kept = {name: value for name, value in plan.options.chosen().items() if name not in stale}
    return text, kept | dict(changes)
