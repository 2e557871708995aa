"""Turn a call that does not fit a public function's signature into an error of our own."""

import inspect
from collections.abc import Callable, Iterable
from functools import wraps
from typing import ParamSpec, TypeVar

from rankreg.errors import FormulaError, suggestion

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
Class = TypeVar("Class", bound=type)


class ArgumentError(FormulaError, TypeError):
    """An argument is missing, unknown or one too many. Python itself would raise a TypeError."""


def explains_misuse(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    signature = inspect.signature(function)
    name = function.__qualname__.removesuffix(".__init__").split(".")[-1]

    @wraps(function)
    def checked(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        try:
            signature.bind(*args, **kwargs)
        except TypeError as error:
            raise ArgumentError(_message(name, signature, error, kwargs)) from None
        return function(*args, **kwargs)

    return checked


def methods_explain_misuse(cls: Class) -> Class:
    """Apply `explains_misuse` to each public method that the class defines."""
    for name, member in list(vars(cls).items()):
        if inspect.isfunction(member) and not name.startswith("_"):
            setattr(cls, name, explains_misuse(member))
    return cls


def _message(
    name: str, signature: inspect.Signature, error: TypeError, given: Iterable[str]
) -> str:
    parameters = [p for p in signature.parameters.values() if p.name != "self"]
    names = [p.name for p in parameters if p.kind != p.VAR_KEYWORD]
    shown = [
        p.name if p.default is p.empty and p.kind != p.KEYWORD_ONLY else f"{p.name}="
        for p in parameters
        if p.name in names
    ]
    cures = [suggestion(key, names) for key in given if key not in names]
    if name == "compare":
        cures.append("Put the fits in one list, as in compare([first, second]).")
    return " ".join([f"{name}(): {error}. Write {name}({', '.join(shown)}).", *cures]).strip()
