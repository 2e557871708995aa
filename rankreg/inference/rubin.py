"""Rubin's rules: the uncertainty of the mean of the estimates from m imputed copies of a sample.

With W the mean of the copies' covariances, and B the covariance of their estimates, the covariance
of the mean is T = W + (1 + 1/m) B. Below, W is "within" and (1 + 1/m) B is "between".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg.inference import adjustments, normal, partial_identification
from rankreg.inference.degrees_of_freedom import JointReference, Simultaneous
from rankreg.inference.uncertainty import CovariancePart, Uncertainty


def between_root(estimates: Floats) -> Floats:
    """Return S such that S S' = (1 + 1/m) B, given the estimates as copies by estimates."""
    copies = len(estimates)
    # Differences from the first copy are exactly zero for an estimate that is the same in all.
    deviations = estimates - estimates[0]
    deviations -= deviations.mean(axis=0)
    return np.asarray(deviations.T * np.sqrt((1 + 1 / copies) / (copies - 1)))


def pooled(copies: Sequence[Uncertainty]) -> Uncertainty:
    """Return the uncertainty of the mean of the copies' estimates."""
    by_copy = np.array([copy.estimates for copy in copies])
    estimates = by_copy.mean(axis=0)
    is_lacking = np.any([np.isnan(copy.se) for copy in copies], axis=0)
    first = copies[0]
    if first.extremes:
        extremes = [pooled(ends) for ends in zip(*(copy.extremes for copy in copies), strict=True)]
        return adjustments.withheld(
            partial_identification.spanning(estimates, extremes), is_lacking
        )

    root = np.nan_to_num(between_root(by_copy))
    between = np.sum(root**2, axis=1)
    sampling_se = np.sqrt(np.mean([copy.sampling_se**2 for copy in copies], axis=0) + between)
    se = np.sqrt(np.mean([copy.se**2 for copy in copies], axis=0) + between)
    rules = Pooling(tuple(copies), root)
    errors = Uncertainty.of(
        estimates,
        sampling_se,
        CovariancePart(1, rules.total),
        method=first.method,
        description=f"{first.description}; {len(copies)} imputations, pooled by Rubin's rules",
        seed=first.seed,
        limits=first.limits._replace(use_logit=False),
    )
    # Whatever widened the copies' errors has to widen tests and combinations of the mean too.
    errors = replace(errors, se=se, smallest_se=np.where(se > sampling_se, se, 0))
    return adjustments.with_degrees_of_freedom(errors, rules)


@dataclass(frozen=True)
class Pooling:
    """The two parts of T, and the degrees of freedom that follow.

    DegreesOfFreedom describes the methods that are not described here.
    """

    copies: tuple[Uncertainty, ...]
    root: Floats
    """The result of `between_root`."""
    gradients: Floats | None = None
    """If this serves functions of the pooled estimates, their derivatives in those."""

    def _of_copies(self, contrast: Floats) -> Floats:
        """Express contrasts in the copies' own estimates."""
        return contrast if self.gradients is None else contrast @ self.gradients

    def _within(self, contrast: Floats) -> Floats:
        of_copies = self._of_copies(contrast)
        total = sum(np.nan_to_num(copy.sampling_covariance(of_copies)) for copy in self.copies)
        return np.asarray(total / len(self.copies))

    def _between(self, contrast: Floats) -> Floats:
        root = self._of_copies(contrast) @ self.root
        return np.asarray(root @ root.T)

    def total(self, contrast: Floats) -> Floats:
        """Return the covariance T of contrast @ estimates."""
        return self._within(contrast) + self._between(contrast)

    @property
    def joint_df(self) -> float:
        return min(copy.degrees_of_freedom.joint_df for copy in self.copies)

    def of_estimates(self, count: int) -> Floats:
        if self.gradients is not None:
            return self.of_each(np.eye(count))
        within = np.mean([copy.se**2 for copy in self.copies], axis=0)
        complete = np.mean([copy.df for copy in self.copies], axis=0)
        return self._barnard_rubin(within, np.sum(self.root**2, axis=1), complete)

    def of_each(self, contrast: Floats) -> Floats:
        of_copies = self._of_copies(contrast)
        complete = np.mean(
            [copy.degrees_of_freedom.of_each(of_copies) for copy in self.copies], axis=0
        )
        within = np.diag(self._within(contrast))
        return self._barnard_rubin(within, np.diag(self._between(contrast)), complete)

    def _barnard_rubin(self, within: Floats, between: Floats, complete: Floats) -> Floats:
        """Return the degrees of freedom of Barnard and Rubin (1999, equations 3 to 5).

        `complete` holds those that each estimate would have if nothing were imputed.
        """
        share = np.nan_to_num(normal.ratios(between, within + between))
        with np.errstate(divide="ignore", invalid="ignore"):
            observed = complete * (1 - 2 / (complete + 3)) * (1 - share)
            # If nothing but the imputations varies, only their number counts.
            inverse = np.where(share < 1, 1 / observed, 0) + share**2 / (len(self.copies) - 1)
            return np.asarray(1 / inverse)

    def of_joint_test(self, contrast: Floats) -> JointReference | None:
        """Match T, a sum of two estimated matrices, to one (Krishnamoorthy and Yu 2004)."""
        of_copy = self.copies[0].degrees_of_freedom.of_joint_test(self._of_copies(contrast))
        complete = of_copy or JointReference(self.joint_df)
        within = self._within(contrast)
        between = self._between(contrast)
        scale = np.sqrt(np.diag(within + between))
        inverse = np.linalg.pinv(normal.correlation(within + between), hermitian=True)
        noise = 0.0
        for part, df in ((within, complete.df), (between, len(self.copies) - 1)):
            share = inverse @ normal.ratios(part, np.outer(scale, scale))
            noise += (np.trace(share @ share) + np.trace(share) ** 2) / df
        if noise == 0:
            return None
        return complete._replace(df=len(contrast) * (len(contrast) + 1) / noise)

    def simultaneous(self) -> Simultaneous:
        count = len(self.root if self.gradients is None else self.gradients)
        return Simultaneous(np.inf, self.of_estimates(count).clip(min=1))

    def composed(self, gradients: Floats) -> "Pooling":
        return replace(self, gradients=self._of_copies(gradients))

    def lacks_correction(self, contrast: Floats) -> bool:
        return False
