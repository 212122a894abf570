"""A user's function `policy(scenario, state, horizon) -> L`, asked about every state."""

import dis
import inspect
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mdpbuild._support.numerals import Horizon, to_integer
from mdpbuild._support.progress import track
from mdpbuild.errors import InputError, describe, warn
from mdpbuild.limits import count, require_stages
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text
from mdpbuild.mdp import MDP
from mdpbuild.offloading.scenario import Scenario
from mdpbuild.offloading.schedules import Recorder, Schedule

Function = Callable[[Scenario, tuple[int, ...], Any], Any]

_MANY_CALLS = 20_000_000
_ASKED_TWICE = 200
_INTROSPECTION = {"locals", "vars", "eval", "exec", "_getframe", "currentframe", "stack"}
_DECLARE = "If it is the same from K slots to go upwards, set its attribute stationary_from = K"


def tabulate(function: Function, scenario: Scenario, mdp: MDP) -> Schedule:
    states, tasks = list(mdp.states), np.sum(mdp.states, axis=1)
    horizons, recorder = _horizons(function, scenario.horizon), Recorder(mdp)
    if len(horizons) > 1 and (calls := len(horizons) * len(states)) > _MANY_CALLS:
        warn(f"the policy reads the horizon, so it is called {count(calls)} times. {_DECLARE}.")
    with track("Asking the policy", len(horizons)) as report:
        for stage, horizon in enumerate(horizons, 1):
            counts = _ask(function, scenario, states, tasks, horizon)
            recorder.add(stage, counts)
            report(1)

    sample = np.linspace(0, len(states) - 1, _ASKED_TWICE).astype(int)
    again = _ask(function, scenario, [states[each] for each in sample], tasks[sample], horizon)
    if (changed := again != counts[sample]).any():
        place = _place(states[sample[changed.argmax()]], horizon)
        raise InputError(f"{place} it gave two different answers, but it must be deterministic")
    return recorder.schedule(scenario.horizon)


def _horizons(function: Function, last: Horizon) -> Sequence[Horizon]:
    """The numbers of slots to go at which `function` may decide differently."""
    settled: Horizon = math.inf if _reads_horizon(function) else 1
    if hasattr(function, "stationary_from"):
        settled = to_integer(function.stationary_from, "its stationary_from", 1)
    if last == math.inf:
        return [settled]
    stages = int(min(last, settled))
    reason = f"it reads the horizon. {_DECLARE}. Otherwise {count(stages)} stages must be run"
    require_stages(stages, reason)
    return range(1, stages + 1)


def _reads_horizon(function: Function) -> bool:
    """False only for a plain function whose code never mentions its third parameter."""
    if not inspect.isfunction(function) or function.__code__.co_argcount < 3:
        return True
    code = function.__code__
    name = code.co_varnames[2]
    if name in code.co_cellvars or _INTROSPECTION.intersection(code.co_names):
        return True
    operands = [each.argval for each in dis.get_instructions(code) if each.opcode in dis.haslocal]
    return any(name in (each if isinstance(each, tuple) else [each]) for each in operands)


def _ask(
    function: Function, scenario: Scenario, states: Sequence[Any], tasks: Array, horizon: Horizon
) -> Array:
    answers = []
    try:
        for state in states:
            answers.append(function(scenario, state, horizon))
    except (Exception, SystemExit) as error:
        raise InputError(f"{_place(state, horizon)} it raised {describe(error)}") from error
    if set(map(type, answers)) == {int}:
        counts = np.array(answers)
        if ((counts >= 0) & (counts <= tasks)).all():
            return counts
    for state, answer in zip(states, answers, strict=True):
        if not _is_feasible(answer, sum(state)):
            raise InputError(
                f"{_place(state, horizon)} it returned {answer!r:.60}, "
                f"but L must be a whole number from 0 to {sum(state)}"
            )
    return np.array([int(answer) for answer in answers])


def _is_feasible(answer: Any, tasks: int) -> bool:
    is_number: bool = isinstance(answer, numbers.Real | np.bool_)
    return is_number and 0 <= answer <= tasks and answer == int(answer)


def _place(state: tuple[int, ...], horizon: Horizon) -> str:
    return f"for state {label_text(state)} and horizon {horizon}"
