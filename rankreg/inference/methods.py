"""Which uncertainty a statistic gets, given the inference method and the sampling."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rankreg._utils.arrays import Floats, Mask
from rankreg._utils.progress import Settings
from rankreg.inference import Uncertainty
from rankreg.inference.bootstrap import Bootstrap
from rankreg.inference.covariance import Analytic, Jackknife
from rankreg.inference.influence import Influence
from rankreg.inference.parallel import Workers
from rankreg.inference.resampler import Resampler
from rankreg.inference.spanning import Spanned
from rankreg.inference.summed import ANALYTIC_FLOOR, BOOTSTRAP_FLOOR, Summed
from rankreg.inference.vanishing import Widened
from rankreg.ranks.stage import Ranked
from rankreg.sampling.resampling import LeaveOneOut, Resampling
from rankreg.sampling.sampling import Sampling
from rankreg.statistic import Differentiable, Distributions, Restorable, Spanning, Statistic, Value


@dataclass(frozen=True)
class Target:
    """A statistic at the sample's own weights, and what its measure knows about its errors."""

    statistic: Statistic
    value: Value
    labels: Sequence[object]
    withheld: Mask
    smallest_se: Floats | float
    inflation: float
    group_df: Floats | float


@dataclass(frozen=True)
class Inference:
    """How one fit gets its errors. Its coefficients and all its measures share these draws."""

    method: str
    distributions: Distributions
    resampling: Resampling
    workers: Workers
    is_smooth: bool
    """Whether the model has a derivative in the weights. Steps in a rank take that away."""

    @cached_property
    def _resamplers(self) -> dict[int, Resampler]:
        """The draws of me() are slow to fit, so its resamplers keep them for every measure."""
        return {}

    def _has_derivative(self, value: Value) -> bool:
        return self.is_smooth and isinstance(value, Differentiable)

    def method_for(self, value: Value) -> str:
        """A statistic with no derivative needs the bootstrap, or a jackknife of large clusters."""
        can_leave_out = self.method == "jackknife" and self.resampling.sampling.has_large_clusters
        return self.method if self._has_derivative(value) or can_leave_out else "bootstrap"

    def _parts(self, method: str, value: Value) -> list[tuple[int, str, Sampling]]:
        """Return the sign, method and sampling of each covariance in the sum."""
        sampling = self.resampling.sampling
        if method != "jackknife":
            return [(sign, method, own) for sign, own in sampling.dimensions()]
        # A jackknife would be slow, and no better, for a second sample, or for the many small cells
        # in which two dimensions cross.
        usual = "analytic" if self._has_derivative(value) else "bootstrap"
        alone = replace(
            sampling, others=tuple(replace(own, is_fixed=True) for own in sampling.others)
        )
        parts = [
            (sign, method if number < max(1, len(sampling.clusters)) else usual, own)
            for number, (sign, own) in enumerate(alone.dimensions())
        ]
        if sampling.others:
            parts.append((1, usual, replace(sampling, clusters=(), is_fixed=True)))
        return parts

    @cached_property
    def _extremes(self) -> list["Inference"]:
        fits = self.distributions.extremes if isinstance(self.distributions, Spanning) else ()
        return [replace(self, distributions=own) for own in fits]

    def uncertainty(self, target: Target) -> Widened:
        if not self._extremes:
            return self._of_sampling(target)
        cases = []
        for own in self._extremes:
            value = target.statistic(own.distributions)
            cases.append((value.values, own.uncertainty(replace(target, value=value))))
        inner = Spanned(target.value.values, tuple(cases))
        return Widened(
            inner,
            None,
            0.0,
            target.withheld,
            self.resampling.seed,
            f"{self.method}, over all sizes of error",
        )

    def _of_sampling(self, target: Target) -> Widened:
        method, sampling, seed = (
            self.method_for(target.value),
            self.resampling.sampling,
            self.resampling.seed,
        )
        parts = [
            (sign, self._one_way(target, how, number, own))
            for number, (sign, how, own) in enumerate(self._parts(method, target.value))
        ]
        inner = first = parts[0][1]
        if len(parts) > 1:
            is_drawn = any(isinstance(own, Bootstrap) for _, own in parts)
            floor = BOOTSTRAP_FLOOR if is_drawn else ANALYTIC_FLOOR
            inner = Summed(len(target.withheld), sampling.units - 1, seed, tuple(parts), floor)
        if isinstance(first, Analytic):
            influence: Influence | None = first.influence
        else:
            influence = self._influence(target, sampling.dimensions()[0][1])
        smallest, clusters = target.smallest_se, sampling.fewest_clusters
        return Widened(
            inner, influence, smallest, target.withheld, seed, method, clusters, target.group_df
        )

    def _influence(self, target: Target, sampling: Sampling) -> Influence | None:
        ranked = self.distributions
        if (
            isinstance(target.value, Differentiable)
            and isinstance(ranked, Ranked)
            and not ranked.condition
        ):
            return Influence(
                ranked, target.value, sampling, Settings(self.workers.jobs, self.workers.progress)
            )
        return None

    def _one_way(self, target: Target, method: str, number: int, sampling: Sampling) -> Uncertainty:
        count, seed = len(target.withheld), self.resampling.seed
        if method == "analytic" and (influence := self._influence(target, sampling)):
            df = np.inf if sampling.cluster_copies is None else sampling.units - 1
            return Analytic(count, df, seed, influence, target.inflation)
        if method == "jackknife":
            drawn = target.statistic, target.value.values, target.labels, ~target.withheld
            samples = Resampler(self.distributions, LeaveOneOut(sampling), self.workers)
            return Jackknife(count, sampling.units - 1, seed, samples, *drawn)
        resampling = replace(self.resampling, sampling=sampling)
        draws = Resampler(self.distributions, resampling, self.workers)
        if isinstance(self.distributions, Restorable):
            draws = self._resamplers.setdefault(number, draws)
        return Bootstrap(
            target.value.values,
            resampling,
            draws,
            target.statistic,
            target.labels,
            ~target.withheld,
        )
