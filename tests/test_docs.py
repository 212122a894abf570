"""Every command and snippet in the manual runs.

A page's `sh` and `python` blocks run in order, in one directory that holds a copy of the examples.
A command that is meant to fail ends in `# exits with 1`.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from mdpvalidate.offloading.cases import standard_cases
from mdpvalidate.offloading.mistakes.known import MISTAKES
from places import EXAMPLES, ROOT
from reference_values import EMPTY_AT_1000

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def blocks(page, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    return [(language, code) for language, code in found if language in languages]


@pytest.mark.filterwarnings("ignore:infinite horizon", "ignore::scipy.sparse.SparseWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "sh", "python")], ids=lambda page: page.stem
)
def test_the_page_runs(page, tmp_path, monkeypatch):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    namespace = {}
    for language, code in blocks(page, "sh", "python"):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            continue
        for line in code.replace("\\\n", "").splitlines():
            command = ["bash", "-o", "pipefail", "-c", line]
            done = subprocess.run(command, capture_output=True, text=True)
            assert done.returncode == line.endswith("# exits with 1"), f"{line}\n{done.stderr}"
            assert "Traceback" not in done.stderr
    if "test_a_preset" in namespace:
        namespace["test_a_preset"]()


@every_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_make_targets_exist():
    """They install packages and run this very suite, so they are only expanded here."""
    text = "".join(code for page in PAGES for _, code in blocks(page, "console"))
    expected = {"check": "mdpvalidate check fig8", "test": "pytest", "benchmark": "run.py"}
    assert set(re.findall(r"\$ make (\w+)", text)) == set(expected)
    for target, command in expected.items():
        assert command in subprocess.check_output(["make", "-n", target], cwd=ROOT, text=True)


def test_stated_facts():
    scenarios, solvers = ((ROOT / f"docs/{n}.md").read_text() for n in ("scenarios", "your-solver"))
    for preset, value in EMPTY_AT_1000.items():
        assert re.search(rf"`{preset}` .* {value} ", scenarios)
    assert all(f"| {name} |" in solvers for name in MISTAKES)
    assert f"{sum(map(len, standard_cases().values()))} questions" in solvers
