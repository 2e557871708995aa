"""Coverage and width of the default interval where few rows or clusters carry an estimate."""

import warnings
from functools import partial

import numpy as np

from rankreg import fit
from tests.studies.coverage import gaussian
from tests.studies.runner import generator, show, spearman_of_normal

SAMPLES = 2000
RHO = spearman_of_normal(0.5)


def plain(rng, n=500):
    return gaussian(rng, n)


def weighted(rng, sd):
    return plain(rng).assign(w=rng.lognormal(sigma=sd, size=500))


def clustered(rng, sizes):
    """Each cluster holds a fifth of the variance of both variables."""
    c = np.repeat(np.arange(len(sizes)), sizes)
    return (gaussian(rng, len(c)) + 0.5 * gaussian(rng, len(sizes)).to_numpy()[c]).assign(c=c)


def lognormal_clusters(rng, clusters):
    return clustered(rng, np.ceil(25 * rng.lognormal(size=clusters)).astype(int))


def few_treated(rng):
    data = clustered(rng, [25] * 40)
    return data.assign(treated=data.c < 4)


def small_group(rng):
    """A group of 8 to 15 rows beside a large one. Both come from the same population."""
    return plain(rng).assign(g=np.where(np.arange(500) < rng.integers(8, 16), "small", "large"))


def families(rng, sizes):
    """Siblings share nothing, so every slope within families is that of the population."""
    family = np.repeat(np.arange(len(sizes)), sizes)
    return plain(rng, len(family)).assign(
        family=family,
        kind=np.where(np.array(sizes)[family] == 2, "pairs", "other"),
        school=rng.integers(40, size=len(family)),
    )


def long_tailed(rng):
    data = plain(rng)
    return data.assign(y=np.exp(data.y))


def instrumented(rng):
    """The instrument is strong, and x has no effect."""
    first, second = clustered(rng, CLUSTER_SIZES), clustered(rng, CLUSTER_SIZES)
    return first.assign(z=second.x, x=first.x + 1.5 * second.x)


def two_way(rng):
    data = clustered(rng, CLUSTER_SIZES)
    b = rng.integers(15, size=len(data))
    data[["y", "x"]] += 0.5 * gaussian(rng, 15).to_numpy()[b]
    return data.assign(b=b)


def in_cells(rng):
    data = clustered(rng, CLUSTER_SIZES)
    return data.assign(cell=rng.choice(["a", "b"], len(data)))


def coefficient(name):
    return lambda model: model.confint().loc[name]


def at_quarter(model):
    return model.expected_rank(0.25).confint().iloc[0]


def slope_of_long_tail():
    population = long_tailed_population(generator("population"))
    return fit("y ~ r(x)", population, inference="none").coef()["r(x)"]


def long_tailed_population(rng):
    data = plain(rng, 4_000_000)
    return data.assign(y=np.exp(data.y))


CLUSTER_SIZES = np.ceil(10 * np.exp(np.linspace(0, 2.3, 15))).astype(int)
PLAIN = "r(y) ~ r(x)"
SIBLINGS = "r(y) ~ r(x) + fe(family)"
SLOPE = coefficient("r(x)")
BY_CLUSTER = {"cluster": "c"}
PAIRS = partial(families, sizes=[2] * 300)
# Each design has a name, a sample, a formula, options, the interval in question, and the truth.
DESIGNS = [
    ("Plain, 500 rows", plain, PLAIN, {}, SLOPE, RHO),
    ("Lognormal weights, sd 1.5", partial(weighted, sd=1.5), PLAIN, {"weights": "w"}, SLOPE, RHO),
    *(
        (
            f"{count} clusters of lognormal size",
            partial(lognormal_clusters, clusters=count),
            PLAIN,
            BY_CLUSTER,
            SLOPE,
            RHO,
        )
        for count in (10, 20, 40)
    ),
    (
        "An interaction that 4 of 40 clusters carry",
        few_treated,
        "r(y) ~ r(x) * treated",
        BY_CLUSTER,
        coefficient("r(x):treated[T.True]"),
        0,
    ),
    (
        "The slope of a group of 8 to 15 rows",
        small_group,
        "r(y) ~ r(x):g",
        {},
        coefficient("r(x):g[small]"),
        RHO,
    ),
    (
        "`fe()` of pairs beside large levels",
        partial(families, sizes=[2] * 100 + [100] * 10),
        "r(y) ~ r(x):kind + fe(family)",
        {},
        coefficient("r(x):kind[pairs]"),
        RHO,
    ),
    (
        "`fe()` of pairs beside singletons, in 40 clusters",
        partial(families, sizes=[2] * 150 + [1] * 1500),
        SIBLINGS,
        {"cluster": "school"},
        SLOPE,
        RHO,
    ),
    ("`expected_rank(0.25)` with `fe()` of pairs", PAIRS, SIBLINGS, {}, at_quarter, 0.5 - RHO / 4),
    (
        "An instrument, 15 unequal clusters",
        instrumented,
        "r(y) ~ [r(x) ~ r(z)]",
        BY_CLUSTER,
        SLOPE,
        0,
    ),
    ("Two-way clusters, 15 unequal by 15", two_way, PLAIN, {"cluster": ["c", "b"]}, SLOPE, RHO),
    (
        "`cr` within two cells, 15 unequal clusters",
        in_cells,
        "cr(y) ~ cr(x) | cell",
        BY_CLUSTER,
        coefficient("cr(x)"),
        RHO,
    ),
]


