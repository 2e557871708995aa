"""Stratified samples: a set number of units is drawn within each stratum.

Only the variation between the units of one stratum is then sampling noise. With z the summed
influence of each of the n units of a stratum, of which the share f of the population was drawn,

    V = sum over strata of (1 - f) n / (n - 1) sum over units of (z - mean z)^2.

A unit is *present* if it has a row that the fit uses. One that subset= or missing values have
emptied was still drawn, and counts with z = 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Ints, Matrix
from rankreg._utils.memory import require_memory


@dataclass(frozen=True)
class Strata:
    """The strata of a sample. Arrays over units hold only the present ones."""

    of_unit: Ints
    """The stratum of each unit, numbered from 0."""
    frequency: Ints
    """How many identical units each one stands for."""
    drawn: Ints
    """For each stratum, the n of the formula: the units that were drawn, present or not."""
    unsampled: Floats
    """For each stratum, the 1 - f of the formula. It is zero for one that was taken whole."""

    @property
    def count(self) -> int:
        return len(self.drawn)

    @property
    def df(self) -> int:
        return int(self.drawn.sum()) - self.count

    @cached_property
    def present(self) -> Ints:
        """For each stratum, the number of its units that are present."""
        return np.bincount(self.of_unit, self.frequency, self.count).astype(np.intp)

    def restricted(self, units: Ints) -> "Strata":
        """Return the same design, in which only these units are present."""
        return replace(self, of_unit=self.of_unit[units], frequency=self.frequency[units])

    # From influences to a covariance

    @cached_property
    def _factors(self) -> Floats:
        """Each stratum's (1 - f) n / (n - 1), which is 1 - f for a single unit."""
        return np.asarray(self.unsampled * self.drawn / np.maximum(self.drawn - 1, 1))

    @cached_property
    def _centring(self) -> Floats:
        """Each stratum's 1 / n. A single unit is taken about the mean of all units instead.

        That mean is zero, since influences add up to zero. So such a unit needs no centring.
        """
        return np.where(self.drawn > 1, 1 / self.drawn, 0.0)

    def scores(self, sums: Floats) -> Floats:
        """Turn the units' summed influences, as estimates by units, into S with V = S S'.

        Each unit loses the share `a` of its stratum's total T. If all n are present, that is their
        mean. If only k are, `a` solves k a^2 - 2 a + 1/n = 0, so that the squares still add up to
        sum z^2 - T^2 / n, and the absent units need no columns.
        """
        present = np.maximum(self.present, 1)
        shares = (1 - np.sqrt(np.maximum(1 - present * self._centring, 0))) / present
        totals = np.array([np.bincount(self.of_unit, of_one, self.count) for of_one in sums])
        centred = sums - (totals * shares)[:, self.of_unit] * self.frequency
        return np.asarray(centred * np.sqrt(self._factors[self.of_unit] / self.frequency))

    def unit_scales(self) -> Floats:
        """Return the factor on each unit's sum, in the part of V that is a sum over units."""
        return np.asarray(np.sqrt(self._factors[self.of_unit] / self.frequency))

    def centring_matrix(self, unit_of_row: Ints) -> Matrix:
        """Return the sums, as strata by rows, whose squares the centring takes off that part."""
        strata = self.of_unit[unit_of_row]
        entries = np.sqrt(self._factors * self._centring)[strata]
        shape = (self.count, len(strata))
        return sparse.csc_array((entries, strata, np.arange(len(strata) + 1)), shape).tocsr()

    # Other weights

    def bootstrap_factors(self, rng: np.random.Generator) -> Floats:
        """Return the factor on each unit's weight in one draw (Rao and Wu 1988).

        Each stratum draws n - 1 of its n units. A plain bootstrap, which draws n, would show only
        half of the variance of a stratum with two units.
        """
        what = f"a stratified bootstrap of {self.drawn.sum():,} units"
        require_memory(
            4 * self.drawn.sum(), what, "Use analytic standard errors, or the jackknife."
        )
        # All drawn units get a place on one line, stratum by stratum, with the absent ones last.
        absent = self.drawn - self.present
        stratum_of_entry = np.append(self.of_unit, np.arange(self.count))
        order = np.argsort(stratum_of_entry, kind="stable")
        ends = np.cumsum(np.append(self.frequency, absent)[order])
        first_places = np.cumsum(self.drawn) - self.drawn
        picking = np.repeat(np.arange(self.count), self.drawn - 1)
        places = first_places[picking] + rng.integers(self.drawn[picking])
        picks = np.bincount(order[np.searchsorted(ends, places, "right")], minlength=len(order))

        drawn = self.drawn[self.of_unit]
        factors = picks[: len(drawn)] / self.frequency * drawn / np.maximum(drawn - 1, 1)
        # A single unit is doubled or dropped, which gives it the variance of its own square.
        factors[drawn == 1] = 2.0 * rng.integers(2, size=np.count_nonzero(drawn == 1))
        return np.asarray(1 + np.sqrt(self.unsampled)[self.of_unit] * (factors - 1))

    @cached_property
    def left_out(self) -> tuple[Ints, Ints, Floats]:
        """The jackknife's samples: the stratum of each, its unit, and the weight of its square.

        All the absent units of a stratum share one sample, whose unit is -1.
        """
        absent = self.drawn - self.present
        strata = np.append(self.of_unit, np.arange(self.count))
        units = np.append(np.arange(len(self.of_unit)), np.full(self.count, -1))
        shares = self.unsampled * np.maximum(self.drawn - 1, 1) / self.drawn
        weights = shares[strata] * np.append(self.frequency, absent)
        return strata[weights > 0], units[weights > 0], weights[weights > 0]

    def jackknife_factors(self, sample: int) -> Floats:
        """Return the factor on each unit's weight. The rest of the stratum makes up the loss."""
        stratum, unit, _ = (of_samples[sample] for of_samples in self.left_out)
        drawn = self.drawn[stratum]
        factors = np.where(self.of_unit == stratum, drawn / max(drawn - 1, 1), 1.0)
        if unit >= 0:
            factors[unit] *= 1 - 1 / self.frequency[unit]
        return factors
