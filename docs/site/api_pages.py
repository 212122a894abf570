"""A page for each public name, from its docstring."""

import inspect
import pkgutil
import re
from pathlib import Path

from navigation import fill_in, toctree

SECTIONS = {
    "Models": "mdpbuild.Model mdpbuild.Outcome mdpbuild.RepeatedStep mdpbuild.Problem "
    "mdpbuild.build mdpbuild.MDP",
    "Solving": "mdpbuild.solve mdpbuild.Solution mdpbuild.solve_constrained "
    "mdpbuild.whittle_indices",
    "Policies and sweeps": "mdpbuild.evaluate mdpbuild.Evaluation mdpbuild.sweep "
    "mdpbuild.plot_sweep",
    "Checks and proofs": "mdpvalidate.check mdpvalidate.check_structure mdpvalidate.prove "
    "mdpvalidate.Report mdpvalidate.grid_graph",
    "Regression tests": "mdpvalidate.record mdpvalidate.regress mdpvalidate.testing.case_tests "
    "mdpvalidate.testing.golden_tests mdpvalidate.testing.structure_tests "
    "mdpvalidate.testing.assert_passed",
    "Files and other libraries": "mdpbuild.load mdpbuild.export mdpbuild.from_toolbox "
    "mdpbuild.from_quantecon mdpbuild.from_gymnasium mdpvalidate.compare",
    "The offloading model": "mdpbuild.load_scenario mdpbuild.Scenario mdpvalidate.solve_lean "
    "mdpvalidate.LeanSolution mdpvalidate.adjacency_graph",
    "Limits and errors": "mdpbuild.use_limits mdpbuild.InputError mdpbuild.LimitError "
    "mdpbuild.InputWarning",
}
PUBLIC = [name for names in SECTIONS.values() for name in names.split()]

RESULTS = {
    "mdpbuild.solve_constrained": "mdpbuild.pricing.solution.ConstrainedSolution",
    "mdpbuild.whittle_indices": "mdpbuild.pricing.indices.Indices",
    "mdpvalidate.compare": "mdpvalidate.comparison.result.Comparison",
    "mdpvalidate.Report": "mdpvalidate.results.CheckResult mdpvalidate.results.Counterexample",
}
"""Classes that users are given and never import. Each is on the page of what gives it."""

MEMBERS = {
    "Model": "from_functions from_rates",
    "MDP": "index labels flatten to_toolbox",
    "Solution": "value average relative_value bounds action optimal_actions q states values "
    "relative_values policy table plot stopped_at error_bound to_dict",
    "ConstrainedSolution": "probabilities table to_dict",
    "Indices": "index table to_dict",
    "Evaluation": "stationary to_dict",
    "Report": "passed verdict reason to_dict",
    "Comparison": "passed to_dict",
    "Scenario": "model to_dict",
    "LeanSolution": "value action optimal_actions explain",
}
"""The public methods and properties. A class's own docstring lists its public fields."""

_MADE_BY_USERS = ("Model", "Outcome", "RepeatedStep", "Problem")


def write_api(reference: Path) -> None:
    (reference / "python").mkdir()
    listing = ""
    for heading, names in SECTIONS.items():
        listing += f"## {heading}\n\n"
        for name in names.split():
            (reference / "python" / f"{name}.rst").write_text(_page(name), "utf-8")
            listing += f"[`{name}`](python/{name}.rst)\n: {_summary(name)}\n\n"
    pages = [f"{name.rpartition('.')[2]} <python/{name}>" for name in PUBLIC]
    fill_in(reference / "python.md", listing + toctree(pages))


def _summary(name: str) -> str:
    paragraph = inspect.getdoc(pkgutil.resolve_name(name)).split("\n\n")[0]
    return re.split(r"(?<=\.) (?=[A-Z`])", " ".join(paragraph.split()))[0]


def _page(name: str) -> str:
    parts = [f"{name}\n{'=' * len(name)}", _directive(name)]
    parts += [_directive(result) for result in RESULTS.get(name, "").split()]
    return "\n\n".join(parts) + "\n"


def _directive(name: str) -> str:
    if not inspect.isclass(pkgutil.resolve_name(name)):
        return f".. autofunction:: {name}"
    short = name.rpartition(".")[2]
    text = f".. autoclass:: {name}"
    if short not in _MADE_BY_USERS:
        text += "()"  # This hides the constructor's arguments.
    if short in MEMBERS:
        text += f"\n   :members: {', '.join(MEMBERS[short].split())}"
    return text


def link_names(app, kind, name, member, options, lines) -> None:
    """Where a docstring quotes a public class, or a name with its package, link to its page."""
    targets = {each: each for each in PUBLIC}
    for each in PUBLIC:
        short = each.rpartition(".")[2]
        if short[0].isupper():
            targets[short] = each

    def linked(found: re.Match[str]) -> str:
        if found[1] in targets:
            return f":py:obj:`{found[1]} <{targets[found[1]]}>`"
        return found[0]

    lines[:] = [re.sub(r"(?<![:`])`([\w.]+)`", linked, line) for line in lines]
