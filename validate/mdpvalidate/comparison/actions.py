"""Which action of one model stands for which of the other, state by state."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from mdpbuild.matrices.arrays import Array
from mdpvalidate.comparison.padding import padding
from mdpvalidate.comparison.rows import PairComparer


@dataclass(frozen=True, eq=False)
class Pairing:
    """What became of the state-action pairs. Each field has a part for each side.

    The parts of `equal` and of `differing` are equally long, and stand for each other in turn.
    `padding` stands for actions that the other side does without, and the `extra` pairs do not.
    """

    equal: list[Array]
    differing: list[Array]
    padding: list[Array]
    extra: list[Array]


def pair_actions(comparer: PairComparer, is_judged: Array) -> Pairing:
    """Pair the actions of the states in the mask `is_judged`.

    A name that both models use must mean the same in both. Other actions, such as those that a file
    only numbers, are paired by what they do.
    """
    left = _Unpaired(comparer, is_judged)

    # First come the pairs with one label, and then those that do the same under other labels.
    ours, theirs = left.with_same(left.label_keys)
    is_equal = comparer.equal(ours, theirs)
    is_named = left.is_named[0][ours] & left.is_named[1][theirs]
    equal = [left.take(ours[is_equal], theirs[is_equal])]
    differing = [left.take(ours[is_named & ~is_equal], theirs[is_named & ~is_equal])]
    equal.append(left.take_most(*comparer.equal_in_state(*left.pairs)))
    all_equal = _joined(equal)

    keys = [left.label_keys(number, pairs) for number, pairs in enumerate(left.pairs)]
    padded = left.take(*padding(comparer, all_equal, left.pairs, keys))

    # What is left differs. It is paired so that the report names the least change.
    ours, theirs = left.with_same(left.label_keys)
    same_row = comparer.equal(ours, theirs, costs=False)
    differing.append(left.take(ours[same_row], theirs[same_row]))
    differing.append(left.take_most(*comparer.equal_in_state(*left.pairs, costs=False)))
    differing.append(left.take(*left.with_same(left.label_keys)))
    differing.append(left.take_most(*left.with_same(left.rank_keys)))
    return Pairing(all_equal, _joined(differing), padded, left.pairs)


def _joined(parts: list[list[Array]]) -> list[Array]:
    return [np.concatenate(side) for side in zip(*parts, strict=True)]


class _Unpaired:
    """The pairs of each side that have no counterpart yet."""

    def __init__(self, comparer: PairComparer, is_judged: Array) -> None:
        self._sides = (comparer.first, comparer.second)
        self._is_left = [is_judged[side.state] for side in self._sides]

    @property
    def pairs(self) -> list[Array]:
        return [np.flatnonzero(mask) for mask in self._is_left]

    @cached_property
    def is_named(self) -> list[Array]:
        """For each side, whether a pair's action has a name that both models use."""
        one, other = ({*side.mdp.actions} - side.origin.unnamed for side in self._sides)
        shared = one & other
        masks = []
        for side in self._sides:
            is_shared = np.array([label in shared for label in side.mdp.actions])
            masks.append(is_shared[side.action])
        return masks

    def label_keys(self, number: int, pairs: Array) -> Array:
        """A number for each pair's state and action, which is the same on both sides."""
        side = self._sides[number]
        labels = [label for each in self._sides for label in each.mdp.actions]
        codes = {label: code for code, label in enumerate(labels)}
        action = np.array([codes[label] for label in side.mdp.actions])[side.action[pairs]]
        return side.state[pairs] * len(labels) + action

    def rank_keys(self, number: int, pairs: Array) -> Array:
        """A number for each pair's state, and its place among those of `pairs` in that state."""
        state = self._sides[number].state[pairs]
        opens = np.flatnonzero(np.diff(state, prepend=-1))
        rank = np.arange(len(pairs)) - np.repeat(opens, np.diff(opens, append=len(pairs)))
        return (state << 32) + rank

    def with_same(self, keys_of: Callable[[int, Array], Array]) -> tuple[Array, Array]:
        """The unpaired pairs of each side that have a key in common, in matching order."""
        ours, theirs = self.pairs
        our_keys = keys_of(0, ours)
        their_keys = keys_of(1, theirs)
        _, own, other = np.intersect1d(
            our_keys, their_keys, assume_unique=True, return_indices=True
        )
        return ours[own], theirs[other]

    def take(self, ours: Array, theirs: Array) -> list[Array]:
        """Mark some pairs of each side as dealt with, and give them back."""
        self._is_left[0][ours] = False
        self._is_left[1][theirs] = False
        return [ours, theirs]

    def take_most(self, ours: Array, theirs: Array) -> list[Array]:
        """As many of these couples as can be had with no pair used twice, and no name crossed."""
        allowed = ~(self.is_named[0][ours] & self.is_named[1][theirs])
        if not allowed.any():
            return [ours[:0], theirs[:0]]
        couples = (ours[allowed].astype(np.int32), theirs[allowed].astype(np.int32))
        shape = tuple(map(len, self._is_left))
        graph = sparse.csr_array((np.ones(len(couples[0]), bool), couples), shape=shape)
        partner = maximum_bipartite_matching(graph, perm_type="column")
        return self.take(np.flatnonzero(partner >= 0), partner[partner >= 0])
