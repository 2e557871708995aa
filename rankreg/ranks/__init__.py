"""Every kind of rank: marginal, within cells, given by the data, and conditional on covariates.

A rank is estimated from the sample, so its noise belongs in each standard error. Every kind of
rank therefore supplies its values and also its correction, which says how the ranks move when the
weight of one row moves. The `Ranks` protocol below states what all kinds have in common.

Start with `ties.py`, which sorts a variable once, and `empirical.py`, which has the simplest ranks.
Then read `stage.py`, which connects ranks to the rows of a regression. Conditional ranks begin in
`conditional.py`, whose docstring names its helpers. `known.py` has ranks that the data already
hold, and `knots.py` a quicker correction for large samples.

The package sees only arrays, never a formula or a table.
"""

from typing import Protocol, Self

from rankreg._utils.arrays import Floats, Keys, Matrix
from rankreg.ranks.ties import TieGroups


class Ranks(Protocol):
    """The ranks of one variable under one set of row weights."""

    @property
    def values(self) -> Floats:
        """The rank of each row, from 0 to 1."""

    @property
    def omega(self) -> float:
        """The rule for ties: 0 gives tied rows their smallest rank, and 1 their largest."""

    @property
    def weights(self) -> Floats:
        """The weight of each row."""

    @property
    def ties(self) -> TieGroups:
        """The order of the rows, and which of them are tied."""

    def reweighted(self, weights: Floats) -> Self:
        """Return the ranks under other weights, such as a bootstrap draw's, without a new sort."""

    def with_omega(self, omega: float) -> Self:
        """Return the ranks under another rule for ties."""

    def bounds(self) -> tuple[Floats, Floats]:
        """Return F(y-) and F(y) for each row: the interval of ranks that its tie group covers.

        F(y) is the share of the weight at or below y, and F(y-) the share strictly below it.
        """

    def self_inclusion_bias(self, tied_weights: Floats, /) -> Floats:
        """Return how far each rank is lifted, on average, because its row is in the sample.

        `tied_weights` holds, for each row, its weight plus that of the rows of its cluster that
        tie with it.
        """

    def of(self, keys: Keys, given: Keys) -> Floats:
        """Return the ranks of new values, `keys`, against the fitted sample.

        `given` holds the cell of each new row or, for conditional ranks, its covariates.
        """

    def correction(self, gradient: Matrix) -> Floats:
        """Turn derivatives with respect to the ranks into derivatives with respect to the weights.

        `gradient` is estimates by rows, and so is the result. By the chain rule, an estimate whose
        derivative in the rank R_j is g_j has the derivative sum_j g_j dR_j/dw_i in the weight w_i.
        """
