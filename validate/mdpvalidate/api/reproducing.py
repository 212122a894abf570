"""The command, or else the call in Python, that repeats a check at one parameter setting."""

import math
import os
import shlex
import subprocess
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from typing import Any

from mdpbuild._support.numerals import to_fraction, to_json_number
from mdpbuild._support.usercode import is_reference
from mdpbuild.limits import DEFAULTS, current_limits
from mdpbuild.matrices.labels import label_text
from mdpbuild.model import Box
from mdpbuild.offloading.family import ScenarioFamily
from mdpbuild.offloading.scenario import Scenario
from mdpbuild.offloading.settings import SYMBOLS
from mdpbuild.problems.model_file import ModelFile
from mdpbuild.problems.parameters import has_text_form, value_text
from mdpbuild.problems.problem import Problem
from mdpvalidate.ranges.plan import Plan

_FUNCTIONS = {"check": "check", "structure": "check_structure"}
_FLAGS = {
    "parameters": "--set",
    "ranges": "--range",
    "states": "--state",
    "format": "--from",
}
"""The flags that are not spelt like their keywords."""
_NEGATED_FLAGS = {"maximize": "--minimize", "claims": "--no-claims"}


class _NoText(Exception):
    """A value cannot be written on a command line."""


def reproduction(
    command: str,
    keywords_for: Callable[[str], Mapping[str, Any]],
    plan: Plan,
    point: Problem | None,
    check: str,
) -> str:
    """How to see a `check` fail at one `point` or, without one, in the whole search.

    `keywords_for(check)` are those of the command's function, with None for a default.
    """
    if point is None:
        return _written(command, plan.problem, {**keywords_for(check), **_search_keywords(plan)})
    return _written(command, point, keywords_for(check))


def _written(command: str, problem: Problem, keywords: Mapping[str, Any]) -> str:
    given = {**_options_of(problem), **keywords}
    given = {key: value for key, value in given.items() if not _is_absent(value)}
    try:
        words = ["mdpvalidate", command, *_source_words(problem)]
        for key, value in given.items():
            words += _option_words(key, value)
    except _NoText:
        arguments = [f"{key}={_code(value)}" for key, value in given.items()]
        return (
            f"mdpvalidate.{_FUNCTIONS[command]}({', '.join([_source_code(problem), *arguments])})"
        )
    for name, limit in asdict(current_limits()).items():
        if limit != getattr(DEFAULTS, name):
            words += _option_words(name, limit)
    return _joined(words)


def _search_keywords(plan: Plan) -> dict[str, Any]:
    region = plan.region
    return {
        "ranges": {each.name: str(each).partition("=")[2] for each in region.ranges},
        "assume": [
            each.text if each.tree or is_reference(each.text) else each.function
            for each in region.assumptions
        ],
        "random": len(plan.settings),
        "seed": plan.seed or None,
    }


def _is_absent(value: object) -> bool:
    return value is None or (isinstance(value, list | tuple | dict) and not value)


def _options_of(problem: Problem) -> dict[str, Any]:
    """The keywords that make the problem from its source."""
    family = problem.family
    parameters = dict(problem.changes)
    options: dict[str, Any] = {
        "parameters": parameters,
        "horizon": problem.horizon,
        "discount": None if problem.discount is None else _exact(problem.discount),
        "goal": problem.goal,
        "probability": problem.probability or None,
        "avoid": problem.avoid,
        "maximize": problem.maximize,
        "within": problem.within,
        "grow": problem.grow or None,
        "as_cut": problem.as_cut or None,
        "subject_to": problem.subject_to,
        "names": dict(problem.names),
    }
    if isinstance(family, ScenarioFamily):
        options["parameters"] = {SYMBOLS[key]: value for key, value in parameters.items()}
        options["box"] = family.box
    if isinstance(family, ModelFile):
        reading = family.reading
        options["format"] = reading.format
        options["rewards"] = reading.rewards
        options["number_actions"] = reading.number_actions or None
        options["layout"] = reading.layout
        if reading.maximize is not None:
            options["maximize"] = reading.maximize
    return options


def _exact(number: object) -> int | float | str:
    return to_json_number(to_fraction(number))


def _source_words(problem: Problem) -> list[str]:
    family = problem.family
    if isinstance(family, ScenarioFamily) and family.given is None:
        return []
    if not family.files:
        raise _NoText
    return [family.name]


def _source_code(problem: Problem) -> str:
    family = problem.family
    if family.files:
        return repr(str(family.name))
    if isinstance(family, ScenarioFamily):
        given = family.given
        return _code(given.to_dict() if isinstance(given, Scenario) else given)
    return family.name if family.name.isidentifier() else "model"


def _option_words(key: str, value: Any) -> Iterator[str]:
    flag = _FLAGS.get(key, f"--{key.replace('_', '-')}")
    if key == "claims" and isinstance(value, list):
        flag = "--claim"
    if isinstance(value, bool) and key != "index":
        yield flag if value else _NEGATED_FLAGS[key]
    elif key == "run" and isinstance(value, list | tuple):
        yield from (flag, _joined([os.fspath(word) for word in value]))
    elif key == "index":
        yield from (flag, label_text(value))
    elif isinstance(value, Box):
        for name, ends in _ends(value).items():
            yield from (flag, f"{name}={':'.join('' if end is None else str(end) for end in ends)}")
    elif isinstance(value, Mapping):
        for name, each in value.items():
            yield from (flag, f"{name}={_word(each)}")
    elif key == "states":
        for state in value:
            yield from (flag, label_text(state))
    else:
        for each in value if isinstance(value, list | tuple) else [value]:
            yield from (flag, _word(each))


def _word(value: object) -> str:
    if isinstance(value, os.PathLike):
        return str(os.fspath(value))
    if not has_text_form(value):
        raise _NoText
    return value_text(value)


def _ends(box: Box) -> dict[str, tuple[Any, ...]]:
    """The ends of each variable, with None for an open one."""
    return {
        name: tuple(None if abs(end) == math.inf else end for end in ends)
        for name, *ends in box.ranges
    }


def _joined(words: list[str]) -> str:
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def _code(value: Any) -> str:
    """A value in Python. A function goes by its name, and what has no short form by its kind."""
    if isinstance(value, Box):
        return repr(_ends(value))
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{key!r}: {_code(each)}' for key, each in value.items())}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_code, value))}]"
    if isinstance(value, str | os.PathLike):
        return repr(str(os.fspath(value)))
    if isinstance(value, float) and not math.isfinite(value):
        return repr(str(value))
    if has_text_form(value) or isinstance(value, tuple):
        return repr(value)
    return str(getattr(value, "__name__", f"<your {type(value).__name__}>"))
