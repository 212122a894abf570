"""Building a model of events: one sparse factor for each, over its own intermediate states."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from mdpbuild._support.numerals import to_fraction
from mdpbuild.builder.branches import blaming, digests, holds, name_of, read_only, to_numbers
from mdpbuild.builder.budget import Budget
from mdpbuild.builder.draws import Generators
from mdpbuild.builder.exploring import Explored, explore
from mdpbuild.builder.moves import Moves, batch_size
from mdpbuild.errors import InputError, InvalidWeights, LimitError
from mdpbuild.limits import fits_memory
from mdpbuild.matrices.arrays import (
    Array,
    compact,
    inverse,
    lexicographic_order,
    offsets,
    sorted_distinct,
    stack_rows,
    take_rows,
)
from mdpbuild.matrices.decisions import Pairs, Steps
from mdpbuild.matrices.factors import Factor, stochastic_factor
from mdpbuild.matrices.labels import Label, entries_of, is_number, label_text, to_action, to_label
from mdpbuild.matrices.states import SCALAR, States
from mdpbuild.mdp import MDP
from mdpbuild.mdp.pairwise import ordered_actions, pair_name, pair_starts
from mdpbuild.model import STAY, Event, Functions, Model, RepeatedStep


class _Layer:
    """The states before or after an event, in the `order` that the factors have them in.

    `rank` takes the number that a state got while exploring to its place in `rows`.
    """

    def __init__(self, by_number: Array, order: Array | None = None) -> None:
        self.order = lexicographic_order(by_number) if order is None else order
        self.rank = inverse(self.order)
        self.rows = take_rows(np.asfortranarray(by_number), self.order)


def build_from_events(model: Model, starts: Any, depth: int | None, exact: bool) -> MDP:
    assert not isinstance(model.decision, Functions)
    _check_fields(model)
    of_states = [each for each in (model.absorbing, model.terminal, *model.labels.values()) if each]
    decide = model.decision.step if isinstance(model.decision, RepeatedStep) else model.decision
    generators = Generators(decide, *model.events, *of_states)
    found = _explore_within_limits(model, start_vectors(model, starts), depth, exact)
    is_repeated = isinstance(model.decision, RepeatedStep)
    given = found.moves[0].successors if is_repeated else found.states[~found.ended]
    for moves in found.moves:
        ask = partial(digests, moves.event)
        generators.refuse_draws(ask, given, f"{name_of(moves.event)}: ")
        given = moves.successors
    variables = model.variables or getattr(model.first_start, "_fields", ())
    if not variables and not np.ndim(model.first_start):
        variables = SCALAR
    kind = type(model.first_start) if hasattr(model.first_start, "_fields") else None
    width = found.states.shape[1]
    if variables and len(variables) != width:
        raise InputError(f"variables has {len(variables)} names for {width} state entries")

    decision: Pairs | Steps
    if isinstance(model.decision, RepeatedStep):
        decision, layer, after = _steps(model.decision, found, exact)
        factoring = _Factoring(found, layer, States(layer.rows, variables, kind=kind), exact)
        actions: tuple[Label, ...] = tuple(range(decision.counts.max()))
    else:
        layer = _Layer(found.states)
        factoring = _Factoring(found, layer, States(layer.rows, variables, kind=kind), exact)
        decision, actions, after = factoring.decision(found.moves[0])
    events = []
    for moves in found.moves[1:]:
        factor, after = factoring.event(moves, after)
        events.append(factor)

    rows = layer.rows
    mdp = MDP(
        states=factoring.states,
        actions=actions,
        decision=decision,
        events=tuple(events),
        starts=tuple(dict.fromkeys(layer.rank[found.starts].tolist())),
        terminal_values=_terminal_values(model, rows, exact),
        reach=None if found.reach is None else found.reach[layer.order],
        marks={name: np.flatnonzero(holds(test, rows)) for name, test in model.labels.items()},
    )
    for function in of_states:
        ask = partial(_each_row, function)
        generators.refuse_draws(ask, rows, f"{name_of(function)}: ")
    return mdp


def _each_row(function: Callable[[Array], Any], rows: Array) -> list[Any]:
    return np.broadcast_to(function(read_only(rows)), len(rows)).tolist()


def _check_fields(model: Model) -> None:
    if not isinstance(model.events, Sequence) or not all(map(callable, model.events)):
        raise InputError("events must be a list of functions")
    if isinstance(model.decision, RepeatedStep) and model.absorbing:
        raise InputError("absorbing does not go with a RepeatedStep: let the events keep the state")
    if isinstance(model.decision, RepeatedStep) and not model.events:
        raise InputError("a RepeatedStep needs at least one event after it")


def start_vectors(model: Model, starts: Any) -> Array:
    """The model's start states and then `starts`, as rows."""
    width = np.size(model.first_start)
    parts = []
    for group in (model.start_states, starts):
        rows = np.asarray(group) if isinstance(group, np.ndarray | States) else None
        if rows is None or rows.dtype.kind not in "iu" or rows.shape[1:] != (width,):
            rows = np.array([_vector(state, width) for state in group], object).reshape(-1, width)
        try:
            parts.append(compact(rows))
        except OverflowError as error:
            raise LimitError(f"{error} for the builder") from None
    rows = stack_rows(parts)
    model.check_starts(rows)
    return rows


