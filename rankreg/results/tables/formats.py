"""Grids of text as Markdown, LaTeX, HTML and CSV, in which users' text stays text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from tabulate import tabulate

Grid = Sequence[Sequence[str]]
"""The headings, and then the rows. The first column holds labels."""

_LATEX = str.maketrans(
    {
        **{char: "\\" + char for char in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
    }
)
_MARKDOWN = re.compile(r"[\\`*|~$!]|\](?=[(\[])|(?<![^\W_])_|_(?![^\W_])")
"""What Markdown would read as markup. An underscore inside a word is harmless."""


def printable(text: str) -> str:
    """Put a space in place of each line break or other control character."""
    return "".join(char if char.isprintable() else " " for char in text)


def _aligned(grid: Grid, style: str) -> str:
    align = ["left"] + ["right"] * (len(grid[0]) - 1)
    return tabulate(grid[1:], grid[0], style, disable_numparse=True, colalign=align)


def markdown_text(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", escape(printable(text), quote=False))


def markdown(grid: Grid) -> str:
    return _aligned([[markdown_text(cell) for cell in row] for row in grid], "pipe")


def latex_text(text: str) -> str:
    """Return a cell as LaTeX. A number gets a true minus sign, and its stars are raised."""
    number = re.fullmatch(r"(-?)(\d[\d.e+-]*)(\**)", text)
    if number:
        minus, digits, stars = number.groups()
        sign = "$-$" if minus else ""
        # The stars take no room, so that the digits of a column stay in line.
        raised = rf"\rlap{{$^{{{stars}}}$}}" if stars else ""
        return f"{sign}{digits}{raised}"
    escaped = printable(text).translate(_LATEX)
    # After the \\ that ends a row, a bracket or a star would be read as its argument.
    return "{}" + escaped if text.startswith(("[", "*")) else escaped


def _latex_cell(text: str, raw: Sequence[str]) -> str:
    """Return a cell as LaTeX, in which the texts in `raw` are LaTeX already."""
    # Escaping changes nothing in the other labels, and they might match a part of a number.
    special = [label for label in raw if label != label.translate(_LATEX)]
    if not any(label in text for label in special):
        return latex_text(text)
    pattern = "|".join(map(re.escape, sorted(special, key=len, reverse=True)))
    pieces = re.split(f"({pattern})", text)
    return "".join(piece if piece in special else latex_text(piece) for piece in pieces)


def latex(
    grid: Grid, rule_before: int | None = None, note: str = "", raw: Sequence[str] = ()
) -> str:
    """Return a tabular, which needs no package.

    A rule goes before the row `rule_before`. Each sentence of the note takes a line, because a cell
    of a tabular does not wrap. The texts in `raw` are not escaped.
    """
    lines = [" & ".join(_latex_cell(cell, raw) for cell in row) + r" \\" for row in grid]
    if rule_before is not None:
        lines.insert(rule_before, r"\hline")
    column = r"r@{\hspace{2em}}" if note else "r"  # room for the stars that a note explains
    begin = rf"\begin{{tabular}}{{l{column * (len(grid[0]) - 1)}}}"
    notes = [
        rf"\multicolumn{{{len(grid[0])}}}{{l}}{{\footnotesize {latex_text(sentence)}}} \\"
        for sentence in re.split(r"(?<=\.) ", note)
        if sentence
    ]
    return "\n".join(
        [begin, r"\hline", lines[0], r"\hline", *lines[1:], r"\hline", *notes, r"\end{tabular}"]
    )


def html(grid: Grid) -> str:
    heading, *rows = [[escape(cell) for cell in row] for row in grid]
    body = "".join(
        f'<tr><th style="text-align:left">{label}</th><td>{"</td><td>".join(cells)}</td></tr>'
        for label, *cells in rows
    )
    head = "".join(f"<th>{cell}</th>" for cell in heading)
    # The classes keep a notebook from reading dollar signs as mathematics.
    start = '<table class="tex2jax_ignore mathjax_ignore">'
    return f"{start}<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def spreadsheet(rows: Iterable[Sequence[Any]]) -> str:
    """Return CSV. An apostrophe keeps a spreadsheet from running text as a formula."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC).writerows(
        [
            "'" + cell if isinstance(cell, str) and re.match(r"[\t\r]|\s*[=+@-]", cell) else cell
            for cell in row
        ]
        for row in rows
    )
    return out.getvalue()
