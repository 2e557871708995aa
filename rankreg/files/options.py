"""The options of read_data()."""

import codecs
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

from rankreg.checks import integer_between, one_of, refuse, text
from rankreg.errors import FormulaError, hint


@dataclass(frozen=True)
class ReadOptions:
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    header: int | None = None
    na_values: tuple[str, ...] | None = None
    sheet: str | None = None

    @classmethod
    def of(cls, raw: Mapping[str, Any]) -> "ReadOptions":
        names = [field.name for field in fields(cls)]
        for name in raw:
            if name not in names:
                raise FormulaError(f"no reading option named {name!r}. {hint(str(name), names)}")
        return cls(**{k: _CHECKS[k](k, value) for k, value in raw.items() if value is not None})

    def only(self, kind: str, *allowed: str) -> None:
        for name, value in asdict(self).items():
            if value is not None and name not in allowed:
                raise FormulaError(f"{name}= would be ignored for {kind}. Remove it.")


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


_CHECKS = {
    "encoding": _encoding,
    "sep": _separator,
    "decimal": one_of(".", ","),
    "header": integer_between(1),
    "na_values": _words,
    "sheet": text("the name of a sheet"),
}
