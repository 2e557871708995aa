"""Every example in the README, the docs and the lessons runs, and every link resolves."""

import inspect
import re
import shlex
from pathlib import Path

import nbformat
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient

import rankreg
from rankreg.cli import main
from rankreg.measures.definition import MEASURES

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@each_page
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(MEASURES, "share_above", None)  # so that the page's new measure is removed
    namespace = {"__name__": __name__}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), namespace)  # noqa: S102
    pyplot.close("all")
    Path("scores.csv").write_text("country,score,se\nA,520,2\nB,510,3\nC,470,2\n")
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("rankreg "):
            assert main(shlex.split(line)[1:]) == 0


@each_page
def test_links_resolve(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("docs/lessons/*.ipynb")), ids=lambda p: p.stem)
def test_lessons_and_their_solutions_run_and_draw(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("TQDM_DISABLE", "1")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    notebook = nbformat.read(path, as_version=4)
    text = "\n".join(cell.source for cell in notebook.cells)
    solutions = re.findall(r"<summary>Solution</summary>\s*```python\n(.*?)```", text, re.DOTALL)
    assert len(solutions) >= 3
    notebook.cells += map(nbformat.v4.new_code_cell, solutions)
    NotebookClient(notebook, timeout=200).execute(cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output for output in outputs if output.get("name") == "stderr"]


def public_callables():
    for name in rankreg.__all__:
        value = getattr(rankreg, name)
        if inspect.isfunction(value):
            yield value
        elif inspect.isclass(value) and name != "Plan":
            members = inspect.getmembers(value, inspect.isfunction)
            yield from (member for label, member in members if not label.startswith("_"))


def test_the_reference_has_every_name_and_parameter():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert all(f"`{name}" in text for name in rankreg.__all__)
    for function in public_callables():
        names = [name for name in inspect.signature(function).parameters if name != "self"]
        calls = re.findall(rf"`{function.__name__}\((.*?)\)`", text)
        assert names in [re.findall(r"\w+", call) for call in calls], function
        assert ">>>" in function.__doc__, function
