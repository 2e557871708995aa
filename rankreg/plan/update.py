"""The formula and options of Fit.update()."""

from collections.abc import Mapping
from typing import Any

from rankreg.formula.update import updated
from rankreg.plan.backends import BACKENDS, backend_of
from rankreg.plan.options import OPTIONS, is_used_by
from rankreg.plan.plan import Plan


def updated_call(
    plan: Plan, formula: str | None, changes: Mapping[str, Any]
) -> tuple[str, dict[str, Any]]:
    """Carry the old options over, less those that the changes leave without a use."""
    text = plan.formula if formula is None else updated(plan.formula, formula)
    backend = backend_of(text)
    kept = {}
    for name, value in plan.options.chosen().items():
        is_reset_by = OPTIONS[name].is_reset_by
        if is_used_by(name, backend) and not (is_reset_by and is_reset_by(changes)):
            kept[name] = value
    if plan.inference not in BACKENDS[backend].inference:
        kept.pop("inference", None)
    return text, kept | dict(changes)
