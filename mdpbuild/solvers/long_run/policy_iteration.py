"""Policy iteration, for a total that every policy in it ends, and for the average within sets.

A state keeps its action unless another is better by more than rounding (Puterman, Markov Decision
Processes, sections 7.2 and 9.5).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.solvers.long_run.chain import Chain
from mdpbuild.solvers.long_run.evaluation import PolicyValue, harmless_slack, refined, rough_value
from mdpbuild.solvers.long_run.linear import Singular
from mdpbuild.solvers.long_run.lookahead import NEGLIGIBLE, lookahead_value
from mdpbuild.solvers.long_run.policies import solvable
from mdpbuild.solvers.long_run.process import Layout, Process, with_data

Watch = Callable[[PolicyValue], None]
"""It is called with the value of each round, and may raise an exception to end the work."""

# Beyond so many states, an average may move by this share of itself to save rounds on near ties.
_MANY_STATES = 5000
_NEAR_TIES = 2e-11
_MOST_NEGLIGIBLE_ROUNDS = 8


def unwatched(value: PolicyValue) -> None:
    """The watch that lets policy iteration run its course."""


def optimise(
    process: Process, chain: Chain, slack: Any = None, watch: Watch = unwatched
) -> PolicyValue:
    """Improve the chain's policy until no pair is better by more than rounding, or its `slack`.

    Rough values come first, which are quick. If rounding leads in a circle, it gives what it has,
    so only the bounds say how good that is.
    """
    value = rough_value(process, chain, None)
    if process.in_floats:
        value = _roughly_optimal(value, 0 if slack is None else slack, watch)
    rough = None  # It is kept while the slack may still be widened.
    if slack is None:
        slack = harmless_slack(value)
        if chain.is_average:
            rough = value
    seen: set[int] = set()
    negligible_rounds = 0
    while True:
        value = refined(value, slack)
        better = _improved(value, slack)
        if better is None:
            return value
        watch(value)
        if rough and len(better) > _MANY_STATES:
            slack = harmless_slack(rough, _NEAR_TIES)
            rough = None
        is_negligible = process.in_floats and _is_negligible(value, better)
        if is_negligible:
            negligible_rounds += 1
        if _is_repeated(better, seen) or negligible_rounds > _MOST_NEGLIGIBLE_ROUNDS:
            return value
        following = _next_value(value, better, len(seen), process.in_floats and not is_negligible)
        if following is None:
            raise Singular  # Never to end would be better.
        value = following


def optimal_under_leak(process: Process, policy: Array, leak: float) -> Array:
    """The best policy if each step also ends the run with probability `leak`, as by a discount.

    No run then takes more than `1 / leak` steps on average, so floats can solve every round.
    """
    layout = process.layout
    if not layout.has_choice:
        return layout.first
    discount = 1 - leak
    discounted = replace(
        process,
        layout=Layout(with_data(layout.matrix, discount * layout.matrix.data), layout.start),
        leak=discount * process.leak + leak,
        component=None,
    )
    best = optimise(discounted, Chain(discounted, policy))
    return solvable(process, best.policy, policy)


def _roughly_optimal(value: PolicyValue, slack: Any, watch: Watch) -> PolicyValue:
    """Policy iteration without refinement, for as long as it finds clear improvements."""
    seen: set[int] = set()
    while True:
        watch(value)
        better = _improved(value, slack)
        if better is None or _is_repeated(better, seen):
            return value
        following = _next_value(value, better, len(seen), looks_ahead=True)
        if following is None:
            return value
        value = following


def _next_value(
    value: PolicyValue, better: Array, rounds: int, looks_ahead: bool
) -> PolicyValue | None:
    """The rough value of the next policy. None if making `better` solvable undoes all of it."""
    if looks_ahead and (ahead := lookahead_value(value, better, rounds)):
        return ahead
    process = value.process
    policy = solvable(process, better, value.policy)
    if np.array_equal(policy, value.policy):
        return None
    return rough_value(process, Chain(process, policy, value.chain, value.coarse), value)


def _is_negligible(value: PolicyValue, better: Array) -> bool:
    return bool((-value.excess.amount[better] <= NEGLIGIBLE * np.abs(value.coarse)).all())


def _is_repeated(policy: Array, seen: set[int]) -> bool:
    """Whether `policy` has been `seen` before. It is added to those that have."""
    if len(seen) > 1000 + 10 * len(policy):  # So many rounds are taken for a loss of all digits.
        raise Singular
    key = hash(policy.tobytes())
    if key in seen:
        return True
    seen.add(key)
    return False


def _improved(value: PolicyValue, slack: Any) -> Array | None:
    """The policy with the best pair wherever that is surely better. None if it is so nowhere."""
    if not value.process.layout.has_choice:
        return None
    amount, rounding = value.excess
    highest = amount + rounding + slack  # The excess at its least favourable.
    if value.is_rough:
        # The error of the values themselves must not look like an improvement.
        residual = np.abs(amount[value.policy]).max()
        if not np.isfinite(residual):
            raise Singular
        highest += 4 * (rounding if value.chain.system.is_direct else residual)
    highest[value.policy] = 0
    is_better = highest < 0
    if not is_better.any():
        return None
    layout = value.process.layout
    improving = np.flatnonzero(layout.states_of(is_better))
    better = value.policy.copy()
    better[improving] = layout.segments.argmin_in(improving, highest)
    return better
