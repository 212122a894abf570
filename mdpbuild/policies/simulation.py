"""Monte Carlo runs on a model's own functions, as a check of the exact figures.

Every move and amount comes from those functions. At an infinite horizon the matrices are asked
only when a run may stop.
"""

import math
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import betaincinv, stdtrit

from mdpbuild._support.numerals import Horizon
from mdpbuild._support.progress import track
from mdpbuild.errors import InputError, LimitError, warn
from mdpbuild.limits import count, current_limits, require_stages
from mdpbuild.matrices.arrays import Array, sorted_distinct
from mdpbuild.mdp import MDP
from mdpbuild.mdp.ends import end_states
from mdpbuild.mdp.graph import recurrent_states
from mdpbuild.mdp.starts import Start, initial_of
from mdpbuild.model import AMOUNT
from mdpbuild.policies.expectation import ExpectedReturn, chain_of, counting, reached_chain
from mdpbuild.policies.results import Simulation
from mdpbuild.policies.rules import MatrixFree, Plan
from mdpbuild.problems.building import stepper_of
from mdpbuild.problems.problem import Problem
from mdpbuild.solvers.stream import stages
from mdpbuild.stepping import Move

CONFIDENCE = 0.99
MAX_RUNS = 10**7
MAX_STAGES = 10**10
"""The most stages in all runs together."""

NEGLIGIBLE = 1e-12
"""The discount at which a long run may end, if its costs or rewards do not grow."""
RUN_IN_FULL = 1000
"""A horizon up to this is simulated to its end, whatever the discount."""
_RUNS_AT_ONCE = 100_000
_WARM_UPS = [500 * 2**doublings for doublings in range(7)]
_WARM = 1e-4
"""A warm-up is long enough once the bias that it leaves is this share of the average."""


def run_length(horizon: Horizon, discount: float, runs: int, least: float = NEGLIGIBLE) -> int:
    """The stages of a run. A long one ends once the discount has fallen to `least`."""
    if discount < 1 and (horizon > RUN_IN_FULL or runs * horizon > MAX_STAGES):
        horizon = min(horizon, math.ceil(math.log(least, max(discount, NEGLIGIBLE))))
    if horizon == math.inf:
        raise InputError("a simulation needs an end: give a finite horizon, or a discount")
    require_stages(horizon, f"a simulation must run all {count(horizon)} time steps")
    if runs > MAX_RUNS or runs * horizon > MAX_STAGES:
        raise LimitError(
            f"{count(runs)} runs of {count(horizon)} time steps are past the limit of "
            f"{count(MAX_RUNS)} runs and {count(MAX_STAGES)} steps in all. Simulate fewer runs."
        )
    return int(horizon)


def estimate(amounts: Array, counts: Mapping[str, Array], seed: int, bias: float = 0) -> Simulation:
    """Student's interval for the mean of the runs' `amounts`, widened by a known `bias`."""
    runs = len(amounts)
    mean = float(amounts.mean())
    error = float(stdtrit(runs - 1, (1 + CONFIDENCE) / 2) * amounts.std(ddof=1) / math.sqrt(runs))
    counters = {name: float(each.mean()) for name, each in counts.items()}
    low = mean - error - bias
    high = mean + error + bias
    return Simulation(runs, seed, CONFIDENCE, mean, low, high, counters=counters)


def with_binomial_interval(found: Simulation) -> Simulation:
    """Clopper and Pearson's interval, for runs that each reach a goal or do not.

    Student's has no width if all runs end alike, as they do when the goal is rare.
    """
    hits = round(found.mean * found.runs)
    misses = found.runs - hits
    tail = (1 - CONFIDENCE) / 2
    low = float(betaincinv(hits, misses + 1, tail)) if hits else 0.0
    high = float(betaincinv(hits + 1, misses, 1 - tail)) if misses else 1.0
    return replace(found, low=low, high=high)


