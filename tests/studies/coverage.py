"""Coverage of 95% intervals for regressions on ranks, at n = 1,000."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

from rankreg import fit
from tests.studies.runner import correlated_normals, covered, generator, show

N, SAMPLES, POPULATION = 1000, 1000, 2_000_000


def gaussian(rng, n, c=0.5):
    x, y = correlated_normals(rng, n, c)
    return pd.DataFrame({"y": y, "x": x})


def student(rng, n, c):
    """The t copula with one degree of freedom (Chetverikov and Wilhelm, appendix B.2)."""
    return gaussian(rng, n, c).div(np.abs(rng.standard_normal(n)), axis=0)


def quadratic(rng, n, theta):
    x = rng.uniform(-0.5, 0.5, n)
    return pd.DataFrame(
        {"y": 0.5 + theta * x + (1 - theta) * x**2 + rng.normal(0, 1e-3, n), "x": x}
    )


def tied(rng, n):
    """Five values a side, with half of the sample on the lowest."""
    return gaussian(rng, n, 0.7).mul(2).clip(0, 4).round()


def grouped(rng, n):
    g = rng.integers(0, 4, n)
    return gaussian(rng, n, 0.7).add(0.5 * g, axis=0).assign(g=g)


def weighted(rng, n):
    """Rows with a high outcome are sampled four times as often, and weighted back."""
    data = gaussian(rng, 2 * n + 200, 0.7)
    data["w"] = np.where(data.y > 0, 1, 4)
    return data[rng.random(len(data)) < 1 / data.w].head(n)


def clustered(rng, n):
    """Clusters of five rows share half of their variance."""
    c = np.arange(n) // 5
    return (gaussian(rng, n, 0.7) + gaussian(rng, n, 0.7).to_numpy()[c]).assign(c=c)


def two_regressors(rng, n):
    data = gaussian(rng, n, 0.7)
    z = 0.5 * data.x + rng.standard_normal(n)
    return data.assign(y=data.y + 0.5 * z, z=z)


PLAIN = "r(y) ~ r(x)"
SLOPES = [
    ("Gaussian copula, 0.25", partial(gaussian, c=0.25), PLAIN, {}),
    ("Gaussian copula, 0.9", partial(gaussian, c=0.9), PLAIN, {}),
    ("t copula, 0", partial(student, c=0), PLAIN, {}),
    ("t copula, 0.9", partial(student, c=0.9), PLAIN, {}),
    ("Quadratic copula, 0.1", partial(quadratic, theta=0.1), PLAIN, {}),
    ("Quadratic copula, 0.4", partial(quadratic, theta=0.4), PLAIN, {}),
    *((f"Heavy ties, omega {w}", tied, PLAIN, {"omega": w}) for w in (0, 0.5, 1)),
    ("Four groups", grouped, "r(y) ~ r(x):C(g)", {}),
    ("Weights", weighted, PLAIN, {"weights": "w"}),
    ("200 clusters", clustered, PLAIN, {"cluster": "c"}),
    ("Ranks within four cells", grouped, "r(y | g) ~ r(x | g)", {}),
    ("Two ranked regressors", two_regressors, "r(y) ~ r(z) + r(x)", {}),
    ("Level on rank", gaussian, "y ~ r(x)", {}),
    ("Rank on level", gaussian, "r(y) ~ x", {}),
]
DRAWS = {"reps": 199, "inference": "analytic"}
MEASURES = [
    (
        "`expected_rank(0.25)`, with a control",
        two_regressors,
        PLAIN + " + z",
        {},
        "expected_rank",
        [0.25],
    ),
    ("`spearman()`, heavy ties", tied, PLAIN, {}, "spearman", []),
    ("`spearman()`, last of four groups", grouped, "r(y) ~ r(x):C(g)", {}, "spearman", []),
    ("`transition_matrix()`, top to top", gaussian, PLAIN, DRAWS, "transition_matrix", []),
    ("`transition_matrix()`, heavy ties", tied, PLAIN, DRAWS, "transition_matrix", []),
    ("`upward_mobility()`, top quarter", gaussian, PLAIN, DRAWS, "upward_mobility", []),
    (
        "Bootstrap slope, 200 clusters",
        clustered,
        PLAIN,
        {"cluster": "c", "inference": "bootstrap", "reps": 199},
        None,
        [],
    ),
]


def slope_cell(runner, name, draw, formula, options):
    truth = fit(formula, draw(generator("population"), POPULATION), **options).coef().iloc[-1]

    def experiment(rng):
        m = fit(formula, draw(rng, N), **options)
        return [m.coef().iloc[-1], *m.compare_errors().iloc[-1, :3]]

    estimates, *errors = runner.repeat(name, SAMPLES, experiment).T
    return [name, f"{truth:.3f}", *(covered(estimates, se, truth) for se in errors)]


def measure_cell(runner, name, draw, formula, options, method, arguments):
    def measure(data, **options):
        m = fit(formula, data, **options)
        return getattr(m, method)(*arguments) if method else m

    truth = measure(draw(generator("population"), POPULATION), inference="none").coef().iloc[-1]

    def experiment(rng):
        lower, upper = measure(draw(rng, N), **options).confint().iloc[-1]
        return lower <= truth <= upper

    return [name, f"{truth:.3f}", f"{runner.repeat(name, SAMPLES, experiment).mean():.1%}"]


def main(runner):
    warnings.simplefilter("ignore")
    headers = ["Design", "True slope", "rankreg", "Homoskedastic", "Eicker-White"]
    show("Slopes", headers, [slope_cell(runner, *cell) for cell in SLOPES])
    show("Measures", ["Measure", "Truth", "Coverage"], [measure_cell(runner, *c) for c in MEASURES])
