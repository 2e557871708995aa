"""Bias and coverage of me() in regressions with groups and controls, on simulated families."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

from rankreg import fit
from tests.studies.measurement_error import asymmetric, heavy_tails, mixture
from tests.studies.runner import correlated_normals, generator, show

ROWS = 4000
ERROR_SD = 0.4
"""Beside true values with an sd of about 0.65, this is a reliability of about 0.7."""
DRAWS = 39
"""The fewest that leave two draws outside a 95% interval. More would only narrow it a little."""


def gaussian(rng, n):
    return np.array(correlated_normals(rng, n, 0.65))


def families(rng, n, copula=gaussian, skew=0.0, share_b=0.5):
    """Group a has this copula. Group b is poorer, and has a Gaussian copula of 0.25."""
    is_b = rng.random(n) < share_b
    age = rng.standard_normal(n)
    in_a = special.ndtri(stats.rankdata(copula(rng, 4 * n), axis=1) / (4 * n + 1))[:, :n]
    scores = np.where(is_b, correlated_normals(rng, n, 0.25), in_a)
    child, parent = 0.6 * (-np.expm1(-skew * scores) / skew if skew else scores)
    true = {"y": child - 0.3 * is_b + 0.1 * age, "x": parent - 0.4 * is_b + 0.2 * age}
    data = pd.DataFrame({f"true_{name}": values for name, values in true.items()})
    for column, name in (("y", "y"), ("x", "x"), ("y2", "y"), ("x2", "x")):
        data[column] = true[name] + ERROR_SD * rng.standard_normal(n)
    return data.assign(age=age, g=np.where(is_b, "b", "a"), college=1 * (true["y"] > 0))


STATED = f"me(y, sd={ERROR_SD}) ~ me(x, sd={ERROR_SD}):g + age"
TRUE = "r(true_y) ~ r(true_x):g + age"
SKEWED = partial(families, skew=0.3)
# Each has a name, a design, the formula with me(), and the same for the true values.
DESIGNS = [
    ("Normal", families, STATED, TRUE),
    ("Skewed", SKEWED, STATED, TRUE),
    ("Skewed, 15% in group b", partial(SKEWED, share_b=0.15), STATED, TRUE),
    ("Skewed, two measurements", SKEWED, "me([y, y2]) ~ me([x, x2]):g + age", TRUE),
    ("Skewed, a mixed copula", partial(SKEWED, copula=mixture), STATED, TRUE),
    ("Skewed, a t copula", partial(SKEWED, copula=heavy_tails), STATED, TRUE),
    ("Skewed, an asymmetric copula", partial(SKEWED, copula=asymmetric), STATED, TRUE),
    (
        "Skewed, a binary outcome",
        SKEWED,
        f"college ~ me(x, sd={ERROR_SD}):g + age",
        "college ~ r(true_x):g + age",
    ),
]


def slopes_and_gap(m):
    """Return the tidy rows of both slopes, and of the gap between the groups at rank 0.25."""
    return pd.concat([m.tidy().iloc[-2:], m.expected_rank(0.25).combine("a - b").tidy()])


def cell(runner, name, draw, formula, true_formula):
    population = draw(generator("population"), 2_000_000)
    truth = slopes_and_gap(fit(true_formula, population, inference="none")).estimate.to_numpy()

    def experiment(rng):
        """Each miss is from the sample's own true values, which takes out most of the noise."""
        data = draw(rng, ROWS)
        m = fit(formula, data, reps=DRAWS)
        corrected = slopes_and_gap(m)
        observed = slopes_and_gap(m.observed()).estimate.to_numpy()
        own = slopes_and_gap(fit(true_formula, data, inference="none")).estimate.to_numpy()
        covers = (corrected.lower <= truth) & (truth <= corrected.upper)
        return [observed - own, corrected.estimate - own, covers]

    observed, corrected, covers = runner.repeat(name, 200, experiment).mean(axis=0)
    biases = (", ".join(f"{bias:.3f}" for bias in each) for each in (observed, corrected))
    row = [name, *biases, ", ".join(f"{share:.1%}" for share in covers)]
    print(*row, sep=" | ", flush=True)
    return row, np.abs(corrected)


def newton_cell(runner):
    """The parameters are not anchored, so their errors rest wholly on the draws' Newton steps."""

    def experiment(rng):
        m = fit(STATED, SKEWED(rng, 2000), reps=DRAWS)
        results = {
            "parameters": m.parameters().tidy().loc[["copula[a]", "copula[b]"]],
            "quantiles": m.quantile_coefficients([0.1, 0.5]).tidy().loc["y"],
            "within": m.decompose().tidy().loc[["within"]],
        }
        return np.vstack([table[["estimate", "std_error"]] for table in results.values()]).T

    estimates, errors = runner.repeat("newton", 200, experiment).transpose(1, 0, 2)
    ratios = np.sqrt(np.mean(errors**2, axis=0)) / estimates.std(axis=0, ddof=1)
    print("\nStandard error over true spread:", ", ".join(f"{ratio:.2f}" for ratio in ratios))


def main(runner):
    warnings.simplefilter("ignore")
    rows, biases = zip(*(cell(runner, *design) for design in DESIGNS), strict=True)
    headers = ["Design", "Bias of `r()`", "Bias of `me()`", "Coverage of `me()`"]
    show("Slope of a, slope of b, and gap", headers, rows)
    print("\nMean absolute bias:", np.mean(biases, axis=0).round(4))
    newton_cell(runner)
