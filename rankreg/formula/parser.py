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
"""The most characters in a text. That is ample for a formula, and keeps parsing quick."""
MAX_DEPTH = 50
"""The deepest nesting. The tree is walked by recursion, which must stay within Python's limit."""
_CONDITION_TOKENS = re.compile(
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
    """Return the text if it can be parsed at all. `noun` and `example` go into the errors."""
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
    """Return the tree of a text. `start` names the grammar's rule for the whole text."""
    try:
        parser: Any = _parser().parse_interactive(text, start=start)
        token = None
        for token in parser.iter_parse():
            # Among terms, the grammar cannot tell (age > 36) from (a + b) at the "(". So we look
            # ahead in the text, and relabel the token before the parser takes it.
            is_term = token.type == "LPAR" and "_OPEN_CONDITION" in parser.choices()
            if is_term and _holds_condition(text, token.end_pos or 0):
                token.type = "_OPEN_CONDITION"
        parsed = parser.feed_eof(token)
    except UnexpectedInput as error:
        raise syntax_error(text, start, error) from None
    return _convert(parsed, text, depth=0)


def _holds_condition(text: str, start: int) -> bool:
    """Say whether the parenthesis that opens before `start` is a condition, as (age > 36) is."""
    depth = 0
    has_outer_bar = False
    has_inner_comparison = False
    for match in _CONDITION_TOKENS.finditer(text, start):
        if match[0] == "(":
            depth += 1
        elif match[0] == ")":
            depth -= 1
        if not 0 <= depth <= MAX_DEPTH:
            break
        if match["comparison"]:
            if depth == 0:
                return True
            has_inner_comparison = True
        elif match[0] == "|" and depth == 0:
            has_outer_bar = True
    # ((a > 1) | (b > 1)) is a condition. A bar with no comparison, as in lme4's (1 | g), is not.
    return has_outer_bar and has_inner_comparison


def _convert(parsed: Tree[Token], text: str, depth: int) -> tree.Node:
    """Turn Lark's tree into our own nodes, each of which keeps its place in the text."""
    span = Span(text, parsed.meta.start_pos, parsed.meta.end_pos)
    if depth > MAX_DEPTH:
        raise span.error(
            f"the text nests more than {MAX_DEPTH} levels deep",
            "Remove parentheses, or prepare the expression as a column of the data.",
        )
    parts: list[tree.Node | str | None] = []
    for child in parsed.children:
        if isinstance(child, Tree):
            parts.append(_convert(child, text, depth + 1))
        else:
            # Lark gives None for an optional part that is absent.
            parts.append(None if child is None else str(child))
    return _leaf(parsed.data, parts, span) or _branch(parsed.data, parts, span)


def _leaf(rule: str, parts: list[Any], span: Span) -> tree.Node | None:
    """Return the node for a rule that has no nodes below it, and None for any other rule."""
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
    """Return the node for a rule that joins other nodes, which are among `parts`."""
    match rule:
        case "formula":
            response, terms, given = parts
            return tree.Formula(response, terms, given, span=span)
        case "marker":
            kind, value, given, *arguments = parts
            return tree.Marker(kind, value, given, _options(kind, arguments), span=span)
        case "call":
            function, *arguments = parts
            return tree.Call(function, tuple(arguments), span=span)
        case "keyword":
            key, value = parts
            return tree.Keyword(key, value, span=span)
        case "group":
            (inner,) = parts
            return tree.Group(inner, span=span)
        case "vector" | "equation" | "hypotheses":
            return tree.Vector(tuple(parts), span=span)
        case "signed_term" | "signed" | "negation":
            operator, operand = parts
            return tree.Unary(operator, operand, span=span)
        case "instrumented":
            endogenous, instruments = parts
            return tree.Instrumented(endogenous, instruments, span=span)
    # In every other rule, operands and operators alternate.
    operators = parts[1::2]
    operands = parts[2::2]
    return tree.Chain(parts[0], tuple(zip(operators, operands, strict=True)), span=span)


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
    if text.isdigit() and value < 2**63:
        # An integer keeps a long identifier exact. int() refuses thousands of leading zeros.
        return int(text.lstrip("0") or "0")
    return value


def _unquote(text: str) -> str:
    """Remove the quotes around a name or a text, and the backslashes that escape inside it."""
    return re.sub(r"\\([\\`'\"])", r"\1", text[1:-1])
