"""The order in which a function is asked, given that time may run out.

Three queues share the time. One is a seeded sample of everything. It opens with leaps to the last
horizon, while the function's memory is cold: asking in ascending order alone would fill a faulty
memo table with right answers. The second takes small states at short horizons, to find the smallest
counterexample. The third goes horizon by horizon, which costs the function least.
"""

from collections.abc import Sequence

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.matrices.arrays import Array, spans
from mdpvalidate.questions import Questions
from mdpvalidate.reference.built import Reference

_QUEUE_LENGTH = 150_000


def shuffled(questions: Questions, seed: int) -> Questions:
    return questions.take(np.random.default_rng(seed).permutation(len(questions)))


def queues_for(
    reference: Reference, asked: Sequence[Horizon], named: Array, seed: int
) -> list[Questions]:
    """Every state and horizon. `named` are the positions of the states that the user gave."""
    named = np.flatnonzero(np.isin(reference.asked_positions, named))
    queues = [
        Questions(reference.job, reference.asked.states, *queue)
        for queue in _queues(reference.asked.distances, asked, named, seed)
    ]
    if (reach := reference.mdp.reach) is None:
        return queues
    return [each.take(np.flatnonzero(each.horizon <= reach[each.state])) for each in queues]


def count_questions(reference: Reference, horizons: Sequence[Horizon]) -> int:
    if (reach := reference.mdp.reach) is None:
        return len(reference.asked.states) * len(horizons)
    return int(np.minimum(reach, len(horizons)).sum())


def _queues(
    distances: Array, asked: Sequence[Horizon], named: Array, seed: int
) -> list[tuple[Array, Array]]:
    """The states and the horizons of each queue."""
    by_size = np.argsort(distances, kind="stable")
    if asked[0] > 1:  # It is infinite, or stands for what each state's clock leaves.
        states = np.r_[named, by_size]
        only = np.full(len(states), asked[0])
        return [(states, only), (np.random.default_rng(seed).permutation(states), only)]
    size, last = len(distances), int(asked[-1])
    rank, horizon = _smallest_first(size, last)

    rng = np.random.default_rng(seed)
    leaps = np.unique(np.geomspace(1, last, 2 * last.bit_length()).round()).astype(int)
    leaps = leaps[(leaps != 3) | (last == 3)]
    drawn = min(_QUEUE_LENGTH, size * last)
    opening = [*named.tolist(), by_size[0], rng.integers(size)]
    states = np.r_[np.tile(opening, len(leaps)), rng.integers(size, size=drawn)]
    horizons = np.r_[leaps.repeat(len(opening)), (last + 1) ** rng.random(drawn)].astype(int)
    stage, place = np.divmod(np.arange(drawn), size)
    return [(states, horizons), (by_size[rank], horizon), (by_size[place], stage + 1)]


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
