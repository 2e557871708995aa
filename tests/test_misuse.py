"""A wrong argument gets our own error, whichever function it goes to."""

import inspect
import warnings

import numpy as np
import pytest
from matplotlib import pyplot

import rankreg
from rankreg import RankregError, compare, csranks, fit
from tests.support import table

DATA = table("families")
FIT = fit("r(child) ~ r(father):sex", DATA)
SCORES = {"estimates": [3, 2, 1], "se": [1, 1, 1]}
FORMULA = {"formula": "r(child) ~ r(father)", "data": DATA}
CALLS = [
    (rankreg.fit, FORMULA),
    (rankreg.explain, FORMULA),
    (rankreg.monotonicity_test, FORMULA | {"reps": 19}),
    (rankreg.read_data, {"path": "example:galton"}),
    (rankreg.run, {"config": "none.toml"}),
    (compare, {"fits": [FIT]}),
    (csranks, SCORES),
    (rankreg.cstaubest, SCORES),
    (rankreg.csranks_multinom, {"counts": [3, 2, 1]}),
    (rankreg.irank, {"x": [3, 2, 1]}),
    (rankreg.frank, {"x": [3, 2, 1]}),
    (csranks(**SCORES).plot, {}),
    *(
        (method, {"expected_rank": {"p": 0.2}, "test": {"hypothesis": "sex[f] = 0"}}.get(name, {}))
        for name, method in inspect.getmembers(FIT, inspect.ismethod)
        if not name.startswith(("_", "conditional_"))
    ),
]
JUNK = [
    None,
    object(),
    "x",
    -1,
    0.5,
    np.nan,
    [],
    [None],
    [[1, 2], [3]],
    {"a": 1},
    {1},
    len,
    b"x",
    1j,
]


@pytest.mark.parametrize(("function", "good"), CALLS, ids=lambda own: getattr(own, "__name__", ""))
def test_junk_in_any_argument(function, good):
    parameters = inspect.signature(function).parameters.values()
    names = [p.name for p in parameters if p.kind != p.VAR_KEYWORD]
    failures = []
    for name in [*names, "unknown"]:
        for junk in JUNK:
            try:
                with warnings.catch_warnings(action="ignore"):
                    function(**good | {name: junk})
            except RankregError:
                pass
            except Exception as error:
                failures.append(f"{name}={junk!r}: {error!r}")
            else:
                assert name != "unknown"
    pyplot.close("all")
    assert not failures, "\n".join(failures)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compare(FIT, FIT), r"compare\(\[first, second\]\)"),
        (lambda: fit("y ~ x"), "missing a required argument: 'data'"),
        (lambda: FIT.confint(levle=0.9), "Did you mean 'level'"),
        (lambda: FIT.expected_rank(), r"Write expected_rank\(p, regressor="),
    ],
)
def test_a_call_that_does_not_fit_the_signature(call, message):
    with pytest.raises(RankregError, match=message) as caught:
        call()
    assert isinstance(caught.value, TypeError)  # as programs that catch it expect
