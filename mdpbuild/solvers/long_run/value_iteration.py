"""Value iteration, which is the quickest way where a large chain mixes quickly.

The span of `T v - v` bounds the error. If it shrinks too slowly, policy iteration takes over.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy import sparse

from mdpbuild._support.progress import track
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.decisions import Pairs, Steps
from mdpbuild.matrices.segments import Segments
from mdpbuild.mdp import MDP
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.solvers.long_run.process import EPSILON

Step = Callable[[Array], Array]
"""A solver's Bellman step."""

_WANTED, _ACCEPTED = 1e-12, 1e-10
"""The relative error that is aimed at, and the one that will do if rounding allows no less."""
_ROUNDING = 16 * EPSILON
_WINDOW = 8
_SCOUTED_STAGES, _SCOUTED_STATES = 40, 300


@dataclass(frozen=True, eq=False)
class ValueIteration:
    """Relative `values` after some `steps`, the last of which added about `increment` to each.

    If they have `settled`, then `noise` is about how far their differences may still move.
    """

    values: Array
    increment: float
    steps: int
    settled: bool
    noise: float = 0


def iterate(
    mdp: MDP, discount: Fraction, most_steps: float, damped: bool = False
) -> ValueIteration:
    """Go on while the span promises to be small enough within `most_steps`."""
    step, follow = _steps(mdp, float(discount))
    leak, values, spans = float(1 - discount), np.zeros(len(mdp.states)), list[float]()
    with track("Solving") as advance, np.errstate(over="ignore", invalid="ignore"):
        while True:
            following = step(values)
            change = following - values
            span, size = float(np.ptp(change)), np.abs(values)
            increment = float(change[size.argmin()])  # The smallest value has the least rounding.
            spans.append(span)
            advance(1)
            scale, floor = _scale(values, increment, leak), _ROUNDING * float(size.max())
            rate = (span / spans[-_WINDOW]) ** (1 / _WINDOW) if len(spans) > _WINDOW and span else 0
            is_stuck = len(spans) > _WINDOW and span <= floor and rate > 0.99
            if span <= _WANTED * scale or is_stuck or not math.isfinite(span):
                settled = span <= _ACCEPTED * scale and scale > 0
                return ValueIteration(
                    values, increment, len(spans), settled, 2 * span / (1 - min(rate, 0.99))
                )
            wanted = max(_WANTED * scale, floor, 1e-300)
            needed = math.log(wanted / span) / math.log(rate) if 0 < rate < 1 else math.inf
            is_slow = len(spans) > most_steps / 12 and needed > most_steps
            is_hopeless = len(spans) > max(most_steps / 40, _WINDOW) and needed > 20 * most_steps
            if len(spans) >= most_steps or is_slow or (is_hopeless and not mdp.events):
                return ValueIteration(values, increment, len(spans), False)
            values = (values + following) / 2 if damped else follow(following, span, wanted)
            values -= values.min()


def _scale(values: Array, increment: float, leak: float) -> float:
    """What the span is measured against: the average cost, or the smallest value per stage."""
    if not leak:
        return abs(increment)
    low, high = increment + leak * float(values.min()), increment + leak * float(values.max())
    return min(abs(low), abs(high)) if low * high >= 0 else min(abs(low), abs(high)) / 10


def _steps(
    mdp: MDP, discount: float
) -> tuple[Callable[[Array], Array], Callable[[Array, float, float], Array]]:
    """The Bellman step, and cheaper steps under its policy that may follow it.

    Those pay where each state has several actions with long rows (modified policy iteration).
    """
    pairs = mdp.decision
    is_heavy = (
        isinstance(pairs, Pairs) and not mdp.events and pairs.transitions >= 8 * len(pairs.action)
    )
    if not (isinstance(pairs, Pairs) and is_heavy and len(pairs.action) >= 3 * len(mdp.states)):
        minimise = pairs.minimiser(mdp.cost_weights)
        return lambda values: minimise(
            mdp.after_decision(values, discount)
        ), lambda values, *_: values
    matrix, cost, segments = (
        pairs.factor.matrix,
        pairs.factor.cost(mdp.cost_weights),
        Segments(pairs.start),
    )
    policy = followed = segments.first
    rows = None

    def step(values: Array) -> Array:
        nonlocal policy
        q = cost + matrix @ (discount * values) if values.any() else cost
        policy = segments.argmin(q)
        return q[policy]

    def follow(values: Array, span: float, wanted: float) -> Array:
        nonlocal followed, rows
        changed = np.count_nonzero(policy != followed) / len(policy)
        if changed or rows is None:
            followed, rows = policy, matrix[policy]
        own, enough = cost[policy], max(span * changed / 30, wanted / 4)
        for _ in range(30):
            values, before = own + rows @ (discount * values), values
            if np.ptp(values - before) <= enough:
                break
        return values

    return step, follow


