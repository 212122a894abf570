"""Whether runs by the best actions come to an end, or drift away for good.

A run that drifts away never collects what its last value promises. So the chance of ruin 1 solves
the equation of a gambler who is likely to win for ever. Seeded runs show that.
"""

import math
import random
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mdpbuild.matrices.labels import Label
from mdpvalidate.checks.sampled import SampledJudge, Step

_RUNS = 100
_MOST_ROUNDS = 400
"""A round asks the candidate about the new states that the runs have come to."""
_MOST_STAGES = 20_000
_NEGLIGIBLE = 1e-9
"""A run may stop once its value is this share of its first one."""
_LEAST_COST = 1e-6
"""Costs that fall below this share of the largest may vanish far out."""


class _Moves(NamedTuple):
    """A state's value, and where its best actions lead. An end leads nowhere."""

    value: float
    successors: list[Label]
    weights: list[float]


def must_end(steps: Sequence[Step]) -> bool:
    """Whether every stage uses up some of the value, so that no run can go on for ever."""
    going = [step for step in steps if not step.is_end]
    least = _LEAST_COST * max((abs(step.cost) for step in going), default=0)
    return all(step.cost > least for step in going) or all(step.cost < -least for step in going)


def longest_run(
    roots: Sequence[Label], probe: Callable[[list[Label]], Iterable[SampledJudge]], most_states: int
) -> float:
    """The most stages that some runs from the `roots` take, or infinity if one did not end.

    `probe` puts states through the equation, and gives the judges that did so.
    """
    generator = random.Random(0)
    known: dict[Label, _Moves] = {}
    starts = [roots[run % len(roots)] for run in range(_RUNS)]
    states = dict(enumerate(starts))
    stages = [0] * _RUNS
    for _ in range(_MOST_ROUNDS):
        new = list(dict.fromkeys(states.values()))
        for judge in probe(new):
            known |= _moves_of(judge)
        if len(known) > most_states or any(state not in known for state in new):
            return math.inf
        for run, state in list(states.items()):
            negligible = _NEGLIGIBLE * abs(known[starts[run]].value)
            while moves := known.get(state):
                if not moves.successors or abs(moves.value) <= negligible:
                    del states[run]
                    break
                stages[run] += 1
                if stages[run] > _MOST_STAGES:
                    return math.inf
                (state,) = generator.choices(moves.successors, moves.weights)
                states[run] = state
        if not states:
            return max(*stages, 1)
    return math.inf


def _moves_of(judge: SampledJudge) -> dict[Label, _Moves]:
    moves = judge.successors
    reference = moves.reference
    costs = reference.mdp.pair_costs(moves.pairs)
    must_arrive = reference.mdp.goal is not None and costs.min() >= 0
    chosen = None if judge.answers.action is None else judge.chosen(judge.answers)
    found = {}
    for row, state in enumerate(reference.states.take(moves.positions)):
        if (step := judge.steps.get(state)) is None:
            continue
        if step.is_end:
            found[state] = _Moves(step.value, [], [])
            continue
        best = np.arange(*moves.pairs.start[row : row + 2])
        best = best[judge.is_best[best]]
        free = best[costs[best] == 0]
        if step.value > 0 and len(free) and not must_arrive:
            best = free  # Going on for ever at no cost would beat this value, so try for that.
        elif chosen is not None:
            best = chosen[row : row + 1]
        entries = moves.entries(best)
        successors = reference.states.take(moves.rows.indices[entries])
        found[state] = _Moves(step.value, list(successors), moves.rows.data[entries].tolist())
    return found
