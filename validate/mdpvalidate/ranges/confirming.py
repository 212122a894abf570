"""Testing a claim again in fractions, at a setting where it fails in floats."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mdpbuild._support.numerals import to_fraction
from mdpbuild.errors import InputError, LimitError, unwarned
from mdpbuild.limits import current_limits, use_limits
from mdpbuild.problems.problem import Problem
from mdpbuild.problems.ranges import Setting, at_setting
from mdpvalidate.ranges.literals import ExactParameter
from mdpvalidate.ranges.plan import Examiner, S

_HORIZONS_BEYOND = 2
"""A claim across the horizon compares a counterexample's horizon with up to two later ones."""
_SHARE_OF_EXACT_WORK = 0.01
"""Shrinking confirms many settings, so each may use only this share of the exact solver's limit."""


class Confirmation(NamedTuple):
    """`is_confirmed` is None for a check that is no claim. `obstacle` says why it is false."""

    is_confirmed: bool | None
    obstacle: str | None = None


def confirm(
    examiner: Examiner[S], problem: Problem, setting: Setting, check: str, findings: S
) -> Confirmation | None:
    """What fractions say of a failure among `findings`.

    That is None if the claim holds in fractions. Unless they give the same counterexample, their
    findings about this check replace those in floats.
    """
    if not examiner.has_fractions(check):
        return Confirmation(None)
    examine = partial(examiner.examine_exactly, check=check, was_widened=findings.was_widened)
    point = at_setting(problem, setting)
    example = findings.tallies[check].smallest
    assert example
    shorter = _up_to(point, example.horizon)
    try:
        exact = _in_fractions(examine, shorter, setting)
    except LimitError:
        return Confirmation(False, "that is past a limit, such as --max-exact-work")
    except InputError as error:
        return Confirmation(False, str(error).rstrip("."))
    status = exact.tallies[check].result().status
    if status != "fail" and (status != "pass" or check in exact.undecided_checks()):
        return Confirmation(False, "the claim is undecided in fractions")
    if status == "pass" and shorter is not point:
        # Floats may have failed at later horizons too. If fractions cannot go as far, the error
        # leaves this setting undecided.
        exact = _in_fractions(examine, point, setting)

    found = exact.tallies[check].smallest
    if not found or (found.state, found.horizon) != (example.state, example.horizon):
        findings.adopt(check, exact)
    return Confirmation(True) if found else None


def _up_to(point: Problem, horizon: float | None) -> Problem:
    """Fractions grow with each time step, so no more steps are taken than the example needs."""
    if horizon is None or point.countdown:
        return point
    needed = horizon + _HORIZONS_BEYOND
    if not needed < point.require_horizon() < math.inf:
        return point
    shorter: Problem = point.family.with_horizon(point, needed)
    return shorter


def _in_fractions(examine: Callable[[Problem], S], point: Problem, setting: Setting) -> S:
    """The family is given fractions if it takes them, so that its own arithmetic rounds nothing."""
    most_work = _SHARE_OF_EXACT_WORK * current_limits().max_exact_work
    with unwarned(), use_limits(max_exact_work=most_work):
        try:
            return examine(_with_fractions(point, setting))
        except LimitError:
            raise
        except InputError:
            return examine(point)


def _with_fractions(point: Problem, setting: Setting) -> Problem:
    values = point.family.rounded_values(point.parameters)
    return point.at(
        (key, _exactly(setting.get(key, value), like=value))
        for key, value in values.items()
        if _has_floats(value)
    )


def _has_floats(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind == "f"
    if isinstance(value, list | tuple):
        return any(map(_has_floats, value))
    return isinstance(value, float)


def _exactly(value: Any, like: Any) -> Any:
    """`value` with a fraction for each float, in the kind of container that `like` is."""
    if isinstance(like, np.ndarray):
        return np.array(_exactly(np.asarray(value).tolist(), like.tolist()), object)
    if type(like) in (list, tuple):
        return type(like)(map(_exactly, value, like))
    if isinstance(like, float) and math.isfinite(like):
        return ExactParameter(to_fraction(value))
    return like
