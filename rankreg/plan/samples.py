"""Sample: a second table, with a sampling design of its own."""

from collections.abc import Sized
from dataclasses import dataclass, fields
from typing import Any

from rankreg._utils.arguments import explains_misuse
from rankreg.errors import count


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Sample:
    """A second, independent sample, for ``against=`` and ``impute_from=``.

    Parameters
    ----------
    data : pandas, polars or Arrow table, or dict of columns
    weights, frequency, cluster : str, Series or array, optional
        As in `fit`, for this table. Its clusters have one dimension.

    Examples
    --------
    >>> from rankreg import datasets, fit
    >>> census = Sample(datasets.mobility(20_000, seed=1), weights="weight")
    >>> fit("r(child) ~ r(father)", datasets.mobility(), against=census).nobs
    2000
    """

    data: Any
    weights: Any
    frequency: Any
    cluster: Any

    @explains_misuse
    def __init__(
        self, data: Any, *, weights: Any = None, frequency: Any = None, cluster: Any = None
    ) -> None:
        vars(self).update(data=data, weights=weights, frequency=frequency, cluster=cluster)

    def __repr__(self) -> str:
        index = getattr(self.data, "index", None)
        design = design_of(self).items()
        named = [f"{option}={value!r}" for option, value in design if isinstance(value, str)]
        table = count(len(index), "row") if isinstance(index, Sized) else "a table"
        return f"Sample({', '.join([table, *named])})"


def design_of(sample: Sample) -> dict[str, Any]:
    """Return a sample's design as options of fit()."""
    names = [field.name for field in fields(sample) if field.name != "data"]
    return {name: getattr(sample, name) for name in names}
