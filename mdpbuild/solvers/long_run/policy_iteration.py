"""Policy iteration, for a total that every policy in it ends, and for the average within sets.

A state keeps its action unless another is better by more than rounding (Puterman, Markov Decision
Processes, sections 7.2 and 9.5).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mdpbuild.matrices.arrays import Array, offsets
from mdpbuild.matrices.segments import Segments
from mdpbuild.solvers.long_run import graphs
from mdpbuild.solvers.long_run.chain import Chain
from mdpbuild.solvers.long_run.evaluation import PolicyValue, harmless_slack, refined, roughly
from mdpbuild.solvers.long_run.linear import Singular
from mdpbuild.solvers.long_run.process import Layout, Process, with_data

Watch = Callable[[PolicyValue], None]

_FIRST_SWEEPS = 60
_SWEEPS_AT_ONCE = 8
_SETTLED = 0.005  # A first policy will do once no greater share of it changes.
_MANY_STATES, _NEAR_TIES = 5000, 2e-11
_PETTY, _MOST_PETTY_ROUNDS = 1e-13, 8


def first_policy(process: Process) -> tuple[Array, Array | None]:
    """A policy to begin with, which heads for an end or else is greedy for some stages.

    The second array has the values of those stages.
    """
    layout, leaks = process.layout, process.leak > 0
    if process.component is None and not leaks.all():
        most = layout.segments.argmin(-process.leak)
        return graphs.heading_for(layout, leaks[most], most) if layout.has_choice else most, None
    values = np.zeros(len(layout))
    policy, sweeps = layout.first, min(10 + len(layout) // 100, _FIRST_SWEEPS)
    for number in range(1, sweeps + 1):
        q = layout.matrix @ values
        q += process.cost
        values = layout.segments.least(q)
        if number % _SWEEPS_AT_ONCE == 0 or number == sweeps:
            policy, falls = _greedy(layout.segments, q, values, policy)
            if number > _SWEEPS_AT_ONCE and falls <= _SETTLED * len(policy):
                break
    return solvable(process, policy), values


def _greedy(segments: Segments, q: Array, least: Array, policy: Array) -> tuple[Array, int]:
    """`policy` with the best pair wherever that is clearly better, and how many such there are."""
    own = q[policy]
    falls = least < own - 1e-14 * np.abs(own)
    if not (count := int(np.count_nonzero(falls))):
        return policy, 0
    return np.where(falls, segments.argmin(q, least), policy), count


def solvable(process: Process, policy: Array, former: Array | None = None) -> Array:
    """`policy`, changed so that it ends or, on average, has one closed class in each set.

    States that would never end go back to their `former` pairs.
    """
    if process.component is not None:
        return _with_one_class(process, policy, process.component)
    if (leaks := process.leak[policy] > 0).all():
        return policy
    ends = graphs.reaching(process.following(policy).layout, leaks)
    return policy if former is None or ends.all() else np.where(ends, policy, former)


def _with_one_class(process: Process, policy: Array, sets: Array) -> Array:
    """Keep the cheapest class of each set, and lead the other states to it."""
    classes = process.layout.following(policy).classes
    if classes.max() == sets.max():
        return policy
    following = process.following(policy)
    recurrent, gains = _class_gains(following, classes)
    by_gain = recurrent[np.argsort(gains, kind="stable")]
    best = classes[by_gain[np.unique(sets[by_gain], return_index=True)[1]]]
    is_best = classes == best[sets]
    is_sure = ~graphs.reaching(following.layout, (classes >= 0) & ~is_best)
    return graphs.heading_for(process.layout, is_sure, policy)


def _class_gains(following: Process, classes: Array) -> tuple[Array, Array]:
    """The recurrent states of a chain, and the average of each."""
    closed = following.closed_part(classes)
    return np.flatnonzero(classes >= 0), Chain(closed, closed.layout.first).solve(
        closed.cost, 1e-2
    )[1]


def steadied(process: Process, policy: Array, leak: float) -> Array:
    """The best policy if each step ends the run with a slight chance, so that none takes ages."""
    layout, kept = process.layout, 1 - leak
    if not layout.has_choice:
        return layout.first
    fading = replace(
        process,
        layout=Layout(with_data(layout.matrix, kept * layout.matrix.data), layout.start),
        leak=kept * process.leak + leak,
        component=None,
    )
    best = optimise(fading, Chain(fading, policy))
    return solvable(process, best.policy, policy)


def unwatched(value: PolicyValue) -> None:
    """The watch that lets policy iteration run its course."""


def optimise(
    process: Process, chain: Chain, slack: Any = None, watch: Watch = unwatched
) -> PolicyValue:
    """Improve the chain's policy until no pair is better by more than rounding, or its `slack`.

    Rough values come first, which are quick. If rounding leads in a circle, it gives what it has,
    so only the bounds say how good that is. `watch` sees each value, and may raise to end the work.
    """
    value = roughly(process, chain, None)
    if process.in_floats:
        value = _roughly_optimal(value, 0 if slack is None else slack, watch)
    rough = value if slack is None and chain.is_average else None
    slack = harmless_slack(value) if slack is None else slack
    seen, petty_rounds = set[int](), 0
    while (better := _improved(value := refined(value, slack), slack)) is not None:
        watch(value)
        if rough and len(better) > _MANY_STATES:  # Near ties would take many more rounds.
            slack, rough = harmless_slack(rough, _NEAR_TIES), None
        is_petty = (
            process.in_floats
            and (-value.excess.amount[better] <= _PETTY * np.abs(value.coarse)).all()
        )
        if (
            _is_repeated(better, seen)
            or (petty_rounds := petty_rounds + bool(is_petty)) > _MOST_PETTY_ROUNDS
        ):
            break
        if process.in_floats and not is_petty and (leap := _leap(value, better, len(seen))):
            value = leap
            continue
        if np.array_equal(better := solvable(process, better, value.policy), value.policy):
            raise Singular  # Never to end would be better.
        value = roughly(process, Chain(process, better, value.chain, value.coarse), value)
    return value


def _roughly_optimal(value: PolicyValue, slack: Any, watch: Watch) -> PolicyValue:
    process, seen = value.process, set[int]()
    watch(value)
    while (better := _improved(value, slack)) is not None and not _is_repeated(better, seen):
        if (leap := _leap(value, better, len(seen))) is None:
            if np.array_equal(better := solvable(process, better, value.policy), value.policy):
                break
            leap = roughly(process, Chain(process, better, value.chain, value.coarse), value)
        value = leap
        watch(value)
    return value


def _is_repeated(policy: Array, seen: set[int]) -> bool:
    """Whether `policy` has been `seen` before, as it now has."""
    if len(seen) > 1000 + 10 * len(policy):
        raise Singular
    count = len(seen)
    seen.add(hash(policy.tobytes()))
    return len(seen) == count


def _improved(value: PolicyValue, slack: Any) -> Array | None:
    """A better policy, if there is one."""
    if not value.process.layout.has_choice:
        return None
    amount, rounding = value.excess
    clear = amount + rounding + slack
    if value.is_rough:
        if not np.isfinite(left := np.abs(amount[value.policy]).max()):
            raise Singular
        clear += 4 * (left if not value.chain.system.is_direct else rounding)
    clear[value.policy] = 0
    if not (clear < 0).any():
        return None
    best = value.process.layout.segments.argmin(clear)
    return np.where(clear[best] < 0, best, value.policy)


def _leap(value: PolicyValue, better: Array, number: int) -> PolicyValue | None:
    """The policy that some value steps lead to, unless it is worse.

    Those steps cost little beside an evaluation, and carry an improvement much further than one.
    """
    process, chain = value.process, value.chain
    sweeps = min(20 + 20 * number, 100) if chain.system.is_direct else 80
    policy = _after_sweeps(value, better, sweeps)
    policy = solvable(
        process, _unless_tied(value, policy) if chain.is_average else policy, value.policy
    )
    if np.array_equal(policy, value.policy):
        return None
    with suppress(Singular):
        leap = roughly(process, Chain(process, policy, chain, value.coarse), value)
        is_known = chain.is_average and leap.chain.system.is_direct
        if not is_known or (leap.gain <= value.gain + 1e-9 * np.abs(value.gain)).all():
            return leap
    return None


def _unless_tied(value: PolicyValue, policy: Array) -> Array:
    """`policy`, but where its new closed classes are no cheaper, it still leads to the anchors."""
    process, chain = value.process, value.chain
    following = process.following(policy)
    classes = following.layout.classes
    if classes.max() == chain.sets.max() and (classes[chain.anchors] >= 0).all():
        return policy
    returns = graphs.reaching(following.layout, chain.is_anchor)
    if returns.all():
        return policy
    recurrent, gains = _class_gains(following, classes)
    margin = _PETTY * np.abs(following.cost[recurrent]).max()
    is_cheaper = np.isin(chain.sets, chain.sets[recurrent[gains < value.gain[recurrent] - margin]])
    return np.where(returns | is_cheaper, policy, value.policy)


def _after_sweeps(value: PolicyValue, policy: Array, sweeps: int) -> Array:
    """What `policy` becomes in so many value steps from `value`, or once it stops changing.

    A pair is left out if it is further behind than the best is ahead. This is only a guess at a
    better policy, and every pair has its turn again once that is evaluated.
    """
    process, excess, values = value.process, value.excess.amount, value.coarse
    layout: Layout = process.layout
    is_near = excess <= np.abs(excess[value.policy]).max() - min(excess.min(), 0)
    is_near[policy] = True
    cost, gain = process.cost, value.gain[layout.state]
    cost, pairs = cost - (gain if value.chain.is_average else process.leak * gain), None
    near, segments = layout.matrix, layout.segments
    if is_near.mean() < 0.7:
        pairs, policy = np.flatnonzero(is_near), np.cumsum(is_near)[policy] - 1
        cost, near = cost[pairs], near[pairs]
        segments = Segments(offsets(np.bincount(layout.state[pairs])))
    damping = 0.1 if value.chain.is_average else 0
    for number in range(1, sweeps + 1):
        q = near @ values
        q += cost
        least = segments.least(q)
        values = least + damping * (values - least) if damping else least
        if number % _SWEEPS_AT_ONCE == 0 or number == sweeps:
            policy, falls = _greedy(segments, q, least, policy)
            if not falls:
                break
    return policy if pairs is None else pairs[policy]
