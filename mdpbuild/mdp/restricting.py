"""An MDP with only some of its state-action pairs, or of its states."""

from dataclasses import replace
from functools import partial

import numpy as np

from mdpbuild.matrices.arrays import Array, offsets, sorted_distinct
from mdpbuild.matrices.decisions import Pairs
from mdpbuild.matrices.factors import Factor, make_matrix
from mdpbuild.mdp import MDP
from mdpbuild.mdp.graph import steps_from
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


def reached_part(mdp: MDP) -> MDP:
    """The MDP on the states that its starts can reach, in their order."""
    kept = np.flatnonzero(np.isfinite(steps_from(mdp, mdp.starts)))
    if len(kept) == len(mdp.states):
        return mdp
    part = _on_states(mdp, kept)
    if mdp.rational is None:
        return part
    return replace(part, rational=Rational(part, lambda: _on_states(in_fractions(mdp), kept)))


def _on_states(mdp: MDP, kept: Array) -> MDP:
    """`kept` has the ascending positions of some states that lead to no others."""
    pairs = mdp.decision.pairs(kept)
    factors = []
    factor = pairs.factor
    for event in mdp.events:
        met = sorted_distinct(factor.matrix.indices)
        factors.append(_with_columns(factor, met))
        factor = event.take(met)
    factors.append(_with_columns(factor, kept))

    def renumbered(positions: Array) -> Array:
        return np.flatnonzero(np.isin(kept, positions))

    clock = mdp.clock and replace(mdp.clock, stages_left=mdp.clock.stages_left[kept], rebuild=None)
    return replace(
        mdp,
        states=mdp.states.take(kept),
        decision=replace(pairs, factor=factors[0]),
        events=tuple(factors[1:]),
        starts=tuple(np.searchsorted(kept, mdp.starts).tolist()),
        terminal_values=None if mdp.terminal_values is None else mdp.terminal_values[kept],
        marks={name: renumbered(positions) for name, positions in mdp.marks.items()},
        goal=None if mdp.goal is None else renumbered(mdp.goal),
        must_end=None if mdp.must_end is None else renumbered(mdp.must_end),
        reach=None if mdp.reach is None else mdp.reach[kept],
        clock=clock,
        rational=None,
        origin=None,
    )


def _with_columns(factor: Factor, columns: Array) -> Factor:
    """The factor on some ascending `columns`, which hold all its entries."""
    matrix = factor.matrix
    indices = np.searchsorted(columns, matrix.indices)
    return replace(factor, matrix=make_matrix(matrix.data, indices, matrix.indptr, len(columns)))
