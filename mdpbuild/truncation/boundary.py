"""How much of a total rests on runs that a cut sends back."""

import math
from dataclasses import replace

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import entries_of
from mdpbuild.matrices.states import States
from mdpbuild.mdp.ends import end_states, ending_at
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.mdp.restricting import restricted
from mdpbuild.model import Box
from mdpbuild.solvers.stage import Stage
from mdpbuild.solvers.stream import last_stage


def value_after_boundary(stage: Stage, box: Box) -> Array:
    """For each state, the part of its total that is collected after it has met the box's edge.

    A cut sends back a process that would drift away for good. Every box then gives the same wrong
    total, so wider boxes alone do not show it. Only an undiscounted total at an infinite horizon
    can go wrong in this way, so all else gives 0.
    """
    mdp, nothing = stage.mdp, np.zeros(len(stage.mdp.states))
    if stage.horizon != math.inf or stage.discount != 1 or not stage.has_total.any():
        return nothing
    totals = np.abs(np.where(stage.has_total, stage.reached.values, 0))
    edge = _on_the_edge(mdp.states, box) & ~end_states(mdp)
    prizes = np.where(edge & np.isfinite(totals), totals, 0)
    if not prizes.any():
        return nothing
    table = pair_table(mdp)
    followed = ending_at(restricted(mdp, table.action == stage.policy()[table.state]), edge)
    free = dict.fromkeys(mdp.weights, 0)
    changes = {"weights": free, "terminal_values": prizes, "goal": None, "horizon": math.inf}
    return last_stage(replace(followed, **changes)).answers  # type: ignore[arg-type]


def _on_the_edge(states: States, box: Box) -> Array:
    ranges = box.columns(states.variables)
    if states.vectors is not None:
        return np.any([np.isin(states.vectors[:, at], ends) for at, *ends in ranges], axis=0)
    width = len(states.variables)
    rows = map(entries_of, states)
    return np.array([len(x) == width and any(x[at] in ends for at, *ends in ranges) for x in rows])
