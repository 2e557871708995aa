"""How often 5% tests reject a true null, above all where ranking fixes the quantity tested."""

import numpy as np
from scipy import stats

from rankreg import fit
from tests.studies.coverage import gaussian
from tests.studies.runner import show, spearman_of_normal

N, SAMPLES = 1000, 1000
RHO = spearman_of_normal(0.5)
DRAWS = {"inference": "bootstrap", "reps": 199}


def draw(rng, c=0.5):
    """Only x and y are related. Cells are of unequal size, and siblings share a father."""
    data = gaussian(rng, N, c)
    family = np.arange(N) // 4
    return data.assign(
        c=rng.choice(4, N, p=[0.1, 0.2, 0.3, 0.4]),
        many=rng.integers(25, size=N),
        z=rng.standard_normal(N),
        w=rng.uniform(1, 4, N),
        family=family,
        father=data.x.to_numpy()[4 * family],
        county=family % 4,
        a=np.digitize(data.x, [-0.674, 0, 0.674]),
        b=np.digitize(data.y, [-0.674, 0, 0.674]),
    )


def wald(hypothesis, measure=lambda m: m):
    return lambda m: measure(m).test(hypothesis).p_value < 0.05


def separates(measure):
    """Equal populations: any rank set that leaves out a rank is a false rejection."""
    return lambda m: measure(m).rank_sets(reps=2000).lower.max() > 1


def at(p):
    return lambda m: m.expected_rank(p)


def parts(m):
    return m.decompose()


CELLS, PLAIN, GROUPS = "r(y | c) ~ r(x | c) + C(c)", "r(y) ~ r(x)", "r(y | c) ~ r(x | c):C(c)"
JOINT, ONE = wald("C(c) = 0"), wald("C(c)[T.3] = 0")
FIXED = [
    ("One cell dummy", CELLS, {}, ONE),
    ("All cell dummies", CELLS, {}, JOINT),
    ("The same, weights and mid-ranks", CELLS, {"weights": "w", "omega": 0.5}, JOINT),
    ("The same, bootstrap", CELLS, DRAWS, JOINT),
    ("The same, four tied values", "r(b | c) ~ r(a | c) + C(c)", {}, JOINT),
    (
        "The same, clusters that share x",
        "r(y | county) ~ r(father | county) + C(county)",
        {"cluster": "family"},
        wald("C(county) = 0"),
    ),
    ("The same, 25 cells", "r(y | many) ~ r(x | many) + C(many)", {}, wald("C(many) = 0")),
    ("The same, exact conditional ranks", "cr(y) ~ cr(x) + C(c) | C(c)", {}, JOINT),
    ("The same, fitted conditional ranks", "cr(y) ~ cr(x) + C(c) | C(c) + z", {"grid": 50}, JOINT),
    ("A covariate of `cr`, as a control", "cr(y) ~ cr(x) + z | z", {"grid": 50}, wald("z = 0")),
    ("The mean rank", "r(y) ~ 1", {}, wald("Intercept = 0.5")),
    ("Intercept and slope together", PLAIN, {}, wald(f"r(x) = {RHO}, Intercept = {0.5 - RHO / 2}")),
    ("`expected_rank(0.5)`", PLAIN, {}, wald("[0.5] = 0.5", at(0.5))),
    (
        "The same, bootstrap and mid-ranks",
        PLAIN,
        DRAWS | {"omega": 0.5},
        wald("[0.5] = 0.5", at(0.5)),
    ),
    ("The same, with a control", PLAIN + " + z", {}, wald("[0.5] = 0.5", at(0.5))),
    ("The same, `cr`", "cr(y) ~ cr(x) | z", {"grid": 50}, wald("[0.5] = 0.5", at(0.5))),
    ("`expected_rank(0.47)`", PLAIN, {}, wald(f"[0.47] = {0.5 - 0.03 * RHO}", at(0.47))),
    ("`expected_rank(0.5)` is equal in all cells", GROUPS, {}, wald("all are equal", at(0.5))),
    ("Its rank sets", GROUPS, {}, separates(at(0.5))),
    ("`between`, 25 cells", "cr(y) ~ cr(x) | C(many)", {}, wald("between = 0", parts)),
    ("`between_means`", "cr(y) ~ cr(x) | C(many)", {}, wald("between_means = 0", parts)),
    (
        "`between_covariances`",
        "cr(y) ~ cr(x) | C(many)",
        {},
        wald("between_covariances = 0", parts),
    ),
    (
        "`between`, fitted ranks",
        "cr(y) ~ cr(x) | C(c) + z",
        {"grid": 50},
        wald("between = 0", parts),
    ),
    (
        "The share of `covariates`",
        "r(y) ~ cr(x | C(many)) + C(many)",
        {},
        wald("covariates = 0", parts),
    ),
    (
        "A transition so rare that its cell is often empty",
        "r(I(y + 0.5 * x)) ~ r(x)",
        {"reps": 199, "inference": "analytic"},
        lambda m: m.transition_matrix().test(f"[1, 5] = {corner(1 / 1.75**0.5)}").p_value < 0.05,
    ),
]
MEASURED = {"reps": 199, "inference": "analytic"}
ORDINARY = [
    ("Slope", PLAIN, {}, wald(f"r(x) = {RHO}")),
    ("Dummies beside pooled ranks", PLAIN + " + C(c)", {}, JOINT),
    ("Rank on level", "r(y) ~ z", {}, wald("z = 0")),
    ("Level on rank", "y ~ r(z)", {}, wald("r(z) = 0")),
    ("No ranks", "y ~ z", {}, wald("z = 0")),
    ("Equal slopes", "r(y) ~ r(x):C(c)", {}, wald("all slopes are equal")),
    ("Conditional slope", "cr(y) ~ cr(x) | z", {"grid": 50}, wald(f"cr(x) = {RHO}")),
    ("Equal `expected_rank(0.25)`", GROUPS, {}, wald("all are equal", at(0.25))),
    ("Its rank sets", GROUPS, {}, separates(at(0.25))),
    ("Equal `spearman()`", GROUPS, {}, wald("all are equal", lambda m: m.spearman())),
    (
        "`transition_matrix(3)` under independence",
        "r(y) ~ r(z)",
        MEASURED,
        wald("all are equal", lambda m: m.transition_matrix(3)),
    ),
    ("`upward_mobility(1)`", PLAIN, MEASURED, wald("[1] = 0.5", lambda m: m.upward_mobility(1))),
    (
        "`me` slope, stated error, 200 samples",
        "r(y) ~ me(z, sd=0.4)",
        {"reps": 49},
        wald("me(z) = 0"),
    ),
]


def corner(correlation):
    """The chance of the top fifth from the bottom fifth, under a normal copula."""
    edge, matrix = stats.norm.ppf(0.2), [[1, -correlation], [-correlation, 1]]
    return stats.multivariate_normal(cov=matrix).cdf([edge, edge]) / 0.2


def size(runner, name, formula, options, rejects):
    samples = SAMPLES // 5 if "me(" in formula else SAMPLES
    rejected = runner.repeat(name, samples, lambda rng: rejects(fit(formula, draw(rng), **options)))
    return [name, f"{rejected.mean():.1%}"]


def main(runner):
    for title, cases in (("Vanishing variances", FIXED), ("Ordinary tests", ORDINARY)):
        show(title, ["True null", "Rejected"], [size(runner, *case) for case in cases])
