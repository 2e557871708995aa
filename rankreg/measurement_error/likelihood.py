"""method="ml": fit one margin, at a given size of the error, by penalised maximum likelihood.

The penalty is minus the log of the prior. `specification` describes the parameters and their prior.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from rankreg._utils.arrays import Floats, blocks
from rankreg.errors import Degenerate
from rankreg.measurement_error.curves import QuantileCurves
from rankreg.measurement_error.density import DENSITY_FLOOR, log_density
from rankreg.measurement_error.margin import Margin
from rankreg.measurement_error.noise import Noise
from rankreg.measurement_error.specification import LEVELS, Specification, error_components
from rankreg.statistic import jacobian

_LARGEST_PARAMETER = 1e50
"""Up to this size, the squares and cubes of parameters cannot overflow."""
_LARGEST_MIXTURE_PARAMETER = 100
"""The mixture takes exponentials of its parameters, whose products overflow not far above this."""
CACHED_NUMBERS = 2**14
"""Arrays of so many numbers fit into the processor's cache."""
_RIDGE = 1e-3
"""This keeps the Hessian invertible where neither the data nor the prior say anything."""
_SIMILAR_SD = 0.1
"""A fit whose error's sd is this close has a Hessian that is good enough to use again."""
_ITERATIONS_PER_CLIMB = 40
"""After so many iterations the Hessian is out of date, and a new climb computes it afresh."""
_MAX_CLIMBS = 15
"""A fit that needs more climbs is reported as not converged."""
_NEGLIGIBLE_GAIN = 0.01
"""A climb that adds less than this to the log likelihood has stalled."""
_LARGEST_FINAL_GRADIENT = 2
"""In standard errors. The shrinkage of gamma has kinks, so the gradient need not reach zero."""


@dataclass(frozen=True)
class Maximum:
    """The result of maximising the penalised likelihood at one standard deviation of the error."""

    sd: float
    parameters: Floats
    preconditioner: Floats
    """A triangular square root of the inverse Hessian.

    The optimiser moves along its columns, so that a unit step is about one standard error.
    """
    value: float
    """The penalised log likelihood."""
    converged: bool

    @property
    def evidence(self) -> float:
        """The log likelihood of this sd, with the parameters integrated out (Laplace's method).

        The last term is the log of the true value's variance. As that variance shrinks, the data
        say less about S, which is a logarithm, and that alone would favour large errors.
        """
        log_determinant = np.log(np.diag(self.preconditioner)).sum()
        return self.value + float(log_determinant + np.log1p(-(self.sd**2)))


@dataclass(frozen=True)
class NewtonStart:
    """The sample's maximum, with all that a bootstrap draw needs to take one step from it."""

    sd: float
    parameters: Floats
    gradient: Floats
    """The sample's own gradient there. It is not quite zero, since the objective has kinks."""
    preconditioner: Floats
    """As in `Maximum`."""


class _Block(NamedTuple):
    """Some rows of a `Likelihood`."""

    weights: Floats
    observed: Floats
    columns: Floats
    scales: Floats | None


