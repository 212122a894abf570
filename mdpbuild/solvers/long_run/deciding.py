"""What the graph decides before any number is worked out: totals of 0, sure prizes and infinity."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from mdpbuild.matrices.arrays import Array
from mdpbuild.solvers.long_run import graphs
from mdpbuild.solvers.long_run.process import Layout, Process


@dataclass(frozen=True, eq=False)
class Decided:
    """The states in the mask `known` have their `values`, which the pairs of `policy()` earn.

    The other states take only `allowed` pairs. Unless they `may_loop`, no cycle of those is free.
    """

    known: Array
    values: Array
    policy: Callable[[], Array]
    allowed: Array | None = None
    may_loop: bool = True


def until_goal(process: Process, goal: Array, terminal: Array, maximize: bool) -> Decided:
    """The total until a goal, as a model checker means it. Infinite values are left at 0.

    Minimising ranges over the policies that surely arrive. Maximising is infinite if any may not.
    """
    layout = process.layout
    if not maximize:
        arriving = graphs.surely_arriving(layout, goal)
        return Decided(goal | ~layout.states_of(arriving), terminal, layout.first.copy, arriving)
    staying, _ = graphs.end_components(layout, ~goal[layout.state])
    can_stay = layout.states_of(staying)
    straying = partial(_heading, layout, can_stay, None, staying)
    return Decided(goal | graphs.reaching(layout, can_stay), terminal, straying, may_loop=False)


def until_ends(process: Process, ends: Array, terminal: Array) -> Decided:
    """A total in which the `ends` pay their `terminal` values, and never to end costs nothing more.

    A state is worth 0 if nothing else is in reach, or can be avoided and is worse. If one prize is
    all there is, as for a probability, then it is worth that where the prize is sure.
    """
    layout, prizes = process.layout, terminal[terminal != 0]
    is_paid, is_charged = terminal != 0, (process.cost != 0) | (process.doubt != 0)
    has_one_prize = len(prizes) and prizes.min() == prizes.max() and not is_charged.any()
    policy: Callable[[], Array]
    is_sure, values = is_paid, terminal.copy()
    if only_costs := process.cost.min() >= 0 and prizes.min(initial=0) >= 0:
        idle = graphs.avoiding(layout, ~is_charged, is_paid)
        is_zero, policy = layout.states_of(idle), partial(graphs.first_of, layout, idle)
        if has_one_prize:
            is_sure = ~graphs.reaching(layout, is_zero)
    else:
        is_zero = ~graphs.reaching(layout, is_paid | layout.states_of(is_charged))
        policy = layout.first.copy
        if has_one_prize:
            safe = graphs.surely_arriving(layout, is_paid) if is_zero.any() else ~is_charged
            is_sure, policy = layout.states_of(safe), partial(_heading, layout, is_paid, safe, safe)
    if has_one_prize:
        values[is_sure] = prizes[0]
    return Decided(
        ends | is_zero | is_sure,
        values,
        policy,
        may_loop=not only_costs or bool(process.doubt.any()),
    )


def _heading(layout: Layout, targets: Array, allowed: Array | None, elsewhere: Array) -> Array:
    return graphs.heading_for(layout, targets, graphs.first_of(layout, elsewhere), allowed)
