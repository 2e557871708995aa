"""How often each warning fires on data where nothing is wrong."""

import numpy as np
import pandas as pd

from rankreg import Sample, fit, monotonicity_test
from rankreg.diagnostics.wording import WARNINGS
from rankreg.errors import collected
from tests.studies.coverage import gaussian
from tests.studies.runner import show

SAMPLES = 200
KINDS = [*WARNINGS, "any other"]


def population(rng, n=1500):
    """Both variables are linear in the covariates, with normal shocks, so every model is right."""
    data = gaussian(rng, n)
    a, b, z = rng.standard_normal((3, n))
    g = rng.integers(4, size=n)
    level = 0.4 * a + 0.3 * b + 0.2 * g
    data = data.add(level, axis=0)
    data["x"] += 0.5 * z
    return data.assign(
        a=a,
        b=b,
        z=z,
        g=pd.Categorical(g),
        v=rng.standard_normal(n),
        w=rng.uniform(1, 4, n),
        family=np.arange(n) // 3,
        school=rng.integers(60, size=n),
        year=rng.integers(10, size=n),
        age=rng.choice([30, 35, 40], n),
    )


def clustered(rng, clusters=60):
    """The covariates belong to the clusters, which also hold half of the remaining variance."""
    school = np.arange(1500) % clusters
    a, b = rng.standard_normal((2, clusters))[:, school]
    shocks = 0.7 * (gaussian(rng, 1500) + gaussian(rng, clusters).to_numpy()[school])
    return shocks.add(0.5 * a + 0.3 * b, axis=0).assign(a=a, b=b, school=school)


def unequal_cells(rng):
    return population(rng).assign(g=np.minimum(np.arange(1500) // 100, 5))


def incomplete(rng):
    """Dropping rows always gets a warning, so these rows are left out on purpose."""
    data = population(rng)
    return data.assign(kept=rng.random(len(data)) < 0.8)


def noisy(rng, n=1000):
    data = population(rng, n)
    errors = 0.4 * rng.standard_normal((5, n))
    repeats = {f"x{number}": data.x + errors[number] for number in (1, 2, 3)}
    return data.assign(y=5 + data.y + errors[0], x=data.x + errors[4], **repeats)


def zeros_without_error(rng):
    data = noisy(rng)
    return data.assign(y=(data.y - 4).clip(lower=0))


def measures(model):
    return [
        model.expected_rank(0.25),
        model.spearman(),
        model.transition_matrix(4),
        model.binned_means(5),
    ]


CR = {"link": "probit", "grid": 50}
ME = {"inference": "none"}
# Each design has a name, a sample, a formula, options, and perhaps measures to ask for.
DESIGNS = [
    ("Plain, and four measures", population, "r(y) ~ r(x) + a", {}, measures),
    (
        "Groups, weights and clusters",
        population,
        "r(y) ~ r(x):g",
        {"weights": "w", "cluster": "family"},
        measures,
    ),
    (
        "A bootstrap of 60 clusters",
        population,
        "r(y) ~ r(x)",
        {"cluster": "school", "inference": "bootstrap", "reps": 20},
        None,
    ),
    (
        "Two fixed effects, two-way clusters",
        population,
        "r(y) ~ r(x) + fe(school) + fe(year)",
        {"cluster": ["school", "family"]},
        None,
    ),
    ("Effects of families of three", population, "r(y) ~ r(x) + fe(family)", {}, None),
    ("An instrument", population, "r(y) ~ [r(x) ~ r(z)] + a", {}, None),
    ("Lines for cells of unequal size", unequal_cells, "r(y | g) ~ r(x | g):C(g)", {}, None),
    ("A subset", incomplete, "r(y) ~ r(x)", {"subset": "kept", "ranks_from": "all"}, None),
    ("`cr` on cells", population, "cr(y) ~ cr(x) | g", {}, None),
    ("`cr` on covariates", population, "cr(y) ~ cr(x) | a + b + g + z", CR, None),
    (
        "The same, logit and weights",
        population,
        "cr(y) ~ cr(x) | a + b + g + z",
        {"grid": 50, "weights": "w"},
        None,
    ),
    (
        "`cr` on the covariates of 60 clusters",
        clustered,
        "cr(y) ~ cr(x) | a + b",
        CR | {"cluster": "school"},
        None,
    ),
    ("`me`, a stated size", noisy, "me(y, sd=0.4) ~ me(x, sd=0.4) | a + b", ME, None),
    ("`me`, three measurements", noisy, "r(y) ~ me([x1, x2, x3]) | a + b", ME, None),
    ("`me`, by age", noisy, "me(y, sd=0.4, age=age, reference_age=35) ~ r(x) | a", ME, None),
    ("`me`, an unknown size", noisy, "r(y) ~ me(x) | a + b", ME, None),
    (
        "`me`, zeros on the side of `r()`",
        zeros_without_error,
        "r(y) ~ me(x, sd=0.4) | a + b",
        ME,
        None,
    ),
]


def fired(call):
    """Mark each kind of warning that a call issues. It returns a list of results."""
    with collected() as messages:
        results = call()
    findings = [finding for result in results for finding in result._measure.findings]
    kinds = {finding.kind for finding in findings}
    if set(messages) - set(map(str, findings)):
        kinds.add("any other")
    return [kind in kinds for kind in KINDS]


def of_a_fit(draw, formula, options, asked, rng):
    model = fit(formula, draw(rng), **options)
    return [model, *(asked(model) if asked else [])]


def against_a_second_sample(rng):
    return [fit("r(y) ~ r(x)", population(rng), against=Sample(population(rng), weights="w"))]


def monotonicity(rng):
    monotonicity_test("y ~ x", population(rng, 300), reps=19)
    return []


def row(runner, name, experiment):
    shares = runner.repeat(name, SAMPLES, lambda rng: fired(lambda: experiment(rng))).mean(axis=0)
    found = [f"`{kind}` {share:.1%}" for kind, share in zip(KINDS, shares, strict=True) if share]
    return [name, ", ".join(found) or "None"]


def main(runner):
    rows = [
        row(runner, name, lambda rng, design=design: of_a_fit(*design, rng))
        for name, *design in DESIGNS
    ]
    rows.append(row(runner, "Ranks against a second sample", against_a_second_sample))
    rows.append(row(runner, "`monotonicity_test`", monotonicity))
    show("False alarms", ["Design", "Warnings, and how often"], rows)
