"""Which method gives each part of a statistic's covariance, and under which sampling design."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from rankreg._utils.arrays import Floats, Mask
from rankreg._utils.progress import Settings
from rankreg.errors import DataError
from rankreg.inference import methods
from rankreg.inference.influence import Influence
from rankreg.inference.parallel import Workers
from rankreg.inference.resampler import Resampler
from rankreg.inference.small_sample.rule import Dimension, SmallSample
from rankreg.inference.uncertainty import UNLIMITED, Limits, Uncertainty
from rankreg.ranks.stage import Ranked
from rankreg.sampling.resampling import LeaveOneOut, Replication, Resampling, Reweighting
from rankreg.sampling.sampling import Sampling
from rankreg.statistic import (
    Differentiable,
    Distributions,
    PartiallyIdentified,
    Restorable,
    Statistic,
    Value,
)


@dataclass(frozen=True)
class Target:
    """A statistic at the sample's own weights, and what its measure knows about its errors."""

    statistic: Statistic
    value: Value
    labels: Sequence[object]
    """What messages call each estimate."""
    withheld: Mask
    """Marks the estimates that can have no standard error."""
    is_corrected: Mask
    """Marks those whose influence is corrected for leverage."""
    smallest_se: Floats | float = 0.0
    """A floor under each standard error, for estimates whose sampling variance can vanish."""
    limits: Limits = UNLIMITED
    refits_effects: bool = False
    """Whether each draw estimates the absorbed effects again."""
    rule: SmallSample | None = None
    """What the rule for small samples says about it, unless that is switched off."""

    def at(self, inference: "Inference") -> "Target":
        """Return the same statistic of another fit of the same rows."""
        return replace(self, value=self.statistic(inference.distributions))


@dataclass(frozen=True)
class Part:
    """One of the covariances that are added up."""

    sign: int
    method: str
    """One of "analytic", "jackknife", "bootstrap" and "replicates"."""
    sampling: Sampling
    """A design with at most one dimension of clusters."""
    number: int
    """Its place among the design's dimensions."""
    leverage: Dimension | None = None
    """For influences that are corrected for leverage, the regressions under this sampling."""


