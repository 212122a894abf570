"""The ways to give a policy: a name, a function, a table, a mapping or an array."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from mdpbuild._support.files import TypedPath, located, open_binary
from mdpbuild._support.usercode import file_of, is_reference, load_object, source_of
from mdpbuild.answers.actions import Written
from mdpbuild.answers.sheets import is_frame
from mdpbuild.errors import InputError, suggestion
from mdpbuild.matrices.labels import to_action
from mdpbuild.policies.asking import function_plan
from mdpbuild.policies.instance import Instance
from mdpbuild.policies.lookups import array_plan, constant_plan, mapping_plan, uniform_plan
from mdpbuild.policies.rules import Plan
from mdpbuild.policies.table import SUFFIXES, table_plan

_GENERAL: dict[str, Callable[[Instance], Plan]] = {
    "optimal": lambda instance: instance.optimal_plan,
    "random": uniform_plan,
}


@dataclass(frozen=True)
class Policy:
    """`plan` works the policy out for an instance. One from a `file` has that file's `contents`."""

    name: str
    plan: Callable[[Any], Plan]
    file: str | None = None
    contents: bytes | None = None
    choose: Callable[[Any, Any, Any, list[Any]], Any] | None = None
    """Answers for parameters, a state, a horizon and the state's actions, if that needs no MDP."""
    function: Any = None
    """The user's function, if it is one."""
    to_try: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)
    """The values to tune each of that function's keyword parameters over."""

    def named(self, name: str) -> "Policy":
        return replace(self, name=name)

    @property
    def is_optimal(self) -> bool:
        return self.plan is _GENERAL["optimal"]


def to_policy(given: Any, kind: type[Instance]) -> Policy:
    """The policy that a user gave, with or without a label, for problems of one `kind`."""
    label, given = split_label(given)
    policy = unlabelled_policy(given, kind)
    return policy if label is None else policy.named(label)


def to_policies(given: Iterable[Any], kind: type[Instance]) -> list[Policy]:
    """Several policies to compare. A label must tell its policy from the others."""
    given = list(given)
    policies = [to_policy(each, kind) for each in given]
    names = [policy.name for policy in policies]
    for each in given:
        label, _ = split_label(each)
        if label is not None and names.count(label) > given.count(each):
            raise InputError(f"two policies are called {label}. Give each a label of its own.")
    return policies


def split_label(given: Any) -> tuple[str | None, Any]:
    """The two parts of `LABEL=POLICY`. A label, a path and an action may each hold `=` too.

    So the policy is the longest ending that names a file or an action, and else the last part.
    """
    if not isinstance(given, str) or "=" not in given or _is_file_or_action(given):
        return None, given
    places = [place for place, character in enumerate(given) if character == "="]
    endings = [given[place + 1 :].strip() for place in places]
    if isinstance(given, TypedPath):
        endings = [given.part(ending) for ending in endings]
    chosen = next((at for at, each in enumerate(endings) if _is_file_or_action(each)), -1)
    label = " ".join(given[: places[chosen]].split())
    if not label or not endings[chosen]:
        raise InputError(
            f"policy {given[:60]!r}: write a label as LABEL=POLICY, as in Mine=rules.py:rule"
        )
    return label, endings[chosen]


def _is_file_or_action(text: str) -> bool:
    if text.strip().lower().startswith("always:"):
        return True
    path = text.rpartition(":")[0] if ".py:" in text.lower() else text
    return os.path.isfile(located(path, text))


def unlabelled_policy(given: Any, kind: type[Instance], contents: bytes | None = None) -> Policy:
    """A policy in any of its forms.

    `contents` stands in for its file, on a machine that does not have it.
    """
    if isinstance(given, os.PathLike):
        return _from_table(os.fspath(given), contents)
    if is_frame(given):
        return Policy("table", partial(table_plan, given))
    if not isinstance(given, str):
        if (plan := _planner(given)) is None:
            raise InputError(
                f"a policy is a name or a function, a mapping or an array, not {given!r:.60}"
            )
        return Policy(_name_of(given), plan, choose=_chooser(given), function=_function(given))
    name = given.strip().lower().replace("_", "-")
    if own := kind.baseline(name):
        return Policy(*own)
    if name in _GENERAL:
        return Policy(name, _GENERAL[name], choose=_any_action if name == "random" else None)
    if name.startswith("always:"):
        if not (action := given.partition(":")[2].strip()):
            raise InputError("always: needs an action after it, as in always:wait")
        return Policy(
            f"always:{action}", partial(constant_plan, action), choose=lambda *_: Written(action)
        )
    if is_reference(given):
        contents = source_of(given) if contents is None else contents
        found = load_object(given, contents)
        plan = _planner(found)
        if plan is None:
            raise InputError(
                f"{given} must be a function (parameters, state, horizon), a mapping or an array"
            )
        return Policy(given, plan, file_of(given), contents, _chooser(found), _function(found))
    if contents is not None or name.endswith(SUFFIXES) or os.path.isfile(located(given)):
        return _from_table(given, contents)
    hint = suggestion(name, [*_GENERAL, *kind.BASELINES, "always:ACTION"])
    raise InputError(
        f"unknown policy {given[:60]!r}. {hint} Give your own as file.py:name or as a table."
    )


def _name_of(given: Any) -> str:
    if hasattr(given, "__name__"):
        return str(given.__name__)
    if callable(given):
        return type(given).__name__
    return "mapping" if hasattr(given, "keys") else "array"


def _planner(given: Any) -> Callable[[Instance], Plan] | None:
    if is_frame(given):
        return partial(table_plan, given)
    if callable(given):
        return partial(function_plan, given)
    if isinstance(given, Mapping) or hasattr(given, "keys"):
        return partial(mapping_plan, given)
    if isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) > 0:
        return partial(array_plan, given)
    return None


def _function(given: Any) -> Any:
    return given if callable(given) and not is_frame(given) else None


def _chooser(given: Any) -> Callable[..., Any] | None:
    if callable(given):
        return lambda parameters, state, horizon, actions: given(parameters, state, horizon)
    if hasattr(given, "keys") and not is_frame(given):
        find = given.__getitem__ if hasattr(given, "__missing__") else given.get
        return lambda parameters, state, horizon, actions: find(state)
    return None


def _any_action(parameters: Any, state: Any, horizon: Any, actions: list[Any]) -> Any:
    return dict.fromkeys(map(to_action, actions), 1 / len(actions))


def _from_table(path: str, contents: bytes | None) -> Policy:
    if contents is None:
        with open_binary(path) as stream:
            contents = stream.read()
    return Policy(path, partial(table_plan, contents), path, contents)
