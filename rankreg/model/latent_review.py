"""What the summary says about a measurement-error fit, and when the data cannot tell."""

from collections.abc import Sequence

import numpy as np

from rankreg.arrays import Floats, generator
from rankreg.errors import listing
from rankreg.estimators.measurement_error.joint import Latent, residual_correlation
from rankreg.estimators.measurement_error.side import Side, SideFit
from rankreg.linalg import effective_rows
from rankreg.plan.plan import Plan
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.ranks.ties import TieGroups

_FLAT = 0.3
"""The likelihood counts as flat if the plausible shares of error span more than this."""
_SLIGHT_SHARE, _NOTABLE_SHARE, _LARGEST_SHARE = 0.04, 0.1, 0.85
_LARGEST_TAU, _LARGEST_CORRELATION = 0.8, 0.95
_SIMULATED_ROWS = 50_000


def observed_ranks(latent: Latent) -> list[Floats]:
    return [_mid_ranks(side.values, latent.all_weights) for side in latent.sides]


def _mid_ranks(values: Floats, weights: Floats) -> Floats:
    return EmpiricalRanks(TieGroups.of(values), weights, 0.5).values


def _rank_slope(pair: Sequence[Floats], weights: Floats) -> float:
    """Return the rank-rank slope of the first of the pair on the second."""
    moments = np.cov([_mid_ranks(values, weights) for values in pair], aweights=weights)
    return float(moments[0, 1] / moments[1, 1])


def observed_slope(latent: Latent) -> float:
    return _rank_slope([side.values for side in latent.sides], latent.all_weights)


def shrunken(latent: Latent, slope: float) -> list[str]:
    if any(side.life_cycle for side in latent.sides) or abs(slope) >= abs(observed_slope(latent)):
        return []
    return [
        "The corrected slope is nearer to zero than the observed one, though errors weaken a "
        "slope. So the model's misfit, or chance, outweighs the correction. Try copula='auto'."
    ]


def review(plan: Plan, latent: Latent) -> tuple[tuple[tuple[str, str], ...], list[str]]:
    facts, warnings = [], list[str]()
    for stage, side, fit in zip(plan.stages, latent.sides, latent.parameters.sides, strict=True):
        facts.append((stage.label, _error(plan, side, fit)))
        warnings += _doubts(side, fit)
    copula, scores = latent.parameters.copula, latent.parameters.log_likelihoods
    text = f"{latent.family.title()}, parameter {copula.parameter:.3f}, "
    text += f"Kendall's tau {copula.kendall_tau():.3f}"
    if len(scores) > 1:
        ordered = sorted(scores.items(), key=lambda item: -item[1])
        gains = listing(f"{name} {score:.1f}" for name, score in ordered)
        text += f". Chosen by log-likelihood over independence: {gains}"
    method = "penalised likelihood" if plan.options.method == "ml" else "stochastic EM"
    facts += [("Copula", text), ("Margins", f"{method}, {latent.sides[0].spec.knots} knots")]
    return tuple(facts), warnings + (_copula_doubts(latent) or _misfit(latent))


def _error(plan: Plan, side: Side, fit: SideFit) -> str:
    if side.sd == 0:
        return "taken as exact"
    count = side.spec.components
    kind = f"a mixture of {count} normal errors" if count > 1 else f"{plan.options.errors} error"
    return (
        f"{kind}, sd {fit.sd:.3g}, reliability {fit.reliability:.2f} "
        f"({'estimated' if side.is_estimated else 'as stated'})"
        + (f", after scaling each of {len(fit.factors)} ages" if side.life_cycle else "")
    )


def _doubts(side: Side, fit: SideFit) -> list[str]:
    cure = f"State the size, with me({side.name}, sd=...) or me({side.name}, reliability=...)"
    if not fit.converged:
        return [
            f"The fit for {side.name} did not converge, so the results are unreliable. Look for "
            f"outliers, take logarithms, or use fewer knots or components. Or: {cure}."
        ]
    if not side.is_estimated:
        return []
    low, high = side.profile.plausible()
    share = (fit.sd / side.units[1]) ** 2
    if high - low > _FLAT:
        return [
            f"The data hardly tell the size of the error in {side.name}: the likelihood is flat "
            f"from {low:.0%} to {high:.0%} of the variance that the covariates leave, so the "
            f"estimate leans on a prior, and its interval may be too narrow. {cure}, or add "
            "covariates that shift its spread."
        ]
    if share > _NOTABLE_SHARE and side.spread_p_value() > 0.01:
        return [
            f"The data hardly tell the size of the error in {side.name}: the covariates do not "
            f"shift its spread, so the estimate rests on the shape of its distribution. {cure}."
        ]
    if share > _SLIGHT_SHARE and side.profile.allows_no_error():
        return [
            f"The data hardly tell the error in {side.name} from none at all. Its estimate, "
            f"{share:.0%} of the variance that the covariates leave, comes largely from a prior. "
            "If there is none, the slope is overcorrected and its interval can miss. "
            f"{cure}, or write r({side.name})."
        ]
    if share > _LARGEST_SHARE:
        return [f"The error in {side.name} is at its bound, with nearly all the variance. {cure}."]
    return []


def _copula_doubts(latent: Latent) -> list[str]:
    copula = latent.parameters.copula
    if not copula.negative and copula.kendall_tau() < 1e-4:
        return [
            f"The {latent.family.title()} copula cannot hold negative dependence, and it stopped "
            "at its bound of independence. Use copula='gaussian', 'frank' or 'auto'."
        ]
    pairs = zip(latent.sides, latent.parameters.sides, strict=True)
    attenuation = np.sqrt(np.prod([1 - min(fit.sd / side.units[1], 1) ** 2 for side, fit in pairs]))
    observed = abs(residual_correlation(latent.sides, latent.all_weights))
    if abs(copula.kendall_tau()) > _LARGEST_TAU or observed > _LARGEST_CORRELATION * attenuation:
        return [
            "The copula is near its bound of perfect dependence. Errors that are too large, or "
            "correlated with each other, produce that. Try stating smaller ones with sd=."
        ]
    return []


def _misfit(latent: Latent) -> list[str]:
    """With the errors put back, the model should give the slope that the data have."""
    weights, rng = latent.all_weights, generator(0, "misfit")
    rows = rng.choice(len(weights), _SIMULATED_ROWS, p=weights / weights.sum())
    chances, v = rng.random((2, len(rows)))
    simulated = [
        fit.margin.quantile(levels, side.columns[:, rows])
        + fit.margin.noise.draw(rng, len(rows)) * fit.sd / fit.margin.noise.sd
        for side, fit, levels in zip(
            latent.sides,
            latent.parameters.sides,
            (latent.parameters.copula.h_inverse(chances, v), v),
            strict=True,
        )
    ]
    implied = _rank_slope(simulated, np.ones(len(rows)))
    observed = _rank_slope([side.adjusted(weights)[0] for side in latent.sides], weights)
    if abs(implied - observed) < max(0.025, 1.1 / np.sqrt(effective_rows(weights))):
        return []
    return [
        f"The model does not fit: with the errors put back, it implies an observed slope of "
        f"{implied:.3f}, and the data have {observed:.3f}. That gap is in the corrected slope too. "
        "Try logarithms, copula='auto', or other covariates."
    ]
