"""A sweep: every combination of the varied values, with every policy."""

import hashlib
import itertools
import json
import math
import os
import random
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

from mdpbuild._support.files import located, open_binary
from mdpbuild._support.usercode import is_reference, source_of
from mdpbuild.errors import InputError
from mdpbuild.mdp import MDP
from mdpbuild.policies.instance import Instance, instance_of
from mdpbuild.policies.naming import to_policy
from mdpbuild.policies.results import Evaluation
from mdpbuild.problems.grid import Axis, Varied, require_rows, to_axes
from mdpbuild.problems.parameters import value_text
from mdpbuild.problems.problem import Problem
from mdpbuild.sweeping.imports import imported_digests

RowFigures = dict[str, float | None]

_POINTS_TRIED = 2000
_RESERVED = ("policy", "value", "average", "gap", "wider", "row_id", "error")


class Row(NamedTuple):
    """`point` has the text of a value for each axis."""

    point: tuple[str, ...]
    policy: str


class Given(NamedTuple):
    """A policy as the user gave it. A file is read once, so that no worker needs it."""

    policy: Any
    contents: bytes | None
    file: str | None


@dataclass(frozen=True)
class Sweep:
    """`base` holds what stays fixed, and `code` is the contents of its family's `file.py`.

    `figures` maps each column to its field of an `Evaluation`, or to `count:` and a counter.
    """

    base: Problem
    axes: tuple[Axis, ...]
    policies: Mapping[str, Given]
    state: object = None
    code: bytes | None = None
    figures: Mapping[str, str] = field(default_factory=dict)
    amount: str = "cost"
    """What the model's values are: a cost, a reward or a chance."""
    maximize: bool = False

    @classmethod
    def of(cls, base: Problem, varied: Varied, policies: Any, state: object = None) -> Self:
        """Check all that the points share.

        What is wrong with only some of them fails those later.
        """
        if not (axes := to_axes(base, varied)):
            raise InputError('a sweep needs something to vary, as in vary={"price": [1, 2]}')
        named = _named(policies, base.family.own_instance or Instance)
        require_rows(math.prod(len(axis.values) for axis in axes) * len(named), "this sweep")
        name = base.family.name
        code = source_of(name) if base.family.files and is_reference(name) else None
        sweep = cls(base, axes, named, state, code).prepared()
        instance, maximize = sweep._a_valid_instance(name)
        amount = "chance" if base.probability else "reward" if maximize else "cost"
        return replace(sweep, figures=sweep.columns(instance), amount=amount, maximize=maximize)

    def prepared(self) -> Self:
        """The sweep as a subject wants it, once it has been checked."""
        return self

    @cached_property
    def rows(self) -> list[Row]:
        points = itertools.product(*(axis.texts for axis in self.axes))
        return [Row(point, policy) for point in points for policy in self.policies]

    def values(self, number: int) -> list[Any]:
        """The value of each axis in the row of that number."""
        values, number = [], number // len(self.policies)
        for axis in reversed(self.axes):
            number, place = divmod(number, len(axis.values))
            values.append(axis.values[place])
        return values[::-1]

    def problem(self, number: int) -> Problem:
        return self.base.at(zip((axis.key for axis in self.axes), self.values(number), strict=True))

    def place(self, point: Sequence[str]) -> str:
        return ", ".join(f"{a.name}={value}" for a, value in zip(self.axes, point, strict=True))

    @property
    def axis_columns(self) -> list[str]:
        return [f"parameter:{a.name}" if a.name in _RESERVED else a.name for a in self.axes]

    def columns(self, instance: Instance) -> dict[str, str]:
        """A counter that has the name of another column is called `count:NAME`."""
        own = ["value", "average", "gap"]
        if self.base.as_cut:
            own.append("wider")
        if self.base.subject_to:
            own.append("feasible")
        taken = {*own, *_RESERVED, *self.axis_columns}
        counters = {f"count:{n}" if n in taken else n: f"count:{n}" for n in instance.counter_names}
        return {**{name: name for name in own}, **counters}

    def figures_of(self, result: Evaluation) -> RowFigures:
        return {
            column: result.counters.get(name[6:]) if ":" in name else getattr(result, name)
            for column, name in self.figures.items()
        }

    def quantity(self, column: str) -> str:
        """What a plot calls the column `value` or `average`."""
        if self.base.probability:
            return f"chance of reaching {self.base.goal_text}"
        return f"{'expected total' if column == 'value' else 'average'} {self.amount}"

    @property
    def aim(self) -> str:
        """What `optimal` and `gap` mean, if that is not the model's own objective."""
        if not self.base.probability:
            return ""
        return f"Here optimal means the {'greatest' if self.maximize else 'least'} chance."

    @cached_property
    def row_ids(self) -> list[str]:
        """Each tells its row from any other by everything that can change it, but not the grid."""
        return self._row_ids(with_imports=True)

    def _row_ids(self, with_imports: bool) -> list[str]:
        base, fixed = self.base, self.base.family.parameters(self.base.changes)
        facts = [
            self._model_digest(),
            {key: value_text(getattr(fixed, key)) for key, _ in base.changes},
            [axis.key for axis in self.axes],
            str([base.horizon, base.discount, base.goal, base.probability, base.maximize]),
            str([base.within, base.grow, self.state]),
            *base.avoid,
            *base.subject_to,
        ]
        files = {name: digest(code_of(each)) for name, each in self.policies.items()}
        if with_imports:
            for path in base.family.files:
                facts += imported_digests(located(path))
            for name, each in self.policies.items():
                files[name] += "".join(imported_digests(each.file))
        if base.within and not (base.grow or base.as_cut):
            facts.append("converged")  # Such rows must never be mixed with the truncated model's.
        shared = digest(facts)
        return [f"r{digest([shared, *row, files[row.policy]], 16)}" for row in self.rows]

    def earlier_ids(self, lines: Sequence[Sequence[str]]) -> dict[str, int]:
        """The ids that rows of this sweep had in a smaller one, which wrote these `lines`.

        A table from a release whose ids left out imported modules has such ids too.
        """
        return {row_id: number for number, row_id in enumerate(self._row_ids(with_imports=False))}

    def _model_digest(self) -> str:
        family = self.base.family
        found = hashlib.sha256(family.name.rpartition(":")[2].encode() * (not family.is_file))
        for path in family.files:
            if os.path.isfile(located(path)):
                with open_binary(path) as stream:
                    found.update(hashlib.file_digest(stream, "sha256").digest())  # type: ignore[call-overload]
        if family.is_file and isinstance(mdp := self.base.model, MDP):  # Options chose its rewards.
            found.update(mdp.pair_costs(mdp.decision.pairs()).tobytes())
            found.update(repr((mdp.maximize, mdp.actions)).encode())
        return found.hexdigest()

    def _a_valid_instance(self, name: str) -> tuple[Instance, bool]:
        """One whose model can be made, and whether that maximises."""
        first, numbers = None, range(0, len(self.rows), len(self.policies))
        for number in [0, *random.Random(0).sample(numbers, min(len(numbers), _POINTS_TRIED))]:
            try:
                return (
                    instance := instance_of(self.problem(number), self.state)
                ), instance.problem.model.maximize
            except InputError as error:
                place = f"{name} with {self.place(self.rows[number].point)}"
                first = first or (
                    error if name and error.place.startswith(name) else error.at(place)
                )
        assert first
        raise first


