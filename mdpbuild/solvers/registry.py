"""The table of solvers. It imports no solver, so that `--help` can list them quickly."""

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

from mdpbuild._support.numerals import Number
from mdpbuild.errors import choose

if TYPE_CHECKING:
    from mdpbuild.mdp import MDP
    from mdpbuild.solvers.induction import Advance


@dataclass(frozen=True)
class Solver:
    """A way to take Bellman steps."""

    name: str
    module: str
    """The module of `mdpbuild.solvers` whose `bellman_steps` advances the values."""
    exact: bool = False
    """Whether it works on the same MDP built again in fractions."""
    flat: bool = False
    """Whether it takes one flat matrix for each action, and not the sparse factors."""

    def bellman_steps(self, mdp: "MDP", discount: Number) -> "Advance":
        return import_module(f"mdpbuild.solvers.{self.module}").bellman_steps(mdp, discount)


SOLVERS = {
    each.name: each
    for each in (
        Solver("toolbox", "toolbox", flat=True),
        Solver("native", "native"),
        Solver("exact", "native", exact=True),
    )
}


def find_solver(name: str) -> Solver:
    return choose("solver", name, SOLVERS)
