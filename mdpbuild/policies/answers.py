"""Turning what a user's policy says into a decision rule, or refusing it with the state."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mdpbuild.answers.actions import ActionIndex, Written
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array, offsets
from mdpbuild.matrices.decisions import Steps
from mdpbuild.matrices.factors import ROW_TOLERANCE
from mdpbuild.matrices.labels import label_text
from mdpbuild.mdp import MDP
from mdpbuild.mdp.ends import end_states
from mdpbuild.policies.rules import Rule, first_actions, has_action

SINGLE_PRECISION = 1e-6
"""How far probabilities in 32-bit floats, as neural networks give them, may miss a sum of 1."""

_SHOWN_ACTIONS = 12


class WrongAction(InputError):
    """A policy gives a state something that is none of its actions."""


class NoDistribution(WrongAction):
    """The probabilities of a state's actions are no distribution."""


class ActionEntries(NamedTuple):
    """What a policy says, before it is checked against the model.

    Entry `i` gives `states[i]` the action `labels[i]`, surely or with `chances[i]`. A state's
    chances may miss 1 by `slack`.
    """

    states: Array
    labels: Sequence[Any] | Array
    chances: Array | None = None
    slack: float | Array = ROW_TOLERANCE


class RuleReader:
    """Reads a policy's answers about the states of one MDP. An end state needs none."""

    def __init__(self, mdp: MDP) -> None:
        self.mdp = mdp
        self.ends = end_states(mdp)
        self._counts = mdp.decision.counts
        self._index = ActionIndex(mdp.actions)
        self.asked = np.flatnonzero(~self.ends | (self._counts > 1))
        """The states that a policy is asked about."""

    def actions_of(self, said: ActionEntries) -> Array:
        """The position of each entry's action in the MDP's, which is negative if it has none."""
        return self._index.codes(said.labels)

    def rule(self, said: ActionEntries, place: Callable[[int], str]) -> tuple[Rule, Array]:
        """The rule, and a mask of the states that have a choice and were given no action.

        `place(entry)` begins an error, as in "for state 3 it returned".
        """
        states = said.states
        actions = self.actions_of(said)
        kept = has_action(self.mdp, states, actions)
        lacking = ~kept
        if said.chances is not None:
            self._require_chances(said, said.chances, place)
            # An action that is never taken need not exist.
            kept = kept & (said.chances > 0)
            lacking = lacking & (said.chances > 0)
        wrong = lacking & ~self.ends[states]
        if wrong.any():
            entry = int(wrong.argmax())
            label = said.labels[entry]
            shown = label if isinstance(label, Written) else repr(_plain(label))
            raise WrongAction(f"{place(entry)} {shown:.60}, but {self._on_offer(states[entry])}")
        is_silent = np.bincount(states[kept], minlength=len(self.ends)) == 0
        # A state without an answer gets its first action. `missing` says where that is a guess.
        first = first_actions(self.mdp)
        missing = is_silent & ~self.ends & (self._counts > 1)
        has_one_action_each = kept.sum() + is_silent.sum() == len(first)
        if said.chances is None or has_one_action_each:
            first[states[kept]] = actions[kept]
            return Rule(first), missing
        states = np.append(states[kept], np.flatnonzero(is_silent))
        actions = np.append(actions[kept], first[is_silent])
        chances = np.append(said.chances[kept], np.ones(is_silent.sum()))
        chances /= np.bincount(states, chances)[states]
        order = np.lexsort([actions, states])
        return Rule(actions[order], offsets(np.bincount(states)), chances[order]), missing

    def _require_chances(
        self, said: ActionEntries, chances: Array, place: Callable[[int], str]
    ) -> None:
        matters = ~self.ends[said.states]
        wrong = matters & ~(chances >= 0)  # Written so, the test catches NaN too.
        if wrong.any():
            entry = int(wrong.argmax())
            raise NoDistribution(
                f"{place(entry)} the probability {chances[entry]:.12g}, which is not from 0 to 1"
            )
        sums = np.bincount(said.states, chances)[said.states]
        wrong = matters & ~(np.abs(sums - 1) <= said.slack)
        if wrong.any():
            entry = int(wrong.argmax())
            raise NoDistribution(
                f"{place(entry)} probabilities that sum to {sums[entry]:.12g}, not 1"
            )

    def _on_offer(self, state: int) -> str:
        if isinstance(self.mdp.decision, Steps):
            return f"the action must be a whole number from 0 to {self._counts[state] - 1}"
        actions = self.mdp.decision.pairs(np.array([state])).action.tolist()
        names = [label_text(self.mdp.actions[action]) for action in actions]
        if len(names) > _SHOWN_ACTIONS:
            names[_SHOWN_ACTIONS - 2 : -1] = ["..."]
        return f"that state has only {', '.join(names)}"


def spread(states: Array, answers: Sequence[Any]) -> ActionEntries:
    """The entries of `answers`, each of which is an action or `{action: probability}`."""
    if not any(issubclass(kind, Mapping) for kind in set(map(type, answers))):
        return ActionEntries(states, answers)
    mixes = [[*each.items()] if isinstance(each, Mapping) else [(each, 1)] for each in answers]
    # An empty mapping gets one entry of probability 0, so that its sum is refused.
    entries = [entry for mix in mixes for entry in mix or [(None, 0)]]
    chances = [_plain(chance) for _, chance in entries]
    numeric = [float(each) if isinstance(each, numbers.Real) else math.nan for each in chances]
    is_single = any(isinstance(chance, np.float32) for _, chance in entries)
    return ActionEntries(
        np.repeat(states, [len(mix) or 1 for mix in mixes]),
        [label for label, _ in entries],
        np.array(numeric),
        SINGLE_PRECISION if is_single else ROW_TOLERANCE,
    )


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value
