"""Which rows a comparison shows, and under which labels: keep=, drop= and labels=."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from rankreg._utils.checks import is_several, refuse
from rankreg.data.levels import label_of
from rankreg.errors import FormulaError, hint
from rankreg.plan.calls import standard_spelling

Rows = Mapping[str, tuple[str, ...]]
"""Each row's label, with the factors of its product."""


def factors_in(label: str) -> tuple[str, ...]:
    """Split a label at the colons that stand outside all brackets."""
    factors, depth = [""], 0
    for character in label:
        depth += (character in "([") - (character in ")]")
        if character == ":" and not depth:
            factors.append("")
        else:
            factors[-1] += character
    return tuple(factors)


def _split(factor: str) -> tuple[str, str]:
    """Return a factor's variable, and the suffix that names its level or its column."""
    depth = 0
    for place, character in enumerate(factor):
        depth += (character == "(") - (character == ")")
        if character == "[" and place and not depth:
            return factor[:place], factor[place:]
    return factor, ""


def _key(factors: Sequence[str]) -> frozenset[str]:
    spellings = (re.sub(r"\s", "", standard_spelling(own.strip())) for own in factors)
    return frozenset(re.sub(r"^C\(([\w.]+)\)$", r"\1", own) for own in spellings)


def _matching(option: str, wanted: Any, rows: Rows) -> list[str]:
    """Return the rows that are these coefficients or belong to these terms, in their order."""
    names = list(wanted) if is_several(wanted) else [wanted]
    if not all(isinstance(name, str | int | float | tuple) for name in names):
        raise refuse(option, wanted, "a list of coefficients or terms")
    keys = {row: (_key(own), _key([_split(part)[0] for part in own])) for row, own in rows.items()}
    result = []
    for name in map(label_of, names):
        key = _key(factors_in(name))
        if not (found := [row for row in rows if name in (row, f"[{row}]") or key in keys[row]]):
            raise FormulaError(
                f"{option}= has {name!r}, which is no row or term of the table. {hint(name, rows)}"
            )
        result += found
    return list(dict.fromkeys(result))


def chosen(rows: Rows, keep: Any, drop: Any) -> list[str]:
    kept = list(rows) if keep is None else _matching("keep", keep, rows)
    dropped = [] if drop is None else _matching("drop", drop, rows)
    if not (left := [row for row in kept if row not in dropped]):
        raise FormulaError("keep= and drop= leave no row")
    return left


def checked_labels(labels: Any, rows: Rows, others: Sequence[str]) -> dict[str, str]:
    """`others` are the words of the foot."""
    if not isinstance(labels, Mapping):
        raise refuse("labels", labels, "a dict from names to their new labels")
    for name, label in labels.items():
        if not isinstance(label, str):
            raise FormulaError(f"labels= gives {name!r} the label {label!r}, which is not text")
    factors = [factor for own in rows.values() for factor in own]
    known = dict.fromkeys(
        [
            *rows,
            *factors,
            *(_split(own)[0] for own in factors),
            *(word for word in others if re.search(r"[^\W\d]", word)),
        ]
    )
    for name in map(label_of, labels):
        if name not in known:
            raise FormulaError(
                f"labels= has {name!r}, which the table does not. {hint(name, known)}"
            )
    return {label_of(name): label for name, label in labels.items()}


def relabelled(row: str, factors: tuple[str, ...], labels: Mapping[str, str]) -> str:
    """A label for a variable also serves its levels and its interactions."""
    if row in labels:
        return labels[row]
    parts = []
    for factor in factors:
        variable, suffix = _split(factor)
        # A level's own coefficient must not look like its difference from the baseline.
        level = f": {suffix[3:-1]}" if suffix.startswith("[T.") else suffix and f" = {suffix[1:-1]}"
        parts.append(labels.get(factor, labels[variable] + level if variable in labels else factor))
    return row if tuple(parts) == factors else " x ".join(parts)