def sweep_of(base: Problem, varied: Varied, policies: Any, state: object = None) -> Sweep:
    return (base.family.own_sweep or Sweep).of(base, varied, policies, state)


def digest(facts: object, length: int = 12) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:length]


def _named(policies: Any, kind: type[Instance]) -> dict[str, Given]:
    """A mapping names its policies. In a list, each has its own name."""
    if isinstance(policies, str | os.PathLike) or not isinstance(policies, Iterable):
        policies = [policies]
    pairs = policies.items() if isinstance(policies, Mapping) else [(None, p) for p in policies]
    named: dict[str, Given] = {}
    for label, given in pairs:
        policy = to_policy(given, kind)
        name = policy.name if label is None else str(label)
        if name in named and not isinstance(given, str):
            raise InputError(
                f'two policies are called {name}. Name them, as in {{"mine": policy}}.'
            )
        named[name] = Given(given, policy.contents, policy.file)
    if not named:
        raise InputError("a sweep needs a policy")
    return named


def code_of(policy: Given) -> str | None:
    """The contents of a policy's file, or of its module's."""
    if policy.contents is None and policy.file and os.path.isfile(policy.file):
        with open_binary(policy.file) as stream:
            return stream.read().hex()
    return policy.contents.hex() if policy.contents else None
