"""A subject: a family of models, with what is particular to checking it.

This class is the subject of any plain model. One that has cases, claims or known mistakes of its
own, as the offloading paper has, overrides the parts that differ.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.answers.columns import Columns
from mdpbuild.errors import InputError
from mdpbuild.jobs.building import build_job
from mdpbuild.jobs.job import Job
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, is_number, label_text, to_label
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP, within_reach
from mdpbuild.solvers.registry import Solver
from mdpbuild.solvers.stage import Stage
from mdpbuild.truncation.growing import grown
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.candidates.own import OwnSolvers
from mdpvalidate.checks.evidence import Diagnosis, Evidence
from mdpvalidate.questions import AllStates, Inquiry, Questions
from mdpvalidate.reference.built import (
    Listed,
    Reference,
    StateOrder,
    every_horizon,
    positions_in,
    spread_of_horizons,
)
from mdpvalidate.results import CaseResults, Picture
from mdpvalidate.run.picture import StagePicture

SAME_POINT = 1e-4
"""Parameters within this relative distance are the same, printed with five digits."""

_MOST_ROWS = 200_000
_ROWS_AT_EVERY_HORIZON = 20_000
_RECORDED_STATES = 25


class LackingState(InputError):
    """The model has no such state. `position` says which of the given states it is."""

    position = 0


class Claims:
    """A subject's claims about one built model.

    They are tested at `horizons`, or not for `reason`.
    """

    horizons: frozenset[Horizon] = frozenset()
    reason = ""

    def opening(self) -> Iterator[tuple[str, CaseResults]]:
        """The cases of each check, by its name, that needs no solution."""
        return iter(())

    def at(self, stage: Stage) -> Iterator[tuple[str, CaseResults]]:
        return iter(())


class Subject:
    """`job` is what the user named.

    `sample` stands in for its model if only a record is at hand.
    """

    claim_units: ClassVar[Mapping[str, str]] = {}
    """The subject's own claims, and what one case of each is."""

    recorded_solvers: ClassVar[tuple[str, ...]] = ()
    """The names of its own solvers that `regress` checks beside the reference."""
    is_named = True
    """Whether the user named a model. If not, the subject's own cases are meant."""

    def __init__(self, job: Job, sample: States | None = None) -> None:
        self.job, self._sample = job, sample
        self.notes: list[str] = []

    @property
    def has_model(self) -> bool:
        return self._sample is None

    @property
    def title(self) -> str:
        """What a report calls the model, before its parameters."""
        return self.job.family.name

    @cached_property
    def columns(self) -> Columns:
        """How a table names states and parameters."""
        model = None if self._sample else self.job.model
        if model is None or isinstance(model, MDP):
            return Columns(self.job, self._sample or model.states)  # type: ignore[union-attr]
        return Columns(self.job, States.from_labels([to_label(model.start)], model.variables))

    def own_candidate(self, solver: Solver, time_limit: float, seed: int) -> Candidate:
        """What is checked if no candidate is named."""
        return OwnSolvers(solver.name, time_limit, seed)

    def lean_candidate(self, exact: bool = False) -> Candidate:
        raise InputError(
            f"the lean solver is for offloading scenarios, and {self.title} is not one"
        )

    def cases(
        self,
        named: Sequence[object],
        random: object,
        seed: int,
        candidate: Candidate,
        thorough: bool,
    ) -> list[Inquiry]:
        """What to ask if no parameter is varied. A family's values are never invented."""
        self.refuse_random(random)
        return [whole(self.job, named)]

    def thorough_cases(self) -> list[Questions]:
        """Harder cases of the subject's own, which a function may be too slow for."""
        return []

    def named_cases(self, random: object, seed: int) -> dict[str, Sequence[Inquiry]]:
        """`cases` in groups, each of which makes one named test."""
        self.refuse_random(random)
        return {str(self.job.parameters) or "model": [AllStates(self.job)]}

    def own_list(self, random: object, seed: int, is_thorough: bool) -> list[Questions] | None:
        """What `cases` writes, if it is a list of the subject's own and not of the named model."""
        if is_thorough:
            raise InputError(f"--thorough lists offloading cases. For {self.title}, use --vary.")
        return None

    def refuse_random(self, random: object) -> None:
        if str(random) != "0":
            raise InputError(
                "--random samples the points of a grid, so give one with --vary. "
                "No value is ever made up for a parameter of yours."
            )

    def reference(
        self, case: Inquiry, solver: Solver, candidate: Candidate | None, claims: bool
    ) -> Reference:
        """Build what `case` needs.

        A table's states are added to the starts if they are out of reach.
        """
        if isinstance(case, AllStates):
            mdp = build_job(case.job, case.named, solver.name)
            for state in case.named:
                mdp.index(state)
            return Reference(_with_depth(case.job, mdp), mdp, solver)
        mdp = build_job(case.job, (), solver.name)
        if mdp.reach is not None:
            case = replace(case, job=replace(case.job, depth=_depth_for(case, mdp)))
            mdp = build_job(case.job, (), solver.name)
        lacking = np.flatnonzero(positions_in(mdp.states, case.states) < 0)
        if len(lacking) and not _is_misnumbered(mdp.states, case.states):
            mdp = self._extended(case, mdp, lacking)
        return Reference(case.job, mdp, solver)

    def _extended(self, case: Questions, mdp: MDP, lacking: Array) -> MDP:
        first = label_text(case.states[lacking[0]])
        cause = f"Its {len(mdp.states):,} states look like {label_text(mdp.states[0])}."
        if not isinstance(case.job.model, MDP):
            try:
                mdp = build_job(case.job, case.states.take(lacking))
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

    def site(self, parameters: Any, states: States) -> StateOrder:
        """Orders states for which nothing was built."""
        return Listed(parameters, len(states), states, np.arange(len(states)))

    def cost_unit(self, job: Job) -> float:
        """The size of a cost, for a golden file that does not record it."""
        return 1.0

    def recorded_candidate(self) -> Candidate | str:
        """A solver of the subject's own that `regress` also checks, or else why it does not."""
        return ""

    def claims(self, reference: Reference, tested: bool, all_horizons: bool) -> Claims:
        return Claims()

    def picture(self, reference: Reference, stage: Stage, focus: Label | None) -> Picture | None:
        """A drawing for the page, around the smallest counterexample if there is one."""
        shown = np.isin(
            reference.every, reference.every if reference.inner is None else reference.inner
        )
        shown &= within_reach(reference.mdp, stage.horizon)
        return StagePicture(stage, reference.parameters, focus, shown)

    def listed_questions(self, case: AllStates, solver: Solver, points: int) -> Questions:
        """What `cases` writes for one of so many `points`: all, or a spread if that is long."""
        horizons = every_horizon(case.job.require_horizon())
        reference = self.reference(case, solver, None, claims=False)
        if len(reference.states) * len(horizons) * points > _ROWS_AT_EVERY_HORIZON:
            horizons = spread_of_horizons(horizons[-1])
        most = max(_MOST_ROWS // (points * len(horizons)), 10)
        chosen = np.arange(len(reference.states))
        if len(chosen) > most:
            chosen = np.sort(_spread_of_states(reference, case.named, most))
        return _answerable(reference, chosen, horizons)

    def recorded_questions(self, case: AllStates, solver: Solver) -> Questions:
        """What a golden file holds, with the states that are nearest to the start first."""
        horizons = spread_of_horizons(case.job.require_horizon())
        reference = self.reference(case, solver, None, claims=False)
        chosen = _spread_of_states(reference, case.named, _RECORDED_STATES)
        return _answerable(reference, chosen, horizons)

    def known_lists(self, tabled: Sequence[Questions]) -> Iterator[tuple[str, list[Questions]]]:
        """The subject's own lists of cases that a table may be a part of, each with its name."""
        return iter(())

    def distance(self, first: Any, second: Any) -> float:
        """How far apart two sets of parameters are, relatively."""
        return _apart(list(vars(first).items()), list(vars(second).items()))

    def telling_cases(self) -> list[Questions]:
        """Cases that tell the subject's known mistakes apart."""
        return []

    def diagnose(self, evidence: Sequence[Evidence]) -> Diagnosis | None:
        """Name the subject's own known mistakes, if it has any."""
        return None

    @property
    def tunable(self) -> Mapping[str, tuple[str, Any]]:
        """The parameters that a solver may mix up. Each name gives a key and a default."""
        return {key: (key, default) for key, default in self.job.family.defaults.items()}


def whole(job: Job, named: Sequence[object]) -> AllStates:
    return AllStates(grown(job, named), [job.state(state) for state in named])


def _answerable(reference: Reference, chosen: Array, horizons: Sequence[Horizon]) -> Questions:
    """Each chosen state at each horizon, but for what would see past a model's depth."""
    reach = reference.mdp.reach
    chosen = chosen if reach is None else chosen[reach[chosen] > 0]
    grid = Questions.grid(reference.job, reference.states.take(chosen), horizons)
    return (
        grid
        if reach is None
        else grid.take(np.flatnonzero(grid.horizon <= reach[chosen][grid.state]))
    )


def _with_depth(job: Job, mdp: MDP) -> Job:
    return job if mdp.reach is None else replace(job, depth=int(mdp.reach.max()))


def _depth_for(case: Questions, mdp: MDP) -> int:
    """The stages to build, so that no question sees past them. Unknown states will be starts."""
    assert mdp.reach is not None
    if case.horizons[-1] == math.inf:
        raise InputError("the model keeps growing, so an infinite horizon needs --within or --grow")
    places = positions_in(mdp.states, case.states)[case.state]
    distances = np.where(places < 0, 0, mdp.reach.max() - mdp.reach[places])
    return int(max(mdp.reach.max(), (distances + case.horizon).max()))


def _apart(first: Any, second: Any) -> float:
    first, second = (each.tolist() if hasattr(each, "tolist") else each for each in (first, second))
    if isinstance(first, tuple | list) and isinstance(second, tuple | list):
        same_length = len(first) == len(second)
        return max(map(_apart, first, second), default=0) if same_length else np.inf
    if first == second:
        return 0
    if is_number(first) and is_number(second):
        return float(abs(first - second) / max(abs(first), abs(second)))
    return np.inf


def _spread_of_states(reference: Reference, named: Sequence[Label], count: int) -> Array:
    """Up to `count` states by distance from the start: the nearest, and some at each other."""
    by_distance = np.argsort(reference.distances, kind="stable")
    near = min(count // 3, len(by_distance) - 1)
    far = np.linspace(near, len(by_distance) - 1, count - near).round().astype(int)
    chosen = by_distance[np.unique(np.r_[0:near, far])].tolist()
    return np.array(list(dict.fromkeys([*chosen, *map(reference.mdp.index, named)])))


def _is_misnumbered(known: States, given: States) -> bool:
    """Whether `given` are just the known states, counted from 1 or with their entries reversed."""
    vectors = given.vectors
    if known.vectors is None or vectors is None or len(given) != len(known):
        return False
    readings = (vectors.astype(np.int64) - 1, vectors[:, ::-1])
    return any((known.locate(States(rows)) >= 0).all() for rows in readings)
