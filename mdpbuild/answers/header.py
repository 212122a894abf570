"""Telling from a table's header what each column holds."""

import re
from dataclasses import dataclass

from mdpbuild._support.cells import unguarded
from mdpbuild.answers.columns import ENTRY, PARAMETER, Columns, folded
from mdpbuild.answers.naming import named_places, require_names
from mdpbuild.errors import InputError
from mdpbuild.formats.options import Names

_OF_STATE = r"t?\*?(\(s\))?"  # What may follow a symbol, as in V_t*(s).
_NAMES = {
    "state": "state idstate",
    "horizon": "horizon stagestogo t",
    "value": rf"value|j j{_OF_STATE}|values|cost v{_OF_STATE}|val|reward|optimalvalue "
    r"h\*?(\(s\))?|bias|relativevalue",
    "average": r"average g\*?|gain|averagecost|averagereward",
    "action": f"action actions idaction l{_OF_STATE} optimalaction decision policy "
    f"(pi|π){_OF_STATE} a{_OF_STATE}",
    "probability": "probability prob chance",
}
"""Patterns for each column's folded name, between spaces. The first that a header has is taken."""
_INDEX_NAMES = "index whittle(index)? gittins(index)?"


@dataclass(frozen=True)
class Header:
    """Where a table has what.

    `named` holds the columns of the roles in `_NAMES`, `keys` those of parameters, `state` those
    that spell the state, and `ignored` the rest. The `unknown` columns have no role at all, unlike
    one that is understood but not needed.
    """

    named: dict[str, int]
    keys: dict[str, int]
    state: list[int]
    ignored: list[int]
    unknown: list[int]


def needed(columns: Columns) -> str:
    """What a header must name, for a message."""
    return (
        f"{columns.example}. If they have other names, or only numbers, say which is which, as in "
        f"--names {columns.answers[0]}=x"
    )


def count_known(names: list[str], columns: Columns, given: Names) -> int:
    """How many of `names` are understood, or 0 if they lack the state or an answer."""
    roles = _roles(names, columns, given)
    is_header = _has_state(roles) and any(answer in roles for answer in columns.answers)
    return len(roles) - roles.count("") if is_header else 0


def names_a_state(names: list[str], columns: Columns, given: Names) -> bool:
    return _has_state(_roles(names, columns, given))


def _has_state(roles: list[str]) -> bool:
    return any(role == "state" or role.startswith(ENTRY) for role in roles)


def _roles(names: list[str], columns: Columns, given: Names) -> list[str]:
    """The role of each column, or "". The names that the user has `given` come first.

    The model's own names come before the usual ones, so a parameter may be called T or L.
    """
    bare = [unguarded(name.lstrip("#%")).strip("\"'") for name in names]
    by_user = named_places(given, names)
    decided = {*by_user, *(role for role, name in given.items() if not name)}
    roles = ["" if role in decided else role for role in columns.roles(bare)]
    for role, column in by_user.items():
        roles[column] = role

    open_names = {at: folded(name) for at, name in enumerate(bare) if at not in by_user.values()}
    for role, patterns in _NAMES.items():
        if role in decided or role in roles:
            continue
        if role == "value" and columns.holds_indices:
            patterns = f"{patterns} {_INDEX_NAMES}"
        found = _matching(patterns, {at: name for at, name in open_names.items() if not roles[at]})
        if not found and not columns.reads_parameters:
            # A parameter's column would be ignored, so its name is free for the usual meaning.
            unread = {
                at: name for at, name in open_names.items() if roles[at].startswith(PARAMETER)
            }
            found = _matching(patterns, unread)
        for column in found:
            roles[column] = role
    return roles


def _matching(patterns: str, names: dict[int, str]) -> list[int]:
    """The columns whose names match the first of the `patterns` that any name matches."""
    for pattern in patterns.split():
        found = [column for column, name in names.items() if re.fullmatch(pattern, name)]
        if found:
            return found
    return []


def to_header(names: list[str], columns: Columns, given: Names) -> Header:
    roles = _roles(names, columns, given)
    # An unnamed first column holds the numbers that pandas and R give to the rows.
    first = 1 if names[:1] in ([""], ["Unnamed: 0"]) else 0
    unknown = [column for column in range(first, len(names)) if not roles[column]]
    if unknown or columns.reads_parameters:  # Else the name may be for another policy's table.
        require_names(given, names, columns)
    if not count_known(names, columns, given):
        raise InputError(
            f"it has the columns {', '.join(names)[:200]}, but needs {needed(columns)}"
        )
    places: dict[str, int] = {}
    for column, role in enumerate(roles):
        is_unread = role in ("value", "average") and role not in columns.answers
        if not role or is_unread or (role.startswith(PARAMETER) and not columns.reads_parameters):
            continue
        if places.setdefault(role, column) != column:
            name = role.removeprefix(ENTRY).removeprefix(PARAMETER)
            twins = f"{names[places[role]]!r} and {names[column]!r}"
            raise InputError(f"the columns {twins} are both the {name}. Choose one with --names.")
    state = [places[role] for role in columns.arrange(list(places)) or ["state"]]
    named = {role: at for role, at in places.items() if role in _NAMES and role != "state"}
    keys = {
        role.removeprefix(PARAMETER): at
        for role, at in places.items()
        if role.startswith(PARAMETER)
    }
    used = {*state, *named.values(), *keys.values()}
    ignored = [column for column, name in enumerate(names) if name and column not in used]
    return Header(named, keys, state, ignored, unknown)
