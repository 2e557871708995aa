"""Sets of columns that are given as a list, or as a pattern such as "W_FSTR*"."""

import re
from collections.abc import Collection, Sequence
from typing import Any

from rankreg._utils.checks import is_several, refuse
from rankreg.errors import FormulaError, hint, listing

Columns = str | tuple[str, ...]
"""A pattern, in which * stands for any text and ? for one character, or the names themselves."""


def checked_columns(name: str, value: Any) -> Columns:
    if isinstance(value, str) and value.strip():
        return value
    names = tuple(value) if is_several(value) else ()
    if len(set(map(str, names))) < max(len(names), 2) or not all(isinstance(n, str) for n in names):
        raise refuse(name, value, 'a pattern such as "weight*", or two or more different columns')
    return names


def in_words(columns: Columns) -> str:
    return columns if isinstance(columns, str) else listing(columns, 4)


def matching(columns: Columns, available: Sequence[str], option: str) -> list[str]:
    """Return the names of the columns. A pattern's come in natural order, with 2 before 10."""
    if not isinstance(columns, str):
        for name in columns:
            if name not in available:
                raise FormulaError(
                    f"{option}= has {name!r}, which is not a column. {hint(name, available)}"
                )
        return list(columns)
    pattern = _regular_expression(columns)
    found = sorted((name for name in available if re.fullmatch(pattern, name)), key=natural_order)
    if len(found) < 2:
        in_any_case = [name for name in available if re.fullmatch(pattern, name, re.IGNORECASE)]
        cure = "In a pattern, * stands for any text and ? for one character."
        if len(in_any_case) > len(found):
            cure = f"Capital letters count, and the data have {listing(in_any_case, 3)}."
        what = f"only {found[0]!r}" if found else "no column"
        raise FormulaError(
            f"the pattern {columns!r} of {option}= matches {what}, and it needs two or more. {cure}"
        )
    return found


def is_among(name: str, names_and_patterns: Collection[str]) -> bool:
    """Say whether a column is one of these names, or matches one of these patterns."""
    return any(
        re.fullmatch(_regular_expression(each), name, re.DOTALL) for each in names_and_patterns
    )


def _regular_expression(pattern: str) -> str:
    return re.escape(re.sub(r"\*+", "*", pattern)).replace(r"\*", ".*").replace(r"\?", ".")


def natural_order(name: str) -> list[tuple[str, int]]:
    """Return a key that sorts part-2 before part-10."""
    return [(text, int(digits or 0)) for text, digits in re.findall(r"(\D*)(\d{0,18})", name)]
