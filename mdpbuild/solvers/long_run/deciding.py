"""What the graph decides without any arithmetic: totals of 0, sure payments and infinity."""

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
        known = goal | ~layout.states_of(arriving)
        return Decided(known, terminal, layout.first.copy, allowed=arriving)
    # A run misses the goal only by staying in an end component without it.
    staying, _ = graphs.end_components(layout, ~goal[layout.state])
    can_stay = layout.states_of(staying)
    missing_goal = partial(_heading, layout, can_stay, None, staying)
    return Decided(goal | graphs.reaching(layout, can_stay), terminal, missing_goal, may_loop=False)


def until_ends(process: Process, ends: Array, terminal: Array) -> Decided:
    """A total in which the `ends` pay their `terminal` values, and never to end costs nothing more.

    A state is worth 0 if nothing else is in reach, or can be avoided and is worse. If the only
    amount is one terminal payment, as for a probability, a state is worth that where it is sure.
    """
    layout = process.layout
    is_paid = terminal != 0
    payments = terminal[is_paid]
    is_charged = (process.cost != 0) | (process.cost_errors != 0)
    has_one_payment = len(payments) and payments.min() == payments.max() and not is_charged.any()
    only_costs = process.cost.min() >= 0 and payments.min(initial=0) >= 0
    policy: Callable[[], Array]
    is_sure = is_paid
    if only_costs:
        idle = graphs.avoiding(layout, ~is_charged, is_paid)
        is_zero = layout.states_of(idle)
        policy = partial(graphs.first_of, layout, idle)
        if has_one_payment:  # It is a cost, which is sure where no policy has a way out.
            is_sure = ~graphs.reaching(layout, is_zero)
    else:
        is_zero = ~graphs.reaching(layout, is_paid | layout.states_of(is_charged))
        policy = layout.first.copy
        if has_one_payment:  # It is a reward, which is sure where some policy surely arrives.
            safe = graphs.surely_arriving(layout, is_paid) if is_zero.any() else ~is_charged
            is_sure = layout.states_of(safe)
            policy = partial(_heading, layout, is_paid, safe, safe)
    values = terminal.copy()
    if has_one_payment:
        values[is_sure] = payments[0]
    # With only costs, every state of a free cycle has just been found to be worth 0.
    may_loop = not only_costs or bool(process.cost_errors.any())
    return Decided(ends | is_zero | is_sure, values, policy, may_loop=may_loop)


def _heading(layout: Layout, targets: Array, allowed: Array | None, elsewhere: Array) -> Array:
    """A policy that heads for the `targets`, and else takes a pair in the mask `elsewhere`."""
    return graphs.heading_for(layout, targets, graphs.first_of(layout, elsewhere), allowed)
