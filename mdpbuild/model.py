"""How a model is described: one decision, followed by chance events."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from mdpbuild._support.numerals import Horizon, Number
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label
from mdpbuild.matrices.size import Size

AMOUNT = "amount"
"""The counter that holds plain costs or rewards. Its weight is 1."""

STAY = "stay"
"""The one action of an absorbing state."""

CONTINUOUS = (
    "a model in continuous time has no stages, so its horizon is infinite and it takes no discount "
    "for a stage. Give Model.from_rates a discount_rate instead."
)


@dataclass(frozen=True)
class Outcome:
    """One thing that may happen to a batch of states.

    `states` has one successor for each row of the batch. `probability`, `amount` and each of
    `counters` is one number, or one for each row. `amount` is a cost, or a reward if the model
    maximises. `where` masks the rows that the outcome applies to. The outcomes of a decision, and
    no others, name their `action`.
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
    """The decision how many times to take one step. The actions are 0, 1, 2, ...

    `step` gives the single, certain outcome of one more step, `where` one is possible. The whole
    decision takes effect with `probability`; otherwise no step is taken.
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
    """In continuous time, `outcomes` gives rates and `running` an amount per unit of time."""

    running: Callable[[Any, Any], Any] | None = None
    discount_rate: Number = 0


@dataclass(frozen=True, kw_only=True)
class Model:
    """A Markov decision process, before its states are enumerated.

    In each stage the `decision` is taken and then the `events` happen in order. The stage's cost
    (its reward, if `maximize`) is the sum of the amounts, plus each counter times its entry in
    `weights`. `absorbing` marks end states, which stay as they are at no cost, and `terminal` gives
    the value of a state when no stage is left. Both take a batch of states, as does each of
    `labels`, which name sets of states for a goal. `variables` names the entries of a state, and
    `horizon` is the default for solving.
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
    ) -> "Model":
        """A model from plain functions, each of which takes one state.

        Parameters
        ----------
        start
            A state: an int, a string, or a tuple of them. A named tuple names its variables.
        actions
            `actions(state)` gives the state's actions: numbers, strings, or tuples of them.
        outcomes
            `outcomes(state, action)` gives `(probability, next_state, amount)` triples.
        maximize
            Whether amounts are rewards, and not costs.
        absorbing
            Says whether a state is an end, which stays as it is at no cost.
        discount, horizon
            The factor for each stage, and the default number of stages.
        terminal
            Gives the value of a state when no stage is left.
        variables
            A name for each entry of a state.
        weights
            The price of each named count. With them an amount may be a dict of such counts.
        labels
            Names for sets of states, each with its predicate. A goal is given by such a name.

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
            horizon=horizon,
            variables=variables,
            weights=weights or {},
            labels=labels or {},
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

        `build` uniformises it. With U above every state's total rate, a stage moves by each rate
        with probability rate / U, and costs (running + sum of rate * lump) / (U + discount_rate).
        The discount of a stage is U / (U + discount_rate). No value depends on U.

        Parameters
        ----------
        start, actions, maximize, absorbing, variables, weights, labels
            As for `from_functions`.
        rates
            `rates(state, action)` gives `(rate, next_state, lump_amount)` triples, or none.
        running
            `running(state, action)` gives an amount per unit of time.
        discount_rate
            An amount at time t counts `exp(-discount_rate * t)` times.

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

    def check_starts(self, starts: Array) -> None:
        """Raise `InputError` for start vectors that the model has no meaning for."""

    def size(self, starts: Array) -> Size | None:
        """Upper bounds on what is reachable from `starts`, if the model knows them."""
        return None

    def scenario(self) -> Mapping[str, Any] | None:
        """The parameters that the model was made from, as JSON data, for exports to carry."""
        return None
