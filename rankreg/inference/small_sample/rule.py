"""Where the rule for small samples applies, and the degrees of freedom that it then gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Mask, Matrix, Rows
from rankreg.inference import normal
from rankreg.inference.degrees_of_freedom import JointReference, Simultaneous
from rankreg.inference.small_sample.directions import Directions
from rankreg.inference.small_sample.groups import GroupLeverage
from rankreg.inference.small_sample.many_groups import ManyGroupsModel
from rankreg.inference.small_sample.satterthwaite import Precision, WorkingModel
from rankreg.inference.small_sample.screen import Screen, guessed_precision
from rankreg.sampling.sampling import Sampling
from rankreg.statistic import Regression, ResidualTerm

TOO_SHORT = 0.05
"""By default the rule applies if an interval would be too short by more than this share."""
LARGEST_SIZE = float(normal.p_values(np.array((1 - TOO_SHORT) * normal.two_sided(0.95)), np.inf))
"""How often a 95% interval misses if it is too short by TOO_SHORT: 6.3%. Joint tests and
simultaneous intervals are held to the same rate."""
MOST_LOST = 1 - (1 - TOO_SHORT) ** 2
"""If more of a variance than this shows in no residual, its estimate has no standard error."""


def shortfalls(df: Floats, uncorrected: Floats, large_sample_df: float) -> Floats:
    """Return the share by which each large-sample 95% interval is too short.

    Its variance has `df` degrees of freedom, and is on average `uncorrected` times the true one.
    """
    needed = normal.critical_values(0.95, np.maximum(df, 0.1))
    given = normal.two_sided(0.95, large_sample_df) * np.sqrt(uncorrected)
    return np.asarray(1 - given / needed)


@dataclass(frozen=True, eq=False)
class Dimension:
    """The regressions behind some estimates, under one dimension of clusters or under none."""

    terms: tuple[ResidualTerm, ...]
    sampling: Sampling
    """The one-way design of the regressions' rows."""
    cluster_factor: float
    """The G / (G - 1) of the uncorrected covariance."""

    @classmethod
    def of(cls, terms: Sequence[ResidualTerm], one_way: Sampling, rows: Rows) -> "Dimension":
        """`one_way` describes all the ranked rows, and `rows` picks those of the regressions."""
        return cls(tuple(terms), one_way.restricted(rows), one_way.cluster_factor)

    @cached_property
    def screens(self) -> list[Screen | GroupLeverage]:
        """Cheap bounds on the leverage in each regression."""
        return [
            Screen(regression, self.sampling)
            if isinstance(regression, Regression)
            else GroupLeverage.of(regression, self.sampling)
            for regression, _ in self.terms
        ]

    @cached_property
    def model(self) -> WorkingModel | ManyGroupsModel:
        """The working model, which is costly to build."""
        ordinary = [screen for screen in self.screens if isinstance(screen, Screen)]
        if len(ordinary) < len(self.screens):
            return ManyGroupsModel(tuple(self.screens), self.sampling)
        directions = [Directions.of(screen.regression, self.sampling) for screen in ordinary]
        return WorkingModel(tuple(directions), self.sampling)