@dataclass(frozen=True)
class Inference:
    """How one fit gets its errors. Its coefficients and all its measures share these draws."""

    method: str
    distributions: Distributions
    resampling: Resampling
    workers: Workers
    is_smooth: bool
    """Whether the model has a derivative in the weights. Steps in a rank take that away."""
    small_sample: bool | None
    """The option of that name. For measures, it is True once the coefficients are corrected."""
    with_whole_levels: Callable[[], Sampling | None]
    """Gives the design in which small levels of fe() are drawn whole, or None if none need be."""

    @cached_property
    def extremes(self) -> list["Inference"]:
        """The Inference at the smallest and at the largest measurement error, if any."""
        if not isinstance(self.distributions, PartiallyIdentified):
            return []
        return [replace(self, distributions=fit) for fit in self.distributions.extremes]

    def method_for(self, value: Value) -> str:
        """Return the method that gives this value its errors, which is usually the fit's.

        A statistic with no derivative needs the bootstrap, or a jackknife of large clusters.
        """
        can_leave_out = self.method == "jackknife" and self.resampling.sampling.has_large_clusters
        serves_any = can_leave_out or self.method == "replicates"
        return self.method if self._has_derivative(value) or serves_any else "bootstrap"

    def _has_derivative(self, value: Value) -> bool:
        return self.is_smooth and isinstance(value, Differentiable)

    def sampling_for(self, target: Target) -> Sampling:
        """Return the fit's design, or one in which each small level of fe() is a single unit.

        The latter is for draws that estimate the effects again. If a level of two rows loses one in
        a draw, its effect fits the other exactly, so that both are lost.
        """
        is_drawn = self.method_for(target.value) != "analytic"
        if is_drawn and target.refits_effects:
            return self.with_whole_levels() or self.resampling.sampling
        return self.resampling.sampling

    def parts(self, target: Target, sampling: Sampling) -> list[Part]:
        """List the covariances to add up. The first is one that the fit's own method gives."""
        method = self.method_for(target.value)
        # Each sample with replicate weights is a part of its own, and is fixed in the other parts.
        samples = sampling.samples
        replicated = [number for number, sample in enumerate(samples) if sample.replicates]
        if not replicated:
            return self._parts_by(method, target, sampling)
        of_replicates = [
            Part(1, "replicates", sampling.with_noise_of([number]), 0) for number in replicated
        ]
        rest = sampling.with_noise_of(set(range(len(samples))) - set(replicated))
        if method != "replicates":
            return [*self._parts_by(method, target, rest), *of_replicates]
        if len(replicated) == len(samples):
            return of_replicates
        return [*of_replicates, Part(1, self._usual_method(target), rest, 0)]

    def _usual_method(self, target: Target) -> str:
        return "analytic" if self._has_derivative(target.value) else "bootstrap"

    def _parts_by(self, method: str, target: Target, sampling: Sampling) -> list[Part]:
        if len(sampling.clusters) > max(1, len(self.resampling.sampling.clusters)):
            return self._parts_across_levels(target, method, sampling)
        if method == "jackknife":
            return self._parts_of_jackknife(target, sampling)
        parts = []
        for number, (sign, one_way) in enumerate(sampling.dimensions()):
            leverage = None
            if target.rule and target.is_corrected.any():
                leverage = target.rule.dimensions[number]
            parts.append(Part(sign, method, one_way, number, leverage))
        return parts

    def _parts_of_jackknife(self, target: Target, sampling: Sampling) -> list[Part]:
        """List the parts: a jackknife for each dimension that the user named, and any others."""
        # A jackknife would be slow, and no better, for a second sample, or for the many small cells
        # in which two dimensions cross.
        usual = self._usual_method(target)
        parts = []
        for number, (sign, one_way) in enumerate(sampling.with_noise_of([0]).dimensions()):
            is_named = number < max(1, len(sampling.clusters))
            parts.append(Part(sign, "jackknife" if is_named else usual, one_way, number))
        if sampling.others:
            parts.append(Part(1, usual, replace(sampling.unclustered(), is_fixed=True), len(parts)))
        return parts

    def _parts_across_levels(self, target: Target, method: str, sampling: Sampling) -> list[Part]:
        """Where clusters cut across small levels, draw only the levels.

        A draw of clusters would break those levels up. What the clusters add to the covariance is
        therefore taken from the influences.
        """
        if self.ranking(target) is None:
            raise DataError(
                "this needs bootstrap draws, which cannot give valid standard errors here: the "
                "clusters cut "
                "across small levels of fe(). Cluster on a variable that holds each level whole, "
                "or use the coefficients or expected_rank(), which have analytic standard errors."
            )
        parts = []
        for number, (sign, one_way) in enumerate(sampling.dimensions()):
            leverage = target.rule.under(one_way) if target.rule else None
            parts.append(Part(sign, "analytic", one_way, number, leverage))
        # Sampling.merged puts the levels last among the single dimensions.
        of_levels = parts.pop(len(sampling.clusters) - 1)
        return [replace(of_levels, method=method), *parts]

    def one_way(self, target: Target, part: Part) -> Uncertainty:
        """Return the uncertainty from one of the `parts`, before its sign is applied."""
        estimates = target.value.values
        seed = self.resampling.seed
        if part.method == "analytic":
            influence = self._influence(target, part.sampling)
            assert influence is not None
            if part.leverage:
                # An analytic part of a resampled covariance is corrected for every estimate.
                marked = target.is_corrected | (self.method_for(target.value) != "analytic")
                return methods.corrected(influence, part.leverage, marked, seed)
            return methods.analytic(influence, seed)
        source: Reweighting = replace(self.resampling, sampling=part.sampling)
        if part.method == "jackknife":
            source = LeaveOneOut(part.sampling)
        elif part.method == "replicates":
            source = Replication(part.sampling)
        resampler = self._resampler(part, source)
        repeated = resampler.run(target.statistic, target.labels, ~target.withheld)
        # A survey's draws give only a covariance, because its intervals need the design's t.
        if isinstance(source, Resampling) and not part.sampling.strata:
            return methods.bootstrap(estimates, repeated, source)
        return methods.sum_of_squares(estimates, repeated, source, seed)

    @cached_property
    def _kept_resamplers(self) -> dict[int, Resampler]:
        """The resamplers of an me() fit, by `Part.number`. Their slow draws serve every measure."""
        return {}

    def _resampler(self, part: Part, source: Reweighting) -> Resampler:
        resampler = Resampler(self.distributions, source, self.workers)
        if isinstance(self.distributions, Restorable):
            return self._kept_resamplers.setdefault(part.number, resampler)
        return resampler

    def ranking(self, target: Target) -> Influence | None:
        """Return the influence that shows whether a variance vanishes, if there is one."""
        _, one_way = self.resampling.sampling.dimensions()[0]
        return self._influence(target, replace(one_way, replicates=None))

    def _influence(self, target: Target, sampling: Sampling) -> Influence | None:
        """Return the influence function under this design, or None if the statistic has none."""
        ranked = self.distributions
        if not isinstance(ranked, Ranked) or ranked.condition:
            return None
        if not isinstance(target.value, Differentiable):
            return None
        settings = Settings(self.workers.jobs, self.workers.progress)
        return Influence(ranked, target.value, sampling, settings)
