"""The contract between estimators and inference: every statistic is a function of row weights.

The bootstrap computes a statistic under other weights. Analytic inference asks for its derivative,
which has three parts, named as in Chetverikov and Wilhelm. H1 is the direct effect of a row's
weight, as if the ranks were known. The weight also moves the ranks of all other rows: H2 is the
effect of that through the residuals, and H3 is its effect through the regressors.

A "partial" is one partial derivative among these. A "contrast" is a matrix with a column for each
estimate, whose rows are the linear combinations of the estimates that are asked for.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
from scipy import linalg, sparse

from rankreg._utils.arrays import MANY_GROUPS, Floats, Ints, Matrix
from rankreg._utils.linalg import combine, dense
from rankreg.errors import Degenerate
from rankreg.ranks.stage import RankStage

_STEP = 1e-30
"""The complex step of `jacobian`. Nothing is subtracted, so it can be too small to cause error."""


class Distributions(Protocol):
    """What every statistic is computed from: the ranks, or for me() a model of the true values."""

    @property
    def all_weights(self) -> Floats:
        """The weight of each row that is ranked, whether or not it enters the regression."""

    def reweighted(self, weights: Floats) -> Self:
        """Estimate the same again under other values of `all_weights`."""


@runtime_checkable
class Restorable(Distributions, Protocol):
    """Distributions that are slow to fit and small to store, so all measures share their draws."""

    def saved(self) -> Any:
        """Return the fitted parameters, which are all that `restored` needs besides the weights."""

    def restored(self, saved: Any, weights: Floats) -> Self:
        """Rebuild the distributions that were fitted under `weights`, without fitting again."""


@runtime_checkable
class PartiallyIdentified(Distributions, Protocol):
    """Distributions that may be only partially identified, as with an error of unknown size."""

    @property
    def extremes(self) -> Sequence[Distributions]:
        """The distributions at each end of the identified set, or none if it is a single point."""


Part = Literal["H1", "H2", "H3"]


@dataclass(frozen=True)
class Partial:
    """A partial derivative, with a row for each estimate and a column for each regression row.

    It is taken in the ranks of `stage` or, without one, in the weights. Only the coefficients tell
    H2 from H3 (see Fit.influence); other statistics call every partial in ranks H2.
    """

    part: Part
    values: Matrix
    stage: RankStage | None = None


class Value(Protocol):
    """What a statistic returns under one set of weights."""

    @property
    def values(self) -> Floats:
        """The estimates. NaN marks one that these weights leave undefined."""


@runtime_checkable
class Differentiable(Value, Protocol):
    """A value that has analytic standard errors."""

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        """Yield the partial derivatives of contrast @ values."""


@dataclass(frozen=True)
class Equations:
    """A derivative as combinations of equations that each involve few rows, as a group's do."""

    loadings: Floats
    """How each estimate moves with each equation, as estimates by equations."""
    partials: Iterator[Partial]
    """The partial derivatives of the equations, which are sparse."""


@runtime_checkable
class Factorable(Protocol):
    """A value whose derivative may have the form of `Equations`."""

    def equations(self) -> Equations | None:
        """Return the derivative of the values in that form, or None if it is not sparse."""


def equations_of(value: Value) -> Equations | None:
    """Return the derivative of a value as sparse equations, or None if it has no such form."""
    return value.equations() if isinstance(value, Factorable) else None


@dataclass(frozen=True)
class ByGroup:
    """Estimates that each depend directly on the rows of only one of very many groups.

    The other rows move them through the ranks, and through the coefficients of common controls.
    """

    codes: Ints
    """The group of each row of the regression."""
    places: Ints
    """The numbers of those estimates, as layers by groups. A layer has one for each group."""
    shared: Differentiable | None = None
    """The coefficients of the common controls."""
    loadings: Matrix = None
    """How each estimate moves with each of those, as all estimates by controls."""

    @classmethod
    def in_order(cls, codes: Ints, groups: int, estimates: int) -> "ByGroup | None":
        """Describe estimates that run over the groups first, or return None if those are few."""
        if groups < MANY_GROUPS:
            return None
        return cls(codes, np.arange(estimates).reshape(groups, -1).T)

    @property
    def count(self) -> int:
        return len(self.places[0])

    def loadings_of(self, places: Ints) -> Floats:
        return np.empty((len(places), 0)) if self.shared is None else dense(self.loadings[places])

    def combined(self, combinations: Matrix, codes: Ints) -> "ByGroup | None":
        """Describe combinations of the estimates, which run over the groups of `codes` first."""
        if codes is not self.codes and not np.array_equal(codes, self.codes):
            return None
        places = np.arange(combinations.shape[0]).reshape(self.count, -1).T
        loadings = None if self.loadings is None else dense(combinations @ self.loadings)
        return ByGroup(codes, places, self.shared, loadings)


