"""The functions that a formula may call, and the checking of their arguments."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from rankreg.errors import listing, suggestion
from rankreg.formula.tree import (
    Boolean,
    Call,
    Keyword,
    Marker,
    Name,
    Node,
    Number,
    Text,
    Unary,
    Vector,
    ungrouped,
)


@dataclass(frozen=True)
class Signature:
    """Inputs are expressions over columns. Settings are constants, and follow the inputs."""

    inputs: int | None = 1  # None: one or more
    settings: tuple[str, ...] = ()
    required: tuple[str, ...] = ()


_PLAIN = "I abs asinh as.numeric ceiling center exp floor is.na log10 log1p log2 offset sqrt"
SIGNATURES = {
    **dict.fromkeys(_PLAIN.split(), Signature()),
    **dict.fromkeys(["interaction", "pmax", "pmin"], Signature(None)),
    "C": Signature(1, ("levels",)),
    "bs": Signature(1, ("df", "knots", "degree")),
    "cut": Signature(1, ("breaks", "right"), required=("breaks",)),
    "ifelse": Signature(3),
    "log": Signature(1, ("base",)),
    "ns": Signature(1, ("df", "knots")),
    "poly": Signature(1, ("degree", "raw")),
    "relevel": Signature(1, ("ref",), required=("ref",)),
    "round": Signature(1, ("digits",)),
    "scale": Signature(1, ("center", "scale")),
}
SPELLINGS = {
    "factor": "C",
    "as.factor": "C",
    "np.arcsinh": "asinh",
    "np.ceil": "ceiling",
    "np.maximum": "pmax",
    "np.minimum": "pmin",
    "np.where": "ifelse",
    **{
        f"np.{name}": name
        for name in ["abs", "asinh", "exp", "floor", "log10", "log1p", "log2", "round", "sqrt"]
    },
    "np.log": "log",
}
_REFUSED = {
    "fe": "fe(...) is reserved. For a dummy for each level, write + C(g).",
    "c": "c(...) lists constants, after %in% or as a setting. For a category, write C(g).",
    "ln": "Did you mean 'log'?",
    "R": "Did you mean 'r'?",
    "rank": "Did you mean 'r'?",
    "Q": "Put an unusual name in backticks: `like this`.",
    "Treatment": "To choose the baseline, write relevel(g, ref='a').",
}


@dataclass(frozen=True)
class BoundCall:
    function: str
    inputs: tuple[Node, ...]
    settings: Mapping[str, Any]


def bind(call: Call) -> BoundCall:
    """Match a call's arguments to its function's signature, or explain why they do not match."""
    name = SPELLINGS.get(call.function, call.function)
    if name not in SIGNATURES:
        known = [*SIGNATURES, *SPELLINGS]
        cure = _REFUSED.get(name) or suggestion(name, known)
        raise call.span.error(
            f"no function named {name!r}",
            cure or f"Prepare the column in the data, or use {listing(sorted(SIGNATURES), 40)}.",
        )
    signature = SIGNATURES[name]
    positional = [node for node in call.arguments if not isinstance(node, Keyword)]
    inputs = signature.inputs or max(1, len(positional))
    if not inputs <= len(positional) <= inputs + len(signature.settings):
        raise call.span.error(f"wrong number of arguments for {name}()", _usage(name))
    keywords = [
        Keyword(key, node, span=node.span)
        for key, node in zip(signature.settings, positional[inputs:], strict=False)
    ] + [node for node in call.arguments if isinstance(node, Keyword)]
    settings = named_arguments(name, keywords, signature.settings)
    if not set(signature.required) <= set(settings):
        raise call.span.error(f"{name}() needs {signature.required[0]}=", _usage(name))
    if name == "C" and len(positional) > 1 and _items(positional[1]) is None:
        raise positional[1].span.error("C() takes no contrasts", _REFUSED["Treatment"])
    constants = {key: constant(node) for key, node in settings.items()}
    return BoundCall(name, tuple(positional[:inputs]), constants)


def _usage(name: str) -> str:
    signature = SIGNATURES[name]
    inputs = {None: "a, b, ...", 1: "x", 3: "condition, yes, no"}[signature.inputs]
    return f"Write {name}({inputs}{''.join(f', {key}=' for key in signature.settings)})."


def named_arguments(
    function: str, keywords: list[Keyword], allowed: tuple[str, ...]
) -> dict[str, Node]:
    found: dict[str, Node] = {}
    for keyword in keywords:
        if keyword.key not in allowed:
            cure = suggestion(keyword.key, allowed) or f"It takes {listing(allowed) or 'none'}."
            if keyword.key == "omega":
                cure = "Pass omega= to fit(), where it serves every rank."
            raise keyword.span.error(f"{function}() has no option {keyword.key!r}", cure)
        if keyword.key in found:
            raise keyword.span.error(f"{keyword.key}= is given twice", "Remove one.")
        found[keyword.key] = keyword.value
    return found


def _items(node: Node) -> tuple[Node, ...] | None:
    is_list = isinstance(node, Vector) or (isinstance(node, Call) and node.function == "c")
    return node.children() if is_list else None


def constant(node: Node) -> Any:
    """Return the value of a number, text or truth value, or a tuple of them."""
    node = ungrouped(node)
    if (items := _items(node)) is not None:
        return tuple(_scalar(item) for item in items)
    return _scalar(node)


# Where only a constant can stand, R's short words cannot be mistaken for columns.
_WORDS = {"T": True, "F": False, "Inf": float("inf"), "np.inf": float("inf")}


def _scalar(node: Node) -> Any:
    match ungrouped(node):
        case Number(value) | Text(value) | Boolean(value):
            return value
        case Name(word) if word in _WORDS:
            return _WORDS[word]
        case Unary("-" | "+" as sign, operand) if type(value := _scalar(operand)) in (int, float):
            return -value if sign == "-" else value
    raise node.span.error(
        "a constant is needed here",
        "Write a number, quoted text, TRUE or FALSE, or a list such as c(1, 2).",
    )


def refuse_marker(marker: Marker) -> Exception:
    return marker.span.error(
        f"{marker.kind}() cannot stand inside a function, a calculation or another marker",
        "Write it as a term of its own or in an interaction, such as r(x):g. To rank a "
        "calculation, put it inside the marker: r(a + b).",
    )
