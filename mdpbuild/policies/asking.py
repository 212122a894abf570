"""A user's function `policy(parameters, state, horizon)`, asked about the states it reaches."""

import dis
import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mdpbuild._support.inspecting import takes
from mdpbuild._support.numerals import Horizon, to_integer
from mdpbuild._support.progress import track
from mdpbuild.errors import InputError, describe, warn
from mdpbuild.limits import count, require_stages
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text
from mdpbuild.mdp.clocks import Countdown
from mdpbuild.policies.answers import spread
from mdpbuild.policies.instance import Instance
from mdpbuild.policies.rules import Plan, Recorder, Rule
from mdpbuild.policies.walking import Walk

Function = Callable[[Any, Any, Any], Any]

_MANY_CALLS = 20_000_000
_ASKED_TWICE = 200
_LEAST_ROUNDS = 100
_CALLS_PER_ROUND = 100
"""One round of the walk takes about as long as so many calls of a simple function."""
_INTROSPECTION = {"locals", "vars", "eval", "exec", "_getframe", "currentframe", "stack"}
_DECLARE = "If it is the same at all horizons from K upwards, set its attribute stationary_from = K"


def function_plan(
    function: Function,
    instance: Instance,
    keywords: Mapping[str, Any] | None = None,
    action_in: Callable[[Any], Any] | None = None,
) -> Plan:
    """The function is called with the `keywords`. `action_in` finds the action in its answer."""
    has_clock = instance.problem.countdown is not None
    horizons = [instance.horizon] if has_clock else _horizons(function, instance.horizon)
    if keywords:
        function = partial(function, **keywords)
    caller = _Caller(function, instance, action_in)
    if len(horizons) == 1:
        return _plan_of_reached_states(caller, horizons[0])

    states = instance.answers.asked
    if (calls := len(horizons) * len(states)) > _MANY_CALLS:
        warn(f"the policy reads the horizon, so it is called {count(calls)} times. {_DECLARE}.")
    labels = list(instance.mdp.states.take(states))
    recorder = Recorder(instance.mdp)
    with track("Asking the policy", len(horizons)) as report:
        for stage, horizon in enumerate(horizons, 1):
            answers = caller.ask(labels, horizon)
            recorder.add(stage, caller.rule(states, answers, horizon))
            report(1)
    caller.require_deterministic(states, answers, horizon)
    return recorder.plan(instance.horizon)


def _plan_of_reached_states(caller: "_Caller", horizon: Horizon) -> Plan:
    """Ask about the start, then about the states to which those actions lead, and so on."""
    instance = caller.instance
    labels_of = instance.mdp.states.take
    walk = Walk(instance)
    rounds: list[Array] = [np.zeros(0, np.intp)]
    answers: list[Any] = []
    most_rounds = _LEAST_ROUNDS + len(instance.mdp.states) // _CALLS_PER_ROUND
    while len(walk.frontier):
        new = caller.ask(labels_of(walk.frontier), horizon)
        rounds.append(walk.frontier)
        answers += new
        if len(rounds) == most_rounds:
            # On a long, thin chain it is quicker to ask about all other states at once. If the
            # function fails for one, only the walk can tell whether that matters.
            with suppress(InputError):
                rest = walk.unvisited
                states = np.concatenate([*rounds, rest])
                return caller.plan(states, answers + caller.ask(labels_of(rest), horizon), horizon)
        walk.step(spread(walk.frontier, new))
    return caller.plan(np.concatenate(rounds), answers, horizon)


@dataclass(frozen=True)
class _Caller:
    """Calls a function on one instance, and makes rules of its answers."""

    function: Function
    instance: Instance
    action_in: Callable[[Any], Any] | None

    def ask(self, states: Iterable[Any], horizon: Horizon) -> list[Any]:
        problem = self.instance.problem
        answers = _ask(self.function, problem.parameters, states, horizon, problem.countdown)
        return list(map(self.action_in, answers)) if self.action_in else answers

    def rule(self, states: Array, answers: Sequence[Any], horizon: Horizon) -> Rule:
        said = spread(states, answers)
        labels = self.instance.mdp.states
        rule, _ = self.instance.answers.rule(
            said, lambda entry: f"{_place(labels[said.states[entry]], horizon)} it returned"
        )
        return rule

    def plan(self, states: Array, answers: Sequence[Any], horizon: Horizon) -> Plan:
        """The plan that always keeps to these answers."""
        rule = self.rule(states, answers, horizon)
        self.require_deterministic(states, answers, horizon)
        is_partial = len(states) < len(self.instance.answers.asked)
        return Plan(self.instance.mdp, (rule,), is_partial=is_partial)

    def require_deterministic(
        self, states: Array, answers: Sequence[Any], horizon: Horizon
    ) -> None:
        """A function that randomises by itself would be evaluated as one arbitrary draw of it."""
        sample = np.linspace(0, len(states) - 1, _ASKED_TWICE if len(states) else 0).astype(int)
        labels = self.instance.mdp.states.take(states[sample])
        again = self.ask(labels, horizon)
        for each, label, answer in zip(sample.tolist(), labels, again, strict=True):
            if repr(answer) != repr(answers[each]):
                raise InputError(
                    f"{_place(label, horizon)} it gave two different answers, but it must be "
                    "deterministic. For a random policy, return {action: probability}."
                )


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
    reason = f"it reads the horizon. {_DECLARE}. Otherwise {count(stages)} time steps are needed"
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
    states: Iterable[Any],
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
