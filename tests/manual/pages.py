"""Runs the examples of a Markdown page.

An example is a block marked `python`, or a line that starts with "rankreg" in a block marked `sh`.
What it prints goes into a block marked `text` just below it. If it draws, an image must come next,
and the figure goes to that image's path. A block marked `py` is not run.
"""

import contextlib
import io
import re
import shlex
import tempfile
import textwrap
import warnings
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

from matplotlib import pyplot

from rankreg import RankregWarning
from rankreg.cli import main
from rankreg.measures.definition import MEASURES
from tests.manual import comparing, images

ROOT = Path(__file__).parent.parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
_EXAMPLE = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>.*?)```\n"
    r"(?:\n```text\n(?P<output>.*?)```\n)?"
    r"(?P<image>\n!\[[^\]]*\]\((?P<path>[^)]*)\)\n)?",
    re.DOTALL | re.MULTILINE,
)


@dataclass(frozen=True)
class Example:
    stored: re.Match
    output: str
    figure: object


def _printed(language, code, namespace):
    """Run one block, and return what it prints, with any warnings where they occur."""
    output = io.StringIO()

    def show(message, category, *_):
        if not issubclass(category, RankregWarning):
            raise message
        print(textwrap.fill(f"RankregWarning: {message}", 80))

    with contextlib.redirect_stdout(output), warnings.catch_warnings():
        warnings.simplefilter("always", RankregWarning)
        warnings.showwarning = show
        if language == "python":
            exec(compile(code, "an example", "exec"), namespace)  # noqa: S102
        for line in code.splitlines():
            if language == "sh" and line.startswith("rankreg "):
                assert main(shlex.split(line)[1:]) == 0
    return "".join(f"{line.rstrip()}\n" for line in output.getvalue().splitlines())


def examples(page):
    """Run a page's examples in an empty folder, and yield each with what it shows now."""
    namespace = {"__name__": __name__}
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        mock.patch.dict(MEASURES),  # One page adds a measure.
    ):
        for stored in _EXAMPLE.finditer(page.read_text(encoding="utf-8")):
            pyplot.close("all")
            output = _printed(stored["language"], stored["code"], namespace)
            figures = [pyplot.figure(number) for number in pyplot.get_fignums()]
            assert len(figures) == bool(stored["image"]), (
                f"one image must follow:\n{stored['code']}"
            )
            yield Example(stored, output, figures[0] if figures else None)
    pyplot.close("all")


def has_current_image(page, example):
    path = page.parent / example.stored["path"]
    fresh = images.description(example.figure)
    return path.exists() and comparing.agree(images.stored_description(path), fresh)


def refresh(page):
    text = page.read_text(encoding="utf-8")
    pieces = []
    end = 0
    for example in examples(page):
        stored = example.stored
        pieces += [text[end : stored.start()], f"```{stored['language']}\n{stored['code']}```\n"]
        if example.output:
            pieces.append(f"\n```text\n{example.output}```\n")
        if example.figure:
            pieces.append(stored["image"])
            if not has_current_image(page, example):
                (page.parent / stored["path"]).write_bytes(images.png_of(example.figure))
        end = stored.end()
    page.write_text("".join([*pieces, text[end:]]), encoding="utf-8")
