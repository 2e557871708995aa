"""Places in the user's text, and errors that point at them."""

import re
import unicodedata
from dataclasses import dataclass

from rankreg.errors import FormulaError

_CONTEXT = 60
"""The number of characters that an error shows on each side of the place that it points at."""


@dataclass(frozen=True)
class Span:
    """The part source[start:end] of a text that the user wrote."""

    source: str
    start: int
    end: int

    def error(self, problem: str, cure: str = "") -> FormulaError:
        """Return an error that says what is wrong, shows where, and says what to write."""
        lines = [problem, *self._excerpt(), cure]
        return FormulaError("\n".join(line for line in lines if line))

    def _excerpt(self) -> list[str]:
        """Return a line of the text, and a line of carets under this part of it."""
        if not self.source.strip():
            return []
        text = re.sub(r"[\s\x00-\x1f]", " ", self.source)
        end = min(self.end, self.start + 2 * _CONTEXT)
        before = text[: self.start]
        marked = text[self.start : end]
        after = text[end:]
        if len(before) > _CONTEXT:
            before = "..." + before[-_CONTEXT:]
        if len(after) > _CONTEXT:
            after = after[:_CONTEXT] + "..."
        carets = " " * _width(before) + "^" * max(1, _width(marked))
        return [f"  {before}{marked}{after}", f"  {carets}"]


def _width(text: str) -> int:
    """Return the number of terminal columns that the text takes."""
    return sum(
        2 if unicodedata.east_asian_width(char) in "WF" else 1
        for char in text
        if not unicodedata.combining(char)
    )
