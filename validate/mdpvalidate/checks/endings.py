"""Whether the actions that solve the optimality equation also come to an end.

Without a discount, a loop that costs nothing lets wrong totals solve that equation too.
"""

import random
from collections import defaultdict, deque
from collections.abc import Callable, Iterator

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, label_text
from mdpvalidate.checks.sampled import SampledJudge

_MOST_ROUNDS = 1000
_SO = "so the equation does not show that its totals are right."


class Endings:
    """Where the best actions, or the candidate's own, lead from each state that was judged."""

    def __init__(self) -> None:
        self._next: dict[Label, list[Label]] = {}
        self._before: dict[Label, list[Label]] = defaultdict(list)
        self._ending: set[Label] = set()
        self._suspects: dict[Label, None] = {}
        """The states that may lie on a loop which costs nothing."""
        self._idle: Label | None = None

    def add(self, judge: SampledJudge) -> None:
        moves, answers = judge.successors, judge.answers
        reference, pairs, taken = moves.reference, moves.pairs, judge.is_best
        costs = reference.mdp.pair_costs(pairs)
        is_free = np.ones(len(costs), bool) if costs.min() < 0 < costs.max() else costs == 0
        self._find_idling(
            judge, is_free, must_arrive=reference.mdp.goal is not None and costs.min() >= 0
        )
        if answers.action is not None:
            taken = np.isin(np.arange(len(taken)), judge.chosen(answers))
        is_suspect = np.logical_or.reduceat(judge.is_best & is_free, pairs.start[:-1]).tolist()
        counts = np.add.reduceat(np.diff(moves.rows.indptr) * taken, pairs.start[:-1]).tolist()
        following = iter(reference.states.take(moves.of(np.flatnonzero(taken))))
        states, ends = (
            reference.states.take(moves.positions),
            reference.ends[moves.positions].tolist(),
        )
        for state, count, is_end, suspect in zip(states, counts, ends, is_suspect, strict=True):
            self._next[state] = [next(following) for _ in range(count)]
            self._suspects |= {state: None} if suspect else {}
            for each in self._next[state]:
                self._before[each].append(state)
            if is_end or not self._ending.isdisjoint(self._next[state]):
                self._spread(state)

    def _spread(self, state: Label) -> None:
        waiting = [state]
        while waiting:
            if (state := waiting.pop()) not in self._ending:
                self._ending.add(state)
                waiting += self._before.pop(state, ())

    def _find_idling(self, judge: SampledJudge, is_free: Array, must_arrive: bool) -> None:
        """Staying for ever at no cost is worth 0, so a state that can do so is worth no worse."""
        moves = judge.successors
        mdp, pairs = moves.reference.mdp, moves.pairs
        is_dear = mdp.sign * np.asarray(judge.answers.value) > 1e-9 * moves.reference.cost_unit
        stays = is_dear & ~moves.reference.ends[moves.positions] & (not must_arrive)
        while stays.any():
            outside = np.ones(len(mdp.states))
            outside[moves.positions[stays]] = 0
            loops = judge.is_best & is_free & (moves.rows @ outside == 0)
            if (
                still := stays & np.logical_or.reduceat(loops, pairs.start[:-1])
            ).sum() == stays.sum():
                self._idle = mdp.states[int(moves.positions[stays.argmax()])]
                return
            stays = still

    def doubts(
        self, roots: list[Label], judge: Callable[[list[Label]], object], most_states: int
    ) -> Iterator[str]:
        """Search on from the `roots` and the suspects, and `judge` up to so many new states."""
        searches = {state: (deque([state]), {state}) for state in [*roots, *self._suspects]}
        generator, most = random.Random(0), len(self._next) + most_states
        for _ in range(_MOST_ROUNDS):
            searches = {
                state: each for state, each in searches.items() if state not in self._ending
            }
            if not searches or len(self._next) > most:
                break
            wanted = [self._unjudged(*search, generator) for search in searches.values()]
            if None in wanted:
                state = label_text([*searches][wanted.index(None)])
                yield f"From state {state} its best actions never reach an end, {_SO}"
                return
            judge([*dict.fromkeys(wanted)])  # type: ignore[list-item]
            if any(state not in self._next for state in wanted):
                break
        if unended := [state for state in searches if state not in self._ending]:
            yield (
                f"From state {label_text(unended[0])}, no walk by its best actions reached an end "
                f"in time, {_SO}"
            )
        elif self._idle is not None:
            yield (
                f"From state {label_text(self._idle)} a loop that costs nothing would do better "
                "than its value, which the equation does not show."
            )

    def _unjudged(
        self, waiting: deque[Label], seen: set[Label], generator: random.Random
    ) -> Label | None:
        """The next state on a search that goes deep and wide by turns, if there is one."""
        while waiting:
            state = waiting.pop() if generator.random() < 0.7 else waiting.popleft()
            if state not in self._next:
                waiting.append(state)
                return state
            new = [each for each in dict.fromkeys(self._next[state]) if each not in seen]
            seen.update(new)
            waiting += generator.sample(new, len(new))
        return None
