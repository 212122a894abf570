"""The order in which a function is asked, given that time may run out.

Three queues share the time. One is a seeded sample of everything. It opens with leaps to the last
horizon, while the function's memory is cold: asking in ascending order alone would fill a faulty
memo table with right answers. The second takes small states at short horizons, to find the smallest
counterexample. The third goes horizon by horizon, which costs the function least.
"""

import math
from collections.abc import Sequence

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.matrices.arrays import Array, spans
from mdpvalidate.candidates.answers import Questions
from mdpvalidate.reference import Reference

_QUEUE_LENGTH = 150_000


def shuffled(questions: Questions, seed: int) -> Questions:
    return questions.take(np.random.default_rng(seed).permutation(len(questions)))


def queues_for(
    reference: Reference, asked: Sequence[Horizon], named: Array, seed: int
) -> list[Questions]:
    """Every state and horizon. `named` are the positions of the states that the user gave."""
    by_size = np.argsort(reference.distances, kind="stable")
    if asked[-1] == math.inf:
        states = np.r_[named, by_size]
        nearest = Questions(reference.point, reference.states, states, np.full(len(states), np.inf))
        return [nearest, shuffled(nearest, seed)]
    size, last = len(reference.states), int(asked[-1])
    rank, horizon = _smallest_first(size, last)

    rng = np.random.default_rng(seed)
    leaps = np.unique(np.geomspace(1, last, 2 * last.bit_length()).round()).astype(int)
    leaps = leaps[(leaps != 3) | (last == 3)]
    drawn = min(_QUEUE_LENGTH, size * last)
    opening = [*named.tolist(), by_size[0], rng.integers(size)]
    states = np.r_[np.tile(opening, len(leaps)), rng.integers(size, size=drawn)]
    horizons = np.r_[leaps.repeat(len(opening)), (last + 1) ** rng.random(drawn)].astype(int)
    stage, place = np.divmod(np.arange(drawn), size)
    queues = [(states, horizons), (by_size[rank], horizon), (by_size[place], stage + 1)]
    return [Questions(reference.point, reference.states, *queue) for queue in queues]


def _smallest_first(size: int, last: int) -> tuple[Array, Array]:
    """Pairs of a state's rank and a horizon, by ascending rank times horizon squared."""
    horizons, bound = np.arange(1, last + 1), 1.0
    while (counts := np.minimum(size, bound // horizons**2)).sum() < min(
        _QUEUE_LENGTH, size * last
    ):
        bound *= 2
    counts = counts.astype(int)
    rank, horizon = spans(np.zeros_like(counts), counts), horizons.repeat(counts)
    order = np.argsort((rank + 1.0) * horizon**2, kind="stable")[:_QUEUE_LENGTH]
    return rank[order], horizon[order]
