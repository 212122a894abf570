"""A table with a row for each transition."""

import csv
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from itertools import count, islice
from pathlib import Path
from typing import Any

import numpy as np

from mdpbuild._support.cells import to_number, unguarded
from mdpbuild._support.files import atomic_write, decode, open_binary, spreadsheet_text
from mdpbuild._support.numerals import to_fraction
from mdpbuild._support.tables import TextSheet, require_decoded
from mdpbuild.errors import InputError, warn
from mdpbuild.formats.kinds import NO_REWARDS
from mdpbuild.formats.listing import Listing, choose_rewards, require_room
from mdpbuild.formats.writing import amount_name, own_amounts, pair_blocks, spelled
from mdpbuild.matrices.arrays import Array, spans
from mdpbuild.matrices.labels import Label, label_text, parse_state, spelt_plainly, without_numpy
from mdpbuild.matrices.origin import SETTINGS, Origin
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP, Flat
from mdpbuild.model import STAY

_SPELLINGS = {
    "state": ("state", "from", "idstatefrom"),
    "action": ("action", "idaction"),
    "next_state": ("nextstate", "to", "idstateto"),
    "probability": ("probability", "prob"),
    "cost": ("cost",),
    "reward": ("reward",),
}
_ROLES = {spelling: role for role, each in _SPELLINGS.items() for spelling in each}
_NEEDED = ("state", "action", "next_state", "probability")
_HEADER = (
    "the columns state, action, next_state, probability, and cost or reward. "
    "If it holds a solver's answers, give it with --candidate."
)
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,99})(\.0+)?", re.ASCII)
_WHOLES = re.compile(r"\((-?\d{1,18}, ?)+-?\d{1,18}\)")
_REAL = re.compile(r"-?(0|[1-9]\d*)((\.\d+)?(e[+-]?\d\d?)?|/[1-9]\d*)")
_BLOCK_ROWS = 2**13


def write(mdp: MDP, flat: Flat, path: Path) -> list[Path]:
    """The start's rows come first."""
    states, actions = _names(mdp.states, "state", path), _names(mdp.actions, "action", path)
    amounts, is_start = own_amounts(mdp, flat), flat.pair_state == mdp.starts[0]

    def rows(pairs: Array, matrix: Any) -> Iterator[tuple[str, ...]]:
        pairs = pairs.repeat(np.diff(matrix.indptr))
        named = states[flat.pair_state[pairs]], actions[flat.pair_action[pairs]]
        numbers = spelled(matrix.data), spelled(amounts[pairs])
        return zip(*named, states[matrix.indices], *numbers, strict=True)

    with atomic_write(path) as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow([*_NEEDED, amount_name(mdp.maximize)])
        writer.writerows(rows(first := np.flatnonzero(is_start), flat.matrix[first]))
        for block, matrix in pair_blocks(flat):
            others = np.flatnonzero(~is_start[block])
            writer.writerows(rows(block.start + others, matrix[others]))
    if lost := _not_held(mdp):
        warn(f"{path}: a table does not hold {', '.join(lost)}. Use npz to keep the whole model.")
    return [path]


def _not_held(mdp: MDP) -> list[str]:
    unnamed = States.from_labels([spelt_plainly(mdp.states[0])]).variables
    parts = {
        f"the discount of {float(mdp.discount)!r}": mdp.discount != 1,
        f"the horizon of {mdp.horizon}": mdp.horizon is not None,
        "the terminal values": mdp.terminal_values is not None and mdp.terminal_values.any(),
        "the stages per unit of time": mdp.stage_rate is not None,
        "the depth to which it was built": mdp.reach is not None,
        "the starts after the first": len(mdp.starts) > 1,
        "the labels": mdp.marks,
        "the names of the variables": mdp.states.variables not in ((), unnamed),
    }
    return [name for name, is_there in parts.items() if is_there]


