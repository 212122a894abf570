"""Testing claims at one point of a model after another."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild._support.text import plural
from mdpbuild.errors import warn
from mdpbuild.jobs.building import build_job
from mdpbuild.model import column_of
from mdpbuild.solvers.choices import LOOSE
from mdpbuild.solvers.long_run.stage import LongRun
from mdpbuild.truncation.settling import SETTLED
from mdpvalidate.questions import AllStates
from mdpvalidate.reference.built import GROWING, Reference, every_horizon
from mdpvalidate.reference.settling import widened
from mdpvalidate.run.picture import StagePicture
from mdpvalidate.run.runner import Run
from mdpvalidate.structure.claim import Claim
from mdpvalidate.structure.parsing import Named, survey_claims
from mdpvalidate.structure.results import StructureReport
from mdpvalidate.structure.scope import Scope, Solved, Where
from mdpvalidate.structure.tracking import Track

_EACH_HORIZON_UP_TO, _FIRST_HORIZONS, _LATER_HORIZONS = 100, 30, 15
_WIDEST = 60_000  # After its first widening, a box grows only while it has fewer states.


def tested_horizons(last: Horizon, is_all: bool) -> Sequence[Horizon]:
    """Each horizon or, of a long run, the first ones and a geometric spread."""
    every = every_horizon(last)
    if is_all or len(every) <= _EACH_HORIZON_UP_TO:
        return every
    later = np.geomspace(_FIRST_HORIZONS, last, _LATER_HORIZONS).round().astype(int).tolist()
    return sorted({*every[:_FIRST_HORIZONS], *later, last - 1, last})


class Search:
    """The tests of some claims, of which `run` keeps the books.

    With no claims it is a survey, of those that fit the model among the shapes and the `named`.
    """

    def __init__(
        self, run: Run, claims: list[Claim], named: Named, where: Where, is_all: bool
    ) -> None:
        self._run, self._named, self._where, self._is_all = run, named, where, is_all
        self._tracks, self._is_survey = [Track(claim) for claim in claims], not claims

    def examine(self, case: AllStates, name: str) -> None:
        run, horizons = self._run, tested_horizons(case.job.require_horizon(), self._is_all)
        scope = self._open(case, horizons)
        self._tracks = self._tracks or [Track(each) for each in survey_claims(scope, self._named)]
        run.tallies = {track.claim.name: track.tally for track in self._tracks}
        run.count_in(scope.reference, int(scope.inside.sum()))
        for track in self._tracks:
            for variable in track.claim.variables:
                column_of(variable, scope.coordinates.variables)
            track.begin(name, scope)
        for stage in scope.reference.stages(horizons):
            solved = Solved(scope, stage)
            for track in self._tracks:
                track.add(solved)
            shown = scope.inside & solved.known
            picture = partial(StagePicture, stage, scope.reference.parameters, shown=shown)
            tallies = () if self._is_survey else run.tallies.values()
            run.draw(picture, stage.horizon == horizons[-1], tallies)
        run.notes += _remarks_on(solved)

    def _open(self, case: AllStates, horizons: Sequence[Horizon]) -> Scope:
        run, job = self._run, case.job
        if job.within and not job.as_cut:
            return Scope(self._on_a_wider_box(case, horizons), job.within, self._where)
        reference = run.subject.reference(case, run.solver, None, claims=False)
        if job.within:
            run.notes.append(f"The model was judged as it is cut to {job.within}.")
        if reference.mdp.reach is not None:
            run.notes.append(
                f"{GROWING} To judge a range of states at every horizon, use --within."
            )
        return Scope(reference, None, self._where)

    def _on_a_wider_box(self, case: AllStates, horizons: Sequence[Horizon]) -> Reference:
        """A cut bends the values near its edge, so the box is widened until they stay put."""
        run, job = self._run, case.job
        cut = Reference(job, build_job(job, case.named, run.solver.name), run.solver)
        result = widened(cut, case.named, horizons, LOOSE / 10, _WIDEST)
        reference, change = Reference(result.wide.job, result.wide.mdp, run.solver), result.change
        reference.change = change
        run.notes.append(
            f"The states within {job.within} were judged on the solution of {result.wide}, since a "
            "cut bends the values near its edge."
        )
        if not result.is_settled and change > SETTLED:
            reference.slack = change if result.is_doubtful else np.inf
            moved = f"by {change:.0e} of their size" if change < 1 else "altogether"
            run.notes.append(f"On {result.wide.box} their values were still in doubt {moved}.")
        for doubt in result.warnings():
            warn(doubt)
        return reference

    def report(self) -> StructureReport:
        run, by_edge = self._run, dict[str, list[str]]()
        job = run.subject.job
        for track in self._tracks:
            run.notes += track.notes
            if track.edge and (job.as_cut or not (job.within or job.grow)):
                by_edge.setdefault(track.edge, []).append(track.claim.name)
        advice = "If you cut the model there, remove the cut and use --within"
        run.notes += [
            f"Every failure of {', '.join(names)} lies at the edge of the states, near {edge}, "
            f"so a cut may be the cause. {'Leave out --as-cut' if job.as_cut else advice}."
            for edge, names in by_edge.items()
        ]
        common = vars(run.report(run.solver.name, "structure"))
        checks = tuple(track.result() for track in self._tracks)
        return StructureReport(**{**common, "checks": checks}, is_survey=self._is_survey)


def _remarks_on(solved: Solved) -> Iterator[str]:
    if infinite := int((solved.scope.inside & ~solved.is_finite).sum()):
        yield f"Left out: {plural(infinite, 'state')} whose value is infinite."
    if isinstance(solved.stage, LongRun) and solved.is_relative and not solved.stage.is_unique:
        yield (
            "The relative values are not unique, since optimal actions can stay in several sets "
            "of states. Claims were judged for one solution, and may differ for another."
        )
