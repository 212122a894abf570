"""A subject: a family of models, with what is particular to checking it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.answers.columns import Columns
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, label_text, to_label
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP, within_reach
from mdpbuild.problems.building import NeedsBox, build_problem
from mdpbuild.problems.problem import Problem
from mdpbuild.solvers.registry import Solver
from mdpbuild.solvers.stage import Stage
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.checks.evidence import Diagnosis, Evidence
from mdpvalidate.questions import AllStates, Inquiry, Questions
from mdpvalidate.reference.built import Listed, Reference, StateOrder, positions_in
from mdpvalidate.results import CaseResults, Picture
from mdpvalidate.run.lists import CaseLists
from mdpvalidate.run.picture import StagePicture


class LackingState(InputError):
    """The model has no such state. `position` says which of the given states it is."""

    position = 0


class Claims:
    """A subject's claims about one built model.

    They are tested at `horizons`, or not for `reason`.
    """

    units: ClassVar[Mapping[str, str]] = {}
    """The name of each claim, and what one case of it is."""
    horizons: frozenset[Horizon] = frozenset()
    reason = ""

    def __init__(self, reference: Reference, all_horizons: bool) -> None:
        pass

    def opening(self) -> Iterator[tuple[str, CaseResults]]:
        """The cases of each check, by its name, that needs no solution."""
        return iter(())

    def at(self, stage: Stage) -> Iterator[tuple[str, CaseResults]]:
        return iter(())


class KnownMistakes(NamedTuple):
    """What a subject knows about the mistakes of its solvers."""

    tunable: Mapping[str, tuple[str, Any]]
    """The parameters that a solver may mix up. Each name gives a key and a default."""
    telling_cases: Sequence[Questions] = ()
    """Cases that tell its own mistakes apart."""
    diagnose: Callable[[Sequence[Evidence]], Diagnosis | None] = lambda evidence: None


class Subject:
    """A plain model, as a `problem` names it. Of a golden file, only a `sample` is at hand.

    A subject that has cases, claims or mistakes of its own, as the offloading paper has, overrides
    the hooks that differ: `lists`, `claims`, `columns`, `require_source`, `lean_solver`,
    `reference`, `order`, `picture` and `mistakes`.
    """

    claims: ClassVar[type[Claims]] = Claims

    def __init__(self, problem: Problem, sample: States | None = None) -> None:
        self.problem = problem
        self._sample = sample
        self.lists = CaseLists(problem)
        self.has_model = sample is None
        self.title = problem.family.name
        self.notes: list[str] = []

    @cached_property
    def columns(self) -> Columns:
        """How a table names states and parameters."""
        model = None if self._sample else self.problem.model
        if model is None or isinstance(model, MDP):
            return Columns(self.problem, self._sample or model.states)  # type: ignore[union-attr]
        return Columns(
            self.problem, States.from_labels([to_label(model.first_start)], model.variables)
        )

    def require_source(self, flag: str) -> None:
        """Refuse a `flag` that needs one model, if the subject stands for a list of its own."""

    def lean_solver(self, exact: bool = False) -> Candidate | None:
        """The subject's own structured solver, if it has one."""
        return None

    def reference(
        self, case: Inquiry, solver: Solver, candidate: Candidate | None, claims: bool
    ) -> Reference:
        """Build what `case` needs.

        A table's states are added to the starts if they are out of reach.
        """
        if isinstance(case, AllStates):
            mdp = build_problem(case.problem, case.named, solver.name)
            for state in case.named:
                mdp.index(state)
            return Reference(_with_depth(case.problem, mdp), mdp, solver)
        mdp = build_problem(case.problem, (), solver.name)
        if mdp.reach is not None:
            case = replace(case, problem=case.problem.changed(depth=_depth_for(case, mdp)))
            mdp = build_problem(case.problem, (), solver.name)
        lacking = np.flatnonzero(positions_in(mdp.states, case.states) < 0)
        if len(lacking) and not _is_misnumbered(mdp.states, case.states):
            mdp = self._extended(case, mdp, lacking)
        return Reference(case.problem, mdp, solver)

    def _extended(self, case: Questions, mdp: MDP, lacking: Array) -> MDP:
        first = label_text(case.states[lacking[0]])
        cause = f"Its {len(mdp.states):,} states look like {label_text(mdp.states[0])}."
        if not isinstance(case.problem.model, MDP):
            try:
                mdp = build_problem(case.problem, case.states.take(lacking))
            except InputError as error:
                cause = f"It cannot be reached from the start, and starting from it fails: {error}"
            else:
                self.notes.append(
                    f"The model cannot reach {len(lacking):,} of the states from its start, "
                    f"such as {first}. They were built from its functions, which may not be "
                    "meant for them."
                )
                return mdp
        refusal = LackingState(f"state {first} is not one of the model's states. {cause}")
        refusal.position = int(lacking[0])
        raise refusal

    def order(self, parameters: Any, states: States) -> StateOrder:
        """Orders states for which nothing was built."""
        return Listed(
            parameters, len(states), states, np.arange(len(states)), self.problem.countdown
        )

    def picture(self, reference: Reference, stage: Stage, focus: Label | None) -> Picture | None:
        """A drawing for the page, around the smallest counterexample if there is one."""
        shown = np.isin(
            reference.every, reference.every if reference.inner is None else reference.inner
        )
        shown &= within_reach(reference.mdp, stage.horizon)
        return StagePicture(stage, reference.parameters, focus, shown)

    def mistakes(self) -> KnownMistakes:
        return KnownMistakes(
            {key: (key, value) for key, value in self.problem.family.defaults.items()}
        )


def _with_depth(problem: Problem, mdp: MDP) -> Problem:
    return problem if mdp.reach is None else problem.changed(depth=int(mdp.reach.max()))


def _depth_for(case: Questions, mdp: MDP) -> int:
    """The stages to build, so that no question sees past them. Unknown states will be starts."""
    assert mdp.reach is not None
    if case.horizons[-1] == math.inf:
        raise NeedsBox("the model keeps growing, so an infinite horizon needs a box")
    places = positions_in(mdp.states, case.states)[case.state]
    distances = np.where(places < 0, 0, mdp.reach.max() - mdp.reach[places])
    return int(max(mdp.reach.max(), (distances + case.horizon).max()))


def _is_misnumbered(known: States, given: States) -> bool:
    """Whether `given` are just the known states, counted from 1 or with their entries reversed."""
    vectors = given.vectors
    if known.vectors is None or vectors is None or len(given) != len(known):
        return False
    readings = (vectors.astype(np.int64) - 1, vectors[:, ::-1])
    return any((known.locate(States(rows)) >= 0).all() for rows in readings)
