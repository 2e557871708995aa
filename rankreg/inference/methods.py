"""Which uncertainty a statistic gets, given the inference method and the sampling."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rankreg.arrays import Floats, Mask
from rankreg.inference import Uncertainty
from rankreg.inference.bootstrap import Bootstrap
from rankreg.inference.covariance import Analytic, Jackknife, TwoWay
from rankreg.inference.influence import Influence
from rankreg.inference.parallel import Workers
from rankreg.inference.resampler import Resampler
from rankreg.inference.vanishing import Widened
from rankreg.sampling.resampling import LeaveOneOut, Resampling
from rankreg.sampling.sampling import Sampling
from rankreg.stages.stage import Ranked
from rankreg.statistic import Differentiable, Distributions, Statistic, Value


@dataclass(frozen=True)
class Target:
    """A statistic at the sample's own weights, and what its measure knows about its errors."""

    statistic: Statistic
    value: Value
    labels: Sequence[object]
    withheld: Mask
    smallest_se: Floats | float
    inflation: float


@dataclass(frozen=True)
class Inference:
    """How one fit gets its errors. Its coefficients and all its measures share these draws."""

    method: str
    distributions: Distributions
    resampling: Resampling
    workers: Workers

    @cached_property
    def _draws(self) -> list[tuple[int, Resampling, Resampler]]:
        """A bootstrap for each dimension of the clusters, with the sign of its covariance."""
        result = []
        for sign, sampling in self.resampling.sampling.dimensions():
            own = replace(self.resampling, sampling=sampling)
            result.append((sign, own, Resampler(self.distributions, own, self.workers)))
        return result

    def method_for(self, value: Value) -> str:
        """A statistic with no derivative needs the bootstrap, or a jackknife of large clusters."""
        sampling = self.resampling.sampling
        has_large_clusters = sampling.units**2 <= sampling.size
        if isinstance(value, Differentiable) or (self.method == "jackknife" and has_large_clusters):
            return self.method
        return "bootstrap"

    def uncertainty(self, target: Target) -> Widened:
        method, seed = self.method_for(target.value), self.resampling.seed
        parts = [
            (sign, self._one_way(method, target, sign, own, draws))
            for sign, own, draws in self._draws
        ]
        inner = parts[0][1]
        if len(parts) > 1:
            df = self.resampling.sampling.units - 1
            inner = TwoWay(len(target.withheld), df, seed, tuple(parts))
        first = parts[0][1]
        influence = (
            first.influence
            if isinstance(first, Analytic)
            else self._influence(target, self._draws[0][1].sampling)
        )
        return Widened(inner, influence, target.smallest_se, target.withheld, seed, method)

    def _influence(self, target: Target, sampling: Sampling) -> Influence | None:
        if isinstance(target.value, Differentiable) and isinstance(self.distributions, Ranked):
            return Influence(self.distributions, target.value, sampling)
        return None

    def _one_way(
        self, method: str, target: Target, sign: int, resampling: Resampling, draws: Resampler
    ) -> Uncertainty:
        sampling, count, seed = resampling.sampling, len(target.withheld), resampling.seed
        drawn = target.statistic, target.value.values, target.labels, ~target.withheld
        # Two dimensions cross in many small cells, for which a jackknife would be slow and no
        # better.
        if method == "jackknife" and sign > 0:
            samples = Resampler(self.distributions, LeaveOneOut(sampling), self.workers)
            return Jackknife(count, sampling.units - 1, seed, samples, *drawn)
        if method != "bootstrap" and (influence := self._influence(target, sampling)):
            return Analytic(count, np.inf, seed, influence, target.inflation)
        return Bootstrap(resampling, draws, *drawn)
