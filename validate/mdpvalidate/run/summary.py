"""The one reducer: it adds findings up as they come, and makes a report of the sum."""

import math
from collections.abc import Iterable, Iterator, Mapping
from decimal import ROUND_CEILING, Context
from typing import Any, assert_never

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild._support.text import number, plural
from mdpbuild.matrices.labels import label_text
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP
from mdpbuild.mdp.clocks import likely_clock
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.checks.evidence import Evidence
from mdpvalidate.checks.judging import IN_THE_AMOUNTS
from mdpvalidate.checks.lone_actions import HOW_TO_GIVE_ACTIONS, are_lone_actions
from mdpvalidate.checks.tally import Tally
from mdpvalidate.reference.built import Listed
from mdpvalidate.results import RAISED, CaseResults, CheckResult, Picture, Report
from mdpvalidate.run.findings import (
    STANDARD_CHECKS,
    Advice,
    Answered,
    AnsweredIndices,
    Asked,
    Cases,
    Checks,
    Crashed,
    Doubt,
    Drawing,
    Examined,
    Extent,
    Finding,
    Loss,
    Note,
    Skipped,
    TunedAt,
)
from mdpvalidate.run.grounds import Grounds
from mdpvalidate.run.setup import Setup

_LONG_RUN_CHECKS = Checks(
    {
        "average": ("states", "the candidate gave no average, or the model has a discount"),
        "policy": ("states", "the candidate gave no actions"),
    }
)
"""The standard checks that only an infinite horizon has."""

_LOOSEST_RTOL = 0.09
"""No larger `rtol` is ever offered."""


def summarize(findings: Iterable[Finding]) -> "Summary":
    summary = Summary()
    for finding in findings:
        summary.take(finding)
        del finding  # It would keep one model in memory while the next is built.
    return summary


