"""Cross-validate solvers of Markov decision processes, and test claims about their solutions.

The names in `__all__`, and `mdpvalidate.testing`, are the public interface.
"""

from typing import TYPE_CHECKING

from mdpbuild._support.lazy import lazy_names

if TYPE_CHECKING:
    from mdpvalidate.api.checking import check
    from mdpvalidate.api.proving import prove
    from mdpvalidate.api.recording import record
    from mdpvalidate.api.regression import regress
    from mdpvalidate.api.structure import check_structure
    from mdpvalidate.comparison.comparing import compare
    from mdpvalidate.offloading.adjacency import adjacency_graph
    from mdpvalidate.offloading.lean.solution import LeanSolution, solve_lean
    from mdpvalidate.results import Report
    from mdpvalidate.structure.grid import grid_graph

__all__ = [
    "LeanSolution",
    "Report",
    "adjacency_graph",
    "check",
    "check_structure",
    "compare",
    "grid_graph",
    "prove",
    "record",
    "regress",
    "solve_lean",
]

__getattr__ = lazy_names(
    __name__,
    {
        "offloading.adjacency": ["adjacency_graph"],
        "api.checking": ["check"],
        "comparison.comparing": ["compare"],
        "api.proving": ["prove"],
        "api.recording": ["record"],
        "api.regression": ["regress"],
        "offloading.lean.solution": ["LeanSolution", "solve_lean"],
        "results": ["Report"],
        "structure.grid": ["grid_graph"],
        "api.structure": ["check_structure"],
    },
)


def __dir__() -> list[str]:
    return __all__
