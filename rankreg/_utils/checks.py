"""Checks on one argument of a public function.

A check takes the argument's name and value. It returns the value in a standard type, or raises a
FormulaError that says what is wanted. Most functions here build a check from its limits, so a use
has two calls, as in ``omega = number(0, 1)("omega", omega)``.
"""

import math
import sys
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any, TypeGuard

from rankreg.errors import FormulaError, listing, suggestion, warn

MAX_POINTS = 1_000
"""The longest list of numbers in an argument. Each usually adds estimates to a covariance."""

Check = Callable[[str, Any], Any]


def refuse(name: str, value: object, wanted: str) -> FormulaError:
    """Return the error for a wrong value, for the caller to raise."""
    shown = repr(value) if isinstance(value, str | Real | tuple) else f"a {type(value).__name__}"
    return FormulaError(f"{name}= must be {wanted}, not {shown[:60]}")


def is_several(value: object) -> TypeGuard[Iterable[Any]]:
    """Say whether this is a collection of values. Text counts as one value."""
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _is_numpy(value: object, type_name: str) -> bool:
    """Check for one of NumPy's types without importing it. Until then, no value can have one."""
    return "numpy" in sys.modules and isinstance(value, getattr(sys.modules["numpy"], type_name))


def is_flat(values: Any) -> bool:
    """Say whether this is one sequence of single values."""
    import numpy as np  # not at the top, because the command's --help uses this module

    try:
        return np.ndim(values) == 1
    except ValueError:  # nested lists of different lengths
        return False


def one_of(*choices: str) -> Check:
    """Return a check for one of these strings, which suggests the nearest after a typing error."""

    def check(name: str, value: Any) -> Any:
        if isinstance(value, str) and value in choices:
            return value
        error = refuse(name, value, f"one of {listing(map(repr, choices))}")
        cure = suggestion(value[:60], choices) if isinstance(value, str) else ""
        raise FormulaError(f"{error}. {cure}".strip())

    return check


def coverage(level: Any) -> float:
    """Check a confidence level, and warn if it looks like a significance level such as 0.05."""
    value: float = number(0, 1, ends=False)("level", level)
    if value <= 0.1:
        warn(f"level={value:g} asks for {value:.0%} coverage. Did you mean level={1 - value:g}?")
    return value


def integer_between(low: int, high: float = math.inf) -> Check:
    """Return a check for a whole number from `low` to `high`, both included."""

    def check(name: str, value: Any) -> int:
        if isinstance(value, Integral) and not isinstance(value, bool):
            integer = int(value)
            if low <= integer <= high:
                return integer
        upper = "" if high == math.inf else f" to {high:,}"
        raise refuse(name, value, f"a whole number from {low}{upper}")

    return check


def number(low: float = -math.inf, high: float = math.inf, *, ends: bool = True) -> Check:
    """Return a check for a finite number between `low` and `high`, which `ends` includes."""

    def check(name: str, value: Any) -> float:
        if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
            real = float(value)
            if low < real < high or (ends and real in (low, high)):
                return real
        raise refuse(name, value, _numbers_in_words(low, high, ends))

    return check


def _numbers_in_words(low: float, high: float, ends: bool) -> str:
    if high != math.inf:
        if ends:
            return f"a number from {low:g} to {high:g}"
        return f"a number above {low:g} and below {high:g}"
    if low != -math.inf:
        return f"a number from {low:g}" if ends else f"a number above {low:g}"
    return "a number"


def number_list(name: str, value: Any, check: Check) -> list[float]:
    """Return one number or several as a list. Each must pass `check`, and none may repeat."""
    if _is_numpy(value, "ndarray"):
        value = value.tolist()
    items = value if is_several(value) else [value]
    values = [check(name, item) for item in items]
    if not 0 < len(values) <= MAX_POINTS or len(set(values)) < len(values):
        raise FormulaError(f"{name}= must hold 1 to {MAX_POINTS:,} different numbers")
    return values


def rank(scale: float) -> Check:
    """Return a check for a rank from 0 to `scale`, which is 1, or 100 for percentiles."""

    def check(name: str, value: Any) -> Any:
        try:
            return number(0, scale)(name, value)
        except FormulaError as error:
            is_percentile = scale == 1 and isinstance(value, Real) and 1 < float(value) <= 100
            cure = ". For ranks from 0 to 100, fit with percentiles=True." if is_percentile else ""
            raise FormulaError(f"{error}{cure}") from None

    return check


def optional(check: Check) -> Check:
    """Return a check that also lets None pass."""

    def check_if_given(name: str, value: Any) -> Any:
        return None if value is None else check(name, value)

    return check_if_given


def quantile_levels(name: str, value: Any) -> list[float]:
    """Check one or several numbers strictly between 0 and 1, and return them as a list."""
    return number_list(name, value, number(0, 1, ends=False))


def flag(name: str, value: Any) -> bool:
    """Check for True or False. Other values are refused, since "no" would count as true."""
    if isinstance(value, bool) or _is_numpy(value, "bool_"):
        return bool(value)
    raise refuse(name, value, "True or False")


def text(wanted: str) -> Check:
    """Return a check for a string. `wanted` describes that string in the error message."""

    def check(name: str, value: Any) -> str:
        if isinstance(value, str):
            return value
        raise refuse(name, value, wanted)

    return check
