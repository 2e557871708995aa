"""From a marker to the description of how its variable is ranked."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rankreg._utils.checks import Check, flag, number
from rankreg.errors import FormulaError
from rankreg.formula.terms import Term, expand, factors_of, term_text
from rankreg.formula.tree import Dot, Imputed, Marker, Name, Node, Repeated, Vector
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
    "sd": number(0, ends=False),
    "reliability": number(0, 1, ends=False),
    "reference_age": number(),
}


@dataclass(frozen=True)
class PlannedStage:
    """One marker of the formula, with its defaults filled in."""

    marker: Marker
    label: str
    given: tuple[Term, ...]
    omega: float
    increasing: bool = True
    out_of: float | None = None
    """The highest value, if the column already holds ranks."""
    against: bool = False
    """Whether it ranks against the second sample."""
    sd: float | None = None
    reliability: float | None = None
    age: Node | None = None
    reference_age: float | None = None

    @property
    def kind(self) -> str:
        return self.marker.kind

    @property
    def is_imputed(self) -> bool:
        return any(isinstance(node, Imputed) for node in self.marker.value.walk())

    @property
    def repeated(self) -> Repeated | None:
        value = self.marker.value
        return (
            Repeated(value.items, span=value.span)
            if self.kind == "me" and isinstance(value, Vector)
            else None
        )

    @property
    def in_own_sample(self) -> bool:
        return self.out_of is None and not self.against

    @property
    def covariates(self) -> str:
        return " + ".join(map(term_text, self.given))

    def variables(self) -> list[Node]:
        """Return the expressions that the stage needs, the ranked one first."""
        return [
            self.repeated or self.marker.value,
            *factors_of(self.given),
            *([self.age] if self.age else []),
        ]


def rank_stages(
    markers: Sequence[Marker],
    trailing: Node | None,
    omega: float | None,
    dot: list[Name] | None,
    has_reference: bool = False,
) -> tuple[tuple[PlannedStage, ...], list[str]]:
    """Return a stage for each marker, and the warnings that their covariates raise."""
    short = {marker: f"{marker.kind}({marker.value})" for marker in markers}
    uses = Counter(short.values())
    stages, warnings = [], list[str]()
    # Beside me(), an exact variable is modelled too, and on the same covariates.
    latent = [marker for marker in markers if marker.kind == "me"]
    for marker in markers:
        given, notes = _covariates(
            latent[0] if latent and marker.kind == "r" else marker, trailing, dot
        )
        stage = PlannedStage(
            marker,
            label=short[marker] if uses[short[marker]] == 1 else str(marker),
            given=given,
            omega=_DEFAULT_OMEGA[marker.kind] if omega is None else omega,
            **_with_reference(marker, _marker_options(marker), has_reference),
        )
        _check_variables(stage)
        stages.append(stage)
        warnings += notes
    return tuple(stages), warnings


def _covariates(
    marker: Marker, trailing: Node | None, dot: list[Name] | None
) -> tuple[tuple[Term, ...], tuple[str, ...]]:
    given = marker.given or (None if marker.kind == "r" else trailing)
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
    nodes = named_arguments(marker.kind, list(marker.options), _MARKER_OPTIONS[marker.kind])
    options: dict[str, Any] = dict(nodes)
    for key in nodes.keys() & _CHECKS.keys():
        value = constant(nodes[key])
        try:
            options[key] = _CHECKS[key](key, value)
        except FormulaError as error:
            is_exact = (key, value) in (("sd", 0), ("reliability", 1))
            cure = f"For a variable with no error, write r({marker.value})." if is_exact else ""
            raise nodes[key].span.error(str(error), cure) from None
    if "sd" in options and "reliability" in options:
        raise marker.span.error("sd= and reliability= both set the error's size", "Keep one.")
    if ("age" in options) != ("reference_age" in options):
        raise marker.span.error(
            "life-cycle error needs both age= and reference_age=",
            "Write it as in me(y, age=age_y, reference_age=35).",
        )
    return options


def _with_reference(marker: Marker, options: dict[str, Any], has_reference: bool) -> dict[str, Any]:
    """Every r() ranks against the second sample, unless it opts out or needs no ranking."""
    can = has_reference and marker.kind == "r" and "out_of" not in options
    if options.get("against") and not can:
        raise marker.span.error(
            "against=True needs a second sample, and a variable that has yet to be ranked",
            "Pass against=table to fit(), or remove it here.",
        )
    return {"against": can} | options


def _check_variables(stage: PlannedStage) -> None:
    if repeated := stage.repeated:
        if not 2 <= len(repeated.items) == len(set(repeated.items)):
            raise repeated.span.error("list two or more measurements, each once")
        if stage.marker.options:
            raise stage.marker.span.error(
                "repeated measurements give the size of their own error, and take no options",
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