def simulate(
    problem: Problem, start: Start, plan: Plan, expected: ExpectedReturn, runs: int, seed: int
) -> Simulation | None:
    """An estimate of the total or, if there is none, of the average."""
    mdp = plan.mdp
    discount = float(plan.mdp.discount)
    horizon = problem.horizon_from(start)
    warm_up = 0
    bias = 0.0
    resting = None
    if discount < 1:
        length, bias = _discounted_length(mdp, horizon, runs, expected.figure)
    elif horizon < math.inf:
        length = run_length(horizon, discount, runs)
    elif expected.total is None:
        warm_up, bias = _warm_up(reached_chain(plan, start), expected.figure)
        length = run_length(2 * warm_up, 1, runs)
    elif math.isinf(expected.total):
        warn("a policy that may never reach the goal is not simulated")
        return None
    else:
        resting = recurrent_states(chain_of(plan, start))
        length = run_length(max(min(current_limits().max_stages, MAX_STAGES // runs), 1), 1, runs)

    generator = np.random.default_rng(seed)
    walk = _Walk(problem, plan, generator)
    batches = list(_first_states(mdp, start, runs, generator))
    with track("Simulating", None if resting is not None else length * len(batches)) as report:
        parts = [walk.play(batch, length, warm_up, resting, report) for batch in batches]
    totals = np.concatenate(parts).T
    if warm_up:  # As many time steps were measured as were left out, and the rate is wanted.
        totals = totals * (float(mdp.stage_rate or 1) / warm_up)
    amounts, *counts = totals
    found = estimate(amounts, dict(zip(walk.counters, counts, strict=True)), seed, bias)
    return with_binomial_interval(found) if problem.probability and discount == 1 else found


def _first_states(mdp: MDP, start: Start, runs: int, generator: Generator) -> Iterator[Array]:
    """The position of each run's first state, in batches of runs that have one horizon."""
    initial = initial_of(mdp, start)
    positions = np.array(initial.positions)
    repeats = generator.multinomial(runs, np.array(initial.probabilities, float))
    horizons = mdp.clock.stages_left[positions] if mdp.clock else np.zeros(len(positions))
    for horizon in np.unique(horizons):
        drawn = np.repeat(positions, repeats * (horizons == horizon))
        for first in range(0, len(drawn), _RUNS_AT_ONCE):
            yield drawn[first : first + _RUNS_AT_ONCE]


def _discounted_length(mdp: MDP, horizon: Horizon, runs: int, total: float) -> tuple[int, float]:
    """The stages of a run under a discount, and a bound on the amount that later ones add.

    After n stages that is at most discount^n * (largest amount / (1 - discount) + largest terminal
    value). It must be negligible beside the `total`, however much the amounts grow on the way.
    """
    discount = float(mdp.discount)
    if run_length(horizon, discount, runs) == horizon <= RUN_IN_FULL:
        return int(horizon), 0.0
    pairs = mdp.decision.pairs()
    most = float(np.abs(mdp.pair_costs(pairs)).max()) / (1 - discount)
    if mdp.terminal_values is not None:
        most += float(np.abs(mdp.terminal_values).max())
    growth = most / abs(total) if total else 1.0
    for name in mdp.weights.keys() - {AMOUNT}:
        growth = max(growth, float(np.abs(counting(mdp, {name: 1.0}).pair_costs(pairs)).max()))
    least = max(NEGLIGIBLE / max(growth, 1), sys.float_info.min)
    length = run_length(horizon, discount, runs, least)
    return length, most * discount**length if length < horizon else 0.0


def _warm_up(chain: MDP, average: float) -> tuple[int, float]:
    """How many stages to leave out before as many are measured, and what that still misses."""
    rate = float(chain.stage_rate or 1)
    chain = replace(chain, stage_rate=None, terminal_values=None)
    stream = stages(chain, [*_WARM_UPS, 2 * _WARM_UPS[-1]], "native", early_stop=True)
    initial = initial_of(chain)
    before = initial.mean(next(stream).values.item)
    for warm_up, stage in zip(_WARM_UPS, stream, strict=True):
        after = initial.mean(stage.values.item)
        bias = abs(float(after - before) * rate / warm_up - average)
        before = after
        if bias <= _WARM * abs(average):
            return warm_up, bias
    if bias > 100 * _WARM * abs(average):
        raise InputError(
            f"it is far from its long run even after {count(warm_up)} steps, so it cannot be "
            "simulated. Give a finite horizon, or a discount."
        )
    return warm_up, bias


class _MoveTable:
    """The moves of each key that has been met, laid out for drawing many at once."""

    def __init__(self, moves: Callable[[int], list[Move]], walk: "_Walk") -> None:
        self._moves = moves
        self._walk = walk
        # The keys are kept sorted. The first is a sentinel, so that every search finds one.
        self._keys = np.array([-1])
        self._rows = np.array([-1])
        self._edges = np.zeros(0)
        self._last = np.zeros(0, np.int64)
        self._states = np.zeros(0, np.int64)
        self._gains = np.zeros((0, 1 + len(walk.counters)))

    def draw(self, keys: Array, generator: Generator) -> tuple[Array, Array]:
        """The next state for each key, and a row with its amount and its counts."""
        places = self._keys.searchsorted(keys, "right") - 1
        is_new = self._keys[places] != keys
        if is_new.any():
            self._add(sorted_distinct(keys[is_new]))
            places = self._keys.searchsorted(keys)
        rows = self._rows[places]
        drawn = self._edges.searchsorted(rows + generator.random(len(keys)), "right")
        drawn = np.minimum(drawn, self._last[rows])  # The sum may have been rounded up to r + 1.
        return self._states[drawn], self._gains[drawn]

    def _add(self, keys: Array) -> None:
        """The moves of row r divide the interval from r to r + 1 at `_edges`."""
        first = len(self._last)
        edges = []
        last = []
        states = []
        gains = []
        for row, key in enumerate(keys.tolist(), first):
            moves = self._moves(key)
            shares = np.cumsum([move.probability for move in moves])
            edges += (row + shares / shares[-1]).tolist()
            last.append(len(self._edges) + len(edges) - 1)
            states += [self._walk.number(move.state) for move in moves]
            gains += [[m.amount, *(m.counts.get(k, 0) for k in self._walk.counters)] for m in moves]
        places = self._keys.searchsorted(keys)
        self._keys = np.insert(self._keys, places, keys)
        self._rows = np.insert(self._rows, places, first + np.arange(len(keys)))
        self._edges = np.append(self._edges, edges)
        self._last = np.append(self._last, last)
        self._states = np.append(self._states, states)
        self._gains = np.vstack([self._gains, gains])


class _Walk:
    """Runs side by side. A state's number is its position in the MDP, if it has one there."""

    def __init__(self, problem: Problem, plan: Plan, generator: Generator) -> None:
        self._problem = problem
        self._plan = plan
        self._mdp = plan.mdp
        # A random policy has a stream of its own, so that it shifts none of the model's draws.
        self._luck, self._choice = generator.spawn(2)
        stepper = stepper_of(problem, plan.mdp)
        self._stepper = stepper
        has_counts = not (isinstance(stepper.model, MDP) or problem.probability)
        self.counters = (
            [name for name in problem.model.weights if name != AMOUNT] if has_counts else []
        )
        self._by_stage = lru_cache(1)(lambda rule: rule.by_stage(plan.mdp))
        self._numbers: dict[Any, int] = {}
        self._states: dict[int, Any] = {}
        self._decision = _MoveTable(self._chosen_moves, self)
        self._own_decision = cache(lambda rule: _MoveTable(partial(self._own_moves, rule), self))
        self._events = [_MoveTable(lambda k, e=e: e(self._states[k]), self) for e in stepper.events]  # type: ignore[misc]
        self._is_over = np.zeros(len(plan.mdp.states), bool)

    def number(self, state: Any) -> int:
        if state not in self._numbers:
            known = len(self._mdp.states)
            states = self._mdp.states
            number = states.index(state) if state in states else known + len(self._numbers)
            self._numbers[state] = number
            self._states[number] = state
        return self._numbers[state]

    def _chosen_moves(self, key: int) -> list[Move]:
        number, action = divmod(key, len(self._mdp.actions))
        state = self._states[number]
        self._is_over[number] = self._stepper.is_end(state)
        choices = self._stepper.choices(state)
        return (
            next(iter(choices.values()))
            if self._is_over[number]
            else choices[self._mdp.actions[action]]
        )

    def _own_moves(self, rule: MatrixFree, number: int) -> list[Move]:
        return rule.moves(self._mdp, self._states[number])

    def play(
        self,
        first_states: Array,
        length: int,
        warm_up: int,
        resting: Array | None,
        report: Callable[[int], None],
    ) -> Array:
        """A row for each run, with its amount and its counts after `warm_up` stages.

        A run ends after `length` stages, or after one stage in a `resting` state.
        """
        starts, which = np.unique(first_states, return_inverse=True)
        labels = [self._mdp.states[position] for position in starts.tolist()]
        horizon = self._problem.horizon_from(labels[0])
        length = int(min(length, horizon))
        discount = float(self._mdp.discount)
        states = np.array([self.number(label) for label in labels])[which]
        runs = len(states)
        totals = np.zeros((runs, 1 + len(self.counters)))
        going = np.arange(runs)
        for stage in range(length):
            before = states[going]
            states[going], gains = self._stage(before, horizon - stage)
            if stage >= warm_up:
                totals[going] += discount**stage * gains
            report(1)
            if resting is not None:
                if gains[resting[before], 0].any():
                    raise InputError(
                        "its costs or rewards never cease, so a simulation needs a horizon"
                    )
                going = going[~resting[before]]
                if not len(going):
                    break
        if resting is not None and len(going):
            raise LimitError(f"some simulated runs have not ended after {count(length)} steps")
        if length == horizon or resting is not None:
            last, which = np.unique(states, return_inverse=True)
            prizes = np.array([self._stepper.terminal(self._states[k]) for k in last.tolist()])
            is_paid = True if resting is None else end_states(self._mdp)[last]
            totals[:, 0] += discount**length * (prizes * is_paid)[which]
        return totals

    def _stage(self, states: Array, horizon: Horizon) -> tuple[Array, Array]:
        rule = self._plan.rule(horizon)
        assert states.max() < len(self._is_over), "a run reached a state that the builder did not"
        if isinstance(rule, MatrixFree):
            following, gains = self._own_decision(rule).draw(states, self._luck)
        else:
            actions = self._by_stage(rule).draw(states, self._choice)
            keys = states * len(self._mdp.actions) + actions
            following, gains = self._decision.draw(keys, self._luck)
        going = np.flatnonzero(~self._is_over[states])
        for event in self._events if len(going) else ():
            following[going], more = event.draw(following[going], self._luck)
            gains[going] += more
        return following, gains
