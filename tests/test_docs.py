"""The manual shows what its examples really print and draw, and every link resolves."""

import copy
import inspect
import re

import nbformat
import pytest
import yaml

import rankreg
from tests.manual import comparing, notebooks, pages
from tests.manual.pages import PAGES, ROOT

STALE = "The stored output is stale. Run python -m tests.manual, and check the words around it."


def each(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: str(path.relative_to(ROOT)))


def text_of(path):
    if path.suffix == ".ipynb":
        return "\n".join(cell.source for cell in nbformat.read(path, as_version=4).cells)
    return path.read_text(encoding="utf-8")


def anchors(path):
    headings = re.findall(r"^#+ (.*)", text_of(path), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@each(PAGES)
def test_each_example_shows_its_real_output(path):
    for example in pages.examples(path):
        assert comparing.agree(example.stored["output"] or "", example.output), STALE
        assert not example.figure or pages.has_current_image(path, example), STALE


@each([page for page in PAGES if page.parent.name == "guide"])
def test_the_decimals_in_a_guide_come_from_its_examples(path):
    """Each decimal number in the sentences is some number of the examples, rounded."""
    code = r"```.*?```|`[^`]*`"
    text = text_of(path)
    shown = re.findall(r"\d+\.\d+", " ".join(re.findall(code, text, re.DOTALL)))
    for quoted in re.finditer(r"\d+\.(\d+)", re.sub(code, "", text, flags=re.DOTALL)):
        half_a_step = 0.5001 * 10 ** -len(quoted[1])
        assert any(abs(float(quoted[0]) - float(number)) <= half_a_step for number in shown), quoted


def test_outputs_agree_only_up_to_rounding():
    assert comparing.agree("slope  0.524\n", "slope 0.525\n")
    assert not comparing.agree("slope 0.524", "slope 0.526")
    assert not comparing.agree("2,000 rows", "2,001 rows")


@each([*PAGES, *notebooks.NOTEBOOKS])
def test_links_resolve(path):
    for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", text_of(path)):
        target = path.parent / name if name else path
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), anchor


def test_every_figure_is_shown_and_every_page_that_the_code_names_exists():
    text = "".join(map(text_of, PAGES))
    assert all(f"figures/{path.name}" in text for path in (ROOT / "docs/figures").iterdir())
    for source in (ROOT / "rankreg").rglob("*.py"):
        for name in re.findall(r"docs/[\w/-]+\.md", text_of(source)):
            assert (ROOT / name).exists(), source


@pytest.mark.slow
@each(notebooks.NOTEBOOKS)
def test_notebooks_are_stored_with_their_outputs_and_solutions_run(path):
    stored = nbformat.read(path, as_version=4)
    pattern = r"<summary>Solution</summary>\s*```python\n(.*?)```"
    solutions = re.findall(pattern, text_of(path), re.DOTALL)
    assert len(solutions) >= 3 or path.parent.name != "lessons"
    fresh = copy.deepcopy(stored)
    fresh.cells += map(nbformat.v4.new_code_cell, solutions)
    notebooks.executed(fresh)
    for old, new in zip(stored.cells, fresh.cells, strict=False):
        assert comparing.agree(notebooks.as_text(old), notebooks.as_text(new)), STALE
    assert any("image/png" in each.get("data", {}) for each in notebooks.outputs(stored.cells))
    assert not [each for each in notebooks.outputs(fresh.cells) if each.get("name") == "stderr"]


def test_the_citation_file_has_this_version():
    assert yaml.safe_load(text_of(ROOT / "docs/CITATION.cff"))["version"] == rankreg.__version__


def public_callables():
    for name in rankreg.__all__:
        value = getattr(rankreg, name)
        if inspect.isfunction(value):
            yield value
        elif inspect.isclass(value) and name != "Plan":
            members = inspect.getmembers(value, inspect.isfunction)
            yield from (member for label, member in members if not label.startswith("_"))


def test_the_reference_has_every_name_and_parameter():
    text = (ROOT / "docs/reference/api.md").read_text(encoding="utf-8")
    assert all(f"`{name}" in text for name in rankreg.__all__)
    for function in public_callables():
        names = [name for name in inspect.signature(function).parameters if name != "self"]
        calls = re.findall(rf"`{function.__name__}\((.*?)\)`", text)
        assert names in [re.findall(r"\w+", call) for call in calls], function
        assert ">>>" in function.__doc__, function
