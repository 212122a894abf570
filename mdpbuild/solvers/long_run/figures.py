"""The optimal figures of any process, by the quickest route that its graph allows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.solvers.long_run import graphs
from mdpbuild.solvers.long_run.averages import Averages
from mdpbuild.solvers.long_run.deciding import Decided, until_ends, until_goal
from mdpbuild.solvers.long_run.process import EPSILON, Process
from mdpbuild.solvers.long_run.totals import Loops, Totals


@dataclass(frozen=True, eq=False)
class OptimalValues:
    """Each state's total if it `has_total`, and else its relative value, in `values`.

    `gain` is the average for a step. `policy()` gives a pair for each state that earns all that.
    """

    values: Array
    errors: Array
    has_total: Array
    gain: Array
    gain_errors: Array
    policy: Callable[[], Array]
    infinite: Array | None = None
    """A mask of the states that may miss the goal. Their total is infinite, and their value 0."""
    worse: Array | None = None
    """A mask of the pairs that are infinitely worse than the best of their state."""
    rests_on_ties: bool = False
    """Whether amounts were taken as equal that rounding may only have made look so."""
    cancelling: Array | float = 0
    """The size of what cancels in loops that tie with each state's policy."""


def to_goal(process: Process, goal: Array, terminal: Array, maximize: bool) -> OptimalValues:
    """The total until the `goal`, which must be reached. No amount may be negative."""
    layout = process.layout
    decided = until_goal(process, goal, terminal, maximize)
    figures = _totals(process, decided, _free_loops(process, decided))
    infinite = decided.known & ~goal
    if not infinite.any():
        return figures
    may_miss = graphs.may_enter(layout, infinite)
    is_infinite = infinite[layout.state]
    # A pair is infinitely worse if it gives up an infinite reward, or risks an infinite cost.
    worse = is_infinite & ~may_miss if maximize else may_miss & ~is_infinite
    return replace(figures, infinite=infinite, worse=worse)


def totals_or_averages(process: Process, ends: Array, terminal: Array) -> OptimalValues:
    """Totals where there are any, and else averages. The `ends` pay their `terminal` values."""
    if process.leak.any():  # Under a discount, what is paid at infinity is worth nothing.
        return _totals(process, until_ends(process, ends, 0 * terminal), None)
    if _has_only_totals(process, ends):
        decided = until_ends(process, ends, terminal)
        loops = _free_loops(process, decided)
        if loops:  # A run may stay in a free loop for ever, and then pays nothing more.
            loops = replace(loops, cost=process.zeros(len(ends)))
        return _totals(process, decided, loops)
    if process.in_floats and (level := _common_level(process)):
        # A constant taken off every cost lowers each gain by as much, and changes nothing else.
        rest = totals_or_averages(process.lowered(level), ends, terminal)
        errors = rest.gain_errors + EPSILON * process.roundings.max() * abs(level)
        return replace(rest, gain=rest.gain + level, gain_errors=errors)
    best = Averages(process, ends, terminal)
    return OptimalValues(
        values=best.values,
        errors=best.errors,
        has_total=best.has_total,
        gain=best.gain,
        gain_errors=best.gain_errors,
        policy=best.policy.copy,
        worse=None if best.keeps_gain is None else ~best.keeps_gain,
        rests_on_ties=best.rests_on_ties,
        cancelling=best.cancelling,
    )


def _common_level(process: Process) -> float:
    """Most of a cost that all states share, if it is far above their spread, and else 0.

    What is left keeps its sign, so that no average becomes 0.
    """
    least = process.layout.segments.least(process.cost)
    nearest = least[np.abs(least).argmin()]
    spread = np.ptp(least)
    is_dominant = 1e-14 * abs(nearest) < spread < abs(nearest) / 100
    return float(nearest - np.sign(nearest) * spread) if is_dominant else 0


def _has_only_totals(process: Process, ends: Array) -> bool:
    """Whether the graph shows that every state's best average is 0."""
    layout = process.layout
    if not process.cost.any():
        return True
    if not (ends.any() and graphs.reaching(layout, ends).all()):
        return False
    # Every state can end, so no average is above 0. It is below only by a reward that can recur.
    is_reward = process.cost < 0
    if not is_reward.any():
        return True
    staying, _ = graphs.end_components(layout, ~ends[layout.state])
    return not is_reward[staying].any()


def _free_loops(process: Process, decided: Decided) -> Loops | None:
    if not decided.may_loop:
        return None
    free = (process.cost == 0) & ~decided.known[process.layout.state]
    if decided.allowed is not None:
        free &= decided.allowed
    return Loops(*graphs.end_components(process.layout, free))


def _totals(process: Process, decided: Decided, loops: Loops | None) -> OptimalValues:
    values = decided.values
    errors = process.arithmetic.given * np.abs(values)
    errors[np.abs(values) == 1] = 0  # The payment that makes a total a probability is exact.
    totals = Totals(process, decided.known, values, errors, decided.allowed, loops)
    zeros = process.zeros(len(errors))
    everywhere = np.ones(len(errors), bool)
    policy = partial(_policy, totals, decided)
    return OptimalValues(totals.values, totals.errors, everywhere, zeros, zeros, policy)


def _policy(totals: Totals, decided: Decided) -> Array:
    return totals.policy(decided.policy())


def without_cancelling(
    process: Process, figures: OptimalValues, ends: Array, terminal: Array
) -> OptimalValues:
    """The figures of the same policy if every amount is made positive."""
    chain = process.following(figures.policy())
    # A cost's error is the rounding of the terms that cancelled in it, and so gives their size.
    sizes = np.abs(chain.cost) + chain.cost_errors / (chain.terms * EPSILON)
    return totals_or_averages(
        replace(chain, cost=sizes, cost_errors=0 * sizes), ends, np.abs(terminal)
    )


def less_a_constant(process: Process, level: float) -> tuple[Array, Array]:
    """Discounted totals that are all near `level`, less some constant, and their errors.

    Taking `level * leak` off each cost takes `level` off each total. If that is not accurate
    enough, `v - v(anchor)` is found as the total of `cost - leak * v(anchor)` until the anchor.
    """
    process = process.lowered(level * process.leak)
    zeros = np.zeros(len(process.layout))
    rest = Totals(process, known=np.zeros(len(zeros), bool), values=zeros)
    if rest.errors.max() > 1e-9 * np.ptp(rest.values):
        anchor = rest.values.argmin()
        cost = process.cost - rest.values[anchor] * process.leak
        rounding = EPSILON * np.abs(process.cost)
        cost_errors = process.cost_errors + process.leak * rest.errors[anchor] + rounding
        is_anchor = np.arange(len(zeros)) == anchor
        rest = Totals(replace(process, cost=cost, cost_errors=cost_errors), is_anchor, zeros)
    return rest.values, rest.errors
