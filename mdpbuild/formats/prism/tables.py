"""The shape that all of PRISM's explicit files share, and the one that holds the transitions."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from mdpbuild.errors import InputError
from mdpbuild.formats.lines import Lines, blocks, whole, without_comment
from mdpbuild.formats.listing import Listing, blaming, require_promised, require_room
from mdpbuild.formats.names import read_name
from mdpbuild.matrices.arrays import Array


class Table:
    """Comments, one header line, and a body that is read on demand."""

    def __init__(self, path: Path) -> None:
        self.path, self._blocks = path, blocks(path)
        self.comments: list[tuple[str, str]] = []  # The text and the place of each.
        for lines in self._blocks:
            end = int(np.append(lines.is_comment, False).argmin())
            self.comments += [(lines.texts[line], lines.place(line)) for line in range(end)]
            if end < len(lines):
                self.header, self.place = without_comment(lines.texts[end]), lines.place(end)
                self._rest = lines.where(np.arange(len(lines)) > end)
                return
        raise InputError(f"{path}: it has no header line, so it is empty or cut off")

    def bad_header(self, form: str) -> InputError:
        return InputError(f"{self.place}: expected {form}, not {self.header[:60]!r}")

    def counts(self, *names: str) -> list[int]:
        try:
            counts = [whole(field) for field in self.header.split()]
        except ValueError:
            counts = []
        if len(counts) != len(names) or min(counts) < 0:
            raise self.bad_header(f"the counts '{' '.join(names)}' of an MDP")
        return counts

    def body(self) -> Iterator[Lines]:
        for block in chain([self._rest], self._blocks):
            if len(lines := block.where(~block.is_comment)):
                yield lines


def beside(path: Path, suffix: str) -> Path | None:
    """The file with the same stem and another suffix, if there is one."""
    candidates = (path.with_suffix(each) for each in (suffix, suffix.upper()))
    return next((each for each in candidates if each.is_file()), None)


def require_states(lines: Lines, states: Array, count: int) -> None:
    if (outside := (states < 0) | (states >= count)).any():
        line = int(outside.argmax())
        raise lines.error(line, f"state {states[line]} is not one of the {count:,} in the header")


def read_transitions(table: Table, exact: bool) -> Listing:
    """The model in a `.tra` file, with amounts of 0."""
    if table.header.lower() in ("mdp", "dtmc"):
        raise InputError(f"{table.place}: this is Storm's own .tra. Have Storm write drn or umb.")
    state_count, pair_count, entry_count = table.counts("states", "choices", "transitions")
    actions: dict[str, int] = {}
    pairs = [np.zeros((0, 4), np.int64)]  # State, action, first entry and line.
    successors, probabilities = [np.zeros(0, np.int64)], [np.zeros(0, object if exact else float)]
    last, entries, choices = np.array([[-1, 0]]), 0, 0
    for lines in table.body():
        form = "'state choice successor probability [action]'"
        wholes, chances = lines.columns(form, 3, exact, named=True)
        require_states(lines, wholes[:, 0], state_count)
        require_states(lines, wholes[:, 2], state_count)
        first = _first_lines(lines, wholes[:, :2], last)
        names = (_action_name(lines, line) for line in first.tolist())
        action = np.array([actions.setdefault(name, len(actions)) for name in names], np.int64)
        pairs.append(
            np.column_stack([wholes[first, 0], action, entries + first, lines.numbers[first]])
        )
        successors.append(wholes[:, 2].copy())
        probabilities.append(chances)
        last, entries, choices = wholes[-1:, :2], entries + len(lines), choices + len(first)
        with blaming(table.path):
            require_room(pairs=choices, entries=entries)
    require_promised(table.place, "transitions", entry_count, entries)
    require_promised(table.place, "choices", pair_count, choices)
    state, action, first, numbers = np.concatenate(pairs).T
    return Listing(
        state_count=state_count,
        actions=[read_name(name) for name in actions],
        pair_state=state,
        pair_action=action,
        indptr=np.append(first, entries),
        successors=np.concatenate(successors),
        probabilities=np.concatenate(probabilities),
        amounts=np.zeros(choices, object if exact else float),
        lines=numbers,
    )


def _first_lines(lines: Lines, keys: Array, last: Array) -> Array:
    """Where choices begin, given each line's state and choice and those of the line before."""
    state_step, choice_step = np.diff(keys, axis=0, prepend=last).T
    in_order = np.where(state_step > 0, keys[:, 1] == 0, (choice_step == 0) | (choice_step == 1))
    if not (in_order := in_order & (state_step >= 0)).all():
        cause = "states must ascend, and the choices of each must count up from 0"
        raise lines.error(int(in_order.argmin()), cause)
    return np.flatnonzero(state_step | choice_step)


def _action_name(lines: Lines, line: int) -> str:
    return " ".join(without_comment(lines.texts[line]).split()[4:])
