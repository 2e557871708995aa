"""Do estimated conditional ranks behave like true ones: uniform, and unrelated to covariates?"""

import numpy as np
from scipy import special

from rankreg.arrays import Floats, generator
from rankreg.diagnostics.wording import Finding
from rankreg.linalg import effective_rows
from rankreg.ranks.conditional import ConditionalRanks

_MOST_ROWS = 20_000
_ALL_PRODUCTS = 8


def tolerable(rows: float) -> float:
    """Return how much of the ranks' variance may be spurious: about half a standard error."""
    return max(0.005, 0.5 / rows**0.5)


def uniformity(ranks: ConditionalRanks) -> Finding:
    """Find the ranks' largest gap from the uniform cdf, and the share that covariates explain."""
    total = len(ranks.weights)
    rows = generator(0, "diagnostics").permutation(total)[:_MOST_ROWS]
    shares = ranks.weights[rows] / ranks.weights[rows].sum()
    size = effective_rows(shares, ranks.ties.copies[rows])

    # A tied row counts as spread over its stretch of ranks, as otherwise none could be uniform.
    low, high = (bound[rows] for bound in ranks.bounds())
    points = np.linspace(0.05, 0.95, 19)[:, None]
    below = np.clip((points - low) / np.maximum(high - low, 1e-12), 0, 1) @ shares
    gap = float(np.abs(below - points[:, 0]).max())

    columns = ranks.model.basis.columns[:, rows]
    middle = ranks.coefficients[len(ranks.coefficients) // 2]
    explained, width = _explained(
        ranks.with_omega(0.5).values[rows], _expanded(columns, middle @ columns), shares
    )
    # The fit itself leaves the ranks nearly uncorrelated with the model's own columns.
    extra = max(1, width - len(columns))
    surprising = special.chdtrc(width, size * explained) < 1e-4
    return Finding(
        "uniformity",
        gap=gap,
        explained=explained,
        chance=extra / size,
        uniform=gap <= max(0.05, 2 / np.sqrt(size)),
        unrelated=not (surprising and explained - extra / size > tolerable(size)),
    )


def _expanded(columns: Floats, index: Floats) -> Floats:
    slopes, centred = columns[1:], index - index.mean()
    first, second = np.triu_indices(len(slopes))
    kept = (first == second) | (len(slopes) <= _ALL_PRODUCTS)
    return np.vstack([columns, slopes[first[kept]] * slopes[second[kept]], centred**2, centred**3])


def _explained(values: Floats, columns: Floats, shares: Floats) -> tuple[float, int]:
    """Return the R-squared of a weighted regression, and its number of independent columns."""
    centred = values - shares @ values
    scale = np.sqrt(columns**2 @ shares)
    columns = columns[scale > 0] / scale[scale > 0, None]
    weighted = columns * shares
    moments = weighted @ centred
    solution, _, rank, _ = np.linalg.lstsq(weighted @ columns.T, moments, rcond=1e-10)
    return float(moments @ solution / max(shares @ centred**2, 1e-12)), int(rank)
