"""Which mistakes give a failing candidate's answers.

A *trial* is a `MistakenModel`: the answers at one parameter setting, with the model in which each
mistake is made. `_diagnose_values` has the explanations in order, from exact fits to mere likeness.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mdpbuild._support.text import plural
from mdpbuild.errors import describe, unwarned
from mdpbuild.solvers.registry import SOLVERS
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.candidates.timing import TimedFunction
from mdpvalidate.checks.evidence import Diagnosis, Evidence
from mdpvalidate.diagnosis.counting import has_shifted_actions
from mdpvalidate.diagnosis.indices import diagnose_indices
from mdpvalidate.diagnosis.iterating import sweeps_that_choose, sweeps_that_give
from mdpvalidate.diagnosis.leaks import lost_probability
from mdpvalidate.diagnosis.mistakes import (
    WITHOUT_A_MODEL,
    MistakenChoices,
    MistakenModel,
    Reading,
    changed,
    mapped,
)
from mdpvalidate.diagnosis.readings import Repeat, first_call, other_reading
from mdpvalidate.diagnosis.signatures import (
    CONSTANT,
    OFFSET,
    SINGLE_PRECISION,
    UNCONVERGED,
    by_signature,
    is_constant,
    is_offset,
    is_single_precision,
)
from mdpvalidate.diagnosis.trying import MOST_WORK, RuledOut, safely, try_mistakes
from mdpvalidate.questions import Questions
from mdpvalidate.results import ANSWER_CHECKS, Report
from mdpvalidate.run.full import check_fully
from mdpvalidate.run.setup import Setup
from mdpvalidate.run.subject import Subject
from mdpvalidate.run.summary import Summary, summarize

_MOST_WORK_FOR_NEAR_FITS = MOST_WORK / 6
_MOST_POINTS = 20
"""At most so many parameter settings are searched for a policy that has not converged."""
_NEARLY = 0.02
"""The share of the error that a mistake may leave, and yet be named."""
_SHIFTED_ACTIONS = "actions counted from 1"
_NO_WRONG_VALUE = (
    "mistakes are told by wrong values, and these are right for the model as it is now."
)


def with_diagnosis(
    report: Report, setup: Setup, summary: Summary, candidate: Candidate, repeat: Repeat | None
) -> Report:
    """`report`, with a diagnosis if a user's candidate failed. `repeat` checks a function anew."""
    failed = any(each.failures for each in report.checks if each.name in ANSWER_CHECKS)
    if candidate.is_ours or not failed:
        return report
    notes: list[str] = []
    try:
        with unwarned():  # Warnings would be about models that the user never made.
            notes, found = _misreading(setup, summary, candidate, repeat)
            found = found or _mistake(setup, summary, candidate)
    except (Exception, SystemExit) as error:  # The verdict stands, whatever goes wrong here.
        found = Diagnosis([], f"none could be made: {describe(error)}", is_suspect=True)
    report = replace(report, notes=(*notes, *report.notes))
    if found is None:
        return report
    is_imprecise = UNCONVERGED in found.names or SINGLE_PRECISION in found.names
    if found.is_suspect or (found.names and not is_imprecise):
        report = replace(report, passes_at_rtol=None)  # A larger tolerance would hide the mistake.
    return replace(report, diagnosis=found.names, diagnosis_note=found.note)


def _misreading(
    setup: Setup, summary: Summary, candidate: Candidate, repeat: Repeat | None
) -> tuple[list[str], Diagnosis | None]:
    """Notes on how a function's answers were read, and another reading if that would pass."""
    asked = summary.first_asked
    if not (
        repeat
        and asked
        and isinstance(candidate, TimedFunction)
        and candidate.may_ask(asked.horizon)
    ):
        return [], None
    notes = []
    try:
        call = first_call(candidate, asked)
        notes.append(call.note)
        return notes, other_reading(setup, candidate, repeat, asked, call)
    except Exception as error:
        notes.append(f"Other ways to read its answers were not tried: {describe(error)}")
        return notes, None


