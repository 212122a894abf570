"""The random baseline: it offloads a number of tasks uniform on `0..n`, picked uniformly.

With R the factor that removes one random task and W the value after the decision, a state of `n`
tasks is worth `(W + RW + ... + R^n W) / (n + 1)`. R leads to states of `n - 1` tasks, so that sum
V obeys `V = W + RV`, which takes one pass over the states in the order of their `n`.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mdpbuild.builder import build
from mdpbuild.errors import LimitError
from mdpbuild.limits import count, require_memory
from mdpbuild.matrices.arrays import Array, distinct_rows, level_slices, spans, take_rows
from mdpbuild.matrices.decisions import Steps
from mdpbuild.matrices.factors import Factor
from mdpbuild.mdp import MDP
from mdpbuild.offloading.scenario import Scenario
from mdpbuild.policies.rules import MatrixFree, Plan
from mdpbuild.stepping import Move

_BYTES_PER_STATE = 2000
_BYTES_PER_ENTRY = 60


class Thinning(MatrixFree):
    """The random policy's decision, on an MDP that has all subsets of each state's tasks."""

    def decider(self, mdp: MDP) -> Callable[[Array], Array]:
        """Maps the values after the decision to those before it."""
        tasks = np.sum(mdp.states, axis=1)
        removal = _remove_one(mdp)
        steps = _steps_of(mdp)
        levels = [(level, removal[level]) for level in level_slices(tasks)]
        # On average half of the tasks go.
        cost = float(mdp.weights.get("offloaded", 0)) * tasks / 2

        def decide(after: Array) -> Array:
            total = after.copy()
            for level, rows in levels:
                total[level] += rows @ total
            return steps.probability * (total / (tasks + 1) + cost) + steps.complement * after

        return decide

    def factor(self, mdp: MDP) -> Factor:
        """The same as a matrix, which only the long-run distribution needs."""
        states = np.array(mdp.states)
        tasks = states.sum(axis=1)
        removal = _remove_one(mdp)
        steps = _steps_of(mdp)
        entries = np.prod(states + 1.0, axis=1).sum()  # One for each subset of a state's tasks.
        require_memory(_BYTES_PER_ENTRY * entries, f"a matrix of {count(entries)} random choices")
        staying = sparse.eye_array(len(states), format="csr")
        # The k-th power removes k tasks at random, and their number is uniform on 0 to all of them.
        total = staying
        power = staying
        while (power := power @ removal).nnz:
            total = total + power
        matrix = sparse.diags_array(steps.probability / (tasks + 1)) @ total
        offloaded = steps.probability * tasks / 2
        return Factor((matrix + steps.complement * staying).tocsr(), {"offloaded": offloaded})

    def moves(self, mdp: MDP, state: Any) -> list[Move]:
        """A move for each choice of tasks. This counts subsets, and so checks the two above."""
        steps = _steps_of(mdp)
        tasks = sum(state)
        price = float(mdp.weights["offloaded"])
        moves = []
        for kept in itertools.product(*(range(waiting + 1) for waiting in state)):
            offloaded = tasks - sum(kept)
            # Given how many tasks go, which of them go is hypergeometric.
            share = math.prod(map(math.comb, state, kept)) / math.comb(tasks, offloaded)
            chance = float(steps.probability) * share / (tasks + 1)
            moves.append(Move(chance, kept, price * offloaded, {"offloaded": offloaded}))
        # The absent agent comes last, as for any other policy, so one seed gives the same agents.
        moves.append(Move(float(steps.complement), state, 0.0, {}))
        return [move for move in moves if move.probability]


def _steps_of(mdp: MDP) -> Steps:
    assert isinstance(mdp.decision, Steps)
    return mdp.decision


def thinning(scenario: Scenario, mdp: MDP) -> Plan:
    """Extend `mdp`, which offloads most imminent tasks only, until any task can be removed."""
    if mdp.reach is not None:
        return Plan(_with_all_removals(mdp), (Thinning(),))
    while len(wider := _with_subsets(np.array(mdp.states))) > len(mdp.states):
        mdp = replace(build(scenario.model(), wider), discount=mdp.discount)
    return Plan(mdp, (Thinning(),))


def _with_all_removals(mdp: MDP) -> MDP:
    """An MDP that was built to a depth must have each smaller queue as early as the larger."""
    assert mdp.reach is not None
    if len(_with_subsets(np.array(mdp.states))) == len(mdp.states):
        larger, smaller = _remove_one(mdp).nonzero()
        if (mdp.reach[smaller] >= mdp.reach[larger]).all():
            return mdp
    raise LimitError(
        "picking random tasks leads past the part of this large scenario that was built. Name the "
        "other policies with --policy."
    )


def _with_subsets(rows: Array) -> Array:
    """The states that are left when any tasks are taken from one of `rows`."""
    for column in range(rows.shape[1]):
        others = rows.copy()
        others[:, column] = 0
        others, group = distinct_rows(others)
        choices = np.zeros(len(others), np.int64)
        np.maximum.at(choices, group, rows[:, column] + 1)
        total = int(choices.sum())
        problem = f"picking random tasks, which reaches at least {count(total)} states,"
        require_memory(total * _BYTES_PER_STATE, problem, "Leave this policy out")
        rows = take_rows(others, np.repeat(np.arange(len(others)), choices))
        rows[:, column] = spans(np.zeros_like(choices), choices)
    return rows


def _remove_one(mdp: MDP) -> Any:
    """The matrix R, which removes one task that is picked uniformly."""
    states = np.array(mdp.states)
    tasks = states.sum(axis=1)
    sources = []
    targets = []
    chances = []
    for column in range(states.shape[1]):
        holding = np.flatnonzero(states[:, column])
        fewer = take_rows(states, holding)
        fewer[:, column] -= 1
        sources.append(holding)
        targets.append(mdp.states.find(fewer))
        chances.append(states[holding, column] / tasks[holding])
    entries = (np.concatenate(chances), (np.concatenate(sources), np.concatenate(targets)))
    return sparse.csr_array(entries, shape=(len(states), len(states)))
