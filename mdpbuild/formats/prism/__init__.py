"""PRISM's explicit files: transitions in `.tra`, and `.trew`, `.sta` and `.lab` beside it."""

import re
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from mdpbuild.errors import InputError, warn
from mdpbuild.formats.kinds import NO_REWARDS
from mdpbuild.formats.lines import integer_rows, without_comment
from mdpbuild.formats.listing import DEADLOCK, Count, Listing, optional_count
from mdpbuild.formats.names import (
    distinct,
    identifier,
    labels_by_state,
    named_labels,
    variable_names,
)
from mdpbuild.formats.notes import notes_comment, renamed_notes
from mdpbuild.formats.prism.rewards import Structure, find_rewards, other_rewards, read_rewards
from mdpbuild.formats.prism.tables import Part, Table, beside, read_transitions
from mdpbuild.formats.writing import (
    amount_name,
    joined,
    own_amounts,
    pair_blocks,
    spelled,
    written_together,
)
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP, Flat

_STATE = re.compile(r"(\d{1,18})\s*:\s*\((.*)\)")
_LABEL = re.compile(r'(\d+)\s*=\s*"([^"]*)"')
_LABELLED = re.compile(r"(\d{1,18})\s*:([\d\s]*)")


def write(mdp: MDP, flat: Flat, path: Path) -> list[Path]:
    amounts = own_amounts(mdp, flat)
    maximize = mdp.maximize
    if amounts.min() < 0 < amounts.max():
        raise InputError(
            f"{path}: PRISM takes no negative numbers, and this model's {amount_name(maximize)}s "
            f"have both signs, from {amounts.min():g} to {amounts.max():g}. Use drn with Storm."
        )
    names = distinct(map(identifier, mdp.actions))
    variables = variable_names(mdp.states)
    notes = renamed_notes(mdp, flat, names, variables)
    if amounts.min() < 0:
        amounts = 0.0 - amounts
        maximize = not maximize
        notes["negated"] = True

    paths = [path, *(path.with_suffix(suffix) for suffix in (".trew", ".sta", ".lab"))]
    if beside(path, ".srew"):  # Left as it is, it would add to this model's costs.
        paths.append(path.with_suffix(".srew"))
    title = f'# Reward structure "{amount_name(maximize)}"\n'
    with written_together(paths) as (transitions, rewards, states, labels, *stale):
        rewards.write(f"{title}# Transition rewards\n{notes_comment(notes, '#')}")
        _write_pairs(flat, amounts, names, transitions, rewards)
        _write_states(mdp.states, variables, states)
        _write_labels({"init": mdp.starts, DEADLOCK: (), **named_labels(mdp)}, labels)
        for stream in stale:
            stream.write(f"{title}# State rewards\n{len(mdp.states)} 0\n")
    if "negated" in notes:
        warn(
            f"{path}: PRISM takes no negative numbers, so they were negated. "
            f"Its {'Rmax' if maximize else 'Rmin'} gives minus this model's value."
        )
    return paths


def _write_pairs(
    flat: Flat, amounts: Array, names: list[str], transitions: IO[str], rewards: IO[str]
) -> None:
    pair_count, state_count = flat.matrix.shape
    choice = np.arange(pair_count) - np.searchsorted(flat.pair_state, flat.pair_state)
    numbers = spelled(np.arange(max(state_count, choice.max() + 1)), "{} ")
    endings = np.array([f" {name}\n" for name in names], object)
    transitions.write(f"{state_count} {pair_count} {flat.matrix.nnz}\n")
    rewards.write(f"{state_count} {pair_count} {np.diff(flat.matrix.indptr)[amounts != 0].sum()}\n")
    for pairs, rows in pair_blocks(flat):
        pair = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
        heads = (numbers[flat.pair_state[pairs]] + numbers[choice[pairs]])[pair]
        targets = numbers[rows.indices]
        paid = (amounts[pairs] != 0)[pair]  # PRISM's files leave out rewards of 0.
        actions = endings[flat.pair_action[pairs]][pair]
        transitions.write(joined(heads, targets, spelled(rows.data), actions))
        costs = spelled(amounts[pairs], "{}\n")[pair[paid]]
        rewards.write(joined(heads[paid], targets[paid], costs))


