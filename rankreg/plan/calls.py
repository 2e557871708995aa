"""The functions that a formula may call, and the checking of their arguments."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from rankreg.errors import listing, suggestion
from rankreg.formula.tree import Call, Keyword, Marker, Node
from rankreg.plan.constants import SUMMARIES, constant, named_arguments, summaries_in


@dataclass(frozen=True)
class Signature:
    """The arguments of a function: first its inputs, and then its settings.

    An input is an expression with a value in each row. A setting is a constant, such as degree=.
    """

    inputs: int | None = 1
    """The number of inputs. None stands for one or more."""
    settings: tuple[str, ...] = ()
    required: tuple[str, ...] = ()
    """The settings that have no default."""


_ONE_INPUT_NO_SETTINGS = (
    "I abs asinh as.integer as.numeric ceiling center exp floor is.na log10 log1p log2 offset "
    "qnorm sign sqrt"
)
_CUT_SETTINGS = ("breaks", "labels", "include.lowest", "right", "dig.lab", "ordered_result")
SIGNATURES = {
    **dict.fromkeys(_ONE_INPUT_NO_SETTINGS.split(), Signature()),
    **dict.fromkeys(["interaction", "pmax", "pmin"], Signature(None)),
    **dict.fromkeys(SUMMARIES, Signature(1, ("na.rm",))),
    "C": Signature(1, ("levels", "labels", "ordered")),
    "bs": Signature(1, ("df", "knots", "degree", "intercept", "Boundary.knots")),
    "cut": Signature(1, _CUT_SETTINGS, required=("breaks",)),
    "ifelse": Signature(3),
    "log": Signature(1, ("base",)),
    "ns": Signature(1, ("df", "knots", "intercept", "Boundary.knots")),
    "poly": Signature(1, ("degree", "raw")),
    "quantile": Signature(1, ("probs", "na.rm", "names")),
    "relevel": Signature(1, ("ref",), required=("ref",)),
    "round": Signature(1, ("digits",)),
    "scale": Signature(1, ("center", "scale")),
    "weighted.mean": Signature(2, ("na.rm",)),
}
# Other names for the same functions, from R and from NumPy.
SPELLINGS = {
    "factor": "C",
    "as.factor": "C",
    "as.double": "as.numeric",
    "trunc": "as.integer",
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
# Advice for names that users are likely to try where they cannot stand.
_REFUSED = {
    "fe": "fe() must be a term of its own, among the regressors. Elsewhere, write C(g).",
    "c": "c(...) lists constants, after %in% or as a setting. For a category, write C(g).",
    "seq": "seq(...) lists constants, after %in% or as a setting.",
    "weighted_mean": "Did you mean 'weighted.mean'?",
    "ln": "Did you mean 'log'?",
    "R": "Did you mean 'r'?",
    "rank": "Did you mean 'r'?",
    "Q": "Put an unusual name in backticks: `like this`.",
    "Treatment": "To choose the baseline, write relevel(g, ref='a').",
}


@dataclass(frozen=True)
class BoundCall:
    """A call whose arguments have been matched to the signature of its function."""

    function: str
    inputs: tuple[Node, ...]
    settings: Mapping[str, Node]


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
    named = [node for node in call.arguments if isinstance(node, Keyword)]
    if name == "weighted.mean":  # R's users often name the weights, which are an input
        positional += [keyword.value for keyword in named if keyword.key == "w"]
        named = [keyword for keyword in named if keyword.key != "w"]
    inputs = signature.inputs or max(1, len(positional))
    if not inputs <= len(positional) <= inputs + len(signature.settings):
        raise call.span.error(f"wrong number of arguments for {name}()", _usage(name))
    keys = _positional_keys(name, positional[inputs:])
    keywords = [
        Keyword(key, node, span=node.span)
        for key, node in zip(keys, positional[inputs:], strict=False)
    ] + named
    settings = named_arguments(name, keywords, signature.settings)
    if not set(signature.required) <= set(settings):
        raise call.span.error(f"{name}() needs {signature.required[0]}=", _usage(name))
    for node in settings.values():
        check_constant(node)
    return BoundCall(name, tuple(positional[:inputs]), settings)


def _positional_keys(name: str, settings: list[Node]) -> tuple[str, ...]:
    """Return the names that settings take by position, and refuse the likely slips."""
    if name == "C" and settings and not _is_list(settings[0]):
        raise settings[0].span.error("C() takes no contrasts", _REFUSED["Treatment"])
    if name in ("min", "max") and settings:
        raise settings[0].span.error(
            f"{name}() takes one column, and gives one number for all rows",
            f"To compare values within each row, write p{name}(a, b).",
        )
    if name == "cut" and len(settings) == 2 and not _is_list(settings[1]):
        return ("breaks", "right")  # R has labels here, but TRUE or FALSE has always meant right
    return SIGNATURES[name].settings


def _is_list(node: Node) -> bool:
    if isinstance(node, Call):
        return node.function in ("c", "seq")
    return bool(node.children())


def check_constant(node: Node) -> None:
    """Refuse an expression that is not a constant.

    One that needs the data, such as mean(age), is checked later, when it is computed.
    """
    if not summaries_in(node):
        constant(node)


def _usage(name: str) -> str:
    signature = SIGNATURES[name]
    inputs = {None: "a, b, ...", 1: "x", 2: "x, w", 3: "condition, yes, no"}[signature.inputs]
    return f"Write {name}({inputs}{''.join(f', {key}=' for key in signature.settings)})."


def refuse_marker(marker: Marker) -> Exception:
    """Return the error for a marker that stands where no rank can."""
    return marker.span.error(
        f"{marker.kind}() cannot stand here",
        "A rank can be a term, or a part of one, as in r(x):g and I(r(x)^2). It cannot be inside "
        "another marker, fe() or offset(). To rank a calculation, write r(a + b).",
    )


def standard_spelling(name: str) -> str:
    """Return one spelling for a factor's name, so that factor(g)[T.a] matches g[T.a]."""
    name = re.sub(r"[\w.]+(?=\()", lambda word: SPELLINGS.get(word[0], word[0]), name)
    # Before a level in square brackets, C(g) becomes g, and I(a > b) or (a > b) becomes a > b.
    name = re.sub(r"^(?:C\(([\w.]+)\)|I?\((.*)\))(?=\[.*\]$)", r"\1\2", name)
    return name.replace(" ** ", "^")
