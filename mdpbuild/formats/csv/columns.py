"""The columns of a table of transitions, and the numbers in them."""

import re
from collections.abc import Callable, Iterator
from functools import partial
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
from mdpbuild.formats.options import Names, Reading, is_numbered, position_of, without_numbers
from mdpbuild.matrices.arrays import Array

_SPELLINGS = {
    "state": ("state", "from", "fromstate", "statefrom", "currentstate", "idstatefrom"),
    "action": ("action", "idaction"),
    "next_state": ("nextstate", "to", "tostate", "stateto", "idstateto"),
    "probability": ("probability", "prob"),
    "cost": ("cost",),
    "reward": ("reward",),
    "terminal": ("done", "terminal", "terminated", "isdone", "isterminal"),
    "discount": (),
}
_ROLES = {spelling: role for role, each in _SPELLINGS.items() for spelling in each}
NEEDED = ("state", "action", "next_state", "probability")
OPTIONAL = ("terminal", "discount")
_HEADER = (
    "the columns state, action, next_state, probability, and cost or reward. If they have other "
    "names, or only numbers, say which is which, as in --names state=x,action=2. "
    "If it holds a solver's answers, give it with --candidate."
)
_FALSE = re.compile(r"|0([.,]0*)?|f|false|n|no|na|nan", re.IGNORECASE)
_BLOCK_ROWS = 2**13
_PERHAPS_THOUSANDS = re.compile(r"\s*[-+]?[1-9]\d{0,2}([.,])\d{3}\s*")
# A mark that cannot part thousands, for the number of digits before it or after it.
_DECIMAL_MARK = re.compile(r"(?m)^ *[-+]?(?:0?|\d{4,})([.,])\d|([.,])(?:\d\d?|\d{4,})(?!\d)")


def find_columns(sheet: TextSheet, reading: Reading) -> tuple[dict[str, int], frozenset[str]]:
    """The column of each role, and the roles that were found by the user's names."""
    given = {role: name for role, name in reading.names.items() if role in _SPELLINGS}
    # A model has all of these, so it is a table of answers that is said to lack one.
    given = {role: name for role, name in given.items() if name or role not in NEEDED}
    sheet.find_header(partial(_count_known, without_numbers(given)), _HEADER, is_numbered(given))
    named = _named(given, sheet.names)
    reading.require_names(named, list(_SPELLINGS), sheet.names)
    places: dict[str, int] = {}
    for column, role in _roles(given, sheet.names):
        if places.setdefault(role, column) != column and role != "terminal":
            raise InputError(
                f"the columns {sheet.names[places[role]]!r} and {sheet.names[column]!r} are both "
                f"the {role}. Choose one with --names."
            )
    if lacking := [role for role in NEEDED if role not in places]:
        raise InputError(f"no column is the {lacking[0]}. Give it with --names {lacking[0]}=...")
    return places, frozenset(named)


def _named(given: Names, names: list[str]) -> dict[str, int]:
    places = {role: position_of(name, names) for role, name in given.items()}
    return {role: column for role, column in places.items() if column is not None}


def _roles(given: Names, names: list[str]) -> list[tuple[int, str]]:
    """The columns that are understood, with their roles. The user's names come first."""
    named = _named(given, names)
    roles = [(column, role) for role, column in named.items()]
    for column, name in enumerate(names):
        role = _ROLES.get(re.sub(r"[\W_]", "", name).casefold())
        if role and role not in named and given.get(role) != "" and column not in named.values():
            roles.append((column, role))
    return roles


def _count_known(given: Names, names: list[str]) -> int:
    roles = [role for _, role in _roles(given, names)]
    return len(roles) if {*NEEDED} <= {*roles} else 0


def amount_column(path: Path, places: dict[str, int], reading: Reading) -> str:
    """Whether the column `cost` or `reward` is read, or neither."""
    roles = [each for each in ("cost", "reward") if each in places]
    if not roles and reading.rewards != NO_REWARDS:
        raise InputError(
            f"{path}: it needs a column called cost or reward. Name another with --names cost=... "
            "or --names reward=..."
        )
    if reading.rewards is None:
        roles = [each for each in roles if each in reading.names] or roles
    chosen = choose_rewards(path, roles, reading.rewards)
    return "" if chosen is None else roles[chosen]


def blocks(
    sheet: TextSheet, places: dict[str, int]
) -> Iterator[tuple[Callable[[str | int], list[str]], list[int]]]:
    """Some rows at a time: what gives the cells of a role or a column, and their lines."""
    last_needed = max(column for role, column in places.items() if role not in OPTIONAL)
    rows = sheet.rows((), last_needed + 1)
    width = len(sheet.names)
    cells: list[str] = []
    lines: list[int] = []

    def column(role: str | int) -> list[str]:
        if isinstance(role, int):
            return cells[role::width]
        return cells[places[role] :: width] if role else ["0"] * len(lines)

    while True:
        for row in islice(rows, _BLOCK_ROWS):
            cells += row
            lines.append(sheet.line)
        if not lines:
            return
        yield column, lines
        cells.clear()
        lines.clear()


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
    # Fractions, decimal commas and mistakes go cell by cell, with the sheet at each one's line.
    known: dict[str, Any] = {}
    last = sheet.line
    for sheet.line, cell in zip(lines, cells, strict=True):
        if cell not in known:
            plain, number = to_number(cell, name)
            if number is None or not least <= number <= most:
                form = "from 0 to 1" if name == "probability" else "a finite number"
                raise InputError(f"the {name} must be {form}, not {cell.strip()!r:.60}")
            known[cell] = to_fraction(plain or cell.replace(",", ".")) if exact else number
    sheet.line = last
    return np.array([known[cell] for cell in cells], object if exact else float)


def flags_in(cells: list[str]) -> Array:
    is_set = {cell: not _FALSE.fullmatch(cell.strip()) for cell in set(cells)}
    return np.array([is_set[cell] for cell in cells])


def refuse_thousands(
    sheet: TextSheet, chances: list[str], amounts: list[str], lines: list[int], marks: set[str]
) -> None:
    """`1,200` is a decimal only if the table's other numbers show its mark, which joins `marks`."""
    text = "\n".join(chances + amounts)
    if "," not in text and "," not in marks:
        return
    marks.update(map("".join, _DECIMAL_MARK.findall(text)))
    for line, cell in zip(lines, amounts, strict=True):
        found = _PERHAPS_THOUSANDS.fullmatch(cell)
        if found and (marks or {"."}) != {found[1]}:
            sheet.line = line
            raise InputError(
                f"{cell.strip()} can be read in two ways. Write numbers without marks for "
                "thousands."
            )
