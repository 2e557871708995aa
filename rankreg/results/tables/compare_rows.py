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


def split_outside_brackets(text: str, separator: str) -> tuple[str, ...]:
    """Split the text at each separator that stands outside all round and square brackets."""
    pieces = []
    start = 0
    depth = 0
    for place, character in enumerate(text):
        if character in "([":
            depth += 1
        elif character in ")]":
            depth -= 1
        elif depth == 0 and text.startswith(separator, place):
            pieces.append(text[start:place])
            start = place + len(separator)
    return (*pieces, text[start:])


def factors_in(label: str) -> tuple[str, ...]:
    """Return the factors of a product such as "r(x):g[a]", which a user may have typed."""
    return split_outside_brackets(label, ":")


def _variable_and_suffix(factor: str) -> tuple[str, str]:
    """Return a factor's variable, and the suffix that names its level or its column."""
    depth = 0
    for place, character in enumerate(factor):
        if character == "(":
            depth += 1
        elif character == ")":
            depth -= 1
        elif character == "[" and place > 0 and depth == 0:
            return factor[:place], factor[place:]
    return factor, ""


def _key(factors: Sequence[str]) -> frozenset[str]:
    """Identify a product whatever its order and its spaces, and with C(g) the same as g."""
    spellings = (re.sub(r"\s", "", standard_spelling(factor.strip())) for factor in factors)
    return frozenset(re.sub(r"^C\(([\w.]+)\)$", r"\1", spelling) for spelling in spellings)


def _matching(option: str, wanted: Any, rows: Rows) -> list[str]:
    """Return the rows that are these coefficients or belong to these terms, in their order."""
    names = list(wanted) if is_several(wanted) else [wanted]
    if not all(isinstance(name, str | int | float | tuple) for name in names):
        raise refuse(option, wanted, "a list of coefficients or terms")
    keys = {}
    for row, factors in rows.items():
        variables = [_variable_and_suffix(factor)[0] for factor in factors]
        keys[row] = (_key(factors), _key(variables))  # the coefficient's key, and its term's
    result = []
    for name in map(label_of, names):
        key = _key(factors_in(name))
        found = [row for row in rows if name in (row, f"[{row}]") or key in keys[row]]
        if not found:
            raise FormulaError(
                f"{option}= has {name!r}, which is no row or term of the table. {hint(name, rows)}"
            )
        result += found
    return list(dict.fromkeys(result))


def chosen(rows: Rows, keep: Any, drop: Any) -> list[str]:
    """Return the labels of the rows that keep= and drop= leave, in the order to show them."""
    kept = list(rows) if keep is None else _matching("keep", keep, rows)
    dropped = [] if drop is None else _matching("drop", drop, rows)
    left = [row for row in kept if row not in dropped]
    if not left:
        raise FormulaError("keep= and drop= leave no row")
    return left


def checked_labels(labels: Any, rows: Rows, others: Sequence[str]) -> dict[str, str]:
    """Check that each key of labels= names something in the table, and return them as text.

    A key may name a row, a factor, a variable, or one of `others`, which are the headings and the
    items of the foot. Those without a letter are numbers, and cannot be relabelled.
    """
    if not isinstance(labels, Mapping):
        raise refuse("labels", labels, "a dict from names to their new labels")
    for name, label in labels.items():
        if not isinstance(label, str):
            raise FormulaError(f"labels= gives {name!r} the label {label!r}, which is not text")
    factors = [factor for product in rows.values() for factor in product]
    known = dict.fromkeys(
        [
            *rows,
            *factors,
            *(_variable_and_suffix(factor)[0] for factor in factors),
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
    """Return a row's new label. A variable's label also serves its levels and interactions."""
    if row in labels:
        return labels[row]
    parts = tuple(_relabelled_factor(factor, labels) for factor in factors)
    return row if parts == factors else " x ".join(parts)


def _relabelled_factor(factor: str, labels: Mapping[str, str]) -> str:
    if factor in labels:
        return labels[factor]
    variable, suffix = _variable_and_suffix(factor)
    if variable not in labels:
        return factor
    # A level's own coefficient, g[a], must not look like its difference from the baseline, g[T.a].
    if suffix.startswith("[T."):
        return f"{labels[variable]}: {suffix[3:-1]}"
    return f"{labels[variable]} = {suffix[1:-1]}"
