"""Coverage in a simulated stratified two-stage survey, and the size of tests under its design."""

import warnings

import numpy as np
import pandas as pd
from scipy import linalg

from rankreg import Replicates, Sample, fit, monotonicity_test
from tests.studies.runner import correlated_normals, generator, show

STRATA = 31
"""With one more, this is a power of two, as the Hadamard matrix of the replicates needs."""
EFFECTS = generator("strata").standard_normal((3, STRATA))
"""Each stratum's level of both incomes, and the logarithm of its weight. These are not drawn."""
DESIGN = {"weights": "w", "strata": "stratum", "cluster": "psu"}
FAY = Replicates("fay*", method="fay", rho=0.5)


def survey(rng, clusters=2, size=30):
    """Draw clusters in each stratum, and then people. The poor are drawn twice as often."""
    n = STRATA * clusters * size
    psu = np.arange(n) // size
    stratum = psu // clusters
    of_cluster = 0.3 * rng.standard_normal((2, STRATA * clusters))[:, psu]
    is_male = rng.random(n) < 0.5
    x = 0.4 * EFFECTS[0, stratum] + of_cluster[0] + 0.8 * rng.standard_normal(n)
    y = (0.35 + 0.15 * is_male) * x + 0.3 * EFFECTS[1, stratum] + of_cluster[1]
    y += 0.7 * rng.standard_normal(n)
    data = pd.DataFrame(
        {
            "stratum": stratum,
            "psu": psu % clusters,
            "w": np.exp(0.3 * EFFECTS[2, stratum]) * np.where(x < 0, 1, 2),
            "sex": np.where(is_male, "m", "f"),
            "parent": np.exp(0.6 * x),
            "child": np.exp(0.6 * y),
            "visits": rng.poisson(np.exp(1 - 0.3 * x + of_cluster[1])),
        }
    )
    return data[(x < 0) | (rng.random(n) < 0.5)]


def with_replicates(data):
    """Add Fay's balanced half samples, for two clusters in each stratum."""
    signs = linalg.hadamard(STRATA + 1)[:, 1:][:, data.stratum] * (2 * data.psu.to_numpy() - 1)
    weights = pd.DataFrame(((1 + 0.5 * signs) * data.w.to_numpy()).T, data.index)
    return data.join(weights.add_prefix("fay"))


def estimates(sample, **options):
    """Return the tidy rows of a slope, a gap between groups, an index and a slope of scores."""
    groups = fit("r(child) ~ r(parent):sex", sample, **options)
    results = [
        fit("r(child) ~ r(parent)", sample, **options).slopes(),
        groups.expected_rank(0.25).combine("f - m"),
        fit("visits ~ r(parent)", sample, **options).concentration_index(),
        fit("qnorm(r(child)) ~ qnorm(r(parent))", sample, **options),
    ]
    return pd.concat([result.tidy().tail(1) for result in results])


METHODS = {
    "Strata, analytic": (1000, lambda data: estimates(Sample(data, **DESIGN))),
    "Strata, jackknife": (
        500,
        lambda data: estimates(Sample(data, **DESIGN), inference="jackknife"),
    ),
    "Strata, bootstrap": (
        500,
        lambda data: estimates(Sample(data, **DESIGN), inference="bootstrap", reps=100),
    ),
    "Fay's replicates": (
        1000,
        lambda data: estimates(Sample(with_replicates(data), weights="w", replicates=FAY)),
    ),
    "Weights alone": (1000, lambda data: estimates(Sample(data, weights="w"))),
}


def coverage_row(runner, name, truth):
    samples, method = METHODS[name]

    def experiment(rng):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = method(survey(rng))
        return [*((table.lower <= truth) & (truth <= table.upper)), bool(caught)]

    shares = runner.repeat("survey", samples, experiment).mean(axis=0)
    row = [name, f"{samples:,}", *(f"{share:.1%}" for share in shares)]
    print(*row, sep=" | ", flush=True)
    return row


