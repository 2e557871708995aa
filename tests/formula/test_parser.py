import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rankreg import FormulaError, explain
from rankreg.formula.parser import MAX_LENGTH, parse_expression, parse_formula
from rankreg.formula.tree import Name, Text
from rankreg.formula.update import updated
from tests.support import caret

names = st.sampled_from(["a", "b", "r", "C", "p.faminc", "père", "आय", "`x y`", "or", ".z"])
atoms = names | st.sampled_from(["1", "2.50", "1e-3", "3L", "'it\\'s'", '"b"', "TRUE"])
operators = st.sampled_from(["+", "-", "*", "/", "^", "**", "%%", "//", "&"])
expressions = st.recursive(
    atoms,
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, operators, inner),
        st.builds("({} <= {})".format, inner.map("({})".format), atoms),
        st.builds("({} | !{})".format, inner, atoms),
        st.builds("-{}".format, inner),
        st.builds("np.log({}, base=[{}])".format, inner, atoms),
    ),
    max_leaves=6,
)
factors = st.one_of(
    names,
    st.sampled_from(["0", "1", ".", "me(x, sd=0.3)"]),
    st.builds("I({})".format, expressions),
    st.builds("cr ({} | {}*{}, increasing=FALSE)".format, expressions, names, names),
)
term_operators = st.sampled_from(["+", "-", "*", ":", "/", " %in% ", "+ -"])
terms = st.recursive(
    factors,
    lambda inner: (
        st.builds("{}{}{}".format, inner, term_operators, inner) | inner.map("({})^2".format)
    ),
    max_leaves=6,
)


@settings(max_examples=200)
@given(expressions, terms, st.none() | terms)
def test_printing_and_parsing_again_gives_the_same_tree(response, right, bar):
    tree = parse_formula(f"{response} ~ {right}" + (f" | {bar}" if bar else ""))
    assert parse_formula(str(tree)) == tree


@settings(max_examples=300)
@given(st.text(min_size=1, max_size=6))
def test_any_name_or_text_prints_as_itself(text):
    for node in (Name(text), Text(text)):
        assert parse_expression(str(node)) == node


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*"~|()[],=+-*:^.'`01x ", "r(", "cr(", "me(", "log(", "%in%"])))
def test_any_text_gives_a_plan_or_a_formula_error(pieces):
    with contextlib.suppress(FormulaError):
        assert "Estimand" in str(explain("y ~ " + "".join(pieces)))


@pytest.mark.parametrize(
    ("formula", "marked", "advice"),
    [
        ("r(y ~ x", "~", r"Is a \) missing"),
        ("y ~ r(x))", ")", "too many"),
        ("y = r(x)", "=", "Write ~"),
        ("y ~ r(x) age", "age", "operator missing"),
        ("y ~ age > 3", ">", r"I\("),
        ("y ~ {x + 1}", "{", r"I\("),
        ("y ~ d$x", "$", "name alone"),
        ("y ~ x \u2212 1", "\u2212", "typographic"),
        ("y ~ `x", "`", "Close the quote"),
        ("y ~ I(x * 1e999)", "1e999", "too large"),
        ("y ~\n  r(x) +\n  ?", "?", "backticks"),
    ],
)
def test_syntax_errors_point_at_the_cause(formula, marked, advice):
    with pytest.raises(FormulaError, match=advice) as error:
        parse_formula(formula)
    assert caret(error) == marked


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("", "empty"),
        (None, "is text"),
        ("y ~ r(x", r"\) is missing"),
        ("y ~ " + "x" * MAX_LENGTH, "limit is 20,000"),
        ("y ~ " + "(" * 3000 + "x" + ")" * 3000, "50 levels"),
        ("y ~ I(" + "-" * 3000 + "x)", "50 levels"),
        ("y ~ I(" + "x^" * 3000 + "x)", "50 levels"),
    ],
    ids=range(7),
)
def test_limits(formula, message):
    with pytest.raises(FormulaError, match=message) as error:
        parse_formula(formula)
    assert len(str(error.value)) < 700


def test_a_long_sum_is_not_deep():
    assert len(explain("y ~ " + " + ".join(f"x{i}" for i in range(1500))).terms) == 1500


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        ("r(y) ~ r(x) + a", ". ~ . + w", "r(y) ~ r(x) + a + w"),
        ("r(y) ~ r(x) + a", "~ . - a", "r(y) ~ r(x) + a - a"),
        ("r(y) ~ r(x) + a", "r(z) ~ .:g", "r(z) ~ (r(x) + a):g"),
        ("cr(y) ~ cr(x) | a", ". ~ .:g | . + g", "cr(y) ~ cr(x):g | a + g"),
        ("r(y) ~ 0 + r(x)", ". ~ .:g", "r(y) ~ r(x):g + 0"),
        ("r(y) ~ r(x) - 1", ". ~ . + 1", "r(y) ~ r(x) + 1"),
        ("cr(y) ~ cr(x) | a", "cr(z) ~ .", "cr(z) ~ cr(x) | a"),
        ("cr(y) ~ cr(x) | a", "r(y) ~ r(x)", "r(y) ~ r(x)"),
    ],
)
def test_update(old, change, new):
    assert updated(old, change) == new
