"""The golden file: JSON with one answer on each line, so that a change makes a small diff."""

import json
import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from mdpbuild._support.files import PathLike, atomic_write, read_text
from mdpbuild._support.numerals import to_fraction, to_integer
from mdpbuild.errors import InputError
from mdpbuild.offloading.scenario import Scenario, State, to_state
from mdpbuild.offloading.settings import load_scenario
from mdpbuild.offloading.truncation import state_rows
from mdpvalidate.candidates.answers import Questions
from mdpvalidate.golden.fingerprint import PROJECTIONS, Fingerprint

FORMAT, VERSION = "mdpvalidate-golden", 1
_DIGITS = 14  # Further digits differ between machines.


@dataclass(frozen=True)
class Row:
    """`near_ties` are the other actions whose loss is within the tolerance."""

    state: State
    horizon: int
    value: float
    optimal_actions: list[int]
    near_ties: list[int]

    def accepts(self, *actions: float) -> bool:
        return {*actions} <= {*self.optimal_actions, *self.near_ties}


@dataclass(frozen=True)
class Golden:
    scenario: Scenario
    fingerprint: Fingerprint
    rows: list[Row]

    def questions(self) -> Questions:
        positions: dict[State, int] = {}
        state = [positions.setdefault(row.state, len(positions)) for row in self.rows]
        horizon = np.array([row.horizon for row in self.rows])
        states = state_rows(self.scenario, positions)
        return Questions(self.scenario, states, np.array(state), horizon)


def write_golden(path: PathLike, golden: Golden) -> None:
    def members(data: dict[str, Any]) -> str:
        return ",\n".join(
            f"    {json.dumps(key)}: {json.dumps(each)}" for key, each in data.items()
        )

    def line(row: Row) -> str:
        data = _rounded(asdict(row))
        return "    " + json.dumps({key: each for key, each in data.items() if each != []})

    rows = ",\n".join(map(line, golden.rows))
    with atomic_write(path) as stream:
        stream.write(
            f'{{\n  "format": "{FORMAT}",\n  "version": {VERSION},\n'
            f'  "scenario": {{\n{members(golden.scenario.to_dict())}\n  }},\n'
            f'  "fingerprint": {{\n{members(_rounded(asdict(golden.fingerprint)))}\n  }},\n'
            f'  "answers": [\n{rows}\n  ]\n}}\n'
        )


def _rounded(data: Any) -> Any:
    if isinstance(data, dict):
        return {key: _rounded(each) for key, each in data.items()}
    if isinstance(data, list):
        return [_rounded(each) for each in data]
    return float(f"{data:.{_DIGITS}g}") if isinstance(data, float) else data


def read_golden(path: PathLike) -> Golden:
    text = read_text(path, max_megabytes=100)
    try:
        data = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not a golden file, or a damaged one: {error}") from None
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise InputError(f"{path}: not a golden file. mdpvalidate record writes one.")
    version = data.get("version")
    if isinstance(version, int | float) and version > VERSION:
        raise InputError(
            f"{path}: it has format version {version}, and this release reads up to {VERSION}. "
            "Upgrade mdpbuild."
        )
    try:
        return _golden(data)
    except InputError as error:
        raise InputError(f"{path}: a damaged golden file: {error}") from None


def _golden(data: dict[str, Any]) -> Golden:
    if to_integer(_entry(data, "version"), "version", 1) > VERSION:
        raise InputError("its version must be a number")
    scenario = load_scenario(_entry(data, "scenario", dict))
    if scenario.horizon == math.inf:
        raise InputError("the horizon must be finite")
    stored = _entry(data, "fingerprint", dict)
    sums = [[_real(x, key) for x in _entry(stored, key, list)] for key in ("transitions", "costs")]
    if any(len(each) != PROJECTIONS for each in sums):
        raise InputError(f"the fingerprint needs {PROJECTIONS} sums of each kind")
    states, pairs = (to_integer(_entry(stored, key), key, 1) for key in ("states", "pairs"))
    scale = _real(_entry(stored, "cost_scale"), "cost_scale")
    rows = []
    for number, row in enumerate(_entry(data, "answers", list), 1):
        try:
            rows.append(_row(scenario, row))
        except InputError as error:
            raise InputError(f"answer {number}: {error}") from None
    if len({(row.state, row.horizon) for row in rows}) != len(rows):
        raise InputError("a state and horizon has two answers")
    return Golden(scenario, Fingerprint(states, pairs, sums[0], sums[1], scale), rows)


def _row(scenario: Scenario, row: Any) -> Row:
    def actions(key: str) -> list[int]:
        return [to_integer(each, f"each of {key}", 0) for each in _entry(row, key, list)]

    state = to_state(scenario, _entry(row, "state", list))
    horizon = to_integer(_entry(row, "horizon"), "horizon", 1)
    if horizon > min(scenario.horizon, 10**15):
        raise InputError(f"its horizon is past the scenario's, {scenario.horizon}")
    near_ties = actions("near_ties") if "near_ties" in row else []
    value = _real(_entry(row, "value"), "value")
    return Row(state, horizon, value, actions("optimal_actions"), near_ties)


def _entry(data: Any, key: str, kind: type = object) -> Any:
    if not isinstance(data, dict) or key not in data:
        raise InputError(f"{key} is missing")
    if kind is not object and not (isinstance(data[key], kind) and data[key]):
        raise InputError(f"{key} must be a non-empty {'list' if kind is list else 'object'}")
    return data[key]


def _real(value: Any, name: str) -> float:
    return float(to_fraction(value, name))
