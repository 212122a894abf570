"""The candidates whose actions are followed: a solver, or any policy that `evaluate` takes."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mdpbuild._support.files import located
from mdpbuild._support.usercode import is_reference
from mdpbuild.answers.sheets import is_frame
from mdpbuild.answers.table import STDIN
from mdpbuild.errors import InputError
from mdpbuild.policies.instance import Instance, instance_kind
from mdpbuild.policies.keywords import with_values_to_try
from mdpbuild.policies.naming import Policy, to_policy
from mdpbuild.problems.grid import Varied
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.run.choosing import to_candidate
from mdpvalidate.run.setup import Setup


class PlainPolicy(Candidate):
    """A policy that is followed as `evaluate` follows it, in this process.

    That is a mapping, an array, a name such as `random`, or a function that is to be tuned.
    """

    def __init__(
        self, policy: Policy, kind: type[Instance], tuned: Mapping[str, Any] | None = None
    ) -> None:
        self.tuned = tuned or {}
        self.kind = kind
        self.policy = policy
        self.name = policy.name


def to_tunable(setup: Setup, given: Any, tune: Varied) -> PlainPolicy:
    kind = instance_kind(setup.subject.problem.family)
    given = str(given) if isinstance(given, os.PathLike) else given
    (policy,) = with_values_to_try([to_policy(given, kind)], tune)
    return PlainPolicy(policy, kind)


def to_followed(setup: Setup, given: Any, time_limit: float, seed: int) -> Candidate:
    kind = instance_kind(setup.subject.problem.family)
    if _is_plain_policy(given):
        return PlainPolicy(to_policy(given, kind), kind)
    try:
        return to_candidate(setup, given, time_limit, seed)
    except InputError as error:
        # Only the process that loads `file.py:name` can tell that it names a mapping or an array.
        if "must be a function" not in str(error):
            raise
    given = str(given) if isinstance(given, os.PathLike) else given
    return PlainPolicy(to_policy(given, kind), kind)


def _is_plain_policy(given: Any) -> bool:
    """An array without names holds actions here, though in other checks it holds values."""
    if callable(given) or is_frame(given):
        return False
    if isinstance(given, np.ndarray):
        return not given.dtype.names
    if not isinstance(given, str | os.PathLike):
        return isinstance(given, Mapping | Sequence) or hasattr(given, "__array__")
    text = os.fspath(given)
    if text.lower().endswith(".npy"):
        return not _has_named_fields(located(given))
    if text.lower().startswith("always:"):
        return True
    is_file = text == STDIN or os.path.exists(located(given))
    return not (is_file or is_reference(text))


def _has_named_fields(path: str) -> bool:
    try:
        return bool(np.load(path, mmap_mode="r").dtype.names)
    except (OSError, ValueError, EOFError, AttributeError):
        return False  # The policy's own reader says what is wrong with the file.
