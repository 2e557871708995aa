"""Arrow arrays of text to numbers, as people write them: 1.5, 1.200,50, $1,200.50 or 12%.

Throughout, `mark` is the decimal mark, and the other mark may separate thousands. Patterns are in
the syntax of RE2, which Arrow uses.
"""

from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

MARKS = (".", ",")
SIGNS_AND_EXPONENT = frozenset("+-e")
EXACT_FLOATS = 2.0**53
"""Above this, a float cannot hold every whole number."""
OTHER = "other"
"""What `symbols` reports for any character that a plain number does not have."""
COMMA_CURRENCY = r"€|EUR|R\$|[₽₺₴₫]|zł|Kč"
"""The currencies of places where a decimal comma is usual."""

_CURRENCY = rf"{COMMA_CURRENCY}|(?:US|AU?|CA?|NZ|HK|MX|NT|S)?\$|[£¥₹₩₪₱₦฿]|CHF|GBP|USD"
_GAPS = " '\u2019\xa0\u202f\u2009"
"""Spaces and apostrophes, which inside a number can only separate thousands."""
_SPACE = "[ \xa0\u202f]*"
_TYPOGRAPHIC_MINUS = "\u2212"
_SIGN = f"[-+{_TYPOGRAPHIC_MINUS}]?"
_FIRST_WORDS = 200
"""So many words are tried before the rest, because they rule out most patterns quickly."""


def _thousands_separators(mark: str) -> str:
    return ("," if mark == "." else ".") + _GAPS


def _grouped_pattern(mark: str) -> str:
    """Return the pattern of a whole number in groups, as in 1,234,567 or India's 12,34,567."""
    gap = f"[{_thousands_separators(mark)}]"
    return rf"[1-9][0-9]{{0,2}}(?:{gap}[0-9]{{2}})*(?:{gap}[0-9]{{3}})+"


def _number_pattern(mark: str) -> str:
    """Return the pattern of a number that has no unit."""
    fraction = f"(?:[{mark}][0-9]*)?"
    ungrouped = rf"(?:[0-9]+{fraction}|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    return rf"{_SIGN}(?:{ungrouped}|{_grouped_pattern(mark)}{fraction}|(?i:inf|infinity))"


def percentage_pattern(mark: str) -> str:
    return f"{_number_pattern(mark)}{_SPACE}%"


def amount_pattern(mark: str) -> str:
    """Return the pattern of a number or a sum of money, also as accounts write a negative one."""
    number = _number_pattern(mark)
    currency = f"(?:{_CURRENCY})"
    # A trailing minus needs decimals or thousands before it. Without them, "65-" may be an age
    # group and "2-" a grade, and "50.-" is how the Swiss write fifty francs.
    fraction = f"[{mark}][0-9]+"
    trailing_minus = f"(?:[0-9]*{fraction}|{_grouped_pattern(mark)}(?:{fraction})?)-"
    signed = f"(?:{number}|{trailing_minus})"
    money = f"{_SIGN}{currency}{_SPACE}{signed}|{signed}{_SPACE}{currency}"
    in_parentheses = rf"\((?:{money})\)|{currency}{_SPACE}\({number}\)"
    dash_for_zero = f"{currency}{_SPACE}-"
    return f"{money}|{in_parentheses}|{dash_for_zero}|{signed}"


def any_unit_pattern(mark: str) -> str:
    return f"{percentage_pattern(mark)}|{amount_pattern(mark)}"


def matches(words: Any, pattern: str) -> Any:
    """Mark the words that match a pattern from their start to their end."""
    return pc.match_substring_regex(words, f"^(?:{pattern})$")


def all_match(words: Any, pattern: str) -> bool:
    """Whether every word that is not null matches a pattern from its start to its end."""
    parts = (words[:_FIRST_WORDS], words)
    return all(pc.all(matches(part, pattern), min_count=0).as_py() for part in parts)


def may_be_numbers(words: Any) -> bool:
    """Rule out most text by a short pattern, since compiling the full ones takes milliseconds."""
    return all_match(words[:_FIRST_WORDS], r".*(?:[-0-9]|(?i:inf)).*")