def _names(labels: Sequence[Label], kind: str, path: Path) -> Array:
    """The cell for each label, once it is known that they will be told apart when read."""
    cells, seen, changed = [], dict[Label, Label](), []
    for label in labels:
        cells.append(cell := spreadsheet_text(label_text(label)))
        is_unfit = re.match(r"\s*([#%](\s|$)|$)", cell) or re.search("[\0\r]", cell)
        if is_unfit or seen.setdefault(back := _label(cell, kind), label) != label:
            raise InputError(
                f"{path}: in a table, the {kind} {label!r:.60} would read as another one or as "
                "none. Rename it, or use npz."
            )
        if back != spelt_plainly(label):
            changed.append(f"the {kind} {label!r:.60} will be read back as {back!r:.60}")
    if changed:
        warn(f"{path}: {changed[0]}")
    return np.array(cells, object)


def _label(cell: str, kind: str) -> Label:
    """A whole number, a tuple in brackets, or text. An action may be any number."""
    if whole := _WHOLE.fullmatch(text := cell.strip()):
        return int(whole[1])
    if _WHOLES.fullmatch(text):
        return tuple(map(int, text[1:-1].split(",")))
    require_decoded(text)
    if not text:
        raise InputError(f"a cell for the {kind} is empty")
    if (plain := without_numpy(text)) != text:
        return _label(plain, kind)
    is_tuple = text.startswith("(") and text.endswith(")")
    label = parse_state(text, ((),)) if is_tuple else unguarded(text)
    return _with_numbers(label) if kind == "action" else label


def _with_numbers(label: Any) -> Label:
    if isinstance(label, tuple):
        return tuple(map(_with_numbers, label))
    if isinstance(label, str) and len(label) < 100 and _REAL.fullmatch(label):
        return Fraction(label) if "/" in label else float(label)
    return label


class _Numbering:
    """Numbers the states or the actions of a table as they come, however each is spelt."""

    def __init__(self, kind: str) -> None:
        self.labels: dict[Label, int] = {}
        self._kind, self._spellings = kind, defaultdict[str, int](count().__next__)

    def spellings(self, cells: list[str]) -> Array:
        return np.fromiter(map(self._spellings.__getitem__, cells), np.int32, len(cells))

    def settle(self, sheet: TextSheet, lines: Array, *columns: Array) -> list[Array]:
        """`columns` of spellings as the numbers of labels."""
        numbers: list[int] = []
        try:
            for cell in self._spellings:
                numbers.append(self.labels.setdefault(_label(cell, self._kind), len(self.labels)))
        except InputError:
            sheet.line = lines[np.any(np.equal(columns, len(numbers)), axis=0).argmax()]
            raise
        return [np.array(numbers, np.int32)[each] for each in columns]


