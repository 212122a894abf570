"""The columns of a table of transitions, and the numbers in them."""

import re
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from mdpbuild._support.cells import to_number
from mdpbuild._support.numerals import to_fraction
from mdpbuild._support.tables import TextSheet
from mdpbuild.errors import InputError
from mdpbuild.formats.kinds import NO_REWARDS
from mdpbuild.formats.listing import choose_rewards
from mdpbuild.matrices.arrays import Array

_SPELLINGS = {
    "state": ("state", "from", "idstatefrom"),
    "action": ("action", "idaction"),
    "next_state": ("nextstate", "to", "idstateto"),
    "probability": ("probability", "prob"),
    "cost": ("cost",),
    "reward": ("reward",),
}
_ROLES = {spelling: role for role, each in _SPELLINGS.items() for spelling in each}
NEEDED = ("state", "action", "next_state", "probability")
HEADER = (
    "the columns state, action, next_state, probability, and cost or reward. "
    "If it holds a solver's answers, give it with --candidate."
)
_BLOCK_ROWS = 2**13
_PERHAPS_THOUSANDS = re.compile(r"\s*[-+]?[1-9]\d{0,2}([.,])\d{3}\s*")
_DECIMAL_MARK = re.compile(r"(?m)^ *[-+]?(?:0?|\d{4,})([.,])\d|([.,])(?:\d\d?|\d{4,})(?!\d)")


def _role(name: str) -> str | None:
    return _ROLES.get(re.sub(r"[\W_]", "", name).casefold())


def count_known(names: list[str]) -> int:
    roles = [*filter(None, map(_role, names))]
    return len(roles) if {*NEEDED} <= {*roles} else 0


def places_of(names: list[str]) -> dict[str, int]:
    places: dict[str, int] = {}
    for column, name in enumerate(names):
        if (role := _role(name)) and places.setdefault(role, column) != column:
            raise InputError(
                f"the columns {names[places[role]]!r} and {name!r} are both the {role}"
            )
    return places


def amount_column(path: Path, places: dict[str, int], rewards: str | None) -> str:
    names = [each for each in ("cost", "reward") if each in places]
    if not names and rewards != NO_REWARDS:
        raise InputError(f"{path}: it needs a column called cost or reward")
    chosen = choose_rewards(path, names, rewards)
    return "" if chosen is None else names[chosen]


def blocks(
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


def numbers_in(
    sheet: TextSheet, cells: list[str], name: str, lines: list[int], exact: bool
) -> Array:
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


def refuse_thousands(
    sheet: TextSheet, chances: list[str], amounts: list[str], lines: list[int], marks: set[str]
) -> None:
    """`1,200` is a decimal only if the table's other numbers show its mark, which joins `marks`."""
    text = "\n".join(chances + amounts)
    if "," not in text and "," not in marks:
        return
    marks.update(map("".join, _DECIMAL_MARK.findall(text)))
    for line, cell in zip(lines, amounts, strict=True):
        if (found := _PERHAPS_THOUSANDS.fullmatch(cell)) and (marks or {"."}) != {found[1]}:
            sheet.line = line
            raise InputError(
                f"{cell.strip()} can be read in two ways. Write numbers without marks for "
                "thousands."
            )
