"""Build sparse Markov decision processes, solve them, and exchange them with other tools.

The names in `__all__` are the public interface. Submodules are internal.
"""

from typing import TYPE_CHECKING

from mdpbuild._support.lazy import lazy_names

if TYPE_CHECKING:
    from mdpbuild.api import (
        build,
        evaluate,
        plot_sweep,
        solve,
        solve_constrained,
        sweep,
        whittle_indices,
    )
    from mdpbuild.errors import InputError, InputWarning, LimitError
    from mdpbuild.formats import export, load
    from mdpbuild.limits import use_limits
    from mdpbuild.mdp import MDP
    from mdpbuild.mdp.adapters import from_gymnasium, from_quantecon
    from mdpbuild.mdp.toolbox_input import from_toolbox
    from mdpbuild.model import Model, Outcome, RepeatedStep
    from mdpbuild.offloading.scenario import Scenario
    from mdpbuild.offloading.settings import load_scenario
    from mdpbuild.policies.results import Evaluation
    from mdpbuild.problems.problem import Problem
    from mdpbuild.solving.solution import Solution

__all__ = [
    "MDP",
    "Evaluation",
    "InputError",
    "InputWarning",
    "LimitError",
    "Model",
    "Outcome",
    "Problem",
    "RepeatedStep",
    "Scenario",
    "Solution",
    "build",
    "evaluate",
    "export",
    "from_gymnasium",
    "from_quantecon",
    "from_toolbox",
    "load",
    "load_scenario",
    "plot_sweep",
    "solve",
    "solve_constrained",
    "sweep",
    "use_limits",
    "whittle_indices",
]

__getattr__ = lazy_names(
    __name__,
    {
        "errors": ["InputError", "InputWarning", "LimitError"],
        "formats": ["export", "load"],
        "problems.problem": ["Problem"],
        "limits": ["use_limits"],
        "mdp": ["MDP"],
        "model": ["Model", "Outcome", "RepeatedStep"],
        "api": [
            "build",
            "evaluate",
            "plot_sweep",
            "solve",
            "solve_constrained",
            "sweep",
            "whittle_indices",
        ],
        "policies.results": ["Evaluation"],
        "mdp.adapters": ["from_gymnasium", "from_quantecon"],
        "offloading.scenario": ["Scenario"],
        "offloading.settings": ["load_scenario"],
        "solving.solution": ["Solution"],
        "mdp.toolbox_input": ["from_toolbox"],
    },
)


def __dir__() -> list[str]:
    return __all__
