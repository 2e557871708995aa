"""The rankreg command."""

from rankreg.cli.program import main

__all__ = ["main"]