def _mistake(setup: Setup, summary: Summary, candidate: Candidate) -> Diagnosis | None:
    """The mistake in the solver itself, told from its values or, without any, from its actions."""
    if "index" in summary.tallies:
        return diagnose_indices([(x.given, x.right, x.is_wrong) for x in summary.indices])
    if not summary.has_standard_checks:
        return None
    subject = setup.subject
    evidence = summary.evidence
    asked = [each.problem.parameters for each in evidence if isinstance(each.inquiry, Questions)]
    inquiries = [
        each for each in subject.mistakes().telling_cases if each.problem.parameters not in asked
    ]
    found = _diagnose_values(subject, [each for each in evidence if each.values])
    if candidate.takes_any_state and inquiries and not isinstance(found, RuledOut):
        # Several mistakes may agree on what was asked so far. The subject knows parameter settings
        # that tell them apart, so a function is asked about those too.
        native = Setup(subject, SOLVERS["native"], setup.tolerance)
        further = summarize(check_fully(native, candidate, inquiries, share=0.5))
        evidence = [*further.evidence, *evidence]
        found = _diagnose_values(subject, [each for each in evidence if each.values])
    if subject.has_model and has_shifted_actions(evidence):
        remark = f'"{_SHIFTED_ACTIONS}" gives every action.'
        note = f"{found.note} {remark}" if found.names else remark
        return Diagnosis([*found.names, _SHIFTED_ACTIONS], note)
    if subject.has_model and not any(each.values for each in evidence):
        return _diagnose_actions(subject, [each for each in evidence if each.actions]) or found
    return found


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
    trials = [MistakenModel(each) for each in sorted(evidence, key=lambda e: -e.largest_error)]
    fits = partial(_gives_every_value, sorted(trials, key=_wrong_and_small))
    names = [name for name, readings in WITHOUT_A_MODEL.items() if any(map(fits, readings))]
    untried = " Give --model to have more mistakes tried."
    if subject.has_model:
        if safely(fits, changed()):  # With no argument, that is the model without any mistake.
            return Diagnosis([], _NO_WRONG_VALUE)
        fitting, untried = try_mistakes(subject, trials, fits)
        names += fitting
    if names:
        return Diagnosis.of(names, count)
    if is_single_precision(evidence):
        return Diagnosis.of([SINGLE_PRECISION], count)
    # A near fit is named only if every mistake was tried, since one that was not might fit exactly.
    if found := (not untried and _nearly(subject, trials)) or by_signature(evidence, count):
        return found
    if own:
        note = f"{own.note} No general mistake fits either.{untried}"
        return (
            RuledOut([], note) if isinstance(own, RuledOut) and not untried else Diagnosis([], note)
        )
    return Diagnosis([], f"no known mistake gives the {plural(count, 'value')} compared.{untried}")


def _nearly(subject: Subject, trials: Sequence[MistakenModel]) -> Diagnosis | None:
    """What explains the errors, though it does not give each value to the last digit."""
    wrong = [trial for trial in trials if trial.evidence.has_wrong_values]
    if all(sweeps := [*map(sweeps_that_give, wrong[:3])]):
        names = [UNCONVERGED]
        if is_offset([trial.evidence for trial in trials]):
            names.append(OFFSET)
        note = f"value iteration has these errors after {plural(sweeps[0] or 0, 'sweep')}"
        return Diagnosis(names, f'"{UNCONVERGED}": {note}.')
    as_it_is = mapped(lambda values, _: values)
    errors = {trial: _squared_error(as_it_is, [trial], math.inf) for trial in trials}
    error = sum(errors.values())
    most = _NEARLY**2 * error  # The errors are sums of squares.
    # A mistake is rejected soonest at a small point whose errors alone are far too large.
    ordered = sorted(trials, key=lambda trial: (errors[trial] < 10 * most, trial.size))

    def share_explained(reading: Reading) -> float:
        remaining = _squared_error(reading, ordered, most)
        return 1 - math.sqrt(remaining / error) if remaining <= most else 0

    explained: dict[str, float] = {}
    wrong_count = sum(judged.wrong.sum() for trial in wrong for judged in trial.evidence.values)
    if wrong_count > 5 and 0 < error < math.inf:
        explained, _ = try_mistakes(subject, trials, share_explained, _MOST_WORK_FOR_NEAR_FITS)
    if not explained:
        return lost_probability(trials)
    names = [name for name, share in explained.items() if share >= max(explained.values()) - 1e-9]
    quoted = " or ".join(f'"{name}"' for name in names)
    share = math.floor(1000 * explained[names[0]]) / 10
    return Diagnosis(
        names, f"{quoted} explains {share:g}% of the error. A second, smaller fault is left."
    )


