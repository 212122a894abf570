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

_WANTED = 1e-12  # The relative span that is aimed at.
_ACCEPTED = 1e-10  # The one that will do if rounding allows no less.
_ROUNDING = 16 * EPSILON  # Beside the largest value, a span this small may be all rounding.
_WINDOW = 8  # The steps over which the rate of convergence is measured.
_MOST_POLICY_STEPS = 30  # After each Bellman step of modified policy iteration.
# The search for an anchor follows so many of the likeliest states for so many steps.
_SEARCHED_STATES = 300
_SEARCHED_STEPS = 40


@dataclass(frozen=True, eq=False)
class ValueIteration:
    """Relative `values` after some `steps`, the last of which added about `increment` to each.

    If it `has_converged`, then `noise` is about how far their differences may still move.
    """

    values: Array
    increment: float
    steps: int
    has_converged: bool
    noise: float = 0


def iterate(
    mdp: MDP, discount: Fraction, most_steps: float, damped: bool = False
) -> ValueIteration:
    """Relative value iteration, while the span promises to be small enough within `most_steps`.

    If it is `damped`, each step goes only half way, so that a periodic chain converges too.
    """
    step, follow = _steps(mdp, float(discount))
    leak = float(1 - discount)
    values = np.zeros(len(mdp.states))
    spans: list[float] = []
    with track("Solving") as advance, np.errstate(over="ignore", invalid="ignore"):
        while True:
            following = step(values)
            change = following - values
            span = float(np.ptp(change))
            size = np.abs(values)
            increment = float(change[size.argmin()])  # The smallest value has the least rounding.
            spans.append(span)
            steps = len(spans)
            advance(1)

            scale = _scale(values, increment, leak)
            floor = _ROUNDING * float(size.max())
            rate = 0.0  # The factor by which a step shrinks the span.
            if steps > _WINDOW and span:
                rate = (span / spans[-_WINDOW]) ** (1 / _WINDOW)
            is_stuck = steps > _WINDOW and span <= floor and rate > 0.99
            if span <= _WANTED * scale or is_stuck or not math.isfinite(span):
                has_converged = span <= _ACCEPTED * scale and scale > 0
                noise = 2 * span / (1 - min(rate, 0.99))  # The spans to come, a geometric series.
                return ValueIteration(values, increment, steps, has_converged, noise)

            # The first rates are unreliable, so the worse the forecast, the sooner it is believed.
            wanted = max(_WANTED * scale, floor, 1e-300)
            needed = math.log(wanted / span) / math.log(rate) if 0 < rate < 1 else math.inf
            is_slow = steps > most_steps / 12 and needed > most_steps
            is_hopeless = steps > max(most_steps / 40, _WINDOW) and needed > 20 * most_steps
            if steps >= most_steps or is_slow or (is_hopeless and not mdp.events):
                return ValueIteration(values, increment, steps, has_converged=False)
            values = (values + following) / 2 if damped else follow(following, span, wanted)
            values -= values.min()


def _scale(values: Array, increment: float, leak: float) -> float:
    """What the span is measured against: the average cost, or the smallest total per time step."""
    if not leak:
        return abs(increment)
    low = increment + leak * float(values.min())
    high = increment + leak * float(values.max())
    smaller = min(abs(low), abs(high))
    # If the totals have both signs, some may be much nearer to 0 than either end.
    return smaller if low * high >= 0 else smaller / 10


def _steps(mdp: MDP, discount: float) -> tuple[Step, Callable[[Array, float, float], Array]]:
    """The Bellman step, and cheaper steps under its policy that may follow it.

    Those pay where each state has several actions with long rows (modified policy iteration).
    """
    pairs = mdp.decision
    if (
        not isinstance(pairs, Pairs)
        or mdp.events
        or pairs.transitions < 8 * len(pairs.action)
        or len(pairs.action) < 3 * len(mdp.states)
    ):
        minimise = pairs.minimiser(mdp.cost_weights)

        def plain_step(values: Array) -> Array:
            return minimise(mdp.after_decision(values, discount))

        return plain_step, lambda values, *_: values

    matrix = pairs.factor.matrix
    cost = pairs.factor.cost(mdp.cost_weights)
    segments = Segments(pairs.start)
    policy = segments.first  # That of the last Bellman step.
    followed = segments.first  # The policy whose `rows` have been copied out.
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
            followed = policy
            rows = matrix[policy]
        own_cost = cost[policy]
        # The more of the policy has just changed, the less its exact values are worth.
        enough = max(span * changed / 30, wanted / 4)
        for _ in range(_MOST_POLICY_STEPS):
            before = values
            values = own_cost + rows @ (discount * values)
            if np.ptp(values - before) <= enough:
                break
        return values

    return step, follow


