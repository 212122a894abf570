"""Storm's DRN: a header, and then each state with its actions and their transitions, as text."""

import re
import sys
from collections.abc import Iterator
from itertools import dropwhile, islice, takewhile
from pathlib import Path

import numpy as np

from mdpbuild._support.files import atomic_write
from mdpbuild._support.numerals import Number
from mdpbuild._support.text import plural
from mdpbuild.errors import InputError
from mdpbuild.formats.kinds import NO_REWARDS
from mdpbuild.formats.lines import Lines, blocks, integer_rows, number, whole, without_comment
from mdpbuild.formats.listing import (
    ONLY_MDPS,
    Count,
    Listing,
    blaming,
    choose_rewards,
    optional_count,
    origin_of,
    require_promised,
    require_room,
)
from mdpbuild.formats.names import (
    distinct,
    identifier,
    labels_by_state,
    named_labels,
    read_name,
    variable_names,
)
from mdpbuild.formats.notes import Notes, notes_comment, notes_in_comment, renamed_notes
from mdpbuild.formats.packed import open_packed
from mdpbuild.formats.writing import amount_name, joined, own_amounts, pair_blocks, spelled
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.states import SCALAR, States
from mdpbuild.mdp import MDP, Flat

_SECTIONS = ("type", "value_type", "parameters", "reward_models", "nr_states", "nr_choices")
_STATE = re.compile(r"state\s+(\d{1,18})\b\s*(?:\[([^\]]*)\])?([^\[]*)")
_LABEL = re.compile(r'"([^"]+)"|([^\s"]+)')
_UNNAMED = "unnamed"
_PARAMETRIC = "a model with parameters cannot be read"
_ACTION = re.compile(r"action\b([^\[]*)(?:\[([^\]]*)\])?")
_VALUATION = re.compile(r"//\s*\[([\w\s&!=.+-]*)\]")


def write(mdp: MDP, flat: Flat, path: Path) -> list[Path]:
    # Storm takes a space for the end of a name, and then drops the action's cost in silence.
    names = distinct(str(a) if isinstance(a, int) else identifier(a) for a in mdp.actions)
    variables = variable_names(mdp.states)
    notes = renamed_notes(mdp, flat, names, variables)
    actions = np.array([f"\taction {name} " for name in names], object)
    targets = spelled(np.arange(len(mdp.states)), "\t\t{} : ")
    states = np.fromiter(_state_lines(mdp, variables), object, len(mdp.states))
    amounts = own_amounts(mdp, flat)
    opens_state = np.diff(flat.pair_state, prepend=-1) > 0
    with atomic_write(path) as stream:
        stream.write(
            f"{notes_comment(notes, '//')}@type: MDP\n@value_type: double\n@parameters\n\n"
            f"@reward_models\n{amount_name(mdp.maximize)}\n@nr_states\n{len(mdp.states)}\n"
            f"@nr_choices\n{len(amounts)}\n@model\n"
        )
        for pairs, rows in pair_blocks(flat):
            # The lines of a state and of an action go before the action's first transition.
            heads = np.full(rows.nnz, "", object)
            heads[rows.indptr[:-1]] = (
                np.where(opens_state[pairs], states[flat.pair_state[pairs]], "")
                + actions[flat.pair_action[pairs]]
                + spelled(amounts[pairs], "[{}]\n")
            )
            stream.write(joined(heads, targets[rows.indices], spelled(rows.data, "{}\n")))
    return [path]


def _state_lines(mdp: MDP, variables: list[str]) -> Iterator[str]:
    labels = labels_by_state({"init": mdp.starts, **named_labels(mdp)})
    vectors = mdp.states.vectors
    if mdp.states.variables == SCALAR and mdp.states == States.numbered(len(mdp.states)):
        vectors = None
    valuation = "//[" + " & ".join(f"{name}={{}}" for name in variables) + "]\n"
    for state in range(len(mdp.states)):
        line = f"state {state} [0]{labels.get(state, '')}\n"
        yield line if vectors is None else line + valuation.format(*vectors[state].tolist())


def read(path: Path, rewards: str | None, exact: bool = False) -> Listing:
    header = _Header()
    body = None
    for lines in blocks(path):
        if body is None:
            rest = header.take(lines)
            if rest is None:
                continue
            lines = rest
            body = _Body(path, header, rewards, exact)
        body.take(lines)
    if body is None:
        raise InputError(f"{path}: it ends before @model, so it is cut off or not a DRN file")
    return body.listing()


