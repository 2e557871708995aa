"""Other weights for the same rows: bootstrap draws, the jackknife's samples, and replicates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from rankreg._utils.arrays import Floats, generator
from rankreg.errors import DataError, Degenerate
from rankreg.sampling.replicates import ReplicateWeights
from rankreg.sampling.sampling import Sampling

MAX_LEFT_OUT = 10_000
"""The most fits that a jackknife may take."""
_MAX_SUBSAMPLED = 10**9 - 1
"""The most units that NumPy's multivariate hypergeometric distribution can draw from."""

# One plus Mammen's two-point variable is positive, with mean, variance and skewness one.
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_WILD_LOW = 2 - _GOLDEN_RATIO
_WILD_HIGH = 1 + _GOLDEN_RATIO
_WILD_CHANCE_OF_LOW = _GOLDEN_RATIO / 5**0.5


@dataclass(frozen=True)
class Resampling:
    """The five schemes of the exchangeable bootstrap (Chernozhukov and others, comment 4.2)."""

    sampling: Sampling
    scheme: str
    reps: int
    chosen_m: int | None
    """The user's m=, or None for half of the units."""
    seed: int
    most_failures: ClassVar[float] = 0.1
    """The share of the draws in which an estimate may be undefined, and still get an error."""
    method: ClassVar[str] = "bootstrap"
    noun: ClassVar[str] = "bootstrap draws"

    def __post_init__(self) -> None:
        units = self.sampling.units
        most = units - 1 if self.scheme == "subsample" else units
        if self.m > most:
            raise DataError(
                f"m= can be at most {most:,} here: there are {units:,} {self.sampling.unit_name}s"
            )
        if self.scheme == "subsample" and units > _MAX_SUBSAMPLED:
            raise DataError("scheme='subsample' takes under a billion rows. Use 'm_out_of_n'.")

    @property
    def m(self) -> int:
        """The number of units in a draw of the schemes m_out_of_n and subsample."""
        return self.chosen_m or (self.sampling.units + 1) // 2

    @property
    def cure(self) -> str:
        """What to tell a user whose draws fail."""
        if self.scheme in ("exponential", "wild") or self.sampling.strata:
            return ""
        return " scheme='exponential' keeps every row in every draw."

    def weights(self, draw: int) -> Floats:
        """Return the weights of one draw. They depend on the seed and the draw's number alone."""
        samples = [self._of_one_sample(generator(self.seed, "bootstrap", draw))]
        for number, other in enumerate(self.sampling.others):
            rng = generator(self.seed, f"sample {number}", draw)
            samples.append(replace(self, sampling=other)._of_one_sample(rng))
        return np.concatenate(samples) if len(samples) > 1 else samples[0]

    def _of_one_sample(self, rng: np.random.Generator) -> Floats:
        """Draw the weights of this sample's rows, leaving aside any second samples."""
        sampling = self.sampling
        if sampling.is_fixed:
            return sampling.weights
        if sampling.strata:
            factors = sampling.strata.bootstrap_factors(rng)
            return sampling.reweighted(factors * sampling.unit_frequency)
        size = sampling.units if self.scheme == "empirical" else self.m
        if len(sampling.unit_frequency) < sampling.units:
            return sampling.reweighted(self._with_frequencies(rng, size))
        return sampling.reweighted(self._for_each_unit(rng, size))

    def _for_each_unit(self, rng: np.random.Generator, size: int) -> Floats:
        """Draw a weight for each unit. Schemes that pick units pick `size` of them."""
        units = self.sampling.units
        match self.scheme:
            case "exponential":
                return rng.standard_exponential(units)
            case "wild":
                return np.where(rng.random(units) < _WILD_CHANCE_OF_LOW, _WILD_LOW, _WILD_HIGH)
            case "subsample":
                return (rng.permutation(units) < size).astype(float)
        return np.bincount(rng.integers(units, size=size), minlength=units).astype(float)

    def _with_frequencies(self, rng: np.random.Generator, size: int) -> Floats:
        """Draw the sum of the units' weights in each row, without listing its observations."""
        frequency = self.sampling.unit_frequency
        match self.scheme:
            case "exponential":
                return rng.standard_gamma(frequency)
            case "wild":
                low = rng.binomial(frequency, _WILD_CHANCE_OF_LOW)
                return np.asarray(low * _WILD_LOW + (frequency - low) * _WILD_HIGH)
            case "subsample":
                return rng.multivariate_hypergeometric(frequency, size).astype(float)
        return rng.multinomial(size, frequency / frequency.sum()).astype(float)

    @property
    def scale(self) -> float:
        """The factor that takes a draw's deviation to the size of the full sample's."""
        if self.scheme == "m_out_of_n":
            return float(np.sqrt(self.m / self.sampling.units))
        if self.scheme == "subsample":
            return float(np.sqrt(self.m / (self.sampling.units - self.m)))
        return 1.0

    def covariance_root(self, deviations: Floats) -> Floats:
        """Return S, estimates by draws, such that S S' is the mean square of the `deviations`.

        Those are draws by estimates, with NaN where a draw failed.
        """
        successes = np.isfinite(deviations).sum(axis=0)
        root = np.nan_to_num(deviations) / np.sqrt(np.where(successes > 0, successes, np.nan))
        return np.asarray(root.T)

    def describe(self) -> str:
        text = f"{self.scheme} bootstrap of {self.sampling.unit_name}s"
        if self.sampling.strata:
            text += " within strata"
        if self.scheme in ("m_out_of_n", "subsample"):
            text += f", m = {self.m:,}"
        if self.sampling.others:
            text += " and of the second sample"
        return f"{text}, {self.reps:,} draws, seed {self.seed}"


