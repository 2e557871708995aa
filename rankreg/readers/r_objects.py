"""The objects in an R file, as values with attributes. rdata parses the bytes."""

import codecs
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from rankreg.errors import DataError
from rankreg.readers import r_altrep
from rankreg.readers.encoding import decoded_words
from rankreg.readers.packages import require

_LATIN1 = 1 << 2
"""The flag with which R marks a string as Latin-1, which R itself reads as Windows-1252."""
_UTF8 = 1 << 3
"""The flag for UTF-8. A string with neither flag is in the encoding of the writer's system."""


@dataclass(frozen=True)
class RObject:
    parsed: Any
    """The object as rdata's parser gives it."""
    encoding: str | None
    """The encoding of strings that have no flag, if it is known."""

    @classmethod
    def of(cls, content: bytes, encoding: str | None) -> "RObject":
        """Parse a file. `encoding` is the one that the user states, if any."""
        rdata = require("rdata", "reading R data")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # they concern the file's suffix
                file = rdata.parser.parse_data(
                    content, altrep_constructor_dict=r_altrep.Constructors()
                )
        except NotImplementedError as error:
            raise DataError(
                f"it is not R data of a kind that can be read ({error}). In R, save only the "
                "columns of numbers, text, factors and dates with saveRDS()."
            ) from None
        return cls(file.object, encoding or _legacy_encoding(file.extra.encoding))

    def _child(self, parsed: Any) -> "RObject":
        return RObject(parsed.referenced_object or parsed, self.encoding)

    @property
    def type(self) -> str:
        """One of R's own names, such as REAL, INT, LGL, STR, VEC for a list, or LIST for pairs."""
        return str(self.parsed.info.type.name)

    def pairs(self) -> Iterator[tuple[str, "RObject"]]:
        """Yield the names and values of a pairlist, such as a workspace. Other types have none."""
        node = self
        while node.type == "LIST":
            symbol = self._child(node.parsed.tag).parsed
            value, rest = node.parsed.value
            yield symbol.value.value.decode(errors="replace"), self._child(value)
            node = self._child(rest)

    @cached_property
    def attributes(self) -> dict[str, "RObject"]:
        if self.parsed.attributes is None:
            return {}
        return dict(self._child(self.parsed.attributes).pairs())

    def attribute(self, name: str) -> list[Any]:
        """Return the values of an attribute, or an empty list if there is no such attribute."""
        return list(self.attributes[name].values) if name in self.attributes else []

    @cached_property
    def values(self) -> Any:
        """An array of numbers, a list of strings with None for NA, or a list of objects."""
        if self.type == "VEC":
            return [self._child(element) for element in self.parsed.value]
        if self.type == "STR":
            return self._strings()
        return [] if self.parsed.value is None else self.parsed.value

    def _strings(self) -> list[str | None]:
        strings = [
            (string.value, string.info.gp & (_LATIN1 | _UTF8)) for string in self.parsed.value
        ]
        unflagged = list(
            dict.fromkeys(word for word, flag in strings if word is not None and not flag)
        )
        decoded = dict(zip(unflagged, decoded_words(unflagged, self.encoding), strict=True))

        def decode(word: bytes | None, flag: int) -> str | None:
            if word is None:
                return None
            if flag:
                return word.decode("utf-8" if flag == _UTF8 else "cp1252", "replace")
            return decoded[word]

        return [decode(word, flag) for word, flag in strings]


def _legacy_encoding(recorded: str | None) -> str | None:
    """Return the encoding that a file records, unless it is UTF-8, ASCII or unknown.

    Those three leave it to `decoded_words`, which tries UTF-8 and has a fallback.
    """
    try:
        name = codecs.lookup(recorded or "ascii").name
    except LookupError:
        return None
    return None if name in ("ascii", "utf-8") else name
