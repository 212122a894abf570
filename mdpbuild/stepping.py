"""A model's own functions, called on one state at a time.

This is the second route to a model's answers. It shares no code with the builder, so a plain
recursion or a simulation on it can show a fault of the builder.
"""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from mdpbuild._support.numerals import to_fraction
from mdpbuild.errors import InputError
from mdpbuild.matrices.factors import ROW_TOLERANCE
from mdpbuild.matrices.labels import Label, entries_of, to_action, to_label
from mdpbuild.mdp import MDP
from mdpbuild.model import AMOUNT, STAY, Box, Functions, Model, Outcome, Rates, RepeatedStep


class Move(NamedTuple):
    """One outcome. `amount` includes the price of its named `counts`."""

    probability: float
    state: Any
    amount: float
    counts: Mapping[str, float]


class Stepper:
    """`choices(state)` gives the moves of each action, and each of `events` those that follow.

    An end state has the one action `STAY`, after which no event happens. `calls` counts the moves
    that were worked out, with those of an event, which is slow on a single state, weighing more.
    """

    def __init__(
        self,
        model: Model | MDP,
        goal: Container[Any] = (),
        probability: bool = False,
        avoided: Container[Any] = (),
        stage_rate: float | None = None,
        remembered: int | None = None,
    ) -> None:
        """The run ends in `goal` and `avoided`. With `probability`, only the goal counts.

        In continuous time, a stage without a `stage_rate` lasts until the next move. The answers
        for so many states are `remembered`, or else for all.
        """
        self._avoided = avoided
        own = model.decision
        if isinstance(model, Model) and model.per and isinstance(own, Functions):
            # A semi-Markov model is treated as one of rates.
            decision = Rates(own.actions, partial(_per_time, own.outcomes, model.per))
            model = replace(model, decision=decision, weights={model.per: 0, **model.weights})
        rates = model.decision
        if isinstance(rates, Rates) and stage_rate:
            discount = stage_rate / (stage_rate + float(to_fraction(rates.discount_rate)))
            model = replace(model, discount=discount)
        self.model = replace(model, discount=1) if probability else model
        self.calls = 0
        self._goal = goal
        self._probability = probability
        self._stage_rate = stage_rate
        self._weights = {
            name: float(to_fraction(price)) for name, price in {AMOUNT: 1, **model.weights}.items()
        }
        self.events: list[Callable[[Any], list[Move]]] = []
        if isinstance(model, Model):
            self.events = [
                lru_cache(remembered)(partial(self._event_moves, event)) for event in model.events
            ]
        self.choices = cache(self._choices)
        self._last_choices = lru_cache(1)(self._choices)
        self.is_end = lru_cache(remembered)(self._is_end)

    def truncate_to(self, box: Box, variables: Sequence[str]) -> None:
        """Truncate the model, by a last event that moves each state into the `box`."""
        self.events.append(partial(_into_box, box, variables))

    def actions(self, state: Any) -> list[Any]:
        """The actions of a state that is not an end state, if possible without their moves."""
        decision = self.model.decision
        if isinstance(decision, Functions):
            return list(decision.actions(state))
        return list(self._last_choices(state))

    def moves(self, state: Any, action: Any) -> tuple[list[Move], float]:
        """The moves of one of its `actions`, and the discount of that stage."""
        decision = self.model.decision
        discount = float(self.model.discount)
        if isinstance(decision, Rates):
            moves, discount = self._ticks(decision, state, action)
        elif isinstance(decision, Functions):
            moves = [self._plain(*each) for each in decision.outcomes(state, action)]
        else:
            return self._last_choices(state)[action], discount
        return self._scaled(moves), discount

    def terminal(self, state: Any) -> float:
        model = self.model
        if self._probability:
            return float(state in self._goal)
        if isinstance(model, MDP):
            values = model.terminal_values
            return 0.0 if values is None else float(values[model.index(state)])
        return float(ask(model, model.terminal, state)) if model.terminal else 0.0

    def _is_end(self, state: Any) -> bool:
        if state in self._goal or state in self._avoided:
            return True
        model = self.model
        if isinstance(model, Model) and model.absorbing:
            return bool(ask(model, model.absorbing, state))
        return False

    def _choices(self, state: Any) -> dict[Label, list[Move]]:
        decision = self.model.decision
        if self.is_end(state):
            return {STAY: [Move(1.0, state, 0.0, {})]}
        if isinstance(self.model, MDP):
            found = self._rows(self.model, state)
        elif isinstance(decision, Functions):
            return {to_action(each): self.moves(state, each)[0] for each in decision.actions(state)}
        elif isinstance(decision, RepeatedStep):
            found = self._repeated(decision, state)
        else:
            found = {}
            for action, move in self._moves(decision(_batch(state))):  # type: ignore[operator]
                found.setdefault(to_action(action), []).append(move)
        return {action: self._scaled(moves) for action, moves in found.items()}

    def _ticks(self, rates: Rates, state: Any, action: Any) -> tuple[list[Move], float]:
        """The moves and the discount of one uniformised step.

        A Poisson clock ticks at the uniformisation rate, and each tick makes one move or none. The
        running cost is paid until the tick, and a move's lump sum at it.
        """
        outcomes = [*rates.outcomes(state, action)]
        uniform = self._stage_rate or sum(float(rate) for rate, *_ in outcomes) or 1
        discount = uniform / (uniform + float(to_fraction(rates.discount_rate)))
        running = self._plain(1, state, rates.running(state, action) if rates.running else 0)
        moves = [self._plain(float(rate) / uniform, *rest) for rate, *rest in outcomes]
        moves.append(Move(max(1 - sum(move.probability for move in moves), 0), state, 0.0, {}))

        def with_running(lump: float, flow: float) -> float:
            # This is (uniform * lump + flow) / (uniform + discount rate).
            return discount * (lump + flow / uniform)

        charged = []
        for move in moves:
            counts = {
                name: with_running(move.counts.get(name, 0), running.counts.get(name, 0))
                for name in {**move.counts, **running.counts}
            }
            amount = with_running(move.amount, running.amount)
            charged.append(move._replace(amount=amount, counts=counts))
        return charged, discount

    def _plain(self, probability: Any, state: Any, amount: Any) -> Move:
        if not float(probability):
            return Move(0.0, None, 0.0, {})  # The successor of an impossible move may be anything.
        state = to_label(state)
        start = self.model.first_start  # type: ignore[union-attr]
        if hasattr(start, "_make") and type(state) is tuple and len(state) == len(start):
            state = start._make(state)
        if isinstance(amount, Mapping):
            return self._move(probability, state, 0, amount)
        return Move(float(probability), state, float(amount), {})

    def _move(self, probability: Any, state: Any, amount: Any, named: Mapping[str, Any]) -> Move:
        counts = {name: float(count) for name, count in named.items()}
        price = sum(self._weights[name] * count for name, count in counts.items())
        return Move(float(probability), state, float(amount) + price, counts)

    def _moves(self, outcomes: Iterable[Outcome]) -> Iterable[tuple[Any, Move]]:
        """The outcomes that apply to a batch of one state, each after its action."""
        for outcome in outcomes:
            self.calls += 10
            if _one(outcome.probability) and (outcome.where is None or _one(outcome.where)):
                counts = {name: _one(count) for name, count in outcome.counters.items()}
                state = tuple(np.asarray(outcome.states)[0].astype(int).tolist())
                move = self._move(_one(outcome.probability), state, _one(outcome.amount), counts)
                yield outcome.action, move

    def _event_moves(self, event: Any, state: Any) -> list[Move]:
        return self._scaled([move for _, move in self._moves(event(_batch(state)))])

    def _repeated(self, decision: RepeatedStep, state: Any) -> dict[Label, list[Move]]:
        """Action k takes k steps if the decision takes effect, and otherwise none."""
        chance = to_fraction(decision.probability)
        idle = Move(float(1 - chance), state, 0.0, {})
        path = [Move(float(chance), state, 0.0, {})]
        while steps := [move for _, move in self._moves([decision.step(_batch(path[-1].state))])]:
            before = path[-1]
            (step,) = steps
            counts = {name: before.counts.get(name, 0) + n for name, n in step.counts.items()}
            amount = before.amount + step.amount
            path.append(Move(before.probability, step.state, amount, {**before.counts, **counts}))
        return {count: [move, idle] for count, move in enumerate(path)}

    def _rows(self, mdp: MDP, state: Any) -> dict[Label, list[Move]]:
        """An MDP has no functions of its own, so its rows stand in for them."""
        pairs = mdp.decision.pairs(np.array([mdp.index(state)]))
        rows = mdp.flat_rows(pairs.factor.matrix)
        amounts = mdp.sign * mdp.pair_costs(pairs)
        self.calls += 100
        found: dict[Label, list[Move]] = {}
        for pair, action in enumerate(pairs.action.tolist()):
            row = slice(*rows.indptr[pair : pair + 2])
            successors = zip(
                rows.data[row].tolist(), mdp.states.take(rows.indices[row]), strict=True
            )
            found[mdp.actions[action]] = [
                Move(*each, amounts.item(pair), {}) for each in successors
            ]
        return found

    def _scaled(self, moves: list[Move]) -> list[Move]:
        """The moves that can happen. Probabilities may miss 1 by rounding, which is taken out."""
        self.calls += len(moves)
        total = sum(move.probability for move in moves)
        if not abs(total - 1) <= ROW_TOLERANCE or min(move.probability for move in moves) < 0:
            raise InputError(f"the probabilities sum to {total:.12g}, and must be a distribution")
        if self._probability:
            moves = [Move(move.probability, move.state, 0.0, {}) for move in moves]
        return [Move(move.probability / total, *move[1:]) for move in moves if move.probability]


