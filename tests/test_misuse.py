"""A wrong argument gets our own error, whichever function it goes to."""

import inspect
import warnings
from functools import cache

import numpy as np
import pytest
from matplotlib import pyplot

import rankreg
from rankreg import Fit, RankregError, compare, csranks, datasets, fit
from tests.support import table

DATA = table("families")
JUNK = {
    "None": None,
    "object": object(),
    "text": "x",
    "-1": -1,
    "0.5": 0.5,
    "nan": np.nan,
    "[]": [],
    "[None]": [None],
    "ragged": [[1, 2], [3]],
    "dict": {"a": 1},
    "{1}": {1},
    "function": repr,
    "bytes": b"x",
    "complex": 1j,
}

FORMULAS = {
    "groups": "r(child) ~ r(father):sex",
    "instruments": "r(child) ~ [r(father) ~ r(grandfather) + age] + fe(sex)",
    "schooling": "r(child) ~ r(father_school)",
    "levels": "child ~ r(father)",
    "conditional": "cr(child) ~ cr(father) | sex",
    "latent": "r(log(child)) ~ me(log(father), sd=0.2) | educ",
}
# For each method of Fit: a kind of fit that has it, and arguments with which it succeeds.
METHODS = {
    "anderson_rubin": ("instruments", {}),
    "binned_means": ("groups", {"bins": 4}),
    "coef": ("groups", {}),
    "combine": ("groups", {"expressions": "sex[f] - sex[m]"}),
    "compare_errors": ("groups", {}),
    "concentration_index": ("levels", {}),
    "conditional_cdf": ("latent", {"y": 4, "at": 3.5}),
    "conditional_quantile": ("latent", {"tau": 0.5, "at": 3.5}),
    "confint": ("groups", {}),
    "decompose": ("conditional", {}),
    "df": ("groups", {}),
    "expected_rank": ("groups", {"p": 0.2}),
    "expected_rank_bounds": ("schooling", {"low": 0.2}),
    "first_stage": ("instruments", {}),
    "fitted": ("groups", {}),
    "fixed_effects": ("instruments", {}),
    "from_values": ("groups", {"values": [3, 2, 1], "se": [1, 1, 1]}),
    "influence": ("groups", {}),
    "model_matrix": ("groups", {}),
    "observed": ("latent", {}),
    "overidentification": ("instruments", {}),
    "parameters": ("latent", {}),
    "plot": ("groups", {}),
    "predict": ("groups", {}),
    "quantile_coefficients": ("latent", {}),
    "rank_sets": ("groups", {"reps": 100}),
    "ranks": ("groups", {}),
    "resid": ("groups", {}),
    "save": ("groups", {"path": "new.json"}),
    "se": ("groups", {}),
    "sensitivity": ("latent", {"reliability": 0.9}),
    "shorrocks": ("groups", {}),
    "shrink": ("places", {}),
    "signal": ("places", {}),
    "slopes": ("groups", {}),
    "spearman": ("groups", {}),
    "summary": ("groups", {}),
    "test": ("groups", {"hypothesis": "sex[f] = 0"}),
    "tidy": ("groups", {}),
    "tie_sensitivity": ("groups", {}),
    "transition_matrix": ("groups", {}),
    "update": ("groups", {}),
    "upward_mobility": ("groups", {}),
    "vcov": ("groups", {}),
}

SCORES = {"estimates": [3, 2, 1], "se": [1, 1, 1], "reps": 100}
MODEL = {"formula": "r(child) ~ r(father)", "data": DATA}
CONFIG = {
    "data": "example:galton",
    "output": "results",
    "models": [{"name": "a", "formula": "r(childHeight) ~ r(father)"}],
}
# For each function: arguments with which it succeeds.
FUNCTIONS = {
    "csranks": SCORES,
    "csranks_multinom": {"counts": [3, 2, 1]},
    "cstaubest": SCORES,
    "cstauworst": SCORES,
    "explain": MODEL,
    "fit": MODEL,
    "frank": {"x": [3, 2, 1]},
    "irank": {"x": [3, 2, 1]},
    "load": {"path": "saved.json"},
    "monotonicity_test": {"formula": "child ~ father", "data": DATA, "reps": 19},
    "read_data": {"path": "example:galton"},
    "run": {"config": CONFIG},
}
CALLS = [*FUNCTIONS, "compare", "RankSets.plot", *(f"Fit.{name}" for name in METHODS)]

# Some of the junk is a right value for some arguments. These are all such cases, and everything
# else must be refused. "{1}" is a collection that holds the number 1.
OPTIONAL = ["None"]
SHARE = ["0.5"]
JOBS = ["None", "-1"]  # -1 means every core
WHICH = ["None", "{1}"]
RANKING = {
    "x": ["dict"],
    "omega": SHARE,
    "against": ["None", "dict"],
    "weights": OPTIONAL,
    "frequency": OPTIONAL,
}


def optional(names):
    return dict.fromkeys(names.split(), OPTIONAL)


