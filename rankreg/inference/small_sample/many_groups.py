"""The working model of estimates that rest on regressions within very many groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import MANY_GROUPS, Floats, Ints, Matrix
from rankreg._utils.linalg import dense
from rankreg.inference.small_sample.directions import Directions
from rankreg.inference.small_sample.groups import GroupLeverage, Moments
from rankreg.inference.small_sample.satterthwaite import Precision, WorkingModel
from rankreg.inference.small_sample.screen import Screen, weighted_variances
from rankreg.sampling.sampling import Sampling

_NEGLIGIBLE = 0.1
"""Leaving out this share of a variance errs a little toward too few degrees of freedom."""


@dataclass(frozen=True)
class ManyGroupsModel:
    """It answers what a WorkingModel does. Some of its regressions are within groups."""

    parts: tuple[GroupLeverage | Screen, ...]
    """One for each regression. A Screen stands for an ordinary one, such as that of controls."""
    sampling: Sampling

    @cached_property
    def _ordinary(self) -> dict[int, WorkingModel]:
        """The working model of each ordinary regression, by its place among the `parts`."""
        return {
            place: WorkingModel((Directions.of(part.regression, self.sampling),), self.sampling)
            for place, part in enumerate(self.parts)
            if isinstance(part, Screen)
        }

    @property
    def residual_changes(self) -> list[Floats]:
        """Controls that are net of the groups' lines share their residuals, and so their change."""
        first = self.parts[0]
        changes: list[Floats] = []
        for place, part in enumerate(self.parts):
            is_net = isinstance(first, GroupLeverage) and (
                part.regression.residuals is first.regression.residuals
            )
            if isinstance(part, GroupLeverage):
                changes.append(part.residual_change)
            elif is_net and not self.sampling.clusters:
                changes.append(changes[0])
            else:
                (change,) = self._ordinary[place].residual_changes
                changes.append(changes[0] + change if is_net else change)
        return changes

    def _moments(self, place: int, contrast: Matrix) -> Moments:
        part = self.parts[place]
        if isinstance(part, GroupLeverage):
            return part.moments(contrast)
        true = weighted_variances(part.regression, self.sampling, contrast, 1.0)
        df, uncorrected, lost = self._of_ordinary(place, part, sparse.csr_array(contrast))
        kept = true * (1 - lost)
        return Moments(kept, true * lost, true * uncorrected, kept**2 / df)

    def _of_ordinary(self, place: int, part: Screen, contrast: Matrix) -> Precision:
        """Return the precision of the estimates' parts in an ordinary regression.

        The common controls have a small part in each of very many estimates. That part gets an
        average of the controls' own precisions, weighted by how much each adds to it.
        """
        model = self._ordinary[place]
        count, width = contrast.shape
        if count <= width or not isinstance(self.parts[0], GroupLeverage):
            return model.of_each([contrast])
        axes = np.eye(width)
        df, uncorrected, lost = model.of_each([axes])
        shares = dense(contrast) ** 2 * weighted_variances(
            part.regression, self.sampling, axes, 1.0
        )
        shares /= shares.sum(axis=1, keepdims=True).clip(min=1e-300)
        return Precision(
            1 / (shares @ (1 / df)).clip(min=1e-300), shares @ uncorrected, shares @ lost
        )

    def of_each(self, contrasts: Sequence[Matrix]) -> Precision:
        """Return the precision of each estimate on its own.

        The variances from different regressions are taken to move together, which errs toward too
        few degrees of freedom.
        """
        parts = [self._moments(place, contrast) for place, contrast in enumerate(contrasts)]
        kept, lost, uncorrected, _ = np.sum(parts, axis=0)
        noise = np.sum([np.sqrt(part.noise.clip(min=0)) for part in parts], axis=0) ** 2
        total = np.maximum(kept + lost, 1e-300)
        with np.errstate(divide="ignore", invalid="ignore"):
            df = np.where(kept > 0, kept**2 / noise, np.inf)
        if self.sampling.clusters:  # they may be shared by the groups that a contrast adds up
            df = np.where(kept > 0, np.minimum(df, self.sampling.units - 1), df)
        shown = np.where(kept > 0, uncorrected / total, 1 - lost / total)
        return Precision(np.maximum(df, 1), shown, lost / total)

    def of_joint_test(self, contrasts: Sequence[Matrix]) -> tuple[float, float]:
        """Return `df` and `uncorrected`, as in Precision, for the covariance of several at once."""
        used = [place for place, contrast in enumerate(contrasts) if abs(contrast).sum() > 0]
        of_groups = [
            (part, contrasts[place])
            for place in used
            if isinstance(part := self.parts[place], GroupLeverage)
        ]
        if not used:
            return np.inf, 1.0
        if not of_groups:
            return self._ordinary[used[0]].of_joint_test([contrasts[used[0]]])
        groups = np.unique(np.concatenate([self._groups_in(each) for _, each in of_groups]))
        if len(groups) < MANY_GROUPS and self._hardly_involves_others(contrasts):
            return self._in_few_groups(groups, of_groups)
        # Each group's variance is estimated apart from the others, so only the diagonal of the
        # covariance is noisy (Pustejovsky and Tipton 2018, equation 13).
        precision = self.of_each(contrasts)
        first, contrast = of_groups[0]
        noise = max(np.mean(2 / first.single_df(contrast)), np.mean(2 / precision.df))
        return float((len(precision.df) + 1) / noise), float(precision.uncorrected.mean())

    def _hardly_involves_others(self, contrasts: Sequence[Matrix]) -> bool:
        """Say whether the ordinary regressions carry only a negligible part of every contrast."""
        pairs = zip(self.parts, contrasts, strict=True)
        variances = np.array([part.sums(contrast)[0] for part, contrast in pairs])
        of_others = variances[list(self._ordinary)].sum(axis=0)
        return bool(np.all(of_others <= _NEGLIGIBLE * variances.sum(axis=0)))

    def _groups_in(self, contrast: Matrix) -> Ints:
        return np.asarray(sparse.coo_array(contrast).col % (contrast.shape[1] // 2))

    def _in_few_groups(
        self, groups: Ints, pairs: Sequence[tuple[GroupLeverage, Matrix]]
    ) -> tuple[float, float]:
        """Apply the general formula to the rows of these groups alone."""
        rows = np.flatnonzero(np.isin(pairs[0][0].regression.codes, groups))
        sampling = self.sampling.restricted(rows)
        directions = []
        contrasts = []
        for part, contrast in pairs:
            regression, columns = part.regression.restricted(groups, rows)
            directions.append(Directions.of(regression, sampling))
            contrasts.append(dense(sparse.csc_array(contrast)[:, columns]))
        return WorkingModel(tuple(directions), sampling).of_joint_test(contrasts)
