"""Checks on one argument. Each takes its name and value, and returns the value or says why not."""

import math
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any, TypeGuard

import numpy as np

from rankreg.errors import FormulaError, listing, suggestion, warn

MAX_POINTS = 1_000

Check = Callable[[str, Any], Any]


def refuse(name: str, value: object, wanted: str) -> FormulaError:
    shown = repr(value) if isinstance(value, str | Real | tuple) else f"a {type(value).__name__}"
    return FormulaError(f"{name}= must be {wanted}, not {shown[:60]}")


def is_several(value: object) -> TypeGuard[Iterable[Any]]:
    return isinstance(value, Iterable) and not isinstance(value, str)


def is_flat(values: Any) -> bool:
    """Say whether this is one sequence of single values."""
    try:
        return np.ndim(values) == 1
    except ValueError:  # nested lists of different lengths
        return False


def one_of(*choices: str) -> Check:
    def check(name: str, value: Any) -> Any:
        if isinstance(value, str) and value in choices:
            return value
        error = refuse(name, value, f"one of {listing(map(repr, choices))}")
        cure = suggestion(value[:60], choices) if isinstance(value, str) else ""
        raise FormulaError(f"{error}. {cure}".strip())

    return check


def coverage(level: Any) -> float:
    value: float = number(0, 1, ends=False)("level", level)
    if value <= 0.1:
        warn(f"level={value:g} asks for {value:.0%} coverage. Did you mean level={1 - value:g}?")
    return value


def integer_between(low: int, high: float = math.inf) -> Check:
    def check(name: str, value: Any) -> int:
        if isinstance(value, Integral) and not isinstance(value, bool):
            number = int(value)
            if low <= number <= high:
                return number
        upper = "" if high == math.inf else f" to {high:,}"
        raise refuse(name, value, f"a whole number from {low}{upper}")

    return check


def number(low: float = -math.inf, high: float = math.inf, *, ends: bool = True) -> Check:
    def check(name: str, value: Any) -> float:
        if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
            real = float(value)
            if low < real < high or (ends and real in (low, high)):
                return real
        if high == math.inf:
            bound = "" if low == -math.inf else f" {'from' if ends else 'above'} {low:g}"
        else:
            bound = f" from {low:g} to {high:g}" if ends else f" above {low:g} and below {high:g}"
        raise refuse(name, value, f"a number{bound}")

    return check


def number_list(name: str, value: Any, check: Check) -> list[float]:
    """Return one number or several as a list, without repeats."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    values = [check(name, item) for item in (value if is_several(value) else [value])]
    if not 0 < len(values) <= MAX_POINTS or len(set(values)) < len(values):
        raise FormulaError(f"{name}= must hold 1 to {MAX_POINTS:,} different numbers")
    return values


def rank(scale: float) -> Check:
    def check(name: str, value: Any) -> Any:
        try:
            return number(0, scale)(name, value)
        except FormulaError as error:
            is_percentile = scale == 1 and isinstance(value, Real) and 1 < float(value) <= 100
            cure = ". For ranks from 0 to 100, fit with percentiles=True." if is_percentile else ""
            raise FormulaError(f"{error}{cure}") from None

    return check


def optional(check: Check) -> Check:
    def check_if_given(name: str, value: Any) -> Any:
        return None if value is None else check(name, value)

    return check_if_given


def quantile_levels(name: str, value: Any) -> list[float]:
    return number_list(name, value, number(0, 1, ends=False))


def flag(name: str, value: Any) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise refuse(name, value, "True or False")


def text(wanted: str) -> Check:
    def check(name: str, value: Any) -> str:
        if isinstance(value, str):
            return value
        raise refuse(name, value, wanted)

    return check
