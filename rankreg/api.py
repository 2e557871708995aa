"""The entry points fit() and explain().

Both compile a formula and its options into a plan. fit() then fits that plan's model to the data,
and wraps it in a result.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from rankreg._utils.arguments import explains_misuse
from rankreg._utils.memory import explaining_lack_of_memory
from rankreg._utils.progress import Settings, running
from rankreg.blocks.model import BlockModel
from rankreg.blocks.passes import Passes
from rankreg.errors import warn
from rankreg.model import fit_model
from rankreg.model.copies import fit_copies
from rankreg.plan.compile import compile_plan
from rankreg.plan.options import OPTIONS
from rankreg.plan.plan import Plan
from rankreg.plan.samples import Replicates
from rankreg.readers.engines import InBlocks, in_blocks
from rankreg.readers.sources import loaded
from rankreg.results.block_fit import BlockFit
from rankreg.results.fit import Fit
from rankreg.results.pooling import PooledFit
from rankreg.sampling.row_values import with_row_values


@explains_misuse
def fit(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    frequency: Any = None,
    cluster: Any = None,
    strata: Any = None,
    fpc: Any = None,
    single_unit: str = "error",
    replicates: Replicates | None = None,
    plausible_values: Mapping[str, str | Sequence[str]] | None = None,
    implicates: Any = None,
    subset: str | None = None,
    ranks_from: str = "subset",
    against: Any = None,
    impute: str | None = None,
    impute_from: Any = None,
    percentiles: bool = False,
    missing: str = "drop",
    omega: float | None = None,
    inference: str | None = None,
    small_sample: bool | None = None,
    reps: int | None = None,
    scheme: str = "empirical",
    seed: int = 0,
    jobs: int | None = None,
    progress: bool | None = None,
    engine: str | None = None,
    **options: Any,
) -> Fit:
    """Fit a regression on ranks, with standard errors that allow for the ranking.

    Parameters
    ----------
    formula : str
        An R-style formula. ``r(x)`` is a rank, ``cr(x)`` a rank conditional on the covariates
        after the bar, and ``me(x)`` the rank of a value that is measured with error.
        ``fe(g)`` absorbs fixed effects, and ``[r(x) ~ r(z)]`` gives a regressor instruments.
    data : table, dict of columns, path, or Sample
        A table of pandas, polars or Arrow is never modified. Of a lazy table (polars, DuckDB or
        Dask), a file, or a folder or pattern of Parquet files, only the needed columns are loaded.
        A `Sample` brings its own weights, clusters and the rest of its design.
    weights : str, Series or array, optional
        Sampling weights, or their column. They enter the ranks and the regression, at any scale.
    frequency : str, Series or array, optional
        Whole numbers: each row stands for that many identical rows.
    cluster : str, Series or array, or a list of two, optional
        Labels, or their column. Rows that share one may be dependent. Two give two-way clusters,
        and ``"a:b"`` gives one cluster for each combination of two columns.
    strata : str, Series or array, optional
        Labels, or their column. The clusters, or else the rows, were drawn within each stratum.
        The labels of clusters may repeat from one stratum to the next.
    fpc : str, Series or array, optional
        The finite population correction: the number of clusters (or rows) in each stratum's
        population or, if no value is above 1, the share of them that was drawn.
    single_unit : {"error", "certainty", "centered"}
        A stratum with one unit stops the fit, adds no variance, or is compared with all units.
    replicates : Replicates, optional
        A survey's replicate weights. They take the place of `cluster` and `strata`.
    plausible_values : dict, optional
        With ``{"math": "PV*MATH"}``, the name ``math`` stands for each of those columns in turn,
        and Rubin's rules pool the fits. A list of columns can take the place of the pattern.
    implicates : str, Series or array, optional
        If the table stacks several imputed copies of the sample, the number of each row's copy.
    subset : str, optional
        A condition such as ``"sex == 'f' & age >= 30"``.
    ranks_from : {"subset", "all", "available"}
        Rank among the subset, among all complete rows, or among all that have the ranked variable.
    against : table or Sample, optional
        A second, independent sample that every ``r()`` ranks against. Its noise enters the standard
        errors.
    impute : str, optional
        A formula such as ``"log(father) ~ educ"``. Its prediction stands in for its left side.
    impute_from : table or Sample, optional
        The second, independent sample in which `impute` is fitted.
    percentiles : bool
        Let every rank run from 0 to 100: in coefficients, functions, arguments and plots.
    missing : {"drop", "raise"}
        Leave out incomplete rows, and groups that cannot be fitted, with a warning. Or stop.
    omega : float, optional
        Ties get their smallest rank at 0 and their largest at 1. The default is 1 for ``r`` and
        0.5 for ``cr``.
    inference : {"analytic", "bootstrap", "jackknife", "replicates", "none"}, optional
        The default is analytic, but the bootstrap for ``me``, `impute` and steps in a rank. The
        jackknife suits few clusters. Replicate weights serve every estimate, if they are given.
    small_sample : bool, optional
        Whether to correct analytic standard errors for leverage, and give each estimate its own
        degrees of freedom. By default that is done if some interval would otherwise be over 5% too
        short. False gives the papers' large-sample formula, as R's ``lmranks()`` does.
    reps : int, optional
        Bootstrap draws: 500 by default, and 100 for ``me``.
    scheme : {"empirical", "exponential", "wild", "m_out_of_n", "subsample"}
        How the bootstrap reweights rows or clusters. The last two take ``m=``, by default half.
    seed : int
        Fixes every draw, whatever the number of jobs.
    jobs : int, optional
        Processes for the bootstrap, or -1 for all cores. By default `joblib.parallel_config`
        decides. It also limits the threads that a large fit uses, or one by blocks.
    progress : bool, optional
        By default, a bar appears on long work in a terminal or a notebook.
    engine : {"memory", "dask"}, optional
        ``"dask"`` reads the rows in blocks, so that they need not fit in memory. It is for
        regressions with ``r()``. By default it serves a Dask table, and Parquet files whose
        columns would not fit. It runs on the cluster of an open ``distributed.Client``.
    **options
        For ``cr``: ``estimator``, ``link``, ``grid``, ``tails`` and ``debias``. For ``me``:
        ``copula``, ``errors``, ``components``, ``knots``, ``method`` and ``anchor``.

    Returns
    -------
    Fit

    Raises
    ------
    FormulaError
        If the formula or an option cannot be used.
    DataError
        If the data cannot support the fit.

    Examples
    --------
    >>> from rankreg import datasets, fit
    >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
    >>> m.tidy().loc["r(father)", ["estimate", "std_error"]].round(4).tolist()
    [0.2629, 0.0206]
    """
    # Each option in the signature is declared in plan/options.py, which checks its value.
    options |= {name: value for name, value in locals().items() if name in OPTIONS}
    with explaining_lack_of_memory():
        if blocks := in_blocks(formula, data, options):
            return _fit_by_blocks(blocks)
        return _fit_in_memory(formula, data, options)


def _fit_in_memory(formula: str, data: Any, options: Mapping[str, Any]) -> Fit:
    table, options = loaded(formula, data, options)
    plan = compile_plan(formula, options, table.columns)
    for message in plan.warnings:
        warn(message)
    with running(plan.options.jobs, plan.options.progress):
        if plan.options.is_imputed:
            result: Fit = PooledFit._of_copies(fit_copies(plan, table), table, refit=fit)
        else:
            result = Fit._of(fit_model(plan, table), refit=fit)
    if plan.inference not in ("analytic", "none"):
        result.se()  # the draws, and any failure among them, belong to this call
    return result


def _fit_by_blocks(blocks: InBlocks) -> Fit:
    plan = blocks.plan
    for message in plan.warnings:
        warn(message)
    settings = Settings(plan.options.jobs, plan.options.progress)
    passes = Passes.over(blocks.source, blocks.columns, settings)
    return BlockFit._of_blocks(BlockModel.of(plan, passes), refit=fit)


@explains_misuse
def explain(formula: str, data: Any = None, **options: Any) -> Plan:
    """Say what a formula would do, without fitting it.

    Parameters
    ----------
    formula : str
    data : table, dict, path or Sample, optional
        With it, the column names are checked and "." is expanded.
    **options
        Any other argument of `fit`.

    Returns
    -------
    Plan
        It prints the estimand, the steps, the inference and the source.

    Examples
    --------
    >>> from rankreg import explain
    >>> print(explain("r(child) ~ r(father)"))  # doctest: +ELLIPSIS
    Regression on ranks
    Formula     r(child) ~ r(father)
    Estimand    The rank-rank slope: ...
    """
    if data is None:
        return compile_plan(formula, with_row_values(None, options)[1])
    if blocks := in_blocks(formula, data, options):
        return blocks.plan
    table, options = loaded(formula, data, options, with_rows=False)
    return compile_plan(formula, options, table.columns)
