"""A problem: one parameter setting of a family of models, with what the user asks of it."""

import math
from dataclasses import dataclass, field, fields, replace
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any, Unpack

from mdpbuild._support.numerals import Horizon, Number, to_discount, to_horizon
from mdpbuild.errors import InputError, LimitError
from mdpbuild.formats.options import Names
from mdpbuild.matrices.labels import Label, entries_of, label_text, to_label
from mdpbuild.model import Box, Model
from mdpbuild.problems.family import Changes, Family
from mdpbuild.problems.options import Options

if TYPE_CHECKING:
    from mdpbuild.mdp import MDP
    from mdpbuild.mdp.clocks import Countdown

_OWN_KEYS = {"horizon": "horizon", "T": "horizon", "discount": "discount"}
_MOST_SEPARATE_STARTS = 100


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Problem:
    """A model together with the options that say what is asked of it.

    A problem is immutable, and making one solves nothing. Every function that takes a source takes
    a problem too. Such a function also accepts these options as keywords, which override the
    problem's.

    Parameters
    ----------
    source
        A `Model`, an `MDP`, a family of them, `"file.py:name"`, a model file, or an offloading
        scenario: a preset's name, a file, a `Scenario` or a mapping of its keys.
    parameters
        Values for some of a family's parameters.
    horizon, discount
        These replace the model's. The horizon is a number of time steps, or `math.inf`.
    goal
        The label of the states at which the run ends. `"a&b"` needs both, and a list any one.
    probability
        Whether the value is the probability of reaching the goal, in place of the cost or reward
        until then.
    avoid
        With `probability`, the label of the states in which a run has missed the goal.
    maximize
        Whether a probability, or a model file's rewards, are maximised.
    within
        The box of states to report or check, as in `{"n": (0, 50)}`. Their answers come from a
        wider box, on which they have converged.
    grow
        Treat the model as infinite: widen a truncation until the answers converge, without first
        trying to enumerate all states.
    as_cut
        Answer for the model as it is truncated to `within`: a successor outside that box moves to
        its nearest point.
    box
        For an offloading scenario: also start from each state with at most this many tasks at each
        deadline.
    subject_to
        Constraints on named counts, such as `"tx <= 0.3"`.
    format, rewards, number_actions, names, layout
        How to read a model file, as for `load`. `names` also applies to a table of answers.

    Examples
    --------
    >>> import mdpbuild
    >>> def shop(price=20):
    ...     def rates(n, admit):
    ...         return [(admit, n + 1, price), (1.25 * (n > 0), n - 1, 0)]
    ...     return mdpbuild.Model.from_rates(
    ...         0, lambda n: [1, 0], rates, lambda n, admit: -n, maximize=True, variables=["n"]
    ...     )
    >>> problem = mdpbuild.Problem(shop, parameters={"price": 10}, within={"n": (0, 6)})
    >>> mdpbuild.solve(problem).policy()
    [1, 1, 1, 1, 1, 0, 0]
    >>> round(mdpbuild.evaluate(problem, "always:1").gap, 6)
    1.243473
    """

    family: Family
    changes: tuple[tuple[str, Any], ...] = ()
    horizon: Horizon | None = None
    discount: Number | None = None
    goal: tuple[str, ...] = ()
    probability: bool = False
    maximize: bool | None = None
    within: Box | None = None
    grow: bool = False
    as_cut: bool = False
    avoid: tuple[str, ...] = ()
    subject_to: tuple[str, ...] = ()
    """Limits on named counts, as in `tx <= 0.3`."""
    depth: int | None = None
    """The stages to build, if the model is known to keep growing."""
    names: Names = field(default_factory=dict)
    """Which column is which, in a candidate's or a policy's table."""

    def __init__(self, source: Any = None, **options: Unpack[Options]) -> None:
        vars(self).update(self._read_source(source, options)._fields())

    @staticmethod
    def _read_source(source: Any, options: Options) -> "Problem":
        from mdpbuild.sources import to_problem  # It knows every kind of source.

        return to_problem(source, **options, has_table=True)

    @classmethod
    def of(cls, family: Family, **known: Any) -> "Problem":
        """The problem whose fields are `known`, as they are stored."""
        problem = object.__new__(cls)
        vars(problem).update({"family": family, "names": {}, **known})
        return problem

    def changed(self, **changes: Any) -> "Problem":
        return self.of(**{**self._fields(), **changes})

    def _fields(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def __repr__(self) -> str:
        known = {key: value for key, value in self._fields().items() if value}
        options = [f"{k}={v}" for k, v in known.items() if k not in ("family", "changes")]
        return f"Problem({', '.join([repr(str(self)), *options])})"

    def key(self, name: str) -> str:
        """The key that `name` varies: a parameter's, or else `horizon` or `discount`."""
        return self.family.find_key(name) or _OWN_KEYS.get(name) or self.family.key(name)

    def at(self, changes: Changes) -> "Problem":
        """The problem with further changes, under keys that `key` gave."""
        problem = self
        for key, value in changes:
            if self.family.find_key(key):
                problem = problem.changed(changes=(*problem.changes, (key, value)))
            elif key == "horizon":
                problem = problem.changed(horizon=to_horizon(value))
            else:
                problem = problem.changed(discount=to_discount(value))
        return problem

    @cached_property
    def parameters(self) -> Any:
        """What a candidate or a policy is given. It holds a discount that the user has set."""
        values = self.family.parameters(self.changes)
        if self.discount is None:
            return values
        return self.family.with_discount(values, float(self.discount))

    @cached_property
    def _made(self) -> "Model | MDP":
        """The model as its family gives it."""
        family = self.family.without_amounts() if self.probability else self.family
        if self.discount is not None:
            family = family.without_discount()
        return family.make(self.parameters)

    @cached_property
    def model(self) -> "Model | MDP":
        changes: dict[str, Any] = {"horizon": self.horizon, "discount": self.discount}
        changes = {key: value for key, value in changes.items() if value is not None}
        made = self._made
        if self.maximize is not None:
            changes["maximize"] = self.maximize
        is_discounted = changes.get("discount", made.discount) != 1
        if (self.goal or is_discounted) and made.horizon is None and not made.clock:
            changes.setdefault("horizon", math.inf)
        if self.discount is not None and getattr(made, "stage_rate", None):
            raise InputError("a model in continuous time takes no discount per time step")
        if not isinstance(made, Model) and made.clock and self.horizon is not None:
            from mdpbuild.mdp.clocks import until

            made = until(made, self.horizon)
        return replace(made, **changes) if changes else made

    @property
    def has_default_horizon(self) -> bool:
        """Whether the horizon is infinite only because there is a discount, and none was given."""
        if self.horizon is not None or self.goal or self.model.discount == 1:
            return False
        return self._made.horizon is None

    def require_truncatable(self) -> None:
        if (self.within or self.grow) and not isinstance(self.model, Model):
            raise InputError(
                f"--within and --grow truncate a model before it is built, and {self.family.name} "
                "is matrices already"
            )

    def at_horizon(self, horizon: Horizon) -> "Problem":
        return self.changed(horizon=horizon)

    def in_box(self, box: Box | None) -> "Problem":
        """It shares the model, since a family may make new classes of states with each call."""
        boxed = self.changed(within=box, grow=False)
        vars(boxed).update(parameters=self.parameters, model=self.model)
        return boxed

    def __str__(self) -> str:
        return ": ".join(filter(None, [self.family.name, str(self.parameters)]))

    @property
    def goal_text(self) -> str:
        before = f" before {' or '.join(self.avoid)}" if self.avoid else ""
        return " or ".join(self.goal) + before

    def require_horizon(self) -> Horizon:
        if self.horizon is not None:
            return self.horizon
        if self.model.horizon is None:
            raise InputError(
                f"{self.family.name} has no horizon of its own: give one with --horizon"
            )
        return to_horizon(self.model.horizon)

    @cached_property
    def countdown(self) -> "Countdown | None":
        """Gives each state its own horizon, if the model has a clock."""
        from mdpbuild.mdp.clocks import Countdown, end_of

        if (clock := self.family.clock_of(lambda: self.model)) is None:
            return None
        return Countdown(*clock, end_of(clock[0], self.require_horizon()))

    def horizon_from(self, state: Label | None) -> Horizon:
        """The stages to go in a state or, with None, the most in any start state."""
        if not self.countdown:
            return self.require_horizon()
        return max(map(self.countdown, self.starts if state is None else [state]))

    @property
    def start(self) -> Any:
        """The start state or, under a start distribution, the first of its states."""
        model = self.model
        return model.first_start if isinstance(model, Model) else model.states[model.starts[0]]

    @cached_property
    def start_distribution(self) -> dict[Label, Fraction] | None:
        """The probability of starting in each state, if the model has a start distribution."""
        model = self.model
        if isinstance(model, Model):
            return model.start_distribution
        if model.start_probabilities is None:
            return None
        states = (model.states[position] for position in model.starts)
        return dict(zip(states, model.start_probabilities, strict=False))

    @property
    def starts(self) -> list[Label]:
        """The states in which a run may start."""
        return list(self.start_distribution or [to_label(self.start)])

    @cached_property
    def _initial_states(self) -> list[Label]:
        """Those of a file that has several, and no probabilities for them. Otherwise none."""
        if not self.family.is_file or isinstance(mdp := self.model, Model):
            return []
        if mdp.start_probabilities or len(mdp.starts) == 1:
            return []
        return [mdp.states[position] for position in mdp.starts]

    def require_one_start(self) -> None:
        """Refuse a file with several initial states, where a result has room for only one."""
        if states := self._initial_states:
            raise InputError(
                f"{self.family.name} has several initial states, and this answer is for one. "
                f"Choose it with --state, or in Python as in state={states[0]!r}."
            )

    def separate_starts(self) -> list[Label | None]:
        """The initial states of a file that has several, or else None for the model's one start.

        A policy's figures are worked out from each of them in turn.
        """
        states = self._initial_states
        if len(states) > _MOST_SEPARATE_STARTS:
            raise LimitError(
                f"{self.family.name} has {len(states):,} initial states, and a policy is "
                f"followed from {_MOST_SEPARATE_STARTS} at most. Choose one with --state, or in "
                "Python give what load() returns, which starts in the first."
            )
        return [*states] or [None]

    def state(self, given: object) -> Label:
        """A state that the user names, in text or as a value."""
        model = self.model
        if not isinstance(model, Model) and (named := _named(model, given)) is not None:
            return named
        state = self.family.state(given, self.parameters, self.start)
        if not isinstance(model, Model) and self.family.is_file:
            # A file numbers its states, and a number is no state of several variables.
            number, *others = entries_of(state)
            if (
                not others
                and len(model.states.variables) > 1
                and number in range(len(model.states))
            ):
                return model.states[number]
        return state

    def position(self, mdp: "MDP", given: object) -> int:
        """Where a state that the user names is in `mdp`, which was built from this problem."""
        named = _named(mdp, given)
        return mdp.index(self.state(given) if named is None else named)


def _named(mdp: "MDP", given: object) -> Label | None:
    """The state that is written as `given`, among states that hold text."""
    if not isinstance(given, str) or mdp.states.vectors is not None:
        return None
    typed = given.replace(" ", "")
    found = (s for s in mdp.states if label_text(s).replace(" ", "") in (typed, f"({typed})"))
    return next(found, None)
