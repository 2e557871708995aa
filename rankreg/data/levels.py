"""The levels of a category: when two values are one level, their order, and their labels."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Ints
from rankreg._utils.precision import as_typed
from rankreg.errors import DataError

_WRITTEN_AS_FLOAT = re.compile(r"(-?(?:0|[1-9][0-9]*))\.0+")
"""A whole number as a program writes it once its column has turned into floats: 7.0."""


def level_label(value: Any) -> str:
    """Return a level as it is written in coefficient names and messages."""
    # A whole-number column turns to floats when a value is missing. Its labels should not change.
    if isinstance(value, float | np.floating) and value.is_integer() and abs(float(value)) < 1e15:
        return str(int(value))
    return str(value).removesuffix(" 00:00:00") if isinstance(value, pd.Timestamp) else str(value)


def label_of(key: Any) -> str:
    """Return the label of a level, or of a tuple of levels."""
    return ", ".join(map(level_label, key)) if isinstance(key, tuple) else level_label(key)


def bracketed(key: Any) -> str:
    """Return a label as it is written in a hypothesis."""
    return key if isinstance(key, str) else f"[{label_of(key)}]"


def identity(value: Any) -> str:
    """Return text that two values share exactly when a user would call them the same.

    So 7, 7.0 and "7" are one level, and so are 0.3 and 0.1 + 0.2, or two encodings of an accent.
    """
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else f"{value:.15g}"
    return unicodedata.normalize("NFC", level_label(value))


def without_decimal_zeros(value: Any) -> Any:
    """Turn the text "7.0" into "7", and leave any other value as it is."""
    if isinstance(value, str) and (match := _WRITTEN_AS_FLOAT.fullmatch(value)):
        return match[1]
    return value


def with_one_spelling(values: pd.Series) -> pd.Series:
    """Spell each identifier in one way, in a column that mixes numbers and text.

    Such a column comes from joining files that stored the same identifiers differently, so there
    "7.0" is the number 7. A column of text alone is left as it is, because in a list of codes
    "250" and "250.0" can be different diagnoses.
    """
    if values.dtype != object or pd.api.types.infer_dtype(values) not in ("mixed", "mixed-integer"):
        return values
    return pd.Series([without_decimal_zeros(value) for value in values], values.index, object)


class LookAlike(NamedTuple):
    """Two values of a column of text, such as "7" and "7.0", that may stand for the same thing."""

    column: str
    first: str
    second: str


def spelled_twice(levels: pd.Index) -> tuple[str, str] | None:
    """Return two levels of text that differ only by a decimal zero, if there are any."""
    if levels.inferred_type != "string":
        return None
    for level in levels[levels.str.contains(".0", regex=False)]:
        shorter = without_decimal_zeros(level)
        if shorter != level and shorter in levels:
            return shorter, level
    return None


def factorize(series: pd.Series, *, sort: bool) -> tuple[Ints, pd.Index]:
    """Return each row's level, or -1 if it is missing, and the levels.

    Sorted levels follow a categorical's own order. Otherwise they follow their first rows.
    """
    codes, found = pd.factorize(with_one_spelling(series), sort=sort)
    if isinstance(found.dtype, pd.CategoricalDtype):
        found = found.categories[found.codes]
    if found.dtype.kind in "iub":
        return codes, pd.Index(found.to_numpy())
    if found.dtype.kind == "f":
        found = pd.Index(as_typed(found.to_numpy()))
    if not _may_repeat(found):
        return codes, found
    merged = pd.factorize(found.map(identity))[0]
    # Of several spellings of one level, the shortest stands for all.
    by_length = np.argsort([len(level_label(value)) for value in found], kind="stable")
    shortest = by_length[np.unique(merged[by_length], return_index=True)[1]]
    return recoded(codes, merged), found[shortest]


def recoded(codes: Ints, new_codes: Ints) -> Ints:
    """Return new_codes[codes], in which the code -1 of a missing value stays -1."""
    return np.append(new_codes, -1)[codes]


def _may_repeat(values: pd.Index) -> bool:
    """Say whether two of these values could be the same level. It is quick even for millions."""
    if values.dtype.kind == "f":
        ordered = np.sort(values.to_numpy())
        return bool(np.any(np.diff(ordered) < 1e-14 * np.abs(ordered[1:])))
    if values.inferred_type == "string":
        return not "".join(values.tolist()).isascii()
    return bool(values.inferred_type.startswith("mixed"))


@dataclass(frozen=True)
class Levels:
    """The levels of a category, the baseline first."""

    values: pd.Index

    @classmethod
    def of(cls, series: pd.Series) -> tuple["Levels", Ints]:
        """Return the levels that occur, and the level of each row."""
        codes, values = factorize(series, sort=True)
        return cls(values.rename(None)), codes

    def labels(self) -> list[str]:
        return [level_label(value) for value in self.values]

    def label(self, code: int | np.intp) -> str:
        return level_label(self.values[code])

    def find(self, values: Any) -> Ints:
        """Return the level that each value stands for, or -1."""
        wanted = pd.Index(values, tupleize_cols=False)
        if wanted.equals(self.values):
            return np.arange(len(wanted))
        codes = np.array(self.values.astype(object).get_indexer(wanted.astype(object)))
        # Values that have no exact match are tried again, with ever looser ideas of equality.
        for key in (identity, _loose_identity):
            unmatched = np.flatnonzero(codes < 0)
            if len(unmatched):
                code_of = {key(value): code for code, value in enumerate(self.values)}
                codes[unmatched] = [code_of.get(key(value), -1) for value in wanted[unmatched]]
        return codes

    def encode(self, series: pd.Series, name: str, sample: str = "the fitted sample") -> Ints:
        """Return the level of each new row, or -1 if it is missing.

        `sample` is what an error calls the rows that these levels come from.
        """
        found, codes = Levels.of(series)
        fitted_codes = self.find(found.values)
        if (fitted_codes < 0).any():
            raise DataError(
                f"{name} has the level {found.label(fitted_codes.argmin())!r}, which {sample} "
                "lacks. Remove those rows, or check the spelling."
            )
        return recoded(codes, fitted_codes)


def _loose_identity(value: Any) -> str:
    """Match a value that has passed through single precision or through text, and True with 1."""
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, float) and not value.is_integer():
        return str(np.float32(value))
    return identity(without_decimal_zeros(value))


def combinations(codes: list[Ints], rows: int) -> tuple[Ints, Ints]:
    """Number the combinations of levels that occur, in the order of the levels.

    Return the combination of each row, and the first row of each combination.
    """
    combined = np.broadcast_to(np.intp(0), rows)
    first = np.zeros(1, dtype=np.intp)
    # Numbering again after each variable keeps the codes small, so that they cannot overflow.
    for column in codes:
        combined, found = pd.factorize(combined * (column.max() + 1) + column, sort=True)
        first = np.full(len(found), rows, dtype=np.intp)
        np.minimum.at(first, combined, np.arange(rows))
    return combined, first
