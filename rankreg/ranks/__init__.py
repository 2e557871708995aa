"""Rank stages: marginal, within cells, and conditional by distribution regression."""

from typing import Protocol, Self

from rankreg._utils.arrays import Floats, Keys, Matrix
from rankreg.ranks.ties import TieGroups


class Ranks(Protocol):
    """The ranks of one variable under one set of row weights."""

    @property
    def values(self) -> Floats:
        """The rank of each row."""

    @property
    def omega(self) -> float:
        """The rule for ties: 0 gives a tie group its smallest rank, 1 its largest."""

    @property
    def weights(self) -> Floats:
        """The weight of each row."""

    @property
    def ties(self) -> TieGroups:
        """The sort behind the ranks."""

    def reweighted(self, weights: Floats) -> Self:
        """Rank again under other weights, with the same sort."""

    def with_omega(self, omega: float) -> Self:
        """Rank again under another rule for ties."""

    def bounds(self) -> tuple[Floats, Floats]:
        """Return F(y-) and F(y) for each row: the stretch of ranks that its tie group covers."""

    def excess(self, own_weights: Floats) -> Floats:
        """Return how far each rank is lifted, on average, because its row is in the sample.

        `own_weights` is the weight that each row, with its ties in its own cluster, brings.
        """

    def of(self, keys: Keys, given: Keys) -> Floats:
        """Rank new rows against the fitted sample. `given` holds their cells or covariates."""

    def correction(self, gradient: Matrix) -> Floats:
        """Carry derivatives in the ranks back to the weights.

        For each row g of `gradient`, return sum_j g_j dR_j/dw_i for every i.
        """
