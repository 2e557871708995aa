"""From the sums of an influence function to the uncertainty of estimates, and the checks on it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rankreg._utils.arrays import Floats, Mask, Matrix
from rankreg._utils.linalg import dense
from rankreg.blocks.influence import InfluenceSums, Squares
from rankreg.blocks.model import BlockModel
from rankreg.diagnostics.few_units import with_df
from rankreg.diagnostics.wording import Finding
from rankreg.inference import adjustments, vanishing
from rankreg.inference.degrees_of_freedom import LargeSample
from rankreg.inference.small_sample.rule import MOST_LOST, TOO_SHORT, shortfalls
from rankreg.inference.uncertainty import CovariancePart, SummedRanking, Uncertainty
from rankreg.measures.definition import Measure
from rankreg.plan.plan import Plan


@dataclass(frozen=True)
class Covariance:
    """The covariance of estimates that are combinations of some equations."""

    sums: InfluenceSums
    loadings: Matrix
    """How each estimate moves with each equation."""

    def combined(self, combinations: Matrix) -> "Covariance":
        """Return the same for combinations of these estimates."""
        return replace(self, loadings=combinations @ self.loadings)

    def _of_estimates(self, of_equations: Floats) -> Floats:
        return np.asarray(self.loadings @ (self.loadings @ of_equations).T)

    @property
    def _dimensions(self) -> Sequence[Squares]:
        """The dimensions of clusters that the user named or, without any, the observations."""
        return self.sums.clustered[:2] or [self.sums.unclustered]

    def _factor(self, squares: Squares) -> float:
        """Return G / (G - 1) for clusters, as `Sampling.cluster_factor` does."""
        return squares.units / (squares.units - 1) if self.sums.clustered else 1.0

    @property
    def _design_df(self) -> LargeSample:
        """The same degrees of freedom as `Sampling.df` and `Sampling.joint_df`."""
        units = min(squares.units for squares in self._dimensions)
        joint_df = units - 1 if self.sums.clustered else np.inf
        return LargeSample(joint_df if len(self._dimensions) > 1 else np.inf, joint_df)

    def uncertainty(self, plan: Plan, measure: Measure, values: Floats) -> Uncertainty:
        """Take the steps of inference/pipeline.py, without the rule for small samples."""
        sums = self.sums
        unclustered = self._of_estimates(sums.unclustered.products)
        covariances = [
            self._factor(squares) * self._of_estimates(squares.products)
            for squares in sums.clustered
        ]
        one_way = [
            Uncertainty.of(
                values,
                np.sqrt(np.diag(covariance).clip(min=0)),
                CovariancePart.from_matrix(covariance),
                method="analytic",
                description="analytic (H1 + H2 + H3)" if plan.stages else "Eicker-White errors",
                seed=plan.options.seed,
            )
            for covariance in covariances or [unclustered]
        ]
        errors = adjustments.summed(list(zip((1, 1, -1), one_way, strict=False)))
        errors = adjustments.with_degrees_of_freedom(errors, self._design_df)
        ranking = SummedRanking(
            sample_size=sums.unclustered.units,
            total=unclustered,
            of_h1=self._of_estimates(sums.of_h1),
            biases=np.asarray(self.loadings @ sums.bias),
        )
        errors = vanishing.widened(errors, ranking, measure.smallest_se)
        errors = adjustments.withheld(errors, np.isnan(values) | measure.withheld)
        return replace(errors, limits=measure.limits)

    def few_units(self, labels: Sequence[object], wanted: Mask) -> Iterator[Finding]:
        """Name the estimates that the rule for small samples would correct, if it could.

        An equation's variance is a sum of the units' parts v. It is as noisy as if it had
        (sum v)^2 / sum v^2 equal units (Satterthwaite 1946), each of which has a leverage of one
        over that number. An estimate gets the mean leverage of its equations.
        """
        variances = np.diag(self.sums.of_h1)
        parts = dense(self.loadings * self.loadings) * variances
        shares = parts / np.maximum(parts.sum(axis=1, keepdims=True), 1e-300)
        df = np.full(len(wanted), np.inf)
        is_short = np.zeros(len(wanted), dtype=bool)
        for squares in self._dimensions:
            of_equations = np.divide(
                squares.spread, variances**2, out=np.zeros(len(variances)), where=variances**2 > 0
            )
            leverage = np.clip(shares @ of_equations, 1e-9, 1)
            uncorrected = (1 - leverage) * self._factor(squares)
            is_short |= shortfalls(1 / leverage - 1, uncorrected, self._design_df.df) > TOO_SHORT
            df = np.minimum(df, 1 / leverage - 1)
        if np.any(is_short & wanted):
            yield Finding(
                "too_short",
                estimates=with_df(labels, df, is_short & wanted),
                unit="cluster" if self.sums.clustered else "row",
                cure=Finding("try_memory"),
            )


def small_levels(model: BlockModel) -> Iterator[Finding]:
    """Find levels of fe() that are so small that their effects take up much of the residuals.

    In a level of n rows, that is one n-th of their variance. A level of one row carries no
    estimate, and a level inside one cluster does no harm.
    """
    means = model.blueprint.solution.means
    if means is None:
        return
    outline = model.outline
    (levels,) = outline.layout.absorbed
    by_dimension = [levels.constant(codes) for codes in outline.rows.of_regression.clusters]
    is_harmless = np.any([np.zeros(len(levels), dtype=bool), *by_dimension], axis=0)
    carried = means.weights * (1 - 1 / means.sizes)
    lost = np.sum(carried * ~is_harmless / means.sizes) / max(carried.sum(), 1e-300)
    if lost > MOST_LOST:
        name = ":".join(map(str, levels.nodes))
        yield Finding("small_levels", name=name, share=1 - np.sqrt(1 - lost))
