"""The options of fit(). Each is declared once, as a field of Options.

The command's flags, a config's keys, update() and the foot of a table all derive from this list. So
a new option needs its declaration here, its place in the signature of fit(), and the code that uses
it. The command's --help imports this module, which therefore does without NumPy and pandas.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from itertools import pairwise
from numbers import Integral
from typing import Any

from rankreg._utils.checks import flag, integer_between, is_several, number, one_of, refuse, text
from rankreg.errors import FormulaError, hint
from rankreg.plan.option import Option, option
from rankreg.plan.patterns import Columns, checked_columns, matching
from rankreg.plan.samples import Replicates, Sample, checked_replicates, design_of

MAX_REPS = 100_000
MAX_GRID = 2_000
_MAX_JOBS = 1024
_FEWEST_IN_A_TAIL = 30


def _jobs(name: str, value: Any) -> int:
    if isinstance(value, Integral) and value == -1:
        return -1
    return int(integer_between(1, _MAX_JOBS)(name, value))


def _cluster(name: str, value: Any) -> str | tuple[str, ...]:
    wanted = "a column's name, two different names, or a label for each row"
    given = value if is_several(value) else [value]
    names = tuple(text(wanted)(name, column) for column in given)
    if not 1 <= len(names) == len(set(names)) <= 2:
        raise refuse(name, names, wanted)
    return names[0] if len(names) == 1 else names


def cluster_columns(cluster: str, available: Collection[str] = ()) -> list[str]:
    """Return the columns that a cluster's name stands for: "a:b" means the cells of a and b.

    A column whose own name has a colon goes first. As a part of a pair it needs backticks.
    """
    if cluster in available or ":" not in cluster:
        return [cluster]
    parts = re.findall(r"(?:`[^`]*`|[^:])+", cluster) or [cluster]
    return [part.strip().strip("`") for part in parts]


def _sample(name: str, value: Any) -> Sample:
    """fit() has turned any table into a Sample by now, and its columns of values into names."""
    if not isinstance(value, Sample):
        raise refuse(name, value, "a table or a Sample")
    if len(checked_options(design_of(value)).clusters) > 1:
        raise FormulaError(f"the Sample of {name}= takes one cluster column. Choose the coarser.")
    return value


def _plausible_values(name: str, value: Any) -> dict[str, Columns]:
    if not (isinstance(value, Mapping) and value and all(isinstance(key, str) for key in value)):
        raise refuse(name, value, 'a dict from names to their columns, such as {"math": "PV*MATH"}')
    return {key: checked_columns(f"{name}[{key!r}]", columns) for key, columns in value.items()}


def _tails(name: str, value: Any) -> int:
    rows = int(integer_between(0)(name, value))
    if 0 < rows < _FEWEST_IN_A_TAIL:
        raise refuse(name, value, "0, or at least 30, the fewest rows that estimate a tail's slope")
    return rows


def _grid(name: str, value: Any) -> int | tuple[float, ...]:
    if not is_several(value):
        return int(integer_between(2, MAX_GRID)(name, value))
    levels = tuple(number(0, 1, ends=False)(f"each level of {name}", level) for level in value)
    if not 2 <= len(levels) <= MAX_GRID or any(a >= b for a, b in pairwise(levels)):
        raise refuse(name, levels, f"a count, or 2 to {MAX_GRID:,} quantile levels in rising order")
    return levels


def _no_inference(changes: Mapping[str, Any]) -> bool:
    return changes.get("inference") == "none"


def _other_draws(changes: Mapping[str, Any]) -> bool:
    return "scheme" in changes or _no_inference(changes)


def _no_strata(changes: Mapping[str, Any]) -> bool:
    return "strata" in changes and changes["strata"] is None


def _no_imputation(changes: Mapping[str, Any]) -> bool:
    return "impute" in changes and changes["impute"] is None


ESTIMATORS = ("correlation", "regression", "restricted", "restricted_regression", "reverse")
SCHEMES = ("empirical", "exponential", "wild", "m_out_of_n", "subsample")
COPULAS = ("gaussian", "clayton", "frank", "gumbel", "auto")
_CR = ("crrr",)
_ME = ("measurement_error",)


@dataclass(frozen=True)
class Options:
    """Every option of fit(), checked. None stands for "it depends on the formula"."""

    # The sampling design
    weights: str | None = option(
        None,
        "column",
        text("a column's name, or a value for each row"),
        "a column of sampling weights",
        design_label="Weights",
        explanation="Weight by {} in every step.",
        is_setting=False,
    )
    frequency: str | None = option(
        None,
        "column",
        text("a column's name, or a count for each row"),
        "a column of counts: each row stands for that many",
        design_label="Frequency",
        explanation="Count each row {} times.",
        is_setting=False,
    )
    cluster: str | tuple[str, ...] | None = option(
        None,
        "columns",
        _cluster,
        "a column of cluster labels, or a:b for the cells of two; twice for two-way clusters",
        design_label="Clusters",
        is_setting=False,
    )
    strata: str | None = option(
        None,
        "column",
        text("a column's name, or a label for each row"),
        "a column of strata, within each of which the rows or clusters were drawn",
        design_label="Strata",
        explanation="The sample was drawn within each stratum of {}.",
        is_setting=False,
    )
    fpc: str | None = option(
        None,
        "column",
        text("a column's name, or a value for each row"),
        "a column with each stratum's number of units in the population, or the share drawn",
        design_label="Finite population",
        explanation="{} says how much of the population was drawn.",
        is_setting=False,
    )
    single_unit: str = option(
        "error",
        "text",
        one_of("error", "certainty", "centered"),
        "a stratum with one unit: error (default), certainty or centered",
        design_label="Single units",
        is_setting=False,
        is_reset_by=_no_strata,
    )
    replicates: Replicates | None = option(
        None,
        "replicates",
        checked_replicates,
        "replicate weights, as in 'W_FSTR*,method=fay,rho=0.5'",
        design_label="Replicates",
        is_setting=False,
    )

    # Imputed data
    plausible_values: dict[str, Columns] | None = option(
        None,
        "names",
        _plausible_values,
        "a name and the columns that it stands for in turn, as in 'math=PV*MATH'; may be repeated",
        is_setting=False,
    )
    implicates: str | None = option(
        None,
        "column",
        text("a column's name, or a label for each row"),
        "a column that numbers the imputed copies of the sample",
        is_setting=False,
    )

    # The rows, and whom they are ranked against
    subset: str | None = option(
        None,
        "text",
        text("a condition as text, such as \"sex == 'f'\""),
        "a condition, such as \"sex == 'f' & age >= 30\"",
        is_setting=False,
    )
    ranks_from: str = option(
        "subset", "text", one_of("subset", "all", "available"), "subset (default), all or available"
    )
    against: Sample | None = option(
        None, "table", _sample, "a second data file that every r() ranks against"
    )
    impute: str | None = option(
        None,
        "text",
        text('a formula, such as "log(father) ~ educ"'),
        'a formula, such as "log(father) ~ educ", that predicts a variable',
    )
    impute_from: Sample | None = option(
        None,
        "table",
        _sample,
        "the second data file in which that is fitted",
        is_reset_by=_no_imputation,
    )
    percentiles: bool = option(False, "switch", flag, "let ranks run from 0 to 100")
    missing: str = option(
        "drop", "text", one_of("drop", "raise"), "drop (default) or raise", is_setting=False
    )
    omega: float | None = option(
        None,
        "number",
        number(0, 1),
        "ties: 0 for the smallest rank, 1 for the largest",
        backends=("rrr", "crrr"),
    )

    # Inference
    inference: str | None = option(
        None,
        "text",
        one_of("analytic", "bootstrap", "jackknife", "replicates", "none"),
        "analytic, bootstrap, jackknife, replicates or none",
        is_setting=False,
    )
    small_sample: bool | None = option(
        None,
        "switch",
        flag,
        "correct for few rows or clusters (default: where that matters)",
        is_reset_by=_no_inference,
    )
    reps: int | None = option(
        None,
        "integer",
        integer_between(2, MAX_REPS),
        "bootstrap draws",
        serves_draws=True,
        is_reset_by=_no_inference,
    )
    scheme: str = option(
        "empirical",
        "text",
        one_of(*SCHEMES),
        "empirical (default), exponential, wild, m_out_of_n or subsample",
        serves_draws=True,
        is_reset_by=_no_inference,
    )
    m: int | None = option(
        None,
        "integer",
        integer_between(2),
        "the size of a draw, for the last two schemes",
        serves_draws=True,
        is_reset_by=_other_draws,
    )
    seed: int = option(0, "integer", integer_between(0), "fixes every random draw (default 0)")
    jobs: int | None = option(
        None,
        "integer",
        _jobs,
        "processes for the bootstrap; -1 for all cores",
        changes_numbers=False,
    )
    progress: bool | None = option(
        None, "switch", flag, "force the progress bar on or off", changes_numbers=False
    )

    # Large data
    engine: str | None = option(
        None,
        "text",
        one_of("memory", "dask"),
        "memory, or dask to work by blocks of rows (default: dask if Parquet files would not fit)",
        is_setting=False,
    )

    # Conditional ranks
    estimator: str | None = option(
        None,
        "text",
        one_of(*ESTIMATORS),
        "cr: correlation, regression, restricted, restricted_regression or reverse",
        backends=_CR,
    )
    link: str = option(
        "logit", "text", one_of("logit", "probit"), "cr: logit (default) or probit", backends=_CR
    )
    grid: int | tuple[float, ...] = option(
        200,
        "numbers",
        _grid,
        "cr: a count of thresholds, or levels such as 0.1,0.5,0.9",
        backends=_CR,
    )
    tails: int = option(0, "integer", _tails, "cr: rows behind each restricted tail", backends=_CR)
    debias: bool | None = option(
        None,
        "switch",
        flag,
        "cr: correct for many covariates (default: where that matters)",
        backends=_CR,
    )

    # Measurement error
    copula: str = option(
        "gaussian",
        "text",
        one_of(*COPULAS),
        "me: gaussian (default), clayton, frank, gumbel or auto",
        backends=_ME,
    )
    errors: str = option(
        "normal",
        "text",
        one_of("normal", "laplace"),
        "me: normal (default) or laplace",
        backends=_ME,
    )
    components: int = option(
        1,
        "integer",
        integer_between(1, 5),
        "me: normal components of the measurement error",
        backends=_ME,
    )
    knots: int | None = option(
        None,
        "integer",
        integer_between(3, 100),
        "me: knots of the quantile functions",
        backends=_ME,
    )
    method: str = option("ml", "text", one_of("ml", "em"), "me: ml (default) or em", backends=_ME)
    anchor: bool = option(
        True,
        "switch",
        flag,
        "me: correct the observed measure (default), or report the model's own",
        backends=_ME,
    )

    given: tuple[str, ...] = ()
    """The options that the user set."""

    @property
    def may_widen_grid(self) -> bool:
        """Whether the grid is only a count, so that its ends are ours to choose."""
        return isinstance(self.grid, int) and not self.tails

    @property
    def levels(self) -> tuple[float, ...]:
        """The grid's quantile levels. A count spreads them from 0.01 to 0.99, as the paper does."""
        if isinstance(self.grid, tuple):
            return self.grid
        import numpy as np  # not at the top, so that --help does not wait for it

        return tuple(np.linspace(0.01, 0.99, self.grid).tolist())

    @property
    def scale(self) -> float:
        """The highest rank."""
        return 100.0 if self.percentiles else 1.0

    @property
    def clusters(self) -> tuple[str, ...]:
        return self.names_in("cluster")

    @property
    def is_stratified(self) -> bool:
        """Whether the design has strata. A finite population without any is a single stratum."""
        return bool(self.strata or self.fpc)

    @property
    def is_survey(self) -> bool:
        """Whether the errors follow the formulas that survey agencies prescribe."""
        return self.is_stratified or self.replicates is not None

    @property
    def is_imputed(self) -> bool:
        """Whether the data hold several imputations, whose fits are pooled."""
        return bool(self.plausible_values or self.implicates)

    def replicate_columns(self, available: Sequence[str]) -> list[str]:
        return matching(self.replicates.columns, available, "replicates") if self.replicates else []

    def plausible_columns(self, available: Sequence[str]) -> dict[str, list[str]]:
        """Return the columns that each name of plausible_values= stands for."""
        given = self.plausible_values or {}
        return {name: matching(given[name], available, "plausible_values") for name in given}

    def columns(self, available: Collection[str] | None = None) -> list[tuple[str, str]]:
        """Return each column that an option names, after the option.

        Given the `available` columns, a cluster such as "a:b" is taken apart into a and b.
        """
        result = []
        for option_name in COLUMN_OPTIONS:
            for name in self.names_in(option_name):
                is_split = available is not None and OPTIONS[option_name].kind == "columns"
                columns = cluster_columns(name, available or ()) if is_split else [name]
                result += [(option_name, column) for column in columns]
        return result

    def names_in(self, option_name: str) -> tuple[str, ...]:
        """Return the texts that an option holds: none, one, or for two-way clusters two."""
        value = getattr(self, option_name)
        if value is None:
            return ()
        return value if isinstance(value, tuple) else (str(value),)

    def chosen(self) -> dict[str, Any]:
        """Return the options that the user set, with their values."""
        return {name: getattr(self, name) for name in self.given}


