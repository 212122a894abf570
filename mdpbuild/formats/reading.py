"""From a file to a checked MDP, by way of its format's `Listing`."""

import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mdpbuild._support.files import PathLike, located
from mdpbuild.errors import InputError, InputWarning, warn
from mdpbuild.formats.kinds import Format, find_format, unpacked_name
from mdpbuild.formats.listing import DEADLOCK, ONLY_MDPS, Listing, blaming, is_plausible
from mdpbuild.formats.notes import noted_fields, noted_labels
from mdpbuild.formats.options import OptionMismatch, Reading
from mdpbuild.formats.rounding import errors_of_means, row_tolerances, written_rounding
from mdpbuild.matrices.arrays import LARGEST_ENTRY, Array, distinct_rows, sorted_distinct
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP
from mdpbuild.mdp.clocks import with_clock
from mdpbuild.mdp.pairwise import from_pairs, ordered_actions
from mdpbuild.mdp.rational import with_rational
from mdpbuild.model import AMOUNT, STAY


def read_model(path: PathLike, reading: Reading) -> MDP:
    kind = find_format(path, reading.format)
    if not kind.readable:
        raise InputError(f"{path}: {kind.name} is for export only. Use npz to read a model back.")
    if not kind.model_checker and unpacked_name(path) != Path(path):
        raise InputError(
            f"{path}: only the files of Storm and PRISM are read compressed. Unpack it."
        )
    make = partial(_read, kind, Path(located(path)), Path.cwd(), reading)
    return with_rational(make) if kind.exact else make(False)


def _read(kind: Format, path: Path, directory: Path, reading: Reading, exact: bool) -> MDP:
    """A relative `path` is from `directory`, which may no longer be the current one."""
    path = path if directory == Path.cwd() else directory / path
    with np.errstate(all="ignore"):  # What is not finite is refused by name afterwards.
        with _silent_if(exact):
            listing = _listing(kind, path, reading, exact)
        mdp = _assemble(kind, listing, path, reading.number_actions, exact)
    return mdp if reading.maximize is None else replace(mdp, maximize=bool(reading.maximize))


def _listing(kind: Format, path: Path, reading: Reading, exact: bool) -> Listing:
    in_fractions = {"exact": True} if exact else {}
    with blaming(path):
        if reading.layout and kind.name not in ("mat", "npz"):
            raise OptionMismatch(f"--layout is for an array P, and {kind.name} has none")
        if not kind.has_names:
            reading.require_names((), (), ())
    return kind.module.read(path, reading if kind.has_names else reading.rewards, **in_fractions)


def _silent_if(exact: bool) -> AbstractContextManager[Any]:
    """The reading in floats has given the warnings that one in fractions would repeat."""
    return (
        warnings.catch_warnings(action="ignore", category=InputWarning) if exact else nullcontext()
    )


def _assemble(kind: Format, listing: Listing, path: Path, number_actions: bool, exact: bool) -> MDP:
    """Complete a listing with what its notes say, check it, and make an MDP of it."""
    origin = listing.origin
    errors = None
    if kind.exact and not exact:
        of_probabilities, of_amounts = written_rounding(listing)
        origin = replace(origin, probabilities=of_probabilities, amounts=of_amounts)
        errors = errors_of_means(listing, of_probabilities, of_amounts)
    if listing.transition_amounts is not None:  # An MDP keeps one expected cost for each pair.
        means = _expected_amounts(listing.transition_amounts, listing.probabilities, listing.indptr)
        listing = replace(listing, amounts=listing.amounts + means, transition_amounts=None)
    with blaming(path), _silent_if(exact):
        as_listed = listing
        if kind.model_checker:
            listing = _without_deadlocks(listing, path)
        _require_actions(listing)
        counters = _counters(as_listed, listing.pair_state, path)
        fields: dict[str, Any] = {"starts": tuple(listing.starts) or (0,)}
        fields.update(noted_fields(listing.notes, listing.state_count))
        fields["marks"] = {**_marks(listing), **fields.get("marks", {})}
        stated = set(listing.notes)
        if listing.starts:
            stated.add("starts")
        states = listing.states or _states(listing, path)
        actions, pair_action = _actions(listing, number_actions)
        unnamed: set[Label] = {label for label in actions if isinstance(label, int)}
        if kind.model_checker:
            actions, pair_action, repeated = _told_apart(
                actions, pair_action, listing.pair_state, path
            )
            unnamed |= repeated
    amounts = listing.amounts
    if listing.state_amounts is not None:
        amounts = amounts + listing.state_amounts[listing.pair_state]
    mdp = from_pairs(
        states=states,
        actions=actions,
        pair_state=listing.pair_state,
        pair_action=pair_action,
        indptr=listing.indptr,
        successors=listing.successors,
        probabilities=listing.probabilities,
        amounts=0 - amounts if listing.notes.get("negated") else amounts,
        counters=counters,
        weights={AMOUNT: 1, **dict.fromkeys(counters, 0)},
        source=str(path),
        sum_hint=_sum_hint(kind, listing),
        line_of=None if listing.lines is None else listing.lines.item,
        tolerance=row_tolerances(listing.probabilities, listing.indptr),
        origin=replace(origin, unstated=origin.unstated - stated, unnamed=frozenset(unnamed)),
        **fields,
    )
    if "clock" in listing.notes:
        with blaming(path):
            mdp = with_clock(mdp, str(listing.notes["clock"]))
    if errors is None or mdp.origin is None:
        return mdp
    errors = np.append(errors, np.zeros(len(pair_action) - len(errors)))  # Deadlocks come last.
    # `from_pairs` has put the pairs in order, by state and then by action.
    _, ranks = ordered_actions(actions)
    in_order = errors[np.lexsort((ranks[pair_action], listing.pair_state))]
    return replace(mdp, origin=replace(mdp.origin, mean_errors=in_order))


