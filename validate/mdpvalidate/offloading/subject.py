"""The offloading model as a subject."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mdpbuild.errors import InputError, TooLarge
from mdpbuild.matrices.labels import Label
from mdpbuild.matrices.states import States
from mdpbuild.offloading.scenario import Scenario
from mdpbuild.offloading.settings import SYMBOLS
from mdpbuild.offloading.truncation import state_rows
from mdpbuild.problems.building import build_problem
from mdpbuild.problems.problem import Problem
from mdpbuild.solvers.registry import Solver
from mdpbuild.solvers.stage import Stage
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.checks.evidence import Diagnosis, Evidence
from mdpvalidate.offloading.cases import standard_cases
from mdpvalidate.offloading.claims import PaperClaims
from mdpvalidate.offloading.columns import ScenarioColumns
from mdpvalidate.offloading.lean_candidate import LeanCandidate
from mdpvalidate.offloading.lists import ScenarioLists
from mdpvalidate.offloading.mistakes.matching import diagnose
from mdpvalidate.offloading.neighbourhood import neighbourhood
from mdpvalidate.offloading.reference import ScenarioReference, as_floats, build_reference
from mdpvalidate.questions import AllStates, Inquiry
from mdpvalidate.reference.built import Listed, Reference, StateOrder
from mdpvalidate.results import Picture
from mdpvalidate.run.subject import KnownMistakes, Subject

_BOX_UNDER_LOCAL_COST = 2
_LARGEST_BOXED = 6
_TUNABLE = {"agent_probability": 0, "service_probability": 0, "offload_cost": 0, "penalty_cost": 0}
_TUNABLE |= {"local_cost": 0, "batch": 1}


class Offloading(Subject):
    """The paper's model, with its cases, its claims, its lean solver and its known mistakes."""

    claims = PaperClaims
    lists: ScenarioLists

    def __init__(self, problem: Problem, sample: States | None = None) -> None:
        if problem.within or problem.grow:
            raise InputError(
                "a scenario reaches finitely many states, so it is checked without a box"
            )
        super().__init__(problem)
        self.lists = ScenarioLists(problem)
        self.title = ""  # A scenario's numbers say it all.

    @cached_property
    def columns(self) -> ScenarioColumns:
        return ScenarioColumns(
            self.problem, self.problem.parameters if self.lists.is_named else None
        )

    def require_source(self, flag: str) -> None:
        if not self.lists.is_named:
            raise InputError(f"{flag} needs a SOURCE")

    def lean_solver(self, exact: bool = False) -> Candidate:
        return LeanCandidate(exact)

    def reference(
        self, case: Inquiry, solver: Solver, candidate: Candidate | None, claims: bool
    ) -> Reference:
        problem = case.problem
        family = self.lists.family
        box = family.box if problem.family is family else None
        scenario = problem.parameters
        if claims and scenario.local_cost:
            self.notes.append(
                "Under a local cost some of the paper's claims are false. Their failures are the "
                "model's, and say nothing against a solver whose values and decisions pass."
            )
            if box is None and scenario.max_deadline <= _LARGEST_BOXED:
                box = _BOX_UNDER_LOCAL_COST  # The known counterexamples lie within it.
        if candidate and not candidate.is_ours:
            problem = as_floats(problem)
        if isinstance(case, AllStates):
            try:
                return build_reference(problem, solver, state_rows(scenario, case.named), box)
            except TooLarge:
                if claims or not candidate or not family.is_short(scenario):
                    raise
            problem = problem.changed(depth=scenario.horizon)
            return ScenarioReference(problem, build_problem(problem, case.named), solver)
        return build_reference(
            problem, solver, np.asarray(case.states), box, claims or not candidate
        )

    def order(self, parameters: Scenario | None, states: States) -> StateOrder:
        tasks = np.asarray(states).sum(axis=1)
        return Listed(parameters, len(states.variables), states, tasks)

    def picture(self, reference: Reference, stage: Stage, focus: Label | None) -> Picture | None:
        return neighbourhood(reference, stage, focus)  # type: ignore[arg-type]

    def mistakes(self) -> KnownMistakes:
        is_plain = self.lists.is_named and _is_plain(self.problem, self.problem.parameters.horizon)
        return KnownMistakes(
            {SYMBOLS[key]: (key, default) for key, default in _TUNABLE.items()},
            [*standard_cases().values()] if is_plain else [],
            _diagnose,
        )


def _is_plain(problem: Problem, horizon: float) -> bool:
    return problem.discount is None and horizon < math.inf


def _diagnose(evidence: Sequence[Evidence]) -> Diagnosis | None:
    is_plain = all(_is_plain(each.problem, each.values[0].answers.horizon) for each in evidence)
    return diagnose(evidence) if is_plain else None
