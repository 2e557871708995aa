import dataclasses
import pickle

import pytest

from rankreg import FormulaError, explain
from rankreg.data.functions import FUNCTIONS, STATEFUL
from rankreg.plan.calls import SIGNATURES, SPELLINGS
from rankreg.plan.constants import SUMMARIES
from tests.support import caret

COLUMNS = {name: [1] for name in ["y", "x", "a", "b", "father", "w"]}


@pytest.mark.parametrize(
    ("formula", "backend", "estimator", "inference"),
    [
        ("y ~ x", "ols", "regression", "analytic"),
        ("r(y | a) ~ r(x):b", "rrr", "regression", "analytic"),
        ("cr(y) ~ cr(x) | a", "crrr", "correlation", "analytic"),
        ("cr(y) ~ cr(x):b | a + b", "crrr", "correlation", "analytic"),
        ("cr(y) ~ cr(x) + b | a", "crrr", "regression", "analytic"),
        ("y ~ cr(x) | a", "crrr", "regression", "analytic"),
        ("r(y) ~ cr(x | a) + a", "crrr", "regression", "analytic"),
        (
            "me(y, age=b, reference_age=35) ~ r(x) | a",
            "measurement_error",
            "regression",
            "bootstrap",
        ),
    ],
)
def test_dispatch(formula, backend, estimator, inference):
    plan = explain(formula, COLUMNS)
    assert (plan.backend, plan.estimator, plan.inference) == (backend, estimator, inference)
    assert max(map(len, str(plan).splitlines())) <= 80


def test_the_trailing_bar_serves_markers_without_their_own():
    plan = explain("cr(y | a) ~ cr(x) + r(w) | a + b")
    described = [(stage.covariates, stage.omega) for stage in plan.stages]
    assert described == [("a", 0.5), ("a + b", 0.5), ("", 1)]


def test_labels_keep_the_bar_only_to_tell_markers_apart():
    plan = explain("r(y | a, increasing=F) ~ r(x) + r(x | a)")
    assert [stage.label for stage in plan.stages] == ["r(y)", "r(x)", "r(x | a)"]


def test_the_dot_stands_for_columns_with_no_other_role():
    plan = explain("r(y) ~ r(x) + . - b", COLUMNS, weights="w")
    assert [str(term[0]) for term in plan.terms] == ["r(x)", "a", "father"]
    assert explain("cr(y) ~ cr(x) | .", COLUMNS).stages[0].covariates == "a + b + father + w"


def test_a_plan_is_frozen_and_pickles():
    plan = explain("cr(y) ~ cr(x) | a", grid=[0.2, 0.8], subset="a > 1")
    assert pickle.loads(pickle.dumps(plan)) == plan
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.backend = "rrr"


def test_explain_lists_several_offsets_in_one_sentence():
    text = " ".join(str(explain("y ~ r(x) + offset(a) + offset(b)")).split())
    assert "How far y, less a, less b, rises" in text


def test_explain_names_the_estimand_and_the_source():
    assert "Spearman" in str(explain("r(y) ~ r(x)"))
    assert "can exceed 1" in " ".join(str(explain("r(y) ~ r(x) + a")).split())
    assert "Chetverikov" in str(explain("r(y) ~ r(x)"))
    assert "Chernozhukov" in str(explain("cr(y) ~ cr(x) | a"))


