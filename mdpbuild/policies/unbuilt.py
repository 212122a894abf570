"""Simulating policies on a model that is never built, one run and one state at a time."""

import math
import random
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from itertools import accumulate
from typing import Any

import numpy as np

from mdpbuild._support.numerals import Horizon, to_integer
from mdpbuild._support.progress import track
from mdpbuild._support.text import number
from mdpbuild.answers.actions import NO_ACTION, ActionIndex
from mdpbuild.builder.walking import like_start
from mdpbuild.errors import InputError, describe
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.factors import ROW_TOLERANCE
from mdpbuild.matrices.labels import Label, label_text, to_action, to_label
from mdpbuild.mdp.goals import Labelled
from mdpbuild.mdp.starts import Start
from mdpbuild.model import AMOUNT, CONTINUOUS, Model, Rates
from mdpbuild.policies.instance import instance_kind
from mdpbuild.policies.naming import Policy, to_policies
from mdpbuild.policies.results import Evaluation, Facts
from mdpbuild.policies.simulation import (
    CONFIDENCE,
    NEGLIGIBLE,
    RUN_IN_FULL,
    estimate,
    run_length,
    with_binomial_interval,
)
from mdpbuild.problems.problem import Problem
from mdpbuild.stepping import Move, Stepper, ask, drawn

_REMEMBERED = 20_000
_FADED = 1e-7
"""A discounted run may end if its last quarter has added no more than this share of its amounts."""

_TAIL = 10  # What follows such a quarter is less than this many times the quarter's amount.
_PILOT_DISCOUNT = NEGLIGIBLE**4
_LEAST_DISCOUNT = NEGLIGIBLE**16  # Its square is too small for a float.


def simulate_each(
    problem: Problem, state: object, policies: Iterable[Any], runs: Any, seed: object
) -> list[Evaluation]:
    """Estimates alone. Every policy meets the same random numbers in each run and stage."""
    if runs is None:
        raise InputError("--no-build only simulates, so give --simulate RUNS too")
    if problem.within or problem.grow or problem.subject_to:
        raise InputError("--no-build goes with none of --within, --grow and --subject-to")
    if not isinstance(problem.model, Model):
        raise InputError(
            f"--no-build calls a model's functions, and {problem.family.name} is matrices"
        )
    runs = to_integer(runs, "the number of runs to simulate", 2)
    seed = to_integer(seed, "the seed", 0)
    kind = instance_kind(problem.family)
    chosen = to_policies(policies, kind)
    if unfit := [policy.name for policy in chosen if policy.choose is None]:
        raise InputError(
            f"policy {unfit[0]} needs the built model. With --no-build, give a function, a "
            "mapping, always:ACTION or random."
        )
    runner = _Runs(problem, problem.model, start_of(problem, state), runs, seed)
    results = list[Evaluation]()
    played = [runner.play(policy).T for policy in chosen]
    first, first_tails, *_ = played[0]
    for policy, (amounts, tails, *counts) in zip(chosen, played, strict=True):
        named = dict(zip(runner.counters, counts, strict=True))
        found = estimate(amounts, named, seed, float(tails.mean()))
        paired = estimate(amounts - first, {}, seed)
        margin = paired.high - paired.mean
        if results:
            margin += float(tails.mean() + first_tails.mean())
        if problem.probability:
            found = with_binomial_interval(found)
            if results:  # So likely an outcome may have been missed by every run.
                margin = max(margin, 1 - (1 - CONFIDENCE) ** (1 / runs))
        difference = {
            "mean": paired.mean,
            "low": paired.mean - margin,
            "high": paired.mean + margin,
        }
        found = replace(found, difference=difference)
        unknown = dict.fromkeys(runner.counters)
        result = Evaluation(
            policy=policy.name,
            value=None,
            average=None,
            derived=dict.fromkeys(kind.FIGURES),
            gap=None,
            relative_gap=None,
            counters=unknown,
            simulation=found,
        )
        results.append(
            result._with(Facts.of(problem, problem.model, start_of(problem, state), "unbuilt"))
        )
    return results


def start_of(problem: Problem, state: object) -> Start:
    start = to_label(problem.start)
    if state is not None:
        return like_start(problem.state(state), start)
    return None if problem.start_distribution else start