def _vector(state: Any, width: int) -> tuple[int, ...]:
    label = to_label(state)
    row = entries_of(label)
    if len(row) != width or not all(isinstance(entry, int) for entry in row):
        raise InputError(f"state {label_text(label)} must be {width} whole numbers")
    return row


def _explore_within_limits(model: Model, starts: Array, depth: int | None, exact: bool) -> Explored:
    """Explore without a budget if the model's size is known to fit, and otherwise with one."""
    size = None if depth else model.size(starts)
    if size and fits_memory(size.memory("native")):
        return explore(model, starts, Budget(), size.states, None, exact)
    if size and not size.loose:
        size.require("native")
    try:
        return explore(model, starts, Budget.for_unknown_size(), None, depth, exact)
    except LimitError:
        # If the size is known, an error about memory says more than one about growth.
        if size:
            size.require("native")
        raise


def _steps(decision: RepeatedStep, found: Explored, exact: bool) -> tuple[Steps, _Layer, _Layer]:
    """The forest, and the states and the nodes in its order."""
    probability = to_fraction(decision.probability, "a RepeatedStep's probability")
    if not 0 <= probability <= 1:
        raise InvalidWeights(f"a RepeatedStep's probability must be from 0 to 1, not {probability}")
    moves = found.moves[0]
    nodes = moves.successors
    parent = np.arange(len(nodes))
    depth = np.zeros(len(nodes), np.int64)
    for branch in moves.branches:
        parent[branch.sources] = branch.targets
        depth[branch.sources] = 1
    counters, _ = moves.expected_counts([each.sources for each in moves.branches], len(nodes))
    for name, counts in counters.items():
        if not exact and not np.isfinite(counts).all():
            raise InputError(f"{name_of(decision.step)}: the {name} must be finite")

    ancestor = parent
    stops = depth == 0
    for _ in range(len(nodes).bit_length()):  # Each pass doubles the distance to `ancestor`.
        if stops[ancestor].all():
            break
        depth = depth + depth[ancestor]
        ancestor = ancestor[ancestor]
    ends = stops[ancestor]
    if not ends.all():
        state = label_text(to_label(nodes[ends.argmin()]))
        raise InputError(f"{name_of(decision.step)}: the steps from state {state} never end")

    order = lexicographic_order(nodes)
    passed = _Layer(nodes, order[np.argsort(compact(depth[order]), kind="stable")])
    entry = passed.rank[found.entry].astype(np.intp)
    states = _Layer(found.states, np.argsort(entry))
    number: Callable[[Any], Any] = to_fraction if exact else float
    steps = Steps(
        entry=entry[states.order],
        parent=passed.rank[parent[passed.order]].astype(np.intp),
        depth=depth[passed.order],
        counters={name: counts[passed.order] for name, counts in counters.items()},
        probability=number(probability),
        complement=number(1 - probability),
    )
    return steps, states, passed


