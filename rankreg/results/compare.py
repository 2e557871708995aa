"""compare(): several fits side by side, for a paper."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from rankreg._utils.arguments import explains_misuse
from rankreg._utils.checks import flag, is_several
from rankreg.errors import RankregError
from rankreg.results.estimates import Estimates
from rankreg.results.tables.compare_columns import Column
from rankreg.results.tables.compare_layout import side_by_side
from rankreg.results.tables.comparison import Comparison

__all__ = ["Comparison", "compare"]


@explains_misuse
def compare(
    fits: Iterable[Estimates] | Mapping[Any, Estimates],
    *,
    digits: int = 3,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    stars: bool | Sequence[float] = False,
    intervals: bool = False,
) -> Comparison:
    """Put fits, or their measures, side by side.

    Parameters
    ----------
    fits : list or dict of Fit or Estimates
        A dict's keys head the columns.
    digits : int
        Decimals to show. A number that would round to zero gets an exponent.
    keep, drop : list of str, optional
        Coefficients, or whole terms such as ``"region"``. `keep` also sets the order.
    labels : dict, optional
        New labels for coefficients, for variables, and for words of the foot. To write them in
        LaTeX, call ``to_latex(raw_labels=True)`` on the result.
    stars : bool or list of float
        True marks p-values below 0.1, 0.05 and 0.01. Or give the levels.
    intervals : bool
        Show 95% intervals in place of the standard errors.

    Returns
    -------
    Comparison
        With ``to_text``, ``to_markdown``, ``to_latex``, ``to_html`` and ``to_frame``.

    Examples
    --------
    >>> from rankreg import datasets, fit
    >>> m = fit("r(childHeight) ~ r(father)", datasets.galton())
    >>> compare({"plain": m, "by family": m.update(cluster="family")})
                        plain       by family
    -----------------------------------------
    Intercept           0.388           0.388
                      (0.016)         (0.019)
    r(father)           0.245           0.245
                      (0.030)         (0.037)
    -----------------------------------------
    Outcome    r(childHeight)  r(childHeight)
    Clusters                           family
    Errors           analytic        analytic
    R-squared           0.060           0.060
    Rows                  934             934
    <BLANKLINE>
    Standard errors in parentheses.
    """
    named = _with_headings(fits)
    if not named or not all(isinstance(result, Estimates) for result in named.values()):
        raise RankregError(
            "compare() takes a list or a dict of fits, as in compare([first, second])"
        )
    columns = [_column(str(heading), result) for heading, result in named.items()]
    columns = [
        _beside_corrected(column, result, columns)
        for column, result in zip(columns, named.values(), strict=True)
    ]
    if flag("intervals", intervals):
        columns = [replace(column, shows_intervals=bool(column.method)) for column in columns]
    return side_by_side(columns, digits=digits, keep=keep, drop=drop, labels=labels, stars=stars)


def _with_headings(fits: Any) -> Mapping[Any, Any]:
    """Return the fits under their headings. Those of a list are (1), (2) and so on."""
    if isinstance(fits, Mapping):
        return fits
    if not is_several(fits):
        return {}
    return {f"({number})": result for number, result in enumerate(fits, 1)}


def _column(heading: str, result: Estimates) -> Column:
    errors = result._uncertainty
    return Column(
        heading=heading,
        table=result.tidy(),
        title=result._measure.title,
        is_coefficients=result._is_coefficients,
        factors=result._measure.parts,
        about=result._about,
        statistics=result._statistics(),
        method=None if errors is None else errors.method,
        is_corrected=result._is_corrected,
        shows_intervals=errors is not None
        and (bool(errors.extremes) or errors.has_intervals_alone),
        spans_error_sizes=errors is not None and bool(errors.extremes),
    )


def _beside_corrected(column: Column, result: Estimates, columns: Sequence[Column]) -> Column:
    """Let the coefficients of observed() share their rows with any that correct them."""
    for other in columns:
        if result._corrected_parts and other.factors == result._corrected_parts:
            table = column.table.set_axis(other.table.index)
            return replace(column, table=table, factors=other.factors)
    return column
