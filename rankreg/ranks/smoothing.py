"""debias=True: a penalty that ties each threshold's slopes to its neighbours'.

Fitted one by one, every threshold adds its own noise to the ranks, and noise in the ranks
attenuates the slope. The penalty is (p / n) / 2 times the integral of |d beta / d tau|^2, beside
the mean log-likelihood over thresholds. It fades as 1 / n, so the estimand stays the same.
"""

from dataclasses import dataclass

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg.errors import Degenerate
from rankreg.ranks.binary import MAX_ITERATIONS, NO_CONVERGENCE, BinaryRegressions, Solution


@dataclass(frozen=True)
class Roughness:
    stiffness: Floats
    """The weight on each step between neighbouring thresholds, for each column."""

    @classmethod
    def of(cls, levels: Floats, columns: int, rows: float) -> "Roughness":
        """`levels` holds the share of the sample at or below each threshold."""
        steps = len(levels) * (columns / rows) / np.maximum(np.diff(levels), 1e-6)
        return cls(np.outer(steps, np.arange(columns) > 0))  # the intercepts stay free

    def value(self, coefficients: Floats) -> float:
        return float(0.5 * np.sum(self.stiffness * np.diff(coefficients, axis=0) ** 2))

    def gradient(self, coefficients: Floats) -> Floats:
        pull = self.stiffness * np.diff(coefficients, axis=0)
        return -np.diff(pull, axis=0, prepend=0, append=0)

    def solve(self, information: Floats, right: Floats) -> Floats:
        """Solve (information + penalty) x = right, a block tridiagonal system, by elimination.

        `right` is thresholds by columns by right-hand sides.
        """
        links = np.pad(self.stiffness, ((1, 1), (0, 0)))[..., None]
        inverses, result = np.empty_like(information), right.copy()
        for k, block in enumerate(information):
            block = block + np.diagflat(links[k] + links[k + 1])
            if k:
                block -= links[k] * inverses[k - 1] * links[k].T
                result[k] += links[k] * result[k - 1]
            inverses[k] = np.linalg.inv(block)
            result[k] = inverses[k] @ result[k]
        for k in reversed(range(len(result) - 1)):
            result[k] += inverses[k] @ (links[k + 1] * result[k + 1])
        return result

    def fit(self, problem: BinaryRegressions, start: Floats | None = None) -> Solution:
        """Maximise the penalised likelihood of all thresholds together, by Newton's method."""
        problem = problem.without_empty_rows()
        best = problem.intercepts_only() if start is None else start
        step, best_value, expected_gain = np.zeros_like(best), -np.inf, 0.0
        for _ in range(MAX_ITERATIONS):
            at = problem.quadratic(best + step)
            value = at.value.sum() - self.value(best + step)
            if value < best_value + 0.1 * expected_gain - 1e-11:
                step, expected_gain = step / 2, expected_gain / 2
                continue
            best, best_value = best + step, value
            gradient = at.gradient - self.gradient(best)
            step = self.solve(at.information, gradient[..., None])[..., 0]
            if (expected_gain := float(np.sum(step * gradient))) < 1e-10:
                return Solution(best + step, at.information)
        raise Degenerate(NO_CONVERGENCE)
