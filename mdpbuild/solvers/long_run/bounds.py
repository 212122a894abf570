"""Certifying an answer: how far it may be from the truth for the model as it was written.

Every bound rests on the residual of the chosen solver's Bellman step, and on the rounding that one
step can make. None rests on how the answer was found. A function gives None if it can prove
nothing.
"""

from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction

import numpy as np

from mdpbuild.errors import LimitError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.decisions import Steps
from mdpbuild.mdp import MDP
from mdpbuild.solvers.long_run import graphs
from mdpbuild.solvers.long_run.chain import Chain, PolicyValue
from mdpbuild.solvers.long_run.linear import Singular
from mdpbuild.solvers.long_run.policy_iteration import Advantages, optimise
from mdpbuild.solvers.long_run.process import Process

Step = Callable[[Array], Array]
"""The chosen solver's Bellman step."""

_EPSILON = float(np.finfo(float).eps)


def step_rounding(mdp: MDP, size: float) -> float:
    """The most that rounding adds to one step, if values and optimal costs are at most `size`.

    This includes the rounding of the model's own numbers, and amounts that cancelled in its costs.
    """
    decision, factors = mdp.decision, list(mdp.events)
    terms = 8 + 8 * len(factors)
    if isinstance(decision, Steps):
        terms += int(decision.depth[-1]) + 2
        counted = [(decision.counters, 0.0)]
    else:
        factors, counted = [decision.factor, *factors], []
    widths = [int(np.diff(factor.matrix.indptr).max()) for factor in factors]
    terms += sum(widths) + min(int(np.prod(widths, dtype=float)), 2 * len(mdp.states)) * bool(
        mdp.events
    )
    counted += [(factor.counters, factor.cancelled) for factor in factors]
    parts = [mdp.weights[name] * each for counts, _ in counted for name, each in counts.items()]
    parts = [part for part in parts if part.any()]
    has_both_signs = (
        min((p.min() for p in parts), default=0) < 0 < max((p.max() for p in parts), default=0)
    )
    cancelled = sum(amount for _, amount in counted) * max(
        abs(float(w)) for w in mdp.weights.values()
    )
    if len(parts) > 1 and has_both_signs:
        cancelled += sum(float(np.abs(part).max()) for part in parts)
    return terms * _EPSILON * (size + float(cancelled))


def _residual(mdp: MDP, step: Step, values: Array) -> tuple[Array, float]:
    """`T v - v`, and how far rounding may have moved it."""
    following = step(values)
    size = float(np.abs(following).max() + 2 * np.abs(values).max())
    return following - values, step_rounding(mdp, size)


def discounted_error(mdp: MDP, step: Step, relative: Array, offset: float, leak: float) -> float:
    """With `r = T v - v`, the value lies within `max |r| / (1 - discount)` of `v`.

    Here `v = relative + offset`. A constant passes through T exactly, so it adds no rounding.
    """
    residual, rounding = _residual(mdp, step, relative)
    worst = np.abs(residual - leak * offset).max() + rounding + 2 * _EPSILON * abs(leak * offset)
    return float(
        worst / leak * (1 + 4 * _EPSILON) + 4 * _EPSILON * (abs(offset) + np.abs(relative).max())
    )


def common_gain_error(mdp: MDP, step: Step, bias: Array, gain: Array) -> float:
    """Every state's average lies between the least and the greatest entry of `T h - h`."""
    residual, rounding = _residual(mdp, step, bias)
    return float(max(residual.max() - gain.min(), gain.max() - residual.min()) + rounding)


def gain_errors(process: Process, step: Step, value: PolicyValue, more: float) -> Array | None:
    """Where averages differ by state, both optimality equations are needed.

    The second bounds the average within each end component. The first then bounds what can be
    had by moving between them. `more` is further rounding in the costs.
    """
    layout, mdp = process.layout, process.layout.mdp
    gain, bias = value.gain.astype(float), value.bias.astype(float)
    staying, component = graphs.end_components(layout, np.ones(len(process.cost), bool))
    excess = process.cost + layout.change(bias) - gain[layout.state]
    recurrent = value.policy[value.chain.recurrent]
    within = max(-excess[staying].min(), np.abs(excess[recurrent]).max(), 0)
    within += more + step_rounding(mdp, float(np.abs(gain).max() + 3 * np.abs(bias).max()))

    # For a large enough multiple, h + multiple * g solves the plain equation g + v = T v.
    drift = Advantages(process, value).drift
    assert drift is not None
    multiple = 2 * float(np.max(-excess[drift > 0] / drift[drift > 0], initial=0))
    residual, rounding = _residual(mdp, step, bias + multiple * gain)
    within += max(float(np.abs(residual - gain).max()) - rounding, 0)

    no_cost = process.with_cost(np.zeros(len(process.cost)), None)
    rounding = step_rounding(mdp, 3 * float(np.abs(gain).max()))
    between = _stopping_errors(no_cost, value.chain, gain, staying, component, rounding)
    return None if between is None else between + within


