"""The manual runs, and prints what it shows.

A page's blocks run in order, in one directory that holds a copy of the examples:

- `console`: each `$` line is a command, and the lines under it are its output. `...` stands for any
  text.
- `pycon`: a doctest.
- `python`: code. If its first line is a comment such as `# shop.py`, it is saved under that name.
- `sh`: commands whose output is not shown. One that is meant to fail ends in `# exits with 1`.

Commands in `bash` blocks are slow or need a server, and have tests of their own.

Each picture that a page shows from docs/pictures/ must be one that its blocks write, under the same
name. With UPDATE_PICTURES=1, the test stores what they wrote.
"""

import doctest
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import mdpbuild
from manual import shows
from mdpvalidate.offloading.cases import standard_cases
from mdpvalidate.offloading.mistakes.known import MISTAKES
from places import DOCS, EXAMPLES, ROOT
from reference_values import EMPTY_AT_1000

PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
RUN = ("console", "pycon", "python", "sh")
CONTINUATION = re.compile(r"(?<!\\)\\\n")  # Two backslashes end a row of LaTeX instead.
NO_PASS = re.compile("FAILED|INCONCLUSIVE")


def name_of(page):
    return page.relative_to(ROOT).with_suffix("").as_posix().removeprefix("docs/")


every_page = pytest.mark.parametrize("page", PAGES, ids=name_of)


def blocks(page, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    return [(language, code) for language, code in found if language in languages]


def test_other_output_than_is_shown_fails():
    assert shows("values pass 9 0 2e-16\n...\nPASSED\n", "values pass 9 0  0\nmore\nPASSED\n")
    assert not shows("chance 2e-12\n", "chance 0\n") and not shows("value 1e-11", "value 3e-15")
    assert not shows("value 3\n", "value 3.5\n") and not shows("a\n", "a\nb\n")


def run_line(forker, line):
    """A plain command of ours goes through the forker, and any other through a shell."""
    words = shlex.split(line, comments=True)
    if words[0] in ("mdpbuild", "mdpvalidate") and not {"|", ">", "&&"} & {*words}:
        status, out, err = forker.run(words, Path.cwd())
        done = subprocess.CompletedProcess(words, status, err + out)
    else:
        command = ["bash", "-o", "pipefail", "-c", line]
        done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert "Traceback" not in done.stdout, done.stdout
    return done


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:infinite horizon", "ignore::scipy.sparse.SparseWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, *RUN)], ids=name_of)
def test_the_page_runs(page, tmp_path, monkeypatch, forker):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    namespace = {}
    for language, code in blocks(page, *RUN):
        if language == "python" and (name := re.match(r"# (\w+\.py)\n", code)):
            Path(name[1]).write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "pycon":
            test = doctest.DocTestParser().get_doctest(code, namespace, page.name, None, 0)
            runner, report = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), []
            assert not runner.run(test, out=report.append, clear_globs=False).failed, "".join(
                report
            )
            namespace = test.globs
        elif language == "sh":
            for line in CONTINUATION.sub("", code).splitlines():
                done = run_line(forker, line)
                assert done.returncode == line.endswith("# exits with 1"), f"{line}\n{done.stdout}"
        else:
            for part in re.split(r"(?m)^\$ ", CONTINUATION.sub("", code))[1:]:
                line, _, shown = part.partition("\n")
                done = run_line(forker, line)
                assert shows(shown, done.stdout), f"{line}\n{done.stdout}"
                assert done.returncode == (
                    2 if "error: " in shown else bool(NO_PASS.search(shown))
                ), line
    for stored in pictures_of(page):
        drawn = tmp_path / stored.name
        assert drawn.exists(), f"no example on this page writes {stored.name}"
        if os.environ.get("UPDATE_PICTURES"):
            stored.parent.mkdir(exist_ok=True)
            shutil.copy(drawn, stored)
        assert looks_alike(stored, drawn), f"{stored.name} is stale: rerun with UPDATE_PICTURES=1"


def pictures_of(page):
    targets = re.findall(r"!\[[^]]*\]\(([^)]*pictures/[^)]*)\)", page.read_text())
    return [page.parent / target for target in targets]


def looks_alike(stored, drawn):
    """Releases of matplotlib lay a figure out differently, so pictures of two are not compared."""
    with Image.open(stored) as old, Image.open(drawn) as new:
        if old.info.get("Software") != new.info.get("Software"):
            return True
        if old.size != new.size:
            return False
        change = np.abs(np.asarray(old.convert("RGB"), int) - np.asarray(new.convert("RGB"), int))
    return (change.max(axis=2) > 64).mean() < 0.002


def test_a_stale_picture_is_noticed(tmp_path):
    for name, heights in {"old": [0, 1, 3], "same": [0, 1, 3], "new": [0, 2, 3]}.items():
        figure = Figure()
        figure.subplots().plot(heights)
        figure.savefig(tmp_path / f"{name}.png")
    assert looks_alike(tmp_path / "old.png", tmp_path / "same.png")
    assert not looks_alike(tmp_path / "old.png", tmp_path / "new.png")


@every_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings
            ]


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
def test_the_recipe_for_matlab(tmp_path, forker):
    (_, solver), (_, line) = blocks(ROOT / "docs/recipes.md", "matlab", "bash")
    (tmp_path / "mend.m").write_text(solver)
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    status, out, _ = forker.run(shlex.split(line.replace("\\\n", ""))[1:], tmp_path)
    assert status == 0 and "PASSED: 3 checks" in out


def test_the_make_targets_exist():
    """They install packages and run this very suite, so they are only expanded here."""
    text = "".join(code for page in PAGES for _, code in blocks(page, "bash"))
    expected = {"check": "mdpvalidate check fig8", "test": "pytest", "benchmark": "run.py"}
    expected |= {"quick": "not slow", "oldest": "-c .venv/oldest/constraints.txt"}
    expected |= {"docs": "docs/site/build.py"}
    assert set(re.findall(r"\$ make (\w+)", text)) == set(expected)
    for target, command in expected.items():
        assert command in subprocess.check_output(["make", "-n", target], cwd=ROOT, text=True)


def test_the_paper_is_cited_and_its_notation_is_defined_first():
    for name in ("offloading", "paper"):
        assert "arXiv:2506.09180" in (DOCS / f"{name}.md").read_text()
    paper = (DOCS / "paper.md").read_text()
    assert paper.index("$L^*") == paper.index("$L^*$ is the smallest optimal decision")


def test_an_npz_of_transitions_and_rewards_maximises_as_stated(tmp_path):
    np.savez(tmp_path / "other.npz", P=[np.eye(3), np.eye(3)], R=np.ones((3, 2)))
    assert mdpbuild.load(tmp_path / "other.npz").maximize
    _, maximised = (DOCS / "formats.md").read_text().split("**maximised**")
    assert "`npz` file of `P` and `R`" in maximised.split(". ")[0]


def test_stated_facts():
    scenarios, solvers = (
        (ROOT / f"docs/{n}.md").read_text() for n in ("offloading", "offloading-solvers")
    )
    for preset, value in EMPTY_AT_1000.items():
        assert re.search(rf"`{preset}` .* {value} ", scenarios)
    details = (DOCS / "reference/offloading.md").read_text()
    assert all(f"| {name} |" in details for name in MISTAKES)
    assert f"{sum(map(len, standard_cases().values()))} questions" in solvers
