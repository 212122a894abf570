"""How a model is described, as one decision followed by chance events, and how it is truncated.

A *stage* is one time step. An *amount* is a cost, or a reward if the model maximises.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any

from mdpbuild._support.numerals import Horizon, Number, to_fraction, to_integer
from mdpbuild.errors import InputError, suggestion
from mdpbuild.matrices.labels import AMOUNT as AMOUNT
from mdpbuild.matrices.labels import Label, label_text, spelt_plainly, to_label
from mdpbuild.matrices.size import Size

if TYPE_CHECKING:
    from mdpbuild.matrices.arrays import Array
else:  # The commands need a box before they need numpy.
    Array = Any

STAY = "stay"
"""The one action of an absorbing state."""

DECISIONS = "\0decisions"
"""Under `per`, the hidden counter of the model's own stages within one uniformised stage."""

CONTINUOUS = (
    "a model in continuous time, of rates or with per=, has an infinite horizon and takes no "
    "discount factor. Model.from_rates takes a discount_rate instead."
)

_SUM_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Outcome:
    """One possible result of a decision or an event, for a whole array of states.

    Parameters
    ----------
    states
        The next state, for each row of the array.
    probability, amount
        The probability of this result, and its cost or reward. Each is one number, or one for each
        row.
    where
        A Boolean mask of the rows to which the outcome applies. The default is all rows.
    action
        The action to which the outcome belongs. Only the outcomes of a decision have one.
    counters
        How much the outcome adds to each named count: one number, or one for each row.
    """

    states: Array
    probability: Number | Array = 1
    amount: Number | Array = 0
    _: KW_ONLY
    where: Array | None = None
    action: Label | None = None
    counters: Mapping[str, Number | Array] = field(default_factory=dict)


Event = Callable[[Array], Iterable[Outcome]]
"""Maps a read-only int64 array with one state in each row to its outcomes."""


@dataclass(frozen=True)
class RepeatedStep:
    """A decision on how many times to take one step, such as how many tasks to offload.

    The actions are 0, 1, 2, and so on.

    Parameters
    ----------
    step
        A function that takes an array of states and returns the one, certain `Outcome` of a single
        step. Its `where` marks the states in which a step is possible.
    probability
        The probability that the whole decision takes effect. Otherwise no step is taken.
    """

    step: Callable[[Array], Outcome]
    probability: Number = 1


@dataclass(frozen=True)
class Functions:
    """The whole of a transition, one state at a time."""

    actions: Callable[[Any], Iterable[Any]]
    outcomes: Callable[[Any, Any], Iterable[tuple[Any, Any, Any]]]


@dataclass(frozen=True)
class Rates(Functions):
    """In continuous time, `outcomes` gives rates and `running` a cost per unit of time."""

    running: Callable[[Any, Any], Any] | None = None
    discount_rate: Number = 0


