"""The check behind `structure`: solve each parameter setting, and test the claims on it."""

import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from functools import partial

from mdpbuild._support.numerals import Horizon
from mdpbuild.model import column_of
from mdpbuild.problems.grid import Axis
from mdpvalidate.reference.built import GROWING
from mdpvalidate.reference.converged import truncation_notes
from mdpvalidate.run.findings import Checks, Drawing, Examined, Extent, Note
from mdpvalidate.run.lists import whole
from mdpvalidate.run.picture import StagePicture
from mdpvalidate.run.references import converged_reference
from mdpvalidate.run.summary import clock_advice
from mdpvalidate.structure.across import (
    claims_across,
    judge_across,
    judge_across_parameters,
    notes_on_shared_names,
)
from mdpvalidate.structure.claim import Claim
from mdpvalidate.structure.findings import StructureFinding
from mdpvalidate.structure.judging import judge_claim
from mdpvalidate.structure.parsing import survey_claims
from mdpvalidate.structure.scope import Scope, Solved
from mdpvalidate.structure.search import Search


def structure_findings(search: Search, points: Iterable[int]) -> Iterator[StructureFinding]:
    """The findings at some of a search's parameter settings, which are given by their numbers."""
    setup = search.setup
    claims = search.claims
    across: dict[Claim, Axis | None] = {}
    kept: list[Scope] = []

    for point in points:
        case = whole(search.points[point], search.states)
        problem = case.problem
        horizons = search.horizons(problem)
        # This refuses a claim about an unknown name before the work of solving.
        across |= claims_across(claims, problem, search.axes)
        yield from notes_on_shared_names(claims, problem, search.axes)

        reference = converged_reference(
            setup.subject, case, horizons, setup.solver, setup.tolerance
        )
        scope = Scope(reference, search.where, point)
        claims = claims or survey_claims(scope, search.named_claims)
        yield Checks({claim.name: (claim.unit, claim.why_empty) for claim in claims})
        yield from _coverage(scope, horizons)

        plain = [claim for claim in claims if claim not in across]
        across_horizons = [claim for claim, axis in across.items() if axis is None]
        yield from _at_each_horizon(search, scope, horizons, plain, across_horizons)
        if not search.is_survey:
            yield clock_advice(scope.mdp)
        if any(across.values()):
            kept.append(scope)
        del reference, scope  # They would keep this model in memory while the next is built.

    yield from judge_across_parameters(search, across, kept)


def _coverage(scope: Scope, horizons: Sequence[Horizon]) -> Iterator[StructureFinding]:
    """Which states and horizons of one parameter setting are judged."""
    reference = scope.reference
    yield Examined.of(reference, int(scope.inside.sum()))
    yield from map(Note, truncation_notes(reference))
    if reference.mdp.reach is not None:
        yield Note(f"{GROWING} To judge a range of states at every horizon, use --within.")
    # A model with a clock is solved once, and that covers the horizon of each state.
    if len(horizons) < horizons[-1] < math.inf and not reference.countdown:
        yield Extent("not every horizon was tested, which --all-horizons does")


def _at_each_horizon(
    search: Search,
    scope: Scope,
    horizons: Sequence[Horizon],
    plain: Sequence[Claim],
    across_horizons: Sequence[Claim],
) -> Iterator[StructureFinding]:
    """Test the `plain` claims on each horizon as it is solved, and the others on all together."""
    for claim in plain:
        for variable in claim.variables:
            column_of(variable, scope.coordinates.variables)  # It refuses an unknown one.
    # A survey's failures are expected, so its picture marks none.
    marked = [] if search.is_survey else [claim.name for claim in plain]

    layers = []
    for stage in scope.reference.stages(horizons):
        solved = Solved(scope, stage)
        for claim in plain:
            yield from judge_claim(claim, solved)
        if across_horizons:
            layers.append(solved)
        shown = scope.inside & solved.known
        picture = partial(StagePicture, stage, scope.reference.parameters, shown=shown)
        # Without a counterexample only the first setting is drawn, so no other keeps a picture.
        is_default = scope.point == 0 and stage.horizon == horizons[-1]
        yield Drawing(picture, is_default, marked)

    for claim in across_horizons:
        yield from judge_across(claim, layers, [Fraction(each) for each in horizons])
