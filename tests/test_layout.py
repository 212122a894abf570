"""Which code may know of which."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import mdpbuild
import mdpvalidate

PACKAGES = [Path(package.__path__[0]) for package in (mdpbuild, mdpvalidate)]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def general_modules():
    for package in PACKAGES:
        for path in package.rglob("*.py"):
            first = path.relative_to(package).parts[0]
            if first not in ("offloading", "cli", "sources.py", "__init__.py"):
                yield path


def test_general_code_imports_nothing_of_offloading():
    offloading = re.compile(r"\.(offloading|Scenario|load_scenario|solve_lean)\b")
    modules = list(general_modules())
    assert len(modules) > 50
    assert [path for path in modules if any(map(offloading.search, imports(path)))] == []


def test_general_code_has_no_condition_on_offloading():
    words = re.compile(r"[oO]ffload|Scenario|max_deadline")
    for path in general_modules():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.If | ast.IfExp | ast.While):
                assert not words.search(ast.unparse(node.test)), path


def test_the_routes_share_only_the_scenario():
    builder, validator = PACKAGES
    assert not [
        name for path in builder.rglob("*.py") for name in imports(path) if "mdpvalidate" in name
    ]
    plumbing = ("errors", "limits", "_support.numerals", "_support.progress")
    allowed = [
        f"mdpbuild.{name}." for name in (*plumbing, "offloading.scenario", "offloading.settings")
    ]
    lean = [
        *(validator / "offloading" / "lean").glob("*.py"),
        validator / "offloading/algorithm_ii.py",
    ]
    for name in (name for path in lean for name in imports(path) if name.startswith("mdp")):
        assert name.startswith(("mdpvalidate.offloading.lean.", *allowed))
    code = "import sys, mdpvalidate; mdpvalidate.solve_lean('fig4').value(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"mdpbuild.builder", "mdpbuild.offloading.dynamics"} & {*loaded}


def test_the_plain_recursion_shares_nothing_with_the_builder():
    assert not [name for name in imports(PACKAGES[0] / "stepping.py") if "builder" in name]
