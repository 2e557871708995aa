"""The formula and options of Fit.update()."""

from collections.abc import Mapping
from typing import Any

from rankreg.formula.update import updated
from rankreg.plan.backends import BACKENDS, backend_of
from rankreg.plan.options import DESIGN_OPTIONS, OPTIONS, is_used_by
from rankreg.plan.plan import Plan
from rankreg.plan.samples import Sample


def updated_call(
    plan: Plan, formula: str | None, data: Any, changes: Mapping[str, Any]
) -> tuple[str, dict[str, Any]]:
    """Carry the old options over, less those that the changes leave without a use."""
    text = plan.formula if formula is None else updated(plan.formula, formula)
    backend = backend_of(text)
    kept = {
        name: value for name, value in plan.options.chosen().items() if is_used_by(name, backend)
    }
    if plan.inference not in BACKENDS[backend].inference:  # this includes "replicates"
        kept.pop("inference", None)
    if isinstance(data, Sample):  # it brings a design of its own
        kept = {name: value for name, value in kept.items() if name not in DESIGN_OPTIONS}
    return text, changed(kept, changes)


def changed(options: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Apply the changes, and leave out the options that then have no use."""
    kept = {}
    for name, value in options.items():
        is_reset_by = OPTIONS[name].is_reset_by
        if not (is_reset_by and is_reset_by(changes)):
            kept[name] = value
    return kept | dict(changes)
