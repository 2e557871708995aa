"""Conditional ranks beyond the paper's theory: ties, weights, clusters and many columns."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from rankreg import fit
from tests.studies.runner import correlated_normals, covered, generator, show, spearman_of_normal

N, SAMPLES, GRID = 1000, 1000, 50
PLAIN = "cr(y) ~ cr(w) | x"
TRUTH = spearman_of_normal(0.5)


def shocks(rng, n, c=0.5):
    return special.logit(special.ndtr(np.column_stack(correlated_normals(rng, n, c))))


def incomes(rng, n, observe=lambda z: z, c=0.5):
    x = rng.standard_normal(n)
    y, w = observe(x[:, None] + shocks(rng, n, c)).T
    return pd.DataFrame({"y": y, "w": w, "x": x, "g": rng.choice(["a", "b"], n)})


def rare(rng, n):
    """Ten categories of about two rows each, some of them a single row or none."""
    data = incomes(rng, n)
    return data.assign(g=np.where(rng.random(n) < 0.02, rng.integers(1, 11, n), 0))


def weighted(rng, n):
    data = incomes(rng, 2 * n + 200)
    data["weight"] = np.where(data.y > 0, 1, 4)
    return data[rng.random(len(data)) < 1 / data.weight].head(n)


def siblings(rng, n):
    """Pairs of rows share a father."""
    family = np.arange(n) // 2
    x, father = rng.standard_normal((2, n))[:, family]
    child = 0.5 * father + np.sqrt(0.75) * rng.standard_normal(n)
    y, w = x + special.logit(special.ndtr([child, father]))
    return pd.DataFrame({"y": y, "w": w, "x": x, "family": family})


def zeros(z):
    return np.maximum(z, -1)


# A truth of None is taken from one very large sample.
EXTENSIONS = [
    ("A third at zero", partial(incomes, observe=zeros), PLAIN, {}, None),
    ("A third at zero, no dependence", partial(incomes, observe=zeros, c=0), PLAIN, {}, 0),
    ("Top code on 15%", partial(incomes, observe=lambda z: np.minimum(z, 2)), PLAIN, {}, None),
    ("Eleven values", partial(incomes, observe=lambda z: z.round().clip(-5, 5)), PLAIN, {}, None),
    ("Ten rare categories", rare, PLAIN + " + C(g)", {}, TRUTH),
    ("Weights", weighted, PLAIN, {"weights": "weight"}, TRUTH),
    ("500 clusters", siblings, PLAIN, {"cluster": "family"}, TRUTH),
    ("One of two subgroups", incomes, "cr(y) ~ cr(w):g | x + g", {}, TRUTH),
    ("Marginal on conditional", incomes, "r(y) ~ x + cr(w | x)", {}, None),
    *(
        (f"`estimator={name!r}`", incomes, PLAIN, {"estimator": name}, TRUTH)
        for name in ("regression", "restricted", "restricted_regression", "reverse")
    ),
]


def population(draw, formula, **options):
    return fit(formula, draw(generator("population"), 500_000), grid=GRID, **options)


def extension(runner, name, draw, formula, options, truth):
    truth = population(draw, formula).coef().iloc[-1] if truth is None else truth

    def experiment(rng):
        return fit(formula, draw(rng, N), grid=GRID, **options).tidy().iloc[-1, :2]

    estimates, errors = runner.repeat(name, SAMPLES, experiment).T
    return [
        name,
        f"{truth:.3f}",
        f"{estimates.mean() - truth:.4f}",
        covered(estimates, errors, truth),
    ]


def decomposition(runner):
    truth = population(incomes, PLAIN).decompose().coef()

    def experiment(rng):
        return fit(PLAIN, incomes(rng, N), grid=GRID).decompose().tidy().iloc[:, :2].T

    estimates, errors = runner.repeat("decompose", SAMPLES, experiment).transpose(1, 2, 0)
    for (name, value), found, se in zip(truth.items(), estimates, errors, strict=True):
        yield [
            f"`decompose()`: `{name}`",
            f"{value:.3f}",
            f"{found.mean() - value:.4f}",
            covered(found, se, value),
        ]


def many_columns(rng, n, kind, columns):
    """The shocks are normal, so that the logit is not exact. Dummies need 37 columns."""
    x = rng.standard_normal((n, columns))
    level, scale = x.sum(axis=1) / np.sqrt(columns), 1
    if kind == "strong":  # each variable has a covariate that explains four fifths of it
        y, w = 2 * x[:, :2].T + np.array(correlated_normals(rng, n, 0.5))
        return pd.DataFrame(x).add_prefix("x").assign(y=y, w=w)
    if kind != "continuous":
        x[:, 7:17] = np.eye(11)[rng.integers(0, 11, n), 1:]
        x[:, 17:] = np.eye(21)[rng.integers(0, 21, n), 1:]
        level = 0.25 * x[:, :7].sum(axis=1) + x[:, 7:] @ np.linspace(-0.4, 0.4, 30)
    if kind == "dummies, unequal spread":
        scale = np.exp(0.25 * x[:, 0] + 0.4 * x[:, 7:12].sum(axis=1))
    y, w = level + scale * np.array(correlated_normals(rng, n, 0.5))
    return pd.DataFrame(x).add_prefix("x").assign(y=y, w=w)


def cells(rng, n, size, c=0.5, weights=False, ties=False, spread=0.0):
    """Cells shift both variables. `size` may list several, and `spread` varies the dependence."""
    g = np.searchsorted(np.cumsum(np.resize(size, n)), np.arange(n), side="right")
    y, w = correlated_normals(rng, n, c + spread * (2 * (g % 2) - 1))
    if ties:
        y, w = np.digitize([y, w], [-0.5, 0.3, 1])
    weight = rng.uniform(1, 4, n) if weights else 1.0
    return pd.DataFrame({"y": y + g % 5, "w": w + g % 7, "g": g, "weight": weight})


def both_ways(runner, name, truth, fitted):
    """Return the bias and the coverage of the paper's estimator, and then of the default."""

    def experiment(rng):
        m = fitted(rng)
        fits = m.update(debias=False), m
        return [[m.coef().iloc[1], *m.confint().iloc[1]] for m in fits]

    row = [name]
    for estimates, lower, upper in runner.repeat(name, SAMPLES, experiment).transpose(1, 2, 0):
        row += [
            f"{estimates.mean() - truth:.4f}",
            f"{np.mean((lower <= truth) & (truth <= upper)):.1%}",
        ]
    return row


