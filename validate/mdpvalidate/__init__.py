"""Cross-validate solvers of Markov decision processes, and test claims about their solutions.

The names in `__all__`, and `mdpvalidate.testing`, are the public interface.
"""

from typing import TYPE_CHECKING

from mdpbuild._support.lazy import lazy_names

if TYPE_CHECKING:
    from mdpvalidate.checking import check
    from mdpvalidate.comparison.comparing import compare
    from mdpvalidate.golden.recording import record
    from mdpvalidate.golden.regression import regress
    from mdpvalidate.offloading.adjacency import adjacency_graph
    from mdpvalidate.offloading.lean.solution import LeanSolution, solve_lean
    from mdpvalidate.report.results import Report
    from mdpvalidate.structure.grid import grid_graph
    from mdpvalidate.structure.running import check_structure

__all__ = [
    "LeanSolution",
    "Report",
    "adjacency_graph",
    "check",
    "check_structure",
    "compare",
    "grid_graph",
    "record",
    "regress",
    "solve_lean",
]

__getattr__ = lazy_names(
    __name__,
    {
        "offloading.adjacency": ["adjacency_graph"],
        "checking": ["check"],
        "comparison.comparing": ["compare"],
        "golden.recording": ["record"],
        "golden.regression": ["regress"],
        "offloading.lean.solution": ["LeanSolution", "solve_lean"],
        "report.results": ["Report"],
        "structure.grid": ["grid_graph"],
        "structure.running": ["check_structure"],
    },
)


def __dir__() -> list[str]:
    return __all__
