"""Tables 1, 2, 8 and 9 of Chernozhukov and others (2025), beside the published figures."""

import numpy as np
import pandas as pd

from rankreg import fit
from tests.studies.runner import correlated_normals, covered, generator, show, spearman_of_normal

FORMULA = "cr(y) ~ cr(w) | x"
OPTIONS = {"link": "probit", "grid": np.linspace(0.005, 0.995, 100)}
SIZES = {625: 1000, 2500: 1000, 10_000: 300}
# Published RMSE and coverage at the three sizes, by tails and correlation.
PUBLISHED = {
    (30, 0.25): [(0.038, 0.94), (0.020, 0.94), (0.009, 0.94)],
    (30, 0.5): [(0.032, 0.94), (0.016, 0.94), (0.008, 0.95)],
    (30, 0.75): [(0.021, 0.96), (0.010, 0.95), (0.005, 0.94)],
    (0, 0.25): [(0.038, 0.95), (0.020, 0.94), (0.009, 0.94)],
    (0, 0.5): [(0.032, 0.95), (0.016, 0.94), (0.008, 0.95)],
    (0, 0.75): [(0.022, 0.96), (0.010, 0.95), (0.005, 0.94)],
}
HEIGHTS = [
    ("r(y) ~ r(w)", "r(w)", 0.58, 0.32),
    ("r(y) ~ r(w) + x", "r(w)", 0.58, 1.07),
    ("r(y) ~ r(w) * I(x - 0.5)", "r(w)", 0.58, 1.07),
    ("cr(y) ~ cr(w) | C(x)", "cr(w)", 0.58, 0.58),
    ("r(y) ~ r(w):C(x)", "r(w):C(x)[0]", 0.58, 1.06),
    ("r(y) ~ r(w):C(x)", "r(w):C(x)[1]", 0.58, 1.07),
    ("cr(y) ~ cr(w):C(x) | C(x)", "cr(w):C(x)[0]", 0.58, 0.58),
    ("cr(y) ~ cr(w):C(x) | C(x)", "cr(w):C(x)[1]", 0.58, 0.58),
]


def heights(delta, n):
    """Design 3.1."""
    rng = generator("heights")
    (y, w), x = correlated_normals(rng, n, 0.6), rng.integers(0, 2, n)
    return pd.DataFrame({"y": 165 + 4 * y, "w": 180 - delta * x + 4 * w, "x": x})


def design(rng, n, c):
    """Design C.1."""
    (y, w), x = correlated_normals(rng, n, c), rng.standard_normal(n)
    return {"y": x + y, "w": x + w, "x": x}


def estimands(runner):
    tables = [heights(delta, round(2_000_000 * runner.share)) for delta in (0, 12)]
    for formula, term, *published in HEIGHTS:
        ours = [fit(formula, data, inference="none").coef()[term] for data in tables]
        cells = [f"{a:.2f} ({b:.2f})" for a, b in zip(ours, published, strict=True)]
        yield ["`" + formula.replace("|", "\\|") + "`", f"`{term}`", *cells]


def cell(runner, tails, c, n, published):
    def experiment(rng):
        return fit(FORMULA, design(rng, n, c), tails=tails, **OPTIONS).tidy().iloc[1, :2]

    estimates, errors = runner.repeat(f"C.1 {c} {n}", SIZES[n], experiment).T
    miss = estimates - spearman_of_normal(c)
    rmse = f"{np.sqrt(np.mean(miss**2)):.4f} ({published[0]:.3f})"
    coverage = f"{covered(miss, errors, 0)} ({published[1]:.0%})"
    return [tails, c, f"{n:,}", f"{miss.mean():.4f}", rmse, coverage]


def bootstrap_and_mesh(rng):
    data = design(rng, 625, 0.5)
    m = fit(FORMULA, data, inference="bootstrap", reps=199, grid=np.linspace(0.005, 0.995, 25))
    lower, upper = m.confint().iloc[1]
    coarse, fine = (
        fit(FORMULA, data, link="probit", grid=np.linspace(0.005, 0.995, size)).coef().iloc[1]
        for size in (100, 500)
    )
    return lower <= spearman_of_normal(0.5) <= upper, abs(coarse - fine)


def main(runner):
    show("Tables 1 and 2", ["Formula", "Term", "delta = 0", "delta = 12"], estimands(runner))
    rows = [
        cell(runner, tails, c, n, figures)
        for (tails, c), published in PUBLISHED.items()
        for n, figures in zip(SIZES, published, strict=True)
    ]
    show("Tables 8 and 9", ["tails", "c", "n", "Bias", "RMSE", "Coverage"], rows)
    covers, gaps = runner.repeat("bootstrap", 300, bootstrap_and_mesh).T
    print(f"\nBootstrap coverage {covers.mean():.1%}; largest effect of the mesh {gaps.max():.4f}")