def columns_row(runner, kind, n, columns=37):
    def fitted(rng):
        return fit("cr(y) ~ cr(w) | .", many_columns(rng, n, kind, columns), grid=GRID)

    return both_ways(runner, f"{columns} columns, {kind}, {n:,} rows", TRUTH, fitted)


def cells_row(runner, name, n, size, design):
    formula = "cr(y) ~ cr(w) | C(g)"
    large = cells(generator("population"), 10**6, 10**5, **design)
    truth = fit(formula, large, inference="none").coef().iloc[1]
    return both_ways(
        runner,
        name,
        truth,
        lambda rng: fit(formula, cells(rng, n, size, **design), weights="weight"),
    )


COLUMNS = [
    ("continuous", 1000),
    ("dummies", 1000),
    ("dummies, unequal spread", 1000),
    ("dummies", 3000),
    ("continuous", 1000, 10),
    ("strong", 1000, 5),
]
CELLS = [
    ("60 cells of 10", 600, 10, {}),
    ("120 cells of 5", 600, 5, {}),
    ("The same, with weights and ties", 600, 5, {"weights": True, "ties": True}),
    ("The same, strong dependence", 600, 5, {"c": 0.85}),
    ("The same, dependence that varies by cell", 600, 5, {"spread": 0.2}),
    ("The same, no dependence", 600, 5, {"c": 0}),
    ("Cells of 3 to 100", 600, [3, 5, 5, 8, 8, 12, 20, 39, 100], {}),
    ("24 cells of 25", 600, 25, {}),
    ("10 cells of 10", 100, 10, {}),
]


def main(runner):
    warnings.simplefilter("ignore")
    rows = [*(extension(runner, *cell) for cell in EXTENSIONS), *decomposition(runner)]
    show("Extensions", ["Design", "Truth", "Bias", "Coverage"], rows)
    rows = [columns_row(runner, *c) for c in COLUMNS] + [cells_row(runner, *c) for c in CELLS]
    show("Debiasing", ["Design", "Paper: bias", "Coverage", "Default: bias", "Coverage"], rows)
