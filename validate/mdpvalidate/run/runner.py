"""Running the checks on one case after another, and adding up what they find."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import ROUND_CEILING, Context
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild._support.text import number, plural
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.mdp import MDP
from mdpbuild.mdp.clocks import likely_clock
from mdpbuild.problems.problem import Problem
from mdpbuild.solvers.registry import Solver
from mdpbuild.solvers.stage import Stage
from mdpbuild.truncation.optimum import grown
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.checks.evidence import Evidence
from mdpvalidate.checks.judging import IN_THE_AMOUNTS, BuiltJudge, Judge
from mdpvalidate.checks.lone_actions import HOW_TO_GIVE_ACTIONS, are_lone_actions
from mdpvalidate.checks.matrices import check_matrices
from mdpvalidate.checks.tally import Tally
from mdpvalidate.questions import AllStates, Answers, Inquiry, Questions
from mdpvalidate.reference.built import GROWING, Listed, Reference, StateOrder, horizons_of
from mdpvalidate.reference.converged import require_usable, truncation_notes
from mdpvalidate.results import CaseResults, Counterexample, Picture, Report
from mdpvalidate.run.grounds import Grounds
from mdpvalidate.run.references import converged_reference, cut_reference
from mdpvalidate.run.subject import Claims, Subject
from mdpvalidate.tolerance import Tolerance

_CHECKS = {
    "matrices": ("rows", "no matrices were built"),
    "values": ("states", "the candidate gave no values"),
    "decisions": ("decisions", "the candidate gave no actions"),
}
"""What one case of each check is, and why it may have none."""

_LONG_RUN_CHECKS = {
    "average": ("states", "the candidate gave no average, or the model has a discount"),
    "policy": ("states", "the candidate gave no actions"),
}
"""The checks that only an infinite horizon has."""


_LOOSEST = 0.09


class Run:
    """The checks of one candidate against one reference solver.

    `claims` says whether the subject's claims are tested or skipped, and None leaves them out.
    """

    def __init__(
        self,
        subject: Subject,
        solver: Solver,
        tolerance: Tolerance,
        claims: bool | None = None,
        all_horizons: bool = False,
    ) -> None:
        self.subject, self.solver, self.tolerance = subject, solver, tolerance
        self._claims, self._all_horizons = bool(claims), all_horizons
        self.tallies = {name: Tally(name, *words) for name, words in _CHECKS.items()}
        for name, unit in subject.claims.units.items() if claims is not None else ():
            self.tallies[name] = Tally(name, unit, "not asked for (--claims)")
        self.notes = [] if tolerance.is_default else [f"Values are judged with {tolerance}."]
        self.doubts: list[str] = []
        """Sentences on why there are no grounds for a pass."""
        self.extent: list[str] = []
        """Phrases for the line of a pass, on how much was compared."""
        self._grounds, self._has_doubtful_box = Grounds(), False
        self._has_wider_box = False
        self.scenarios: list[Any] = []
        self.state_count = 0
        self.evidence: list[Evidence] = []
        self.indices: list[tuple[Array, Array, Array]] = []
        """For each point under --index: the indices given, the right ones, and which are wrong."""
        self.first_asked: tuple[Problem, MDP, Horizon] | None = None
        """The first point, its MDP, and the first horizon at which the candidate answered."""
        self._has_own_checks = False
        self._gives_lone_actions: bool | None = None
        """Whether every value so far is one of its state's actions. It is None before the first."""
        self._errors: dict[Horizon, float] = {}
        self._picture: Picture | None = None
        self._drawn: Counterexample | None = None

    def use_checks(self, checks: Mapping[str, tuple[str, str]]) -> None:
        """Make other checks than the usual ones. Each has its unit, and why it may have no case."""
        self.tallies = {name: Tally(name, *words) for name, words in checks.items()}
        self._has_own_checks = True

    def include(self, name: str, unit: str) -> None:
        """Make one more check, which is left out of the report unless it has cases."""
        self.tallies.setdefault(name, Tally(name, unit, ""))

    def add(
        self,
        name: str,
        order: StateOrder,
        horizon: Horizon | None,
        cases: CaseResults,
        stage: Stage | None = None,
    ) -> None:
        if horizon == math.inf and not self._has_own_checks:
            for each, words in _LONG_RUN_CHECKS.items():
                self.tallies.setdefault(each, Tally(each, *words))
        name = "equation" if name == "values" and "equation" in self.tallies else name
        self.tallies[name].add(order, horizon, cases, stage)
        if name == "values" and horizon is not None and horizon < math.inf and len(cases.failed):
            self._errors[horizon] = max(self._errors.get(horizon, 0), cases.worst)

    def examine_each(
        self, cases: Sequence[Inquiry], candidate: Candidate, share: float = 1
    ) -> None:
        for case, own_share in zip(cases, shares(cases), strict=True):
            self.examine(case, candidate, share * own_share)

    def examine(self, case: Inquiry, candidate: Candidate, share: float = 1) -> Reference | None:
        """Solve one case, and judge the candidate's answers as their horizons come, if any do."""
        candidate.require(case.problem)
        if case.problem.as_cut:
            case = replace(case, problem=grown(case.problem))
        horizons: Sequence[Horizon]
        if isinstance(case, AllStates):
            horizons = horizons_of(case.problem)
            reference = self._reference(case, horizons, candidate)
            named = np.array([reference.mdp.index(state) for state in case.named], int)
            batches = candidate.answer_all(reference, horizons, named, share)
        else:
            horizons, batches = case.horizons, candidate.answer(case, share)
            if (first := next(batches, None)) is None:
                return None
            batches = chain([first], batches)
            reference = self._reference(case, horizons, candidate)
        claims = self._open(reference)
        if claims.horizons:
            horizons = sorted({*horizons, *claims.horizons})
        judge = BuiltJudge(case, reference, candidate.is_ours, self.tolerance)
        answers, last_claim = next(batches, None), max(claims.horizons, default=0)
        if answers and not (self.first_asked or candidate.is_ours):
            self.first_asked = reference.problem, reference.mdp, answers.horizon
        if answers and answers.action is not None and answers.horizon == math.inf:
            judge.beyond = candidate.actions_beyond(reference, share)
        for stage in reference.stages(horizons):
            judge.stage = stage
            while answers is not None and answers.horizon == stage.horizon:
                self.hear(judge, answers, candidate.is_ours)
                answers = next(batches, None)
            if candidate.is_ours and stage.reached.policy is not None:
                picks = judge.decisions.compare_own_picks(stage)
                self.add("decisions", reference, stage.horizon, picks, stage)
            for name, cases in claims.at(stage) if stage.horizon in claims.horizons else ():
                self.add(name, reference, stage.horizon, cases, stage)
            is_last = answers is None and stage.horizon >= last_claim
            if stage.horizon:
                picture = partial(self.subject.picture, reference, stage)
                self.draw(picture, is_last, self.tallies.values())
            if is_last:
                break
        return reference

    def hear(self, judge: Judge, answers: Answers, is_ours: bool = False) -> None:
        """Count one batch of answers, whatever kind of reference judges it."""
        for finding in judge.judgements(answers.with_each_action()):
            stage = judge.stage if not isinstance(finding.order, Listed) else None
            for name, cases in finding.checks.items():
                self.add(name, finding.order, answers.horizon, cases, stage)
            if not is_ours:
                self._grounds.count(finding)
            if not is_ours and answers.horizon and self._gives_lone_actions is not False:
                self._gives_lone_actions = are_lone_actions(finding)
            if not (is_ours or self._has_own_checks):
                judge.evidence.add(finding.answers, finding.expected, finding.checks)
        if not is_ours and judge.evidence not in self.evidence[-1:]:
            self.evidence.append(judge.evidence)
        self.notes += judge.notes
        judge.notes.clear()

    def _reference(
        self, case: Inquiry, horizons: Sequence[Horizon], candidate: Candidate
    ) -> Reference:
        """Our own solvers truncate as the user does. Any other is taken to know the whole model."""
        if candidate.is_ours:
            reference = cut_reference(self.subject, case, self.solver, candidate, self._claims)
        else:
            reference = converged_reference(
                self.subject, case, horizons, self.solver, self.tolerance, candidate, self._claims
            )
        require_usable(reference)
        self.notes += truncation_notes(reference)
        self._has_wider_box |= reference.convergence is not None
        if reference.mdp.reach is not None:
            self.notes.append(GROWING)
        return reference

    def count_in(self, reference: Reference, states: int) -> None:
        self.scenarios.append(reference.parameters)
        self.state_count += states
        self._has_doubtful_box |= bool(reference.slack)

    def _open(self, reference: Reference) -> Claims:
        """Count a reference in, and run the checks that need no solution."""
        self.count_in(reference, len(reference.asked.states))
        for cases in check_matrices(reference):
            self.add("matrices", reference, None, cases)
        claims = (self.subject.claims if self._claims else Claims)(reference, self._all_horizons)
        for name, cases in claims.opening():
            self.add(name, reference, None, cases)
        for name in claims.units if claims.reason else ():
            self.tallies[name].why_empty = claims.reason
        return claims

    def draw(
        self,
        picture: Callable[[Label | None], Picture | None],
        is_last: bool,
        tallies: Iterable[Tally],
    ) -> None:
        """Keep a `picture` around the smallest counterexample or, without one, of a last stage."""
        placed = [
            t for t in tallies if t.smallest and t.smallest.state is not None and t.smallest.horizon
        ]
        smallest = min(placed, key=lambda tally: tally.smallest_size).smallest if placed else None
        if smallest is not self._drawn or (is_last and not self._picture):
            self._drawn, self._picture = smallest, picture(smallest.state if smallest else None)

    def conclude(self, candidate: Candidate) -> None:
        """Take in what only the whole of a candidate's answers shows."""
        self.notes += candidate.notes()
        if self.first_asked:
            self.suggest_a_clock(self.first_asked[1])
        if self._gives_lone_actions and any(tally.smallest for tally in self.tallies.values()):
            self.notes = [note for note in self.notes if note != IN_THE_AMOUNTS]
            self.notes.append(HOW_TO_GIVE_ACTIONS)
        self._note_poor_actions()
        self.doubts += candidate.doubts()
        self.extent += candidate.extent()
        if self.evidence:
            self.doubts += [] if self.doubts else self._grounds.doubts()
            self.extent += self._grounds.gaps()
            for name, omitted in self._grounds.omissions().items():
                own = "equation" if name == "values" and self._has_own_checks else name
                if own in self.tallies:
                    self.tallies[own].absorb(omitted)

    def _note_poor_actions(self) -> None:
        """Say what actions that are not optimal do to the long-run average."""
        if (decisions := self.tallies.get("decisions")) is None:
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

    def suggest_a_clock(self, mdp: MDP) -> None:
        has_failed = any(tally.smallest for tally in self.tallies.values())
        if has_failed and mdp.horizon != math.inf and (name := likely_clock(mdp)):
            self.notes.append(
                f"The variable {name} rises by 1 in every stage. If it counts the stages, give the "
                f'model clock="{name}", so that each state is judged at its own horizon alone.'
            )

    @property
    def needed_rtol(self) -> float:
        """The least `rtol` that would pass every case, or infinity."""
        return max(tally.needed_rtol for tally in self.tallies.values())

    def passing_rtol(self, is_whole: bool) -> float | None:
        """An `rtol` of one digit for a run that failed, if it `is_whole` and so would recur."""
        if self.doubts or not is_whole:
            return None
        if self._has_own_checks and self.tallies.keys().isdisjoint(["index", "feasible"]):
            return None
        tallies = self.tallies.values()
        if any(tally.doubt for tally in tallies) or not any(tally.smallest for tally in tallies):
            return None
        # A larger tolerance settles for a narrower box, which may be off by a tenth of it.
        needed = self.needed_rtol * (
            1.3 if self._has_wider_box or self.subject.problem.within else 1.001
        )
        if not 0 < needed <= _LOOSEST:
            return None
        return _rounded_up(needed, digits=1)

    def _undecided(self) -> Iterator[str]:
        yield from (tally.doubt for tally in self.tallies.values() if tally.doubt)
        if counts := [f"{n:,} of {name}" for name, t in self.tallies.items() if (n := t.undecided)]:
            cause, remedy = "The reference's own error", "Try --reference exact"
            if self._has_doubtful_box:
                cause = "The values have not converged as the box grew, and its edge"
                remedy = "Raise --max-states"
            remedy += ", or use a larger --rtol" * (
                not self.tallies.keys().isdisjoint(["values", "index", "policy"])
            )
            yield f"{cause} could decide some cases ({', '.join(counts)}). {remedy}."

    def report(self, reference: str, candidate: str) -> Report:
        order = (
            [*self.tallies]
            if self._has_own_checks
            else [*_CHECKS, *_LONG_RUN_CHECKS, *self.tallies]
        )
        checks = {name: self.tallies[name].result() for name in order if name in self.tallies}
        statuses = [checks[name].status for name in ("decisions", "policy") if name in checks]
        is_strict = not self._has_own_checks and not any(
            each.is_lenient for each in self.tallies.values()
        )
        is_partial = any(each.missing or each.raised for each in checks.values())
        return Report(
            reference=reference,
            candidate=candidate,
            scenarios=tuple(self.scenarios),
            state_count=self.state_count,
            checks=tuple(checks.values()),
            _has_optimal_decisions=is_strict and set(statuses) == {"pass"} and not is_partial,
            notes=tuple(dict.fromkeys([*self.notes, *self.subject.notes])),
            _doubts=tuple(dict.fromkeys([*self.doubts, *self._undecided()])),
            _extent=tuple(self.extent),
            _source=self.subject.title,
            _errors=self._errors,
            _picture=self._picture,
        )


def _rounded_up(size: float, digits: int) -> float:
    return float(Context(digits, ROUND_CEILING).create_decimal(size))


def shares(cases: Sequence[Inquiry]) -> Iterator[float]:
    """The part of the time limit that each case gets.

    Whole models share it equally, and lists of questions by their lengths. Extra cases have the
    time limit once more, and share it equally.
    """
    wholes = sum(isinstance(case, AllStates) for case in cases)
    lists = [case for case in cases if isinstance(case, Questions)]
    extras, rows = sum(bool(case.kind) for case in lists), sum(len(c) for c in lists if not c.kind)
    part = 0.5 if wholes and rows else 1
    for case in cases:
        if isinstance(case, AllStates):
            yield part / wholes
        else:
            yield 1 / extras if case.kind else part * len(case) / rows
