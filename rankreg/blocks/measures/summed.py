"""What a measure by blocks returns, and what the measures share."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Matrix
from rankreg.blocks.covariance import Covariance
from rankreg.blocks.influence import BlockEquations, influence_sums
from rankreg.blocks.model import BlockModel
from rankreg.estimators.least_squares import normal_equation_partials
from rankreg.measures.definition import Measure
from rankreg.model import RankedModel
from rankreg.statistic import Partial


@dataclass(frozen=True)
class Summed:
    """A measure, with its values in the whole table."""

    measure: Measure
    values: Floats
    covariance: Covariance | None
    """None if the fit has inference="none"."""


def covariance_of(
    model: BlockModel, equations: BlockEquations, loadings: Matrix
) -> Covariance | None:
    if model.outline.plan.inference == "none":
        return None
    return Covariance(influence_sums(model, equations), loadings)


@dataclass(frozen=True)
class CoefficientEquations:
    """The equations behind the coefficients.

    For sparse columns these are the normal equations, which are sparse too. Otherwise they are the
    coefficients themselves, which loses no digits where columns are nearly collinear.
    """

    model: BlockModel

    @property
    def is_sparse(self) -> bool:
        return self.model.blueprint.solution.is_sparse

    @property
    def count(self) -> int:
        return len(self.model.blueprint.solution.coefficients)

    @cached_property
    def _inverse(self) -> Floats:
        return self.model.outline.fit.normal_solution(np.eye(self.count))

    @property
    def combinations(self) -> Matrix:
        """The equations, as combinations of the normal equations."""
        return sparse.eye_array(self.count, format="csr") if self.is_sparse else self._inverse

    @property
    def loadings(self) -> Floats:
        return self._inverse if self.is_sparse else np.eye(self.count)

    def covariance(self) -> Covariance | None:
        partials = partial(_of_coefficients, self.combinations)
        equations = BlockEquations(partials, (self.count,), self.is_sparse)
        return covariance_of(self.model, equations, self.loadings)


def _of_coefficients(combinations: Matrix, model: RankedModel) -> list[Iterator[Partial]]:
    return [normal_equation_partials(model.fit, combinations)]
