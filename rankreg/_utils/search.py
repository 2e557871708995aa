"""Finds many keys among the same sorted values, several times quicker than a binary search.

A guide table says, for each narrow range of keys, how many of the values lie below that range. So
most keys need only a look-up and one comparison. The result is exact for any values.
"""

from dataclasses import dataclass, replace

import numpy as np

from rankreg._utils.arrays import Ints, Keys, Mask

_RANGES_FOR_A_VALUE = 8
_MOST_RANGES = 2**22


@dataclass(frozen=True)
class Search:
    rising: Keys
    """The values, which are distinct."""
    low: float
    high: float
    """The guide covers the keys from `low` to `high`, so that no outlier stretches its ranges."""
    offset: float
    shift: int = 0
    guide: Keys | None = None

    @classmethod
    def of(cls, rising: Keys) -> "Search":
        last = len(rising) - 1
        # Halving the values keeps their differences from overflowing.
        low, quartile, high = rising[[last // 100, last // 4, last - last // 100]].astype(float) / 2
        search = cls(rising, low, high, offset=(quartile - low) or (high - low) or 1.0)
        ranges = min(_RANGES_FOR_A_VALUE * len(rising), _MOST_RANGES)
        highest = int(search._ranges(rising[-1:])[0])
        search = replace(search, shift=(highest // ranges).bit_length())
        in_each = np.bincount(search._ranges(rising))
        return replace(search, guide=(np.cumsum(in_each) - in_each).astype(np.int32))

    def _ranges(self, keys: Keys) -> Ints:
        """Number the ranges. The bits of a positive float rise as its logarithm does."""
        shifted = np.multiply(keys, 0.5, dtype=float)
        np.clip(shifted, self.low, self.high, out=shifted)
        shifted -= self.low
        with np.errstate(over="ignore"):
            shifted += self.offset
        bits = shifted.view(np.int64)
        bits -= np.float64(self.offset).view(np.int64)
        bits >>= self.shift
        return bits

    def find(self, keys: Keys) -> tuple[Ints, Mask]:
        """Return how many of the values lie below each key, and whether the next one equals it."""
        assert self.guide is not None
        rising = self.rising
        below = self.guide.take(self._ranges(keys)).astype(np.intp)
        below += rising.take(below, mode="clip") < keys
        following = rising.take(below, mode="clip")
        unfinished = np.flatnonzero(following < keys)
        below[unfinished] = np.searchsorted(rising, keys[unfinished])
        following[unfinished] = rising.take(below[unfinished], mode="clip")
        return below, following == keys
