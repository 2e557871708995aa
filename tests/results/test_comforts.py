"""Intervals for predictions, residual plots, other packages' names, and LaTeX in labels."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot

from rankreg import DataError, FormulaError, RankregWarning, compare, datasets, fit, load
from rankreg.cli import main
from rankreg.errors import collected

DATA = datasets.mobility(400)
NEW = pd.DataFrame(
    {"father": [1.0, 45.0, DATA["father"][3], 500.0], "educ": [9, 12, 12, 16], "sex": list("fmfm")},
    index=list("abcd"),
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_without_ranks_the_interval_is_that_of_statsmodels():
    m = fit("child ~ father + sex", DATA, small_sample=False)
    found = m.predict(NEW, interval="confidence", level=0.9)
    expected = smf.ols("child ~ father + sex", DATA).fit(cov_type="HC0").get_prediction(NEW)
    np.testing.assert_allclose(found, expected.summary_frame(alpha=0.1).iloc[:, :4], rtol=1e-8)
    assert list(found) == ["predicted", "std_error", "lower", "upper"]
    assert found.index.equals(NEW.index)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("r(child) ~ r(father) + r(educ)", {"omega": 0.5, "percentiles": True}),
        ("r(child) ~ r(father | sex):sex + I(r(father | sex)^2)", {}),
        ("log(child) ~ r(father)", {"subset": "educ > 11", "ranks_from": "all"}),
    ],
)
def test_the_standard_error_is_that_of_finite_differences(formula, options):
    """Each row's influence is found by raising its weight, and predicting with the public call."""
    data = DATA[:60].assign(weight=1.0)

    def fitted(weights):
        return fit(formula, data, weights=weights, small_sample=False, **options)

    m = fitted(np.ones(60))
    influences = [
        (fitted(1 + 1e-6 * row).predict(NEW) - m.predict(NEW)) / 1e-6 for row in np.eye(60)
    ]
    found = m.predict(NEW, interval="confidence")["std_error"]
    # Under omega = 0.5, the ranks have a term of order 1/n that no weight moves.
    tolerance = 0.02 if "omega" in options else 1e-4
    np.testing.assert_allclose(found, np.linalg.norm(influences, axis=0), rtol=tolerance)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("r(child) ~ r(father):sex", {"cluster": "family", "weights": "weight"}),
        ("r(child) ~ r(father)", {"against": datasets.mobility(300, seed=1)}),
        ("r(child) ~ [r(father) ~ educ]", {}),
    ],
)
def test_the_bootstrap_gives_about_the_same(formula, options):
    analytic = fit(formula, DATA, **options)
    drawn = analytic.update(inference="bootstrap", reps=600)
    found, expected = (m.predict(NEW, interval="confidence") for m in (analytic, drawn))
    np.testing.assert_allclose(found["std_error"], expected["std_error"], rtol=0.2)


def test_other_fits_rows_without_a_prediction_and_refusals():
    conditional = fit("cr(child) ~ cr(father) | educ", DATA, grid=10, inference="analytic", reps=30)
    assert conditional.predict(NEW, interval="confidence")["std_error"].between(0.01, 0.2).all()
    m = fit("r(child) ~ r(father)", DATA)
    own = m.predict(interval="confidence")
    pd.testing.assert_frame_equal(own[:5], m.predict(DATA[:5], interval="confidence"))
    with pytest.warns(RankregWarning, match="no prediction"):
        table = m.predict({"father": [np.nan, 50]}, interval="confidence")
    assert table.isna().sum(axis=1).tolist() == [4, 0]
    with pytest.raises(FormulaError, match=r"Write C\(g\)"):
        m.update(". ~ . + fe(sex)").predict(NEW, interval="confidence")
    with pytest.raises(FormulaError, match="needs the rows in memory"):
        m.update(engine="dask").predict(NEW, interval="confidence")
    with pytest.raises(FormulaError, match="would be ignored"):
        m.predict(NEW, level=0.9)


