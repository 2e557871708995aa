"""Linear quantile regression at many levels at once (Portnoy and Koenker, 1997).

An interior point method solves the linear programme. On long data it sees only a *band* of rows
near a guess at each quantile. The other rows are summed into one row above and one below, which
gives the exact solution if none of them ends up on the other side of it.
"""

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg.errors import Degenerate

_MAX_ITERATIONS = 100
"""The interior point method usually needs a few dozen at most."""
_TOLERANCE = 1e-10
"""A problem is solved once its duality gap is this small, relative to the typical residual."""
_STEP_FRACTION = 0.9995
"""A step goes at most this far toward the boundary, so that every variable stays positive."""
_LARGEST_GUESS = 1e100
"""A guess is cut off here, so that its residuals cannot overflow. It only chooses the band."""


def quantile_regression(
    design: Floats, outcome: Floats, weights: Floats, levels: Floats, guess: Floats | None = None
) -> Floats:
    """Return the coefficients, levels by columns. A `guess` of the same shape saves time."""
    rows, width = design.shape
    # The check loss of a row is proportional to its scale, so weights can multiply the rows.
    table = np.column_stack([design, outcome]) * (weights / weights.mean())[:, None]
    if guess is None:
        coefficients = np.zeros((len(levels), width))
        band_size = rows
    else:
        coefficients = guess.clip(-_LARGEST_GUESS, _LARGEST_GUESS)
        band_size = int(4 * np.sqrt(width * rows))

    pending = np.arange(len(levels))
    while len(pending) and 2 * band_size < rows:
        residuals = outcome - coefficients[pending] @ design.T
        tables, signs = _reduced_to_bands(table, residuals, band_size)
        solutions = _interior_point(tables, levels[pending])
        on_wrong_side = np.sum(signs * (outcome - solutions @ design.T) < 0, axis=1)
        # If the band missed the quantile altogether, its solution is no better as a guess.
        is_better = on_wrong_side < band_size
        coefficients[pending[is_better]] = solutions[is_better]
        pending = pending[on_wrong_side > 0]
        band_size *= 2
    for level in pending:
        coefficients[level] = _interior_point(table[None], levels[[level]])[0]
    return coefficients


def _reduced_to_bands(table: Floats, residuals: Floats, band_size: int) -> tuple[Floats, Floats]:
    """For each level, keep the rows with the smallest residuals, and sum the others by sign.

    `residuals` is levels by rows. Return one table for each level, and the sign that each residual
    is assumed to keep, which is zero within the band.
    """
    band = np.argpartition(np.abs(residuals), band_size, axis=1)[:, :band_size]
    signs = np.where(residuals > 0, 1.0, -1.0)
    np.put_along_axis(signs, band, 0, axis=1)
    sums = np.stack([(signs > 0) @ table, (signs < 0) @ table], axis=1)
    return np.concatenate([table[band], sums], axis=1), signs


def _interior_point(tables: Floats, levels: Floats) -> Floats:
    """Solve one quantile regression for each level, and return levels by coefficients.

    `tables` is levels by rows by columns, with the outcome y after the columns of X. The linear
    programme maximises y'a over 0 <= a <= 1, subject to X'a = (1 - level) X'1. The multipliers of
    that constraint are the coefficients `beta`. Those of the bounds on a are `above` and `below`,
    which end as the positive and the negative part of each residual. Steps follow Mehrotra's
    predictor-corrector method, and `d_name` is the direction in which `name` moves.
    """
    x, y = tables[..., :-1], tables[..., -1]
    a = np.broadcast_to(1 - levels[:, None], y.shape).copy()
    slack = 1 - a
    beta, fitted = _weighted_least_squares(x, y, np.ones_like(y))
    typical_residual = np.abs(y - fitted).mean(axis=1, keepdims=True) + 1e-12
    above = np.maximum(y - fitted, 0) + 0.1 * typical_residual
    below = np.maximum(fitted - y, 0) + 0.1 * typical_residual

    for _ in range(_MAX_ITERATIONS):
        gap = np.mean(a * below + slack * above, axis=1, keepdims=True)
        unfinished = gap > _TOLERANCE * typical_residual
        if not unfinished.any():
            return beta
        weights = 1 / (above / slack + below / a)
        # These are the goals for a * below and slack * above. The predictor aims at zero, and how
        # far it gets sets the goals of the corrector, whose step is the one that is taken.
        goal_below = np.zeros_like(y)
        goal_above = np.zeros_like(y)
        for _ in ("predictor", "corrector"):
            target = (goal_below / a - below) - (goal_above / slack - above)
            d_beta, d_fitted = _weighted_least_squares(x, target, weights)
            d_a = weights * (target - d_fitted)
            d_below = (goal_below - below * d_a) / a - below
            d_above = (goal_above + above * d_a) / slack - above
            primal_step = unfinished * _step_length((a, d_a), (slack, -d_a))
            dual_step = unfinished * _step_length((below, d_below), (above, d_above))
            next_gaps = (a + primal_step * d_a) * (below + dual_step * d_below)
            next_gaps += (slack - primal_step * d_a) * (above + dual_step * d_above)
            barrier = gap / 2 * (next_gaps.mean(axis=1, keepdims=True) / gap) ** 3
            goal_below = barrier - d_a * d_below
            goal_above = barrier + d_a * d_above
        a = a + primal_step * d_a
        slack = slack - primal_step * d_a
        beta = beta + dual_step * d_beta
        below = below + dual_step * d_below
        above = above + dual_step * d_above
    raise Degenerate("a quantile regression did not converge")


def _weighted_least_squares(x: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the coefficients and fitted values of regressions stacked along the first axis."""
    weighted = np.swapaxes(x * weights[..., None], 1, 2)
    products = weighted @ x
    # A band may hold no row of a rare category, and the ridge then leaves its slope alone.
    ridge = 1e-15 * np.trace(products, axis1=1, axis2=2)[:, None, None] * np.eye(x.shape[2])
    beta = np.linalg.solve(products + ridge, weighted @ y[..., None])
    return beta[..., 0], (x @ beta)[..., 0]


def _step_length(*pairs: tuple[Floats, Floats]) -> Floats:
    """Return the longest step, up to one, that keeps each (values, change) pair positive."""
    fastest_fall = np.max(
        [(-change / values).max(axis=1, keepdims=True) for values, change in pairs], axis=0
    )
    return np.asarray(_STEP_FRACTION / np.maximum(fastest_fall, _STEP_FRACTION))
