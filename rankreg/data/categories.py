"""The functions that make categories: C(), relevel(), interaction() and cut()."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats, Ints
from rankreg._utils.checks import flag, integer_between
from rankreg.data.learning import Learning, Observed
from rankreg.data.levels import Levels, combinations, identity, level_label, recoded
from rankreg.data.values import is_missing, is_ordered_category, numbers
from rankreg.errors import DataError, listing
from rankreg.plan.constants import as_tuple

MAX_INTERVALS = 10_000
"""The most intervals that cut() makes from a count. Each of them becomes a column."""


def category(
    x: pd.Series, learning: Learning, levels: Any = None, labels: Any = None, ordered: Any = None
) -> pd.Series:
    """Return C(x), which is R's factor(): x as a category, with these levels and labels."""
    was_ordered = is_ordered_category(x)
    ordered = was_ordered if ordered is None else flag("ordered", ordered)
    found, codes = Levels.of(x)
    if levels is None and labels is None and not ordered:
        return pd.Series(pd.Categorical.from_codes(codes, found.values))
    # Labels and an order go by the position of a level, so new rows must use the fitted levels.
    if levels is not None:
        fitted = _listed_levels(x, found, as_tuple(levels))
    elif was_ordered and labels is None:
        fitted = learning.once(lambda: Levels(x.cat.categories))
    else:
        fitted = learning.once(lambda: found)
    names = fitted.values if labels is None else _labels(labels, len(fitted.values), "levels")
    return _labelled(fitted.encode(x, str(x.name)), names, ordered)


def _listed_levels(x: pd.Series, found: Levels, levels: tuple[Any, ...]) -> Levels:
    """Return the levels in the order of levels=, which must list all that were `found`."""
    if len(set(map(identity, levels))) < len(levels):
        raise DataError("levels= must list each level once, as in levels=c('a', 'b')")
    positions = Levels(pd.Index(levels)).find(found.values)
    if unlisted := [found.label(code) for code in np.flatnonzero(positions < 0)]:
        raise DataError(f"{x.name} also has {listing(unlisted)}. Add that to levels=.")
    # The data's own spelling names each level.
    spelling = dict(zip(positions.tolist(), found.values, strict=True))
    return Levels(
        pd.Index([spelling.get(position, level) for position, level in enumerate(levels)])
    )


def _labels(labels: Any, count: int, noun: str) -> pd.Index:
    labels = as_tuple(labels)
    if len(labels) != count:
        raise DataError(f"there are {count:,} {noun}, but labels= has {len(labels):,}")
    return pd.Index(labels)


def _labelled(codes: Any, names: Any, ordered: bool) -> pd.Series:
    """Return a categorical. Levels with the same name merge, as in R."""
    merged, distinct = pd.factorize(pd.Index(names))
    return pd.Series(pd.Categorical.from_codes(recoded(codes, merged), distinct, ordered))


def relevel(x: pd.Series, learning: Learning, ref: Any) -> pd.Series:
    """Return x as a category whose first level, and so whose baseline, is `ref`."""
    found, codes = Levels.of(x)
    baseline = int(found.find([ref])[0])
    # The fitted sample must have the level. New rows need not.
    if learning.once(lambda: baseline) < 0:
        raise DataError(f"{x.name} has no level {ref!r} here. It has {listing(found.labels())}.")
    order = sorted(range(len(found.values)), key=lambda code: code != baseline)
    categories = pd.Series(pd.Categorical.from_codes(codes, found.values))
    return categories.cat.reorder_categories(found.values[order])


def interaction(*inputs: pd.Series) -> pd.Series:
    """Return a category with a level, such as "f.north", for each combination that occurs."""
    complete = ~np.any([is_missing(series) for series in inputs], axis=0)
    codes = np.full(len(complete), -1)
    labels: list[str] = []
    if complete.any():
        factors = [Levels.of(series[complete]) for series in inputs]
        # As in R, the first factor varies fastest.
        slowest_first = [factor_codes for _, factor_codes in reversed(factors)]
        codes[complete], first_rows = combinations(slowest_first, complete.sum())
        parts = [
            np.array(levels.labels())[factor_codes[first_rows]] for levels, factor_codes in factors
        ]
        labels = [".".join(words) for words in zip(*parts, strict=True)]
    if len(set(labels)) < len(labels):
        raise DataError("joining these levels with dots gives two groups one name. Write a:b.")
    return pd.Series(pd.Categorical.from_codes(codes, labels))


