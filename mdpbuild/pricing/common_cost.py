"""Taking out a cost that every time step has. It changes no best policy, price or index."""

import math
from dataclasses import replace

import numpy as np

from mdpbuild.errors import InputError, unwarned
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.factors import Factor
from mdpbuild.mdp import MDP, mean_after_stage, within_reach
from mdpbuild.mdp.rational import as_written
from mdpbuild.model import AMOUNT

_DWARFING = 1e5  # Beside a smaller common cost, the differences keep eleven digits.
_ROUNDING = 2e-15  # Relative. Costs that differ by less are equal.


def without_common_cost(mdp: MDP) -> MDP:
    """The MDP less common costs that dwarf the differences, or else `mdp` itself.

    The named counts stay as they are.
    """
    return _without_terminal_level(_without_running_level(mdp))


def keeps_common_cost(mdp: MDP) -> bool:
    """Whether each step until the end has a cost that dwarfs the differences.

    That one cannot be taken out, since a run that ends sooner pays less of it.
    """
    if mdp.must_end is None:
        return False
    pairs = mdp.decision.pairs()
    costs = mdp.pair_costs(pairs)[~np.isin(pairs.state, mdp.must_end)]
    if not len(costs) or np.ptp(costs) <= _ROUNDING * abs(costs[0]):
        return False
    return _is_dwarfed(costs)


def _without_terminal_level(mdp: MDP) -> MDP:
    """At a finite horizon, every run gets one terminal value."""
    if mdp.terminal_values is None or mdp.horizon == math.inf:
        return mdp
    paid = mdp.terminal_values[mdp.clock.stages_left == 0] if mdp.clock else mdp.terminal_values
    if not len(paid) or not _is_dwarfed(paid):
        return mdp
    return replace(mdp, terminal_values=mdp.terminal_values - paid[np.abs(paid).argmin()])


def _without_running_level(mdp: MDP) -> MDP:
    """Building in floats has rounded the differences, so the cost is taken out in fractions."""
    is_running = _running_states(mdp)
    if not is_running.any() or not _is_dwarfed(_least_costs(mdp)[is_running]):
        return mdp
    pairs = mdp.decision.pairs()
    is_paid = is_running[pairs.state]
    costs = mdp.pair_costs(pairs)[is_paid]
    if not _is_dwarfed(costs):
        return mdp
    if mdp.clock:
        # A run that ends early saves the common cost, which then matters.
        left = mdp.clock.stages_left
        skipped = left[pairs.state] - 1 - mean_after_stage(mdp, pairs, left)
        if (skipped[is_paid] > _ROUNDING * 100 * mdp.clock.end).any():
            return mdp
    try:
        with unwarned():
            exact = as_written(mdp)
    except InputError as error:
        raise error.at(f"a common cost of {costs.min():.3g} must be taken out exactly") from None
    lowered = exact.pair_costs(exact.decision.pairs())
    lowered[is_paid] -= lowered[is_paid][np.abs(costs).argmin()]
    factor = _without_amount(pairs.factor)
    factor = replace(factor, counters={**factor.counters, AMOUNT: lowered.astype(float)})
    return replace(
        mdp,
        decision=replace(pairs, factor=factor),
        events=tuple(map(_without_amount, mdp.events)),
        weights={**dict.fromkeys(mdp.weights, 0), AMOUNT: mdp.sign},
        rational=None,
    )


def _running_states(mdp: MDP) -> Array:
    """A mask of the states in which a time step may still be taken."""
    return mdp.clock.stages_left > 0 if mdp.clock else within_reach(mdp, 1)


def _least_costs(mdp: MDP) -> Array:
    """The least cost of one step from each state. A repeated step need not list its pairs."""
    after = mdp.after_decision(np.zeros(len(mdp.states)))
    return mdp.decision.minimiser(mdp.cost_weights)(after)


def _is_dwarfed(costs: Array) -> bool:
    """Whether all costs have one sign, and many differ from the smallest only in late digits."""
    if costs.min() <= 0 <= costs.max():
        return False
    level = np.abs(costs).min()
    differences = np.abs(costs) - level
    differences = differences[differences > _ROUNDING * level]
    # The lower quartile is not swayed by penalties that price some actions out.
    return not len(differences) or level > _DWARFING * np.quantile(differences, 0.25)


def _without_amount(factor: Factor) -> Factor:
    counters = {name: each for name, each in factor.counters.items() if name != AMOUNT}
    cancelled = {name: each for name, each in factor.cancelled.items() if name != AMOUNT}
    return Factor(factor.matrix, counters, cancelled)