def _squared_error(reading: Reading, trials: Sequence[MistakenModel], most: float) -> float:
    """The sum of squares that a mistake leaves, or infinity once that is over the `most`."""
    total = 0.0
    for trial in trials:
        for judged, values in zip(trial.evidence.values, reading(trial), strict=True):
            with np.errstate(over="ignore", invalid="ignore"):
                total += float(np.square(judged.aligned(values) - values).sum())
            if not total <= most:
                return math.inf
    return total


def _diagnose_actions(subject: Subject, evidence: Sequence[Evidence]) -> Diagnosis | None:
    """A mistake is named if it makes every action optimal, and that not by making most tie."""
    if not any(each.has_wrong_actions for each in evidence):
        return None
    trials = [
        MistakenChoices(each) for each in sorted(evidence, key=lambda e: not e.has_wrong_actions)
    ]

    fits = partial(_makes_every_action_optimal, sorted(trials, key=_wrong_and_small))
    count = plural(sum(len(batch) for each in evidence for batch in each.actions), "action")
    if safely(fits, changed()):
        return Diagnosis([], f"no known mistake gives the {count} compared.")
    names, untried = try_mistakes(subject, trials, fits)
    if not names:
        unnamed = Diagnosis([], f"no known mistake gives the {count} compared.{untried}")
        return _unconverged_policy(trials) or unnamed
    quoted = " or ".join(f'"{name}"' for name in names)
    return Diagnosis(
        [*names], f"with {quoted}, the {count} would be optimal. Values would tell more surely."
    )


def _unconverged_policy(trials: Sequence[MistakenModel]) -> Diagnosis | None:
    """Value iteration must pass through each wrong policy, and keep it for a sweep."""
    counts = []
    for trial in [each for each in trials if each.evidence.has_wrong_actions][:_MOST_POINTS]:
        if not (count := sweeps_that_choose(trial)):
            return None
        counts.append(count)
    return Diagnosis(
        [UNCONVERGED],
        f'"{UNCONVERGED}": value iteration has this policy after {plural(counts[0], "sweep")}. '
        "A policy that stays the same for a sweep need not be optimal yet.",
        is_suspect=True,  # The remedy is more sweeps. A tolerance would pass a wrong policy.
    )


def _wrong_and_small(trial: MistakenModel) -> tuple[bool, float]:
    """A key that puts those settings first at which a mistake is rejected with least work."""
    evidence = trial.evidence
    is_wrong = evidence.has_wrong_values if evidence.values else evidence.has_wrong_actions
    return not is_wrong, trial.size


def _gives_every_value(trials: Sequence[MistakenModel], reading: Reading) -> bool:
    return all(
        trial.evidence.agrees(judged, values).all()
        for trial in trials
        for judged, values in zip(trial.evidence.values, reading(trial), strict=True)
    )


def _makes_every_action_optimal(trials: Sequence[MistakenModel], reading: Reading) -> bool:
    """Here a reading yields counts of tied actions, or NaN: see `MistakenChoices.solved`.

    If actions tie in over half of the decisions, any policy might fit, so the answer is no.
    """
    for trial in trials:
        counts = [np.zeros(0)]
        for ties in reading(trial):
            if np.isnan(ties).any():
                return False
            counts.append(ties)
        every = np.concatenate(counts)
        if 2 * np.count_nonzero(every) > len(every):
            return False
    return True
