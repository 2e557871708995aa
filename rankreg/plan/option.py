"""What it takes to declare an option of fit(). options.py has the declarations."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from rankreg._utils.checks import Check

Kind = Literal[
    "text",
    "integer",
    "number",
    "numbers",
    "switch",
    "column",
    "columns",
    "table",
    "replicates",
    "names",
]
"""What an option takes. "numbers" is one number or a list, and "columns" is one column or two. In
Python, a column may also be given as a value for each row.
"names" maps each of some names to a set of columns."""


@dataclass(frozen=True)
class Option:
    """All that the command line, configs, update() and tables need to know about one option."""

    kind: Kind
    check: Check
    help: str
    """One line for the command's --help."""
    backends: tuple[str, ...] = ()
    """The backends that use it, if not all do. The others refuse it."""
    design_label: str = ""
    """For a part of the sampling design, which a Sample takes too: what tables call it."""
    explanation: str = ""
    """A sentence for the first step that explain() prints. {} stands for the value."""
    changes_numbers: bool = True
    """False for an option that only changes how a fit runs, and not what it finds."""
    serves_draws: bool = False
    """Whether it matters only where there are bootstrap draws."""
    is_setting: bool = True
    """Whether the foot of a table shows it where it differs. False if another row says as much."""
    is_reset_by: Callable[[Mapping[str, Any]], bool] | None = None
    """Says whether these changes in update() leave the old value without a use."""


def option(default: Any, kind: Kind, check: Check, help: str, **details: Any) -> Any:
    """Declare a field of Options. The details are further fields of Option."""
    return field(default=default, metadata={"option": Option(kind, check, help, **details)})
