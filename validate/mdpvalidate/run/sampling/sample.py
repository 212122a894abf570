"""Which states of a point are judged at which horizons, and how a failure is shrunk."""

import math
import random
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild._support.text import plural
from mdpbuild.builder.cutting import variables_of
from mdpbuild.errors import InputError, LimitError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, entries_of, label_text, to_label
from mdpbuild.matrices.states import States
from mdpbuild.mdp.graph import steps_from_start
from mdpbuild.model import Model
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.checks.endings import Endings
from mdpvalidate.checks.judging import BuiltJudge
from mdpvalidate.checks.sampled import SampledJudge, Step, Successors
from mdpvalidate.questions import AllStates, Answers
from mdpvalidate.reference.built import Reference
from mdpvalidate.reference.one_stage import Sampled, if_small, one_stage, size_of
from mdpvalidate.reference.solvable import MOST_STATES, converged_truncation
from mdpvalidate.reference.walks import Walks
from mdpvalidate.run.runner import Run
from mdpvalidate.run.sampling.escapes import longest_run, must_end
from mdpvalidate.run.sampling.growth import growth_doubt, probes_on
from mdpvalidate.run.sampling.residuals import accumulation_doubt, lost_digits_doubt

CHECKS = {
    "equation": ("states", "the candidate gave no values"),
    "decisions": ("decisions", "the candidate gave no actions, or no values to judge them by"),
}
EVIDENCE = "One state that breaks the equation proves a fault, but a pass is only evidence."
_NOT_THE_SOLUTION = (
    "Its answers pass each single step, but are not those of the solved model. Either small errors "
    "add up over the run, or they are a spurious solution of the equation."
)

_SMALL, _SUCCESSORS_AT_ONCE = 2000, 30_000
_HORIZONS_PER_STATE = 50
_FOR_RECURSION = 30_000
_SHRINKING_ROUNDS, _TRIED_AT_ONCE = 100, 12


def examine_samples(
    run: Run,
    candidate: Candidate,
    cases: Sequence[AllStates],
    count: int,
    seed: int,
    seconds: float,
) -> None:
    """Judge about `count` states of each case. The candidate has so many `seconds` in all."""
    run.use_checks(CHECKS)
    samples = []
    for case in cases:
        if case.problem.grow or case.problem.as_cut:
            raise InputError("--sample cuts nothing, so it takes no --grow and no --as-cut")
        candidate.require(case.problem)
        samples.append(_Sample(run, candidate, case, random.Random(seed), seconds / len(cases)))
        samples[-1].examine(count)
    judged = sum(len(each.judged) for each in samples)
    run.scenarios += [case.problem.parameters for case in cases]
    run.state_count += judged
    run.notes += [EVIDENCE, *samples[0].ranges()]
    reach = f"up to {plural(max(each.depth for each in samples), 'stage')} from a start"
    if all(each.is_everything for each in samples):
        reach = "which are all that the model reaches"
    planned = sum(each.planned for each in samples)
    run.extent.append(f"this is evidence from {plural(judged, 'sampled state')}, {reach}")
    run.extent += [f"{planned - judged:,} more were left for lack of time"] * (judged < planned)
    run.extent += dict.fromkeys(phrase for each in samples for phrase in each.extent)


class _Failure(NamedTuple):
    """The smallest state that is known to fail a check."""

    horizon: Horizon
    size: float
    state: Label
    successors: States


