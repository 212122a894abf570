"""Testing claims at one point of a model after another."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import partial

import numpy as np

from mdpbuild._support.numerals import Horizon, to_fraction
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, to_label
from mdpbuild.matrices.states import States
from mdpbuild.model import Model, column_of
from mdpbuild.problems.grid import Axis, point_name
from mdpbuild.problems.problem import Problem
from mdpvalidate.questions import AllStates
from mdpvalidate.reference.built import GROWING, every_horizon, horizons_of
from mdpvalidate.reference.converged import truncation_notes
from mdpvalidate.run.picture import StagePicture
from mdpvalidate.run.references import converged_reference
from mdpvalidate.run.runner import Run
from mdpvalidate.structure.across import Stacked
from mdpvalidate.structure.claim import Claim
from mdpvalidate.structure.grid import Coordinates
from mdpvalidate.structure.parsing import Named, survey_claims
from mdpvalidate.structure.results import StructureReport
from mdpvalidate.structure.scope import Scope, Solved, Where
from mdpvalidate.structure.tracking import Track
from mdpvalidate.tolerance import Tolerance

_EACH_HORIZON_UP_TO, _FIRST_HORIZONS, _LATER_HORIZONS = 100, 30, 15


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
        self,
        run: Run,
        claims: list[Claim],
        named: Named,
        where: Where,
        is_all: bool,
        axes: Sequence[Axis],
    ) -> None:
        self._run, self._named, self._where, self._is_all = run, named, where, is_all
        self._tracks, self._is_survey = [Track(claim) for claim in claims], not claims
        self._axes = axes
        self._across: dict[Track, Axis | None] = {}
        """The claims that go across a varied quantity, or else across the horizons of one point."""
        self._scopes: list[Scope] = []
        self._was_widened = False

    def examine(self, case: AllStates) -> None:
        run, horizons = self._run, self._horizons(case.problem)
        self._sort_out(case.problem)
        scope = self._open(case, horizons)
        self._tracks = self._tracks or [Track(each) for each in survey_claims(scope, self._named)]
        run.tallies = {track.claim.name: track.tally for track in self._tracks}
        run.count_in(scope.reference, int(scope.inside.sum()))
        own, layers = [track for track in self._tracks if track not in self._across], []
        for track in self._tracks:
            for variable in track.claim.variables if track in own else ():
                column_of(variable, scope.coordinates.variables)
            track.begin(point_name(case.problem, self._axes), scope)
        for stage in scope.reference.stages(horizons):
            solved = Solved(scope, stage)
            for track in own:
                track.add(solved)
            layers += [solved] * (None in self._across.values())
            self._draw(solved, own, stage.horizon == horizons[-1])
        for track in (track for track, axis in self._across.items() if axis is None):
            _add_across(track, layers, [*map(Fraction, horizons)])
        self._scopes += [scope] * any(self._across.values())
        if horizons[-1] < math.inf and not case.problem.dial and len(horizons) < horizons[-1]:
            run.extent = ["not every horizon was tested, which --all-horizons does"]
        if not self._is_survey:
            run.suggest_a_clock(scope.mdp)

    def _horizons(self, problem: Problem) -> Sequence[Horizon]:
        return horizons_of(problem, partial(tested_horizons, is_all=self._is_all))

    def _draw(self, solved: Solved, tracks: Sequence[Track], is_last: bool) -> None:
        scope = solved.scope
        picture = partial(
            StagePicture,
            solved.stage,
            scope.reference.parameters,
            shown=scope.inside & solved.known,
        )
        self._run.draw(picture, is_last, [track.tally for track in tracks if not self._is_survey])

    def _sort_out(self, problem: Problem) -> None:
        """Find the claims that go across. A name that means nothing is refused before any work."""
        model = problem.model
        variables = Coordinates(
            States.from_labels([to_label(problem.start)], model.variables)
            if isinstance(model, Model)
            else model.states
        ).variables
        for track in self._tracks:
            claim = track.claim
            self._run.notes += [
                f"In {claim.name}, {each.name} is the state's variable, and not the parameter."
                for each in self._axes
                if each.name in claim.variables and each.name in variables
            ]
            for name in (each for each in claim.variables if each not in variables):
                key = problem.family.find_key(name) or {"T": "horizon"}.get(name, name)
                axis = next((each for each in self._axes if each.key == key), None)
                if not (axis or key == "horizon" or problem.family.find_key(name)):
                    if problem.within:
                        column_of(name, variables)
                    continue
                if not claim.goes_across or len(claim.variables) > 1:
                    raise InputError(
                        f"{claim.name}: {name} is no variable of a state. Across it, only a value "
                        "may be increasing, decreasing, convex or concave, and a policy increasing "
                        "or decreasing, in that alone."
                    )
                if not axis and key != "horizon":
                    raise InputError(f"{claim.name}: give the values of {name} with --vary")
                if not axis and (problem.dial or problem.require_horizon() == math.inf):
                    way = (
                        f"Use its clock, {problem.dial.name}."
                        if problem.dial
                        else "Give a finite one."
                    )
                    raise InputError(f"{claim.name}: each state has one horizon. {way}")
                if axis:
                    _value_on(problem, axis)
                self._across[track] = axis

    def go_across(self) -> None:
        """Solve the points of each line of the grid again, side by side."""
        for axis in filter(None, dict.fromkeys(self._across.values())):
            lines: dict[str, dict[Fraction, Scope]] = {}
            for scope in self._scopes:
                problem, others = (
                    scope.reference.problem,
                    [each for each in self._axes if each is not axis],
                )
                lines.setdefault(point_name(problem, others), {})[_value_on(problem, axis)] = scope
            for line in lines.values():
                values = sorted(line)
                for layers in self._side_by_side([line[each] for each in values], axis):
                    for track in (track for track, own in self._across.items() if own is axis):
                        _add_across(track, layers, values)

    def _side_by_side(self, scopes: Sequence[Scope], axis: Axis) -> Iterator[list[Solved]]:
        """Their stages at each horizon that they share, or else each one's last."""
        own = [self._horizons(each.reference.problem) for each in scopes]
        if axis.key == "horizon" or any(each != own[0] for each in own):
            own = [each[-1:] for each in own]
        streams = [
            each.reference.stages(horizons) for each, horizons in zip(scopes, own, strict=True)
        ]
        for stages in zip(*streams, strict=True):
            yield [*map(Solved, scopes, stages)]

    def _open(self, case: AllStates, horizons: Sequence[Horizon]) -> Scope:
        run = self._run
        reference = converged_reference(run.subject, case, horizons, run.solver, Tolerance())
        run.notes += truncation_notes(reference)
        self._was_widened |= reference.convergence is not None
        if reference.mdp.reach is not None:
            run.notes.append(
                f"{GROWING} To judge a range of states at every horizon, use --within."
            )
        return Scope(reference, self._where)

    def report(self) -> StructureReport:
        run, by_edge = self._run, dict[str, list[str]]()
        problem = run.subject.problem
        for track in self._tracks:
            run.notes += track.remarks()
            if not self._is_survey:
                run.doubts += track.doubts()
            elif track.result().status == "inconclusive":
                run.notes += track.doubts()
            if track.edge and not self._was_widened:
                by_edge.setdefault(track.edge, []).append(track.claim.name)
        advice = "If you cut the model there, remove the cut and use --within"
        run.notes += [
            f"Every failure of {', '.join(names)} lies at the edge of the states, near {edge}, "
            f"so a cut may be the cause. {'Leave out --as-cut' if problem.as_cut else advice}."
            for edge, names in by_edge.items()
        ]
        common = vars(run.report(run.solver.name, "structure"))
        checks = tuple(track.result() for track in self._tracks)
        if self._is_survey:
            checks = tuple(c for c in checks if c.status == "pass" or c.name not in self._named)
        return StructureReport(**{**common, "checks": checks}, is_survey=self._is_survey)


