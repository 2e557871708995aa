"""Linear quantile regression at many levels at once (Portnoy and Koenker, 1997).

An interior point method solves the linear programme. On long data it sees only the rows near each
quantile; the rest are summed into one row above and one below, which is exact if none changes side.
"""

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg.errors import Degenerate

_MAX_ITERATIONS = 100
_GAP = 1e-10


def quantile_regression(
    design: Floats, outcome: Floats, weights: Floats, levels: Floats, guess: Floats | None = None
) -> Floats:
    """Return the coefficients, levels by columns. A `guess` of the same shape saves time."""
    rows, width = design.shape
    scaled = np.column_stack([design, outcome]) * (weights / weights.mean())[:, None]
    result = np.zeros((len(levels), width)) if guess is None else guess.copy()
    pending = np.arange(len(levels))
    band = rows if guess is None else int(4 * np.sqrt(width * rows))
    while len(pending) and 2 * band < rows:
        residuals = outcome - result[pending] @ design.T
        sizes = np.abs(residuals)
        near = np.argpartition(sizes, band, axis=1)[:, :band]
        sides = np.where(residuals > 0, 1.0, -1.0)
        np.put_along_axis(sides, near, 0, axis=1)
        sums = np.stack([(sides > 0) @ scaled, (sides < 0) @ scaled], axis=1)
        solved = _interior_point(np.concatenate([scaled[near], sums], axis=1), levels[pending])
        wrong = np.sum(sides * (outcome - solved @ design.T) < 0, axis=1)
        usable = wrong < band  # a band that missed altogether says nothing
        result[pending[usable]] = solved[usable]
        pending, band = pending[wrong > 0], 2 * band
    for level in pending:
        result[level] = _interior_point(scaled[None], levels[[level]])[0]
    return result


def _interior_point(tables: Floats, levels: Floats) -> Floats:
    """Maximise y'a over 0 <= a <= 1 with X'a = (1 - level) X'1. The multipliers are the answer.

    `tables` is problems by rows by columns, with y last. Steps are Mehrotra's predictor-corrector.
    """
    x, y = tables[..., :-1], tables[..., -1]
    a = np.broadcast_to(1 - levels[:, None], y.shape).copy()
    s = 1 - a
    beta, fitted = _weighted_fit(x, y, np.ones_like(y))
    size = np.abs(y - fitted).mean(axis=1, keepdims=True) + 1e-12
    above, below = np.maximum(y - fitted, 0) + 0.1 * size, np.maximum(fitted - y, 0) + 0.1 * size
    for _ in range(_MAX_ITERATIONS):
        gap = np.mean(a * below + s * above, axis=1, keepdims=True)
        unfinished = gap > _GAP * size
        if not unfinished.any():
            return beta
        inverse = 1 / (above / s + below / a)
        goal_below = goal_above = np.zeros_like(y)
        for _ in ("predictor", "corrector"):
            target = (goal_below / a - below) - (goal_above / s - above)
            d_beta, d_fitted = _weighted_fit(x, target, inverse)
            d_a = inverse * (target - d_fitted)
            d_below = (goal_below - below * d_a) / a - below
            d_above = (goal_above + above * d_a) / s - above
            primal = unfinished * _step_length((a, d_a), (s, -d_a))
            dual = unfinished * _step_length((below, d_below), (above, d_above))
            reached = (a + primal * d_a) * (below + dual * d_below)
            reached += (s - primal * d_a) * (above + dual * d_above)
            centre = gap / 2 * (reached.mean(axis=1, keepdims=True) / gap) ** 3
            goal_below, goal_above = centre - d_a * d_below, centre + d_a * d_above
        a, s, beta = a + primal * d_a, s - primal * d_a, beta + dual * d_beta
        below, above = below + dual * d_below, above + dual * d_above
    raise Degenerate("a quantile regression did not converge")


def _weighted_fit(x: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
    weighted = np.swapaxes(x * weights[..., None], 1, 2)
    products = weighted @ x
    # A band may hold no row of a rare category, and the ridge then leaves its slope alone.
    ridge = 1e-15 * np.trace(products, axis1=1, axis2=2)[:, None, None] * np.eye(x.shape[2])
    beta = np.linalg.solve(products + ridge, weighted @ y[..., None])
    return beta[..., 0], (x @ beta)[..., 0]


def _step_length(*pairs: tuple[Floats, Floats]) -> Floats:
    """Return the longest step, up to one, that keeps every value positive."""
    worst = np.max(
        [(-change / value).max(axis=1, keepdims=True) for value, change in pairs], axis=0
    )
    return np.asarray(0.9995 / np.maximum(worst, 0.9995))
