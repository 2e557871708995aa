"""Coverage for ranks as mobility studies define and report them, with the default inference."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

from rankreg import fit
from rankreg.inference.normal import partly_identified
from tests.studies.coverage import gaussian, grouped
from tests.studies.runner import generator, show

N, SAMPLES, POPULATION = 1000, 1000, 1_000_000
PLAIN, GROUPS = "r(y) ~ r(x)", "r(y) ~ r(x):C(g)"


def draws(n, **options):
    """Few draws keep the study short. The population needs none."""
    return options | ({"inference": "none"} if n > N else {"reps": 199})


def available(rng, n):
    data = gaussian(rng, n)
    data["y"] = data.y.mask(rng.random(n) < special.ndtr(-0.5 - data.x))
    return fit(PLAIN, data, ranks_from="available").expected_rank(0.25)


def against(rng, n):
    census = grouped(rng, n // 2)
    return fit(
        "r(y | g) ~ r(x | g)", grouped(rng, n) + np.array([0.3, 0.2, 0]), against=census
    ).expected_rank(0.25)


def known(rng, n):
    return fit("r(y, out_of=100) ~ r(x, out_of=100)", np.ceil(100 * special.ndtr(gaussian(rng, n))))


def fathers(rng, n):
    """Five levels of schooling and four jobs predict a father's income."""
    educ, job = rng.integers(5, size=n), rng.integers(4, size=n)
    x = 0.3 * educ + np.array([0, 0.1, 0.5, 0.95])[job] + rng.standard_normal(n)
    return pd.DataFrame({"x": x, "y": 0.5 * x + rng.standard_normal(n), "educ": educ, "job": job})


def imputed(formula):
    def estimates(rng, n):
        options = draws(n, impute="x ~ educ + C(job)", impute_from=fathers(rng, n))
        return fit(formula, fathers(rng, n).drop(columns="x"), **options)

    return estimates


def of(formula, measure=lambda m: m, draw=gaussian, **options):
    return lambda rng, n: measure(fit(formula, draw(rng, n), **draws(n, **options)))


def at_fixed_covariates(rng, n):
    data = grouped(rng, n)
    data["w"] = data.g + rng.standard_normal(n)
    m = fit(GROUPS + " + w", data.assign(y=data.y + 0.3 * data.w), percentiles=True)
    return m.expected_rank(25, covariates={"w": 1}).combine("[3] - [0]")


CASES = {
    "`available`, p25": available,
    "`against` half as many rows, within cells, p25": against,
    "`out_of`, slope": known,
    "`I(r(x)^2)`": of(PLAIN + " + I(r(x)^2)"),
    "`ns(r(x), df=4)`, at 0.9": of("r(y) ~ ns(r(x), df=4)", lambda m: m.expected_rank(0.9)),
    "`pmax(r(x) - 0.9, 0)`": of(PLAIN + " + pmax(r(x) - 0.9, 0)"),
    "`I(r(y) > 0.8) ~ r(x)`": of("I(r(y) > 0.8) ~ r(x)"),
    "`cut(r(x), 10)`, top decile": of("r(y) ~ cut(r(x), 10)"),
    "`subset='r(x) <= 0.5'`": of(PLAIN, subset="r(x) <= 0.5", ranks_from="all"),
    "`impute`, levels": imputed("y ~ x"),
    "`impute`, ranks": imputed(PLAIN),
    "`combine`, a ratio of two p25": of(
        GROUPS, lambda m: m.expected_rank(0.25).combine("[3] / [0]"), grouped
    ),
    "`covariates=`, a gap in percentiles": at_fixed_covariates,
    "`binned_means(20)`, top bin": of(PLAIN, lambda m: m.binned_means()),
    "Uneven bins, top tenth to top tenth": of(
        PLAIN, lambda m: m.transition_matrix([0, 0.2, 0.9, 1])
    ),
    "`shorrocks()`": of(PLAIN, lambda m: m.shorrocks()),
}


def coverage(runner, name, estimates):
    truth = estimates(generator("population"), POPULATION).coef().iloc[-1]

    def experiment(rng):
        lower, upper = estimates(rng, N).confint().iloc[-1]
        return lower <= truth <= upper

    return [name, f"{truth:.3f}", f"{runner.repeat(name, SAMPLES, experiment).mean():.1%}"]


def bounds(runner, name, *ends):
    """The true value may be at either bound, so the interval has to hold each of them."""

    def schooling(rng, n):
        data = gaussian(rng, n)
        return data.assign(x=np.digitize(special.ndtr(data.x), [0.45, 0.7, 0.9]))

    estimates = of(PLAIN, lambda m: m.expected_rank_bounds(*ends), schooling)
    truth = estimates(generator("population"), POPULATION).coef().to_numpy()

    def experiment(rng):
        result = estimates(rng, N)
        lower, upper = partly_identified(result.coef().to_numpy(), result.se().to_numpy(), 0.95)
        return (lower <= truth) & (truth <= upper)

    least = runner.repeat(name, SAMPLES, experiment).mean(axis=0).min()
    return [name, "{:.3f} to {:.3f}".format(*truth), f"{least:.1%}"]


def equal_matrices(rng):
    data = gaussian(rng, N).assign(g=rng.integers(2, size=N))
    return (
        fit(GROUPS, data, reps=199).transition_matrix(3).test("all groups are equal").p_value
        >= 0.05
    )


def main(runner):
    warnings.simplefilter("ignore")
    rows = [coverage(runner, *case) for case in CASES.items()]
    rows += [bounds(runner, "Bounds at 0.25", 0.25), bounds(runner, "Bounds from 0 to 0.5", 0, 0.5)]
    name = "Equal transition matrices: the test accepts"
    rows.append([name, "", f"{runner.repeat(name, SAMPLES, equal_matrices).mean():.1%}"])
    show("Ranks in practice", ["Estimate", "Truth", "Coverage"], rows)
