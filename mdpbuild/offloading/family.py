"""Scenarios as a family of models."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from mdpbuild._support.numerals import split_list, to_fraction
from mdpbuild.errors import InputError
from mdpbuild.matrices.labels import Label
from mdpbuild.offloading import settings
from mdpbuild.offloading.scenario import Scenario, State, to_state
from mdpbuild.problems.family import Changes, Family
from mdpbuild.problems.grid import plain_text

if TYPE_CHECKING:
    from mdpbuild.mdp import MDP
    from mdpbuild.model import Model


class ScenarioFamily(Family):
    """All that changes can make of one preset, file, mapping or scenario, or of nothing.

    Its parameters are a `Scenario`. `box` adds every state with at most so many tasks at each
    deadline to the starts.
    """

    stored_as = "scenario"

    def __init__(self, given: settings.Source | None, box: int | None = None) -> None:
        self.given = given
        self.box = box
        self.files = [str(given)] if isinstance(given, str | os.PathLike) else []
        self.name = "".join(self.files)
        self.defaults = dict.fromkeys(settings.SYMBOLS)

    def instance_kind(self, general: type) -> Any:
        from mdpbuild.offloading.figures import ScenarioInstance

        return ScenarioInstance

    def with_box(self, tasks: int) -> Family:
        return ScenarioFamily(self.given, tasks)

    def with_horizon(self, problem: Any, horizon: object) -> Any:
        """The horizon is one of a scenario's parameters."""
        return problem.changed(changes=(*problem.changes, ("horizon", horizon)))

    def rounded_values(self, parameters: Any) -> dict[str, Any]:
        """A scenario keeps its exact values."""
        return {}

    def require_labels(self) -> None:
        raise InputError("a scenario has no labels, so it takes no goal")

    def refuse_unless_infinite(self, growing: InputError) -> None:
        """A scenario is finite, so it is only too large."""
        raise growing

    def listed_horizons(self, last: float) -> list[Any]:
        return []

    def for_sweep(self, problem: Any, varied: Sequence[str]) -> Any:
        """The scenario's file is read here, so that no worker needs it."""
        blanks = [(key, None) for key in varied]
        if len(settings.overridden({}, blanks)) < len(varied):
            raise InputError("--vary names one key twice, or both p and p_0")
        given = settings.overridden(settings.read_settings(self.given), [*problem.changes, *blanks])
        fixed = {key: value for key, value in given.items() if key not in varied}
        # No scenario has a discount of its own, so one of 1 makes no other sweep.
        discount = None if problem.discount == 1 else problem.discount
        return problem.changed(family=ScenarioFamily(fixed), changes=(), discount=discount)

    def fixed_values(self, changes: Changes) -> dict[str, str]:
        fixed = settings.overridden(settings.read_settings(self.given), changes)
        return {key: plain_text(value) for key, value in fixed.items()}

    def find_key(self, name: str) -> str | None:
        return settings.find_key(name)

    def key(self, name: str) -> str:
        return settings.long_name(name)

    def parameters(self, changes: Changes = ()) -> Scenario:
        return settings.make_scenario(self.given, list(changes))

    def with_discount(self, parameters: Scenario, discount: float) -> Scenario:
        return parameters

    def listed_values(self, key: str, text: str) -> list[str] | None:
        if key != "arrivals":
            return None
        entries = re.findall(r"\[[^\]]*\]|[^\s,;]+", text)
        for entry in entries:
            if entry.lower() != "uniform" and not entry.startswith("["):
                raise InputError("put each list in brackets, as in p=uniform,[0.5,0.2,0.3]")
            for chance in split_list(entry) if entry.startswith("[") else ():
                to_fraction(chance, "each probability")
        # The digits stay as they were typed, since they say how far the sum may miss 1.
        return [f"[{' '.join(split_list(e))}]" if e.startswith("[") else "uniform" for e in entries]

    def make(self, parameters: Scenario) -> "Model":
        return parameters.model()

    def blamed(self, parameters: Scenario, error: InputError) -> InputError:
        return error

    def state(self, given: object, parameters: Scenario, like: object) -> State:
        return to_state(parameters, given)

    def starts(self, parameters: Scenario, states: Sequence[Label], use: str | None) -> Any:
        from mdpbuild.offloading.truncation import start_rows, state_rows

        return start_rows(parameters, state_rows(parameters, states), self.box, use)

    def capped(
        self, problem: Any, states: Sequence[object], cap: int, use: str
    ) -> "tuple[MDP, MDP]":
        from mdpbuild.offloading.truncation import build_capped, start_rows, state_rows

        if problem.within or problem.grow:
            raise InputError("--cap and --within are two ways to truncate a model. Choose one.")
        scenario = problem.parameters
        starts = start_rows(scenario, state_rows(scenario, states), self.box, use, cap)
        lower, upper = build_capped(scenario, cap, starts)
        discount = problem.model.discount
        return replace(lower, discount=discount), replace(upper, discount=discount)

    def is_short(self, parameters: Scenario) -> bool:
        from mdpbuild.offloading.state_space import reaches_few

        return reaches_few(parameters)
