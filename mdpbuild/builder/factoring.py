"""Building a model of events: one sparse factor for each, over its own intermediate states."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mdpbuild._support.numerals import to_fraction
from mdpbuild.builder.branches import (
    Branch,
    as_event,
    blame,
    branches,
    holds,
    name_of,
    read_only,
    to_numbers,
)
from mdpbuild.builder.budget import Budget
from mdpbuild.builder.exploring import Explored, explore
from mdpbuild.errors import InputError, LimitError
from mdpbuild.limits import fits_memory
from mdpbuild.matrices.arrays import (
    Array,
    RowIndex,
    compact,
    distinct_rows,
    offsets,
    stack_rows,
    take_rows,
)
from mdpbuild.matrices.decisions import Pairs, Steps
from mdpbuild.matrices.factors import Factor, stochastic_factor
from mdpbuild.matrices.labels import Label, entries_of, label_text, to_action, to_label
from mdpbuild.matrices.pairwise import ordered_actions, pair_name, pair_starts
from mdpbuild.matrices.states import SCALAR, States
from mdpbuild.mdp import MDP
from mdpbuild.model import AMOUNT, STAY, Event, Functions, Model, RepeatedStep


def build_from_events(model: Model, starts: Any, depth: int | None, exact: bool) -> MDP:
    assert not isinstance(model.decision, Functions)
    _check_fields(model)
    first = start_vectors(model, starts)
    rows, passed, layers = _explore_within_limits(model, first, depth)
    variables = model.variables or getattr(model.start, "_fields", ())
    variables = variables or (() if np.ndim(model.start) else SCALAR)
    kind = type(model.start) if hasattr(model.start, "_fields") else None
    if variables and len(variables) != rows.shape[1]:
        raise InputError(f"variables has {len(variables)} names for {rows.shape[1]} state entries")

    decision: Pairs | Steps
    if isinstance(model.decision, RepeatedStep):
        decision, rows, after = _steps(model, model.decision, rows, passed, exact)
        factoring = _Factoring(model, States(rows, variables, kind=kind), exact, bool(layers))
        actions: tuple[Label, ...] = tuple(range(decision.counts.max()))
    else:
        factoring = _Factoring(model, States(rows, variables, kind=kind), exact, bool(layers))
        decision, actions, after = factoring.decision(model.decision)
    events = []
    for number, event in enumerate(model.events, 1):
        factor, after = factoring.event(event, after, last=number == len(model.events))
        events.append(factor)

    return MDP(
        states=factoring.states,
        actions=actions,
        decision=decision,
        events=tuple(events),
        starts=tuple(dict.fromkeys(factoring.states.find(first).tolist())),
        terminal_values=_terminal_values(model, rows, exact),
        reach=_reach(factoring.states, layers) if layers else None,
        marks={name: np.flatnonzero(holds(test, rows)) for name, test in model.labels.items()},
    )


def _reach(states: States, layers: list[Array]) -> Array:
    """How many stages lie between each state and the last layer."""
    reach = np.zeros(len(states), np.int64)
    reach[states.find(stack_rows(layers))] = np.repeat(
        np.arange(len(layers))[::-1], [*map(len, layers)]
    )
    return reach


def _check_fields(model: Model) -> None:
    if not isinstance(model.events, Sequence) or not all(map(callable, model.events)):
        raise InputError("events must be a list of functions")
    if isinstance(model.decision, RepeatedStep) and model.absorbing:
        raise InputError("absorbing does not go with a RepeatedStep: let the events keep the state")
    if isinstance(model.decision, RepeatedStep) and not model.events:
        raise InputError("a RepeatedStep needs at least one event after it")


def start_vectors(model: Model, starts: Any) -> Array:
    """The model's start and then `starts`, as rows."""
    width = np.size(model.start)
    parts = []
    for group in ([model.start], starts):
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


