"""A table with a row for each transition."""

import os
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from mdpbuild._support.cells import to_number
from mdpbuild._support.files import decode, open_binary
from mdpbuild._support.tables import TextSheet
from mdpbuild.errors import InputError, warn
from mdpbuild.formats.csv.columns import (
    amount_column,
    blocks,
    find_columns,
    flags_in,
    numbers_in,
    refuse_thousands,
)
from mdpbuild.formats.csv.ends import ends_text, first_to_go_on, refuse_misspelt_states
from mdpbuild.formats.csv.names import Numbering, to_name
from mdpbuild.formats.csv.writing import write
from mdpbuild.formats.listing import Listing, require_room
from mdpbuild.formats.notes import Notes
from mdpbuild.formats.options import LIKE_A_DISCOUNT, Reading
from mdpbuild.matrices.arrays import Array, inverse, spans
from mdpbuild.matrices.labels import Label
from mdpbuild.matrices.origin import SETTINGS, Origin
from mdpbuild.matrices.states import States
from mdpbuild.model import STAY

__all__ = ["read", "write"]


def read(path: Path, reading: Reading, exact: bool = False) -> Listing:
    states, actions = Numbering("state"), Numbering("action")
    with open_binary(path) as stream, decode(stream) as text:
        sheet = TextSheet(str(path), text)
        with sheet.blaming():
            places, named_roles = find_columns(sheet, reading)
        name = amount_column(path, places, reading)
        unread = [at for at, each in enumerate(sheet.names) if each and at not in places.values()]
        for at in unread:
            if LIKE_A_DISCOUNT.fullmatch(sheet.names[at]):
                places.setdefault("discount", at)
        with sheet.blaming():
            parts, size, rows = [], os.fstat(stream.fileno()).st_size, 0
            marks: set[str] = set()
            discounts: set[str] = set()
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
                part.append(flags_in(cells("terminal" if "terminal" in places else "")))
                if "discount" in places:
                    discounts.update(cells("discount"))
                parts.append(part)
            if not parts:
                raise InputError("the table has a header, but no rows")
            state, successor, action, line, chance, amount, is_last = map(
                np.concatenate, zip(*parts, strict=True)
            )
            del parts
            state, successor = states.settle(sheet, line, state, successor)
            (action,) = actions.settle(sheet, line, action)
            ends = np.flatnonzero(np.bincount(state, minlength=len(states.labels)) == 0)
            _refuse_commented_rows(sheet, states.labels, state, successor, line)
            labels: list[Any] = [*states.labels]
            refuse_misspelt_states(labels, state, successor, line, ends)
            notes: Notes = {"objective": "maximize" if name == "reward" else "minimize"}
            if "discount" in named_roles:
                notes["discount"] = _one_discount(discounts)
            elif discounts:
                reading.refuse_unread_discount(sheet.names[places["discount"]], _least(discounts))
            if (row := first_to_go_on(is_last, state, successor, amount)) is not None:
                sheet.line = line[row]
                raise InputError(
                    f"the column {sheet.names[places['terminal']]} says that a run ends here, but "
                    f"state {labels[successor[row]]!r:.60} has rows that go on. Lead this row to a "
                    "state without rows, or ignore that column with --names terminal=."
                )
    for note in sheet.notes:
        warn(f"{path}: {note}")
    if unread:
        ignored = ", ".join(sheet.names[at] for at in unread)
        warn(f"{path}: these columns were ignored: {ignored:.200}")
    if len(ends):
        warn(f"{path}: {ends_text(labels, ends)}")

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
        notes=notes,
        origin=Origin(
            unstated=SETTINGS - ({"maximize"} if name else set()), named_roles=named_roles
        ),
        lines=line[order][first],
    )


def _one_discount(cells: set[str]) -> float | None:
    numbers = {to_number(cell, "discount")[1] for cell in cells if cell.strip()}
    if len(numbers) != 1:
        raise InputError("the column of the discount must hold one number, the same in every row")
    return numbers.pop()


def _least(cells: set[str]) -> float:
    """The least number among `cells` and 1."""
    least = 1.0
    for cell in cells:
        with suppress(InputError):
            if (number := to_number(cell, "discount")[1]) is not None:
                least = min(least, number)
    return least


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
