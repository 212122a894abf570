"""The offloading model as a subject."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from mdpbuild.errors import InputError
from mdpbuild.jobs.job import Job
from mdpbuild.matrices.labels import Label
from mdpbuild.matrices.states import States
from mdpbuild.offloading.family import ScenarioFamily
from mdpbuild.offloading.scenario import Scenario, to_max_deadline
from mdpbuild.offloading.settings import SYMBOLS
from mdpbuild.offloading.truncation import state_rows
from mdpbuild.solvers.registry import Solver
from mdpbuild.solvers.stage import Stage
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.checks.evidence import Diagnosis, Evidence
from mdpvalidate.offloading import cases, thorough
from mdpvalidate.offloading.claims import CLAIM_UNITS, PaperClaims
from mdpvalidate.offloading.columns import ScenarioColumns
from mdpvalidate.offloading.lean.slot import refusal
from mdpvalidate.offloading.lean_candidate import LeanCandidate
from mdpvalidate.offloading.mistakes.matching import diagnose
from mdpvalidate.offloading.neighbourhood import neighbourhood
from mdpvalidate.offloading.reference import as_floats, build_reference, cost_unit
from mdpvalidate.questions import AllStates, Inquiry, Questions
from mdpvalidate.reference.built import Listed, Reference, StateOrder
from mdpvalidate.results import Picture
from mdpvalidate.run.subject import Claims, Subject, whole

_BOX_UNDER_LOCAL_COST, _LARGEST_BOXED = 2, 6
_TUNABLE = {"agent_probability": 0, "service_probability": 0, "offload_cost": 0, "penalty_cost": 0}
_TUNABLE |= {"local_cost": 0, "batch": 1}


class Offloading(Subject):
    claim_units: ClassVar[Mapping[str, str]] = CLAIM_UNITS
    title = ""  # A scenario's numbers say it all.
    has_model = True
    recorded_solvers = ("lean",)

    @property
    def _family(self) -> ScenarioFamily:
        assert isinstance(self.job.family, ScenarioFamily)
        return self.job.family

    @property
    def is_named(self) -> bool:  # type: ignore[override]
        return self._family.given is not None or bool(self.job.changes)

    @cached_property
    def columns(self) -> ScenarioColumns:
        return ScenarioColumns(self.job, self.job.parameters if self.is_named else None)

    def own_candidate(self, solver: Solver, time_limit: float, seed: int) -> Candidate:
        return LeanCandidate(solver.exact)

    def lean_candidate(self, exact: bool = False) -> Candidate:
        return LeanCandidate(exact)

    def cases(
        self,
        named: Sequence[object],
        random: object,
        seed: int,
        candidate: Candidate,
        thorough: bool,
    ) -> list[Inquiry]:
        listed = [*cases.random_cases(random, seed).values()]
        if self.is_named:
            own: list[Inquiry] = [whole(self.job, named)]
        elif named or self._family.box is not None or self.job.discount is not None:
            raise InputError("states, a box and a discount add to a scenario, so name one")
        else:
            own, listed = [], [*cases.standard_cases().values(), *listed]
        if candidate.is_ours:
            return own + [AllStates(case.job, list(case.states)) for case in listed]
        return own + listed + self.thorough_cases() * (thorough and not self.is_named)

    def thorough_cases(self) -> list[Questions]:
        return thorough.every_size()

    def named_cases(self, random: object, seed: int) -> dict[str, Sequence[Inquiry]]:
        listed = cases.random_cases(random, seed)
        own = super().named_cases(0, seed) if self.is_named else {}
        listed = listed if self.is_named else cases.standard_cases() | listed
        return own | {name: [case] for name, case in listed.items()}

    def own_list(self, random: object, seed: int, is_thorough: bool) -> list[Questions] | None:
        size = cases.SIZE
        if is_thorough:
            changes = dict(self.job.changes)
            size = to_max_deadline(changes.pop("max_deadline", size))
            if changes or self._family.given is not None:
                raise InputError("--thorough brings its own scenarios, and takes only --set N=...")
        elif self.is_named:
            return None
        listed = thorough.for_tables(size) if is_thorough else [*cases.standard_cases().values()]
        return [*listed, *cases.random_cases(random, seed, [size]).values()]

    def known_lists(self, tabled: Sequence[Questions]) -> Iterator[tuple[str, list[Questions]]]:
        if not self.is_named:
            yield "standard cases", [*cases.standard_cases().values()]
            size = tabled[0].job.parameters.max_deadline
            if size in thorough.SIZES:
                yield "thorough cases", thorough.for_tables(size)

    def reference(
        self, case: Inquiry, solver: Solver, candidate: Candidate | None, claims: bool
    ) -> Reference:
        job, box = case.job, self._family.box if case.job.family is self._family else None
        scenario = job.parameters
        if job.within or job.grow:
            raise InputError(
                "a scenario reaches finitely many states, so it is checked without a box"
            )
        if claims and scenario.local_cost:
            self.notes.append(
                "Under a local cost some of the paper's claims are false. Their failures are the "
                "model's, and say nothing against a solver whose values and decisions pass."
            )
            if box is None and scenario.max_deadline <= _LARGEST_BOXED:
                box = _BOX_UNDER_LOCAL_COST  # The known counterexamples lie within it.
        if candidate and not candidate.is_ours:
            job = as_floats(job)
        if isinstance(case, AllStates):
            return build_reference(job, solver, state_rows(scenario, case.named), box)
        return build_reference(job, solver, np.asarray(case.states), box, claims or not candidate)

    def site(self, parameters: Scenario | None, states: States) -> StateOrder:
        tasks = np.asarray(states).sum(axis=1)
        return Listed(parameters, len(states.variables), states, tasks)

    def cost_unit(self, job: Job) -> float:
        return cost_unit(job.parameters)

    def recorded_candidate(self) -> Candidate | str:
        if self.job.discount is not None:
            return "it takes no discount"
        return refusal(self.job.parameters) or LeanCandidate(exact=False)

    def claims(self, reference: Reference, tested: bool, all_horizons: bool) -> Claims:
        return PaperClaims(reference, all_horizons) if tested else Claims()

    def picture(self, reference: Reference, stage: Stage, focus: Label | None) -> Picture | None:
        return neighbourhood(reference, stage, focus)  # type: ignore[arg-type]

    def recorded_questions(self, case: AllStates, solver: Solver) -> Questions:
        return cases.recorded_questions(case, solver)

    def distance(self, first: Scenario, second: Scenario) -> float:
        """The largest relative difference between their numbers, the horizon aside."""
        one, other = (
            [each.p_a, each.mu, each.C_o, each.C_p, each.local_cost, each.batch, *each.p]
            for each in (first, second)
        )
        if len(one) != len(other):
            return math.inf
        return max(abs(a - b) / (max(a, b) or 1) for a, b in zip(one, other, strict=True))

    def telling_cases(self) -> list[Questions]:
        is_plain = self.is_named and self.job.discount is None
        is_plain = is_plain and self.job.parameters.horizon < math.inf
        return [*cases.standard_cases().values()] if is_plain else []

    def diagnose(self, evidence: Sequence[Evidence]) -> Diagnosis | None:
        is_plain = all(each.job.discount is None and not each.is_endless for each in evidence)
        return diagnose(evidence) if is_plain else None

    @property
    def tunable(self) -> Mapping[str, tuple[str, Any]]:
        return {SYMBOLS[key]: (key, default) for key, default in _TUNABLE.items()}