@dataclass(frozen=True, kw_only=True)
class Model:
    """A Markov decision process, before its states are enumerated.

    Most models are made with `from_functions` or, in continuous time, with `from_rates`. The
    constructor makes a model of *events*, whose functions work on whole arrays of states and so
    build large models faster. In each time step the decision is taken, and then the events happen
    in order. The cost or reward of the step is the sum of their amounts and weighted counts.

    Parameters
    ----------
    start
        The start state, or a start distribution `{state: probability}`.
    decision
        A function that takes an integer array with one state in each row, and yields an `Outcome`
        for each result of each action. It may also be a `RepeatedStep`.
    events
        Functions of the same kind for the chance events. Their outcomes name no action.
    weights
        The cost or reward of one unit of each named count.
    maximize
        Whether the outcomes give rewards instead of costs.
    discount, horizon
        The discount factor of one time step, and the default number of time steps.
    terminal
        A function that gives the values at horizon 0, for an array of states.
    absorbing
        A function that marks the end states in an array of states. The process stays in an end
        state at no cost.
    variables
        A name for each entry of a state.
    labels
        Names for sets of states, each with a function that marks them in an array of states.
    clock, per
        These are only for `from_functions`.
    """

    start: Any
    decision: Event | RepeatedStep | Functions
    events: Sequence[Event] = ()
    weights: Mapping[str, Number] = field(default_factory=dict)
    maximize: bool = False
    discount: Number = 1
    terminal: Callable[[Any], Any] | None = None
    absorbing: Callable[[Any], Any] | None = None
    variables: Sequence[str] = ()
    horizon: Horizon | None = None
    labels: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)
    clock: str | None = None
    per: str | None = None

    @staticmethod
    def from_functions(
        start: Any,
        actions: Callable[[Any], Iterable[Any]],
        outcomes: Callable[[Any, Any], Iterable[tuple[Any, Any, Any]]],
        *,
        maximize: bool = False,
        absorbing: Callable[[Any], bool] | None = None,
        discount: Number = 1,
        terminal: Callable[[Any], Number] | None = None,
        horizon: Horizon | None = None,
        variables: Sequence[str] = (),
        weights: Mapping[str, Number] | None = None,
        labels: Mapping[str, Callable[[Any], bool]] | None = None,
        clock: str | None = None,
        per: str | None = None,
    ) -> "Model":
        """A model from plain functions, each of which takes one state.

        Parameters
        ----------
        start
            A state: an int, a string, or a tuple of them. A named tuple names its variables.
            `{state: probability}` is a start distribution.
        actions
            `actions(state)` gives the state's actions: numbers, strings, or tuples of them.
        outcomes
            `outcomes(state, action)` gives `(probability, next_state, cost)` triples.
        maximize
            Whether the outcomes give rewards instead of costs.
        absorbing
            `absorbing(state)` says whether it is an end state, in which the process stays at no
            cost.
        discount, horizon
            The discount factor of one time step, and the default number of time steps.
        terminal
            `terminal(state)` gives the state's value when no time step is left.
        variables
            A name for each entry of a state.
        weights
            The cost or reward of one unit of each named count, as in `{"lost": 100}`. An outcome
            may then give a dict of counts, such as `{"lost": 1}`, in place of its cost.
        labels
            Names for sets of states, each with its predicate. A goal is given by such a name.
        clock
            The variable that rises by 1 in every time step. The model is then solved once, and
            each state has its own horizon: `horizon` less the value of that variable.
        per
            For a semi-Markov model: the named count that says how long a step lasts. The horizon is
            then infinite, and averages are per unit of that count.

        Returns
        -------
        Model
            Its functions are called, and checked, by `build`.

        Examples
        --------
        >>> import mdpbuild
        >>> def outcomes(wear, action):
        ...     return [(1, 0, 5)] if action == "mend" else [(1, min(wear + 1, 9), wear)]
        >>> model = mdpbuild.Model.from_functions(0, lambda wear: ["run", "mend"], outcomes)
        >>> mdpbuild.solve(mdpbuild.build(model), horizon=3).value()
        3.0
        """
        return Model(
            start=start,
            decision=Functions(actions, outcomes),
            maximize=maximize,
            absorbing=absorbing,
            discount=discount,
            terminal=terminal,
            horizon=math.inf if per is not None and horizon is None else horizon,
            variables=variables,
            weights=weights or {},
            labels=labels or {},
            clock=clock,
            per=per,
        )

    @staticmethod
    def from_rates(
        start: Any,
        actions: Callable[[Any], Iterable[Any]],
        rates: Callable[[Any, Any], Iterable[tuple[Any, Any, Any]]],
        running: Callable[[Any, Any], Any] | None = None,
        discount_rate: Number = 0,
        *,
        maximize: bool = False,
        absorbing: Callable[[Any], bool] | None = None,
        variables: Sequence[str] = (),
        weights: Mapping[str, Number] | None = None,
        labels: Mapping[str, Callable[[Any], bool]] | None = None,
    ) -> "Model":
        """A model in continuous time, with an infinite horizon. Averages are per unit of time.

        `build` uniformises it. With U above every state's total rate, a time step makes each
        transition with probability rate / U, and costs (running + sum of rate * lump) / (U +
        discount_rate). The discount factor of a time step is U / (U + discount_rate). No value
        depends on U.

        Parameters
        ----------
        start, actions, maximize, absorbing, variables, weights, labels
            As for `from_functions`.
        rates
            `rates(state, action)` gives `(rate, next_state, cost)` triples, or none. The cost is
            paid once, when the transition occurs.
        running
            `running(state, action)` gives a cost or reward per unit of time.
        discount_rate
            A cost or reward at time t is weighted by `exp(-discount_rate * t)`.

        Returns
        -------
        Model

        Examples
        --------
        A queue with room for two, arrivals at rate 1 and service at rate 2 holds 4/7 on average:

        >>> import mdpbuild
        >>> def rates(n, action):
        ...     return [(1, min(n + 1, 2), 0), (2, max(n - 1, 0), 0)]
        >>> model = mdpbuild.Model.from_rates(0, lambda n: ["serve"], rates, lambda n, action: n)
        >>> mdpbuild.solve(mdpbuild.build(model), solver="exact").average()
        Fraction(4, 7)
        """
        return Model(
            start=start,
            decision=Rates(actions, rates, running, discount_rate),
            maximize=maximize,
            absorbing=absorbing,
            horizon=math.inf,
            variables=variables,
            weights=weights or {},
            labels=labels or {},
        )

    @cached_property
    def start_distribution(self) -> dict[Label, Fraction] | None:
        """The states with a positive probability of being the first, if `start` is a mapping."""
        return to_distribution(self.start) if isinstance(self.start, Mapping) else None

    @property
    def start_states(self) -> list[Any]:
        """The states in which a run may start."""
        return list(self.start_distribution or [self.start])

    @cached_property
    def first_start(self) -> Any:
        """The first of those. It shows the form of a state, and its relative value is 0."""
        return self.start_states[0]

    def check_starts(self, starts: Array) -> None:
        """Raise `InputError` for start vectors that the model has no meaning for."""

    def size(self, starts: Array) -> Size | None:
        """Upper bounds on what is reachable from `starts`, if the model knows them."""
        return None

    def scenario(self) -> Mapping[str, Any] | None:
        """The parameters that the model was made from, as JSON data, for exports to carry."""
        return None


