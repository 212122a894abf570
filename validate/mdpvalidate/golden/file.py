"""The golden file: JSON with one answer on each line, so that a change makes a small diff.

Only version 2 is written. A file of version 1 is migrated as it is read.
"""

import json
import math
from dataclasses import replace
from fractions import Fraction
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
from mdpbuild.matrices.labels import Label, restored, shown_json, stored_json, to_action, to_label
from mdpbuild.mdp.goals import goal_names
from mdpbuild.model import to_box, to_distribution
from mdpvalidate.golden.contents import Golden, Origin, Row, SelfContained
from mdpvalidate.golden.entries import entry, real
from mdpvalidate.golden.fingerprint import PROJECTIONS, SUMS, Fingerprint
from mdpvalidate.golden.migration import from_version_1

FORMAT = "mdpvalidate-golden"
VERSION = 2
_DIGITS = 14  # Further digits differ between machines.
_KINDS = {kind: kind for kind in ("total", "relative", "ambiguous")}
_ERRORS = ("value_error", "average_error")
_OBJECTIVES = {"minimize": False, "maximize": True}
_READING = {"format": str, "rewards": str, "number_actions": bool, "names": dict, "layout": str}


def write_golden(path: PathLike, golden: Golden) -> None:
    found = golden.fingerprint
    figures = {"states": found.states, "pairs": found.pairs, **found.sums}
    figures["cost_scale"] = found.cost_scale
    rows = golden.rows
    if countdown := golden.origin.countdown:
        rows = [replace(row, horizon=countdown(row.state)) for row in rows]
    answers = ",\n".join(f"    {json.dumps(_row_data(row))}" for row in rows)
    sections = {
        "format": json.dumps(FORMAT),
        "version": json.dumps(VERSION),
        "model": _object_text(_origin_data(golden.origin)),
        golden.SECTION: _object_text(golden.stored_parameters()),
        "fingerprint": _object_text(_rounded(figures)),
        "answers": f"[\n{answers}\n  ]",
    }
    members = ",\n".join(f'  "{key}": {text}' for key, text in sections.items())
    with atomic_write(path) as stream:
        stream.write(f"{{\n{members}\n}}\n")


def _object_text(data: dict[str, Any]) -> str:
    """A JSON object with one member on each line."""
    if not data:
        return "{}"
    members = ",\n".join(f"    {json.dumps(key)}: {json.dumps(data[key])}" for key in data)
    return f"{{\n{members}\n  }}"


def _origin_data(origin: Origin) -> dict[str, Any]:
    data: dict[str, Any] = {
        "name": origin.name,
        "objective": "maximize" if origin.maximize else "minimize",
        "discount": to_json_number(to_fraction(origin.discount)),
        "horizon": _horizon_data(origin.horizon),
        "variables": list(origin.variables),
        "named_states": origin.named_states,
        "cost_unit": _rounded(origin.cost_unit),
        "overrides": list(origin.overrides),
    }
    if origin.goal:
        data["goal"] = list(origin.goal)
        data["probability"] = origin.probability
    if origin.avoid:
        data["avoid"] = list(origin.avoid)
    if origin.start:
        data["start"] = [[stored_json(s), _rounded(float(p))] for s, p in origin.start.items()]
    if origin.clock:
        data["clock"] = origin.clock
    if origin.within:
        data["within"] = origin.within.to_dict()
    reading = _without_blanks({key: getattr(origin.reading, key) for key in _READING})
    if reading:
        data["reading"] = reading
    return data


def _row_data(row: Row) -> dict[str, Any]:
    data = {
        "state": stored_json(row.state),
        "horizon": _horizon_data(row.horizon),
        "value": shown_json(_rounded(row.value)),
        "optimal_actions": stored_json(row.optimal_actions),
    }
    if row.average is not None:
        data["average"] = _rounded(row.average)
        data["kind"] = row.kind
    optional = {
        "near_ties": stored_json(row.near_ties),
        "terms": _rounded(row.terms),
        "no_choice": row.no_choice,
    }
    for key in _ERRORS:
        # A tenth is added, so that rounding to two digits leaves it a bound.
        optional[key] = float(f"{1.1 * getattr(row, key):.1e}")
    return data | _without_blanks(optional)


