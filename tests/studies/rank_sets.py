"""Coverage of 95% confidence sets for ranks."""

import numpy as np

from rankreg import csranks, csranks_multinom, fit, irank
from tests.studies.runner import correlated_normals, show

REPS = 1000


def normal(gap, correlation=0.0):
    """Like each design, return the true values, and a function that draws a sample's sets."""
    truth = gap * np.arange(20)
    cov = correlation ** np.abs(np.subtract.outer(range(20), range(20)))
    root = np.linalg.cholesky(cov)

    def sets(rng, **options):
        return csranks(truth + root @ rng.normal(size=20), cov=cov, reps=REPS, **options)

    return truth, sets


def poll():
    shares = 1 / 8 + 1e-6 * (np.arange(8) - 3.5)

    def sets(rng, seed, **options):  # the exact test draws nothing, and takes no seed
        return csranks_multinom(rng.multinomial(200, shares), **options)

    return shares, sets


def zones():
    truth = 1e-6 * np.arange(10)

    def sets(rng, **options):
        x, y = correlated_normals(rng, 2000, 0.4)
        zone = rng.integers(0, 10, 2000)
        m = fit("r(y) ~ r(x):C(zone)", {"y": y + truth[zone], "x": x, "zone": zone})
        return m.expected_rank(0.25).rank_sets(reps=REPS, **options)

    return truth, sets


DESIGNS = {
    "20 estimates, nearly tied": normal(1e-6),
    "The same, neighbours correlated 0.8": normal(1e-6, 0.8),
    "20 estimates, one standard error apart": normal(1),
    "A poll of 200 on 8 nearly tied parties": poll(),
    "`expected_rank(0.25)` of 10 nearly tied zones": zones(),
}


def row(runner, name, truth, sets):
    ranks = irank(truth)

    def experiment(rng):
        seed = int(rng.integers(10**9))
        covers = []
        for options in ({}, {"simultaneous": False, "which": 0}):
            table = sets(rng, seed=seed, **options).tidy()
            covers.append(
                np.all((table.lower <= ranks[table.index]) & (ranks[table.index] <= table.upper))
            )
        return covers

    return [name, *(f"{share:.1%}" for share in runner.repeat(name, 1000, experiment).mean(axis=0))]


def main(runner):
    rows = [row(runner, name, *design) for name, design in DESIGNS.items()]
    show("Rank sets", ["Design", "Simultaneous", "Marginal, for the last"], rows)
