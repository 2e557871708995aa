"""Lines for a thousand simulated places: coverage, shrinkage, and the size of the equality test."""

import numpy as np
import pandas as pd

from rankreg import Estimates, fit
from tests.studies.runner import show

PLACES = 1000
SLOPE = 0.35
SHAPES = {
    "Normal": lambda rng, count: rng.standard_normal(count),
    "Long tails, t(3)": lambda rng, count: rng.standard_t(3, count) / np.sqrt(3),
    "One place in 20 apart": lambda rng, count: (rng.random(count) < 0.05) / np.sqrt(0.0475),
    "No differences": lambda rng, count: np.zeros(count),
}


def places(rng, shape, count=PLACES, typical=30):
    """Return rows whose outcome is linear in the parents' true rank, and each true mean at 0.25.

    The sizes of the places are lognormal, and the smallest have three rows.
    """
    sizes = np.maximum(3, typical * rng.lognormal(0, 0.8, count)).astype(int)
    place = np.repeat(np.arange(count), sizes)
    effects = 0.05 * shape(rng, count)
    rank = rng.random(len(place))
    noise = (rng.beta(2, 3, len(place)) - 0.4) * 1.3
    outcome = effects[place] + SLOPE * rank + noise
    data = pd.DataFrame({"y": outcome, "x": rank, "place": pd.Categorical(place)})
    return data, effects + SLOPE * 0.25


def covers(estimates, truth):
    ends = estimates.confint()
    return np.mean(((ends.lower <= truth) & (truth <= ends.upper))[ends.lower.notna()])


def shrinkage_row(runner, name, count):
    def experiment(rng):
        data, truth = places(rng, SHAPES[name], count)
        raw = fit("y ~ r(x):place", data).expected_rank(0.25)
        shrunken = raw.shrink()
        signal = raw.signal().tidy().loc["sd"]
        true_sd = 0.05 * (name != "No differences")
        misses = [(each.coef() - truth).abs().median() for each in (raw, shrunken)]
        is_covered = signal.lower <= true_sd <= signal.upper
        return covers(raw, truth), covers(shrunken, truth), is_covered, signal.estimate, *misses

    means = runner.repeat(f"{name} {count}", 200, experiment).mean(axis=0)
    shares = [f"{share:.1%}" for share in means[:3]]
    return [name, f"{count:,}", *shares, *(f"{value:.3f}" for value in means[3:])]


def published_row(runner, name):
    def experiment(rng):
        truth = SHAPES[name](rng, PLACES)
        se = rng.lognormal(0, 0.5, PLACES)
        values = truth + se * rng.standard_normal(PLACES)
        return [covers(Estimates.from_values(values, se=se).shrink(), truth)]

    return [name, f"{runner.repeat(name, 200, experiment).mean():.1%}"]


def size_row(runner, count, typical, samples):
    def experiment(rng):
        data, _ = places(rng, SHAPES["No differences"], count, typical)
        m = fit("r(y) ~ r(x):place", data)
        tests = (
            m.test("all slopes are equal"),
            m.test("all groups are equal"),
            m.expected_rank(0.25).test("all are equal"),
        )
        return [test.p_value <= 0.05 for test in tests]

    shares = runner.repeat(f"size {count} {typical}", samples, experiment).mean(axis=0)
    return [f"{count:,}", typical, samples, *(f"{share:.1%}" for share in shares)]


def main(runner):
    cells = [(name, PLACES) for name in SHAPES] + [("Normal", 100), ("Long tails, t(3)", 100)]
    headers = ["True values", "Places", "Raw intervals", "Robust intervals", "Interval of `sd`"]
    headers += ["Mean `sd`", "Median miss, raw", "Median miss, shrunken"]
    show("Shrinkage", headers, [shrinkage_row(runner, *cell) for cell in cells])
    show(
        "Published", ["True values", "Robust intervals"], [published_row(runner, n) for n in SHAPES]
    )
    sizes = [(200, 30, 400), (1000, 8, 400), (1000, 30, 400), (10_000, 15, 300)]
    headers = ["Places", "Typical rows", "Samples", "Slopes", "Whole lines", "Expected ranks"]
    show("Equality", headers, [size_row(runner, *design) for design in sizes])