@runtime_checkable
class Separable(Protocol):
    """A value that may have the form of `ByGroup`."""

    def by_group(self) -> ByGroup | None:
        """Return that form, or None if the groups are few or have rows in common."""


def by_group_of(value: Value) -> ByGroup | None:
    return value.by_group() if isinstance(value, Separable) else None


@dataclass(frozen=True)
class Combinations:
    """Linear combinations of the values of a statistic."""

    source: Differentiable
    matrix: Matrix
    """Combinations by the source's values."""

    @cached_property
    def values(self) -> Floats:
        return np.asarray(self.matrix @ np.nan_to_num(self.source.values))

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        return self.source.partials(dense(contrast @ self.matrix))


@dataclass(frozen=True, eq=False)
class Regression:
    """A weighted least-squares fit, as far as the rule for small samples needs to know it."""

    columns: Matrix
    """The regressors X, net of any absorbed effects. With instruments, their projections."""
    upper: Floats
    """The triangular factor of X'WX."""
    weights: Floats
    residuals: Floats
    absorbed: Sequence[Ints] = ()
    """Each row's level in each factor of absorbed effects."""

    @cached_property
    def inverse(self) -> Floats:
        """The inverse of X'WX."""
        triangle = np.triu(linalg.lapack.dpotri(self.upper)[0])
        return np.asarray(triangle + np.triu(triangle, 1).T)

    def moved_by_rows(self, contrast: Matrix) -> Matrix:
        """Return c (X'WX)^-1 x_i for each contrast c and row i, as contrasts by rows."""
        return combine(dense(contrast) @ self.inverse, self.columns)


@dataclass(frozen=True, eq=False)
class GroupRegression:
    """A separate fit within each group, on a constant and perhaps one centred regressor.

    Its coefficients are the mean in each group, and then the slope in each.
    """

    codes: Ints
    """The group of each row, numbered from 0."""
    count: int
    weights: Floats
    residuals: Floats
    centred: Floats | float = 0.0
    """The regressor, less its mean in the group. Without one, the slopes play no part."""
    of_controls: Floats | float = 0.0
    """Each row's leverage in any common controls, for one unit of its weight."""

    @cached_property
    def squares(self) -> Floats:
        """The diagonal of X'WX, as two by groups. A column of zeros gets infinity."""
        terms = (self.weights, self.weights * self.centred**2)
        totals, squares = (np.bincount(self.codes, term, self.count) for term in terms)
        return np.where([totals > 0, squares > 1e-12 * totals], [totals, squares], np.inf)

    def moved_by_rows(self, contrast: Matrix) -> Floats:
        """Return c (X'WX)^-1 x_i for each contrast c and row i, as contrasts by rows."""
        scaled = dense(contrast).reshape(-1, 2, self.count) / self.squares
        return np.asarray(scaled[:, 0, self.codes] + scaled[:, 1, self.codes] * self.centred)

    def restricted(self, groups: Ints, rows: Ints | slice) -> tuple[Regression, Ints]:
        """Return the fit of some groups, whose rows these are, as an ordinary regression.

        Also return which of the coefficients it has.
        """
        codes = np.searchsorted(groups, self.codes[rows])
        columns = np.ones((len(codes), 1))
        kept = groups
        if np.ndim(self.centred):
            columns = np.column_stack([columns, np.asarray(self.centred)[rows]])
            kept = np.concatenate([groups, self.count + groups])
        if len(groups) > 1:
            width = columns.shape[1]
            places = (codes[:, None] + len(groups) * np.arange(width)).ravel()
            layout = columns.ravel(), places, width * np.arange(len(codes) + 1)
            columns = sparse.csr_array(layout, (len(codes), len(kept))).tocsc()
        squares = self.squares.ravel()[kept]
        upper = np.diag(np.sqrt(np.where(np.isinf(squares), 1, squares)))
        return Regression(columns, upper, self.weights[rows], self.residuals[rows]), kept

    def term(self, loadings: Matrix) -> "ResidualTerm":
        """Return the term with these loadings. With few groups, it is an ordinary regression."""
        if self.count >= MANY_GROUPS:
            return ResidualTerm(self, loadings)
        regression, kept = self.restricted(np.arange(self.count), slice(None))
        return ResidualTerm(regression, sparse.csr_array(loadings)[:, kept])


