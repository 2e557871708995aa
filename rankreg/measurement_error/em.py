"""method="em": the paper's algorithm 1, with exact draws in place of a Markov chain.

Each iteration draws several errors for each row from their posterior. The observed value less a
drawn error is a *pseudo-observation* of the true value. Quantile regressions on those give the next
quantiles, and the drawn errors give the next distribution of the error.
"""

from dataclasses import dataclass

import numpy as np

from rankreg._utils.arrays import Floats, Ints, blocks, generator
from rankreg.measurement_error.margin import SMALLEST_SD, Margin, largest_decrease
from rankreg.measurement_error.noise import Noise, unit_mixture
from rankreg.measurement_error.quantile_regression import quantile_regression

_TAIL_MASS = 0.02
"""Quantile regressions are too noisy beyond this level, so exponential tails take their place."""
_TAIL_NODES = np.array([1, 2, 3.5, 6, 10])
"""The nodes of an exponential tail, in units of its scale."""
_SMALLEST_TAIL_SCALE = 1e-4
"""This keeps the nodes of a tail apart, even if no pseudo-observation lies in it."""
_PSEUDO_OBSERVATIONS = 30_000
"""Small samples get more draws for each row, to reach about this many pseudo-observations."""
_FEWEST_DRAWS = 5
"""Large samples get this many draws for each row."""
_MAX_ITERATIONS = 100
"""A fit that needs more iterations is reported as not converged."""
_TOLERANCE = 0.005
"""The iteration stops once the estimates change by less than this many residual sds."""
_SMALLEST_GROWTH = 1e-6
"""The intercept grows by at least this from knot to knot, since the density divides by it."""
_LARGEST_DECREASE = 0.98
"""Covariates may undo this much of the intercept's growth, so that quantiles still rise."""
_SMALLEST_COMPONENT_SD = 0.01
"""Without a limit, a component of the error could shrink onto a single value."""
_TINY = 1e-300
"""Divisors are at least this, so that a probability of zero gives no NaN."""
_OUTLIER_DENSITY = 1e-12
"""The model cannot explain a value with a lower density, which is then taken to have no error."""