def test_the_plot_of_residuals():
    m = fit("log(child) ~ r(father) + sex", DATA)
    dots, _, _, means = m.plot(kind="residuals").lines
    np.testing.assert_allclose(dots.get_xydata(), np.column_stack([m.fitted(), m.resid()]))
    expected = m.resid().groupby(pd.qcut(m.fitted().rank(method="min"), 20), observed=True).mean()
    np.testing.assert_allclose(means.get_ydata(), expected, atol=0.03)


def test_a_name_from_statsmodels_gets_ours():
    m = fit("r(child) ~ r(father)", DATA)
    with pytest.raises(AttributeError, match=r"write \.coef\(\)"):
        _ = m.params
    with pytest.raises(AttributeError, match=r"write \.se\(\)"):
        _ = m.expected_rank(0.25).bse
    with pytest.raises(AttributeError, match="'Fit' object has no attribute 'nonsense'"):
        _ = m.nonsense


def drawn(ax):
    """Return all that a picture shows: its words, and its numbers."""
    words = [ax.get_title(), ax.get_xlabel(), ax.get_ylabel(), *ax.get_legend_handles_labels()[1]]
    points = [line.get_xydata() for line in ax.lines]
    points += [path.vertices for shapes in ax.collections for path in shapes.get_paths()]
    return words, np.vstack([*points, [ax.get_xlim()]])


def corrected():
    return fit("r(log(child)) ~ me(log(father), sd=0.2) | educ", DATA, reps=5)


RESULTS = {
    "scatter": lambda: fit("r(child) ~ r(father):sex + educ", DATA, percentiles=True),
    "fan": lambda: fit("r(child) ~ r(father):C(family %% 200)", datasets.mobility(3000)),
    "corrected": corrected,
    "curves": lambda: corrected().conditional_cdf(4, at=[3.5, 4, 4.5]),
    "concentration": lambda: fit("child ~ r(father):sex", DATA).concentration_index(),
    "intervals": lambda: fit("child ~ educ", DATA),
}


@pytest.mark.parametrize("name", RESULTS)
def test_a_loaded_result_plots_as_the_original_did(name, tmp_path):
    with collected():
        result = RESULTS[name]()
    result.save(tmp_path / "first.json")
    load(tmp_path / "first.json").save(tmp_path / "second.json")
    words, numbers = drawn(load(tmp_path / "second.json").plot())
    expected_words, expected_numbers = drawn(result.plot())
    assert words == expected_words
    np.testing.assert_allclose(numbers, expected_numbers)


def test_a_loaded_fit_has_its_other_plot_and_a_damaged_picture_is_refused(tmp_path):
    path = tmp_path / "fit.json"
    fit("r(child) ~ r(father)", DATA).save(path)
    assert load(path).plot(kind="coefficients").get_title() == "Coefficients"
    record = json.loads(path.read_text())
    record["estimates"]["picture"]["lines"][""]["index"].pop()
    path.write_text(json.dumps(record))
    with pytest.raises(DataError, match="damaged"):
        load(path)


def test_labels_pass_through_as_latex_only_on_request(tmp_path, capsys):
    m = fit(
        "r(child) ~ r(father) + kind", DATA.assign(kind=np.where(DATA["educ"] > 12, "a", "b_%"))
    )
    table = compare([m], labels={"r(father)": r"$\rho$", "kind": r"\emph{Kind}", "Rows": "0"})
    assert r"\$\textbackslash{}rho\$ &" in table.to_latex()
    raw = table.to_latex(raw_labels=True)
    assert "\n$\\rho$ & 0." in raw
    assert r"\emph{Kind}: b\_\% & $-$0." in raw
    m.save(tmp_path / "m.json")
    arguments = [
        "table",
        str(tmp_path / "m.json"),
        "--label",
        "r(father)",
        r"$\rho$",
        "--raw-labels",
    ]
    assert main([*arguments, "--format", "latex"]) == 0
    assert "\n$\\rho$ & 0." in capsys.readouterr().out
    assert main(arguments) == 2


def test_an_interval_for_one_row_is_refused_with_another_way():
    m = fit("r(child) ~ r(father)", datasets.mobility(100))
    with pytest.raises(FormulaError, match="transition_matrix"):
        m.predict({"father": 30}, interval="prediction")