def read(path: Path, rewards: str | None, exact: bool = False) -> Listing:
    states, actions = _Numbering("state"), _Numbering("action")
    with open_binary(path) as stream, decode(stream) as text:
        sheet = TextSheet(str(path), text)
        with sheet.blaming():
            sheet.find_header(_count_known, _HEADER)
            places = _places(sheet.names)
        name = _amount_column(path, places, rewards)
        with sheet.blaming():
            parts, size, rows = [], os.fstat(stream.fileno()).st_size, 0
            for cells, lines in _blocks(sheet, places):
                rows += len(lines)
                ahead = max(size / stream.tell(), 1) if stream.seekable() else 1
                _require_room(sheet, round(rows * ahead))
                part = [states.spellings(cells(each)) for each in ("state", "next_state")]
                part += [actions.spellings(cells("action")), np.array(lines)]
                part += [_numbers(sheet, cells(n), n, lines, exact) for n in ("probability", name)]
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
    ranks = _ranks(labels, state)
    return Listing(
        state_count=len(labels),
        states=States.from_labels([labels[at] for at in np.argsort(ranks).tolist()]),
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


def _role(name: str) -> str | None:
    return _ROLES.get(re.sub(r"[\W_]", "", name).casefold())


def _count_known(names: list[str]) -> int:
    roles = [*filter(None, map(_role, names))]
    return len(roles) if {*_NEEDED} <= {*roles} else 0


def _places(names: list[str]) -> dict[str, int]:
    places: dict[str, int] = {}
    for column, name in enumerate(names):
        if (role := _role(name)) and places.setdefault(role, column) != column:
            raise InputError(
                f"the columns {names[places[role]]!r} and {name!r} are both the {role}"
            )
    return places


def _amount_column(path: Path, places: dict[str, int], rewards: str | None) -> str:
    names = [each for each in ("cost", "reward") if each in places]
    if not names and rewards != NO_REWARDS:
        raise InputError(f"{path}: it needs a column called cost or reward")
    chosen = choose_rewards(path, names, rewards)
    return "" if chosen is None else names[chosen]


def _blocks(
    sheet: TextSheet, places: dict[str, int]
) -> Iterator[tuple[Callable[[str], list[str]], list[int]]]:
    """Some rows at a time: a function that gives the cells of a column, and their lines."""
    rows, width = sheet.rows((), max(places.values()) + 1), len(sheet.names)
    cells, lines = list[str](), list[int]()

    def column(role: str) -> list[str]:
        return cells[places[role] :: width] if role else ["0"] * len(lines)

    while True:
        for row in islice(rows, _BLOCK_ROWS):
            cells += row
            lines.append(sheet.line)
        if not lines:
            return
        yield column, lines
        del cells[:], lines[:]


def _require_room(sheet: TextSheet, rows: int) -> None:
    line, sheet.line = sheet.line, 0
    require_room(entries=3 * rows)
    sheet.line = line


def _numbers(sheet: TextSheet, cells: list[str], name: str, lines: list[int], exact: bool) -> Array:
    least, most = (0, 1 + 1e-6) if name == "probability" else (-1e308, 1e308)
    try:
        numbers = np.fromiter(map(float, cells), float, len(cells))
        if not exact and least <= numbers.min() <= numbers.max() <= most:
            return numbers
    except ValueError:
        pass
    known, last = dict[str, Any](), sheet.line
    for sheet.line, cell in zip(lines, cells, strict=True):
        if cell not in known:
            plain, number = to_number(cell, name)
            if number is None or not least <= number <= most:
                form = "from 0 to 1" if name == "probability" else "a finite number"
                raise InputError(f"the {name} must be {form}, not {cell.strip()!r:.60}")
            known[cell] = to_fraction(plain or cell.replace(",", ".")) if exact else number
    sheet.line = last
    return np.array([known[cell] for cell in cells], object if exact else float)


def _by_pair(keys: Array) -> tuple[Any, Array]:
    """An order of the rows that brings those with one key together, and where each key begins."""
    first = np.flatnonzero(np.diff(keys, prepend=-1))
    _, earliest, pair = np.unique(keys[first], return_index=True, return_inverse=True)
    if len(earliest) == len(first):
        return slice(None), first
    runs = np.argsort(earliest[pair], kind="stable")
    order = spans(first[runs], np.diff(first, append=len(keys))[runs])
    return order, np.flatnonzero(np.diff(keys[order], prepend=-1))


def _ranks(labels: list[Any], state: Array) -> Array:
    """Each state's position. Numbers ascend, and other states come as their rows do."""
    is_numbered = all(type(each) is int for each in labels)
    keys = np.array(labels) if is_numbered else np.unique(state, return_index=True)[1]
    return np.argsort(np.argsort(keys))


def _refuse_commented_rows(
    sheet: TextSheet, labels: dict[Label, int], state: Array, successor: Array, line: Array
) -> None:
    """A name may begin with #, so a row that was commented out would make a state of its own."""
    marked = {at: each for each, at in labels.items() if isinstance(each, str) and each[0] in "#%"}
    for at in np.setdiff1d([*marked], successor).astype(int).tolist() if marked else ():
        if (rest := marked[at].lstrip("#%")) and _label(rest.strip('"') or rest, "state") in labels:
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
