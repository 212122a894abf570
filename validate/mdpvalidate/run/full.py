"""The full check: build and solve the model, and compare a candidate's answers state by state."""

import math
from collections.abc import Generator, Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.checks.judging import BuiltJudge
from mdpvalidate.checks.matrices import check_matrices
from mdpvalidate.questions import AllStates, Inquiry, Questions
from mdpvalidate.reference.built import GROWING, Reference, horizons_of
from mdpvalidate.reference.converged import require_usable, truncation_notes
from mdpvalidate.run.findings import (
    STANDARD_CHECKS,
    Asked,
    Cases,
    Checks,
    Drawing,
    Examined,
    Finding,
    Note,
    Skipped,
    judge_answers,
)
from mdpvalidate.run.references import converged_reference, truncated_reference
from mdpvalidate.run.setup import Setup
from mdpvalidate.run.subject import Claims


def check_fully(
    setup: Setup, candidate: Candidate, inquiries: Sequence[Inquiry], share: float = 1
) -> Iterator[Finding]:
    """Check each inquiry. Together they may use a `share` of the candidate's time limit."""
    yield from standard_checks(setup)
    for inquiry, own_share in zip(inquiries, shares(inquiries), strict=True):
        yield from check_inquiry(setup, inquiry, candidate, share * own_share)


def standard_checks(setup: Setup) -> Iterator[Checks]:
    """The rows of the report that `check_inquiry` fills."""
    yield STANDARD_CHECKS
    if setup.claims is not None:
        units = setup.subject.claims.units
        yield Checks({name: (unit, "not asked for (--claims)") for name, unit in units.items()})


def check_inquiry(
    setup: Setup, inquiry: Inquiry, candidate: Candidate, share: float = 1
) -> Generator[Finding, None, Reference | None]:
    """Check one parameter setting. It returns the reference, unless a list got no answer at all."""
    candidate.require(inquiry.problem)
    horizons: Sequence[Horizon]
    if isinstance(inquiry, AllStates):
        horizons = horizons_of(inquiry.problem)
        reference = _reference(setup, inquiry, horizons, candidate)
        named = np.array([reference.mdp.index(state) for state in inquiry.named], int)
        batches = candidate.answer_all(reference, horizons, named, share)
    else:
        # A list names its own states, so nothing need be built until there is an answer.
        horizons = inquiry.horizons
        batches = candidate.answer(inquiry, share)
        first = next(batches, None)
        if first is None:
            return None
        batches = chain([first], batches)
        reference = _reference(setup, inquiry, horizons, candidate)

    yield from map(Note, truncation_notes(reference))
    if reference.mdp.reach is not None:
        yield Note(GROWING)
    yield Examined.of(reference, len(reference.asked.states))
    for results in check_matrices(reference):
        yield Cases("matrices", reference, None, results)

    # The base class has no claims, so this step yields nothing unless the subject has its own.
    claims_type = setup.subject.claims if setup.claims else Claims
    claims = claims_type(reference, setup.all_horizons)
    for name, results in claims.opening():
        yield Cases(name, reference, None, results)
    if claims.reason:
        yield from (Skipped(name, claims.reason) for name in claims.units)
    if claims.horizons:
        horizons = sorted({*horizons, *claims.horizons})

    judge = BuiltJudge(inquiry, reference, candidate.is_ours, setup.tolerance)
    answers = next(batches, None)
    if answers and not candidate.is_ours:
        yield Asked(reference.problem, reference.mdp, answers.horizon)
    if answers and answers.action is not None and answers.horizon == math.inf:
        judge.beyond = candidate.actions_beyond(reference, share)

    # Both sides go through the horizons in ascending order, so only one is in memory at a time.
    last_claim = max(claims.horizons, default=0)
    for stage in reference.stages(horizons):
        judge.stage = stage
        while answers is not None and answers.horizon == stage.horizon:
            yield from judge_answers(judge, answers, candidate.is_ours)
            answers = next(batches, None)
        if candidate.is_ours and stage.reached.policy is not None:
            picks = judge.decisions.compare_own_picks(stage)
            yield Cases("decisions", reference, stage.horizon, picks, stage)
        if stage.horizon in claims.horizons:
            for name, results in claims.at(stage):
                yield Cases(name, reference, stage.horizon, results, stage)
        is_last = answers is None and stage.horizon >= last_claim
        if stage.horizon:
            yield Drawing(partial(setup.subject.picture, reference, stage), is_last)
        if is_last:
            break
    return reference


def _reference(
    setup: Setup, inquiry: Inquiry, horizons: Sequence[Horizon], candidate: Candidate
) -> Reference:
    """Our own solvers truncate as the user does. Any other is taken to know the whole model."""
    has_claims = bool(setup.claims)
    if candidate.is_ours:
        reference = truncated_reference(setup.subject, inquiry, setup.solver, candidate, has_claims)
    else:
        reference = converged_reference(
            setup.subject, inquiry, horizons, setup.solver, setup.tolerance, candidate, has_claims
        )
    require_usable(reference)
    return reference


def shares(inquiries: Sequence[Inquiry]) -> Iterator[float]:
    """The part of the time limit that each inquiry gets.

    Whole models share it equally, and lists of questions by their lengths. If there are both, each
    kind has half. Extra lists have the time limit once more, and share it equally.
    """
    lists = [inquiry for inquiry in inquiries if isinstance(inquiry, Questions)]
    whole_count = len(inquiries) - len(lists)
    extra_count = sum(bool(inquiry.kind) for inquiry in lists)
    question_count = sum(len(inquiry) for inquiry in lists if not inquiry.kind)
    part = 0.5 if whole_count and question_count else 1
    for inquiry in inquiries:
        if isinstance(inquiry, AllStates):
            yield part / whole_count
        elif inquiry.kind:
            yield 1 / extra_count
        else:
            yield part * len(inquiry) / question_count
