"""What a user says about how a file is to be read."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from mdpbuild._support.tables import column_name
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


LIKE_A_DISCOUNT = re.compile(
    r"gam(ma)?|beta|[γβ]|df|disc(ount(ing)?)?[ _.]?(factor)?", re.IGNORECASE
)


def is_like_a_discount(name: str) -> bool:
    """Whether a variable has such a name, or a field has, as in `params.gamma` or `gamma{1}`."""
    field_name = re.sub(r"[({]\d+[)}]", "", name).rpartition(".")[2]
    return any(LIKE_A_DISCOUNT.fullmatch(each) for each in (name, field_name))


class OptionMismatch(InputError):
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

    def require_names(
        self, found: Collection[str], roles: Sequence[str], own: Sequence[str]
    ) -> None:
        """Refuse a name that fits nothing.

        The file has the columns or arrays `own`, its format has these `roles`, and the names for
        the roles in `found` are among them.
        """
        for role, name in self.names.items():
            if role in found or self.may_lack(role) or (not name and role in MODEL_ROLES):
                continue
            if role in roles:
                raise OptionMismatch(lacking_name(role, name, own))
            if not roles:
                raise OptionMismatch(
                    "--names is for csv, mat, and an npz of P and R. It fits nothing here."
                )
            raise OptionMismatch(unknown_role(role, roles))

    @property
    def needs_discount(self) -> bool:
        """Whether a discount in the file would count: the user neither gave nor denied one."""
        return not self.ignores_discount and self.names.get("discount") != ""

    def refuse_unread_discount(self, name: str, number: float) -> None:
        """`name` is `LIKE_A_DISCOUNT`, and no discount was read."""
        if 0 <= number < 1 and self.needs_discount:
            raise InputError(
                f"its {name} of {number:.7g} may be the discount. If so, give --names "
                f"discount={name}. If not, give --names discount= or --discount."
            )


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


def unknown_role(role: str, roles: Iterable[str]) -> str:
    return f"--names: {role[:60]!r} is no role here. {suggestion(role, roles)}"


def lacking_name(role: str, name: str, own: Sequence[str]) -> str:
    return f"--names {role}={name:.60}: it has no such name, only {', '.join(own):.200}"


def position_of(name: str, own: Sequence[str]) -> int | None:
    """Where `name` is among a file's `own`: as it is spelt, or else in any case and spacing."""
    if not name:
        return None
    for spelling in (name, column_name(name)):
        if spelling in own:
            return own.index(spelling)
    if name.isdecimal() and own[int(name) - 1 : int(name)] == [""]:  # A column without a name.
        return int(name) - 1
    loosely = [at for at, each in enumerate(own) if _loose(each) == _loose(name)]
    return loosely[0] if len(loosely) == 1 else None


def _loose(name: str) -> str:
    return re.sub(r"[\s_]", "", name).casefold()


def without_numbers(names: Names) -> dict[str, str]:
    """The names that a header may have. A line with the number of a column in it is no header."""
    return {role: name for role, name in names.items() if not name.isdecimal()}


def is_numbered(names: Names) -> bool:
    return any(name.isdecimal() for name in names.values())


def to_layout(given: object) -> str | None:
    if given is None:
        return None
    return choose("layout", str(given), {name.lower(): name for name in LAYOUTS})