ACCEPTED = {
    "compare": {"keep": OPTIONAL, "drop": ["None", "[]"], "labels": OPTIONAL, "stars": SHARE},
    "csranks": {"cov": OPTIONAL, "level": SHARE, "which": WHICH},
    "csranks_multinom": {"level": SHARE, "which": WHICH},
    "cstaubest": {"cov": OPTIONAL, "level": SHARE},
    "cstauworst": {"cov": OPTIONAL, "level": SHARE},
    "explain": {"data": OPTIONAL},
    "fit": {
        **optional("weights frequency cluster subset ranks_from against impute impute_from"),
        **optional("percentiles missing inference small_sample reps scheme seed progress"),
        **optional("strata fpc single_unit replicates plausible_values implicates engine"),
        "omega": ["None", "0.5"],
        "jobs": JOBS,
    },
    "frank": RANKING,
    "irank": RANKING,
    "load": {"measure": OPTIONAL},
    "monotonicity_test": {
        **optional("method reps seed subset missing weights cluster"),
        "bandwidth": ["None", "0.5", "{1}"],
        "grid": ["None", "{1}"],
    },
    "read_data": optional("encoding sep decimal header na_values sheet columns labels dayfirst"),
    "run": {"jobs": JOBS, "scheduler": OPTIONAL},
    "RankSets.plot": {"ax": OPTIONAL},
    "Fit.anderson_rubin": {"level": SHARE},
    "Fit.binned_means": {"regressor": OPTIONAL},
    # As values of at=, all of these numbers lie outside the data.
    "Fit.conditional_cdf": {"y": ["-1", "0.5", "{1}"], "covariates": OPTIONAL},
    "Fit.conditional_quantile": {"tau": SHARE, "covariates": OPTIONAL},
    "Fit.confint": {"level": SHARE},
    "Fit.expected_rank": {"p": ["0.5", "{1}"], "regressor": OPTIONAL, "covariates": OPTIONAL},
    "Fit.expected_rank_bounds": {"low": SHARE, "high": ["None", "0.5"], "regressor": OPTIONAL},
    "Fit.from_values": {"cov": OPTIONAL},
    "Fit.plot": optional("ax kind bins"),
    "Fit.predict": optional("new interval level"),
    "Fit.quantile_coefficients": {"tau": SHARE},
    "Fit.sensitivity": {"reliability": ["0.5", "{1}"]},
    "Fit.shorrocks": {"regressor": OPTIONAL},
    "Fit.shrink": {"toward": OPTIONAL},
    "Fit.signal": {"toward": OPTIONAL},
    "Fit.slopes": {"regressor": OPTIONAL},
    "Fit.spearman": {"regressor": OPTIONAL},
    "Fit.tidy": {"level": SHARE},
    "Fit.tie_sensitivity": {"measure": OPTIONAL},
    "Fit.transition_matrix": {"regressor": OPTIONAL},
    "Fit.update": {"formula": OPTIONAL},
    "Fit.upward_mobility": {"delta": SHARE, "regressor": OPTIONAL},
}


@cache
def fitted(kind):
    with warnings.catch_warnings(action="ignore"):
        if kind == "places":
            return fit("r(child) ~ r(father):canton", datasets.mobility()).slopes()
        if kind == "latent":
            return fit(FORMULAS[kind], datasets.mobility(300), inference="none")
        return fit(FORMULAS[kind], DATA)


def good_call(name):
    """Return the function of this name, and arguments with which it succeeds."""
    if name in FUNCTIONS:
        return getattr(rankreg, name), FUNCTIONS[name]
    if name == "compare":
        return compare, {"fits": [fitted("groups")]}
    if name == "RankSets.plot":
        return csranks(**SCORES).plot, {}
    method = name.removeprefix("Fit.")
    kind, arguments = METHODS[method]
    return getattr(fitted(kind), method), arguments


def outcome(function, arguments):
    """Return "accepted", "refused" for an error of our own, or the text of any other error."""
    try:
        function(**arguments)
    except RankregError:
        return "refused"
    except Exception as error:
        return repr(error)
    finally:
        pyplot.close("all")
    return "accepted"


def test_every_public_function_and_method_is_tried():
    methods = [name for name, _ in inspect.getmembers(Fit, inspect.isfunction) if name[0] != "_"]
    assert set(methods) == set(METHODS)
    functions = [name for name in rankreg.__all__ if inspect.isfunction(getattr(rankreg, name))]
    assert set(functions) == {*FUNCTIONS, "compare"}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.filterwarnings("ignore::rankreg.RankregWarning")
def test_junk_in_any_argument(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if name == "load":
        fitted("groups").save("saved.json")
    function, good = good_call(name)
    function(**good)  # Unless this succeeds, a refusal below says nothing about the junk.

    parameters = inspect.signature(function).parameters.values()
    arguments = [each.name for each in parameters if each.kind != each.VAR_KEYWORD]
    failures = []
    for argument in [*arguments, "unknown"]:
        legitimate = ACCEPTED.get(name, {}).get(argument, [])
        for label, junk in JUNK.items():
            expected = "accepted" if label in legitimate else "refused"
            found = outcome(function, good | {argument: junk})
            if found != expected:
                failures.append(f"{name}({argument}={label}) should be {expected}: {found}")
    assert not failures, "\n".join(failures)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compare(fitted("groups"), fitted("groups")), r"compare\(\[first, second\]\)"),
        (lambda: fit("y ~ x"), "missing a required argument: 'data'"),
        (lambda: fitted("groups").confint(levle=0.9), "Did you mean 'level'"),
        (lambda: fitted("groups").expected_rank(), r"Write expected_rank\(p, regressor="),
    ],
)
def test_a_call_that_does_not_fit_the_signature(call, message):
    with pytest.raises(RankregError, match=message) as caught:
        call()
    assert isinstance(caught.value, TypeError)  # as programs that catch it expect
