"""The Markov chain of one stationary policy, with its equations ready to be solved."""

from contextlib import suppress
from copy import copy
from typing import Any

import numpy as np

from mdpbuild.matrices.arrays import Array, spans
from mdpbuild.solvers.long_run.elimination import Elimination
from mdpbuild.solvers.long_run.linear import FloatSystem, Methods, Singular
from mdpbuild.solvers.long_run.process import Process, sums_of, with_data

_RARE = 1e-4  # An anchor that is visited this much less than another state is a poor one.
_SEARCH_LEAK = 1e-5  # A run that searches for an anchor ends with this chance at each move.


class Chain:
    """The equations `rate * gain + leak * h = cost + sum of p * (h' - h)` of a `policy`.

    On average the rate is 1. Each set of the process then has its own gain, and an anchor at which
    h is 0. A total is `h + gain`, and the rate is the leak. Its gain is 0 unless it `is_anchored`,
    which keeps the digits of a chain that comes back to one state very often before it ends.

    The `earlier` chain, of the last policy, lends its visits and its choice of linear solver.
    `values` are roughly what h will be.
    """

    def __init__(
        self,
        process: Process,
        policy: Array,
        earlier: "Chain | None" = None,
        values: Array | None = None,
        is_anchored: bool = False,
    ) -> None:
        self.policy = policy
        self._process = process
        self.rows = process.layout.following(policy).matrix
        self.leak = process.leak[policy]
        self._values = values
        self.is_anchored: bool = is_anchored or bool(earlier and earlier.is_anchored)
        self._methods: Methods = earlier._methods if earlier else Methods()
        self.is_average = process.component is not None
        self.sets = np.zeros(len(policy), int) if process.component is None else process.component
        self.anchors = np.zeros(0, int)
        self.visits: Array | None = None
        """The visits to each state between two visits to its anchor."""
        if self.is_average or self.is_anchored:
            self._anchor(earlier.visits if earlier else None)
        else:
            self.system = self._system(self.rows, self.leak)

    @property
    def is_anchor(self) -> Array:
        mask = np.zeros(len(self.policy), bool)
        mask[self.anchors] = True
        return mask

    def until_anchors(self) -> "Chain":
        """The same chain, but it ends at the anchors, where nothing more is paid."""
        ending = copy(self)
        ending.visits = None
        ending.is_average = False
        ending.sets = np.zeros(len(self.policy), int)
        ending.rows, ending.leak = self._ended()
        return ending

    def solve(self, cost: Array, tolerance: float = 1e-10) -> tuple[Array, Array]:
        """h, and the gain of each state. A Krylov method leaves that `tolerance` of the cost."""
        gain = self._process.zeros(len(cost))
        if self.visits is not None:
            # By renewal, the gain is the cost of a cycle from the anchor over the cycle's length.
            # For a total it is over the cycle's chance to end.
            gain = (self.set_sums(self.visits * cost) / self._cycles)[self.sets]
            cost = cost - (gain if self.is_average else self.leak * gain)
            cost[self.anchors] = 0
        return self.system.solve(cost, tolerance=tolerance), gain

    def refine_visits(self) -> None:
        """Improve the `visits`, which a Krylov method finds only roughly at first."""
        if self.visits is None or self.system.is_direct:
            return
        imbalance = self.visits @ self.rows - self.visits
        imbalance[self.anchors] = 0
        self._take_visits(self.visits + self.system.solve(imbalance, transposed=True))

    def _take_visits(self, visits: Array) -> None:
        self.visits = visits
        self._cycles = self.set_sums(visits if self.is_average else visits * self.leak)

    def set_sums(self, values: Array) -> Array:
        sums = self._process.zeros(len(self.anchors))
        np.add.at(sums, self.sets, values)
        return sums

    def _ended(self) -> tuple[Any, Array]:
        return ended(self.rows, self.leak, self.anchors, self._process.arithmetic.one)

    def _system(self, rows: Any, leak: Array) -> Any:
        if not self._process.in_floats:
            return Elimination(rows, leak)
        return FloatSystem(rows, leak, self._values, self._methods)

    def _anchor(self, earlier_visits: Array | None) -> None:
        """Anchor each set at a state that is visited often, or else its equations lose digits."""
        eligible = np.ones(len(self.policy), bool)
        if self.is_average:  # Only a recurrent state is sure to be reached.
            eligible = self._process.layout.following(self.policy).classes >= 0
        guess = self._guess_visits(eligible, earlier_visits)
        with suppress(Singular):
            self._anchor_at(eligible, guess, earlier_visits)
            assert self.visits is not None
            # Visits that are clearly negative show that the digits were lost.
            if -1e-2 < self.visits.min() <= self.visits.max() < 1 / _RARE:
                return
        if self._process.in_floats:
            # With a slight leak the equations need no anchor, and show where runs spend their time.
            moving = sums_of(self.rows, self.rows.data * _is_move(self.rows))
            leaking = self._system(self.rows, self.leak + _SEARCH_LEAK * (moving + (moving == 0)))
            self._anchor_at(eligible, leaking.solve(eligible, transposed=True, tolerance=1e-3))
            if self.visits is not None and self.visits.max() > 1 / _RARE:
                self._anchor_at(eligible, self.visits)

    def _guess_visits(self, eligible: Array, earlier_visits: Array | None) -> Array:
        """A number for each state, which is likely to be greatest where the visits are."""
        if not self._process.in_floats:  # Elimination finds the visits from any anchor.
            self._anchor_at(eligible, np.zeros(len(self.policy)))
            assert self.visits is not None
            return self.visits
        if earlier_visits is None and self._values is not None and self.is_average:
            return -self._values  # A good policy mostly keeps near its cheapest state.
        if earlier_visits is not None and earlier_visits[eligible].any():
            return earlier_visits
        # Some steps of the power method, which are halved so that a period does no harm.
        visits = eligible.astype(float)
        inflow = self.rows.T
        for _ in range(20):
            visits = (visits + inflow @ visits) / 2
        return visits

    def _anchor_at(self, eligible: Array, guess: Array, earlier: Array | None = None) -> None:
        """Set up the equations with each set's anchor at its eligible state of greatest `guess`."""
        states = np.flatnonzero(eligible)
        if self.sets.any():
            states = states[np.argsort(-guess[states], kind="stable")]
            anchors = states[np.unique(self.sets[states], return_index=True)[1]]
        else:
            anchors = states[[guess[states].argmax()]]
        if np.array_equal(anchors, self.anchors) and self.visits is not None:
            return
        self.anchors = anchors
        self.visits = None
        # h is 0 at an anchor, so a move to one is as good as the end of the run.
        rows, leak = self._ended()
        to_anchor = self.is_anchor.take(rows.indices)
        leak = leak + sums_of(rows, np.where(to_anchor, rows.data, 0))
        rows.data[to_anchor] = 0
        self.system = self._system(rows, leak)

        # The visits solve the transposed equations, whose source is the first move from an anchor.
        starts = self.rows.indptr
        leaving = spans(starts[anchors], starts[anchors + 1] - starts[anchors])
        entering = self._process.zeros(len(leak))
        np.add.at(entering, self.rows.indices[leaving], self.rows.data[leaving])
        entering[anchors] = 1
        if self.system.is_direct or earlier is None or not (earlier[anchors] > 0).all():
            visits = self.system.solve(entering, transposed=True, tolerance=1e-6)
        else:  # A Krylov method need only find what has changed from the earlier visits.
            visits = earlier / earlier[anchors][self.sets]
            imbalance = entering + visits @ rows - visits
            imbalance[anchors] = 0
            visits += self.system.solve(imbalance, transposed=True, tolerance=1e-2)
        self._take_visits(visits)


def _is_move(rows: Any) -> Array:
    return rows.indices != np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))


def ended(rows: Any, leak: Array, ending: Array, one: Any) -> tuple[Any, Array]:
    """Copies of `rows` and their `leak`, in which those numbered in `ending` end the run."""
    is_ending = np.zeros(len(leak), bool)
    is_ending[ending] = True
    data = np.where(np.repeat(is_ending, np.diff(rows.indptr)), 0, rows.data)
    return with_data(rows, data), np.where(is_ending, one, leak)
