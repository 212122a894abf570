"""The golden file: JSON with one answer on each line, so that a change makes a small diff.

Version 1 is for an offloading scenario as the paper has it, and version 2 for any other model.
"""

import json
import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

from mdpbuild._support.files import PathLike, atomic_write, read_text
from mdpbuild._support.numerals import (
    to_discount,
    to_fraction,
    to_horizon,
    to_integer,
    to_json_number,
)
from mdpbuild.errors import InputError, choose
from mdpbuild.formats.options import Reading, to_layout, to_names
from mdpbuild.matrices.labels import restored, shown_json, stored_json, to_action, to_label
from mdpbuild.mdp.goals import goal_names
from mdpbuild.model import to_box
from mdpbuild.problems.parameters import Parameters
from mdpbuild.sources import to_problem
from mdpvalidate.golden.contents import Golden, Origin, Row
from mdpvalidate.golden.fingerprint import PROJECTIONS, SUMS, Fingerprint

FORMAT, VERSION = "mdpvalidate-golden", 2
_DIGITS = 14  # Further digits differ between machines.
_KINDS = {kind: kind for kind in ("total", "relative", "ambiguous")}
_ERRORS = ("value_error", "average_error")
_OBJECTIVES = {"minimize": False, "maximize": True}
_READING = {"format": str, "rewards": str, "number_actions": bool, "names": dict, "layout": str}


def write_golden(path: PathLike, golden: Golden) -> None:
    def members(data: dict[str, Any]) -> str:
        lines = (f"    {json.dumps(key)}: {json.dumps(each)}" for key, each in data.items())
        return "{\n" + ",\n".join(lines) + "\n  }" if data else "{}"

    version = 2 if golden.origin else 1
    sections = {"format": f'"{FORMAT}"', "version": str(version)}
    if golden.origin:
        sections["model"] = members(_origin_data(golden.origin))
    if isinstance(golden.parameters, Parameters):
        sections["parameters"] = members(_storable(golden.parameters))
    else:
        sections["scenario"] = members(golden.parameters.to_dict())
    found = golden.fingerprint
    figures = {"states": found.states, "pairs": found.pairs, **found.sums}
    sections["fingerprint"] = members(_rounded(figures | {"cost_scale": found.cost_scale}))
    countdown = golden.origin and golden.origin.countdown
    own = (
        [replace(row, horizon=countdown(row.state)) for row in golden.rows]
        if countdown
        else golden.rows
    )
    rows = ",\n".join(f"    {json.dumps(_row_data(row, version))}" for row in own)
    sections["answers"] = f"[\n{rows}\n  ]"
    with atomic_write(path) as stream:
        stream.write("{\n" + ",\n".join(f'  "{k}": {v}' for k, v in sections.items()) + "\n}\n")


def _origin_data(origin: Origin) -> dict[str, Any]:
    reading = {key: value for key in _READING if (value := getattr(origin.reading, key))}
    return {
        "name": origin.name,
        "objective": "maximize" if origin.maximize else "minimize",
        "discount": to_json_number(to_fraction(origin.discount)),
        "horizon": _horizon_data(origin.horizon),
        "variables": list(origin.variables),
        "named_states": origin.named_states,
        "cost_unit": _rounded(origin.cost_unit),
        "overrides": list(origin.overrides),
        **({"goal": list(origin.goal), "probability": origin.probability} if origin.goal else {}),
        **({"avoid": list(origin.avoid)} if origin.avoid else {}),
        **({"clock": origin.clock} if origin.clock else {}),
        **({"within": origin.within.to_dict()} if origin.within else {}),
        **({"reading": reading} if reading else {}),
    }


def _storable(parameters: Parameters) -> dict[str, Any]:
    """A value that JSON cannot hold, such as a function, is left to the family's default."""
    data = {}
    for name, value in vars(parameters).items():
        with suppress(TypeError):
            data[name] = stored_json(value)
    return data


def _row_data(row: Row, version: int) -> dict[str, Any]:
    data = {
        "state": stored_json(row.state),
        "horizon": _horizon_data(row.horizon),
        "value": shown_json(_rounded(row.value)),
        "optimal_actions": stored_json(row.optimal_actions),
    }
    optional = {"near_ties": stored_json(row.near_ties)}
    if version > 1:
        optional |= {"terms": _rounded(row.terms), "no_choice": row.no_choice}
        optional |= {key: float(f"{1.1 * getattr(row, key):.1e}") for key in _ERRORS}
    if row.average is not None:
        data |= {"average": _rounded(row.average), "kind": row.kind}
    return data | {key: each for key, each in optional.items() if each}


def _horizon_data(horizon: float) -> Any:
    return "inf" if horizon == math.inf else horizon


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
    except (InputError, RecursionError) as error:
        raise InputError(f"{path}: a damaged golden file: {error}") from None


