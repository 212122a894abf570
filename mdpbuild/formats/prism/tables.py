"""The shape that all of PRISM's explicit files share, and the one that holds the transitions."""

import math
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mdpbuild.errors import InputError
from mdpbuild.formats.kinds import PACKED, unpacked_name
from mdpbuild.formats.lines import Lines, blocks, whole, without_comment
from mdpbuild.formats.listing import ONLY_MDPS, Listing, blaming, require_promised, require_room
from mdpbuild.formats.names import read_name
from mdpbuild.matrices.arrays import Array

_NO_CHANCE = re.compile(r"\d+\s+\d+\s+\d+(\s+(?!nan|inf)[a-z_]\w*)?", re.IGNORECASE)
_KIND = re.compile(r"#\s*Transitions\s*\((\w+)\)")


class Part(NamedTuple):
    """A file, or the lines from `first` up to `stop` of a file that holds several."""

    path: Path
    first: int = 1
    stop: float = math.inf

    def blocks(self) -> Iterator[Lines]:
        for lines in blocks(self.path):
            yield lines.where((lines.numbers >= self.first) & (lines.numbers < self.stop))
            if len(lines) and lines.numbers[-1] >= self.stop:
                return


class Table:
    """Comments, one header line, and a body that is read on demand."""

    def __init__(self, part: Part) -> None:
        self.part = part
        self.path = part.path
        self._blocks = part.blocks()
        self.comments: list[tuple[str, str]] = []  # The text and the place of each.
        for lines in self._blocks:
            end = int(np.append(lines.is_comment, False).argmin())  # Where the comments end.
            self.comments += [(lines.texts[line], lines.place(line)) for line in range(end)]
            with blaming(self.path):
                require_room(other_bytes=400 * len(self.comments))
            if end < len(lines):
                self.header = without_comment(lines.texts[end])
                self.place = lines.place(end)
                self._rest = lines.where(np.arange(len(lines)) > end)
                return
        place = part.path if part.first == 1 else f"{part.path}, line {part.first}"
        raise InputError(f"{place}: it has no header line, so it is empty or cut off")

    @property
    def is_chain(self) -> bool:
        """Whether its transitions are those of a Markov chain, whose lines name no choice."""
        return len(self.header.split()) == 2

    def bad_header(self, form: str) -> InputError:
        return InputError(f"{self.place}: expected {form}, not {self.header[:60]!r}")

    def counts(self, *names: str) -> list[int]:
        try:
            counts = [whole(field) for field in self.header.split()]
        except ValueError:
            counts = []
        if len(counts) != len(names) or min(counts) < 0:
            raise self.bad_header(f"the counts '{' '.join(names)}'")
        return counts

    def body(self) -> Iterator[Lines]:
        for block in chain([self._rest], self._blocks):
            lines = block.where(~block.is_comment)
            if len(lines):
                yield lines


def beside(path: Path, suffix: str) -> Path | None:
    """The file with the same stem and another suffix, if there is one. It may be compressed.

    One that is compressed as `path` is comes first, since others may be of an earlier export.
    """
    endings = (path.name.removeprefix(unpacked_name(path).name), "", *PACKED)
    names = (each + packed for packed in endings for each in (suffix, suffix.upper()))
    candidates = (path.with_name(unpacked_name(path).stem + name) for name in names)
    return next((each for each in candidates if each.is_file()), None)


def transition_columns(
    lines: Lines, is_chain: bool, last: str, exact: bool, named: bool = False
) -> tuple[Array, Array]:
    """Each line's state, choice and successor, and the number that `last` describes."""
    if not is_chain:
        return lines.columns(f"'state choice successor {last}'", 3, exact, named=named)
    wholes, numbers = lines.columns(f"'state successor {last}'", 2, exact, named=named)
    return np.insert(wholes, 1, 0, axis=1), numbers


def require_states(lines: Lines, states: Array, count: int) -> None:
    outside = (states < 0) | (states >= count)
    if outside.any():
        line = int(outside.argmax())
        raise lines.error(line, f"state {states[line]} is not one of the {count:,} in the header")