OPTIONS: dict[str, Option] = {
    field.name: field.metadata["option"] for field in fields(Options) if field.metadata
}
OPTION_NAMES = tuple(OPTIONS)
DESIGN_OPTIONS = tuple(name for name in OPTIONS if OPTIONS[name].design_label)
"""The options that state the sampling design."""
COLUMN_OPTIONS = tuple(name for name in OPTIONS if OPTIONS[name].kind in ("column", "columns"))
SAMPLE_OPTIONS = tuple(name for name in OPTIONS if OPTIONS[name].kind == "table")
SWITCHES = tuple(name for name in OPTIONS if OPTIONS[name].kind == "switch")
DRAW_OPTIONS = tuple(name for name in OPTIONS if OPTIONS[name].serves_draws)
EXECUTION_OPTIONS = tuple(name for name in OPTIONS if not OPTIONS[name].changes_numbers)
"""The options that change how a fit runs, and none of its numbers."""
ATTACHED_NAMES = {
    name: (f"(the {name} given)", f"(the second {name} given)") for name in COLUMN_OPTIONS
}
"""The names that stand for a column that was given as a Series or an array."""
_FROM_OTHER_PACKAGES = {"na_action": "missing", "n_jobs": "jobs", "random_state": "seed"}


def is_used_by(name: str, backend: str) -> bool:
    backends = OPTIONS[name].backends
    return not backends or backend in backends


def checked_options(raw: Mapping[str, Any]) -> Options:
    """Check each name and value. None stands for an option's default."""
    values = {}
    for name, value in raw.items():
        if name not in OPTIONS:
            cure = hint(_FROM_OTHER_PACKAGES.get(name, name), OPTIONS)
            raise FormulaError(f"no option named {name!r}. {cure}")
        if value is None:
            continue
        value = OPTIONS[name].check(name, value)
        # fit() spells out the options of every backend, so their defaults are no user's choice.
        if OPTIONS[name].backends or value != getattr(Options, name):
            values[name] = value
    return Options(**values, given=tuple(values))
