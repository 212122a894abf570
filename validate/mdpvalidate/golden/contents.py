"""What a golden file holds, and the problem that it is about."""

from collections import namedtuple
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from mdpbuild._support.numerals import Horizon, Number
from mdpbuild.errors import InputError
from mdpbuild.formats.kinds import unpacked_name
from mdpbuild.formats.options import Reading
from mdpbuild.matrices.labels import Label, restored, stored_json, to_label
from mdpbuild.matrices.states import States
from mdpbuild.mdp.clocks import Countdown
from mdpbuild.model import Box
from mdpbuild.problems.family import Family
from mdpbuild.problems.model_file import ModelFile
from mdpbuild.problems.parameters import Parameters
from mdpbuild.problems.problem import Problem
from mdpbuild.sources import to_problem
from mdpvalidate.golden.fingerprint import Fingerprint
from mdpvalidate.questions import Questions

DIRECTION = "maximize-or-minimize"


@dataclass(frozen=True)
class Row:
    """One recorded answer. `near_ties` are the other actions whose loss is within the tolerance.

    `terms` is the size of what makes up the value, if far more than the value has cancelled.
    With `no_choice` the state has one action, so a solver need not give it. Without a discount, an
    infinite horizon has an `average`. Its `kind` of value may then be `relative`, which counts up
    to a constant, or `ambiguous` if there are other right relative values and other right actions.
    """

    state: Label
    horizon: Horizon
    value: float
    optimal_actions: list[Label]
    near_ties: list[Label]
    terms: float = 0
    no_choice: bool = False
    average: float | None = None
    kind: str = "total"
    value_error: float = 0
    average_error: float = 0
    """The solver's bounds on the two errors, if they come near the default tolerance."""

    @property
    def accepted(self) -> list[Label]:
        return [*self.optimal_actions, *self.near_ties]


@dataclass(frozen=True)
class Origin:
    """The model that a file was recorded from. Its `name` is only ever shown.

    `overrides` holds "discount" and `DIRECTION` if those were the user's, and not the model's own.
    """

    name: str
    maximize: bool
    discount: Number
    horizon: Horizon
    variables: tuple[str, ...]
    named_states: bool
    cost_unit: float
    overrides: tuple[str, ...]
    goal: tuple[str, ...] = ()
    probability: bool = False
    avoid: tuple[str, ...] = ()
    within: Box | None = None
    clock: str | None = None
    reading: Reading = field(default_factory=Reading)
    """How the model was read, if it is a file."""
    start: dict[Label, Fraction] | None = None
    """Its start distribution, if it has one."""

    def read_again(self, family: Family) -> Family:
        """A file of the recorded kind is read as it was then, unless the user says otherwise."""
        then = self.reading
        if then == Reading() or _suffix(family.name) != _suffix(self.name):
            return family
        if not isinstance(family, ModelFile):  # Its suffix does not show that it is a model file.
            return ModelFile(family.name, then) if then.format else family
        now = family.reading
        # A name that is given now may be meant for a table, and so replaces no recorded one.
        kept = {role: name for role, name in then.names.items() if now.may_lack(role)}
        reading = replace(
            now,
            format=now.format or then.format,
            rewards=now.rewards or then.rewards,
            number_actions=now.number_actions or then.number_actions,
            names={**then.names, **now.names, **kept},
            layout=now.layout or then.layout,
        )
        return family.read_with(**vars(reading))

    @property
    def given_discount(self) -> Number | None:
        """The discount, if it was the user's and not the model's own."""
        return self.discount if "discount" in self.overrides else None

    @property
    def countdown(self) -> Countdown | None:
        """Gives each state's own horizon, which the file stores. A `Row` holds the model's."""
        return Countdown(self.clock, self.variables, int(self.horizon)) if self.clock else None


