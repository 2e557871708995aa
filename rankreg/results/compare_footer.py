"""The foot of a comparison: what every table needs, and all else in which the columns differ."""

from collections.abc import Sequence
from typing import Any

from rankreg.formula.terms import term_text
from rankreg.model import RankedModel
from rankreg.plan.backends import BACKENDS, METHOD_OPTIONS
from rankreg.plan.options import OPTION_NAMES, RUNNING
from rankreg.plan.plan import Plan
from rankreg.results.estimates import Estimates
from rankreg.results.fit import Fit

_NOT_SHOWN = ("subset", "weights", "frequency", "cluster", "inference", "missing", *RUNNING)
_OF_DRAWS = {"reps", "scheme", "m", "seed"}


def footer(results: Sequence[Estimates]) -> tuple[tuple[str, ...], ...]:
    """Return the rows, each led by its label."""
    given = {name for result in results for name in result._plan.options.given}
    options = [name for name in OPTION_NAMES if name in given and name not in _NOT_SHOWN]
    differing = _rows([_settings(result, options) for result in results])
    rows = [
        *_rows([_facts(result) for result in results]),
        *_rows([_markers(result._plan) for result in results]),
        *(row for row in differing if len(set(row[1:])) > 1),
        ("Errors", *map(_errors, results)),
        ("First-stage F", *map(_weakest, results)),
        ("R-squared", *(f"{r.r_squared:.3f}" if isinstance(r, Fit) else "" for r in results)),
        ("Rows", *(f"{result._nobs:,}" for result in results)),
    ]
    return tuple(row for row in rows if any(row[1:]))


def _rows(columns: list[dict[str, str]]) -> list[tuple[str, ...]]:
    labels = dict.fromkeys(label for own in columns for label in own)
    return [(label, *(own.get(label, "") for own in columns)) for label in labels]


def _errors(result: Estimates) -> str:
    return result._uncertainty.method if result._uncertainty else "none"


def _weakest(result: Estimates) -> str:
    if not (isinstance(result, Fit) and isinstance(result._model, RankedModel)):
        return ""
    strengths = [own.f for own in result._model.strengths]
    return f"{min(strengths):.1f}" if strengths else ""


def _facts(result: Estimates) -> dict[str, str]:
    plan = result._plan
    return {
        "Measure": "" if isinstance(result, Fit) else result._measure.title,
        "Outcome": plan.label(plan.response),
        "Offset": " + ".join(map(str, plan.offsets)),
        "Given": "; ".join(dict.fromkeys(s.covariates for s in plan.stages if s.given)),
        "Subset": plan.options.subset or "",
        "Weights": plan.options.weights or "",
        "Frequency": plan.options.frequency or "",
        "Clusters": ", ".join(plan.options.clusters),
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


def _settings(result: Estimates, names: Sequence[str]) -> dict[str, str]:
    """Return the value that each option took, if it played a part."""
    plan = result._plan
    omegas = "; ".join(dict.fromkeys(f"{stage.omega:g}" for stage in plan.stages))
    settled = {"omega": omegas, "estimator": plan.estimator, "reps": plan.reps}
    unused = METHOD_OPTIONS - set(BACKENDS[plan.backend].options)
    unused |= set() if _errors(result) == "bootstrap" else _OF_DRAWS
    return {
        # A fit's regressors show in its rows, but those behind a measure do not.
        "Formula": "" if isinstance(result, Fit) else plan.formula,
        **{
            name: "" if name in unused else _brief(settled.get(name, getattr(plan.options, name)))
            for name in names
        },
    }


def _brief(value: Any) -> str:
    if not isinstance(value, tuple):
        return "default" if value is None else str(value)
    if len(value) <= 5:
        return ", ".join(f"{level:g}" for level in value)
    return f"{len(value)} levels, {value[0]:g} to {value[-1]:g}"
