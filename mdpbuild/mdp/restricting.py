"""An MDP with only some of its state-action pairs."""

from dataclasses import replace
from functools import partial

import numpy as np

from mdpbuild.matrices.arrays import Array, offsets
from mdpbuild.matrices.decisions import Pairs
from mdpbuild.mdp import MDP
from mdpbuild.mdp.rational import Rational, in_fractions


def restricted(mdp: MDP, kept: Array) -> MDP:
    """The MDP with the pairs in the mask `kept`, of which each state must have one."""
    pairs = mdp.decision.pairs()
    rows = np.flatnonzero(kept)
    start = offsets(np.bincount(pairs.state[rows]))
    decision = Pairs(start, pairs.action[rows], pairs.factor.take(rows))
    return with_fractions_of(replace(mdp, decision=decision, rational=None), mdp, kept)


def with_fractions_of(part: MDP, whole: MDP, kept: Array) -> MDP:
    """`part`, which has the `kept` pairs of `whole`, able to give itself in fractions too."""
    if whole.rational is None:
        return part
    return replace(part, rational=Rational(part, partial(_in_fractions, whole, kept)))


def _in_fractions(whole: MDP, kept: Array) -> MDP:
    return restricted(in_fractions(whole), kept)
