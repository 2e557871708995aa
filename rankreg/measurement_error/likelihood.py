"""method="ml": one margin, at a given size of the error, by penalised likelihood.

The variable comes standardised, to a residual of mean 0 and variance 1. Between two levels, the
quantile grows by exp(S(z)) (1 + gamma(z)'x) dz, where z is the level's normal score. S and gamma
are linear between knots. A constant S is a normal distribution, S = -z^2/2 a uniform one, and
a rising S a long tail. docs/measurement-error.md gives the priors and their reasons.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, optimize, special

from rankreg._utils.arrays import Floats, blocks
from rankreg.measurement_error.margin import Margin, reach
from rankreg.measurement_error.noise import Noise, Shape, unit_mixture
from rankreg.statistic import jacobian

_OUTER = np.array([3.5, 4.25, 5.5])
_SCORES = np.concatenate([-_OUTER[::-1], np.linspace(-3, 3, 25), _OUTER])
_LEVELS = np.concatenate([[0], special.ndtr(_SCORES[1:-1]), [1]])
_MASSES, _WIDTHS = np.diff(_LEVELS), np.diff(_SCORES)
_MEDIAN = len(_SCORES) // 2
_RAISES = np.triu(np.ones((len(_MASSES), len(_LEVELS))), 1)
"""Cells by nodes. A cell's growth raises the nodes above it, and then the median is put back."""
_RAISES[:_MEDIAN] -= 1
KNOTS = 13
_RESTARTS = 15
_STRAY = 1e-7
"""A floor under the density, so that a wild value cannot drag the whole fit."""

# Prior standard deviations, per unit of z where they concern a curve.
_BEND_SD, _TWIST_SD = 1.0, 0.5  # of the second and third derivatives of S
_SPREAD_SD, _SPREAD_CHANGE_SD = 0.25, 0.1  # of gamma, and of its derivative


@dataclass(frozen=True)
class Specification:
    """The order of the parameters: the median, S, gamma before it is bounded, and the mixture."""

    width: int
    knots: int
    shape: Shape
    components: int

    @cached_property
    def parts(self) -> tuple[slice, slice, slice, slice]:
        sizes = [0, self.width, self.knots, self.knots * (self.width - 1)]
        ends = np.cumsum([*sizes, 3 * (self.components - 1)]).tolist()
        return slice(*ends[0:2]), slice(*ends[1:3]), slice(*ends[2:4]), slice(*ends[3:5])

    @cached_property
    def spline(self) -> Floats:
        """Cells by knots: linear interpolation to the middle of each cell."""
        middles, knots = (_SCORES[1:] + _SCORES[:-1]) / 2, np.linspace(-3, 3, self.knots)
        return np.column_stack([np.interp(middles, knots, unit) for unit in np.eye(self.knots)])

    @cached_property
    def prior(self) -> tuple[Floats, Floats]:
        """Return the centre and the precision matrix of the normal prior."""
        step = 6 / (self.knots - 1)

        def roughness(order: int, sd: float) -> Floats:
            differences = np.diff(np.eye(self.knots), order, axis=0) / step**order
            return np.asarray(differences.T @ differences * step / sd**2)

        spread = roughness(1, _SPREAD_CHANGE_SD) + roughness(0, _SPREAD_SD) / 6
        precision = linalg.block_diag(
            np.zeros((self.width, self.width)),
            roughness(2, _BEND_SD) + roughness(3, _TWIST_SD) + roughness(0, 10),
            np.kron(spread, np.eye(self.width - 1)),
            np.eye(3 * (self.components - 1)),
        )
        centre = np.zeros(len(precision))
        # Components that start alike would stay alike, so each is expected wider than the last.
        others = np.arange(1, self.components)
        centre[self.parts[3]] = np.concatenate([-0.5 * others, 0 * others, 0.4 * others])
        return centre, precision


def _mixture(parameters: Any, sd: float) -> Any:
    """Return the error's components. Real or complex, for the sake of the derivative."""
    if not len(parameters):
        return np.array([[1.0], [0.0], [sd]])
    logits, means, logs = np.pad(parameters.reshape(3, -1), ((0, 0), (1, 0)))
    return unit_mixture(np.exp(logits), means, np.exp(logs)) * np.array([[1], [sd], [sd]])


