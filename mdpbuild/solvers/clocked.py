"""Backward induction by a clock, which visits each state once: at its own horizon."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mdpbuild._support.numerals import Number
from mdpbuild.errors import InputError, LimitError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text
from mdpbuild.mdp import MDP
from mdpbuild.mdp.clocks import moves_of, staying
from mdpbuild.mdp.pair_table import PairTable
from mdpbuild.solvers.choices import LOOSE, Choices
from mdpbuild.solvers.induction import Iterate
from mdpbuild.solvers.registry import Solver
from mdpbuild.solvers.stage import Stage


@dataclass(frozen=True, eq=False, kw_only=True)
class ClockedStage(Stage):
    """All stages of an MDP with a clock, in which each state has its own horizon."""

    stays: Array
    """A mask of the end states."""

    def average(self, state: int) -> Number | None:
        assert self.mdp.clock
        left = self.mdp.clock.stages_left.item(state)
        return self.values.item(state) / left if left and self.discount == 1 else None

    def losses(self, states: Array | slice, pairs: Array) -> Array:
        return self.choices().gaps[pairs]

    def _choices(self, table: PairTable, states: Array | None) -> Choices:
        choices = super()._choices(table, states)
        own = slice(None) if states is None else states
        # An end state's value is already discounted, so a further step must not be applied to it.
        ends = self.stays[own]
        choices.costs[table.first[ends]] = self.reached.values[own][ends]
        return choices


def solve_by_clock(mdp: MDP, solver: Solver, discount: Number, terminal: Array) -> ClockedStage:
    assert mdp.clock
    left = mdp.clock.stages_left
    stays = staying(mdp)
    values = terminal.copy()
    if discount != 1 and terminal[stays].any():
        _require_time_of_ends(mdp, stays & (terminal != 0))
        values[stays] *= discount ** left[stays].astype(terminal.dtype)

    # A layer is the states with equally many stages left. Its successors are in the layer before.
    deciding = np.flatnonzero(~stays)
    order = deciding[np.argsort(left[deciding], kind="stable")]
    pairs = mdp.decision.pairs(order)
    rows = pairs.factor.matrix
    start = pairs.start
    cost = pairs.factor.cost(mdp.cost_weights)
    layers = [*np.flatnonzero(np.diff(left[order], prepend=-1)).tolist(), len(order)]
    with np.errstate(over="ignore", invalid="ignore"):
        for first, last in pairwise(layers):
            low = start[first]
            high = start[last]
            # This is rows[low:high] @ values, spelt out so that it works on fractions too.
            entries = slice(rows.indptr[low], rows.indptr[high])
            terms = rows.data[entries] * values[rows.indices[entries]]
            means = np.add.reduceat(terms, rows.indptr[low:high] - entries.start)
            costs = cost[low:high] + discount * means
            values[order[first:last]] = np.minimum.reduceat(costs, start[first:last] - low)
    reached = Iterate(mdp.clock.end, values, values)
    stage = ClockedStage(mdp, discount, reached, stays=stays)
    if not solver.exact:
        _require_fixed_point(stage, solver)
    return stage


def _require_time_of_ends(mdp: MDP, is_paid: Array) -> None:
    """A terminal value fades by the stages that are left, so its state must show the time."""
    assert mdp.clock
    pairs = mdp.decision.pairs()
    left = mdp.clock.stages_left
    owner, target = moves_of(pairs)
    source = pairs.state[owner]
    is_lost = is_paid[target] & (source != target) & (left[target] != left[source] - 1)
    if is_lost.any():
        raise InputError(
            f"the end state {label_text(mdp.states[target[is_lost.argmax()]])} has a terminal "
            f"value to be discounted, so its clock {mdp.clock.name} must show when it is entered"
        )


def _require_fixed_point(stage: ClockedStage, solver: Solver) -> None:
    """The chosen solver's own Bellman step must leave the answer where it is."""
    values = stage.reached.values
    if not np.isfinite(values).all():
        raise InputError(f"the values overflow within {stage.horizon} time steps")
    (step,) = solver.bellman_steps(stage.mdp, stage.discount)(values, 0, 1)
    moved = np.abs(step.values - values)[~stage.stays].max(initial=0)
    if moved > LOOSE * np.abs(values).max() and moved > LOOSE * stage.choices().scale.max():
        raise LimitError(
            f"one step of the {solver.name} solver moves the answer by {moved:.1e}, which is more "
            "than rounding allows. Try --solver exact."
        )
