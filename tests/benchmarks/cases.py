"""The cases. Each job makes its simulated data, and returns the call to be timed."""

import atexit
import multiprocessing
import os
import shutil
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import special

import rankreg
from rankreg import fit, read_data

MILLION = 1_000_000
CONTROLS = " + " + " + ".join(f"w{number}" for number in range(10))
THRESHOLDS = 200
ROWS_IN_A_FILE = 5 * MILLION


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
    return lambda: fit(formula, data).se()


def write_parquet(folder, n):
    """Write simulated rows with one control, in files of five million."""
    for number, start in enumerate(range(0, n, ROWS_IN_A_FILE)):
        rng = np.random.default_rng(number)
        x, noise, control = rng.standard_normal((3, min(ROWS_IN_A_FILE, n - start)))
        rows = pd.DataFrame({"x": x, "y": 0.4 * x + 0.2 * control + noise, "w0": control})
        rows.to_parquet(os.path.join(folder, f"part-{number}.parquet"), index=False)


def from_parquet(n, engine):
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    # Another process writes the files, so that none of its memory lingers in this one.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(write_parquet, folder, n).result()
    return lambda: fit("r(y) ~ r(x) + w0", folder, engine=engine).se()


def argsort():
    x, y = families(MILLION).to_numpy().T.copy()
    return lambda: (np.argsort(x), np.argsort(y))


def measure_of(formula, method, argument, n, **shape):
    data = families(n, **shape)
    return lambda: getattr(fit(formula, data), method)(argument).se()


def schools():
    rng = np.random.default_rng(1)
    school, year = rng.integers(50_000, size=MILLION), rng.integers(500, size=MILLION)
    return families(MILLION).assign(school=school, year=year)


def absorbed():
    data = schools()
    return lambda: fit("r(y) ~ r(x) + fe(school) + fe(year)", data, cluster="school").se()


def fixest():
    import pyfixest

    data = schools()

    def call():
        ranked = data.assign(**{v: data[v].rank(method="max", pct=True) for v in "xy"})
        return pyfixest.feols("y ~ x | school + year", ranked, vcov={"CRV1": "school"}).se()

    return call


def patterns():
    rng, data = np.random.default_rng(1), families(MILLION)
    codes = {
        name: rng.integers(size, size=MILLION)
        for name, size in zip("abc", (26, 15, 10), strict=True)
    }
    level = 0.03 * codes["a"] - 0.05 * codes["b"] + 0.1 * codes["c"]
    data = data.add(level, axis=0).assign(**{k: pd.Categorical(v) for k, v in codes.items()})
    return lambda: fit("cr(y) ~ cr(x) | a + b + c", data).se()


def text_file(is_ours, title="", **style):
    handle, path = tempfile.mkstemp(".csv")
    atexit.register(os.remove, path)
    with open(handle, "w", encoding=style.get("encoding", "utf-8"), newline="") as file:
        file.write(title)
        data = rankreg.datasets.mobility(MILLION).replace({"canton": {"ZH": "Zürich"}})
        data.to_csv(file, index=False, **style)
    if is_ours:
        return lambda: read_data(path)
    return lambda: pd.read_csv(path, skiprows=title.count("\n"), **style)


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
    return lambda: fit("cr(y) ~ cr(x) | .", data, grid=THRESHOLDS, **options).se()


def crrr_draws(reps):
    """Only the draws are timed: a bootstrap of the coefficients starts from the finished fit."""
    m = fit("cr(y) ~ cr(x) | .", survey(10_363, 7), grid=THRESHOLDS)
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
        threshold = np.minimum(np.searchsorted(cuts, values), THRESHOLDS - 1)
        return special.expit(np.sum(matrix * coefficients[threshold], axis=1))

    return lambda: np.corrcoef(ranks(data.y.to_numpy()), ranks(data.x.to_numpy()))


def measurement_error(n, **options):
    from tests.studies.measurement_error import log_incomes

    data = log_incomes(np.random.default_rng(3), n, 0.35, 1)
    return lambda: fit("me(y) ~ me(t) | school + age + urban", data, **options).tidy()


def corrected_mobility(formula, **options):
    data = rankreg.datasets.mobility()
    data = data.assign(quarter=np.arange(len(data)) % 4)
    return lambda: fit(formula, data, **options).tidy()


def assessment(is_whole):
    """Fit 10,000 students: under 80 replicates and 10 plausible values, or with one weight."""
    rng = np.random.default_rng(5)
    n = 10_000
    status, ability = rng.standard_normal((2, n))
    weight = rng.uniform(1, 3, n)
    data = {"status": status, "weight": weight}
    data |= {f"pv{k}": 0.5 * status + ability + 0.3 * rng.standard_normal(n) for k in range(10)}
    data |= {f"fay{k}": weight * rng.choice([0.5, 1.5], n) for k in range(80)}
    sample = rankreg.Sample(pd.DataFrame(data), weights="weight")
    if not is_whole:
        return lambda: fit("r(pv0) ~ r(status)", sample).se()
    design = {
        "replicates": rankreg.Replicates("fay*", method="fay", rho=0.5),
        "plausible_values": {"score": "pv*"},
    }
    return lambda: fit("r(score) ~ r(status)", sample, **design).se()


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
    baseline: Job
    baseline_title: str


UNIT = Job(argsort, 9), "The unit"
GLMS = Job(partial(glm_loop, 10_363), repeats=1), "400 statsmodels GLMs"


