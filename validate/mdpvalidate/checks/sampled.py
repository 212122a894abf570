"""`equation`: a candidate's values against one step from its own values of the successors.

V(s, t) = best over a of E[cost + discount * V(s', t - 1)], with the terminal values at t = 0. At
an infinite horizon it is the optimality equation, less the candidate's average.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mdpbuild._support.text import number
from mdpbuild.matrices.arrays import Array, spans
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.solvers.induction import Iterate
from mdpbuild.solvers.stage import Stage
from mdpbuild.solvers.terminal import terminal_costs
from mdpvalidate.checks.decisions import DecisionCheck
from mdpvalidate.checks.evidence import Evidence, Expected
from mdpvalidate.checks.judging import Judge, Judgement
from mdpvalidate.checks.locating import actions_of
from mdpvalidate.checks.values import causes_of, compare_values
from mdpvalidate.questions import AllStates, Answers
from mdpvalidate.reference.one_stage import Sampled
from mdpvalidate.results import WRONG, CaseResults, Trace
from mdpvalidate.tolerance import Allowance, Tolerance

_SHOWN_SUCCESSORS = 8
_LAST_DIGIT = 4e-16
"""About two units in the last place of a float, relative to it."""
ROUNDING = 4e-15
"""Relative. A residual this small may come from the last digits of right values."""


class Step(NamedTuple):
    """One state at which a candidate's values solve the equation. All figures are costs."""

    value: float
    cost: float
    """That of a stage under the best action."""
    average: float
    """The candidate's, for a stage. It is 0 for a total."""
    residual: float
    """What the step leaves over, or else what the candidate's action loses, less its rounding."""
    size: float
    """The size of the equation's terms."""
    allowed: float
    """How far the value may be off."""
    stages: float
    """The most stages that count, by the horizon and the discount."""
    is_end: bool

    @property
    def error(self) -> float:
        """How far the value is off, if every stage leaves such a residual."""
        if not self.residual:
            return 0
        per_stage = abs(self.cost) + abs(self.average)
        stages = min(self.stages, self.size / per_stage) if per_stage else self.stages
        return self.residual * stages


class Successors:
    """The moves of the states at some `positions` of a reference, with a row for each pair."""

    def __init__(self, reference: Sampled, positions: Array) -> None:
        self.reference = reference
        self.positions = positions
        self.pairs = reference.mdp.decision.pairs(positions)
        self.rows = reference.mdp.flat_rows(self.pairs.factor.matrix)

    def in_order(self, with_own: bool) -> Array:
        """Each successor once, with those of the first states first, and each state before them."""
        listed = self.rows.indices
        if with_own:
            listed = np.insert(listed, self.rows.indptr[self.pairs.start[:-1]], self.positions)
        return listed[np.sort(np.unique(listed, return_index=True)[1])]

    def all_in(self, mask: Array) -> Array:
        """A mask of the states whose successors are all in the `mask`."""
        return np.logical_and.reduceat(
            mask[self.rows.indices], self.rows.indptr[self.pairs.start[:-1]]
        )

    def entries(self, pairs: Array) -> Array:
        """Where the moves of some pairs are in `rows`."""
        indptr = self.rows.indptr
        return spans(indptr[pairs], indptr[pairs + 1] - indptr[pairs])

    def of(self, pairs: Array) -> Array:
        """The successors of some pairs, one pair after another."""
        return self.rows.indices[self.entries(pairs)]


