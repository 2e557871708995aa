"""Regressions with a line for each of very many groups, such as r(y) ~ r(x):tract + age.

Each line has a closed form, so such a regression needs no matrix of groups by groups. The other
regressors, called the controls, are first taken net of the lines (Frisch, Waugh and Lovell).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rankreg._utils import linalg
from rankreg._utils.arrays import Floats, Ints, Mask, Matrix
from rankreg._utils.linalg import Selection

_CONSTANT = 1e-14
"""A rank is constant in a group if its variance is below this share of its mean square."""


@dataclass(frozen=True)
class Lines:
    """Where each group's line, and the controls, lie among the columns of a model matrix."""

    codes: Ints
    """The group of each row."""
    stage: int
    """The stage of the ranked regressor."""
    intercepts: Ints
    """The column of each group's intercept."""
    slopes: Ints
    """The column of each group's slope."""
    controls: Ints
    """The other columns."""

    @property
    def count(self) -> int:
        return len(self.slopes)

    @property
    def width(self) -> int:
        """The number of all columns."""
        return 2 * self.count + len(self.controls)

    def sums(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.codes, values, self.count), dtype=float)

    def at(self, rank: float) -> Matrix:
        """Return the combinations of the columns that give each group's line at one rank."""
        places = np.column_stack([self.intercepts, self.slopes]).ravel()
        layout = np.tile([1.0, rank], self.count), places, 2 * np.arange(self.count + 1)
        return sparse.csr_array(layout, (self.count, self.width))

    def among(self, kept: Ints) -> "Lines":
        """Return the same for a matrix of only the `kept` columns, which include all the lines."""
        intercepts = np.searchsorted(kept, self.intercepts)
        slopes = np.searchsorted(kept, self.slopes)
        controls = np.flatnonzero(np.isin(kept, self.controls))
        return Lines(self.codes, self.stage, intercepts, slopes, controls)


@dataclass(frozen=True)
class WithinGroups:
    """Fits each group's line to any variable, at one set of ranks and weights."""

    lines: Lines
    weights: Floats
    centred: Floats
    """Each row's rank, less the mean rank of its group."""
    mean_ranks: Floats
    totals: Floats
    """Each group's weight, or infinity if a draw has left it none."""
    squares: Floats
    """Each group's weighted sum of `centred` squared, or infinity if its rank is constant."""

    @classmethod
    def of(cls, lines: Lines, ranks: Floats, weights: Floats) -> "WithinGroups":
        totals = lines.sums(weights)
        totals[totals <= 0] = np.inf
        mean_ranks = lines.sums(weights * ranks) / totals
        centred = ranks - mean_ranks[lines.codes]
        squares = lines.sums(weights * centred**2)
        squares[squares / totals <= _CONSTANT * mean_ranks**2] = np.inf
        return cls(lines, weights, centred, mean_ranks, totals, squares)

    @property
    def has_line(self) -> Mask:
        return np.asarray(np.isfinite(self.squares))

    def regress(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the lines' coefficients, in their places among all columns, and the residuals."""
        lines = self.lines
        weighted = self.weights * values
        means = lines.sums(weighted) / self.totals
        slopes = lines.sums(weighted * self.centred) / self.squares
        coefficients = np.zeros(lines.width)
        coefficients[lines.intercepts] = means - slopes * self.mean_ranks
        coefficients[lines.slopes] = slopes
        return coefficients, values - means[lines.codes] - slopes[lines.codes] * self.centred

    def net_controls(self, matrix: Matrix) -> tuple[Floats, Floats]:
        """Return the controls of a model matrix net of the lines, and the columns that make them.

        The first result is rows by controls, and equals `matrix` times the second.
        """
        lines = self.lines
        net = np.asfortranarray(linalg.dense(matrix[:, lines.controls]))
        combinations = np.zeros((lines.width, len(lines.controls)))
        for number, place in enumerate(lines.controls):
            size = self.weights @ net[:, number] ** 2
            coefficients, net[:, number] = self.regress(net[:, number])
            combinations[:, number] = -coefficients
            combinations[place, number] = 1
            if self.weights @ net[:, number] ** 2 <= linalg.COLLINEAR**2 * size:
                net[:, number] = 0  # only rounding errors were left
        return net, combinations

    def independent_columns(self, matrix: Matrix) -> Selection:
        """Keep all lines, and each control that the lines and the earlier controls leave open."""
        weights = self.weights
        net, combinations = self.net_controls(matrix)
        of_controls = linalg.select_columns(net, weights)
        dropped = self.lines.controls[of_controls.dropped]
        kept = np.setdiff1d(np.arange(self.lines.width), dropped)
        relation = -null_combinations(combinations, of_controls)[kept]
        scale = np.sqrt(weights @ matrix[:, dropped].power(2) / weights.sum())
        return Selection(kept, dropped, relation, scale)


def null_combinations(combinations: Floats, of_controls: Selection) -> Floats:
    """Return, for each collinear control, a combination of all columns that is zero in each row."""
    through_others = combinations[:, of_controls.kept] @ of_controls.relation
    return np.asarray(combinations[:, of_controls.dropped] - through_others)