class _Sample:
    """The sample of one point. `judged` has the horizons at which each state has been judged."""

    def __init__(
        self,
        run: Run,
        candidate: Candidate,
        case: AllStates,
        generator: random.Random,
        seconds: float,
    ) -> None:
        self._run, self._candidate, self._random = run, candidate, generator
        self._box, self._problem = case.problem.within, case.problem.changed(within=None)
        self._last, self._seconds = self._problem.require_horizon(), seconds
        self._deadline = candidate.seconds + seconds
        self._is_one_stage = self._last == math.inf or bool(self._problem.dial)
        """Whether a state and its successors are all asked about under one horizon."""
        self._roots = [*dict.fromkeys([to_label(self._problem.start), *case.named])]
        model = self._problem.model
        self._variables = (
            variables_of(model) if isinstance(model, Model) else model.states.variables
        )
        self._has_ends = bool(self._problem.goal or getattr(model, "absorbing", None))
        self.judged: dict[Label, set[Horizon]] = {}
        self.planned, self.extent = 0, list[str]()
        self._depths: dict[Label, int] = {}
        self._corners = {*self._roots}
        self._whole: Sampled | None = None
        """All that the model reaches, if that is little."""
        self._endings, self._is_total = Endings(), False
        self._failures: dict[str, _Failure] = {}
        self._fan_out, self._has_values = 0.0, True
        self._recent: Answers | None = None
        self._steps: dict[tuple[Label, Horizon], Step] = {}
        self._endless: list[list[Label]] = []
        """Walks that lead further and further out."""
        self._most_states = 0
        """How many states a search for an end may add."""

    @property
    def depth(self) -> int:
        return max((self._depths.get(state, 0) for state in self.judged), default=0)

    @property
    def is_everything(self) -> bool:
        return self._whole is not None and len(self.judged) == len(self._whole.states)

    def ranges(self) -> list[str]:
        states = States.from_labels([*self.judged], self._variables)
        if not len(states) or states.vectors is None or len(states.variables) > 20:
            return []
        columns = zip(states.variables, states.vectors.T, strict=True)
        return [
            f"The sample spans {' '.join(f'{name}={x.min()}:{x.max()}' for name, x in columns)}."
        ]

    def examine(self, count: int) -> None:
        states = self._states(count)
        self._most_states = 20 * count + 5000
        earlier_doubts = len(self._run.doubts)
        self.planned, plan = len(states), self._plan(states, count)
        for done, (horizon, some) in enumerate(plan.items()):
            seconds = max(self._deadline - self._candidate.seconds, 0) / (len(plan) - done)
            self._judge_in_parts(some, horizon, seconds)
            if not self._has_values:
                self._judge_actions_alone(states)
                return
        self._deadline = max(self._deadline, self._candidate.seconds + self._seconds / 2)
        for name in [*self._failures]:
            self._shrink(name)
        if self._is_total and not self._failures:
            roots = [*self.judged] if self._whole else self._roots[:_TRIED_AT_ONCE]
            self._run.doubts += self._endings.doubts(roots, self._judge_on, self._most_states)
        longest = max((max(each) for each in self.judged.values()), default=0)
        if states and longest < max(plan):
            reached = f"beyond horizon {longest}" if longest else "at all"
            self._run.doubts.append(f"Nothing was judged {reached} in time. Raise --time-limit.")
        if self._steps and not self._failures and len(self._run.doubts) == earlier_doubts:
            self._deadline = max(self._deadline, self._candidate.seconds + self._seconds / 2)
            self._confirm()

    def _confirm(self) -> None:
        """The values solve the equation. See whether that makes them the model's values."""
        run = self._run
        unconfirmed = self._steps
        if reference := self._solvable():
            if (confirmed := self._compare_with(reference)) is None:
                return
            unconfirmed = {key: step for key, step in self._steps.items() if key not in confirmed}
        if not unconfirmed:
            return
        is_partly_confirmed = len(unconfirmed) < len(self._steps)
        doubt = lost_digits_doubt(unconfirmed, [*self._steps.values()], run.tolerance)
        if not doubt and self._last == math.inf:
            doubt = next(self._far_doubts(is_partly_confirmed), None)
        if doubt := doubt or accumulation_doubt(unconfirmed, lambda: self._longest_run):
            run.doubts.append(doubt)

    def _solvable(self) -> Reference | None:
        """The whole model or a truncation, if it is small and the equation leaves a question."""
        if self._last < math.inf and not accumulation_doubt(self._steps, lambda: math.inf):
            return None
        if self._whole:
            return self._whole if len(self._whole.states) <= MOST_STATES else None
        if self._last < math.inf:
            return None
        nearest = sorted(self.judged, key=lambda state: self._depths.get(state, math.inf))
        states = [self._roots[0], *nearest]
        return converged_truncation(self._problem, self._variables, states, self._run.tolerance)

    def _compare_with(self, reference: Reference) -> set[tuple[Label, Horizon]] | None:
        """The answers that a solved model confirms, or None if it shows one to be wrong."""
        run = self._run
        judge = BuiltJudge(AllStates(self._problem), reference, False, run.tolerance)
        known = set(reference.asked.states)
        confirmed = set()
        with suppress(LimitError):  # The reference cannot certify its own answers.
            for judge.stage in reference.stages(sorted({horizon for _, horizon in self._steps})):
                horizon = judge.stage.horizon
                states = [
                    s for s, judged in self.judged.items() if horizon in judged and s in known
                ]
                places = reference.positions(States.from_labels(states))
                seconds = self._deadline - self._candidate.seconds
                if not states or not (answers := self._ask(reference, places, horizon, seconds)):
                    continue
                answers = answers.take(np.isin(answers.state, places))
                checks = [
                    cases
                    for judgement in judge.judgements(answers.with_each_action())
                    for cases in judgement.checks.values()
                ]
                if failing := [cases for cases in checks if cases.failed.any()]:
                    run.include("solution", "states")
                    run.add("solution", reference, horizon, failing[0])
                    run.notes.append(_NOT_THE_SOLUTION)
                    return None
                if not any(np.any(cases.undecided) for cases in checks):
                    confirmed |= {(s, horizon) for s in reference.states.take(answers.state)}
        return confirmed

    def _far_doubts(self, is_partly_confirmed: bool) -> Iterator[str]:
        """Why the values may be a spurious solution, on a model whose states go on and on."""
        sample = [*self._steps.values()]
        for path in self._endless:
            probes = probes_on(path)
            wanted = [self._roots[0], *probes]
            steps = {s: step for judge in self._probe(wanted) for s, step in judge.steps.items()}
            if lacking := [state for state in wanted if state not in steps]:
                yield (
                    f"It gave no values that solve the equation in state {label_text(lacking[0])} "
                    "in time. Only such far states tell the right solution from spurious ones."
                )
                return
            along = [steps[state] for state in probes]
            origin = steps[self._roots[0]].value
            if doubt := growth_doubt(path[-1], along, origin, sample, is_partly_confirmed):
                yield doubt
        may_escape = self._is_total and self._endless and not is_partly_confirmed
        if may_escape and not must_end(sample) and self._longest_run == math.inf:
            yield (
                "Some runs by its best actions reached no end in time. If they drift away for "
                "good, wrong totals solve the equation too."
            )

    @cached_property
    def _longest_run(self) -> float:
        if not self._is_total:
            return math.inf
        return longest_run(self._roots[:_TRIED_AT_ONCE], self._probe, self._most_states)

    def _probe(self, states: list[Label]) -> Iterator[SampledJudge]:
        """Put states through the equation without counting them, as they may be outside a box."""
        for moves in self._parts(list(dict.fromkeys(states)), self._deadline):
            later, answers = self._answers_for(moves, math.inf, self._deadline)
            if answers:
                judge = SampledJudge(moves.reference, later, self._run.tolerance, self._has_ends)
                for _ in judge.judgements(answers.with_each_action()):
                    pass
                if judge.steps:
                    yield judge

    def _is_wanted(self, state: Label) -> bool:
        entries = entries_of(state)
        if self._problem.dial and not self._problem.dial(state):
            return False
        ranges = self._box.columns(self._variables) if self._box else ()
        return len(entries) != len(self._variables) or all(
            not isinstance(entries[at], int) or low <= entries[at] <= high
            for at, low, high in ranges
        )

    def _states(self, count: int) -> list[Label]:
        added = self._run.subject.lists.sampled_starts(self._problem, self._random, count // 2)
        self._whole = None if added else if_small(self._problem, self._roots, max(count, _SMALL))
        if self._whole:
            states, steps = self._whole.states, steps_from_start(self._whole.mdp)
            self._has_ends |= bool(self._whole.ends.any())
            places = [*map(states.index, self._roots)]
            places += self._random.sample(range(len(states)), min(len(states), 20 * count))
            chosen = [*filter(self._is_wanted, states.take(np.array([*dict.fromkeys(places)])))][
                :count
            ]
            self._depths = {
                s: int(steps[at]) for s in chosen if steps[at := states.index(s)] < len(states)
            }
            return chosen
        walks = Walks(self._problem, [*dict.fromkeys([*self._roots, *added])], self._random)
        walks.explore(count, self._steer)
        self._depths, self._corners = walks.depths, {*self._roots, *walks.corners}
        self._endless = walks.endless
        return walks.sample(count, self._is_wanted)

    def _steer(self, states: list[Label]) -> list[Any]:
        candidate, left = self._candidate, self._deadline - 0.9 * self._seconds
        if candidate.is_ours or candidate.seconds > left:
            return []
        asked = States.from_labels(states)
        answers = candidate.actions_at(self._problem, asked, self._last, left - candidate.seconds)
        return [] if answers is None else [answers.label(row) for row in range(len(answers))]

    def _longest(self, state: Label) -> Horizon:
        """The most stages that can be left in a state. A solver need not answer for more."""
        return (
            self._last
            if self._whole or self._is_one_stage
            else self._last - self._depths.get(state, 0)
        )

    def _plan(self, states: list[Label], count: int) -> dict[Horizon, list[Label]]:
        """The states to judge at each horizon."""
        last = self._last
        if self._is_one_stage or not states:
            return {last: states}
        shares = (0.25, 0.5, 0.75, 0.9, 1)
        horizons = {
            *range(1, min(int(last), 3) + 1),
            *(max(int(last * each), 1) for each in shares),
        }
        if self._whole and len(states) == len(self._whole.states):
            room = min(_HORIZONS_PER_STATE * count // len(states), int(last))
            horizons |= {*np.linspace(1, last, room).round().astype(int).tolist()}
            return dict.fromkeys(sorted(horizons), states)
        plan: dict[Horizon, list[Label]] = {each: [] for each in sorted(horizons)}
        for state in states:
            allowed = [each for each in plan if each <= self._longest(state)]
            if state not in self._corners:
                allowed = [self._random.choice([allowed[-1], self._random.choice(allowed)])]
            for each in allowed:
                plan[each].append(state)
        return {horizon: some for horizon, some in plan.items() if some}

    def _judge_on(self, states: list[Label], horizon: Horizon = math.inf) -> None:
        if (seconds := self._deadline - self._candidate.seconds) > 0:
            self._judge_in_parts(states, horizon, seconds)

    def _judge_in_parts(self, states: list[Label], horizon: Horizon, seconds: float) -> None:
        deadline = self._candidate.seconds + seconds
        for moves in self._parts(states, deadline):
            self._judge(moves, horizon, deadline)

    def _parts(self, states: list[Label], deadline: float) -> Iterator[Successors]:
        """The moves of the states, in parts whose successors fit in little memory."""
        if not (self._whole or self._fan_out) and states:
            some = self._random.sample(states, min(len(states), 5))
            self._fan_out = len(one_stage(self._problem, some).states) / len(some)
        while states and self._has_values and self._candidate.seconds <= deadline:
            size = len(states) if self._whole else int(_SUCCESSORS_AT_ONCE / self._fan_out) + 1
            part, states = states[:size], states[size:]
            reference = self._whole or one_stage(self._problem, part)
            self._fan_out = len(reference.states) / len(part)
            yield Successors(reference, reference.places(part))

    def _ask(
        self, reference: Reference, positions: Array, horizon: Horizon, seconds: float
    ) -> Answers | None:
        """The answers about as many of the `positions` as there is time for."""
        recent = self._recent
        is_alike = recent and recent.states is reference.states and recent.horizon == horizon
        if recent and is_alike and np.isin(positions, recent.state).all():
            return recent
        states = reference.states.take(positions)
        if (
            answers := self._candidate.answer_at(self._problem, states, horizon, max(seconds, 0))
        ) is None:
            return None
        self._recent = replace(answers, states=reference.states, state=positions[answers.state])
        return self._recent

    def _answers_for(
        self, moves: Successors, horizon: Horizon, deadline: float
    ) -> tuple[Answers | None, Answers | None]:
        """The candidate's answers for the successors, and then for the states themselves."""
        candidate = self._candidate
        reference = moves.reference
        later, positions, is_one = None, moves.positions, self._is_one_stage
        if horizon > 1 or is_one:
            asked, is_known = moves.in_order(is_one), np.zeros(len(reference.states), bool)
            if clock := reference.mdp.clock:
                is_known = clock.stages_left == 0
            seconds = (deadline - candidate.seconds) * (1 if is_one else 0.7)
            if not (
                later := self._ask(
                    reference, asked[~is_known[asked]], horizon - (not is_one), seconds
                )
            ):
                return None, None
            is_known[later.state] = True
            positions = positions[moves.all_in(is_known) & (is_known[positions] | (not is_one))]
        if later and is_one:
            answers: Answers | None = later.take(np.isin(later.state, positions))
        else:
            answers = self._ask(reference, positions, horizon, deadline - candidate.seconds)
            answers = answers and answers.take(np.isin(answers.state, positions))
        return later, answers

    def _judge(self, moves: Successors, horizon: Horizon, deadline: float) -> None:
        run = self._run
        reference = moves.reference
        later, answers = self._answers_for(moves, horizon, deadline)
        if not answers:
            return
        if answers.value is None and answers.action is not None and not self.judged:
            self._has_values = False
            return
        run.first_asked = run.first_asked or (self._problem, reference.mdp, horizon)
        judge = SampledJudge(reference, later, run.tolerance, self._has_ends)
        run.hear(judge, answers, self._candidate.is_ours)
        run.doubts += judge.doubts
        for state in reference.states.take(answers.state):
            self.judged.setdefault(state, set()).add(horizon)
        self._steps |= {(state, horizon): step for state, step in judge.steps.items()}
        if judge.is_total:
            self._is_total = True
            self._endings.add(judge)
        for name, failed in judge.failed.items():
            at = int(failed[reference.distances[failed].argmin()])
            size = float(reference.distances[at])
            if name not in self._failures or (horizon, size) < self._failures[name][:2]:
                following = reference.states.take(
                    Successors(reference, np.array([at])).in_order(False)
                )
                self._failures[name] = _Failure(horizon, size, reference.states[at], following)

    def _shrink(self, name: str) -> None:
        """Try shorter horizons, and smaller states among the successors and those of the walks."""
        known = sorted(filter(self._is_wanted, self._depths), key=size_of)
        sizes = [*map(size_of, known)]
        for _ in range(_SHRINKING_ROUNDS):
            horizon, size, state, successors = before = self._failures[name]
            for each in successors:
                self._depths.setdefault(each, self._depths.get(state, 0) + 1)
            near = sorted(
                (s for s in successors if size_of(s) < size and self._is_wanted(s)),
                key=size_of,
            )
            smaller = [
                s
                for s in known[: np.searchsorted(sizes, size)]
                if horizon not in self.judged.get(s, ())
            ]
            spread = smaller[:: -(len(smaller) // _TRIED_AT_ONCE + 1)]
            tries = {horizon: [*near[: 4 * _TRIED_AT_ONCE], *spread]}
            if not self._is_one_stage:
                tries = {
                    t: [state, *near[:_TRIED_AT_ONCE]] for t in (1, horizon // 2, horizon - 1) if t
                } | tries
            for t, states in tries.items():
                new = [
                    s
                    for s in dict.fromkeys(states)
                    if t <= self._longest(s) and t not in self.judged.get(s, ())
                ]
                if new and t <= self._failures[name].horizon:
                    self._judge_on(new, t)
            if self._failures[name] is before:
                return

    def _judge_actions_alone(self, states: list[Label]) -> None:
        """Without values, the plain recursion judges the actions as far as it reaches."""
        run, reached = self._run, 0
        if self._is_one_stage:
            self.planned = 0
            run.doubts.append(
                "At an infinite horizon or by a clock, actions cannot be judged without values."
            )
            return
        for horizon in range(1, int(min(self._last, 200 if self._whole else 8)) + 1):
            states = [state for state in states if self._longest(state) >= horizon]
            while states and not (
                reference := self._whole or if_small(self._problem, states, _FOR_RECURSION, horizon)
            ):
                states = states[: len(states) // 8]
            seconds = self._deadline - self._candidate.seconds
            if not (
                states
                and reference
                and (
                    answers := self._ask(reference, reference.places(states), horizon, seconds / 2)
                )
            ):
                break
            judge = BuiltJudge(AllStates(self._problem), reference, False, run.tolerance)
            (judge.stage,) = reference.stages([horizon])
            run.hear(judge, answers)
            for state in reference.states.take(answers.state):
                self.judged.setdefault(state, set()).add(horizon)
            reached = horizon
        self.planned = len(self.judged)
        self.extent += [f"actions were judged up to horizon {reached} only"] * (
            reached < self._last
        )
        if reached < min(2, self._last):
            run.doubts.append("Without values, no action could be judged with two stages to go.")
