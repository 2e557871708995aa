"""Transformations that learn from the fitted sample, and replay that on new rows."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg._utils.checks import flag, integer_between, number
from rankreg.data.values import numbers
from rankreg.errors import DataError
from rankreg.plan.constants import as_tuple

State = dict[str, Any]
MAX_DEGREE = 20


@dataclass(frozen=True)
class Known:
    """The values that are not missing, with their frequencies."""

    values: Floats
    counts: Floats

    @classmethod
    def of(cls, x: pd.Series, counts: Floats | None) -> "Known":
        values = numbers(x, str(x.name))
        counts = np.ones(len(values)) if counts is None else counts
        known = ~np.isnan(values) & (counts > 0)
        if np.isinf(values[known]).any():
            raise DataError(f"{x.name} is infinite in some rows. Leave them out with subset=.")
        if not known.any():
            raise DataError(f"{x.name} is missing in every row")
        return cls(values[known], counts[known])

    def mean(self) -> float:
        return float(np.average(self.values, weights=self.counts))

    def spread(self, centre: float) -> float:
        """Return the standard deviation around this centre."""
        return float(
            np.sqrt(self.counts @ (self.values - centre) ** 2 / max(self.counts.sum() - 1, 1))
        )

    def quantiles(self, levels: Any) -> Floats:
        """Interpolate between the sorted values, as R and NumPy do by default."""
        if np.all(self.counts == 1):
            return np.asarray(np.quantile(self.values, levels))
        order = np.argsort(self.values)
        ends = np.cumsum(self.counts[order])
        places = (ends[-1] - 1) * np.asarray(levels)
        low, high = (
            self.values[order][np.searchsorted(ends, whole(places), "right")]
            for whole in (np.floor, np.ceil)
        )
        return np.asarray(low + (high - low) * (places % 1))


@dataclass(frozen=True)
class Learning:
    """What one call has learned so far, and the frequencies of the rows that it may learn from."""

    state: State
    counts: Floats | None

    def once(self, learn: Callable[[], Any]) -> Any:
        """Return what `learn` gave on the first call, which is that on the fitted sample."""
        if not self.state:
            self.state["learned"] = learn()
        return self.state["learned"]

    def known(self, x: pd.Series) -> Known:
        return Known.of(x, self.counts)


def basis_frame(x: pd.Series, columns: Callable[[Floats], Any]) -> pd.DataFrame:
    """Return a basis, which is missing in the rows where x is."""
    values = numbers(x, str(x.name))
    is_known = np.isfinite(values)
    matrix = np.asarray(columns(np.where(is_known, values, 0)))
    return pd.DataFrame(np.where(is_known[:, None], matrix, np.nan))


def scale(x: pd.Series, learning: Learning, center: Any = True, scale: Any = True) -> pd.Series:
    def learn() -> tuple[float, float]:
        known = learning.known(x)
        middle = _setting("center", center, if_true=known.mean(), if_false=0)
        return middle, _setting("scale", scale, if_true=known.spread(middle), if_false=1)

    middle, spread = learning.once(learn)
    if spread == 0:
        raise DataError(f"{x.name} is constant, so it cannot be scaled. Remove it.")
    return pd.Series((numbers(x, str(x.name)) - middle) / spread)


def _setting(name: str, value: Any, if_true: float, if_false: float) -> float:
    if isinstance(value, bool):
        return if_true if value else if_false
    return float(number()(name, value))


def center(x: pd.Series, learning: Learning) -> pd.Series:
    return scale(x, learning, scale=False)


def poly(x: pd.Series, learning: Learning, degree: int = 1, raw: bool = False) -> pd.DataFrame:
    degree = integer_between(1, MAX_DEGREE)("degree", degree)
    if flag("raw", raw):
        return basis_frame(x, lambda values: np.vander(values, degree + 1, increasing=True)[:, 1:])
    steps = learning.once(lambda: _recurrence(learning.known(x), degree, str(x.name)))

    def columns(values: Floats) -> Floats:
        before, current, result = 0.0 * values, np.full(len(values), 1 / steps[0][1]), []
        for (_, norm), (shift, next_norm) in pairwise(steps):
            before, current = current, ((values - shift) * current - norm * before) / next_norm
            result.append(current)
        return np.column_stack(result)

    return basis_frame(x, columns)


def _recurrence(known: Known, degree: int, name: str) -> list[tuple[float, float]]:
    """Return the shifts a and norms b of p[k+1] = ((x - a[k+1]) p[k] - b[k] p[k-1]) / b[k+1].

    These polynomials are orthonormal in the fitted sample, as R's are.
    """
    x, counts = known.values, known.counts
    if len(np.unique(x)) <= degree:
        raise DataError(f"{name} has too few distinct values for degree {degree}. Lower it.")
    steps = [(0.0, float(np.sqrt(counts.sum())))]
    before, current = 0.0 * x, np.full(len(x), 1 / steps[0][1])
    for _ in range(degree):
        shift = float(counts @ (x * current**2))
        following = (x - shift) * current - steps[-1][1] * before
        steps.append((shift, float(np.sqrt(counts @ following**2))))
        before, current = current, following / steps[-1][1]
    return steps


_SUMMARIES: dict[str, Callable[[Known], Any]] = {
    "max": lambda known: known.values.max(),
    "mean": Known.mean,
    "median": lambda known: known.quantiles(0.5),
    "min": lambda known: known.values.min(),
    "sd": lambda known: known.spread(known.mean()),
}


def summary(
    function: str,
    x: pd.Series,
    counts: Floats | None,
    probs: Any = (0, 0.25, 0.5, 0.75, 1),
    **switches: Any,
) -> float | tuple[float, ...]:
    """Return mean(x), quantile(x) or the like. Missing values never count, whatever na.rm says."""
    for name, value in switches.items():
        flag(name.replace("_", "."), value)
    known = Known.of(x, counts)
    if function != "quantile":
        return float(_SUMMARIES[function](known))
    quantiles = known.quantiles(
        [number(0, 1)("probs", level) for level in as_tuple(probs)]
    ).tolist()
    return quantiles[0] if len(quantiles) == 1 else tuple(quantiles)


def weighted_mean(x: pd.Series, w: pd.Series, counts: Floats | None, na_rm: Any = True) -> float:
    """Return weighted.mean(x, w). Rows that lack either never count, whatever na.rm says."""
    flag("na.rm", na_rm)
    weights = np.nan_to_num(numbers(w, str(w.name)), nan=0, posinf=-1, neginf=-1)
    if np.any(weights < 0) or not weights.any():
        raise DataError(f"the weights {w.name} must be finite, not negative, and not all zero")
    return Known.of(x, weights if counts is None else weights * counts).mean()