def imputed(rng, n=1000, copies=5):
    """A score that is seen with noise, in four groups alike. Its plausible values are proper."""
    parent, score = correlated_normals(rng, n, 0.5)
    seen = score + 0.7 * rng.standard_normal(n)
    group = rng.integers(4, size=n)
    columns = np.column_stack(
        [group[:, None] == np.arange(4), parent[:, None] * (group[:, None] == np.arange(4))]
    )
    data = {"parent": parent, "group": group}
    for copy in range(copies):
        # Drawing the imputation model from a bootstrap sample allows for its own uncertainty.
        rows = rng.integers(n, size=n)
        coefficients = np.linalg.lstsq(columns[rows], seen[rows])[0]
        prior = columns @ coefficients
        reliability = 1 - 0.7**2 / np.var(seen[rows] - prior[rows])
        noise = 0.7 * np.sqrt(reliability) * rng.standard_normal(n)
        data[f"score{copy}"] = prior + reliability * (seen - prior) + noise
    return data


def imputation_row(runner):
    truth = 6 / np.pi * np.arcsin(0.25)

    def experiment(rng):
        m = fit("r(score) ~ r(parent):C(group)", imputed(rng), plausible_values={"score": "score*"})
        lower, upper = m.confint().iloc[-1]
        return lower <= truth <= upper, m.test("all slopes are equal").p_value <= 0.05

    return [f"{share:.1%}" for share in runner.repeat("imputed", 1000, experiment).mean(axis=0)]


def independent(rng, n, clusters, weight_sd):
    """The outcome is independent of the regressor. Both are shared within any clusters."""
    cluster = rng.integers(clusters, size=n)
    x, y = rng.standard_normal((2, clusters))[:, cluster] + rng.standard_normal((2, n))
    # Rows in which the two agree are drawn less often, and so weigh more.
    weights = np.exp(weight_sd * np.sign(x * y)) if weight_sd else np.ones(n)
    data = pd.DataFrame({"x": x, "y": y, "cluster": cluster, "w": weights})
    return data[rng.random(n) < weights.min() / weights]


def size_row(runner, name, formula, shape, design):
    def experiment(rng):
        data = independent(rng, *shape)
        tests = (
            monotonicity_test(formula, data, reps=199, grid=20, **options)
            for options in ({}, design)
        )
        return [test.p_value <= 0.05 for test in tests]

    return [name, *(f"{share:.1%}" for share in runner.repeat(name, 1000, experiment).mean(axis=0))]


WEIGHTS = {"weights": "w"}
CLUSTERS = {"cluster": "cluster"}
SIZES = [
    ("Weights of 1 and 1.8, about 800 rows", "y ~ x", (1000, 10**5, 0.3), WEIGHTS),
    ("Weights of 1 and 4, about 600 rows", "y ~ x", (1000, 10**5, 0.7), WEIGHTS),
    ("Weights of 1 and 4, about 120 rows", "y ~ r(x)", (200, 10**5, 0.7), WEIGHTS),
    ("Weights, and an outcome that 8% have", "I(y > 2) ~ x", (1000, 10**5, 0.7), WEIGHTS),
    ("100 clusters of 10", "y ~ x", (1000, 100, 0), CLUSTERS),
    ("20 clusters of 50", "y ~ x", (1000, 20, 0), CLUSTERS),
    ("Weights and 50 clusters", "y ~ r(x)", (1500, 50, 0.7), WEIGHTS | CLUSTERS),
]


def main(runner):
    population = Sample(survey(generator("population"), clusters=20_000, size=4), weights="w")
    truth = estimates(population, inference="none").estimate.to_numpy()
    sizes = [size_row(runner, *design) for design in SIZES]
    show("Monotonicity", ["Design", "Design ignored", "With the design"], sizes)
    show("Plausible values", ["Coverage", "Size of a joint test"], [imputation_row(runner)])
    headers = ["Method", "Samples", "Slope", "Gap", "Index", "Normal scores", "Any warning"]
    show("Coverage", headers, [coverage_row(runner, name, truth) for name in METHODS])
