"""A sweep: every combination of the varied values, with every policy."""

import hashlib
import itertools
import json
import math
import os
import random
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

from mdpbuild._support.files import located, open_binary
from mdpbuild._support.usercode import is_reference, source_of
from mdpbuild.errors import InputError
from mdpbuild.matrices.labels import label_text
from mdpbuild.mdp import MDP
from mdpbuild.policies.first_action import first_action, require_one_start
from mdpbuild.policies.instance import Instance, instance_kind, instance_of
from mdpbuild.policies.keywords import with_values_to_try
from mdpbuild.policies.naming import split_label, unlabelled_policy
from mdpbuild.policies.results import Evaluation
from mdpbuild.problems.grid import Axis, Varied, require_rows, to_axes
from mdpbuild.problems.parameters import value_text
from mdpbuild.problems.problem import Problem
from mdpbuild.sweeping.imports import imported_digests

RowFigures = dict[str, Any]
"""Each is a number or None, but for `feasible`, `at_end`, `action` and a tuned key's value."""

_COUNT = "count:"
TUNED = "tuned:"
ACTION = "action"
_STATE = "state"
_POINTS_TRIED = 2000
"""How many parameter settings are tried, before a sweep is refused for having no valid one."""
_RESERVED = ("policy", "value", "average", "gap", "relative_gap", "wider", "row_id", "error")


class Row(NamedTuple):
    """`point` has the text of a value for each axis."""

    point: tuple[str, ...]
    policy: str


class Given(NamedTuple):
    """A policy as the user gave it. A file is read once, so that no worker needs it."""

    policy: Any
    contents: bytes | None
    file: str | None
    to_try: Mapping[str, tuple[Any, ...]] = {}
    """The values that each of its keyword parameters is tuned over."""
    is_labelled: bool = False


