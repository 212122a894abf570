"""Building a model that is given as plain functions, one state at a time."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from mdpbuild.builder.draws import Generators, Unordered
from mdpbuild.builder.rates import (
    Rows,
    checked_rates,
    discount_rate_of,
    in_rates,
    stage_rate_of,
    uniformised,
)
from mdpbuild.builder.truncating import Limits
from mdpbuild.builder.walking import Walk, number_reader
from mdpbuild.errors import InputError, describe
from mdpbuild.matrices.arrays import Array, inverse, lexicographic_order
from mdpbuild.matrices.factors import cancelled_in, row_sums
from mdpbuild.matrices.labels import Label, entries_of, label_text, to_label
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP
from mdpbuild.mdp.pairwise import from_pairs, pair_name
from mdpbuild.model import AMOUNT, CONTINUOUS, Functions, Model, Rates


def build_from_functions(
    model: Model,
    starts: Any,
    limits: Limits,
    depth: int | None,
    exact: bool,
    stage_rate: Fraction | None,
) -> MDP:
    """The MDP of a model of functions or of rates, within the `limits` of a box if any.

    A model in continuous time is uniformised at `stage_rate`, or else just above its fastest pair.
    """
    functions = model.decision
    assert isinstance(functions, Functions)
    is_continuous = isinstance(functions, Rates) or model.per is not None
    if is_continuous and (depth or model.discount != 1 or model.horizon != math.inf):
        raise InputError(CONTINUOUS)
    discount_rate = discount_rate_of(functions)
    width = len(entries_of(to_label(model.first_start)))
    if model.variables and len(model.variables) != width:
        raise InputError(f"variables has {len(model.variables)} names for {width} state entries")

    of_states = [model.absorbing, model.terminal, *model.labels.values()]
    generators = Generators(*vars(functions).values(), *of_states)
    walk = Walk(model, limits, exact)
    walk.run(starts, depth)
    states, rank = _ordered(States.from_labels(walk.states, model.variables))
    terminal = None
    if model.terminal:
        values = [_terminal(model.terminal, state, exact) for state in states]
        terminal = np.array(values, object if exact else float)
    marks = {name: _marked(name, holds, states) for name, holds in model.labels.items()}
    reach = None
    visited = walk.states
    if depth and len(walk.layers) > depth:
        # A state that is d steps from the starts can be asked about horizons up to depth - d.
        reach = depth - np.searchsorted(walk.layers, np.argsort(rank), side="right")
        visited = walk.states[: walk.layers[depth - 1]]
    generators.refuse_draws(partial(_answers, model), visited)

    actions = list(walk.actions)
    pair_action = walk.pair_action.whole()
    pair_state = np.repeat(rank, np.diff(walk.last_pairs.whole(), prepend=0))
    rows = Rows(
        indptr=np.append(0, walk.ends.whole()),
        successors=rank.take(walk.successors.whole()),
        data=walk.probabilities.whole(),
        state=pair_state,
        stopped=walk.stopped,
        amounts=walk.amounts.by_name(),
        running=walk.running.by_name() if len(walk.running) else {},
        place=lambda pair: pair_name(states[pair_state[pair]], actions[pair_action[pair]]),
    )
    with np.errstate(all="ignore"):  # What is not finite is refused by name afterwards.
        if is_continuous:
            rows = checked_rates(rows if model.per is None else in_rates(rows, model.per))
        counters, cancelled = _expected(rows)
        if is_continuous:
            stage_rate = stage_rate or stage_rate_of(rows)
            rows = uniformised(rows, stage_rate)
            # A cost per unit of time, times the expected discounted length of a step, is its cost.
            length = 1 / number_reader(exact)(stage_rate + discount_rate)
            for amounts in (*counters.values(), *cancelled.values()):
                amounts *= length
    return from_pairs(
        states=states,
        actions=actions,
        pair_state=pair_state,
        pair_action=pair_action,
        indptr=rows.indptr,
        successors=rows.successors,
        probabilities=rows.data,
        amounts=counters.pop(AMOUNT),
        counters=counters,
        cancelled=cancelled,
        are_means=True,
        sum_hint=" If they are rates, use Model.from_rates.",
        starts=tuple(dict.fromkeys(rank[walk.starts].tolist())),
        terminal_values=terminal,
        reach=reach,
        marks=marks,
        stage_rate=stage_rate,
        discount=stage_rate / (stage_rate + discount_rate) if stage_rate else 1,
    )


def _answers(model: Model, states: list[Label]) -> list[Any]:
    """All that the model says about each state."""
    functions = model.decision
    assert isinstance(functions, Functions)
    running = functions.running if isinstance(functions, Rates) else None
    answers = []
    for state in states:
        pairs = Unordered()
        if not (model.absorbing and model.absorbing(state)):
            for action in functions.actions(state):
                outcomes = Unordered(map(tuple, functions.outcomes(state, action)))
                pairs.append((action, outcomes, running and running(state, action)))
        marks = [bool(holds(state)) for holds in model.labels.values()]
        answers.append([pairs, marks, model.terminal and model.terminal(state)])
    return answers


def _expected(rows: Rows) -> tuple[dict[str, Array], dict[str, Array]]:
    """The mean of each counter for each pair, and what cancelled in it.

    If the rows hold rates, the mean is per unit of time.
    """
    means = {}
    cancelled = {}
    for name in {**rows.running, **rows.amounts}:
        terms = rows.data * rows.amounts.get(name, 0)
        running = rows.running.get(name, 0)
        means[name] = row_sums(terms, rows.indptr) + running
        if terms.dtype == object:
            continue  # Fractions have no rounding.
        lowest = min(terms.min(initial=0), np.min(running, initial=0))
        highest = max(terms.max(initial=0), np.max(running, initial=0))
        if lowest < 0 < highest:
            sizes = row_sums(np.abs(terms), rows.indptr) + np.abs(running)
            cancelled[name] = cancelled_in(means[name], sizes)
    return means, cancelled


def _marked(name: str, holds: Callable[[Any], Any], states: States) -> Array:
    marked = []
    for position, state in enumerate(states):
        try:
            if holds(state):
                marked.append(position)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"state {label_text(state)}: label {name!r}: {describe(error)}"
            ) from error
    return np.array(marked, int)


def _ordered(found: States) -> tuple[States, Array]:
    """Numeric states ascending and others as they were found, and where each one went."""
    if found.vectors is None:
        return found, np.arange(len(found))
    order = lexicographic_order(found.vectors)
    return found.take(order), inverse(order)


def _terminal(terminal: Callable[[Any], Any], state: Label, exact: bool) -> Any:
    try:
        return number_reader(exact)(terminal(state))
    except (Exception, SystemExit) as error:
        raise InputError(f"state {label_text(state)}: terminal: {describe(error)}") from error
