"""A sweep: every combination of the varied values, with every policy."""

import hashlib
import itertools
import json
import math
import random
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from mdpbuild._support.usercode import is_reference, source_of
from mdpbuild.errors import InputError
from mdpbuild.limits import current_limits
from mdpbuild.offloading.evaluation import make_problem
from mdpbuild.offloading.policies import Problem, to_policy
from mdpbuild.offloading.settings import (
    Settings,
    Source,
    from_settings,
    long_name,
    overridden,
    read_settings,
)
from mdpbuild.offloading.sweeping.jobs import Job
from mdpbuild.sources import to_point
from mdpbuild.sweeping.axes import Axis, exact_text, require_rows, to_axis

_ROWS_TRIED = 2000


class Row(NamedTuple):
    """`point` has a value for each axis."""

    point: tuple[str, ...]
    policy: str


@dataclass(frozen=True)
class Sweep:
    """`settings` are the keys that stay fixed. `policies` maps each name to its file's contents."""

    settings: Settings
    axes: tuple[Axis, ...]
    policies: Mapping[str, bytes | None]
    state: str | None
    discount: str | None

    @cached_property
    def rows(self) -> list[Row]:
        points = itertools.product(*(axis.values for axis in self.axes))
        return [Row(point, policy) for point in points for policy in self.policies]

    @cached_property
    def fingerprint(self) -> str:
        """Tells sweeps apart by everything that can change a row."""
        facts = [
            {key: _plain(value) for key, value in self.settings.items()},
            [(axis.key, axis.values) for axis in self.axes],
            [(name, source and source.hex()) for name, source in self.policies.items()],
            _plain(self.state),
            _plain(self.discount or 1),
        ]
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:12]

    def problem(self, point: Sequence[str]) -> Problem:
        changes = zip((axis.key for axis in self.axes), point, strict=True)
        scenario = from_settings(overridden(self.settings, changes))
        return make_problem(scenario, self.state, self.discount)

    def job(self, number: int) -> Job:
        point, policy = self.rows[number]
        return Job(number, self.problem(point), policy, self.policies[policy], current_limits())

    def place(self, point: Sequence[str]) -> str:
        return ", ".join(f"{a.name}={value}" for a, value in zip(self.axes, point, strict=True))


def make_sweep(
    source: Source,
    overrides: Iterable[tuple[str, str]],
    varied: Iterable[tuple[str, str]],
    policies: Iterable[str],
    state: str | None = None,
    discount: str | None = None,
) -> Sweep:
    """Check all that the points share. What is wrong with only some of them fails those later."""
    axes = tuple(to_axis(to_point(None), name, text) for name, text in varied)
    keys = dict.fromkeys(axis.key for axis in axes)
    if len(overridden({}, keys.items())) < len(axes):
        raise InputError("--vary names one key twice, or both p and p_0")
    changes = [(long_name(key), value) for key, value in overrides]
    if both := [axis.name for axis in axes if axis.key in dict(changes)]:
        raise InputError(f"{both[0]} is given to both --set and --vary")
    settings = overridden(read_settings(source), [*changes, *keys.items()])
    fixed = {key: value for key, value in settings.items() if key not in keys}

    sources = dict(map(_named_source, policies))
    require_rows(math.prod(len(axis.values) for axis in axes) * len(sources), "this sweep")
    sweep = Sweep(fixed, axes, sources, state, discount)
    _require_a_valid_point(sweep, source)
    return sweep


def _named_source(given: str) -> tuple[str, bytes | None]:
    """A file is read once, so that every worker runs the same code and none needs the file."""
    name = to_policy(given).name
    return name, source_of(name) if is_reference(name) else None


def _require_a_valid_point(sweep: Sweep, source: Source) -> None:
    first, rows = None, sweep.rows
    for point, _ in [rows[0], *random.Random(0).sample(rows, min(len(rows), _ROWS_TRIED))]:
        try:
            sweep.problem(point)
        except InputError as error:
            first = first or type(error)(f"{source} with {sweep.place(point)}: {error}")
        else:
            return
    assert first
    raise first


def _plain(value: object) -> str:
    try:
        return exact_text(value)
    except InputError:
        return str(value)
