"""A model's `measures`: what to compute from its fit, and under which labels to save that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from rankreg.errors import RankregError, hint, listing, suggestion
from rankreg.measures.definition import MEASURES
from rankreg.plan.plan import Plan

import_module("rankreg.results.fit")  # Fit imports every measure, which fills MEASURES.

# A config may also ask for these methods of any estimates. Each is listed with what it needs.
_ARGUMENTS_OF_METHOD = {
    "combine": ["expressions"],
    "test": ["hypothesis"],
    "signal": ["of"],
    "shrink": ["of"],
}


@dataclass(frozen=True)
class Request:
    """One entry of the list: a call of a method, on the fit or on an earlier result."""

    name: str
    """The method to call."""
    arguments: dict[str, Any]
    of: str | None = None
    """The label of the earlier result to call it on. None stands for the fit."""

    @property
    def needs_draws(self) -> bool:
        """Whether its standard errors come from bootstrap draws, whatever the fit's own do."""
        return self.name in MEASURES and MEASURES[self.name].needs_draws


def checked_measures(entries: Any, plan: Plan, inherited: bool) -> dict[str, Request]:
    """Return the requests by their labels.

    A measure that does not apply to the plan is an error, unless the list is `inherited` from the
    defaults. Then it is left out, along with the requests that build on it.
    """
    if not isinstance(entries, list | tuple):
        raise RankregError(
            'measures must be a list, as in ["spearman", { name = "expected_rank", p = 0.25 }]'
        )
    requests: dict[str, Request] = {}
    left_out: set[str] = set()
    for entry in entries:
        label, request = _request(entry if isinstance(entry, Mapping) else {"name": entry}, plan)
        if label in requests:
            raise RankregError(f'{label} is listed twice. Give one of them label = "a new name".')
        does_not_apply = request.name in MEASURES and MEASURES[request.name].lacking(plan)
        if does_not_apply or request.of in left_out:
            if not inherited:
                raise RankregError(f"{request.name} does not apply to this formula")
            left_out.add(label)
        elif request.of is not None and request.of not in requests:
            raise RankregError(f"{label} has of = {request.of!r}, which is not listed before it")
        else:
            requests[label] = request
    return requests


def _request(entry: Mapping[str, Any], plan: Plan) -> tuple[str, Request]:
    """Check one entry of the list, and return its label and its request."""
    arguments = dict(entry)
    name = arguments.pop("name", None)
    known = [*MEASURES, *_ARGUMENTS_OF_METHOD]
    if not isinstance(name, str) or name not in known:
        cure = hint(name, known) if isinstance(name, str) else "Each needs a name."
        raise RankregError(f"the measure {name!r} is unknown. {cure}")
    if name == "compare_errors" and "of" in arguments:
        _check_keys(name, arguments, ["of", "label"], required=[])
    elif name in MEASURES:
        measure = MEASURES[name]
        _check_keys(name, arguments, [*measure.arguments, "label"], required=measure.required)
    else:
        required = _ARGUMENTS_OF_METHOD[name]
        _check_keys(name, arguments, list(dict.fromkeys([*required, "of", "label"])), required)
    label = arguments.pop("label", name)
    of = arguments.pop("of", None)
    if not (isinstance(label, str) and label.strip() and isinstance(of, str | None)):
        raise RankregError(f'in {name}, label and of must be text, as in label = "p75"')
    if name in MEASURES:
        MEASURES[name].checked(arguments, plan.options.scale)
    return label, Request(name, arguments, of)


def _check_keys(
    name: str, given: Mapping[str, Any], allowed: Sequence[str], required: Sequence[str]
) -> None:
    for key in given:
        if key not in allowed:
            cure = suggestion(str(key), allowed) or f"It takes {listing(allowed, 40)}."
            raise RankregError(f"{name} has the unknown key {key!r}. {cure}")
    for key in required:
        if key not in given:
            raise RankregError(f'write {{ name = "{name}", {key} = ... }}: it needs {key}')