@dataclass(frozen=True)
class _Curves:
    """The quantile coefficients at one value of the parameters, and the chain rule through them."""

    spec: Specification
    columns: Floats
    parameters: Floats

    @cached_property
    def _squashed(self) -> tuple[Floats, Floats, Floats]:
        """gamma = w / sqrt(1 + reach(w)^2), which keeps 1 + gamma'x positive in every row."""
        raw = self.parameters[self.spec.parts[2]].reshape(self.spec.knots, -1)
        most, where = reach(raw, self.columns[1:])
        factor = (1 + most[:, None] ** 2) ** -0.5
        return raw, factor, factor**3 * most[:, None] * where

    @cached_property
    def _growth(self) -> Floats:
        raw, factor, _ = self._squashed
        logs = np.clip(self.spec.spline @ self.parameters[self.spec.parts[1]], -15, 8)
        gamma = np.column_stack([np.ones(len(logs)), self.spec.spline @ (raw * factor)])
        return np.asarray((np.exp(logs) * _WIDTHS)[:, None] * gamma)

    @cached_property
    def coefficients(self) -> Floats:
        path = np.vstack([np.zeros(self.spec.width), np.cumsum(self._growth, axis=0)])
        return np.asarray(path - path[_MEDIAN] + self.parameters[self.spec.parts[0]])

    def backward(self, gradient: Floats) -> Floats:
        """Take a gradient in the coefficients to one in the parameters."""
        in_growth = _RAISES @ gradient
        in_logs = np.sum(in_growth * self._growth, axis=1) @ self.spec.spline
        in_gamma = self.spec.spline.T @ (in_growth[:, 1:] * self._growth[:, :1])
        raw, factor, factor_gradient = self._squashed
        in_raw = in_gamma * factor + np.sum(in_gamma * raw, axis=1, keepdims=True) * factor_gradient
        return np.concatenate([gradient.sum(axis=0), in_logs, in_raw.ravel()])

    def by_row(self, by_node: Floats, columns: Floats) -> Floats:
        """Do the same for each row, whose gradient in the coefficients is by_node times columns."""
        in_growth, spline = _RAISES @ by_node, self.spec.spline.T
        in_logs = spline @ (in_growth * (self._growth @ columns))
        in_gamma = (spline * self._growth[:, 0]) @ in_growth
        raw, factor, factor_gradient = self._squashed
        through_factor = factor_gradient[:, :, None] * (raw @ columns[1:])[:, None]
        in_raw = in_gamma[:, None] * (factor[:, :, None] * columns[1:] + through_factor)
        in_median = by_node.sum(axis=0) * columns
        return np.vstack([in_median, in_logs, in_raw.reshape(-1, columns.shape[1])]).T


@dataclass(frozen=True)
class Maximum:
    sd: float
    parameters: Floats
    steps: Floats
    """A square root of the inverse Hessian. The optimiser works in these units, which are alike."""
    value: float
    converged: bool

    @property
    def evidence(self) -> float:
        """The log likelihood of this sd, with the parameters integrated out (Laplace's method).

        The last term undoes the freedom that the log scale of S gains as the true value shrinks.
        """
        return self.value + float(np.log(np.diag(self.steps)).sum() + np.log1p(-(self.sd**2)))