def _counters(listing: Listing, pair_state: Array, path: Path) -> dict[str, Array]:
    """The mean of each count for each pair. `pair_state` also has the pairs of the deadlocks."""
    counters = {}
    listed = slice(len(listing.pair_state))
    for name, count in listing.counts.items():
        means = np.zeros(len(pair_state), listing.probabilities.dtype)
        if count.of_pairs is not None:
            means[listed] += count.of_pairs
        if count.of_transitions is not None:
            means[listed] += _expected_amounts(
                count.of_transitions, listing.probabilities, listing.indptr
            )
        if count.of_states is not None:
            means += count.of_states[pair_state]
        if means.dtype != object and not np.isfinite(means).all():
            warn(f"{path}: the rewards {name} were left out, as they are not all finite")
            continue
        # The chosen costs or rewards are the counter `amount`.
        counters[f"{name}_2" if name == AMOUNT else name] = means
    return counters


def _expected_amounts(amounts: Array, probabilities: Array, indptr: Array) -> Array:
    """The expected cost or reward of each pair. It is exact if its transitions all have one."""
    means = np.zeros(len(indptr) - 1, amounts.dtype)
    filled = np.flatnonzero(np.diff(indptr))
    first = indptr[filled]
    low = np.minimum.reduceat(amounts, first)
    high = np.maximum.reduceat(amounts, first)
    means[filled] = high
    if (low != high).any():
        # A row of rounded probabilities will be scaled to sum to 1, and so is its mean.
        total = np.add.reduceat(probabilities, first)
        mean = np.add.reduceat(probabilities * amounts, first) / np.where(total == 0, 1, total)
        means[filled] = np.where(low == high, high, mean)
    return means


def _sum_hint(kind: Format, listing: Listing) -> str:
    if listing.origin.is_padded and not np.diff(listing.indptr).all():
        return " If the state lacks this action, give it the reward -Inf."
    if kind.name in ("prism", "pexp") and len(listing.pair_state) == listing.state_count:
        return f" If these are the rates of a CTMC: {ONLY_MDPS}."
    return ""


def _without_deadlocks(listing: Listing, path: Path) -> Listing:
    """Each state without an action stays where it is, as in PRISM."""
    if not is_plausible(listing):
        return listing  # `_require_actions` will refuse it.
    stuck = np.flatnonzero(np.bincount(listing.pair_state, minlength=listing.state_count) == 0)
    if not len(stuck):
        return listing
    others = f", as do {len(stuck) - 1:,} more" if len(stuck) > 1 else ""
    warn(
        f"{path}: state {stuck[0]} has no action. It stays as it is, and has the label "
        f"{DEADLOCK}{others}."
    )
    ones = np.ones(len(stuck), np.int64)
    certain = np.full(len(stuck), Fraction(1), listing.probabilities.dtype)
    return replace(
        listing,
        actions=[*listing.actions, STAY],
        pair_state=np.append(listing.pair_state, stuck),
        pair_action=np.append(listing.pair_action, len(listing.actions) * ones),
        indptr=np.append(listing.indptr, listing.indptr[-1] + np.cumsum(ones)),
        successors=np.append(listing.successors, stuck),
        probabilities=np.append(listing.probabilities, certain),
        amounts=np.append(listing.amounts, 0 * certain),
        labels={**listing.labels, DEADLOCK: np.union1d(listing.labels.get(DEADLOCK, stuck), stuck)},
        lines=None if listing.lines is None else np.append(listing.lines, 0 * ones),
    )


def _marks(listing: Listing) -> dict[str, Array]:
    """The file's labels under their first names. Every file of PRISM declares a `deadlock`."""
    renamed = listing.notes.get("label_names", {})
    if not isinstance(renamed, dict) or not all(isinstance(n, str) for n in renamed.values()):
        raise InputError("the note 'label_names' must map names to names")
    return {
        renamed.get(name, name): sorted_distinct(np.asarray(states, np.int64))
        for name, states in listing.labels.items()
        if name != "init" and (name != DEADLOCK or len(states))
    }


