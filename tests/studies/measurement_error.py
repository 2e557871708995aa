"""Table 2 of Callaway, Li and Murtazashvili, and designs that look like real log incomes."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy import special, stats

from rankreg import fit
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


POVERTY_LINE, AT = outcome(0.1, 0.5), treatment(0.5, 0.5)


def ranks_given(rng, family, v):
    """Draw the outcome's rank given the treatment's (the paper's examples 3 and 4)."""
    p, d = rng.random(len(v)), PARAMETER[family]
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
    x, v = data.x.to_numpy(), np.full(len(data), 0.5)
    for _ in range(15):  # solve treatment(v, x) = AT
        v = (AT - 1 - 0.1 * np.exp(v) * x) ** 2
    poverty = np.mean(outcome(ranks_given(rng, family, v), x) <= POVERTY_LINE)
    coefficients = np.column_stack([outcome(LEVELS, 0), np.exp(LEVELS)])
    return coefficients.ravel(), PARAMETER[family], matrix.to_numpy().ravel(), poverty


def table_2_cell(runner, family, n, sd):
    truth = truths(family)

    def experiment(rng):
        m = fit(
            "me(y) ~ me(t) | x", appendix_d(rng, n, family, sd), copula=family, inference="none"
        )
        estimates = (
            m.quantile_coefficients(LEVELS).coef()["y"],
            m.parameters().coef()["copula"],
            m.transition_matrix(4).coef(),
            m.conditional_cdf(POVERTY_LINE, at=AT).coef(),
        )
        return [np.mean((np.asarray(a) - b) ** 2) for a, b in zip(estimates, truth, strict=True)]

    return np.sqrt(runner.repeat(f"table 2 {family} {n} {sd}", 100, experiment).mean(axis=0))


def table_2(runner):
    ours = np.array([table_2_cell(runner, *cell) for cell in PUBLISHED])
    theirs = np.array(list(PUBLISHED.values()))
    rows = [
        [family.title(), f"{n:,}", sd, *(f"{a:.3f} ({b:.3f})" for a, b in zip(*pair, strict=True))]
        for (family, n, sd), *pair in zip(PUBLISHED, ours, theirs, strict=True)
    ]
    measures = ["Coefficients", "Copula", "Transitions", "Poverty"]
    show("Table 2", ["Copula", "n", "Error sd", *measures], rows)
    ratio = np.exp(np.mean(np.log(ours / theirs)))
    print(f"\nGeometric mean of the ratios {ratio:.2f}; lower in {np.sum(ours < theirs)} of 48")


def log_incomes(rng, n, sd, spread, skew=0.25):
    """Skewed to the left and unbounded, with Laplace error. The covariates shift the spread."""
    school, age, urban = rng.integers(8, 19, n), rng.uniform(30, 50, n), rng.random(n) < 0.4
    level = 0.07 * school + 0.01 * age + 0.15 * urban
    scale = 0.45 * (1 + spread * (0.07 * (school - 13) + 0.02 * (age - 40) + 0.4 * (urban - 0.4)))
    z = np.array(correlated_normals(rng, n, 0.45))
    y, t = 9 + level + scale * -np.expm1(-skew * z) / skew + rng.laplace(0, sd / np.sqrt(2), (2, n))
    return pd.DataFrame({"y": y, "t": t, "school": school, "age": age, "urban": urban})


INCOMES = [
    ("Spread varies", {"spread": 1}, 0.35, "", 100),
    ("Spread varies, no error", {"spread": 1}, 0, "", 30),
    ("Normal values, no error", {"spread": 1, "skew": 1e-6}, 0, "", 30),
    ("Constant spread", {"spread": 0}, 0.35, "", 30),
    ("Constant spread, `sd=` given", {"spread": 0}, 0.35, ", sd=0.35", 30),
]


def income_cell(runner, name, shape, sd, option, samples):
    population = log_incomes(generator("population"), 2_000_000, 0, **shape)
    truth = stats.spearmanr(population.y, population.t)[0]
    formula = f"me(y{option}) ~ me(t{option}) | school + age + urban"

    def experiment(rng):
        data = log_incomes(rng, 1000, sd, **shape)
        m = fit(formula, data, errors="laplace" if sd else "normal", reps=39)
        lower, upper = m.confint().iloc[1]
        observed = stats.spearmanr(data.y, data.t)[0]
        return observed, m.coef().iloc[1], lower <= truth <= upper, "Warning" in m.summary()

    observed, slopes, covers, warned = runner.repeat(name, samples, experiment).T
    figures = (truth, observed.mean() - truth, slopes.mean() - truth, slopes.std())
    return [
        name,
        samples,
        *(f"{x:.3f}" for x in figures),
        f"{covers.mean():.0%}",
        f"{warned.mean():.0%}",
    ]


def main(runner):
    warnings.simplefilter("ignore")
    table_2(runner)
    headers = [
        "Design",
        "Samples",
        "Truth",
        "Observed: bias",
        "Corrected: bias",
        "SD",
        "Coverage",
        "Warned",
    ]
    show("Log incomes", headers, [income_cell(runner, *cell) for cell in INCOMES])