def ask(model: Model, function: Callable[[Any], Any], state: Any) -> Any:
    """Call a function of the model on one state, though it may take a batch of them."""
    if isinstance(model.decision, Functions):
        return function(state)
    return np.ravel(function(_batch(state)))[0]


def drawn(moves: Sequence[Move], luck: float) -> Move:
    """The move that a number from 0 to 1 picks."""
    for move in moves:
        luck -= move.probability
        if luck < 0:
            return move
    return moves[-1]  # The probabilities fell short of 1 by rounding.


def _per_time(outcomes: Callable[..., Any], name: str, state: Any, action: Any) -> list[Any]:
    """An action that lasts a time d on average is taken 1 / d times in each unit of time."""
    listed = [*outcomes(state, action)]
    lasts = sum(p * amount.get(name, 0) for p, _, amount in listed if isinstance(amount, Mapping))
    if not lasts > 0:
        raise InputError(f"the expected duration of {action} is {lasts}, but must be positive")
    return [(p / lasts, successor, amount) for p, successor, amount in listed]


def _into_box(box: Box, variables: Sequence[str], state: Any) -> list[Move]:
    """The last event of a truncated model: the move to the nearest point of the box."""
    named = dict(zip(variables, entries_of(state), strict=False))
    if len(entries_of(state)) == len(variables):
        for name, low, high in box.ranges:
            if isinstance(named[name], int):
                named[name] = min(max(named[name], low), high)
        entries = list(named.values())
        state = getattr(state, "_make", tuple)(entries) if isinstance(state, tuple) else entries[0]
    return [Move(1.0, state, 0.0, {})]


def _batch(state: Any) -> Any:
    return np.array([entries_of(state)], np.int64)


def _one(value: Any) -> Any:
    """The number for the one state of a batch, whether it was given as an array or not."""
    return np.ravel(value)[0] if isinstance(value, np.ndarray | list | tuple) else value
