"""Finding a table's header, its separator, and what each column holds."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice

from mdpbuild._support.cells import unguarded
from mdpbuild.answers.columns import ANSWER_ROLES, ENTRY, PARAMETER, Columns, folded
from mdpbuild.errors import InputError

_SEARCHED_LINES = 100
_SEPARATORS = ",;\t| "
_ALIASES = {"t": "horizon", "j": "value", "l": "action"} | {role: role for role in ANSWER_ROLES}
_STAND_INS = [
    ("value", re.compile(r"jt?\*?(\(s\))?|values|cost")),
    ("value", re.compile(r"vt?\*?(\(s\))?|val|reward|optimalvalue")),
    ("value", re.compile(r"h\*?(\(s\))?|bias|relativevalue")),
    ("average", re.compile(r"g\*?|gain|averagecost|averagereward")),
    ("action", re.compile(r"lt?\*?(\(s\))?|actions|decision")),
    ("action", re.compile(r"(a|pi|π)t?\*?(\(s\))?|policy|optimalaction")),
]
"""Names that are understood, in this order, if no column has the usual one."""


@dataclass
class Header:
    """`named` holds the columns of `state`, `horizon`, `value`, `action` and `average`.

    `keys` holds those of parameters, `entries` those of the state's variables, and `ignored` the
    rest.
    """

    line: int
    separator: str
    names: list[str]
    named: dict[str, int] = field(default_factory=dict)
    keys: dict[str, int] = field(default_factory=dict)
    entries: list[int] = field(default_factory=list)
    ignored: list[int] = field(default_factory=list)

    @property
    def state_columns(self) -> list[int]:
        return self.entries or [self.named["state"]]

    @property
    def used_columns(self) -> list[int]:
        return [*self.named.values(), *self.entries, *self.keys.values()]


def split_rows(lines: Iterable[str], separator: str) -> "Iterator[list[str]]":
    if separator == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def read_header(lines: Iterator[str], columns: Columns) -> Header:
    """Read up to the first line that names a state column and a value or action column."""
    first = None
    for number, line in enumerate(islice(lines, _SEARCHED_LINES), 1):
        first = first or (line.strip() and (number, line.strip()))
        for separator in _SEPARATORS:
            names = [name.strip() for name in next(split_rows([line[:100_000]], separator), [])]
            if separator == " " and names[:1] in (["#"], ["%"]):  # As numpy's savetxt writes it.
                del names[0]
            roles = _roles(names, columns)
            is_sentence = separator == " " and roles.count(None) * 3 > len(roles)
            if _has_state(roles) and _has_answer(roles) and not is_sentence:
                try:
                    return _assign(Header(number, separator, names), roles, columns)
                except InputError as error:
                    raise InputError(f"line {number}: {error}") from None
    if not first:
        raise InputError("the table is empty")
    raise InputError(
        f"line {first[0]}: no header in {first[1][:60]!r} or after it. One line must name the "
        f"columns: {columns.example}"
    )


def to_header(names: list[str], columns: Columns) -> Header:
    """The header of a table that is no text, and so has nothing to search for."""
    roles = _roles(names, columns)
    if not (_has_state(roles) and _has_answer(roles)):
        raise InputError(
            f"it has the columns {', '.join(names)[:200]}, but needs {columns.example}"
        )
    return _assign(Header(0, ",", names), roles, columns)


def names_a_state(names: list[str], columns: Columns) -> bool:
    return _has_state(_roles(names, columns))


def _has_state(roles: list[str | None]) -> bool:
    return any(role == "state" or str(role).startswith(ENTRY) for role in roles)


def _has_answer(roles: list[str | None]) -> bool:
    return bool({"value", "action", "average"} & {*roles})


def _roles(names: list[str], columns: Columns) -> list[str | None]:
    """The model's own names come before the short ones, so a parameter may be called T or L."""
    bare = [unguarded(name.lstrip("#%")).strip("\"'") for name in names]
    roles = [columns.role(name) or _ALIASES.get(folded(name)) for name in bare]
    for role, stand_ins in _STAND_INS:
        if role not in roles:
            pairs = zip(bare, roles, strict=True)
            roles = [
                known or (role if stand_ins.fullmatch(folded(n)) else None) for n, known in pairs
            ]
    return roles


def _assign(header: Header, roles: list[str | None], columns: Columns) -> Header:
    places: dict[str, int] = {}
    for column, role in enumerate(roles):
        if role in places:
            twins = f"{header.names[places[role]]!r} and {header.names[column]!r}"
            name = role.removeprefix(ENTRY).removeprefix(PARAMETER)
            raise InputError(f"the columns {twins} are both the {name}")
        if role:
            places[role] = column
        elif header.names[column]:
            header.ignored.append(column)
    header.entries = [places.pop(role) for role in columns.arrange(list(places))]
    if header.entries and "state" in places:
        header.ignored.append(places.pop("state"))
    for role, column in places.items():
        (header.named if role in ANSWER_ROLES else header.keys)[role.removeprefix(PARAMETER)] = (
            column
        )
    return header