@dataclass(frozen=True)
class StochasticEM:
    """The EM algorithm for the margin of one standardised variable."""

    observed: Floats
    columns: Floats
    """The covariates, as columns by rows."""
    weights: Floats
    sd: float | None
    """The error's standard deviation, or None if it is to be estimated."""
    knots: int
    """The number of levels at which quantile regressions are fitted."""
    seed: int

    def run(self, start: Margin) -> tuple[Margin, bool]:
        """Iterate until the parameters settle. Return the margin, and whether they did."""
        levels = np.linspace(_TAIL_MASS, 1 - _TAIL_MASS, self.knots)
        draws = max(_FEWEST_DRAWS, _PSEUDO_OBSERVATIONS // len(self.observed))
        # Every iteration uses the same stratified uniforms, since new ones would never settle.
        offsets = generator(self.seed, "em").random((len(self.observed), 1))
        uniforms = (np.arange(draws) + offsets) / draws
        rows = np.flatnonzero(self.weights)
        observed = np.repeat(self.observed[rows], draws)
        design = np.repeat(self.columns.T[rows], draws, axis=0)
        weights = np.repeat(self.weights[rows], draws)

        margin = start
        for _ in range(_MAX_ITERATIONS):
            errors, components = self._draw_errors(margin, rows, uniforms)
            true = observed - errors
            before = margin.at(levels)
            after = self._uncrossed(quantile_regression(design, true, weights, levels, before))
            noise = self._fit_noise(margin.noise, errors, components, weights)
            change = max(np.sqrt(np.mean((after - before) ** 2)), abs(noise.sd - margin.noise.sd))
            all_levels, coefficients = _with_tails(levels, after, design, true, weights)
            margin = Margin(all_levels, coefficients, noise)
            if change < _TOLERANCE:
                return margin, True
        return margin, False

    def _draw_errors(self, margin: Margin, rows: Ints, uniforms: Floats) -> tuple[Floats, Ints]:
        """Return `posterior_draws` for these rows, in blocks so as to limit the memory."""
        numbers_per_row = margin.noise.components.size * len(margin.levels) * uniforms.shape[1]
        errors = []
        components = []
        for block in blocks(len(rows), numbers_per_row, cells=2**22):
            chosen = rows[block]
            block_errors, block_components = posterior_draws(
                margin, self.observed[chosen], self.columns[:, chosen], uniforms[chosen]
            )
            errors.append(block_errors)
            components.append(block_components)
        return np.concatenate(errors), np.concatenate(components)

    def _uncrossed(self, coefficients: Floats) -> Floats:
        """Adjust the coefficients (levels by columns) so that the quantiles rise in every row.

        The change of the slopes from each level to the next is shrunk just enough for that, and
        each coefficient keeps its mean over the levels.
        """
        growth = np.diff(coefficients, axis=0)
        growth[:, 0] = np.maximum(growth[:, 0], _SMALLEST_GROWTH)
        decrease, _ = largest_decrease(growth[:, 1:], self.columns[1:])
        shrinkage = _LARGEST_DECREASE / np.maximum(decrease / growth[:, 0], _LARGEST_DECREASE)
        growth[:, 1:] *= shrinkage[:, None]
        path = np.pad(np.cumsum(growth, axis=0), ((1, 0), (0, 0)))
        return np.asarray(path + np.mean(coefficients - path, axis=0))

    def _fit_noise(self, old: Noise, errors: Floats, components: Ints, weights: Floats) -> Noise:
        """Fit the error's distribution to the drawn errors, given the component of each."""
        shape = old.shape
        count = old.components.shape[1]
        totals = np.bincount(components, weights, count) + 1e-9  # A component may get no draw.
        shares = totals / totals.sum()
        if count == 1:
            means = np.zeros(1)
        else:
            means = np.bincount(components, weights * errors, count) / totals
        deviations = np.abs(errors - means[components]) ** shape.power
        moments = np.bincount(components, weights * deviations, count) / totals
        scales = (moments / shape.unit_moment) ** (1 / shape.power)
        scales = np.maximum(scales, _SMALLEST_COMPONENT_SD)

        sd = self.sd
        if sd is None:
            sd = max(Noise(shape, np.array([shares, means, scales])).sd, SMALLEST_SD)
        return Noise(shape, unit_mixture(shares, means, scales)).scaled(sd)


def posterior_draws(
    margin: Margin, observed: Floats, columns: Floats, uniforms: Floats
) -> tuple[Floats, Ints]:
    """Draw errors given the observed values. Return them, and the component that each came from.

    `uniforms` is rows by draws, and both results are flattened in that order. Each uniform number
    picks a *pair*: a component of the error, and a cell of the true value. Its position within
    that pair's probability then picks the error, by inverting the component's cdf.
    """
    nodes = margin.nodes(columns)
    shares, means, scales = margin.noise.components
    # These arrays are rows by components by nodes (or cells).
    z = (observed[:, None, None] - means[:, None] - nodes[:, None]) / scales[:, None]
    cdf, _ = margin.noise.shape.cdf_and_density(z)
    heights = (np.diff(margin.levels) / np.diff(nodes, axis=1))[:, None]
    joint = np.maximum(-np.diff(cdf), 0) * heights * shares[:, None]

    by_pair = joint.reshape(len(nodes), -1)
    density = by_pair.sum(axis=1, keepdims=True)
    cumulative = np.cumsum(by_pair, axis=1) / np.maximum(density, _TINY)
    pair = (cumulative[:, None] <= uniforms[..., None]).sum(axis=2)
    pair = np.minimum(pair, by_pair.shape[1] - 1)
    component, cell = np.divmod(pair, joint.shape[2])

    row = np.arange(len(nodes))[:, None]
    position = (cumulative[row, pair] - uniforms) * density / np.maximum(by_pair[row, pair], _TINY)
    low, high = cdf[row, component, cell + 1], cdf[row, component, cell]
    level = np.clip(low + position.clip(0, 1) * (high - low), 1e-15, 1 - 1e-15)
    errors = means[component] + scales[component] * margin.noise.shape.quantile(level)
    return np.where(density > _OUTLIER_DENSITY, errors, 0).ravel(), component.ravel()


def _with_tails(
    levels: Floats, coefficients: Floats, design: Floats, true: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """Extend the levels and their coefficients to 0 and 1 with exponential tails.

    Each tail's scale matches the mean distance of the pseudo-observations `true` beyond the
    outermost quantile. In a tail only the intercept changes.
    """
    survival = np.append(np.exp(-_TAIL_NODES[:-1]), 0)
    mean_at_unit_scale = np.trapezoid(np.append(1, survival), np.append(0, _TAIL_NODES))
    intercept_shifts = np.outer(_TAIL_NODES, np.eye(1, design.shape[1]))

    def tail(outermost: Floats, direction: int) -> Floats:
        excess = np.maximum(direction * (true - design @ outermost), 0)
        scale = np.average(excess, weights=weights) / _TAIL_MASS / mean_at_unit_scale
        scale = max(scale, _SMALLEST_TAIL_SCALE)
        return np.asarray(outermost + direction * scale * intercept_shifts)

    lower = tail(coefficients[0], -1)[::-1]
    upper = tail(coefficients[-1], 1)
    all_levels = np.concatenate([_TAIL_MASS * survival[::-1], levels, 1 - _TAIL_MASS * survival])
    return all_levels, np.vstack([lower, coefficients, upper])
