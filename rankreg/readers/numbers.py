"""Arrow arrays of text to numbers, as people write them: 1.5, 1.200,50, $1,200.50 or 12%."""

from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

_GAPS = " '\u2019\xa0\u202f\u2009"
"""Spaces and apostrophes, which inside a number can only separate thousands."""
_CURRENCY = r"[$€£¥₹]|CHF|EUR|GBP|USD"
_SPACE = "[ \xa0\u202f]*"
_SIGN = "[-+\u2212]?"


def pattern(mark: str) -> str:
    """Return the pattern of a number with this decimal mark."""
    gap = f"[{'.,'.replace(mark, '')}{_GAPS}]"
    fraction = f"(?:[{mark}][0-9]*)?"
    grouped = rf"[1-9][0-9]{{0,2}}(?:{gap}[0-9]{{2}})*(?:{gap}[0-9]{{3}})+{fraction}"
    plain = rf"(?:[0-9]+{fraction}|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    return rf"{_SIGN}(?:{plain}|{grouped}|(?i:inf|infinity))"


def matches(words: Any, whole: str) -> Any:
    return pc.match_substring_regex(words, f"^(?:{whole})$")


def all_match(words: Any, whole: str) -> bool:
    """The first words go first, because they settle most cases."""
    return all(pc.all(matches(own, whole), min_count=0).as_py() for own in (words[:200], words))


def symbols(words: Any) -> set[str]:
    """Return which of "+-.,e" the words have beside digits, and "other" if they have any more.

    This reads Arrow's buffers of bytes, which is far quicker than matching a pattern.
    """
    found = set[str]()
    for chunk in filter(len, words.drop_null().chunks):  # a null may keep its bytes
        _, offsets, content = chunk.buffers()
        ends = memoryview(offsets).cast("i")
        text = content[ends[chunk.offset] : ends[chunk.offset + len(chunk)]].to_pybytes()
        rest = text.translate(None, b"0123456789").lower()
        if rest.translate(None, b"+-.,e"):
            return {"other"}
        found.update(symbol for symbol in "+-.,e" if symbol.encode() in rest)
    return found


def numbers(words: Any, mark: str, found: set[str] | None = None) -> Any | None:
    """Return the words as numbers under this decimal mark, or None. `found` is their `symbols`."""
    if not all_match(words[:200], pattern(mark)):
        return _with_unit(words, mark)
    if (found := symbols(words) if found is None else found) <= {*"+-e", mark}:
        with suppress(pa.ArrowInvalid):
            return _cast(words, mark, found)
    if not all_match(words, pattern(mark)):
        return _with_unit(words, mark)
    for character in _GAPS + ".,".replace(mark, ""):
        if pc.any(pc.match_substring(words, character)).as_py():
            words = pc.replace_substring(words, character, "")
    words = pc.replace_substring(words, "\u2212", "-")
    return _cast(words, mark, symbols(words))


def _cast(words: Any, mark: str, found: set[str]) -> Any:
    if found <= {"+", "-"} and words.null_count < len(words):
        with suppress(pa.ArrowInvalid):  # a number beyond 64 bits
            return (
                pc.replace_substring_regex(words, r"^\+(\d)", r"\1") if "+" in found else words
            ).cast(pa.int64())
    return (words if mark == "." else pc.replace_substring(words, ",", ".")).cast(pa.float64())


def patterns(mark: str) -> tuple[str, str]:
    """Return the patterns of a percentage, and of an amount of money or a plain number."""
    number, unit = pattern(mark), f"(?:{_CURRENCY})"
    amount = f"{_SIGN}{unit}{_SPACE}{number}|{number}{_SPACE}{unit}"
    accounting = rf"\((?:{amount})\)|{unit}{_SPACE}(?:\({number}\)|-)"
    return f"{number}{_SPACE}%", f"{amount}|{accounting}|{number}"


def _hundredths(values: Any) -> Any:
    """Move the decimal point, because 1.1 / 100 is not the float that 0.011 stands for."""
    text = values.cast(pa.string())
    is_plain = matches(text, "[-0-9.]+")
    moved = pc.binary_join_element_wise(pc.if_else(is_plain, text, "0"), "e-2", "")
    divided = pc.divide(values.cast(pa.float64(), safe=False), 100)
    return pc.if_else(is_plain, moved.cast(pa.float64()), divided)


def _with_unit(words: Any, mark: str) -> Any | None:
    """Read percentages, or amounts of one currency. In accounts, ($7) is -7 and $- is 0."""
    percentage, money = patterns(mark)
    if all_match(words, percentage):
        bare = numbers(pc.utf8_rtrim(words, "% \xa0\u202f"), mark)
        return None if bare is None else _hundredths(bare)
    if not all_match(words, money):
        return None
    units = pc.unique(
        pc.struct_field(pc.extract_regex(words, f"(?P<unit>{_CURRENCY})"), 0)
    ).drop_null()
    if len(units) != 1:
        return None
    bare = pc.replace_substring_regex(words, rf"{_SPACE}(?:{_CURRENCY}){_SPACE}|\)", "")
    return numbers(
        pc.replace_substring(pc.replace_substring_regex(bare, "^-$", "0"), "(", "-"), mark
    )
