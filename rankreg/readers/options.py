"""The options of read_data()."""

import codecs
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rankreg._utils.checks import Check, flag, integer_between, is_several, one_of, refuse, text
from rankreg.errors import DataError, FormulaError, hint


@dataclass(frozen=True)
class ReadOptions:
    """The options that read_data() describes. None stands for an option that was not given."""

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
    """The columns that the formulas of a command or a batch use. No user sets this."""
    on_names: Callable[[Sequence[str]], None] | None = None
    """It is told the names of all the file's columns, whether or not they are read."""

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "ReadOptions":
        """Check the options that a user gave, and bring each to its standard form."""
        for name in given:
            if name not in _CHECKS:
                raise FormulaError(f"no reading option named {name!r}. {hint(str(name), _CHECKS)}")
        checked = {
            name: _CHECKS[name](name, value) for name, value in given.items() if value is not None
        }
        return cls(**checked)

    def only(self, kind: str, *allowed: str) -> None:
        """Refuse every option but `allowed` and columns=, for a `kind` such as "a Stata file"."""
        for name in _CHECKS:
            value = getattr(self, name)
            is_default = value is None or (name == "labels" and value)
            if not is_default and name not in (*allowed, "columns"):
                raise FormulaError(f"{name}= would be ignored for {kind}. Remove it.")

    def places(self, names: Sequence[str]) -> list[int]:
        """Return the positions, among a file's `names`, of the columns to read, in their order."""
        if self.on_names:
            self.on_names(names)
        if self.columns is not None:
            for name in self.columns:
                if name not in names:
                    raise DataError(
                        f"columns= has {name!r}, and the file does not. {hint(name, names)}"
                    )
            return [
                place
                for wanted in self.columns
                for place, name in enumerate(names)
                if name == wanted
            ]
        if self.needed and self.needed <= set(names):
            return [place for place, name in enumerate(names) if name in self.needed]
        # If a needed name is lacking, the error that follows should see all the columns.
        return list(range(len(names)))


def _encoding(name: str, value: Any) -> str:
    try:
        "".encode(value)
    except (LookupError, TypeError, ValueError):
        raise refuse(name, value, "a text encoding, such as 'cp1252'") from None
    return codecs.lookup(value).name


def _separator(name: str, value: Any) -> str:
    if value in ("\\t", "tab"):
        return "\t"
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
    if not names or not all(isinstance(column, str) for column in names):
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
