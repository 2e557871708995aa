"""Simulates the fitted model: true values, and the same values with errors put back.

The simulation uses Sobol points, which are spread more evenly than random numbers and so add less
noise. Every bootstrap draw uses the same points, and only the model and the weights change.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from rankreg._utils.arrays import Floats, Ints
from rankreg.measurement_error.joint import Latent

_POINTS_PER_ROW = 8
"""The model is simulated at more points than there are rows, so that it adds little noise."""
_LOG2_POINTS_RANGE = (14, 19)
"""The number of points is a power of two, as Sobol points need, from 16,384 to 524,288."""
_LOG2_POINTS_UNANCHORED = 16
"""Without anchoring, no second table cancels the simulation's noise, so it takes 65,536 or more."""


@cache
def _sobol_points(log2_points: int) -> Floats:
    """Return eleven rows of evenly spread uniform numbers, none of which is 0 or 1."""
    from scipy.stats import qmc  # slow to import, and needed only here

    points = qmc.Sobol(11, scramble=False).random_base2(log2_points).T
    return np.ascontiguousarray(points + 0.5 / 2**log2_points)


@dataclass(frozen=True)
class Points:
    """The rows of the simulated table. Each has a pattern of covariates and some random numbers."""

    patterns: Ints
    """The pattern of each point."""
    log2_points: int
    """How many of them are Sobol points, as a power of two. Any others reuse those numbers."""

    @classmethod
    def of(cls, latent: Latent, anchor: bool) -> "Points":
        """Give each pattern of the sample points in proportion to its weight, and at least one."""
        wanted = np.ceil(np.log2(_POINTS_PER_ROW * latent.sides[0].size))
        if not anchor:
            wanted = max(wanted, _LOG2_POINTS_UNANCHORED)
        log2_points = int(np.clip(wanted, *_LOG2_POINTS_RANGE))
        patterns = np.searchsorted(np.cumsum(latent.shares)[:-1], _sobol_points(log2_points)[4])
        passed_over = np.flatnonzero(np.bincount(patterns, minlength=len(latent.shares)) == 0)
        return cls(np.append(patterns, passed_over), log2_points)

    def weights(self, latent: Latent) -> Floats:
        """Share each pattern's weight among its points. The mean weight is one."""
        by_pattern = latent.shares / np.bincount(self.patterns) * len(self.patterns)
        return np.asarray(by_pattern[self.patterns])

    def _uniforms(self) -> Floats:
        """Return eleven uniform numbers for each point, as eleven by points."""
        uniforms = _sobol_points(self.log2_points)
        if uniforms.shape[1] == len(self.patterns):
            return uniforms
        return uniforms.take(np.arange(len(self.patterns)), axis=1, mode="wrap")

    def _conditional_ranks(self, latent: Latent) -> list[Floats]:
        """Return each side's true rank among those with the same covariates."""
        uniforms = self._uniforms()
        if not latent.has_copula:
            return [uniforms[0]]
        groups = latent.patterns.groups[self.patterns]
        first = latent.parameters.dependence.h_inverse(uniforms[1], uniforms[0], groups)
        return [first, uniforms[0]]

    def true_values(self, latent: Latent) -> list[Floats]:
        """Return each side's true value at every point."""
        return [
            latent.margin(side).quantile(ranks, latent.patterns.columns[side], self.patterns)
            for side, ranks in enumerate(self._conditional_ranks(latent))
        ]

    def with_errors(self, latent: Latent, true: list[Floats], again: bool = False) -> list[Floats]:
        """Add errors to the true values. With `again`, add a second, independent set of them."""
        uniforms = self._uniforms()
        error_uniforms = uniforms[7:9] if again else uniforms[2:4]
        component_uniforms = uniforms[9:11] if again else uniforms[5:7]
        noisy = list(true)
        for side, fit in enumerate(latent.parameters.sides):
            if fit.sd > 0:
                errors = fit.margin.noise.draw(component_uniforms[side], error_uniforms[side])
                # The margin's error has a lower limit. Rescaling to fit.sd undoes that.
                scales = latent.patterns.scales[side] * (fit.sd / fit.margin.noise.sd)
                noisy[side] = true[side] + errors * scales[self.patterns]
        return noisy