def _place_of_unnamed(path: Path) -> int:
    """Storm writes a space after each reward model's name, so an empty name shows as a gap."""
    with open_packed(path) as stream:
        lines = dropwhile(lambda line: "@reward_models" not in line, takewhile(_is_header, stream))
        names = next(islice(lines, 1, None), "").rstrip("\n").split(" ")
    return names.index("") if "" in names else len(names)


def _is_header(line: str) -> bool:
    return not line.startswith("@model")


class _Header:
    """The words under each `@section`, up to `@model`."""

    def __init__(self) -> None:
        self.notes: Notes = {}
        self.words: dict[str, list[str]] = {}
        self.places: dict[str, str] = {}

    def take(self, lines: Lines) -> Lines | None:
        """Read on, and return what follows the header once that has ended."""
        for line, whole_text in enumerate(lines.texts):
            text = without_comment(whole_text)
            if not text:
                self.notes |= notes_in_comment(whole_text, lines.place(line))
            elif text == "@model":
                self._check(lines.place(line))
                return lines.where(np.arange(len(lines)) > line)
            elif text.startswith("@"):
                section, *words = text[1:].replace(":", " ").split() or [""]
                if section == "placeholders":
                    raise lines.error(line, _PARAMETRIC)
                if section not in _SECTIONS or section in self.words:
                    raise lines.error(line, f"the section {text[:40]!r} is unknown or repeated")
                self.words[section] = words
                self.places[section] = lines.place(line)
            elif self.words:
                self.words[next(reversed(self.words))] += text.split()
            else:
                raise lines.expected(line, "'@type: MDP'")
        return None

    def count(self, section: str) -> int:
        try:
            return whole(" ".join(self.words[section]))
        except ValueError:
            raise InputError(f"{self.places[section]}: @{section} needs one whole number") from None

    def _check(self, end: str) -> None:
        for section in ("type", "nr_states"):
            if section not in self.words:
                raise InputError(f"{end}: @{section} must come before @model")
        allowed = {
            "type": (("mdp", "dtmc"), ONLY_MDPS),
            "value_type": (("", "double", "rational"), "only doubles and rationals can be read"),
            "parameters": (("",), _PARAMETRIC),
        }
        for section, (values, rule) in allowed.items():
            value = " ".join(self.words.get(section, []))
            if value.lower() not in values:
                raise InputError(f"{self.places[section]}: {rule}, and @{section} is {value!r:.60}")


