"""Which mistakes give a failing candidate's answers."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mdpbuild._support.text import plural
from mdpbuild.errors import InputError, unwarned
from mdpbuild.limits import current_limits, use_limits
from mdpbuild.solvers.registry import SOLVERS
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.candidates.timing import Timed
from mdpvalidate.checks.evidence import Diagnosis, Evidence
from mdpvalidate.diagnosis.counting import has_shifted_actions
from mdpvalidate.diagnosis.iterating import sweeps_that_give
from mdpvalidate.diagnosis.leaks import lost_probability
from mdpvalidate.diagnosis.mistakes import (
    MIXED_AMOUNTS,
    WITHOUT_A_MODEL,
    MistakenChoices,
    MistakenModel,
    Reading,
    changed,
    general_mistakes,
    mapped,
)
from mdpvalidate.diagnosis.readings import Examine, other_reading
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
from mdpvalidate.results import ANSWER_CHECKS, Report
from mdpvalidate.run.runner import Run
from mdpvalidate.run.subject import Subject

_SECONDS, _SECONDS_FOR_NEAR_FITS = 60, 10
_NEARLY = 0.02
"""The share of the error that a mistake may leave, and yet be named."""
_SHIFTED_ACTIONS = "actions counted from 1"
_NO_WRONG_VALUE = (
    "mistakes are told by wrong values, and these are right for the model as it is now."
)


def with_diagnosis(
    run: Run, report: Report, candidate: Candidate, examine: Examine | None
) -> Report:
    """`report`, with a diagnosis if a user's candidate failed. `examine` asks a function anew."""
    failed = any(each.failures for each in report.checks if each.name in ANSWER_CHECKS)
    if candidate.is_ours or not failed:
        return report
    with unwarned():  # They would be about models that the user never made.
        found = None
        if (
            examine
            and isinstance(candidate, Timed)
            and run.first_asked
            and candidate.may_ask(run.first_asked[2])
        ):
            found = other_reading(run, candidate, examine, *run.first_asked)
            report = replace(report, notes=(run.notes[-1], *report.notes))
        if found is None and "matrices" in run.tallies:
            found = _diagnose(run, candidate)
    if found is None:
        return report
    is_imprecise = {UNCONVERGED, SINGLE_PRECISION} & {*found.names}
    rtol = report.passes_at_rtol if is_imprecise or not (found.names or found.is_suspect) else None
    return replace(report, diagnosis=found.names, diagnosis_note=found.note, passes_at_rtol=rtol)


def _diagnose(run: Run, candidate: Candidate) -> Diagnosis:
    subject, evidence = run.subject, run.evidence
    if candidate.takes_any_state and (cases := subject.mistakes().telling_cases):
        further = Run(subject, SOLVERS["native"], run.tolerance)
        further.examine_each(cases, candidate, share=0.5)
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
    names = [name for name, readings in WITHOUT_A_MODEL.items() if _fits(readings, trials)]
    untried = " Give --model to have more mistakes tried."
    if subject.has_model:
        if _fits([changed()], trials):
            return Diagnosis([], _NO_WRONG_VALUE)
        fitting, untried = _try_mistakes(subject, trials, _fits, _SECONDS)
        names += fitting
    if names:
        return Diagnosis.of(names, count)
    if is_single_precision(evidence):
        return Diagnosis.of([SINGLE_PRECISION], count)
    if found := (not untried and _nearly(subject, trials)) or by_signature(evidence, count):
        return found
    if own:
        return Diagnosis([], f"{own.note} No general mistake fits either.{untried}")
    return Diagnosis([], f"no known mistake gives the {plural(count, 'value')} compared.{untried}")


def _nearly(subject: Subject, trials: Sequence[MistakenModel]) -> Diagnosis | None:
    """What explains the errors, though it does not give each value to the last digit."""
    wrong = [trial for trial in trials if trial.evidence.has_wrong_values]
    if all(sweeps := [*map(sweeps_that_give, wrong[:3])]):
        names = [UNCONVERGED, *[OFFSET] * is_offset([trial.evidence for trial in trials])]
        note = f"value iteration has these errors after {plural(sweeps[0] or 0, 'sweep')}"
        return Diagnosis(names, f'"{UNCONVERGED}": {note}.')
    error, left = (
        _squared_error(mapped(lambda values, _: values), trials, math.inf),
        dict[str, float](),
    )

    def fits(readings: Sequence[Reading], trials: Sequence[MistakenModel]) -> float:
        least = min(
            (_squared_error(each, trials, _NEARLY**2 * error) for each in readings),
            default=math.inf,
        )
        return 1 - math.sqrt(least / error) if least <= _NEARLY**2 * error else 0

    if (
        sum(judged.wrong.sum() for trial in wrong for judged in trial.evidence.values) > 5
        and 0 < error < math.inf
    ):
        left, _ = _try_mistakes(subject, trials, fits, _SECONDS_FOR_NEAR_FITS)
    if not left:
        return lost_probability(trials)
    names = [name for name, share in left.items() if share >= max(left.values()) - 1e-9]
    quoted, share = (
        " or ".join(f'"{name}"' for name in names),
        math.floor(1000 * left[names[0]]) / 10,
    )
    return Diagnosis(
        names, f"{quoted} explains {share:g}% of the error. A second, smaller fault is left."
    )


