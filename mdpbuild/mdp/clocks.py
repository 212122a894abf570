"""A clock: a state variable that counts time steps, so that each state has its own horizon."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mdpbuild._support.numerals import Horizon, to_horizon
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.decisions import Pairs
from mdpbuild.matrices.labels import Label, entries_of, label_text
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP, Clock, within_reach
from mdpbuild.mdp.ends import end_states
from mdpbuild.mdp.pairwise import pair_name
from mdpbuild.model import column_of


def end_of(name: str, horizon: Horizon | None) -> int:
    """The time at which the clock `name` stops, which is the model's finite horizon."""
    if horizon is None or (end := to_horizon(horizon)) == math.inf:
        raise InputError(
            f"the clock {name} counts time steps up to the horizon, so the horizon must be finite. "
            "Give one with horizon= or --horizon."
        )
    return int(end)


def time_of(state: Label, column: int, width: int) -> int | None:
    """The time in a state. A state of another form, such as "done", has none."""
    entries = entries_of(state)
    if len(entries) == width and type(entries[column]) is int:
        return entries[column]
    return None


@dataclass(frozen=True)
class Countdown:
    """Reads the clock `name` off a state with these `variables`. The clock stops at `end`."""

    name: str
    variables: tuple[str, ...]
    end: int

    def __call__(self, state: Label) -> int:
        """The horizon of a state. A state without a time has ended, and has 0."""
        time = time_of(state, column_of(self.name, self.variables), len(self.variables))
        if time is not None and time > self.end:
            raise InputError(
                f"state {label_text(state)} has {self.name} = {time}, past the horizon of "
                f"{self.end}"
            )
        return 0 if time is None else self.end - time


def with_clock(mdp: MDP, name: str) -> MDP:
    """The MDP with the clock `name`, which is checked to rise by 1 in each time step."""
    end = end_of(name, mdp.horizon)
    times = _times(mdp.states, column_of(name, mdp.states.variables))
    pairs = mdp.decision.pairs()
    stays = staying(mdp) & (pairs.factor.cost(mdp.weights)[pairs.start[:-1]] == 0)
    owner, target = moves_of(pairs)
    source = pairs.state[owner]
    skips_a_tick = (times[target] != times[source] + 1) & ~stays[target]
    runs_past_the_end = ~(stays | (times < end))[source]  # A state without a time does so too.
    is_wrong = skips_a_tick | runs_past_the_end
    if is_wrong.any():
        entry = int(is_wrong.argmax())
        place = pair_name(mdp.states[source[entry]], mdp.actions[pairs.action[owner[entry]]])
        raise InputError(f"{place}: {clock_error_text(name, mdp.states[target[entry]])}")
    left = np.maximum(np.nan_to_num(end - times), 0).astype(np.int64)
    return replace(mdp, clock=Clock(name, end, left))


def clock_error_text(name: str, successor: Label) -> str:
    return (
        f"it leads to {label_text(successor)}, but the clock {name} must rise by 1 in every "
        "time step until an absorbing state"
    )


def staying(mdp: MDP) -> Array:
    """A mask of the states that have just one outcome, which is to stay."""
    pairs = mdp.decision.pairs()
    rows = pairs.factor.matrix
    first = pairs.start
    entries = rows.indptr[first]
    return (np.diff(entries) == 1) & (rows.indices[entries[:-1]] == np.arange(len(mdp.states)))


def until(mdp: MDP, horizon: Horizon) -> MDP:
    """The MDP whose clock, if it has one, ends at `horizon`."""
    clock = mdp.clock
    if not clock or horizon == clock.end:
        return mdp
    end = end_of(clock.name, horizon)
    if not clock.rebuild:
        raise InputError(
            f"these matrices end where the clock {clock.name} shows {clock.end}, so that is their "
            f"horizon. For {end}, build the model again."
        )
    return replace(clock.rebuild(end), discount=mdp.discount)


def likely_clock(mdp: MDP) -> str | None:
    """A variable that rises by 1 in each step until its last value, if none is the clock yet."""
    pairs = mdp.decision
    if mdp.clock or mdp.events or mdp.stage_rate or not isinstance(pairs, Pairs):
        return None
    owner, target = moves_of(pairs)
    source = pairs.state[owner]
    ends = end_states(mdp) | ~within_reach(mdp, 1)
    for column, name in enumerate(mdp.states.variables):
        times = _times(mdp.states, column)
        ticks = times[target] == times[source] + 1
        has_stopped = (times[target] == times[source]) & ~(times < np.fmax.reduce(times))[source]
        if len(np.unique(times[source[ticks]])) > 1 and (ticks | has_stopped | ends[target]).all():
            return name
    return None


def moves_of(pairs: Pairs) -> tuple[Array, Array]:
    """The pair and the successor of each transition."""
    rows = pairs.factor.matrix
    return np.repeat(np.arange(rows.shape[0], dtype=np.int32), np.diff(rows.indptr)), rows.indices


def _times(states: States, column: int) -> Array:
    """One variable of each state, or NaN."""
    if states.vectors is not None:
        return states.vectors[:, column].astype(float)
    return np.array([time_of(state, column, len(states.variables)) for state in states], float)
