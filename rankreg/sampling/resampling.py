"""Other weights for the same rows: bootstrap draws, and the jackknife's leaving out."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rankreg._utils.arrays import Floats, generator
from rankreg.errors import DataError
from rankreg.sampling.sampling import Sampling

MAX_LEFT_OUT = 10_000
_MAX_SUBSAMPLED = 10**9 - 1
"""The most that NumPy's multivariate hypergeometric distribution takes."""
_GOLDEN = (1 + 5**0.5) / 2
# One plus Mammen's two-point variable is positive, with mean, variance and skewness one.
_WILD_LOW, _WILD_HIGH, _WILD_CHANCE = 2 - _GOLDEN, 1 + _GOLDEN, _GOLDEN / 5**0.5


@dataclass(frozen=True)
class Resampling:
    """The five schemes of the exchangeable bootstrap (Chernozhukov and others, comment 4.2)."""

    sampling: Sampling
    scheme: str
    reps: int
    chosen_m: int | None
    seed: int
    most_failures: ClassVar[float] = 0.1
    noun: ClassVar[str] = "bootstrap draws"

    def __post_init__(self) -> None:
        units = self.sampling.units
        if self.m > (most := units - 1 if self.scheme == "subsample" else units):
            raise DataError(f"m= can be at most {most:,} here: there are {units:,} {self.unit}")
        if self.scheme == "subsample" and units > _MAX_SUBSAMPLED:
            raise DataError("scheme='subsample' takes under a billion rows. Use 'm_out_of_n'.")

    @property
    def unit(self) -> str:
        return "clusters" if self.sampling.clusters else "rows"

    @property
    def m(self) -> int:
        """The size of a draw, in the last two schemes."""
        return self.chosen_m or (self.sampling.units + 1) // 2

    @property
    def cure(self) -> str:
        is_positive = self.scheme in ("exponential", "wild")
        return "" if is_positive else " scheme='exponential' keeps every row in every draw."

    def weights(self, draw: int) -> Floats:
        """Return the weights of one draw. They depend on the seed and the draw's number alone."""
        own = self._of_one_sample(generator(self.seed, "bootstrap", draw))
        others = [
            replace(self, sampling=other)._of_one_sample(generator(self.seed, f"sample {k}", draw))
            for k, other in enumerate(self.sampling.others)
        ]
        return np.concatenate([own, *others]) if others else own

    def _of_one_sample(self, rng: np.random.Generator) -> Floats:
        sampling = self.sampling
        if sampling.is_fixed:
            return sampling.weights
        size = sampling.units if self.scheme == "empirical" else self.m
        is_counted = len(sampling.copies) < sampling.units
        return sampling.reweighted((self._counted if is_counted else self._single)(rng, size))

    def _single(self, rng: np.random.Generator, size: int) -> Floats:
        """Draw a weight for each unit."""
        units = self.sampling.units
        match self.scheme:
            case "exponential":
                return rng.standard_exponential(units)
            case "wild":
                return np.where(rng.random(units) < _WILD_CHANCE, _WILD_LOW, _WILD_HIGH)
            case "subsample":
                return (rng.permutation(units) < size).astype(float)
        return np.bincount(rng.integers(units, size=size), minlength=units).astype(float)

    def _counted(self, rng: np.random.Generator, size: int) -> Floats:
        """Draw the sum of those weights over each row's copies, without making the copies."""
        copies = self.sampling.copies
        match self.scheme:
            case "exponential":
                return rng.standard_gamma(copies)
            case "wild":
                low = rng.binomial(copies, _WILD_CHANCE)
                return np.asarray(low * _WILD_LOW + (copies - low) * _WILD_HIGH)
            case "subsample":
                return rng.multivariate_hypergeometric(copies, size).astype(float)
        return rng.multinomial(size, copies / copies.sum()).astype(float)

    @property
    def scale(self) -> float:
        """What takes a draw's deviation to the size of the full sample's."""
        others = {"m_out_of_n": self.sampling.units, "subsample": self.sampling.units - self.m}
        return float(np.sqrt(self.m / others[self.scheme])) if self.scheme in others else 1.0

    def describe(self) -> str:
        size = f", m = {self.m:,}" if self.scheme in ("m_out_of_n", "subsample") else ""
        size += " and of the second sample" if self.sampling.others else ""
        return (
            f"{self.scheme} bootstrap of {self.unit}{size}, {self.reps:,} draws, seed {self.seed}"
        )


@dataclass(frozen=True)
class LeaveOneOut:
    """The jackknife's samples. Each lacks one cluster or, without clusters, one row."""

    sampling: Sampling
    most_failures: ClassVar[float] = 0.0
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
        return len(self.sampling.copies)

    def weights(self, number: int) -> Floats:
        drawn = self.sampling.copies.astype(float)
        drawn[number] -= 1
        return self.sampling.followed_by_others(self.sampling.reweighted(drawn))
