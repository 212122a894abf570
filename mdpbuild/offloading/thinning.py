"""The random baseline: it offloads a number of tasks uniform on `0..n`, picked uniformly.

With R the factor that removes one random task and W the value after the decision, a state of `n`
tasks is worth `(W + RW + ... + R^n W) / (n + 1)`. R leads to states of `n - 1` tasks, so that sum
V obeys `V = W + RV`, which takes one pass over the states in the order of their `n`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mdpbuild.builder import build
from mdpbuild.limits import count, require_memory
from mdpbuild.matrices.arrays import Array, distinct_rows, level_slices, spans, take_rows
from mdpbuild.mdp import MDP
from mdpbuild.offloading.scenario import Scenario

_BYTES_PER_STATE = 2000


@dataclass(frozen=True, eq=False)
class Thinning:
    """The random policy. With each of its states, `mdp` has all that hold some of its tasks."""

    mdp: MDP

    def expectation(self) -> Callable[[Array], Array]:
        """Maps the values after the decision to their mean over what the policy may leave."""
        tasks, removal = np.sum(self.mdp.states, axis=1), _remove_one(self.mdp)
        levels = [(level, removal[level]) for level in level_slices(tasks)]

        def expect(after: Array) -> Array:
            total = after.copy()
            for level, rows in levels:
                total[level] += rows @ total
            return total / (tasks + 1)

        return expect


def thinning(scenario: Scenario, mdp: MDP) -> Thinning:
    """Extend `mdp`, which offloads most imminent tasks only, until any task can be removed."""
    while len(wider := _with_subsets(np.array(mdp.states))) > len(mdp.states):
        mdp = build(scenario.model(), wider)
    return Thinning(mdp)


def _with_subsets(rows: Array) -> Array:
    for column in range(rows.shape[1]):
        others = rows.copy()
        others[:, column] = 0
        others, group = distinct_rows(others)
        choices = np.zeros(len(others), np.int64)
        np.maximum.at(choices, group, rows[:, column] + 1)
        total = int(choices.sum())
        job = f"picking random tasks, which reaches at least {count(total)} states,"
        require_memory(total * _BYTES_PER_STATE, job, "Leave this policy out")
        rows = take_rows(others, np.repeat(np.arange(len(others)), choices))
        rows[:, column] = spans(np.zeros_like(choices), choices)
    return rows


def _remove_one(mdp: MDP) -> Any:
    states = np.array(mdp.states)
    sources, targets, chances, tasks = [], [], [], states.sum(axis=1)
    for column in range(states.shape[1]):
        holding = np.flatnonzero(states[:, column])
        fewer = take_rows(states, holding)
        fewer[:, column] -= 1
        sources.append(holding)
        targets.append(mdp.states.find(fewer))
        chances.append(states[holding, column] / tasks[holding])
    entries = (np.concatenate(chances), (np.concatenate(sources), np.concatenate(targets)))
    return sparse.csr_array(entries, shape=(len(states), len(states)))
