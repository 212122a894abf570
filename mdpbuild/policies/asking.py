"""A user's function `policy(parameters, state, horizon)`, asked about every state."""

import dis
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from mdpbuild._support.inspecting import takes
from mdpbuild._support.numerals import Horizon, to_integer
from mdpbuild._support.progress import track
from mdpbuild.errors import InputError, describe, warn
from mdpbuild.limits import count, require_stages
from mdpbuild.matrices.labels import label_text
from mdpbuild.mdp.clocks import Countdown
from mdpbuild.policies.answers import spread
from mdpbuild.policies.instance import Instance
from mdpbuild.policies.rules import Plan, Recorder, Rule

Function = Callable[[Any, Any, Any], Any]

_MANY_CALLS = 20_000_000
_ASKED_TWICE = 200
_INTROSPECTION = {"locals", "vars", "eval", "exec", "_getframe", "currentframe", "stack"}
_DECLARE = "If it is the same from K stages to go upwards, set its attribute stationary_from = K"


def function_plan(
    function: Function, instance: Instance, keywords: Mapping[str, Any] | None = None
) -> Plan:
    mdp = instance.mdp
    parameters = instance.problem.parameters
    states = list(mdp.states.take(instance.answers.asked))
    countdown = instance.problem.countdown
    recorder = Recorder(mdp)
    horizons = [instance.horizon] if countdown else _horizons(function, instance.horizon)
    if keywords:
        function = partial(function, **keywords)
    calls = len(horizons) * len(states)
    if len(horizons) > 1 and calls > _MANY_CALLS:
        warn(f"the policy reads the horizon, so it is called {count(calls)} times. {_DECLARE}.")
    with track("Asking the policy", len(horizons)) as report:
        for stage, horizon in enumerate(horizons, 1):
            answers = _ask(function, parameters, states, horizon, countdown)
            recorder.add(stage, _rule(instance, answers, horizon))
            report(1)

    # A function that randomises by itself would be evaluated as one arbitrary draw of it.
    sample = np.linspace(0, len(states) - 1, _ASKED_TWICE if states else 0).astype(int).tolist()
    again = _ask(function, parameters, [states[each] for each in sample], horizon, countdown)
    for each, answer in zip(sample, again, strict=True):
        if repr(answer) != repr(answers[each]):
            raise InputError(
                f"{_place(states[each], horizon)} it gave two different answers, but it must be "
                "deterministic. For a random policy, return {action: probability}."
            )
    return recorder.plan(instance.horizon)


def _rule(instance: Instance, answers: Sequence[Any], horizon: Horizon) -> Rule:
    said = spread(instance.answers.asked, answers)
    states = instance.mdp.states
    rule, _ = instance.answers.rule(
        said, lambda entry: f"{_place(states[said.states[entry]], horizon)} it returned"
    )
    return rule


def _horizons(function: Function, last: Horizon) -> Sequence[Horizon]:
    """The numbers of stages to go at which `function` may decide differently."""
    stationary_from: Horizon = math.inf
    if hasattr(function, "stationary_from"):
        stationary_from = to_integer(function.stationary_from, "its stationary_from", 1)
    elif not _reads_horizon(function):
        return [last]
    if last == math.inf:
        return [stationary_from]
    stages = int(min(last, stationary_from))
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
    # From Python 3.13, one instruction may load two variables, which it names in a tuple.
    operands = [each.argval for each in dis.get_instructions(code) if each.opcode in dis.haslocal]
    return any(name in (each if isinstance(each, tuple) else [each]) for each in operands)


def _ask(
    function: Function,
    parameters: Any,
    states: Sequence[Any],
    horizon: Horizon,
    countdown: Countdown | None,
) -> list[Any]:
    answers = []
    try:
        for state in states:
            horizon = countdown(state) if countdown else horizon
            answer = function(parameters, state, horizon)
            is_mix = type(answer) is not int and isinstance(answer, Mapping)
            answers.append(dict(answer) if is_mix else answer)  # It may fill one dict again.
    except (Exception, SystemExit) as error:
        is_miscalled = isinstance(error, TypeError) and not takes(function, 3)
        hint = ". A policy is called as f(parameters, state, horizon)." if is_miscalled else ""
        raise InputError(f"{_place(state, horizon)} it raised {describe(error)}{hint}") from error
    return answers


def _place(state: object, horizon: Horizon) -> str:
    return f"for state {label_text(state)} and horizon {horizon}"
