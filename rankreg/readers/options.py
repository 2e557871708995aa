"""The options of read_data()."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rankreg._utils.checks import Check, flag, integer_between, is_several, one_of, refuse, text
from rankreg.errors import DataError, FormulaError, hint


@dataclass(frozen=True)
class ReadOptions:
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    header: int | None = None
    na_values: tuple[str, ...] | None = None
    sheet: str | None = None
    columns: tuple[str, ...] | None = None
    labels: bool | None = None
    dayfirst: bool | None = None
    needed: frozenset[str] | None = None
    """The names that some formulas use. No user sets this."""

    @classmethod
    def of(cls, raw: Mapping[str, Any]) -> "ReadOptions":
        for name in raw:
            if name not in _CHECKS:
                raise FormulaError(f"no reading option named {name!r}. {hint(str(name), _CHECKS)}")
        return cls(**{k: _CHECKS[k](k, value) for k, value in raw.items() if value is not None})

    def only(self, kind: str, *allowed: str) -> None:
        for name in _CHECKS.keys() - {*allowed, "columns"}:
            is_default = getattr(self, name) is None or (name == "labels" and self.labels)
            if not is_default:
                raise FormulaError(f"{name}= would be ignored for {kind}. Remove it.")

    def places(self, names: Sequence[str]) -> list[int]:
        """Return the places of the columns to read."""
        if self.columns is None:
            # If a needed name is lacking, the error that follows should see all the columns.
            is_clear = self.needed and self.needed <= set(names)
            return [
                k for k, name in enumerate(names) if not is_clear or name in (self.needed or ())
            ]
        for name in self.columns:
            if name not in names:
                raise DataError(
                    f"columns= has {name!r}, and the file does not. {hint(name, names)}"
                )
        return [k for wanted in self.columns for k, name in enumerate(names) if name == wanted]


def _encoding(name: str, value: Any) -> str:
    try:
        "".encode(value)
    except (LookupError, TypeError, ValueError):
        raise refuse(name, value, "a text encoding, such as 'cp1252'") from None
    return codecs.lookup(value).name


def _separator(name: str, value: Any) -> str:
    value = "\t" if value in ("\\t", "tab") else value
    if not isinstance(value, str) or len(value) != 1 or value in '"\r\n':
        raise refuse(name, value, "one character")
    return value


def _words(name: str, value: Any) -> tuple[str, ...]:
    words = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(word, str | int | float) for word in words):
        raise refuse(name, value, "a list of words or numbers")
    return tuple(str(word).strip() for word in words)


def _names(name: str, value: Any) -> tuple[str, ...]:
    names = list(value) if is_several(value) else [value]
    if not names or not all(isinstance(own, str) for own in names):
        raise refuse(name, value, "a list of column names")
    return tuple(dict.fromkeys(names))


_CHECKS: dict[str, Check] = {
    "encoding": _encoding,
    "sep": _separator,
    "decimal": one_of(".", ","),
    "header": integer_between(1),
    "na_values": _words,
    "sheet": text("the name of a sheet"),
    "columns": _names,
    "labels": flag,
    "dayfirst": flag,
}