def mean_term(
    values: Floats, codes: Ints, groups: int, weights: Floats, repeats: int = 1
) -> "ResidualTerm":
    """Describe estimates that are each group's mean of the values, `repeats` times for each."""
    totals = np.bincount(codes, weights, groups)
    means = np.bincount(codes, weights * values, groups) / np.where(totals > 0, totals, 1.0)
    loadings = sparse.kron(sparse.eye_array(groups, 2 * groups), np.ones((repeats, 1)), "csr")
    regression = GroupRegression(codes, groups, weights, values - means[codes])
    return regression.term(sparse.csr_array(loadings))


class ResidualTerm(NamedTuple):
    """A part of H1 that comes from a regression. In row i, it is loadings (X'WX)^-1 x_i e_i."""

    regression: Regression | GroupRegression
    loadings: Matrix
    """How each estimate moves with each of the regression's coefficients."""

    def spread(self) -> float:
        """Return the root mean square of the residuals, or a tiny number if they are all zero."""
        residuals = np.nan_to_num(self.regression.residuals)
        squares = np.average(residuals**2, weights=self.regression.weights)
        return max(float(np.sqrt(squares)), 1e-30)


@runtime_checkable
class HasResiduals(Protocol):
    """A value whose standard errors the rule for small samples can correct."""

    def residual_terms(self) -> list[ResidualTerm]:
        """Return the parts of H1 that leverage makes too small, and that can be corrected."""


def residual_terms_of(value: Value) -> list[ResidualTerm]:
    """Return the parts of a value's H1 that can be corrected for leverage, if it has any."""
    return value.residual_terms() if isinstance(value, HasResiduals) else []


@dataclass(frozen=True)
class Numbers:
    """The value of a statistic that has no derivative, so that its errors need the bootstrap."""

    values: Floats


class Statistic(Protocol):
    """A function from the distributions, under any weights, to a value."""

    def __call__(self, distributions: Any, /) -> Value: ...


def jacobian(function: Callable[[Any], Any], at: Floats) -> Floats:
    """Differentiate along the first axis of `at`, by a complex step, which has no rounding error.

    The result has the function's own shape, with the inputs added as a last axis.
    """
    steps = np.eye(len(at)).reshape(len(at), len(at), *[1] * (at.ndim - 1))
    return np.stack([np.imag(function(at + 1j * _STEP * step)) / _STEP for step in steps], axis=-1)


@dataclass(frozen=True)
class Composed:
    """A smooth function of the values of other statistics, by the chain rule."""

    parts: tuple[Differentiable, ...]
    values: Floats
    derivative: Floats
    """The derivative of the values (rows) in the values of all parts (columns)."""

    @classmethod
    def of(cls, function: Callable[[Any], Any], *parts: Differentiable) -> "Composed":
        """Apply a function, which must accept complex numbers, to the parts' joined values."""
        inputs = np.concatenate([part.values for part in parts])
        if np.isnan(inputs).any():
            raise Degenerate("a rank takes a single value in the sample")
        return cls(parts, function(inputs), jacobian(function, inputs))

    def _by_part(self, derivative: Floats) -> Iterator[tuple[Differentiable, Floats]]:
        """Yield each part, with its columns of a derivative in all their values."""
        ends = np.cumsum([len(part.values) for part in self.parts])
        return zip(self.parts, np.split(derivative, ends[:-1], axis=1), strict=True)

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        for part, in_part in self._by_part(contrast @ self.derivative):
            yield from part.partials(in_part)

    def residual_terms(self) -> list[ResidualTerm]:
        return [
            ResidualTerm(regression, in_part @ loadings)
            for part, in_part in self._by_part(self.derivative)
            for regression, loadings in residual_terms_of(part)
        ]