class _Runs:
    """So many `runs` from one `start`."""

    def __init__(self, problem: Problem, model: Model, start: Start, runs: int, seed: int) -> None:
        self._problem = problem
        distribution: Any = problem.start_distribution if start is None else {start: 1}
        like = to_label(problem.start)
        self._starts = [like_start(each, like) for each in distribution]
        self._cumulative = list(accumulate(map(float, distribution.values())))
        self._runs = runs
        self._seed = seed
        goal, avoided = (
            Labelled(model, each, partial(ask, model)) for each in (problem.goal, problem.avoid)
        )
        self._stepper = Stepper(model, goal, problem.probability, avoided, remembered=_REMEMBERED)
        self._has_random_amounts = False
        self._moves = lru_cache(_REMEMBERED)(self._moves_of)
        self._actions = lru_cache(_REMEMBERED)(self._stepper.actions)
        self.counters = (
            [] if problem.probability else [name for name in model.weights if name != AMOUNT]
        )
        self._horizon = problem.horizon_from(start)
        discount = float(self._stepper.model.discount)
        if isinstance(rates := self._stepper.model.decision, Rates):
            if self._horizon < math.inf or discount != 1:
                raise InputError(CONTINUOUS)
            discount = 0.5 if rates.discount_rate and not problem.probability else 1
        run_length(self._horizon, discount, runs)

    def _moves_of(self, state: Label, place: int) -> Any:
        return self._stepper.moves(state, self._actions(state)[place])

    def play(self, policy: Policy) -> Array:
        """A row for each run, with its amount, a bound on what it leaves out, and its counts."""
        rows = []
        self._has_random_amounts = False
        # The first run goes on for longer, to find amounts that only begin late.
        least = _PILOT_DISCOUNT
        with track("Simulating", self._runs) as advance:
            for run in range(self._runs):
                luck, choice_luck = (
                    random.Random(f"{self._seed} {run} {use}").random for use in "ab"
                )
                draws = random.Random(f"{self._seed} {run} start")
                (start,) = draws.choices(self._starts, cum_weights=self._cumulative)
                row, last_material = self._run(policy, start, luck, choice_luck, least)
                rows.append(row)
                if not run:
                    least = min(NEGLIGIBLE, last_material * (1 - 1e-9))
                advance(1)
        table = np.array(rows)
        if not np.isfinite(table).all():
            raise InputError(f"policy {policy.name}: a run's total is not finite")
        if self._has_random_amounts and np.ptp(table[:, 0]) <= table[:, 1].max():
            raise InputError(
                f"policy {policy.name}: its total is random, but all {self._runs:,} runs gave "
                f"{number(table[0, 0], 6)}, so they show no interval. Simulate more runs, or leave "
                "--no-build out."
            )
        return table

    def _run(
        self,
        policy: Policy,
        start: Label,
        luck: Callable[[], float],
        choice_luck: Callable[[], float],
        least: float,
    ) -> tuple[list[float], float]:
        """One row of `play`, and the discount at the last stage whose amount mattered.

        A long run ends when the discount has fallen to `least`, if its discounted amounts have
        faded too. If they have not, because they grow, it goes on for as long again.
        """
        stepper = self._stepper
        state = start
        left = self._problem.horizon_from(start)
        if left <= RUN_IN_FULL:
            least = -1.0
        weight = last_material = 1.0
        # Each list has the amount, and then the counts. `sizes` and `late` add absolute values.
        totals, sizes, late = ([0.0] * (1 + len(self.counters)) for _ in range(3))
        last_quarter = abs(least) ** 0.75
        tail = 0.0
        try:
            while left and weight and not stepper.is_end(state):
                moves, discount = self._moves(
                    state, self._choice(policy, state, left, choice_luck())
                )
                taken = [self._drawn(moves, luck(), weight)]
                for event in stepper.events:
                    taken.append(self._drawn(event(taken[-1].state), luck(), weight))
                for move in taken:
                    gains = [move.amount, *(move.counts.get(name, 0) for name in self.counters)]
                    for at, gain in enumerate(gains):
                        if part := weight * gain:
                            totals[at] += part
                            sizes[at] += abs(part)
                            if abs(part) > _FADED * sizes[at]:
                                last_material = weight
                            if weight * discount < last_quarter:
                                late[at] += abs(part)
                state = taken[-1].state
                left -= 1
                weight *= discount
                if 0 < weight <= least and left and not stepper.is_end(state):
                    if left < math.inf:  # The terminal value may grow too.
                        late[0] += abs(weight * stepper.terminal(state))
                    if all(each <= _FADED * size for each, size in zip(late, sizes, strict=True)):
                        tail = _TAIL * late[0]
                        break
                    if weight <= _LEAST_DISCOUNT:
                        raise InputError(
                            f"the discount is down to {weight:.0e}, but the costs or rewards have "
                            "grown too much to end the run. "
                            f"Give a horizon of up to {RUN_IN_FULL:,}."
                        )
                    least = max(weight**2, _LEAST_DISCOUNT)
                    last_quarter = (least / weight) ** 0.5 * weight
                    late = [0.0] * len(late)
            if left < math.inf:
                totals[0] += (
                    weight * float(stepper.model.discount) ** left * stepper.terminal(state)
                )
        except (Exception, SystemExit) as error:
            cause = error if isinstance(error, InputError) else describe(error)
            raise InputError(f"policy {policy.name}: state {label_text(state)}: {cause}") from error
        return [totals[0], tail, *totals[1:]], last_material

    def _drawn(self, moves: list[Move], luck: float, weight: float) -> Move:
        """The move that `luck` picks. It notes if another would have had a different amount."""
        move = drawn(moves, luck)
        if not self._has_random_amounts and weight > _FADED:
            self._has_random_amounts = any(each.amount != move.amount for each in moves)
        return move

    def _choice(self, policy: Policy, state: Label, horizon: Horizon, luck: float) -> int:
        """The place of the policy's action among those of the state."""
        assert policy.choose
        actions = self._actions(state)
        answer = policy.choose(self._problem.parameters, state, horizon, actions)
        if isinstance(answer, Mapping):
            chances = np.array([*answer.values()], float)
            if not (abs(chances.sum() - 1) <= 100 * ROW_TOLERANCE and chances.min() >= 0):
                raise InputError(f"it gave probabilities that sum to {chances.sum():.12g}, not 1")
            answer = [*answer][
                min(np.searchsorted(chances.cumsum(), luck, "right"), np.flatnonzero(chances)[-1])
            ]
        if type(answer) in (int, str) and answer in actions:
            return actions.index(answer)
        if answer is None and len(actions) == 1:
            return 0
        if (place := ActionIndex([*map(to_action, actions)]).find(answer)) == NO_ACTION:
            raise InputError(f"it gave {answer!r:.60}, and the actions are {actions!r:.200}")
        return place