def _golden(data: dict[str, Any]) -> Golden:
    if (version := to_integer(_entry(data, "version"), "version", 1)) > VERSION:
        raise InputError("its version must be a number")
    origin = _origin(_entry(data, "model", dict)) if version > 1 else None
    if origin and "scenario" not in data:
        if not isinstance(values := _entry(data, "parameters"), dict):
            raise InputError("parameters must be an object")
        parameters: Any = Parameters({name: restored(each) for name, each in values.items()})
        read_state, last = to_label, origin.horizon
    else:
        problem = to_problem(_entry(data, "scenario", dict))
        parameters, last = problem.parameters, problem.parameters.horizon
        read_state = problem.state  # type: ignore[assignment]
    if last == math.inf and not origin:
        raise InputError("the horizon must be finite")
    rows = []
    for number, row in enumerate(_entry(data, "answers", list), 1):
        try:
            rows.append(_row(row, read_state(_entry(row, "state")), last, version))
        except InputError as error:
            raise InputError(f"answer {number}: {error}") from None
    if origin and origin.clock:
        if last == math.inf or any(row.horizon != origin.countdown(row.state) for row in rows):  # type: ignore[misc]
            raise InputError("an answer's horizon is not the one that its clock leaves")
        rows = [replace(row, horizon=last) for row in rows]
    if len({(row.state, row.horizon) for row in rows}) != len(rows):
        raise InputError("a state and horizon has two answers")
    return Golden(parameters, _fingerprint(_entry(data, "fingerprint", dict)), rows, origin)


def _origin(data: dict[str, Any]) -> Origin:
    names, overrides = _entry(data, "variables"), _entry(data, "overrides")
    if not all(
        isinstance(each, list) and {*map(type, each)} <= {str} for each in (names, overrides)
    ):
        raise InputError("variables and overrides must be lists of names")
    return Origin(
        name=str(_entry(data, "name")),
        maximize=choose("objective", _entry(data, "objective"), _OBJECTIVES),
        discount=to_discount(_entry(data, "discount")),
        horizon=to_horizon(_entry(data, "horizon")),
        variables=tuple(names),
        named_states=bool(_entry(data, "named_states")),
        cost_unit=abs(_real(_entry(data, "cost_unit"), "cost_unit")),
        overrides=tuple(overrides),
        goal=goal_names(data.get("goal"), data.get("probability") is True),
        probability=data.get("probability") is True,
        avoid=goal_names(data.get("avoid"), False),
        within=to_box(data.get("within"), "within"),
        clock=str(data["clock"]) if "clock" in data else None,
        reading=_reading(_entry(data, "reading", dict)) if "reading" in data else Reading(),
    )


def _reading(data: dict[str, Any]) -> Reading:
    for key, kind in _READING.items():
        if key in data and not isinstance(data[key], kind):
            raise InputError(f"the {key} in reading cannot be {data[key]!r:.60}")
    return Reading(
        format=data.get("format"),
        rewards=data.get("rewards"),
        number_actions=data.get("number_actions", False),
        names=to_names(data.get("names")),
        layout=to_layout(data.get("layout")),
    )


def _fingerprint(stored: dict[str, Any]) -> Fingerprint:
    keys = list(SUMS)[: 4 if "log_costs" in stored else 2]
    sums = {key: [_real(each, key) for each in _entry(stored, key, list)] for key in keys}
    if any(len(each) != PROJECTIONS for each in sums.values()):
        raise InputError(f"the fingerprint needs {PROJECTIONS} sums of each kind")
    states, pairs = (to_integer(_entry(stored, key), key, 1) for key in ("states", "pairs"))
    return Fingerprint(states, pairs, sums, _real(_entry(stored, "cost_scale"), "cost_scale"))


def _row(row: Any, state: Any, last: float, version: int) -> Row:
    def actions(key: str) -> list[Any]:
        if version > 1:
            return [to_action(restored(each)) for each in _entry(row, key, list)]
        return [to_integer(each, f"each of {key}", 0) for each in _entry(row, key, list)]

    horizon = to_horizon(_entry(row, "horizon"))
    if horizon != last and horizon > min(last, 10**15):
        raise InputError(f"its horizon is past the model's, {last}")
    near_ties = actions("near_ties") if "near_ties" in row else []
    value, terms = _entry(row, "value"), _real(row.get("terms", 0), "terms")
    is_infinite = horizon == math.inf and value in ("inf", "-inf")
    value = float(value) if is_infinite else _real(value, "value")
    average = _real(row["average"], "average") if "average" in row else None
    kind = choose("kind of value", row.get("kind", "total"), _KINDS)
    no_choice = row.get("no_choice") is True if version > 1 else not any(state)
    optimal = actions("optimal_actions")
    errors = (abs(_real(row.get(key, 0), key)) for key in _ERRORS)
    return Row(
        state, horizon, value, optimal, near_ties, abs(terms), no_choice, average, kind, *errors
    )


def _entry(data: Any, key: str, kind: type = object) -> Any:
    if not isinstance(data, dict) or key not in data:
        raise InputError(f"{key} is missing")
    if kind is not object and not (isinstance(data[key], kind) and data[key]):
        raise InputError(f"{key} must be a non-empty {'list' if kind is list else 'object'}")
    return data[key]


def _real(value: Any, name: str) -> float:
    return float(to_fraction(value, name))
