"""What a user says about how a file is to be read."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from mdpbuild.errors import InputError, choose, suggestion

Names = Mapping[str, str]
"""The name of the column or array that has each role. An empty name says that there is none."""

LAYOUTS = {"ASS": 0, "SAS": 1, "SSA": 2}
"""The axis of `P` that holds the action."""

MODEL_ROLES = (
    *("state", "action", "next_state", "probability", "cost", "reward"),
    *("P", "R", "discount", "horizon", "terminal", "feasible", "states"),
)
TABLE_ROLES = ("state", "action", "probability", "value", "average", "horizon", "discount")
"""The roles in a table of answers, besides the variables and parameters of its model."""


class Misfit(InputError):
    """`--names` or `--layout` speaks of something that a model file does not have."""


@dataclass(frozen=True)
class Reading:
    """How a model file is read. The fields are the keywords of `load`."""

    format: str | None = None
    rewards: str | None = None
    maximize: bool | None = None
    number_actions: bool = False
    names: Names = field(default_factory=dict)
    layout: str | None = None

    shares_names: bool = False
    """Whether a name that the file lacks may be meant for a table of answers."""
    ignores_discount: bool = False
    """Whether the question brings its own discount, so that the file's does not matter."""

    def may_lack(self, role: str) -> bool:
        """Whether the name that was given for `role` may be meant for another file."""
        return self.shares_names and (role in TABLE_ROLES or role not in MODEL_ROLES)


def to_names(given: object) -> dict[str, str]:
    """`Names` from a mapping, or from text such as `state=x,reward=gain`."""
    if given is None:
        return {}
    if isinstance(given, str):
        parts = [part.partition("=") for part in given.split(",") if part.strip()]
        if not all(equals for _, equals, _ in parts):
            raise InputError(f"--names {given}: write it as ROLE=NAME,..., such as value=V_star")
        pairs = [(role, name) for role, _, name in parts]
    elif isinstance(given, Mapping):
        pairs = [(str(role), "" if name is None else str(name)) for role, name in given.items()]
    else:
        raise InputError(f"names must map roles to names, not {given!r:.60}")
    names: dict[str, str] = {}
    for role, name in pairs:
        if names.setdefault(role.strip(), name.strip()) != name.strip():
            raise InputError(f"--names gives two names for {role.strip()}")
    return names


def unknown_role(role: str, known: tuple[str, ...]) -> InputError:
    return InputError(f"--names: unknown role {role[:60]!r}. {suggestion(role, known)}")


def to_layout(given: object) -> str | None:
    if given is None:
        return None
    return choose("layout", str(given), {name.lower(): name for name in LAYOUTS})
