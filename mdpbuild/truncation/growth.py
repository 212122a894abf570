"""Which variables of a model keep growing.

A default box limits only those. A box on a bounded variable, such as a wage of 10, 20 or 30, would
hide some of its values, and could make up others that the model's functions do not know.
"""

from collections.abc import Sequence
from typing import Any

from mdpbuild.builder.truncating import variables_of
from mdpbuild.matrices.labels import Label
from mdpbuild.model import Model
from mdpbuild.stepping import Stepper
from mdpbuild.truncation.boxes import around

_LEAST_ROUNDS = 6
_ENOUGH_CALLS = 5000
"""The search ends after so many moves, once it has had `_LEAST_ROUNDS`."""
_MOST_CALLS = 300_000


def growing_variables(model: Model, starts: Sequence[Label]) -> set[str]:
    """The variables whose range still widens in the later half of a short breadth-first search."""
    variables = variables_of(model)
    try:
        rounds = _rounds(Stepper(model, remembered=1), starts)
    except Exception:  # The builder meets the same fault, and says where it is.
        return set(variables)
    if not rounds[-1]:
        return set()
    states = [state for found in rounds for state in found]
    early = sum(map(len, rounds[: len(rounds) // 2]))
    before = around(states[:early], variables).to_dict()
    after = around(states, variables).to_dict()
    return {name for name in after if after[name] != before.get(name)}


def _rounds(stepper: Stepper, starts: Sequence[Label]) -> list[list[Any]]:
    """The states that each time step finds first. The last list is empty if they are all."""
    rounds = [list(starts)]
    seen = set(starts)
    moves = 0
    while rounds[-1] and (moves < _ENOUGH_CALLS or len(rounds) < _LEAST_ROUNDS):
        rounds.append([])
        for state in rounds[-2]:
            successors = _successors(stepper, state)
            moves += len(successors) + 10 * len(stepper.events)
            rounds[-1] += [each for each in dict.fromkeys(successors) if each not in seen]
            seen.update(successors)
            if moves > _MOST_CALLS and rounds[-1]:
                return rounds
    return rounds


def _successors(stepper: Stepper, state: Any) -> list[Any]:
    if stepper.is_end(state):
        return []
    moves = [move for action in stepper.actions(state) for move in stepper.moves(state, action)[0]]
    for event in stepper.events:
        passed = dict.fromkeys(move.state for move in moves if move.probability)
        moves = [move for each in passed for move in event(each)]
    return [move.state for move in moves if move.probability]