def step_rounding(mdp: MDP, size: float) -> float:
    """The most that rounding adds to one step, if values and optimal costs are at most `size`.

    This includes the rounding of the model's own numbers, and amounts that cancelled in its costs.
    """
    decision = mdp.decision
    factors = list(mdp.events)
    terms = 8 + 8 * len(factors)  # The number of roundings.
    parts = []  # What each counter adds to the costs.
    if isinstance(decision, Steps):
        terms += int(decision.depth[-1]) + 2
        parts = [mdp.weights[name] * each for name, each in decision.counters.items()]
    else:
        factors = [decision.factor, *factors]
    widths = [int(np.diff(factor.matrix.indptr).max()) for factor in factors]
    terms += sum(widths)
    if mdp.events:  # A solver may multiply them out, into rows that are this long.
        terms += min(math.prod(widths), 2 * len(mdp.states))

    cancelled = 0.0
    for factor in factors:
        parts += [mdp.weights.get(name, 0) * each for name, each in factor.counters.items()]
        cancelled += sum(
            abs(mdp.weights.get(name, 0)) * each.max() for name, each in factor.cancelled.items()
        )
    parts = [part for part in parts if part.any()]
    if len(parts) > 1 and min(map(np.min, parts)) < 0 < max(map(np.max, parts)):
        cancelled += sum(float(np.abs(part).max()) for part in parts)
    return terms * EPSILON * (size + cancelled)


def error_of(mdp: MDP, step: Step, result: ValueIteration, leak: float) -> float:
    """A bound on the error of the average or, with the `leak` of a discount, of every total.

    The average lies between the least and the greatest entry of `T v - v`. A total suffers that
    error in every time step.
    """
    values = result.values
    following = step(values)
    size = float(np.abs(following).max() + 2 * np.abs(values).max())
    error = float(np.abs(following - values - result.increment).max()) + step_rounding(mdp, size)
    return error / leak * (1 + 4 * EPSILON) if leak else error


def relative_error(mdp: MDP, result: ValueIteration, error: float, leak: float) -> float:
    """A bound on the error of the relative values, given that of the average or the totals.

    Each time step until a run comes to some anchor adds the error of one step twice at most. To see
    how soon all good policies come there, the other states' values are lowered a little, and
    recover under Bellman steps. If n steps undo the share s of that drop, they shrink any smaller
    error by that share too, while they add e. So the error is at most e / s.
    """
    values = result.values
    if leak and error <= 1e-7 * np.ptp(values):
        return error
    anchor = _usual_state(mdp, values)
    step_error = error * (leak or 1)
    minimise = mdp.decision.minimiser(mdp.cost_weights)
    scale = np.ptp(values) + abs(result.increment)
    drop = 1e-4 * scale
    lowered = values - drop
    lowered[anchor] = values[anchor]
    best = math.inf
    for steps in range(1, 2 * result.steps + 20):
        lowered = minimise(mdp.after_decision(lowered, 1 - leak)) - result.increment
        lowered[anchor] = values[anchor]
        added = 2 * steps * step_error
        recovered = drop - float((values - lowered).max()) - 2 * added
        if recovered > 0:
            best = min(best, added * drop / recovered)
            if best <= 1e-9 * scale or recovered > drop / 2:
                break
    return best


def _usual_state(mdp: MDP, values: Array) -> int:
    """A state that the greedy policy often comes to. Only the likeliest runs are followed."""
    after = mdp.after_decision(values)
    states = np.array([values.argmin()])
    chances = np.ones(1)
    for _ in range(_SEARCHED_STEPS):
        table = pair_table(mdp, states)
        chosen = Segments(table.start).argmin(table.cost + table.mean(after))
        row = sparse.csr_array(chances[None]) @ mdp.decision.pairs(states).factor.matrix[chosen]
        for event in mdp.events:
            row = row @ event.matrix
        likeliest = np.argsort(-row.data)[:_SEARCHED_STATES]
        states = row.indices[likeliest]
        chances = row.data[likeliest] / row.data.max()
    return int(states[0])
