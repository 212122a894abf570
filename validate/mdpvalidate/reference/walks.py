"""Finding states of a model that is too large to list, by walks. So no state is invented."""

import math
import random
from collections.abc import Callable, Iterator, Sequence
from itertools import cycle, islice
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
"""A random walk takes one of these lengths, so that states turn up at every scale of depth."""
_PATIENCE = 60
"""A walk ends once so many steps in a row have found nothing new."""
_MOST_STEERED_WALKS = 8
_STEERED_STEPS = 100
_MOST_DIRECTIONS = 8
"""How many walks may each push a single variable, up or down."""
_TRIED_ACTIONS = 3
"""A pushed walk takes the furthest outcome of so many actions, since some actions hold it back."""


class Walks:
    """The states that walks from some `roots` have met, each with its depth in time steps.

    There are three kinds of walk. Steered ones follow the candidate's own policy. Random ones take
    random actions. Pushed ones move one variable, or all, as far as it goes, and so come to the
    corners of the state space.
    """

    def __init__(self, problem: Problem, roots: Sequence[Label], generator: random.Random) -> None:
        self._stepper = Stepper(problem.model, remembered=1000)
        self._roots = roots
        self._random = generator
        self._deepest = problem.horizon_from(None) - 1
        self._countdown = problem.countdown
        # A model that works on arrays of states is slow to step through one state at a time.
        self._is_quick = isinstance(problem.model.decision, Functions)
        self.depths: dict[Label, int] = dict.fromkeys(roots, 0)
        self.corners: list[Label] = []
        """Where the pushed walks ended, and states in which the model's functions failed."""
        self.endless: list[list[Label]] = []
        """The pushed walks that were still finding new states when they were stopped."""
        self._far: dict[Label, None] = {}
        """The states that only pushed walks met. Unlike a set, a dict keeps a repeatable order."""

    def explore(self, count: int, steer: Steer) -> None:
        """Walk until there are well over `count` states to choose from, or no more turn up."""
        self._walk_steered(steer, min(_MOST_STEERED_WALKS, count // 50 + 1))
        self._walk_at_random(count)
        self._walk_pushed(count)

    def _walk_at_random(self, count: int) -> None:
        steps = 0
        enough = len(self._roots) + 1.3 * count
        # One walk in three takes all outcomes as equally likely, so that rare ones are met too.
        picks: list[Pick] = [self._by_chance, self._by_chance, self._random.choice]
        for root in cycle(self._roots):
            pick = self._random.choice(picks)
            steps += len(self._walk(root, self._random.choice(_LENGTHS), pick)) + 1
            if len(self.depths) >= enough or steps > 4 * count + 500:
                break

    def _walk_pushed(self, count: int) -> None:
        near = set(self.depths)
        length = max(2 * count, 2000)
        if not self._is_quick:
            length //= 10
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
        if far:
            # Far states get a third of the room. Their ranks are log-uniform and uniform in turn.
            for turn in range((count - len(chosen)) // 3):
                uniform = self._random.random()
                rank = len(far) * uniform if turn % 2 else len(far) ** uniform - 1
                chosen[far[int(rank)]] = None
        near = [state for state in self.depths if state not in self._far and is_wanted(state)]
        for states in near, far:
            chosen |= dict.fromkeys(self._random.sample(states, len(states)))
        return [*chosen][:count]

    def _directions(self) -> Iterator[list[float]]:
        """Weights on the variables: all up, all down, and then some single ones up or down."""
        width = max(len(entries_of(root)) for root in self._roots)
        yield [1.0] * width
        yield [-1.0] * width
        if width <= 1:
            return
        single = [(column, sign) for column in range(width) for sign in (1, -1)]
        for column, sign in self._random.sample(single, min(len(single), _MOST_DIRECTIONS)):
            direction = [-1e-3 * sign] * width  # Among equals, the others go the opposite way.
            direction[column] = sign
            yield direction

    def _by_chance(self, moves: Sequence[Move]) -> Move:
        return drawn(moves, self._random.random())

    def _towards(self, direction: list[float]) -> Pick:
        def progress(move: Move) -> float:
            if self._stepper.is_end(move.state):
                return -math.inf
            # Only whole numbers that a float can hold count. The random term breaks ties.
            numbers = [
                x if isinstance(x, int) and abs(x) < 1e300 else 0 for x in entries_of(move.state)
            ]
            return sum(map(mul, numbers, direction)) + 1e-6 * self._random.random()

        return lambda moves: max(moves, key=progress)

    def _walk(self, state: Label, length: int, pick: Pick, tries: int = 1) -> list[Label]:
        path = list[Label]()
        idle_steps = 0
        while len(path) < length and idle_steps < _PATIENCE:
            known = len(self.depths)
            following = self._step(state, None, pick, tries)
            if following is None:
                break
            # A pushed walk must cross known states to get out, so it idles only if it circles.
            is_pushed = tries > 1
            if len(self.depths) > known or (is_pushed and following not in path[-_PATIENCE:]):
                idle_steps = 0
            else:
                idle_steps += 1
            state = following
            path.append(state)
        return path

    def _walk_steered(self, steer: Steer, walkers: int) -> None:
        """The walkers move side by side, so that the candidate is asked once for each time step."""
        if not self._is_quick:
            return
        states = list(islice(cycle(self._roots), walkers))
        for _ in range(_STEERED_STEPS):
            if not states:
                return
            actions = steer(states)
            if all(each is None for each in actions):
                return
            steps = (
                self._step(state, action, self._by_chance)
                for state, action in zip(states, actions, strict=False)
            )
            states = [state for state in steps if state is not None]

    def _is_last(self, state: Label) -> bool:
        """Whether a step from `state` would leave no decision to ask about."""
        if self._countdown:
            return self._countdown(state) <= 1
        return self.depths[state] + 1 > self._deepest

    def _step(self, state: Label, action: Any, pick: Pick, tries: int = 1) -> Label | None:
        """The next state by `action` or else by some at random, unless the walk ends here."""
        stepper = self._stepper
        depth = self.depths[state] + 1
        try:
            if self._is_last(state) or stepper.is_end(state):
                return None
            actions = stepper.actions(state)
            tried = self._random.sample(actions, min(tries, len(actions)))
            if action is not None and action in actions:
                tried = [actions[actions.index(action)]]  # The model's own 1, for a given 1.0.
            moves = [move for each in tried for move in stepper.moves(state, each)[0]]
            following = pick(moves).state
            for event in stepper.events:
                following = pick(event(following)).state
        except (Exception, SystemExit):  # The state is sampled, and the fault is named then.
            self.corners.insert(0, state)
            return None
        self.depths[following] = min(self.depths.get(following, depth), depth)
        return following
