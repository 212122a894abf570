"""What a reader finds in a file, and the checks that any reader needs."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from mdpbuild.errors import InputError, describe, suggestion, warn
from mdpbuild.formats.kinds import NO_REWARDS
from mdpbuild.formats.notes import Notes
from mdpbuild.limits import require_memory
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label
from mdpbuild.matrices.origin import SETTINGS, Origin
from mdpbuild.matrices.states import States

DEADLOCK = "deadlock"
ONLY_MDPS = "only an MDP or a DTMC can be read"


class NoSuchRewards(InputError):
    """The file has no rewards of the name that was asked for."""


class Count(NamedTuple):
    """A further reward model of a file: what each pair, each state and each transition adds."""

    of_pairs: Array | None = None
    of_states: Array | None = None
    of_transitions: Array | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Listing:
    """A model as a list of state-action pairs, whose probabilities and successors are unchecked.

    The reader must see to it that the lengths agree, and that `pair_state`, `pair_action` and
    `indptr` are in range. A negative position would silently count from the end.

    `pair_state` has the number of each pair's state, from 0, and `pair_action` the position of its
    action in `actions`. An action of None has no name. `indptr`, `successors` and `probabilities`
    are the transition matrix in CSR form, with one row for each pair. `amounts` has each pair's
    cost or reward, in the model's own sign, and `lines` its line in a text file.

    The states get their labels from `states`, or else from the notes, or else from `vectors`, which
    has one row of integers for each. Without any of these they are numbered.
    """

    state_count: int
    actions: Sequence[Label | None]
    pair_state: Array
    pair_action: Array
    indptr: Array
    successors: Array
    probabilities: Array
    amounts: Array
    states: States | None = None
    vectors: Array | None = None
    variables: Sequence[str] = ()
    starts: Sequence[int] = ()
    labels: Mapping[str, Array] = field(default_factory=dict)
    """The states that have each label."""
    state_amounts: Array | None = None
    """What each state adds to the amount of its pairs."""
    transition_amounts: Array | None = None
    """What each transition adds, if it is taken."""
    counts: Mapping[str, Count] = field(default_factory=dict)
    """The reward models or columns other than the chosen one."""
    notes: Notes = field(default_factory=dict)
    origin: Origin = field(default_factory=lambda: origin_of({}))
    """What the reader itself knows to be missing. The notes may state some of it."""
    lines: Array | None = None


def origin_of(own_notes: Notes) -> Origin:
    """A file with mdpbuild's notes leaves a setting out only where it has the default."""
    return Origin(unstated=frozenset() if own_notes else SETTINGS)


def is_plausible(listing: Listing) -> bool:
    """Whether the transitions bear out the declared count of states, so that it may size arrays."""
    # A transition names two states at most. A few more may be deadlocks that none leads to.
    return 0 < listing.state_count <= 1000 + 2 * len(listing.successors)


@contextmanager
def blaming(path: Path | str, *damage: type[Exception]) -> Iterator[None]:
    """Name any `path` in errors, and take the exceptions in `damage` as signs of a broken file."""
    place = f"{path}: " if path else ""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}{error}") from None
    except damage as error:
        cause = describe(error)
        raise InputError(f"{place}it is cut off, damaged or of another format ({cause})") from None


@contextmanager
def optional_count(name: str) -> Iterator[None]:
    """A fault in a reward model that was not chosen only keeps it from being a count."""
    try:
        yield
    except InputError as error:
        warn(f"the rewards {name} were left out: {error}")


def require_room(states: int = 0, pairs: int = 0, entries: int = 0, other_bytes: int = 0) -> None:
    """Refuse to read a model of this size, if it is past the memory limit."""
    require_memory(100 * states + 120 * pairs + 48 * entries + other_bytes, "reading it")


def require_promised(place: str, name: str, promised: int, found: int) -> None:
    """A text file must hold as many of `name` as its header says."""
    if promised != found:
        hint = " Is it cut off?" if found < promised else ""
        raise InputError(
            f"{place}: the header promises {promised:,} {name}, but the file holds {found:,}.{hint}"
        )


def require_offsets(offsets: Array, total: int, name: str) -> None:
    """CSR offsets must rise from 0 to `total`."""
    if offsets[0] != 0 or offsets[-1] != total or (offsets[1:] < offsets[:-1]).any():
        raise InputError(f"{name} must rise from 0 to {total:,}")


def require_below(numbers: Array, bound: int, name: str) -> None:
    if (outside := (numbers < 0) | (numbers >= bound)).any():
        raise InputError(f"{name} holds {numbers[outside.argmax()]}, outside 0 to {bound - 1:,}")


def choose_rewards(path: Path, names: Sequence[str], wanted: str | None) -> int | None:
    """The position of the reward model to use, or None if there is none."""
    if wanted == NO_REWARDS:  # Notes may stand with the rewards of a file that has but one kind.
        return 0 if len(names) == 1 else None
    if wanted is not None:
        if wanted not in names:
            hint = suggestion(wanted, names) if names else "It has none."
            raise NoSuchRewards(f"{path}: it has no rewards called {wanted!r}. {hint}")
        return names.index(wanted)
    if len(names) > 1:
        raise InputError(
            f"{path}: it has several reward models. Choose one with --rewards: {', '.join(names)}."
        )
    if not names:
        warn(f"{path}: it has no rewards, so every value is 0")
    return 0 if names else None
