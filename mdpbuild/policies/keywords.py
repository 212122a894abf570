"""`--tune KEY=VALUES`: the keyword parameters of policy functions, and the values to try."""

import inspect
import math
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from mdpbuild.errors import InputError, LimitError, suggestion
from mdpbuild.limits import count
from mdpbuild.policies.naming import Policy
from mdpbuild.problems.grid import Varied, values_in
from mdpbuild.problems.parameters import has_text_form, listed_values, read_value, value_text

MAX_COMBINATIONS = 100_000

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def with_values_to_try(policies: Sequence[Policy], tune: Varied | None) -> list[Policy]:
    """Give each policy the values of those keys of `tune` that its function has."""
    asked = values_by_key(tune)
    if not asked:
        return list(policies)
    defaults = [keyword_defaults(policy.function) for policy in policies]
    known = [key for each in defaults for key in each]
    for key in asked:
        if key not in known:
            raise _unknown_key(key, known)
    return [_with_values(*pair, asked) for pair in zip(policies, defaults, strict=True)]


def keyword_defaults(function: Any) -> dict[str, Any]:
    """The parameters with a default that follow `(parameters, state, horizon)`, in their order."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return {}
    called_with = [each for each in parameters if each.kind in _POSITIONAL][:3]
    return {
        each.name: each.default
        for each in parameters
        if each not in called_with
        and each.default is not each.empty
        and each.kind is not each.POSITIONAL_ONLY
    }


def bound(policy: Policy, values: Mapping[str, Any]) -> Policy:
    """The policy whose function is called with these keywords."""
    return replace(policy, plan=partial(policy.plan, keywords=values), choose=None, to_try={})  # type: ignore[call-arg]


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def as_typed(given: Any) -> Any:
    """One key's values as the text of `--tune`, if they have one."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        return given
    values = list(given)
    return ",".join(map(value_text, values)) if has_text_form(values) else values


def values_by_key(tune: Varied | None) -> dict[str, Any]:
    """What `tune` gives for each key, in a form that can be read more than once."""
    try:
        items = tune.items() if isinstance(tune, Mapping) else tune or ()
        pairs = [(str(key), given) for key, given in items]
    except (TypeError, ValueError):
        raise InputError(f"tune must map names to lists of values, not {tune!r:.60}") from None
    if len(dict(pairs)) < len(pairs):
        raise InputError("--tune names one key twice")
    # An iterator can be read only once, and several policies may have its key.
    return {
        key: _values(key, given, None) if isinstance(given, Iterator) else given
        for key, given in pairs
    }


def _unknown_key(key: str, known: Iterable[str]) -> InputError:
    hint = "Give a policy function one with a default, as in rule(parameters, state, horizon, k=5)."
    if known:
        hint = suggestion(key, dict.fromkeys(known))
    return InputError(f"--tune {key:.60}: no policy has such a keyword parameter. {hint}")


def _with_values(policy: Policy, defaults: Mapping[str, Any], asked: Mapping[str, Any]) -> Policy:
    """Keys are in the function's order and values ascend, whatever order they were given in."""
    to_try = {key: _values(key, asked[key], defaults[key]) for key in defaults if key in asked}
    combinations = math.prod(map(len, to_try.values()))
    if combinations > MAX_COMBINATIONS:
        raise LimitError(
            f"--tune makes {count(combinations)} combinations for policy {policy.name}, past the "
            f"limit of {count(MAX_COMBINATIONS)}. Use larger steps or narrower ranges."
        )
    return replace(policy, to_try=to_try)


def _values(key: str, given: Any, default: Any) -> tuple[Any, ...]:
    """Text is read by the kind of the keyword's `default`, as for a model's parameter."""
    try:
        if not isinstance(given, str):
            values = values_in(given, None)
        elif has_text_form(default):
            texts = values_in(given, listed_values(key, given, default))
            values = [read_value(text, default, key) for text in texts]
        else:
            raise InputError(f"{key} is {type(default).__name__}, which cannot be given as text")
    except InputError as error:
        raise error.at(f"--tune {key}={given!s:.60}") from None
    return tuple(sorted(values, key=_order))


def _order(value: Any) -> tuple[int, Any]:
    """Numbers come first, then lists entry by entry, and then all else by its text."""
    if is_number(value):
        return 0, value
    if isinstance(value, tuple | list):
        return 1, [_order(entry) for entry in value]
    return 2, value_text(value)