def read_transitions(table: Table, exact: bool) -> Listing:
    """The model in a `.tra` file, with amounts of 0."""
    _require_readable(table)
    pair_count = None
    if table.is_chain:
        state_count, entry_count = table.counts("states", "transitions")
    else:
        state_count, pair_count, entry_count = table.counts("states", "choices", "transitions")
    actions: dict[str, int] = {}
    pairs = [np.zeros((0, 4), np.int64)]  # State, action, first entry and line.
    successors = [np.zeros(0, np.int64)]
    probabilities = [np.zeros(0, object if exact else float)]
    starts: list[int] = []
    last = np.array([[-1, 0]])  # The state and the choice of the line before a block.
    entries = 0
    choices = 0
    for block in table.body():
        lines = _without_starts(block, starts, state_count)
        if not (entries or table.is_chain) and len(lines) and _NO_CHANCE.fullmatch(lines.texts[0]):
            raise lines.error(0, f"this line has no probability, as in an LTS, and {ONLY_MDPS}")
        wholes, chances = transition_columns(
            lines, table.is_chain, "probability [action]", exact, named=True
        )
        require_states(lines, wholes[:, 0], state_count)
        require_states(lines, wholes[:, 2], state_count)
        first = _first_lines(lines, wholes[:, :2], last)
        names = ("" if table.is_chain else _action_name(lines, line) for line in first.tolist())
        action = np.array([actions.setdefault(name, len(actions)) for name in names], np.int64)
        pairs.append(
            np.column_stack([wholes[first, 0], action, entries + first, lines.numbers[first]])
        )
        successors.append(wholes[:, 2].copy())
        probabilities.append(chances)
        last = wholes[-1:, :2] if len(lines) else last
        entries += len(lines)
        choices += len(first)
        with blaming(table.path):
            require_room(pairs=choices, entries=entries)
    require_promised(table.place, "transitions", entry_count, entries)
    if pair_count is not None:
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
        starts=starts,
        lines=numbers,
    )


def chain_actions(part: Part) -> list[str]:
    """The name of the action on each line of a chain, which few readings need."""
    texts = (without_comment(text) for lines in Table(part).body() for text in lines.texts)
    return [" ".join(text.split()[3:]) for text in texts if not text.startswith("-")]


def _require_readable(table: Table) -> None:
    if table.header.lower() in ("mdp", "dtmc", "ctmc", "ma"):
        raise InputError(f"{table.place}: this is Storm's own .tra. Have Storm write drn or umb.")
    for text, place in table.comments:
        kind = _KIND.fullmatch(text)
        if kind and kind[1].upper() not in ("MDP", "DTMC"):
            raise InputError(f"{place}: this model is of the type {kind[1]}, and {ONLY_MDPS}")
    if re.fullmatch(r"(\d+\s+){3}\d+", table.header):
        raise InputError(f"{table.place}: four counts are those of a POMDP, and {ONLY_MDPS}")


def _without_starts(lines: Lines, starts: list[int], state_count: int) -> Lines:
    """A line such as `- - 3 -` names a start state, which this adds to `starts`."""
    is_start = np.zeros(len(lines), bool)
    for line in np.flatnonzero(lines.initials == "-").tolist():
        if found := re.fullmatch(r"(?:-\s+){1,2}(\d{1,18})\s+-", lines.texts[line]):
            if int(found[1]) >= state_count:
                raise lines.expected(line, f"one of the {state_count:,} states")
            is_start[line] = True
            starts.append(int(found[1]))
    return lines.where(~is_start)


def _first_lines(lines: Lines, keys: Array, last: Array) -> Array:
    """Where choices begin, given each line's state and choice and those of the line before."""
    state_step, choice_step = np.diff(keys, axis=0, prepend=last).T
    in_order = np.where(state_step > 0, keys[:, 1] == 0, (choice_step == 0) | (choice_step == 1))
    in_order &= state_step >= 0
    if not in_order.all():
        cause = "states must ascend, and the choices of each must count up from 0"
        raise lines.error(int(in_order.argmin()), cause)
    return np.flatnonzero(state_step | choice_step)


def _action_name(lines: Lines, line: int) -> str:
    return " ".join(without_comment(lines.texts[line]).split()[4:])