@dataclass(frozen=True)
class Sweep:
    """`base` holds what stays fixed, and `code` is the contents of its family's `file.py`.

    `figures` maps each column to its field of an `Evaluation`, to `count:` and a counter, or
    to `tuned:` and a key.
    """

    base: Problem
    axes: tuple[Axis, ...]
    policies: Mapping[str, Given]
    state: object = None
    code: bytes | None = None
    figures: Mapping[str, str] = field(default_factory=dict)
    amount: str = "cost"
    """What the model's values are: a cost, a reward or a probability."""
    maximize: bool = False
    added: tuple[str, ...] = ()
    """The columns that it has only because they were asked for."""
    varies_state: bool = False
    """Whether the last axis is no parameter, but lists the several initial states of a file."""

    @classmethod
    def of(
        cls,
        base: Problem,
        varied: Varied,
        policies: Any,
        state: object = None,
        tune: Varied | None = None,
    ) -> Self:
        """Check all that the points share.

        What is wrong with only some of them fails those later.
        """
        if not (axes := to_axes(base, varied)):
            raise InputError('a sweep needs something to vary, as in vary={"price": [1, 2]}')
        named = _named(policies, instance_kind(base.family), tune)
        starts = base.separate_starts() if state is None else [state]
        settings = math.prod(len(axis.values) for axis in axes)
        require_rows(settings * len(starts) * len(named), "this sweep")
        name = base.family.name
        code = source_of(name) if base.family.files and is_reference(name) else None
        shared = base.family.for_sweep(base, [axis.key for axis in axes])
        varies_state = len(starts) > 1
        if varies_state:
            axes = (*axes, Axis(_STATE, _STATE, tuple(starts), tuple(map(label_text, starts))))
        sweep = cls(shared, axes, named, state, code, varies_state=varies_state)
        instance, maximize = sweep._a_valid_instance(name)
        amount = "reward" if maximize else "cost"
        if base.probability:
            amount = "probability"
        return replace(sweep, figures=sweep.columns(instance), amount=amount, maximize=maximize)

    @cached_property
    def rows(self) -> list[Row]:
        points = itertools.product(*(axis.texts for axis in self.axes))
        return [Row(point, policy) for point in points for policy in self.policies]

    def values(self, number: int) -> list[Any]:
        """The value of each axis in the row of that number."""
        values = []
        number //= len(self.policies)
        for axis in reversed(self.axes):
            number, place = divmod(number, len(axis.values))
            values.append(axis.values[place])
        return values[::-1]

    def problem(self, number: int) -> Problem:
        keys = (axis.key for axis in self.parameter_axes)
        return self.base.at(zip(keys, self.values(number), strict=False))

    def start(self, number: int) -> object:
        """The state that a row starts from, or None for the model's own start."""
        return self.values(number)[-1] if self.varies_state else self.state

    @property
    def parameter_axes(self) -> tuple[Axis, ...]:
        return self.axes[:-1] if self.varies_state else self.axes

    def place(self, point: Sequence[str]) -> str:
        return ", ".join(f"{a.name}={value}" for a, value in zip(self.axes, point, strict=True))

    @property
    def axis_columns(self) -> list[str]:
        return [f"parameter:{a.name}" if a.name in _RESERVED else a.name for a in self.axes]

    def columns(self, instance: Instance) -> dict[str, str]:
        """A counter that has the name of another column is called `count:NAME`.

        Such a tuned key is called `tuned:KEY`.
        """
        figures, counts = instance.table_figures()
        own = list(figures)
        if self.base.as_cut:
            own.append("wider")
        if self.base.subject_to:
            own.append("feasible")
        keys = dict.fromkeys(key for each in self.policies.values() for key in each.to_try)
        search = ["at_end", "unstable"] if keys else []
        taken = {*own, *search, *_RESERVED, *self.axis_columns}
        columns = {name: name for name in own}
        for key in keys:
            is_taken = key in taken or key in instance.counter_names
            columns[f"{TUNED}{key}" if is_taken else key] = f"{TUNED}{key}"
        columns |= {name: name for name in search}
        for name in counts:
            column = f"{_COUNT}{name}" if name in taken else name
            columns[column] = f"{_COUNT}{name}"
        return columns

    @property
    def optional_columns(self) -> dict[str, str]:
        """Those that it lacks unless they are asked for: the start's action, and perhaps gaps."""
        others = [*self.axis_columns, *(c for c, name in self.figures.items() if name != ACTION)]
        is_taken = ACTION in map(str.casefold, others)  # A table's header may be in any case.
        action = f"start:{ACTION}" if is_taken else ACTION
        columns = {"gap": "gap", "relative_gap": "relative_gap", action: ACTION}
        return {column: name for column, name in columns.items() if column not in self.figures}

    def with_columns(self, wanted: Collection[str]) -> Self:
        """The sweep with those of its optional columns that are `wanted`. Gaps come together."""
        if "gap" in wanted or "relative_gap" in wanted:
            wanted = {*wanted, "gap", "relative_gap"}
        new = {column: name for column, name in self.optional_columns.items() if column in wanted}
        if not new:
            return self
        if ACTION in new.values() and self.state is None:
            instance, _ = self._a_valid_instance(self.base.family.name)
            require_one_start(instance)
        return replace(self, figures={**self.figures, **new}, added=(*self.added, *new))

    def figures_of(self, result: Evaluation) -> RowFigures:
        figures: RowFigures = {}
        for column, name in self.figures.items():
            if name.startswith(_COUNT):
                figures[column] = result.counters.get(name.removeprefix(_COUNT))
            elif name.startswith(TUNED):
                figures[column] = result.tuned.get(name.removeprefix(TUNED))
            elif name == ACTION:
                figures[column] = first_action(result._trial)
            elif name == "at_end":
                figures[column] = result.tuning and (" ".join(result.tuning.at_end) or None)
            elif name == "unstable":
                figures[column] = result.tuning and result.tuning.unstable
            else:
                figures[column] = getattr(result, name)
        return figures

    def quantity(self, column: str) -> str:
        """What a plot calls the column `value` or `average`."""
        if self.base.probability:
            return f"probability of reaching {self.base.goal_text}"
        return f"{'expected total' if column == 'value' else 'average'} {self.amount}"

    @property
    def aim(self) -> str:
        """What `optimal` and `gap` mean, if that is not the model's own objective."""
        if not self.base.probability:
            return ""
        return f"Here optimal means the {'greatest' if self.maximize else 'least'} probability."

    @cached_property
    def row_ids(self) -> list[str]:
        """Each tells its row from any other by everything that can change it, but not the grid."""
        return self.ids(with_imports=True)

    def ids(self, with_imports: bool) -> list[str]:
        """Stored tables hold these ids, so what goes into them must stay as it is."""
        base = self.base
        facts = [
            self._model_digest(),
            base.family.fixed_values(base.changes),
            [axis.key for axis in self.axes],
            str([base.horizon, base.discount, base.goal, base.probability, base.maximize]),
            str([base.within, base.grow, self.state]),
            *base.avoid,
            *base.subject_to,
        ]
        files = {name: digest(code_of(each)) for name, each in self.policies.items()}
        for name, each in self.policies.items():
            if each.to_try:
                files[name] += digest({k: [*map(value_text, v)] for k, v in each.to_try.items()})
            if each.is_labelled:  # The label no longer says which policy it is.
                files[name] += digest(each.policy)
        if with_imports:
            for path in base.family.files:
                facts += imported_digests(located(path))
            for name, each in self.policies.items():
                files[name] += "".join(imported_digests(each.file))
        if base.within and not (base.grow or base.as_cut):
            facts.append("converged")  # Such rows must never be mixed with the truncated model's.
        shared = digest(facts)
        return [f"r{digest([shared, *row, files[row.policy]], 16)}" for row in self.rows]

    def _model_digest(self) -> str:
        family = self.base.family
        found = hashlib.sha256()
        if not family.is_file:  # Only the function's name counts, since its file may be moved.
            found.update(family.name.rpartition(":")[2].encode())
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
        settings = range(0, len(self.rows), len(self.policies))
        sample = random.Random(0).sample(settings, min(len(settings), _POINTS_TRIED))
        errors = []
        for number in [0, *sample]:
            try:
                instance = instance_of(self.problem(number), self.start(number))
                return instance, instance.problem.model.maximize
            except InputError as error:
                errors.append(error)
        if name and errors[0].place.startswith(name):
            raise errors[0]
        raise errors[0].at(f"{name} with {self.place(self.rows[0].point)}")


