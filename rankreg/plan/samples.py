"""Sample and Replicates: a table with its sampling design, and an agency's replicate weights."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, fields
from typing import Any

from rankreg._utils.arguments import explains_misuse
from rankreg._utils.checks import number, one_of, optional, refuse
from rankreg.errors import FormulaError, count, hint
from rankreg.plan.patterns import Columns, checked_columns, in_words

METHODS = ("brr", "fay", "jk1", "jk2", "sdr", "bootstrap")


@dataclass(frozen=True, init=False)
class Replicates:
    """The replicate weights that come with a survey, for ``replicates=``.

    The whole fit, ranks included, is repeated under each of the R weights. The variance is the
    scale times the sum of the squared differences from the estimate.

    Parameters
    ----------
    columns : str or list of str
        The columns, or a pattern such as ``"W_FSTR*"``. Each holds complete weights, on the scale
        of ``weights=``, and not factors to multiply those by.
    method : {"brr", "fay", "jk1", "jk2", "sdr", "bootstrap"}, optional
        How the agency made them. The scales are 1/R, 1/(R (1 - rho)^2), (R - 1)/R, 1, 4/R and
        1/(R - 1).
    rho : float, optional
        Fay's factor, which ``method="fay"`` needs. PISA's is 0.5.
    scale : float, optional
        The scale itself, in place of `method`.
    df : float, optional
        The degrees of freedom of tests and intervals. The default is R - 1.

    Examples
    --------
    >>> Replicates("W_FSTR*", method="fay", rho=0.5)
    Replicates(columns='W_FSTR*', method='fay', rho=0.5, scale=None, df=None)
    """

    columns: Columns
    method: str | None
    rho: float | None
    scale: float | None
    df: float | None

    @explains_misuse
    def __init__(
        self,
        columns: str | Sequence[str],
        *,
        method: str | None = None,
        rho: float | None = None,
        scale: float | None = None,
        df: float | None = None,
    ) -> None:
        vars(self).update(
            columns=checked_columns("columns", columns),
            method=optional(one_of(*METHODS))("method", method),
            rho=optional(number(0, 1))("rho", rho),
            scale=optional(number(0, ends=False))("scale", scale),
            df=optional(number(1))("df", df),
        )
        if (method is None) == (scale is None):
            raise FormulaError(
                "replicate weights need either method= or scale=, and not both. The survey's "
                "documentation names the method, or gives the factor before the sum of squares."
            )
        if method == "fay" and rho in (None, 1):
            raise FormulaError("method='fay' needs Fay's factor, below 1, as in rho=0.5")
        if method != "fay" and rho is not None:
            raise FormulaError("rho= would be ignored. Remove it, or pass method='fay'.")

    def _scale_for(self, replicates: int) -> float:
        """Return the factor on the sum of squares of so many replicates."""
        match self.method:
            case "brr" | "fay":
                return 1 / (replicates * (1 - (self.rho or 0)) ** 2)
            case "jk1":
                return (replicates - 1) / replicates
            case "sdr":
                return 4 / replicates
            case "bootstrap":
                return 1 / (replicates - 1)
        return self.scale or 1.0

    def __str__(self) -> str:
        how = self.method or f"scale {self.scale:g}"
        if self.rho is not None:
            how += f" {self.rho:g}"
        if self.df is not None:
            how += f", df {self.df:g}"
        return f"{in_words(self.columns)} ({how})"


def checked_replicates(name: str, value: Any) -> Replicates:
    """Check replicates=, which a config or the command line gives as a dict."""
    if isinstance(value, Replicates):
        return value
    if not isinstance(value, Mapping) or "columns" not in value:
        raise refuse(name, value, 'a Replicates, as in Replicates("weight_*", method="jk1")')
    keys = [field.name for field in fields(Replicates)]
    for key in value:
        if key not in keys:
            raise FormulaError(f"{name} has the unknown key {key!r}. {hint(str(key), keys)}")
    return Replicates(**value)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Sample:
    """A table together with its sampling design, so that the design is stated only once.

    It can be the data of `fit`, or the second sample of ``against=`` and ``impute_from=``.

    Parameters
    ----------
    data : pandas, polars or Arrow table, or dict of columns
    weights, frequency, cluster, strata, fpc, single_unit, replicates : optional
        As in `fit`, for this table. The clusters of a second sample have one dimension.

    Examples
    --------
    >>> from rankreg import datasets, fit
    >>> survey = Sample(datasets.mobility(), weights="weight", strata="canton", cluster="family")
    >>> fit("r(child) ~ r(father)", survey).nobs
    2000
    >>> census = Sample(datasets.mobility(20_000, seed=1), weights="weight")
    >>> fit("r(child) ~ r(father)", datasets.mobility(), against=census).nobs
    2000
    """

    data: Any
    weights: Any
    frequency: Any
    cluster: Any
    strata: Any
    fpc: Any
    single_unit: str | None
    replicates: Replicates | None

    @explains_misuse
    def __init__(
        self,
        data: Any,
        *,
        weights: Any = None,
        frequency: Any = None,
        cluster: Any = None,
        strata: Any = None,
        fpc: Any = None,
        single_unit: str | None = None,
        replicates: Replicates | None = None,
    ) -> None:
        given = locals()
        vars(self).update({field.name: given[field.name] for field in fields(self)})

    def __repr__(self) -> str:
        index = getattr(self.data, "index", None)
        design = design_of(self).items()
        named = [
            f"{name}={value!r}" for name, value in design if isinstance(value, str | Replicates)
        ]
        table = count(len(index), "row") if isinstance(index, Sized) else "a table"
        return f"Sample({', '.join([table, *named])})"


def design_of(sample: Sample) -> dict[str, Any]:
    """Return a sample's design as options of fit()."""
    names = [field.name for field in fields(sample) if field.name != "data"]
    return {name: getattr(sample, name) for name in names}