@pytest.mark.parametrize(
    ("formula", "marked", "advice"),
    [
        ("r(y) ~ r(fathr) + a", "fathr", "Did you mean 'father'"),
        ("r(y) ~ . - fathr", "fathr", "Did you mean 'father'"),
        ("r(y) ~ lgo(a)", "lgo(a)", "Did you mean 'log'"),
        ("r(y) ~ I(__import__('os'))", "__import__('os')", "no function"),
        ("r(y) ~ I(a.__class__)", "a.__class__", "no column"),
        ("r(y) ~ r(r(x))", "r(x)", "cannot stand here"),
        ("cr(y) ~ cr(x) | r(a)", "r(a)", "cannot stand here"),
        ("r(y) ~ r(x) | a", "a", r"(?s)r\(x\) \+ a.*r\(x \| a\).*cr\(x\) \| a"),
        ("cr(y | a) ~ cr(x | a) | b", "b", "would be ignored"),
        ("cr(y) ~ cr(x | a)", "cr(y)", "none are given"),
        ("cr(y) ~ cr(x) | a + log(x)", "log(x)", "on itself"),
        ("cr(y) ~ cr(x) | a - 1", "a - 1", "intercept"),
        ("r(y) ~ r(x):fe(a)", "r(x)", "cannot be interacted"),
        ("r(y) ~ r(x) + fe(a + b)", "fe(a + b)", "one category"),
        ("r(y) ~ x + fe(r(a))", "r(a)", "not ranks"),
        ("r(y) ~ [r(x) ~ x]", "x", "is endogenous"),
        ("r(y) ~ [r(x) ~ a] + a", "a", "both a control"),
        ("r(y) ~ [r(x) ~ a] + r(x):b", "r(x)", "would count as exogenous"),
        ("r(y) ~ r(x, omega=0)", "omega=0", r"to fit\(\)"),
        ("r(y) ~ r(x, increasing=3)", "3", "True or False"),
        ("r(y) ~ r(y)", "r(y)", "also be a regressor"),
        ("r(y) ~ r(1)", "1", "constant"),
        ("r(y) ~ a:offset(b)", "offset(b)", "term of its own"),
        ("r(y) ~ poly(a, b)", "b", "constant is needed"),
        ("r(y) ~ relevel(a)", "relevel(a)", "needs ref="),
        ("r(y) ~ C(a, Treatment('x'))", "Treatment('x')", "relevel"),
        ("me(y, sd=1, reliability=.5) ~ r(x)", "me(y, sd=1, reliability=.5)", "Keep one"),
        ("me(y) ~ me(x) + me(b) | a", "me(b)", "at most 2 variables"),
        ("me(y) ~ cr(x) | a", "cr(x)", "decompose"),
        ("me(y) ~ [r(x) ~ b] | a", "me(y)", "instruments"),
    ],
)
def test_invalid_formulas(formula, marked, advice):
    with pytest.raises(FormulaError, match=advice) as error:
        explain(formula, COLUMNS)
    assert caret(error) == marked


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("r(y) ~ r(x)", {"omgea": 1}, "Did you mean 'omega'"),
        ("r(y) ~ r(x)", {"omega": 2}, "from 0 to 1"),
        ("r(y) ~ r(x)", {"omega": True}, "from 0 to 1"),
        ("r(y) ~ r(x)", {"link": "logit"}, "would be ignored"),
        ("y ~ x", {"omega": 1}, "would be ignored"),
        ("r(y) ~ r(x)", {"m": 10}, "would be ignored"),
        ("r(y) ~ r(x)", {"reps": 10, "inference": "none"}, "would be ignored"),
        ("r(y) ~ r(x)", {"reps": 10**9}, "100,000"),
        ("r(y) ~ r(x)", {"inference": "bootstarp"}, "Did you mean 'bootstrap'"),
        ("r(y) ~ r(x)", {"weights": 2}, "column's name"),
        ("r(y) ~ r(x)", {"cluster": "fathr"}, "Did you mean 'father'"),
        ("r(y) ~ r(x)", {"subset": "a = 1"}, "=="),
        ("cr(y) ~ cr(x) | a", {"copula": "frank"}, "would be ignored"),
        ("cr(y) ~ cr(x) | a", {"grid": [0.5, 0.2]}, "rising order"),
        ("cr(y) ~ cr(x) | a", {"tails": 5}, "at least 30"),
        ("cr(y) ~ cr(x) + b | a", {"estimator": "restricted"}, "one rank to one other"),
        ("me(y) ~ me(x) | a", {"inference": "analytic"}, "does not exist"),
    ],
)
def test_invalid_options(formula, options, message):
    with pytest.raises(FormulaError, match=message):
        explain(formula, COLUMNS, **options)


def test_reps_without_a_bootstrap_is_pointed_out():
    assert "inference='bootstrap'" in explain("r(y) ~ r(x)", reps=99).warnings[0]
    assert not explain("r(y) ~ r(x)", reps=99, inference="analytic").warnings


def test_every_function_has_a_signature_and_an_implementation():
    assert set(SIGNATURES) == {*FUNCTIONS, *STATEFUL, *SUMMARIES, "offset"}
    assert set(SPELLINGS.values()) <= set(SIGNATURES)


@pytest.mark.parametrize(
    ("formula", "options", "claim"),
    [
        ("r(y) ~ r(x)", {"subset": "a > 1"}, "this is Spearman's"),
        ("r(y) ~ r(x, FALSE)", {}, "this is minus Spearman's"),
        ("r(y) ~ r(x)", {"subset": "a > 1", "ranks_from": "all"}, "wider sample it is not"),
        ("r(y) ~ r(x) + offset(w)", {}, "With an offset it is not"),
        ("r(y) ~ r(x) - 1", {}, "Without an intercept it is not"),
        ("r(y) ~ r(x):w", {}, "interactions it is not"),
        ("r(y) ~ 1", {}, "The mean of the rank of y."),
        ("cr(y) ~ cr(x) | a", {}, "the correlation between"),
        ("cr(y) ~ cr(x) | a", {"estimator": "regression"}, "the slope between"),
        ("cr(y) ~ cr(x) - 1 | a", {}, "The rank-rank slope"),
    ],
)
def test_the_estimand_is_true(formula, options, claim):
    assert claim in " ".join(str(explain(formula, **options)).split())
