"""The SOURCE argument: a scenario, a model file, or `file.py:name`."""

import functools
import json
import re
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import click

import mdpbuild
from mdpbuild._support.numerals import to_discount, to_horizon
from mdpbuild._support.usercode import is_reference, load_object
from mdpbuild.cli import options
from mdpbuild.errors import InputError, describe
from mdpbuild.offloading.scenario import Scenario, split_list, to_state
from mdpbuild.offloading.settings import make_scenario

if TYPE_CHECKING:
    from mdpbuild.matrices.arrays import Array
    from mdpbuild.matrices.states import Label
    from mdpbuild.mdp import MDP


@dataclass(frozen=True)
class Source:
    """What the command line says about the MDP to work on."""

    name: str
    overrides: Sequence[tuple[str, str]]
    states: Sequence[str]
    box: int | None
    horizon: str | None
    discount: str | None
    maximize: bool | None
    rewards: str | None
    file_format: str | None
    number_actions: bool

    @functools.cached_property
    def scenario(self) -> Scenario | None:
        from mdpbuild.formats import is_model_file

        if is_reference(self.name) or self.file_format or is_model_file(self.name):
            self._refuse("a scenario", {"--set": self.overrides or None, "--box": self.box})
            return None
        self._refuse_file_options()
        horizon = [] if self.horizon is None else [("horizon", self.horizon)]
        return make_scenario(self.name, [*self.overrides, *horizon])

    def require_scenario_for(self, flag: str, value: object) -> None:
        if not self.scenario:
            self._refuse("a scenario", {flag: value})

    def scenario_starts(self, use: str, cap: int | None = None) -> "Array":
        from mdpbuild.offloading.truncation import start_rows, state_rows

        assert self.scenario
        return start_rows(self.scenario, state_rows(self.scenario, self.states), self.box, use, cap)

    def open(self, use: str) -> "MDP":
        """Build or load the MDP. `use` (see `Size.memory`) lets a job be refused beforehand."""
        if self.scenario:
            return self.adjusted(mdpbuild.build(self.scenario.model(), self.scenario_starts(use)))
        if is_reference(self.name):
            return self.adjusted(self._from_python())
        mdp = mdpbuild.load(
            self.name,
            self.file_format,
            rewards=self.rewards,
            maximize=self.maximize,
            number_actions=self.number_actions,
        )
        return self.adjusted(mdp)

    def adjusted(self, mdp: "MDP") -> "MDP":
        changes: dict[str, Any] = {}
        if self.horizon is not None:
            changes["horizon"] = to_horizon(self.horizon, "--horizon")
        if self.discount is not None:
            changes["discount"] = to_discount(self.discount)
        return replace(mdp, **changes) if changes else mdp

    def asked(self, mdp: "MDP") -> list[int]:
        """The positions of the states given with --state, or else of the start state."""
        if not self.states:
            return [mdp.starts[0]]
        if self.scenario:
            return [mdp.index(to_state(self.scenario, text)) for text in self.states]
        return [self._position(text, mdp) for text in self.states]

    def _position(self, text: str, mdp: "MDP") -> int:
        state = _parse_state(text, mdp.states[0], mdp)
        # A file numbers its states, and a number cannot be taken for a state of several variables.
        by_number = len(mdp.states.variables) > 1 and not is_reference(self.name)
        if by_number and isinstance(state, tuple) and len(state) == 1:
            (number,) = state
            if isinstance(number, int) and 0 <= number < len(mdp.states):
                return number
        return mdp.index(state)

    def _from_python(self) -> "MDP":
        self._refuse_file_options()
        model = load_object(self.name)
        with redirect_stdout(sys.stderr):
            try:
                model = _call(model) if callable(model) else model
                model = model.model() if isinstance(model, Scenario) else model
                if isinstance(model, mdpbuild.MDP):
                    return model
                if not isinstance(model, mdpbuild.Model):
                    raise InputError(f"it must give a Model or an MDP, not {type(model).__name__}")
                starts = [_parse_state(text, model.start) for text in self.states]
                return mdpbuild.build(model, starts)
            except InputError as error:
                raise type(error)(f"{self.name}: {error}") from error

    def _refuse_file_options(self) -> None:
        flags: dict[str, object] = {
            "--maximize" if self.maximize else "--minimize": self.maximize,
            "--rewards": self.rewards,
            "--number-actions": self.number_actions or None,
        }
        self._refuse("a model file", flags)

    def _refuse(self, owner: str, flags: dict[str, object]) -> None:
        for flag, value in flags.items():
            if value is not None:
                raise InputError(f"{flag} applies to {owner}, and {self.name} is not one")


def _call(function: Any) -> Any:
    try:
        return function()
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"calling it without arguments raised {describe(error)}") from error


def _parse_state(text: str, like: Any, mdp: "MDP | None" = None) -> "Label":
    """A state from the command line: `7`, `low`, `0,1` or `(3,low)`. `like` is another state."""
    from mdpbuild.matrices.states import label_text, to_label

    if mdp and mdp.states.vectors is None:
        typed = text.replace(" ", "")
        for state in mdp.states:
            if label_text(state).replace(" ", "") in (typed, f"({typed})"):
                return state
    if isinstance(like, str):
        return text
    if isinstance(like, tuple) and any(isinstance(entry, tuple) for entry in like):
        quoted = re.sub(r"[^(),\s][^(),]*", lambda word: json.dumps(_entry(word[0].strip())), text)
        with suppress(ValueError, RecursionError):
            nested = json.loads(f"[{quoted}]".replace("(", "[").replace(")", "]"))
            return to_label(nested[0] if len(nested) == 1 else nested)
    entries = tuple(map(_entry, split_list(text)))
    return entries[0] if len(entries) == 1 and not isinstance(like, tuple) else entries


def _entry(word: str) -> int | str:
    return int(word) if re.fullmatch(r"-?\d{1,100}", word) else word


def source_argument(command: options.Command) -> options.Command:
    """Add SOURCE and its options. The command gets them as one `source`."""
    decorators = [
        click.argument("name", metavar="SOURCE"),
        options.overrides,
        options.states,
        options.box,
        click.option("--horizon", metavar="T", help="Number of stages, or inf."),
        options.discount,
        click.option(
            "--maximize/--minimize", default=None, help="How to take a model file's rewards."
        ),
        click.option("--rewards", metavar="NAME", help="Which of a model file's rewards to use."),
        click.option(
            "--number-actions", is_flag=True, help="Number a model file's actions in each state."
        ),
        click.option(
            "--from",
            "file_format",
            metavar="FORMAT",
            help="A model file's format, if not by suffix.",
        ),
    ]

    @functools.wraps(command)
    def gathered(**arguments: Any) -> Any:
        source = Source(**{name: arguments.pop(name) for name in Source.__dataclass_fields__})
        return command(source=source, **arguments)

    return options.with_options(gathered, decorators)
