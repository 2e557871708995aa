"""method="em": the paper's algorithm 1, with exact draws in place of a Markov chain."""

from dataclasses import dataclass, replace

import numpy as np

from rankreg._utils.arrays import Floats, Ints, blocks, generator
from rankreg.measurement_error.margin import SMALLEST_SD, Margin, reach
from rankreg.measurement_error.noise import Noise, unit_mixture
from rankreg.measurement_error.quantile_regression import quantile_regression

_OUTERMOST = 0.02
_TAIL = np.array([1, 2, 3.5, 6, 10])
"""Nodes of an exponential tail, in units of its scale."""
_PSEUDO_ROWS = 30_000
_MAX_ITERATIONS = 100
_TOLERANCE = 0.005


@dataclass(frozen=True)
class StochasticEM:
    """Draw the errors, fit quantile regressions to what is left, and repeat. Units are standard."""

    observed: Floats
    columns: Floats
    weights: Floats
    sd: float | None
    knots: int
    seed: int

    def run(self, start: Margin) -> tuple[Margin, bool]:
        """Iterate until the parameters settle. Return the margin, and whether they did."""
        knots = np.linspace(_OUTERMOST, 1 - _OUTERMOST, self.knots)
        draws = max(5, _PSEUDO_ROWS // len(self.observed))
        # The same stratified uniforms in every iteration, so that the iteration can settle.
        offsets = generator(self.seed, "em").random((len(self.observed), 1))
        uniforms = (np.arange(draws) + offsets) / draws
        rows = np.flatnonzero(self.weights)
        design = np.repeat(self.columns.T[rows], draws, axis=0)
        weights, margin = np.repeat(self.weights[rows], draws), start
        for _ in range(_MAX_ITERATIONS):
            errors, labels = self._draw(margin, rows, uniforms)
            true = np.repeat(self.observed[rows], draws) - errors
            before = margin.at(knots)
            after = self._uncrossed(quantile_regression(design, true, weights, knots, before))
            noise = self._noise(margin.noise, errors, labels, weights)
            change = max(np.sqrt(np.mean((after - before) ** 2)), abs(noise.sd - margin.noise.sd))
            margin = Margin(*_with_tails(knots, after, design, true, weights), noise)
            if change < _TOLERANCE:
                return margin, True
        return margin, False

    def _draw(self, margin: Margin, rows: Ints, uniforms: Floats) -> tuple[Floats, Ints]:
        width = margin.noise.components.size * len(margin.levels) * uniforms.shape[1]
        parts = [
            _posterior_draws(margin, self.observed[own], self.columns[:, own], uniforms[own])
            for own in (rows[block] for block in blocks(len(rows), width, cells=2**22))
        ]
        return np.concatenate([e for e, _ in parts]), np.concatenate([k for _, k in parts])

    def _uncrossed(self, coefficients: Floats) -> Floats:
        """Shrink each step's slopes just enough that the quantiles rise in every row."""
        growth = np.diff(coefficients, axis=0)
        growth[:, 0] = np.maximum(growth[:, 0], 1e-6)
        most = reach(growth[:, 1:], self.columns[1:])[0] / growth[:, 0]
        growth[:, 1:] *= (0.98 / np.maximum(most, 0.98))[:, None]
        path = np.pad(np.cumsum(growth, axis=0), ((1, 0), (0, 0)))
        return np.asarray(path + np.mean(coefficients - path, axis=0))

    def _noise(self, old: Noise, errors: Floats, labels: Ints, weights: Floats) -> Noise:
        shape, count = old.shape, old.components.shape[1]
        totals = np.bincount(labels, weights, count) + 1e-9
        means = np.bincount(labels, weights * errors, count) / totals * (count > 1)
        moments = np.bincount(
            labels, weights * np.abs(errors - means[labels]) ** shape.power, count
        )
        scales = np.maximum((moments / totals / shape.unit_moment) ** (1 / shape.power), 0.01)
        free = replace(old, components=np.array([totals / totals.sum(), means, scales]))
        unit = replace(old, components=unit_mixture(*free.components))
        return unit.scaled(self.sd or max(free.sd, SMALLEST_SD))


def _posterior_draws(
    margin: Margin, observed: Floats, columns: Floats, uniforms: Floats
) -> tuple[Floats, Ints]:
    """Draw each row's error by inversion: a component and a cell, then a place in the cell."""
    nodes, (shares, means, scales) = margin.nodes(columns), margin.noise.components
    z = (observed[:, None, None] - means[:, None] - nodes[:, None]) / scales[:, None]
    cdf = margin.noise.shape.cdf_and_density(z)[0]
    heights = (np.diff(margin.levels) / np.diff(nodes, axis=1))[:, None]
    chances = (np.maximum(-np.diff(cdf), 0) * heights * shares[:, None]).reshape(len(nodes), -1)
    total = chances.sum(axis=1, keepdims=True)
    ends = np.cumsum(chances, axis=1) / np.maximum(total, 1e-300)
    chosen = np.minimum((ends[:, None] <= uniforms[..., None]).sum(axis=2), ends.shape[1] - 1)
    row, (label, cell) = np.arange(len(nodes))[:, None], np.divmod(chosen, heights.shape[2])
    rest = (ends[row, chosen] - uniforms) * total / np.maximum(chances[row, chosen], 1e-300)
    high, low = cdf[row, label, cell], cdf[row, label, cell + 1]
    level = np.clip(low + rest.clip(0, 1) * (high - low), 1e-15, 1 - 1e-15)
    errors = means[label] + scales[label] * margin.noise.shape.quantile(level)
    # A value that the model cannot reach at all is taken as it is.
    return np.where(total > 1e-12, errors, 0).ravel(), label.ravel()


def _with_tails(
    knots: Floats, coefficients: Floats, design: Floats, true: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """Add exponential tails, whose scale matches the mean distance beyond the outer knots."""
    beyond = np.append(np.exp(-_TAIL[:-1]), 0)
    unit_mean = np.trapezoid(np.append(1, beyond), np.append(0, _TAIL))
    tails = []
    for end, sign in ((0, -1), (-1, 1)):
        excess = np.maximum(sign * (true - design @ coefficients[end]), 0)
        scale = max(np.average(excess, weights=weights) / _OUTERMOST / unit_mean, 1e-4)
        tails.append(coefficients[end] + sign * scale * np.outer(_TAIL, np.eye(1, design.shape[1])))
    levels = np.concatenate([_OUTERMOST * beyond[::-1], knots, 1 - _OUTERMOST * beyond])
    return levels, np.vstack([tails[0][::-1], coefficients, tails[1]])