def _explore_within_limits(model: Model, starts: Array, depth: int | None) -> Explored:
    size = None if depth else model.size(starts)
    if size and fits_memory(size.memory("native")):
        return explore(model, starts, Budget(), size.states, None)
    if size and not size.loose:
        size.require("native")
    try:
        return explore(model, starts, Budget.for_unknown_size(), None, depth)
    except LimitError:
        if size:
            size.require("native")
        raise


def _steps(
    model: Model, decision: RepeatedStep, rows: Array, nodes: Array, exact: bool
) -> tuple[Steps, Array, Array]:
    """The forest, and the states and the nodes in its order."""
    probability = to_fraction(decision.probability, "a RepeatedStep's probability")
    if not 0 <= probability <= 1:
        raise InputError(f"a RepeatedStep's probability must be from 0 to 1, not {probability}")
    step, index = as_event(decision), RowIndex(nodes)
    found = list(branches(step, nodes, Budget()))
    parent, depth = np.arange(len(nodes)), np.zeros(len(nodes), np.int64)
    for branch in found:
        if np.any(np.asarray(branch.outcome.probability) != 1):
            raise InputError(f"{name_of(decision.step)}: a step must have probability 1")
        parent[branch.sources], depth[branch.sources] = index.find(branch.targets), 1
    counters = _counters(model, step, found, [each.sources for each in found], len(nodes), exact)
    for name, counts in counters.items():
        if not exact and not np.isfinite(counts).all():
            raise InputError(f"{name_of(decision.step)}: the {name} must be finite")

    ancestor, stops = parent, depth == 0
    for _ in range(len(nodes).bit_length()):  # Each pass doubles the distance to `ancestor`.
        if stops[ancestor].all():
            break
        depth, ancestor = depth + depth[ancestor], ancestor[ancestor]
    if not (ends := stops[ancestor]).all():
        state = label_text(to_label(nodes[ends.argmin()]))
        raise InputError(f"{name_of(decision.step)}: the steps from state {state} never end")

    order = np.argsort(depth, kind="stable")
    rank = np.argsort(order)
    entry = np.sort(rank[index.find(rows)])
    number: Callable[[Any], Any] = to_fraction if exact else float
    steps = Steps(
        entry=entry,
        parent=rank[parent[order]],
        depth=depth[order],
        counters={name: counts[order] for name, counts in counters.items()},
        probability=number(probability),
        complement=number(1 - probability),
    )
    nodes = take_rows(nodes, order)
    return steps, take_rows(nodes, entry), nodes


def _counters(
    model: Model, event: Event, found: list[Branch], rows: list[Array], count: int, exact: bool
) -> dict[str, Array]:
    """The expected value of each counter in each of `count` rows."""
    totals: dict[str, Array] = {}
    try:
        for branch, row in zip(found, rows, strict=True):
            for name, value in ((AMOUNT, branch.outcome.amount), *branch.outcome.counters.items()):
                if name != AMOUNT and name not in model.weights:
                    raise InputError(f"the counter {name!r} is missing from the model's weights")
                if np.asarray(value).any():
                    if name not in totals:
                        totals[name] = np.zeros(count, object if exact else float)
                    chance = branch.numbers(branch.outcome.probability, exact)
                    totals[name][row] += chance * branch.numbers(value, exact)
    except Exception as error:
        raise blame(event, error) from error
    return totals


def _cancelled(found: list[Branch]) -> float:
    """The most that the amounts of an event's outcomes may have cancelled."""
    given = (each for b in found for each in (b.outcome.amount, *b.outcome.counters.values()))
    ranges = np.array(
        [(each.min(), each.max()) for each in map(np.asarray, given)] or [(0, 0)], float
    )
    return max(min(-ranges.min(), ranges.max()), 0)


