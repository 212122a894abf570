"""A policy from a table, as `solve --table`, another program or a spreadsheet saved it."""

import io
import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mdpbuild._support.numerals import Horizon, rounding_slack, to_fraction, to_integer
from mdpbuild._support.text import plural
from mdpbuild.answers.columns import Columns
from mdpbuild.answers.sheets import array_suffix, named_arrays
from mdpbuild.answers.table import open_table
from mdpbuild.errors import InputError, warn
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.factors import ROW_TOLERANCE
from mdpbuild.matrices.labels import Label, entries_of, label_text
from mdpbuild.mdp import MDP
from mdpbuild.policies.answers import ActionEntries
from mdpbuild.policies.instance import Instance
from mdpbuild.policies.lookups import array_plan, require_answers
from mdpbuild.policies.rounding import chance_rounding
from mdpbuild.policies.rules import Plan, Recorder, Rule
from mdpbuild.problems.problem import Problem

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".npy", ".npz", ".mat")


class _PolicyColumns(Columns):
    """The columns of a policy. It is followed at any parameters, whatever it was made for."""

    answers = ("action",)
    reads_parameters = False

    def __init__(self, instance: Instance) -> None:
        super().__init__(instance.problem, instance.mdp.states)
        self._mdp = instance.mdp

    def built(self, settings: Mapping[str, str]) -> MDP:
        return self._mdp

    def state(self, cells: Sequence[str], problem: Problem) -> Label:
        state = super().state(cells, problem)
        for entry in entries_of(state) if self._mdp.states.vectors is not None else ():
            if not isinstance(entry, int):
                to_integer(entry, "each entry of a state")
        return state


class _Row(NamedTuple):
    """An action in a table. `state` is a position in the MDP, and `chance` is as written."""

    line: int
    state: int
    action: str
    chance: str


def table_plan(source: Any, instance: Instance) -> Plan:
    """The plan in a file's contents or a frame. It may lack states that it never reaches."""
    if array_suffix(source) == ".npy":
        arrays = named_arrays(io.BytesIO(source), ".npy", lone="")
        if (lone := arrays.get("")) is not None:
            return array_plan(lone, instance)
    stages = rows_by_horizon(source, instance)
    horizon = instance.horizon
    used = table_horizons(stages, horizon)
    recorder = Recorder(instance.mdp)
    gaps = []
    for stage, left in enumerate(used, 1):
        rule, missing = _rule(stages[left], instance)
        recorder.add(stage, rule)
        gaps.append(missing)
    rounding = chance_rounding({row.chance for left in used for row in stages[left]})
    plan = replace(recorder.plan(horizon), rounding=rounding)
    last = len(used)
    if any(missing.any() for missing in gaps):
        require_answers(instance, plan, lambda left: gaps[int(min(left, last)) - 1], last == 1)
    return plan


def table_horizons(named: Collection[Horizon], horizon: Horizon) -> Sequence[Horizon]:
    """Which of the horizons that a table has `named` make up a policy for `horizon`, ascending.

    Rows for an infinite horizon are a stationary policy. Rows for a finite one say what to do with
    so many stages left, and nothing about any other stage.
    """
    if math.inf in named and (len(named) == 1 or horizon == math.inf):
        return [math.inf]
    lacking: Horizon = math.inf
    if horizon < math.inf:
        lacking = next(left for left in itertools.count(1) if left not in named)
        if lacking > horizon:
            return range(1, int(horizon) + 1)
    wanted = "--horizon inf" if horizon == math.inf else f"--horizons 1:{horizon}"
    raise InputError(
        f"the table has rows for horizon {max(named)}, but none for {lacking}, so it is no policy "
        f"for horizon {horizon}. Give the missing rows, as solve {wanted} --table does. To use "
        "the same actions at every time step, leave the column horizon out."
    )


def _rule(rows: Sequence[_Row], instance: Instance) -> tuple[Rule, Array]:
    def name(row: _Row) -> str:
        return f"state {label_text(instance.mdp.states[row.state])}"

    is_random = any(row.chance for row in rows)
    distinct: dict[object, _Row] = {}
    for row in rows:
        first = distinct.setdefault((row.state, row.action) if is_random else row.state, row)
        if (first.action, first.chance) != (row.action, row.chance):
            raise InputError(
                f"line {row.line}: {name(row)} has another answer in line {first.line}. A random "
                "policy needs a column probability, and one that changes a column horizon."
            )
    rows = list(distinct.values())
    entries = ActionEntries(
        np.array([row.state for row in rows], np.int64), [row.action for row in rows]
    )
    if is_random:
        texts = defaultdict(list)
        for row in rows:
            texts[row.state].append(row.chance)
        slack = {state: rounding_slack(each) + ROW_TOLERANCE for state, each in texts.items()}
        chances = np.array([float(to_fraction(row.chance or 1)) for row in rows])
        entries = entries._replace(
            chances=chances, slack=np.array([slack[row.state] for row in rows])
        )
    return instance.answers.rule(
        entries, lambda k: f"line {rows[k].line}: for {name(rows[k])} it gives"
    )


def rows_by_horizon(source: Any, instance: Instance) -> dict[Horizon, list[_Row]]:
    """The rows for each horizon. Those without a horizon are taken to have an infinite one."""
    states = instance.mdp.states
    stages = defaultdict(list)
    unreached_lines = []
    positions: list[int] = []
    with open_table(source, _PolicyColumns(instance)) as table:
        at_chance = table.header.named.get("probability")
        for row in table:
            if row.state == len(positions):  # The table numbers states as it first meets them.
                state = next(reversed(row.group.states))
                positions.append(states.index(state) if state in states else -1)
            chance = "" if at_chance is None else row.cells[at_chance].strip().replace(",", ".")
            if chance:
                to_fraction(chance, "the probability")
            if positions[row.state] < 0:
                unreached_lines.append(row.line)
            elif row.action is not None and row.horizon != 0:
                found = _Row(row.line, positions[row.state], row.action, chance)
                stages[row.horizon or math.inf].append(found)
    if not stages:
        example = label_text(states[0])
        raise InputError(f"no row gives an action to a state of this model, such as {example}")
    if unreached_lines and not (instance.problem.within or instance.mdp.reach is not None):
        warn(
            f"the table has {plural(len(unreached_lines), 'row')} for states that the model does "
            f"not reach, from line {unreached_lines[0]}"
        )
    return stages
