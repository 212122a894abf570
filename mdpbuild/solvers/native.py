"""Backward induction on the sparse factors, in floats or in fractions. It assumes no structure."""

from mdpbuild._support.numerals import Number
from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp import MDP
from mdpbuild.solvers.induction import Advance, Backup


def bellman_steps(mdp: MDP, discount: Number) -> Advance:
    minimise = mdp.decision.minimiser(mdp.cost_weights)

    def advance(values: Array, done: int, stages: int) -> list[Backup]:
        backups = []
        for _ in range(stages):
            values = minimise(mdp.after_decision(values, discount))
            backups.append(Backup(values))
        return backups

    return advance
