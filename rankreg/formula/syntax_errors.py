"""Lark's complaints, reworded for people who write formulas."""

from lark import UnexpectedCharacters, UnexpectedInput, UnexpectedToken

from rankreg.errors import FormulaError
from rankreg.formula.source import Span

_BACKTICKS = "Put a name with spaces or symbols in backticks: `like this`."
_IN_TERM = "Put a comparison in parentheses, as in (age > 30), and a calculation inside I()."
# Advice for each character or token that the parser did not expect.
_CURES = {
    "{": "Write I(...) for a calculation.",
    "#": "Write a:b for Stata's a#b, and a * b for a##b.",
    "$": "Write the column's name alone: age, not data$age.",
    "\u2212": "This is a typographic minus. Type - instead.",
    "\u2013": "This is a dash. Type - instead.",
    **dict.fromkeys("\u2018\u2019\u201c\u201d", "This is a typographic quote. Type ' instead."),
    **dict.fromkeys("\u02dc\u223c\uff5e", "This only looks like a tilde. Type ~ instead."),
    **dict.fromkeys("'\"`", "Close the quote."),
    ":": "Before ::, only base, stats, splines and csranks are known. Remove the package's name.",
    ")": "Is something missing before it, or is there one ) too many?",
}
# Advice that depends on the kind of text, which is named by the grammar's rule for it.
_CURES_BY_START = {
    "formula": {
        "~": "A formula has one ~. Is a ) missing before it? Instruments are written [x ~ z].",
        "=": "Write ~ between the outcome and the regressors, and == to compare.",
        "|": "One bar may follow the regressors, and one may stand inside each marker. Write "
        "+ fe(g) for fixed effects, and [x ~ z] for instruments.",
        ",": "Join terms with +.",
        **dict.fromkeys(["<", "<=", ">", ">=", "==", "!=", "&", "!"], _IN_TERM),
    },
    "expression": {
        "=": "Write == to compare.",
        "~": "Write ! for 'not'.",
        "&": "Write one & for 'and'.",
        "|": "Write one | for 'or'.",
        **dict.fromkeys(["<", "<=", ">", ">="], "Join two comparisons with &."),
    },
    "hypotheses": {},
}
_EXAMPLES = {
    "formula": "A formula looks like r(y) ~ r(x) + w.",
    "expression": "A condition looks like sex == 'f' & age >= 30.",
    "hypotheses": "A hypothesis looks like r(x) = 0.",
}


def syntax_error(text: str, start: str, error: UnexpectedInput) -> FormulaError:
    """Return the FormulaError for a text that does not parse from the rule `start`."""
    if isinstance(error, UnexpectedCharacters):
        position = error.pos_in_stream or 0
        span = Span(text, position, position + 1)
        return span.error(f"unexpected {error.char!r}", _CURES.get(error.char, _BACKTICKS))
    assert isinstance(error, UnexpectedToken)
    token = error.token
    if token.type == "$END":
        end = len(text.rstrip())
        cure = "A ) is missing." if text.count("(") > text.count(")") else _EXAMPLES[start]
        return Span(text, end, end + 1).error("the text ends too soon", cure)
    cure = {**_CURES, **_CURES_BY_START[start]}.get(token, _EXAMPLES[start])
    if token.type in ("NAME", "NUMBER", "MARKER", "QUOTED_NAME"):
        cure = f"Is an operator missing before it? {_BACKTICKS}"
    follows_not = text[: token.start_pos].split()[-1:] == ["not"]
    if token == "not" or follows_not:
        cure = "Write ! for 'not', as in !(sex == 'f') or !(region %in% c('a', 'b'))."
    span = Span(text, token.start_pos or 0, token.end_pos or 0)
    return span.error(f"unexpected {str(token)[:40]!r}", cure)