def _without_blanks(data: dict[str, Any]) -> dict[str, Any]:
    return {key: each for key, each in data.items() if each}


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
    version = to_integer(entry(data, "version"), "version", 1)
    if version > VERSION:
        raise InputError("its version must be a number")
    if version == 1:
        data = from_version_1(data)
    origin = _origin(entry(data, "model", dict))
    kind = SelfContained if SelfContained.SECTION in data else Golden
    parameters, read_state = kind.read_parameters(entry(data, kind.SECTION), origin)
    rows = []
    for number, row in enumerate(entry(data, "answers", list), 1):
        try:
            rows.append(_row(row, read_state(entry(row, "state")), origin.horizon))
        except InputError as error:
            raise InputError(f"answer {number}: {error}") from None
    if origin.clock and origin.horizon == math.inf:
        raise InputError("a model with a clock has a finite horizon")
    if countdown := origin.countdown:
        if any(row.horizon != countdown(row.state) for row in rows):
            raise InputError("an answer's horizon is not the one that its clock leaves")
        rows = [replace(row, horizon=origin.horizon) for row in rows]
    if len({(row.state, row.horizon) for row in rows}) != len(rows):
        raise InputError("a state and horizon has two answers")
    return kind(parameters, _fingerprint(entry(data, "fingerprint", dict)), rows, origin)


def _origin(data: dict[str, Any]) -> Origin:
    names = entry(data, "variables")
    overrides = entry(data, "overrides")
    if not all(
        isinstance(each, list) and {*map(type, each)} <= {str} for each in (names, overrides)
    ):
        raise InputError("variables and overrides must be lists of names")
    return Origin(
        name=str(entry(data, "name")),
        maximize=choose("objective", entry(data, "objective"), _OBJECTIVES),
        discount=to_discount(entry(data, "discount")),
        horizon=to_horizon(entry(data, "horizon")),
        variables=tuple(names),
        named_states=bool(entry(data, "named_states")),
        cost_unit=abs(real(entry(data, "cost_unit"), "cost_unit")),
        overrides=tuple(overrides),
        goal=goal_names(data.get("goal"), data.get("probability") is True),
        probability=data.get("probability") is True,
        avoid=goal_names(data.get("avoid"), False),
        start=_start(entry(data, "start", list)) if "start" in data else None,
        within=to_box(data.get("within"), "within"),
        clock=str(data["clock"]) if "clock" in data else None,
        reading=_reading(entry(data, "reading", dict)) if "reading" in data else Reading(),
    )


def _start(listed: list[Any]) -> dict[Label, Fraction]:
    if not all(isinstance(each, list) and len(each) == 2 for each in listed):
        raise InputError("start must list pairs of a state and its probability")
    return to_distribution({to_label(restored(state)): each for state, each in listed})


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
    keys = list(SUMS) if "log_costs" in stored else ["transitions", "costs"]
    sums = {key: [real(each, key) for each in entry(stored, key, list)] for key in keys}
    if any(len(each) != PROJECTIONS for each in sums.values()):
        raise InputError(f"the fingerprint needs {PROJECTIONS} sums of each kind")
    states, pairs = (to_integer(entry(stored, key), key, 1) for key in ("states", "pairs"))
    return Fingerprint(states, pairs, sums, real(entry(stored, "cost_scale"), "cost_scale"))


def _row(row: Any, state: Any, last: float) -> Row:
    def actions(key: str) -> list[Any]:
        return [to_action(restored(each)) for each in entry(row, key, list)]

    def size(key: str) -> float:
        return abs(real(row.get(key, 0), key))

    horizon = to_horizon(entry(row, "horizon"))
    if horizon != last and horizon > min(last, 10**15):
        raise InputError(f"its horizon is past the model's, {last}")
    value = entry(row, "value")
    is_infinite = horizon == math.inf and value in ("inf", "-inf")
    return Row(
        state=state,
        horizon=horizon,
        value=float(value) if is_infinite else real(value, "value"),
        optimal_actions=actions("optimal_actions"),
        near_ties=actions("near_ties") if "near_ties" in row else [],
        terms=size("terms"),
        no_choice=row.get("no_choice") is True,
        average=real(row["average"], "average") if "average" in row else None,
        kind=choose("kind of value", row.get("kind", "total"), _KINDS),
        value_error=size("value_error"),
        average_error=size("average_error"),
    )
