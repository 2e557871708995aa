"""The mean and the noise of an estimated covariance in the working model, as degrees of freedom.

For one estimate they are Satterthwaite's. For several they are those of the approximate Hotelling
test (Pustejovsky and Tipton 2018), which gives the same for one.

Both need the covariance K_gh between the scores of every two units. Where few units carry an
estimate, that is computed exactly. Among many, sum_h K_gh^2 is taken as K_gg^2 / (1 - leverage),
which is exact for a mean and for effects of pairs, and needs no matrix of units by units.

The package's docstring defines P, U, K and w. A *direction* is an eigenvector of one unit's block
of P (directions.py). The *coordinates* of a contrast write its vector a as a combination of the
regressors in `Hat.columns`. They are held as contrasts by the coefficients of all the regressions.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Ints, Mask, Matrix, blocks
from rankreg._utils.linalg import combine, dense, gram
from rankreg._utils.progress import with_progress
from rankreg.inference import normal
from rankreg.inference.small_sample.directions import Directions, by_size
from rankreg.sampling.sampling import Sampling

_EXACT_BELOW = 50
"""K is formed exactly below this many degrees of freedom. Above it, a tenth more or less moves an
interval by under 0.3%."""
_MANY_ESTIMATES = 40
"""With more estimates than this, forming K for each would take longer than the fit."""
_EXACT_AMONG_MANY = 8
"""With so many estimates, this takes the place of _EXACT_BELOW. The approximation lengthens the
other intervals by about 1%."""
LEAST_SHOWN = 0.5
"""A row of extreme weight hides its noise even from corrected residuals. If those show less than
this share of a variance, K describes only the other rows, and would give far too many degrees."""
_MOST_SCORES = 600
"""The largest number of units times equations for which K is formed."""
_MOST_STEPS = 1e9
"""The most arithmetic operations that forming K may take."""
_NEGLIGIBLE = 1e-3
"""Where units are too many, those below this share of the largest one's variance stay out of K."""


class Precision(NamedTuple):
    """How well the variances of some estimates can be estimated.

    Each field has one entry for each estimate.
    """

    df: Floats
    """The degrees of freedom of the corrected variance."""
    uncorrected: Floats
    """The mean of the uncorrected variance, before any G / (G - 1), as a share of the true one."""
    lost: Floats
    """The share of the true variance that no residual shows, and so no correction restores."""


