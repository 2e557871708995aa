"""Progress bars, which appear once work has taken a few seconds and a person is watching."""

import sys
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

Item = TypeVar("Item")
_SECONDS_BEFORE_BAR = 2.0
"""Quicker work shows no bar, which would only flicker."""


class Settings(NamedTuple):
    """The options jobs= and progress= of the running fit. None leaves the choice to us."""

    jobs: int | None = None
    progress: bool | None = None


SETTINGS = ContextVar("settings", default=Settings())  # noqa: B039


@contextmanager
def running(jobs: int | None, progress: bool | None) -> Iterator[None]:
    """Apply these two options of fit() to all the loops within a block."""
    token = SETTINGS.set(Settings(jobs, progress))
    try:
        yield
    finally:
        SETTINGS.reset(token)


def _is_shown(wanted: bool | None) -> bool:
    """Follow the user's wish or, without one, show bars in a notebook or on a terminal."""
    if wanted is not None:
        return wanted
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def bar(total: int | None, label: str, wanted: bool | None, at_once: bool = False) -> Any:
    """Return a tqdm bar of `total` steps. `wanted` is progress=, and `at_once` skips the delay."""
    from tqdm import tqdm

    delay = 0 if at_once else _SECONDS_BEFORE_BAR
    # Passing disable=False would override the environment variable TQDM_DISABLE.
    hidden: dict[str, Any] = {} if _is_shown(wanted) else {"disable": True}
    return tqdm(total=total, desc=label, delay=delay, leave=False, **hidden)


def with_progress(items: Iterable[Item], label: str) -> Iterator[Item]:
    """Yield the items, and show how many have been dealt with."""
    total = len(items) if isinstance(items, Sized) else None
    if total in (0, 1) or not _is_shown(SETTINGS.get().progress):
        yield from items
        return
    with bar(total, label, wanted=True) as progress_bar:
        for item in items:
            yield item
            progress_bar.update()