def step_rounding(mdp: MDP, size: float) -> float:
    """The most that rounding adds to one step, if values and optimal costs are at most `size`.

    This includes the rounding of the model's own numbers, and amounts that cancelled in its costs.
    """
    decision, factors = mdp.decision, list(mdp.events)
    terms, parts = 8 + 8 * len(factors), []
    if isinstance(decision, Steps):
        terms += int(decision.depth[-1]) + 2
        parts = [mdp.weights[name] * each for name, each in decision.counters.items()]
    else:
        factors = [decision.factor, *factors]
    widths = [int(np.diff(factor.matrix.indptr).max()) for factor in factors]
    terms += sum(widths) + min(math.prod(widths), 2 * len(mdp.states)) * bool(mdp.events)
    cancelled = 0.0
    for factor in factors:
        parts += [mdp.weights.get(name, 0) * each for name, each in factor.counters.items()]
        cancelled += sum(
            abs(mdp.weights.get(n, 0)) * each.max() for n, each in factor.cancelled.items()
        )
    parts = [part for part in parts if part.any()]
    if len(parts) > 1 and min(map(np.min, parts)) < 0 < max(map(np.max, parts)):
        cancelled += sum(float(np.abs(part).max()) for part in parts)
    return terms * EPSILON * (size + cancelled)


def error_of(mdp: MDP, step: Step, result: ValueIteration, leak: float) -> float:
    """A bound on the error of the average or, with the `leak` of a discount, of every total.

    The average lies between the least and the greatest entry of `T v - v`. A total suffers that
    error in every stage.
    """
    values, following = result.values, step(result.values)
    size = float(np.abs(following).max() + 2 * np.abs(values).max())
    error = float(np.abs(following - values - result.increment).max()) + step_rounding(mdp, size)
    return error / leak * (1 + 4 * EPSILON) if leak else error


def relative_error(mdp: MDP, result: ValueIteration, error: float, leak: float) -> float:
    """A bound on the error of the relative values, given that of the average or the totals.

    Each stage until a run comes to some anchor adds that error twice at most. To see how soon all
    good policies come there, the other states' values are lowered a little, and recover.
    """
    if leak and error <= 1e-7 * np.ptp(result.values):
        return error
    values, anchor, error = result.values, _usual_state(mdp, result.values), error * (leak or 1)
    minimise, scale = (
        mdp.decision.minimiser(mdp.cost_weights),
        np.ptp(values) + abs(result.increment),
    )
    lowered, best = values - (drop := 1e-4 * scale), math.inf
    for stages in range(1, 2 * result.steps + 20):
        lowered[anchor] = values[anchor]
        lowered = minimise(mdp.after_decision(lowered, 1 - leak)) - result.increment
        lowered[anchor], lost = values[anchor], 2 * stages * error
        if (recovered := drop - float((values - lowered).max()) - 2 * lost) > 0:
            best = min(best, lost * drop / recovered)
            if best <= 1e-9 * scale or recovered > drop / 2:
                break
    return best


def _usual_state(mdp: MDP, values: Array) -> int:
    """A state that the greedy policy often comes to. Only the likeliest runs are followed."""
    after, states, chances = mdp.after_decision(values), np.array([values.argmin()]), np.ones(1)
    for _ in range(_SCOUTED_STAGES):
        table = pair_table(mdp, states)
        chosen = Segments(table.start).argmin(table.cost + table.mean(after))
        row = sparse.csr_array(chances[None]) @ mdp.decision.pairs(states).factor.matrix[chosen]
        for event in mdp.events:
            row = row @ event.matrix
        likeliest = np.argsort(-row.data)[:_SCOUTED_STATES]
        states, chances = row.indices[likeliest], row.data[likeliest] / row.data.max()
    return int(states[0])
