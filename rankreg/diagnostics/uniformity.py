"""Do estimated conditional ranks behave like true ones: uniform, and unrelated to covariates?"""

from dataclasses import replace

import numpy as np
from scipy import special

from rankreg._utils.arrays import Floats, Ints, Rows, blocks, generator
from rankreg._utils.linalg import effective_rows
from rankreg.diagnostics.wording import Finding
from rankreg.ranks.conditional import ConditionalRanks
from rankreg.sampling.sampling import Sampling

_MOST_ROWS = 20_000
"""A random sample of this many rows shows any misfit that matters, and keeps the check quick."""
_ALL_PRODUCTS = 8
"""With more covariates than this, their products would be too many, so only squares are used."""
_SMALLEST_GAP = 0.05
"""A smaller gap from the uniform cdf is accepted in a sample of any size."""
_KOLMOGOROV_BOUND = 2
"""Chance leaves a gap of this over the root of the rows in fewer than one sample in 1,000."""
_FALSE_ALARM_RATE = 1e-4
"""The level of the test that the ranks are unrelated to the covariates. It is very low, because
the statistic is only roughly chi-squared, and every fit with cr() runs the test."""
_HARMLESS_SHARE = 0.005
"""This share of the ranks' variance moves a slope by about 0.005, which is always tolerated."""


def tolerable(rows: float) -> float:
    """Return how much of the ranks' variance may be spurious: about half a standard error."""
    return max(_HARMLESS_SHARE, 0.5 / rows**0.5)


def uniformity(ranks: ConditionalRanks, sampling: Sampling) -> Finding:
    """Find the ranks' largest gap from the uniform cdf, and the share that covariates explain.

    `sampling` describes the ranked rows. Dependent rows leave larger gaps by chance alone.
    """
    rows = _some_rows(ranks)
    shares = ranks.weights[rows] / ranks.weights[rows].sum()
    values = ranks.with_omega(0.5).values[rows]
    expanded = _expanded(ranks, rows)
    solution, width = _regress(values, expanded, shares)
    residuals = values - shares @ values - solution @ expanded
    design_effect, df_share = _dependence(residuals, expanded, shares, sampling.restricted(rows))
    size = effective_rows(shares, ranks.ties.frequency_or_ones[rows]) / design_effect

    # A tied row counts as spread over its stretch of ranks, as otherwise none could be uniform.
    low, high = (bound[rows] for bound in ranks.bounds())
    points = np.linspace(0.05, 0.95, 19)[:, None]
    below = np.clip((points - low) / np.maximum(high - low, 1e-12), 0, 1) @ shares
    gap = float(np.abs(below - points[:, 0]).max())

    explained = float(
        shares @ (solution @ expanded) ** 2 / max(np.cov(values, aweights=shares, ddof=0), 1e-12)
    )
    # The fit itself leaves the ranks nearly uncorrelated with the model's own columns.
    extra = max(1, width - len(ranks.model.basis.columns))
    p_value = special.chdtrc(df_share * width, df_share * size * explained)
    is_significant = p_value < _FALSE_ALARM_RATE
    return Finding(
        "uniformity",
        gap=gap,
        explained=explained,
        chance=extra / size,
        uniform=gap <= max(_SMALLEST_GAP, _KOLMOGOROV_BOUND / np.sqrt(size)),
        unrelated=not (is_significant and explained - extra / size > tolerable(size)),
    )


def _dependence(
    residuals: Floats, columns: Floats, shares: Floats, sampling: Sampling
) -> tuple[float, float]:
    """Return how clusters change the chi-squared test of a regression on `columns`.

    The first number is the design effect, by which clusters multiply the statistic's mean. The
    second is the share of its degrees of freedom that remains (Rao and Scott 1981).
    """
    if not sampling.clusters:
        return 1.0, 1.0
    scale = np.sqrt(np.maximum(columns**2 @ shares, 1e-300))
    standardised = columns / scale[:, None]
    variances, axes = np.linalg.eigh((standardised * shares) @ standardised.T)
    is_kept = variances > 1e-10 * variances.max()
    orthonormal = (axes[:, is_kept] / np.sqrt(variances[is_kept])).T @ standardised
    # The model of random effects serves here. A cluster-robust covariance would rest on the few
    # clusters in which the squares and cubes are large, and the test would have little power.
    sampling = replace(sampling, strata=None)
    by_row = sampling.unclustered()

    def from_pairs(values: Floats) -> Floats:
        """Sum the products of different rows of one cluster."""
        influence = np.atleast_2d(values * shares)
        return sampling.covariance(influence) - by_row.covariance(influence)

    pairs = from_pairs(np.ones(len(shares))).item()
    shared_variance = from_pairs(residuals).item() / max(pairs, 1e-300)
    correlation = np.clip(12 * shared_variance, 0, 1)  # a rank has the variance 1/12
    without_clusters = by_row.covariance(orthonormal * shares)
    effects = np.linalg.eigvalsh(without_clusters + correlation * from_pairs(orthonormal))
    independent = np.trace(without_clusters)
    if effects.sum() <= independent:
        return 1.0, 1.0
    return float(effects.sum() / independent), float(effects.mean() ** 2 / np.mean(effects**2))


def explained_part(ranks: ConditionalRanks) -> Floats:
    """Return what the covariates' squares and products explain of each row's rank."""
    rows = _some_rows(ranks)
    result = np.empty(len(ranks.weights))
    shares = ranks.weights[rows] / ranks.weights[rows].sum()
    solution, _ = _regress(ranks.with_omega(0.5).values[rows], _expanded(ranks, rows), shares)
    for block in blocks(len(result), len(solution)):
        result[block] = solution @ _expanded(ranks, block)
    return result


def _some_rows(ranks: ConditionalRanks) -> Ints:
    return generator(0, "diagnostics").permutation(len(ranks.weights))[:_MOST_ROWS]


def _expanded(ranks: ConditionalRanks, rows: Rows) -> Floats:
    """Return the model's columns and terms that it may have missed, as columns by rows.

    Those terms are the covariates' squares and products, and the square and cube of the model's
    linear index at the middle threshold, as in Ramsey's RESET test.
    """
    columns = ranks.model.basis.in_rows(rows)
    covariates = columns[1:]
    index = ranks.coefficients[len(ranks.coefficients) // 2, 1:] @ covariates
    first, second = np.triu_indices(len(covariates))
    kept = (first == second) | (len(covariates) <= _ALL_PRODUCTS)
    return np.vstack(
        [columns, covariates[first[kept]] * covariates[second[kept]], index**2, index**3]
    )


def _regress(values: Floats, columns: Floats, shares: Floats) -> tuple[Floats, int]:
    """Return the coefficients for the centred values, and the number of independent columns."""
    scale = np.sqrt(columns**2 @ shares)
    scale[scale == 0] = 1
    weighted = columns / scale[:, None] * shares
    products = weighted @ columns.T / scale
    moments = weighted @ (values - shares @ values)
    solution, _, rank, _ = np.linalg.lstsq(products, moments, rcond=1e-10)
    return solution / scale, int(rank)
