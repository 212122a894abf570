"""Whittle's indices of given states of one built MDP.

At the average, an index is the limit of the discounted one as the discount tends to 1.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mdpbuild._support.text import number
from mdpbuild.answers.actions import NO_ACTION, ActionIndex, Written
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP, decisions_per_stage
from mdpbuild.mdp.ends import end_states
from mdpbuild.pricing.arm import Arm, Changeover, too_slow
from mdpbuild.pricing.bracketing import LARGEST_DISCOUNT, changeovers_by_bracketing
from mdpbuild.pricing.common_cost import without_common_cost
from mdpbuild.pricing.raising import changeovers_by_raising

_STEPS_PER_SEARCH = 50  # Searching for one index costs about as much as passing so many others.


class Undefined(InputError):
    """The arm has no index by this criterion."""


class Witness(NamedTuple):
    """A state that turns passive and then active again, with the charges at which it changes."""

    state: Label
    charges: list[float]

    def __str__(self) -> str:
        charges = ", ".join(number(each, 8) for each in self.charges)
        return f"the best action of state {label_text(self.state)} changes at the charges {charges}"


class StateIndices(NamedTuple):
    """For each of some states, the last charge at which its best action changes.

    Without a `witness`, each of them changes over just once, and the `charges` are their indices.
    That says nothing of the arm's other states. `terms` is the size of what makes up each charge.
    """

    charges: Array
    errors: Array
    terms: Array
    witness: Witness | None


def states_with_choice(mdp: MDP) -> States:
    return mdp.states.take(np.flatnonzero(mdp.decision.counts == 2))


def can_search(mdp: MDP) -> bool:
    """Whether a few indices can be had without all the others, so that a large arm is quick."""
    return mdp.discount <= LARGEST_DISCOUNT


def indices_in(mdp: MDP, active: object, states: States) -> StateIndices:
    """The indices of the `states`. One that has no choice in this MDP gets NaN."""
    place = active_action(mdp, active)
    _require_no_prize(mdp)
    arm = Arm(without_common_cost(mdp), place)
    positions = mdp.states.locate(states)
    has_choice = np.isin(positions, arm.choosing)
    wanted = np.searchsorted(arm.choosing, positions[has_choice])
    if can_search(mdp) and _STEPS_PER_SEARCH * len(wanted) < len(arm.choosing):
        found = changeovers_by_bracketing(arm, wanted)
    else:
        found = changeovers_by_raising(arm, wanted)

    changes = dict(zip(states.take(np.flatnonzero(has_choice)), found, strict=True))
    witness = None
    for state, own in changes.items():
        if any(each.error > arm.allowed_error(each.charge) for each in own):
            raise too_slow(f"the index of state {label_text(state)}")
        if len(own) > 1 and witness is None:
            witness = Witness(state, [each.charge for each in own if each.charge > -math.inf])
    if witness is None:
        for state, own in changes.items():
            if not own or own[0].charge == -math.inf:
                raise _infinite(mdp, state, "passive" if own else "active")
    figures = np.full((len(states), 3), math.nan)
    figures[has_choice] = [own[-1] if own else Changeover(math.inf) for own in found]
    charges, errors, terms = figures.T
    return StateIndices(charges, errors, terms, witness)


def active_action(mdp: MDP, active: Any) -> int:
    """The position of the `active` action, in a model that must have two."""
    pairs = mdp.decision.pairs()
    is_used = ~end_states(mdp) | (pairs.counts > 1)
    used = np.unique(pairs.action[is_used[pairs.state]]).tolist()
    names = ", ".join(label_text(mdp.actions[each]) for each in used[:8])
    if len(used) > 8:
        names += ", ..."
    if len(used) != 2 or pairs.counts.max() != 2:
        raise InputError(
            f"an index needs a choice between two actions, and this model has {len(used)}: {names}"
        )
    place = ActionIndex(mdp.actions).find(Written(active) if isinstance(active, str) else active)
    if place == NO_ACTION or place not in used:
        raise InputError(f"the active action {active!r:.60} is not one of the model's: {names}")
    return place


def _require_no_prize(mdp: MDP) -> None:
    """Without a discount, `solve` pays the terminal value of an end, and the limit would not."""
    terminal = mdp.terminal_values
    if mdp.discount == 1 and terminal is not None and np.any(terminal[end_states(mdp)]):
        raise InputError(
            "an end state has a terminal value, which an index cannot count. Add it to the cost "
            "or reward of the outcomes that lead there."
        )


def _infinite(mdp: MDP, state: Label, action: str) -> Undefined:
    cause = f"in state {label_text(state)} the {action} action is best at every charge"
    if mdp.discount < 1:
        return Undefined(f"{cause}, so there is no index.")
    if decisions_per_stage(mdp) is not None:
        advice = ""
    elif mdp.stage_rate:
        advice = " Give a discount_rate."
    else:
        advice = " Give a discount, such as --discount 0.999."
    return Undefined(f"{cause}, so the average defines no index.{advice}")