def coverage(runner, name, draw, formula, options, interval, truth):
    def experiment(rng):
        data = draw(rng)
        return [
            interval(fit(formula, data, small_sample=rule, **options)) for rule in (None, False)
        ]

    lower, upper = np.moveaxis(runner.repeat(name, SAMPLES, experiment), -1, 0)
    by_default, large_sample = np.mean((lower <= truth) & (truth <= upper), axis=0)
    widths = np.median(upper - lower, axis=0)
    return [name, f"{by_default:.1%}", f"{large_sample:.1%}", *(f"{width:.3f}" for width in widths)]


def groups_across_clusters(rng, groups, sizes):
    data = clustered(rng, sizes)
    return data.assign(g=rng.integers(groups, size=len(data)))


def groups_of_clusters(rng):
    data = clustered(rng, [20] * 30)
    return data.assign(g=data.c % 3)


def groups_of_rows(rng, sizes):
    g = np.repeat(np.arange(len(sizes)), sizes)
    return plain(rng, len(g)).assign(g=g, w=rng.lognormal(size=len(g)))


JOINT = [
    (
        "3 groups across 15 unequal clusters",
        partial(groups_across_clusters, groups=3, sizes=CLUSTER_SIZES),
        BY_CLUSTER,
    ),
    (
        "8 groups across 30 clusters",
        partial(groups_across_clusters, groups=8, sizes=[30] * 30),
        BY_CLUSTER,
    ),
    ("3 groups of 10 clusters each", groups_of_clusters, BY_CLUSTER),
    ("4 groups of 12 to 200 rows", partial(groups_of_rows, sizes=[12, 20, 50, 200]), {}),
    (
        "5 groups of 100 rows, lognormal weights",
        partial(groups_of_rows, sizes=[100] * 5),
        {"weights": "w"},
    ),
]


def size(runner, name, draw, options):
    def experiment(rng):
        data = draw(rng)
        fits = [
            fit("r(y) ~ r(x):C(g)", data, small_sample=rule, **options) for rule in (None, False)
        ]
        return [model.test("all slopes are equal").p_value < 0.05 for model in fits]

    return [
        name,
        *(f"{share:.1%}" for share in runner.repeat(name, SAMPLES, experiment).mean(axis=0)),
    ]


def binned(model):
    return model.binned_means(3)


DRAWS = {"reps": 100, "inference": "bootstrap"}
RESAMPLED = [
    ("`binned_means(3)` of an analytic fit", {"reps": 100, "inference": "analytic"}, binned),
    ("The slope, bootstrap", DRAWS, None),
    ("The slope, bootstrap, clusters across pairs", DRAWS | {"cluster": "school"}, None),
    ("The same, subsampling", DRAWS | {"cluster": "school", "scheme": "subsample"}, None),
    ("The same, jackknife", {"inference": "jackknife", "cluster": "school"}, None),
]


def resampled(runner, name, options, measure):
    def first(data, **settings):
        model = fit(SIBLINGS, data, **settings)
        return measure(model) if measure else model

    estimates = runner.repeat(
        name, 1000, lambda rng: first(PAIRS(rng), inference="none").coef().iloc[0]
    )
    errors = runner.repeat(name, 30, lambda rng: first(PAIRS(rng), **options).se().iloc[0])
    return [name, f"{estimates.std():.3f}", f"{errors.mean():.3f}"]


def main(runner):
    warnings.simplefilter("ignore")
    long_tail = (
        "A lognormal outcome on a rank, 500 rows",
        long_tailed,
        "y ~ r(x)",
        {},
        SLOPE,
        slope_of_long_tail(),
    )
    headers = ["Design", "Default", "`small_sample=False`", "Median width", "Its width"]
    show("Coverage", headers, [coverage(runner, *design) for design in (*DESIGNS, long_tail)])
    show("Equal slopes rejected", headers[:3], [size(runner, *design) for design in JOINT])
    headers = ["With `fe()` of 300 pairs", "True standard deviation", "Mean standard error"]
    show("Resampling", headers, [resampled(runner, *case) for case in RESAMPLED])
