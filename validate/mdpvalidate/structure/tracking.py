"""Adding up what one claim finds, over horizons and points."""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import shown_json
from mdpvalidate.checks.tally import Tally
from mdpvalidate.results import CaseResults
from mdpvalidate.structure.claim import Claim, Untestable, Vacuous
from mdpvalidate.structure.results import ClaimResult
from mdpvalidate.structure.scope import Scope, Solved

_NOT_UNIQUE = (
    "the relative values are not unique, since optimal actions can stay in several sets of states. "
    "Give a discount, or start in one of these sets"
)


class Track:
    """One claim, with its tally and its outcome at each point."""

    def __init__(self, claim: Claim) -> None:
        self.claim, self.tally = claim, Tally(claim.name, claim.unit, claim.why_empty)
        self.notes: list[str] = []
        self._doubts: list[str] = []
        """Why the claim is not shown to hold, even if no case fails."""
        self._points: list[dict[str, Any]] = []
        self._by_scope: WeakKeyDictionary[Scope, dict[str, Any]] = WeakKeyDictionary()
        self._is_for_want_of_choice: bool | None = None
        self._every: set[bool | None] = set()
        self._edges: set[str | None] = set()

    def begin(self, name: str, scope: Scope) -> None:
        """Start on another point."""
        parameters = scope.reference.parameters.to_dict()
        self._points.append(
            {"point": name, "parameters": parameters, "status": "skip", "found": None}
        )
        self._by_scope[scope] = self._points[-1]

    def add(self, solved: Solved) -> None:
        claim, numeric = self.claim, solved.scope.coordinates.numeric
        try:
            if texts := [name for name in claim.variables if name not in numeric]:
                raise Untestable(f"the variable {texts[0]} is not a number")
            outcome = claim.test(solved)
        except Untestable as reason:
            self.tally.why_empty = str(reason)
            if not isinstance(reason, Vacuous):
                self.doubt(str(reason), solved)
            return
        self.notes += outcome.notes
        for doubt in outcome.doubts:
            self.doubt(doubt, solved)
        tested = [cases for cases in outcome.cases if len(cases.failed)]
        if solved.scope in self._by_scope:
            self._by_scope[solved.scope]["found"] = shown_json(outcome.found) if tested else None
        for cases in tested:
            if claim.is_unsure(solved):
                every = np.ones(len(cases.failed), bool)
                cases = replace(cases, failed=~every, errors=None, undecided=every)
            elif not solved.is_unique and claim.needs_unique_values(solved, outcome):
                cases = replace(cases, failed=np.zeros(len(cases.failed), bool), errors=None)
                self.doubt(_NOT_UNIQUE, solved)
            if cases.failed.any() and self._is_for_want_of_choice is not False:
                self._is_for_want_of_choice = claim.holds_with_a_choice(solved)
            self._every.add(outcome.every)
            for layer, own in solved.by_layer(cases):
                self._count(layer, own, is_across=layer is not solved)

    def doubt(self, reason: str, solved: Solved) -> None:
        """Keep the claim from passing, as a whole and at the point that was `solved`."""
        self._doubts.append(reason)
        self._every.add(None)
        point = self._by_scope.get(solved.scope)
        if point and point["status"] != "fail":
            point["status"] = "inconclusive"

    def doubts(self) -> list[str]:
        """A sentence on why a claim that did not fail does not pass either."""
        result = self.tally.result()
        if result.failures or not (self._doubts or result.reason):
            return []
        if result.reason:
            return [
                f"{self.claim.name} could not be tested: {(self._doubts or [result.reason])[0]}."
            ]
        return [f"{self.claim.name} is undecided: {self._doubts[0]}."]

    def _count(self, solved: Solved, cases: CaseResults, is_across: bool) -> None:
        scope, stage, point = solved.scope, solved.stage, self._by_scope[solved.scope]
        self.tally.add(
            scope.reference, stage.horizon, cases, stage if self.claim.shows_actions else None
        )
        if cases.failed.any():
            point["status"] = "fail"
            self._edges.add(_edge_of(scope, np.asarray(cases.states)[cases.failed]))
        elif point["status"] != "fail" and np.any(cases.undecided):
            point["status"] = "inconclusive"
        elif point["status"] == "skip" and (is_across or len(cases.failed)):
            point["status"] = "pass"

    def remarks(self) -> list[str]:
        choice = (
            f"{self.claim.name} holds wherever there is a choice. It fails only for states that "
            "have one action."
        )
        return [*self.notes, *[choice] * bool(self._is_for_want_of_choice)]

    @property
    def edge(self) -> str | None:
        """The edge of the states at which all failures lie, if there is one."""
        return next(iter(self._edges)) if len(self._edges) == 1 else None

    def result(self) -> ClaimResult:
        found = [point["found"] for point in self._points]
        every = False if False in self._every else True if self._every == {True} else None
        result = self.tally.result()
        if self._doubts and result.status == "pass":
            result = replace(result, status="inconclusive")
        if result.status == "skip":
            for point in self._points:
                point["status"] = "skip"
        return ClaimResult(
            **vars(result),
            found=found[0] if all(each == found[0] for each in found) else None,
            every=every,
            points=tuple(self._points),
            _has_every=self.claim.has_every,
        )


def _edge_of(scope: Scope, failed: Array) -> str | None:
    """An end of a variable's range that the failures touch, and in whose half they all lie.

    An end at which the model starts, such as an empty queue, is taken to be a true one, and so is
    one at which the run is over.
    """
    coordinates = scope.coordinates
    for column, name in enumerate(coordinates.variables):
        x, is_number = coordinates.numbers[:, column], coordinates.is_number[:, column]
        if not is_number[failed].all():
            continue
        low, high = x[is_number].min(), x[is_number].max()
        for end in (high, low):
            apart = np.abs(x[failed] - end)
            is_near = apart.min() <= 1 and 2 * apart.max() < high - low
            is_true = end == x[scope.mdp.starts[0]] or not scope.deciding[x == end].any()
            if is_near and not is_true and high - low > 3:
                return f"{name} = {end}"
    return None
