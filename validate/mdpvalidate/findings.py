"""Running the checks on one reference after another, and adding up what they find."""

from collections.abc import Iterable, Iterator

import numpy as np

from mdpbuild.offloading.scenario import Scenario
from mdpvalidate.candidates.answers import Answers
from mdpvalidate.checks.comparison import (
    compare_answered_values,
    compare_decisions,
    compare_values,
    described,
)
from mdpvalidate.checks.matrices import check_matrices
from mdpvalidate.checks.tally import Cases, Tally, size_of
from mdpvalidate.offloading.claims import CLAIMS, Tree, claim_horizons, lemma1
from mdpvalidate.offloading.lean import horizons as lean
from mdpvalidate.offloading.lean.slot import Slot, refusal
from mdpvalidate.offloading.neighbourhood import neighbourhood
from mdpvalidate.reference import Reference, Truth
from mdpvalidate.report.results import Counterexample, Neighbourhood, Report
from mdpvalidate.tolerance import Tolerance

_UNITS = {
    "matrices": "rows",
    "values": "states",
    "decisions": "decisions",
    "lemma1": "counts of reduced states, for each size up to N",
    **{name: unit for name, (_, unit) in CLAIMS.items()},
}
_WHY_EMPTY = {
    "matrices": "no matrices were built",
    "values": "the candidate gave no values",
    "decisions": "the candidate gave no actions",
}


class Findings:
    """`claims` says whether the paper's claims are tested or skipped. None leaves them out."""

    def __init__(
        self, tolerance: Tolerance, claims: bool | None, all_horizons: bool = False
    ) -> None:
        self.tolerance, self.tests_claims, self._all_horizons = tolerance, claims, all_horizons
        why_no_claim = (
            "no state is large enough; add --box 2" if claims else "not asked for (--claims)"
        )
        self.tallies = {
            name: Tally(name, unit, _WHY_EMPTY.get(name, why_no_claim))
            for name, unit in _UNITS.items()
            if claims is not None or name in _WHY_EMPTY
        }
        self.notes = [] if tolerance.is_default else [f"Values are judged with {tolerance}."]
        self.scenarios: list[Scenario] = []
        self.state_count = 0
        self._errors: dict[int, float] = {}
        self._tree: Neighbourhood | None = None
        self._drawn: Counterexample | None = None

    def add(self, name: str, scenario: Scenario, horizon: int | None, cases: Cases) -> None:
        self.tallies[name].add(scenario, horizon, cases)
        if name == "values" and horizon is not None and len(cases.failed):
            self._errors[horizon] = max(self._errors.get(horizon, 0), cases.worst)

    def examine_lean(self, reference: Reference) -> None:
        """Every state at every horizon. With the exact reference, both routes use fractions."""
        scenario, every = reference.scenario, np.arange(len(reference.states))
        horizons = range(1, int(scenario.horizon) + 1)
        answers = lean.answers(Slot(scenario, reference.exact), reference.states, horizons)
        exactly = reference.exact and self.tolerance.is_default
        for truth in self._solve(reference, horizons):
            values, actions = next(answers)
            allowed = 0 if exactly else self.tolerance.around(truth.values, scenario)
            states = reference.states.__getitem__
            cases = compare_values(truth.values, values, allowed, states, lambda _: "")
            self.add("values", scenario, truth.horizon, cases)
            cases = compare_decisions(truth, every, actions, lambda _: "")
            self.add("decisions", scenario, truth.horizon, cases)
            if truth.policy is not None:
                cases = compare_decisions(truth, every, truth.policy, lambda _: "by pymdptoolbox")
                self.add("decisions", scenario, truth.horizon, cases)

    def examine(self, reference: Reference, answers: Answers) -> None:
        positions, batches = reference.positions(answers.states), answers.by_horizon()
        horizon, batch = next(batches, (-1, answers))
        for truth in self._solve(reference, np.unique(answers.horizon).tolist()):
            if truth.horizon == horizon:
                expected = truth.values[positions[batch.state]]
                cases = compare_answered_values(expected, batch, self.tolerance)
                self.add("values", reference.scenario, horizon, cases)
                if horizon:  # No decision is left at horizon 0.
                    batch = batch.take(batch.decided)
                    _, note = described(batch, batch.action)
                    cases = compare_decisions(truth, positions[batch.state], batch.action, note)
                    self.add("decisions", reference.scenario, horizon, cases)
                horizon, batch = next(batches, (-1, answers))

    def _solve(self, reference: Reference, horizons: Iterable[int]) -> Iterator[Truth]:
        """Yield `horizons` among others, and run the checks that need no candidate."""
        scenario = reference.scenario
        self.scenarios.append(scenario)
        self.state_count += len(reference.states)
        for cases in check_matrices(reference):
            self.add("matrices", scenario, None, cases)
        claimed = self._claim_horizons(scenario)
        if claimed:
            self.add("lemma1", scenario, None, lemma1(scenario.max_deadline))
            tree = Tree.of(reference)
        wanted = sorted({*horizons, *claimed}) or [1]
        for truth in reference.truths(wanted):
            yield truth
            for name, (claim, _) in CLAIMS.items() if truth.horizon in claimed else ():
                for cases in claim(truth, tree):
                    self.add(name, scenario, truth.horizon, cases)
            self._draw(truth, is_last=truth.horizon == wanted[-1])

    def _claim_horizons(self, scenario: Scenario) -> set[int]:
        if not self.tests_claims:
            return set()
        if reason := refusal(scenario):
            for name in ("lemma1", *CLAIMS):
                self.tallies[name].why_empty = reason
            return set()
        last = int(scenario.horizon)
        return {*range(1, last + 1)} if self._all_horizons else claim_horizons(scenario.N, last)

    def _draw(self, truth: Truth, is_last: bool) -> None:
        """Keep the tree around the smallest counterexample or, without one, around the root."""
        examples = [tally.smallest for tally in self.tallies.values() if tally.smallest]
        placed = [each for each in examples if each.state and each.horizon]
        smallest = min(placed, key=size_of, default=None)
        if smallest is not self._drawn or (is_last and truth.horizon and not self._tree):
            self._drawn = smallest
            self._tree = neighbourhood(truth, smallest.state if smallest else None)

    def report(self, reference: str, candidate: str) -> Report:
        return Report(
            reference=reference,
            candidate=candidate,
            scenarios=tuple(self.scenarios),
            state_count=self.state_count,
            checks=tuple(tally.result() for tally in self.tallies.values()),
            notes=tuple(dict.fromkeys(self.notes)),
            _errors=self._errors,
            _tree=self._tree,
        )
