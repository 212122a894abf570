"""Findings: all that a check can have to say.

Each kind of check is a generator of findings, and knows nothing of the report. `summary.summarize`
reduces them. A finding may refer to a whole solved model, so pass findings on, and keep no list.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mdpbuild._support.numerals import Horizon
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label
from mdpbuild.mdp import MDP
from mdpbuild.problems.problem import Problem
from mdpbuild.solvers.stage import Stage
from mdpvalidate.checks.evidence import Evidence
from mdpvalidate.checks.judging import Judge, Judgement
from mdpvalidate.questions import Answers
from mdpvalidate.reference.built import Listed, Reference, StateOrder
from mdpvalidate.results import CaseResults, Counterexample, Picture


@dataclass(frozen=True)
class Checks:
    """Announces some rows of the report, before their first cases. To repeat it does no harm."""

    rows: Mapping[str, tuple[str, str]]
    """For each check's name: what one of its cases is, and the reason to show if it has none."""
    are_standard: bool = False
    """Whether each value and action is compared with the optimal one, state by state.

    Only then does an infinite horizon add the long-run checks, and can mistakes be diagnosed.
    """


@dataclass(frozen=True)
class Examined:
    """One parameter setting has been taken up, and so many of its states count as checked."""

    parameters: Any
    states: int
    was_widened: bool = False
    """Whether the reference was solved on a wider box than the one that is judged."""
    is_unconverged: bool = False
    """Whether the reference's values still changed when that box last grew."""
    is_counted: bool = True
    """It is false for a second look at a setting that the report counts already."""

    @staticmethod
    def of(reference: Reference, states: int) -> "Examined":
        return Examined(
            reference.parameters,
            states,
            was_widened=reference.convergence is not None,
            is_unconverged=bool(reference.unconverged_change),
        )


@dataclass(frozen=True)
class Cases:
    """A batch of cases of one check, whose states are positions in `order`."""

    check: str
    order: StateOrder
    horizon: Horizon | None
    results: CaseResults
    stage: Stage | None = None
    """The solution at that horizon. With it, a counterexample shows the value of each action."""


@dataclass(frozen=True)
class Skipped:
    """The reason to show if a check ends up with no cases, in place of the announced one."""

    check: str
    reason: str


@dataclass(frozen=True)
class Crashed:
    """The user's command failed at one parameter setting. That counts as one case that raised."""

    parameters: Any
    message: str


@dataclass(frozen=True)
class Note:
    """A sentence on how the comparison was made. It has no effect on the verdict."""

    text: str


@dataclass(frozen=True)
class TunedAt:
    """The candidate's best keyword values at one parameter setting, as the report lists them."""

    entry: Mapping[str, Any]


@dataclass(frozen=True)
class Doubt:
    """A sentence on why there are no grounds for a pass. The verdict is then not "passed"."""

    text: str


@dataclass(frozen=True)
class Extent:
    """A phrase for the line of a pass, on how much was compared."""

    text: str


@dataclass(frozen=True, order=True)
class Loss:
    """The share of the optimum that a policy loses at one setting. The worst gives a note."""

    share: float
    note: str


@dataclass(frozen=True)
class Advice:
    """Notes that are only wanted if a case has failed so far, in one `check` or else in any."""

    notes: Callable[[Counterexample], Iterable[str]]
    """It is given that check's smallest counterexample."""
    check: str | None = None


@dataclass(frozen=True)
class Drawing:
    """Offers a picture of the horizon whose cases have just been yielded.

    The report shows the one that holds the smallest counterexample or, if there is none, the first
    that `is_last`.
    """

    picture: Callable[[Label | None], Picture | None]
    """It is given the counterexample's state."""
    is_last: bool
    """Whether this is the last horizon of its parameter setting."""
    checks: Collection[str] | None = None
    """The checks whose counterexamples count, if not all do."""


@dataclass(frozen=True)
class Asked:
    """The user's solver has answered about this model. The diagnosis repeats the first call."""

    problem: Problem
    mdp: MDP
    horizon: Horizon


@dataclass(frozen=True)
class Answered:
    """One batch of the user's answers, beside the reference's. It follows that batch's `Cases`.

    Some faults show only in all answers together: an action that is given here and not there, say.
    """

    judgements: Sequence[Judgement]
    evidence: Evidence
    """Where the answers about this parameter setting are kept for the diagnosis."""


@dataclass(frozen=True)
class AnsweredIndices:
    """The Whittle indices that the user gave at one parameter setting, for the diagnosis."""

    given: Array
    right: Array
    is_wrong: Array


Finding = (
    Checks
    | Examined
    | Cases
    | Skipped
    | Crashed
    | Note
    | TunedAt
    | Doubt
    | Extent
    | Loss
    | Advice
    | Drawing
    | Asked
    | Answered
    | AnsweredIndices
)

STANDARD_CHECKS = Checks(
    {
        "matrices": ("rows", "no matrices were built"),
        "values": ("states", "the candidate gave no values"),
        "decisions": ("decisions", "the candidate gave no actions"),
    },
    are_standard=True,
)


def judge_answers(judge: Judge, answers: Answers, is_ours: bool = False) -> Iterator[Finding]:
    """The findings about one batch of answers, whatever kind of reference judges it."""
    judgements = list(judge.judgements(answers.with_each_action()))
    for judgement in judgements:
        # States that are merely listed have no position in the solved model.
        stage = None if isinstance(judgement.order, Listed) else judge.stage
        for check, results in judgement.checks.items():
            yield Cases(check, judgement.order, answers.horizon, results, stage)
    if not is_ours:
        yield Answered(judgements, judge.evidence)
    yield from map(Note, judge.notes)
    judge.notes.clear()