def _value_on(problem: Problem, axis: Axis) -> Fraction:
    value = (
        getattr(problem.parameters, axis.key)
        if problem.family.find_key(axis.key)
        else getattr(problem, axis.key)
    )
    return Fraction(to_fraction(value, f"for a claim across it, each value of {axis.name}"))


def _add_across(track: Track, layers: Sequence[Solved], values: Sequence[Fraction]) -> None:
    infinite = {state for each in layers for state in _judged_states(each, ~each.is_finite)}
    if infinite and any(infinite & _judged_states(each, each.is_finite) for each in layers):
        for layer in layers:
            if _judged_states(layer, ~layer.is_finite):
                track.doubt("a state's value is infinite at only some points", layer)
    if any(each.is_relative for each in layers):
        if any(each.stage.discount < 1 or not each.is_endless for each in layers):
            raise InputError(
                f"{track.claim.name}: some points have totals, and others only averages"
            )
        track.notes += [f"Across {track.claim.variables[0]}, a state's value is its average."] * (
            not track.claim.has_every
        )
    if any(each.grid.among.any() for each in layers):
        track.add(Stacked(layers, track.claim.variables[0], values))


def _judged_states(solved: Solved, mask: Array) -> set[Label]:
    return {*solved.scope.mdp.states.take(np.flatnonzero(solved.scope.inside & mask))}
