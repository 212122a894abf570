"""Value iteration, which is the quickest way where a large chain mixes quickly.

The span of `T v - v` bounds the error. If it shrinks too slowly, policy iteration takes over.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from mdpbuild._support.progress import track
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.decisions import Pairs
from mdpbuild.matrices.segments import Segments
from mdpbuild.mdp import MDP

_WANTED, _ACCEPTED = 1e-12, 1e-10
"""The relative error that is aimed at, and the one that will do if rounding allows no less."""
_ROUNDING = 16 * float(np.finfo(float).eps)
_WINDOW = 8


@dataclass(frozen=True, eq=False)
class Iterated:
    """Relative `values` after some `steps`, the last of which added about `increment` to each.

    If they have `settled`, then `noise` is about how far their differences may still move.
    """

    values: Array
    increment: float
    steps: int
    settled: bool
    noise: float = 0


def iterate(mdp: MDP, discount: Fraction, most_steps: float, damped: bool = False) -> Iterated:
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
                return Iterated(
                    values, increment, len(spans), settled, 2 * span / (1 - min(rate, 0.99))
                )
            wanted = max(_WANTED * scale, floor, 1e-300)
            needed = math.log(wanted / span) / math.log(rate) if 0 < rate < 1 else math.inf
            if len(spans) >= most_steps or (len(spans) > most_steps / 12 and needed > most_steps):
                return Iterated(values, increment, len(spans), False)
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