def symbols(words: Any) -> set[str]:
    """Return which of "+-.,e" the words have beside digits, or just OTHER if they have any more.

    This reads Arrow's buffers of bytes, which is far quicker than matching a pattern.
    """
    found: set[str] = set()
    for chunk in words.drop_null().chunks:  # a null may have kept its bytes
        if len(chunk) == 0:
            continue
        _validity, offsets, content = chunk.buffers()
        starts = memoryview(offsets).cast("i")
        text = content[starts[chunk.offset] : starts[chunk.offset + len(chunk)]].to_pybytes()
        non_digits = text.translate(None, b"0123456789").lower()
        if non_digits.translate(None, b"+-.,e"):
            return {OTHER}
        found.update(symbol for symbol in "+-.,e" if symbol.encode() in non_digits)
    return found


def parse(words: Any, mark: str, known_symbols: set[str] | None = None) -> Any | None:
    """Return the words as numbers, or None if one is no number or their units differ.

    A caller that already has the words' `symbols` saves time by passing them.
    """
    plain = _plain_numbers(words, mark, known_symbols)
    if plain is not None:
        return plain
    if _first_contain(words, "%") and all_match(words, percentage_pattern(mark)):
        return _percentages(words, mark)
    if _may_be_amounts(words, known_symbols) and all_match(words, amount_pattern(mark)):
        return _amounts(words, mark)
    return None


def _first_contain(words: Any, text: str) -> bool:
    """Whether each of the first words contains this text."""
    return bool(pc.all(pc.match_substring(words[:_FIRST_WORDS], text), min_count=0).as_py())


def _may_be_amounts(words: Any, known_symbols: set[str] | None) -> bool:
    """Whether some word may have a currency, or has a trailing minus."""
    if known_symbols is None or OTHER in known_symbols:
        return True
    return "-" in known_symbols and bool(pc.any(pc.ends_with(words, "-")).as_py())


def _plain_numbers(words: Any, mark: str, known_symbols: set[str] | None = None) -> Any | None:
    pattern = _number_pattern(mark)
    if not all_match(words[:_FIRST_WORDS], pattern):
        return None
    found = symbols(words) if known_symbols is None else known_symbols
    if found <= {*SIGNS_AND_EXPONENT, mark}:
        with suppress(pa.ArrowInvalid):  # Arrow's own check is much quicker than the pattern
            return _cast(words, mark, found)
    if not all_match(words, pattern):
        return None
    for separator in _thousands_separators(mark):
        if pc.any(pc.match_substring(words, separator)).as_py():
            words = pc.replace_substring(words, separator, "")
    words = pc.replace_substring(words, _TYPOGRAPHIC_MINUS, "-")
    return _cast(words, mark, symbols(words))


def _cast(words: Any, mark: str, found_symbols: set[str]) -> Any:
    """Convert numbers that have no thousands separators: to integers if possible, or to floats."""
    if found_symbols <= {"+", "-"} and words.null_count < len(words):
        integers = words
        if "+" in found_symbols:  # Arrow accepts a plus sign only in a float
            integers = pc.replace_substring_regex(words, r"^\+(\d)", r"\1")
        with suppress(pa.ArrowInvalid):  # a number beyond 64 bits
            return integers.cast(pa.int64())
    if mark == ",":
        words = pc.replace_substring(words, ",", ".")
    return words.cast(pa.float64())


def _percentages(words: Any, mark: str) -> Any | None:
    percent = _plain_numbers(pc.utf8_rtrim(words, "% \xa0\u202f"), mark)
    if percent is None:
        return None
    # Move the decimal point in the text, because 1.1 / 100 is not the float nearest to 0.011.
    text = percent.cast(pa.string())
    lacks_exponent = matches(text, "[-0-9.]+")
    moved = pc.binary_join_element_wise(pc.if_else(lacks_exponent, text, "0"), "e-2", "")
    divided = pc.divide(percent.cast(pa.float64(), safe=False), 100)
    return pc.if_else(lacks_exponent, moved.cast(pa.float64()), divided)


def _amounts(words: Any, mark: str) -> Any | None:
    """Convert amounts of at most one currency. In accounts, ($7) and 7.00- are -7, and $- is 0."""
    currencies = pc.struct_field(pc.extract_regex(words, f"(?P<currency>{_CURRENCY})"), 0)
    if len(pc.unique(currencies).drop_null()) > 1:
        return None
    bare = pc.replace_substring_regex(words, rf"{_SPACE}(?:{_CURRENCY}){_SPACE}|\)", "")
    bare = pc.replace_substring_regex(bare, "^-$", "0")
    bare = pc.replace_substring(bare, "(", "-")
    if pc.any(pc.ends_with(bare, "-")).as_py():
        bare = pc.replace_substring_regex(bare, "^(.+)-$", r"-\1")
    return _plain_numbers(bare, mark)