def _told_apart(
    actions: list[Label], pair_action: Array, pair_state: Array, path: Path
) -> tuple[list[Label], Array, set[Label]]:
    """The second action of one name in a state gets the suffix `_2`, and so on.

    The set holds the names that were repeated, and the new ones.
    """
    repeated: set[Label] = set()
    labels = dict.fromkeys(actions)
    position = {label: number for number, label in enumerate(labels)}
    pair_action = np.array([position[label] for label in actions], np.int64)[pair_action]
    keys = pair_state * len(labels) + pair_action
    if (np.diff(keys) > 0).all():  # Ascending keys cannot repeat.
        return list(labels), pair_action, repeated
    repeat = _places_in_groups(keys)
    again = np.flatnonzero(repeat)
    if len(again):
        names = list(labels)
        kinds, which = distinct_rows(np.column_stack([pair_action[again], repeat[again]]))
        for action, number in kinds.tolist():
            name = f"{label_text(names[action])}_{number + 1}"
            while name in labels:
                name += "_"
            labels[name] = None
            repeated |= {names[action], name}
        first = names[pair_action[again[0]]]
        pair_action[again] = len(names) + which
        warn(
            f"{path}: state {pair_state[again[0]]} has the action {label_text(first)} more than "
            f"once. Such repeats get a suffix, as in {list(labels)[pair_action[again[0]]]}."
        )
    return list(labels), pair_action, repeated


def _require_actions(listing: Listing) -> None:
    """Refuse a count of states that the pairs do not bear out, before anything is sized by it."""
    if listing.state_count < 1:
        raise InputError("it has no states")
    if listing.state_count > len(listing.pair_state):
        present = np.append(sorted_distinct(listing.pair_state), -1)
        raise InputError(
            f"it declares {listing.state_count:,} states, but state "
            f"{(present != np.arange(len(present))).argmax()} has no action. "
            "If it is an end state, give it a self-loop."
        )


def _states(listing: Listing, path: Path) -> States:
    """The states by their labels in the notes, or else by their variables, or else by number."""
    notes = listing.notes
    vectors = listing.vectors
    count = listing.state_count
    if "states" in notes:
        names = noted_labels(notes, "variables") if notes.get("variables") else []
        return States.from_labels(noted_labels(notes, "states", count), [*map(str, names)])
    if vectors is None or not vectors.size:
        return States.numbered(count)
    too_large = max(-int(vectors.min()), int(vectors.max())) > LARGEST_ENTRY
    if too_large or len(distinct_rows(vectors)[0]) < count:
        cause = "are too large" if too_large else "do not tell them apart"
        warn(f"{path}: the states are numbered, as the values of their variables {cause}")
        return States.numbered(count)
    variables = listing.variables
    if "variables" in notes:
        variables = [str(name) for name in noted_labels(notes, "variables", vectors.shape[1])]
    is_scalar = notes.get("scalar") and vectors.shape[1] == 1
    return States(vectors, variables, kind=int if is_scalar else None)


def _actions(listing: Listing, number_actions: bool) -> tuple[list[Label], Array]:
    """The labels, and which one each pair has. An action without a name takes its position."""
    notes = listing.notes
    labels: list[Label] = []
    renamed: dict[Label, Label] = {}
    if "actions" in notes and not number_actions:
        labels = noted_labels(notes, "actions")
        names: Any = range(len(labels))
        if "action_names" in notes:
            names = noted_labels(notes, "action_names", len(labels))
        renamed = dict(zip(names, labels, strict=True))
    slots = np.full(len(listing.actions), -1)  # Where each of the file's names is in `labels`.
    for position, name in enumerate(listing.actions):
        if name is not None and not number_actions:
            slots[position] = len(labels)
            labels.append(renamed.get(name, name))

    pair_action = slots[listing.pair_action]
    unnamed = pair_action < 0
    if unnamed.any():
        positions = _places_in_groups(listing.pair_state)[unnamed]
        is_used = np.bincount(positions) > 0
        rank = np.cumsum(is_used) - 1
        pair_action[unnamed] = len(labels) + rank[positions]
        labels += np.flatnonzero(is_used).tolist()
    return labels, pair_action


def _places_in_groups(keys: Array) -> Array:
    """For each key, how many equal ones come before it."""
    if (keys[1:] < keys[:-1]).any():
        order = np.argsort(keys, kind="stable")
        places = np.empty(len(keys), np.int64)
        places[order] = _places_in_groups(keys[order])
        return places
    places = np.arange(len(keys))
    # The running maximum carries each group's first position over the zeros of its other members.
    group_start = places.copy()
    group_start[1:] *= keys[1:] != keys[:-1]
    return places - np.maximum.accumulate(group_start)