@dataclass(frozen=True, eq=False)
class SmallSample:
    """What the working model says about some estimates. Each part is computed when first needed."""

    dimensions: tuple[Dimension, ...]
    """One for each of `sampling.dimensions()`."""
    contrasts: tuple[Matrix, ...]
    """For each regression, the estimates' loadings on it, times the spread of its errors."""
    sampling: Sampling
    rows: Rows
    """Which of the rows that `sampling` describes are those of the regressions."""
    wanted: Mask
    """Marks the estimates that are to have a standard error."""
    is_resampled: bool = False
    """Whether the errors come from draws. Leverage does not make those too small, so only their
    degrees of freedom count."""

    @classmethod
    def of(
        cls, terms: Sequence[ResidualTerm], sampling: Sampling, rows: Rows, wanted: Mask
    ) -> "SmallSample":
        """Set up the rule for the estimates whose H1 has these `terms`."""
        dimensions = tuple(
            Dimension.of(terms, one_way, rows) for _, one_way in sampling.dimensions()
        )
        contrasts = [term.loadings for term in terms]
        if len(terms) > 1:  # with one regression, the spread of its errors cancels out
            contrasts = [term.loadings * term.spread() for term in terms]
        return cls(dimensions, tuple(contrasts), sampling, rows, wanted)

    def to_correct(self, choice: bool | None, absorbable: Mask | bool = False) -> Mask:
        """Mark the estimates that get the correction, given the user's small_sample=.

        By default one short interval switches it on for the whole table. But dummies that fe()
        could absorb switch it on only for themselves, so that a slope has the same error whether
        its controls are absorbed or not.
        """
        if choice is not None:
            return np.full(len(self.wanted), choice)
        if np.any(self.too_short & ~np.asarray(absorbable)):
            return np.ones(len(self.wanted), dtype=bool)
        return np.broadcast_to(absorbable & self.too_short.any(), len(self.wanted))

    def under(self, one_way: Sampling) -> Dimension:
        """Return the same regressions under some other clusters."""
        return Dimension.of(self.dimensions[0].terms, one_way, self.rows)

    @property
    def _one_way(self) -> tuple[Dimension, ...]:
        """The dimensions that the user named, without the cells in which they cross."""
        return self.dimensions[: max(1, len(self.sampling.clusters))]

    def composed(self, gradients: Floats) -> "SmallSample":
        """Return the same for functions of the estimates, which have these gradients."""
        contrasts = tuple(sparse.csr_array(gradients) @ matrix for matrix in self.contrasts)
        # A function can have an error only if every estimate that it depends on has one.
        wanted = (np.abs(gradients) @ ~self.wanted) == 0
        return replace(self, contrasts=contrasts, wanted=wanted)

    # Single estimates

    def _mean_share(self, uncorrected: Floats, dimension: Dimension) -> Floats:
        """Return the mean of the variance without the rule, as a share of the true variance."""
        if self.is_resampled:
            return np.ones_like(uncorrected)
        return uncorrected * dimension.cluster_factor

    def _weakest(self, by_dimension: Sequence[Precision]) -> Precision:
        """Give each estimate its worst precision among the dimensions of clusters."""
        pairs = zip(by_dimension, self._one_way, strict=True)
        uncorrected = [self._mean_share(each.uncorrected, dimension) for each, dimension in pairs]
        lost = np.max([each.lost for each in by_dimension], axis=0)
        df = np.min([each.df for each in by_dimension], axis=0)
        return Precision(np.where(lost > MOST_LOST, 0, df), np.min(uncorrected, axis=0), lost)

    @cached_property
    def _at_worst(self) -> Precision:
        """The cheapest guess at the precision: one pessimistic value for every contrast."""
        return self._weakest([guessed_precision(each.screens, None) for each in self._one_way])

    @cached_property
    def _guessed(self) -> Precision:
        """A closer guess at the precision, still pessimistic, with a value for each estimate."""
        guesses = [guessed_precision(each.screens, self.contrasts) for each in self._one_way]
        return self._weakest(guesses)

    @cached_property
    def precision(self) -> Precision:
        """The precision in the working model. An estimate without an error has zero `df`."""
        return self._weakest([each.model.of_each(self.contrasts) for each in self._one_way])

    def _shortfalls(self, precision: Precision) -> Floats:
        """Return the share by which each large-sample interval would be too short."""
        shares = shortfalls(precision.df, precision.uncorrected, self.sampling.df)
        return np.where(self.wanted, shares, 0)

    @cached_property
    def too_short(self) -> Mask:
        """Marks the estimates whose large-sample intervals would be too short."""
        # The two cheap guesses come first, and settle the matter in most large samples.
        if np.all(self._shortfalls(self._at_worst) <= TOO_SHORT):
            return np.zeros(len(self.wanted), dtype=bool)
        if np.all(self._shortfalls(self._guessed) <= TOO_SHORT):
            return np.zeros(len(self.wanted), dtype=bool)
        return self._shortfalls(self.precision) > TOO_SHORT

    # Statements about several estimates

    def joint_reference(self, contrast: Floats) -> JointReference:
        """Return the null distribution of the Wald statistic for all the rows of `contrast`.

        Its `scale` is for a statistic whose covariance was not corrected for leverage. With two
        dimensions of clusters, the one with fewer degrees of freedom decides.
        """
        contrasts = self.composed(contrast).contrasts
        references = []
        for dimension in self._one_way:
            df, uncorrected = dimension.model.of_joint_test(contrasts)
            references.append(
                JointReference(df, float(self._mean_share(np.array(uncorrected), dimension)))
            )
        return min(references)  # these are tuples that start with `df`

    def joint_reference_if_needed(self, contrast: Floats) -> JointReference | None:
        """Return `joint_reference`, or None if the large-sample test holds its size."""
        equations = len(contrast)
        # Without clusters a unit's scores have only one direction, which is easier to estimate.
        factor = 1 if self.sampling.clusters else (equations + 1) / 2

        def holds_at_worst(guess: Precision) -> bool:
            reference = JointReference(factor * guess.df.min(), guess.uncorrected.min())
            return self._holds_size(reference, equations)

        if holds_at_worst(self._at_worst) or holds_at_worst(self.composed(contrast)._guessed):
            return None
        reference = self.joint_reference(contrast)
        return None if self._holds_size(reference, equations) else reference

    def _holds_size(self, reference: JointReference, equations: int) -> bool:
        """Say whether the large-sample 5% test rejects at most LARGEST_SIZE under `reference`."""
        if min(reference.df, self.sampling.joint_df) <= equations - 1:
            return False
        critical = normal.critical_wald(0.95, equations, self.sampling.joint_df)
        size = normal.wald_p_value(critical * reference.scale, equations, reference.df)
        return size <= LARGEST_SIZE

    @cached_property
    def misses_together(self) -> bool:
        """Whether large-sample intervals for all the estimates at once would miss too often."""
        # This is Sidak's level for each interval, which treats the estimates as independent.
        level = 0.95 ** (1 / max(1, self.wanted.sum()))
        critical = normal.two_sided(level, self.sampling.df)

        def misses(precision: Precision) -> bool:
            statistics = critical * np.sqrt(precision.uncorrected)
            each = normal.p_values(statistics, np.maximum(precision.df, 0.1))
            return bool(1 - np.prod(np.where(self.wanted, 1 - each, 1)) > LARGEST_SIZE)

        return misses(self._at_worst) and misses(self._guessed) and misses(self.precision)


