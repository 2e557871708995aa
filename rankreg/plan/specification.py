"""All that a fit will do, settled before any row is read."""

from collections.abc import Iterable
from dataclasses import dataclass

from rankreg.formula.terms import factors_of, term_set
from rankreg.formula.tree import Derived, Marker, Node, RankOf, is_derived, plain_label
from rankreg.plan.expressions import names_in
from rankreg.plan.options import Options
from rankreg.plan.rank_functions import has_steps
from rankreg.plan.roles import Roles
from rankreg.plan.stages import PlannedStage


@dataclass(frozen=True, repr=False)
class Specification(Roles):
    """The plan's content. The public Plan adds its description in words."""

    formula: str
    stages: tuple[PlannedStage, ...]
    """How each marker is ranked, in the order in which the markers first occur."""
    backend: str
    inference: str
    estimator: str
    response: Node
    intercept: bool
    condition: Node | None
    """The condition in subset=."""
    imputation: "Specification | None"
    """The regression in the second sample that impute= names."""
    reps: int
    """The number of draws, if the inference is a bootstrap."""
    options: Options
    warnings: tuple[str, ...]

    @property
    def is_plain(self) -> bool:
        """Whether there is an intercept, and no offset, fixed effect or instrument."""
        return self.intercept and not (self.offsets or self.absorbed or self.instruments)

    @property
    def is_bare_pair(self) -> bool:
        """Whether one rank is regressed on one other and an intercept, with nothing else."""
        markers = [stage.marker for stage in self.stages]
        if len(markers) != 2 or not self.is_plain:
            return False
        return self.response == markers[0] and self.terms == ((markers[1],),)

    @property
    def is_conditional_pair(self) -> bool:
        """Whether two mid-ranks with the same covariates are related, by groups or not."""
        if len(self.stages) != 2 or len(self.terms) != 1 or not self.is_plain:
            return False
        outcome, regressor = self.stages
        is_pair = self.response == outcome.marker and not any(map(is_derived, self.terms[0]))
        is_alike = all(stage.kind == "cr" and stage.omega == 0.5 for stage in self.stages)
        return is_pair and is_alike and term_set(outcome.given) == term_set(regressor.given)

    @property
    def has_groups_in_cells(self) -> bool:
        """Whether a conditional pair's groups, if it has any, are among its covariates."""
        groups = [factor for factor in self.terms[0] if not isinstance(factor, Marker)]
        covariates = factors_of(self.stages[0].given)
        group_columns = {name for factor in groups for name in factor.columns()}
        covariate_columns = {name for factor in covariates for name in factor.columns()}
        return group_columns <= covariate_columns

    @property
    def selects_by_rank(self) -> bool:
        """Whether the condition in subset= depends on a rank."""
        return self.condition is not None and is_derived(self.condition)

    def factors(self) -> list[Node]:
        """Return the outcome, and the factors of the regressors and instruments."""
        return list(dict.fromkeys([self.response, *factors_of(self.terms + self.instruments)]))

    def factors_and_condition(self) -> list[Node]:
        """Return the factors, and the condition of subset=. Any of them may depend on ranks."""
        return [*self.factors(), self.condition] if self.condition else self.factors()

    def variables(self) -> list[Node]:
        """Return the expressions that need a value in every row before anything is ranked."""
        staged = [variable for stage in self.stages for variable in stage.variables()]
        plain = data_needed([*self.factors(), *factors_of(self.absorbed), *self.offsets])
        return list(dict.fromkeys(staged + plain))

    def is_estimated(self, column: Derived) -> bool:
        """Say whether a derived column has sampling noise, as all but known ranks do."""
        return (
            not isinstance(column, RankOf)
            or self.stages[self.stage_of(column.marker)].out_of is None
        )

    def why_not_differentiable(self) -> str | None:
        """Say what keeps the estimates from being smooth in the weights, if anything does."""
        if self.imputation:
            return "impute="
        nodes = self.factors_and_condition()
        steps = [node for node in nodes if has_steps(node, self.is_estimated)]
        return f"the step in {steps[0]}" if steps else None

    def stage_of(self, marker: Node) -> int:
        """Return the position of a marker's rank stage in `stages`."""
        return next(number for number, stage in enumerate(self.stages) if stage.marker == marker)

    def label(self, factor: Node) -> str:
        """Return a factor's part of the coefficient names."""
        if isinstance(factor, Marker):
            return self.stages[self.stage_of(factor)].label
        return plain_label(factor)


def data_needed(factors: Iterable[Node]) -> list[Node]:
    """Return what these factors need of the data, apart from the variables of their markers."""
    needed: list[Node] = []
    for factor in factors:
        if is_derived(factor):
            needed += [name for name in names_in(factor) if not isinstance(name, RankOf)]
        elif not isinstance(factor, Marker):
            needed.append(factor)
    return needed