def total_errors(
    process: Process, step: Step, value: PolicyValue, has_total: Array, may_stay: bool, more: float
) -> Array | None:
    """A residual of 0 proves no total, since a free loop allows many. So those loops are collapsed.

    With `may_stay`, a policy may stay in a free loop for ever, at no further cost. `more` is
    further rounding in the costs.
    """
    layout, totals, chain = process.layout, value.bias.astype(float), value.chain
    allowed = has_total[layout.state] & (True if process.allowed is None else process.allowed)
    if not has_total.all():  # An action that leaves these states must be infinitely worse.
        if (value.gain[~has_total] <= 0).any():
            return None
        allowed &= ~graphs.may_reach(layout, ~has_total)
        totals = np.where(has_total, totals, 0)
    ends = chain.recurrent[has_total[chain.recurrent]]
    if process.cost[value.policy[ends]].any() or totals[ends].any():
        return None
    free, component = graphs.end_components(layout, allowed & (process.cost == 0))
    rounding = more + step_rounding(layout.mdp, 3 * float(np.abs(totals).max()))
    own = layout.segments.least(process.cost + layout.mean(totals))
    rounding += float(np.abs(step(totals) - own).max())  # What the chosen solver sees differently.
    errors = _stopping_errors(
        process.with_cost(process.cost, allowed), chain, totals, free, component, rounding
    )
    if errors is None or not may_stay:
        return errors
    return errors + totals[component >= 0].max(initial=0)


def _stopping_errors(
    process: Process, chain: Chain, values: Array, staying: Array, component: Array, rounding: float
) -> Array | None:
    """The error of `values` as the least total until a policy stays in a `component`.

    Let N be the expected steps. If `u = values - d * N` is constant on each component and
    `u < cost + P u` for every pair that is not `staying`, then no policy costs less than u. The
    chain's own policy costs at most its residual more in each of its steps.
    """
    layout = process.layout
    moving = ~staying & (True if process.allowed is None else process.allowed)
    counted = np.logical_or.reduceat(moving | staying, layout.segments.first)
    transient = counted & (chain.classes < 0)
    steps = chain.solve(transient.astype(float), 1e-3).astype(float) * transient
    if not (chain.change(steps)[transient] <= -0.5).all():
        return None
    own = (process.cost[chain.policy] + chain.change(values))[transient]
    above = 2 * steps * float(own.max(initial=0) + rounding)

    level = _levelled(values, component, np.minimum)
    slack = (process.cost + layout.change(level)).astype(float) - rounding
    width, bound = -float(slack[moving].min(initial=0)), _levelled(steps, component, np.maximum)
    for widening in (1e1, 1e4, 1e7, None):
        progress = -layout.change(bound).astype(float) - 1e3 * _EPSILON * bound.max()
        forward = moving & (progress > 0)
        share = 1.01 * float(np.max(-slack[forward] / progress[forward], initial=0))
        if (slack + share * progress >= 0)[moving].all():
            return np.maximum(above, values - level + share * bound) + 2 * _EPSILON * np.abs(values)
        if widening is None:
            break
        tied = moving & (slack <= widening * width * (bound.max() + 1))
        if (longest := _most_steps(process, chain, tied, staying)) is None:
            break
        bound = _levelled(longest, component, np.maximum)
    return None


def _levelled(values: Array, component: Array, extreme: np.ufunc) -> Array:
    """`values`, with one value for all states of each component."""
    inside = np.flatnonzero(component >= 0)
    common = np.empty(len(values))
    common[component[inside]] = values[inside]
    extreme.at(common, component[inside], values[inside])
    return np.where(component >= 0, common[component], values)


def _most_steps(process: Process, chain: Chain, tied: Array, staying: Array) -> Array | None:
    """The most `tied` pairs that a policy of tied and `staying` pairs takes, if that is finite."""
    allowed = tied | staying
    allowed[chain.policy] = True
    counting = Process(process.layout, np.where(tied, -1.0, 0), Fraction(1), allowed)
    with suppress(Singular, LimitError):
        value = optimise(counting, chain.policy)
        if not value.gain.any():
            return np.maximum(-value.bias.astype(float), 0)
    return None