class SampledJudge(Judge):
    """The judge that has the moves of some states, and the candidate's `later` answers for theirs.

    Answers are about positions in the reference. `later` is None at horizon 1.
    """

    stage: Stage

    def __init__(
        self, reference: Sampled, later: Answers | None, tolerance: Tolerance, has_ends: bool
    ) -> None:
        self._reference = reference
        self._later = later
        self._tolerance = tolerance
        self._mdp = reference.mdp
        self._has_ends = has_ends
        self.evidence = Evidence(AllStates(reference.problem), reference.problem, 1, tolerance)
        self.notes = []
        self.doubts: list[str] = []
        self.is_total = False
        """Whether the values were read as totals without a discount, which may never be reached."""
        self.failed: dict[str, Array] = {}
        """The positions of the states that fail each check."""
        self.steps: dict[Label, Step] = {}
        """The states that pass, with what their step shows."""

    def judgements(self, answers: Answers) -> Iterator[Judgement]:
        later = self._later
        terminal = terminal_costs(self._mdp, None, exact=False)
        costs = terminal
        if later is not None:
            costs = self._by_state(later, later.value)
            if clock := self._mdp.clock:
                costs = np.where(clock.stages_left, costs, terminal)
            is_blank = np.isnan(costs[later.state])
            if later.horizon >= answers.horizon:  # A state that is in both fails only once.
                is_blank &= ~np.isin(later.state, answers.state)
            yield from self._unanswered(later.take(is_blank))
        # A step needs the value of every successor.
        has_steps = Successors(self._reference, answers.state).all_in(~np.isnan(costs))
        is_blank = np.isnan(self._by_state(answers, answers.value)[answers.state])
        yield from self._unanswered(answers.take(is_blank & ~has_steps))
        if has_steps.any():
            with np.errstate(invalid="ignore", over="ignore"):
                judgement = self._judged(answers.take(has_steps), costs)
            yield judgement

    def _by_state(self, answers: Answers, figures: Array | None) -> Array:
        """Some figures as costs, with NaN for each state that has none."""
        costs = np.full(len(self._mdp.states), np.nan)
        if figures is not None:
            is_sound = np.isfinite(figures) | (answers.horizon == math.inf)
            if answers.invalid is not None:
                is_sound &= ~answers.invalid
            costs[answers.state] = np.where(is_sound, self._mdp.sign * figures, np.nan)
        return costs

    def _unanswered(self, answers: Answers) -> Iterator[Judgement]:
        """Each of these answers fails, for having no value."""
        if not len(answers):
            return
        fails = np.ones(len(answers), bool)

        def explain(row: int) -> tuple[Any, Any, str]:
            return None, None, answers.note_on(row) or "it gave no finite value"

        cases = CaseResults(fails, answers.state, explain, causes=causes_of(answers, fails))
        self.stage = None  # type: ignore[assignment]
        expected = Expected(np.full(len(answers), np.nan), fails, np.zeros(len(answers), int))
        given = replace(answers, invalid=fails)
        yield Judgement(self._reference, given, answers.state, expected, {"equation": cases})

    def _judged(self, answers: Answers, costs: Array) -> Judgement:
        """Compare the answers with one step from `costs`, which are the successors' values."""
        reference = self._reference
        mdp = self._mdp
        positions = answers.state
        self.successors = Successors(reference, positions)
        self.answers = answers
        self._costs = costs
        is_end = reference.ends[positions]

        # Without a discount, endless values are relative ones if they come with an average, and
        # else totals.
        is_endless = answers.horizon == math.inf and mdp.discount == 1
        averages = np.zeros(0) if answers.average is None else answers.average
        has_average = is_endless and bool(np.nan_to_num(averages).any())
        are_totals = is_endless and not has_average
        gains = np.zeros(len(positions))
        offset = 0.0
        if has_average:
            gains = mdp.sign * averages / float(mdp.stage_rate or 1)
            # Relative values may hold any constant, which must not widen the tolerance.
            smallest = positions[reference.distances[positions].argmin()]
            offset = float(np.nan_to_num(costs[smallest], posinf=0, neginf=0))

        self._take_step(costs - offset, gains if has_average else None)
        expected = self._least - gains
        if mdp.clock or are_totals:  # A step would keep any value of an end, right or wrong.
            fading = float(mdp.discount) ** mdp.clock.stages_left[positions] if mdp.clock else 1
            at_end = fading * terminal_costs(mdp, None, exact=False)[positions]
            expected = np.where(is_end, at_end, expected)

        scale = np.nan_to_num(self.stage.choices(positions).scale, posinf=0)
        terms = scale + np.abs(np.nan_to_num(gains))
        lost_to_offset = _LAST_DIGIT * 4 * abs(offset)
        self._allowance = Allowance(
            self._tolerance, terms, reference.cost_unit, solver_error=lost_to_offset
        )
        offsets = np.full(len(positions), mdp.sign * offset)
        cases = compare_values(answers, positions, mdp.sign * expected, self._allowance, offsets)
        cases = replace(cases, offsets=offsets - mdp.sign * gains)
        if answers.horizon == math.inf and np.isinf(answers.value).any():  # type: ignore[arg-type]
            cases = self._with_infinite(cases, answers)
        if are_totals:
            residuals = expected - costs[positions]
            cases = self._as_totals(cases, residuals[~is_end], bool(is_end.any()))

        found = {"equation": self._explained(cases, answers)}
        if answers.action is not None and (self.is_total or not are_totals):
            found["decisions"] = self._decisions(answers)
        self.failed = {
            name: np.asarray(each.states)[each.failed]
            for name, each in found.items()
            if each.failed.any()
        }

        values = self._by_state(answers, answers.value)[positions]
        residuals = np.abs(values - offset - expected)
        if "decisions" in found:
            residuals = np.maximum(residuals, self._q[self.chosen(answers)] - self._least)
        self._keep_steps(values, residuals, gains, is_end)
        counts = pair_table(mdp).counts[positions]
        return Judgement(reference, answers, positions, Expected(expected, is_end, counts), found)

    def _take_step(self, costs: Array, gains: Array | None) -> None:
        """Set the `stage`, the cost `_q` of each pair, and the `_least` of them in each state."""
        mdp = self._mdp
        positions = self.answers.state
        reached = Iterate(self.answers.horizon, np.zeros(len(costs)), costs)
        self.stage = Stage(mdp, float(mdp.discount), reached)
        self._q = mdp.sign * self.stage.action_values(positions)[1]
        if gains is not None:
            # The multichain equations: only actions that attain the best average compete.
            self._q = np.where(self._keeps_the_average(gains), self._q, np.inf)
        self._least = np.minimum.reduceat(self._q, self.successors.pairs.start[:-1])
        self.stage.reached.values[positions] = self._least

    def _keep_steps(self, values: Array, residuals: Array, gains: Array, is_end: Array) -> None:
        """Fill `steps`. Its columns are in the order of the fields of `Step`."""
        mdp = self._mdp
        pairs = self.successors.pairs
        positions = self.answers.state
        sizes = self._allowance.sizes
        best = np.lexsort([self._q, pairs.state])[pairs.start[:-1]]
        stages = self.answers.horizon
        if mdp.discount < 1:
            stages = min(stages, 1 / float(1 - mdp.discount))
        columns = [
            values,
            mdp.pair_costs(pairs)[best],
            gains,
            np.maximum(residuals - ROUNDING * (sizes + np.abs(values)), 0),
            sizes,
            self._allowance.limits(),
            np.where(is_end & (mdp.discount == 1), 1, stages),
            is_end,
        ]
        passes = np.isfinite(values) & np.isfinite(residuals)
        for failed in self.failed.values():
            passes &= ~np.isin(positions, failed)
        steps = map(Step, *(column[passes].tolist() for column in columns))
        self.steps = dict(zip(mdp.states.take(positions[passes]), steps, strict=True))

    def _keeps_the_average(self, gains: Array) -> Array:
        """A mask of the pairs after which the average is the best. That must be the state's own."""
        assert self._later
        pairs = self.successors.pairs
        rate = float(self._mdp.stage_rate or 1)
        means = self.successors.rows @ self._by_state(self._later, self._later.average) / rate
        least = np.minimum.reduceat(means, pairs.start[:-1])
        own = gains[pairs.state]
        margin = self._tolerance.around(own, self._reference.stage_unit)
        return (np.abs(means - own) <= margin) & (least[pairs.state] >= own - margin)

    def _with_infinite(self, cases: CaseResults, answers: Answers) -> CaseResults:
        if self._mdp.discount < 1:  # Infinity solves the equation, but is no discounted value.
            return replace(cases, failed=cases.failed | np.isinf(np.asarray(answers.value)))
        self.doubts.append("Some values are infinite, which the equation cannot confirm.")
        return cases

    def _as_totals(self, cases: CaseResults, residuals: Array, has_end: bool) -> CaseResults:
        """Values without an average are totals, unless they look like relative ones."""
        # Relative values miss the equation by the same amount everywhere: their average.
        is_level = len(residuals) > 0 and np.ptp(residuals) <= 1e-6 * np.abs(residuals).max()
        has_rewards = self._mdp.pair_costs(self.successors.pairs).min() < 0
        may_gain = is_level and residuals[0] < 0 and has_rewards
        if cases.failed.any() and (may_gain or not (self._has_ends or has_end)):
            self.doubts.append(
                "Its values are not totals, and relative values are judged with their average. "
                "Return that as a third item."
            )
            return replace(cases, failed=np.asarray(cases.causes) != WRONG, errors=None)
        self.is_total = True
        return cases

    @cached_property
    def is_best(self) -> Array:
        """A mask of the pairs of the judged states that tie for the best."""
        pairs = self.successors.pairs
        allowed = self._allowance.limits() + self._allowance.doubt
        return self._q <= (self._least + 2 * allowed)[pairs.state]

    def chosen(self, answers: Answers) -> Array:
        """The pair of each answer's action among those of the judged states, or -1."""
        pairs = DecisionCheck(self._reference).pairs(self.stage, answers, answers.state)
        first = pair_table(self._mdp).first[answers.state]
        return np.where(pairs < 0, -1, pairs - first + self.successors.pairs.start[:-1])

    def _decisions(self, answers: Answers) -> CaseResults:
        chosen = self.chosen(answers)
        pairs = self.successors.pairs
        least = self._least
        losses = np.where((chosen < 0) | (self._q[chosen] == least), 0, self._q[chosen] - least)
        failed = (chosen < 0) | ~self.is_best[chosen]
        # That check supplies the words, and leaves out the rows in which the call failed.
        worded = DecisionCheck(self._reference).compare(self.stage, answers, answers.state)
        rows = np.flatnonzero(np.isin(answers.state, np.asarray(worded.states)))

        def explain(case: int) -> tuple[Any, Any, str]:
            row = rows[case]
            (_, got, note) = worded.explain(case)
            own = np.arange(*pairs.start[row : row + 2])
            best = [self._mdp.actions[each] for each in pairs.action[own[self.is_best[own]]]]
            return best, got, "; ".join([note, *self._successor_values(row, chosen[row])])

        causes = causes_of(answers, np.asarray(answers.action) < 0)[rows]
        return CaseResults(failed[rows], answers.state[rows], explain, losses[rows], causes=causes)

    def _explained(self, cases: CaseResults, answers: Answers) -> CaseResults:
        def explain(row: int) -> tuple[Any, Any, str]:
            expected, got, note = cases.explain(row)
            reasons = self._successor_values(row, -1)
            if self._reference.ends[answers.state[row]]:
                reasons = ["the run has ended here"]
            elif answers.average is not None and math.isinf(expected):
                reasons = [
                    "its average here is not the best mean of its averages of the successors"
                ]
            return expected, got, "; ".join(filter(None, [note, *reasons]))

        def trace() -> Trace:
            return Trace(
                cases.failed, ~cases.failed, actions_of(self.stage, answers, answers.state)
            )

        return replace(cases, explain=explain, trace=trace)

    def _successor_values(self, row: int, other: int) -> list[str]:
        """What the candidate says of the successors by the best action, and by an `other` pair."""
        pairs = self.successors.pairs
        rows = self.successors.rows
        mdp = self._mdp
        first, end = pairs.start[row : row + 2]
        whose = "its own values" if self._later else "the terminal values"
        shown_pairs = [first + int(self._q[first:end].argmin())]
        if other >= 0 and other not in shown_pairs:
            shown_pairs.append(other)
        texts = []
        for pair in shown_pairs:
            entries = np.arange(*rows.indptr[pair : pair + 2])
            likely = entries[np.argsort(-rows.data[entries], kind="stable")][:_SHOWN_SUCCESSORS]
            listed = [
                # Adding 0 turns -0.0 into 0.0.
                f"{number(mdp.sign * self._costs[state] + 0)} in {label_text(mdp.states[state])}"
                for state in rows.indices[likely].tolist()
            ]
            if len(entries) > _SHOWN_SUCCESSORS:
                listed.append("...")
            action = label_text(mdp.actions[pairs.action[pair]])
            texts.append(f"after {action}, {whose} are {', '.join(listed)}")
        return texts