def cut(
    x: pd.Series,
    learning: Learning,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int | None = None,
    ordered_result: bool = True,
) -> pd.Series:
    """Return the interval of each value. A new row beyond the fitted breaks has none."""
    right = flag("right", right)
    include_lowest = flag("include.lowest", include_lowest)
    is_fitting = learning.is_fitting
    values = numbers(x, str(x.name))
    edges = learning.once(lambda: _edges(x, breaks))
    codes = _interval_codes(values, edges, right, include_lowest)
    outside = values[(codes < 0) & ~np.isnan(values)]
    if is_fitting and len(outside):
        cure = "Add include.lowest=TRUE" if outside[0] in edges else "Widen breaks="
        raise DataError(f"{x.name} has the value {outside[0]:g}. {cure} to hold it.")
    if labels is False:
        return pd.Series(np.where(codes < 0, np.nan, codes + 1))
    if labels is None:
        digits = 3 if dig_lab is None and len(as_tuple(breaks)) == 1 else dig_lab
        labels = _interval_labels(_edge_labels(edges, digits), right, include_lowest)
    names = _labels(labels, len(edges) - 1, "intervals")
    return _labelled(codes, names, flag("ordered_result", ordered_result))


def _interval_codes(values: Floats, edges: list[float], right: bool, include_lowest: bool) -> Ints:
    """Return the number of each value's interval, or -1 if it is in none.

    Intervals hold their right edge if `right` is set, and otherwise their left one. As in R,
    `include_lowest` closes the one outer edge that would be left open, at either end.
    """
    last = len(edges) - 2
    codes = np.searchsorted(edges, values, "left" if right else "right") - 1
    if include_lowest and right:
        codes[values == edges[0]] = 0
    elif include_lowest:
        codes[values == edges[-1]] = last
    codes[codes > last] = -1
    return codes


def _edges(x: pd.Series, breaks: Any) -> list[float]:
    """Return the edges of the intervals. `breaks` lists them, or counts intervals of one width."""
    breaks = as_tuple(breaks)
    if len(breaks) == 1:
        count = integer_between(2, MAX_INTERVALS)("breaks", breaks[0])
        values = Observed.of(x, None).values
        span = np.ptp(values)
        if not span:
            raise DataError(f"{x.name} is constant, so it cannot be cut. Remove it.")
        # As in R, the outer edges move out by a thousandth of the range.
        edges = values.min() + np.arange(count + 1) * (span / count)
        edges[[0, -1]] = values.min() - span / 1000, values.max() + span / 1000
        return list(edges.tolist())
    if not breaks or any(isinstance(edge, str) for edge in breaks):
        raise DataError("breaks= must be a count, or list the edges, as in c(0, 30, 50, Inf)")
    if len(set(breaks)) < len(breaks):
        raise DataError(
            "two of the breaks are equal, as the quantiles of tied values can be. Use fewer."
        )
    return sorted(breaks)


def _edge_labels(edges: list[float], digits: int | None) -> list[str]:
    """Edges that were typed stay whole. Computed ones get just enough digits to differ."""
    if digits is None and all(float(f"{edge:.12g}") == edge or edge % 1 == 0 for edge in edges):
        return [level_label(edge) for edge in edges]
    fewest = 3 if digits is None else integer_between(1, 17)("dig.lab", digits)
    for precision in range(fewest, 21):
        labels = [f"{edge:.{precision}g}" for edge in edges]
        if len(set(labels)) == len(edges):
            break
    return labels


def _interval_labels(edges: list[str], right: bool, include_lowest: bool) -> tuple[str, ...]:
    labels = [
        f"({lower},{upper}]" if right else f"[{lower},{upper})" for lower, upper in pairwise(edges)
    ]
    if include_lowest:
        end = 0 if right else -1
        labels[end] = f"[{labels[end][1:-1]}]"
    return tuple(labels)
