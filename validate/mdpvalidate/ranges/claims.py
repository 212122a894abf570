"""`structure --range`: testing claims at the settings of a search."""

import math
from collections.abc import Collection, Generator, Iterator, Sequence
from contextlib import closing
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from mdpbuild.errors import InputError
from mdpbuild.problems.memory import Memory, remembering
from mdpbuild.problems.problem import Problem
from mdpbuild.problems.ranges import Setting
from mdpbuild.solvers.registry import SOLVERS
from mdpvalidate.ranges.exploring import explore
from mdpvalidate.ranges.plan import Examiner, LeftOut, Plan, attempt
from mdpvalidate.run.lists import whole
from mdpvalidate.run.references import converged_reference
from mdpvalidate.structure.batches import SearchMaker, in_batches, with_claims
from mdpvalidate.structure.results import StructureReport
from mdpvalidate.structure.scope import Scope
from mdpvalidate.structure.search import Search
from mdpvalidate.structure.searching import structure_findings
from mdpvalidate.structure.summary import StructureSummary, summarize_claims

Outcome = StructureSummary | LeftOut


def search_claims(
    plan: Plan, search: Search, make_search: SearchMaker, processes: int
) -> StructureReport:
    """Test the claims of `search` at the plan's settings, in at most so many `processes`."""
    examiner = _Claims(search)
    with closing(examiner.outcomes(plan, make_search, processes)) as outcomes, remembering():
        return cast(StructureReport, explore(plan, examiner, outcomes))


class _Claims(Examiner[StructureSummary]):
    def __init__(self, search: Search) -> None:
        self._search = search
        self._total = StructureSummary()
        self._names: list[str] = []

    def outcomes(
        self, plan: Plan, make_search: SearchMaker, processes: int
    ) -> Generator[Outcome, None, None]:
        """The first usable setting comes alone. All later ones start from what it has shown."""
        memory = Memory()
        if self._search.is_survey:
            # A drawn setting may be too degenerate to show all the variables and actions.
            self._choose_claims(_outcome(self._search, {}, Memory()))
        done = 0
        for setting in plan.settings:
            outcome = _outcome(self._search, setting, memory)
            self._choose_claims(outcome)
            done += 1
            yield outcome
            if not isinstance(outcome, LeftOut):
                break
        numbers = range(done, len(plan.settings))
        work = partial(_outcomes, plan.settings)
        yield from in_batches(self._search, make_search, memory, numbers, processes, work)

    def _choose_claims(self, outcome: Outcome) -> None:
        if not self._search.claims and not isinstance(outcome, LeftOut):
            self._search = with_claims(self._search, outcome.claim_names)

    def has_fractions(self, check: str) -> bool:
        return True

    def examine(self, point: Problem, check: str) -> StructureSummary:
        return _summary_at(self._only(check), point)

    def examine_exactly(self, point: Problem, check: str, was_widened: bool) -> StructureSummary:
        search = self._only(check)
        if was_widened:
            search, point = _untruncated(search, point)
        setup = replace(search.setup, solver=SOLVERS["exact"])
        return _summary_at(replace(search, setup=setup), point)

    def _only(self, check: str) -> Search:
        claims = [claim for claim in self._search.claims if claim.name == check]
        return replace(self._search, claims=claims)

    def count(self, findings: StructureSummary, name: str) -> None:
        self._total.merge(findings, first_point=len(self._names))
        self._names.append(name)

    def is_done(self, failed: Collection[str]) -> bool:
        return len(failed) == len(self._search.claims)

    def alone(
        self, point: Problem, name: str, check: str, findings: StructureSummary
    ) -> StructureReport:
        # The report takes in its own conclusions, so it needs a summary to itself.
        summary = StructureSummary()
        summary.merge(findings)
        return summary.report(replace(self._only(check), is_survey=False), [name])

    def report(self) -> StructureReport:
        return self._total.report(self._search, self._names)


def _untruncated(search: Search, point: Problem) -> tuple[Search, Problem]:
    """The same question without a box: all that the judged states reach within the horizon."""
    horizon = point.require_horizon()
    if horizon == math.inf or point.countdown:
        raise InputError("the values are the limit of ever wider boxes")
    setup = search.setup
    case = whole(point, search.states)
    reference = converged_reference(
        setup.subject, case, search.horizons(point), setup.solver, setup.tolerance
    )
    judged = list(reference.states.take(np.flatnonzero(Scope(reference, search.where).inside)))
    search = replace(search, states=judged, where=set(judged).__contains__)
    return search, point.changed(within=None, grow=False, depth=int(horizon))


def _summary_at(search: Search, point: Problem) -> StructureSummary:
    return summarize_claims(structure_findings(replace(search, points=[point]), [0]))


def _outcome(search: Search, setting: Setting, memory: Memory) -> Outcome:
    with remembering(memory):
        return attempt(search.setup.subject.problem, setting, partial(_summary_at, search))


def _outcomes(
    settings: Sequence[Setting], search: Search, batch: range, memory: Memory
) -> Iterator[Outcome]:
    memory = deepcopy(memory)
    for number in batch:
        yield _outcome(search, settings[number], memory)