@dataclass(frozen=True)
class WorkingModel:
    """The directions of each regression that some estimates rest on, under one-way sampling.

    The errors of different regressions are taken as independent. Methods take `contrasts`: for each
    regression, a matrix of estimates by its coefficients, times the spread of its errors.
    """

    regressions: tuple[Directions, ...]
    sampling: Sampling

    @property
    def residual_changes(self) -> list[Floats]:
        """For each regression, what the correction adds to its residuals."""
        return [directions.residual_change for directions in self.regressions]

    def of_each(self, contrasts: Sequence[Matrix]) -> Precision:
        """Return the precision of each estimate on its own."""
        if contrasts[0].shape[0] <= _MANY_ESTIMATES:
            return self._precision(contrasts, _EXACT_BELOW)
        result = self._precision(contrasts, _EXACT_AMONG_MANY)
        # A few slopes among many dummies get the same as they would if fe() absorbed those.
        is_between = (result.df >= _EXACT_AMONG_MANY) & (result.df < _EXACT_BELOW)
        rest = np.flatnonzero(is_between & (result.lost < 0.5))
        if 0 < len(rest) <= _MANY_ESTIMATES:
            of_rest = [matrix[rest] for matrix in contrasts]
            result.df[rest] = self._precision(of_rest, _EXACT_BELOW).df
        return result

    def _precision(self, contrasts: Sequence[Matrix], exact_below: float) -> Precision:
        """Return `of_each`, with the exact formula below this many degrees of freedom."""
        count = contrasts[0].shape[0]
        frequency = self.sampling.unit_frequency
        result = Precision(np.empty(count), np.empty(count), np.empty(count))
        for block in with_progress(
            list(blocks(count, len(self._unit), cells=2**22)), "degrees of freedom"
        ):
            coordinates = self._coordinates([matrix[block] for matrix in contrasts])
            # This is each estimate's vector a, as estimates by directions.
            along = combine(coordinates, self._regressors)
            squares = along * along
            variances = squares @ self._by_unit["kept"]
            noise = variances * (squares @ self._by_unit["corrected"])
            kept = variances @ frequency
            lost = squares @ self._totals["lost"]
            total = np.maximum(kept + lost, 1e-300)
            with np.errstate(divide="ignore", invalid="ignore"):
                df = np.where(kept > 0, kept**2 / (noise @ frequency), np.inf)
            for place in np.flatnonzero((df < exact_below) & (kept > lost)):
                by_unit = [dense(matrix[[place]])[0] for matrix in (variances, noise)]
                # For one contrast B is a number, so tr(B)^2 + tr(B B) is twice its square.
                df[place] = self._refined(coordinates[[place]], by_unit[0], 2 * by_unit[1])
            result.df[block] = np.maximum(df, 1)
            result.lost[block] = lost / total
            result.uncorrected[block] = np.where(
                kept > 0, squares @ self._totals["uncorrected"] / total, 1 - lost / total
            )
        return result

    def of_joint_test(self, contrasts: Sequence[Matrix]) -> tuple[float, float]:
        """Return `df` and `uncorrected`, as in Precision, for the covariance of several at once."""
        coordinates = self._standardised(self._coordinates(contrasts))
        equations = len(coordinates)
        if not equations:
            return np.inf, 1.0
        units = len(self.sampling.unit_frequency)
        variances = np.zeros(units)
        noise = np.zeros(units)
        uncorrected = 0.0
        for members in by_size(self._unit, np.ones(units, dtype=bool), equations):
            along = (self._rows[members.ravel()] @ coordinates.T).reshape(*members.shape, -1)
            products = along @ along.mT
            squares = np.diagonal(products, axis1=1, axis2=2)
            kept = self._shares["kept"][members]
            corrected = self._shares["corrected"][members]
            unit = self._unit[members[:, 0]]
            variances[unit] = np.vecdot(squares, kept)
            # These are tr(B)^2 and tr(B B), for the covariance B of the unit's scores.
            noise[unit] = variances[unit] * np.vecdot(squares, corrected)
            noise[unit] += np.einsum("gr,grs,gs->g", kept, products**2, corrected)
            uncorrected += float(np.sum(squares * self._totals["uncorrected"][members]))
        df = float(equations * (equations + 1) / (noise @ self.sampling.unit_frequency))
        if df - equations < _EXACT_BELOW:
            df = self._refined(coordinates, variances, noise)
        return df, uncorrected / equations

    # The directions of all the regressions, one after another

    @cached_property
    def _unit(self) -> Ints:
        """The unit to which each direction belongs."""
        return np.concatenate([directions.unit for directions in self.regressions])

    @cached_property
    def _rows(self) -> Matrix:
        """The regressors, as directions by the coefficients of all the regressions."""
        return sparse.block_diag([part.regressors for part in self.regressions], format="csr")

    @cached_property
    def _regressors(self) -> Matrix:
        """The matrix `_rows`, dense or sparse, whichever is quicker to multiply."""
        is_dense = self._rows.nnz > 0.25 * np.prod(self._rows.shape)
        return dense(self._rows) if is_dense else sparse.csc_array(self._rows)

    def _coordinates(self, contrasts: Sequence[Matrix]) -> Floats:
        """Return the contrasts' coordinates, with those of all the regressions side by side."""
        pairs = zip(contrasts, self.regressions, strict=True)
        return np.hstack([dense(matrix @ part.hat.coordinates.T) for matrix, part in pairs])

    @cached_property
    def _shares(self) -> dict[str, Floats]:
        """What a squared coordinate along each direction adds to four kinds of variance.

        The true variance is "kept" plus "lost". It is lost along directions of leverage one, whose
        residuals are always zero. "uncorrected" is the mean of the usual estimate of the variance,
        and "corrected" is the error's variance times the squared correction.
        """
        variance = np.concatenate([part.error_covariance.diagonal() for part in self.regressions])
        leverage = np.concatenate([part.leverage for part in self.regressions])
        correction = np.concatenate([part.correction for part in self.regressions])
        return {
            "kept": variance * (correction > 0),
            "lost": variance * (correction == 0),
            "uncorrected": variance * (1 - leverage),
            "corrected": variance * correction**2,
        }

    @cached_property
    def _totals(self) -> dict[str, Floats]:
        """The `_shares`, each multiplied by the number of units that its row stands for."""
        frequency = self.sampling.unit_frequency[self._unit]
        return {kind: shares * frequency for kind, shares in self._shares.items()}

    @cached_property
    def _by_unit(self) -> dict[str, Matrix]:
        """Two of the `_shares` as sparse matrices, directions by units, to sum within units."""
        layout = self._unit, np.arange(len(self._unit) + 1)
        shape = len(self._unit), len(self.sampling.unit_frequency)
        return {
            kind: sparse.csr_array((self._shares[kind], *layout), shape)
            for kind in ("kept", "corrected")
        }

    def _standardised(self, coordinates: Floats) -> Floats:
        """Return independent combinations of the contrasts, whose covariance is the identity."""
        vcov = coordinates @ gram(self._regressors, self._totals["kept"]) @ coordinates.T
        variances, axes = normal.principal_axes(vcov)
        scale = np.sqrt(np.maximum(np.diag(vcov), 1e-300))
        return np.asarray((axes / np.sqrt(variances)).T / scale @ coordinates)

    # The exact formula

    def _refined(self, coordinates: Floats, variances: Floats, noise: Floats) -> float:
        """Return the degrees of freedom, with K exact among the units that carry the variance.

        Let B be the covariance of one unit's scores, contrasts by contrasts. `variances` holds each
        unit's approximate tr(B), and `noise` its approximate tr(B)^2 + tr(B B). With several
        contrasts, the `coordinates` must come from `_standardised`.
        """
        equations = len(coordinates)
        frequency = self.sampling.unit_frequency
        carries = self._carriers(variances, equations)
        # The other units are taken to share the variance alike among the contrasts.
        vcov = np.eye(equations) * (frequency @ (variances * ~carries)) / equations
        total_noise = frequency @ (noise * ~carries)
        if not carries.any():
            return float(equations * (equations + 1) * vcov[0, 0] ** 2 / total_noise)
        true_variance = frequency @ variances
        from_true_variances = (equations + 1) / equations * true_variance**2 / (frequency @ noise)
        within, between = self._score_covariances(coordinates, carries)
        frequency = frequency[carries].astype(float)
        units = np.arange(len(frequency))
        diagonal_blocks = within + between[units, :, units]
        vcov += np.einsum("g,gst->st", frequency, diagonal_blocks)
        if np.trace(vcov) < LEAST_SHOWN * true_variance:
            return float(from_true_variances)
        total_noise /= (np.trace(vcov) / equations) ** 2
        inverse = np.linalg.pinv(vcov, hermitian=True)

        def squares(covariances: Floats) -> Floats:
            """Return tr(B)^2 + tr(B B) for blocks B in the last two axes, once standardised."""
            standardised = covariances @ inverse
            traces = np.trace(standardised, axis1=-2, axis2=-1)
            return np.asarray(traces**2 + np.sum(standardised * standardised.mT, axis=(-2, -1)))

        # Two observations of one row are different units, so `between` holds for them too.
        of_pairs = squares(between.transpose(0, 2, 1, 3))
        total_noise += frequency @ of_pairs @ frequency
        total_noise += frequency @ (squares(diagonal_blocks) - np.diag(of_pairs))
        return float(equations * (equations + 1) / total_noise)

    def _carriers(self, variances: Floats, equations: int) -> Mask:
        """Mark the units among which K can be exact: all, or those that matter, or none."""
        width = sum(part.columns.shape[1] for part in self.regressions)
        if all(part.is_exact for part in self.regressions):
            for least in (1e-12, _NEGLIGIBLE):
                carries = variances > least * variances.max()
                scores = equations * int(carries.sum())
                if scores <= _MOST_SCORES and scores**2 * width <= _MOST_STEPS:
                    return np.asarray(carries)
        return np.zeros(len(variances), dtype=bool)

    def _score_covariances(self, coordinates: Floats, carries: Mask) -> tuple[Floats, Floats]:
        """Return K, among the units that `carries` marks, as two parts that add up to it.

        The first is U' diag(w) U, the covariance that the scores would have if the errors
        themselves were seen. It is zero between units, so its axes are unit, contrast and contrast.
        The second is what the use of residuals adds to that. Its axes are unit, contrast, unit and
        contrast.
        """
        equations = len(coordinates)
        count = int(carries.sum())
        place_of_unit = np.cumsum(carries) - 1
        within = np.zeros((count, equations, equations))
        between = np.zeros((count * equations, count * equations))
        ends = np.cumsum([part.regressors.shape[1] for part in self.regressions])
        pieces = np.split(coordinates, ends[:-1], axis=1)
        for part, piece in zip(self.regressions, pieces, strict=True):
            members = np.flatnonzero(carries[part.unit])
            corrected = (part.regressors[members] @ piece.T) * part.correction[members, None]
            places = place_of_unit[part.unit[members]]
            mixed = part.error_covariance[members][:, members] @ corrected
            np.add.at(within, places, corrected[:, :, None] * mixed[:, None, :])
            # U', with a line for each unit and contrast, and a column for each direction.
            lines = (places[:, None] * equations + np.arange(equations)).ravel()
            layout = corrected.ravel(), lines, equations * np.arange(len(members) + 1)
            scores = sparse.csc_array(layout, (len(between), len(members)))
            between += _through_the_fit(part, scores, members)
        return within, between.reshape(count, equations, count, equations)


