"""How the results of two blocks become that of both."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg.errors import DataError, listing


def added(first: Any, second: Any) -> Any:
    """Add two results. None stands for a block that has nothing to give.

    Tuples and dicts are added entry by entry, and anything else by its own `+`, which joins lists.
    """
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, dict):
        return {key: added(first.get(key), second.get(key)) for key in first | second}
    if isinstance(first, tuple):
        entries = list(map(added, first, second))
        return tuple(entries) if type(first) is tuple else type(first)(*entries)
    if isinstance(first, pd.DataFrame):
        return first.add(second, fill_value=0)
    return first + second


@dataclass(frozen=True)
class Largest:
    """Numbers of which the larger is kept."""

    values: Floats

    def __add__(self, other: "Largest") -> "Largest":
        return Largest(np.maximum(self.values, other.values))


def stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Put tables one below another. A category stays one, even if each has only some levels."""
    types = {
        name: common_categories(name, [frame[name].dtype for frame in frames])
        for name in frames[0]
        if all(isinstance(frame[name].dtype, pd.CategoricalDtype) for frame in frames)
    }
    return pd.concat([frame.astype(types) for frame in frames], ignore_index=True)


def common_categories(name: str, types: Sequence[pd.CategoricalDtype]) -> pd.CategoricalDtype:
    """Return a category with the levels of all these. Ordered ones must agree on the order."""
    if not any(each.ordered for each in types):
        levels = types[0].categories.append([each.categories for each in types[1:]])
        return pd.CategoricalDtype(levels.unique())
    longest = max(types, key=lambda each: len(each.categories))
    for each in types:
        places = longest.categories.get_indexer(each.categories)
        if np.any(places < 0) or np.any(np.diff(places) < 0):
            raise DataError(
                f"the levels of {name} run {listing(longest.categories)} in one part of the table, "
                f"and {listing(each.categories)} in another. Give all parts the same levels."
            )
    return pd.CategoricalDtype(longest.categories, ordered=True)
