"""Text to syntax tree, through the Lark grammar."""

import math
import re
from functools import cache, lru_cache
from importlib.resources import files
from pathlib import Path
from typing import Any, cast

from lark import Lark, Token, Tree, UnexpectedInput

from rankreg.errors import FormulaError
from rankreg.formula import tree
from rankreg.formula.source import Span
from rankreg.formula.syntax_errors import syntax_error

MAX_LENGTH = 20_000
MAX_DEPTH = 50
_SIGNS = re.compile(
    r"""([`'"])(?:\\.|(?!\1).)*\1|[()|]|(?P<comparison>[<>!&]|==|%in%\s*(?=(c|seq)\(|[-\[\d]))""",
    re.DOTALL,
)
"""Quoted text, which is passed over, then parentheses and the operators of conditions."""


def parse_formula(text: str) -> tree.Formula:
    return cast(tree.Formula, _parse(_checked(text, "formula", '"r(y) ~ r(x)"'), "formula"))


def parse_expression(text: str) -> tree.Node:
    return _parse(_checked(text, "condition", "\"sex == 'f' & age >= 30\""), "expression")


def parse_hypotheses(text: str) -> list[tuple[tree.Node, ...]]:
    """Return the sides of each equation in "a = b = c, d = 0"."""
    equations = _parse(_checked(text, "hypothesis", '"r(x) = 0"'), "hypotheses")
    return [equation.children() for equation in equations.children()]


def _checked(text: object, noun: str, example: str) -> str:
    if not isinstance(text, str):
        raise FormulaError(f"a {noun} is text, such as {example}, not a {type(text).__name__}")
    if not text.strip():
        raise FormulaError(f"the {noun} is empty; write one such as {example}")
    if len(text) > MAX_LENGTH:
        raise FormulaError(
            f"the {noun} has {len(text):,} characters, and the limit is {MAX_LENGTH:,}; "
            "prepare long expressions as columns of the data"
        )
    return text


@cache
def _parser() -> Lark:
    # A wheel carries the grammar inside the package; a checkout has it at the top level.
    packaged = files("rankreg.formula") / "formula.lark"
    checkout = Path(__file__).resolve().parents[2] / "grammar" / "formula.lark"
    grammar = (packaged if packaged.is_file() else checkout).read_text(encoding="utf-8")
    starts = ["formula", "expression", "hypotheses"]
    return Lark(grammar, parser="lalr", start=starts, propagate_positions=True)


@lru_cache(maxsize=256)
def _parse(text: str, start: str) -> tree.Node:
    try:
        parser: Any = _parser().parse_interactive(text, start=start)
        token = None
        for token in parser.iter_parse():
            is_term = token.type == "LPAR" and "_OPEN_CONDITION" in parser.choices()
            if is_term and _holds_condition(text, token.end_pos or 0):
                token.type = "_OPEN_CONDITION"
        parsed = parser.feed_eof(token)
    except UnexpectedInput as error:
        raise syntax_error(text, start, error) from None
    return _convert(parsed, text, depth=0)


def _holds_condition(text: str, start: int) -> bool:
    """Say whether the parenthesis that opens before `start` is a condition, as (age > 36) is."""
    depth, joined, compares = 0, False, False
    for match in _SIGNS.finditer(text, start):
        depth += (match[0] == "(") - (match[0] == ")")
        if not 0 <= depth <= MAX_DEPTH:
            break
        if match["comparison"] and depth == 0:
            return True
        compares |= bool(match["comparison"])
        joined |= match[0] == "|" and depth == 0
    # A bar with no comparison, as in lme4's (1 | g), is not a condition.
    return joined and compares


def _convert(parsed: Tree[Token], text: str, depth: int) -> tree.Node:
    span = Span(text, parsed.meta.start_pos, parsed.meta.end_pos)
    if depth > MAX_DEPTH:
        raise span.error(
            f"the text nests more than {MAX_DEPTH} levels deep",
            "Remove parentheses, or prepare the expression as a column of the data.",
        )
    parts = [
        _convert(child, text, depth + 1) if isinstance(child, Tree) else child and str(child)
        for child in parsed.children
    ]
    return _leaf(parsed.data, parts, span) or _branch(parsed.data, parts, span)


def _leaf(rule: str, parts: list[Any], span: Span) -> tree.Node | None:
    match rule:
        case "name":
            return tree.Name(_unquote(parts[0]) if parts[0][0] == "`" else parts[0], span=span)
        case "number":
            return tree.Number(_number(parts[0].removesuffix("L"), span), span=span)
        case "text":
            return tree.Text(_unquote(parts[0]), span=span)
        case "boolean":
            return tree.Boolean(parts[0] in ("TRUE", "True"), span=span)
        case "dot":
            return tree.Dot(span=span)
    return None


def _branch(rule: str, parts: list[Any], span: Span) -> tree.Node:
    match rule:
        case "formula":
            return tree.Formula(*parts, span=span)
        case "marker":
            return tree.Marker(
                parts[0], parts[1], parts[2], _options(parts[0], parts[3:]), span=span
            )
        case "call":
            return tree.Call(parts[0], tuple(parts[1:]), span=span)
        case "keyword":
            return tree.Keyword(*parts, span=span)
        case "group":
            return tree.Group(*parts, span=span)
        case "vector" | "equation" | "hypotheses":
            return tree.Vector(tuple(parts), span=span)
        case "signed_term" | "signed" | "negation":
            return tree.Unary(*parts, span=span)
        case "instrumented":
            return tree.Instrumented(*parts, span=span)
    return tree.Chain(parts[0], tuple(zip(parts[1::2], parts[2::2], strict=True)), span=span)


def _options(kind: str, arguments: list[tree.Node]) -> tuple[tree.Keyword, ...]:
    """Name a marker's options. As in csranks, r(x, FALSE) means r(x, increasing=FALSE)."""
    options = []
    for node in arguments:
        if isinstance(node, tree.Keyword):
            options.append(node)
        elif kind != "me" and not options and str(node) in ("True", "False", "T", "F"):
            options.append(tree.Keyword("increasing", node, span=node.span))
        else:
            raise node.span.error(
                f"{kind}() ranks one variable, and takes named options",
                "Write r(x, increasing=False), or r(x | g) for ranks within groups.",
            )
    return tuple(options)


def _number(text: str, span: Span) -> float:
    value = float(text)
    if math.isinf(value):
        raise span.error("this number is too large")
    return int(text.lstrip("0") or "0") if text.isdigit() and value < 2**63 else value


def _unquote(text: str) -> str:
    return re.sub(r"\\([\\`'\"])", r"\1", text[1:-1])
