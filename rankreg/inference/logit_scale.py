"""Draws of a share or a correlation, on a scale that has no ends.

Near an end of its range, an estimate is skewed, and a symmetric interval passes that end. So the
interval is made on the logit scale of the range, and then turned back. For a correlation, whose
range is -1 to 1, that is Fisher's transformation.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from rankreg._utils.arrays import Floats, Mask
from rankreg.inference.bootstrap import from_draws
from rankreg.inference.uncertainty import Uncertainty


@dataclass(frozen=True)
class LogitScale:
    """The change of scale. The estimates run along the last axis of what it takes."""

    applies: Mask
    """Marks the estimates that lie strictly inside a finite range, with all of their draws."""
    start: Floats
    """The lower end of each estimate's range."""
    width: Floats

    @classmethod
    def of(cls, errors: Uncertainty) -> "LogitScale | None":
        """Return the scale for these estimates, or None if it applies to none of them."""
        if errors.draws is None or not errors.limits.use_logit:
            return None
        lower, upper, _ = errors.limits
        values = errors.estimates + np.vstack([np.zeros(len(errors.estimates)), errors.draws])
        is_outside = np.any((values <= lower) | (values >= upper), axis=0)
        applies = np.isfinite(lower) & np.isfinite(upper) & ~is_outside & (errors.se > 0)
        if not applies.any():
            return None
        start = np.where(applies, lower, 0)
        return cls(applies, start, np.where(applies, upper, 1) - start)

    def forward(self, values: Floats) -> Floats:
        """Take values to the logit scale. One at an end of the range, or past it, is infinite."""
        shares = np.clip((values - self.start) / self.width, 0, 1)
        return np.where(self.applies, special.logit(shares), values)

    def back(self, values: Floats) -> Floats:
        """Undo `forward`."""
        return np.where(self.applies, self.start + self.width * special.expit(values), values)

    def transformed(self, errors: Uncertainty) -> Uncertainty:
        """Return the estimates and their draws on this scale."""
        assert errors.draws is not None
        estimates = self.forward(errors.estimates)
        draws = self.forward(errors.estimates + errors.draws) - estimates
        result = from_draws(
            estimates, draws, method=errors.method, description="", seed=errors.seed
        )
        return replace(result, degrees_of_freedom=errors.degrees_of_freedom)
