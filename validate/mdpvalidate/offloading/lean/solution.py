"""`solve_lean`: values and decisions for states of any size."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mdpbuild._support.numerals import Horizon, to_horizon
from mdpbuild.errors import InputError
from mdpbuild.limits import count, require_memory
from mdpbuild.offloading.scenario import Scenario, to_state
from mdpbuild.offloading.settings import Source, load_scenario
from mdpvalidate.offloading.lean import maps
from mdpvalidate.offloading.lean.horizons import Run, error_bound, run_to
from mdpvalidate.offloading.lean.layers import Ladder, require_room
from mdpvalidate.offloading.lean.maps import Array
from mdpvalidate.offloading.lean.slot import MAX_OUTLASTING, Slot

_TIE_TOLERANCE = 1e-12
_ALL_LEAN_STATES = 7  # Up to this width it is cheaper to solve them all than to add them as asked.


@dataclass(frozen=True)
class Explanation:
    """The answer for one state, with the steps that led to it."""

    state: tuple[int, ...]
    value: float | None
    """J, which an infinite horizon does not have."""
    average: float
    reduced: tuple[int, ...]
    lean: tuple[int, ...]
    excess: int
    """L_g."""
    reduced_action: int
    """L_r. Algorithm II offloads L_g + L_r."""
    optimal_ranges: list[tuple[int, int]]
    """Every optimal L, as inclusive ranges."""
    costs: dict[int, float]
    """F(s, L), which is linear between the given L. At an infinite horizon, F minus its least."""
    stopped_at: int | None
    error_bound: float
    average_bounds: tuple[float, float] | None


class LeanSolution:
    """Answers from the lean solver. `horizon` defaults to the scenario's.

    Lean states are solved when first needed, and kept.
    """

    def __init__(self, scenario: Scenario, early_stop: bool) -> None:
        self.scenario, self._early_stop = scenario, early_stop
        self._slot = Slot(scenario)
        require_room(self._slot, scenario.horizon)
        self._ladders: dict[Horizon, Ladder] = {}
        self._runs: dict[Horizon, Run] = {}

    @property
    def state_count(self) -> int:
        """How many lean states have been solved so far, at the horizon that has the most."""
        return max((len(ladder.top.states) for ladder in self._ladders.values()), default=0)

    def value(self, state: object = None, horizon: Horizon | None = None) -> float:
        """J(state), by Proposition 1. The state defaults to the empty one."""
        counts, horizon = self._question(state, horizon, least=0)
        if horizon == math.inf:
            raise InputError("an infinite horizon has no total: use explain(state).average")
        lean, dropped = self._slot.to_lean(self._slot.fold(counts, horizon), horizon)
        run, position = self._solved(lean, horizon)
        total = run.values.total[position] + self._slot.correction(dropped)
        value = float(total[0]) + run.offset + (horizon - run.stage) * run.gain
        if not value <= 1e307:
            raise InputError(
                f"the value overflows at horizon {horizon:.6g}. Use T=inf for the rate."
            )
        return value

    def action(self, state: object = None, horizon: Horizon | None = None) -> int:
        """The smallest optimal number of tasks to offload."""
        return self.explain(state, horizon).optimal_ranges[0][0]

    def optimal_actions(self, state: object = None, horizon: Horizon | None = None) -> list[int]:
        ranges = self.explain(state, horizon).optimal_ranges
        tied = sum(last - first + 1 for first, last in ranges)
        require_memory(
            40 * tied, f"a list of {count(tied)} actions", "Use explain().optimal_ranges"
        )
        return [action for first, last in ranges for action in range(first, last + 1)]

    def explain(self, state: object = None, horizon: Horizon | None = None) -> Explanation:
        counts, horizon = self._question(state, horizon, least=1)
        slot, excess = self._slot, int(maps.excess(counts, horizon)[0])
        folded = slot.fold(counts, horizon)
        choices = self._breakpoints(folded[0].tolist(), horizon)
        left = maps.without(folded.repeat(len(choices), axis=0), np.array(choices, object))
        lean, dropped = slot.to_lean(left, horizon)
        run, position = self._solved(lean, horizon)

        # F(s, L) less L_g * C_o, summed so that a huge state loses no digits.
        offloaded = (choices + dropped.sum(axis=1) - excess).astype(float)
        surcharge = dropped.astype(float) @ slot.surcharges[: dropped.shape[1]]
        costs = offloaded * slot.offload_cost + surcharge + run.values.absent[position]
        gaps = (costs - costs.min()).tolist()
        ranges = _ranges(choices, gaps, _TIE_TOLERANCE * (costs.min() + run.offset))

        value, shown = None, gaps
        if horizon < math.inf:
            value = self.value(counts[0], horizon)
            base = excess * slot.offload_cost + run.offset + (horizon - run.stage) * run.gain
            shown = (costs + base).tolist()
        return Explanation(
            state=tuple(counts[0]),
            value=value,
            average=run.gain if value is None else value / horizon,
            reduced=tuple(maps.reduced(counts, horizon)[0]),
            lean=tuple(maps.lean(counts, horizon)[0]),
            excess=excess,
            reduced_action=int(run.values.decision[position[choices.index(excess)]]),
            optimal_ranges=ranges if slot.present else [(0, choices[-1])],
            costs=dict(zip(choices, shown, strict=True)),
            stopped_at=run.stage if run.stage < horizon else None,
            error_bound=error_bound(run, horizon),
            average_bounds=(run.low, run.high) if value is None else None,
        )

    def _question(self, state: object, horizon: object, least: int) -> tuple[Array, Horizon]:
        counts = (0,) * self.scenario.max_deadline if state is None else state
        slots = self.scenario.horizon if horizon is None else to_horizon(horizon, least=least)
        return np.array([to_state(self.scenario, counts)], object), slots

    def _breakpoints(self, folded: list[int], horizon: Horizon) -> list[int]:
        """The L between which F(s, L) is linear: lean states ignore tasks past j at deadline j."""
        matter = [*range(1, len(folded)), self._slot.outlasting_that_matter(horizon)]
        choices, taken = {0}, 0
        for tasks, limit in zip(folded, matter, strict=True):
            taken += tasks
            choices.update(range(taken - min(tasks, limit, MAX_OUTLASTING), taken + 1))
        return sorted(choices)

    def _solved(self, lean: Array, horizon: Horizon) -> tuple[Run, Array]:
        """A run that covers the `lean` states, and where they are in it."""
        clock = min(horizon, self.scenario.max_deadline + 1)
        ladder = self._ladders.get(clock)
        if ladder is None or ladder.top.find(lean) is None:
            known = ladder.top.states if ladder else _first_roots(lean.shape[1] - 1)
            ladder = self._ladders[clock] = Ladder(self._slot, np.vstack([known, lean]), clock)
            self._runs.clear()
        if horizon not in self._runs:
            if len(self._runs) * len(ladder.top.states) > 2_000_000:
                self._runs.clear()
            self._runs[horizon] = run_to(ladder, horizon, self._early_stop)
        position = ladder.top.find(lean)
        assert position is not None
        return self._runs[horizon], position


def _first_roots(width: int) -> Array:
    if width > _ALL_LEAN_STATES:
        return np.zeros((1, width + 1), np.int16)
    return maps.lean(np.indices([*range(1, width + 1), 1]).reshape(width + 1, -1).T, width)


def _ranges(choices: list[int], gaps: list[float], tolerance: float) -> list[tuple[int, int]]:
    """Where a piecewise linear function is within `tolerance` of 0."""
    spans = [
        (choice, choice) for choice, gap in zip(choices, gaps, strict=True) if gap <= tolerance
    ]
    for (first, before), (last, after) in pairwise(zip(choices, gaps, strict=True)):
        low, high = sorted((before, after))
        if high <= tolerance:
            spans.append((first, last))
        elif low <= tolerance:
            more = int((last - first) * (tolerance - low) / (high - low))
            spans.append((first, first + more) if before < after else (last - more, last))
    merged: list[tuple[int, int]] = []
    for first, last in sorted(spans):
        if merged and first <= merged[-1][1] + 1:
            first, last = merged[-1][0], max(last, merged.pop()[1])
        merged.append((first, last))
    return merged


def solve_lean(scenario: Source, *, early_stop: bool = True) -> LeanSolution:
    """Solve a scenario by the paper's Algorithm II. It needs `C_p > C_o > 0`."""
    return LeanSolution(load_scenario(scenario), early_stop)
