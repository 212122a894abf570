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

if TYPE_CHECKING:
    from mdpbuild.mdp import MDP
    from mdpbuild.model import Model


class ScenarioFamily(Family):
    """All that changes can make of one preset, file, mapping or scenario, or of nothing.

    Its parameters are a `Scenario`. `box` adds every state with at most so many tasks at each
    deadline to the starts.
    """

    lists_stages = False

    def __init__(self, given: settings.Source | None, box: int | None = None) -> None:
        is_named = isinstance(given, str | os.PathLike)
        self.name, self.given, self.box = str(given) if is_named else "", given, box
        self.files = [str(given)] if is_named else []
        self.defaults = dict.fromkeys(settings.SYMBOLS)

    @property
    def own_instance(self) -> Any:
        from mdpbuild.offloading.evaluation import ScenarioInstance

        return ScenarioInstance

    @property
    def own_sweep(self) -> Any:
        from mdpbuild.offloading.sweep import ScenarioSweep

        return ScenarioSweep

    def find_key(self, name: str) -> str | None:
        return settings.find_key(name)

    def key(self, name: str) -> str:
        return settings.long_name(name)

    def parameters(self, changes: Changes = ()) -> Scenario:
        return settings.make_scenario(self.given, list(changes))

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