def _squared_error(reading: Reading, trials: Sequence[MistakenModel], most: float) -> float:
    """The sum of squares that a mistake leaves, or infinity once that is over the `most`."""
    total = 0.0
    try:
        for trial in trials:
            for judged, values in zip(trial.evidence.values, reading(trial), strict=True):
                with np.errstate(over="ignore", invalid="ignore"):
                    total += float(np.square(judged.aligned(values) - values).sum())
                if not total <= most:
                    return math.inf
    except (InputError, MemoryError):
        return math.inf
    return total


def _diagnose_actions(subject: Subject, evidence: Sequence[Evidence]) -> Diagnosis | None:
    """A mistake is named if it makes every action optimal, and that not by making most tie."""
    if not any(each.has_wrong_actions for each in evidence):
        return None
    trials = [
        MistakenChoices(each) for each in sorted(evidence, key=lambda e: not e.has_wrong_actions)
    ]

    def gives(reading: Reading, trial: MistakenModel) -> bool:
        counts = [np.zeros(0)]
        with suppress(InputError, MemoryError):
            for ties in reading(trial):
                if np.isnan(ties).any():
                    return False
                counts.append(ties)
            return bool(2 * np.count_nonzero(every := np.concatenate(counts)) <= len(every))
        return False

    def fits(readings: Sequence[Reading], trials: Sequence[MistakenModel]) -> bool:
        return any(all(gives(reading, trial) for trial in trials) for reading in readings)

    count = plural(sum(len(batch) for each in evidence for batch in each.actions), "action")
    names, untried = (
        ({}, "") if fits([changed()], trials) else _try_mistakes(subject, trials, fits, _SECONDS)
    )
    if not names:
        return Diagnosis([], f"no known mistake gives the {count} compared.{untried}")
    quoted = " or ".join(f'"{name}"' for name in names)
    return Diagnosis(
        [*names], f"with {quoted}, the {count} would be optimal. Values would tell more surely."
    )


def _try_mistakes(
    subject: Subject,
    trials: Sequence[MistakenModel],
    fits: Callable[[Sequence[Reading], Sequence[MistakenModel]], float],
    seconds: float,
) -> tuple[dict[str, float], str]:
    """How well each general mistake `fits`, and a sentence if some were left out."""
    deadline, found = time.monotonic() + seconds, dict[str, float]()
    try:
        mistakes = list(general_mistakes(trials[0], subject.mistakes().tunable))
    except InputError as error:
        return found, f" Most were not tried, since the model could not be built again: {error}"
    # A mistake in a parameter can make a model far larger, and then it is not the one made here.
    most = 20 * max(len(trial.states) for trial in trials) + 20 * len(trials[0].mdp.states) + 2000
    with use_limits(max_states=min(most, current_limits().max_states)):
        for number, (name, readings) in enumerate(mistakes):
            if name.startswith(MIXED_AMOUNTS) and any(
                not n.startswith(MIXED_AMOUNTS) for n in found
            ):
                break  # These come last, and can mimic a simpler mistake.
            if time.monotonic() > deadline:
                return (
                    found,
                    f" After {seconds} s, {len(mistakes) - number} of them were left untried.",
                )
            if fit := fits(readings, trials):
                found[name] = fit
    return found, ""


def _fits(readings: Sequence[Reading], trials: Sequence[MistakenModel]) -> bool:
    return any(all(_gives(reading, trial) for trial in trials) for reading in readings)


def _gives(reading: Reading, trial: MistakenModel) -> bool:
    evidence = trial.evidence
    try:
        pairs = zip(evidence.values, reading(trial), strict=True)
        return all(evidence.agrees(judged, values).all() for judged, values in pairs)
    except (InputError, MemoryError):  # With this mistake there is no model.
        return False
