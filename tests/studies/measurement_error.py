"""Table 2 of Callaway, Li and Murtazashvili, and bias and coverage on data like log incomes.

Before its tables, the study asserts that single large samples give the true slope.
"""

import warnings
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import special, stats

from rankreg import RankregWarning, fit
from tests.studies.runner import correlated_normals, generator, show

LEVELS = np.linspace(0.02, 0.98, 10)
PARAMETER = {"clayton": 1.5, "gaussian": 0.5}
# The published RMSE of the quantile coefficients, copula parameter, transitions and poverty rate.
PUBLISHED = {
    ("clayton", 250, 1): (0.476, 0.937, 0.092, 0.033),
    ("clayton", 250, 0.5): (0.353, 0.612, 0.053, 0.021),
    ("clayton", 250, 0.1): (0.363, 1.128, 0.037, 0.032),
    ("clayton", 1000, 1): (0.339, 0.849, 0.077, 0.024),
    ("clayton", 1000, 0.5): (0.288, 0.425, 0.044, 0.025),
    ("clayton", 1000, 0.1): (0.325, 1.256, 0.032, 0.032),
    ("gaussian", 250, 1): (0.452, 0.393, 0.086, 0.032),
    ("gaussian", 250, 0.5): (0.350, 0.198, 0.049, 0.055),
    ("gaussian", 250, 0.1): (0.372, 0.350, 0.081, 0.082),
    ("gaussian", 1000, 1): (0.352, 0.383, 0.083, 0.019),
    ("gaussian", 1000, 0.5): (0.297, 0.171, 0.039, 0.066),
    ("gaussian", 1000, 0.1): (0.336, 0.374, 0.084, 0.082),
}


def outcome(u, x):
    return 1 + 3 * u - u**2 + np.exp(u) * x


def treatment(v, x):
    return 1 + np.sqrt(v) + 0.1 * np.exp(v) * x


POVERTY_LINE = outcome(0.1, 0.5)
AT = treatment(0.5, 0.5)


def ranks_given(rng, family, v):
    """Draw the outcome's rank given the treatment's (the paper's examples 3 and 4)."""
    p = rng.random(len(v))
    d = PARAMETER[family]
    if family == "clayton":
        return ((p ** (-d / (1 + d)) - 1) * v**-d + 1) ** (-1 / d)
    return special.ndtr(d * special.ndtri(v) + np.sqrt(1 - d**2) * special.ndtri(p))


def appendix_d(rng, n, family, sd):
    x, v = rng.random((2, n))
    y, t = [outcome(ranks_given(rng, family, v), x), treatment(v, x)] + sd * rng.normal(size=(2, n))
    return pd.DataFrame({"y": y, "t": t, "x": x})


@cache
def truths(family):
    rng = generator("population")
    data = appendix_d(rng, 2_000_000, family, 0)
    matrix = pd.crosstab(*(pd.qcut(data[name], 4) for name in "ty"), normalize="index")
    x = data.x.to_numpy()
    v = np.full(len(data), 0.5)
    for _ in range(15):  # solve treatment(v, x) = AT
        v = (AT - 1 - 0.1 * np.exp(v) * x) ** 2
    poverty = np.mean(outcome(ranks_given(rng, family, v), x) <= POVERTY_LINE)
    coefficients = np.column_stack([outcome(LEVELS, 0), np.exp(LEVELS)])
    return coefficients.ravel(), PARAMETER[family], matrix.to_numpy().ravel(), poverty


def table_2_cell(runner, family, n, sd):
    truth = (*truths(family), truths(family)[2])

    def experiment(rng):
        m = fit(
            "me(y) ~ me(t) | x", appendix_d(rng, n, family, sd), copula=family, inference="none"
        )
        # Anchoring changes no parameter, so the paper's own measure needs no second fit.
        unanchored = replace(m._model.correction.true_values, anchor=False)
        matrix = m.transition_matrix(4)
        estimates = (
            m.quantile_coefficients(LEVELS).coef()["y"],
            m.parameters().coef()["copula"],
            matrix.coef(),
            m.conditional_cdf(POVERTY_LINE, at=AT).coef(),
            matrix._measure.statistic(unanchored).values,
        )
        return [np.mean((np.asarray(a) - b) ** 2) for a, b in zip(estimates, truth, strict=True)]

    return np.sqrt(runner.repeat(f"table 2 {family} {n} {sd}", 100, experiment).mean(axis=0))


