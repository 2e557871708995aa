"""A model's `measures`: what to compute from its fit, and under which labels to save that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from rankreg.errors import RankregError, hint, listing, suggestion
from rankreg.measures.definition import MEASURES
from rankreg.plan.plan import Plan

import_module("rankreg.results.fit")  # Fit imports every measure, which fills MEASURES

_OF_ESTIMATES = {"combine": "expressions", "test": "hypothesis"}
"""The methods that any estimates have, with their one argument."""


@dataclass(frozen=True)
class Request:
    name: str
    """The method to call."""
    arguments: dict[str, Any]
    of: str | None = None
    """The label of the earlier result to call it on, if not the fit."""

    @property
    def needs_draws(self) -> bool:
        return self.name in MEASURES and MEASURES[self.name].needs_draws


def checked_measures(entries: Any, plan: Plan, inherited: bool) -> dict[str, Request]:
    """Return the requests by label. `inherited` ones that do not apply are left out."""
    if not isinstance(entries, list | tuple):
        raise RankregError(
            'measures must be a list, as in ["spearman", { name = "expected_rank", p = 0.25 }]'
        )
    found, skipped = dict[str, Request](), set[str]()
    for entry in entries:
        label, request = _request(entry if isinstance(entry, Mapping) else {"name": entry}, plan)
        if label in found:
            raise RankregError(f'{label} is listed twice. Give one of them label = "a new name".')
        if request.of in skipped or (
            request.name in MEASURES and MEASURES[request.name].lacking(plan)
        ):
            if not inherited:
                raise RankregError(f"{request.name} does not apply to this formula")
            skipped.add(label)
        elif request.of is not None and request.of not in found:
            raise RankregError(f"{label} has of = {request.of!r}, which is not listed before it")
        else:
            found[label] = request
    return found


def _request(entry: Mapping[str, Any], plan: Plan) -> tuple[str, Request]:
    name, known = entry.get("name"), [*MEASURES, *_OF_ESTIMATES]
    if not isinstance(name, str) or name not in known:
        cure = hint(name, known) if isinstance(name, str) else "Each needs a name."
        raise RankregError(f"the measure {name!r} is unknown. {cure}")
    arguments = {key: value for key, value in entry.items() if key != "name"}
    if name in MEASURES:
        _check_keys(name, arguments, [*MEASURES[name].arguments, "label"], MEASURES[name].required)
    else:
        _check_keys(name, arguments, [_OF_ESTIMATES[name], "of", "label"], [_OF_ESTIMATES[name]])
    label, of = arguments.pop("label", name), arguments.pop("of", None)
    if not (isinstance(label, str) and label.strip() and isinstance(of, str | None)):
        raise RankregError(f'in {name}, label and of must be text, as in label = "p75"')
    if name in MEASURES:
        MEASURES[name].checked(arguments, plan.options.scale)
    return label, Request(name, arguments, of)


def _check_keys(
    name: str, given: Mapping[str, Any], keys: Sequence[str], required: Sequence[str]
) -> None:
    for key in given:
        if key not in keys:
            cure = suggestion(str(key), keys) or f"It takes {listing(keys, 40)}."
            raise RankregError(f"{name} has the unknown key {key!r}. {cure}")
    if lacking := [key for key in required if key not in given]:
        raise RankregError(
            f'write {{ name = "{name}", {lacking[0]} = ... }}: it needs {lacking[0]}'
        )