@dataclass(frozen=True)
class Likelihood:
    spec: Specification
    observed: Floats
    columns: Floats
    weights: Floats
    """They add up to the effective sample size, which sets the data's weight against the priors."""
    sd: float
    scales: Floats | None = None
    """Each row's error relative to `sd`, if rows have different numbers of measurements."""

    @cached_property
    def _blocks(self) -> list[tuple[Floats, Floats, Floats, Floats | None]]:
        """The weights, values, columns and scales of the rows that count, in cache-sized blocks."""
        counted = np.flatnonzero(self.weights)
        return [
            (
                self.weights[rows],
                self.observed[rows],
                self.columns[:, rows],
                None if self.scales is None else self.scales[rows],
            )
            for rows in (counted[own] for own in blocks(len(counted), len(_LEVELS), cells=2**14))
        ]

    def margin(self, parameters: Floats, curves: _Curves | None = None) -> Margin:
        curves = curves or _Curves(self.spec, self.columns, parameters)
        noise = Noise(self.spec.shape, _mixture(parameters[self.spec.parts[3]], self.sd))
        return Margin(_LEVELS, curves.coefficients, noise)

    def log_densities(self, parameters: Floats) -> Floats:
        """Return the log density of each row that has any weight."""
        return np.concatenate([terms[2] for terms in self._terms(self.margin(parameters))])

    def _mixture_jacobian(self, parameters: Floats) -> Floats:
        if self.spec.components == 1:
            return np.empty((3, 0))
        return jacobian(lambda at: _mixture(at, self.sd).ravel(), parameters[self.spec.parts[3]])

    def _terms(self, margin: Margin) -> Iterator[tuple[Floats, Floats, Floats, Floats, Floats]]:
        """Yield blocks: weights, columns, log density, and its gradient in nodes and components."""
        for weights, observed, columns, scales in self._blocks:
            yield weights, columns, *_log_density(margin, observed, columns, scales)

    def objective(self, parameters: Floats) -> tuple[float, Floats]:
        """Return minus the penalised log likelihood, and its gradient."""
        curves = _Curves(self.spec, self.columns, parameters)
        margin = self.margin(parameters, curves)
        value, in_coefficients = 0.0, np.zeros_like(margin.coefficients)
        in_components = np.zeros(margin.noise.components.size)
        for weights, columns, log_density, by_node, by_component in self._terms(margin):
            value += float(weights @ log_density)
            in_coefficients += by_node @ (columns * weights).T
            in_components += by_component @ weights
        in_mixture = in_components @ self._mixture_jacobian(parameters)
        gradient = np.append(curves.backward(in_coefficients), in_mixture)
        centre, precision = self.spec.prior
        gap = parameters - centre
        return float(gap @ precision @ gap) / 2 - value, precision @ gap - gradient

    def _steps(self, parameters: Floats) -> Floats:
        """Return `Maximum.steps`, with the outer product of the scores in place of the Hessian."""
        curves = _Curves(self.spec, self.columns, parameters)
        to_mixture = self._mixture_jacobian(parameters)
        curvature = self.spec.prior[1] + 1e-3 * np.eye(len(parameters))
        for weights, columns, _, by_node, by_component in self._terms(self.margin(parameters)):
            scores = np.hstack([curves.by_row(by_node, columns), by_component.T @ to_mixture])
            curvature += (scores.T * weights) @ scores
        upper = linalg.cholesky(curvature)
        return np.asarray(linalg.solve_triangular(upper, np.eye(len(upper))))

    def _climb(self, start: Floats, steps: Floats, tolerance: float) -> Maximum:
        def objective(position: Floats) -> tuple[float, Floats]:
            value, gradient = self.objective(start + steps @ position)
            return value, gradient @ steps

        options = {"maxiter": 40, "maxcor": 30, "gtol": tolerance, "ftol": 1e-13}
        found = optimize.minimize(
            objective, 0 * start, jac=True, method="L-BFGS-B", options=options
        )
        # The bound on gamma has kinks, so the gradient (in standard errors) need not reach zero.
        stalled = found.status != 1 or objective(0 * start)[0] - found.fun < 0.01
        converged = bool(stalled and np.abs(found.jac).max() < 2)
        return Maximum(self.sd, start + steps @ found.x, steps, -found.fun, converged)

    def maximise(self, near: Maximum | None, tolerance: float) -> Maximum:
        """Start from a normal distribution, or from the maximum at another sd or other weights."""
        parameters = (self.spec.prior[0] if near is None else near.parameters).copy()
        parameters[self.spec.parts[1]] += (
            np.log((1 - self.sd**2) / (1 - near.sd**2 if near else 1)) / 2
        )
        steps = near.steps if near and abs(near.sd - self.sd) < 0.1 else self._steps(parameters)
        for _ in range(_RESTARTS):
            found = self._climb(parameters, steps, tolerance)
            if found.converged:
                break
            parameters, steps = found.parameters, self._steps(found.parameters)
        return found

    def with_curvature(self, found: Maximum) -> Maximum:
        return replace(found, steps=self._steps(found.parameters))


def _log_density(
    margin: Margin, observed: Floats, columns: Floats, scales: Floats | None
) -> tuple[Floats, Floats, Floats]:
    """Return each row's log density, and its gradient in the nodes and in the components.

    This is where a fit spends its time. Rows are the last axis, so that each step runs along them.
    """
    nodes, components = margin.coefficients @ columns, margin.noise.components
    per_width = 1 / (nodes[1:] - nodes[:-1])
    heights = _MASSES[:, None] * per_width
    jumps = _differences(heights)
    errors = observed - nodes if scales is None else (observed - nodes) / scales
    by_component = np.zeros((*components.shape, len(observed)))
    if components.shape[1] == 1:
        cdf, by_node = margin.noise.shape.cdf_and_density(errors * (1 / components[2, 0]))
        by_node *= jumps
        by_node *= -1 / components[2, 0]
    else:
        cdf, by_node = np.zeros_like(nodes), np.zeros_like(nodes)
        for k, (share, mean, scale) in enumerate(components.T):
            z = (errors - mean) / scale
            own, density = margin.noise.shape.cdf_and_density(z)
            pull = density * jumps * (-share / scale)
            cdf += share * own
            by_node += pull
            by_component[:, k] = [(own * jumps).sum(0), pull.sum(0), (pull * z).sum(0)]
    if scales is not None:
        by_node /= scales
    joint = (cdf[:-1] - cdf[1:]) * heights
    total = np.maximum(joint.sum(axis=0), 0) + _STRAY
    joint *= per_width
    by_node[:-1] += joint
    by_node[1:] -= joint
    by_node *= 1 / total
    return np.log(total), by_node, by_component.reshape(-1, len(total)) / total


def _differences(by_cell: Floats) -> Floats:
    """Return, at each node, the cell above less the cell below."""
    result = np.empty((len(by_cell) + 1, by_cell.shape[1]))
    result[0], result[-1] = by_cell[0], -by_cell[-1]
    np.subtract(by_cell[1:], by_cell[:-1], out=result[1:-1])
    return result
