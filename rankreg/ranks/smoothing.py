"""The penalty of debias=True, which ties each threshold's slopes to those of its neighbours.

Fitted one by one, every threshold adds noise to the ranks, and noise in the ranks attenuates the
rank-rank slope. So a penalty is subtracted from the mean log-likelihood over the thresholds. With p
columns and n rows, it is (p / n) / 2 times the integral of |d beta / d tau|^2, where beta holds the
slopes at the quantile tau. It fades as 1 / n, so the estimand stays the same.
"""

from dataclasses import dataclass

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg.errors import Degenerate
from rankreg.ranks.binary import (
    MAX_ITERATIONS,
    NO_CONVERGENCE,
    SUFFICIENT_GAIN,
    BinaryRegressions,
    Solution,
)

_TOLERANCE = 1e-10
"""The Newton decrement at which to stop. One last step follows, and squares the error."""
_ROUNDING = 1e-11
"""A step may lose this much of the summed log-likelihood, which rounding alone can explain."""


@dataclass(frozen=True)
class Roughness:
    """A penalty on the squared differences between neighbouring thresholds' coefficients."""

    stiffness: Floats
    """The weight on each squared difference: pairs of neighbouring thresholds by columns."""

    @classmethod
    def of(cls, levels: Floats, n_columns: int, sample_size: float) -> "Roughness":
        """Return the penalty for thresholds that have the shares `levels` at or below them."""
        spacing = np.maximum(np.diff(levels), 1e-6)
        # The likelihoods are summed over thresholds and not averaged, hence the first factor.
        by_pair = len(levels) * (n_columns / sample_size) / spacing
        is_slope = np.arange(n_columns) > 0  # the intercepts stay free
        return cls(np.outer(by_pair, is_slope))

    def value(self, coefficients: Floats) -> float:
        """Return the penalty on these coefficients, which are thresholds by columns."""
        return float(0.5 * np.sum(self.stiffness * np.diff(coefficients, axis=0) ** 2))

    def gradient(self, coefficients: Floats) -> Floats:
        """Return the derivative of `value` in each coefficient."""
        in_differences = self.stiffness * np.diff(coefficients, axis=0)
        return -np.diff(in_differences, axis=0, prepend=0, append=0)

    def solve(self, information: Floats, right: Floats) -> Floats:
        """Solve (information + the penalty's Hessian) x = right.

        `information` is thresholds by columns by columns. `right` and the result are thresholds by
        columns by right-hand sides. The penalty couples only neighbours, so the system is block
        tridiagonal, and Thomas's algorithm solves it: eliminate forward, then substitute back.
        """
        # coupling[k] joins the thresholds k - 1 and k. It is zero beyond both ends.
        coupling = np.pad(self.stiffness, ((1, 1), (0, 0)))[..., None]
        inverses = np.empty_like(information)
        result = right.copy()
        for k in range(len(information)):
            block = information[k] + np.diagflat(coupling[k] + coupling[k + 1])
            if k > 0:
                block -= coupling[k] * inverses[k - 1] * coupling[k].T
                result[k] += coupling[k] * result[k - 1]
            inverses[k] = np.linalg.inv(block)
            result[k] = inverses[k] @ result[k]
        for k in reversed(range(len(result) - 1)):
            result[k] += inverses[k] @ (coupling[k + 1] * result[k + 1])
        return result

    def fit(self, problem: BinaryRegressions, start: Floats | None = None) -> Solution:
        """Maximise the penalised likelihood of all thresholds together, by Newton's method.

        The information in the result leaves this penalty out, since `solve` adds it.
        """
        problem = problem.without_empty_rows()
        best = problem.intercepts_only() if start is None else start
        best_value = -np.inf
        step = np.zeros_like(best)
        expected_gain = 0.0
        for _ in range(MAX_ITERATIONS):
            trial = problem.quadratic(best + step)
            value = trial.value.sum() - self.value(best + step)
            if value < best_value + SUFFICIENT_GAIN * expected_gain - _ROUNDING:
                step = step / 2
                expected_gain /= 2
                continue
            best = best + step
            best_value = value
            gradient = trial.gradient - self.gradient(best)
            step = self.solve(trial.information, gradient[..., None])[..., 0]
            expected_gain = float(np.sum(step * gradient))
            if expected_gain < _TOLERANCE:
                return Solution(best + step, trial.information)
        raise Degenerate(NO_CONVERGENCE)