def table_2(runner):
    ours = np.array([table_2_cell(runner, *cell) for cell in PUBLISHED])
    theirs = np.array(list(PUBLISHED.values()))
    rows = [
        [
            family.title(),
            f"{n:,}",
            sd,
            *(f"{a:.3f} ({b:.3f})" for a, b in zip(rmse[:4], published, strict=True)),
            f"{rmse[4]:.3f}",
        ]
        for (family, n, sd), rmse, published in zip(PUBLISHED, ours, theirs, strict=True)
    ]
    measures = ["Coefficients", "Copula", "Transitions", "Poverty", "Transitions, `anchor=False`"]
    show("Table 2", ["Copula", "n", "Error sd", *measures], rows)
    for name, rmse in (("default", ours[:, :4]), ("anchor=False", ours[:, [0, 1, 4, 3]])):
        ratio = np.exp(np.mean(np.log(rmse / theirs)))
        print(f"\n{name}: geometric mean ratio {ratio:.2f}; lower in {np.sum(rmse < theirs)} of 48")


def log_incomes(rng, n, sd, spread, skew=0.25):
    """Skewed to the left and unbounded, with Laplace error. The covariates shift the spread."""
    school = rng.integers(8, 19, n)
    age = rng.uniform(30, 50, n)
    urban = rng.random(n) < 0.4
    level = 0.07 * school + 0.01 * age + 0.15 * urban
    scale = 0.45 * (1 + spread * (0.07 * (school - 13) + 0.02 * (age - 40) + 0.4 * (urban - 0.4)))
    z = np.array(correlated_normals(rng, n, 0.45))
    y, t = 9 + level + scale * -np.expm1(-skew * z) / skew + rng.laplace(0, sd / np.sqrt(2), (2, n))
    return pd.DataFrame({"y": y, "t": t, "school": school, "age": age, "urban": urban})


def panel(rng, n, missing):
    """Four years of the father's income, each with its own level, and any of them missing."""
    data = log_incomes(rng, n, 0, spread=1)
    years = data.t.to_numpy()[:, None] + 0.05 * np.arange(4) + 0.5 * rng.standard_normal((n, 4))
    years[rng.random((n, 4)) < missing] = np.nan
    return data.assign(**{f"t{k}": year for k, year in enumerate(years.T)})


GIVEN = " | school + age + urban"
UNKNOWN = "me(y) ~ me(t)" + GIVEN
STATED = "me(y, sd=0.35) ~ me(t, sd=0.35)" + GIVEN
REPEATED = "r(y) ~ me([t0, t1, t2, t3])"
NOISY = partial(log_incomes, sd=0.35, spread=1)
# Each has a name, a design, a formula, the errors' distribution, the rows, and the samples.
COVERAGE = [
    ("Error, and the spread varies", NOISY, UNKNOWN, "laplace", 1000, 200),
    ("Error, and a constant spread", partial(NOISY, spread=0), UNKNOWN, "laplace", 1000, 200),
    ("No error, skewed values", partial(NOISY, sd=0), UNKNOWN, "normal", 1000, 200),
    ("No error, normal values", partial(NOISY, sd=0, skew=1e-6), UNKNOWN, "normal", 1000, 200),
    ("`sd=` stated", NOISY, STATED, "laplace", 1000, 200),
    ("Four measurements", partial(panel, missing=0), REPEATED, "normal", 1000, 200),
    ("The same, half of them missing", partial(panel, missing=0.5), REPEATED, "normal", 1000, 200),
    ("Error, and the spread varies", NOISY, UNKNOWN, "laplace", 10_000, 200),
]


def coverage_cell(runner, name, draw, formula, errors, n, samples):
    clean = {"sd": 0} if "sd" in draw.keywords else {}
    population = draw(generator("population"), 2_000_000, **clean)
    truth = stats.spearmanr(population.y, population.t)[0]

    def experiment(rng):
        m = fit(formula, draw(rng, n), errors=errors, reps=19)
        return m.coef().iloc[1], *m.confint().iloc[1]

    slopes, lower, upper = runner.repeat(f"{name} {n}", samples, experiment).T
    covers = f"{np.mean((lower <= truth) & (truth <= upper)):.1%}"
    figures = truth, slopes.mean() - truth, np.mean(upper - lower)
    return [name, f"{n:,}", samples, *(f"{x:.3f}" for x in figures), covers]


def mixture(rng, n):
    """Two in five follow their father closely, and the rest hardly at all."""
    return np.array(correlated_normals(rng, n, np.where(rng.random(n) < 0.4, 0.95, 0.1)))


