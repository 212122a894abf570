"""The notebook runs, and stores the outputs that it gives. UPDATE_PICTURES=1 stores them anew."""

import os
import re

import nbformat
import pytest
from nbclient import NotebookClient

from manual import shows
from places import EXAMPLES

NOTEBOOK = EXAMPLES / "tour.ipynb"


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def text_of(cell):
    """What a cell prints, warnings included, with a word for each picture."""
    parts = []
    for output in cell.outputs:
        if output.output_type == "stream":
            parts.append(output.text)
        elif "image/png" in output.data:
            parts.append("picture\n")
        else:
            parts.append(output.data["text/plain"])
    return "".join(parts)


@pytest.mark.slow
def test_the_notebook_gives_its_stored_outputs(tmp_path, monkeypatch):
    for variable in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):  # A user's own settings stay out of it.
        monkeypatch.setenv(variable, str(tmp_path))
    fresh = nbformat.read(NOTEBOOK, as_version=4)
    client = NotebookClient(fresh, timeout=600, record_timing=False, coalesce_streams=True)
    client.execute(cwd=tmp_path)
    if os.environ.get("UPDATE_PICTURES"):
        fresh.metadata.language_info = {"name": "python"}
        nbformat.write(fresh, NOTEBOOK)
    stored = nbformat.read(NOTEBOOK, as_version=4)
    for old, new in zip(code_cells(stored), code_cells(fresh), strict=True):
        assert shows(text_of(old), text_of(new)), text_of(new)
    printed = "".join(map(text_of, code_cells(fresh)))
    verdicts = re.findall(r"(?mi)^passed|^failed|^inconclusive|: proved", printed)
    assert verdicts == ["PASSED", "failed", "passed", ": proved", ": proved"]
    assert printed.count("picture\n") == 2


def test_the_notebook_uses_only_the_public_python_interface():
    code = "\n".join(cell.source for cell in code_cells(nbformat.read(NOTEBOOK, as_version=4)))
    assert re.findall(r"(?m)^(?:import|from|!|%).*", code) == [
        "import mdpbuild",
        "import mdpvalidate",
    ]
