"""Where some estimates came from, in the words that the foot of a table shows."""

from dataclasses import dataclass, field
from typing import Any

from rankreg.formula.terms import term_text
from rankreg.plan.options import DESIGN_OPTIONS, EXECUTION_OPTIONS, OPTIONS, is_used_by
from rankreg.plan.plan import Plan

LIST_SEPARATOR = ", "
"""What stands between the items of a fact, in a table and in a file."""
_MOST_LEVELS_LISTED = 5
"""A longer list of numbers would not fit a cell, so only its length and its ends are shown."""


@dataclass(frozen=True)
class About:
    """The origin of some estimates. It holds only plain data, so that a file can keep it."""

    formula: str
    nobs: int
    facts: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """What every table shows. Each label, such as "Clusters", has a list of items, or none."""
    settings: dict[str, str] = field(default_factory=dict)
    """The value of each option that played a part. A table shows those that differ."""
    given: list[str] = field(default_factory=list)
    """The options that the user set."""

    @classmethod
    def of(cls, plan: Plan, nobs: int) -> "About":
        return cls(
            formula=plan.formula,
            nobs=nobs,
            facts=_facts(plan) | _markers(plan),
            settings=_settings(plan),
            given=[name for name in plan.options.given if name not in EXECUTION_OPTIONS],
        )


def _facts(plan: Plan) -> dict[str, tuple[str, ...]]:
    covariates = dict.fromkeys(stage.covariates for stage in plan.stages if stage.given)
    texts = {
        "Outcome": plan.label(plan.response),
        "Offset": " + ".join(map(str, plan.offsets)),
        "Given": "; ".join(covariates),
        "Subset": plan.options.subset,
    }
    facts: dict[str, tuple[str, ...]] = {
        label: (text,) if text else () for label, text in texts.items()
    }
    for name in DESIGN_OPTIONS:
        is_given = name in plan.options.given
        facts[OPTIONS[name].design_label] = plan.options.names_in(name) if is_given else ()
    facts["Plausible values"] = tuple(plan.options.plausible_values or ())
    facts["Implicates"] = plan.options.names_in("implicates")
    facts["Fixed effects"] = tuple(map(term_text, plan.absorbed))
    facts["Instruments"] = tuple(":".join(map(plan.label, term)) for term in plan.instruments)
    return facts


def _markers(plan: Plan) -> dict[str, tuple[str, ...]]:
    """Return what a coefficient's name leaves out of each marker, such as increasing=False."""
    share_covariates = len({stage.given for stage in plan.stages}) == 1
    facts = {}
    for stage in plan.stages:
        items = [str(option) for option in stage.marker.options]
        if stage.given and not share_covariates:
            items.insert(0, f"given {stage.covariates}")
        facts[stage.label] = tuple(items)
    return facts


def _settings(plan: Plan) -> dict[str, str]:
    omegas = "; ".join(dict.fromkeys(f"{stage.omega:g}" for stage in plan.stages))
    # The plan decides these three where the user leaves them open.
    settled = {"omega": omegas, "estimator": plan.estimator, "reps": plan.reps}
    return {
        name: _brief(settled.get(name, getattr(plan.options, name)))
        for name, option in OPTIONS.items()
        if option.is_setting and option.changes_numbers and is_used_by(name, plan.backend)
    }


def _brief(value: Any) -> str:
    """Return an option's value as text that is short enough for a cell."""
    if not isinstance(value, tuple):
        return "default" if value is None else str(value)
    if len(value) <= _MOST_LEVELS_LISTED:
        return ", ".join(f"{level:g}" for level in value)
    return f"{len(value)} levels, {value[0]:g} to {value[-1]:g}"
