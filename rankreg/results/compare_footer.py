"""The foot of a comparison: what every table needs, and all else in which the columns differ."""

from collections.abc import Sequence

from rankreg.plan.options import DRAW_OPTIONS, OPTION_NAMES
from rankreg.results.estimates import Estimates

_OF_DRAWS = (*DRAW_OPTIONS, "seed")


def footer(results: Sequence[Estimates]) -> tuple[tuple[str, ...], ...]:
    """Return the rows, each led by its label."""
    given = [name for name in OPTION_NAMES if any(name in own._about.given for own in results)]
    differing = _rows([_settings(own, given) for own in results])
    rows = [
        ("Measure", *("" if _is_fit(own) else own._measure.title for own in results)),
        *_rows([own._about.facts for own in results]),
        *(row for row in differing if len(set(row[1:])) > 1),
        ("Errors", *map(_errors, results)),
        *_rows([{"First-stage F": ""} | own._statistics() for own in results]),
        ("Rows", *(f"{own._about.nobs:,}" for own in results)),
    ]
    return tuple(row for row in rows if any(row[1:]))


def _rows(columns: list[dict[str, str]]) -> list[tuple[str, ...]]:
    labels = dict.fromkeys(label for own in columns for label in own)
    return [(label, *(own.get(label, "") for own in columns)) for label in labels]


def _is_fit(result: Estimates) -> bool:
    return result._measure.title == "Coefficients"


def _errors(result: Estimates) -> str:
    if result._uncertainty is None:
        return "none"
    return result._uncertainty.method + (", corrected" if result._is_corrected else "")


def _settings(result: Estimates, names: Sequence[str]) -> dict[str, str]:
    unused = () if _errors(result).startswith("bootstrap") else _OF_DRAWS
    return {
        # A fit's regressors show in its rows, but those behind a measure do not.
        "Formula": "" if _is_fit(result) else result._about.formula,
        **{name: "" if name in unused else result._about.settings.get(name, "") for name in names},
    }
