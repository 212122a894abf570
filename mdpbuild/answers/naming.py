"""The user's own names for the columns or arrays of a table of answers."""

import re
from collections.abc import Sequence

from mdpbuild.answers.columns import Columns
from mdpbuild.errors import InputError
from mdpbuild.formats.options import (
    MODEL_ROLES,
    TABLE_ROLES,
    Names,
    lacking_name,
    position_of,
    unknown_role,
)

_OWN_ROLES = ("state", "action", "probability", "value", "average", "horizon")


def given_names(columns: Columns) -> dict[str, str]:
    """`--names` by the roles of a header, without those that only a model file has."""
    given = {}
    for key, name in columns.problem.names.items():
        role = key if key in _OWN_ROLES else columns.role(key)
        if role is not None:
            given[role] = name
        elif not (columns.problem.family.is_file and key in MODEL_ROLES):
            raise InputError(unknown_role(key, [*TABLE_ROLES, *columns.variables]))
    return given


def named_places(given: Names, own: Sequence[str]) -> dict[str, int]:
    """For each role whose name is among a table's `own`, its position there."""
    places: dict[str, int] = {}
    for role, name in given.items():
        at = position_of(name, own)
        if at is None:
            continue
        if at in places.values():
            raise InputError(f"--names gives {own[at]!r:.60} two roles")
        places[role] = at
    return places


def require_names(given: Names, own: Sequence[str], columns: Columns) -> None:
    """Refuse a name that neither the table nor the model file has."""
    problem = columns.problem
    for role, name in given.items():
        if name and position_of(name, own) is None:
            key = role.rpartition(":")[2]
            origin = getattr(problem.model, "origin", None) if problem.family.is_file else None
            if origin is None or key not in origin.named_roles:
                raise InputError(lacking_name(key, name, own))


def unread_answer(role: str, name: str, kind: str) -> InputError:
    """For a table that lacks a `role`, and has a column or an array that is not understood."""
    typed = re.sub(r"^column (\d+)$", r"\1", name)
    return InputError(
        f"it has no {role}s, and the {kind} {name[:60]!r} is not understood. If that holds them, "
        f"give --names {role}={typed[:60]}. If there are none, give "
        f"--names {role}=."
    )
