"""Naming and counting what differs between two MDPs, under one matching of their states."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from mdpbuild._support.text import number, plural
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.mdp import MDP, Flat, within_reach
from mdpbuild.mdp.starts import initial_of
from mdpvalidate.comparison.actions import pair_actions
from mdpvalidate.comparison.result import SHOWN, SIDES, Comparison, Difference
from mdpvalidate.comparison.rows import PairComparer, Side
from mdpvalidate.comparison.states import Matching
from mdpvalidate.tolerance import Tolerance

_SLIGHT = 1e-3
"""If no difference is larger, the report suggests that one model's numbers were rounded."""
_SETTINGS = {"discount": "discount", "stage_rate": "stage rate"}
"""The fields of an MDP that are compared, each with its kind of `Difference`."""


class Differences:
    """The differences between two MDPs, under one matching of their states.

    States have the first model's numbers, and those that only the second has come after them.
    """

    def __init__(
        self, mdps: list[MDP], flats: list[Flat], matching: Matching, tolerance: Tolerance
    ) -> None:
        self._mdps = mdps
        self._tolerance = tolerance

        own_count = len(mdps[0].states)
        self._only_second = np.flatnonzero(matching.position < 0)
        size = own_count + len(self._only_second)
        self._numbers = [np.arange(own_count), matching.position.astype(np.int64)]
        """For each side, the shared number of each of its states."""
        self._numbers[1][self._only_second] = np.arange(own_count, size)
        self._has = [np.bincount(each, minlength=size) > 0 for each in self._numbers]
        self._is_judged = self._has[0] & self._has[1]
        # The last states of a model that was built to some depth have no true transitions.
        for mdp, numbers in zip(mdps, self._numbers, strict=True):
            self._is_judged[numbers[~within_reach(mdp, 1)]] = False
        self._sides = [
            _side(mdp, flat, numbers, size)
            for mdp, flat, numbers in zip(mdps, flats, self._numbers, strict=True)
        ]
        self._comparer = PairComparer(self._sides[0], self._sides[1], tolerance)
        self._pairing = pair_actions(self._comparer, self._is_judged)

        self._counts = Counter[str]()
        self._largest = 0.0
        """The largest difference so far: absolute for probabilities, and relative for costs."""
        self._found: list[tuple[tuple[int, ...], Difference]] = []
        """The first few of each kind, each after its place in the report: settings come first,
        then the pairs state by state, then the states that one side lacks, and terminal values."""
        self._notes = [f"States were matched {matching.how}."]
        self._extent: list[str] = []

    def result(self, names: list[str]) -> Comparison:
        """Make the comparison. Call it once."""
        self._compare_settings()
        self._compare_costs()
        self._compare_rows()
        self._compare_presence()
        self._compare_terminal_values()
        other_questions = dict(self._other_questions())
        pairing = self._pairing
        depths = [mdp.reach.max() for mdp in self._mdps if mdp.reach is not None]
        return Comparison(
            first=names[0],
            second=names[1],
            state_count=int(self._is_judged.sum()),
            pair_count=len(pairing.equal[0]) + len(pairing.differing[0]),
            differences=[each for _, each in sorted(self._found, key=lambda e: e[0])[:SHOWN]],
            counts=self._nonzero_counts(),
            notes=[*self._notes, *self._allowances(), *other_questions.values()],
            depth=int(min(depths)) if depths else None,
            _extent=[*self._extent, *other_questions],
        )

    def _nonzero_counts(self) -> dict[str, int]:
        return {kind: count for kind, count in self._counts.items() if count}

    def _state(self, shared: int) -> Label:
        first, second = (mdp.states for mdp in self._mdps)
        if shared < len(first):
            return first[shared]
        return second[self._only_second[shared - len(first)]]

    def _action(self, side: int, pair: int) -> Label:
        return self._mdps[side].actions[self._sides[side].action[pair]]

    def _add_of_pairs(
        self, kind: str, ours: Array, theirs: Array, values: list[Array], successors: Any = None
    ) -> None:
        """Count a difference for each of these pairs, and keep those of the first states."""
        sizes = np.abs(values)
        apart = np.abs(sizes[0] - sizes[1])
        if successors is None:
            apart = apart / sizes.max(axis=0)
        self._largest = max(self._largest, apart.max(initial=0))
        self._counts[kind] += len(ours)
        for at in np.argsort(ours, kind="stable")[:SHOWN].tolist():
            state = self._sides[0].state[ours[at]]
            successor = -1 if successors is None else successors[at]
            action = self._action(0, ours[at])
            second_action = self._action(1, theirs[at])
            difference = Difference(
                kind,
                first=float(values[0][at]),
                second=float(values[1][at]),
                state=self._state(state),
                action=action,
                successor=None if successors is None else self._state(successor),
                second_action=None if second_action == action else second_action,
            )
            self._found.append(((0, state, ours[at], successor), difference))

    def _compare_costs(self) -> None:
        first, second = self._sides
        ours, theirs = self._pairing.differing
        differs = self._comparer.costs_differ(ours, theirs)
        ours = ours[differs]
        theirs = theirs[differs]
        # Both are shown in the first model's sign. Adding 0.0 turns -0.0 into 0.0.
        values = [0.0 + first.mdp.sign * each for each in (first.cost[ours], second.cost[theirs])]
        self._add_of_pairs("reward" if first.mdp.maximize else "cost", ours, theirs, values)

    def _compare_rows(self) -> None:
        ours, theirs = self._pairing.differing
        for entries in self._comparer.differing_entries(ours, theirs):
            in_one = (entries.first == 0) | (entries.second == 0)
            for kind, mask in (("probability", ~in_one), ("successor", in_one)):
                row, successor, *values = (column[mask] for column in entries)
                self._add_of_pairs(kind, ours[row], theirs[row], values, successor)

    def _compare_presence(self) -> None:
        """Count the actions and the states that only one side has."""
        for side, pairs in enumerate(self._pairing.extra):
            presence = (side == 0, side == 1)
            states = self._sides[side].state[pairs]
            self._counts["action"] += len(pairs)
            for at in np.argsort(states, kind="stable")[:SHOWN].tolist():
                action = self._action(side, pairs[at])
                difference = Difference("action", *presence, self._state(states[at]), action)
                self._found.append(((0, states[at]), difference))
            # A model that was built to a depth may have any state that it does not list.
            if self._mdps[1 - side].reach is None:
                lone = np.flatnonzero(~self._has[1 - side])
                self._counts["state"] += len(lone)
                for state in lone[:SHOWN].tolist():
                    difference = Difference("state", *presence, self._state(state))
                    self._found.append(((1, state), difference))

    def _is_stated(self, key: str, values: list[Any], default: Any, name: str) -> bool:
        """Whether both models have a say on a setting in which they differ. If not, it is noted."""
        for side, value in enumerate(values):
            if key in self._sides[side].origin.unstated and np.all(value == default):
                self._notes.append(f"Not compared, as the {SIDES[side]} states none: the {name}.")
                self._extent.append(f"only the {SIDES[1 - side]} states the {name}")
                return False
        return True

    def _compare_settings(self) -> None:
        for key, kind in _SETTINGS.items():
            values = [getattr(mdp, key) for mdp in self._mdps]
            one, other = (0.0 if value is None else float(value) for value in values)
            if abs(one - other) > 1e-15 * max(one, other):  # That is more than a float's rounding.
                default = 1 if key == "discount" else None
                stated = next(value for value in values if value != default)
                if self._is_stated(key, values, default, f"{kind} of {number(stated)}"):
                    self._counts[kind] += 1
                    shown = (None if value is None else float(value) for value in values)
                    self._found.append(((-1,), Difference(kind, *shown)))

    def _compare_terminal_values(self) -> None:
        values = np.zeros((2, len(self._is_judged)))
        for row, mdp, numbers in zip(values, self._mdps, self._numbers, strict=True):
            row[numbers] = 0 if mdp.terminal_values is None else mdp.terminal_values
        values[:, ~(self._has[0] & self._has[1])] = 0  # Such states are counted as lacking.
        costs = [mdp.sign * row for mdp, row in zip(self._mdps, values, strict=True)]
        states = np.flatnonzero(self._comparer.allowance(*costs).differ(costs[0], costs[1]))
        if len(states) and self._is_stated("terminal_values", costs, 0, "terminal values"):
            self._counts["terminal value"] += len(states)
            for state in states[:SHOWN].tolist():
                one, other = (float(0.0 + self._mdps[0].sign * each[state]) for each in costs)
                self._found.append(
                    ((2, state), Difference("terminal value", one, other, self._state(state)))
                )

    def _allowances(self) -> Iterator[str]:
        """What was not held against the models."""
        first, second = self._sides
        if first.mdp.maximize != second.mdp.maximize:
            given, taken = ("rewards", "costs") if second.mdp.maximize else ("costs", "rewards")
            yield f"The second's {given} were negated, to compare them with the first's {taken}."
        ours, theirs = self._pairing.equal
        position = {label: at for at, label in enumerate(first.mdp.actions)}
        namesake = np.array([position.get(label, -1) for label in second.mdp.actions])
        renamed = np.flatnonzero(namesake[second.action[theirs]] != first.action[ours])
        if len(renamed):
            own = ours[renamed[0]]
            other = theirs[renamed[0]]
            yield (
                f"Paired by what they do: {plural(len(renamed), 'action')}. In state "
                f"{label_text(self._state(first.state[own]))}, the first's "
                f"{label_text(self._action(0, own))} is the second's "
                f"{label_text(self._action(1, other))}."
            )
        for side, pairs in enumerate(self._pairing.padding):
            if len(pairs):
                yield (
                    f"Left out as padding, for being copies or too costly to take: "
                    f"{plural(len(pairs), 'action')} of the {SIDES[side]}, such as "
                    f"{label_text(self._action(side, pairs[0]))} in state "
                    f"{label_text(self._state(self._sides[side].state[pairs[0]]))}."
                )
        was_used = self._comparer.costs.used_rounding or self._comparer.probabilities.used_rounding
        for name, each in zip(SIDES, self._sides, strict=True):
            rounding = each.origin.probabilities or each.origin.amounts
            if was_used and rounding:
                yield f"The {name} has numbers of {rounding}, and their rounding was allowed for."
        in_numbers = set(self._nonzero_counts()) <= {"cost", "reward", "probability", "successor"}
        if in_numbers and 0 < self._largest <= _SLIGHT and self._tolerance.is_default:
            yield (
                f"No difference passes {self._largest:.1e}. If one model's numbers were rounded, "
                "allow for that with --rtol and --atol."
            )

    def _start_difference(self, ours: dict[int, float], theirs: dict[int, float]) -> str | None:
        for state in ours | theirs:
            first = ours.get(state, 0)
            second = theirs.get(state, 0)
            if math.isclose(first, second):
                continue
            if len(ours) == len(theirs) == 1:
                one, other = (label_text(self._state(each)) for each in (*ours, *theirs))
                return f"They start in different states: {one} and {other}."
            return (
                f"They start in state {label_text(self._state(state))} with different "
                f"probabilities: {first:.12g} and {second:.12g}."
            )
        return None

    def _other_questions(self) -> Iterator[tuple[str, str]]:
        """Starts, horizons and labels say what is asked of an MDP, and are no part of it.

        Each that differs gives a phrase for the verdict, and a note.
        """
        mdps = self._mdps
        numbers = self._numbers
        starts = []  # For each side, the probability of each start state, by its number.
        for mdp, each in zip(mdps, numbers, strict=True):
            initial = initial_of(mdp)
            places = each[initial.positions].tolist()
            starts.append(dict(zip(places, map(float, initial.probabilities), strict=True)))
        are_stated = all("starts" not in side.origin.unstated for side in self._sides)
        if are_stated and (note := self._start_difference(*starts)):
            yield "their starts differ", note
        horizons = [mdp.horizon for mdp in mdps]
        if None not in horizons and horizons[0] != horizons[1]:
            note = f"They have different horizons: {horizons[0]} and {horizons[1]}."
            yield "their horizons differ", note
        for name in sorted(mdps[0].marks.keys() & mdps[1].marks.keys()):
            ours, theirs = (each[mdp.marks[name]] for mdp, each in zip(mdps, numbers, strict=True))
            apart = [each for each in np.setxor1d(ours, theirs).tolist() if self._is_judged[each]]
            if apart:
                note = (
                    f"They disagree on the label {name} in {plural(len(apart), 'state')}, such as "
                    f"{label_text(self._state(apart[0]))}."
                )
                yield f"their label {name} differs", note


def _side(mdp: MDP, flat: Flat, numbers: Array, size: int) -> Side:
    """A model whose states have been given the shared `numbers`, of which there are `size`."""
    matrix = flat.matrix
    if not np.array_equal(numbers, np.arange(size)):
        columns = numbers.astype(matrix.indices.dtype)[matrix.indices]
        parts = (matrix.data.copy(), columns, matrix.indptr)
        matrix = sparse.csr_array(parts, shape=(matrix.shape[0], size))
        matrix.sort_indices()
    return Side(mdp, matrix, flat.cost, numbers[flat.pair_state], flat.pair_action)