@dataclass(frozen=True)
class Likelihood:
    """The penalised likelihood of one standardised variable, whose error has the sd `sd`."""

    spec: Specification
    observed: Floats
    columns: Floats
    """The covariates, as columns by rows."""
    weights: Floats
    """They add up to the effective sample size, which sets the data's weight against the priors."""
    sd: float
    scales: Floats | None = None
    """Each row's error relative to `sd`, if rows have different numbers of measurements."""

    def maximise(self, near: Maximum | None, tolerance: float) -> Maximum:
        """Find the maximum, to a gradient of `tolerance` standard errors.

        The search starts from `near`, which is the maximum at another sd or with other weights.
        Without it, the search starts from a normal distribution.
        """
        if near is None:
            parameters = self._rescaled(self.spec.prior_mean, sd=0.0)
        else:
            parameters = self._rescaled(near.parameters, near.sd)
        if near is not None and abs(near.sd - self.sd) < _SIMILAR_SD:
            preconditioner = near.preconditioner
        else:
            preconditioner = self._preconditioner(parameters)
        for _ in range(_MAX_CLIMBS):
            maximum = self._climb(parameters, preconditioner, tolerance)
            if maximum.converged:
                break
            parameters = maximum.parameters
            preconditioner = self._preconditioner(parameters)
        return maximum

    def newton_start(self, parameters: Floats) -> NewtonStart:
        """Prepare for `newton_step`, given the parameters that maximise this likelihood."""
        _, gradient = self.objective(parameters)
        return NewtonStart(self.sd, parameters, gradient, self._preconditioner(parameters))

    def newton_step(self, start: NewtonStart) -> Floats:
        """Return the parameters that one Newton step reaches from the sample's maximum.

        A bootstrap draw lies within a few standard errors of the sample, so this step varies from
        draw to draw as the draw's own maximum would (Andrews 2002), at a tenth of the cost.
        """
        parameters = self._rescaled(start.parameters, start.sd)
        _, gradient = self.objective(parameters)
        return parameters - start.preconditioner @ (
            (gradient - start.gradient) @ start.preconditioner
        )

    def _rescaled(self, parameters: Floats, sd: float) -> Floats:
        """Adapt parameters that suit an error with this `sd` to the error of this likelihood.

        The true value has the variance that the error leaves, so its spread is rescaled to that.
        """
        rescaled = parameters.copy()
        rescaled[self.spec.parts.log_growth] += np.log((1 - self.sd**2) / (1 - sd**2)) / 2
        return rescaled

    def with_curvature(self, maximum: Maximum) -> Maximum:
        """Compute the Hessian at the maximum itself, as `Maximum.evidence` needs it."""
        return replace(maximum, preconditioner=self._preconditioner(maximum.parameters))

    def margin(self, parameters: Floats) -> Margin:
        """Return the distribution that the parameters describe, in standardised units."""
        return self._margin(QuantileCurves.of(self.spec, self.columns, parameters), parameters)

    def log_densities(self, parameters: Floats) -> Floats:
        """Return the log density of each row that has any weight."""
        margin = self.margin(parameters)
        return np.concatenate(
            [
                log_density(margin, block.observed, block.columns, block.scales).values
                for block in self._blocks
            ]
        )

    def objective(self, parameters: Floats) -> tuple[float, Floats]:
        """Return minus the penalised log likelihood, and its gradient, at any finite parameters.

        A line search may try parameters so wild that the density cannot be computed. Every row
        then gets the lowest density that there is, which makes the optimiser shorten its step.
        An infinite value would not do, because L-BFGS-B then stops as if it had converged.
        """
        try:
            value, gradient = self._log_likelihood(parameters)
        except Degenerate:
            value = float(self.weights.sum() * np.log(DENSITY_FLOOR))
            gradient = np.zeros_like(parameters)
        precision = self.spec.prior_precision
        gap = parameters.clip(-_LARGEST_PARAMETER, _LARGEST_PARAMETER) - self.spec.prior_mean
        return float(gap @ precision @ gap) / 2 - value, precision @ gap - gradient

    def _log_likelihood(self, parameters: Floats) -> tuple[float, Floats]:
        """Return the log likelihood and its gradient. Raise Degenerate if there is none."""
        if (np.abs(parameters) > self._parameter_limits).any():
            raise Degenerate("the parameters of a margin are too large to compute with")
        curves = QuantileCurves.of(self.spec, self.columns, parameters)
        margin = self._margin(curves, parameters)
        value = 0.0
        d_coefficients = np.zeros_like(margin.coefficients)
        d_components = np.zeros(margin.noise.components.size)
        for block in self._blocks:
            density = log_density(margin, block.observed, block.columns, block.scales)
            value += float(block.weights @ density.values)
            d_coefficients += density.d_nodes @ (block.columns * block.weights).T
            d_components += density.d_components @ block.weights
        d_mixture = d_components @ self._mixture_jacobian(parameters)
        return value, np.append(curves.gradient(d_coefficients), d_mixture)

    def _climb(self, start: Floats, preconditioner: Floats, tolerance: float) -> Maximum:
        """Run L-BFGS-B once. It works on the position in start + preconditioner @ position."""

        def objective(position: Floats) -> tuple[float, Floats]:
            position = position.clip(-_LARGEST_PARAMETER, _LARGEST_PARAMETER)
            value, gradient = self.objective(start + preconditioner @ position)
            return value, gradient @ preconditioner

        origin = np.zeros_like(start)
        options = {"maxiter": _ITERATIONS_PER_CLIMB, "maxcor": 30, "gtol": tolerance, "ftol": 1e-13}
        result = optimize.minimize(objective, origin, jac=True, method="L-BFGS-B", options=options)
        ran_out_of_iterations = result.status == 1
        stalled = not ran_out_of_iterations or objective(origin)[0] - result.fun < _NEGLIGIBLE_GAIN
        return Maximum(
            sd=self.sd,
            parameters=start + preconditioner @ result.x,
            preconditioner=preconditioner,
            value=-result.fun,
            converged=bool(stalled and np.abs(result.jac).max() < _LARGEST_FINAL_GRADIENT),
        )

    def _preconditioner(self, parameters: Floats) -> Floats:
        """Return `Maximum.preconditioner`, with the scores' outer product as the Hessian (BHHH)."""
        curves = QuantileCurves.of(self.spec, self.columns, parameters)
        margin = self._margin(curves, parameters)
        mixture_jacobian = self._mixture_jacobian(parameters)
        hessian = self.spec.prior_precision + _RIDGE * np.eye(len(parameters))
        for block in self._blocks:
            density = log_density(margin, block.observed, block.columns, block.scales)
            curve_scores = curves.row_gradients(density.d_nodes, block.columns)
            scores = np.hstack([curve_scores, density.d_components.T @ mixture_jacobian])
            hessian += (scores.T * block.weights) @ scores
        upper = linalg.cholesky(hessian)
        return np.asarray(linalg.solve_triangular(upper, np.eye(len(upper))))

    def _margin(self, curves: QuantileCurves, parameters: Floats) -> Margin:
        components = error_components(parameters[self.spec.parts.mixture], self.sd)
        return Margin(LEVELS, curves.coefficients, Noise(self.spec.shape, components))

    def _mixture_jacobian(self, parameters: Floats) -> Floats:
        """Return the derivative of the flattened components in the mixture's parameters."""
        if self.spec.components == 1:
            return np.empty((3, 0))
        return jacobian(
            lambda mixture: error_components(mixture, self.sd).ravel(),
            parameters[self.spec.parts.mixture],
        )

    @cached_property
    def _parameter_limits(self) -> Floats:
        """The largest absolute value of each parameter at which the density is computed."""
        limits = np.full(len(self.spec.prior_mean), _LARGEST_PARAMETER)
        limits[self.spec.parts.mixture] = _LARGEST_MIXTURE_PARAMETER
        return limits

    @cached_property
    def _blocks(self) -> list[_Block]:
        """The rows that have any weight, in blocks."""
        weighted_rows = np.flatnonzero(self.weights)
        result = []
        for block in blocks(len(weighted_rows), len(LEVELS), cells=CACHED_NUMBERS):
            rows = weighted_rows[block]
            scales = None if self.scales is None else self.scales[rows]
            result.append(
                _Block(self.weights[rows], self.observed[rows], self.columns[:, rows], scales)
            )
        return result
