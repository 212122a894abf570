"""How much a solution rests on what happens at the edge of its box.

Two boxes can agree and both be wrong, if the process drifts away and every box sends it back in
the same way. The figures here show that, which no comparison of boxes can.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp import MDP
from mdpbuild.mdp.ends import ending_at
from mdpbuild.mdp.graph import steps_from
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.mdp.restricting import restricted
from mdpbuild.solvers.stage import Stage
from mdpbuild.solvers.stream import last_stage, rough_stage

_ON_THE_EDGE = "time on the edge"
_SLIGHT_DISCOUNT = 1 - 1e-7
"""It stands in for the long run, since a discounted chain is solved in the same way whatever
its closed classes are."""
_BASE_COST = 1e-3
"""It is added to each time step, so that no effort goes into the digits of a tiny share."""


class Reliance(NamedTuple):
    """How much the figures of the asked states rest on the edge."""

    share_after: float = 0
    """The largest part of an undiscounted total that is collected after meeting the edge."""
    presence: float = 0
    """For such a total, the chance of meeting the edge. Otherwise, the share of the time on it."""


def chain_to_edge(stage: Stage, edge: Array, asked: Array) -> MDP | None:
    """The chain of a stage's policy, or None if that never leads an `asked` state to the edge."""
    table = pair_table(stage.mdp)
    chain = restricted(stage.mdp, table.action == stage.policy()[table.state])
    return None if np.isinf(steps_from(chain, asked)[edge]).all() else chain


def reliance_on_edge(stage: Stage, edge: Array, asked: Array) -> Reliance:
    """Follow the policy of a stage at an infinite horizon, from each of the `asked` states."""
    if (chain := chain_to_edge(stage, edge, asked)) is None:
        return Reliance()
    if stage.discount != 1 or not stage.has_total[asked].any():
        return Reliance(presence=_time_on_edge(chain, edge, asked))
    totals = np.abs(np.where(stage.has_total, stage.reached.values, 0))
    totals[np.isinf(totals)] = 0
    parts = _paid_on_arrival(chain, edge, totals)[asked]
    # Where amounts cancel, a total is measured against its terms.
    sizes = np.fmax(totals[asked], stage.choices(asked).scale)
    shares = parts / np.where(sizes > 0, sizes, math.inf)
    chances = _paid_on_arrival(chain, edge, np.ones(len(edge)))[asked]
    return Reliance(min(float(shares.max()), 1), float(chances.max()))


def _paid_on_arrival(chain: MDP, edge: Array, prizes: Array) -> Array:
    """From each state, the expected prize of the first state on the edge that the chain meets."""
    stopped = replace(
        ending_at(chain, edge),
        weights=dict.fromkeys(chain.weights, 0),
        terminal_values=np.where(edge, prizes, 0),
        goal=None,
        horizon=math.inf,
    )
    return last_stage(stopped).answers


def _time_on_edge(chain: MDP, edge: Array, asked: Array) -> float:
    """The largest share of its time, discounted, that a run from an asked state is on the edge."""
    pairs = chain.decision.pairs()
    discount = min(float(chain.discount), _SLIGHT_DISCOUNT)
    counted = replace(pairs.factor, counters={_ON_THE_EDGE: edge + _BASE_COST}, cancelled={})
    timed = MDP(
        states=chain.states,
        actions=chain.actions,
        decision=replace(pairs, factor=counted),
        events=chain.events,
        weights={_ON_THE_EDGE: 1},
        discount=discount,
        horizon=math.inf,
    )
    return float(rough_stage(timed).answers[asked].max() * (1 - discount) - _BASE_COST)
