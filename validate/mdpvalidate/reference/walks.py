"""Finding states of a model that is too large to list, by walks. So no state is invented."""

import math
import random
from collections.abc import Callable, Iterator, Sequence
from itertools import cycle
from operator import mul
from typing import Any

from mdpbuild.matrices.labels import Label, entries_of
from mdpbuild.model import Functions
from mdpbuild.problems.problem import Problem
from mdpbuild.stepping import Move, Stepper, drawn

Pick = Callable[[Sequence[Move]], Move]
Steer = Callable[[list[Label]], list[Any]]
"""Gives the candidate's action for each of some states, or None where it has none."""

_LENGTHS = 10, 30, 100, 100, 300, 1000
_PATIENCE = 60  # A walk ends once so many steps have found nothing new.
_STEERED = 8
_STEERED_STEPS = 100
_MOST_DIRECTIONS = 8
_TRIED_ACTIONS = 3


class Walks:
    """The states that walks from some `roots` have met, each with its `depth` in stages.

    Some follow chance, and some take each outcome alike. Others push one variable, or all, as far
    as it goes, and so come to the corners.
    """

    def __init__(self, problem: Problem, roots: Sequence[Label], generator: random.Random) -> None:
        self._stepper = Stepper(problem.model, remembered=1000)
        self._roots = roots
        self._random = generator
        self._deepest = problem.horizon_from(None) - 1
        self._countdown = problem.countdown
        self._is_quick = isinstance(problem.model.decision, Functions)
        self.depths: dict[Label, int] = dict.fromkeys(roots, 0)
        self.corners: list[Label] = []
        """Where the pushed walks ended, and states in which the model's functions failed."""
        self.endless: list[list[Label]] = []
        """The pushed walks that were still finding new states when they were stopped."""
        self._far: dict[Label, None] = {}

    def explore(self, count: int, steer: Steer) -> None:
        """Walk until there are well over `count` states to choose from, or no more turn up."""
        self._steered(steer, min(_STEERED, count // 50 + 1))
        steps = 0
        enough = len(self._roots) + 1.3 * count
        picks: list[Pick] = [self._by_chance, self._by_chance, self._random.choice]
        for root in cycle(self._roots):
            pick = self._random.choice(picks)
            steps += len(self._walk(root, self._random.choice(_LENGTHS), pick)) + 1
            if len(self.depths) >= enough or steps > 4 * count + 500:
                break
        near = set(self.depths)
        length = max(2 * count, 2000) // (1 if self._is_quick else 10)
        for root, direction in zip(cycle(self._roots), self._directions()):
            path = self._walk(root, length, self._towards(direction), _TRIED_ACTIONS)
            self._far |= dict.fromkeys(state for state in path if state not in near)
            self.corners += path[-1:]
            if len(path) == length:
                self.endless.append(path)

    def sample(self, count: int, is_wanted: Callable[[Label], bool]) -> list[Label]:
        """The roots and the corners, and then states at every scale of depth, up to `count`."""
        chosen = dict.fromkeys(filter(is_wanted, [*self._roots[:1], *self.corners, *self._roots]))
        far = sorted(filter(is_wanted, self._far), key=self.depths.__getitem__)
        for turn in range((count - len(chosen)) // 3 if far else 0):
            luck = self._random.random()
            chosen[far[int(len(far) * luck if turn % 2 else len(far) ** luck - 1)]] = None
        near = [state for state in self.depths if state not in self._far and is_wanted(state)]
        for states in near, far:
            chosen |= dict.fromkeys(self._random.sample(states, len(states)))
        return [*chosen][:count]

    def _directions(self) -> Iterator[list[float]]:
        width = max(len(entries_of(root)) for root in self._roots)
        yield from ([sign] * width for sign in (1.0, -1.0))
        single = [(at, sign) for at in range(width) for sign in (1, -1)] if width > 1 else []
        for at, sign in self._random.sample(single, min(len(single), _MOST_DIRECTIONS)):
            yield [sign * (1 if each == at else -1e-3) for each in range(width)]

    def _by_chance(self, moves: Sequence[Move]) -> Move:
        return drawn(moves, self._random.random())

    def _towards(self, direction: list[float]) -> Pick:
        def progress(move: Move) -> float:
            if self._stepper.is_end(move.state):
                return -math.inf
            numbers = [
                x if isinstance(x, int) and abs(x) < 1e300 else 0 for x in entries_of(move.state)
            ]
            return sum(map(mul, numbers, direction)) + 1e-6 * self._random.random()

        return lambda moves: max(moves, key=progress)

    def _walk(self, state: Label, length: int, pick: Pick, tries: int = 1) -> list[Label]:
        path = list[Label]()
        stale = 0
        while len(path) < length and stale < _PATIENCE:
            known = len(self.depths)
            if (following := self._step(state, None, pick, tries)) is None:
                break
            is_old = len(self.depths) == known and (tries == 1 or following in path[-_PATIENCE:])
            state = following
            stale = stale + 1 if is_old else 0
            path.append(state)
        return path

    def _steered(self, steer: Steer, walkers: int) -> None:
        states = [root for root, _ in zip(cycle(self._roots), range(walkers))]
        for _ in range(_STEERED_STEPS if self._is_quick else 0):
            actions = steer(states) if states else []
            if all(each is None for each in actions):
                return
            steps = (
                self._step(s, a, self._by_chance) for s, a in zip(states, actions, strict=False)
            )
            states = [state for state in steps if state is not None]

    def _step(self, state: Label, action: Any, pick: Pick, tries: int = 1) -> Label | None:
        """The next state by `action` or else by some at random, unless the walk ends here."""
        stepper = self._stepper
        depth = self.depths[state] + 1
        try:
            if (
                self._countdown(state) <= 1 if self._countdown else depth > self._deepest
            ) or stepper.is_end(state):
                return None
            actions = stepper.actions(state)
            tried = self._random.sample(actions, min(tries, len(actions)))
            if action is not None and action in actions:
                tried = [actions[actions.index(action)]]
            following = pick(
                [move for each in tried for move in stepper.moves(state, each)[0]]
            ).state
            for event in stepper.events:
                following = pick(event(following)).state
        except (Exception, SystemExit):  # The state is sampled, and the fault is named then.
            self.corners.insert(0, state)
            return None
        self.depths[following] = min(self.depths.get(following, depth), depth)
        return following
