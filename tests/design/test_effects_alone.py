"""Fixed effects with no other regressor, in impute=, and in update()."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from rankreg import DataError, RankregError, compare, datasets, explain, fit, load


@pytest.fixture(scope="module")
def data():
    return datasets.mobility(600)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "weight", "cluster": "family"},
        {"cluster": ["family", "father"]},
        {"inference": "bootstrap", "reps": 20},
        {"inference": "jackknife", "cluster": "educ"},
        {"inference": "none"},
    ],
    ids=str,
)
def test_effects_alone_give_the_means_of_their_levels(data, options, tmp_path):
    model = fit("r(child) ~ fe(canton)", data, **options)
    dummies = fit("r(child) ~ 0 + canton", data, weights=options.get("weights"), inference="none")
    assert_allclose(model.fixed_effects()["canton"], dummies.coef())
    assert_allclose(model.predict({"canton": ["BE"]}), dummies.coef()["canton[BE]"])
    assert model.r_squared == pytest.approx(dummies.r_squared)
    assert model.tidy().empty
    assert "no coefficients" in " ".join(str(model).split())
    model.save(tmp_path / "model.json")
    assert load(tmp_path / "model.json").summary() == model.summary()


def test_a_fit_without_coefficients_answers_or_refuses_every_question(data):
    model = fit("r(child) ~ fe(canton) + fe(sex)", data)
    assert model.vcov().shape == (0, 0)
    assert model.confint(simultaneous=True).empty
    assert model.compare_errors().empty
    assert model.influence().shape == (600, 0)
    assert "r(father)" in str(compare([model, model.update(". ~ . + r(father)")]))
    for question in (model.rank_sets, model.plot, lambda: model.test("all groups are equal")):
        with pytest.raises(RankregError):
            question()
    assert "at each level of canton and sex" in " ".join(repr(model.plan).split())


@pytest.mark.parametrize("removed", ["fe(sex:canton)", "fe(sex):fe(canton)", "fe((canton:sex))"])
def test_an_absorbed_interaction_is_one_term_in_any_order(data, removed):
    model = fit("r(child) ~ r(father) + fe(canton:sex)", data).update(f". ~ . - {removed}")
    assert_allclose(model.coef(), fit("r(child) ~ r(father)", data).coef())


def test_an_absorbed_interaction_counts_once():
    assert len(explain("y ~ x + fe(a:b) + fe(b:a) + fe(a):fe(b)").absorbed) == 1


@pytest.mark.parametrize("right", ["educ + {}(canton)", "{0}(canton) + {0}(educ)"])
def test_an_imputation_with_effects_is_that_with_dummies(data, right):
    fathers = datasets.mobility(4000, seed=1)
    absorbed, dummies = (
        fit(
            "log(child) ~ log(father)",
            data.drop(columns="father"),
            impute=f"log(father) ~ {right.format(function)}",
            impute_from=fathers,
            reps=20,
        )
        for function in ("fe", "C")
    )
    pd.testing.assert_frame_equal(absorbed.tidy(), dummies.tidy(), rtol=1e-6)


def test_an_imputation_refuses_effects_that_its_sample_cannot_tell(data):
    fathers = datasets.mobility(seed=1)
    fathers["sex"] = np.where(fathers.canton == "ZH", "f", "m")
    options = {"impute": "father ~ fe(canton) + fe(sex)", "impute_from": fathers}
    with pytest.raises(DataError, match="no fitted rows link"):
        fit("child ~ father", data.drop(columns="father"), **options)
