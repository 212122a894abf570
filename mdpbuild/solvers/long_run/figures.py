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
    decided, layout = until_goal(process, goal, terminal, maximize), process.layout
    figures = _totals(process, decided, _free_loops(process, decided))
    if not (infinite := decided.known & ~goal).any():
        return figures
    may_miss = graphs.may_enter(layout, infinite)
    worse = infinite[layout.state] & ~may_miss if maximize else may_miss & ~infinite[layout.state]
    return replace(figures, infinite=infinite, worse=worse)


def for_ever(process: Process, ends: Array, terminal: Array) -> OptimalValues:
    """Totals where there are any, and else averages. The `ends` pay their `terminal` values."""
    if process.leak.any():
        return _totals(process, until_ends(process, ends, 0 * terminal), None)
    if _has_only_totals(process, ends):
        decided = until_ends(process, ends, terminal)
        loops = _free_loops(process, decided)
        return _totals(process, decided, loops and replace(loops, cost=process.zeros(len(ends))))
    if process.in_floats and (level := _needless_level(process)):
        rest = for_ever(process.lowered(level), ends, terminal)
        errors = rest.gain_errors + EPSILON * process.roundings.max() * abs(level)
        return replace(rest, gain=rest.gain + level, gain_errors=errors)
    best = Averages(process, ends, terminal)
    worse = None if best.keeps_gain is None else ~best.keeps_gain
    figures = (best.values, best.errors, best.has_total, best.gain, best.gain_errors)
    return OptimalValues(
        *figures, best.policy.copy, None, worse, best.rests_on_ties, best.cancelling
    )


def _needless_level(process: Process) -> float:
    """Most of a cost that all states share, if it dwarfs the rest. What is left keeps its sign."""
    least = process.layout.segments.least(process.cost)
    nearest, spread = least[np.abs(least).argmin()], np.ptp(least)
    is_dwarfed = 1e-14 * abs(nearest) < spread < abs(nearest) / 100
    return float(nearest - np.sign(nearest) * spread) if is_dwarfed else 0


def _has_only_totals(process: Process, ends: Array) -> bool:
    """Whether the graph shows that every state's best average is 0."""
    layout, is_gain = process.layout, process.cost < 0
    if not process.cost.any():
        return True
    if not (ends.any() and graphs.reaching(layout, ends).all()):
        return False
    return not (
        is_gain.any() and is_gain[graphs.end_components(layout, ~ends[layout.state])[0]].any()
    )


def _free_loops(process: Process, decided: Decided) -> Loops | None:
    if not decided.may_loop:
        return None
    free = (process.cost == 0) & ~decided.known[process.layout.state]
    free &= True if decided.allowed is None else decided.allowed
    return Loops(*graphs.end_components(process.layout, free))


def _totals(process: Process, decided: Decided, loops: Loops | None) -> OptimalValues:
    values = decided.values
    errors = process.arithmetic.given * np.abs(values)
    errors[np.abs(values) == 1] = 0
    totals = Totals(process, decided.known, values, errors, decided.allowed, loops)
    nothing, everywhere = process.zeros(len(errors)), np.ones(len(errors), bool)
    policy = partial(_policy, totals, decided)
    return OptimalValues(totals.values, totals.errors, everywhere, nothing, nothing, policy)


def _policy(totals: Totals, decided: Decided) -> Array:
    return totals.policy(decided.policy())


def without_cancelling(
    process: Process, figures: OptimalValues, ends: Array, terminal: Array
) -> OptimalValues:
    """The figures of the same policy if every amount is made positive."""
    chain = process.following(figures.policy())
    sizes = np.abs(chain.cost) + chain.doubt / (chain.terms * EPSILON)
    return for_ever(replace(chain, cost=sizes, doubt=0 * sizes), ends, np.abs(terminal))


def less_a_constant(process: Process, level: float) -> tuple[Array, Array]:
    """Discounted totals that are all near `level`, less some constant, and their errors.

    Their differences are totals too: of the costs beyond what a state's value explains, until then.
    """
    process, nothing = process.lowered(level * process.leak), np.zeros(len(process.layout))
    rest = Totals(process, nothing != 0, nothing)
    if rest.errors.max() > 1e-9 * np.ptp(rest.values):
        anchor = rest.values.argmin()
        cost = process.cost - rest.values[anchor] * process.leak
        doubt = process.doubt + process.leak * rest.errors[anchor] + EPSILON * np.abs(process.cost)
        is_anchor = np.arange(len(nothing)) == anchor
        rest = Totals(replace(process, cost=cost, doubt=doubt), is_anchor, nothing)
    return rest.values, rest.errors
