"""The objects in an R file, as values with attributes. rdata parses the bytes."""

import codecs
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from rankreg.readers.encoding import decoded_words
from rankreg.readers.packages import require

_LATIN1, _UTF8 = 1 << 2, 1 << 3
"""The flags with which R marks a string's encoding. Others are in the writer's own."""


@dataclass(frozen=True)
class RObject:
    parsed: Any
    encoding: str | None
    """That of unmarked strings, if it is known."""

    @classmethod
    def of(cls, content: bytes, encoding: str | None) -> "RObject":
        rdata = require("rdata", "reading R data")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they concern the file's suffix
            file = rdata.parser.parse_data(content)
        try:
            native = codecs.lookup(file.extra.encoding or "ascii").name
        except LookupError:
            native = "ascii"
        return cls(file.object, encoding or (None if native in ("ascii", "utf-8") else native))

    def _child(self, parsed: Any) -> "RObject":
        return RObject(parsed.referenced_object or parsed, self.encoding)

    @property
    def type(self) -> str:
        """One of R's own names, such as REAL, INT, LGL, STR, VEC for a list, or LIST for pairs."""
        return str(self.parsed.info.type.name)

    def pairs(self) -> Iterator[tuple[str, "RObject"]]:
        """Yield the names and values of a list of pairs, such as a workspace."""
        rest = self
        while rest.type == "LIST":
            name = rest._child(rest.parsed.tag).parsed.value.value.decode(errors="replace")
            value, rest = map(rest._child, rest.parsed.value)
            yield name, value

    @cached_property
    def attributes(self) -> dict[str, "RObject"]:
        return dict(self._child(self.parsed.attributes).pairs()) if self.parsed.attributes else {}

    def attribute(self, name: str) -> list[Any]:
        return list(self.attributes[name].values) if name in self.attributes else []

    @cached_property
    def values(self) -> Any:
        """An array of numbers, a list of strings with None for NA, or a list of objects."""
        if self.type == "VEC":
            return [self._child(own) for own in self.parsed.value]
        if self.type != "STR":
            return [] if self.parsed.value is None else self.parsed.value
        strings = [(own.value, own.info.gp & (_LATIN1 | _UTF8)) for own in self.parsed.value]
        unmarked = list({word: None for word, flag in strings if word is not None and not flag})
        native = dict(zip(unmarked, decoded_words(unmarked, self.encoding), strict=True))
        # R itself reads its "latin1" as Windows-1252.
        return [
            word.decode("utf-8" if flag == _UTF8 else "cp1252", "replace")
            if flag and word is not None
            else native.get(word)
            for word, flag in strings
        ]