def _write_states(states: States, variables: list[str], stream: IO[str]) -> None:
    if states.vectors is None:
        states = States.numbered(len(states))
    stream.write(f"({','.join(variables or states.variables)})\n")
    for position, state in enumerate(states):
        values = ",".join(map(str, state)) if isinstance(state, tuple) else state
        stream.write(f"{position}:({values})\n")


def _write_labels(labels: dict[str, Any], stream: IO[str]) -> None:
    stream.write(" ".join(f'{number}="{name}"' for number, name in enumerate(labels)) + "\n")
    numbered = labels_by_state({str(number): at for number, at in enumerate(labels.values())})
    stream.writelines(f"{state}:{numbers}\n" for state, numbers in numbered.items())


def read(path: Path, rewards: str | None, exact: bool = False) -> Listing:
    table = Table(Part(path))
    states = _part_beside(path, ".sta")
    labels = _part_beside(path, ".lab")
    chosen = find_rewards(path, rewards)
    others = {} if rewards == NO_REWARDS else other_rewards(path, chosen)
    return read_parts(table, states, labels, chosen, others, exact)


def _part_beside(path: Path, suffix: str) -> Part | None:
    found = beside(path, suffix)
    return Part(found) if found else None


def read_parts(
    transitions: Table,
    states: Part | None,
    labels: Part | None,
    rewards: Structure,
    others: dict[str, Structure],
    exact: bool,
) -> Listing:
    bare = read_transitions(transitions, exact)
    listing = read_rewards(rewards, bare, transitions.part, exact)
    counts = {}
    for name, structure in others.items():
        with optional_count(name):
            other = read_rewards(structure, bare, transitions.part, exact)
            counts[name] = Count(None, other.state_amounts, other.transition_amounts)
    listing = replace(listing, counts=counts)
    if states:
        listing = _with_states(Table(states), listing)
    return _with_labels(Table(labels), listing) if labels else listing


def _with_states(table: Table, listing: Listing) -> Listing:
    if not (table.header.startswith("(") and table.header.endswith(")")):
        raise table.bad_header("the variables, such as (x,y)")
    variables = distinct(name.strip() for name in table.header[1:-1].split(","))
    rows: dict[int, str] = {}
    for lines in table.body():
        for line, text in enumerate(lines.texts):
            match = _STATE.fullmatch(without_comment(text))
            if not match or match[2].count(",") != len(variables) - 1:
                raise lines.expected(line, f"{len(rows)}:({','.join(variables)[:60]})")
            state = int(match[1])
            if state in rows or state >= listing.state_count:
                raise lines.error(line, f"state {state} is repeated, or is not one of the model's")
            rows[state] = match[2]
    if len(rows) != listing.state_count:
        raise InputError(
            f"{table.path}: it lists {len(rows):,} states, but the model has "
            f"{listing.state_count:,}"
        )
    vectors = integer_rows([rows[state] for state in range(len(rows))])
    return replace(listing, vectors=vectors, variables=variables)


def _with_labels(table: Table, listing: Listing) -> Listing:
    names = dict(_LABEL.findall(table.header))
    if not names or _LABEL.sub("", table.header).strip():
        raise table.bad_header('the labels, such as 0="init" 1="deadlock"')
    labels: dict[str, list[int]] = {name: [] for name in names.values()}
    for lines in table.body():
        for line, text in enumerate(lines.texts):
            match = _LABELLED.fullmatch(without_comment(text))
            if not match or int(match[1]) >= listing.state_count:
                raise lines.expected(line, f"'state: labels' for one of {listing.state_count:,}")
            for number in match[2].split():
                if number not in names:
                    raise lines.error(line, f"the header has no label {number[:20]}")
                labels[names[number]].append(int(match[1]))
    if labels.get("init") == []:
        raise InputError(f'{table.path}: no state has the label "init". Is it cut off?')
    marks = {name: np.array(states, np.int64) for name, states in labels.items()}
    return replace(listing, starts=sorted({*labels.get("init", listing.starts)}), labels=marks)