class _Factoring:
    """Makes the factors in order. End states pass by each one in extra rows and columns."""

    def __init__(self, model: Model, states: States, exact: bool, is_open: bool) -> None:
        assert states.vectors is not None
        self.model, self.states, self.exact = model, states, exact
        self.is_open = is_open
        ended = holds(model.absorbing, states.vectors)
        self.ended, self.active = np.flatnonzero(ended), np.flatnonzero(~ended)
        self.active_rows = take_rows(states.vectors, self.active)

    def decision(self, event: Event) -> tuple[Pairs, tuple[Label, ...], Array]:
        found = list(branches(event, self.active_rows, Budget()))
        if any(branch.outcome.action is None for branch in found):
            raise InputError(f"{name_of(event)}: each outcome of the decision needs an action")
        labels = [to_action(branch.outcome.action) for branch in found]
        actions, ranks = ordered_actions(labels + [STAY] * (len(self.ended) > 0))
        sources = [self.active[branch.sources] for branch in found] + [self.ended]
        keys = [source * len(actions) + rank for source, rank in zip(sources, ranks, strict=False)]
        pair_keys = np.unique(np.concatenate([np.zeros(0, np.int64), *keys]))
        pair_state, pair_action = np.divmod(pair_keys, max(len(actions), 1))
        start = pair_starts(pair_state, self.states)

        def place(pair: int) -> str:
            return pair_name(self.states[pair_state[pair]], actions[pair_action[pair]])

        rows = [np.searchsorted(pair_keys, key) for key in keys[: len(found)]]
        factor, after = self._factor(
            event, found, rows, start[self.ended], len(pair_keys), place, not self.model.events
        )
        return Pairs(start, pair_action, factor), actions, after

    def event(self, event: Event, before: Array, last: bool) -> tuple[Factor, Array]:
        found = list(branches(event, before, Budget()))
        if any(branch.outcome.action is not None for branch in found):
            raise InputError(f"{name_of(event)}: only the decision's outcomes name an action")
        return self._factor(
            event,
            found,
            [branch.sources for branch in found],
            len(before) + np.arange(len(self.ended)),
            len(before) + len(self.ended),
            lambda row: f"state {label_text(to_label(before[row]))}",
            last,
        )

    def _factor(
        self,
        event: Event,
        found: list[Branch],
        rows: list[Array],
        ended_rows: Array,
        count: int,
        place: Callable[[int], str],
        last: bool,
    ) -> tuple[Factor, Array]:
        """A factor of `count` rows, with each branch in its `rows`, and the states it leads to."""
        targets = stack_rows([branch.targets for branch in found] or [self.active_rows[:0]])
        after, columns = distinct_rows(targets)
        ended_columns, width = len(after) + np.arange(len(self.ended)), len(after) + len(self.ended)
        if last:
            columns = self.states.find(after)[columns]
            ended_columns, width = self.ended, len(self.states)
            if self.is_open:  # No answer depends on where the farthest states lead.
                columns = np.maximum(columns, 0)
            if (columns < 0).any():
                raise InputError(f"{name_of(event)}: it gave different outcomes when called again")
        try:
            data = [branch.numbers(branch.outcome.probability, self.exact) for branch in found]
        except Exception as error:
            raise blame(event, error) from error
        row = np.concatenate([*rows, ended_rows])
        order = np.argsort(row, kind="stable")
        factor = stochastic_factor(
            np.concatenate([*data, to_numbers(np.ones(len(self.ended)), self.exact)])[order],
            np.concatenate([columns, ended_columns])[order],
            offsets(np.bincount(row, minlength=count)),
            width,
            _counters(self.model, event, found, rows, count, self.exact),
            lambda number: f"{name_of(event)}: {place(number)}",
            cancelled=0 if self.exact else _cancelled(found),
        )
        return factor, after


def _terminal_values(model: Model, rows: Array, exact: bool) -> Array | None:
    if model.terminal is None:
        return None
    try:
        return np.broadcast_to(to_numbers(model.terminal(read_only(rows)), exact), len(rows)).copy()
    except Exception as error:
        raise blame(model.terminal, error) from error
