"""The order in which a function is asked about single states.

It is one list, which depends on the seed alone. The time limit only cuts it short, so every
beginning of the list has to be a fair sample. Three orders therefore take turns in it:

1. A random one. It opens with leaps to the last horizon, while the function's cache is still empty:
   asking in ascending order alone would fill a faulty cache with right answers.
2. Small states at short horizons first, to find the smallest counterexample.
3. Horizon by horizon, which costs a recursive function least.

Earlier questions are repeated all along the list, since a stale cache changes its answers.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.matrices.arrays import Array, spans
from mdpvalidate.questions import Questions
from mdpvalidate.reference.built import Reference

_LONGEST_ORDER = 150_000
_FIRST_BLOCK = 16
_NEW_PER_REPEAT = 4
_MOST_REPEATS_PER_BLOCK = 1000
_MOST_FINAL_REPEATS = 20_000

Order = tuple[Array, Array]
"""The state and the horizon of each question."""


def order_all(
    reference: Reference, horizons: Sequence[Horizon], named: Array, seed: int
) -> Questions:
    """The list for every state and horizon. `named` are the positions of the user's own states."""
    rng = np.random.default_rng(seed)
    named = np.flatnonzero(np.isin(reference.asked_positions, named))
    by_size = np.argsort(reference.asked.distances, kind="stable")
    if horizons[0] > 1:  # There is one horizon: it is infinite, or the model has a clock.
        states = np.r_[named, by_size]
        only = np.full(len(states), horizons[0])
        orders = [(states, only), (rng.permutation(states), only)]
    else:
        last = int(horizons[-1])
        orders = [
            _at_random(by_size, named, last, rng),
            _smallest_first(by_size, last),
            _by_horizon(by_size, last),
        ]
    if (reach := reference.mdp.reach) is not None:
        orders = [_within_reach(order, reach) for order in orders]
    questions = Questions(reference.problem, reference.asked.states, *_in_turns(orders))
    return _with_repeats(questions, rng)


def order_listed(questions: Questions, seed: int) -> Questions:
    """The list for some given `questions`."""
    rng = np.random.default_rng(seed)
    forwards = np.arange(len(questions))
    shuffled = rng.permutation(forwards)
    turns = [shuffled, forwards]
    if questions.kind:  # The last and hardest question is the one that an extra case is there for.
        turns = [forwards, forwards[::-1], shuffled]
    state, horizon = _in_turns([(questions.state[rows], questions.horizon[rows]) for rows in turns])
    return _with_repeats(replace(questions, state=state, horizon=horizon), rng)


def count_questions(reference: Reference, horizons: Sequence[Horizon]) -> int:
    """How many questions there are to ask, without repeats."""
    if (reach := reference.mdp.reach) is None:
        return len(reference.asked.states) * len(horizons)
    return int(np.minimum(reach, len(horizons)).sum())


def _at_random(by_size: Array, named: Array, last: int, rng: np.random.Generator) -> Order:
    """A few states at horizons that grow geometrically, and then any state at any horizon."""
    leaps = np.unique(np.geomspace(1, last, 2 * last.bit_length()).round()).astype(int)
    if last != 3:
        leaps = leaps[leaps != 3]  # From 2 to 4 is the first leap that passes over a horizon.
    opening = [*named.tolist(), by_size[0], rng.integers(len(by_size))]
    count = min(_LONGEST_ORDER, len(by_size) * last)
    states = rng.integers(len(by_size), size=count)
    horizons = (last + 1) ** rng.random(count)  # Each order of magnitude is equally likely.
    return (
        np.r_[np.tile(opening, len(leaps)), states],
        np.r_[leaps.repeat(len(opening)), horizons].astype(int),
    )


def _smallest_first(by_size: Array, last: int) -> Order:
    """By ascending product of the state's rank and the square of the horizon."""
    wanted = min(_LONGEST_ORDER, len(by_size) * last)
    horizons = np.arange(1, last + 1)
    # Only the questions whose product is under a bound are listed, since all could be too many.
    bound = 1.0
    while (counts := np.minimum(len(by_size), bound // horizons**2)).sum() < wanted:
        bound *= 2
    counts = counts.astype(int)
    rank = spans(np.zeros_like(counts), counts)
    horizon = horizons.repeat(counts)
    order = np.argsort((rank + 1.0) * horizon**2, kind="stable")[:wanted]
    return by_size[rank[order]], horizon[order]


def _by_horizon(by_size: Array, last: int) -> Order:
    count = min(_LONGEST_ORDER, len(by_size) * last)
    stage, rank = np.divmod(np.arange(count), len(by_size))
    return by_size[rank], stage + 1


def _within_reach(order: Order, reach: Array) -> Order:
    """Drop the questions whose horizon looks past the part of the model that was built."""
    state, horizon = order
    is_judged = horizon <= reach[state]
    return state[is_judged], horizon[is_judged]


def _in_turns(orders: Sequence[Order]) -> Order:
    """The first question of each order, then the second of each, and so on, each question once."""
    state = np.concatenate([each[0] for each in orders])
    horizon = np.concatenate([each[1] for each in orders])
    turn = np.concatenate([np.arange(len(each[0])) for each in orders])
    rows = np.argsort(turn, kind="stable")
    # One integer for each distinct question. Ranks stand in for horizons, which may be infinite.
    _, horizon_rank = np.unique(horizon, return_inverse=True)
    keys = state.astype(np.int64) * len(horizon) + horizon_rank
    _, firsts = np.unique(keys[rows], return_index=True)
    rows = rows[np.sort(firsts)]
    return state[rows], horizon[rows]


def _with_repeats(questions: Questions, rng: np.random.Generator) -> Questions:
    """Blocks of new questions that double in length, each followed by some of all earlier ones.

    At the end all are repeated in another order, unless they are very many.
    """
    rows = []
    start = 0
    end = _FIRST_BLOCK
    while end < len(questions):
        repeats = min((end - start) // _NEW_PER_REPEAT, _MOST_REPEATS_PER_BLOCK)
        rows += [np.arange(start, end), rng.choice(end, repeats, replace=False)]
        start = end
        end *= 2
    rows.append(np.arange(start, len(questions)))
    rows.append(rng.permutation(len(questions))[:_MOST_FINAL_REPEATS])
    return questions.take(np.concatenate(rows))
