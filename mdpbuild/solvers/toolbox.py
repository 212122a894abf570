"""The reference solver: pymdptoolbox's own `FiniteHorizon.run()` on the flat matrices."""

from typing import Any

import numpy as np
from mdptoolbox.mdp import FiniteHorizon

from mdpbuild._support.numerals import Number
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.toolbox_form import to_toolbox
from mdpbuild.mdp import MDP
from mdpbuild.solvers.induction import Advance, Backup


class _Unchecked(FiniteHorizon):
    """`FiniteHorizon` without its constructor, which builds dense S x S arrays and prints.

    The matrices were checked when the MDP was made. `run()` is inherited as it is.
    """

    def __init__(
        self, transitions: list[Any], rewards: Array, discount: float, stages: int, terminal: Array
    ) -> None:
        self.S, self.A = rewards.shape
        self.N, self.discount, self.verbose = stages, discount, False
        self.P, self.R = tuple(transitions), tuple(rewards.T)
        self.V = np.zeros((self.S, stages + 1), order="F")
        self.V[:, stages] = terminal
        self.policy = np.empty((self.S, stages), int, order="F")


def toolbox(mdp: MDP, discount: Number) -> Advance:
    transitions, rewards = to_toolbox(mdp, by_position=True)

    def advance(values: Array, done: int, stages: int) -> list[Backup]:
        chunk = _Unchecked(transitions, rewards, float(discount), stages, -values)
        chunk.run()
        columns = reversed(range(stages))  # Column `stages - t` has t stages to go.
        return [Backup(0.0 - chunk.V[:, column], chunk.policy[:, column]) for column in columns]

    return advance
