"""The reference solver: pymdptoolbox's own `FiniteHorizon.run()` on the flat matrices."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from mdptoolbox.mdp import FiniteHorizon

from mdpbuild._support.numerals import Number
from mdpbuild.limits import usable_cores
from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp import MDP
from mdpbuild.mdp.toolbox_form import position_columns, stacked
from mdpbuild.solvers.induction import Advance, Backup

_ENTRIES_PER_THREAD = 2_000_000
_MOST_THREADS = 4


class Block(NamedTuple):
    """pymdptoolbox's `(P, R)`, with a row for each of `states`."""

    states: Array
    transitions: list[Any]
    rewards: Array


class _Unchecked(FiniteHorizon):
    """`FiniteHorizon` without its constructor, which builds dense S x S arrays and prints.

    The matrices were checked when the MDP was made. `run()` is inherited as it is.
    """

    def __init__(self, block: Block, discount: float) -> None:
        self.S, self.A = block.rewards.shape
        self.discount = discount
        self.verbose = False
        self.P = tuple(block.transitions)
        self.R = tuple(block.rewards.T)

    def run_from(self, terminal: Array, stages: int) -> None:
        self.N = stages
        # `run()` reads and writes whole columns, which Fortran's order keeps together in memory.
        self.V = np.zeros((len(terminal), stages + 1), order="F")
        self.V[:, stages] = terminal
        self.policy = np.empty((len(terminal), stages), int, order="F")
        self.run()


class _InParts(_Unchecked):
    """The same, where pymdptoolbox's Bellman operator takes a part of the rows at a time.

    A part is a block of states with some of its actions. Parts run on threads of their own.
    """

    def __init__(self, blocks: list[Block], discount: float, threads: int) -> None:
        self.verbose = False
        self._threads = ThreadPoolExecutor(threads)
        self._parts = []
        for states, transitions, rewards in blocks:
            for actions in _even_shares([matrix.nnz for matrix in transitions], threads):
                part = Block(states, [transitions[each] for each in actions], rewards.T[actions].T)
                rows = states if len(blocks) > 1 else slice(None)
                self._parts.append((rows, np.array(actions), _Unchecked(part, discount)))

    def _bellmanOperator(self, values: Array) -> tuple[Array, Array]:
        def step(part: _Unchecked) -> tuple[Array, Array]:
            part.V = values
            with np.errstate(over="ignore", invalid="ignore"):
                return part._bellmanOperator()

        policy = np.zeros(len(values), int)
        best = np.full(len(values), -np.inf)
        results = self._threads.map(step, [part for _, _, part in self._parts])
        for (rows, actions, _), (picks, rewards) in zip(self._parts, results, strict=True):
            policy[rows] = np.where(rewards > best[rows], actions[picks], policy[rows])
            best[rows] = np.maximum(best[rows], rewards)
        return policy, best


def _even_shares(sizes: list[int], count: int) -> list[list[int]]:
    """The positions of `sizes`, dealt into at most `count` groups of about equal sums."""
    groups: list[list[int]] = [[] for _ in range(count)]
    sums = np.zeros(count)
    # The largest first, and each to the group that has least so far.
    for position in np.argsort(sizes)[::-1].tolist():
        groups[sums.argmin()].append(position)
        sums[sums.argmin()] += sizes[position]
    return [sorted(group) for group in groups if group]


_held: WeakKeyDictionary[MDP, list[Block]] = WeakKeyDictionary()


def toolbox_blocks(mdp: MDP) -> list[Block]:
    """What pymdptoolbox is given. The next run takes these very matrices, once they are checked.

    It pads each state to the largest number of actions. Where that would waste much, the states go
    into blocks, each with about equally many actions.
    """
    if mdp not in _held:
        mdp.size.require("toolbox")
        rank = np.zeros(len(mdp.decision.counts), int)
        if mdp.size.is_lopsided:  # Within a block, the numbers of actions differ by under 2 times.
            rank = np.log2(mdp.decision.counts).astype(int)
        groups = [np.flatnonzero(rank == each) for each in np.unique(rank)]
        _held[mdp] = [Block(each, *stacked(position_columns(mdp, each))) for each in groups]
    return _held[mdp]


def bellman_steps(mdp: MDP, discount: Number) -> Advance:
    blocks = toolbox_blocks(mdp)
    entries = sum(matrix.nnz for block in blocks for matrix in block.transitions)
    threads = min(usable_cores(), entries // _ENTRIES_PER_THREAD + 1, _MOST_THREADS)
    if len(blocks) == 1 and threads == 1:
        solver = _Unchecked(blocks[0], float(discount))
    else:
        solver = _InParts(blocks, float(discount), threads)
    del _held[mdp]

    def advance(values: Array, done: int, stages: int) -> list[Backup]:
        solver.run_from(-values, stages)  # pymdptoolbox maximises rewards, and these are costs.
        columns = reversed(range(stages))  # Column `stages - t` has t stages to go.
        picks = solver.policy.astype(np.min_scalar_type(mdp.size.actions))
        # Unlike a minus sign alone, `0.0 -` makes no -0.0.
        return [Backup(0.0 - solver.V[:, column], picks[:, column]) for column in columns]

    return advance
