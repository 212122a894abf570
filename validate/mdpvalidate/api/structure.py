"""`check_structure`: claims about the shape of a model's solution."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mdpbuild._support.numerals import Horizon, Number, to_integer
from mdpbuild._support.text import plural
from mdpbuild.errors import InputError, warn
from mdpbuild.jobs.building import build_job
from mdpbuild.jobs.grid import Varied, grid_points, point_name, to_axes
from mdpbuild.jobs.job import Job
from mdpbuild.model import Ranges, column_of, to_box
from mdpbuild.solvers.choices import LOOSE
from mdpbuild.solvers.long_run.stage import LongRun
from mdpbuild.solvers.registry import Solver, find_solver
from mdpbuild.sources import Source, to_job
from mdpbuild.truncation.settling import SETTLED
from mdpvalidate.api.subjects import NAMED_CLAIMS, subject_of
from mdpvalidate.reference.built import GROWING, Reference, every_horizon
from mdpvalidate.reference.settling import widened
from mdpvalidate.run.lists import whole
from mdpvalidate.run.picture import StagePicture
from mdpvalidate.run.subject import Subject
from mdpvalidate.structure.claim import Claim
from mdpvalidate.structure.parsing import Given, survey_claims, to_claim
from mdpvalidate.structure.results import StructureReport
from mdpvalidate.structure.scope import Scope, Solved, Where
from mdpvalidate.structure.tracking import Track
from mdpvalidate.structure.users import Graph

_EACH_HORIZON_UP_TO, _FIRST_HORIZONS, _LATER_HORIZONS = 100, 30, 15
_WIDEST = 60_000  # After its first widening, a box grows only while it has fewer states.


def check_structure(
    source: Source,
    claims: Given | Iterable[Given] | None = None,
    where: Any = None,
    graph: Graph = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    horizon: Horizon | None = None,
    discount: Number | None = None,
    goal: str | Sequence[str] | None = None,
    probability: bool = False,
    avoid: str | Sequence[str] | None = None,
    within: Ranges | None = None,
    grow: bool = False,
    as_cut: bool = False,
    vary: Varied | None = None,
    random: int = 0,
    seed: int = 0,
    reference: str = "toolbox",
    states: Iterable[object] = (),
    all_horizons: bool = False,
) -> StructureReport:
    """Test claims about the shape of the optimal values and policy.

    A pass is evidence at the points and horizons that were tried, and no proof.

    Parameters
    ----------
    source
        Any source, as `check` takes it.
    claims
        Texts such as `"policy threshold in n"`, or functions `claim(at, state)` and
        `claim(at, state, neighbour)` that return a truth value. `at` has `value(s)`, `q(s)`,
        `optimal_actions(s)`, `at_most(a, b)`, `horizon` and `parameters`. With no claim, all that
        fit are tried.
    where
        The states to judge: a predicate, or ranges such as `{"n": (0, 15)}`.
    graph
        The networkx graph on whose edges a function with a neighbour is called, or a function that
        makes it from the states. The default is `grid_graph`.
    parameters, horizon, discount, goal, probability, avoid, vary, random, seed, reference, states
        As for `check`.
    within, grow, as_cut
        Cut the model to a box. Claims about its states are judged on the solution of a wider one,
        unless `as_cut`.
    all_horizons
        Whether to test each horizon even if there are over 100, and not a spread.

    Returns
    -------
    Report
        It is true if some claim was tested and none failed. Each of its `checks` also has `found`,
        `every`, and the outcome at each of the `points`.

    Raises
    ------
    InputError
        For an unknown claim or variable, a function that raises, or a source that cannot be solved.

    Examples
    --------
    >>> import math, mdpbuild, mdpvalidate
    >>> def outcomes(wear, action):
    ...     return [(1, 0, 7)] if action == "mend" else [(1, wear + 1, wear)]
    >>> model = mdpbuild.Model.from_functions(
    ...     0, lambda wear: ["run", "mend"], outcomes, variables=["wear"], horizon=math.inf
    ... )
    >>> report = mdpvalidate.check_structure(
    ...     model, ["policy threshold in wear"], within={"wear": (0, 10)}
    ... )
    >>> report.passed, report.checks[0].found
    (True, {'threshold': 3})
    """
    chosen, solver = to_claims(claims, graph), find_solver(reference)
    cut: dict[str, Any] = {"within": within, "grow": grow, "as_cut": as_cut}
    job = to_job(
        source,
        parameters,
        horizon,
        discount,
        goal=goal,
        probability=probability,
        avoid=avoid,
        **cut,
    )
    subject, axes, named = subject_of(job), to_axes(job, vary), list(states or ())
    if not axes and to_integer(random, "the number of random points", 0):
        raise InputError("--random samples the points of a grid, so give one with --vary")
    where = where if callable(where) else to_box(where, "--where", may_be_open=True)
    search = _Search(subject, solver, chosen, where, all_horizons)
    for each in grid_points(job, axes, random, to_integer(seed, "the seed", 0)):
        search.examine(each, point_name(each, axes), named)
    return search.report()


def to_claims(given: Given | Iterable[Given] | None, graph: Graph) -> list[Claim]:
    if given is None:
        return []
    listed = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
    claims = [to_claim(each, NAMED_CLAIMS, graph) for each in dict.fromkeys(listed)]
    names = [claim.name for claim in claims]
    for place, claim in enumerate(claims, 1):  # Two functions may have one name, as lambdas do.
        claim.name = f"{claim.name} ({place})" if names.count(claim.name) > 1 else claim.name
    return claims


def tested_horizons(last: Horizon, is_all: bool) -> Sequence[Horizon]:
    """Each horizon or, of a long run, the first ones and a geometric spread."""
    every = every_horizon(last)
    if is_all or len(every) <= _EACH_HORIZON_UP_TO:
        return every
    later = np.geomspace(_FIRST_HORIZONS, last, _LATER_HORIZONS).round().astype(int).tolist()
    return sorted({*every[:_FIRST_HORIZONS], *later, last - 1, last})


class _Search:
    """The claims at one point after another. With none, those of a survey are taken."""

    def __init__(
        self, subject: Subject, solver: Solver, claims: list[Claim], where: Where, is_all: bool
    ) -> None:
        self._subject, self._solver, self._where, self._is_all = subject, solver, where, is_all
        self._tracks, self._is_survey = [Track(claim) for claim in claims], not claims
        self._notes: list[str] = []
        self._parameters: list[Any] = []
        self._state_count = 0
        self._picture: StagePicture | None = None
        self._drawn: object = None

    def examine(self, job: Job, name: str, named: list[object]) -> None:
        job = whole(job, named).job
        horizons = tested_horizons(job.require_horizon(), self._is_all)
        scope = self._open(job, named, horizons)
        self._tracks = self._tracks or [
            Track(claim) for claim in survey_claims(scope, NAMED_CLAIMS)
        ]
        self._parameters.append(scope.reference.parameters)
        self._state_count += int(scope.inside.sum())
        for track in self._tracks:
            for variable in track.claim.variables:
                column_of(variable, scope.coordinates.variables)
            track.begin(name, scope)
        for stage in scope.reference.stages(horizons):
            solved = Solved(scope, stage)
            for track in self._tracks:
                track.add(solved)
            self._draw(solved, is_last=stage.horizon == horizons[-1])
        self._note_doubts(solved)

    def _open(self, job: Job, named: list[object], horizons: Sequence[Horizon]) -> Scope:
        if job.within and not job.as_cut:
            return Scope(self._on_a_wider_box(job, named, horizons), job.within, self._where)
        reference = self._subject.reference(whole(job, named), self._solver, None, claims=False)
        if job.within:
            self._notes.append(f"The model was judged as it is cut to {job.within}.")
        if reference.mdp.reach is not None:
            self._notes.append(
                f"{GROWING} To judge a range of states at every horizon, use --within."
            )
        return Scope(reference, None, self._where)

    def _on_a_wider_box(
        self, job: Job, named: list[object], horizons: Sequence[Horizon]
    ) -> Reference:
        """A cut bends the values near its edge, so the box is widened until they stay put."""
        cut = Reference(job, build_job(job, named, self._solver.name), self._solver)
        result = widened(cut, named, horizons, LOOSE / 10, _WIDEST)
        found = result.wide
        self._notes.append(
            f"The states within {job.within} were judged on the solution of {found}, since a cut "
            "bends the values near its edge."
        )
        if not result.is_settled and result.change > SETTLED:
            moved = f"by {result.change:.0e} of their size" if result.change < 1 else "altogether"
            self._notes.append(
                f"On {found.box} their values were still in doubt {moved}, so the cut may "
                "yet decide a claim."
            )
        for doubt in result.warnings():
            warn(doubt)
        return Reference(found.job, found.mdp, self._solver)

    def _note_doubts(self, solved: Solved) -> None:
        stage = solved.stage
        if infinite := int((solved.scope.inside & ~solved.is_finite).sum()):
            self._notes.append(f"Left out: {plural(infinite, 'state')} whose value is infinite.")
        if isinstance(stage, LongRun) and solved.is_relative and not stage.is_unique:
            self._notes.append(
                "The relative values are not unique, since optimal actions can stay in several "
                "sets of states. Claims were judged for one solution, and may differ for another."
            )

    def _draw(self, solved: Solved, is_last: bool) -> None:
        """Keep the stage of the smallest counterexample or, without one, a last stage."""
        failed = [
            track.tally for track in self._tracks if track.tally.smallest and not self._is_survey
        ]
        tally = min(failed, key=lambda each: each.smallest_size, default=None)
        example = tally.smallest if tally else None
        if example is not self._drawn or (is_last and not self._picture):
            self._drawn = example
            self._picture = StagePicture(
                solved.stage,
                solved.scope.reference.parameters,
                example.state if example else None,
                solved.scope.inside & solved.known,
            )

    def report(self) -> StructureReport:
        notes = [*self._notes, *(note for track in self._tracks for note in track.notes)]
        job, by_edge = self._subject.job, dict[str, list[str]]()
        for track in self._tracks:
            if track.edge and (job.as_cut or not (job.within or job.grow)):
                by_edge.setdefault(track.edge, []).append(track.claim.name)
        advice = (
            "Leave out --as-cut"
            if job.as_cut
            else "If you cut the model there, remove the cut and use --within"
        )
        notes += [
            f"Every failure of {', '.join(names)} lies at the edge of the states, near {edge}, "
            f"so a cut may be the cause. {advice}."
            for edge, names in by_edge.items()
        ]
        return StructureReport(
            reference=self._solver.name,
            candidate="structure",
            scenarios=tuple(self._parameters),
            state_count=self._state_count,
            checks=tuple(track.result() for track in self._tracks),
            notes=tuple(dict.fromkeys(notes)),
            is_survey=self._is_survey,
            _source=self._subject.title,
            _picture=self._picture,
        )
