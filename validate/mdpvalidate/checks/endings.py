"""Whether the actions that solve the optimality equation also come to an end.

Without a discount, a loop that costs nothing lets wrong totals solve that equation too.
"""

import random
from collections import defaultdict, deque
from collections.abc import Iterator

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, label_text
from mdpvalidate.checks.sampled import SampledJudge

_MOST_ROUNDS = 1000
_DEPTH_FIRST = 0.7
"""The chance that a search goes on from its newest state, and not from its oldest."""
_SO = "so the equation does not show that its totals are right."


class Endings:
    """Where the best actions, or the candidate's own, lead from each state that was judged."""

    def __init__(self) -> None:
        self._successors: dict[Label, list[Label]] = {}
        self._predecessors: dict[Label, list[Label]] = defaultdict(list)
        self._ending: set[Label] = set()
        """The states from which those actions are known to lead to an end."""
        self._suspects: dict[Label, None] = {}
        """The states that may lie on a loop which costs nothing, as an ordered set."""
        self._searches: dict[Label, tuple[deque[Label], set[Label]]] = {}
        """For each state that is searched from: the states that wait, and all that were seen."""
        self._trapped: Label | None = None
        """A state whose search has seen all that it leads to, and no end."""
        self._idle: Label | None = None
        """A state that can do better than its value, by staying on a free loop for ever."""

    def add(self, judge: SampledJudge) -> None:
        """Take in the states that a judge has just put through the equation."""
        moves = judge.successors
        reference = moves.reference
        first_pairs = moves.pairs.start[:-1]
        costs = reference.mdp.pair_costs(moves.pairs)
        # Costs of both signs may cancel along a loop, so then any pair may be part of a free one.
        may_cancel = costs.min() < 0 < costs.max()
        is_free = np.ones(len(costs), bool) if may_cancel else costs == 0
        must_arrive = reference.mdp.goal is not None and costs.min() >= 0
        if not must_arrive:
            self._find_idling(judge, is_free)

        is_taken = judge.is_best
        if judge.answers.action is not None:
            is_taken = np.isin(np.arange(len(is_taken)), judge.chosen(judge.answers))
        suspects = np.logical_or.reduceat(judge.is_best & is_free, first_pairs).tolist()
        counts = np.add.reduceat(np.diff(moves.rows.indptr) * is_taken, first_pairs).tolist()
        following = iter(reference.states.take(moves.of(np.flatnonzero(is_taken))))
        states = reference.states.take(moves.positions)
        ends = reference.ends[moves.positions].tolist()
        for state, count, is_end, is_suspect in zip(states, counts, ends, suspects, strict=True):
            successors = [next(following) for _ in range(count)]
            self._successors[state] = successors
            if is_suspect:
                self._suspects[state] = None
            for successor in successors:
                self._predecessors[successor].append(state)
            if is_end or not self._ending.isdisjoint(successors):
                self._mark_ending(state)

    def _mark_ending(self, state: Label) -> None:
        """Mark a state, and all that lead to it."""
        waiting = [state]
        while waiting:
            state = waiting.pop()
            if state not in self._ending:
                self._ending.add(state)
                waiting += self._predecessors.pop(state, ())

    def _find_idling(self, judge: SampledJudge, is_free: Array) -> None:
        """Staying for ever at no cost is worth 0, so a state that can do so is worth no worse."""
        moves = judge.successors
        reference = moves.reference
        mdp = reference.mdp
        is_costly = mdp.sign * np.asarray(judge.answers.value) > 1e-9 * reference.cost_unit
        # Drop the states that cannot stay among the others by a free best action, until none drops.
        stays = is_costly & ~reference.ends[moves.positions]
        while stays.any():
            outside = np.ones(len(mdp.states))
            outside[moves.positions[stays]] = 0
            loops = judge.is_best & is_free & (moves.rows @ outside == 0)
            still_stays = stays & np.logical_or.reduceat(loops, moves.pairs.start[:-1])
            if still_stays.sum() == stays.sum():
                self._idle = mdp.states[int(moves.positions[stays.argmax()])]
                return
            stays = still_stays

    def search(self, roots: list[Label], most_states: int) -> Iterator[list[Label]]:
        """Look for an end from the `roots` and the suspects, among up to so many new states.

        It yields the states that it needs next. The caller judges them, and `add`s the result.
        """
        self._searches = {state: (deque([state]), {state}) for state in [*roots, *self._suspects]}
        generator = random.Random(0)
        most_known = len(self._successors) + most_states
        for _ in range(_MOST_ROUNDS):
            self._searches = {state: self._searches[state] for state in self._unended()}
            if not self._searches or len(self._successors) > most_known:
                return
            wanted = []
            for origin, (waiting, seen) in self._searches.items():
                state = self._next_unjudged(waiting, seen, generator)
                if state is None:
                    self._trapped = origin
                    return
                wanted.append(state)
            yield list(dict.fromkeys(wanted))
            if any(state not in self._successors for state in wanted):
                return  # The time is up, or the candidate gave no answer.

    def doubts(self) -> Iterator[str]:
        """After a `search`: a sentence on why the totals are not confirmed, if they are not."""
        if self._trapped is not None:
            state = label_text(self._trapped)
            yield f"From state {state} its best actions never reach an end, {_SO}"
        elif unended := self._unended():
            yield (
                f"From state {label_text(unended[0])}, no walk by its best actions reached an end "
                f"in time, {_SO}"
            )
        elif self._idle is not None:
            yield (
                f"From state {label_text(self._idle)} a loop that costs nothing would do better "
                "than its value, which the equation does not show."
            )

    def _unended(self) -> list[Label]:
        return [state for state in self._searches if state not in self._ending]

    def _next_unjudged(
        self, waiting: deque[Label], seen: set[Label], generator: random.Random
    ) -> Label | None:
        """The next state on a search that goes deep and wide by turns, if there is one."""
        while waiting:
            state = waiting.pop() if generator.random() < _DEPTH_FIRST else waiting.popleft()
            if state not in self._successors:
                waiting.append(state)
                return state
            new = [each for each in dict.fromkeys(self._successors[state]) if each not in seen]
            seen.update(new)
            waiting += generator.sample(new, len(new))
        return None