def to_distribution(given: Mapping[Any, Any]) -> dict[Label, Fraction]:
    """A checked start distribution, without the states that have the probability 0."""
    if not given:
        raise InputError("the start distribution is empty. Write it as {state: probability}.")
    found: dict[Label, Fraction] = {}
    for key, written in given.items():
        state = to_label(key)
        name = f"the probability of starting in state {label_text(state)}"
        probability = to_fraction(written, name)
        if probability < 0:
            raise InputError(f"{name} is {float(probability):.12g}, and cannot be negative")
        if probability:
            found[state] = probability
    if len(set(map(spelt_plainly, found))) < len(found):
        raise InputError("the start distribution names one state twice, in two spellings")
    total = sum(found.values(), Fraction(0))
    if abs(total - 1) > _SUM_TOLERANCE:
        raise InputError(
            f"the probabilities of the start distribution sum to {float(total):.12g}, not 1. "
            "If they are weights, divide each by their sum."
        )
    return {state: probability / total for state, probability in found.items()}


Ranges = Mapping[str, Any] | Iterable[tuple[str, Any]]
"""For each variable `(low, high)`, or the text `low:high`."""


@dataclass(frozen=True)
class Box:
    """A truncation: for some variables, the name, the lowest value and the highest.

    A successor outside it moves to its nearest point.
    """

    ranges: tuple[tuple[str, Any, Any], ...]

    def __str__(self) -> str:
        return " ".join(f"{name}={low}:{high}" for name, low, high in self.ranges)

    def to_dict(self) -> dict[str, list[int]]:
        return {name: [low, high] for name, low, high in self.ranges}

    def widened(self, share: float = 1) -> "Box":
        """The box with each end moved out by that share of `high - low`, and by 1 at least."""
        margins = (max(int(share * (high - low)), 1) for _, low, high in self.ranges)
        pairs = zip(self.ranges, margins, strict=True)
        return Box(tuple((name, low - more, high + more) for (name, low, high), more in pairs))

    def columns(self, variables: Sequence[str]) -> list[tuple[int, Any, Any]]:
        """The ranges, with the place of each variable among `variables` for its name."""
        return [(column_of(name, variables), low, high) for name, low, high in self.ranges]


def column_of(name: str, variables: Sequence[str]) -> int:
    if name not in variables:
        if variables:
            hint = suggestion(name, variables)
        else:
            hint = "Name the entries of its states with variables=[...]."
        raise InputError(f"the model has no variable {name[:60]!r}. {hint}")
    return list(variables).index(name)


def to_box(given: Box | Ranges | None, option: str, may_be_open: bool = False) -> Box | None:
    """The box that an `option` gives. With `may_be_open`, an end may be left out: `n=:15`."""
    if isinstance(given, Box) or not given:
        return given or None  # type: ignore[return-value]
    try:
        items = given.items() if isinstance(given, Mapping) else given
        pairs = [(str(name), ends) for name, ends in items]
    except (TypeError, ValueError):
        raise InputError(f'{option} must map variables to ranges, as in {{"n": (0, 50)}}') from None
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"{option} names a variable twice")
    return Box(tuple((name, *_ends(ends, f"{option} {name}", may_be_open)) for name, ends in pairs))


def _ends(given: Any, place: str, may_be_open: bool) -> tuple[Any, Any]:
    ends = given.replace("..", ":").split(":") if isinstance(given, str) else given
    ends = list(ends) if isinstance(ends, tuple | list) else [ends]
    if may_be_open and len(ends) == 1:
        ends = [ends[0], ends[0]]  # `n=5` means `n=5:5`.
    if len(ends) != 2:
        raise InputError(f"{place}: a range has two ends, as in 0:50, and {given!r:.40} has not")

    def to_end(end: Any, if_open: float) -> Any:
        if may_be_open and end in ("", None):
            return if_open
        return to_integer(end, f"{place}: each end", -(2**31))

    low = to_end(ends[0], -math.inf)
    high = to_end(ends[1], math.inf)
    if low > high:
        raise InputError(f"{place}: a range goes from low to high, not from {low} to {high}")
    return low, high
