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

_MOST_TRIED = 12


class Twins:
    """Collects the rewards of such lines. Twins have the same number in `places`."""

    def __init__(self, places: Array, listing: Listing, transitions: Part, exact: bool) -> None:
        self._places, self._counts = places, np.bincount(places)
        self._indptr, self._transitions = listing.indptr, transitions
        self._parts = [(places[:0], np.zeros(0, object if exact else float), places[:0])]

    def taken_out(self, lines: Lines, found: Array, values: Array) -> Array:
        is_twin = self._counts[found] > 1
        self._parts.append((found[is_twin], values[is_twin], lines.numbers[is_twin]))
        return np.where(is_twin, 0 * values, values)

    def put_into(self, rewards: Array, table: Table) -> Array:
        found, values, lines = map(np.concatenate, zip(*self._parts, strict=True))
        entries, rows = (np.argsort(each, kind="stable") for each in (self._places, found))
        given = np.bincount(found, minlength=len(self._counts))
        is_paired = given == self._counts
        rewards[entries[is_paired[self._places[entries]]]] = values[rows[is_paired[found[rows]]]]
        first_entry, first_row = offsets(self._counts), offsets(given)
        for place in np.flatnonzero(~is_paired & (given > 0)).tolist():
            own = entries[slice(*first_entry[place : place + 2])]
            its = rows[slice(*first_row[place : place + 2])]
            if (only := self._only_pairing(own, values[its].tolist(), rewards)) is None:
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
        state = int(np.searchsorted(self._indptr, own[0], "right")) - 1
        known: dict[str, set[Any]] = {}
        for at in range(*self._indptr[state : state + 2]):
            if self._actions[at] and self._counts[self._places[at]] == 1:
                known.setdefault(self._actions[at], set()).add(rewards[at])
        fitting = set()
        for chosen in combinations(own.tolist() if len(own) <= _MOST_TRIED else (), len(values)):
            paid = dict.fromkeys(own.tolist(), 0 * values[0]) | dict(
                zip(chosen, values, strict=True)
            )
            if all(known.get(self._actions[at], {each}) == {each} for at, each in paid.items()):
                fitting.add(tuple(paid.values()))
        return [*fitting.pop()] if len(fitting) == 1 else None
