"""Which parts of a survey's design, and of imputed data, can go together."""

from collections.abc import Sequence

from rankreg.errors import FormulaError, listing
from rankreg.formula.tree import Node
from rankreg.plan.options import DRAW_OPTIONS, Options


def check_design(options: Options) -> None:
    """Refuse options that contradict the design, or that it would leave without a use."""
    if "single_unit" in options.given and not options.strata:
        raise FormulaError("single_unit= would be ignored without strata=. Remove it.")
    if options.is_survey and options.small_sample:
        raise FormulaError(
            "small_sample=True does not apply to strata or replicate weights, whose standard "
            "errors and "
            "degrees of freedom follow the survey's design. Remove it."
        )
    if options.is_stratified:
        _check_strata(options)
    if options.replicates:
        _check_replicates(options)
    elif options.inference == "replicates":
        raise FormulaError("inference='replicates' needs the weights. Pass replicates=.")


def _check_strata(options: Options) -> None:
    if len(options.clusters) > 1:
        raise FormulaError(
            "a stratified sample has one kind of cluster. Give only the units of the first stage "
            "(the PSUs) as cluster=, since they already allow for any later stages."
        )
    if options.scheme != "empirical":
        raise FormulaError(
            f"scheme={options.scheme!r} does not keep to strata. Remove it: the default draws "
            "within each stratum."
        )


def _check_replicates(options: Options) -> None:
    if not options.weights:
        raise FormulaError("replicates= needs the main weight too. Pass weights=.")
    for name in ("cluster", "strata", "fpc"):
        if name in options.given:
            raise FormulaError(
                f"{name}= would be ignored, because replicate weights already hold the whole "
                "design. Give one of the two."
            )
    if options.inference not in (None, "replicates", "none"):
        raise FormulaError(
            f"inference={options.inference!r} would ignore the replicate weights. Remove one of "
            "the two."
        )
    # A second sample without replicate weights may still need draws.
    drawing = [name for name in DRAW_OPTIONS if name in options.given]
    if drawing and not (options.against or options.impute):
        raise FormulaError(
            f"{drawing[0]}= would be ignored, because the replicate weights take the place of "
            "bootstrap draws. Remove it."
        )


def check_replicate_columns(options: Options, columns: Sequence[str]) -> None:
    """Refuse replicate weights that the data lack, or that include the main weight."""
    if options.weights in options.replicate_columns(columns):
        raise FormulaError(
            f"the columns of replicates= include the main weight {options.weights!r}, which is no "
            "replicate. Use a narrower pattern, or list the columns."
        )


def with_plausible_names(options: Options, columns: Sequence[str]) -> list[str]:
    """Return the names that a formula may use: the columns, and those of plausible_values=."""
    by_name = options.plausible_columns(columns)
    if len({len(of_name) for of_name in by_name.values()}) > 1:
        counts = listing(f"{len(of_name)} for {name}" for name, of_name in by_name.items())
        raise FormulaError(
            f"plausible values advance together, so each name needs equally many: not {counts}."
        )
    for name, of_name in by_name.items():
        if name in of_name:
            raise FormulaError(
                f"the plausible values of {name} include the column {name!r} itself. Use a "
                "narrower pattern, list the columns, or choose another name."
            )
    return [*columns, *(name for name in by_name if name not in columns)]


def check_imputations(options: Options, used: Sequence[Node]) -> None:
    """Refuse plausible values that nothing reads. `used` holds all the expressions of the fit."""
    if options.plausible_values and options.implicates:
        raise FormulaError(
            "plausible_values= and implicates= are two layouts of imputed data. Give one of them."
        )
    names = {name for node in used for name in node.columns()}
    names |= {name for _, name in options.columns()}
    for name in options.plausible_values or {}:
        if name not in names:
            raise FormulaError(
                f"plausible_values= has {name!r}, which the formula does not use. Remove it, or in "
                "update() pass plausible_values=None."
            )
