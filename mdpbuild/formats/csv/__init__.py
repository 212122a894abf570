"""A table with a row for each transition."""

import os
import re
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from mdpbuild._support.files import decode, open_binary
from mdpbuild._support.tables import TextSheet
from mdpbuild.errors import InputError, warn
from mdpbuild.formats.csv.columns import (
    HEADER,
    amount_column,
    blocks,
    count_known,
    numbers_in,
    places_of,
    refuse_thousands,
)
from mdpbuild.formats.csv.names import Numbering, to_name
from mdpbuild.formats.csv.writing import write
from mdpbuild.formats.listing import Listing, require_room
from mdpbuild.matrices.arrays import Array, inverse, spans
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.matrices.origin import SETTINGS, Origin
from mdpbuild.matrices.states import States
from mdpbuild.model import STAY

__all__ = ["read", "write"]


def read(path: Path, rewards: str | None, exact: bool = False) -> Listing:
    states, actions = Numbering("state"), Numbering("action")
    with open_binary(path) as stream, decode(stream) as text:
        sheet = TextSheet(str(path), text)
        with sheet.blaming():
            sheet.find_header(count_known, HEADER)
            places = places_of(sheet.names)
        name = amount_column(path, places, rewards)
        with sheet.blaming():
            parts, size, rows = [], os.fstat(stream.fileno()).st_size, 0
            marks: set[str] = set()
            for cells, lines in blocks(sheet, places):
                rows += len(lines)
                ahead = max(size / stream.tell(), 1) if stream.seekable() else 1
                _require_room(sheet, round(rows * ahead))
                part = [states.spellings(cells(each)) for each in ("state", "next_state")]
                part += [actions.spellings(cells("action")), np.array(lines)]
                part += [
                    numbers_in(sheet, cells(n), n, lines, exact) for n in ("probability", name)
                ]
                refuse_thousands(sheet, cells("probability"), cells(name), lines, marks)
                parts.append(part)
            if not parts:
                raise InputError("the table has a header, but no rows")
            state, successor, action, line, chance, amount = map(
                np.concatenate, zip(*parts, strict=True)
            )
            del parts
            state, successor = states.settle(sheet, line, state, successor)
            (action,) = actions.settle(sheet, line, action)
            ends = np.flatnonzero(np.bincount(state, minlength=len(states.labels)) == 0)
            _refuse_commented_rows(sheet, states.labels, state, successor, line)
    for note in sheet.notes:
        warn(f"{path}: {note}")
    if unread := [n for at, n in enumerate(sheet.names) if n and at not in places.values()]:
        warn(f"{path}: these columns were ignored: {', '.join(unread):.200}")
    labels: list[Any] = [*states.labels]
    _warn_of_misspelt_ends(path, labels, ends)

    stay = actions.labels.setdefault(STAY, len(actions.labels)) if len(ends) else 0
    one = Fraction(1) if exact else 1
    state, successor = np.append(state, ends), np.append(successor, ends)
    action, line, chance, amount = (
        np.append(each, np.full(len(ends), filler, each.dtype))
        for each, filler in [(action, stay), (line, 0), (chance, one), (amount, 0 * one)]
    )
    order, first = _by_pair(state * len(actions.labels) + action)
    ranks = inverse(in_order := _state_order(labels, state))
    return Listing(
        state_count=len(labels),
        states=States.from_labels([labels[at] for at in in_order.tolist()]),
        actions=[*actions.labels],
        pair_state=ranks[state[order][first]],
        pair_action=action[order][first],
        indptr=np.append(first, len(state)),
        successors=ranks[successor[order]],
        probabilities=chance[order],
        amounts=np.zeros(len(first), amount.dtype),
        transition_amounts=amount[order],
        starts=[int(ranks[state[0]])],
        notes={"objective": "maximize" if name == "reward" else "minimize"},
        origin=Origin(unstated=SETTINGS - ({"maximize"} if name else set())),
        lines=line[order][first],
    )


def _require_room(sheet: TextSheet, rows: int) -> None:
    line, sheet.line = sheet.line, 0
    require_room(entries=3 * rows)
    sheet.line = line


def _by_pair(keys: Array) -> tuple[Any, Array]:
    """An order of the rows that brings those with one key together, and where each key begins."""
    first = np.flatnonzero(np.diff(keys, prepend=-1))
    _, earliest, pair = np.unique(keys[first], return_index=True, return_inverse=True)
    if len(earliest) == len(first):
        return slice(None), first
    runs = np.argsort(earliest[pair], kind="stable")
    order = spans(first[runs], np.diff(first, append=len(keys))[runs])
    return order, np.flatnonzero(np.diff(keys[order], prepend=-1))


def _state_order(labels: list[Any], state: Array) -> Array:
    """Numbers ascend, and other states come as their rows do."""
    is_numbered = all(type(each) is int for each in labels)
    keys = np.array(labels) if is_numbered else np.unique(state, return_index=True)[1]
    return np.argsort(keys)


def _refuse_commented_rows(
    sheet: TextSheet, labels: dict[Label, int], state: Array, successor: Array, line: Array
) -> None:
    """A name may begin with #, so a row that was commented out would make a state of its own."""
    marked = {at: each for each, at in labels.items() if isinstance(each, str) and each[0] in "#%"}
    for at in np.setdiff1d([*marked], successor).astype(int).tolist() if marked else ():
        if (rest := marked[at].lstrip("#%")) and to_name(
            rest.strip('"') or rest, "state"
        ) in labels:
            sheet.line = line[(state == at).argmax()]
            raise InputError(f"if this row is a comment, put a space after its {marked[at][0]}")


def _warn_of_misspelt_ends(path: Path, labels: list[Any], ends: Array) -> None:
    def likeness(label: Label) -> object:
        try:
            return float(str(label).replace(",", "."))
        except ValueError:
            return re.sub(r"[\s_()\[\]]", "", label_text(label)).casefold()

    if not len(ends) or not any(isinstance(each, str) for each in labels):
        return
    alike = {likeness(labels[at]): labels[at] for at in ends.tolist()}
    for at in np.delete(np.arange(len(labels)), ends).tolist():
        if (key := likeness(labels[at])) in alike:
            warn(
                f"{path}: state {alike[key]!r:.60} has no rows, so it is an end. Is it meant to be "
                f"{labels[at]!r:.60}?"
            )
            return