@dataclass(frozen=True)
class LeaveOneOut:
    """The jackknife's samples. Each lacks one cluster or, without clusters, one observation."""

    sampling: Sampling
    most_failures: ClassVar[float] = 0.0
    method: ClassVar[str] = "jackknife"
    noun: ClassVar[str] = "jackknife samples"
    cure: ClassVar[str] = ""

    def __post_init__(self) -> None:
        if self.reps > MAX_LEFT_OUT:
            raise DataError(
                f"the jackknife would fit {self.reps:,} times, and the limit is {MAX_LEFT_OUT:,}. "
                "With so many rows or clusters, inference='analytic' is as good."
            )

    @property
    def reps(self) -> int:
        """The number of samples. Identical observations of one row share a single sample."""
        if self.sampling.strata:
            return len(self.sampling.strata.left_out[0])
        return len(self.sampling.unit_frequency)

    def weights(self, number: int) -> Floats:
        """Return the weights of all rows, without one unit of the cluster or row `number`."""
        kept = self.sampling.unit_frequency.astype(float)
        if self.sampling.strata:
            kept *= self.sampling.strata.jackknife_factors(number)
        else:
            kept[number] -= 1
        return self.sampling.followed_by_others(self.sampling.reweighted(kept))

    def covariance_root(self, deviations: Floats) -> Floats:
        """Return S, estimates by samples, such that S S' = (G - 1) / G sum_g d_g d_g'.

        Row g of `deviations` is d_g: the estimates without unit g, less those of the full sample.
        With strata, G counts the units of g's stratum.
        """
        sampling = self.sampling
        if sampling.strata:
            _, _, shares = sampling.strata.left_out
        else:
            shares = sampling.unit_frequency * (sampling.units - 1) / sampling.units
        return np.asarray(deviations.T * np.sqrt(shares))

    def describe(self) -> str:
        within = " within strata" if self.sampling.strata else ""
        return f"jackknife of {self.sampling.unit_name}s{within}"


@dataclass(frozen=True)
class Replication:
    """The replicate weights of one sample. Any other samples keep their own weights."""

    sampling: Sampling
    """A design in which just one sample has replicate weights."""
    most_failures: ClassVar[float] = 0.0
    method: ClassVar[str] = "replicates"
    noun: ClassVar[str] = "replicates"
    cure: ClassVar[str] = ""

    @cached_property
    def _replicates(self) -> ReplicateWeights:
        (replicates,) = filter(None, (sample.replicates for sample in self.sampling.samples))
        return replicates

    @property
    def reps(self) -> int:
        return len(self._replicates.factors)

    def weights(self, number: int) -> Floats:
        """Return the weights of the rows of all samples in one replicate."""
        by_sample = []
        for sample in (self.sampling, *self.sampling.others):
            weights = sample.weights
            if sample.replicates:
                weights = weights * sample.replicates.factors[number]
                if weights.sum() <= 0:
                    raise Degenerate("a replicate gave the rows of this fit no weight")
                weights /= weights.mean()
            by_sample.append(weights)
        return np.concatenate(by_sample)

    def covariance_root(self, deviations: Floats) -> Floats:
        """Return S, estimates by replicates, such that S S' is the covariance."""
        return np.asarray(deviations.T * np.sqrt(self._replicates.scale))

    def describe(self) -> str:
        return f"{self.reps:,} replicate weights"


Reweighting = Resampling | LeaveOneOut | Replication
"""Any source of other weights, under each of which a statistic is computed again."""
