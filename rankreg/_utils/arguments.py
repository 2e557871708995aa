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
    """Decorate a function so that a call with wrong arguments shows how to write the call."""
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
    """Return Python's complaint, the form of a right call, and cures for the `given` keywords."""
    parameters = [
        parameter
        for parameter in signature.parameters.values()
        if parameter.name != "self" and parameter.kind != parameter.VAR_KEYWORD
    ]
    names = [parameter.name for parameter in parameters]
    usage = ", ".join(_as_written(parameter) for parameter in parameters)
    cures = [suggestion(keyword, names) for keyword in given if keyword not in names]
    if name == "compare":
        cures.append("Put the fits in one list, as in compare([first, second]).")
    return " ".join([f"{name}(): {error}. Write {name}({usage}).", *cures]).strip()


def _as_written(parameter: inspect.Parameter) -> str:
    """Return "data" for a required positional parameter, and "weights=" for any other."""
    is_positional = (
        parameter.default is parameter.empty and parameter.kind != parameter.KEYWORD_ONLY
    )
    return parameter.name if is_positional else f"{parameter.name}="
