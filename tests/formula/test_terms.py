import formulaic
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rankreg import FormulaError
from rankreg.formula.parser import parse_formula
from rankreg.formula.terms import expand, term_text


def expanded(text):
    return expand(parse_formula(f"y ~ {text}").terms)


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("a * b * c", "1 a b c a:b a:c b:c a:b:c"),
        ("(a + b + c)^2", "1 a b c a:b a:c b:c"),
        ("(a + b)**1000000", "1 a b a:b"),
        ("a / b / c", "1 a a:b a:b:c"),
        ("(a + b) / c", "1 a b a:b:c"),
        ("a + b %in% a", "1 a b:a"),
        ("(a + b) %in% (c + d)", "1 a:c:d b:c:d"),
        ("a * b %in% c", "1 a b:c a:b:c"),
        ("a:b + b:a + a:a", "1 a a:b"),
        ("a * b - b:a", "1 a b"),
        ("a - a + a", "1 a"),
        ("-1 + a", "a"),
        ("a + -1", "a"),
        ("0 + a + 1", "1 a"),
        ("0 + a - 0", "1 a"),
        ("a + (b - 1)", "a b"),
    ],
)
def test_algebra_as_in_r(text, terms):
    result = expanded(text)
    assert ["1"] * result.intercept + [term_text(term) for term in result.terms] == terms.split()


# formulaic reads b %in% a as a / b, which R does not, so the table above covers that operator.
generated = st.recursive(
    st.sampled_from("abcde"),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("+*:/"), inner),
        st.builds("({} + z - {})".format, inner, inner),
        st.builds("({})^{}".format, inner, st.integers(1, 3)),
    ),
    max_leaves=7,
)


@settings(max_examples=300)
@given(generated, st.sampled_from(["", " - 1", " + 0", " + 1"]))
def test_algebra_agrees_with_formulaic(text, intercept):
    ours = expanded(text + intercept)
    theirs = {frozenset(f.expr for f in t.factors) for t in formulaic.Formula(text + intercept)}
    assert {frozenset(map(str, term)) for term in ours.terms} == theirs - {frozenset("1")}
    assert ours.intercept == (frozenset("1") in theirs)


def many(count, joint=" + "):
    return joint.join(f"x{i}" for i in range(count))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"({many(30)})^30", "2,000 terms"),
        (f"({many(1000)}):({many(1000)})", "2,000 terms"),
        (many(11, ":"), "10 factors"),
        (" + ".join([f"({many(10)})^10"] * 40), "200,000 products"),
        ("2 * a", "must be 0 or 1"),
        ("(a - 1):g", "cannot be part of an interaction"),
        ("a^0.5", r"write I\(a\^0.5\)"),
    ],
    ids=range(7),
)
def test_refusals(text, message):
    with pytest.raises(FormulaError, match=message):
        expanded(text)


@pytest.mark.parametrize(("text", "warning"), [("a + a^2", "I(a^2)"), ("a - b", "removes nothing")])
def test_arithmetic_that_is_not_arithmetic_gets_a_warning(text, warning):
    assert warning in expanded(text).warnings[0]