@dataclass(frozen=True)
class RuleDegreesOfFreedom:
    """The degrees of freedom that the rule gives. DegreesOfFreedom describes the methods.

    An estimate that is not corrected keeps its large-sample interval. But what is harmless in one
    interval adds up over many: taken as normal, the equal slopes of hundreds of groups of 100 rows
    are rejected far too often. So statements about several such estimates are checked anew.
    """

    rule: SmallSample
    is_corrected: Mask
    """Marks the estimates whose influence is corrected for leverage."""
    large_sample_df: float
    """The degrees of freedom of the other estimates."""

    @property
    def joint_df(self) -> float:
        return self.rule.sampling.joint_df

    def of_estimates(self, count: int) -> Floats:
        if not self.is_corrected.any():
            return np.full(count, float(self.large_sample_df))
        return np.where(self.is_corrected, self.rule.precision.df, self.large_sample_df)

    def of_each(self, contrast: Floats) -> Floats:
        return self.composed(contrast).of_estimates(len(contrast))

    def of_joint_test(self, contrast: Floats) -> JointReference | None:
        if contrast[:, self.is_corrected].any():
            # A corrected covariance has the right mean, so the statistic needs no scaling.
            return self.rule.joint_reference(contrast)._replace(scale=1.0)
        return self.rule.joint_reference_if_needed(contrast)

    def simultaneous(self) -> Simultaneous:
        if not (self.is_corrected.any() or self.rule.misses_together):
            return Simultaneous(self.large_sample_df)
        precision = self.rule.precision
        shares = np.where(self.is_corrected, 1.0, precision.uncorrected.clip(min=1e-3))
        return Simultaneous(np.inf, precision.df.clip(min=1), shares)

    def composed(self, gradients: Floats) -> "RuleDegreesOfFreedom":
        is_corrected = np.asarray(gradients[:, self.is_corrected].any(axis=1))
        return replace(self, rule=self.rule.composed(gradients), is_corrected=is_corrected)

    def lacks_correction(self, contrast: Floats) -> bool:
        is_uncorrected = contrast[:, ~self.is_corrected].any(axis=1)
        # A multiple of one estimate has been judged with that estimate.
        is_new = is_uncorrected & (np.count_nonzero(contrast, axis=1) > 1)
        return bool(is_new.any() and self.rule.composed(contrast[is_new]).too_short.any())
