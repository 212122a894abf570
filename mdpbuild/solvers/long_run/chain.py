"""The Markov chain of one stationary policy, and what the policy costs on it."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.factors import row_sums
from mdpbuild.matrices.graph import closed_classes
from mdpbuild.solvers.long_run.elimination import ExactSystem
from mdpbuild.solvers.long_run.graphs import steps_to
from mdpbuild.solvers.long_run.linear import FloatSystem, Singular
from mdpbuild.solvers.long_run.process import Process

_RARE = 1e-4  # An anchor that is visited this much less than another state is a poor one.
_NOTHING = 1e-13  # An average this small beside the costs that make it up is 0.
_MOST_PASSES = 4
_ROUGH = 1e-3


class Chain:
    """The chain of `policy`, which has a pair for each state. `earlier` lends what it has learnt.

    Undiscounted, each closed class has an anchor: a state whose own equation is left out.
    """

    def __init__(self, process: Process, policy: Array, earlier: "PolicyValue | None") -> None:
        self.process, self.layout, self.policy = process, process.layout, policy
        self.matrix = self.layout.rows(policy)
        self._methods: list[str] = earlier.chain._methods if earlier else []
        self._earlier = None if earlier is None or self.layout.exact else earlier.bias.astype(float)
        self.classes, self.anchors = np.full(len(policy), -1), np.zeros(0, int)
        self.shares = self.layout.zeros(len(policy))
        """The long-run share of each recurrent state within its class."""
        if process.discount < 1:
            self.system = self._system(self.anchors)
            return
        self.classes = closed_classes(self.matrix)
        self.recurrent = np.flatnonzero(self.classes >= 0)
        self._anchor(None if earlier is None else earlier.chain.shares.astype(float))

    def _system(self, anchors: Array, leak: float = 0) -> Any:
        if self.layout.exact:
            return ExactSystem(self.matrix, self.process.discount, anchors)
        order = partial(_by_drift, self.matrix, anchors, self._earlier)
        has_order = self._earlier is not None or len(anchors)
        leak = leak or float(1 - self.process.discount)
        return FloatSystem(self.matrix, leak, anchors, order if has_order else None, self._methods)

    def _anchor(self, visits: Array | None) -> None:
        """Anchor each class at a state that is visited often, or else its equations lose digits."""
        has_choice = len(self.recurrent) > self.classes.max() + 1 and not self.layout.exact
        guess = self._short_run_visits() if has_choice and visits is None else visits
        try:
            self._anchor_at(np.zeros(len(self.classes)) if guess is None else guess)
            if not has_choice or -1e-9 < self._visits.min() <= self._visits.max() < 1 / _RARE:
                return
        except Singular:
            if not has_choice:
                raise
        slowly_discounted = self._system(np.zeros(0, int), leak=1e-10)
        self._anchor_at(slowly_discounted.solve(self.classes >= 0, transposed=True))

    def _short_run_visits(self) -> Array:
        visits = (self.classes >= 0).astype(float)
        for _ in range(20):
            visits = (visits + visits @ self.matrix) / 2
        return visits

    def _anchor_at(self, guess: Array) -> None:
        recurrent, classes = self.recurrent, self.classes[self.recurrent]
        order = np.lexsort([-guess[recurrent], classes])
        self.anchors = recurrent[order[np.diff(classes[order], prepend=-1) > 0]]
        self.system = self._system(self.anchors)
        visits = self.layout.zeros(len(self.classes))
        if len(recurrent) == len(self.anchors):
            visits[self.anchors] += 1
        else:  # The visits to each state between two visits to its anchor.
            leaving = self.matrix[self.anchors]
            np.add.at(visits, leaving.indices, leaving.data)
            visits = self.system.solve(visits, transposed=True)
        self._visits = visits[recurrent]
        self.shares[recurrent] = self._visits / self._class_sums(self._visits)[classes]

    def _class_sums(self, values: Array) -> Array:
        sums = self.layout.zeros(len(self.anchors))
        np.add.at(sums, self.classes[self.recurrent], values)
        return sums

    def class_means(self, values: Array) -> Array:
        return self._class_sums(self.shares[self.recurrent] * values[self.recurrent])

    def spread(self, by_class: Array) -> Array:
        """For each state, the mean of a figure over the closed classes that it may end in."""
        values = np.full(len(self.classes), by_class[0], self.layout.dtype)
        if (by_class == by_class[0]).all():
            return values
        transient, values = self.classes < 0, by_class[self.classes]
        values[transient] = 0
        for _ in range((1 if self.layout.exact else 3) if transient.any() else 0):
            values += np.where(
                transient, self.solve(np.where(transient, self.change(values), 0)), 0
            )
        return values

    def solve(self, right: Array, tolerance: float = 1e-10) -> Array:
        """The expected sum of `right` until an anchor is reached."""
        right = right.copy()
        right[self.anchors] = 0
        return self.system.solve(right, tolerance=tolerance)

    def change(self, values: Array) -> Array:
        """`P values - values`. Rounded probabilities need not sum to 1, which is no change."""
        return self.matrix @ values - values * self._row_sums

    @cached_property
    def _row_sums(self) -> Any:
        if self.layout.exact:
            return 1
        return row_sums(self.matrix.data.astype(self.layout.dtype), self.matrix.indptr)


def _by_drift(matrix: Any, anchors: Array, values: Array | None) -> Array:
    """The states in the order of earlier `values`, or else of their steps to an anchor."""
    if values is None:
        values = steps_to(matrix, np.isin(np.arange(matrix.shape[0]), anchors))
    return np.argsort(values)


@dataclass(frozen=True, eq=False)
class PolicyValue:
    """Undiscounted, a policy's average cost `gain` and its `bias`, whose long-run mean is 0.

    Under a discount, the value is `bias + offset` and `gain` is `(1 - discount)` times that. Either
    way, `gain = cost + discount * change(bias)` but for the `residual`.
    """

    chain: Chain
    gain: Array
    bias: Array
    offset: Any
    residual: Array
    is_rough: bool

    @property
    def policy(self) -> Array:
        return self.chain.policy


def evaluate_policy(chain: Chain, earlier: PolicyValue | None, rough: bool = False) -> PolicyValue:
    """Solve, and then solve for what rounding left, while that helps.

    A Krylov method starts from the `earlier` values, and with `rough` it stops soon.
    """
    process, layout = chain.process, chain.layout
    cost, rough = (
        process.cost[chain.policy].astype(layout.dtype),
        rough and not chain.system.is_direct,
    )
    values, gain = layout.zeros(len(cost)), layout.zeros(len(cost))
    if earlier and not chain.system.is_direct:
        values = earlier.bias + earlier.offset
    discount, leak = process.number(process.discount), process.number(1 - process.discount)
    if not leak:
        gain, sizes = chain.spread(chain.class_means(cost)), chain.class_means(np.abs(cost))
        values = np.where((chain.classes >= 0) & (sizes[chain.classes] == 0), 0, values)

    def equation() -> tuple[Array, Any, Array]:
        offset = values[np.abs(values).argmin()] if leak else 0
        rate = leak * values if leak else gain
        return rate, offset, cost - rate + discount * chain.change(values - offset)

    size = np.inf
    for number in range(1 if layout.exact or rough else _MOST_PASSES):
        _, _, residual = equation()
        if not (left := np.abs(residual).max()) or left > size / 4:
            break
        if number and not leak:
            gain = gain + (correction := chain.spread(chain.class_means(residual)))
            residual -= correction
        rounding = 1e-16 * np.abs(values).max() / left if not layout.exact else 0
        values = values + chain.solve(residual, _ROUGH if rough else min(max(rounding, 1e-10), 0.1))
        size = left
        if not leak:
            values -= chain.spread(chain.class_means(values))
    if not leak and not layout.exact and gain.any() and cost.min() < 0 < cost.max():
        gain = np.where(np.abs(gain) <= _NOTHING * chain.spread(sizes), 0, gain)
    rate, offset, residual = equation()
    return PolicyValue(chain, rate, values - offset, offset, residual, rough)
