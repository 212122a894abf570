"""The ends of a table of transitions, which are the states without rows, and slips that make one.

A misspelt state is a new state. It shows as an end, as a state that nothing leads to, or as both.
"""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array, sorted_distinct
from mdpbuild.matrices.labels import Label, label_text

_LISTED_ENDS = 20
_FEWEST_LETTERS = 3  # Shorter names, such as A and B, are all one slip apart.
_LONGEST_NAME = 100
_MOST_COMPARED = 10**5  # Pairs of names. A table with more was not typed by hand.
_RENAME = "If they are one state, spell them alike. If not, give them names that differ more."


def ends_text(labels: Sequence[Label], ends: Array) -> str:
    listed = ", ".join(label_text(labels[at]) for at in ends[:_LISTED_ENDS].tolist())
    if len(ends) > _LISTED_ENDS:
        listed += f" and {len(ends) - _LISTED_ENDS:,} more"
    return f"states without rows are ends, where nothing more is paid or earned: {listed}"


def refuse_misspelt_states(
    labels: Sequence[Label], state: Array, successor: Array, line: Array, ends: Array
) -> None:
    """Row k leads from `state[k]` to `successor[k]`, which are positions in `labels`."""
    if all(isinstance(label, int) for label in labels):
        return

    def shown(at: int) -> str:
        first = line[((state == at) | (successor == at)).argmax()]
        return f"{label_text(labels[at])!r:.60} (line {first})"

    texts = [label_text(label) for label in labels]
    plain = [_plain(text) for text in texts]
    with_rows = {plain[at]: at for at in sorted_distinct(state).tolist()}
    for end in ends.tolist():
        if plain[end] in with_rows:
            twin = with_rows[plain[end]]
            raise InputError(f"state {shown(end)} has no rows, but {shown(twin)} has. {_RENAME}")

    unreachable = _unreachable(len(labels), state, successor)
    by_case = defaultdict(list)
    for at, text in enumerate(texts):
        by_case[text.casefold()].append(at)
    for at in unreachable:
        for twin in by_case[texts[at].casefold()]:
            if twin != at:
                raise InputError(
                    f"state {shown(at)} cannot be reached, and its name differs from "
                    f"{shown(twin)} only by case. {_RENAME}"
                )

    stranded = {plain[at]: at for at in unreachable if plain[at] in with_rows}
    ending = {plain[at]: at for at in ends.tolist()}
    for name, end_name in _similar(list(stranded), list(ending)):
        raise InputError(
            f"state {shown(stranded[name])} cannot be reached, and {shown(ending[end_name])} has "
            f"no rows. {_RENAME}"
        )


def _plain(text: str) -> str:
    """A name without its case, spaces and brackets, or a number in one spelling."""
    if re.fullmatch(r"-?\d{1,12}([.,]\d+)?", text):
        return repr(float(text.replace(",", ".")))
    return re.sub(r"[\s_()\[\]]", "", text).casefold()


def _unreachable(count: int, state: Array, successor: Array) -> list[int]:
    """The states to which no rows lead from the start, which is the first row's state."""
    graph = sparse.csr_array((np.ones(len(state), bool), (state, successor)), (count, count))
    reached = csgraph.breadth_first_order(graph, state[0], return_predecessors=False)
    return np.setdiff1d(np.arange(count), reached).tolist()


def _similar(names: list[str], others: list[str]) -> Iterator[tuple[str, str]]:
    """The pairs that are one slip of the keys apart, or that have most letters in common."""
    names = [name for name in names if len(name) <= _LONGEST_NAME]
    others = [name for name in others if len(name) <= _LONGEST_NAME]
    if not (names and others):
        return
    # After one slip, two names are equal once a letter is dropped from one of them, or from each.
    by_remainder = defaultdict(list)
    for other in others:
        for remainder in _remainders(other):
            by_remainder[remainder].append(other)
    for name in names:
        near = [other for remainder in _remainders(name) for other in by_remainder[remainder]]
        if len(names) * len(others) <= _MOST_COMPARED:
            near += difflib.get_close_matches(name, others, len(others), cutoff=0.8)
        for other in near:
            if _may_be_misspelt(name, other):
                yield name, other


def _remainders(name: str) -> list[str]:
    return [name, *(name[:at] + name[at + 1 :] for at in range(len(name)))]


def _may_be_misspelt(name: str, other: str) -> bool:
    """Names with different numbers in them, such as room1 and room2, are meant to differ."""
    numbers = re.findall(r"-?\d+", name)
    other_numbers = re.findall(r"-?\d+", other)
    if numbers and other_numbers and numbers != other_numbers:
        return False
    return max(sum(map(str.isalpha, each)) for each in (name, other)) >= _FEWEST_LETTERS


def first_to_go_on(is_last: Array, state: Array, successor: Array, amount: Array) -> int | None:
    """The first row that is flagged as the last of a run, though more is paid after it."""
    is_active = (state != successor) | (amount != 0)
    goes_on = is_last & np.isin(successor, state[is_active])
    return int(goes_on.argmax()) if goes_on.any() else None
