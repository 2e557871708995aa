"""Life-cycle error: income at each age is a multiple of permanent income (appendix C)."""

from dataclasses import dataclass

import numpy as np

from rankreg._utils.arrays import Floats, Ints
from rankreg.errors import Degenerate


@dataclass(frozen=True)
class LifeCycle:
    ages: Ints
    """Each row's age, numbered from 0."""
    reference: int
    """The number of the age at which the multiple is one."""

    def factors(self, values: Floats, weights: Floats) -> Floats:
        """Return each age's multiple: its mean over the reference age's mean (proposition 3)."""
        totals = np.bincount(self.ages, weights)
        if not totals.all():
            raise Degenerate("an age has no rows")
        means = np.bincount(self.ages, weights * values) / totals
        if np.any(means * means[self.reference] <= 0):
            raise Degenerate(
                "life-cycle error divides by each age's mean, and those differ in sign. "
                "Use the variable uncentred"
            )
        return np.asarray(means / means[self.reference])