class _Body:
    """Lines of states and actions are read one by one, and those of transitions in bulk."""

    def __init__(self, path: Path, header: _Header, rewards: str | None, exact: bool) -> None:
        self.path = path
        self.header = header
        self.wanted = rewards
        self.exact = exact
        self.declared = header.count("nr_states")
        self.reward_names = header.words.get("reward_models", [])
        self.chosen: int | None = None  # The position of the reward model that is read.
        self.state = -1
        self.state_amounts: list[Number] = []
        self.labels: dict[str, list[int]] = {}
        self.valuations: dict[int, str] = {}
        self.variables: dict[int, str] = {}
        self.actions: dict[str, int] = {}
        self.pairs: list[tuple[int, int, int, int]] = []  # State, action, first entry and line.
        self.amounts: list[Number] = []
        self.state_brackets: list[str | None] = []
        self.pair_brackets: list[str | None] = []
        """What stands in the brackets of each state and pair. Equal texts share their memory."""
        self.successors: list[Array] = []
        self.probabilities: list[Array] = []
        self.entries = 0
        self.in_action = False

    def take(self, lines: Lines) -> None:
        is_entry = np.char.isdigit(lines.initials)
        others = np.flatnonzero(~is_entry)
        entries_before = self.entries + others - np.arange(len(others))
        done = -1
        for line, entry in zip(others.tolist(), entries_before.tolist(), strict=True):
            self._require_action(lines, done + 1, line)
            self._take_line(lines, line, entry)
            done = line
        self._require_action(lines, done + 1, len(lines))
        form = "'successor : probability'"
        successors, probabilities = lines.where(is_entry).columns(form, 1, self.exact, ":")
        self.successors.append(successors[:, 0].copy())
        self.probabilities.append(probabilities)
        self.entries += len(probabilities)
        with blaming(self.path):
            require_room(2 * self.state, 2 * len(self.pairs), self.entries)

    def _require_action(self, lines: Lines, first: int, stop: int) -> None:
        if first < stop and not self.in_action:
            raise lines.error(first, "a transition must follow an 'action' line")

    def _take_line(self, lines: Lines, line: int, entry: int) -> None:
        text = without_comment(lines.texts[line])
        if not text:
            if not self.in_action and (match := _VALUATION.fullmatch(lines.texts[line])):
                self.valuations[self.state] = self._values(match[1])
        elif (match := _ACTION.fullmatch(text)) and self.state >= 0:
            action = self.actions.setdefault(match[1].strip(), len(self.actions))
            self.pairs.append((self.state, action, entry, lines.numbers.item(line)))
            self.amounts.append(self._amount(match[2], lines, line))
            self.pair_brackets.append(match[2] and sys.intern(match[2]))
            self.in_action = True
        elif match := _STATE.fullmatch(text):
            self.state += 1
            self.in_action = False
            if int(match[1]) != self.state:
                raise lines.expected(line, f"state {self.state}, as states come in order from 0")
            if self.state >= self.declared:
                raise lines.error(line, f"the header declares only {self.declared:,} states")
            self.state_amounts.append(self._amount(match[2], lines, line))
            self.state_brackets.append(match[2] and sys.intern(match[2]))
            for quoted, bare in _LABEL.findall(match[3]):
                self.labels.setdefault(quoted or bare, []).append(self.state)
        else:
            raise lines.expected(line, "a state, one of its actions, or a transition")

    def _amount(self, listed: str | None, lines: Lines, line: int) -> Number:
        if listed is None or not listed.strip():
            return number("0", self.exact)
        fields = listed.split(",")
        if self.chosen is None:
            if len(fields) == len(self.reward_names) + 1:
                self.reward_names.insert(_place_of_unnamed(self.path), _UNNAMED)
            names = self.reward_names or [_UNNAMED]
            self.chosen = choose_rewards(self.path, names, self.wanted) or 0
        count = max(len(self.reward_names), 1)
        try:
            if len(fields) == count:
                return number(fields[self.chosen], self.exact)
        except ValueError:
            pass
        raise lines.expected(line, f"{plural(count, 'number')} in the brackets")

    def _values(self, valuation: str) -> str:
        """`x=3 & !up` as `3,0`. Storm leaves out the name of a variable that is true."""
        values = []
        for column, part in enumerate(valuation.split("&")):
            name, _, value = part.strip().partition("=")
            if not value:
                value = "0" if name.startswith("!") else "1"
            values.append(value)
            if not self.variables.get(column):
                self.variables[column] = name.lstrip("!").strip()
        return ",".join(values)

    def _counts(self, is_deadlock: Array) -> dict[str, Count]:
        """The reward models other than the chosen one."""
        counts: dict[str, Count] = {}
        if self.wanted in (None, NO_REWARDS):
            return counts
        for position, name in enumerate(self.reward_names):
            if name != self.wanted:
                with optional_count(name), blaming(self.path, ValueError):
                    of_states = self._column(self.state_brackets, position)
                    of_states[is_deadlock] = number("0", self.exact)
                    counts[name] = Count(self._column(self.pair_brackets, position), of_states)
        return counts

    def _column(self, brackets: list[str | None], position: int) -> Array:
        numbers = {
            text: number(text.split(",")[position] if text and text.strip() else "0", self.exact)
            for text in set(brackets)
        }
        return np.array([numbers[text] for text in brackets], object if self.exact else float)

    def listing(self) -> Listing:
        for section, found in (("nr_states", self.state + 1), ("nr_choices", len(self.pairs))):
            if section in self.header.words:
                place = self.header.places[section]
                promised = self.header.count(section)
                require_promised(place, section.removeprefix("nr_"), promised, found)
        if self.chosen is None:
            choose_rewards(self.path, self.reward_names, self.wanted)
        state, action, first, lines = np.array(self.pairs, np.int64).reshape(-1, 4).T
        vectors = integer_rows([self.valuations.get(each, "") for each in range(self.declared)])
        width = 0 if vectors is None else vectors.shape[1]
        state_amounts = np.array(self.state_amounts, object if self.exact else float)
        is_deadlock = np.bincount(state, minlength=self.declared) == 0
        state_amounts[is_deadlock] = number("0", self.exact)
        return Listing(
            state_count=self.declared,
            actions=[read_name(name) for name in self.actions],
            pair_state=state,
            pair_action=action,
            indptr=np.append(first, self.entries),
            successors=np.concatenate(self.successors),
            probabilities=np.concatenate(self.probabilities),
            amounts=np.array(self.amounts, object if self.exact else float),
            state_amounts=state_amounts,
            counts=self._counts(is_deadlock),
            vectors=vectors,
            variables=distinct(self.variables[each] or f"x{each + 1}" for each in range(width)),
            starts=self.labels.get("init", []),
            labels={name: np.array(states) for name, states in self.labels.items()},
            notes=self.header.notes,
            origin=origin_of(self.header.notes),
            lines=lines,
        )
