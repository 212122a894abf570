"""`solve_lean`: values and decisions for states of any size."""

import math
from collections.abc import Iterable, Iterator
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
from mdpvalidate.offloading.lean.layers import Layers, require_room
from mdpvalidate.offloading.lean.maps import Array
from mdpvalidate.offloading.lean.slot import MAX_OUTLASTING, Slot

_TIE_TOLERANCE = 1e-12
_MOST_CACHED_VALUES = 2_000_000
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
    """The optimal values and decisions of an offloading scenario, from the paper's solver.

    In every method, `state` defaults to the empty queue, and `horizon` to the scenario's. Lean
    states are solved when they are first needed, and are then kept.
    """

    def __init__(self, scenario: Scenario, early_stop: bool, exact: bool = False) -> None:
        self.scenario = scenario
        self._early_stop = early_stop
        self._slot = Slot(scenario, exact)
        require_room(self._slot, scenario.horizon)
        self._layers: dict[Horizon, Layers] = {}
        self._runs: dict[Horizon, Run] = {}
        self._latest: dict[Layers, Run] = {}

    @property
    def state_count(self) -> int:
        """How many lean states have been solved so far, at the horizon that has the most."""
        return max((len(each.top.states) for each in self._layers.values()), default=0)

    def value(self, state: object = None, horizon: Horizon | None = None) -> float:
        """The optimal expected cost J(state), by the paper's Proposition 1."""
        counts, horizon = self._question(state, horizon, least=0)
        if horizon == math.inf:
            raise InputError("an infinite horizon has no total: use explain(state).average")
        with np.errstate(over="ignore"):
            ((values, _),) = self.answers(counts, [horizon])
        value = float(values[0])
        if not value <= 1e307:
            raise InputError(
                f"the value overflows at horizon {horizon:.6g}. Use T=inf for the rate."
            )
        return value

    def answers(self, states: Array, horizons: Iterable[Horizon]) -> Iterator[tuple[Array, Array]]:
        """The value and Algorithm II's decision of each row of `states`, at each of `horizons`.

        At an infinite horizon the values are relative ones, unless the average is 0.
        """
        slot = self._slot
        clock = -1.0  # The horizon, up to N + 1. The lean map is the same for all longer ones.
        layers = None
        last_run = None
        for horizon in horizons:
            if min(horizon, self.scenario.max_deadline + 1) != clock:
                clock = min(horizon, self.scenario.max_deadline + 1)
                layers = None
                lean, dropped = slot.to_lean(slot.fold(states, horizon), horizon)
                correction = slot.correction(dropped)
                forced = dropped.sum(axis=1)
            # Between two yields, another question may have replaced the layers by larger ones.
            if layers is None or layers is not self._layers[clock]:
                layers, position = self._covering(lean, clock)
                last_run = None
            run = self._run(layers, horizon)
            if run is not last_run:  # After the early stop, the run stays the same.
                total = run.values.total.take(position) + correction
                decisions = run.values.decision.take(position) + forced
                last_run = run
            later = (horizon - run.stage) * run.gain if horizon < math.inf else 0
            yield total + (run.offset + later), decisions

    def action(self, state: object = None, horizon: Horizon | None = None) -> int:
        """The smallest optimal number of tasks to offload."""
        return self.explain(state, horizon).optimal_ranges[0][0]

    def optimal_actions(self, state: object = None, horizon: Horizon | None = None) -> list[int]:
        """Every optimal number of tasks to offload."""
        ranges = self.explain(state, horizon).optimal_ranges
        tied = sum(last - first + 1 for first, last in ranges)
        require_memory(
            40 * tied, f"a list of {count(tied)} actions", "Use explain().optimal_ranges"
        )
        return [action for first, last in ranges for action in range(first, last + 1)]

    def explain(self, state: object = None, horizon: Horizon | None = None) -> Explanation:
        """The steps of Algorithm II for one state.

        The result has the `reduced` and the `lean` state, the `excess` tasks, the `optimal_ranges`
        of actions, the `value` and the `average`.
        """
        counts, horizon = self._question(state, horizon, least=1)
        slot = self._slot
        excess = int(maps.excess(counts, horizon)[0])
        folded = slot.fold(counts, horizon)
        choices = self._breakpoints(folded[0].tolist(), horizon)
        left = maps.without(folded.repeat(len(choices), axis=0), np.array(choices, object))
        lean, dropped = slot.to_lean(left, horizon)
        layers, position = self._covering(lean, min(horizon, self.scenario.max_deadline + 1))
        run = self._run(layers, horizon)

        # F(s, L) less L_g * C_o, summed so that a huge state loses no digits.
        offloaded = (choices + dropped.sum(axis=1) - excess).astype(float)
        surcharge = dropped.astype(float) @ slot.surcharges[: dropped.shape[1]]
        costs = offloaded * slot.offload_cost + surcharge + run.values.absent[position]
        gaps = (costs - costs.min()).tolist()
        ranges = _ranges(choices, gaps, _TIE_TOLERANCE * (costs.min() + run.offset))

        value = None
        shown = gaps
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
            # If the agent never comes, every decision has the same effect.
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
        choices = {0}
        taken = 0
        for tasks, limit in zip(folded, matter, strict=True):
            taken += tasks
            choices.update(range(taken - min(tasks, limit, MAX_OUTLASTING), taken + 1))
        return sorted(choices)

    def _covering(self, lean: Array, clock: Horizon) -> tuple[Layers, Array]:
        """Layers that hold the `lean` states, and where those are.

        Past N, all horizons share them.
        """
        layers = self._layers.get(clock)
        position = layers.top.find(lean) if layers else None
        if layers is None or position is None:
            known = layers.top.states if layers else _first_roots(lean.shape[1] - 1)
            layers = Layers(self._slot, np.vstack([known, lean]), clock)
            self._layers[clock] = layers
            position = layers.top.find(lean)
            self._runs.clear()
            self._latest.clear()
        assert position is not None
        return layers, position

    def _run(self, layers: Layers, horizon: Horizon) -> Run:
        if horizon not in self._runs:
            if len(self._runs) * len(layers.top.states) > _MOST_CACHED_VALUES:
                self._runs.clear()
            run = run_to(layers, horizon, self._early_stop, self._latest.get(layers))
            self._runs[horizon] = run
            self._latest[layers] = run
        return self._runs[horizon]


def _first_roots(width: int) -> Array:
    """The lean states to begin with: all of them if they are few, and else the empty one."""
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
            first = merged[-1][0]
            last = max(last, merged.pop()[1])
        merged.append((first, last))
    return merged


def solve_lean(scenario: Source, *, early_stop: bool = True) -> LeanSolution:
    """Solve an offloading scenario on its lean states, by the paper's Algorithm II.

    Parameters
    ----------
    scenario
        A `Scenario`, or what `load_scenario` takes.
    early_stop
        Whether it may stop early, once error bounds determine the remaining time steps.

    Returns
    -------
    LeanSolution
        It answers for any state, however many tasks it has.

    Raises
    ------
    InputError
        Unless `C_p > C_o > 0`, or as a `LimitError` if the lean states are too many.

    Examples
    --------
    >>> import mdpvalidate
    >>> lean = mdpvalidate.solve_lean("fig4")
    >>> round(lean.value(), 6), lean.action((0, 0, 500))
    (147.568717, 499)
    """
    return LeanSolution(load_scenario(scenario), early_stop)
