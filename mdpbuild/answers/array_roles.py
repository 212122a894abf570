"""Telling from their names which arrays of a file hold the values, the actions and the states.

A file may be a whole workspace, with loop counters and an export of the model among the answers.
"""

from collections.abc import Mapping

from mdpbuild.answers.columns import ENTRY, PARAMETER, Columns, folded
from mdpbuild.answers.naming import given_names, named_places, require_names
from mdpbuild.matrices.arrays import Array

_USUAL_NAMES = {
    "value": ["value", "values", "v", "j", "h", "bias", "relativevalue"],
    "action": ["action", "policy", "pi", "decision", "actions"],
    "average": ["average", "gain", "g"],
    "horizon": ["horizon", "t"],
    "state": ["state", "states"],
}
"""What each role may be called. The first name that a file has counts."""


def holds_an_export(arrays: Mapping[str, object]) -> bool:
    """Whether the variables of a model's .mat export were saved along with the answers."""
    return "terminal" in arrays


def find_roles(arrays: Mapping[str, Array | None], columns: Columns) -> dict[str, str]:
    """The name of each role's array. The user's names come first, and then the model's own."""
    usable = {name: array for name, array in arrays.items() if array is not None and array.size}
    names = list(usable)
    given = given_names(columns)
    by_user = {role: names[at] for role, at in named_places(given, names).items()}
    # Of several policies, one may be a lone array while the names are meant for another.
    if columns.reads_parameters or len(usable) > 1:
        require_names(given, names, columns)

    found = {
        role: name
        for role, name in _guessed_roles(usable, columns).items()
        if given.get(role) != "" and name not in by_user.values()
    }
    found |= by_user

    sizes = [usable[found[role]].size for role in ("value", "action") if role in found]
    answer_count = max(sizes, default=1)
    return {
        role: name
        for role, name in found.items()
        if usable[name].size > 1 or role in by_user or not _is_stray(role, answer_count, columns)
    }


def _guessed_roles(arrays: Mapping[str, Array], columns: Columns) -> dict[str, str]:
    of_model = {name: role for name in arrays if (role := _model_role(name, columns))}
    found = {role: name for name, role in of_model.items()}
    for role, usual_names in _USUAL_NAMES.items():
        fitting = (name for usual in usual_names for name in arrays if folded(name) == usual)
        for name in fitting:
            is_loop_counter = name == "t" and arrays[name].size == 1
            is_list_of_actions = name == "actions" and holds_an_export(arrays)
            if not (name in of_model or is_loop_counter or is_list_of_actions):
                found[role] = name
                break
    return found


def _model_role(name: str, columns: Columns) -> str | None:
    """The role of an array that is named after one of the model's variables or parameters."""
    role = columns.role(name)
    if role is None or not role.startswith((ENTRY, PARAMETER)):
        return None
    # A workspace has counters such as `n`, so a small letter does not stand for the capital `N`.
    is_small_letter = len(name) == 1 and name.islower()
    if is_small_letter and not role.endswith(f":{name}"):
        return None
    return role


def _is_stray(role: str, answer_count: int, columns: Columns) -> bool:
    """Whether a scalar with this role is left over from other work in the workspace."""
    if role.startswith(ENTRY) or role == "state":
        return answer_count > 1  # One state cannot have several answers.
    return role.removeprefix(PARAMETER) in columns.settings  # What the user has set prevails.
