"""Runs the lessons and the gallery, and stores them with their outputs."""

import base64
import os
import tempfile
from unittest import mock

import nbformat
from nbclient import NotebookClient

from tests.manual import images
from tests.manual.pages import ROOT

NOTEBOOKS = sorted(ROOT.glob("docs/**/*.ipynb"))


def executed(notebook):
    """Run a notebook in an empty folder, and return it."""
    settings = {"TQDM_DISABLE": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, settings):
        os.environ.pop("MPLBACKEND", None)  # The notebook draws its figures inline.
        client = NotebookClient(notebook, timeout=300, record_timing=False, coalesce_streams=True)
        return client.execute(cwd=folder)


def outputs(cells):
    return [output for cell in cells for output in cell.get("outputs", [])]


def as_text(cell):
    """Return what a cell shows. A figure counts by its size and its number of axes."""
    shown = [output.get("text") or output["data"]["text/plain"] for output in outputs([cell])]
    return "\n".join(shown)


def refresh(path):
    notebook = nbformat.read(path, as_version=4)
    metadata = dict(notebook.metadata)
    for output in outputs(executed(notebook).cells):
        if png := output.get("data", {}).get("image/png"):
            output["data"]["image/png"] = base64.b64encode(
                images.smaller(base64.b64decode(png))
            ).decode()
    notebook.metadata = nbformat.from_dict(metadata)  # Running adds the version of Python.
    nbformat.write(notebook, path)
