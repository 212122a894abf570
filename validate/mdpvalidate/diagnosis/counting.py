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


def has_shifted_actions(evidence: Sequence[Evidence]) -> bool:
    """Whether every action is optimal once it is read as counted from 1, in one of three ways."""
    readings = {0, 1, 2} if any(each.has_wrong_actions for each in evidence) else set()
    for each in sorted(evidence, key=lambda each: not each.has_wrong_actions):
        if readings and each.actions:
            try:
                readings &= _shifted_readings(each)
            except InputError:
                return False
    return bool(readings)


def _shifted_readings(evidence: Evidence) -> set[int]:
    reference = Reference(evidence.problem, MistakenModel(evidence).mdp, SOLVERS["native"])
    table = pair_table(reference.mdp)
    readings = {0, 1, 2}
    check = DecisionCheck(reference)
    stream = reference.stages(sorted({answers.horizon for answers in evidence.actions}))
    stage = next(stream)
    for answers in evidence.actions:
        stage = stage if stage.horizon == answers.horizon else next(stream)
        states = reference.positions(answers.states)[answers.state]
        asked = (states >= 0) & (table.counts[states] > 1)
        asked &= True if answers.spoiled is None else ~answers.spoiled
        states = states[asked]
        place = _numbers(answers)[asked] - 1
        by_label = np.array([reference.actions.find(each) for each in place.tolist()], int)
        by_state = np.where(
            (place >= 0) & (place < table.counts[states]), table.first[states] + place, -1
        )
        choices = [table.find(states, by_label), table.find(states, place), by_state]
        readings = {n for n in readings if not check.judge(stage, states, choices[n]).failed.any()}
        if not readings:
            break
    return readings


def _numbers(answers: Answers) -> np.ndarray:
    """The action of each row as a whole number. Any other is one that no model has."""
    labels = [
        label.number if isinstance(label, Numbered) else shown_action(label)
        for label in (*answers.labels, None)
    ]
    whole = [each if isinstance(each, int) and abs(each) < 2**30 else -(2**30) for each in labels]
    return np.array(whole)[answers.action]
