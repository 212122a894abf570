"""The findings about one claim on one solved horizon."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpvalidate.results import CaseResults
from mdpvalidate.run.findings import Cases, Skipped
from mdpvalidate.structure.claim import Claim, ClaimOutcome, Untestable, Vacuous
from mdpvalidate.structure.findings import (
    Failed,
    Found,
    Remark,
    StructureFinding,
    Tested,
    Undecided,
)
from mdpvalidate.structure.scope import Scope, Solved

_NOT_UNIQUE = (
    "the relative values are not unique, since optimal actions can stay in several sets of states. "
    "Give a discount, or start in one of these sets"
)

_SHORTEST_RANGE = 4
"""In a shorter range of a variable, every state is near one of its ends."""


def judge_claim(claim: Claim, solved: Solved) -> Iterator[StructureFinding]:
    """Test a claim, and withhold each verdict that the solution cannot support."""
    point = solved.scope.point
    try:
        outcome = _test(claim, solved)
    except Untestable as reason:
        yield Skipped(claim.name, str(reason))
        if not isinstance(reason, Vacuous):
            yield Undecided(claim.name, point, str(reason))
        return

    for note in outcome.notes:
        yield Remark(claim.name, note)
    for doubt in outcome.doubts:
        yield Undecided(claim.name, point, doubt)
    batches = [cases for cases in outcome.cases if len(cases.failed)]
    if point is not None:
        yield Found(claim.name, point, outcome.found if batches else None)

    for cases in batches:
        none_failed = np.zeros(len(cases.failed), bool)
        if claim.is_unsure(solved):
            cases = replace(cases, failed=none_failed, errors=None, undecided=~none_failed)
        elif claim.needs_unique_values(solved, outcome) and not solved.is_unique:
            cases = replace(cases, failed=none_failed, errors=None)
            yield Undecided(claim.name, point, _NOT_UNIQUE)
        yield from _counted(claim, solved, cases, outcome.every)


def _test(claim: Claim, solved: Solved) -> ClaimOutcome:
    numeric = solved.scope.coordinates.numeric
    for variable in claim.variables:
        if variable not in numeric:
            raise Untestable(f"the variable {variable} is not a number")
    return claim.test(solved)


def _counted(
    claim: Claim, solved: Solved, cases: CaseResults, every: bool | None
) -> Iterator[StructureFinding]:
    """Each case counts for the parameter setting and the horizon to which its state belongs."""
    holds_with_a_choice = cache(partial(claim.holds_with_a_choice, solved))
    for layer, own in solved.by_layer(cases):
        scope = layer.scope
        assert scope.point is not None
        stage = layer.stage if claim.shows_actions else None
        yield Cases(claim.name, scope.reference, layer.stage.horizon, own, stage)
        if own.failed.any():
            status = "fail"
            failed_states = np.asarray(own.states)[own.failed]
            yield Failed(claim.name, _edge_of(scope, failed_states), holds_with_a_choice)
        elif np.any(own.undecided):
            status = "inconclusive"
        else:
            status = "pass"
        yield Tested(claim.name, scope.point, status, every)


def _edge_of(scope: Scope, failed: Array) -> str | None:
    """An end of a variable's range that the failures touch, and in whose half they all lie.

    Such an end may be a truncation in the user's own model. An end at which the model starts, such
    as an empty queue, is taken to be a natural one, and so is one at which the process stops.
    """
    coordinates = scope.coordinates
    for column, name in enumerate(coordinates.variables):
        x = coordinates.numbers[:, column]
        is_number = coordinates.is_number[:, column]
        if not is_number[failed].all():
            continue
        low = x[is_number].min()
        high = x[is_number].max()
        if high - low < _SHORTEST_RANGE:
            continue
        for end in (high, low):
            distances = np.abs(x[failed] - end)
            is_near = distances.min() <= 1 and 2 * distances.max() < high - low
            is_natural = end == x[scope.mdp.starts[0]] or not scope.deciding[x == end].any()
            if is_near and not is_natural:
                return f"{name} = {end}"
    return None