@dataclass(frozen=True)
class Golden:
    """The contents of a golden file. Its model is code or another file, and so is not stored."""

    parameters: Any
    fingerprint: Fingerprint
    rows: list[Row]
    origin: Origin

    SECTION: ClassVar[str] = "parameters"
    """The key under which the file holds `parameters`."""

    @staticmethod
    def read_parameters(stored: Any, origin: Origin) -> tuple[Any, Callable[[Any], Label]]:
        """The parameters that were stored, and a function that reads a stored state."""
        if not isinstance(stored, dict):
            raise InputError("parameters must be an object")
        return Parameters({name: restored(each) for name, each in stored.items()}), to_label

    def stored_parameters(self) -> dict[str, Any]:
        """A value that JSON cannot hold, such as a function, is left to the family's default."""
        data = {}
        for name, value in vars(self.parameters).items():
            with suppress(TypeError):
                data[name] = stored_json(value)
        return data

    @cached_property
    def states(self) -> States:
        labels: list[Any] = list(dict.fromkeys(row.state for row in self.rows))
        variables = self.origin.variables
        if self.origin.named_states:
            with suppress(ValueError):  # A variable's name may be no identifier.
                named = namedtuple("State", variables)  # type: ignore[misc]
                for place, label in enumerate(labels):
                    if isinstance(label, tuple) and len(label) == len(variables):
                        labels[place] = named(*label)
        return States.from_labels(labels, variables)

    def questions(self, problem: Problem) -> Questions:
        position = {state: number for number, state in enumerate(self.states)}
        state = np.array([position[row.state] for row in self.rows])
        horizon = np.array([row.horizon for row in self.rows], float)
        return Questions(problem, self.states, state, horizon)

    def problem(self, family: Family | None) -> Problem:
        """The recorded problem of `family`. Without one, only its parameters can be used."""
        origin = self.origin
        if family is None:
            return Problem.of(_Recorded(origin, self.parameters), horizon=origin.horizon)
        family = origin.read_again(family)
        changes = []
        for name, value in vars(self.parameters).items():
            if name in family.defaults:
                default = family.defaults[name]
                if _differs(value, default):
                    changes.append((name, _like(value, default)))
            elif name not in origin.overrides:
                raise self.model_mismatch(family, f"which has no parameter {name!r}")
        direction = None  # Unless the user chose it, it is the model's own, and may have changed.
        if origin.probability or DIRECTION in origin.overrides:
            direction = origin.maximize
        return Problem.of(
            family,
            changes=tuple(changes),
            horizon=origin.horizon,
            discount=origin.given_discount,
            goal=origin.goal,
            probability=origin.probability,
            maximize=direction,
            within=origin.within,
            as_cut=origin.within is not None,
            avoid=origin.avoid,
        )

    def shared_problem(self, own: Problem) -> Problem:
        """The problem that one table of answers to several such files is read for."""
        return own

    def model_option(self, name: str) -> str:
        """What a command needs besides the file, in order to compute it again."""
        return f" --model {name}"

    def fixed_columns(self, header: Sequence[str]) -> tuple[str, ...]:
        """The columns of its cases that another file must have too, to share a table with it."""
        return tuple(header)

    def require_same_model(self, today: "Golden", family: Family) -> None:
        """A model may be renamed or changed. One that is renamed and unlike it is another model."""
        if self.origin.name == today.origin.name:
            return
        if self.origin.variables != today.origin.variables:
            raise self.model_mismatch(family, "which has other variables")
        if self._actions().isdisjoint(today._actions()):
            raise self.model_mismatch(family, "which has other actions")

    def _actions(self) -> set[Label]:
        return {action for row in self.rows for action in row.accepted}

    def model_mismatch(self, family: Family, clause: str) -> InputError:
        """The error for a `family` that is not the recorded model. The `clause` says why not."""
        return InputError(
            f"it was recorded from {self.origin.name}, and is of another model than "
            f"{family.name}, {clause}"
        )


class SelfContained(Golden):
    """A golden file whose stored numbers are a source by themselves, as a scenario's are."""

    SECTION = "scenario"

    @staticmethod
    def read_parameters(stored: Any, origin: Origin) -> tuple[Any, Callable[[Any], Label]]:
        if not isinstance(stored, dict) or not stored:
            raise InputError("scenario must be a non-empty object")
        problem = to_problem(stored)
        if problem.require_horizon() != origin.horizon:
            raise InputError("its model and its scenario have different horizons")
        return problem.parameters, problem.state

    def stored_parameters(self) -> dict[str, Any]:
        return dict(self.parameters.to_dict())

    def problem(self, family: Family | None) -> Problem:
        if family is not None:
            raise InputError(f"it is of an offloading scenario, and not of {family.name}")
        return to_problem(self.parameters, discount=self.origin.given_discount)

    def shared_problem(self, own: Problem) -> Problem:
        """The table's own columns must give each file's numbers in full."""
        return to_problem(None).changed(names=own.names)

    def model_option(self, name: str) -> str:
        return ""

    def fixed_columns(self, header: Sequence[str]) -> tuple[str, ...]:
        return ()

    def require_same_model(self, today: Golden, family: Family) -> None:
        """The model was made from the file, so it is no other."""


KINDS = {kind.SECTION: kind for kind in (Golden, SelfContained)}
"""The kind of golden file for each `Family.stored_as`."""


class _Recorded(Family):
    """Stands in for a family whose code is not at hand."""

    def __init__(self, origin: Origin, parameters: Parameters) -> None:
        self.name = origin.name
        self.files = ()
        self.defaults = vars(parameters)
        self.recorded_discount = origin.discount
        self._origin = origin

    def clock_of(self, made: Any) -> tuple[str, tuple[str, ...]] | None:
        return (self._origin.clock, self._origin.variables) if self._origin.clock else None

    def make(self, parameters: Any) -> Any:
        raise InputError(f"this needs the model, {self.name}. Name it with --model.")


def _suffix(name: str) -> str:
    return unpacked_name(name).suffix.lower()


def _differs(value: Any, default: Any) -> bool:
    with suppress(TypeError):
        return stored_json(value) != stored_json(default)
    return True


def _like(value: Any, default: Any) -> Any:
    """JSON gives back a tuple for a list or an array."""
    if isinstance(value, tuple) and isinstance(default, list | np.ndarray):
        return list(value) if isinstance(default, list) else np.array(value)
    return value
