"""A chain's lines that have the same state and successor, but other actions.

PRISM writes their rewards in the order of those lines, and leaves out any that are 0.
"""

from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from mdpbuild._support.text import plural
from mdpbuild.errors import InputError
from mdpbuild.formats.lines import Lines
from mdpbuild.formats.listing import Listing
from mdpbuild.formats.prism.tables import Part, Table, chain_actions
from mdpbuild.matrices.arrays import Array, offsets

_MOST_TRIED = 12  # Every pairing is tried, and this many twins have at most 924.


class Twins:
    """Collects the rewards of such lines. Twins have the same number in `places`."""

    def __init__(self, places: Array, listing: Listing, transitions: Part, exact: bool) -> None:
        self._places = places
        self._counts = np.bincount(places)
        self._indptr = listing.indptr
        self._transitions = transitions
        self._parts = [(places[:0], np.zeros(0, object if exact else float), places[:0])]

    def taken_out(self, lines: Lines, found: Array, values: Array) -> Array:
        """`values` with 0 for the twins, whose rewards are kept for `put_into`."""
        is_twin = self._counts[found] > 1
        self._parts.append((found[is_twin], values[is_twin], lines.numbers[is_twin]))
        return np.where(is_twin, 0 * values, values)

    def put_into(self, rewards: Array, table: Table) -> Array:
        """`rewards`, with each of the kept ones at its own transition."""
        found, values, lines = map(np.concatenate, zip(*self._parts, strict=True))
        # Transitions and lines of rewards, both grouped by place and in the order of their files.
        entries = np.argsort(self._places, kind="stable")
        rows = np.argsort(found, kind="stable")

        # Where every twin has a reward, they pair off in order.
        given = np.bincount(found, minlength=len(self._counts))
        is_paired = given == self._counts
        paired_entries = entries[is_paired[self._places[entries]]]
        paired_rows = rows[is_paired[found[rows]]]
        rewards[paired_entries] = values[paired_rows]

        first_entry = offsets(self._counts)
        first_row = offsets(given)
        for place in np.flatnonzero(~is_paired & (given > 0)).tolist():
            own = entries[first_entry[place] : first_entry[place + 1]]
            its = rows[first_row[place] : first_row[place + 1]]
            only = self._only_pairing(own, values[its].tolist(), rewards)
            if only is None:
                raise InputError(
                    f"{table.path}, line {lines[its[0]]}: the chain has this transition "
                    f"{len(own)} times, and its rewards have it {plural(len(its), 'time')}, so "
                    "they cannot be paired. Have PRISM export it as UMB."
                )
            rewards[own] = only
        return rewards

    @cached_property
    def _actions(self) -> list[str]:
        return chain_actions(self._transitions)

    def _only_pairing(self, own: Array, values: list[Any], rewards: Array) -> list[Any] | None:
        """An action has one reward on all lines of a state, so its other lines may tell."""
        if len(own) > _MOST_TRIED:
            return None
        state = int(np.searchsorted(self._indptr, own[0], "right")) - 1
        known: dict[str, set[Any]] = {}
        for at in range(*self._indptr[state : state + 2]):
            if self._actions[at] and self._counts[self._places[at]] == 1:
                known.setdefault(self._actions[at], set()).add(rewards[at])
        fitting = set()
        for chosen in combinations(own.tolist(), len(values)):
            paid = dict.fromkeys(own.tolist(), 0 * values[0])
            paid.update(zip(chosen, values, strict=True))
            if all(known.get(self._actions[at], {each}) == {each} for at, each in paid.items()):
                fitting.add(tuple(paid.values()))
        return [*fitting.pop()] if len(fitting) == 1 else None
