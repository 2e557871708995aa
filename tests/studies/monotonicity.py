"""Table 1 of Lee, Linton and Whang, and the size of the default test and of shuffling."""

import numpy as np

from rankreg import monotonicity_test
from tests.studies.runner import show

BANDWIDTHS = (0.4, 0.5, 0.6, 0.7)
PAPER = {"scale": "density", "grid": np.arange(1, 20) / 20}
# Published rejection rates at the four bandwidths, by method, whether the null is true, and n.
PUBLISHED = {
    ("refined", True, 50): (0.014, 0.021, 0.025, 0.030),
    ("refined", True, 100): (0.028, 0.033, 0.034, 0.034),
    ("refined", True, 200): (0.025, 0.031, 0.036, 0.033),
    ("refined", True, 500): (0.032, 0.039, 0.033, 0.037),
    ("refined", False, 50): (0.687, 0.762, 0.771, 0.760),
    ("refined", False, 100): (0.976, 0.988, 0.989, 0.977),
    ("refined", False, 200): (1, 1, 1, 1),
    ("gumbel", True, 50): (0.009, 0.017, 0.013, 0.017),
    ("gumbel", True, 100): (0.022, 0.024, 0.022, 0.021),
    ("gumbel", True, 200): (0.015, 0.021, 0.022, 0.021),
    ("gumbel", True, 500): (0.021, 0.021, 0.022, 0.023),
    ("gumbel", False, 50): (0.618, 0.693, 0.697, 0.694),
    ("gumbel", False, 100): (0.966, 0.976, 0.983, 0.965),
    ("gumbel", False, 200): (1, 1, 1, 1),
    ("bootstrap", True, 50): (0.064, 0.062, 0.046, 0.058),
    ("bootstrap", False, 50): (0.814, 0.872, 0.880, 0.856),
}
DEFAULTS = [
    ("Uniform", "y ~ x", "random", 50),
    ("Uniform", "y ~ x", "random", 200),
    ("Lognormal", "y ~ x", "lognormal", 200),
    ("Uniform", "y ~ x | g", "random", 100),
    ("Uniform", "y ~ x + z", "random", 100),
    ("Uniform", "y ~ x", "random", 25_000),
    ("Lognormal", "round(y) ~ x | g", "lognormal", 25_000),
    ("Lognormal", "I(y > 2.5) ~ x", "lognormal", 25_000),
    ("Uniform", "y ~ x", "random", 100_000),
]


def table_1_row(runner, method, null, n):
    def experiment(rng):
        x = rng.random(n)
        mean = 0 if null else x * (1 - x)
        data = {"x": x, "y": mean + 0.1 * rng.standard_normal(n)}
        options = dict(PAPER)
        if method == "bootstrap":
            options |= {"reps": 499, "seed": int(rng.integers(10**9))}
        tests = (
            monotonicity_test("y ~ x", data, bandwidth=h, method=method, **options)
            for h in BANDWIDTHS
        )
        return [test.p_value <= 0.05 for test in tests]

    samples = 1000 if null and method != "bootstrap" else 500
    ours = runner.repeat(f"table 1 {null} {n}", samples, experiment)
    pairs = zip(ours.mean(axis=0), PUBLISHED[method, null, n], strict=True)
    return [method, "true" if null else "false", n, *(f"{a:.3f} ({b:.3f})" for a, b in pairs)]


def default_row(runner, name, formula, distribution, n):
    def experiment(rng):
        x, z = getattr(rng, distribution)(size=(2, n))
        data = {"x": x, "z": z, "y": rng.standard_normal(n), "g": np.arange(n) % 2}
        return monotonicity_test(formula, data, seed=int(rng.integers(10**9))).p_value <= 0.05

    size = runner.repeat(f"{name} {formula} {n}", 1000, experiment).mean()
    return [name, "`" + formula.replace("|", "\\|") + "`", f"{n:,}", f"{size:.1%}"]


def few_draws_row(runner):
    """Shuffling has its size even with 40 rows, an outcome of five values, and 19 draws."""

    def experiment(rng):
        data = {"y": rng.integers(0, 5, 40), "x": rng.exponential(size=40)}
        test = monotonicity_test("y ~ x", data, reps=19, grid=5, seed=int(rng.integers(10**9)))
        return [test.p_value <= 0.05, test.p_value <= 0.25]

    return [f"{size:.1%}" for size in runner.repeat("few draws", 1000, experiment).mean(axis=0)]


def main(runner):
    headers = ["Method", "Null", "n", *(f"h = {h}" for h in BANDWIDTHS)]
    show("Table 1", headers, [table_1_row(runner, *key) for key in PUBLISHED])
    show(
        "The default test",
        ["x", "Formula", "n", "Size"],
        [default_row(runner, *design) for design in DEFAULTS],
    )
    show("Shuffling with 19 draws", ["Size at 5%", "Size at 25%"], [few_draws_row(runner)])
