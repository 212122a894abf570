"""Golden files of an earlier format, turned into today's as they are read."""

import math
from typing import Any

from mdpbuild._support.numerals import to_integer
from mdpbuild.errors import InputError
from mdpbuild.sources import to_problem
from mdpvalidate.golden.entries import entry
from mdpvalidate.reference.built import smallest_weight


def from_version_1(data: dict[str, Any]) -> dict[str, Any]:
    """Version 1 held a scenario with a finite horizon and no discount, and left out `model`."""
    problem = to_problem(entry(data, "scenario", dict))
    horizon = problem.require_horizon()
    if horizon == math.inf:
        raise InputError("the horizon must be finite")
    model = {
        "name": "",
        "objective": "minimize",
        "discount": 1,
        "horizon": horizon,
        "variables": list(problem.model.variables),  # type: ignore[union-attr]
        "named_states": False,
        "cost_unit": smallest_weight(problem),
        "overrides": [],
    }
    answers = []
    for number, row in enumerate(entry(data, "answers", list), 1):
        try:
            # Only an empty queue has a single action.
            is_empty = not any(problem.state(entry(row, "state")))  # type: ignore[arg-type]
            row = {**row, "no_choice": is_empty}
            for key in row.keys() & {"optimal_actions", "near_ties"}:
                row[key] = [to_integer(each, f"each of {key}", 0) for each in entry(row, key, list)]
        except InputError as error:
            raise InputError(f"answer {number}: {error}") from None
        answers.append(row)
    return {**data, "version": 2, "model": model, "answers": answers}
