"""A statistic whose influence is corrected for leverage.

The matrix (I - P_gg)^(-1/2) is symmetric, so u_g' e_g = a_g' (I - P_gg)^(-1/2) e_g. The correction
can therefore act on the residuals, once for all the estimates. It adds one more partial to H1.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Mask, Matrix
from rankreg._utils.linalg import dense, times_rows
from rankreg.inference.small_sample.rule import Dimension
from rankreg.statistic import (
    ByGroup,
    Differentiable,
    Equations,
    Partial,
    Regression,
    ResidualTerm,
    by_group_of,
    equations_of,
)


@dataclass(frozen=True)
class LeverageCorrected:
    """The estimates of `value`, unchanged, with a derivative that uses corrected residuals."""

    value: Differentiable
    terms: tuple[ResidualTerm, ...]
    """The regressions behind H1. Estimates that are not corrected have loadings of zero."""
    residual_changes: tuple[Floats, ...]
    """For each term's regression, what the correction adds to its residuals."""
    factors: Floats
    """The factor on each estimate's influence. The correction replaces G / (G - 1), so the sampling
    design leaves that out for all estimates. The factor is therefore the root of G / (G - 1) for an
    estimate that is not corrected, and one otherwise."""

    @classmethod
    def of(cls, value: Differentiable, dimension: Dimension, marked: Mask) -> "LeverageCorrected":
        """Correct the marked estimates, and leave the others as they are."""
        selecting = sparse.diags_array(marked.astype(float))
        terms = [term._replace(loadings=selecting @ term.loadings) for term in dimension.terms]
        changes = dimension.model.residual_changes
        factors = np.where(marked, 1.0, np.sqrt(dimension.cluster_factor))
        return cls(value, tuple(terms), tuple(changes), factors)

    @property
    def values(self) -> Floats:
        return self.value.values

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        yield from self.value.partials(contrast * self.factors)
        for (regression, loadings), change in zip(self.terms, self.residual_changes, strict=True):
            yield Partial("H1", times_rows(regression.moved_by_rows(contrast @ loadings), change))

    def by_group(self) -> ByGroup | None:
        form = by_group_of(self.value)
        if form is None or form.loadings is None:
            return form
        loadings = self.factors[:, None] * form.loadings
        shared = form.shared
        # The correction of the controls' own regression reaches all groups, as the controls do.
        for (regression, of_term), change in zip(self.terms, self.residual_changes, strict=True):
            if shared is not None and isinstance(regression, Regression):
                of_term = dense(of_term)
                is_same = of_term.shape == loadings.shape and np.allclose(
                    of_term, loadings, atol=1e-12
                )
                shared = _WithCorrection(shared, regression, change, is_same)
                loadings = loadings if is_same else np.hstack([loadings, of_term])
        return replace(form, shared=shared, loadings=loadings)

    def equations(self) -> Equations | None:
        """Return the corrected derivative as sparse equations, or None if it has no such form.

        Each regression's normal equations are appended to those of `value`, unless they are already
        its first ones. `starts` records where each regression's equations begin.
        """
        of_value = equations_of(self.value)
        ordinary = [each for each, _ in self.terms if isinstance(each, Regression)]
        if of_value is None or len(ordinary) < len(self.terms):
            return None
        loadings = [self.factors[:, None] * of_value.loadings]
        starts = []
        for term, regression in zip(self.terms, ordinary, strict=True):
            of_term = dense(term.loadings @ regression.inverse)
            if np.array_equal(of_term, loadings[0][:, : of_term.shape[1]]):
                starts.append(0)
            else:
                starts.append(sum(matrix.shape[1] for matrix in loadings))
                loadings.append(of_term)
        count = sum(matrix.shape[1] for matrix in loadings)

        def partials() -> Iterator[Partial]:
            for partial in of_value.partials:
                yield replace(partial, values=_among_equations(partial.values, 0, count))
            for each, change, start in zip(ordinary, self.residual_changes, starts, strict=True):
                by_equation = sparse.csr_array(each.columns).T
                yield Partial("H1", _among_equations(times_rows(by_equation, change), start, count))

        return Equations(np.hstack(loadings), partials())


@dataclass(frozen=True)
class _WithCorrection:
    """The coefficients of a regression, and what the correction adds to their influence."""

    coefficients: Differentiable
    regression: Regression
    change: Floats
    is_added: bool
    """Whether the two are added up. Otherwise the corrections follow as values of their own."""

    @property
    def values(self) -> Floats:
        values = self.coefficients.values
        return values if self.is_added else np.append(values, np.zeros(len(self.regression.upper)))

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        yield from self.coefficients.partials(contrast[:, : len(self.coefficients.values)])
        of_corrections = contrast[:, -len(self.regression.upper) :]
        yield Partial("H1", times_rows(self.regression.moved_by_rows(of_corrections), self.change))


def _among_equations(values: Matrix, start: int, count: int) -> Matrix:
    """Place a sparse matrix of equations by rows among `count` equations, from `start` on."""
    values = sparse.csc_array(values)
    layout = values.data, values.indices + start, values.indptr
    return sparse.csc_array(layout, (count, values.shape[1]))
