"""Policies that are looked up: a mapping from states, an array, or one action for all states."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.answers.actions import Written
from mdpbuild.answers.indexing import index_shape, indexed, listed
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array, offsets
from mdpbuild.matrices.factors import ROW_TOLERANCE
from mdpbuild.matrices.labels import label_text
from mdpbuild.mdp import MDP
from mdpbuild.mdp.graph import steps_from_start
from mdpbuild.model import STAY
from mdpbuild.policies.answers import SINGLE_PRECISION, ActionEntries, NoDistribution, spread
from mdpbuild.policies.expectation import chain_of
from mdpbuild.policies.instance import Instance
from mdpbuild.policies.rules import Plan, Rule


class NoAction(InputError):
    """A policy reaches a state for which it has no action."""


def uniform_plan(instance: Instance) -> Plan:
    """Each of a state's actions is as likely as any other."""
    pairs = instance.mdp.decision.pairs()
    rule = Rule(pairs.action, offsets(pairs.counts), np.repeat(1 / pairs.counts, pairs.counts))
    return Plan(instance.mdp, (rule,))


def constant_plan(action: str, instance: Instance) -> Plan:
    asked = instance.answers.asked
    return _stationary(instance, ActionEntries(asked, [Written(action)] * len(asked)))


def mapping_plan(mapping: Mapping[Any, Any], instance: Instance) -> Plan:
    asked = instance.answers.asked
    has_default = hasattr(mapping, "__missing__")
    answers = [
        mapping[state] if has_default else mapping.get(state)
        for state in instance.mdp.states.take(asked)
    ]
    return _stationary(instance, _given(asked, answers))


def array_plan(given: Sequence[Any] | Array, instance: Instance) -> Plan:
    """An array is indexed by the state. One that cannot be may follow `mdp.states` instead.

    One more dimension holds the probability of each of `mdp.actions`.
    """
    mdp = instance.mdp
    asked = instance.answers.asked
    array = _to_array(given, mdp)
    if instance.in_first_box:
        cells, outside = _cells_in_wider_box(array, mdp, instance.in_first_box())
    else:
        cells, outside = _cells(array, mdp, ~instance.answers.ends)
    asked = asked[~outside[asked]]
    cells = cells[asked]
    if cells.ndim == 1:
        is_mixed = cells.dtype == object
        entries = _given(asked, cells) if is_mixed else ActionEntries(asked, cells)
        return _stationary(instance, entries)
    # The end states' own action may have a column or not.
    actions = [each for each in mdp.actions if each != STAY or cells.shape[1] == len(mdp.actions)]
    if cells.shape[1] != len(actions) and isinstance(actions[0], tuple):
        return _stationary(instance, ActionEntries(asked, cells.tolist()))
    try:
        if cells.shape[1:] != (len(actions),):
            raise ValueError
        chances = cells.astype(float).ravel()
    except (TypeError, ValueError):
        raise InputError(
            f"the array has shape {array.shape}, so its last dimension must hold a probability for "
            f"each of the {len(actions)} actions"
        ) from None
    slack = SINGLE_PRECISION if array.dtype == np.float32 else ROW_TOLERANCE
    try:
        entries = ActionEntries(
            np.repeat(asked, len(actions)), actions * len(asked), chances, slack
        )
        return _stationary(instance, entries)
    except NoDistribution as error:
        raise InputError(f"{error}. If these are Q-values, pass Q.argmax(axis=-1).") from None


def _to_array(given: Sequence[Any] | Array, mdp: MDP) -> Array:
    if hasattr(given, "__array__"):
        return np.asarray(given)
    if any(isinstance(action, tuple) for action in mdp.actions):  # A tuple is then one cell.
        return np.fromiter(given, object, len(given))
    return np.array(given, object)


