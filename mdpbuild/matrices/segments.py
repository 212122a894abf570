"""The least entry in each of many consecutive runs, such as the actions of each state."""

import numpy as np

from mdpbuild.matrices.arrays import Array

_SHORT = 12


class Segments:
    """The runs `start[i]:start[i + 1]`, of which none is empty.

    `reduceat` is slow on short runs. So those are reduced by position: the first entries of all
    runs at once, then the second entries of all that have one, and so on.
    """

    def __init__(self, start: Array) -> None:
        self.first, self.counts = start[:-1], np.diff(start)
        longest = int(self.counts.max())
        self._later: list[tuple[Array | slice, Array | slice]] | None = None
        self._heads: Array | slice = self.first
        if longest <= _SHORT and longest == self.counts.min():
            self._heads = slice(0, None, longest)
            self._later = [(slice(None), slice(k, None, longest)) for k in range(1, longest)]
        elif longest <= _SHORT:
            having = (np.flatnonzero(self.counts > k) for k in range(1, longest))
            self._later = [(runs, self.first[runs] + k) for k, runs in enumerate(having, 1)]

    def least(self, values: Array) -> Array:
        if self._later is None:
            return np.minimum.reduceat(values, self.first)
        least = np.array(values[self._heads])
        for runs, entries in self._later:
            if isinstance(runs, slice):
                np.minimum(least, values[entries], out=least)
            else:
                least[runs] = np.minimum(least[runs], values[entries])
        return least

    def first_true(self, mask: Array) -> Array:
        """The first marked entry of each run. Every run must have one."""
        marked = np.flatnonzero(mask)
        if len(marked) == len(self.first):
            return marked
        return marked[np.cumsum(mask)[self.first] - mask[self.first]]

    def argmin(self, values: Array, least: Array | None = None) -> Array:
        least = self.least(values) if least is None else least
        return self.first_true(values == np.repeat(least, self.counts))
