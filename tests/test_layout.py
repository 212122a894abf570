"""Which code may know of which."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest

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


OFFLOADING_WORDS = re.compile(r"[oO]ffload|Scenario|max_deadline")


def classes_in(trees):
    return [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]


def members(kind):
    """What a class defines in its body, by name."""
    for node in kind.body:
        if isinstance(node, ast.FunctionDef):
            yield node.name, node
        elif isinstance(node, ast.AnnAssign):
            yield node.target.id, node
        elif isinstance(node, ast.Assign):
            yield from ((each.id, node) for each in node.targets if isinstance(each, ast.Name))


def is_constant(member):
    """Whether a member always gives a literal, such as `False`, `None` or `()`."""
    if isinstance(member, ast.FunctionDef):
        if len(member.args.args) > 1:  # It is asked about something, so it is a hook.
            return False
        values = [node.value for node in ast.walk(member) if isinstance(node, ast.Return)]
    else:
        values = [member.value]
    try:
        return bool([ast.literal_eval(each) for each in values])
    except ValueError:
        return False


def spelling(name, member):
    """A method is told from an attribute of the same name by its call."""
    is_method = isinstance(member, ast.FunctionDef) and not member.decorator_list
    return f".{name}()" if is_method else f".{name}"


def spelled(node):
    if isinstance(node, ast.Call):
        if ast.unparse(node.func) in ("getattr", "hasattr"):
            return f".{getattr(node.args[1], 'value', '')}"
        return f"{spelled(node.func)}()"
    if isinstance(node, ast.Attribute):
        return f".{node.attr}"
    return getattr(node, "id", None)


def marks_of_offloading(general, offloading):
    """The members that tell offloading apart, whatever they are called.

    Such a member is a constant in a general class, and nothing but offloading changes it.
    """
    bases = {kind.name: dict(members(kind)) for kind in classes_in(general)}

    def overridden(trees):
        return {
            spelling(name, bases[base][name])
            for kind in classes_in(trees)
            for base in map(ast.unparse, kind.bases)
            for name, _ in members(kind)
            if name in bases.get(base, {}) and is_constant(bases[base][name])
        }

    assigned = {
        spelled(node)
        for tree in general
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
    }
    fields = {
        spelling(name, member)
        for kind in classes_in(general)
        for name, member in members(kind)
        if kind.decorator_list and isinstance(member, ast.AnnAssign)
        if "ClassVar" not in ast.unparse(member.annotation)
    }
    return overridden(offloading) - overridden(general) - assigned - fields


def tells_apart(expression, marks):
    text = ast.unparse(expression)
    # The only parameters that are not `Parameters` are a scenario.
    if OFFLOADING_WORDS.search(text) or re.search(r"isinstance\(.*\bParameters\b", text):
        return True
    return any(spelled(node) in marks for node in ast.walk(expression))


def conditions(tree):
    """Each expression whose truth is taken. To compare or to negate a mark makes a new one."""
    for node in ast.walk(tree):
        if isinstance(node, ast.If | ast.IfExp | ast.While):
            yield node.test
        elif isinstance(node, ast.Match):
            yield node.subject
        elif isinstance(node, ast.comprehension):
            yield from node.ifs
        elif isinstance(node, ast.BoolOp):
            yield from node.values[:-1]
        elif (
            isinstance(node, ast.Compare)
            or (isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not))
            or (isinstance(node, ast.Call) and ast.unparse(node.func) in ("bool", "isinstance"))
        ):
            yield node


def with_new_names(trees, marks):
    """`marks`, and the functions and attributes that merely hand one on."""
    found = set(marks)
    for node in (node for tree in trees for node in ast.walk(tree)):
        if isinstance(node, ast.Assign) and spelled(node.value) in marks:
            found |= {spelled(each) for each in node.targets if isinstance(each, ast.Attribute)}
        elif isinstance(node, ast.FunctionDef):
            last = node.body[-1]
            if isinstance(last, ast.Return) and spelled(last.value) in marks:
                found |= {spelling(node.name, node), f"{node.name}()"}
    return found if found == marks else with_new_names(trees, found)


def variables_holding(tree, marks):
    assignments = (node for node in ast.walk(tree) if isinstance(node, ast.Assign))
    holders = (node.targets[0] for node in assignments if spelled(node.value) in marks)
    return {each.id for each in holders if isinstance(each, ast.Name)}


def branches_on_offloading(general, offloading):
    """The conditions in `general`, a mapping from names to sources, that ask for offloading."""
    trees = {name: ast.parse(source) for name, source in general.items()}
    marks = marks_of_offloading(trees.values(), [*map(ast.parse, offloading)])
    marks = with_new_names(trees.values(), marks)
    found = set()
    for name, tree in trees.items():
        known = marks | variables_holding(tree, marks)
        asking = (each for each in conditions(tree) if tells_apart(each, known))
        found |= {f"{name}: {ast.unparse(each)}" for each in asking}
    return found


@pytest.mark.slow
def test_general_code_has_no_condition_on_offloading():
    general = {str(path): path.read_text() for path in general_modules()}
    own = [path.read_text() for each in PACKAGES for path in each.glob("offloading/**/*.py")]
    assert len(own) > 20
    assert branches_on_offloading(general, own) == set()


FAMILY = """
class Family:
    is_special = False
    helper = None
    def kind(self): return "plain"
    def check(self, state): return None
"""
SPECIAL = """
class Tasks(Family):
    is_special = True
    helper = object()
    def kind(self): return "tasks"
    def check(self, state): return state
"""


@pytest.mark.parametrize(
    "branch",
    [
        "if isinstance(family, ScenarioFamily): pass",
        "if family.is_special: pass",
        "if family.kind() == 'tasks': pass",
        "helper = family.helper or usual",
        "if getattr(family, 'helper', None): pass",
        "unusual = family.is_special\nwhile unusual: pass",
        "def needs_more(family): return family.is_special\nx = 1 if needs_more(family) else 2",
        "def needs_a_model(golden): return isinstance(golden.parameters, Parameters)",
    ],
)
def test_a_condition_on_offloading_is_seen_under_any_name(branch):
    assert branches_on_offloading({"family": FAMILY, "user": branch}, [SPECIAL])


def test_a_hook_is_no_condition_and_nor_is_what_general_models_share():
    hooks = "family.check(state)\nprint(family.kind())"
    assert not branches_on_offloading({"family": FAMILY, "user": hooks}, [SPECIAL])
    shared = "class File(Family): is_special = True\nif family.is_special: pass"
    assert not branches_on_offloading({"family": FAMILY, "user": shared}, [SPECIAL])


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


def test_the_checker_of_proofs_shares_only_data_with_the_search():
    own = ("checker", "certificates", "polynomials", "symbolic")
    allowed = ("mdpbuild.matrices.labels.Label", *(f"mdpvalidate.proving.{name}" for name in own))
    paths = [path for name in own for path in (PACKAGES[1] / "proving").glob(f"{name}*.py")]
    assert len(paths) > len(own)
    for name in (name for path in paths for name in imports(path)):
        assert name.startswith(allowed) or name.partition(".")[0] in sys.stdlib_module_names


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