def sweep_of(
    base: Problem, varied: Varied, policies: Any, state: object = None, tune: Varied | None = None
) -> Sweep:
    return Sweep.of(base, varied, policies, state, tune)


def digest(facts: object, length: int = 12) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:length]


def _named(policies: Any, kind: type[Instance], tune: Varied | None) -> dict[str, Given]:
    """A mapping names its policies. In a list, each has its label or else its own name."""
    if isinstance(policies, str | os.PathLike) or not isinstance(policies, Iterable):
        policies = [policies]
    pairs = list(policies.items() if isinstance(policies, Mapping) else map(split_label, policies))
    if not pairs:
        raise InputError("a sweep needs a policy")
    found = with_values_to_try([unlabelled_policy(given, kind) for _, given in pairs], tune)
    named: dict[str, Given] = {}
    meanings: dict[str, str] = {}
    for (label, given), policy in zip(pairs, found, strict=True):
        name = policy.name if label is None else str(label)
        is_repeat = isinstance(given, str) and meanings.get(name) == policy.name
        if name in named and not is_repeat:
            raise InputError(
                f"two policies are called {name}. Name them, as in Mine=rules.py:rule or, in "
                'Python, {"mine": policy}.'
            )
        meanings[name] = policy.name
        is_labelled = label is not None and isinstance(given, str)
        named[name] = Given(given, policy.contents, policy.file, policy.to_try, is_labelled)
    return named


def code_of(policy: Given) -> str | None:
    """The contents of a policy's file, or of its module's."""
    if policy.contents is None and policy.file and os.path.isfile(policy.file):
        with open_binary(policy.file) as stream:
            return stream.read().hex()
    return policy.contents.hex() if policy.contents else None
