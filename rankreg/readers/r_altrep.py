"""R's alternative representations of vectors (ALTREP), expanded to the values that R shows.

Since version 3.5, R saves some vectors as a recipe: the name of a class, and a "state" from which
the values follow. rdata has a constructor for most classes, but it drops the end of a falling
sequence, and writes numbers as text in another way than R. Each function here takes rdata's parsed
state, and returns the description and the value of an ordinary vector, as rdata expects.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from rankreg.errors import DataError
from rankreg.readers.packages import require

_Expanded: TypeAlias = tuple[Any, Any]

_SIGNIFICANT_DIGITS = 15
"""as.character() writes a number with at most so many digits."""
_WRAPPED_TYPES = ("integer", "logical", "real", "complex", "raw", "string", "list")


class Constructors(dict[bytes, Callable[[Any], _Expanded]]):
    """The function that expands each class of base R, by the name of the class."""

    def __init__(self) -> None:
        self[b"compact_intseq"] = _integer_sequence
        self[b"compact_realseq"] = _real_sequence
        self[b"deferred_string"] = _numbers_as_text
        for name in _WRAPPED_TYPES:
            self[f"wrap_{name}".encode()] = _unwrapped

    def __missing__(self, name: bytes) -> Callable[[Any], _Expanded]:
        raise DataError(
            f"it has a vector in the form {name.decode(errors='replace')!r}, which only R can "
            "expand. In R, save it again with saveRDS(x, file, version = 2)."
        )


def _description(type_name: str) -> Any:
    """Return what rdata records about an object of this type that has no attributes."""
    parser = require("rdata", "reading R data").parser
    return parser.RObjectInfo(
        type=parser.RObjectType[type_name],
        object=False,
        attributes=False,
        tag=False,
        gp=0,
        reference=0,
    )


def _sequence(state: Any) -> Any:
    """Expand a sequence such as 6:1. Its state is the length, the first value and the step."""
    length, first, step = state.value
    return first + step * np.arange(int(length), dtype=float)


def _integer_sequence(state: Any) -> _Expanded:
    return _description("INT"), _sequence(state).astype(np.int32)


def _real_sequence(state: Any) -> _Expanded:
    return _description("REAL"), _sequence(state)


def _unwrapped(state: Any) -> _Expanded:
    """Expand a wrapper, as sort() makes. Its state is the vector, and notes on its order."""
    vector, _notes = state.value
    return _description(vector.info.type.name), vector.value


def _numbers_as_text(state: Any) -> _Expanded:
    """Expand the result of as.character().

    Its state is the numbers, and R's option scipen at the time. If the option OutDec was not a
    point, it is scipen's only attribute.
    """
    numbers, scipen = state.value
    if numbers.info.type.name == "INT":
        integers = np.ma.asarray(numbers.value).tolist()  # NA becomes None
        texts = [None if number is None else str(number) for number in integers]
    else:
        penalty = int(scipen.value[0])
        texts = [_as_character(number, penalty) for number in numbers.value.tolist()]
        for place in np.flatnonzero(_is_na(numbers.value)):
            texts[place] = None
    mark = b"."
    if scipen.attributes is not None:
        out_dec, _rest = scipen.attributes.value
        mark = out_dec.value[0].value
    make_object = type(state)
    description = _description("CHAR")
    strings = [
        make_object(
            info=description,
            value=None if text is None else text.encode().replace(b".", mark),
            attributes=None,
        )
        for text in texts
    ]
    return _description("STR"), strings


def _is_na(numbers: Any) -> Any:
    """Tell R's NA from its NaN. NA is the NaN whose lower 32 bits are 1954."""
    return np.isnan(numbers) & (numbers.view(np.uint64) & 0xFFFFFFFF == 1954)


def _as_character(number: float, scipen: int) -> str:
    """Write a number as R does, with the fewest digits that give it to 15 significant ones.

    R uses fixed notation unless that is more than `scipen` characters longer than scientific
    notation. So by default 110000 is "110000", and 100000 is "1e+05".
    """
    if math.isnan(number):
        return "NaN"
    if math.isinf(number):
        return "Inf" if number > 0 else "-Inf"
    if number == 0:
        number = 0.0  # R shows no sign on a negative zero
    mantissa, _, exponent = f"{number:.{_SIGNIFICANT_DIGITS - 1}e}".partition("e")
    mantissa = mantissa.rstrip("0")
    mantissa_decimals = len(mantissa.partition(".")[2])
    scientific = f"{mantissa.rstrip('.')}e{exponent}"
    fixed = f"{number:.{max(0, mantissa_decimals - int(exponent))}f}"
    return fixed if len(fixed) <= len(scientific) + scipen else scientific
