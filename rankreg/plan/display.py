"""Labelled facts, laid out for a terminal or a notebook."""

import textwrap
from collections.abc import Iterable
from html import escape

WIDTH = 80


def labelled_lines(facts: Iterable[tuple[str, str]], indent: int = 12) -> list[str]:
    """Set labels in a column, with their text wrapped beside them."""
    lines = []
    for label, text in facts:
        if len(label) >= indent:
            lines.append(label)
            label = ""
        lines += textwrap.wrap(
            text,
            WIDTH,
            initial_indent=label.ljust(indent),
            subsequent_indent=" " * indent,
            break_on_hyphens=False,
        )
    return lines


def labelled_html(title: str, facts: Iterable[tuple[str, str]], below: str = "") -> str:
    """Set the same as a table for a notebook. `below` is HTML already."""
    left = ' style="text-align:left"'
    rows = "".join(
        f"<tr><th{left}>{escape(label)}</th><td{left}>{escape(text)}</td></tr>"
        for label, text in facts
    )
    # The classes keep a notebook from reading dollar signs as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(title)}</b></p>'
        f"<table>{rows}</table>{below}</div>"
    )
