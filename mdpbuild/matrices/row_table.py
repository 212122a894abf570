"""Numbering integer rows in the order in which they are met, a batch at a time."""

import math

import numpy as np

from mdpbuild.matrices.arrays import Array, take_rows

_PIECE = 2**15
_FEW = 200
_MOST_SLOTS_PER_ROW = 32
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio, as in Fibonacci hashing.


class RowTable:
    """A growing set of rows of one width, each with a number that never changes.

    Each row has a slot that holds its number plus 1. While the rows fill much of a box, there is
    a slot for every point of that box. Otherwise the slots are a hash table.
    """

    def __init__(self, width: int) -> None:
        self.width = width
        self._count = 0
        self._store = _padded(np.zeros((0, width), np.int8), np.dtype(np.int8))
        self._slots = np.zeros(0, np.int32)
        self._box: _Box | None = None

    def __len__(self) -> int:
        return self._count

    @property
    def rows(self) -> Array:
        """The rows, by their numbers."""
        return self._store[: self._count, : self.width]

    @property
    def nbytes(self) -> int:
        return self._store.nbytes + self._slots.nbytes

    def add(self, rows: Array) -> Array:
        """The number of each of some `compact` rows. Those that are new get the next numbers."""
        if len(rows) > _PIECE:
            pieces = range(0, len(rows), _PIECE)
            return np.concatenate([self.add(rows[first : first + _PIECE]) for first in pieces])
        self._make_room(rows)
        found = self._claim(self._box.places(rows), rows) if self._box else self._probe(rows)
        found -= 1
        return found

    def _make_room(self, rows: Array) -> None:
        """Grow the store and the slots, so that all the `rows` could be new."""
        most = self._count + len(rows)
        is_wider = rows.itemsize > self._store.itemsize
        if is_wider or most > len(self._store):
            self._store = _padded(self.rows, (rows if is_wider else self._store).dtype, 2 * most)
        # A hash table is kept under a third full. A wider type changes the bytes that are hashed.
        has_free_slots = 3 * most < len(self._slots) and not is_wider
        has_room = self._box.holds(rows) if self._box else has_free_slots
        if has_room:
            return
        known = np.asfortranarray(self.rows)
        box = (self._box or _Box.around(known if len(known) else rows)).widened(rows)
        if box.volume <= min(_MOST_SLOTS_PER_ROW * (most + _PIECE), 2**31 - 1):
            self._box = box
            self._slots = np.zeros(box.volume, np.int32)
            self._slots[box.places(known)] = np.arange(1, self._count + 1)
            return
        self._box = None
        self._slots = np.zeros(1 << (5 * most).bit_length(), np.int32)
        numbers = np.arange(1, self._count + 1, dtype=np.int32)
        places = self._hashed(self._store[: self._count].view(np.uint64))
        # Linear probing for all rows at once. Of those that write to one slot, one stays there.
        while len(numbers):
            is_free = self._slots.take(places) == 0
            self._slots[places[is_free]] = numbers[is_free]
            left = np.flatnonzero(self._slots.take(places) != numbers)
            numbers = numbers[left]
            places = self._next(places[left])

    def _claim(self, places: Array, rows: Array) -> Array:
        """What the slots at `places` hold, once each empty one has gone to one of its rows."""
        found = self._slots.take(places)
        if np.count_nonzero(found) < len(found):
            (asking,) = (found == 0).nonzero()
            empty = places[asking]
            # Several rows may want one slot. All write to it, and the one that is read back wins.
            self._slots[empty] = asking
            new = asking[self._slots[empty] == asking]
            first = self._count
            self._count += len(new)
            self._slots[places[new]] = np.arange(first + 1, self._count + 1)
            _copy(_taken(rows, new), self._store[first : self._count])
            found[asking] = self._slots[empty]
        return found

    def _probe(self, rows: Array) -> Array:
        """Move each row on from slot to slot, until it meets itself or an empty one."""
        padded = _padded(rows, self._store.dtype)
        places = self._hashed(padded.view(np.uint64))
        pending = np.arange(len(rows))
        found = self._claim(places, padded)
        result = found
        while True:
            differs = self._store.take(found - 1, axis=0).view(np.uint64) ^ padded.view(np.uint64)
            for word in differs.T[1:]:
                differs[:, 0] |= word
            left = np.flatnonzero(differs[:, 0] != 0)
            if not len(left):
                return result
            pending = pending[left]
            padded = _taken(padded, left)
            places = self._next(places[left])
            found = self._claim(places, padded)
            result[pending] = found

    def _hashed(self, words: Array) -> Array:
        mixed = np.zeros(len(words), np.uint64)
        for word in words.T:
            mixed ^= word
            mixed *= _MIXER
            mixed ^= mixed >> np.uint64(32)
        mixed *= _MIXER
        # The number of slots is a power of two, and the top bits of the hash pick one.
        return (mixed >> np.uint64(65 - len(self._slots).bit_length())).view(np.int64)

    def _next(self, places: Array) -> Array:
        return (places + 1) & (len(self._slots) - 1)


class _Box:
    """The rows from `low` to `high` in each column, numbered in lexicographic order."""

    def __init__(self, low: list[int], high: list[int]) -> None:
        self._low = low
        self._high = high
        self._sides = [top - bottom + 1 for bottom, top in zip(low, high, strict=True)]
        self.volume = math.prod(self._sides)

    @staticmethod
    def around(rows: Array) -> "_Box":
        return _Box(*_extremes(rows))

    def holds(self, rows: Array) -> bool:
        low, high = _extremes(rows)
        return all(map(int.__le__, self._low, low)) and all(map(int.__le__, high, self._high))

    def widened(self, rows: Array) -> "_Box":
        """A box that holds `rows` too. A side that grows does so by a quarter at least."""
        low, high = _extremes(rows)
        for column, side in enumerate(self._sides):
            bottom = self._low[column]
            top = self._high[column]
            low[column] = min(low[column], bottom - side // 4) if low[column] < bottom else bottom
            high[column] = max(high[column], top + side // 4) if high[column] > top else top
        return _Box(low, high)

    def places(self, rows: Array) -> Array:
        places: Array = np.zeros(len(rows), np.int32 if len(rows) > _FEW else np.intp)
        for column, low, side in zip(rows.T, self._low, self._sides, strict=True):
            places *= side
            places += column.astype(np.int64) - low if low else column
        return places.astype(np.intp, copy=False)


def _extremes(rows: Array) -> tuple[list[int], list[int]]:
    return np.minimum.reduce(rows).tolist(), np.maximum.reduce(rows).tolist()


def _taken(rows: Array, which: Array) -> Array:
    return rows.take(which, axis=0) if rows.flags.c_contiguous else take_rows(rows, which)


def _padded(rows: Array, dtype: np.dtype, capacity: int = 0) -> Array:
    """A row-major copy, in which zeros fill each row up to whole words of 8 bytes."""
    per_word = 8 // dtype.itemsize
    width = max(math.ceil(rows.shape[1] / per_word), 1) * per_word
    padded = np.zeros((max(capacity, len(rows)), width), dtype)
    _copy(rows, padded[: len(rows)])
    return padded


def _copy(rows: Array, padded: Array) -> None:
    """Narrow rows are quicker to copy by columns."""
    if len(rows) < _FEW or rows.shape[1] == padded.shape[1] or rows.shape[1] > 16:
        padded[:, : rows.shape[1]] = rows
        return
    for number, column in enumerate(rows.T):
        padded[:, number] = column