class _Factoring:
    """Makes the factors in order. End states pass by each one in extra rows and columns."""

    def __init__(self, found: Explored, layer: _Layer, states: States, exact: bool) -> None:
        self.found = found
        self.layer = layer
        self.states = states
        self.exact = exact
        self.ended = np.flatnonzero(found.ended[layer.order])

    def decision(self, moves: Moves) -> tuple[Pairs, tuple[Label, ...], _Layer]:
        labels: list[Any] = list(dict.fromkeys(branch.action for branch in moves.branches))
        if sum(not is_number(label) for label in labels) > 1:
            active = np.flatnonzero(~self.found.ended[self.layer.order])
            labels = _as_listed(labels, moves.event, take_rows(self.layer.rows, active))
        if len(self.ended):
            labels.append(STAY)
        actions, _ = ordered_actions(labels)
        rank: dict[Any, int] = {label: number for number, label in enumerate(actions)}
        # The key of a pair is state * actions + action, so that keys sort as pairs do.
        first_keys = self.layer.rank * np.int64(len(actions))
        keys = [first_keys[branch.sources] + rank[branch.action] for branch in moves.branches]
        keys.append(self.ended * len(actions) + rank.get(STAY, 0))
        pair_keys, rows = _numbered(keys, len(self.states) * len(actions))
        pair_state, pair_action = np.divmod(pair_keys, max(len(actions), 1))
        start = pair_starts(pair_state, self.states)

        def place(pair: int) -> str:
            return pair_name(self.states[pair_state[pair]], actions[pair_action[pair]])

        factor, after = self._factor(moves, rows, len(pair_keys), place)
        return Pairs(start, pair_action, factor), actions, after

    def event(self, moves: Moves, before: _Layer) -> tuple[Factor, _Layer]:
        rows = list[Array]()
        sources = None
        for branch in moves.branches:  # Those of one batch often share their sources.
            rows.append(rows[-1] if branch.sources is sources else before.rank.take(branch.sources))
            sources = branch.sources
            branch.sources = rows[-1]
        rows.append(len(before.rows) + np.arange(len(self.ended)))
        return self._factor(
            moves,
            rows,
            len(before.rows) + len(self.ended),
            lambda row: f"state {label_text(to_label(before.rows[row]))}",
        )

    def _factor(
        self, moves: Moves, rows: list[Array], count: int, place: Callable[[int], str]
    ) -> tuple[Factor, _Layer]:
        """A factor of `count` rows, and the states that it leads to. It uses the branches up.

        `rows` has the rows of each branch, and then those of the end states.
        """
        if moves is self.found.moves[-1]:
            after = self.layer
            ended_columns = self.ended
            width = len(self.states)
            # No answer depends on where the states at the depth lead, if they are not built.
            columns = np.pad(after.rank, (0, max(len(moves.successors) - width, 0)))
        else:
            after = _Layer(moves.successors)
            columns = after.rank
            width = len(after.rows) + len(self.ended)
            ended_columns = np.arange(len(after.rows), width)
        counters, cancelled = moves.expected_counts(rows[:-1], count)
        lengths = np.zeros(count, np.int32)
        for some in rows:
            np.add.at(lengths, some, np.int32(1))
        indptr = offsets(lengths)
        data = np.empty(indptr[-1], object if self.exact else float)
        indices = np.empty(indptr[-1], columns.dtype)
        ends = indptr[1:].copy()
        entries = indptr[rows.pop()]
        data[entries] = to_numbers(1, self.exact).item()
        indices[entries] = ended_columns
        while rows:  # Each row is filled from its end.
            some = rows.pop().astype(np.intp)
            branch = moves.branches.pop()
            entries = ends.take(some) - 1
            ends[some] = entries
            data[entries] = branch.probability
            indices[entries] = columns.take(branch.targets)
        factor = stochastic_factor(
            data,
            indices,
            indptr,
            width,
            counters,
            lambda number: f"{name_of(moves.event)}: {place(number)}",
            cancelled=cancelled,
            are_means=True,
        )
        return factor, after


def _numbered(keys: list[Array], bound: int) -> tuple[Array, list[Array]]:
    """The distinct keys, which are below `bound`, and the position of each key among them."""
    if bound > 8 * sum(map(len, keys)):  # A table of all possible keys would be mostly empty.
        distinct = sorted_distinct(np.concatenate(keys))
        return distinct, [np.searchsorted(distinct, some) for some in keys]
    present = np.zeros(bound, bool)
    for some in keys:
        present[some] = True
    positions = np.cumsum(present) - 1
    return np.flatnonzero(present), [positions.take(some) for some in keys]


def _as_listed(labels: list[Label], decision: Event, rows: Array) -> list[Label]:
    """The actions in the order that the decision lists them in, if it is given all its states.

    Exploring met them in an order that depends on the start. This call settles nothing else.
    """
    unplaced = dict.fromkeys(labels)
    placed = []
    size = batch_size(rows)
    with blaming(decision, rows):
        for first in range(0, len(rows), size):
            for outcome in decision(read_only(rows[first : first + size])):
                where = True if outcome.where is None else np.asarray(outcome.where, bool)
                label = to_action(outcome.action)
                if label in unplaced and np.any(where & (np.asarray(outcome.probability) != 0)):
                    placed.append(label)
                    del unplaced[label]
                if len(unplaced) < 2:
                    return [*placed, *unplaced]
    return [*placed, *unplaced]


def _terminal_values(model: Model, rows: Array, exact: bool) -> Array | None:
    if model.terminal is None:
        return None
    with blaming(model.terminal, rows):
        return np.broadcast_to(to_numbers(model.terminal(read_only(rows)), exact), len(rows)).copy()
