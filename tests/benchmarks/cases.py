"""The cases. Each job makes its simulated data, and returns the call to be timed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import rankreg

MILLION = 1_000_000
CONTROLS = " + " + " + ".join(f"w{number}" for number in range(10))
THRESHOLDS = 200


def families(n, controls=0, levels=0):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(n)
    data = {"x": x, "y": 0.4 * x + rng.standard_normal(n)}
    data |= {f"w{number}": rng.standard_normal(n) for number in range(controls)}
    if levels:
        data["g"] = pd.Categorical(rng.integers(0, levels, n))
    return pd.DataFrame(data)


def ours(formula, n, **shape):
    data = families(n, **shape)
    return lambda: rankreg.fit(formula, data).se()


def ols(formula, n, **shape):
    from statsmodels.formula import api

    data = families(n, **shape)

    def call():
        ranked = data.assign(**{v: data[v].rank(method="max", pct=True) for v in "xy"})
        return api.ols(formula, ranked).fit(cov_type="HC0").bse

    return call


def survey(n, numbers):
    """Numeric covariates, and categories of 11 and 21 levels: `numbers` + 31 columns."""
    rng, data = np.random.default_rng(1), families(n, numbers)
    a, b = rng.integers(0, 11, n), rng.integers(0, 21, n)
    level = 0.25 * data.filter(like="w").sum(axis=1) + 0.05 * a - 0.03 * b
    return data.assign(x=data.x + level, y=data.y + level, a=pd.Categorical(a), b=pd.Categorical(b))


def crrr(n, numbers=7, **options):
    data = survey(n, numbers)
    return lambda: rankreg.fit("cr(y) ~ cr(x) | .", data, grid=THRESHOLDS, **options).se()


def crrr_draws(reps):
    """Only the draws are timed: a bootstrap of the coefficients starts from the finished fit."""
    m = rankreg.fit("cr(y) ~ cr(x) | .", survey(10_363, 7), grid=THRESHOLDS)
    first, statistic = m._model.distributions, m._model.estimator
    weights = np.random.default_rng(2).multinomial(m.nobs, np.ones(m.nobs) / m.nobs, reps)
    return lambda: [statistic(first.reweighted(row.astype(float))).values for row in weights]


def glm_loop(n):
    from statsmodels import api

    data = survey(n, 7)
    matrix = api.add_constant(pd.get_dummies(data.iloc[:, 2:], drop_first=True, dtype=float))
    matrix = matrix.to_numpy()

    def ranks(values):
        cuts = np.quantile(values, np.linspace(0.01, 0.99, THRESHOLDS))
        fits = (api.GLM(1.0 * (values <= c), matrix, api.families.Binomial()).fit() for c in cuts)
        coefficients = np.array([result.params for result in fits])
        own = np.minimum(np.searchsorted(cuts, values), THRESHOLDS - 1)
        return special.expit(np.sum(matrix * coefficients[own], axis=1))

    return lambda: np.corrcoef(ranks(data.y.to_numpy()), ranks(data.x.to_numpy()))


def measurement_error(n, **options):
    from tests.studies.measurement_error import log_incomes

    data = log_incomes(np.random.default_rng(3), n, 0.35, 1)
    return lambda: rankreg.fit("me(y) ~ me(t) | school + age", data, **options).tidy()


def rank_sets(populations, reps):
    estimates = np.random.default_rng(4).standard_normal(populations)
    return lambda: rankreg.csranks(estimates, se=np.full(populations, 0.1), reps=reps)


def monotonicity(n):
    data = families(n)
    return lambda: rankreg.monotonicity_test("y ~ x", data).p_value


@dataclass(frozen=True)
class Job:
    make: Callable
    repeats: int = 3
    """The quickest of these is reported."""
    per: int = 1
    """The time is divided by this."""


@dataclass(frozen=True)
class Case:
    name: str
    title: str
    job: Job
    baseline: Job | None = None
    baseline_title: str = ""


def versus_ols(name, title, right, ols_right, n, repeats=3, **shape):
    job = Job(partial(ours, f"r(y) ~ {right}", n, **shape), repeats)
    baseline = Job(partial(ols, f"y ~ {ols_right}", n, **shape), repeats)
    return Case(name, title, job, baseline, "statsmodels OLS")


def alone(name, title, *arguments, **options):
    return Case(name, title, Job(partial(*arguments, **options), repeats=1))


SIMPLE = versus_ols("simple", "`r(y) ~ r(x)`, 1,000,000 rows", "r(x)", "x", MILLION, 7)
GLMS = Job(partial(glm_loop, 10_363), repeats=1), "400 statsmodels GLMs"
CASES = [
    versus_ols("small", "`r(y) ~ r(x)`, 500 rows", "r(x)", "x", 500, 300),
    SIMPLE,
    versus_ols(
        "controls", "The same with 10 controls", "r(x)" + CONTROLS, "x" + CONTROLS, MILLION, 5,
        controls=10,
    ),
    Case(
        "large", "`r(y) ~ r(x)`, 10,000,000 rows",
        Job(partial(ours, "r(y) ~ r(x)", 10 * MILLION)), SIMPLE.job, "1,000,000 rows",
    ),
    versus_ols(
        "groups", "`r(y) ~ r(x):g`, 100 groups, 100,000 rows", "r(x):g", "0 + g + x:g", 100_000,
        levels=100,
    ),
    alone("zones", "741 groups, 1,000,000 rows", ours, "r(y) ~ r(x):g", MILLION, levels=741),
    alone(
        "schools", "`r(y) ~ r(x) + C(g)`, 2,000 levels, 1,000,000 rows",
        ours, "r(y) ~ r(x) + C(g)", MILLION, levels=2000,
    ),
    Case("crrr", "`cr`, 10,363 rows, 38 columns", Job(partial(crrr, 10_363)), *GLMS),
    Case("draw", "One bootstrap draw of it", Job(partial(crrr_draws, 10), per=10), *GLMS),
    alone("crrr_large", "`cr`, 1,000,000 rows, 40 columns", crrr, MILLION, numbers=9),
    alone(
        "me", "`me`, 1,100 rows, 200 draws, `jobs=2`", measurement_error, 1100, reps=200, jobs=2
    ),
    Case(
        "me_large", "`me`, 100,000 rows, no draws",
        Job(partial(measurement_error, 100_000, inference="none"), repeats=1),
        Job(partial(measurement_error, 10_000, inference="none"), repeats=1), "10,000 rows",
    ),
    Case("sets", "`csranks`, 300 populations, 1,000 draws", Job(partial(rank_sets, 300, 1000))),
    alone("sets_large", "`csranks`, 741 populations, 10,000 draws", rank_sets, 741, 10_000),
    alone("monotonicity", "`monotonicity_test`, 1,000,000 rows", monotonicity, MILLION),
]  # fmt: skip
