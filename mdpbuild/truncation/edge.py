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
from mdpbuild.mdp.starts import initial_of
from mdpbuild.solvers.long_run.stage import LongRun
from mdpbuild.solvers.stage import Stage
from mdpbuild.solvers.stream import last_stage, rough_stage
from mdpbuild.truncation.builds import Built

_COUNTED = "counted for the edge"
_NEGLIGIBLE = 1e-6
"""Beside an average of 0, a change is measured against this share of the sum itself."""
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
    """For such a total, the chance of coming near the edge. Otherwise, the share of time there."""


def chain_to_edge(stage: Stage, edge: Array, asked: Array) -> MDP | None:
    """The chain of a stage's policy, or None if that never leads an `asked` state to the edge."""
    if not edge.any():
        return None
    chain = _chain_of(stage)
    return None if np.isinf(steps_from(chain, asked)[edge]).all() else chain


def reliance_on_edge(stage: Stage, built: Built) -> Reliance:
    """Follow the policy of a stage at an infinite horizon, from each of the asked states.

    A policy may stop just short of an edge that is bad for it, so the whole rim counts as presence.
    """
    built = built.part(stage.mdp)
    asked = built.asked
    if (chain := chain_to_edge(stage, built.rim, asked)) is None:
        return Reliance()
    if stage.discount != 1 or not stage.has_total[asked].any():
        return Reliance(presence=_time_on_edge(chain, built.rim, asked))
    totals = np.abs(np.where(stage.has_total, stage.reached.values, 0))
    totals[np.isinf(totals)] = 0
    parts = _paid_on_arrival(chain, built.edge, totals)[asked]
    # Where amounts cancel, a total is measured against its terms.
    sizes = np.fmax(totals[asked], stage.choices(asked).scale)
    shares = parts / np.where(sizes > 0, sizes, math.inf)
    chances = _paid_on_arrival(chain, built.rim, np.ones(built.size))[asked]
    return Reliance(min(float(shares.max()), 1), float(chances.max()))


def _paid_on_arrival(chain: MDP, edge: Array, payments: Array) -> Array:
    """From each state, the expected payment at the first state on the edge that the chain meets."""
    stopped = replace(
        ending_at(chain, edge),
        weights=dict.fromkeys(chain.weights, 0),
        terminal_values=np.where(edge, payments, 0),
        goal=None,
        horizon=math.inf,
    )
    return last_stage(stopped).answers


def drift_of_average(narrow: Stage, wide: Stage, first: Built, second: Built) -> float:
    """How far the cost of a time step on the way to the edge is from the average, as a share.

    A process that drifts away spends all its time on the edge of any box, so every box gives the
    edge's average. That is the model's only if the way there costs the same. If it does not, the
    sum of the costs beyond the average grows with the length of the way, from the `first`
    truncation to the `second`.
    """
    if narrow.discount != 1:
        return 0
    before, _, _ = _excess_over_average(narrow, first)
    after, average, steps = _excess_over_average(wide, second)
    error = abs(after - before) / steps
    if not error:
        return 0
    return error / max(abs(average), error, _NEGLIGIBLE * abs(after))


def _excess_over_average(stage: Stage, built: Built) -> tuple[float, float, float]:
    """From the start: the sum of the costs less the average, that average, and the way's length."""
    assert isinstance(stage, LongRun) and stage.gain is not None
    built = built.part(stage.mdp)
    chain = _chain_of(stage)
    initial = initial_of(built.mdp)
    excess = chain.pair_costs(chain.decision.pairs()) - stage.gain
    steps = steps_from(chain, initial.positions)[built.rim].min(initial=math.inf)
    if steps == math.inf:
        return 0, 0, 1
    total = initial.mean(_discounted_sum(chain, excess, _SLIGHT_DISCOUNT).item)
    return float(total), float(initial.mean(stage.gain.item)), max(steps, 1)


def _time_on_edge(chain: MDP, edge: Array, asked: Array) -> float:
    """The largest share of its time, discounted, that a run from an asked state is on the edge."""
    discount = min(float(chain.discount), _SLIGHT_DISCOUNT)
    times = _discounted_sum(chain, edge + _BASE_COST, discount)
    return float(times[asked].max() * (1 - discount) - _BASE_COST)


def _discounted_sum(chain: MDP, costs: Array, discount: float) -> Array:
    """From each state of a chain, the expected discounted sum of some `costs` of its states."""
    pairs = chain.decision.pairs()
    counted = replace(pairs.factor, counters={_COUNTED: costs}, cancelled={})
    summed = MDP(
        states=chain.states,
        actions=chain.actions,
        decision=replace(pairs, factor=counted),
        events=chain.events,
        weights={_COUNTED: 1},
        discount=discount,
        horizon=math.inf,
    )
    return rough_stage(summed).answers


def _chain_of(stage: Stage) -> MDP:
    table = pair_table(stage.mdp)
    return restricted(stage.mdp, table.action == stage.policy()[table.state])
