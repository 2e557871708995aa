"""The errors and the warning that users see, and helpers that word them."""

import difflib
import inspect
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LIBRARY_PACKAGES = ("rankreg", "functools")
"""A warning points at the first caller outside these. Cached properties pass through functools."""
_COLLECTOR: ContextVar[list[str] | None] = ContextVar("collector", default=None)
"""The list that receives the warnings inside a `collected` block."""


class RankregError(ValueError):
    """Base class of every error that rankreg raises on purpose."""


class FormulaError(RankregError):
    """The formula, or an option that goes with it, cannot be used."""


class DataError(RankregError):
    """The data cannot support the fit that was asked for."""


class Degenerate(DataError):
    """These weights leave a statistic undefined. The bootstrap counts this as a failed draw."""


class RankregWarning(UserWarning):
    """A result was computed, but needs care."""


def warn(message: str) -> None:
    """Issue a RankregWarning that points at the user's own line, unless it is being collected."""
    messages = _COLLECTOR.get()
    if messages is not None:
        messages.append(message)
        return
    frame = inspect.currentframe()
    stacklevel = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARY_PACKAGES:
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, RankregWarning, stacklevel=stacklevel)


@contextmanager
def collected() -> Iterator[list[str]]:
    """Gather the warnings of a block. Unlike warnings.catch_warnings, this is safe in threads."""
    messages: list[str] = []
    token = _COLLECTOR.set(messages)
    try:
        yield messages
    finally:
        _COLLECTOR.reset(token)


@contextmanager
def prefixed(place: str) -> Iterator[None]:
    """Say where any error of a block arose, as in "in impute=: no column named ..."."""
    try:
        yield
    except RankregError as error:
        raise type(error)(f"{place}: {error}") from None


def suggestion(word: str, candidates: Iterable[str]) -> str:
    """Return "Did you mean ...?" for the nearest candidate, or "" if none is near."""
    by_folded = {candidate.casefold(): candidate for candidate in candidates}
    nearest = difflib.get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.65)
    return f"Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def hint(word: str, choices: Collection[str]) -> str:
    """Suggest the nearest choice or, if none is near, list them."""
    return suggestion(word, choices) or f"The choices are {listing(choices, 40)}."


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join the first `most` items with commas, and count the rest, as in "a, b and 3 more"."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def count(number: int, noun: str) -> str:
    """Return "1 row" or "1,200 rows"."""
    ending = "" if number == 1 else "s"
    return f"{number:,} {noun}{ending}"
