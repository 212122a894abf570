"""Which mistakes give a failing candidate's answers."""

import math
import time
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdpbuild._support.text import plural
from mdpbuild.answers.actions import shown_action
from mdpbuild.errors import InputError
from mdpbuild.limits import current_limits, use_limits
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.solvers.registry import SOLVERS
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.checks.decisions import DecisionCheck
from mdpvalidate.checks.evidence import Diagnosis, Evidence
from mdpvalidate.diagnosis.mistakes import (
    WITHOUT_A_MODEL,
    MistakenModel,
    Reading,
    changed,
    general_mistakes,
)
from mdpvalidate.diagnosis.signatures import CONSTANT, UNCONVERGED, by_signature, is_constant
from mdpvalidate.questions import Answers
from mdpvalidate.reference.built import Reference
from mdpvalidate.results import ANSWER_CHECKS, Report
from mdpvalidate.run.runner import Run
from mdpvalidate.run.subject import Subject

_SECONDS = 60
_SHIFTED_ACTIONS = "actions counted from 1"
_NO_WRONG_VALUE = (
    "mistakes are told by wrong values, and these are right for the model as it is now."
)


def with_diagnosis(run: Run, report: Report, candidate: Candidate) -> Report:
    """`report`, with a diagnosis if a user's candidate failed."""
    failed = any(each.failures for each in report.checks if each.name in ANSWER_CHECKS)
    if candidate.is_ours or not failed:
        return report
    evidence = run.evidence
    if candidate.takes_any_state and (cases := run.subject.mistakes().telling_cases):
        further = Run(run.subject, SOLVERS["native"], run.tolerance)
        further.examine_each(cases, candidate, share=0.5)
        evidence = [*further.evidence, *evidence]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They would be about models that the user never made.
        names, note = _diagnose_values(run.subject, [each for each in evidence if each.values])
        if (
            UNCONVERGED in names
            and 0 < (needed := max(t.needed_rtol for t in run.tallies.values())) < 1
        ):
            unit = 10.0 ** math.floor(math.log10(needed))
            rtol = math.ceil(1.001 * needed / unit) * unit
            note += (
                f" It would pass with --rtol {rtol:.0e}. A small fault of the model looks the same."
            )
        if run.subject.has_model and _has_shifted_actions(evidence):
            remark = f'"{_SHIFTED_ACTIONS}" gives every action.'
            names, note = [*names, _SHIFTED_ACTIONS], f"{note} {remark}" if names else remark
    return replace(report, diagnosis=names, diagnosis_note=note)


def _diagnose_values(subject: Subject, evidence: Sequence[Evidence]) -> Diagnosis:
    """A mistake is named if one reading of it gives every value, of which some are wrong.

    The subject's own mistakes say more than general ones, so they come first.
    """
    if not evidence:
        return Diagnosis([], "mistakes are told by their values, and the candidate gave none.")
    if not any(each.has_wrong_values for each in evidence):
        return Diagnosis([], _NO_WRONG_VALUE)
    count = sum(len(judged.got) for each in evidence for judged in each.values)
    if is_constant(evidence):
        return Diagnosis([CONSTANT], f'"{CONSTANT}": all {count:,} values are the same.')
    if (own := subject.mistakes().diagnose(evidence)) and own.names:
        return own
    trials = [
        MistakenModel(each) for each in sorted(evidence, key=lambda each: not each.has_wrong_values)
    ]
    names = [name for name, readings in WITHOUT_A_MODEL.items() if _fits(readings, trials)]
    untried = ""
    if not subject.has_model:
        untried = " Give --model to have more mistakes tried."
    elif _fits([changed()], trials):
        return Diagnosis([], _NO_WRONG_VALUE)
    else:
        untried = _try_general_mistakes(subject, trials, names)
    if not names and (found := by_signature(evidence, count)):
        return found
    if names:
        return Diagnosis.of(names, count)
    if own:
        return Diagnosis([], f"{own.note} No general mistake fits either.{untried}")
    return Diagnosis([], f"no known mistake gives the {plural(count, 'value')} compared.{untried}")


def _try_general_mistakes(
    subject: Subject, trials: Sequence[MistakenModel], names: list[str]
) -> str:
    """Add those that fit to `names`, and say if some had to be left out."""
    deadline = time.monotonic() + _SECONDS
    try:
        mistakes = list(general_mistakes(trials[0], subject.mistakes().tunable))
    except InputError as error:
        return f" Most were not tried, since the model could not be built again: {error}"
    # A mistake in a parameter can make a model far larger, and then it is not the one made here.
    most = 20 * max(len(trial.states) for trial in trials) + 20 * len(trials[0].mdp.states) + 2000
    with use_limits(max_states=min(most, current_limits().max_states)):
        for number, (name, readings) in enumerate(mistakes):
            if time.monotonic() > deadline:
                return f" After {_SECONDS} s, {len(mistakes) - number} of them were left untried."
            if _fits(readings, trials):
                names.append(name)
    return ""


def _fits(readings: Sequence[Reading], trials: Sequence[MistakenModel]) -> bool:
    return any(all(_gives(reading, trial) for trial in trials) for reading in readings)


def _gives(reading: Reading, trial: MistakenModel) -> bool:
    evidence = trial.evidence
    try:
        pairs = zip(evidence.values, reading(trial), strict=True)
        return all(evidence.agrees(judged, values).all() for judged, values in pairs)
    except (InputError, MemoryError):  # With this mistake there is no model.
        return False


def _has_shifted_actions(evidence: Sequence[Evidence]) -> bool:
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
    reference = Reference(evidence.job, MistakenModel(evidence).mdp, SOLVERS["native"])
    table, readings = pair_table(reference.mdp), {0, 1, 2}
    check = DecisionCheck(reference)
    stream = reference.stages(sorted({answers.horizon for answers in evidence.actions}))
    stage = next(stream)
    for answers in evidence.actions:
        stage = stage if stage.horizon == answers.horizon else next(stream)
        states = reference.positions(answers.states)[answers.state]
        asked = (states >= 0) & (table.counts[states] > 1)
        asked &= True if answers.spoiled is None else ~answers.spoiled
        states, place = states[asked], _numbers(answers)[asked] - 1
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
    labels = [shown_action(label) for label in (*answers.labels, None)]
    whole = [each if isinstance(each, int) and abs(each) < 2**30 else -(2**30) for each in labels]
    return np.array(whole)[answers.action]
