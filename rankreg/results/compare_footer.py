"""The foot of a comparison: what every table needs, and all else in which the columns differ."""

from collections.abc import Sequence
from typing import Any

from rankreg.plan.backends import BACKENDS, METHOD_OPTIONS
from rankreg.plan.options import OPTION_NAMES, RUNNING
from rankreg.plan.plan import Plan
from rankreg.results.estimates import Estimates
from rankreg.results.fit import Fit

_FIRST = ("Measure", "Outcome", "Offset", "Given", "Subset", "Weights", "Clusters")
_LAST = ("Errors", "Rows")
_NOT_SHOWN = ("subset", "weights", "cluster", "inference", "missing", *RUNNING)


def footer(results: Sequence[Estimates]) -> tuple[tuple[str, ...], ...]:
    """Return the rows, each led by its label."""
    plans = [result.plan if isinstance(result, Fit) else None for result in results]
    given = {name for plan in plans if plan for name in plan.options.given}
    options = [name for name in OPTION_NAMES if name in given and name not in _NOT_SHOWN]
    facts = [_facts(result) for result in results]
    settings = [_markers(plan) | _options(plan, options) if plan else {} for plan in plans]
    differing = [
        label
        for label in dict.fromkeys(label for own in settings for label in own)
        if len({own[label] for own in settings if label in own}) > 1
    ]
    columns = [own | more for own, more in zip(facts, settings, strict=True)]
    rows = [
        (label, *(own.get(label, "") for own in columns)) for label in (*_FIRST, *differing, *_LAST)
    ]
    return tuple(row for row in rows if any(row[1:]))


def _facts(result: Estimates) -> dict[str, str]:
    if not isinstance(result, Fit):
        return {"Measure": result._measure.title}
    plan = result.plan
    return {
        "Outcome": plan.label(plan.response),
        "Offset": " + ".join(map(str, plan.offsets)),
        "Given": "; ".join(dict.fromkeys(s.covariates for s in plan.stages if s.given)),
        "Subset": plan.options.subset or "",
        "Weights": plan.options.weights or "",
        "Clusters": plan.options.cluster or "",
        "Errors": plan.inference,
        "Rows": f"{result.nobs:,}",
    }


def _markers(plan: Plan) -> dict[str, str]:
    """Return what a coefficient's name leaves out of each marker."""
    is_shared = len({stage.given for stage in plan.stages}) == 1
    return {
        stage.label: ", ".join(
            [f"given {stage.covariates}"] * (bool(stage.given) and not is_shared)
            + [str(option) for option in stage.marker.options]
        )
        for stage in plan.stages
    }


def _options(plan: Plan, names: Sequence[str]) -> dict[str, str]:
    """Return the value that each option took, if the fit's method has it."""
    omegas = "; ".join(dict.fromkeys(f"{stage.omega:g}" for stage in plan.stages))
    settled = {"omega": omegas, "estimator": plan.estimator, "reps": plan.reps}
    unused = METHOD_OPTIONS - set(BACKENDS[plan.backend].options)
    if plan.inference != "bootstrap":
        unused |= {"reps", "scheme", "m", "seed"}
    return {
        name: _brief(settled.get(name, getattr(plan.options, name)))
        for name in names
        if name not in unused
    }


def _brief(value: Any) -> str:
    if isinstance(value, tuple):
        return f"{len(value)} levels"
    return "default" if value is None else str(value)