class Summary:
    """The sum of some findings. Other modules may read it, but only findings change it."""

    def __init__(self) -> None:
        self.tallies: dict[str, Tally] = {}
        self.has_standard_checks = False
        self.scenarios: list[Any] = []
        self.state_count = 0
        self.notes: list[str] = []
        self.tuned: list[Mapping[str, Any]] = []
        self.doubts: list[str] = []
        self.extent: list[str] = []
        self.was_widened = False
        self._is_unconverged = False
        self._errors: dict[Horizon, float] = {}
        """The largest error of a value at each finite horizon."""
        self._picture: Picture | None = None
        self._picture_rank: tuple[float, ...] = (math.inf,)
        """The rank of the counterexample that the picture marks."""

        # The rest is about the answers of a user's solver.
        self.first_asked: Asked | None = None
        self.evidence: list[Evidence] = []
        self.indices: list[AnsweredIndices] = []
        self._losses: list[Loss] = []
        self._grounds = Grounds()
        self._gives_lone_actions: bool | None = None
        """Whether every value so far is one of its state's actions. It is None before the first."""

    def take(self, finding: Finding) -> None:
        match finding:
            case Checks():
                self._take_checks(finding)
            case Examined():
                self._take_setting(finding)
            case Cases():
                self._take_cases(finding)
            case Skipped():
                self.tallies[finding.check].why_empty = finding.reason
            case Crashed():
                self._take_crash(finding)
            case TunedAt():
                self.tuned.append(finding.entry)
            case Note():
                self.notes.append(finding.text)
            case Doubt():
                self.doubts.append(finding.text)
            case Extent():
                self.extent.append(finding.text)
            case Loss():
                self._losses.append(finding)
            case Advice():
                self._take_advice(finding)
            case Drawing():
                self._take_drawing(finding)
            case Asked():
                self.first_asked = self.first_asked or finding
            case Answered():
                self._take_answers(finding)
            case AnsweredIndices():
                self.indices.append(finding)
            case _:
                assert_never(finding)

    def _take_checks(self, checks: Checks) -> None:
        self.has_standard_checks |= checks.are_standard
        for name, (unit, why_empty) in checks.rows.items():
            self.tallies.setdefault(name, Tally(name, unit, why_empty))

    def _take_setting(self, examined: Examined) -> None:
        if examined.is_counted:
            self.scenarios.append(examined.parameters)
            self.state_count += examined.states
        self.was_widened |= examined.was_widened
        self._is_unconverged |= examined.is_unconverged

    def _take_cases(self, cases: Cases) -> None:
        horizon = cases.horizon
        if horizon == math.inf and self.has_standard_checks:
            self._take_checks(_LONG_RUN_CHECKS)
        name = self._row_of(cases.check)
        self.tallies[name].add(cases.order, horizon, cases.results, cases.stage)
        has_values = name == "values" and len(cases.results.failed)
        if has_values and horizon is not None and horizon < math.inf:
            error = 0 if cases.results.is_only_rounding else cases.results.worst
            if error or not cases.results.failed.any():  # A missing answer has no error to show.
                self._errors[horizon] = max(self._errors.get(horizon, 0), error)

    def _row_of(self, check: str) -> str:
        """A sampled check has no reference values, and reports on values as "equation"."""
        if check == "values" and check not in self.tallies and "equation" in self.tallies:
            return "equation"
        return check

    def _take_crash(self, crash: Crashed) -> None:
        no_states = Listed(crash.parameters, 0, States.numbered(1), np.zeros(1))
        results = CaseResults.stateless_failure(crash.message, RAISED)
        check = "values" if "values" in self.tallies else list(self.tallies)[-1]
        self._take_cases(Cases(check, no_states, None, results))

    def _take_advice(self, advice: Advice) -> None:
        for name, tally in self.tallies.items():
            if tally.smallest and advice.check in (None, name):
                self.notes += advice.notes(tally.smallest)
                return

    def _take_drawing(self, drawing: Drawing) -> None:
        """A solved horizon is not kept, so it is drawn as soon as it has the smallest failure."""
        states_by_rank = {
            (*tally.smallest_size, place): tally.smallest.state
            for place, (name, tally) in enumerate(self.tallies.items())
            if drawing.checks is None or name in drawing.checks
            if tally.smallest and tally.smallest.state is not None and tally.smallest.horizon
        }
        rank = min(states_by_rank, default=(math.inf,))
        if rank != self._picture_rank or (drawing.is_last and not self._picture):
            self._picture = drawing.picture(states_by_rank.get(rank))
            self._picture_rank = rank

    def _take_answers(self, answered: Answered) -> None:
        for judgement in answered.judgements:
            self._grounds.count(judgement)
            if judgement.answers.horizon and self._gives_lone_actions is not False:
                self._gives_lone_actions = are_lone_actions(judgement)
            if self.has_standard_checks:
                answered.evidence.add(judgement.answers, judgement.expected, judgement.checks)
        if answered.evidence not in self.evidence[-1:]:
            self.evidence.append(answered.evidence)

    def merge(self, later: "Summary") -> None:
        """Take in the summary of later findings, as if they had been taken one by one.

        A summary without a solver's answers can be pickled, so a worker process may make it.
        """
        self.has_standard_checks |= later.has_standard_checks
        for name, tally in later.tallies.items():
            self.tallies.setdefault(name, tally.emptied()).merge(tally)
        self.scenarios += later.scenarios
        self.state_count += later.state_count
        self.notes += later.notes
        self.tuned += later.tuned
        self.doubts += later.doubts
        self.extent += later.extent
        self.was_widened |= later.was_widened
        self._is_unconverged |= later._is_unconverged
        for horizon, error in later._errors.items():
            self._errors[horizon] = max(self._errors.get(horizon, 0), error)
        if later._picture_rank < self._picture_rank or not self._picture:
            self._picture = later._picture
            self._picture_rank = later._picture_rank

        self.first_asked = self.first_asked or later.first_asked
        self.evidence += later.evidence
        self.indices += later.indices
        self._losses += later._losses
        self._grounds.merge(later._grounds)
        if later._gives_lone_actions is not None and self._gives_lone_actions is not False:
            self._gives_lone_actions = later._gives_lone_actions

    def adopt(self, check: str, other: "Summary") -> None:
        """Replace one check's cases by those of a more accurate run at the same settings."""
        self.tallies[check] = other.tallies[check]

    def undecided_checks(self) -> list[str]:
        """The checks with cases that neither pass nor fail. A doubt of the run concerns all."""
        tallies = self.tallies.items()
        return [name for name, tally in tallies if tally.undecided or tally.doubt or self.doubts]

    @property
    def has_failed(self) -> bool:
        return any(tally.smallest for tally in self.tallies.values())

    @property
    def needed_rtol(self) -> float:
        """The least `rtol` that would pass every case, or infinity."""
        return max(tally.needed_rtol for tally in self.tallies.values())

    def conclude(self, candidate: Candidate) -> None:
        """Take in what only the whole of a candidate's answers shows. Call it once, at the end."""
        if self._losses:
            self.notes.append(max(self._losses).note)
        self.notes += candidate.notes()
        if self.first_asked:
            self.take(clock_advice(self.first_asked.mdp))
        if self._gives_lone_actions and self.has_failed:
            self.notes = [note for note in self.notes if note != IN_THE_AMOUNTS]
            self.notes.append(HOW_TO_GIVE_ACTIONS)
        self._note_poor_actions()
        self.doubts += candidate.doubts()
        self.extent += candidate.extent()
        if not self.evidence:
            return
        if not self.doubts:
            self.doubts += self._grounds.doubts()
        self.extent += self._grounds.gaps()
        for check, omitted in self._grounds.omissions().items():
            if (name := self._row_of(check)) in self.tallies:
                self.tallies[name].absorb(omitted)

    def _note_poor_actions(self) -> None:
        """Say what actions that are not optimal do to the long-run average."""
        decisions = self.tallies.get("decisions")
        if decisions is None:
            return
        if decisions.transient_count:
            states = plural(decisions.transient_count, "transient state")
            self.extent.append(f"it is not optimal in {states}")
            self.notes.append(
                f"In {states}, such as {label_text(decisions.transient_example)}, its action "
                "misses the optimality equation. That leaves the average as it is, since the "
                "policy leaves those states for good."
            )
        if decisions.average_loss is not None and decisions.average_loss < math.inf:
            loss = number(_rounded_up(decisions.average_loss, digits=2))
            self.notes.append(
                f"Its poor actions worsen the average by at most {loss}. To judge only that, and "
                "not the action in each state, use --guarantee."
            )

    def passing_rtol(self, setup: Setup) -> float | None:
        """An `rtol` of one digit with which the cases that failed would pass, if there is one."""
        if not self.has_failed or self.doubts or any(t.doubt for t in self.tallies.values()):
            return None
        if not self.has_standard_checks and self.tallies.keys().isdisjoint(["index", "feasible"]):
            return None
        if self.was_widened or setup.subject.problem.within:
            # A larger tolerance accepts a narrower box, which may be off by a tenth of it.
            needed = 1.3 * self.needed_rtol
        else:
            needed = 1.001 * self.needed_rtol  # So that the worst case is not on the very edge.
        if not 0 < needed <= _LOOSEST_RTOL:
            return None
        return _rounded_up(needed, digits=1)

    def report(self, setup: Setup, reference: str, candidate: str) -> Report:
        """`reference` and `candidate` are the names that the report gives to the two sides."""
        checks = self._results()
        notes = [*self.notes, *setup.subject.notes]
        if not setup.tolerance.is_default:
            notes.insert(0, f"Values are judged with {setup.tolerance}.")
        return Report(
            reference=reference,
            candidate=candidate,
            scenarios=tuple(self.scenarios),
            state_count=self.state_count,
            checks=checks,
            notes=_each_once(notes),
            tuned=tuple(self.tuned),
            _has_optimal_decisions=self._has_optimal_decisions(checks),
            _doubts=_each_once([*self.doubts, *self._undecided()]),
            _extent=_each_once(self.extent),
            _source=setup.subject.title,
            _errors=self._errors,
            _picture=self._picture,
        )

    def _results(self) -> tuple[CheckResult, ...]:
        names = list(self.tallies)
        if self.has_standard_checks:  # The long-run checks come before a subject's claims.
            names = [*STANDARD_CHECKS.rows, *_LONG_RUN_CHECKS.rows, *names]
        names = [name for name in _each_once(names) if name in self.tallies]
        return tuple(self.tallies[name].result() for name in names)

    def _has_optimal_decisions(self, checks: tuple[CheckResult, ...]) -> bool:
        """Whether the report may say that every action was optimal, though other checks fail."""
        if not self.has_standard_checks or any(t.is_lenient for t in self.tallies.values()):
            return False
        if any(each.missing or each.raised for each in checks):
            return False
        return {each.status for each in checks if each.name in ("decisions", "policy")} == {"pass"}

    def _undecided(self) -> Iterator[str]:
        """Sentences on the cases that neither pass nor fail."""
        yield from (tally.doubt for tally in self.tallies.values() if tally.doubt)
        counts = [f"{t.undecided:,} of {name}" for name, t in self.tallies.items() if t.undecided]
        if not counts:
            return
        if self._is_unconverged:
            cause = "The values have not converged as the box grew, and its edge"
            remedy = "Raise --max-states"
        else:
            cause = "The reference's own error"
            remedy = "Try --reference exact"
        if "index" in self.tallies:  # Indices have just one reference.
            remedy = "Use a larger --rtol"
        elif "values" in self.tallies or "policy" in self.tallies:
            remedy += ", or use a larger --rtol"
        yield f"{cause} could decide some cases ({', '.join(counts)}). {remedy}."


def clock_advice(mdp: MDP) -> Advice:
    """If a variable counts the time steps, most states are never met at most horizons."""

    def notes(_: object) -> Iterator[str]:
        if mdp.horizon != math.inf and (name := likely_clock(mdp)):
            yield (
                f"The variable {name} rises by 1 in every time step. If it counts them, give the "
                f'model clock="{name}", so that each state is judged at its own horizon alone.'
            )

    return Advice(notes)


def _each_once(texts: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(texts))


def _rounded_up(size: float, digits: int) -> float:
    return float(Context(digits, ROUND_CEILING).create_decimal(size))