def versus_ols(name, title, right, ols_right, n, repeats, **shape):
    job = Job(partial(ours, f"r(y) ~ {right}", n, **shape), repeats)
    baseline = Job(partial(ols, f"y ~ {ols_right}", n, **shape), repeats)
    return Case(name, title, job, baseline, "statsmodels OLS")


def in_units(name, title, repeats, *arguments, **options):
    return Case(name, title, Job(partial(*arguments, **options), repeats), *UNIT)


def versus_plain(name, title, n, groups):
    job = Job(partial(measure_of, GROUPS, "expected_rank", 0.25, n, levels=groups))
    return Case(name, title, job, Job(partial(ours, PLAIN, n)), "Without groups")


@cache  # Cases that share a job then measure it once.
def parquet_job(millions, engine):
    return Job(partial(from_parquet, millions * MILLION, engine), repeats=1)


def versus_pandas(name, title, /, **style):
    jobs = (Job(partial(text_file, is_ours, **style), 5) for is_ours in (True, False))
    return Case(name, title, *jobs, "`pandas.read_csv`")


UNKNOWN_ERRORS = "me(log(child)) ~ me(log(father)){} | educ"
POOLED_ME = Job(partial(corrected_mobility, UNKNOWN_ERRORS.format("")))
PLAIN, GROUPS = "r(y) ~ r(x)", "r(y) ~ r(x):g"
ZONES = in_units("zones", "741 groups", 2, ours, GROUPS, MILLION, levels=741)
CASES = [
    versus_ols("small", "`r(y) ~ r(x)`, 500 rows", "r(x)", "x", 500, 300),
    in_units("simple", "`r(y) ~ r(x)`", 9, ours, PLAIN, MILLION),
    in_units("large", "The same, 10,000,000 rows", 2, ours, PLAIN, 10 * MILLION),
    Case(
        "blocks", "By blocks, with a control, 10,000,000 rows from Parquet",
        parquet_job(10, "dask"), parquet_job(10, "memory"), "The same in memory",
    ),
    Case(
        "census", "The same, 100,000,000 rows",
        parquet_job(100, "dask"), parquet_job(100, "memory"), "The same in memory",
    ),
    Case(
        "register", "The same, 500,000,000 rows",
        parquet_job(500, "dask"), parquet_job(100, "dask"), "100,000,000 rows by blocks",
    ),
    versus_ols(
        "controls", "With 10 controls", "r(x)" + CONTROLS, "x" + CONTROLS, MILLION, 5,
        controls=10,
    ),
    versus_ols(
        "groups", "`r(y) ~ r(x):g`, 100 groups, 100,000 rows", "r(x):g", "0 + g + x:g", 100_000, 3,
        levels=100,
    ),
    ZONES,
    versus_plain("p25", "Their `expected_rank(0.25)`", MILLION, 741),
    versus_plain("tracts", "The same for 70,000 groups, 4,000,000 rows", 4 * MILLION, 70_000),
    Case(
        "zones_large", "741 groups, 10,000,000 rows",
        Job(partial(ours, GROUPS, 10 * MILLION, levels=741), 1), ZONES.job, "1,000,000 rows",
    ),
    in_units(
        "dummies", "`+ C(g)`, 2,000 levels", 1, ours, PLAIN + " + C(g)", MILLION, levels=2000
    ),
    Case(
        "fe", "`+ fe(school) + fe(year)`, 50,000 and 500 levels, clustered",
        Job(absorbed), Job(fixest), "pyfixest",
    ),
    in_units(
        "matrix", "`transition_matrix()`", 2,
        measure_of, PLAIN, "transition_matrix", 5, MILLION
    ),
    in_units("patterns", "`cr`, 3,900 patterns of three categories", 2, patterns),
    Case("crrr", "`cr`, 38 columns, 10,363 rows", Job(partial(crrr, 10_363)), *GLMS),
    Case("draw", "One bootstrap draw of it", Job(partial(crrr_draws, 10), per=10), *GLMS),
    in_units(
        "me_large", "`me`, 100,000 rows, no draws", 1,
        measurement_error, 100_000, inference="none",
    ),
    in_units("me", "`me`, 1,100 rows, 100 draws, `jobs=2`", 1, measurement_error, 1100, jobs=2),
    Case(
        "me_errors", "`me`, 2,000 rows, errors of unknown size", POOLED_ME,
        Job(partial(corrected_mobility, UNKNOWN_ERRORS.format(""), inference="none")),
        "The same without draws",
    ),
    Case(
        "me_groups", "The same in four groups",
        Job(partial(corrected_mobility, UNKNOWN_ERRORS.format(":C(quarter)"))),
        POOLED_ME, "Without groups",
    ),
    Case(
        "survey", "80 replicate weights and 10 plausible values, 10,000 rows",
        Job(partial(assessment, True)), Job(partial(assessment, False), 30), "One plain fit",
    ),
    in_units("sets", "`csranks`, 741 populations, 10,000 draws", 1, rank_sets, 741, 10_000),
    in_units("monotonicity", "`monotonicity_test`", 1, monotonicity, MILLION),
    versus_pandas("csv", "`read_data`, a CSV of 8 columns"),
    versus_pandas(
        "csv_other", "The same in Windows-1252, with a title and decimal commas",
        title="Simulated incomes\n", sep=";", decimal=",", encoding="cp1252",
    ),
]  # fmt: skip
