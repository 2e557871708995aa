"""The uncertainty of smooth functions of estimates: by the delta method, or from the draws."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from rankreg._utils.arrays import Floats, Mask
from rankreg.errors import DataError
from rankreg.inference import Uncertainty, normal
from rankreg.inference.bootstrap import Draws
from rankreg.inference.covariance import FromCovariance
from rankreg.inference.spanning import Spanned
from rankreg.inference.summed import Summed
from rankreg.inference.vanishing import Widened
from rankreg.sampling.resampling import Resampling


@dataclass(frozen=True)
class Delta(FromCovariance):
    parent: Uncertainty
    gradients: Floats

    def se(self) -> Floats:
        return np.asarray(np.sqrt(np.diag(self.vcov()).clip(min=0)))

    def covariance(self, contrast: Floats) -> Floats:
        return self.parent.covariance(contrast @ self.gradients)

    def _method(self) -> str:
        return f"{self.parent.describe().split(';')[0]}, by the delta method"


@dataclass(frozen=True)
class TransformedDraws(Draws):
    parent: Draws
    function: "Smooth"
    wanted: Mask

    def describe(self) -> str:
        return self.parent.describe()

    @cached_property
    def deviations(self) -> Floats:
        draws = self.function((self.parent.estimate + self.parent.deviations).T).T
        if np.any(np.isnan(draws).mean(axis=0)[self.wanted] > Resampling.most_failures):
            raise DataError(
                "an expression is undefined in more than a tenth of the draws, as a logarithm or "
                "a root is near zero. So it has no standard error."
            )
        return np.where(self.wanted, draws - self.estimate, np.nan)


class Smooth(Protocol):
    """A function from estimates to other ones. Both run along the first axis."""

    def __call__(self, estimates: Floats, /) -> Floats: ...

    def gradients(self, estimates: Floats, /) -> Floats: ...


def combined(errors: Widened, function: Smooth, estimates: Floats) -> Widened:
    """Return the uncertainty of function(estimates), given that of the estimates."""
    values, gradients = function(estimates), np.nan_to_num(function.gradients(estimates))
    withheld = np.isnan(values) | (np.abs(gradients) @ np.isnan(errors.se()) > 0)
    parent, influence = errors.inner, errors.influence

    def delta(own: Uncertainty) -> Delta:
        return Delta(len(values), own.df, errors.seed, own, gradients)

    if isinstance(parent, Draws):
        inner: Uncertainty = TransformedDraws(values, parent, function, ~withheld)
    elif isinstance(parent, Spanned):
        inner = Spanned(
            values,
            tuple((function(at), combined(own, function, at)) for at, own in parent.extremes),
        )
    elif isinstance(parent, Summed):
        parts = tuple((sign, delta(own)) for sign, own in parent.parts)
        inner = replace(parent, count=len(values), parts=parts)
    else:
        inner = delta(parent)
    if influence is not None:
        influence = influence.composed(values, gradients)
    lacking = gradients**2 @ errors.below_smallest()
    smallest = np.where(lacking > 0, np.sqrt(np.nan_to_num(inner.se()) ** 2 + lacking), 0)
    # Welch and Satterthwaite's degrees of freedom of a sum of variances.
    variances = gradients**2 * np.nan_to_num(errors.se()) ** 2
    shares = normal.ratios(variances, variances.sum(axis=1, keepdims=True))
    with np.errstate(divide="ignore"):
        df = 1 / (shares**2 @ (1 / errors.own_df))
    return replace(
        errors, inner=inner, influence=influence, smallest=smallest, withheld=withheld, group_df=df
    )