def _cells(array: Array, mdp: MDP, needed: Array) -> tuple[Array, Array]:
    """The array's cell for each state, and a mask of those that it lacks. None is `needed`."""
    states = mdp.states
    size = len(mdp.states)
    is_listed = array.ndim in (1, 2) and len(array) == size
    is_column = is_listed and array.shape[1:] == (1,) and len(mdp.actions) == 1  # Of chances.
    # A reading is the number of dimensions that follow those of the state.
    readings = [1] if is_column else [0, 1]
    # A row of probabilities for each state would also pass for a grid of two variables.
    only_looks_indexed = _holds_chances(array, mdp) and len(states.variables) == 2
    for further in () if only_looks_indexed else readings:
        found = indexed(array, states, further)
        # Where it may follow `states`, an index must fit better: it has each end state too.
        if found is not None and not (found.outside & (needed | is_listed)).any():
            return found.cells, found.outside
    for further in readings:
        if (cells := listed(array, (size,), further)) is not None:
            return cells, np.zeros(size, bool)
    shape = index_shape(states, needed)
    by_state = f"be indexed by the state, with shape {shape} at least, or " if shape else ""
    raise InputError(
        f"the array has shape {array.shape}, but must {by_state}have one entry for each of the "
        f"{size:,} states in their order. A mapping from states will do too."
    )


def _cells_in_wider_box(array: Array, mdp: MDP, first: Instance) -> tuple[Array, Array]:
    """As `_cells`. No array covers every box, so it may lack states that the policy never meets."""
    states = first.mdp.states
    if array.ndim in (1, 2) and len(array) == len(states):
        # It was made for just the states of the user's box, in one way or the other.
        cells, outside = _cells(array, first.mdp, ~first.answers.ends)
        positions = states.locate(mdp.states)
        return cells[positions], (positions < 0) | outside[positions]
    for further in (0, 1):
        if (found := indexed(array, mdp.states, further)) is not None:
            return found.cells, found.outside
    raise InputError(
        f"the array has shape {array.shape}, but must be indexed by the state, or have one entry "
        "for each state of the box in their order. A mapping from states will do too."
    )


def _holds_chances(array: Array, mdp: MDP) -> bool:
    """Whether an array has a row of probabilities for each state, and is no grid of actions."""
    if array.shape != (len(mdp.states), len(mdp.actions)):
        return False
    try:
        return array.dtype.kind == "f" or np.allclose(array.astype(float).sum(axis=1), 1)
    except (TypeError, ValueError):
        return False


def _given(states: Array, answers: Sequence[Any] | Array) -> ActionEntries:
    """None stands for no answer."""
    kept = [place for place, answer in enumerate(answers) if answer is not None]
    return spread(states[kept], [answers[place] for place in kept])


def _stationary(instance: Instance, entries: ActionEntries) -> Plan:
    states = instance.mdp.states
    rule, missing = instance.answers.rule(
        entries, lambda entry: f"for state {label_text(states[entries.states[entry]])} it gives"
    )
    plan = Plan(instance.mdp, (rule,))
    require_answers(instance, plan, lambda horizon: missing, is_stationary=True)
    return plan


def require_answers(
    instance: Instance, plan: Plan, missing: Callable[[Horizon], Array], is_stationary: bool
) -> None:
    """Refuse a plan that reaches a state in the mask `missing(horizon)`. Others do not matter."""
    mdp = instance.mdp
    horizon = instance.horizon

    def refuse(state: int, when: str = "") -> InputError:
        return NoAction(
            f"it reaches state {label_text(mdp.states[state])}{when}, and has no action for it"
        )

    if is_stationary:
        if missing(horizon).any():
            steps = steps_from_start(chain_of(plan, instance.state))
            steps[~missing(horizon)] = np.inf
            if steps.min() < min(horizon, len(steps)):
                raise refuse(int(steps.argmin()))
        return
    reached = instance.initial.vector(len(mdp.states)) > 0
    left = int(horizon)
    while left:
        stuck = reached & missing(left)
        if stuck.any():
            raise refuse(int(stuck.argmax()), f" at horizon {left}")
        chances = reached.astype(float)
        for factor in (plan.rule(left).factor(mdp), *mdp.events):
            chances = chances @ factor.matrix
        reached = chances > 0
        left -= 1
