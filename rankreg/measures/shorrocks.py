"""Shorrocks' (1978) index of mobility: (bins - trace) / (bins - 1) of the transition matrix."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from rankreg._utils.arrays import Floats, Matrix
from rankreg._utils.linalg import dense
from rankreg.measures import origins, pairs
from rankreg.measures.definition import ON_RANKS, Measure, limits_of, measure, product_index
from rankreg.measures.transition_matrix import transition_matrix
from rankreg.model import RankedModel
from rankreg.statistic import (
    ByGroup,
    Differentiable,
    Numbers,
    Partial,
    Statistic,
    Value,
    by_group_of,
)


@measure(ON_RANKS, needs_draws=True, bins=origins.bins_check(2), regressor=pairs.regressor_name)
def shorrocks(model: RankedModel, bins: origins.Edges, regressor: str | None) -> Measure:
    stage = pairs.regressor_stage(model, regressor)
    matrix = transition_matrix.built(model, bins=bins, regressor=regressor)
    groups = pairs.group_labels(model, stage)
    count = len(bins) - 1
    return Measure(
        f"Shorrocks' index over {count} bins, {pairs.pair_name(model, stage)}"
        + origins.in_title(bins, model.plan.options.scale),
        product_index(groups) if groups else pd.Index(["shorrocks"]),
        Shorrocks(matrix.statistic, count),
        matrix.findings,
        limits=limits_of(model, 0, count / (count - 1)),
        groups=matrix.groups,
        group_codes=matrix.group_codes,
        if_undefined="One of its origins has no rows. Use fewer bins.",
    )


@dataclass(frozen=True)
class Shorrocks:
    """The index of each group's transition matrix. It has a derivative if the matrix has one."""

    transitions: Statistic
    bins: int

    def __call__(self, distributions: Any) -> Value:
        matrices = self.transitions(distributions)
        bins = self.bins
        traces = np.trace(matrices.values.reshape(-1, bins, bins), axis1=1, axis2=2)
        values = (bins - traces) / (bins - 1)
        if not isinstance(matrices, Differentiable):
            return Numbers(values)
        # Each index depends only on the diagonal of its own group's matrix.
        of_diagonal = np.eye(bins).reshape(1, -1) / (1 - bins)
        jacobian = sparse.kron(sparse.eye_array(len(values)), of_diagonal, "csr")
        return ShorrocksValue(matrices, sparse.csr_array(jacobian), values)


@dataclass(frozen=True)
class ShorrocksValue:
    matrices: Differentiable
    jacobian: Matrix
    """The derivative of the indices in the shares."""
    values: Floats

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        return self.matrices.partials(dense(contrast @ self.jacobian))

    def by_group(self) -> ByGroup | None:
        form = by_group_of(self.matrices)
        return form and form.combined(self.jacobian, form.codes)
