"""Finding a table's header, its separator, and what each column holds."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice

from mdpbuild.errors import InputError
from mdpbuild.offloading.settings import find_key

_SEARCHED_LINES = 100
_SEPARATORS = ",;\t| "
_ALIASES = {"state": "state", "value": "value", "j": "value", "action": "action", "l": "action"}
_STAND_INS = {
    "value": re.compile(r"jt?\*?(\(s\))?|values|cost"),
    "action": re.compile(r"lt?\*?(\(s\))?|actions|decision"),
}
"""Names that are understood if no column has the usual one."""


@dataclass
class Header:
    """`named` holds the columns of `state`, `horizon`, `value` and `action`, and `keys` those of
    scenario keys. `counts` and `chances` are the columns of n1..nN and of p0..pN."""

    line: int
    separator: str
    names: list[str]
    named: dict[str, int] = field(default_factory=dict)
    keys: dict[str, int] = field(default_factory=dict)
    counts: list[int] = field(default_factory=list)
    chances: list[int] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)

    @property
    def state_columns(self) -> list[int]:
        return self.counts or [self.named["state"]]

    @property
    def used_columns(self) -> list[int]:
        return [*self.named.values(), *self.counts, *self.scenario_columns]

    @property
    def scenario_columns(self) -> list[int]:
        return [*self.keys.values(), *self.chances]


def split_rows(lines: Iterable[str], separator: str) -> "Iterator[list[str]]":
    if separator == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def read_header(lines: Iterator[str]) -> Header:
    """Read up to the first line that names a state column and a value or action column."""
    first = None
    for number, line in enumerate(islice(lines, _SEARCHED_LINES), 1):
        first = first or (line.strip() and (number, line.strip()))
        for separator in _SEPARATORS:
            names = [name.strip() for name in next(split_rows([line[:100_000]], separator), [])]
            if separator == " " and names[:1] in (["#"], ["%"]):  # As numpy's savetxt writes it.
                del names[0]
            roles = _roles(names)
            is_sentence = separator == " " and roles.count(None) * 3 > len(roles)
            if {"state", "n1"} & {*roles} and {"value", "action"} & {*roles} and not is_sentence:
                return _assign(Header(number, separator, names), roles)
    if not first:
        raise InputError("the table is empty")
    raise InputError(
        f"line {first[0]}: no header in {first[1][:60]!r} or after it. One line must name the "
        "columns: n1..nN or state, and value or action, as in n1,n2,n3,horizon,value,action"
    )


def _roles(names: list[str]) -> list[str | None]:
    folded = [re.sub(r"[\s_{}'\"]", "", name.lstrip("#%")).casefold() for name in names]
    roles = [_role(name) for name in folded]
    for role, stand_ins in _STAND_INS.items():
        if role not in roles:
            pairs = zip(folded, roles, strict=True)
            roles = [role if stand_ins.fullmatch(name) else known for name, known in pairs]
    return roles


def _role(folded: str) -> str | None:
    if match := re.fullmatch(r"([np])(\d{1,4})", folded):
        return f"{match[1]}{int(match[2])}"
    return _ALIASES.get(folded) or find_key(folded)


def _assign(header: Header, roles: list[str | None]) -> Header:
    columns: dict[str, int] = {}
    for column, role in enumerate(roles):
        if role in columns:
            twins = f"{header.names[columns[role]]!r} and {header.names[column]!r}"
            raise InputError(f"line {header.line}: the columns {twins} are both the {role}")
        if role:
            columns[role] = column
        elif header.names[column]:
            header.ignored.append(header.names[column])

    def numbered(letter: str, first: int) -> list[int]:
        count = sum(bool(re.fullmatch(rf"{letter}\d+", role)) for role in columns)
        for number in range(first, first + count):
            if f"{letter}{number}" not in columns:
                raise InputError(
                    f"line {header.line}: the column {letter}{number} is missing. "
                    f"They are numbered from {letter}{first} to {letter}N."
                )
        return [columns.pop(f"{letter}{number}") for number in range(first, first + count)]

    header.counts, header.chances = numbered("n", 1), numbered("p", 0)
    if len(header.chances) == 1:
        columns["no_arrival_probability"] = header.chances.pop()
    if header.counts and "state" in columns:
        header.ignored.append(header.names[columns.pop("state")])
    for role, column in columns.items():
        is_named = role in ("state", "horizon", "value", "action")
        (header.named if is_named else header.keys)[role] = column
    return header
