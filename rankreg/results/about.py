"""Where some estimates came from, in the words that the foot of a table shows."""

from dataclasses import dataclass, field
from typing import Any

from rankreg.formula.terms import term_text
from rankreg.plan.options import DESIGN_OPTIONS, EXECUTION_OPTIONS, OPTIONS, is_used_by
from rankreg.plan.plan import Plan


@dataclass(frozen=True)
class About:
    """It holds only plain data, so that a file can keep it."""

    formula: str
    nobs: int
    facts: dict[str, str] = field(default_factory=dict)
    """What every table shows."""
    settings: dict[str, str] = field(default_factory=dict)
    """The value of each option that played a part. A table shows those that differ."""
    given: list[str] = field(default_factory=list)
    """The options that the user set."""

    @classmethod
    def of(cls, plan: Plan, nobs: int) -> "About":
        return cls(
            plan.formula,
            nobs,
            _facts(plan) | _markers(plan),
            _settings(plan),
            [name for name in plan.options.given if name not in EXECUTION_OPTIONS],
        )


def _facts(plan: Plan) -> dict[str, str]:
    return {
        "Outcome": plan.label(plan.response),
        "Offset": " + ".join(map(str, plan.offsets)),
        "Given": "; ".join(dict.fromkeys(s.covariates for s in plan.stages if s.given)),
        "Subset": plan.options.subset or "",
        **{
            OPTIONS[name].design_label: ", ".join(plan.options.names_in(name))
            for name in DESIGN_OPTIONS
        },
        "Fixed effects": ", ".join(map(term_text, plan.absorbed)),
        "Instruments": ", ".join(":".join(map(plan.label, term)) for term in plan.instruments),
    }


def _markers(plan: Plan) -> dict[str, str]:
    """Return what a coefficient's name leaves out of each marker."""
    is_shared = len({stage.given for stage in plan.stages}) == 1
    return {
        stage.label: ", ".join(
            ([f"given {stage.covariates}"] if stage.given and not is_shared else [])
            + [str(option) for option in stage.marker.options]
        )
        for stage in plan.stages
    }


def _settings(plan: Plan) -> dict[str, str]:
    omegas = "; ".join(dict.fromkeys(f"{stage.omega:g}" for stage in plan.stages))
    settled = {"omega": omegas, "estimator": plan.estimator, "reps": plan.reps}
    return {
        name: _brief(settled.get(name, getattr(plan.options, name)))
        for name, option in OPTIONS.items()
        if option.is_setting and option.changes_numbers and is_used_by(name, plan.backend)
    }


def _brief(value: Any) -> str:
    if not isinstance(value, tuple):
        return "default" if value is None else str(value)
    if len(value) <= 5:
        return ", ".join(f"{level:g}" for level in value)
    return f"{len(value)} levels, {value[0]:g} to {value[-1]:g}"
