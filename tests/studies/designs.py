"""Coverage with fixed effects, instruments, two-way clusters and few clusters."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

from rankreg import fit
from tests.studies.coverage import gaussian
from tests.studies.runner import generator, show, spearman_of_normal

N, SAMPLES, POPULATION = 1000, 2000, 2_000_000


def small_groups(rng, n, size, c=0.6):
    """Each group shifts both variables. The second factor has 20 levels, and no effect."""
    g = np.arange(n) // size
    shifts = 0.7 * gaussian(rng, n, 0.5).to_numpy()[g]
    return (gaussian(rng, n, c) + shifts).assign(g=g, t=rng.integers(20, size=n))


def instrumented(rng, n, strength=0.6, spread=0.0):
    """A confounder moves both sides. With `spread`, the effect differs with v."""
    z, v, u, e, f = rng.standard_normal((5, n))
    x = strength * (z + v) + u + e
    y = (0.5 + spread * (v > 0)) * x + u + f
    return pd.DataFrame({"y": y, "x": x, "z": z, "v": v, "g": np.arange(n) // 10})


def crossed(rng, side):
    a, b = np.divmod(np.arange(side**2), side)
    shared = gaussian(rng, side, 0.5).to_numpy()[a] + gaussian(rng, side, 0.5).to_numpy()[b]
    return (gaussian(rng, side**2, 0.5) + 0.5 * shared).assign(a=a, b=b)


def unequal(rng, clusters):
    """The largest cluster is about ten times the smallest. Each holds a fifth of the variance."""
    sizes = np.exp(np.linspace(0, 2.3, clusters))
    c = rng.choice(clusters, size=N, p=sizes / sizes.sum())
    return (gaussian(rng, N, 0.5) + 0.5 * gaussian(rng, clusters, 0.5).to_numpy()[c]).assign(c=c)


FE, IV, OVER = "r(y) ~ r(x) + fe(g)", "r(y) ~ [r(x) ~ r(z)]", "r(y) ~ [r(x) ~ r(z) + v]"
SLOPES = [
    ("`fe`, groups of 2", partial(small_groups, size=2), FE, {}),
    ("`fe`, groups of 2, strong dependence", partial(small_groups, size=2, c=0.9), FE, {}),
    ("`fe`, groups of 2, clustered by group", partial(small_groups, size=2), FE, {"cluster": "g"}),
    ("`fe`, groups of 5", partial(small_groups, size=5), FE, {}),
    ("`fe`, groups of 5, and a second factor", partial(small_groups, size=5), FE + " + fe(t)", {}),
    (
        "`fe`, groups of 2, bootstrap",
        partial(small_groups, size=2),
        FE,
        {"inference": "bootstrap", "reps": 199},
    ),
    ("One ranked instrument", instrumented, IV, {}),
    ("Two instruments", instrumented, OVER, {}),
    ("Two instruments, effects that differ", partial(instrumented, spread=1), OVER, {}),
    ("One instrument, and `fe`", instrumented, IV + " + fe(g)", {}),
]


def holds(model, truth):
    lower, upper = model.confint().iloc[-1]
    return lower <= truth <= upper


def slope_cell(runner, name, draw, formula, options):
    truth = (
        fit(formula, draw(generator("population"), POPULATION), inference="none").coef().iloc[-1]
    )
    hits = runner.repeat(
        name, SAMPLES, lambda rng: holds(fit(formula, draw(rng, N), **options), truth)
    )
    return [name, f"{truth:.3f}", f"{hits.mean():.1%}"]


def weak_cell(runner, name, strength, formula):
    """With no effect of x on y, the slope between the ranks is zero at any strength."""

    def experiment(rng):
        data = instrumented(rng, N, strength)
        m = fit(formula, data.assign(y=data.y - 0.5 * data.x))
        rejects = m.overidentification().p_value < 0.05 if formula == OVER else np.nan
        return [holds(m, 0), any(low <= 0 <= high for low, high in m.anderson_rubin()), rejects]

    shares = runner.repeat(name, SAMPLES, experiment).mean(axis=0)
    return [name, *("" if np.isnan(share) else f"{share:.1%}" for share in shares)]


def cluster_cell(runner, name, draw, cluster):
    def experiment(rng):
        m = fit("r(y) ~ r(x)", draw(rng), cluster=cluster, small_sample=False)
        return [
            holds(model, spearman_of_normal(0.5)) for model in (m, m.update(inference="jackknife"))
        ]

    return [
        name,
        *(f"{share:.1%}" for share in runner.repeat(name, SAMPLES, experiment).mean(axis=0)),
    ]


def joint_cell(runner, name, side, groups, options):
    """The groups are drawn at random, so that all have the same slope and none is an instrument."""

    def experiment(rng):
        data = crossed(rng, side).assign(g=rng.integers(groups, size=side**2))
        m = fit("r(y) ~ r(x):C(g)", data, **options)
        accepted = fit("r(y) ~ [r(x) ~ C(g)]", data, **options).anderson_rubin()
        covers = any(low <= 0 <= high for low, high in accepted)
        return [m.test("all slopes are equal").p_value < 0.05, covers]

    return [
        name,
        *(f"{share:.1%}" for share in runner.repeat(name, SAMPLES // 2, experiment).mean(axis=0)),
    ]


def places_cell(runner, name, sizes, options):
    """All places are alike. Siblings come in pairs, and share their father."""
    g = np.repeat(np.arange(len(sizes)), sizes)

    def experiment(rng):
        x, e = rng.standard_normal((2, len(g)))
        family = np.arange(len(g)) // 2
        x = x[2 * family] if "cluster" in options else x
        data = {"y": 0.5 * x + 0.75**0.5 * e, "x": x, "g": g, "family": family}
        m = fit("r(y) ~ r(x):C(g)", data | {"w": rng.uniform(1, 4, len(g))}, **options)
        at, truth = m.expected_rank(0.25), 0.5 - spearman_of_normal(0.5) / 4
        band = at.confint(simultaneous=True)
        levels = m.update("r(y) ~ r(x) + C(g)").test("C(g) = 0")
        tests = m.test("all slopes are equal"), at.test("all groups are equal"), levels
        return [
            *(test.p_value < 0.05 for test in tests),
            at.rank_sets(reps=1000).lower.max() > 1,
            (band.lower > truth).any() or (band.upper < truth).any(),
        ]

    shares = runner.repeat(name, SAMPLES // 4, experiment).mean(axis=0)
    return [name, *(f"{share:.1%}" for share in shares)]


PLACES = [
    ("100 groups of 30", [30] * 100, {}),
    ("20 groups of 100", [100] * 20, {}),
    ("50 groups of 20 to 400, weights", [20, 40, 60, 100, 400] * 10, {"weights": "w"}),
    ("30 groups of 30 clusters", [60] * 30, {"cluster": "family"}),
]
JOINT = [
    ("8 groups, 30 clusters", 30, 8, {"cluster": "a"}),
    ("20 groups, 50 clusters", 50, 20, {"cluster": "a"}),
    ("8 groups, two-way, 30 by 30", 30, 8, {"cluster": ["a", "b"]}),
    ("8 groups, two-way, 60 by 60", 60, 8, {"cluster": ["a", "b"]}),
]
WEAK = [
    ("One useless instrument", 0, IV),
    ("Two useless instruments", 0, OVER),
    ("Two weak instruments", 0.07, OVER),
    ("Two strong instruments", 0.6, OVER),
]
CLUSTERS = [
    ("10 unequal clusters", partial(unequal, clusters=10), "c"),
    ("20 unequal clusters", partial(unequal, clusters=20), "c"),
    ("Two-way, 30 by 30", partial(crossed, side=30), ["a", "b"]),
    ("Two-way, 60 by 60", partial(crossed, side=60), ["a", "b"]),
]


def main(runner):
    warnings.simplefilter("ignore")
    show("Slopes", ["Design", "Truth", "Coverage"], [slope_cell(runner, *cell) for cell in SLOPES])
    headers = ["Design", "Usual interval", "Anderson-Rubin", "Overidentification rejects"]
    show("Weak instruments", headers, [weak_cell(runner, *cell) for cell in WEAK])
    show(
        "Clusters",
        ["Design", "`small_sample=False`", "Jackknife"],
        [cluster_cell(runner, *c) for c in CLUSTERS],
    )
    headers = ["Design", "Equal slopes rejected", "Anderson-Rubin"]
    show("Joint tests", headers, [joint_cell(runner, *cell) for cell in JOINT])
    headers = ["Design", "Equal slopes", "Equal p25", "Dummies", "Rank sets", "Band"]
    show("Many groups", headers, [places_cell(runner, *cell) for cell in PLACES])