def asymmetric(rng, n):
    """The father's rank matters only in the upper half."""
    t, noise = rng.standard_normal((2, n))
    return np.array([1.3 * np.maximum(t, 0) + noise, t])


def heavy_tails(rng, n):
    """The t copula with two degrees of freedom."""
    return np.array(correlated_normals(rng, n, 0.5)) / np.sqrt(rng.chisquare(2, n))


def misfit_cell(runner, draw, sd):
    """Each miss is from the slope of the sample's own true values, which takes out most noise."""

    def experiment(rng):
        n = 2000
        scores = special.ndtri(stats.rankdata(draw(rng, n), axis=1) / (n + 1))
        true = 0.7 * -np.expm1(-0.25 * scores) / 0.25
        data = dict(zip("yt", true + sd * rng.standard_normal((2, n)), strict=True))
        formula = f"me(y, sd={sd}) ~ me(t, sd={sd})"
        choices = {"anchor": False}, {}, {"copula": "auto"}
        slopes = [
            fit(formula, data, inference="none", **choice).coef().iloc[1] for choice in choices
        ]
        return (
            np.array([stats.spearmanr(data["y"], data["t"])[0], *slopes])
            - stats.spearmanr(*true)[0]
        )

    biases = runner.repeat(f"{draw.__name__} {sd}", 50, experiment).mean(axis=0)
    return [draw.__name__.replace("_", " ").capitalize(), sd, *(f"{x:.3f}" for x in biases)]


MISFITS = [(draw, sd) for draw in (mixture, asymmetric, heavy_tails) for sd in (0.15, 0.5)]


def check_repeated_measurements(data, m):
    """Check the fit `m` of REPEATED to a `panel` of 4,000 rows."""
    measurements = data.filter(regex=r"t\d").count(axis=1)
    assert m.nobs == np.sum(measurements > 0)
    assert_allclose(m.parameters().coef().filter(like="sd").item(), 0.5, rtol=0.03)
    assert abs(m.coef().iloc[1] - stats.spearmanr(data.y, data.t)[0]) <= 0.02
    # A year's own level, such as its prices, is no error.
    shifted = fit(REPEATED, data.assign(t2=data.t2 + 3), inference="none")
    assert abs(shifted.coef().iloc[1] - m.coef().iloc[1]) <= 1e-4


def check_a_complete_panel():
    data = panel(np.random.default_rng(0), 4000, missing=0)
    check_repeated_measurements(data, fit(REPEATED, data, inference="none"))


def check_very_unequal_numbers_of_measurements():
    """Half the rows have one very noisy measurement, and half the mean of eight."""
    rng = np.random.default_rng(0)
    n = 20_000
    t = rng.normal(size=n)
    years = t[:, None] + 2 * rng.normal(size=(n, 8))
    years[::2, 1:] = np.nan
    data = pd.DataFrame(years).add_prefix("t").assign(y=0.7 * t + 0.7 * rng.normal(size=n))
    m = fit(f"r(y) ~ me([{', '.join(data.columns[:8])}])", data, inference="none", knots=5)
    assert abs(m.coef().iloc[1] - stats.spearmanr(data.y, t)[0]) <= 0.025


def check_that_an_error_from_the_prior_stays_inside_the_interval():
    data = log_incomes(np.random.default_rng(0), 1000, sd=0, spread=1)
    m = fit(UNKNOWN, data, reps=19)
    lower, upper = m.confint().iloc[1]
    assert lower < stats.spearmanr(data.y, data.t)[0] < upper < lower + 0.35
    assert "allow an sd from 0 to" in " ".join(m.summary().split())


def check_single_samples():
    with warnings.catch_warnings():
        warnings.simplefilter("error", RankregWarning)
        warnings.simplefilter("error", RuntimeWarning)
        check_a_complete_panel()
        check_very_unequal_numbers_of_measurements()
        check_that_an_error_from_the_prior_stays_inside_the_interval()


def main(runner):
    check_single_samples()
    warnings.simplefilter("ignore")
    table_2(runner)
    headers = ["Design", "n", "Samples", "Truth", "Bias", "Mean width", "Coverage"]
    show("Log incomes", headers, [coverage_cell(runner, *cell) for cell in COVERAGE])
    headers = ["True copula", "Error sd", "Uncorrected", "`anchor=False`", "Default", "`'auto'`"]
    show("Copulas that do not fit", headers, [misfit_cell(runner, *cell) for cell in MISFITS])
