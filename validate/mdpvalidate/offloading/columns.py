"""The columns of an offloading table: scenario keys, p0 to pN, and n1 to nN."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from mdpbuild._support.cells import to_number, to_setting, whole_text
from mdpbuild._support.numerals import Horizon, split_list
from mdpbuild.answers.columns import ENTRY, PARAMETER, Columns, folded
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import LARGEST_ENTRY
from mdpbuild.matrices.labels import Label, without_numpy
from mdpbuild.matrices.states import States
from mdpbuild.offloading.scenario import Scenario, State, to_state
from mdpbuild.offloading.settings import MissingSettings, find_key
from mdpbuild.offloading.truncation import state_rows
from mdpbuild.problems.problem import Problem
from mdpbuild.sources import to_problem


class ScenarioColumns(Columns):
    """`base` holds what the columns leave out. Without one, they must give the whole scenario."""

    example = "n1..nN or state, and value or action, as in n1,n2,n3,horizon,value,action"

    _in_one_cell = False

    def __init__(self, problem: Problem, base: Scenario | None) -> None:
        self.problem = problem
        self._base = base
        self.rows_define_model = base is None
        self._points: dict[Any, Problem] = {}

    def role(self, name: str) -> str | None:
        if match := re.fullmatch(r"([np])(\d{1,4})", folded(name)):
            return f"{ENTRY if match[1] == 'n' else PARAMETER}{match[1]}{int(match[2])}"
        key = find_key(folded(name))
        return key if key in (None, "horizon") else f"{PARAMETER}{key}"

    def arrange(self, roles: Sequence[str]) -> list[str]:
        def numbered(prefix: str, letter: str, first: int) -> list[str]:
            count = sum(bool(re.fullmatch(rf"{prefix}{letter}\d+", role)) for role in roles)
            for number in range(first, first + count):
                if f"{prefix}{letter}{number}" not in roles:
                    raise InputError(
                        f"the column {letter}{number} is missing. "
                        f"They are numbered from {letter}{first} to {letter}N."
                    )
            return [f"{prefix}{letter}{number}" for number in range(first, first + count)]

        entries = numbered(ENTRY, "n", 1)
        numbered(PARAMETER, "p", 0)  # This only refuses a gap in the numbering.
        if self._base is None and "horizon" not in roles:
            raise InputError("no horizon column. Add one, or give a SCENARIO.")
        self._in_one_cell = not entries
        return entries

    def default_horizon(self, problem: Problem) -> Horizon:
        if self._base is None:
            raise InputError("its horizon is empty. Fill it in, or give a SCENARIO.")
        return self._base.horizon

    def problem_of_row(self, settings: Mapping[str, str], state_cells: Sequence[str]) -> Problem:
        # Without a base scenario, the length of the state gives N.
        size = len(self._counts(state_cells)) if self._base is None else 0
        key = (*settings.values(), size)
        if key not in self._points:
            self._points[key] = self._point(dict(settings), size)
        return self._points[key]

    def _point(self, cells: dict[str, str], size: Any) -> Problem:
        """The problem that a row's parameter cells describe."""
        base = self._base
        changes = dict[str, Any]()
        known: dict[Any, Any] = {}
        if base is None:
            changes = {"horizon": 1, "max_deadline": size}
        else:
            known = dict(enumerate(base.exact.arrivals)) | base.exact._asdict()
            known["no_arrival_probability"] = known[0]
        chances = [cells.pop(f"p{k}") for k in range(len(cells)) if f"p{k}" in cells]
        if len(chances) == 1:  # p0 alone leaves the rest to be spread over the deadlines.
            cells["no_arrival_probability"] = chances.pop()
        for key, cell in cells.items():
            if cell:
                changes[key] = cell if key == "arrivals" else to_setting(cell, known.get(key))
        while chances and not chances[-1]:  # Rows with a smaller N leave the last columns empty.
            chances.pop()
        if chances:
            changes["arrivals"] = [to_setting(cell, known.get(k)) for k, cell in enumerate(chances)]
        problem = to_problem(base, parameters=changes, discount=self.problem.discount)
        try:
            # Making the scenario now lets a fault in it be reported for this row.
            _ = problem.parameters
        except MissingSettings as error:
            raise InputError(f"{error}. Add those columns, or give a SCENARIO.") from None
        return problem

    def final_problem(self, problem: Problem, longest: Horizon) -> Problem:
        return problem if self._base else problem.at([("horizon", longest)])

    def state(self, cells: Sequence[str], problem: Problem) -> State:
        texts = [whole_text(cell, "state entry") for cell in self._counts(cells)]
        counts = [int(text) if text.isdecimal() and len(text) < 18 else text for text in texts]
        state = to_state(problem.parameters, counts)
        if max(state) > LARGEST_ENTRY:
            state_rows(problem.parameters, [state])  # This raises the error about the limit.
        return state

    def is_word(self, cell: str) -> bool:
        return False

    def states(self, labels: Sequence[Label], problem: Problem) -> States:
        return States(state_rows(problem.parameters, labels))

    def action(self, cell: str) -> Any:
        return to_number(without_numpy(cell), "action")[1]

    def advice(self, parameters: Scenario) -> list[str]:
        *numbers, arrivals = parameters.exact
        if self._base or all(number.denominator <= 10**4 for number in (*numbers, *arrivals)):
            return []
        return [
            "The scenario's numbers were taken as the table writes them. If they are rounded, "
            "print more digits, or name the SCENARIO."
        ]

    def header(self, problems: Sequence[Problem]) -> list[str]:
        scenarios = [problem.parameters for problem in problems]
        size = max(scenario.max_deadline for scenario in scenarios)
        extended = any(scenario.local_cost or scenario.batch > 1 for scenario in scenarios)
        keys = ["N", "p_a", "mu", "C_o", "C_p"]
        if extended:
            keys += ["local_cost", "batch"]
        return [*keys, *(f"p{k}" for k in range(size + 1)), *(f"n{i + 1}" for i in range(size))]

    def rows(self, problem: Problem, states: States, header: Sequence[str]) -> list[list[Any]]:
        scenario = problem.parameters
        keys = header[: header.index("p0")]
        if header[-1] != f"n{scenario.max_deadline}":
            raise InputError("a table of cases has one N. Write one table for each N.")
        numbers = [*(getattr(scenario, key) for key in keys), *scenario.arrivals]
        cells = [str(number).removesuffix(".0") for number in numbers]
        return [[*cells, *state] for state in states]

    def _counts(self, cells: Sequence[str]) -> list[str]:
        cells = [without_numpy(cell) for cell in cells]
        return split_list("".join(cells)) if self._in_one_cell else cells
