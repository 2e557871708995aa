"""The registries of backends and inference methods, and the rules of each backend."""

from collections.abc import Sequence
from dataclasses import dataclass

from rankreg.errors import FormulaError
from rankreg.formula.parser import parse_formula
from rankreg.formula.terms import Term
from rankreg.formula.tree import Marker, Node, is_derived
from rankreg.plan.options import DRAW_OPTIONS, Options, is_used_by


@dataclass(frozen=True)
class Backend:
    title: str
    citation: str
    inference: tuple[str, ...] = ("analytic", "bootstrap", "jackknife", "none")  # the default first
    reps: int = 500


BACKENDS = {
    "ols": Backend(
        "Ordinary least squares (no ranks)",
        'White (1980), "A heteroskedasticity-consistent covariance matrix estimator and a direct '
        'test for heteroskedasticity", Econometrica 48',
    ),
    "rrr": Backend(
        "Regression on ranks",
        'Chetverikov and Wilhelm (2024), "Inference for rank-rank regressions", cemmap working '
        "paper CWP11/24",
    ),
    "crrr": Backend(
        "Conditional rank-rank regression",
        'Chernozhukov, Fernández-Val, Meier, van Vuuren and Vella (2025), "Conditional rank-rank '
        'regression", IZA discussion paper 17591',
    ),
    "measurement_error": Backend(
        "Rank-rank regression corrected for measurement error",
        'Callaway, Li and Murtazashvili (2024), "Distributional effects with two-sided '
        'measurement error: an application to intergenerational income mobility"',
        inference=("bootstrap", "none"),
        reps=100,
    ),
}
BACKEND_OF_MARKER = {"me": "measurement_error", "cr": "crrr", "r": "rrr"}
"""The first of these markers that occurs in a formula decides its backend."""


def choose_backend(markers: Sequence[Marker], options: Options) -> str:
    """Return the name of the backend, once it is clear that it uses every option given."""
    kinds = {marker.kind for marker in markers}
    name = next((name for kind, name in BACKEND_OF_MARKER.items() if kind in kinds), "ols")
    for option in options.given:
        if not is_used_by(option, name):
            users = [kind for kind, other in BACKEND_OF_MARKER.items() if is_used_by(option, other)]
            if option == "omega" and name == "measurement_error":
                raise FormulaError(
                    "omega= would be ignored in a formula with me(). The ties of a noisy variable "
                    "get mid-ranks, and those of r() their largest rank. Remove it."
                )
            raise FormulaError(
                f"{option}= would be ignored: it serves formulas built on "
                f"{' or '.join(f'{kind}()' for kind in reversed(users))}. Remove it."
            )
    return name


def backend_of(formula: str) -> str:
    """Return the backend that a formula's markers call for, before any options are settled."""
    markers = [node for node in parse_formula(formula).walk() if isinstance(node, Marker)]
    return choose_backend(markers, Options())


def choose_inference(
    backend: Backend, options: Options, unsmooth: str | None
) -> tuple[str, list[str]]:
    """Return the inference method, and warnings. `unsmooth` names what has no derivative."""
    _check_scheme(options)
    if options.replicates and options.inference != "none":
        return "replicates", []
    name = options.inference or ("bootstrap" if unsmooth else backend.inference[0])
    if unsmooth and (name == "analytic" or (name == "jackknife" and not options.cluster)):
        raise FormulaError(
            f"inference={name!r} cannot allow for {unsmooth}. Use the bootstrap, which is the "
            "default here."
        )
    if name not in backend.inference:
        raise FormulaError(
            f"inference={name!r} does not exist for this method. "
            f"Use {' or '.join(map(repr, backend.inference))}."
        )
    if options.small_sample and name != "analytic":
        raise FormulaError(
            f"small_sample=True corrects analytic standard errors, and this fit has "
            f"inference={name!r}. Remove small_sample=, or in update() pass small_sample=None."
        )
    drawing = [f"{option}=" for option in DRAW_OPTIONS if option in options.given]
    if drawing and name == "none":
        raise FormulaError(f"{drawing[0]} would be ignored with inference='none'. Remove one.")
    if options.reps and options.reps < 19:
        return name, [f"{options.reps} draws are too few for a 95% interval. Use 100 or more."]
    if drawing and name == "analytic" and options.inference is None:
        return name, [
            f"{drawing[0]} serves only measures such as transition_matrix(), because the "
            "coefficients have analytic standard errors. Pass inference='bootstrap' to bootstrap "
            "them too, or inference='analytic' to confirm."
        ]
    return name, []


def _check_scheme(options: Options) -> None:
    has_size = options.scheme in ("m_out_of_n", "subsample")
    if has_size and (options.against or options.impute):
        raise FormulaError(
            f"scheme={options.scheme!r} has one size of draw, and there are two samples. Use "
            "'empirical', 'exponential' or 'wild'."
        )
    if options.m is not None and not has_size:
        raise FormulaError("m= would be ignored. Add scheme='m_out_of_n' or scheme='subsample'.")
    second_samples = filter(None, (options.against, options.impute_from))
    if options.scheme != "empirical" and any(each.strata or each.fpc for each in second_samples):
        raise FormulaError(
            f"scheme={options.scheme!r} does not keep to the second sample's strata. Remove it."
        )


def choose_estimator(response: Node, terms: Sequence[Term], plain: bool, options: Options) -> str:
    """Return the estimator's name.

    `plain` says that there is an intercept, and no offset, fixed effect or instrument.
    """
    factors = [factor for term in terms for factor in term]
    markers = [factor for factor in factors if isinstance(factor, Marker)]
    plain = plain and not any(map(is_derived, factors))
    is_pair = plain and isinstance(response, Marker) and len(terms) == len(markers) == 1
    if options.estimator is None:
        return "correlation" if is_pair and markers[0].kind == "cr" else "regression"
    if options.estimator != "regression" and not is_pair:
        raise FormulaError(
            f"estimator={options.estimator!r} relates one rank to one other, as in cr(y) ~ cr(x) "
            "or cr(y) ~ cr(x):g. For any other formula, use estimator='regression'."
        )
    return options.estimator
