"""The functions that make categories: C(), relevel(), interaction() and cut()."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.checks import flag, integer_between
from rankreg.data.bases import Known, Learning
from rankreg.data.levels import Levels, combinations, identity, level_label
from rankreg.data.values import is_missing, kind_of, numbers
from rankreg.errors import DataError, listing
from rankreg.plan.constants import as_tuple

MAX_INTERVALS = 10_000


def category(
    x: pd.Series, learning: Learning, levels: Any = None, labels: Any = None, ordered: Any = None
) -> pd.Series:
    was_ordered = kind_of(x) == "categories" and x.cat.ordered
    ordered = was_ordered if ordered is None else flag("ordered", ordered)
    found, codes = Levels.of(x)
    if levels is None and labels is None and not ordered:
        return pd.Series(pd.Categorical.from_codes(codes, found.values))
    if levels is not None:
        known = _listed_levels(x, found, as_tuple(levels))
    else:
        known = learning.once(
            lambda: Levels(x.cat.categories) if was_ordered and labels is None else found
        )
    names = known.values if labels is None else _labels(labels, len(known.values), "levels")
    return _labelled(known.encode(x, str(x.name)), names, ordered)


def _listed_levels(x: pd.Series, found: Levels, levels: tuple[Any, ...]) -> Levels:
    if len(set(map(identity, levels))) < len(levels):
        raise DataError("levels= must list each level once, as in levels=c('a', 'b')")
    places = Levels(pd.Index(levels)).find(found.values)
    if others := [found.label(code) for code in np.flatnonzero(places < 0)]:
        raise DataError(f"{x.name} also has {listing(others)}. Add that to levels=.")
    # The data's own spelling names each level.
    spelling = dict(zip(places.tolist(), found.values, strict=True))
    return Levels(pd.Index([spelling.get(place, level) for place, level in enumerate(levels)]))


def _labels(labels: Any, count: int, noun: str) -> pd.Index:
    if len(labels := as_tuple(labels)) != count:
        raise DataError(f"there are {count:,} {noun}, but labels= has {len(labels):,}")
    return pd.Index(labels)


def _labelled(codes: Any, names: Any, ordered: bool) -> pd.Series:
    """Return a categorical. Levels with the same name merge, as in R."""
    merged, distinct = pd.factorize(pd.Index(names))
    return pd.Series(pd.Categorical.from_codes(np.append(merged, -1)[codes], distinct, ordered))


def relevel(x: pd.Series, learning: Learning, ref: Any) -> pd.Series:
    found, codes = Levels.of(x)
    place = int(found.find([ref])[0])
    if learning.once(lambda: place) < 0:
        raise DataError(f"{x.name} has no level {ref!r} here. It has {listing(found.labels())}.")
    order = sorted(range(len(found.values)), key=lambda code: code != place)
    return pd.Series(pd.Categorical.from_codes(codes, found.values)).cat.reorder_categories(
        found.values[order]
    )


def interaction(*inputs: pd.Series) -> pd.Series:
    known = ~np.any([is_missing(series) for series in inputs], axis=0)
    codes, labels = np.full(len(known), -1), list[str]()
    if known.any():
        factors = [Levels.of(series[known]) for series in inputs]
        # As in R, the first factor varies fastest.
        codes[known], first = combinations([own for _, own in reversed(factors)], known.sum())
        parts = [np.array(levels.labels())[own[first]] for levels, own in factors]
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
    right, closed = flag("right", right), flag("include.lowest", include_lowest)
    is_fitting, values = not learning.state, numbers(x, str(x.name))
    edges = learning.once(lambda: _edges(x, breaks))
    codes = np.searchsorted(edges, values, "left" if right else "right") - 1
    if closed:
        codes[values == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    codes[codes == len(edges) - 1] = -1
    if is_fitting and len(outside := values[(codes < 0) & ~np.isnan(values)]):
        cure = "Add include.lowest=TRUE" if outside[0] in edges else "Widen breaks="
        raise DataError(f"{x.name} has the value {outside[0]:g}. {cure} to hold it.")
    if labels is False:
        return pd.Series(np.where(codes < 0, np.nan, codes + 1))
    if labels is None:
        digits = 3 if dig_lab is None and len(as_tuple(breaks)) == 1 else dig_lab
        labels = _interval_labels(_edge_labels(edges, digits), right, closed)
    names = _labels(labels, len(edges) - 1, "intervals")
    return _labelled(codes, names, flag("ordered_result", ordered_result))


def _edges(x: pd.Series, breaks: Any) -> list[float]:
    if len(breaks := as_tuple(breaks)) == 1:
        count, values = (
            integer_between(2, MAX_INTERVALS)("breaks", breaks[0]),
            Known.of(x, None).values,
        )
        if not (span := np.ptp(values)):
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
    digits = 3 if digits is None else integer_between(1, 17)("dig.lab", digits)
    while len(set(labels := [f"{edge:.{digits}g}" for edge in edges])) < len(edges) and digits < 20:
        digits += 1
    return labels


def _interval_labels(edges: list[str], right: bool, closed: bool) -> tuple[str, ...]:
    labels = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(edges)]
    if closed:
        end = 0 if right else -1
        labels[end] = f"[{labels[end][1:-1]}]"
    return tuple(labels)
