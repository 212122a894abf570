"""Which code may know of which."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import networkx as nx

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
            if first not in ("offloading", "cli", "sources.py", "api", "__init__.py"):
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


LAYERS = {
    "mdpbuild": [
        "errors limits _support",
        "matrices",
        "model mdp",
        "builder solvers formats stepping",
        "problems",
        "truncation answers",
        "policies showing pricing",
        "solving sweeping",
        "offloading",
        "sources api cli __main__",
    ],
    "mdpvalidate": [
        "results tolerance questions pages",
        "reference",
        "candidates checks",
        "run",
        "diagnosis structure golden comparison",
        "proving ranges",
        "offloading",
        "api testing report cli __main__",
    ],
}
CONVENIENCES = {"__str__", "_repr_html_", "to_toolbox", "labels", "model", "_read_source"}
"""Public methods that may import what lies below them."""


def modules():
    return {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for package in PACKAGES
        for path in package.rglob("*.py")
    }


def imported(node, known):
    """The modules that some code imports, in functions and for its annotations too."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names if alias.name in known)
    elif isinstance(node, ast.ImportFrom) and node.module in known:
        for alias in node.names:
            inner = f"{node.module}.{alias.name}"
            yield inner if inner in known else node.module
    for child in ast.iter_child_nodes(node):
        if not (isinstance(node, ast.ClassDef) and getattr(child, "name", "") in CONVENIENCES):
            yield from imported(child, known)


def import_graph(sources):
    graph = nx.DiGraph()
    for name, source in sources.items():
        graph.add_edges_from((name, other) for other in imported(ast.parse(source), sources))
    return graph


def layer(module):
    """A package's own `__init__` offers everything, so it comes last."""
    package, part = [*module.split("."), "cli"][:2]
    lines = [number for number, line in enumerate(LAYERS[package]) if part in line.split()]
    assert lines, f"{module} is in no layer"
    return list(LAYERS).index(package), lines[0]


def misplaced(graph):
    circles = [sorted(each) for each in nx.strongly_connected_components(graph) if len(each) > 1]
    return circles + [edge for edge in graph.edges if layer(edge[0]) < layer(edge[1])]


def test_a_module_imports_only_from_its_layer_and_those_above():
    graph = import_graph({name: path.read_text() for name, path in modules().items()})
    assert len(graph) > 200
    assert misplaced(graph) == []


def test_a_misplaced_import_is_seen():
    late = "def solve():\n    from mdpbuild.problems import problem"
    sources = {"mdpbuild.solvers": late, "mdpbuild.problems": "", "mdpbuild.problems.problem": ""}
    assert misplaced(import_graph(sources)) == [("mdpbuild.solvers", "mdpbuild.problems.problem")]
    sources = {
        "mdpbuild.problems.a": "import mdpbuild.problems.b",
        "mdpbuild.problems.b": "import mdpbuild.problems.a",
    }
    assert misplaced(import_graph(sources)) == [["mdpbuild.problems.a", "mdpbuild.problems.b"]]
