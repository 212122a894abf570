"""`actions counted from 1`, in each way in which that can be meant."""

from collections.abc import Sequence

import numpy as np

from mdpbuild.answers.actions import shown_action
from mdpbuild.answers.numbering import Numbered
from mdpbuild.errors import InputError
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.solvers.registry import SOLVERS
from mdpvalidate.checks.decisions import DecisionCheck
from mdpvalidate.checks.evidence import Evidence
from mdpvalidate.diagnosis.mistakes import MistakenModel
from mdpvalidate.questions import Answers
from mdpvalidate.reference.built import Reference

# The three things that a number n may stand for, if it is counted from 1.
_READINGS = frozenset({"label n - 1", "action n of the model", "action n of the state"})


def has_shifted_actions(evidence: Sequence[Evidence]) -> bool:
    """Whether every action is optimal once it is read as counted from 1, in one of three ways."""
    if not any(each.has_wrong_actions for each in evidence):
        return False
    readings = set(_READINGS)
    # Evidence with wrong actions goes first, since it is the likeliest to rule a reading out.
    for each in sorted(evidence, key=lambda each: not each.has_wrong_actions):
        if readings and each.actions:
            try:
                readings &= _shifted_readings(each)
            except InputError:
                return False
    return bool(readings)


def _shifted_readings(evidence: Evidence) -> set[str]:
    """The readings under which all actions for one parameter setting are optimal."""
    reference = Reference(evidence.problem, MistakenModel(evidence).mdp, SOLVERS["native"])
    table = pair_table(reference.mdp)
    readings = set(_READINGS)
    check = DecisionCheck(reference)
    stream = reference.stages(sorted({answers.horizon for answers in evidence.actions}))
    stage = next(stream)
    for answers in evidence.actions:
        if stage.horizon != answers.horizon:
            stage = next(stream)
        states = reference.positions(answers.states)[answers.state]
        asked = (states >= 0) & (table.counts[states] > 1)
        if answers.invalid is not None:
            asked &= ~answers.invalid
        states = states[asked]
        place = _numbers(answers)[asked] - 1
        by_label = np.array([reference.actions.find(each) for each in place.tolist()], int)
        by_state = np.where(
            (place >= 0) & (place < table.counts[states]), table.first[states] + place, -1
        )
        pairs = {
            "label n - 1": table.find(states, by_label),
            "action n of the model": table.find(states, place),
            "action n of the state": by_state,
        }
        readings = {
            name for name in readings if not check.judge(stage, states, pairs[name]).failed.any()
        }
        if not readings:
            break
    return readings


def _numbers(answers: Answers) -> np.ndarray:
    """The action of each row as a whole number. Any other gets a number that no model has."""
    # The None at the end is what the position -1, for no action, picks.
    labels = [
        label.number if isinstance(label, Numbered) else shown_action(label)
        for label in (*answers.labels, None)
    ]
    whole = [each if isinstance(each, int) and abs(each) < 2**30 else -(2**30) for each in labels]
    return np.array(whole)[answers.action]
