"""All that a fit will do, settled before any row is read."""

from dataclasses import dataclass

from rankreg.formula.terms import factors_of
from rankreg.formula.tree import Marker, Node, plain_label
from rankreg.plan.options import Options
from rankreg.plan.roles import Roles
from rankreg.plan.stages import PlannedStage


@dataclass(frozen=True, repr=False)
class Specification(Roles):
    """The plan's content. The public Plan adds its description in words."""

    formula: str
    stages: tuple[PlannedStage, ...]
    backend: str
    inference: str
    estimator: str
    response: Node
    intercept: bool
    condition: Node | None
    reps: int
    options: Options
    warnings: tuple[str, ...]

    @property
    def is_plain(self) -> bool:
        """Whether there is an intercept, and no offset, fixed effect or instrument."""
        return self.intercept and not (self.offsets or self.absorbed or self.instruments)

    def variables(self) -> list[Node]:
        """Return the expressions that need a value in every row."""
        plain = [
            self.response,
            *factors_of(self.terms + self.instruments + self.absorbed),
            *self.offsets,
        ]
        staged = [variable for stage in self.stages for variable in stage.variables()]
        return list(dict.fromkeys(n for n in staged + plain if not isinstance(n, Marker)))

    def stage_of(self, marker: Node) -> int:
        return next(number for number, own in enumerate(self.stages) if own.marker == marker)

    def label(self, factor: Node) -> str:
        """Return a factor's part of the coefficient names."""
        if isinstance(factor, Marker):
            return self.stages[self.stage_of(factor)].label
        return plain_label(factor)
