"""From a marker to the description of how its variable is ranked."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rankreg._utils.checks import Check, flag, number
from rankreg.errors import FormulaError
from rankreg.formula.terms import Term, expand, factors_of, term_text
from rankreg.formula.tree import Dot, Imputed, Marker, MidRank, Name, Node, Repeated, Vector
from rankreg.plan.constants import constant, named_arguments
from rankreg.plan.expressions import variable_names

_DEFAULT_OMEGA = {"r": 1.0, "cr": 0.5, "me": 0.5}
_MARKER_OPTIONS = {
    "r": ("increasing", "out_of", "against"),
    "cr": ("increasing",),
    "me": ("sd", "reliability", "age", "reference_age"),
}
_CHECKS: dict[str, Check] = {
    "increasing": flag,
    "out_of": number(0, ends=False),
    "against": flag,
    "sd": number(0),
    "reliability": number(0, 1),
    "reference_age": number(),
}


@dataclass(frozen=True)
class PlannedStage:
    """One marker of the formula, with its defaults filled in."""

    marker: Marker
    label: str
    given: tuple[Term, ...]
    """The cells or covariates within which it is ranked or, for me(), those of its model."""
    omega: float
    """The rank that tied rows share: 0 for their smallest, 0.5 the middle, and 1 the largest."""
    increasing: bool = True
    out_of: float | None = None
    """The highest value, if the column already holds ranks."""
    against: bool = False
    """Whether it ranks against the second sample."""
    # The remaining fields are the options of me().
    sd: float | None = None
    reliability: float | None = None
    age: Node | None = None
    reference_age: float | None = None

    @property
    def kind(self) -> str:
        return self.marker.kind

    @property
    def is_mid_rank(self) -> bool:
        """Whether this is the rank inside qnorm(), which no rule for ties changes."""
        return isinstance(self.marker, MidRank)

    @property
    def includes_self(self) -> bool:
        """Whether a row counts itself in full, as in csranks, so that the lowest rank is 1/n."""
        return self.kind == "r" and not self.is_mid_rank

    @property
    def is_imputed(self) -> bool:
        return any(isinstance(node, Imputed) for node in self.marker.value.walk())

    @property
    def repeated(self) -> Repeated | None:
        """The repeated measurements of me([x1, x2]) or r([x1, x2]), if there are any."""
        value = self.marker.value
        if self.kind != "cr" and isinstance(value, Vector):
            return Repeated(value.items, span=value.span)
        return None

    @property
    def value(self) -> Node:
        """The expression that is ranked."""
        return self.repeated or self.marker.value

    @property
    def has_unknown_error(self) -> bool:
        """Whether this is an me() that leaves the size of its error to be estimated."""
        is_stated = self.sd is not None or self.reliability is not None
        return self.kind == "me" and not is_stated and not self.repeated

    @property
    def in_own_sample(self) -> bool:
        """Whether the ranks are estimated from the sample that is being fitted."""
        return self.out_of is None and not self.against

    @property
    def covariates(self) -> str:
        """The covariates as text, such as "age + sex"."""
        return " + ".join(map(term_text, self.given))

    def variables(self) -> list[Node]:
        """Return the expressions that the stage needs, the ranked one first."""
        variables = [self.value, *factors_of(self.given)]
        if self.age:
            variables.append(self.age)
        return variables


def rank_stages(
    markers: Sequence[Marker],
    trailing: Node | None,
    omega: float | None,
    dot: list[Name] | None,
    has_reference: bool = False,
) -> tuple[tuple[PlannedStage, ...], list[str]]:
    """Return a stage for each marker, and the warnings that their covariates raise.

    `trailing` holds the covariates after the formula's last bar, and `dot` the columns that "."
    stands for. `has_reference` says whether against= gives a second sample.
    """
    # A label leaves out the covariates and options, unless two markers would then share it.
    short_labels = {marker: f"{marker.kind}({marker.value})" for marker in markers}
    uses = Counter(short_labels.values())
    stages = []
    warnings: list[str] = []
    for marker in markers:
        given, covariate_warnings = _covariates(marker, trailing, dot)
        short_label = short_labels[marker]
        label = short_label if uses[short_label] == 1 else str(marker)
        tie_rule = _DEFAULT_OMEGA[marker.kind] if omega is None else omega
        if isinstance(marker, MidRank):
            tie_rule = 0.5
            label = label if uses[short_label] == 1 else f"{marker} in qnorm"
        stage = PlannedStage(
            marker,
            label=label,
            given=given,
            omega=tie_rule,
            **_with_reference(marker, _marker_options(marker), has_reference),
        )
        _check_variables(stage)
        stages.append(stage)
        warnings += covariate_warnings
    return tuple(stages), warnings


def _covariates(
    marker: Marker, trailing: Node | None, dot: list[Name] | None
) -> tuple[tuple[Term, ...], tuple[str, ...]]:
    """Return the terms that a marker is conditioned on, and any warnings from expanding them."""
    given = marker.given
    if given is None and marker.kind != "r":
        given = trailing
    if given is None and marker.kind == "cr":
        raise marker.span.error(
            "cr() ranks conditionally on covariates, and none are given",
            f"Write cr({marker.value} | a + b), or end the formula with | a + b. "
            f"For ranks in the whole sample, write r({marker.value}).",
        )
    if given is None:
        return (), ()
    expansion = expand(given, dot)
    if not expansion.intercept:
        raise given.span.error("covariates always have an intercept", "Remove the 0 or the - 1.")
    return expansion.terms, expansion.warnings


def _marker_options(marker: Marker) -> dict[str, Any]:
    """Return the checked options of a marker, under the names of PlannedStage's fields."""
    nodes = named_arguments(marker.kind, list(marker.options), _MARKER_OPTIONS[marker.kind])
    options: dict[str, Any] = dict(nodes)
    for key in nodes.keys() & _CHECKS.keys():
        value = constant(nodes[key])
        try:
            options[key] = _CHECKS[key](key, value)
        except FormulaError as error:
            raise nodes[key].span.error(str(error)) from None
    if options.get("reliability") == 0:
        raise nodes["reliability"].span.error(
            "reliability= must be above 0: at 0 the data would be all measurement error"
        )
    if "sd" in options and "reliability" in options:
        raise marker.span.error(
            "sd= and reliability= both set the measurement error's size", "Keep one."
        )
    if ("age" in options) != ("reference_age" in options):
        raise marker.span.error(
            "life-cycle error needs both age= and reference_age=",
            "Write it as in me(y, age=age_y, reference_age=35).",
        )
    return options


