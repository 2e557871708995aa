"""The five schemes of the exchangeable bootstrap (Chernozhukov and others, comment 4.2)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rankreg.arrays import Floats, generator
from rankreg.errors import DataError
from rankreg.sampling.sampling import Sampling

_GOLDEN = (1 + 5**0.5) / 2


def _multinomial(rng: np.random.Generator, units: int, m: int) -> Floats:
    return np.bincount(rng.integers(units, size=m), minlength=units).astype(float)


def _wild(rng: np.random.Generator, units: int, m: int) -> Floats:
    """One plus Mammen's two-point variable: positive, with mean, variance and skewness one."""
    return np.where(rng.random(units) < _GOLDEN / 5**0.5, 2 - _GOLDEN, 1 + _GOLDEN)


_SCHEMES: dict[str, Callable[[np.random.Generator, int, int], Floats]] = {
    "empirical": lambda rng, units, m: _multinomial(rng, units, units),
    "exponential": lambda rng, units, m: rng.standard_exponential(units),
    "wild": _wild,
    "m_out_of_n": _multinomial,
    "subsample": lambda rng, units, m: (rng.permutation(units) < m).astype(float),
}


@dataclass(frozen=True)
class Resampling:
    sampling: Sampling
    scheme: str
    reps: int
    m: int
    seed: int

    def __post_init__(self) -> None:
        most = self.sampling.units - (self.scheme == "subsample")
        if self.m > most:
            raise DataError(
                f"m= can be at most {most:,} here: there are {self.sampling.units:,} {self.unit}"
            )

    @property
    def unit(self) -> str:
        return "rows" if self.sampling.clusters is None else "clusters"

    def weights(self, draw: int) -> Floats:
        """Return the weights of one draw. They depend on the seed and the draw's number alone."""
        rng = generator(self.seed, "bootstrap", draw)
        return self.sampling.reweighted(_SCHEMES[self.scheme](rng, self.sampling.units, self.m))

    @property
    def scale(self) -> float:
        """What takes a draw's deviation to the size of the full sample's."""
        others = {"m_out_of_n": self.sampling.units, "subsample": self.sampling.units - self.m}
        return float(np.sqrt(self.m / others[self.scheme])) if self.scheme in others else 1.0

    def describe(self) -> str:
        size = f", m = {self.m:,}" if self.scheme in ("m_out_of_n", "subsample") else ""
        return (
            f"{self.scheme} bootstrap of {self.unit}{size}, {self.reps:,} draws, seed {self.seed}"
        )
