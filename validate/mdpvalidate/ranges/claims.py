"""`structure --range`: testing claims at the settings of a search."""

from collections.abc import Collection, Generator, Iterator, Sequence
from contextlib import closing
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import cast

from mdpbuild.problems.memory import Memory, remembering
from mdpbuild.problems.problem import Problem
from mdpbuild.problems.ranges import Setting
from mdpbuild.solvers.registry import SOLVERS
from mdpvalidate.ranges.exploring import explore
from mdpvalidate.ranges.plan import Examiner, LeftOut, Plan, attempt
from mdpvalidate.structure.batches import SearchMaker, in_batches, with_claims
from mdpvalidate.structure.results import StructureReport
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

    def examine(self, point: Problem, check: str, is_exact: bool = False) -> StructureSummary:
        search = self._only(check)
        if is_exact:
            search = replace(search, setup=replace(search.setup, solver=SOLVERS["exact"]))
        return _summary_at(search, point)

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
