"""Recognising a candidate that gives its action where a value is expected."""

import numpy as np

from mdpbuild.mdp.pair_table import pair_table
from mdpvalidate.checks.judging import Judgement
from mdpvalidate.reference.built import Reference

HOW_TO_GIVE_ACTIONS = (
    "Every answer is one of its state's actions, but was read as a value. To give an action alone, "
    "return (None, action) from a function, or name the table's column action."
)


def are_lone_actions(judgement: Judgement) -> bool:
    """Whether each answer, as a whole, is one of its state's actions.

    An action that is a pair has been read as a value and an action.
    """
    reference = judgement.order
    if not isinstance(reference, Reference) or judgement.answers.value is None:
        return False
    has_action = ~judgement.expected.is_end
    answers = judgement.answers.take(has_action)
    values = np.asarray(answers.value, float)
    if len(np.unique(values)) > len(reference.mdp.actions):
        return False

    wholes = values.tolist()
    if answers.action is not None:
        wholes = [(value, answers.label(row)) for row, value in enumerate(wholes)]
    actions = reference.actions.codes(wholes)
    pairs = pair_table(reference.mdp).find(judgement.positions[has_action], actions)
    return bool((pairs >= 0).all())