def _through_the_fit(directions: Directions, scores: Matrix, members: Ints) -> Floats:
    """Return what using residuals, in place of errors, adds to the covariance of the scores.

    With W = diag(w), that is U' (I - P) W (I - P) U - U' W U = U' (P W P - P W - W P) U.

    `members` lists the directions that belong to the units in question. `scores` is U', with a row
    for each pair of a unit and a contrast, and a column for each member. The result is square, with
    a row for each of the same pairs.
    """
    hat = directions.hat
    projected = dense(scores @ directions.columns[members])
    # Hat writes P as F M F'. So far `projected` is U'F, and next it becomes U'F M. Only its first
    # `width` columns change, because the rest of M is an identity. Columns of zeros are skipped.
    width = len(hat.root)
    used = np.flatnonzero(projected[:, :width].any(axis=0))
    projected[:, :width] = projected[:, used] @ hat.inverse[used]
    used = np.flatnonzero(projected.any(axis=0))
    coefficients = projected[:, used]
    # `crossed` is U' W P U, and `fitted` is U' P W P U.
    crossed = dense(scores @ directions.weighted_columns[members])[:, used] @ coefficients.T
    fitted = coefficients @ (directions.weighted_gram @ projected.T)[used]
    return np.asarray(fitted - crossed - crossed.T)
