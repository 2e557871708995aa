"""The measures of a fit: the checks on their arguments, and the backends that have them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from rankreg.checks import Check, integer_between, number, number_list, text

MAX_BINS = 100
_ON_RANKS = ("rrr", "crrr", "measurement_error")
_LATENT = ("measurement_error",)
_REGRESSOR = {"regressor": text("the name of a ranked regressor, such as 'r(x)'")}
_LEVELS = partial(number_list, check=number(0, 1, ends=False))
_VALUES = partial(number_list, check=number())
_AT: dict[str, Check] = {"at": _VALUES, "covariates": lambda name, value: value}


@dataclass(frozen=True)
class MeasureRule:
    backends: tuple[str, ...]
    arguments: Mapping[str, Check] = field(default_factory=dict)
    required: tuple[str, ...] = ()
    needs_draws: bool = False
    """Whether its errors come from the bootstrap even in a fit with analytic ones."""


MEASURES = {
    "expected_rank": MeasureRule(
        _ON_RANKS, {"p": partial(number_list, check=number(0, 1)), **_REGRESSOR}, ("p",)
    ),
    "spearman": MeasureRule(_ON_RANKS, _REGRESSOR),
    "transition_matrix": MeasureRule(
        _ON_RANKS, {"bins": integer_between(2, MAX_BINS), **_REGRESSOR}, needs_draws=True
    ),
    "upward_mobility": MeasureRule(
        _ON_RANKS,
        {"bins": integer_between(1, MAX_BINS), "delta": number(-1, 1, ends=False), **_REGRESSOR},
        needs_draws=True,
    ),
    "decompose": MeasureRule(("crrr",)),
    "compare_errors": MeasureRule(("ols", "rrr", "crrr")),
    "tie_sensitivity": MeasureRule(("rrr", "crrr")),
    "parameters": MeasureRule(_LATENT),
    "quantile_coefficients": MeasureRule(_LATENT, {"tau": _LEVELS}),
    "conditional_cdf": MeasureRule(_LATENT, {"y": _VALUES, **_AT}, ("y", "at")),
    "conditional_quantile": MeasureRule(_LATENT, {"tau": _LEVELS, **_AT}, ("tau", "at")),
}


def checked(measure: str, **arguments: Any) -> list[Any]:
    """Return the arguments' values, in the order given."""
    return [MEASURES[measure].arguments[name](name, value) for name, value in arguments.items()]