def _with_reference(marker: Marker, options: dict[str, Any], has_reference: bool) -> dict[str, Any]:
    """Add `against` to a marker's options.

    If there is a second sample, every r() ranks against it, unless the marker says against=False or
    its column already holds ranks.
    """
    is_possible = has_reference and marker.kind == "r" and "out_of" not in options
    if options.get("against") and not is_possible:
        raise marker.span.error(
            "against=True needs a second sample, and a variable that has yet to be ranked",
            "Pass against=table to fit(), or remove it here.",
        )
    return {"against": is_possible} | options


def _check_variables(stage: PlannedStage) -> None:
    if repeated := stage.repeated:
        if not 2 <= len(repeated.items) == len(set(repeated.items)):
            raise repeated.span.error("list two or more measurements, each once")
        if stage.kind == "me" and stage.marker.options:
            raise stage.marker.span.error(
                "repeated measurements give the size of their own measurement error, and take no "
                "options",
                "Remove them. For age effects, adjust each measurement first.",
            )
    value, *others = stage.variables()
    ranked = set(variable_names(value))
    for other in others:
        if not isinstance(other, Dot) and ranked <= set(variable_names(other)):
            raise other.span.error(
                f"{value} cannot be ranked conditionally on itself",
                f"Remove it from the covariates of {stage.label}. Each marker may have its own: "
                "cr(y | a + b) ~ cr(x | a).",
            )
