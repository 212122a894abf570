"""PRISM's reward files: `.srew` for states and `.trew` for transitions, perhaps in several sets."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from mdpbuild._support.files import open_binary
from mdpbuild.errors import InputError
from mdpbuild.formats.kinds import NO_REWARDS, unpacked_name
from mdpbuild.formats.lines import Lines
from mdpbuild.formats.listing import (
    Listing,
    blaming,
    choose_rewards,
    is_plausible,
    optional_count,
    origin_of,
    require_promised,
)
from mdpbuild.formats.notes import Notes, notes_in_comment
from mdpbuild.formats.prism.tables import Part, Table, beside, require_states, transition_columns
from mdpbuild.formats.prism.twins import Twins
from mdpbuild.matrices.arrays import Array, offsets, sorted_distinct

Structure = dict[str, Part]
"""The parts of one reward structure, under the suffixes `.srew` and `.trew`."""

_SUFFIXES = (".srew", ".trew")
NAME = re.compile(r'#\s*Reward\s+structure:?\s+"(.+)"')


def find_rewards(path: Path, wanted: str | None) -> Structure:
    """The files of one reward structure of `model.tra`.

    That is `model.trew` and `model.srew` if there are such, or else the only numbered set. `wanted`
    may be a structure's name, its number, or one of its files.
    """
    own = unpacked_name(path).stem
    sets = {own: _files(path)} if _files(path) else {}
    if sets and wanted in (None, NO_REWARDS):
        return sets[own]
    sets |= _numbered_sets(path)
    if wanted is not None:
        if unpacked_name(wanted).suffix.lower() in _SUFFIXES:
            for given in (path.parent / wanted, Path(wanted)):
                if given.is_file():
                    return _files(given)
        for stem in (wanted, own + wanted):
            if stem in sets:
                return sets[stem]
    chosen = choose_rewards(path, _names(sets), wanted)
    return {} if chosen is None else list(sets.values())[chosen]


def other_rewards(path: Path, chosen: Structure) -> dict[str, Structure]:
    """The reward structures of `model.tra` other than the `chosen` one, by name."""
    sets = {unpacked_name(path).stem: _files(path)} if _files(path) else {}
    taken = {part.path.resolve() for part in chosen.values()}
    others = {}
    with optional_count("in numbered files"):
        sets |= _numbered_sets(path)
        for name, files in zip(_names(sets), sets.values(), strict=True):
            if taken.isdisjoint(part.path.resolve() for part in files.values()):
                others[name] = files
    return others


def _numbered_sets(path: Path) -> dict[str, Structure]:
    own = re.escape(unpacked_name(path).stem)
    numbered = re.compile(rf"{own}\d+\.[st]rew(\.gz|\.xz|\.gzip)?", re.IGNORECASE)
    with blaming(path, OSError):
        found = sorted(each for each in path.parent.iterdir() if numbered.fullmatch(each.name))
    return {unpacked_name(each).stem: _files(each) for each in found if not beside(each, ".tra")}


def _names(sets: dict[str, Structure]) -> list[str]:
    """The names that the files give, if those are distinct, and else their stems."""
    names = [_structure_name(files) or stem for stem, files in sets.items()]
    return names if len(set(names)) == len(names) else list(sets)


def _files(path: Path) -> Structure:
    return {suffix: Part(found) for suffix in _SUFFIXES if (found := beside(path, suffix))}


def _structure_name(parts: Structure) -> str | None:
    matches = (NAME.fullmatch(text) for part in parts.values() for text, _ in Table(part).comments)
    return next((match[1] for match in matches if match), None)


def read_rewards(parts: Structure, listing: Listing, transitions: Part, exact: bool) -> Listing:
    """`listing`, with the amounts and the notes of a reward structure."""
    if not is_plausible(listing):
        return listing  # It will be refused.
    notes = Notes()
    for suffix, part in parts.items():
        table = Table(part)
        for text, place in table.comments:
            notes |= notes_in_comment(text, place)
        if suffix == ".srew":
            listing = replace(listing, state_amounts=_state_rewards(table, listing, exact))
        else:
            listing = replace(
                listing, transition_amounts=_transition_rewards(table, listing, transitions, exact)
            )
        if part.stop == math.inf and part.path == unpacked_name(part.path):
            _require_finished(part.path, transitions.path)
    return replace(listing, notes=notes, origin=origin_of(notes))


def _require_finished(rewards: Path, transitions: Path) -> None:
    """No count and no sum shows that the last reward has lost some digits.

    An author who ends no file with a line break shows that in the transitions, whose sums are
    checked.
    """
    if _ends_in_a_number(rewards) and (rewards == transitions or not _ends_mid_line(transitions)):
        raise InputError(
            f"{rewards}: its last line has no line break, so its last number may be cut off. If "
            "that number is complete, add one."
        )


def _ends_in_a_number(path: Path) -> bool:
    return _last_byte(path) in b"0123456789."


def _ends_mid_line(path: Path) -> bool:
    return path == unpacked_name(path) and _last_byte(path) not in b"\r\n"


def _last_byte(path: Path) -> bytes:
    with open_binary(path) as stream:
        stream.seek(-1, 2)
        return stream.read()


def _require_same(table: Table, name: str, here: int, in_model: int) -> None:
    if here != in_model:
        raise InputError(
            f"{table.place}: it is for {here:,} {name}, but the model has {in_model:,}"
        )


class _Slots:
    """Rewards that come in any order. Those that do not come are 0."""

    def __init__(self, count: int, exact: bool) -> None:
        self.values = np.zeros(count, object if exact else float)
        self.line_count = 0
        self._filled = np.zeros(count, bool)

    def fill(self, lines: Lines, slots: Array, values: Array) -> None:
        if values.dtype != object and not np.isfinite(values).all():
            raise lines.expected(int(np.isfinite(values).argmin()), "a finite reward")
        clash = self._filled[slots] & (self.values[slots] != values)  # With an earlier block.
        self.values[slots] = values
        self._filled[slots] = True
        clash |= self.values[slots] != values  # Within this block, where the last line has won.
        if clash.any():
            raise lines.error(int(clash.argmax()), "another line gives this a different reward")
        self.line_count += len(lines)


def _state_rewards(table: Table, listing: Listing, exact: bool) -> Array:
    state_count, line_count = table.counts("states", "rewards")
    _require_same(table, "states", state_count, listing.state_count)
    slots = _Slots(state_count, exact)
    for lines in table.body():
        states, values = lines.columns("'state reward'", 1, exact)
        require_states(lines, states[:, 0], state_count)
        slots.fill(lines, states[:, 0], values)
    require_promised(table.place, "rewards", line_count, slots.line_count)
    return slots.values


def _transition_rewards(table: Table, listing: Listing, transitions: Part, exact: bool) -> Array:
    pair_count = len(listing.pair_state)
    if table.is_chain:
        state_count, line_count = table.counts("states", "rewards")
        if len(sorted_distinct(listing.pair_state)) < pair_count:
            raise table.bad_header("the counts 'states choices rewards' of an MDP")
    else:
        state_count, choice_count, line_count = table.counts("states", "choices", "rewards")
    _require_same(table, "states", state_count, listing.state_count)
    if not table.is_chain:
        _require_same(table, "choices", choice_count, pair_count)
    first_pair = offsets(np.bincount(listing.pair_state, minlength=state_count))
    # A line finds its transition by a search among the keys, pair * state_count + successor.
    keys = np.repeat(np.arange(pair_count) * state_count, np.diff(listing.indptr))
    keys += listing.successors
    is_ordered = bool((keys[1:] > keys[:-1]).all())
    known = keys if is_ordered else sorted_distinct(keys)
    places = None if is_ordered else np.searchsorted(known, keys)
    slots = _Slots(len(known), exact)
    twins = None
    if places is not None and table.is_chain:
        twins = Twins(places, listing, transitions, exact)
    for lines in table.body():
        wholes, values = transition_columns(lines, table.is_chain, "reward", exact)
        state, choice, successor = wholes.T
        require_states(lines, state, state_count)
        require_states(lines, successor, state_count)
        wanted = (first_pair[state] + choice) * state_count + successor
        found = np.searchsorted(known, wanted)
        exists = (choice >= 0) & (choice < first_pair[state + 1] - first_pair[state])
        exists &= known.take(found, mode="clip") == wanted
        if not exists.all():
            raise lines.error(int(exists.argmin()), "the model has no such transition")
        slots.fill(lines, found, twins.taken_out(lines, found, values) if twins else values)
    require_promised(table.place, "rewards", line_count, slots.line_count)
    rewards = slots.values if places is None else slots.values[places]
    return twins.put_into(rewards, table) if twins else rewards
