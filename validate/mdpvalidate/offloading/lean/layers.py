"""Eq. 11 on lean states.

The lean map depends on the horizon up to N, so each of those horizons has a layer of its own,
which leads into the one below. All later horizons share one layer, which leads into itself.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from mdpbuild._support.progress import track
from mdpbuild.errors import LimitError
from mdpbuild.limits import count, require_memory
from mdpvalidate.offloading.lean import maps
from mdpvalidate.offloading.lean.maps import Array
from mdpvalidate.offloading.lean.slot import Slot

MAX_WIDTH = 18  # Beyond it, keys would pass 63 bits and memory several hundred GB.
_CHUNK = 2**15
_BYTES_PER_OUTCOME = 32
_ADVICE = "Try a smaller N, or mdpbuild solve --cap K"


def _encode(lean: Array) -> Array:
    """A lean state has fewer than j tasks with deadline j, so it is a number in factorial base."""
    keys = lean[:, -1].astype(np.int64)
    for column in range(lean.shape[1] - 2, 0, -1):
        keys *= column + 1
        keys += lean[:, column]
    return keys


def _decode(keys: Array, width: int) -> Array:
    lean = np.zeros((len(keys), width + 1), np.int16, order="F")
    for column in range(1, width):
        keys, lean[:, column] = np.divmod(keys, column + 1)
    lean[:, -1] = keys
    return lean


def _distinct(keys: Array) -> Array:
    """The distinct keys, ascending. No key is negative."""
    ordered = np.sort(keys, axis=None)
    return ordered[np.diff(ordered, prepend=-1) > 0]


def _step_down(lean: Array) -> tuple[Array, Array]:
    """L_g, and the key of the reduced state or, from a reduced state, of the adjacent one below."""
    excess = maps.excess(lean, lean.shape[1] - 1)
    return excess, _encode(maps.without(lean, np.maximum(excess, 1)))


@dataclass(frozen=True, eq=False)
class Values:
    """One horizon on the states of a layer."""

    absent: Array
    """W: the value if the agent is absent in the first slot."""
    total: Array
    """J."""
    decision: Array
    """An optimal L."""


class Layer:
    """Lean states that are closed under optimal offloading, ordered by their number of tasks."""

    def __init__(self, slot: Slot, keys: Array, width: int) -> None:
        self._slot = slot
        self._keys = keys
        states = _decode(keys, width)
        tasks = states.sum(axis=1)
        order = np.argsort(tasks, kind="stable")
        self._position = np.argsort(order).astype(np.int32)
        self.states = np.asfortranarray(states[order])
        excess, below = _step_down(self.states)
        self._forced = excess > 0
        self._steps = np.maximum(excess, 1)
        self._step_cost = self._steps.astype(slot.dtype) * slot.offload_cost
        self._below = self.positions(below).astype(np.intp)
        bounds = np.searchsorted(tasks[order], np.arange(1, tasks.max() + 2)).tolist()
        self._levels = [slice(start, stop) for start, stop in pairwise(bounds)]

    def positions(self, keys: Array) -> Array:
        return self._position[np.searchsorted(self._keys, keys)]

    def find(self, lean: Array) -> Array | None:
        """The position of each lean state, or None if one is missing."""
        keys = _encode(lean)
        nearest = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return self._position[nearest] if (self._keys[nearest] == keys).all() else None

    def decide(self, absent: Array) -> Values:
        """Algorithm II: Eq. 29 off the reduced states, and adjacent-state inference on them."""
        best = absent.copy()
        decision = np.zeros(len(absent), np.int16)
        infer = not self._slot.scenario.local_cost  # Theorem 1 can fail under a local cost.
        # Offloading leads to a state with fewer tasks, which an earlier level has solved.
        for level in self._levels:
            below = self._below[level]
            onward = decision.take(below)
            through = best.take(below) + self._step_cost[level]
            offload = self._forced[level] | (through < absent[level])
            if infer:  # Eq. 31. Nothing follows from a decision of 0.
                offload |= onward > 0
            np.copyto(best[level], through, where=offload)
            decision[level] = (onward + self._steps[level]) * offload
        return Values(absent, self._slot.present * best + self._slot.absent * absent, decision)


class _Transition:
    """A slot without the agent, from the states of one layer to those of another."""

    def __init__(self, slot: Slot, source: Layer, horizon: int, target: Layer) -> None:
        size = len(source.states)
        self._cost: Array = np.zeros(size, slot.dtype)
        blocks = []
        for first in range(0, size, _CHUNK):
            rows = slice(first, first + _CHUNK)
            chances = []
            columns = []
            for chance, after, cost in slot.outcomes(source.states[rows], horizon):
                self._cost[rows] += chance * cost
                chances.append(chance)
                columns.append(target.positions(_encode(after)))
            blocks.append(np.column_stack(columns))
        self._successors = np.concatenate(blocks)
        self._chances: Array = np.array(chances, slot.dtype)
        self._matrix: Any = None
        if source is target and slot.dtype is float:  # It is used at every later horizon.
            indptr = np.arange(size + 1) * len(chances)
            if indptr[-1] < 2**31:
                indptr = indptr.astype(np.int32)
            entries = (np.tile(self._chances, size), self._successors.ravel(), indptr)
            self._matrix = sparse.csr_array(entries, shape=(size, size))
            self._matrix.sum_duplicates()

    def absent(self, later: Array) -> Array:
        """W, given the values J of the `later` slots."""
        if self._matrix is not None:
            return self._cost + self._matrix @ later
        return self._cost + later[self._successors] @ self._chances


class Layers:
    """The layers that the lean `roots` need at `horizon` and, if it is past N, at all later."""

    def __init__(self, slot: Slot, roots: Array, horizon: float) -> None:
        size = slot.scenario.max_deadline
        self.width = slot.width(horizon)
        self._slot = slot
        stationary = horizon > size
        require_room(slot, horizon)
        keys = _distinct(np.append(_encode(roots), 0))
        self.top = Layer(slot, self._closure(keys, self.width, stationary), self.width)
        self.first = self._solve(self.top, self.width)
        """The top layer's values at horizon `width`."""
        self._later = _Transition(slot, self.top, size + 1, self.top) if stationary else None

    def advance(self, total: Array) -> Values:
        """The top layer's values one slot further from the end, given J."""
        assert self._later
        return self.top.decide(self._later.absent(total))

    def _solve(self, layer: Layer, horizon: int) -> Values:
        """The values of a layer at a horizon of at most N, from a layer below it for each slot."""
        if horizon == 0:
            return layer.decide(np.zeros(len(layer.states), self._slot.dtype))
        keys = self._closure(self._successors(layer.states, horizon), horizon - 1, False)
        below = Layer(self._slot, keys, horizon - 1)
        later = self._solve(below, horizon - 1).total
        return layer.decide(_Transition(self._slot, layer, horizon, below).absent(later))

    def _successors(self, lean: Array, horizon: int) -> Array:
        def by_chunk() -> Iterator[Array]:
            for first in range(0, len(lean), _CHUNK):
                outcomes = self._slot.outcomes(lean[first : first + _CHUNK], horizon)
                yield _distinct(np.concatenate([_encode(after) for _, after, _ in outcomes]))

        return _distinct(np.concatenate(list(by_chunk())))

    def _closure(self, keys: Array, width: int, stationary: bool) -> Array:
        """The `keys`, with all that offloading reaches from them and, if `stationary`, a slot."""
        frontier = keys
        with track("Finding lean states") as advance:
            while len(frontier):
                advance(len(frontier))
                _require_room_for(self._slot, len(keys))
                lean = _decode(frontier, width)
                reached = _step_down(lean)[1]
                if stationary:
                    reached = np.append(reached, self._successors(lean, width + 1))
                frontier = np.setdiff1d(_distinct(reached), keys, assume_unique=True)
                keys = np.sort(np.append(keys, frontier))
        return keys


def require_room(slot: Slot, horizon: float) -> None:
    """Refuse at once what cannot fit. 6,390 lean states are reachable at N=10."""
    width = slot.width(horizon)
    if horizon > slot.scenario.max_deadline:
        # Their number grows by a factor of about 3.35 with each further deadline.
        _require_room_for(slot, math.ceil(6390 * 3.35 ** (width - 10)))
    if width > MAX_WIDTH:
        raise LimitError(
            f"the lean solver needs N or the horizon to be at most {MAX_WIDTH}. {_ADVICE}."
        )


def _require_room_for(slot: Slot, states: int) -> None:
    problem = f"the lean solver on about {count(states)} lean states"
    require_memory(states * (200 + slot.fan_out * _BYTES_PER_OUTCOME), problem, _ADVICE)
