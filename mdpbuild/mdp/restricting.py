"""An MDP with only some of its state-action pairs."""

from dataclasses import replace

import numpy as np

from mdpbuild.matrices.arrays import Array, offsets
from mdpbuild.matrices.decisions import Pairs
from mdpbuild.mdp import MDP


def restricted(mdp: MDP, kept: Array) -> MDP:
    """The MDP with the pairs in the mask `kept`, of which each state must have one."""
    pairs, rows = mdp.decision.pairs(), np.flatnonzero(kept)
    start = offsets(np.bincount(pairs.state[rows]))
    decision = Pairs(start, pairs.action[rows], pairs.factor.take(rows))
    return replace(mdp, decision=decision, rational=None)
