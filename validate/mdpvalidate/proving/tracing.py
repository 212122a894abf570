"""The paths through a model's code, found by running it on symbols."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from fractions import Fraction
from typing import Any

from mdpbuild._support.numerals import to_fraction
from mdpbuild.matrices.factors import ROW_TOLERANCE
from mdpbuild.matrices.labels import Label, label_text, to_action
from mdpbuild.model import AMOUNT, STAY, Model, Rates
from mdpbuild.problems.ranges import fixed_value
from mdpvalidate.proving.interpreter.classes import is_named_tuple
from mdpvalidate.proving.interpreter.expressions import placed_in
from mdpvalidate.proving.interpreter.floats import Rounded, held, with_held
from mdpvalidate.proving.interpreter.forking import Branch, explore
from mdpvalidate.proving.interpreter.numbers import Symbol, concrete, polynomial_of, to_number
from mdpvalidate.proving.interpreter.statements import Interpreter
from mdpvalidate.proving.interpreter.values import Call, Row, Table
from mdpvalidate.proving.obstacles import Obstacle, Raised, Unfollowed
from mdpvalidate.proving.polynomials import ONE, ZERO, Fact, Point, Polynomial, total, unknown
from mdpvalidate.proving.reasoning import Reasoner
from mdpvalidate.proving.symbolic import Choice, Move, Path
from mdpvalidate.proving.unknowns import Unknowns

_ENTRIES = (int, Fraction, Symbol, str, Enum)
_REFUSALS = ("ValueError", "InputError", "AssertionError", "ZeroDivisionError")
"""With these a family refuses its parameters, as in a search of the ranges."""


@dataclass(frozen=True)
class Frame:
    """What must be the same on every path of a model."""

    has_rates: bool
    maximize: bool
    discount: Polynomial
    discount_rate: Polynomial


@dataclass(frozen=True)
class Trace:
    """A `path`, and what else was seen along it. It has no `frame` if it has no model."""

    path: Path
    frame: Frame | None = None
    starts: tuple[Point, ...] = ()
    raised: Raised | None = None
    reciprocals: Mapping[str, Polynomial] = field(default_factory=dict)
    lump_sums: tuple[Polynomial, ...] = ()
    """The amounts of single moves that do not depend on the state, such as a fare."""
    sizes: Mapping[Label, Polynomial] = field(default_factory=dict)
    """The value of each action that is an expression in the parameters."""
    weights: tuple[Polynomial, ...] = ()
    """Each probability or rate as it is given, before those of one next state are added up."""


def require_supported(model: Any) -> None:
    """Raise `Obstacle`, with the reason, for a kind of model that has no proofs."""
    if not isinstance(model, Model):
        raise Obstacle("a proof needs a model's functions, and this source is matrices")
    if model.events or not hasattr(model.decision, "outcomes"):
        raise Obstacle("a proof needs a model of functions or of rates, and this is one of events")
    if model.clock:
        raise Obstacle("the prover does not handle a model with a clock")
    if model.per:
        raise Obstacle("the prover does not handle a model whose steps have durations")


def trace(
    unknowns: Unknowns, reasoner: Reasoner, facts: Sequence[Fact], is_terminal: bool = False
) -> list[Trace]:
    """Each path that a state and a setting with these `facts` can take."""

    def run(branch: Branch) -> Trace:
        if not unknowns.meet_assumptions(branch):
            return Trace(Path((), (), is_excluded=True))
        reader = _Reader(unknowns, branch)
        try:
            return reader.read(is_terminal)
        except Raised as error:
            is_refused = not reader.has_model and error.construct.rpartition(".")[2] in _REFUSALS
            return Trace(Path((), (), is_excluded=is_refused), raised=error)

    traces = []
    for branch, found in explore(run, reasoner, facts, unknowns.variables):
        guards = tuple(branch.guards)
        path = replace(found.path, guards=guards, definitions=tuple(branch.definitions))
        traces.append(replace(found, path=path, reciprocals=branch.reciprocals))
    return traces


class _Reader:
    """It calls the family and then the model's functions, along one branch."""

    def __init__(self, unknowns: Unknowns, branch: Branch) -> None:
        self.has_model = False
        self._unknowns = unknowns
        self._branch = branch
        self._memory = Interpreter(branch).memory
        self._start: Any = None
        self._lump_sums: list[Polynomial] = []
        self._weights: list[Polynomial] = []
        self._sizes: dict[Label, Polynomial] = {}

    def read(self, is_terminal: bool) -> Trace:
        symbols = self._unknowns.symbols(self._branch)
        family = self._memory.admit(self._unknowns.problem.family.function)
        model = self._ask(family, self._arguments(symbols), lambda made: made)
        require_supported(model)
        self.has_model = True
        if list(model.variables) not in ([], list(self._unknowns.variables)):
            raise Obstacle("the names of the variables change within the ranges")
        starts = list(model.start) if isinstance(model.start, Table) else [model.start]
        self._start = starts[0]
        self._point(self._start)  # Its modes show the class of each, so it must have them all.
        variables = self._unknowns.variables
        entries = [to_number(unknown(x), self._branch) for x in variables]
        entries = self._unknowns.modes.named(entries, _entries(self._start))
        # As with any member that code comes by, its class must give no operator a new meaning.
        state = self._like_the_start(
            [self._memory.admit(each) if isinstance(each, Enum) else each for each in entries]
        )
        if is_terminal:
            value = self._ask(model.terminal, [state], polynomial_of) if model.terminal else ZERO
            path = Path((), (Choice(None, value),))  # type: ignore[arg-type]
        elif model.absorbing and self._ask(model.absorbing, [state], bool):
            moves = () if isinstance(model.decision, Rates) else (Move(ONE, self._point(state)),)
            path = Path((), (Choice(STAY, ZERO, moves),), is_end=True)
        else:
            actions = self._ask(model.decision.actions, [state], self._listed)
            path = Path((), tuple(self._choice(model, state, action) for action in actions))
        return Trace(
            path,
            self._frame(model, symbols),
            tuple(map(self._point, starts)),
            lump_sums=tuple(self._lump_sums),
            sizes=self._sizes,
            weights=tuple(dict.fromkeys(self._weights)),
        )

    def _ask(self, function: Any, arguments: Any, read: Callable[[Any], Any]) -> Any:
        """Call one of the user's functions. Reading the answer is part of it, for generators."""
        self._memory.call = Call()
        try:
            called = self._memory.callable(function)
            return read(called(**arguments) if isinstance(arguments, dict) else called(*arguments))
        except (Unfollowed, TypeError, ValueError, KeyError, RecursionError) as error:
            raise placed_in(error, function) from None

    def _read(self, read: Callable[[Any], Any], answer: Any, function: Any) -> Any:
        """Read a part of a function's answer, so that a refusal names that function's line."""
        try:
            return read(answer)
        except Unfollowed as error:
            raise placed_in(error, function) from None

    def _arguments(self, symbols: Mapping[str, Any]) -> dict[str, Any]:
        problem = self._unknowns.problem
        arguments = {}
        for key, default in problem.family.defaults.items():
            value = getattr(problem.parameters, key)
            if key not in symbols:
                is_typed = type(value) is float and "/" in str(dict(problem.changes).get(key))
                if is_typed:
                    arguments[key] = with_held(fixed_value(problem, key), value)
                else:
                    arguments[key] = self._memory.admit(value)
            elif isinstance(symbols[key], tuple) and not isinstance(default, tuple):
                arguments[key] = (list if isinstance(default, list) else Row)(symbols[key])
                self._memory.has_numpy |= not isinstance(default, list)
            else:
                arguments[key] = symbols[key]
        return arguments

    def _frame(self, model: Model, symbols: Mapping[str, Any]) -> Frame:
        problem = self._unknowns.problem
        discount = model.discount
        if "discount" in symbols and not problem.family.find_key("discount"):
            discount = symbols["discount"]
        elif problem.discount is not None:
            discount = self._memory.admit(problem.discount)
        return Frame(
            has_rates=isinstance(model.decision, Rates),
            maximize=bool(model.maximize if problem.maximize is None else problem.maximize),
            discount=_number(discount),
            discount_rate=_number(getattr(model.decision, "discount_rate", 0)),
        )

    def _like_the_start(self, entries: list[Any]) -> Any:
        start = self._start
        if is_named_tuple(type(start)):
            return tuple.__new__(type(start), entries)
        return tuple(entries) if isinstance(start, tuple | list | Row) else entries[0]

    def _has_form_of_start(self, state: Any) -> bool:
        """To the builder 5 and (5,) are two states, and a named tuple keeps its own class."""
        if not isinstance(state, tuple | list | Row):
            return not isinstance(self._start, tuple | list | Row)
        are_named = is_named_tuple(type(state)) and is_named_tuple(type(self._start))
        if are_named and type(state) is not type(self._start):
            return False
        is_sequence = isinstance(self._start, tuple | list | Row)
        return is_sequence and len(state) == len(self._unknowns.variables)

    def _point(self, state: Any) -> Point:
        entries = self._unknowns.modes.numbered(_entries(state), _entries(self._start))
        are_numbers = all(type(each) in (int, bool, Fraction, Rounded, Symbol) for each in entries)
        if are_numbers and self._has_form_of_start(state):
            point = tuple(map(polynomial_of, entries))
            if all(map(self._branch.reasoner.is_whole, point)):
                return point
        if any(each is None for each in entries) and self._unknowns.modes.names:
            raise Unfollowed("a mode that the start does not reach at the default parameters")
        raise Unfollowed("a state that is not a whole number for each variable")

    def _listed(self, items: Iterable[Any]) -> list[Any]:
        return [self._memory.call.hand_over(item) for item in items]

    def _choice(self, model: Any, state: Any, action: Any) -> Choice:
        label = self._read(self._label, action, model.decision.actions)
        outcomes = self._ask(
            model.decision.outcomes, [state, action], lambda items: self._outcomes(model, items)
        )
        mass = total(weight for weight, _, _ in outcomes)
        has_rates = isinstance(model.decision, Rates)
        if not has_rates and not mass.names and abs(float(mass.constant) - 1) <= ROW_TOLERANCE:
            # Probabilities that are floats miss 1 by rounding, which is taken out.
            outcomes = [
                (weight * (Fraction(1) / mass.constant), *rest) for weight, *rest in outcomes
            ]
        amount = total(weight * lump_sum for weight, _, lump_sum in outcomes)
        if has_rates and model.decision.running:
            running = model.decision.running
            amount += self._ask(running, [state, action], lambda flow: self._amount(model, flow))
        weights: dict[Point, Polynomial] = {}
        self._weights += [weight for weight, _, _ in outcomes]
        ending = ZERO
        for weight, successor, _ in outcomes:
            if not has_rates and self._is_left_out(model, successor):
                ending += weight
            else:
                point = self._read(self._point, successor, model.decision.outcomes)
                weights[point] = weights.get(point, ZERO) + weight
        moves = tuple(Move(weight, successor) for successor, weight in weights.items() if weight)
        return Choice(label, amount, moves, ending)

    def _is_left_out(self, model: Model, successor: Any) -> bool:
        entries = _entries(successor)
        if not model.absorbing or not all(isinstance(each, _ENTRIES) for each in entries):
            return False
        if not self._unknowns.may_leave_out(entries):
            return False
        if self._has_form_of_start(successor):
            successor = self._like_the_start(entries)
        elif isinstance(successor, list | Row):
            successor = tuple(entries)
        if not self._ask(model.absorbing, [successor], bool):
            return False
        return not (model.terminal and self._ask(model.terminal, [successor], bool))

    def _outcomes(self, model: Model, items: Any) -> list[Any]:
        outcomes = []
        for item in items:
            given, successor, amount = self._memory.call.hand_over(item)
            if weight := polynomial_of(given):  # The rest of an impossible move may be anything.
                lump_sum = self._amount(model, amount)
                outcomes.append((weight, successor, lump_sum))
                if lump_sum.names.isdisjoint(self._unknowns.variables):
                    self._lump_sums.append(lump_sum)
        return outcomes

    def _amount(self, model: Model, amount: Any) -> Polynomial:
        if not isinstance(amount, Table):
            return polynomial_of(amount)
        prices = {AMOUNT: 1, **model.weights}
        return total(_number(prices[name]) * polynomial_of(n) for name, n in amount.items())

    def _label(self, action: Any) -> Label:
        """An action as the builder would name it. One that is a parameter goes by its name."""
        if isinstance(action, tuple | list | Row):
            return tuple(map(self._label, action))
        if isinstance(action, Symbol):
            if action.polynomial.names.isdisjoint(self._unknowns.variables):
                self._sizes[str(action.polynomial)] = action.polynomial
                return str(action.polynomial)
            action = concrete(action, "an action")
        action = held(action)
        if isinstance(action, float) and math.isfinite(action):
            return int(action) if action.is_integer() else action
        if isinstance(action, Fraction) and action.denominator == 1:
            return int(action)
        if isinstance(action, Fraction) and Fraction(label_text(float(action))) == action:
            return float(action)
        if isinstance(action, str | int | Fraction | Enum):
            return to_action(action)
        raise Unfollowed("an action that is no number, string, enum member or tuple of them")


def _entries(state: Any) -> list[Any]:
    return list(state) if isinstance(state, tuple | list | Row) else [state]


def _number(value: Any) -> Polynomial:
    """A discount or a weight, which may be given as text."""
    return polynomial_of(to_fraction(value) if isinstance(value, str) else value)
